"""The kernels agree with the plain reference, for every type and layout."""

import math
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tabwm_fast as tw
from tabwm_fast.arrow.cells import cells_of, number_type
from tabwm_fast.model.grid import ladder_grid
from tabwm_fast.model.plan import PlannedColumn
from tabwm_fast.planning.paper import paper_grid
from tabwm_kernels.method import dispatch
from tests import reference
from tests.support import key_number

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
    return PlannedColumn("x", max_move, *grid, decimals, low, high, tuple(spikes), 0.0, 1.0, 0.0)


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


@every_type
@settings(max_examples=60)
@given(data=st.data())
def test_embed(kind, data):
    planned, cells = data.draw(cases(kind))
    key, lead, batch_rows = (
        key_number(data.draw(st.integers(0, 9))),
        *data.draw(st.tuples(st.integers(0, 11), st.integers(5, 400))),
    )
    slow = reference.Reference(key, planned)
    expected = [slow.mark(cell, kind) for cell in cells]
    # Repeated to span several of the kernel's blocks, then sliced and cut into chunks.
    array = array_of([None] * lead + cells * 15, kind).slice(lead)
    table = pa.Table.from_batches(pa.table({"x": array}).to_batches(batch_rows))
    marked = tw.embed(table, key, tw.Plan("paper", (planned,)))
    marked.validate(full=True)
    assert comparable(marked["x"].to_pylist()) == comparable(expected * 15)
    assert comparable(array.to_pylist()) == comparable(cells * 15)


@every_type
@settings(max_examples=30)
@given(data=st.data())
def test_tally(kind, data):
    planned, cells = data.draw(cases(kind))
    lead = data.draw(st.integers(0, 11))
    array = array_of([None] * lead + cells * 15, kind).slice(lead)
    origins, widths = np.array([planned.origin]), np.array([planned.width])
    (counts,) = dispatch.tally(
        cells_of(array, number_type(kind)), origins, widths, planned.period, 1
    )
    values = [reference.as_float(cell, kind) for cell in cells * 15]
    assert counts.tolist() == reference.tally(values, planned)


@pytest.mark.parametrize("kind", [pa.float64(), pa.float32(), pa.int32(), DECIMALS[3]], ids=str)
@settings(max_examples=6)
@given(threads=st.integers(2, 7), lead=st.integers(0, 9), seed=st.integers(0, 99))
def test_parallel_drivers(kind, threads, lead, seed, key):
    random = np.random.default_rng(seed)
    cells = [None, *(cell_near(value, kind) for value in random.normal(0, 1e4, 500).tolist())]
    planned = planned_column(ladder_grid(2), None if pa.types.is_floating(kind) else 0)
    plan, slow = tw.Plan("ladder", (planned,)), reference.Reference(key, planned)
    expected = array_of([slow.mark(cell, kind) for cell in cells], kind)
    picks = random.integers(len(cells), size=300_001)
    table = pa.table({"x": array_of(cells, kind).take(picks).slice(lead)})
    assert table.nbytes > dispatch._PARALLEL_FROM_BYTES
    marked = tw.embed(table, key, plan, threads=threads)
    assert marked["x"].chunk(0).equals(expected.take(picks).slice(lead))
    tallies = [tw.tally(marked, plan, threads=count).to_bytes() for count in (1, threads)]
    assert tallies[0] == tallies[1]


@pytest.mark.parametrize("kind", [pa.int64(), pa.uint64(), pa.decimal128(38, 0)], ids=str)
def test_integers_beyond_float64_are_left_alone(kind, key):
    table = pa.table({"x": pa.array([2**53 + 7 * i + 1 for i in range(500)], kind)})
    plan = tw.Plan("ladder", (planned_column(ladder_grid(9), 0),))
    assert tw.embed(table, key, plan).equals(table)
