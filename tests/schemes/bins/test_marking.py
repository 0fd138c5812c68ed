"""What a move may never do."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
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


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("decimals", [None, 2, 4])
def test_no_value_changes_by_more_than_a_hundredth_of_itself(key, dtype, decimals):
    random = np.random.default_rng(8)
    values = random.lognormal(4, 2, 50_000) * random.choice([-1, 1], 50_000)
    values = (values if decimals is None else values.round(decimals)).astype(dtype)
    (planned,) = (plan := tw.fit(values)).columns
    before, after = values.astype(float), tw.embed(values, key, plan).astype(float)
    shares = np.abs(after - before)[before != 0] / np.abs(before[before != 0])
    assert 0.005 < shares.max() <= 0.01
    assert planned.floor == pytest.approx(100 * planned.max_move)
    assert np.array_equal(
        np.abs(values) <= planned.floor, np.abs(after.astype(dtype)) <= planned.floor
    )


def test_the_floor_is_a_tenth_of_the_scale_at_most_and_a_set_move_has_none():
    values = np.random.default_rng(9).normal(size=3000)
    (planned,) = tw.fit(values, m=20).columns
    assert planned.floor == planned.scale / 10
    assert tw.fit(values, max_shift={"0": 0.01}).columns[0].floor == 0
    assert tw.fit(values, scheme="paper").columns[0].floor == 0


def test_values_that_all_lie_under_the_floor_are_not_shipped_in_silence(here, key):
    values = np.random.default_rng(10).normal(size=30_000)
    plan, small = tw.fit(pa.table({"x": values})), pa.table({"x": values[np.abs(values) < 0.02]})
    with pytest.warns(tw.TabwmWarning, match="too small"):
        tw.embed(small, key, plan)
    pq.write_table(small, "small.parquet")
    with pytest.raises(tw.TabwmError, match="no cell"):
        tw.embed_file("small.parquet", "out.parquet", key, plan)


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
def test_equal_values_stay_equal_in_any_order_and_a_second_redraw_changes_nothing(key, name):
    table = real_table(name)
    plan = tw.fit(table)
    marked = tw.embed(table, key, plan)
    redrawn = [column.name for column in plan.columns if column.group is None]
    assert tw.embed(marked, key, plan).select(redrawn).equals(marked.select(redrawn))
    order = np.random.default_rng(7).permutation(len(table))
    assert tw.embed(table.take(order), key, plan).equals(marked.take(order))
    for column in plan.columns:
        before, after = floats_of(table[column.name]), floats_of(marked[column.name])
        assert len(set(zip(before, after, strict=True))) == len(set(before))
