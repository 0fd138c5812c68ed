"""The kernels agree with the plain reference, for every type and layout."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tabwm_fast as tw
from tabwm_fast.arrow.cells import cells_of, number_type
from tabwm_fast.model.grid import ladder_grid
from tabwm_kernels.method import dispatch
from tests import reference
from tests.kernels.method.cases import (
    DECIMALS,
    array_of,
    careful_cases,
    cases,
    cell_near,
    comparable,
    every_type,
    planned_column,
)
from tests.support import key_number


@pytest.mark.sweep(quick=3)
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


@pytest.mark.sweep(quick=3)
@every_type
@settings(max_examples=60)
@given(data=st.data())
def test_embed_with_a_floor_a_tick_and_kept_steps(kind, data):
    ((planned, cells),), key = (
        data.draw(careful_cases(kind)),
        key_number(data.draw(st.integers(0, 9))),
    )
    slow = reference.Reference(key, planned)
    marked = tw.embed(pa.table({"x0": array_of(cells, kind)}), key, tw.Plan("ladder", (planned,)))
    assert comparable(marked["x0"].to_pylist()) == comparable(slow.mark(c, kind) for c in cells)


@pytest.mark.sweep(quick=4)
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


@pytest.mark.parametrize("most_at_once", [1 << 30, 1000])
def test_tally_of_long_stretches_in_one_bin(monkeypatch, most_at_once):
    monkeypatch.setattr(dispatch, "_MOST_COUNTED_AT_ONCE", most_at_once)
    values = np.repeat([5.0, 0.0, 5.0, 7.0, np.nan, 9.0], 700)
    values[1600] = 8.0  # Inside a block whose ends agree.
    planned = planned_column(ladder_grid(0), None)
    grid = np.array([planned.origin]), np.array([planned.width]), planned.period
    (counts,) = dispatch.tally(cells_of(pa.array(values), number_type(pa.float64())), *grid, 1)
    assert counts.tolist() == reference.tally(values.tolist(), planned)


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("kind", [pa.float64(), pa.float32(), pa.int32(), DECIMALS[3]], ids=str)
@pytest.mark.parametrize("group", [None, 1])
@settings(max_examples=4)
@given(threads=st.integers(2, 7), lead=st.integers(0, 9), seed=st.integers(0, 99))
def test_parallel_drivers(kind, group, threads, lead, seed, key):
    random = np.random.default_rng(seed)
    cells = [None, *(cell_near(value, kind) for value in random.normal(0, 1e4, 500).tolist())]
    planned = planned_column(ladder_grid(2), None if pa.types.is_floating(kind) else 0)
    plan = tw.Plan("ladder", (planned := replace(planned, group=group),))
    slow = reference.Squeeze(key, [(planned, kind)]) if group else reference.Reference(key, planned)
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
