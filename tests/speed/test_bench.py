"""That the benchmark measures the right things. How fast they are is no test's business."""

import os

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from tabwm_fast.speed import bench, peers, timing
from tests.support import contacts, orders, tabwm


@pytest.mark.slow
def test_it_reports_rates_and_memory_beside_the_peers(here):
    result = tabwm("bench", "--size", "0.5", "--repeats", "1", "--scratch", ".", "--json").json
    rows = {row["name"]: row for row in result["results"]}
    assert list(rows)[3:] == [*peers.COPIES, peers.SCAN]
    for row in rows.values():
        assert row["rows_per_second"] == pytest.approx(result["rows"] / row["seconds"])
        assert row["gb_per_second"] == pytest.approx(result["bytes"] / row["seconds"] / 1e9)
        assert row["peak_bytes"] > result["bytes"]
    ratio = rows["embed"]["seconds"] / rows["Polars copy"]["seconds"]
    assert rows["Polars copy"]["ratio"] == pytest.approx(ratio)
    assert os.listdir() == ["owner.key"]


def test_it_times_each_task_on_the_users_file(here, monkeypatch):
    """In this process, which spares the start of one for each task."""
    monkeypatch.setattr(bench, "measure", timing._run)
    pq.write_table(orders(), "in.parquet")
    result = tabwm("bench", "in.parquet", "--repeats", "1", "--scratch", ".", "--json").json
    names = [timing.EMBED, timing.DETECT, timing.DETECT_ALONE, *peers.COPIES, peers.SCAN]
    assert ([row["name"] for row in result["results"]], result["rows"]) == (names, 3000)
    assert sorted(os.listdir()) == ["in.parquet", "owner.key"]


def test_it_times_a_mark_by_rows(here, monkeypatch):
    monkeypatch.setattr(bench, "measure", timing._run)
    pq.write_table(contacts(), "in.parquet")
    options = ["--scheme", "rows", "--drop-rows", "--repeats", "1", "--scratch", ".", "--json"]
    results = tabwm("bench", "in.parquet", *options).json["results"]
    names = [timing.EMBED, timing.DETECT, *peers.COPIES, peers.READ]
    assert [row["name"] for row in results] == names


@pytest.mark.parametrize("peer", peers.COPIES)
def test_each_peer_copies_the_table_with_its_codec(here, peer):
    pq.write_table(orders(), "in.parquet", compression="zstd")
    peers.COPIES[peer]("in.parquet", "out.parquet", peers.codec_of("in.parquet"), 2)
    assert peers.codec_of("out.parquet") == "zstd"
    assert pq.read_table("out.parquet").to_pydict() == orders().to_pydict()


@pytest.mark.parametrize("source", ["in.csv", "in"])
def test_polars_also_copies_csv_and_folders(here, source):
    os.mkdir("in")
    for number in range(2):
        pq.write_table(table := orders(10, number).select(["id", "price"]), f"in/{number}.parquet")
    pyarrow.csv.write_csv(table, "in.csv")
    peers.polars_copy(source, "out", peers.codec_of(source), 2)
    read = pq.read_table if source == "in" else pyarrow.csv.read_csv
    assert read("out").equals(read(source))


@pytest.mark.parametrize(("size", "threads"), [(10, 2), (5 * 2**20 + 1, 2), (2**21, 3)])
def test_the_plain_copy_moves_every_byte(here, size, threads):
    (here / "in").write_bytes(content := np.random.default_rng(0).bytes(size))
    (here / "out").write_bytes(content + b"left from before")
    peers.plain_copy("in", "out", "", threads)
    assert (here / "out").read_bytes() == content
