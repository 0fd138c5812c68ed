"""The squeeze never reverses two values, whatever their columns and types."""

import itertools
from functools import partial

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tabwm_fast as tw
from tabwm_fast.arrow.cells import floats_of
from tabwm_fast.audit.verify import ColumnComparison
from tabwm_fast.schemes.bins.checks import check_cells
from tests import reference
from tests.kernels.method.cases import (
    DECIMALS,
    FLOATS,
    INTEGERS,
    array_of,
    careful_cases,
    comparable,
    every_type,
)
from tests.support import key_number


def squeezed(data, *kinds):
    """Each column's plan, its cells before and after; and the key."""
    key, columns = (
        key_number(data.draw(st.integers(0, 9))),
        data.draw(careful_cases(*kinds, group=1)),
    )
    rows = max(len(cells) for _, cells in columns)
    arrays = [
        array_of(cells + [None] * (rows - len(cells)), k)
        for (_, cells), k in zip(columns, kinds, strict=True)
    ]
    planned = tuple(planned for planned, _ in columns)
    marked = tw.embed(
        pa.record_batch(arrays, [c.name for c in planned]), key, tw.Plan("ladder", planned)
    )
    marked.validate(full=True)
    return list(zip(planned, arrays, marked.columns, strict=True)), key


def assert_in_order(columns, dtype):
    cells = ([c for column in columns for c in column[side].to_pylist()] for side in (1, 2))
    before, after = (np.array([np.nan if c is None else float(c) for c in side]) for side in cells)
    with np.errstate(over="ignore"):
        after = after.astype(dtype)
    for a, b in itertools.permutations(np.flatnonzero(~np.isnan(before)), 2):
        assert after[a] <= after[b] or before[a] > before[b]


@pytest.mark.sweep(quick=3)
@every_type
@settings(max_examples=50)
@given(data=st.data())
def test_order_equality_and_every_rule_survive(kind, data):
    columns, key = squeezed(data, kind, kind)
    assert_in_order(columns, "f8")
    slow = reference.Squeeze(key, [(planned, kind) for planned, _, _ in columns])
    for planned, before, after in columns:
        expected = (slow.mark(cell, kind) for cell in before.to_pylist())
        assert comparable(after.to_pylist()) == comparable(expected)
        audit = ColumnComparison("x", True, planned, partial(check_cells, planned, 0))
        audit.add(before, after, before, after)
        assert audit.problems() == []


@pytest.mark.slow
@settings(max_examples=300)
@given(data=st.data(), kinds=st.tuples(*[st.sampled_from(FLOATS * 4 + INTEGERS + DECIMALS)] * 2))
def test_columns_of_different_types_keep_their_order(data, kinds):
    columns, key = squeezed(data, *kinds)
    slow = reference.Squeeze(
        key, [(column[0], kind) for column, kind in zip(columns, kinds, strict=True)]
    )
    # A step such as 0.01 is another number in each float type.
    assert_in_order(columns, slow.narrowest.to_pandas_dtype() if slow.step else "f8")
    for (_, before, after), kind in zip(columns, kinds, strict=True):
        expected = (slow.mark(cell, kind) for cell in before.to_pylist())
        assert comparable(after.to_pylist()) == comparable(expected)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("decimals", [None, 2])
def test_values_end_green_and_a_second_mark_keeps_them_in_their_bins(key, dtype, decimals):
    values = np.random.default_rng(0).uniform(500, 1500, 20_000)
    values = (values if decimals is None else values.round(decimals)).astype(dtype)
    table = pa.table({"a": values, "b": values})
    planned = (plan := tw.fit(table)).columns[0]
    once = tw.embed(table, key, plan)
    before, after, again = (floats_of(t["a"]) for t in (table, once, tw.embed(once, key, plan)))
    moves = np.abs(after - before)
    assert 0.9 * planned.width < moves.max() - 1e-12 <= planned.max_move < 1.01 * planned.width
    # Two barriers hold at most 2.5 bins each, of the 10,000 that the values fill.
    assert tw.detect(once, key, plan).columns[0].green_share > 0.995
    bins = [np.floor((each - planned.origin) / planned.width) for each in (after, again)]
    assert np.mean(bins[0] == bins[1]) > 0.995
