"""`quick=True` stops at a sample that gives proof, and otherwise gives the full search's answer."""

import json
import math
import zipfile
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset as ds
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.speed import workloads
from tests.counting import Counting
from tests.support import key_number, orders, tabwm, tabwm_process

KEY = key_number(0)


@pytest.fixture(scope="module")
def large():
    table = workloads.mixed(np.random.default_rng(0), 0, 600_000)
    plan = tw.fit(table)
    return tw.embed(table, KEY, plan), plan


def write_parquet(table, path):
    pq.write_table(table, path, row_group_size=20_000)


def write_dataset(table, path):
    ds.write_dataset(table, path, format="parquet", max_rows_per_file=5000, max_rows_per_group=5000)


def write_ipc(table, path):
    pyarrow.feather.write_feather(table, path, chunksize=5000)


@pytest.mark.sweep(quick=4)
@pytest.mark.parametrize("has_plan", [True, False])
@pytest.mark.parametrize(
    ("name", "write", "most"),
    [
        ("leak.parquet", write_parquet, 2e6),
        ("leak", write_dataset, 2e6),
        ("leak.arrow", write_ipc, 3e6),
        ("leak.csv", pyarrow.csv.write_csv, 5e6),
    ],
)
def test_a_sample_gives_proof_and_its_bytes_are_stated(here, large, name, write, most, has_plan):
    write(large[0], name)
    plan, counting = large[1] if has_plan else None, Counting(Path.cwd())
    result = tw.detect(name, KEY, plan, quick=True, filesystem=counting.filesystem)
    files = list(Path(name).glob("*")) or [Path(name)]
    assert (result.detected, result.from_sample) == (True, True)
    assert result.way == ("plan" if has_plan else "key alone")
    assert result.bytes_total == sum(file.stat().st_size for file in files)
    assert result.bytes_read == pytest.approx(counting.bytes_read, rel=0.1)
    assert counting.bytes_read < most < 0.1 * result.bytes_total


def test_a_dataset_in_a_store_is_not_opened_file_by_file(store, large):
    store.filesystem.create_dir("quick")
    for part in range(30):
        rows = large[0].slice(20_000 * part, 20_000)
        pq.write_table(rows, f"quick/leak/{part}.parquet", filesystem=store.filesystem)
    store.requests.clear()
    result = tw.detect(store.uri("quick/leak"), KEY, quick=True)
    assert result.from_sample
    assert result.bytes_read < 0.1 * result.bytes_total
    assert len({r["PATH_INFO"] for r in store.requests if ".parquet" in r["PATH_INFO"]}) <= 3


@pytest.mark.parametrize(
    "convert",
    [lambda table: table, pl.from_arrow, pa.Table.to_pandas, duckdb.from_arrow, pa.Table.to_reader],
)
def test_tables_in_memory(large, convert):
    result = tw.detect(convert(large[0][:100_000]), KEY, large[1], quick=True)
    assert (result.detected, result.from_sample, result.bytes_read) == (True, True, None)


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("write", [write_parquet, write_dataset, pyarrow.csv.write_csv])
@pytest.mark.parametrize("has_plan", [True, False])
def test_a_mark_that_the_sample_misses_is_found_at_nine_tenths_of_alpha(here, write, has_plan):
    """The sample takes only some of the columns, and the marked one is not among them."""
    table = workloads.dense(np.random.default_rng(0), 0, 3000, 100)
    plan = tw.fit(table)
    marked, name = tw.embed(table, KEY, plan), table.column_names[0]
    write(table.set_column(0, name, marked[name]), "leak")
    full, quick = (tw.detect("leak", KEY, plan if has_plan else None, quick=q) for q in (0, 1))
    assert (quick.detected, quick.from_sample, quick.way) == (True, False, full.way)
    assert quick.log10_p == pytest.approx(full.log10_p - math.log10(0.9))
    assert quick.bytes_read == quick.bytes_total > 0
    assert (full.from_sample, full.bytes_read, full.bytes_total) == (False, None, None)


