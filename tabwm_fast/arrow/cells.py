"""Views of Arrow's buffers as cells, without copying."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from tabwm_fast.model.source import NumberType
from tabwm_kernels.arrays import Array
from tabwm_kernels.method import kinds
from tabwm_kernels.method.cells import NO_NULLS, Cells

_PLAIN_TYPES = {
    pa.float64(): NumberType(kinds.FLOAT64),
    pa.float32(): NumberType(kinds.FLOAT32),
    pa.float16(): NumberType(kinds.FLOAT16, reach=65504.0),
    pa.int8(): NumberType(kinds.INT8, reach=2**7 - 1),
    pa.int16(): NumberType(kinds.INT16, reach=2**15 - 1),
    pa.int32(): NumberType(kinds.INT32, reach=2**31 - 1),
    pa.int64(): NumberType(kinds.INT64, reach=2**53),
    pa.uint8(): NumberType(kinds.UINT8, reach=2**8 - 1),
    pa.uint16(): NumberType(kinds.UINT16, reach=2**16 - 1),
    pa.uint32(): NumberType(kinds.UINT32, reach=2**32 - 1),
    pa.uint64(): NumberType(kinds.UINT64, reach=2**53),
}
_BY_TYPE_ID = {arrow_type.id: number for arrow_type, number in _PLAIN_TYPES.items()}
_DECIMAL_KINDS = {32: kinds.INT32, 64: kinds.INT64, 128: kinds.INT128}


def number_type(arrow_type: pa.DataType) -> NumberType | None:
    if not pa.types.is_decimal(arrow_type):
        return _BY_TYPE_ID.get(arrow_type.id)
    scale, digits = arrow_type.scale, arrow_type.precision
    if arrow_type.bit_width not in _DECIMAL_KINDS or not 0 <= scale <= 38:
        return None
    # Past 15 digits, the largest value rounds up to a float that the type cannot hold.
    reach = (10**digits - 10 ** max(0, digits - 15)) / 10**scale
    return NumberType(_DECIMAL_KINDS[arrow_type.bit_width], scale, reach)


def numpy_arrow_type(dtype: object) -> pa.DataType | None:
    """The Arrow type for a NumPy number type; None for any other."""
    if isinstance(dtype, np.dtype) and dtype.kind in "fiu" and dtype.itemsize <= 8:
        return pa.from_numpy_dtype(dtype.newbyteorder("="))
    return None


def cells_of(array: pa.Array, number: NumberType) -> Cells:
    if not len(array):
        return Cells(np.empty(0, np.uint8), NO_NULLS, 0, number.kind, number.unit)
    validity, data = array.buffers()
    size, offset = array.type.byte_width, array.offset
    raw = np.frombuffer(data, np.uint8, len(array) * size, offset * size)
    bitmap = np.frombuffer(validity, np.uint8) if array.null_count else NO_NULLS
    return Cells(raw, bitmap, offset, number.kind, number.unit)


def writable_cells(array: pa.Array, number: NumberType, inplace: bool) -> tuple[pa.Array, Cells]:
    """An array to mark, and its cells: the array itself if `inplace`, or else a copy."""
    cells = cells_of(array, number)
    if inplace:
        return array, cells
    # One offset serves both buffers, so the copy starts as far in as the bitmap's first bit.
    lead = cells.first_bit % 8 if len(cells.validity) else 0
    padding = lead * array.type.byte_width
    data = pa.allocate_buffer(padding + len(cells.raw))
    raw = np.frombuffer(data, np.uint8)
    raw[:padding], raw[padding:] = 0, cells.raw
    bitmap = array.buffers()[0].slice(cells.first_bit // 8) if len(cells.validity) else None
    copy = pa.Array.from_buffers(array.type, len(array), [bitmap, data], array.null_count, lead)
    return copy, Cells(raw[padding:], *cells[1:])


def chunks_of(column: pa.Array | pa.ChunkedArray) -> list[pa.Array]:
    return list(column.chunks) if isinstance(column, pa.ChunkedArray) else [column]


def floats_of(column: pa.Array | pa.ChunkedArray) -> Array:
    """A numeric column as float64, with NaN for null."""
    number = number_type(column.type)
    assert number is not None
    return np.concatenate([np.empty(0), *(cells_of(c, number).floats() for c in chunks_of(column))])


def bitmap_of(valid: Array | None) -> pa.Buffer | None:
    return None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))


def valid_of(array: pa.Array) -> Array:
    """True for each cell that is not null."""
    if not array.null_count:
        return np.ones(len(array), bool)
    bitmap = np.frombuffer(array.buffers()[0], np.uint8)[array.offset // 8 :]
    lead = array.offset % 8
    return np.unpackbits(bitmap, count=lead + len(array), bitorder="little")[lead:].view(bool)


def from_numpy(values: Array, valid: Array | None = None, arrow_type: Any = None) -> pa.Array:
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    arrow_type = arrow_type or pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(arrow_type, len(values), [bitmap_of(valid), pa.py_buffer(values)])


def texts_of(cells: Sequence[object]) -> pa.Array:
    """Python objects as a binary array of their text. None becomes empty."""
    texts = [
        cell if isinstance(cell, bytes) else str(cell).encode(errors="replace")
        for cell in (b"" if cell is None else cell for cell in cells)
    ]
    bounds = np.cumsum([0, *map(len, texts)], dtype=np.int64)
    buffers = [None, pa.py_buffer(bounds), pa.py_buffer(b"".join(texts))]
    return pa.Array.from_buffers(pa.large_binary(), len(texts), buffers)


def to_numpy(array: pa.Array, dtype: Any) -> Array:
    """A view of a fixed-width array's values, whatever lies under its nulls included."""
    if not len(array):
        return np.empty(0, dtype)
    size = array.type.byte_width
    raw = np.frombuffer(array.buffers()[1], np.uint8, len(array) * size, array.offset * size)
    values: Array = raw.view(dtype)
    return values


def batch_of(names: Sequence[str], arrays: Sequence[pa.Array]) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays(list(arrays), names=list(names))
