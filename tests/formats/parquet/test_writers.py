"""What particular writers put in a file, and their readers expect back."""

from decimal import Decimal

import duckdb
import fastparquet
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.parquet import tasks
from tabwm_fast.formats.parquet.decoded import DecodedPages
from tabwm_fast.formats.parquet.footer import ColumnChunk, Footer, RowGroup, read_roots
from tabwm_fast.formats.parquet.schema import FileMeta, framed
from tabwm_fast.formats.parquet.thrift import binaries, integers
from tabwm_fast.job import Job
from tabwm_fast.storage.input import InputFile
from tabwm_fast.storage.location import locate
from tabwm_kernels.parquet import pages as page
from tabwm_kernels.parquet.thrift import I32, LIST, STRUCT
from tests.formats.parquet.checks import assert_marked_copy
from tests.support import orders

random = np.random.default_rng(0)
COUNTS = random.integers(1, 400, 6000)
PRICES = pd.DataFrame({"price": random.normal(100, 10, 40_000).round(2)})


def footer_of(path):
    return Footer(InputFile(locate(path)))


def dictionaries(path):
    """Each chunk's entries, and the decompressed pages that follow them."""
    footer, file = footer_of(path), InputFile(locate(path))
    for chunk in np.arange(len(footer.size))[:, None]:
        whole = tasks.ByteRanges(
            chunk, footer.start[chunk], footer.size[chunk], footer.values[chunk]
        )
        pages = DecodedPages(footer, file, whole, Job()).pages
        assert pages.table[page.TYPE, 0] == page.DICTIONARY
        places = pages.table[[page.CONTENT, page.SIZE]].T
        entries, *rest = (pages.data[start : start + size] for start, size in places)
        yield entries.reshape(pages.table[page.ROWS, 0], -1), np.concatenate(rest)


def by_arrow(**options):
    return lambda table, path: pq.write_table(
        table, path, 2500, data_page_size=512, write_batch_size=500, **options
    )


WRITERS = {
    "pyarrow": by_arrow(write_page_checksum=True, write_page_index=True),
    "V2 pages": by_arrow(data_page_version="2.0", compression="zstd"),
    "uncompressed V2 pages": by_arrow(data_page_version="2.0", compression="none"),
    "DuckDB": lambda table, path: duckdb.from_arrow(table).write_parquet(str(path)),
    "Polars": lambda table, path: pl.from_arrow(table).write_parquet(path),
}


@pytest.mark.sweep(quick=4)
@pytest.mark.parametrize("is_split", [False, True])
@pytest.mark.parametrize("order", [np.sort, np.array])
@pytest.mark.parametrize("writer", WRITERS)
def test_a_dictionary_holds_no_value_twice(tmp_path, key, monkeypatch, writer, order, is_split):
    source, output, counts = tmp_path / "in", tmp_path / "out", order(COUNTS)
    columns = {"long": pa.array(counts, mask=random.random(6000) < 0.2), "int": counts.astype("i4")}
    if writer not in ("DuckDB", "Polars"):
        columns["wide"] = pa.array(list(map(Decimal, counts.tolist())), pa.decimal128(25, 0))
    WRITERS[writer](pa.table(columns), source)
    if is_split:
        monkeypatch.setattr(tasks, "TASK_BYTES", 4096)
        monkeypatch.setattr(tasks, "SPLIT_FROM", 4096)
    tw.embed_file(source, output, key, plan := tw.fit(source, max_shift=dict.fromkeys(columns, 5)))
    assert assert_marked_copy(source, output, key, plan) == 3
    for (old, _), (new, _) in zip(dictionaries(source), dictionaries(output), strict=True):
        assert len(np.unique(new, axis=0)) == len(new) < len(old)


def test_the_runs_of_indices_do_not_show_which_values_had_differed(tmp_path, key):
    """Two tables that are marked to the same values give the same pages."""
    table = pa.table({"count": np.repeat(np.arange(1, 400), 20)})
    plan, stored = tw.fit(table, max_shift={"count": 1}), []
    for number, source in enumerate([table, tw.embed(table, key, plan)]):
        pq.write_table(source, tmp_path / "in", compression="none")
        tw.embed_file(tmp_path / "in", tmp_path / str(number), key, plan)
        ((entries, indices),) = dictionaries(tmp_path / str(number))
        stored.append((entries.tobytes(), len(indices)))
    assert stored[0][0] == stored[1][0]
    assert stored[0][1] <= 1.5 * stored[1][1]  # Its indices may be a bit wider, but no more runs.
    assert stored[0][1] < 3 * 399


def read_by_fastparquet(path):
    with path.open("rb") as file:
        return fastparquet.ParquetFile(file).to_pandas()


@pytest.mark.parametrize("version", [1, 2])
def test_fastparquet_reads_its_own_categories(tmp_path, key, monkeypatch, version):
    monkeypatch.setattr(fastparquet.writer, "DATAPAGE_VERSION", version)
    frame = pd.DataFrame({"count": pd.Categorical(COUNTS[:5003])})
    fastparquet.write(source := str(tmp_path / "in"), frame, row_group_offsets=3000)
    tw.embed_file(source, tmp_path / "out", key, plan := tw.fit(source, max_shift={"count": 5}))
    column = read_by_fastparquet(tmp_path / "out")["count"]
    assert column.tolist() == tw.embed(frame.astype(int), key, plan)["count"].tolist()
    assert column.cat.categories.is_unique


