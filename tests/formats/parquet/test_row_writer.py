"""Parquet under a marker that needs whole rows: the schema and all other cells stay as they are."""

from datetime import datetime, timedelta
from decimal import Decimal

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.opening import open_file
from tabwm_fast.formats.parquet import row_writer, whole_columns
from tabwm_fast.job import Job
from tabwm_fast.schemes.marker import keyed_plan
from tabwm_fast.schemes.plan import Anchor, RowRules
from tabwm_fast.storage.location import locate
from tabwm_fast.storage.output import MemorySink
from tests.formats.parquet.checks import (
    READERS,
    assert_same_structure,
    assert_statistics_are_true,
    chunks,
    same,
)
from tests.support import OUTSIDE, events, rows_plan

ROWS = 3000
random = np.random.default_rng(0)
MOMENTS = [datetime(2020, 1, 1) + timedelta(hours=int(h)) for h in random.integers(999, size=ROWS)]
MOMENTS[::50] = [datetime(9999, 12, 31)] * len(MOMENTS[::50])
CENTS = random.integers(-5000, 5000, ROWS).tolist()
TABLE = events(ROWS)
for name, cells in {
    "ends": pa.array(MOMENTS, pa.timestamp("us"), mask=random.random(ROWS) < 0.1),
    "small": pa.array([Decimal(c).scaleb(-2) for c in CENTS], pa.decimal128(9, 2)),
    "wide": pa.array([Decimal(c).scaleb(-2) for c in CENTS[::-1]], pa.decimal128(22, 2)),
    "size": pa.array(
        random.integers(2**32 - 99, 2**32, ROWS), pa.uint32(), mask=random.random(ROWS) < 0.3
    ),
    "tags": pa.array(
        [None if n == 3 else [{"a.b": "x" * n}] * n for n in random.integers(4, size=ROWS)]
    ),
}.items():
    TABLE = TABLE.append_column(name, cells)
CARRIERS = ["kind", "items", "ends", "small", "wide", "size"]
each_way = pytest.mark.parametrize(
    "options", [{"columns": CARRIERS}, {"drop_rows": True}], ids=["cells", "rows"]
)


def by_pyarrow(**options):
    return lambda path: pq.write_table(TABLE, path, 1100, **options)


WRITERS = {
    "pyarrow": by_pyarrow(),
    "INT96, as Spark writes": by_pyarrow(
        use_deprecated_int96_timestamps=True, store_decimal_as_integer=True, store_schema=False
    ),
    "DuckDB": lambda path: duckdb.from_arrow(TABLE).write_parquet(path),
    "Polars": lambda path: pl.from_arrow(TABLE).write_parquet(path, row_group_size=1100),
    "indexes": by_pyarrow(
        write_page_index=True,
        write_page_checksum=True,
        data_page_version="2.0",
        data_page_size=500,
        write_batch_size=100,
    ),
    "delta": by_pyarrow(
        use_dictionary=False,
        column_encoding={"event_id": "DELTA_BINARY_PACKED", "kind": "DELTA_BYTE_ARRAY"},
        compression="gzip",
    ),
    "no statistics": by_pyarrow(
        write_statistics=False, compression="none", use_compliant_nested_type=False
    ),
}


def read(path):
    return pq.read_table(path, coerce_int96_timestamp_unit="us")


def schema_of(path):
    metadata = pq.read_metadata(path)
    return str(metadata.schema).split("\n", 1)[1], metadata.metadata, metadata.created_by


@pytest.mark.sweep(quick=6)
@each_way
@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("route", ["pyarrow", "own decoder", "large groups"])
def test_writers(here, key, monkeypatch, options, writer, route):
    if route == "own decoder":
        monkeypatch.setattr(whole_columns, "LEAST_BYTES", 0)
    if route == "large groups":
        monkeypatch.setattr(whole_columns, "MOST_HELD", 1000)
        monkeypatch.setattr(row_writer, "MOST_HELD", 1000)
        monkeypatch.setattr(row_writer, "PIECE_BYTES", 50_000)
    source, output = here / "in.parquet", here / "out.parquet"
    WRITERS[writer](str(source))
    plan = rows_plan(TABLE, anchors=[["event_id"], ["at", "user"]], rate=0.2, **options)
    tw.embed_file(source, output, key, plan)
    expected = tw.embed(read(source), key, plan)
    assert read(output).to_pylist() == expected.to_pylist() != read(source).to_pylist()
    assert schema_of(output) == schema_of(source)
    for reader in ("Polars", "DuckDB"):
        rows = READERS[reader](output).drop_columns("ends").to_pylist()
        assert rows == expected.drop_columns("ends").to_pylist()
    assert_statistics_are_true(output, ["event_id", "items", "small", "size"])
    assert {c.compression for _, c, _ in chunks(output)} == {
        c.compression for _, c, _ in chunks(source)
    }
    if route == "large groups":
        assert pq.read_metadata(output).num_row_groups > 3
    elif "columns" in options:
        assert_same_structure(source, output, CARRIERS)
    assert all(column.green_share > 0.85 for column in tw.detect(output, key, plan).columns)


@each_way
def test_empty_files_and_row_groups(here, key, options):
    plan = rows_plan(TABLE, rate=0.2, **options)
    for sizes in ([], [0], [0, 900, 0]):
        with pq.ParquetWriter("in.parquet", TABLE.schema) as writer:
            for size in sizes:
                writer.write_table(TABLE[:size])
        tw.embed_file("in.parquet", "out.parquet", key, plan, force=True)
        assert (
            read("out.parquet").to_pylist() == tw.embed(TABLE[: sum(sizes)], key, plan).to_pylist()
        )
        assert bool(tw.detect("out.parquet", key, plan)) == any(sizes)


def test_an_order_is_stated_only_while_it_holds(here, key):
    order = [pq.SortingColumn(0), pq.SortingColumn(1)]
    pq.write_table(TABLE, "in.parquet", sorting_columns=order)
    for options, kept in (({"drop_rows": True}, 2), ({"columns": ["at"]}, 1)):
        tw.embed_file("in.parquet", "out.parquet", key, rows_plan(TABLE, **options), force=True)
        assert list(pq.read_metadata("out.parquet").row_group(0).sorting_columns) == order[:kept]


def is_flat(kind):
    return (
        pa.types.is_primitive(kind)
        or kind in (pa.string(), pa.binary())
        or pa.types.is_decimal(kind)
    )


def outside_tables():
    for path in sorted((OUTSIDE / "parquet-testing").glob("*.parquet")):
        try:
            table = read(path)
        except (pa.ArrowException, OSError):
            continue
        if names := [field.name for field in table.schema if is_flat(field.type)]:
            yield pytest.param(path, names[0], id=path.stem)


@pytest.mark.sweep(quick=8)
@pytest.mark.parametrize(("path", "name"), list(outside_tables()))
def test_rows_are_dropped_from_the_files_of_many_writers(here, key, path, name):
    rules = RowRules((Anchor((name,), 1.0, 0.0, 0, "number", 1.0),), 0.5, True, bytes(16))
    plan = tw.Plan("rows", (), version=3, outlook="likely", row_rules=rules)
    expected = tw.embed(read(path), key, plan)
    # Not `embed_file`, which would refuse the many files that are too short to take a mark.
    with open_file(locate(path), Job(), tw.CsvOptions()) as file:
        file.write_marked([keyed_plan(key, plan, None)], [sink := MemorySink()])
    (here / "out.parquet").write_bytes(b"".join(sink.buffers))
    assert same(read("out.parquet").combine_chunks(), expected.combine_chunks())
    assert schema_of("out.parquet") == schema_of(path)
