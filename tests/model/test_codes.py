"""A value that lies far from all others, and recurs or is all nines, never moves."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import key_number, numbers

KEYS = [key_number(number) for number in range(10)]


def depths(codes, rows=3000, seed=0):
    random = np.random.default_rng(seed)
    values = random.normal(300, 60, rows).round(2)
    values[random.choice(rows, len(codes), replace=False)] = codes
    return values


def assert_stay(codes, values, plan):
    is_code = np.isin(values, codes)
    for key in KEYS:
        marked = tw.embed(values, key, plan)
        assert np.array_equal(marked[is_code], values[is_code])
        assert not np.isin(marked[~is_code], codes).any()


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(
    "codes",
    [
        [-9999],
        [999.9],
        [-99, 99_999],
        [-1, -1],
        [-999.25] * 2,
        [9997, 9998, 9999] * 2,
        [-7777, -8888, -9999] * 15,
        [2.0**100] * 3,
    ],
    ids=lambda codes: str(codes[:3]),
)
def test_codes_stay(codes, dtype):
    values, stored = depths(codes).astype(dtype), np.array(codes, dtype)
    (planned,) = (plan := tw.fit(values)).columns
    assert planned.codes == tuple(np.unique(stored).tolist())
    assert planned.width == tw.fit(depths([]).astype(dtype)).columns[0].width
    assert_stay(stored, values, plan)


@pytest.mark.parametrize("draw", ["normal", "lognormal", "standard_cauchy", "uniform"])
def test_a_tail_holds_no_codes(draw):
    values = getattr(np.random.default_rng(0), draw)(size=(3000, 20)) * 100
    assert [column.codes for column in tw.fit(values.round(3)).columns] == [()] * 20


def test_nines_between_two_clusters():
    values = depths([999.0] * 2)
    values[values < 300] += 5000
    assert tw.fit(values).columns[0].codes == (999,)


def test_a_cap_of_a_hundred_is_not_all_nines():
    values = np.minimum(np.random.default_rng(0).normal(80, 15, 3000), 100)
    (planned,) = tw.fit(values).columns
    assert (planned.spikes, planned.codes) == ((100,), ())


def test_codes_that_the_sample_misses(here):
    codes = [-9999, -8888, -7777]
    pq.write_table(table := pa.table({"0": depths(codes, 600_000)}), "in.parquet", 100_000)
    assert_stay(codes, numbers(table).__dict__["0"], tw.fit("in.parquet"))


def test_codes_that_first_appear_under_a_saved_plan():
    codes = [-9999, -1, 8888]
    assert_stay(codes, depths(codes, seed=1), tw.fit(depths([])))


def test_a_code_hides_no_order():
    low = depths([-7777] * 40)
    high = np.where(low > 0, low + np.random.default_rng(1).exponential(3, 3000), 400).round(2)
    high[:40] = -5555
    plan = tw.fit(pa.table({"low": low, "high": high}))
    assert [column.group for column in plan.columns] == [1, 1]


def test_a_table_that_only_its_codes_made_markable_is_not_refused(key):
    counts = np.random.default_rng(0).integers(10, 90, 200).astype(float)
    counts[:3] = 999.999
    with pytest.warns(tw.TabwmWarning) as warned:
        marked = tw.embed(counts, key)
    assert "too little else can be marked" in str(warned[0].message)
    assert np.array_equal(marked[:3], counts[:3])