def in_chunks(content):
    content, chunks = bytes(content), []
    for start in range(0, len(content), 100_000):
        packed = pa.compress(content[start : start + 100_000], "lz4_raw", asbytes=True)
        chunks.append(len(packed).to_bytes(4) + packed)
    return len(content).to_bytes(4) + b"".join(chunks)


@pytest.mark.parametrize("is_direct", [True, False])
def test_bare_lz4_blocks_stay_bare(tmp_path, key, monkeypatch, is_direct):
    if not is_direct:
        monkeypatch.setattr("tabwm_fast.formats.parquet.footer._DIRECT_ENCODINGS", ())
    fastparquet.write(source := str(tmp_path / "in"), PRICES, compression="LZ4")
    plan = tw.embed_file(source, tmp_path / "out", key).plan
    assert read_by_fastparquet(tmp_path / "out").equals(tw.embed(PRICES, key, plan))


@pytest.mark.parametrize("framing", ["Hadoop's", "LZ4's own"])
def test_other_lz4_framings(tmp_path, key, monkeypatch, framing):
    def framed_by_lz4(content):
        return pa.compress(bytes(content), "lz4", asbytes=True)

    pack = in_chunks if framing == "Hadoop's" else framed_by_lz4
    monkeypatch.setitem(fastparquet.compression.compressions, "LZ4", pack)
    monkeypatch.setitem(
        fastparquet.compression.decompressions,
        "LZ4",
        lambda packed, size: pa.decompress(bytes(packed), size, "lz4", asbytes=True),
    )
    monkeypatch.delitem(fastparquet.compression.decom_into, "LZ4", raising=False)
    fastparquet.write(source := str(tmp_path / "in"), PRICES, compression="LZ4")
    plan = tw.embed_file(source, tmp_path / "out", key).plan
    read = pd.read_parquet if framing == "Hadoop's" else read_by_fastparquet
    assert read(tmp_path / "out").equals(tw.embed(PRICES, key, plan))


def test_a_v2_page_that_denies_being_compressed(tmp_path, key, monkeypatch):
    monkeypatch.setattr(fastparquet.writer, "DATAPAGE_VERSION", 2)
    monkeypatch.setattr(fastparquet.writer, "created_by", "parquet-cpp version 1.5.1-SNAPSHOT")
    fastparquet.write(str(source := tmp_path / "in"), PRICES, compression="SNAPPY")
    body = tasks.find_pages(InputFile(locate(source)), footer_of(source), 0)[page.BODY, 0]
    content = bytearray(source.read_bytes())
    content[body - 3] += 1  # The header ends in the flag and two stops. False follows true.
    source.write_bytes(content)
    assert (
        tasks.find_pages(InputFile(locate(source)), footer_of(source), 0)[page.COMPRESSED, 0] == 0
    )
    plan = tw.embed_file(source, tmp_path / "out", key).plan
    for read in (pd.read_parquet, read_by_fastparquet):
        assert read(tmp_path / "out").equals(tw.embed(PRICES, key, plan))


def with_footer(path, change):
    footer = footer_of(path)
    path.write_bytes(path.read_bytes()[: footer.data_end[0]] + framed(change(footer).encoded()))


@pytest.mark.parametrize("field", [32767, -16384])
def test_extensions_that_would_be_stale_are_dropped(tmp_path, key, field):
    def extended(structs):
        note = np.frombuffer(b"old offsets" * len(structs.starts), np.uint8).reshape(-1, 11)
        return structs.edit(field, binaries(note))

    def change(footer):
        chunks = extended(footer.chunks.edit(ColumnChunk.META, extended(footer.meta)))
        groups = extended(footer.groups.edit(RowGroup.CHUNKS, chunks.as_list()))
        return extended(footer.root.edit(FileMeta.ROW_GROUPS, groups.as_list()))

    pq.write_table(orders(), source := tmp_path / "in")
    with_footer(source, change)
    plan = tw.embed_file(source, output := tmp_path / "out", key).plan
    assert (source.read_bytes().count(b"old offsets"), b"old offsets" in output.read_bytes()) == (
        14,
        False,
    )
    assert pq.read_table(output).equals(tw.embed(orders(), key, plan))


def test_a_type_that_pyarrow_refuses_blocks_no_other_column(tmp_path, key):
    def change(footer):
        """The first column becomes a decimal with more digits than it can hold."""
        elements = footer.root.field(FileMeta.SCHEMA, LIST).items(STRUCT)
        for field, number in ((6, 5), (7, 0), (8, 99)):  # Its old type, scale and precision.
            value = integers(np.array([number]), I32).placed(np.array([1]), len(elements.starts))
            elements = elements.edit(field, value)
        return read_roots(InputFile(locate(source)))[0].edit(FileMeta.SCHEMA, elements.as_list())

    pq.write_table(
        orders(), source := tmp_path / "in", use_byte_stream_split=["score"], use_dictionary=False
    )
    with_footer(source, change)
    with pytest.raises((pa.ArrowException, OSError)):
        pq.read_table(source)
    assert len(tw.embed_file(source, tmp_path / "out", key).columns) == 4
    assert all(column.log10_p < -6 for column in tw.detect(tmp_path / "out", key).columns)
