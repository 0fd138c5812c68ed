"""Blocks of whole records, and the cells in them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import bitmap_of, floats_of
from tabwm_fast.errors import DamagedError
from tabwm_kernels.jit import Array, Bytes, Floats, Ints
from tabwm_kernels.ranges import copy_ranges
from tabwm_kernels.text import numerals
from tabwm_kernels.text.records import split_records

MAX_RECORD_BYTES = 16 << 20
NO_ESCAPE = -1
_SHORT_CHUNK = 16 << 10


class Numbers(NamedTuple):
    """Some cells, read as numbers. `described` has a row of the kernel's fields for each."""

    described: Ints
    plain: Bytes
    bounds: Ints

    def having(self, status: int) -> Array:
        found: Array = self.described[:, numerals.STATUS] == status
        return found

    def values(self) -> Floats:
        valid = bitmap_of(self.having(numerals.NUMBER))
        buffers = [valid, pa.py_buffer(self.bounds), pa.py_buffer(self.plain)]
        plain = pa.Array.from_buffers(pa.large_string(), len(self.described), buffers)
        return floats_of(plain.cast(pa.float64()))


class Spans(NamedTuple):
    """Cells, as ranges of `data`."""

    data: Bytes
    starts: Ints
    ends: Ints

    def take(self, which: Array | slice) -> "Spans":
        return Spans(self.data, *(np.ascontiguousarray(edges[which]) for edges in self[1:]))

    def text(self, position: int) -> bytes:
        return self.data[self.starts[position] : self.ends[position]].tobytes()

    def numbers(self, mark: str) -> Numbers:
        count = len(self.starts)
        plain = np.empty(int((self.ends - self.starts).sum()) + 2 * count, np.uint8)
        bounds, described = (
            np.empty(count + 1, np.int64),
            np.empty((count, numerals.FIELDS), np.int64),
        )
        numerals.read_numbers(*self, ord(mark), plain, bounds, described)
        return Numbers(described, plain, bounds)

    def to_arrow(self) -> pa.Array:
        bounds = np.append(0, np.cumsum(self.ends - self.starts))
        joined = np.empty(bounds[-1], np.uint8)
        copy_ranges(self.data, self.starts, self.ends - self.starts, joined, bounds)
        buffers = [None, pa.py_buffer(bounds), pa.py_buffer(joined)]
        return pa.Array.from_buffers(pa.large_binary(), len(self.starts), buffers)

    @classmethod
    def from_arrow(cls, array: pa.Array) -> "Spans":
        """The cells of a large binary or large string array."""
        _, offsets, data = array.buffers()
        bounds = np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)
        return cls(np.frombuffer(data, np.uint8), bounds[:-1], bounds[1:])


class Block(NamedTuple):
    """Record i has the cells from `firsts[i]` to `firsts[i + 1]`. `before` records precede it."""

    cells: Spans
    firsts: Ints
    before: int = 0
    is_last: bool = False

    @property
    def sizes(self) -> Ints:
        return np.diff(self.firsts)

    def column(self, position: int, records: Ints) -> Spans:
        """A record that stops short has empty cells."""
        wanted = self.firsts[records] + position
        present = wanted < self.firsts[records + 1]
        spans = self.cells.take(wanted * present)
        return spans._replace(ends=np.where(present, spans.ends, spans.starts))


def split(content: bytes, delimiter: str, escape: int, is_last: bool, skip: int = 0) -> Block:
    """The whole records in `content`, after `skip` bytes. The block's data ends where they do."""
    data = np.frombuffer(content, np.uint8)
    starts, ends, firsts = (np.empty(len(data) + 2, np.int64) for _ in range(3))
    count, used = split_records(data[skip:], ord(delimiter), escape, is_last, starts, ends, firsts)
    cells = firsts[count]
    spans = Spans(data[: skip + used], starts[:cells] + skip, ends[:cells] + skip)
    return Block(spans, firsts[: count + 1].copy())


def byte_order_mark(content: bytes) -> int:
    return 3 * content.startswith("\ufeff".encode())


def _with_last(chunks: Iterable[bytes]) -> Iterator[tuple[bytes, bool]]:
    """A short last chunk joins the one before, so that the closing rows come in one block."""
    held = b""
    for chunk in chunks:
        if (held and len(chunk) >= _SHORT_CHUNK) or len(held) > MAX_RECORD_BYTES // 4:
            yield held, False
            held = b""
        held += chunk
    yield held, True


def blocks_of(chunks: Iterable[bytes], delimiter: str, escape: int) -> Iterator[Block]:
    rest, before = b"", 0
    for chunk, is_last in _with_last(chunks):
        rest += chunk
        block = split(rest, delimiter, escape, is_last, 0 if before else byte_order_mark(rest))
        if count := len(block.firsts) - 1:
            yield block._replace(before=before, is_last=is_last)
            rest, before = rest[len(block.cells.data) :], before + count
        if len(rest) > MAX_RECORD_BYTES:
            raise DamagedError(
                f"row {before + 1} is over the limit of {MAX_RECORD_BYTES >> 20} MiB; look there"
                " for a quote that is never closed"
            )
    if rest:
        raise DamagedError(
            f"row {before + 1} opens a quote that is never closed; if the file is cut short, copy"
            " it again"
        )
