"""pyarrow's datasets and scanners, Delta tables, and PostgreSQL's rows."""

from decimal import Decimal

import adbc_driver_postgresql.dbapi as adbc
import deltalake
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.engines import arrow_dataset
from tests.nests import embeddings
from tests.support import orders, reasons, tabwm

TABLE = orders().append_column("a.b", orders(seed=1)["price"])


def folder(format="parquet"):
    how = {"partitioning": ["region"], "partitioning_flavor": "hive", "max_rows_per_group": 300}
    ds.write_dataset(
        TABLE, "folder", format=format, existing_data_behavior="delete_matching", **how
    )
    return ds.dataset("folder", format=format, partitioning="hive")


def delta(**how):
    deltalake.write_deltalake("a delta table", TABLE, partition_by=["region"], mode="ignore", **how)
    return deltalake.DeltaTable("a delta table")


def with_deletions():
    table = delta(configuration={"delta.enableDeletionVectors": "true"})
    table.delete("id < 100")
    return table


SOURCES = {
    "dataset": (folder, 0),
    "of Arrow files": (lambda: folder("ipc"), 0),
    "in memory": (lambda: ds.dataset(TABLE), 0),
    "a union": (lambda: ds.dataset([folder()]), 0),
    "filtered": (lambda: folder().filter(ds.field("id") >= 100), 100),
    "scanner": (lambda: folder().scanner(filter=ds.field("id") >= 100), 100),
    "scanner of batches": (lambda: ds.Scanner.from_batches(TABLE.to_reader(500)), 0),
    "Delta": (delta, 0),
    "Delta with deletion vectors": (with_deletions, 100),
}


@pytest.mark.sweep(quick=4)
@pytest.mark.parametrize("kind", SOURCES)
def test_every_verb(here, key, kind):
    (source, first), own = SOURCES[kind], key.for_recipient("acme")
    plan = tw.fit(source())
    assert {column.name for column in plan.columns} == {"price", "score", "weight", "total", "a.b"}
    assert not tw.detect(source(), own)
    for given in (plan, None):
        reader = tw.embed(source(), own, given)
        assert isinstance(reader, pa.RecordBatchReader)
        marked = reader.read_all().sort_by("id").select(TABLE.column_names)
        assert marked.schema.types == TABLE.schema.types
        assert not given or marked.equals(tw.embed(TABLE[first:], own, plan))
        assert len(marked) == len(TABLE) - first
    deltalake.write_deltalake("marked", marked)
    for leak in (ds.dataset(marked), ds.dataset(marked).scanner(), deltalake.DeltaTable("marked")):
        assert [each.recipient for each in tw.trace(leak, key, ["acme", "globex"])] == ["acme"]


def test_a_partition_column_stays(here):
    table = TABLE.append_column("rate", pa.array([0.125, 0.25, 0.5] * 1000))
    deltalake.write_deltalake("delta", table, partition_by=["rate"])
    parts = ds.partitioning(pa.schema({"rate": pa.float64()}), flavor="hive")
    ds.write_dataset(table, "folder", format="parquet", partitioning=parts)
    for source in (deltalake.DeltaTable("delta"), ds.dataset("folder", partitioning=parts)):
        assert "partition" in reasons(tw.fit(source))["rate"]
    pq.write_table(table, "one.parquet")
    assert len(tw.fit(ds.dataset("one.parquet")).columns) == 5


def test_batches_are_cut_by_their_bytes(here, key, monkeypatch):
    monkeypatch.setattr(arrow_dataset, "_BATCH_BYTES", 200_000)
    pq.write_table(embeddings(1000), "vectors.parquet")
    dataset = ds.dataset("vectors.parquet")
    batches = list(tw.embed(dataset, key, tw.fit(dataset, "embedding")))
    assert max(batch.nbytes for batch in batches) < 250_000
    assert tw.detect(ds.dataset(batches), key)
    assert dataset.format.default_fragment_scan_options.pre_buffer


@pytest.fixture(scope="module")
def query(postgres):
    with adbc.connect(postgres) as connection, connection.cursor() as cursor:
        cursor.execute("SELECT setseed(0.5)")
        cursor.execute(
            "CREATE TEMP TABLE sales AS SELECT i AS id, (random() * 900)::numeric(12, 2) AS price,"
            " (random() - 0.5)::numeric AS share, i::numeric AS code, 'x' AS note,"
            " random()::numeric(30, 25) + 1e-25 AS fine FROM generate_series(1, 3000) AS i"
        )
        cursor.execute("UPDATE sales SET price = NULL, share = 'NaN' WHERE id % 50 = 0")

        def run():
            cursor.execute("SELECT * FROM sales ORDER BY id")
            return cursor.fetch_record_batch()

        yield run


def test_numeric_columns_are_marked_as_they_come(here, key, query):
    original, plan = query().read_all(), tw.fit(query())
    assert [column.name for column in plan.columns] == ["price", "share", "fine"]
    marked = tw.embed(query(), key, plan).read_all()
    assert marked.schema.equals(original.schema, check_metadata=True)
    assert marked.select(["id", "code", "note"]).equals(original.select(["id", "code", "note"]))
    for column in plan.columns:
        pairs = zip(original[column.name].to_pylist(), marked[column.name].to_pylist(), strict=True)
        moves = [abs(Decimal(new) - Decimal(old)) for old, new in pairs if new != old]
        assert 0 < min(moves) <= max(moves) <= column.max_move * 1.001
    assert {len(cell.partition(".")[2]) for cell in filter(None, marked["price"].to_pylist())} == {
        2
    }
    pq.write_table(marked, "marked.parquet")
    for leak in (marked, marked.to_reader(), "marked.parquet", marked.to_pandas()):
        assert tw.detect(leak, key)
    assert not tw.detect(query(), key)


def test_numeric_columns_in_frames(key, query):
    table = query().read_all()
    expected = tw.embed(table, key, plan := tw.fit(table))["price"].to_pylist()
    assert tw.embed(pl.from_arrow(table), key, plan)["price"].to_list() == expected
    frame = tw.embed(table.to_pandas(types_mapper=pd.ArrowDtype), key, plan)
    assert pa.array(frame["price"]).to_pylist() == expected
    with pytest.raises(tw.TabwmError, match="inplace"):
        tw.embed(table, key, plan, inplace=True)


def test_an_arrow_file_of_numeric_columns_verifies(here, key, query):
    with pa.ipc.new_file("in.arrow", (table := query().read_all()).schema) as file:
        file.write_table(table)
    tw.embed_file("in.arrow", "out.arrow", key).plan.save("plan.json")
    outcome = tabwm("verify", "in.arrow", "out.arrow", "--plan", "plan.json")
    assert outcome.status == 0, outcome
