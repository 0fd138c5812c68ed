"""Polars writes 128-bit integers into Arrow IPC, and pyarrow then refuses the whole schema.

So the schema's bytes are edited in place: pyarrow reads such a column as 16 plain bytes, writes it
as a decimal of that size, and the output's schema is edited back. The values are never touched.
"""

import io
import struct
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from tabwm_fast.errors import DamagedError
from tabwm_fast.storage.input import InputFile

# Members of the union of types in Arrow's Schema.fbs.
_INT, _FIXED_BYTES = 2, 15
_BITS = 128
# Where a message and a footer hold the schema, a schema its fields, and a field its type.
_IN_MESSAGE, _IN_FOOTER, _FIELDS, _TYPE_TAG, _TYPE = 2, 1, 1, 2, 3
_TAIL = 10  # The footer's length, and ARROW1.

# Each such column's position, and whether it is signed.
Int128Columns = dict[int, bool]


def _number(content: bytearray, code: str, at: int) -> int:
    if not 0 <= at <= len(content) - struct.calcsize(code):
        raise DamagedError("its schema is damaged; export it again")
    return int(struct.unpack_from(code, content, at)[0])


def _follow(content: bytearray, at: int) -> int:
    return at + _number(content, "<I", at)


def _slot(content: bytearray, table: int, number: int) -> int:
    """Where a FlatBuffers table holds a field; -1 if it leaves it out."""
    layout = table - _number(content, "<i", table)
    is_listed = 4 + 2 * number < _number(content, "<H", layout)
    offset = _number(content, "<H", layout + 4 + 2 * number) if is_listed else 0
    return table + offset if offset else -1


def _types(content: bytearray, root: int, parent: int) -> Iterator[tuple[int, int]]:
    """For each column, where the tag of its type lies, and the type's table."""
    schema = _follow(content, _slot(content, _follow(content, root), parent))
    fields = _follow(content, _slot(content, schema, _FIELDS))
    for number in range(_number(content, "<I", fields)):
        field = _follow(content, fields + 4 + 4 * number)
        yield _slot(content, field, _TYPE_TAG), _follow(content, _slot(content, field, _TYPE))


def _patch(content: bytearray, root: int, parent: int) -> Int128Columns:
    wide = {}
    for position, (tag, table) in enumerate(_types(content, root, parent)):
        if _number(content, "B", tag) != _INT:
            continue
        width, sign = _slot(content, table, 0), _slot(content, table, 1)
        if _number(content, "<i", width) == _BITS:
            wide[position] = sign > 0 and _number(content, "B", sign) > 0
            content[tag] = _FIXED_BYTES
            struct.pack_into("<i", content, width, _BITS // 8)
    return wide


def patched_head(head: bytes) -> tuple[bytes, Int128Columns]:
    wide = _patch(content := bytearray(head), 8, _IN_MESSAGE)
    return bytes(content), wide


class PatchedFile(io.RawIOBase):
    """The file form, with its footer edited."""

    def __init__(self, file: InputFile) -> None:
        self._file, self._position = file, 0
        length = _number(bytearray(file.read(file.size - _TAIL, 4)), "<i", 0)
        self._start = file.size - _TAIL - length
        self._footer = bytearray(file.read(self._start, length + _TAIL))
        self.wide = _patch(self._footer, 0, _IN_FOOTER)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        start, stop = self._position, min(self._position + size, self._file.size)
        self._position, edge = stop, max(start, min(stop, self._start))
        edited = self._footer[edge - self._start : stop - self._start] if stop > edge else b""
        return self._file.read(start, edge - start).tobytes() + edited


def schema_to_write(schema: pa.Schema, wide: Int128Columns) -> pa.Schema:
    """A decimal's precision and scale lie where an integer's width and sign do."""
    for position, is_signed in wide.items():
        stand_in = pa.decimal128(38, int(is_signed))
        schema = schema.set(position, schema.field(position).with_type(stand_in))
    return schema


def batch_to_write(batch: pa.RecordBatch, schema: pa.Schema, wide: Int128Columns) -> pa.RecordBatch:
    arrays = [a.view(schema.types[at]) if at in wide else a for at, a in enumerate(batch.columns)]
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def _restore(content: bytearray, root: int, parent: int, wide: Int128Columns) -> None:
    for position, (tag, table) in enumerate(_types(content, root, parent)):
        if position in wide:
            content[tag] = _INT
            struct.pack_into("<i", content, _slot(content, table, 0), _BITS)


def restored(
    buffers: list[Any], wide: Int128Columns, is_file: bool, is_first: bool, is_last: bool
) -> list[Any]:
    """Edit the schema in pyarrow's output back. It comes first, and in the file form also last."""
    if not wide or not (is_first or is_last):
        return buffers
    content = bytearray(b"".join(buffers))
    if is_first:
        _restore(content, content.index(b"\xff\xff\xff\xff") + 8, _IN_MESSAGE, wide)
    if is_last and is_file:
        length = _number(content, "<i", len(content) - _TAIL)
        _restore(content, len(content) - _TAIL - length, _IN_FOOTER, wide)
    return [content]
