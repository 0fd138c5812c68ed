"""Hash the columns that identify a row, so that a key is the same whatever format stored it."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import number_type, texts_of, to_numpy, valid_of
from tabwm_fast.arrow.numbers import numbers_in, plain
from tabwm_fast.arrow.spans import Spans
from tabwm_kernels.jit import Array, Ints
from tabwm_kernels.method.joining import hash_texts, look_up

# From here on a float no longer tells whole numbers apart, so their digits are hashed.
_EXACT = 2.0**53
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


def _mixed(hashes: Array) -> Array:
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        hashes = (hashes ^ (hashes >> np.uint64(32))) * np.uint64(multiplier)
    return hashes


def _as_times(array: pa.Array) -> pa.Array:
    """Dates, and text in ISO 8601, as timestamps."""
    if pa.types.is_date(array.type):
        return array.cast(pa.timestamp("ms"))
    if pa.types.is_large_binary(array.type):
        cells = Spans.from_arrow(array)
        filled = np.flatnonzero(cells.ends > cells.starts)
        if len(filled) and cells.text(filled[0])[4:8:3] == b"--":
            valid = pa.py_buffer(np.packbits(cells.ends > cells.starts, bitorder="little"))
            buffers = [valid, *cells.to_arrow().buffers()[1:]]
            text = pa.Array.from_buffers(pa.large_string(), len(array), buffers)
            for zone in (None, "UTC"):
                with suppress(pa.ArrowInvalid):
                    return text.cast(pa.timestamp("ns", zone))
    return array


def _as_text(array: pa.Array) -> pa.Array:
    try:
        return plain(array if pa.types.is_large_binary(array.type) else array.cast(pa.string()))
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return texts_of(array.to_pylist())


def _hashes_of(array: pa.Array) -> Array:
    """A time counts as its milliseconds since 1970, as pandas writes it in JSON. Blank is 0."""
    if isinstance(array.type, pa.BaseExtensionType):
        array = texts_of(array.to_pylist())
    array = _as_times(plain(array))
    if pa.types.is_timestamp(array.type):
        whole, rest = np.divmod(to_numpy(array, np.int64) * _NANOSECONDS[array.type.unit], 10**6)
        hashes = whole.astype(float).view(np.uint64) ^ _mixed(rest.view(np.uint64))
        return np.where(valid_of(array), ~hashes, 0)
    numbers = numbers_in(array) + 0.0
    hashes, is_blank = ~numbers.view(np.uint64), ~valid_of(array)
    if is_number := number_type(array.type):
        is_blank |= np.isnan(numbers)
    is_text = ~(np.abs(numbers) < _EXACT) & ~is_blank
    if is_text.any() and not (is_number and is_number.is_float):
        cells = Spans.from_arrow(_as_text(array))
        hash_texts(*cells, of_text := np.empty(len(array), np.uint64))
        hashes, is_blank = (
            np.where(is_text, of_text, hashes),
            is_blank | (cells.ends == cells.starts),
        )
    return np.where(is_blank, 0, hashes)


def hash_rows(columns: Sequence[pa.Array]) -> Array:
    """0 for a row whose cells are all blank, which matches nothing."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = _mixed(hashes + _hashes_of(column))
    return hashes


class RowIndex:
    """The suspect's rows, by their hashes. Each is handed out once."""

    def __init__(self, hashes: Array) -> None:
        self._rows = np.argsort(hashes)[np.count_nonzero(hashes == 0) :]
        self._ordered, self._is_taken = hashes[self._rows], np.zeros(len(self._rows), bool)
        bits = max(1, len(self._rows).bit_length() - 1)
        self._shift = np.uint64(64 - bits)
        sizes = np.bincount((self._ordered >> self._shift).view(np.int64), minlength=1 << bits)
        self._buckets = np.append(0, np.cumsum(sizes))
        # Rows of the original whose key an earlier one had too.
        self.repeats = 0

    def take(self, hashes: Array) -> tuple[Ints, Ints]:
        """The matches, as positions among these hashes and rows of the suspect."""
        firsts, counts = np.empty((2, len(hashes)), np.int64)
        look_up(self._ordered, self._buckets, self._shift, hashes, firsts, counts)
        found = np.flatnonzero(counts)
        fresh = found[~self._is_taken[firsts[found]]]
        fresh = fresh[np.sort(np.unique(firsts[fresh], return_index=True)[1])]
        self._is_taken[firsts[fresh]] = True
        self.repeats += len(found) - len(fresh)
        firsts, counts = firsts[fresh], counts[fresh]
        places = np.arange(counts.sum()) + (firsts - (np.cumsum(counts) - counts)).repeat(counts)
        return fresh.repeat(counts), self._rows[places]
