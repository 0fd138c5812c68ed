"""For chunks in encodings that we do not decode: pyarrow reads them, and encodes them again."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tabwm_fast.arrow.cells import bitmap_of, from_numpy, to_numpy, valid_of
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet import codecs
from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.pages import Pages, list_pages
from tabwm_fast.formats.parquet.schema import (
    BYTE_ARRAY,
    DOUBLE,
    FLOAT,
    INT32,
    INT64,
    MAGIC,
    Leaf,
    as_file,
    stored_form,
)
from tabwm_fast.formats.parquet.tasks import find_pages
from tabwm_fast.storage.input import InputFile, RangeReader
from tabwm_kernels.arrays import Array, Bytes, Ints
from tabwm_kernels.method.cells import Cells
from tabwm_kernels.parquet import pages as page

SLICE_ROWS = 1 << 20
ENCODING_NAMES = {
    5: "DELTA_BINARY_PACKED",
    6: "DELTA_LENGTH_BYTE_ARRAY",
    7: "DELTA_BYTE_ARRAY",
    9: "BYTE_STREAM_SPLIT",
}
_PHYSICAL_TYPES = {INT32: pa.int32(), INT64: pa.int64(), FLOAT: pa.float32(), DOUBLE: pa.float64()}


class ChunkSlice(NamedTuple):
    """Consecutive rows of one chunk."""

    chunk: int
    array: pa.Array
    first_row: int


def require_single_file(file: RangeReader) -> InputFile:
    if not isinstance(file, InputFile):  # Joined files are then tried singly.
        raise DamagedError("pyarrow reads one file at a time")
    return file


def open_with_pyarrow(file: RangeReader, metadata: Any, **options: Any) -> pq.ParquetFile:
    return pq.ParquetFile(
        require_single_file(file).file,
        metadata=metadata,
        buffer_size=1 << 20,
        pre_buffer=False,
        page_checksum_verification=True,
        **options,
    )


class ArrowReader:
    """pyarrow's view of the file. It parses the whole footer, so it is opened only when needed."""

    def __init__(self, file: RangeReader, footer: Footer) -> None:
        self._input, self._footer = file, footer

    @cached_property
    def file(self) -> pq.ParquetFile:
        root = self._footer.root_for_arrow
        return open_with_pyarrow(self._input, root and pq.read_metadata(as_file(root)))

    def another(self) -> pq.ParquetFile:
        """A reader for another thread."""
        return open_with_pyarrow(self._input, self.file.metadata)

    def slices(self, chunk: int) -> Iterator[ChunkSlice]:
        group, leaf = divmod(chunk, self._footer.width)
        rows = 0
        self._input.count_read(int(self._footer.size[chunk]))
        # By index: a name may be repeated, or read as the path of a nested field.
        for batch in self.file.reader.iter_batches(SLICE_ROWS, [group], [leaf], use_threads=False):
            yield ChunkSlice(chunk, batch.column(0), rows)
            rows += batch.num_rows
        if rows != self._footer.values[chunk]:
            raise DamagedError("a column is short of rows; copy or export the file again")


def encoding_for(footer: Footer, chunks: Array) -> Array:
    """A chunk keeps its encoding where pyarrow can write it, and else becomes PLAIN."""
    encoding = footer.indirect_encoding[chunks]
    return np.where(np.isin(encoding, list(ENCODING_NAMES)), encoding, page.PLAIN)


def cells_of_slice(array: pa.Array, leaf: Leaf) -> tuple[Cells, Array]:
    """A copy of the values that are not null, as our own decoder gives them; and their mask."""
    valid = valid_of(array)
    if pa.types.is_decimal(array.type):
        words = to_numpy(array.cast(pa.decimal128(38, array.type.scale)), np.int64).reshape(-1, 2)
        values = words if leaf.is_big_endian else words[:, 0].astype(f"i{leaf.stored_size}")
    else:
        letter = "f" if leaf.number.is_float else "i"
        letter = "u" if pa.types.is_unsigned_integer(array.type) else letter
        values = to_numpy(array, f"{letter}{array.type.byte_width}")
        values = values.astype(f"{letter}{leaf.stored_size}", copy=False)
    raw = values[valid].reshape(-1).view(np.uint8)
    return Cells(raw, kind=leaf.number.kind, unit=leaf.number.unit), valid


