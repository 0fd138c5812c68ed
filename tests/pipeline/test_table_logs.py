"""Folders whose log says which files are the table: Delta's, Hudi's and a Spark stream's."""

import json
import os
import shutil
from pathlib import Path

import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs

import tabwm_fast as tw
from tabwm_fast.pipeline import table_logs
from tabwm_fast.search import containers
from tests.counting import Counting
from tests.support import key_number, orders, tabwm

pytestmark = pytest.mark.usefixtures("here")
KEY = key_number(0)
PLAIN, OTHER = (orders(400, seed).select(["id", "price", "score"]) for seed in (0, 1))
MARKED = tw.embed(PLAIN, KEY)


@pytest.fixture(params=[True, False], ids=["with deltalake", "without"])
def has_deltalake(request, monkeypatch):
    for module in (table_logs, containers):
        monkeypatch.setattr(module, "has_deltalake", lambda: request.param)
    return request.param


def assert_found_or_asks_for_deltalake(source, has_deltalake, **how):
    if has_deltalake:
        assert tw.detect(source, KEY, **how).detected
    else:
        with pytest.raises(tw.TabwmError, match="pip install deltalake"):
            tw.detect(source, KEY, **how)


def test_a_simple_log_needs_no_package(has_deltalake):
    for table, mode in ((MARKED, "error"), (PLAIN, "overwrite"), (OTHER, "append")):
        deltalake.write_deltalake("lake", table, mode=mode)
        assert tw.detect("lake", KEY).detected == (table is MARKED)
        deltalake.DeltaTable("lake").create_checkpoint()
    deltalake.write_deltalake("lake", MARKED, mode="overwrite")
    assert max(column.cells for column in tw.detect("lake", KEY).columns) == len(MARKED)


def split_last_checkpoint():
    (whole,) = Path("lake/_delta_log").glob("*.checkpoint.parquet")
    actions, version = pq.read_table(whole), whole.name.partition(".")[0]
    paths = [whole.with_name(f"{version}.checkpoint.{n:010}.{2:010}.parquet") for n in (1, 2)]
    has_file = actions["add"].is_valid().to_numpy(False)
    for path, rows in zip(paths, (~has_file, has_file), strict=True):
        pq.write_table(actions.filter(rows), path)
    whole.unlink()
    whole.with_name("_last_checkpoint").unlink()
    return paths


@pytest.mark.parametrize("is_in_a_store", [False, True])
def test_a_checkpoint_in_parts(here, has_deltalake, is_in_a_store):
    deltalake.write_deltalake("lake", OTHER)
    deltalake.write_deltalake("lake", MARKED, mode="overwrite")
    deltalake.DeltaTable("lake").create_checkpoint()
    split_last_checkpoint()
    os.remove(f"lake/_delta_log/{0:020}.json")
    filesystem = Counting(here).filesystem if is_in_a_store else fs.LocalFileSystem()
    assert_found_or_asks_for_deltalake("lake", has_deltalake, filesystem=filesystem)


def test_a_checkpoint_that_lacks_a_part_is_passed_over(has_deltalake):
    deltalake.write_deltalake("lake", MARKED)
    deltalake.DeltaTable("lake").create_checkpoint()
    split_last_checkpoint()[1].unlink()
    assert tw.detect("lake", KEY).detected


def test_column_mapping(has_deltalake):
    for name, table in (("lake/marked", MARKED), ("plain", PLAIN)):
        deltalake.write_deltalake(name, table, configuration={"delta.columnMapping.mode": "name"})
    for folder in ("lake/marked", "lake"):
        assert_found_or_asks_for_deltalake(folder, has_deltalake)
    if has_deltalake:
        assert not tw.detect("plain", KEY).detected
    (file,) = Path("lake").rglob("*.parquet")
    tabwm("detect", file, "--key", "owner.key").assert_refused("column mapping", "--plan")
    assert tw.detect(file, KEY, tw.fit(PLAIN)).detected


def test_files_that_lie_outside_the_folder(has_deltalake):
    deltalake.write_deltalake("base", MARKED)
    (file,) = Path("base").absolute().glob("*.parquet")
    log = Path(shutil.copytree("base/_delta_log", "clone/_delta_log"), f"{0:020}.json")
    log.write_text(log.read_text().replace(file.name, file.as_uri()))
    deltalake.write_deltalake("clone", OTHER, mode="append")
    tabwm("detect", "clone", "--key", "owner.key").assert_refused("not everything", file.name)
    assert tw.detect(deltalake.DeltaTable("clone"), KEY).detected
    shutil.copy(file, "clone")
    assert tw.detect("clone", KEY).detected


def test_a_file_that_a_stream_has_committed_and_lost():
    os.makedirs("stream/_spark_metadata")
    pq.write_table(PLAIN, "stream/here.parquet")
    added = (json.dumps({"path": f"file:///old/{name}.parquet"}) for name in ("here", "gone"))
    Path("stream/_spark_metadata/0").write_text("\n".join(["v1", *added]))
    assert "gone.parquet" in tw.embed_file("stream", "copy", KEY).warnings[-1]
    tabwm("detect", "stream", "--key", "owner.key").assert_refused("gone.parquet")


@pytest.mark.parametrize(
    ("commit", "is_refused"),
    [
        (b'{"partitionToReplaceFileIds": {"": ["old-0"]}}', True),
        (b"Obj\x01 in Avro", True),
        (b'{"partitionToReplaceFileIds": {"": ["cleaned-up-0"]}}', False),
    ],
)
def test_hudi_files_that_may_have_been_replaced(commit, is_refused):
    os.makedirs("lake/.hoodie")
    pq.write_table(MARKED, "lake/old-0_1-2-3_20260101000000000.parquet")
    pq.write_table(OTHER, "lake/new-0_1-2-4_20260102000000000.parquet")
    Path("lake/.hoodie/20260102000000000.replacecommit").write_bytes(commit)
    outcome = tabwm("detect", "lake", "--key", "owner.key")
    if is_refused:
        outcome.assert_refused("Hudi", "glob")
    else:
        assert outcome.status == 0


def test_a_delta_table_that_lacks_nothing_may_be_plainly_not_found(has_deltalake):
    table = PLAIN.append_column("day", pa.array(["a b", "c%d"] * 200))
    changes = {"delta.enableChangeDataFeed": "true"}
    deltalake.write_deltalake("lake", table, partition_by=["day"], configuration=changes)
    deltalake.DeltaTable("lake").delete("id < 5")
    assert tabwm("detect", "lake", "--key", "owner.key").status == 1


@pytest.mark.parametrize("mapping", ["none", "name"])
@pytest.mark.parametrize("name", ["export.csv", "export.zip"])
def test_a_file_that_was_put_into_a_delta_tables_folder_is_searched(mapping, name):
    deltalake.write_deltalake("lake", OTHER, configuration={"delta.columnMapping.mode": mapping})
    MARKED.to_pandas().to_csv(f"lake/{name}", index=False)
    (place,) = tw.detect("lake", KEY).places
    assert place.startswith(name)


def test_the_unlisted_files_of_a_delta_table_with_column_mapping_are_named():
    deltalake.write_deltalake("lake", OTHER, configuration={"delta.columnMapping.mode": "name"})
    pq.write_table(MARKED, "lake/part-9.parquet")
    for source in ("lake", tw.tally("lake")):
        (warning,) = tw.detect(source, KEY).warnings
        assert ("log does not list" in warning, "part-9.parquet" in warning) == (True, True)
