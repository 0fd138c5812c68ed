"""Small values get narrower bins, and are found there."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.errors import DamagedError
from tabwm_fast.schemes.plan import plan_from_json
from tests.support import (
    LEVELS,
    changed,
    groups,
    key_number,
    long_table,
    most_by_chance,
    numbers,
    tabwm,
    to_digits,
)

TABLE = long_table()
SMALL = pc.field("currency").isin(["EUR", "GBP"])


def rates(levels, decimals=4, days=200, is_mixed=False):
    values = np.array(levels) * np.random.default_rng(0).lognormal(0, 0.1, (days, len(levels)))
    names = np.tile([f"c{number}" for number in range(len(levels))], (days, 1))
    order = "C" if is_mixed else "F"
    values = values if decimals is None else values.round(decimals)
    return pa.table({"currency": names.ravel(order), "rate": values.ravel(order)})


def in_bands(planned, values):
    return (np.abs(values) > planned.bands[-1].floor) & (np.abs(values) <= planned.floor)


@pytest.mark.parametrize(
    "stored",
    [
        lambda rate: rate,
        lambda rate: pc.negate(rate),
        lambda rate: rate.cast(pa.float32()),
        lambda rate: rate.cast(pa.decimal128(12, 4)),
        lambda rate: pc.multiply(rate, np.pi),
        lambda rate: pa.array(to_digits(rate.to_numpy() * np.pi, 6)),
    ],
    ids=["double", "negative", "float32", "decimal", "no step", "six digits"],
)
def test_a_small_series_moves_by_a_thousandth_and_is_found(key, stored):
    table = rates(list(LEVELS.values()))
    (planned,) = (
        plan := tw.fit(table := table.set_column(1, "rate", stored(table["rate"])))
    ).columns
    before, after = numbers(table).rate, numbers(marked := tw.embed(table, key, plan)).rate
    small = in_bands(planned, before)
    assert (plan.warnings, small[:400].all()) == ((), True)
    assert np.array_equal(small, in_bands(planned, after))
    assert np.abs(after / before - 1)[small].max() <= 0.001
    assert np.mean(after[small] != before[small]) > 0.4
    for given in (plan, None):
        assert tw.detect(marked[:100], key, given).detected
        assert not tw.detect(table[:100], key, given).detected


@pytest.mark.parametrize("name", ["low", "high"])
def test_bound_columns_share_their_bands(key, name):
    marked = tw.embed(TABLE, key, plan := tw.fit(TABLE))
    after, leak = numbers(marked), marked.filter(SMALL).select([name])[:150]
    assert ["low", "high"] in groups(plan)
    assert (after.low <= after.high).all()
    assert tw.detect(leak, key).detected
    assert tw.detect(leak.rename_columns(["x"]), key, plan).way == "plan"


def test_a_renamed_band_in_another_unit_is_found_with_the_plan(key):
    plan = tw.fit(table := rates(list(LEVELS.values())))
    leak = pa.table({"x": numbers(tw.embed(table, key, plan)).rate[:400]})
    assert tw.detect(leak, key, plan).columns[0].marked_as == "rate"
    assert tw.detect(tw.tally(leak[:200], plan) + tw.tally(leak[200:], plan), key, plan).detected


def under_noise(table):
    random = np.random.default_rng(1)
    return changed(table, lambda values: values + random.normal(0, 3e-4, len(values)))


@pytest.mark.parametrize("has_plan", [True, False])
def test_a_band_is_found_with_the_original(key, has_plan):
    table = rates(list(LEVELS.values()), days=2000)
    table = table.append_column("id", pa.array(range(len(table))))
    plan = tw.fit(table)
    leak, given = under_noise(tw.embed(table, key, plan)[:4000]), plan if has_plan else None
    assert not tw.detect(leak, key, given).detected
    assert tw.detect(leak, key, given, original=table, on="id").way == "original"
    assert not tw.detect(under_noise(table[:4000]), key, given, original=table, on="id").detected


def test_the_original_accuses_no_innocent_recipient_of_a_band(key):
    table = TABLE.append_column("id", pa.array(range(len(TABLE))))
    plan, names = tw.fit(table), [f"r{number}" for number in range(500)]
    leak = under_noise(tw.embed(table, key.for_recipient("guilty"), plan))
    # Each of them is accused with a chance of alpha over their number: 1 in 1,000.
    accused = tw.trace(leak, key, names, plan, original=table, on="id", alpha=0.5)
    assert len(accused) <= most_by_chance(len(names), 0.001)


def test_a_ledger_names_the_copy_that_a_band_came_from(here, key):
    pq.write_table(table := rates(list(LEVELS.values())), "rates.parquet")
    tw.release("rates.parquet", "{recipient}.parquet", key, ["a", "b"], ledger="ledger")
    leak = pq.read_table("b.parquet")[:150]
    (accused,) = tw.trace(leak, key, ledger="ledger")
    assert (accused.recipient, [copy.output for copy in accused.releases]) == ("b", ["b.parquet"])
    assert not tw.trace(table[:150], key, ledger="ledger")


@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.parametrize("days", [100, 3000])
def test_one_small_series_among_many(key, days, is_mixed):
    table = rates([*np.geomspace(30, 3000, 39), 0.8], days=days, is_mixed=is_mixed)
    marked = tw.embed(table, key)
    assert tw.detect(marked.filter(pc.field("currency") == "c39"), key).detected


@pytest.mark.parametrize(
    ("days", "is_mixed", "rows"),
    [
        (200, False, "the rows whose 'currency' is 'c6', 'c7'"),
        (5000, True, "the rows whose 'currency' is 'c6', 'c7'"),
        (5000, False, "long stretches of rows"),
    ],
)
def test_a_series_that_its_step_leaves_no_band_is_warned_of(days, is_mixed, rows):
    levels = list(LEVELS.values())[::-1]
    (warning,) = tw.fit(rates([7 * level for level in levels], 2, days, is_mixed)).warnings
    assert warning.startswith(f"{rows} carry no mark in 'rate'")


@pytest.mark.parametrize("draw", ["standard_normal", "standard_exponential", "lognormal", "random"])
def test_an_ordinary_column_gets_no_bands_and_no_warning(draw):
    random = np.random.default_rng(0)
    columns = {"x": getattr(random, draw)(size=20_000), "group": random.integers(9, size=20_000)}
    plan = tw.fit(pa.table(columns))
    assert (plan.columns[0].bands, plan.warnings) == ((), ())


def test_no_band_breaks_an_order_that_shows_only_in_small_values(key):
    random = np.random.default_rng(0)
    monthly, months = random.uniform(20, 120, 5000).round(2), random.integers(1, 90, 5000)
    months[:800] = 1
    table = pa.table({"monthly": monthly, "total": (monthly * months).round(2)})
    assert tw.fit(table.select(["total"])).columns[0].bands[-1].floor == 10
    (planned,) = (plan := tw.fit(table, exclude="monthly")).columns
    assert (planned.floor > 120, plan.warnings) == (True, ())
    assert np.array_equal(numbers(tw.embed(table, key, plan)).total[:800], monthly[:800])


@pytest.mark.parametrize(
    "change",
    [{"floor": 1e9}, {"floor": -1}, {"width": 3e-4}, {"max_move": 0}, {"origin": None}],
    ids=str,
)
def test_a_plan_with_a_damaged_band_is_refused(change):
    tree = json.loads(json.dumps(tw.fit(TABLE, "rate").to_dict()))
    assert plan_from_json(tree).columns[0].bands
    tree["columns"][0]["bands"][0] |= change
    with pytest.raises(DamagedError, match="make a new one"):
        plan_from_json(tree)


def test_verify_holds_each_band_to_its_own_move(here):
    pq.write_table(TABLE, "in.parquet")
    (plan := tw.fit(TABLE, "rate")).save("plan")
    rate = numbers(tw.embed(TABLE, key_number(1), plan)).rate
    rate[7] = round(rate[7] + 0.01, 4)
    pq.write_table(TABLE.set_column(1, "rate", pa.array(rate)), "out.parquet")
    result = tabwm("verify", "in.parquet", "out.parquet", "--plan", "plan", "--json")
    assert result.json["problems"] == ["column 'rate': 1 cell moved by more than 0.0001"]


@pytest.mark.parametrize("floor", [0, 10])
def test_a_plan_of_the_papers_scheme_with_bands_is_refused(floor):
    tree = json.loads(json.dumps(tw.fit(TABLE, "rate", scheme="paper").to_dict()))
    bands = json.loads(json.dumps(tw.fit(TABLE, "rate").to_dict()))["columns"][0]["bands"]
    assert plan_from_json(tree).columns
    tree["columns"][0] |= {"floor": floor, "bands": bands}
    with pytest.raises(DamagedError, match="contradict"):
        plan_from_json(tree)