@pytest.mark.parametrize("position", [0, 7, 19])
def test_without_a_plan_the_sample_has_the_one_marked_column_of_twenty(position):
    table = workloads.dense(np.random.default_rng(0), 0, 3000, 20)
    marked = tw.embed(table, KEY, tw.fit(table, columns=[table.column_names[position]]))
    assert tw.detect(marked, KEY, quick=True).from_sample


@pytest.mark.slow
@pytest.mark.parametrize("write", [pq.write_table, pyarrow.csv.write_csv])
def test_no_share_of_a_pipe_is_said_to_be_read(here, write):
    write(tw.embed(orders(), KEY), "leak")
    KEY.save("key")
    words = "detect", "-", "--key", "key", "--quick", "--json"
    result = json.loads(tabwm_process(*words, input=Path("leak").read_bytes()).stdout)
    assert result["from_sample"]
    assert result["bytes_read"] is result["bytes_total"] is None


def test_a_stream_that_the_sample_misses_is_still_searched_whole():
    table = orders(200_000)
    plan = tw.fit(table)
    leak = pa.concat_tables([table[:150_000], tw.embed(table[150_000:], KEY, plan)])
    full, quick = (tw.detect(leak.to_reader(10_000), KEY, plan, quick=q) for q in (False, True))
    assert (quick.detected, quick.from_sample) == (True, False)
    assert quick.columns == full.columns


@pytest.mark.parametrize("rows", [0, 1, 3000])
@pytest.mark.parametrize("columns", [["id"], ["id", "region", "price", "total"]])
@pytest.mark.parametrize("write", [pq.write_table, write_ipc, pyarrow.csv.write_csv])
def test_unmarked_data_gets_the_full_searchs_answer(here, write, columns, rows):
    plan = tw.fit(table := orders())
    write(table.select(columns)[:rows], "suspect")
    full, quick = (tw.detect("suspect", KEY, plan, quick=q) for q in (False, True))
    assert not quick.detected
    assert (quick.columns, quick.warnings) == (full.columns, full.warnings)
    assert quick.suggestions == full.suggestions


def test_a_table_without_numbers_has_nothing_to_test(here):
    pq.write_table(orders().select(["region"]), "suspect.parquet")
    for suspect in ("suspect.parquet", orders().select(["region"])):
        assert "nothing to test" in tw.detect(suspect, KEY, quick=True).warnings[0]


def test_a_damaged_file_is_no_all_clear(here):
    pq.write_table(orders(), "suspect.parquet", write_page_checksum=True)
    content = bytearray(Path("suspect.parquet").read_bytes())
    start = pq.read_metadata("suspect.parquet").row_group(0).column(2).dictionary_page_offset
    content[start : start + 8] = bytes(8)
    Path("suspect.parquet").write_bytes(content)
    with pytest.raises(tw.TabwmError, match="cannot read suspect"):
        tw.detect("suspect.parquet", KEY, quick=True)


def test_an_archive_is_searched_until_a_member_gives_proof(here):
    table = orders()
    pyarrow.csv.write_csv(table.select(["id", "price"]), "a.csv")
    pyarrow.csv.write_csv(tw.embed(table, KEY), "b.csv")
    with zipfile.ZipFile("leak.zip", "w") as archive:
        archive.write("a.csv")
        archive.write("b.csv")
    result = tw.detect("leak.zip", KEY, quick=True)
    assert (result.from_sample, result.places) == (True, ("b.csv",))


def test_the_command(here, large):
    write_parquet(large[0], "leak.parquet")
    write_parquet(orders(), "innocent.parquet")
    how = ["--key", "owner.key", "--quick"]
    found, missed = (tabwm("detect", name, *how) for name in ("leak.parquet", "innocent.parquet"))
    assert (found.status, missed.status) == (0, 1)
    assert "A sample gave proof, after reading" in found.out
    assert "The sample gave no proof, so all" in missed.out
    fields = tabwm("detect", "leak.parquet", *how, "--json").json
    assert fields["from_sample"]
    assert 0 < fields["bytes_read"] < fields["bytes_total"] == Path("leak.parquet").stat().st_size
    refused = tabwm("detect", "leak.parquet", *how, "--test", "chi2")
    assert refused.status == 2
    assert "--quick" in refused.err
