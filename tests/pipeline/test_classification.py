"""Each table in a dataset is marked, whatever its name, or nothing is written."""

import gzip
import hashlib
import io
import json
import os
import pickle
import zipfile
from decimal import Decimal
from pathlib import Path

import deltalake
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.compression import COMPRESSIONS
from tests.support import orders, tabwm

TABLE = orders(400).select(["id", "price", "score"])


def as_csv(table=TABLE, **options):
    pyarrow.csv.write_csv(table, sink := io.BytesIO(), pyarrow.csv.WriteOptions(**options))
    return sink.getvalue()


def zipped(content):
    with zipfile.ZipFile(sink := io.BytesIO(), "w") as archive:
        archive.writestr("part.csv", content)
    return sink.getvalue()


def embed(*options):
    return tabwm("embed", "in", "out", "--key", "owner.key", *options)


@pytest.fixture(autouse=True)
def first_part(here):
    os.mkdir("in")
    Path("in/0000_part_00").write_bytes(as_csv())


PARTS = {
    "export.txt": as_csv(),
    "export.dat": as_csv(delimiter="|"),
    "wide": as_csv().decode().encode("utf-16"),
    **{
        f"packed with {compression.name}": bytes(compression.compress(as_csv()))
        for compression in COMPRESSIONS
    },
}


@pytest.mark.parametrize("name", PARTS)
def test_a_table_is_marked_under_any_name(key, name):
    Path("in", name).write_bytes(PARTS[name])
    assert embed().status == 0
    assert tw.detect(Path("out", name), key).detected
    assert Path("out", name).read_bytes()[:3] == PARTS[name][:3]


def test_a_last_part_of_one_row_or_none(key):
    Path("in/0000_part_00").write_bytes(as_csv(TABLE.select([1]), include_header=False))
    Path("in/0001_part_00").write_text("54.32\n")
    Path("in/0002_part_00.csv.gz").write_bytes(gzip.compress(b""))
    Path("in/VERSION").write_text("1.25\n")
    report = tw.embed_file("in", "out", key)
    assert (report.files, report.rows, Path("out/VERSION").read_text()) == (2, 401, "1.25\n")


RECORDS = TABLE.to_pylist()
DOUBTFUL = {
    "rows.jsonl": "\n".join(map(json.dumps, RECORDS[:3])).encode(),
    "rows": json.dumps({"data": [r | {"note": "word " * 30} for r in RECORDS]}, indent=1).encode(),
    "rows.gz": gzip.compress(json.dumps(TABLE.to_pydict()).encode()),
    "rows.xml": "".join(f"<row><price>{r['price']}</price></row>" for r in RECORDS).encode(),
    "dump.sql": "".join(f"INSERT INTO t VALUES (1, {r['price']});\n" for r in RECORDS).encode(),
    "aligned.txt": as_csv(delimiter=" "),
    "book.xlsx": zipped(as_csv()),
    "frame.pkl": pickle.dumps(TABLE),
    "part.orc": b"ORC\x0a\x06\x12\x04\x08\0",
    "twice.gz": gzip.compress(gzip.compress(as_csv())),
    "lookup": b"code,rate\n1,2\n3,4\n5,6\n",
}
SEARCHABLE = DOUBTFUL.keys() - {"frame.pkl", "part.orc", "twice.gz"}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_what_might_be_a_table_stops_the_run(key, name):
    Path("in", name).write_bytes(DOUBTFUL[name])
    embed().assert_refused(name)
    assert not os.path.exists("out")
    if name in SEARCHABLE:
        assert not tw.detect("in", key).detected
    else:
        tabwm("detect", "in", "--key", "owner.key").assert_refused(name, "not everything")
    assert tw.embed_file("in/0*", "out", key).files == 1


NOTES = {
    "README.md": b"# Orders\n\nVersion 2.1, of 2026. The file 0000_part_00 holds 400 rows.\n",
    "schema.json": b'{"version": 1.0, "fields": [{"name": "price", "scale": 2}]}',
    "index.json": b'{"files": ["./0000_part_00"]}',
    "chart.png": b"\x89PNG\r\n\x1a\n" + bytes(99),
}
MANIFESTS = {
    "manifest": b'{"entries": [{"url": "s3:\\/\\/bucket\\/unload\\/0000_part_00"}]}',
    "query-manifest.csv": b"s3://bucket/my unload/0000_part_00\n",
    "inventory.json": b'{"files": [{"key": "unload/0000_part_00"}]}',
    "sizes.txt": b"0000_part_00 %d\n" % len(as_csv()),
    "SHA256SUMS": hashlib.sha256(as_csv()).hexdigest().encode() + b"  0000_part_00\n",
}


