"""A marked Parquet file differs from its source only in the marked values."""

from decimal import Decimal

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.arrow.cells import floats_of, number_type
from tabwm_fast.formats.parquet import tasks, via_pyarrow
from tabwm_fast.formats.parquet.footer import ColumnChunk, ColumnMeta, Footer, read_roots
from tabwm_fast.formats.parquet.schema import FileMeta, framed
from tabwm_fast.formats.parquet.statistics import ChunkStatistics
from tabwm_fast.formats.parquet.thrift import empty_structs, structs_at
from tabwm_fast.storage.input import InputFile
from tabwm_fast.storage.location import locate
from tabwm_kernels.parquet.thrift import BINARY, I32, I64, LIST, STRUCT
from tests.formats.parquet.checks import assert_marked_copy
from tests.support import OUTSIDE, delicate, orders, outside

PUBLIC = sorted(path.name for path in OUTSIDE.glob("parquet-testing/*.parquet")) or ["absent"]


@pytest.fixture(params=["direct", "general", "direct, split", "general, split"])
def route(request, monkeypatch):
    """Each way that a chunk can take, whole and cut into many tasks."""
    if "general" in request.param:
        monkeypatch.setattr("tabwm_fast.formats.parquet.footer._DIRECT_ENCODINGS", ())
    if "split" in request.param:
        monkeypatch.setattr(tasks, "TASK_BYTES", 4096)
        monkeypatch.setattr(tasks, "SPLIT_FROM", 4096)
        monkeypatch.setattr(via_pyarrow, "SLICE_ROWS", 700)


def shifts_for(table):
    """A generous max_shift for each top-level numeric column that varies."""
    shifts = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if number_type(column.type):
            values = (values := floats_of(column))[np.isfinite(values)]
            if len(set(values)) > 1:
                shifts[name] = max(1.0, (values.max() - values.min()) / 50)
    return shifts


@pytest.mark.sweep(quick=8)
@pytest.mark.parametrize("name", PUBLIC)
def test_public_files(name, key, route, tmp_path):
    source, output = outside(f"parquet-testing/{name}"), tmp_path / "marked.parquet"
    try:
        table = pq.ParquetFile(source).read()
    except pa.ArrowInvalid:
        with pytest.raises(tw.TabwmError, match="its type, unknown, cannot be marked"):
            tw.embed_file(source, output, key)
        return
    assert not tw.detect(source, key).detected
    if shifts := shifts_for(table):
        plan = tw.fit(source, list(shifts), max_shift=shifts)
        tw.embed_file(source, output, key, plan)
        assert assert_marked_copy(source, output, key, plan)
    else:
        with pytest.raises(tw.TabwmError, match="nothing can be marked"):
            tw.embed_file(source, output, key)
        assert not output.exists()


def rich_table():
    table = orders(5000)
    random = np.random.default_rng(9)
    extra = {
        "nested": pa.array([[{"a": i / 3}] if i % 3 else None for i in range(5000)]),
        "placed": pa.array(random.integers(10**12, size=5000), pa.timestamp("ms", "UTC")),
        "small": pa.array(
            [Decimal(c).scaleb(-2) for c in random.integers(-(10**6), 10**6, 5000).tolist()],
            pa.decimal128(8, 2),
        ),
        "wide": pa.array(
            [Decimal(c).scaleb(-3) for c in random.integers(-(10**9), 10**9, 5000).tolist()],
            pa.decimal128(30, 10),
        ),
        "count": pa.array(random.integers(2**31 - 10**6, 2**31 + 10**6, 5000), pa.uint32()),
        "short": pa.array(random.integers(-30_000, 30_000, 5000), pa.int16()),
    }
    fields = [f.with_metadata({"PARQUET:field_id": str(7 + i)}) for i, f in enumerate(table.schema)]
    fields[2] = fields[2].with_nullable(False)
    table = table.cast(pa.schema(fields, {"owner": "sales"}))
    for name, column in extra.items():
        table = table.append_column(name, column)
    return table


def by_pyarrow(**options):
    return lambda table, path: pq.write_table(
        table, path, 2000, **{"data_page_size": 2000, "write_batch_size": 100} | options
    )


