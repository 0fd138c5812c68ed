"""Small files are read as one, and of many parts only some are sampled. Neither may show."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast import job
from tabwm_fast.pipeline import dataset
from tests.clusters import files_in
from tests.counting import Counting
from tests.support import TABLES, delicate, orders, real_table, tabwm

WRITERS = {
    "pyarrow": pq.write_table,
    "groups": lambda table, path: pq.write_table(table, path, 70, write_page_index=True),
    "plain": lambda table, path: pq.write_table(
        table, path, use_dictionary=False, compression="zstd", data_page_version="2.0"
    ),
    "split": lambda table, path: pq.write_table(
        table, path, use_dictionary=False, use_byte_stream_split=["score"]
    ),
    "pandas": lambda table, path: table.to_pandas().to_parquet(path),
    "polars": lambda table, path: pl.from_arrow(table).write_parquet(path),
}


def write(table, rows, writers=(pq.write_table,)):
    os.mkdir("in")
    for number, start in enumerate(range(0, len(table), rows)):
        writer = writers[number // 3 % len(writers)]
        writer(table.slice(start, rows - number % 2), f"in/{number:03}.parquet")


def counts(detection):
    return {c.name: (c.cells, c.pairs, c.green_pairs) for c in detection.columns}


def assert_marked_as_if_alone(key):
    report = tw.embed_file("in", "out", key)
    os.mkdir("alone")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dataset, "SMALL_FILE_BYTES", 0)
        singly = tw.embed_file("in", "alone", key, report.plan)
        found = counts(tw.detect("out", key, report.plan))
    assert files_in("out") == files_in("alone")
    assert (report.files, report.rows, report.columns) == (
        singly.files,
        singly.rows,
        singly.columns,
    )
    assert counts(tw.detect("out", key, report.plan)) == found
    assert tw.detect("out", key)


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("writer", [*WRITERS, "all"])
def test_joined_files_get_the_bytes_that_they_would_get_alone(here, key, writer):
    write(orders(3600), 200, list(WRITERS.values()) if writer == "all" else [WRITERS[writer]])
    pq.write_table(orders().slice(0, 0), "in/004-empty.parquet")
    assert_marked_as_if_alone(key)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TABLES if name != "abalone"])
def test_so_do_real_tables(here, key, name):
    write(real_table(name), 400)
    assert_marked_as_if_alone(key)


def test_so_do_files_for_which_there_is_no_room_between_the_passes(here, key, monkeypatch):
    monkeypatch.setattr(job, "CACHE_BYTES", 0)
    monkeypatch.setattr(dataset, "_OPEN_BYTES", 0)
    monkeypatch.setattr(dataset, "_MOST_JOINED", 4)
    write(delicate(), 300)
    assert_marked_as_if_alone(key)


def test_a_pandas_index_is_left_alone_in_joined_files(here, key):
    os.mkdir("in")
    for number in range(3):
        frame = orders(300 + number, number).to_pandas()[["score", "weight"]]
        frame.set_index("weight").to_parquet(f"in/{number}.parquet")
    assert [column.name for column in tw.embed_file("in", "out", key).columns] == ["score"]
    assert pd.read_parquet("out").index.equals(pd.read_parquet("in").index)


@pytest.mark.parametrize("place", [slice(-8, -4), slice(-40, None), slice(4, 3000)])
def test_a_damaged_file_among_them_is_named(here, place):
    write(orders().select(["score", "weight"]), 500)
    content = bytearray(Path("in/003.parquet").read_bytes())
    content[place] = b"\xff" * len(content[place])
    Path("in/003.parquet").write_bytes(content)
    tabwm("embed", "in", "out", "--key", "owner.key").assert_refused("003.parquet")
    assert not {"003.parquet", "_SUCCESS"} & files_in("out").keys()


def test_one_file_in_another_unit_is_named_and_nothing_stays(here, key):
    write(table := orders(6000), 300)
    plan, odd = tw.fit("in"), table.slice(0, 300)
    pq.write_table(odd.set_column(2, "price", [odd["price"].to_numpy() * 1e4]), "in/003.parquet")
    with pytest.raises(tw.TabwmError, match=r"003\.parquet.*'price'"):
        tw.embed_file("in", "out", key, plan)
    assert not files_in("out")


@pytest.mark.slow
@pytest.mark.parametrize("statistics", [True, False])
def test_the_range_and_a_rare_column_are_known_from_parts_that_are_not_sampled(
    here, monkeypatch, statistics
):
    monkeypatch.setattr(dataset, "SMALL_FILE_BYTES", 0)
    random, rows = np.random.default_rng(0), 100
    values = np.sort(random.normal(size=100 * rows))
    table = pa.table({"x": values, "rare": pa.array(values, mask=np.arange(len(values)) >= rows)})
    write(table, rows, [lambda *both: pq.write_table(*both, write_statistics=statistics)])
    plan, whole = tw.fit("in"), tw.fit(pq.read_table("in"))
    ranges = [[(c.name, c.minimum, c.maximum) for c in each.columns] for each in (plan, whole)]
    assert ranges[0] == ranges[1]
    assert len(plan.columns) == 2


@pytest.mark.parametrize(("rows", "files"), [(300, 20), (300_000, 1), (60_000, 3)])
def test_each_file_is_opened_once_and_each_byte_fetched_once(here, key, rows, files):
    random = np.random.default_rng(0)
    write(pa.table({name: random.normal(size=rows * files) for name in "xyz"}), rows)
    source = "in" if files > 1 else "in/000.parquet"
    tw.embed_file(source, "out", key, filesystem=(counting := Counting(here)).filesystem)
    assert counting.opened == files
    assert counting.bytes_read <= 1.01 * sum(map(len, files_in("in").values()))
