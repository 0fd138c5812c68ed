"""A column that is rounded to significant digits stays so."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import groups, key_number, numbers, tabwm

random = np.random.default_rng(0)
LEVELS = random.lognormal(3, 1.5, 3000)


def rounded(values, digits):
    return np.array([float(f"{value:.{digits}g}") for value in values])


def most_digits(values):
    return max(len(Decimal(repr(x)).normalize().as_tuple().digits) for x in values.tolist())


@pytest.mark.parametrize("unit", [1, -1e-30, 1e-3])
@pytest.mark.parametrize("digits", [4, 6, 10, 15])
def test_moved_values_gain_no_digits(here, key, digits, unit):
    pq.write_table(table := pa.table({"x": rounded(LEVELS * unit, digits)}), "in")
    report = tw.embed_file("in", "out", key)
    before, after = numbers(table).x, numbers(pq.read_table("out")).x
    assert most_digits(after) == report.plan.columns[0].digits == digits
    assert (np.count_nonzero(before != after), report.warnings) == (report.columns[0].moved, ())
    assert tw.detect("out", key).detected
    assert tw.embed(pq.read_table("out"), key, report.plan).equals(pq.read_table("out"))
    report.plan.save("plan")
    assert tw.Plan.load("plan") == report.plan
    assert tabwm("verify", "in", "out", "--plan", "plan").status == 0


def test_verify_sees_a_digit_that_was_gained(here, key):
    pq.write_table(pa.table({"x": (values := rounded(LEVELS, 6))}), "in")
    tw.fit("in").save("plan")
    pq.write_table(
        pa.table({"x": np.where(values > 200, np.round(values + 1e-4, 4), values)}), "out"
    )
    assert "6 significant digits" in tabwm("verify", "in", "out", "--plan", "plan").out


def test_bound_columns_keep_their_digits_and_their_order():
    low, high = rounded(LEVELS, 5), rounded(LEVELS + random.exponential(0.01, len(LEVELS)), 5)
    plan = tw.fit(table := pa.table({"low": low, "high": high}))
    assert groups(plan) == [["low", "high"]]
    for key in map(key_number, range(4)):
        after = numbers(marked := tw.embed(table, key, plan))
        assert np.all(after.low <= after.high)
        assert np.array_equal(after.low[low == high], after.high[low == high])
        assert most_digits(after.low) == most_digits(after.high) == 5
        assert tw.detect(marked, key).detected


def test_fixed_decimals_and_full_doubles_have_no_such_limit():
    capped = np.minimum(np.round(LEVELS, 2), 1000)
    for values in (LEVELS, np.round(LEVELS, 2), np.round(LEVELS * 400) / 4, capped):
        assert tw.fit(values, m=100).columns[0].digits is None


def test_too_few_digits_are_no_refusal_but_a_warning():
    plan = tw.fit(rounded(random.lognormal(0, 1.5, 3000) * 1e-30, 2))
    assert plan.columns[0].digits is None
    assert "2 significant digits" in plan.warnings[0]