WRITERS = {
    "Polars": lambda table, path: pl.from_arrow(table).write_parquet(path, row_group_size=2000),
    "DuckDB": lambda table, path: duckdb.from_arrow(table).write_parquet(str(path)),
    # DuckDB's deltas of unsigned 32-bit values around 2^31 are unreadable to pyarrow.
    "DuckDB v2": lambda table, path: duckdb.sql(
        f"COPY (SELECT * REPLACE (count::INT8 AS count) FROM rich) TO '{path}'"
        " (PARQUET_VERSION v2)",
        connection=duckdb.connect().register("rich", table),
    ),
    "pandas": lambda table, path: table.to_pandas().set_index("region").to_parquet(path),
    "integer decimals": by_pyarrow(store_decimal_as_integer=True, use_dictionary=False),
    "v2 pages": by_pyarrow(
        data_page_version="2.0", write_page_checksum=True, write_page_index=True
    ),
    "dictionary overflow": by_pyarrow(dictionary_pagesize_limit=2000, write_page_checksum=True),
    "other encodings": by_pyarrow(
        use_dictionary=False,
        column_encoding={
            "score": "BYTE_STREAM_SPLIT",
            "count": "DELTA_BINARY_PACKED",
            "wide": "DELTA_BYTE_ARRAY",
        },
    ),
    **{codec: by_pyarrow(compression=codec) for codec in ("none", "gzip", "brotli", "zstd", "lz4")},
}
NAMED = ["price", "score", "weight", "total", "small", "wide", "count", "short"]


@pytest.mark.sweep(quick=4)
@pytest.mark.parametrize("writer", WRITERS)
def test_files_of_other_writers(writer, key, route, tmp_path):
    WRITERS[writer](rich_table(), source := tmp_path / "source.parquet")
    plan = tw.fit(source, NAMED)
    report = tw.embed_file(source, output := tmp_path / "marked.parquet", key, plan)
    assert assert_marked_copy(source, output, key, plan) >= 2
    assert all(column.moved > 2000 for column in report.columns)
    assert (report.rows, report.bytes_written) == (5000, output.stat().st_size)
    assert tw.detect(output, key, plan) == tw.detect(pq.read_table(output), key, plan)
    assert tw.detect(output, key, plan).detected


