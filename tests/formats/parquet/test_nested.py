"""Floats inside lists and structs, in files of several writers."""

from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.parquet import footer, tasks
from tabwm_fast.formats.parquet.footer import ColumnChunk, Footer
from tabwm_fast.formats.parquet.thrift import structs_at
from tabwm_fast.storage.input import InputFile
from tabwm_fast.storage.location import locate
from tabwm_kernels.parquet import pages
from tabwm_kernels.parquet.thrift import I32, I64, LIST, STRUCT
from tests.formats.parquet.checks import READERS, assert_same_structure
from tests.nests import LEAVES, NAMED, embeddings, nests, taken_apart
from tests.support import outside, tabwm

TABLE = nests(800)
SMALL_PAGES = {"data_page_size": 2000, "write_batch_size": 100, "write_page_index": True}
SPLIT = ["vector.list.element", "ragged.list.element", "place.depth"]
WRITERS = {
    "pages of version 1": {"data_page_version": "1.0", "write_page_checksum": True, **SMALL_PAGES},
    "pages of version 2": {"data_page_version": "2.0", "compression": "zstd", **SMALL_PAGES},
    "plain": {"use_dictionary": False, "row_group_size": 400},
    "a full dictionary": {"dictionary_pagesize_limit": 2000, **SMALL_PAGES},
    "split bytes": {"use_dictionary": False, "use_byte_stream_split": SPLIT, **SMALL_PAGES},
    "old lists": {"use_compliant_nested_type": False, "store_schema": False},
    "Polars": lambda path: pl.from_arrow(TABLE.drop(["tags"])).write_parquet(path),
    "DuckDB": lambda path: duckdb.from_arrow(TABLE).write_parquet(str(path)),
    "DuckDB, version 2": lambda path: duckdb.from_arrow(TABLE).query(
        "nests", f"COPY nests TO '{path}' (PARQUET_VERSION v2)"
    ),
}


def first_rows(path):
    """What the offset indexes say of each page."""
    chunks = Footer(file := InputFile(locate(path))).chunks
    starts, sizes = (
        chunks.field(ColumnChunk.OFFSET_INDEX, I64),
        chunks.field(ColumnChunk.OFFSET_INDEX_SIZE, I32),
    )
    if not sizes.present.all():
        return None
    indexes = structs_at(*file.read_ranges(starts.numbers, sizes.numbers))
    return indexes.field(1, LIST).items(STRUCT).field(3, I64).numbers.tolist()


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("small_tasks", [False, True])
@pytest.mark.parametrize("writer", WRITERS)
def test_only_the_named_floats_change(here, key, monkeypatch, writer, small_tasks):
    if small_tasks:
        monkeypatch.setattr(tasks, "TASK_BYTES", 8192)
        monkeypatch.setattr(tasks, "SPLIT_FROM", 8192)
    source, output, how = Path("in.parquet"), Path("out.parquet"), WRITERS[writer]
    how(source) if callable(how) else pq.write_table(TABLE, source, **how)
    (plan := tw.fit(source, NAMED)).save("plan.json")
    assert sorted(column.name for column in plan.columns) == sorted(LEAVES)
    report = tw.embed_file(source, output, key, plan)
    assert (report.rows, report.warnings) == (len(TABLE), plan.warnings)

    paths = {column.path for column in pq.ParquetFile(source).schema}
    kept = ("id", "score", "tags", "place.floor")
    assert_same_structure(source, output, {p for p in paths if not p.startswith(kept)})
    assert first_rows(output) == first_rows(source)
    expected = taken_apart(tw.embed(pq.read_table(source), key, plan))[1]
    for reader, read in READERS.items():
        (shape, old), (new_shape, new) = taken_apart(read(source)), taken_apart(read(output))
        assert new_shape == shape, reader
        for column in plan.columns:
            moves = np.abs(np.subtract(new[column.name], old[column.name]))
            assert 0 < moves.max() <= column.max_move * 1.001
            assert new[column.name] == expected[column.name]
    stated = pq.read_metadata(output).row_group(0).column(1).statistics
    vectors = pq.ParquetFile(output).read_row_group(0)["vector"].combine_chunks().flatten()
    if stated and stated.has_min_max:
        assert (stated.min, stated.max) == (min(vectors.to_pylist()), max(vectors.to_pylist()))

    found = tw.detect(output, key)
    assert {c.name for c in found.columns if c.log10_p < -100} == set(LEAVES)
    assert not tw.detect(source, key)
    assert tabwm("verify", source, output, "--plan", "plan.json").status == 0


def test_a_large_column_is_sampled_from_all_over(here, key):
    rows = 4000
    values = np.random.default_rng(0).normal(size=(rows, 256)) * np.linspace(1, 9, rows)[:, None]
    table = pa.table({"v": pa.FixedSizeListArray.from_arrays(values.ravel(), 256)})
    pq.write_table(table, "in.parquet", use_dictionary=False, data_page_size=1 << 16)
    ((sampled,), (whole,)) = (tw.fit(source, "v").columns for source in ("in.parquet", table))
    assert (sampled.minimum, sampled.maximum) == (values.min(), values.max())
    assert sampled.scale == pytest.approx(whole.scale, rel=0.1)


