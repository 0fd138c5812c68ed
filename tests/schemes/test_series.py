"""A column that only rises or only falls keeps its order, however its rows are arranged."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.arrow.batches import TableSource
from tests.support import numbers, orders, reasons, tabwm


def meters(count, readings, spread, arrangement, seed=0):
    """Totals that start up to `spread` apart, and rise by about 1 at each reading."""
    random = np.random.default_rng(seed)
    totals = random.uniform(50, 50 + spread, (count, 1))
    totals = (totals + random.exponential(1, (count, readings)).cumsum(axis=1)).round(4)
    meter, time = np.indices(totals.shape)
    keys = {"in turn": meter, "by time": time, "at random": time + random.random(time.shape)}
    order = np.argsort(keys[arrangement].ravel(), kind="stable")
    names = np.char.add("meter ", meter.astype(str))
    return pa.table({"meter": names.ravel()[order], "total": totals.ravel()[order]})


def falls(table):
    """The number of steps within a meter's readings that go down."""
    names = np.array(table["meter"].to_pylist())
    order = np.argsort(names, kind="stable")
    is_step = names[order][1:] == names[order][:-1]
    return np.count_nonzero(np.diff(numbers(table).total[order])[is_step] < 0)


@pytest.mark.parametrize("arrangement", ["in turn", "by time", "at random"])
@pytest.mark.parametrize(
    ("count", "readings", "spread"), [(1, 3000, 0), (15, 200, 0), (200, 20, 200), (600, 5, 5000)]
)
def test_no_meter_runs_backwards(key, count, readings, spread, arrangement):
    plan = tw.fit(table := meters(count, readings, spread, arrangement))
    marked = tw.embed(table, key, plan)
    assert (plan.columns[0].series, plan.warnings, falls(marked)) == ("rises", (), 0)
    assert tw.detect(marked[:300], key).detected


def test_a_series_that_falls_with_gaps_and_codes(key):
    values = (9000 - np.random.default_rng(0).exponential(2, 3000).cumsum()).round(3)
    values[::7], values[5::100] = np.nan, -999_999
    plan = tw.fit(table := pa.table({"fuel": values}))
    after = numbers(tw.embed(table, key, plan)).fuel
    assert plan.columns[0].series == "falls"
    assert (np.diff(after[after > 0]) <= 0).all()
    assert np.array_equal(after == -999_999, values == -999_999)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_in_a_large_file(here, key, suffix):
    table = meters(400, 500, 2000, "by time")
    if suffix == "csv":
        pyarrow.csv.write_csv(table, "in")
    else:
        pq.write_table(table, "in", 300)
    report = tw.embed_file("in", "out", key)
    assert report.plan.columns[0].series_within == ("meter",)
    assert falls(pq.read_table("out") if suffix == "parquet" else pyarrow.csv.read_csv("out")) == 0


def test_in_a_stream(key):
    table = meters(15, 200, 0, "by time")
    assert tw.fit(table.to_reader(100)).columns == tw.fit(table).columns
    assert falls(tw.embed(table.to_reader(100), key).read_all()) == 0


@pytest.mark.parametrize("retype", [pa.ChunkedArray.dictionary_encode, lambda c: c.cast("binary")])
def test_groups_of_other_types(retype):
    table = meters(15, 200, 0, "by time")
    table = table.set_column(0, "meter", retype(table["meter"]))
    assert tw.fit(table).columns[0].series_within == ("meter",)


@pytest.mark.parametrize("arrangement", ["in turn", "by time"])
def test_groups_of_which_some_rise_and_others_fall(key, arrangement):
    table = meters(20, 200, 20_000, arrangement)
    signs = np.array([(-1) ** int(name[6:]) for name in table["meter"].to_pylist()])
    plan = tw.fit(both := table.set_column(1, "total", pa.array(signs * numbers(table).total)))
    after = signs * numbers(tw.embed(both, key, plan)).total
    assert plan.columns[0].series == "rises or falls"
    assert falls(table.set_column(1, "total", pa.array(after))) == 0


def test_groups_that_take_two_columns(here, key):
    table = meters(20, 200, 0, "by time")
    number = np.array([int(name[6:]) for name in table["meter"].to_pylist()])
    pq.write_table(
        pa.table({"site": number // 5, "line": number % 5, "total": table["total"]}), "in"
    )
    report = tw.embed_file("in", "out", key)
    assert report.plan.columns[0].series_within == ("site", "line")
    assert falls(table.set_column(1, "total", pq.read_table("out")["total"])) == 0
    assert tabwm("verify", "in", "out").status == 0


def test_a_random_walk_is_no_series():
    table = meters(10, 400, 0, "by time")
    walk = 500 + np.random.default_rng(0).normal(size=len(table)).cumsum()
    assert tw.fit(table.set_column(1, "total", pa.array(walk))).columns[0].series is None


def test_an_ordinary_table_is_planned_without_reading_its_text(monkeypatch):
    asked = []
    monkeypatch.setattr(TableSource, "first_rows", lambda *given: asked.append(given) or iter(()))
    tw.fit(orders(20_000))
    assert not asked
    tw.fit(meters(15, 200, 0, "by time"))
    assert asked


def test_a_series_whose_steps_would_often_vanish():
    random = np.random.default_rng(0)
    total = (100 + 0.01 * random.integers(1, 4, 4000).cumsum()).round(2)
    (warning,) = tw.fit(pa.table({"total": total})).warnings
    assert "'total' equal to its previous value in about 1" in warning
    plan = tw.fit(pa.table({"total": total, "score": random.normal(size=4000)}))
    assert "previous value" in reasons(plan)["total"]


def with_odd_columns(engine, table):
    rows = len(table)
    if engine == "pandas":
        odd = {
            "mixed": [1, "a", (2, 3), None] * (rows // 4),
            "period": pd.period_range("2020-01", periods=rows, freq="D"),
            "lists": [[1, "a"]] * rows,
            "kind": pd.Categorical([1.5, None] * (rows // 2)),
        }
        return pd.concat([pd.DataFrame(odd), table.to_pandas()], axis=1)
    if engine == "Polars":
        odd = [pl.Series("thing", [object()] * rows, pl.Object), pl.Series("no", [None] * rows)]
        return pl.DataFrame(
            [*odd, pl.Series("wide", range(rows), pl.Int128), *pl.from_arrow(table)]
        )
    odd = "uuid() AS u, INTERVAL 1 DAY AS i, MAP {1: 2} AS m, '1'::BIT AS b, 1::HUGEINT AS h"
    return duckdb.connect().from_arrow(table).project(f"{odd}, *")


@pytest.mark.parametrize("engine", ["pandas", "Polars", "DuckDB"])
def test_columns_of_odd_types_hide_no_groups(engine):
    plan = tw.fit(with_odd_columns(engine, meters(20, 200, 0, "by time")))
    assert plan.columns[0].series_within == ("meter",)
