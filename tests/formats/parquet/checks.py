"""Checks on a marked Parquet file that use other readers, not ours."""

from decimal import Decimal

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

import tabwm_fast as tw

READERS = {
    "pyarrow": lambda path: pq.ParquetFile(path, page_checksum_verification=True).read(),
    "Polars": lambda path: pl.read_parquet(path).to_arrow(),
    "DuckDB": lambda path: duckdb.connect().read_parquet(str(path)).to_arrow_table(),
}


def same(first, second):
    """Equal, with NaN equal to NaN."""
    return first.equals(second) or repr(first.to_pylist()) == repr(second.to_pylist())


def chunks(path):
    """Each chunk's column, metadata and bytes."""
    content, metadata = path.read_bytes(), pq.read_metadata(path)
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            start = min(
                filter(None, (chunk.dictionary_page_offset, chunk.data_page_offset)), default=0
            )
            yield chunk.path_in_schema, chunk, content[start : start + chunk.total_compressed_size]


def assert_same_structure(source, output, names):
    before, after = pq.read_metadata(source), pq.read_metadata(output)
    assert str(after.schema).split("\n", 1)[1] == str(before.schema).split("\n", 1)[1]
    assert (after.metadata, after.created_by) == (before.metadata, before.created_by)
    for (name, old, old_bytes), (_, new, new_bytes) in zip(
        chunks(source), chunks(output), strict=True
    ):
        assert (new.compression, new.num_values) == (old.compression, old.num_values)
        assert name in names or new_bytes == old_bytes


def stated_bounds(chunk, kind):
    """Older pyarrow cannot convert the bounds of decimals that are stored as integers."""
    bounds = chunk.statistics
    if pa.types.is_decimal(kind) and chunk.physical_type.startswith("INT"):
        return tuple(Decimal(raw).scaleb(-kind.scale) for raw in (bounds.min_raw, bounds.max_raw))
    return bounds.min, bounds.max


def assert_statistics_are_true(output, names):
    file = pq.ParquetFile(output)
    for number in range(file.num_row_groups):
        group = file.metadata.row_group(number)
        for chunk in map(group.column, range(group.num_columns)):
            if (
                chunk.path_in_schema in names
                and chunk.is_stats_set
                and chunk.statistics.has_min_max
            ):
                column = file.read_row_group(number)[chunk.path_in_schema]
                values = [v for v in column.to_pylist() if v is not None and v == v]
                stated = stated_bounds(chunk, column.type)
                if (
                    values
                    and column.type != pa.float16()
                    and stated[0] == stated[0]
                    and stated[1] == stated[1]
                ):
                    assert stated == (min(values), max(values))


def assert_marked_copy(source, output, key, plan):
    """Returns how many readers could read the source, and agreed."""
    names = {column.name for column in plan.columns}
    assert_same_structure(source, output, names)
    assert_statistics_are_true(output, names)
    expected, agreed = tw.embed(pq.ParquetFile(source).read(), key, plan), 0
    for reader, read in READERS.items():
        try:
            before = read(source)
        except (Exception, pl.exceptions.PanicException):
            continue
        if any(pa.types.is_large_binary(before[name].type) for name in names):
            continue  # Older Polars reads some decimals as bytes.
        after = read(output)
        assert (after.schema, len(after)) == (before.schema, len(before)), reader
        for name, old, new in zip(before.column_names, before.columns, after.columns, strict=True):
            assert same(new, expected[name][: len(old)].cast(new.type) if name in names else old), (
                reader,
                name,
            )
        agreed += 1
    return agreed