def test_a_folder_of_small_files(here, key):
    pq.write_to_dataset(TABLE.append_column("day", pa.array(np.arange(800) // 200)), "in", ["day"])
    command = "embed", "in", "out", "--key", "owner.key", "--columns", ",".join(NAMED)
    assert tabwm(*command, "--save-plan", "plan.json").status == 0
    assert tabwm(*command, "--resume").status == 0
    assert tabwm("verify", "in", "out", "--plan", "plan.json").status == 0
    assert {c.name for c in tw.detect("out", key).columns if c.log10_p < -100} == set(LEAVES)


def test_one_vector_is_enough_for_the_key_alone(here, key):
    pq.write_table(embeddings(), "in.parquet")
    assert not tabwm(
        "embed", "in.parquet", "out.parquet", "--key", "owner.key", "--columns", "embedding"
    ).status
    pq.write_table(pq.read_table("out.parquet")[7:8], "leak.parquet")
    assert tw.detect("leak.parquet", key).log10_p < -80


@pytest.mark.parametrize("flat", [{}, {"constant": [1.5] * 300}])
def test_the_refusal_names_the_option(here, flat):
    pq.write_table(pa.table(embeddings().to_pydict() | flat), "in.parquet")
    outcome = tabwm("embed", "in.parquet", "out.parquet", "--key", "owner.key")
    outcome.assert_refused("inside a list", "--columns" if flat else "--columns embedding")


def test_fields_of_one_struct_keep_their_order(here, key):
    low = np.random.default_rng(0).normal(100, 10, 3000)
    ranges = pa.StructArray.from_arrays([low, low + 0.001], ["low", "high"])
    listed = pa.ListArray.from_arrays(np.arange(0, 3001, 3), ranges)
    for column in (ranges, listed):
        pq.write_table(pa.table({"range": column}), "in.parquet")
        tw.embed_file("in.parquet", "out.parquet", key, tw.fit("in.parquet", "range"), force=True)
        floats = taken_apart(pq.read_table("out.parquet"))[1]
        assert np.all(np.less_equal(floats["range.low"], floats["range.high"]))
        assert tw.detect("out.parquet", key)


def test_verify_sees_a_changed_nest(here, key):
    pq.write_table(TABLE, "in.parquet")
    (plan := tw.fit(TABLE, NAMED)).save("plan.json")
    for name, spoil, problem in [
        ("ragged", lambda cell: (cell or [])[:1], "lengths or nulls"),
        ("place", lambda cell: cell and cell | {"floor": 0}, "not marked"),
        ("vector", lambda cell: [2 * x for x in cell], "moved by more"),
    ]:
        marked = tw.embed(TABLE, key, plan)
        cells = pa.array(map(spoil, marked[name].to_pylist()), marked[name].type, size=len(TABLE))
        pq.write_table(marked.set_column(marked.column_names.index(name), name, cells), "o.parquet")
        outcome = tabwm("verify", "in.parquet", "o.parquet", "--plan", "plan.json")
        assert outcome.status == 1
        assert problem in outcome.out


def test_an_unknown_encoding_spoils_only_its_own_column(here, key, monkeypatch):
    pq.write_table(tw.embed(TABLE, key), "in.parquet", **WRITERS["split bytes"])
    monkeypatch.setattr(footer, "_NESTED_ENCODINGS", footer._DIRECT_ENCODINGS)
    assert tw.detect("in.parquet", key)
    with pytest.raises(tw.TabwmError, match="unknown encoding"):
        tw.embed_file("in.parquet", "out.parquet", key, tw.fit("in.parquet", "vector"))


@pytest.mark.parametrize(
    "name", ["nested_structs.rust", "nested_maps.snappy", "nonnullable.impala", "nullable.impala"]
)
def test_other_writers_nests_are_searched(key, name):
    assert not tw.detect(outside(f"parquet-testing/{name}.parquet"), key)


def test_levels_that_are_packed_in_the_oldest_way():
    """Repetition 0 1 1 0 1 in one bit each, and definition 3 3 2 0 3 in two, from the top bit."""
    table = np.zeros((pages.PAGE_FIELDS, 1), np.int64)
    table[[pages.TYPE, pages.ROWS, pages.LEVELS, pages.REPEATS], 0] = pages.DATA_V1, 5, 4, 4
    table[pages.SIZE], data = 6, np.array([0b01101000, 0b11111000, 0b11000000, 7, 8, 9], np.uint8)
    assert pages.locate_values(data, table, np.array([0]), np.array([[1, 3, 1]])) == 0
    assert table[[pages.VALUES, pages.COUNT, pages.TABLE_ROWS], 0].tolist() == [3, 3, 2]
