"""Marking an export must leave its joins working, and say what it does to its totals."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tests.shop import cents, marked, read_tables, shop, write_tables
from tests.support import bars, contacts, tabwm

pytestmark = pytest.mark.usefixtures("here")
SHOP = shop()


def prices(kind, random, rows):
    if kind == "cents":
        return cents(random, 5, rows)
    if kind == "ninety-nines":
        return np.rint(random.uniform(500, 30_000, rows)) + 0.99
    if kind == "dense":  # Nearly every cent of the range is taken.
        return random.uniform(100, 160, 8 * rows).round(2)
    values = random.normal(0, 50, rows)
    return values.astype("f4") if kind == "float32" else values


KINDS = ["cents", "ninety-nines", "doubles", "float32", "dense"]


def embedded(key, tables, suffix=".parquet", **options):
    write_tables("db", tables, suffix)
    plan = tw.fit("db", tables=True, **options)
    plan.save("plan.json")
    tw.embed_file("db", "out", key, tw.Plan.load("plan.json"), strict=True)
    assert tabwm("verify", "db", "out", "--plan", "plan.json").status == 0
    return plan, read_tables("out", suffix)


@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sweep(quick=5)
def test_values_that_recur_are_marked_alike(key, kind, suffix):
    """Nothing but their values links the columns, and the second has a narrower range."""
    random = np.random.default_rng(0)
    listed = prices(kind, random, 2000)
    rows = random.choice(np.argsort(listed)[50:-200], 9000)
    tables = {"a": pd.DataFrame({"listed": listed}), "b": pd.DataFrame({"paid": listed[rows]})}
    if kind == "dense":  # Their values alone cannot tell, but a key can.
        tables = {
            "a": tables["a"].assign(sku=range(len(listed))),
            "b": tables["b"].assign(sku=rows),
        }
    plan, copy = embedded(key, tables, suffix)
    assert marked(plan) == {"a.listed", "b.paid"}
    assert np.array_equal(copy["a"].listed.to_numpy()[rows], copy["b"].paid)
    for name, table in copy.items():
        assert tw.detect(table, key, plan)
        assert tw.detect(table, key), name


@pytest.mark.parametrize("kind", KINDS)
def test_values_that_coincide_by_chance_are_not_bound(kind):
    random = np.random.default_rng(1)
    sizes = {"a": 300, "b": 5000, "c": 100_000}
    write_tables("db", {n: pd.DataFrame({"x": prices(kind, random, r)}) for n, r in sizes.items()})
    plan = tw.fit("db", tables=True)
    assert {"b.x", "c.x"} <= marked(plan)
    assert {column.group for column in plan.columns} == {None}


def test_round_values_that_passed_through_float32_coincide_by_chance_too():
    random = np.random.default_rng(1)
    tables = {name: random.normal(5, 1, 3000).round(2).astype("f4").astype("f8") for name in "ab"}
    write_tables("db", {name: pd.DataFrame({"x": x}) for name, x in tables.items()})
    plan = tw.fit("db", tables=True, max_shift={"x": 0.05})
    assert [column.group for column in plan.columns] == [None, None]


def test_a_small_table_is_linked_to_one_that_is_only_sampled(key):
    random = np.random.default_rng(0)
    paid = random.lognormal(5, 1, 600_000)
    refunds = pd.DataFrame({"refunded": paid[(rows := random.choice(len(paid), 2000))]})
    _, copy = embedded(key, {"payments": pd.DataFrame({"paid": paid}), "refunds": refunds})
    assert np.array_equal(copy["payments"].paid.to_numpy()[rows], copy["refunds"].refunded)


def test_a_decimal_and_a_double_stay_equal(key):
    price = cents(np.random.default_rng(0), 5, 3000)
    exact = pa.array([f"{each:.2f}" for each in price]).cast(pa.decimal128(12, 2))
    _, copy = embedded(key, {"a": pa.table({"price": price}), "b": pa.table({"cost": exact})})
    assert list(copy["a"].price) == list(map(float, copy["b"].cost)) != list(price)


def test_a_group_within_a_table_is_bound_whole(key):
    days = bars().to_pandas()
    plan, copy = embedded(key, {"days": days, "closes": days[["close"]][::3]})
    assert len(plan.columns) == 5
    assert len({column.group for column in plan.columns}) == 1
    assert list(copy["days"].close[::3]) == list(copy["closes"].close)
    assert (copy["days"].low <= copy["days"].close).all()
    assert "joins between their tables still work" in tabwm("plan", "db", "--tables").out


@pytest.mark.parametrize(
    "options",
    [
        {"exclude": "products"},
        {"exclude": "products.price"},
        {
            "scheme": {"products": "paper"},
            "max_shift": {"products.price": 0.05},
            "exclude": "total",
        },
    ],
    ids=["table excluded", "column excluded", "other scheme"],
)
def test_a_column_is_left_alone_if_its_partner_cannot_move_with_it(key, options):
    plan, copy = embedded(key, SHOP, **options)
    (skipped,) = (column for column in plan.skipped if column.name == "unit_price")
    assert skipped.reason == "its values recur in 'products.price'"
    assert copy["lines"].equals(SHOP["lines"])
    is_broken = any("a join on them will lose rows" in warning for warning in plan.warnings)
    assert is_broken == ("max_shift" in options)


def test_a_group_stays_whole_if_one_of_its_columns_is_left_alone(key):
    days = bars().to_pandas()
    tables = {"days": days, "closes": days[["close"]][::3], "customers": SHOP["customers"]}
    plan, copy = embedded(key, tables, exclude="closes")
    assert not {"days.low", "days.close"} & marked(plan)
    assert copy["days"].low.equals(days.low)


def test_the_rows_scheme_changes_no_value_that_another_table_has(key):
    random = np.random.default_rng(0)
    people = pd.DataFrame(
        {
            "person_id": range(8000),
            "age": random.integers(18, 90, 8000),
            "visits": random.poisson(5, 8000),
        }
    )
    cards = people[["person_id", "age"]].sample(4000, random_state=0)
    plan, copy = embedded(key, {"people": people, "cards": cards}, scheme="rows")
    assert marked(plan) == {"people.visits"}
    assert len(copy["cards"].merge(copy["people"])) == len(cards)


def test_a_column_that_is_named_is_marked_with_a_warning():
    write_tables("db", SHOP)
    plan = tw.fit("db", tables=True, columns="products.price")
    assert marked(plan) == {"products.price"}
    assert "'lines.unit_price'" in plan.warnings[0]
    assert "a join on them will lose rows" in plan.warnings[0]


def test_together_keeps_an_order_across_tables(key):
    random = np.random.default_rng(0)
    bid = random.normal(500, 100, 3000)
    tables = {"a": pd.DataFrame({"bid": bid}), "b": pd.DataFrame({"ask": bid + 1e-3})}
    _, copy = embedded(key, tables, together=[["a.bid", "b.ask"]])
    assert (copy["a"].bid <= copy["b"].ask).all()
    with pytest.raises(tw.TabwmError, match="cannot move together"):
        tw.fit("db", tables=True, together=[["a.bid", "b.ask"]], scheme={"b": "paper"})


def referring(way):
    random, users = np.random.default_rng(0), contacts().to_pandas()
    rows = random.integers(len(users), size=9000)
    log = pd.DataFrame({"entry": [f"e{n}" for n in range(len(rows))]})
    if way == "text":
        return users, log.assign(sender=users.email.to_numpy()[rows])
    if way == "two columns":
        users = users.assign(site=users.index % 90, desk=users.index // 90)
        return users, log.assign(site=rows % 90, desk=rows // 90)
    key, column = way.split()
    return users.assign(**{key: users.index + 1}), log.assign(**{column: rows + 1})


WAYS = ["id user_id", "id userId", "user_id user_id", "u_userkey l_userkey", "id owner", "text"]


@pytest.mark.parametrize("way", [*WAYS, "two columns"])
def test_no_row_is_dropped_from_a_table_that_another_refers_to(key, way):
    users, log = referring(way)
    plan, copy = embedded(key, {"users": users, "log": log}, scheme="rows", drop_rows=True)
    assert len(copy["users"]) == len(users)
    assert len(copy["log"]) < len(log)
    assert any("add --scheme users=rows" in warning for warning in plan.warnings)


def test_rows_are_dropped_if_the_user_names_the_table_but_that_is_never_proposed(key):
    users, log = referring("text")
    tables = {"users": users, "log": log, "orders": SHOP["orders"][["total"]]}
    plan, copy = embedded(key, tables, scheme={"users": "rows"}, drop_rows=True)
    assert len(copy["users"]) < len(users)
    assert "some rows of 'log' will refer to rows that are dropped from 'users'" in plan.warnings
    assert tw.fit("db", tables=True).tables["users"].advice is None


@pytest.mark.parametrize("has_amounts", [True, False])
def test_a_key_that_looks_like_an_amount_is_never_proposed(has_amounts):
    random = np.random.default_rng(0)
    keys = random.permutation(np.unique(random.lognormal(11, 0.8, 400).astype(int)))
    visits = pd.DataFrame({"hdemo_sk": random.choice(keys, 400)})
    if has_amounts:
        visits["amount"] = random.lognormal(11, 0.8, 400).astype(int)
    customers = pd.DataFrame({"hdemo_sk": keys, "balance": cents(random, 7, len(keys))})
    write_tables("db", {"visits": visits, "customers": customers})
    assert "hdemo_sk" in " ".join(tw.fit("db/visits.parquet").advice)
    plan = tw.fit("db", tables=True).tables["visits"]
    if has_amounts:
        assert [
            plan.advice[at + 1] for at, word in enumerate(plan.advice) if word == "--columns"
        ] == ["visits.amount"]
    else:
        assert plan.advice is None
        assert "would break a join" in plan.copied.reason


def test_tables_that_only_number_their_own_rows_refer_to_nothing(key):
    tables = {name: contacts().to_pandas().reset_index(names="id") for name in ("a", "b")}
    tables["b"] = tables["b"].assign(email="x" + tables["b"].email, name="x")
    _, copy = embedded(key, tables, scheme="rows", drop_rows=True)
    assert all(len(table) < 8000 for table in copy.values())


def totals(tables, **options):
    write_tables("db", tables)
    return [each for each in tw.fit("db", tables=True, **options).warnings if "reconcile" in each]


@pytest.mark.parametrize("orders", [1500, pytest.param(100_000, marks=pytest.mark.slow)])
def test_totals_are_named_once(orders):
    tables = shop(orders=orders)
    tables["lines"] = tables["lines"].sample(frac=1, random_state=0)
    (warning,) = totals(tables)
    assert "'orders.total' follows the sum of 'lines.unit_price' times 'quantity'." in warning
    assert "balance" not in warning


def test_an_amount_that_only_stays_under_a_total_is_no_part_of_it():
    tables = shop()
    shares = np.random.default_rng(0).uniform(0, 1, 1500)
    refunds = tables["orders"][["order_id"]].assign(
        refund=(tables["orders"].total * shares).round(2)
    )
    (warning,) = totals({"orders": tables["orders"], "refunds": refunds})
    assert warning.endswith("reconcile exactly")


def test_small_counts_that_rise_and_fall_together_are_no_sums():
    random = np.random.default_rng(0)
    games, ids = random.lognormal(2.5, 1.2, 4000), np.arange(4000)
    tables = {
        name: pd.DataFrame({"player_id": ids, f"{name}_count": random.poisson(share * games)})
        for name, share in (("hit", 1.0), ("run", 0.7))
    }
    (warning,) = totals(tables, columns=["hit_count"], max_shift={"hit_count": 1})
    assert warning.endswith("reconcile exactly")


@pytest.mark.parametrize(("rows_each", "noise"), [(1, 0.02), (2, 0.3)])
def test_counts_that_come_near_each_other_are_no_sums(rows_each, noise):
    """With one row each they nearly agree. With two, some add up exactly by chance."""
    random = np.random.default_rng(0)
    ids, games = np.arange(4000), random.lognormal(6, 1.5, 4000)
    parts = np.repeat(games / rows_each, rows_each) * random.lognormal(0, noise, 4000 * rows_each)
    hits = pd.DataFrame({"player_id": ids, "hit_count": random.poisson(games)})
    runs = pd.DataFrame(
        {"player_id": np.repeat(ids, rows_each), "run_count": random.poisson(parts)}
    )
    options = {"columns": ["hit_count"], "max_shift": {"hit_count": 1}}
    (warning,) = totals({"hits": hits, "runs": runs}, **options)
    assert warning.endswith("reconcile exactly")


def test_a_price_times_a_quantity_is_not_called_a_sum():
    products = shop(orders=100)["products"]
    lines = products.sample(500, random_state=0).assign(quantity=np.arange(500) % 8 + 1)
    lines["amount"] = (lines.pop("price") * lines.quantity).round(2)
    (warning,) = totals({"products": products, "lines": lines})
    assert ": 'lines.amount' is 'products.price' times 'quantity'. To keep" in warning


def test_a_summary_of_a_few_groups():
    random = np.random.default_rng(0)
    sales = pd.DataFrame(
        {"shop": random.choice(list("abcde"), 3000), "net": cents(random, 5, 3000)}
    )
    summary = sales.groupby("shop").net.sum().round(2).rename("revenue").reset_index()
    (warning,) = totals({"sales": sales, "summary": summary})
    assert "'summary.revenue' follows the sum of 'sales.net'" in warning


def test_no_totals_are_spoken_of_beside_a_lookup_table_nor_named_if_both_stay():
    assert totals({name: SHOP[name] for name in ("customers", "region")}) == []
    assert "follows" not in totals(SHOP, exclude=["total", "unit_price"])[0]
