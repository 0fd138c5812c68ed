"""Read whole columns with pyarrow, and encode them again so that they still fit the file's schema.

pyarrow would store some types in another way, such as INT96 times and padded decimals. Those are
read and written as the bytes that they are.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tabwm_fast.arrow.cells import from_numpy, to_numpy, valid_of
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet import codecs
from tabwm_fast.formats.parquet.footer import ColumnChunk, ColumnMeta, Footer, RowGroup
from tabwm_fast.formats.parquet.schema import (
    BYTE_ARRAY,
    FIXED_BYTES,
    INT32,
    INT64,
    INT96,
    FileMeta,
    SchemaElement,
    as_file,
    without_arrow_schema,
)
from tabwm_fast.formats.parquet.thrift import ThriftValues, integers, structs_at
from tabwm_fast.formats.parquet.via_pyarrow import (
    ENCODING_NAMES,
    cells_of_slice,
    open_with_pyarrow,
    physical_array,
    require_single_file,
)
from tabwm_fast.storage.input import RangeReader
from tabwm_kernels.arrays import Array, Bytes, Ints
from tabwm_kernels.parquet.thrift import BINARY, I32, I64, LIST, STRUCT

_CODEC_NAMES = {
    codecs.UNCOMPRESSED: "none",
    codecs.SNAPPY: "snappy",
    codecs.GZIP: "gzip",
    codecs.BROTLI: "brotli",
    codecs.LZ4_HADOOP: "lz4",
    codecs.ZSTD: "zstd",
    codecs.LZ4_RAW: "lz4",
}
_INT96 = np.dtype([("nanoseconds", "<i8"), ("day", "<i4")])
_NANOSECONDS_IN_DAY = 86_400 * 10**9
_MAXIMUM_FIELDS = 1, 5
# With fewer bytes for each value, a chunk of text is mostly indices into its dictionary.
_INDEX_BYTES = 4


class EncodedChunks(NamedTuple):
    """The chunks of one new row group. They lie in `data`, and their `metas` point into it."""

    data: Bytes
    starts: Ints
    sizes: Ints
    metas: ThriftValues


def _written(table: pa.Table, **options: Any) -> pa.Buffer:
    """The names do not matter, and the true ones may repeat or hold dots."""
    table = table.rename_columns([f"c{at}" for at in range(table.num_columns)])
    sink = pa.BufferOutputStream()
    rows = max(len(table), 1)
    pq.write_table(table, sink, rows, data_page_version="1.0", store_schema=False, **options)
    return sink.getvalue()


def _leaves_of(schema: pq.ParquetSchema) -> list[pq.ColumnSchema]:
    return list(map(schema.column, range(len(schema))))


def _storage(leaf: pq.ColumnSchema) -> tuple[object, ...]:
    size = leaf.length if leaf.physical_type == "FIXED_LEN_BYTE_ARRAY" else 0
    return leaf.physical_type, size, leaf.max_definition_level, leaf.max_repetition_level


def _trial(metadata: pq.FileMetaData, as_integers: bool) -> tuple[list[str], Array]:
    """Each leaf's path as pyarrow would write it, and whether it would be stored in another way."""
    empty = pa.Table.from_batches([], metadata.schema.to_arrow_schema())
    content = _written(empty, store_decimal_as_integer=as_integers)
    new, old = (
        _leaves_of(pq.read_metadata(pa.BufferReader(content)).schema),
        _leaves_of(metadata.schema),
    )
    if len(new) != len(old):
        return [], np.ones(len(old), bool)
    differs = [_storage(one) != _storage(other) for one, other in zip(new, old, strict=True)]
    return [leaf.path for leaf in new], np.array(differs, bool)


def _shifted_int96(stored: pa.Array, old: pa.Array, new: pa.Array) -> pa.Array:
    """`old` and `new` are in microseconds, which reach every year, but lack the last digits."""
    times = to_numpy(stored, _INT96).copy()
    moves = 1000 * (to_numpy(new, np.int64) - to_numpy(old, np.int64))
    rows = np.flatnonzero(moves * valid_of(old))
    days, within = np.divmod(times["nanoseconds"][rows] + moves[rows], _NANOSECONDS_IN_DAY)
    times["nanoseconds"][rows], times["day"][rows] = within, times["day"][rows] + days
    return from_numpy(times.view("V12"), valid_of(stored), stored.type)