def test_threads_do_not_change_a_byte(key, route, tmp_path):
    by_pyarrow()(rich_table(), source := tmp_path / "source")
    for threads in (1, 5):
        tw.embed_file(source, tmp_path / str(threads), key, threads=threads)
    assert (tmp_path / "1").read_bytes() == (tmp_path / "5").read_bytes()


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("writer", ["DuckDB", "pyarrow"])
def test_filters_return_the_right_rows(writer, key, route, tmp_path):
    """Sorted values with many repeats, so that statistics, indexes and Bloom filters all prune."""
    prices = np.sort(np.random.default_rng(0).choice(np.arange(100, 90_000, 97), 20_000)) / 100
    table = pa.table({"price": prices, "lot": np.arange(20_000) // 50 * 3})
    source, output = tmp_path / "source.parquet", tmp_path / "marked.parquet"
    if writer == "DuckDB":
        duckdb.from_arrow(table).write_parquet(str(source), row_group_size=4096)
    else:
        by_pyarrow(write_page_index=True)(table, source)
    tw.embed_file(source, output, key, plan := tw.fit(source, m=50))
    marked = tw.embed(table, key, plan)
    edges = [row + side for row in (2000, 4000, 4096, 8192) for side in (-1, 0)]
    for name in table.column_names:
        for value in marked[name].take([0, 777, 12_345, 19_999, *edges]).to_pylist():
            expected = marked.filter(pyarrow.dataset.field(name) == value)
            assert pq.read_table(output, filters=[(name, "=", value)]).equals(expected)
            assert pl.scan_parquet(output).filter(pl.col(name) == value).collect().height == len(
                expected
            )
            query = f"SELECT count(*) FROM '{output}' WHERE {name} = '{value}'"
            assert duckdb.sql(query).fetchall() == [(len(expected),)]
    if writer == "DuckDB":
        probe = "SELECT bool_and(bloom_filter_excludes) FROM parquet_bloom_probe('{}', 'lot', {})"
        assert duckdb.sql(probe.format(output, 4)).fetchall() == [(True,)]
        assert duckdb.sql(probe.format(output, 3)).fetchall() == [(False,)]


def indexes_of(path):
    """For each chunk: its column index, whether it has a Bloom filter, and its pages' places."""
    footer, content = Footer(InputFile(locate(path))), np.frombuffer(path.read_bytes(), np.uint8)
    columns = structs_at(
        content,
        np.where(
            (at := footer.chunks.field(ColumnChunk.COLUMN_INDEX, I64)).present, at.numbers, -1
        ),
    )
    offsets = structs_at(
        content, footer.chunks.field(ColumnChunk.OFFSET_INDEX, I64).required().numbers
    )
    blooms = footer.meta.field(ColumnMeta.BLOOM_FILTER, I64).present
    for chunk in range(len(footer.size)):
        listed = offsets.take(slice(chunk, chunk + 1)).field(1, LIST).items(STRUCT)
        stated = [
            listed.field(n, kind).numbers.tolist() for n, kind in ((1, I64), (2, I32), (3, I64))
        ]
        pages = tasks.find_pages(InputFile(locate(path)), footer, chunk)
        pages = pages[:, pages[tasks.page.TYPE] != tasks.page.DICTIONARY]
        starts, ends, rows = pages[[tasks.page.START, tasks.page.END, tasks.page.ROWS]]
        assert stated == [
            starts.tolist(),
            (ends - starts).tolist(),
            (np.cumsum(rows) - rows).tolist(),
        ]
        yield columns.encoded(chunk), blooms[chunk]


def test_page_indexes_are_moved_rebuilt_or_dropped(key, route, tmp_path):
    by_pyarrow(write_page_index=True)(orders(), source := tmp_path / "source")
    tw.embed_file(source, output := tmp_path / "marked", key, tw.fit(source, ["price"]))
    for chunk, (before, after) in enumerate(
        zip(indexes_of(source), indexes_of(output), strict=True)
    ):
        assert before[0]
        assert after == ((b"", False) if chunk % 6 == 2 else before)


def test_a_sort_column_is_left_alone_unless_named_and_then_loses_its_claim(key, tmp_path):
    keys = [("region", "ascending"), ("price", "ascending"), ("id", "ascending")]
    table = orders().sort_by(keys)
    claim = pq.SortingColumn.from_ordering(table.schema, keys)
    pq.write_table(table, source := tmp_path / "source", sorting_columns=claim)
    report = tw.embed_file(source, tmp_path / "default", key)
    assert "sort column" in next(c.reason for c in report.plan.skipped if c.name == "price")
    assert pq.read_metadata(tmp_path / "default").row_group(0).sorting_columns == claim
    tw.embed_file(source, tmp_path / "named", key, tw.fit(source, ["price"]))
    assert pq.read_metadata(tmp_path / "named").row_group(0).sorting_columns == claim[:1]


def test_fields_from_a_newer_writer_survive(key, tmp_path):
    pq.write_table(orders(), source := tmp_path / "source")
    content, unknown = source.read_bytes(), b"\x08\xc8\x01\x06future"
    size = int.from_bytes(content[-8:-4], "little") + len(unknown)
    source.write_bytes(content[:-9] + unknown + b"\0" + size.to_bytes(4, "little") + b"PAR1")
    tw.embed_file(source, output := tmp_path / "marked", key)
    assert output.read_bytes()[:-9].endswith(unknown)
    assert len(pq.read_table(output)) == 3000


def test_bounds_under_an_unknown_column_order_are_neither_trusted_nor_kept(key, tmp_path):
    pq.write_table(orders().select(["total"]), source := tmp_path / "source")
    footer = Footer(InputFile(locate(source)))
    assert ChunkStatistics(footer).stated_ranges().keys() == {"total"}
    unknown = empty_structs(1).edit(9, empty_structs(1)).grouped(np.array([1]))
    root = read_roots(InputFile(locate(source)))[0].edit(FileMeta.COLUMN_ORDERS, unknown).encoded()
    source.write_bytes(source.read_bytes()[: footer.data_end[0]] + framed(root))
    assert ChunkStatistics(Footer(InputFile(locate(source)))).stated_ranges() == {}
    tw.embed_file(source, tmp_path / "marked", key)
    statistics = Footer(InputFile(locate(tmp_path / "marked"))).meta.field(
        ColumnMeta.STATISTICS, STRUCT
    )
    assert not any(statistics.field(bound, BINARY).present[0] for bound in (1, 2, 5, 6))


def test_detection_reads_only_the_columns_it_needs(key, tmp_path):
    pq.write_table(orders(20_000), source := tmp_path / "source")
    tw.embed_file(source, output := tmp_path / "marked", key, plan := tw.fit(source, ["score"]))
    footer, content = Footer(InputFile(locate(output))), bytearray(output.read_bytes())
    for chunk in (0, 1, 2, 4, 5):
        content[footer.start[chunk] + 4 : footer.start[chunk] + footer.size[chunk]] = bytes(
            footer.size[chunk] - 4
        )
    output.write_bytes(content)
    assert tw.detect(output, key, plan).detected


@pytest.mark.parametrize("group_rows", [400, 3000])
def test_many_columns_of_interleaved_types_in_one_task(here, key, group_rows):
    tables = [orders(seed=seed) for seed in range(4)] + [delicate()]
    columns = {f"{name} {i}": t[name] for i, t in enumerate(tables) for name in t.column_names}
    table = pa.table(columns | {"absent": pa.nulls(3000, pa.float64())})
    coded = [name for name in table.column_names if not name.endswith("2")]
    pq.write_table(table, "in.parquet", group_rows, use_dictionary=coded)
    report = tw.embed_file("in.parquet", "out.parquet", key)
    assert report.plan.columns == tw.fit(table).columns
    assert pq.read_table("out.parquet").equals(tw.embed(table, key, report.plan))
    marked = pq.read_table("out.parquet")
    for column in report.columns:
        old, new = (floats_of(each[column.name]) for each in (table, marked))
        assert column.moved == np.count_nonzero(np.abs(new - old) > 0)
