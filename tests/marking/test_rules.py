"""What a move may never do."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tabwm_fast.arrow.cells import floats_of
from tests.support import TABLES, key_number, real_table


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_special_values_and_spikes_are_never_touched(dtype):
    values = np.minimum(np.random.default_rng(2).normal(0, 1, 20_000), 1.7).astype(dtype)
    special = np.array([0.0, -0.0, np.nan, np.inf, -np.inf, -999.123], dtype)
    values[:3000] = np.tile(special, 500)
    plan = tw.fit(values, m=10)
    assert plan.columns[0].max_move > 0.03  # The spike at -999 does not count towards the scale,
    assert plan.columns[0].max_move <= 0.1  # and does not inflate it.
    for number in range(8):
        marked = tw.embed(values, key_number(number), plan)
        assert marked[:3000].tobytes() == values[:3000].tobytes()
        np.testing.assert_array_equal(
            marked == values.dtype.type(1.7), values == values.dtype.type(1.7)
        )
        np.testing.assert_array_equal(np.sign(marked), np.sign(values))


def test_the_range_is_kept_and_later_values_outside_it_are_marked():
    values = np.random.default_rng(3).uniform(10, 11, 5000)
    plan = tw.fit(values, m=2)
    for key in map(key_number, range(8)):
        marked = tw.embed(values, key, plan)
        assert values.min() <= marked.min()
        assert marked.max() <= values.max()
    later = np.linspace(20, 60, 5000)
    assert tw.detect(tw.embed(later, key, plan), key, plan).columns[0].green_share == 1


@pytest.mark.parametrize("decimals", [1, 2, 4])
def test_no_decimals_are_added(key, decimals):
    values = np.round(np.random.default_rng(4).lognormal(6, 1, 5000), decimals)
    marked = tw.embed(values, key)
    assert np.mean(marked != values) > 0.4
    np.testing.assert_array_equal(marked, np.round(marked, decimals))


def test_a_decimal_keeps_the_digits_that_it_uses(key):
    cents = np.random.default_rng(5).integers(1, 10**6, 2000).tolist()
    table = pa.table({"x": pa.array([Decimal(c) / 100 for c in cents], pa.decimal128(38, 18))})
    marked = tw.embed(table, key)["x"].to_pylist()
    assert marked != table["x"].to_pylist()
    assert all(value == round(value, 2) for value in marked)


@pytest.mark.parametrize("name", TABLES)
def test_equal_values_stay_equal_in_any_order_and_marking_twice_changes_nothing(key, name):
    table = real_table(name)
    plan = tw.fit(table)
    marked = tw.embed(table, key, plan)
    assert tw.embed(marked, key, plan).equals(marked)
    order = np.random.default_rng(7).permutation(len(table))
    assert tw.embed(table.take(order), key, plan).equals(marked.take(order))
    for column in plan.columns:
        before, after = floats_of(table[column.name]), floats_of(marked[column.name])
        assert len(set(zip(before, after, strict=True))) == len(set(before))
