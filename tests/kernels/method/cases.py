"""Plans and cells for every stored type, drawn to lie on the edges of things."""

import math
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import strategies as st

from tabwm_fast.model.grid import grid_of_width, ladder_grid
from tabwm_fast.model.step import Step
from tabwm_fast.schemes.bins.planning.paper import paper_grid
from tabwm_fast.schemes.plan import Band, PlannedColumn
from tests import reference

FLOATS = [pa.float64(), pa.float32(), pa.float16()]
INTEGERS = [getattr(pa, f"{sign}int{bits}")() for sign in ("", "u") for bits in (8, 16, 32, 64)]
DECIMALS = [
    pa.decimal32(9, 2),
    pa.decimal64(18, 4),
    pa.decimal128(4, 2),
    pa.decimal128(15, 2),
    pa.decimal128(38, 18),
]
every_type = pytest.mark.parametrize("kind", FLOATS + INTEGERS + DECIMALS, ids=str)


def planned_column(grid, decimals, low=-1e300, high=1e300, spikes=()):
    max_move = 2 * grid.width - (0 if decimals is None else 10.0**-decimals)
    # With no centre and no scale, the plan takes values of any size.
    return PlannedColumn("x", max_move, *grid, decimals, low, high, tuple(spikes), 0.0, 0.0, 0.0)


def cell_near(value, kind):
    if pa.types.is_floating(kind):
        return reference.rounded(value, kind)
    if pa.types.is_integer(kind):
        limits = np.iinfo(kind.to_pandas_dtype())
        return min(max(round(value), limits.min), limits.max)
    most = 10**kind.precision - 1
    steps = int(Decimal(repr(value)).scaleb(kind.scale, reference.WIDE))
    return Decimal(min(max(steps, -most), most)).scaleb(-kind.scale, reference.WIDE)


@st.composite
def cases(draw, kind):
    if pa.types.is_floating(kind):
        decimals = draw(st.sampled_from([None, None, 0, 2, 5]))
    else:
        decimals = draw(st.integers(0, min(getattr(kind, "scale", 0), 6)))
    rung = draw(st.integers(-21, 6) if decimals is None else st.integers(0, 7)) - 3 * (
        decimals or 0
    )
    grid = ladder_grid(rung)
    if draw(st.booleans()):
        origin, period = draw(st.floats(-9, 9)), draw(st.sampled_from([1, 5, 1000]))
        grid = paper_grid(origin, grid.width * 1.3, period, decimals)
    at_edges = st.builds(
        lambda halves, nudge: (
            (edge := grid.origin + halves / 2 * grid.width) + nudge * math.ulp(edge)
        ),
        st.integers(-20_000, 20_000) | st.integers(-8, 8),
        st.integers(-2, 2),
    )
    on_steps = st.integers(-(10**5), 10**5).map(lambda steps: steps / 10 ** (decimals or 0))
    huge = st.floats(-1e30, 1e30) | st.sampled_from([2.0**49, 2.0**50, -(2.0**53), 99.99, 127, 255])
    finite = at_edges | on_steps | huge
    odd = st.floats() if pa.types.is_floating(kind) else st.nothing()
    cell = (finite | odd).map(lambda value: cell_near(float(value), kind))
    cells = draw(st.lists(st.none() | cell | cell | cell, min_size=1, max_size=40))
    limits = sorted(draw(st.tuples(finite, finite)))
    spikes = [
        reference.as_float(c, kind) for c in cells[: draw(st.integers(0, 2))] if c is not None
    ]
    return planned_column(grid, decimals, *limits, filter(math.isfinite, spikes)), cells


def array_of(cells, kind):
    if kind == pa.float16():
        values = np.array([0.0 if cell is None else cell for cell in cells], np.float16)
        return pa.array(values, mask=np.array([cell is None for cell in cells]))
    return pa.array(cells, kind)


def comparable(cells):
    return [repr(float(cell)) if isinstance(cell, float | np.floating) else cell for cell in cells]


@st.composite
def careful_cases(draw, *kinds, group=None):
    """With a floor, a tick, kept steps and a band: a planned column and its cells for each kind."""
    scales = [getattr(kind, "scale", 0) for kind in kinds if not pa.types.is_floating(kind)]
    decimals = draw(st.integers(0, min(6, *scales)) if scales else st.sampled_from([None, 0, 2, 5]))
    tick = 1 if decimals is None else draw(st.sampled_from([1, 1, 2, 5, 25, 3125]))
    phase = draw(st.sampled_from([0, 0, tick - 1]))
    if decimals is None:
        grid, size = ladder_grid(draw(st.integers(-21, 6))), 0.0
    else:
        size = Step(decimals, tick).size
        grid = grid_of_width(tick * draw(st.sampled_from([1, 1, 2, 5, 16, 1000])) / 10**decimals)
    usual = [Step(0), Step(0, 100, 99), Step(2), Step(2, 25)]
    usual = [
        s
        for s in usual
        if decimals is None or (s.size > size and s.lies_on(Step(decimals, tick, phase)))
    ]
    kept = draw(st.lists(st.sampled_from(usual), max_size=2, unique=True)) if usual else []

    # Most cells lie within a few bins of each other, so that they meet in catchments.
    centre = grid.width * draw(
        st.integers(-12, 12) | st.integers(-300, 300) | st.integers(0, 10**7)
    )
    near = st.builds(
        lambda quarters, nudge: (
            (edge := grid.origin + centre + quarters / 4 * grid.width) + nudge * math.ulp(edge)
        ),
        st.integers(-32, 32),
        st.integers(-2, 2) | st.sampled_from([-(2**29), 2**29]),
    )
    steps = [*kept, *([] if decimals is None else [Step(decimals, tick, phase)] * 3)]
    on_steps = [
        near.map(lambda x, s=s: reference.digits_of(reference.number_of(x, s), s) / 10**s.decimals)
        for s in steps
    ]
    close = st.one_of(near, *on_steps)
    finite = st.one_of(
        close, close, close, st.floats(-1e30, 1e30) | st.sampled_from([0.0, 99.99, 127, 65504])
    )
    values = draw(st.lists(finite, min_size=2, max_size=40))
    floor = grid.width * draw(st.sampled_from([0, 0, 3.3, 100]))
    bands = ()
    if draw(st.booleans()):
        # The grid so far becomes the last band's, which ends among the cells.
        ceiling = max(abs(centre), 2 * floor, grid.width)
        max_move = 2 * grid.width - size if group is None else grid.width
        bands = (Band(floor, max_move, grid.origin, grid.width),)
        grid, floor = grid_of_width(2 * grid.width), ceiling
    is_widened = draw(st.sampled_from([False, False, True]))
    columns = []
    for number, kind in enumerate(kinds):
        limits = sorted(draw(st.tuples(finite, finite)))
        planned = planned_column(grid, decimals, *limits, draw(st.lists(close, max_size=1)))
        planned = replace(
            planned,
            name=f"x{number}",
            max_move=2 * grid.width - size if group is None else grid.width,
            floor=floor,
            tick=tick,
            phase=phase,
            kept_steps=tuple(sorted(kept, key=lambda step: step.size)),
            group=group,
            skimmed=group is None and draw(st.booleans()),
            bands=bands,
            codes_beyond=None if group else draw(st.sampled_from([None, (centre, centre)])),
            widened=is_widened,
        )
        odd = [math.nan, math.inf, -0.0] if pa.types.is_floating(kind) else []
        own = [reference.rounded(value, pa.float32()) for value in values] if is_widened else values
        columns.append((planned, [None, *(cell_near(value, kind) for value in own + odd)]))
    return columns
