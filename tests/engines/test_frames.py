"""What is particular to pandas, Polars, DuckDB and streams."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from polars.io.plugins import register_io_source

import tabwm_fast as tw
from tabwm_fast.arrow.batches import HEAD_BYTES
from tabwm_fast.schemes.bins.marking import ColumnRule
from tests.support import orders


def test_pandas_keeps_its_index_dtypes_and_other_columns(key):
    frame = orders().to_pandas().astype({"region": "category", "id": "Int32", "price": "Float64"})
    frame["thing"], frame[7] = [object() for _ in range(len(frame))], frame["score"] * 2
    frame.index = pd.MultiIndex.from_arrays([frame["score"].fillna(0.5), [1] * len(frame)])
    frame.attrs["owner"], before = "sales", frame.copy()
    marked = tw.embed(frame, key, tw.fit(frame, max_shift={"id": 5}))
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(marked[["region", "thing"]], frame[["region", "thing"]])
    assert (marked.dtypes.tolist(), marked.attrs) == (frame.dtypes.tolist(), frame.attrs)
    assert all(
        (marked[name].array != frame[name].array).mean() > 0.4 for name in ("id", 7, "total")
    )
    marked.iloc[0, 2] = marked.iloc[0, 3] = marked.iloc[0, 6] = 1.0
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("make", [pa.Table.to_pandas, pl.from_arrow])
def test_frames_in_place_and_series(key, make):
    expected = tw.embed(frame := make(orders()), key)
    assert tw.embed(frame["price"], key).equals(expected["price"])
    assert tw.embed(frame, key, inplace=True) is frame
    assert frame.equals(expected)


def test_a_lazy_frame_stays_lazy_and_streams(key, tmp_path, monkeypatch):
    frame, pulled = pl.from_arrow(orders()), []

    def batches(*_):
        for part in frame.iter_slices(500):
            pulled.append(len(part))
            yield part

    plan = tw.fit(frame)
    query = tw.embed(register_io_source(batches, schema=frame.schema), key, plan)
    assert not pulled
    lengths, apply = [], ColumnRule.apply
    monkeypatch.setattr(ColumnRule, "apply", lambda *a: lengths.append(a[1].length) or apply(*a))
    query.sink_parquet(tmp_path / "marked.parquet")
    assert 0 < max(lengths) <= 500
    assert pl.read_parquet(tmp_path / "marked.parquet").equals(tw.embed(frame, key, plan))
    with pytest.raises(tw.TabwmError, match="in place"):
        tw.embed(frame.lazy(), key, plan, inplace=True)


def test_a_filter_after_marking_sees_the_marked_values(key):
    frame = pl.from_arrow(orders()).rename({"price": "^p.*$"})
    eager = tw.embed(frame, key)
    moved = eager.filter(pl.nth(2) != frame.to_series(2)).item(0, 2)
    assert (
        tw.embed(frame.lazy(), key)
        .filter(pl.nth(2) == moved)
        .collect()
        .equals(eager.filter(pl.nth(2) == moved))
    )


@pytest.mark.slow
def test_a_duckdb_relation_keeps_its_types_and_can_run_twice(key, tmp_path):
    connection = duckdb.connect()
    relation = connection.sql(
        """SELECT sin(i) AS "a.b ""c"""
        '"""'
        """, (i * 7.77)::DECIMAL(12, 2) AS d, md5(i::TEXT)::UUID AS u,
        'x'::ENUM('x', 'y') AS e, i::HUGEINT AS h, [i] AS l FROM range(300000) AS t(i)"""
    )
    marked = tw.embed(relation, key)
    assert (marked.columns, marked.types) == (relation.columns, relation.types)
    marked.write_parquet(str(tmp_path / "marked.parquet"))
    assert tw.detect(tmp_path / "marked.parquet", key).detected
    assert (
        marked.select("u, e, h, l").limit(5).fetchall()
        == relation.select("u, e, h, l").limit(5).fetchall()
    )
    assert marked.count("*").fetchall() == [(300_000,)]
    assert marked.filter("d < 1000").count("*").fetchall()[0][0] < 200


