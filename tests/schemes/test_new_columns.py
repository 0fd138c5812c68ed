"""A table whose columns change under a saved plan; and patterns for the names of columns."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tests.shop import read_tables, shop, write_tables
from tests.support import bars, events, orders, rows_plan, tabwm

pytestmark = pytest.mark.usefixtures("here")
KEY = ("--key", "owner.key")
OLD = orders().select(["id", "price", "score"]).to_pandas()
RANDOM = np.random.default_rng(1)
UNMARKABLE = {"shop_id": RANDOM.integers(99, size=3000) * 1.0, "label": "x", "zero": 0.0}
PREMIUM = RANDOM.lognormal(4, 1, 3000).round(2)


@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
def test_only_a_column_that_could_be_marked_is_named(key, suffix):
    plan = tw.fit(OLD)
    write_tables(
        ".", {"a": OLD.assign(**UNMARKABLE), "b": OLD.assign(**UNMARKABLE, premium=PREMIUM)}, suffix
    )
    assert tw.embed_file(f"a{suffix}", "out-a", key, plan).warnings == ()
    (warning,) = tw.embed_file(f"b{suffix}", "out-b", key, plan).warnings
    assert "the new columns 'premium'." in warning
    assert tw.embed_file(f"b{suffix}", "out-c", key, plan.without("premium")).warnings == ()
    (warning,) = tw.embed_file(f"a{suffix}", "out-d", key, plan.without("prize")).warnings
    assert "no column 'prize' to exclude" in warning


def test_in_memory(key):
    plan, new = tw.fit(OLD), OLD.assign(premium=PREMIUM)
    for data in (new, pl.from_pandas(new).lazy(), pa.table(new).to_reader()):
        with pytest.warns(tw.TabwmWarning, match="'premium'"):
            tw.embed(data, key, plan)
    with warnings.catch_warnings(action="error"):
        tw.embed(OLD.assign(**UNMARKABLE).rename(columns={"price": "PRICE"}), key, plan)


def test_under_the_rows_scheme_a_count_could_be_marked_and_a_lost_carrier_is_needed(key):
    plan, table = rows_plan(events()), events()
    with pytest.warns(tw.TabwmWarning, match="'clicks'"):
        whole = tw.embed(table.append_column("clicks", [RANDOM.poisson(9, 8000)]), key, plan)
    with pytest.raises(tw.TabwmError, match="if only with nulls"):
        tw.embed(lacking := table.drop_columns("items"), key, plan)
    with pytest.raises(tw.TabwmError, match="if only with nulls"):
        plan.without("items")
    mended = tw.embed(lacking.append_column("items", pa.nulls(8000)), key, plan)
    assert mended["duration_ms"].equals(whole["duration_ms"])


@pytest.mark.parametrize("gone", ["score", "low", "close"])
def test_the_error_for_a_missing_column_leads_to_the_same_marks(key, gone):
    """The last two are bound to others, whose map depends on their range."""
    table = bars().to_pandas().assign(score=OLD.score)
    (plan := tw.fit(table)).save("plan")
    table.drop(columns=gone).to_parquet("in")
    command = ["embed", "in", "out", *KEY, "--plan", "plan"]
    tabwm(*command).assert_refused(f"add --exclude {gone}", f"plan.without({gone!r})")
    assert tabwm(*command, "--exclude", gone, "--strict", "--save-plan", "less").status == 0
    expected = tw.embed(table, key, plan)
    assert pd.read_parquet("out").equals(expected.drop(columns=gone))
    assert tw.embed(table, key, tw.Plan.load("less")).equals(expected.assign(**{gone: table[gone]}))


def test_in_an_export(key):
    tables = shop()
    write_tables("db", tables)
    tabwm("embed", "db", "first", *KEY, "--tables", "--save-plan", "plan")
    tables["products"] = tables["products"].drop(columns="price")
    tables["orders"] = tables["orders"].assign(tip=PREMIUM[:1500])
    write_tables("db", tables)
    command = ["embed", "db", "out", *KEY, "--plan", "plan", "--strict"]
    tabwm(*command).assert_refused("in products.parquet", "--exclude products.price")
    command += ["--exclude", "products.price"]
    tabwm(*command).assert_refused("in table 'orders'", "--exclude orders.tip")
    assert tabwm(*command, "--exclude", "orders.tip").status == 0
    assert read_tables("out")["lines"].equals(read_tables("first")["lines"])


WIDE = pd.DataFrame(RANDOM.normal(size=(2000, 5)), columns=["a_id", "b_id", "x[1]", "x1", "Y2"])


@pytest.mark.parametrize(
    ("columns", "exclude", "expected"),
    [
        (None, "*_id", ["x[1]", "x1", "Y2"]),
        ("x[1]", None, ["x[1]"]),
        ("x[12]", None, ["x1"]),
        ("y?,a_*", None, ["a_id", "Y2"]),
        ("*", "?_id", ["x[1]", "x1", "Y2"]),
        ("a_id", "*_id", ["a_id"]),
        ("*_id", "a_id", ["b_id"]),
    ],
)
def test_patterns(columns, exclude, expected):
    plan = tw.fit(WIDE.assign(text_id="t"), columns, exclude)
    assert [column.name for column in plan.columns] == expected
    assert not any(column.named for column in plan.skipped)


def test_patterns_under_the_rows_scheme_and_one_that_matches_nothing():
    assert [c.name for c in rows_plan(events(), columns="*_ms").columns] == ["duration_ms"]
    assert [c.name for c in rows_plan(events(), exclude="*_ms").columns] == ["items"]
    with pytest.raises(tw.TabwmError, match=r"no column '\*_key'"):
        tw.fit(WIDE, exclude="*_key")