def _shortest(stored: Bytes, valid: Array) -> pa.Array:
    """Big-endian integers without the bytes that only repeat their sign."""
    sign = np.where(stored[:, 1:] & 128, 255, 0)
    keep = np.ones(stored.shape, bool)
    keep[:, :-1] = np.logical_or.accumulate(stored[:, :-1] != sign, axis=1)
    offsets = np.append(0, np.cumsum(keep.sum(axis=1))).astype(np.int32)
    buffers = [bitmap_of(valid), pa.py_buffer(offsets), pa.py_buffer(stored[keep])]
    return pa.Array.from_buffers(pa.binary(), len(valid), buffers)


def physical_array(cells: Cells, valid: Array, leaf: Leaf) -> pa.Array:
    """Without a logical type, pyarrow writes exactly the physical type that it is given."""
    stored = np.zeros((len(valid), leaf.stored_size), np.uint8)
    item = f"V{leaf.stored_size}"
    stored.view(item)[valid, 0] = stored_form(cells.raw, leaf).view(item)[:, 0]
    if leaf.physical == BYTE_ARRAY:
        return _shortest(stored, valid)
    arrow_type = _PHYSICAL_TYPES.get(leaf.physical) or pa.binary(leaf.stored_size)
    return from_numpy(stored, valid, arrow_type)


def _uncompressed_pages(array: pa.Array, leaf: Leaf, encoding: int, dictionary: bool) -> Pages:
    schema = pa.schema([pa.field("values", array.type, leaf.definition > 0)])
    sink = pa.BufferOutputStream()
    pq.write_table(
        pa.Table.from_arrays([array], schema=schema),
        sink,
        row_group_size=len(array),
        compression="none",
        # The default from pyarrow 27 on is version 2, whose pages would say "not compressed".
        data_page_version="1.0",
        use_dictionary=dictionary,
        column_encoding=None if dictionary else ENCODING_NAMES.get(encoding, "PLAIN"),
        write_statistics=False,
        store_schema=False,
    )
    content = sink.getvalue()
    size = pq.read_metadata(pa.BufferReader(content)).row_group(0).column(0).total_compressed_size
    data, start = np.frombuffer(content, np.uint8).copy(), np.array([len(MAGIC)])
    table = list_pages(data, start, start + size)
    return Pages(data, table, np.array([codecs.UNCOMPRESSED]))


def _codec_for(file: RangeReader, footer: Footer, chunk: int) -> int:
    """The chunk's codec, with the LZ4 framing of its first page."""
    if footer.codec[chunk] != codecs.LZ4_HADOOP:
        return int(footer.codec[chunk])
    start, end = find_pages(file, footer, chunk, 1)[[page.START, page.END], 0].tolist()
    data, codec = file.read(start, end - start), footer.codec[[chunk]]
    table = list_pages(data, np.array([0]), np.array([len(data)]))
    return int(Pages(data, table, codec, footer.has_true_flags).table[page.CODEC, 0])


def encode_slice(
    file: RangeReader, footer: Footer, chunk: int, cells: Cells, valid: Array
) -> tuple[list[Any], Ints, Ints, Ints]:
    """The marked cells as pages: their buffers, sizes, uncompressed sizes and page table."""
    leaf = footer.leaves[chunk % footer.width]
    encoding = int(encoding_for(footer, np.array(chunk)))
    # A chunk has at most one dictionary, so slices that are to be joined do without.
    whole = len(valid) == footer.values[chunk]
    dictionary = bool(whole and encoding == page.PLAIN and footer.dictionary_page[chunk] > 0)
    pages = _uncompressed_pages(physical_array(cells, valid, leaf), leaf, encoding, dictionary)
    pages.table[page.CODEC], pages.table[page.RAW] = _codec_for(file, footer, chunk), 0
    every = np.ones(pages.table.shape[1], bool)
    buffers, _, sizes, uncompressed_sizes = pages.encode(every, of_integers=~every, try_all=True)
    return buffers, sizes, uncompressed_sizes, pages.table
