"""Cells of text, and the numbers that they spell: in CSV, PostgreSQL's `numeric`, or vectors."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import bitmap_of, from_numpy, to_numpy, valid_of
from tabwm_fast.storage.input import allocate, duplicate
from tabwm_kernels.arrays import Array, Bytes, Floats, Ints
from tabwm_kernels.intrinsics import copy_ranges
from tabwm_kernels.method.cells import Cells
from tabwm_kernels.text import numerals, restyle


def allocate_ints(count: int) -> Ints:
    return allocate(8 * count).view(np.int64)


class ParsedNumbers(NamedTuple):
    """Some cells, read as numbers. `described` has a row of the kernel's fields for each."""

    described: Array
    values: Floats
    has_words: bool

    def having(self, status: int) -> Array:
        found: Array = self.described[:, numerals.STATUS] == status
        return found

    def take(self, some: slice) -> "ParsedNumbers":
        return ParsedNumbers(self.described[some], self.values[some], self.has_words)


class TextCells(NamedTuple):
    """Cells, as ranges of `data`."""

    data: Bytes
    starts: Ints
    ends: Ints

    def take(self, which: Array | slice) -> "TextCells":
        return TextCells(self.data, *(np.ascontiguousarray(edges[which]) for edges in self[1:]))

    def text(self, position: int) -> bytes:
        return self.data[self.starts[position] : self.ends[position]].tobytes()

    def numbers(self, marks: str) -> ParsedNumbers:
        """Parse the cells, which form one column for each decimal mark in `marks`."""
        count, signs = len(self.starts), np.frombuffer(marks.encode(), np.uint8)
        values, bounds = allocate(8 * count).view(np.float64), allocate_ints(count + 1)
        described = allocate(4 * numerals.FIELDS * count).view(np.int32)
        described = described.reshape(count, numerals.FIELDS)
        plain = allocate(int(self.ends.sum() - self.starts.sum()) + 2 * count)
        words, hard = numerals.read_numbers(*self, signs, values, described, plain, bounds)
        numbers = ParsedNumbers(described, values, words > 0)
        if hard:
            buffers = [None, pa.py_buffer(bounds), pa.py_buffer(plain)]
            rounded = pa.Array.from_buffers(pa.large_string(), hard, buffers).cast(pa.float64())
            values[numbers.having(numerals.NUMBER) & np.isnan(values)] = to_numpy(rounded, "f8")
        return numbers

    def to_arrow(self) -> pa.Array:
        bounds = np.append(0, np.cumsum(self.ends - self.starts))
        joined = np.empty(bounds[-1], np.uint8)
        copy_ranges(self.data, self.starts, self.ends - self.starts, joined, bounds)
        buffers = [None, pa.py_buffer(bounds), pa.py_buffer(joined)]
        return pa.Array.from_buffers(pa.large_binary(), len(self.starts), buffers)

    @classmethod
    def from_arrow(cls, array: pa.Array) -> "TextCells":
        """The cells of a large binary or large string array."""
        _, offsets, data = array.buffers()
        bounds = np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)
        return cls(np.frombuffer(data or b"", np.uint8), bounds[:-1], bounds[1:])


def splice_numbers(
    cells: TextCells, old: ParsedNumbers, new: Floats, marks: str, delimiter: str
) -> Bytes:
    """The text with moved values put in, each written like its neighbours.

    The cells are those of some columns in the text's order, with a decimal mark for each.
    """
    shape = len(marks), len(new) // len(marks)
    described = old.described.reshape(*shape, numerals.FIELDS)
    styles = np.zeros((len(marks), restyle.STYLE_FIELDS), np.int64)
    restyle.find_styles(cells.data, described, np.frombuffer(marks.encode(), np.uint8), styles)
    spans = cells.starts.reshape(shape), cells.ends.reshape(shape)
    values = old.values.reshape(shape), new.reshape(shape)
    room = len(cells.data) + 4 * len(new) + 4096
    while True:
        out = allocate(room)
        size = restyle.splice(cells.data, *spans, described, styles, *values, ord(delimiter), out)
        if size >= 0:
            return out[:size]
        room *= 2


_SEPARATOR = 0xFF  # No UTF-8 holds this byte.


def _numeral_cells(array: pa.Array) -> TextCells:
    array.storage.validate(full=True)  # Kernels trust the offsets.
    cells = TextCells.from_arrow(array.storage.cast(pa.large_binary()))
    return cells._replace(ends=np.where(valid_of(array), cells.ends, cells.starts))


def numeral_values(array: pa.Array) -> Floats:
    """A PostgreSQL `numeric` array as floats, with NaN for each cell that is not a number."""
    return _numeral_cells(array).numbers(".").values if len(array) else np.empty(0)


def mark_numerals(
    array: pa.Array, mark: Callable[[Cells], tuple[int, int]]
) -> tuple[pa.Array, int, int]:
    """Mark a PostgreSQL `numeric` array. Returns it, with the counts that `mark` gives."""
    if not len(array):
        return array, 0, 0
    packed = TextCells.from_arrow(_numeral_cells(array).to_arrow())
    shifts = np.arange(len(array))
    text = np.insert(packed.data, packed.ends, _SEPARATOR)
    cells = TextCells(text, packed.starts + shifts, packed.ends + shifts)
    old = cells.numbers(".")
    new = duplicate(old.values.view(np.uint8))
    marked, moved = mark(Cells(new))
    text = splice_numbers(cells, old, new.view(np.float64), ".", "\t")
    bounds = np.append(0, np.flatnonzero(text == _SEPARATOR) - shifts)
    buffers = [bitmap_of(valid_of(array)), *map(pa.py_buffer, (bounds, text[text != _SEPARATOR]))]
    stored = pa.Array.from_buffers(pa.large_string(), len(array), buffers)
    stored = stored.cast(array.type.storage_type)
    return pa.ExtensionArray.from_storage(array.type, stored), marked, moved


# The start of a vector, as Python, NumPy, JSON, PostgreSQL and Spark print one.
_OPENING = re.compile(rb"""[\s"']*(?:array)?[\[{(][\[{(\s]*[-+]?\d*\.\d*(?:[eE][-+]?\d+)?[\s,;]""")
_IS_SEPARATOR = np.isin(np.arange(256), list(b"[]{}(),;\"' \t\r\n"))
_CHECKED_CELLS = 64


def spells_vectors(texts: pa.Array) -> bool:
    cells = TextCells.from_arrow(texts[:_CHECKED_CELLS])
    return any(_OPENING.match(cells.text(at)) for at in range(len(cells.starts)))


def vectors_in(texts: pa.Array) -> pa.Array:
    """Large binary cells as lists of floats. A word becomes NaN."""
    data, starts, ends = TextCells.from_arrow(texts)
    is_inside = np.concatenate([[False], ~_IS_SEPARATOR[data[starts[0] : ends[-1]]], [False]])
    edges = np.flatnonzero(is_inside[1:] != is_inside[:-1]) + starts[0]
    words = TextCells(data, edges[0::2].copy(), edges[1::2].copy())
    bounds = np.append(words.starts.searchsorted(starts), len(words.starts))
    return pa.LargeListArray.from_arrays(from_numpy(bounds), from_numpy(words.numbers(".").values))
