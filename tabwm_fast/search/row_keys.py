"""Hash the columns that identify a row, so that a key is the same whatever format stored it."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabwm_fast.arrow.cells import number_type, texts_of, to_numpy, valid_of
from tabwm_fast.arrow.numbers import numbers_in, plain
from tabwm_fast.arrow.text import Spans
from tabwm_kernels.jit import Array, Ints
from tabwm_kernels.method.joining import hash_texts, look_up

# From here on a float no longer tells whole numbers apart, so their digits are hashed.
_EXACT = 2.0**53
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DAY, _ZONE = r"-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])", r"(Z|[+-]\d\d(:?\d\d)?)"
_TIME = r"[T ]\d\d(:\d\d(:\d\d(\.\d{1,6})?)?)?"
_FINE_TIME = r"[T ]\d\d:\d\d:\d\d\.\d{7,9}"
# The forms of ISO 8601, each with the type that holds it. Nanoseconds reach only some centuries.
_TIME_FORMS = {
    rf"^\d{{4}}{_DAY}({_TIME})?$": pa.timestamp("us"),
    rf"^\d{{4}}{_DAY}{_TIME}{_ZONE}$": pa.timestamp("us", "UTC"),
    rf"^(1[7-9]|2[01])\d\d{_DAY}{_FINE_TIME}$": pa.timestamp("ns"),
    rf"^(1[7-9]|2[01])\d\d{_DAY}{_FINE_TIME}{_ZONE}$": pa.timestamp("ns", "UTC"),
}


def _mixed(hashes: Array) -> Array:
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        hashes = (hashes ^ (hashes >> np.uint64(32))) * np.uint64(multiplier)
    return hashes


def _hashes_of_times(times: pa.Array) -> Array:
    """A time counts as its milliseconds since 1970, as pandas writes it in JSON."""
    per_second = _PER_SECOND[times.type.unit]
    seconds, ticks = np.divmod(to_numpy(times, np.int64), per_second)
    milliseconds, nanoseconds = np.divmod(ticks * (10**9 // per_second), 10**6)
    whole = seconds * 1000.0 + milliseconds
    hashes = whole.view(np.uint64) ^ _mixed(nanoseconds.view(np.uint64))
    return np.where(valid_of(times), ~hashes, 0)


def _parsed_times(texts: pa.Array, kind: pa.DataType) -> pa.Array:
    """Null for a day that does not exist, such as 30 February."""
    try:
        return texts.cast(kind)
    except pa.ArrowInvalid:
        if len(texts) == 1:
            return pa.nulls(1, kind)
    half = len(texts) // 2
    return pa.concat_arrays([_parsed_times(texts[:half], kind), _parsed_times(texts[half:], kind)])


def _hashes_of_spelled_times(array: pa.Array) -> Array:
    """0 for a cell that is no time in ISO 8601. No cell bears on how another is read."""
    hashes = np.zeros(len(array), np.uint64)
    data, starts, ends = Spans.from_arrow(array)
    rows = np.flatnonzero(ends - starts >= len("2000-01-01"))
    rows = rows[(data[starts[rows] + 4] == ord("-")) & (data[starts[rows] + 7] == ord("-"))]
    for pattern, kind in _TIME_FORMS.items():
        if len(rows):
            cells = array.take(rows)
            fits = pc.match_substring_regex(cells, pattern).fill_null(False)
            has_form = fits.to_numpy(zero_copy_only=False)
            if has_form.any():
                texts = cells.filter(fits).view(pa.large_string())
                hashes[rows[has_form]] = _hashes_of_times(_parsed_times(texts, kind))
            rows = rows[~has_form]
    return hashes


def _as_text(array: pa.Array) -> pa.Array:
    try:
        return plain(array if pa.types.is_large_binary(array.type) else array.cast(pa.string()))
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return texts_of(array.to_pylist())


def _hashes_of(array: pa.Array) -> Array:
    """Blank is 0."""
    if isinstance(array.type, pa.BaseExtensionType):
        array = texts_of(array.to_pylist())
    array = plain(array)
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    if pa.types.is_timestamp(array.type):
        return _hashes_of_times(array)
    if not pa.types.is_large_binary(array.type):
        return _hashes_of_values(array)
    times = _hashes_of_spelled_times(array)
    return times if times.all() else np.where(times != 0, times, _hashes_of_values(array))


def _hashes_of_values(array: pa.Array) -> Array:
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