class Reencoder:
    def __init__(self, file: RangeReader, footer: Footer) -> None:
        self._file, self._footer = require_single_file(file), footer
        self._plain = self._metadata(np.zeros(footer.width, bool))
        trials = {flag: _trial(self._plain, flag) for flag in (False, True)}
        self._as_integers = bool(trials[True][1].sum() < trials[False][1].sum())
        (self._paths, self._is_raw), self._stored = trials[self._as_integers], self._plain
        self._misfits = self._is_raw
        if self._is_raw.any():
            self._stored = self._metadata(self._is_raw)
            self._paths, self._misfits = _trial(self._stored, self._as_integers)
        # The columns' types: with their meaning, and in a form to write again.
        self.schemas = [
            metadata.schema.to_arrow_schema() for metadata in (self._plain, self._stored)
        ]

    def _metadata(self, is_raw: Array) -> pq.FileMetaData:
        """The footer without Arrow's own types, and without the meaning of the raw leaves."""
        footer, root = (
            self._footer,
            without_arrow_schema(self._footer.root_for_arrow or self._footer.root),
        )
        elements = root.field(FileMeta.SCHEMA, LIST).items(STRUCT)
        count = len(elements.starts)
        raw = np.isin(np.arange(count), footer.leaf_elements[is_raw])
        is_int96 = raw & (elements.field(SchemaElement.TYPE, I32).numbers == INT96)
        for field in SchemaElement.MEANING:
            elements = elements.edit(field, drop=raw)
        for field, value in ((SchemaElement.TYPE, FIXED_BYTES), (SchemaElement.TYPE_LENGTH, 12)):
            elements = elements.edit(field, integers(np.full(count, value), I32), put=is_int96)
        raw = np.tile(is_raw, len(footer.group_rows))
        as_bytes = integers(np.full(len(raw), FIXED_BYTES), I32)
        meta = footer.meta.edit(ColumnMeta.TYPE, as_bytes, put=raw & (footer.physical == INT96))
        chunks = footer.chunks.edit(ColumnChunk.META, meta.edit(ColumnMeta.STATISTICS, drop=raw))
        lists = chunks.grouped(np.full(len(footer.group_rows), footer.width))
        root = root.edit(FileMeta.ROW_GROUPS, footer.groups.edit(RowGroup.CHUNKS, lists).as_list())
        return pq.read_metadata(as_file(root.edit(FileMeta.SCHEMA, elements.as_list())))

    def is_raw(self, position: int) -> bool:
        return bool(self._is_raw[self._footer.leaves_under([position])].any())

    def require_writable(self, positions: Sequence[int]) -> None:
        for at in (at for at in positions if self._misfits[self._footer.leaves_under([at])].any()):
            raise DamagedError(
                f"column {self._footer.columns[at].name!r} is stored in a way that cannot be"
                " written again; export the file with a newer writer"
            )

    def batches(
        self, group: int, positions: Sequence[int], rows: int, as_stored: bool
    ) -> Iterator[pa.RecordBatch]:
        """Columns of one row group: in a form to write again, or else with their meaning."""
        footer, leaves = self._footer, self._footer.leaves_under(positions)
        chunks = group * footer.width + leaves
        is_indexed = footer.uncompressed_size[chunks] < _INDEX_BYTES * footer.values[chunks]
        is_indexed &= (footer.physical[chunks] == BYTE_ARRAY) & self._is_flat_text[leaves]
        is_indexed &= footer.indirect_encoding[chunks] == 0
        options = {
            "read_dictionary": leaves[is_indexed].tolist(),
            "coerce_int96_timestamp_unit": "us",
        }
        file = open_with_pyarrow(self._file, self._stored if as_stored else self._plain, **options)
        self._file.count_read(int(footer.size[chunks].sum()))
        yield from file.reader.iter_batches(rows, [group], leaves.tolist(), use_threads=False)

    @cached_property
    def _is_flat_text(self) -> Array:
        is_text, firsts = np.zeros(self._footer.width, bool), self._footer.first_leaves
        for first, kind in zip(firsts, self.schemas[False].types, strict=False):
            is_text[first] = kind in (pa.string(), pa.binary())
        return is_text

    def as_stored(self, position: int, stored: pa.Array, old: pa.Array, new: pa.Array) -> pa.Array:
        """A raw column that held `old`, with the values of `new`."""
        if leaf := self._footer.leaves.get(int(self._footer.first_leaves[position])):
            return physical_array(*cells_of_slice(new, leaf), leaf)
        return _shifted_int96(stored, old, new)

    @cached_property
    def _has_bounds(self) -> Array:
        """Bytes sort otherwise than the raw values that they hold, so those get no statistics."""
        footer = self._footer
        statistics = footer.meta.field(ColumnMeta.STATISTICS, STRUCT)
        old, new = (statistics.field(field, BINARY).present for field in _MAXIMUM_FIELDS)
        is_raw = np.tile(self._is_raw, len(footer.group_rows))
        has_bounds: Array = (old | new) & (~is_raw | np.isin(footer.physical, (INT32, INT64)))
        return has_bounds

    @cached_property
    def _uses_dictionary(self) -> Array:
        """Where a writer gave up its dictionary, trying one again would only take time."""
        footer = self._footer
        encodings = footer.meta.field(ColumnMeta.ENCODINGS, LIST)
        owners = np.repeat(np.arange(len(footer.size)), encodings.numbers)
        has_one = np.bincount(
            owners, np.isin(encodings.items(I32).numbers, (2, 8)), len(footer.size)
        )
        widths = np.select(
            [footer.physical == BYTE_ARRAY, np.isin(footer.physical, (1, 4))], [12, 4], 8
        )
        is_small = footer.uncompressed_size < np.maximum(0.9 * widths * footer.values, 1 << 20)
        uses: Array = (has_one > 0) & is_small & (footer.indirect_encoding == 0)
        return uses

    def encode(self, group: int, positions: Sequence[int], table: pa.Table) -> EncodedChunks:
        """Each chunk keeps the codec, the encoding and the statistics that it had in this group."""
        footer, leaves = self._footer, self._footer.leaves_under(positions)
        chunks = group * footer.width + leaves
        owners = footer.first_leaves.searchsorted(leaves, "right") - 1
        places = {position: at for at, position in enumerate(positions)}
        paths = np.array(
            [
                f"c{places[owner]}{self._paths[leaf].removeprefix(f'c{owner}')}"
                for leaf, owner in zip(leaves.tolist(), owners.tolist(), strict=True)
            ],
            object,
        )
        encodings = zip(paths, footer.indirect_encoding[chunks].tolist(), strict=True)
        named = zip(paths, footer.codec[chunks].tolist(), strict=True)
        content = _written(
            table,
            store_decimal_as_integer=self._as_integers,
            compression={path: _CODEC_NAMES.get(codec, "snappy") for path, codec in named},
            use_dictionary=paths[self._uses_dictionary[chunks]].tolist(),
            column_encoding={
                p: ENCODING_NAMES[code] for p, code in encodings if code in ENCODING_NAMES
            }
            or None,
            write_statistics=paths[self._has_bounds[chunks]].tolist(),
            write_batch_size=1 << 14,
        )
        return _chunks_in(np.frombuffer(content, np.uint8))


def _chunks_in(data: Bytes) -> EncodedChunks:
    start = len(data) - 8 - int.from_bytes(data[-8:-4].tobytes(), "little")
    root = structs_at(data[start:].copy(), np.zeros(1, np.int64))
    groups = root.field(FileMeta.ROW_GROUPS, LIST).items(STRUCT)
    metas = groups.field(RowGroup.CHUNKS, LIST).items(STRUCT).field(ColumnChunk.META, STRUCT)
    dictionary, first = (
        metas.field(f, I64) for f in (ColumnMeta.DICTIONARY_PAGE, ColumnMeta.DATA_PAGE)
    )
    starts = np.where(dictionary.present, dictionary.numbers, first.numbers)
    return EncodedChunks(data, starts, metas.field(ColumnMeta.SIZE, I64).numbers, metas)
