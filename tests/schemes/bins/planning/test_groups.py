"""Columns that are bound to each other stay so."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import bars, groups, key_number, numbers, reasons

ROWS = 4000


@pytest.fixture
def random():
    return np.random.default_rng(0)


def amounts(random, rows=ROWS):
    return np.round(random.lognormal(5, 1, rows), 2)


def assert_order_survives(table, marked, low, high, dtype="f8"):
    before, after = (vars(numbers(side)) for side in (table, marked))
    a, b, new_a, new_b = (
        side[name].astype(dtype) for side in (before, after) for name in (low, high)
    )
    assert (new_a <= new_b)[a <= b].all()
    assert (new_a == new_b)[a == b].all()


def assert_bars_survive(table, marked, dtype="f8"):
    for end in ("open", "close"):
        assert_order_survives(table, marked, "low", end, dtype)
        assert_order_survives(table, marked, end, "high", dtype)


def retyped(table, **types):
    def cast(column, kind):
        if pa.types.is_decimal(kind):
            return pa.array([Decimal(f"{value:.2f}") for value in column.to_pylist()], kind)
        return column.cast(kind)

    return pa.table({n: cast(table[n], types.get(n, pa.float64())) for n in table.column_names})


@pytest.mark.parametrize("m", [1000, 20])
@pytest.mark.parametrize(
    "types",
    [
        {},
        dict.fromkeys(bars().column_names, pa.float32()),
        {"low": pa.float32(), "high": pa.decimal128(12, 4)},
    ],
    ids=["float64", "float32", "mixed"],
)
def test_prices_keep_their_order_within_a_row_and_across_rows(key, types, m):
    plan = tw.fit(table := retyped(bars(), **types), m=m)
    assert (groups(plan), plan.warnings) == ([table.column_names], ())
    marked = tw.embed(table, key, plan)
    assert_bars_survive(table, marked, "f4" if types else "f8")
    assert np.array_equal(numbers(marked).open[1:], numbers(marked).close[:-1])
    for name in table.column_names:
        (column,) = (result := tw.detect(marked.select([name]), key)).columns
        assert result.detected
        assert (column.name, column.marked_as, column.width) == (name, name, plan.columns[0].width)
        assert table[name].to_pylist() != marked[name].to_pylist()


def test_faulty_rows_codes_and_nulls_do_not_hide_an_order(key, random):
    columns = {name: values.copy() for name, values in vars(numbers(bars())).items()}
    columns["open"][:600], columns["low"][600:900] = 0, np.nan
    columns["high"][random.choice(3000, 200)] = -999
    columns["close"][[1500, 2500]] *= 1.5
    table = pa.table(columns)
    assert_bars_survive(table, tw.embed(table, key))


def test_a_finer_column_between_two_others(key, random):
    prices = numbers(table := bars())
    mean = prices.low + (prices.high - prices.low) * random.random(3000)
    table = table.append_column("mean", pa.array(mean))
    marked = tw.embed(table, key)
    assert_order_survives(table, marked, "low", "mean")
    assert_order_survives(table, marked, "mean", "high")
    assert np.array_equal(numbers(marked).low, numbers(marked).low.round(2))


@pytest.mark.parametrize("share", [0.03, 0.5, 1.0])
def test_columns_that_are_often_equal(key, random, share):
    first = random.normal(size=ROWS)
    second = np.where(random.random(ROWS) < share, first, random.normal(size=ROWS))
    after = numbers(tw.embed(pa.table({"a": first, "b": second}), key))
    assert (after.a == after.b)[first == second].all()
    assert np.mean(after.a != first) > 0.9


@pytest.mark.parametrize("rows", [30, ROWS, 400_000])
@pytest.mark.parametrize("empty", [0.0, np.nan])
def test_a_journal_in_any_order_still_balances(key, random, rows, empty):
    entries, sides = amounts(random, rows), np.full((2, 2 * rows), empty)
    sides[0, :rows] = sides[1, rows:] = entries
    table = pa.table(dict(zip(("debit", "credit"), random.permutation(sides, axis=1), strict=True)))
    after = numbers(marked := tw.embed(table, key))
    np.testing.assert_array_equal(np.sort(after.debit), np.sort(after.credit))
    assert marked != table


def test_amounts_that_recur_in_other_rows(key, random):
    sent = amounts(random)
    after = numbers(tw.embed(pa.table({"sent": sent, "got": np.roll(sent, 700)}), key))
    assert np.array_equal(np.roll(after.sent, 700), after.got)


@pytest.mark.parametrize("decimals", [None, 2])
def test_unrelated_columns_stay_apart(random, decimals):
    values = random.lognormal(random.normal(6, 0.3, 60), 1, (ROWS, 60))
    plan = tw.fit(values if decimals is None else values.round(decimals))
    assert (len(plan.columns), groups(plan), plan.warnings) == (60, [], ())


def test_pairs_are_found_far_apart_in_a_wide_table(random):
    values = random.lognormal(5, 1, (600, 700))
    values[:, 650] = values[:, 3] + random.exponential(5, 600)
    values[:, 400] = np.where(random.random(600) < 0.3, values[:, 90], values[:, 400])
    assert groups(tw.fit(values)) == [["3", "650"], ["90", "400"]]


def test_an_order_that_shows_only_late_in_a_large_file(here, random):
    low = amounts(random, 600_000)
    high = np.round(low + random.exponential(20, len(low)), 2)
    late = np.arange(len(low)) < 300_000
    pq.write_table(pa.table({"low": low, "high": pa.array(high, mask=late)}), "x.parquet", 200_000)
    assert groups(tw.fit("x.parquet")) == [["low", "high"]]


def test_a_column_keeps_its_order_with_whole_numbers_that_stay(key, random):
    limit = random.integers(50, 5000, ROWS)
    paid = np.round(np.minimum(limit, limit * random.uniform(0.9, 1.02, ROWS)), 2)
    plan = tw.fit(table := pa.table({"limit": limit, "paid": paid}))
    marked = tw.embed(table, key, plan)
    assert_order_survives(table, marked, "paid", "limit")
    assert (plan.warnings, marked["limit"]) == ((), table["limit"])
    assert tw.detect(marked, key).detected


def test_leaving_out_one_of_them_brings_a_warning():
    (warning,) = tw.fit(bars(), exclude="low").warnings
    assert "without 'low'" in warning
    assert warning.endswith("--exclude open,high,close")


def near_the_limit(random):
    """One step of 0.01 fits the budget of `high`, but not that of `low`."""
    low = np.round(random.normal(60, 9.5, ROWS), 2)
    return {"low": low, "high": np.round(low + random.exponential(5, ROWS), 2)}


def test_a_column_is_left_alone_with_one_that_cannot_move(random):
    plan = tw.fit(pa.table(near_the_limit(random) | {"score": random.normal(size=ROWS)}))
    assert [column.name for column in plan.columns] == ["score"]
    assert "order or equality with 'low'" in reasons(plan)["high"]


def test_or_both_move_by_one_step_if_there_is_nothing_else(key, random):
    plan = tw.fit(table := pa.table(near_the_limit(random)))
    assert [column.max_move for column in plan.columns] == [0.01, 0.01]
    with pytest.warns(tw.TabwmWarning, match="too little else can be marked"):
        marked = tw.embed(table, key, plan)
    assert_order_survives(table, marked, "low", "high")
    assert tw.detect(marked, key).detected


def test_columns_are_bound_by_hand(key, random):
    table = pa.table(
        {name: amounts(random) for name in "abcd"} | {"n": random.integers(10**6, size=ROWS)}
    )
    assert groups(tw.fit(table, together=[["a", "C"], ["c", "d"]])) == [["a", "c", "d"]]
    plan = tw.fit(table, together=["a,b", "c,d"])
    assert groups(plan) == [["a", "b"], ["c", "d"]]
    marked = tw.embed(table, key, plan)
    assert_order_survives(table, marked, "a", "b")
    assert_order_survives(table, marked, "b", "a")
    # Whole steps are over the budget of `a`, so the integers stay, and `a` stays between them.
    marked = tw.embed(table, key, tw.fit(table, together=[["a", "n"]]))
    assert np.array_equal(np.floor(numbers(marked).a), np.floor(numbers(table).a))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"together": ["open", "close"]}, "two or more"),
        ({"together": 5}, "two or more"),
        ({"together": [["open", "shut"]]}, "no column 'shut'"),
        ({"together": [["open", "low"]], "exclude": "low"}, "both chosen and excluded"),
        ({"together": [["open", "low"]], "columns": "low"}, "add it to --columns"),
        ({"together": [["open", "low"]], "scheme": "paper"}, "ladder scheme"),
        ({"one_step": True, "scheme": "paper"}, "ladder scheme"),
        ({"one_step": "yes"}, "True or False"),
    ],
)
def test_nonsense_options(options, cause):
    with pytest.raises(tw.TabwmError, match=cause):
        tw.fit(bars(100), **options)


def test_the_papers_scheme_binds_nothing():
    assert groups(tw.fit(bars(), bars().column_names, scheme="paper")) == []


def test_a_few_rows_of_several_bound_columns_give_proof(key):
    plan = tw.fit(table := bars())
    leak = tw.embed(table, key, plan).take(np.arange(1000, 3000, 125))
    assert not tw.detect(leak.select(["low"]), key, plan).detected
    assert tw.detect(leak, key, plan).detected
    assert tw.detect(leak, key).detected


@pytest.mark.parametrize("unit", [1, 100])
def test_renamed_bound_columns_are_told_apart(key, random, unit):
    part = amounts(random)
    plan = tw.fit(
        table := pa.table({"part": part, "all": part + amounts(random) - 3}), together=["part,all"]
    )
    after = numbers(tw.embed(table, key, plan))
    leak = pa.table({"part": after.all * unit, "y": after.part * unit})
    tally = tw.Tally.from_bytes(
        (tw.tally(leak[:2000], plan) + tw.tally(leak[2000:], plan)).to_bytes()
    )
    found = tw.detect(tally, key, plan).columns
    assert [(column.marked_as, column.name) for column in found] == [("part", "y"), ("all", "part")]


def test_no_name_reaches_the_shared_bits(key):
    marked = tw.embed(table := bars(), key)
    for name in ("", "together", "None"):
        plan = tw.fit(table.select(["low"]).rename_columns([name]), max_shift={name: 0.09})
        assert plan.columns[0].width == tw.fit(table).columns[0].width
        # Only the shared bits, which the key alone tries, find it.
        assert (
            tw.detect(marked.select(["low"]).rename_columns([name]), key, plan).way == "key alone"
        )
    assert not tw.detect(marked, key_number(1)).detected


def test_a_group_of_which_one_column_of_fifteen_decimals_is_left():
    halves = np.arange(3000) % 3 / 2
    table = pa.table({"halves": halves, "root": (halves == 1) * 0.707106781186548})
    assert reasons(tw.fit(table)).keys() == {"halves", "root"}


@pytest.mark.parametrize("threads", [1, 2])
def test_both_tasks_of_a_wide_table_find_their_pairs(threads):
    """Of 600 columns, the first task takes those up to 180 apart, and the second the rest."""
    random = np.random.default_rng(0)
    values = random.normal(size=(300, 600))
    for low, high in ((0, 180), (1, 182), (2, 599)):
        values[:, high] = values[:, low] + random.exponential(0.001, 300)
    assert groups(tw.fit(values, threads=threads)) == [["0", "180"], ["1", "182"], ["2", "599"]]