@pytest.mark.sweep(quick=4)
@pytest.mark.parametrize(
    "value",
    [
        "'12:00:00+05:30'::TIMETZ",
        "'10110'::BIT",
        f"'{2**128 - 1}'::UHUGEINT",
        f"'{2**127 - 1}'::HUGEINT",
        f"'{10**50}'::BIGNUM",
        "INTERVAL '1 month 3 days' + to_hours(3000000)",
        "'-infinity'::TIMESTAMPTZ",
        "['1'::BIT, NULL]",
        "['1'::BIT, '01']::BIT[2]",
        "{'a b': '12:00:00+05'::TIMETZ, 'c': 0.1::DOUBLE, 'd': ' NULL, '}",
        "MAP {'1'::BIT: ['0'::BIT]}",
        "row(1, '1'::BIT)",
        "union_value(s := '1')::UNION(k BIT, s VARCHAR)",
        "if(range % 2, {'a': DATE '2020-01-01'}::VARIANT, NULL)",
    ],
)
def test_duckdb_gives_back_each_unmarked_value(key, value):
    connection = duckdb.connect()
    relation = connection.sql(f"SELECT {value} AS other, sin(range) AS x FROM range(500)")
    marked = tw.embed(relation, key)
    assert marked.types == relation.types
    shown = "other::VARCHAR" + ", union_tag(other)" * ("UNION" in value)
    shown += ", variant_typeof(other.a)" * ("VARIANT" in value)
    assert marked.project(shown).fetchall() == relation.project(shown).fetchall()
    assert tw.detect(marked, key).detected


def test_a_marked_relation_means_what_its_source_does(key):
    connection = duckdb.connect()
    connection.execute("SET TimeZone = 'Asia/Tokyo'; SET integer_division = true")
    instant = "TIMESTAMPTZ '2024-01-01 20:00:00+00'"
    relation = connection.sql(f"SELECT {instant} AS at, sin(range) AS x FROM range(500)")
    (row,) = tw.embed(relation, key).project('"at"::DATE::VARCHAR, 7 / 2').distinct().fetchall()
    assert row == ("2024-01-02", 3)


def test_before_duckdb_2_the_source_is_free_while_the_marked_rows_are_read(key, monkeypatch):
    monkeypatch.setattr("tabwm_fast.engines.duckdb.BEFORE_2", True)
    connection, rows = duckdb.connect(), 0
    marked = tw.embed(connection.sql("SELECT sin(range) AS x FROM range(400000)"), key)
    for batch in marked.to_arrow_reader(50_000):
        rows += len(batch)
        connection.sql("SELECT 1").fetchall()
    assert rows == 400_000


def test_a_relation_over_a_one_pass_stream_does_not_lose_its_rows_quietly(key):
    def relation():
        return duckdb.connect().from_arrow(orders().to_reader(100))

    with pytest.raises((duckdb.Error, OSError, pa.ArrowException), match=r"one-pass|only once"):
        tw.embed(relation(), key).to_arrow_table()
    assert tw.embed(relation().to_arrow_reader(), key).read_all().num_rows == 3000


def test_a_one_pass_stream_is_planned_from_its_head_and_loses_no_rows(key):
    rows, pulled = 1 << 20, []

    def batches():
        for number in range(12):
            pulled.append(number)
            yield pa.record_batch({"x": np.random.default_rng(number).normal(size=rows)})

    marked = tw.embed(pa.RecordBatchReader.from_batches(pa.schema({"x": "f8"}), batches()), key)
    assert len(pulled) == HEAD_BYTES // (8 * rows)
    for before, after in zip(batches(), marked, strict=True):
        assert 0 < np.abs(after["x"].to_numpy() - before["x"].to_numpy()).max() <= 0.001