def test_notes_are_copied_and_manifests_and_hidden_files_are_not(key):
    for name, content in (NOTES | MANIFESTS | {"_old.csv": as_csv()}).items():
        Path("in", name).write_bytes(content)
    copied, manifests, hidden = tw.embed_file("in", "out", key).warnings
    assert set(os.listdir("out")) == {"0000_part_00", "_SUCCESS", *NOTES}
    assert all(name in copied for name in NOTES)
    assert all(name in manifests for name in MANIFESTS)
    assert "_old.csv" in hidden


FEES = np.round(np.random.default_rng(5).uniform(1, 900, 400), 2)
DRIFTS = {
    "absent": {},
    "null": {"fee": pa.nulls(400)},
    "whole": {"fee": np.arange(400)},
    "text": {"fee": ["none"] * 400},
}


@pytest.mark.parametrize("drift", DRIFTS)
def test_a_column_is_marked_in_the_files_that_hold_it(key, drift):
    os.remove("in/0000_part_00")
    pq.write_table(first := pa.table({"price": TABLE["price"], **DRIFTS[drift]}), "in/a")
    pq.write_table(pa.table({"fee": FEES, "price": TABLE["price"]}), "in/b")
    tw.fit("in").save("plan")
    report = embed("--plan", "plan", "--json").json
    assert (report["rows"], len(report["warnings"])) == (800, 1)
    assert "'fee' is not marked in every file" in report["warnings"][0]
    assert tw.detect(pq.read_table("out/b", columns=["fee"]), key).detected
    assert pq.read_table("out/a").drop_columns("price").equals(first.drop_columns("price"))
    assert tabwm("verify", "in", "out", "--plan", "plan").status == 0


def test_a_column_of_two_fractional_types_is_marked_in_both(key):
    os.remove("in/0000_part_00")
    exact = pa.array([Decimal(f"{fee:.2f}") for fee in FEES], pa.decimal128(9, 2))
    for name, fees in (("a", exact), ("b", FEES + 0.001)):
        pq.write_table(pa.table({"fee": fees}), f"in/{name}")
    assert tw.embed_file("in", "out", key).warnings == ()
    assert all(tw.detect(f"out/{name}", key).detected for name in "ab")


@pytest.mark.parametrize("has_checkpoint", [False, True])
def test_a_delta_table_is_searched_by_its_log(key, has_checkpoint):
    def parted(table):
        return table.append_column("at", pa.array(["12:00 é"] * len(table)))

    deltalake.write_deltalake("lake/t", parted(tw.embed(TABLE, key)), partition_by=["at"])
    if has_checkpoint:
        deltalake.DeltaTable("lake/t").create_checkpoint()
    assert tw.detect("lake/t", key).detected
    deltalake.write_deltalake("lake/t", parted(TABLE), mode="overwrite")
    if has_checkpoint:
        os.remove(f"lake/t/_delta_log/{0:020}.json")
    for folder in ("lake/t", "lake"):
        result = tw.detect(folder, key)
        assert (result.detected, result.columns[-1].cells < 400) == (False, True)
        assert "log does not list" in result.warnings[-1]
    assert tw.detect("lake/t/**/*.parquet", key).columns[-1].cells > 400
    tabwm("embed", "lake", "out", "--key", "owner.key").assert_refused("Delta")


def test_an_iceberg_table_with_old_files_is_not_searched_whole(key):
    os.makedirs("lake/metadata")
    snapshot = {"snapshot-id": 7, "summary": {"total-data-files": "1"}}
    state = {"current-snapshot-id": 7, "snapshots": [snapshot]}
    Path("lake/metadata/v10.metadata.json").write_text(json.dumps(state))
    Path("lake/metadata/v9.metadata.json").write_text("{}")
    pq.write_table(tw.embed(TABLE, key), "lake/old.parquet")
    assert tw.detect("lake", key).detected
    pq.write_table(TABLE, "lake/new.parquet")
    tabwm("detect", "lake", "--key", "owner.key").assert_refused("Iceberg", "glob")
