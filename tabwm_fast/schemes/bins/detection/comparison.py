"""Match a suspect's rows with the original's, by key or by order, and compare them in one pass.

Key columns are hashed so that a key is the same whatever format stored it.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tabwm_fast.arrow.batches import TableSource, head_of
from tabwm_fast.arrow.cells import from_numpy, number_type, texts_of, to_numpy, valid_of
from tabwm_fast.arrow.numbers import WHOLE_FLOAT_LIMIT, columns_or_nulls, numbers_in, plain_array
from tabwm_fast.arrow.text import TextCells
from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.key import Key, fold
from tabwm_fast.model.names import NameIndex, pair_names
from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import Hint, sum_tallies
from tabwm_fast.schemes.base import Detector, PlanOptions
from tabwm_fast.schemes.bins.detection.histogram import HistogramDetector
from tabwm_fast.schemes.bins.detection.residual import (
    MOST_COLUMNS,
    ColumnSums,
    ResidualDetector,
    correlated_columns,
)
from tabwm_fast.schemes.bins.detection.tallying import holding_numbers, sampled_stats
from tabwm_fast.schemes.bins.planning.draft import Draft
from tabwm_fast.schemes.bins.planning.planner import survey_for
from tabwm_fast.schemes.bins.planning.selection import LADDER
from tabwm_fast.schemes.plan import Plan, PlannedColumn, split_bands
from tabwm_kernels.arrays import Array, Floats, Ints
from tabwm_kernels.method.residuals import hash_texts, look_up

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DAY, _ZONE = r"-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])", r"(Z|[+-]\d\d(:?\d\d)?)"
_TIME_OF_DAY = r"[T ]\d\d(:\d\d(:\d\d(\.\d{1,6})?)?)?"
_FINE_TIME = r"[T ]\d\d:\d\d:\d\d\.\d{7,9}"
# The forms of ISO 8601, each with the type that holds it. Nanoseconds reach only some centuries.
_TIME_FORMS = {
    rf"^\d{{4}}{_DAY}({_TIME_OF_DAY})?$": pa.timestamp("us"),
    rf"^\d{{4}}{_DAY}{_TIME_OF_DAY}{_ZONE}$": pa.timestamp("us", "UTC"),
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
    """Hash the cells that are ISO 8601 times, each by its own form. The others get 0."""
    hashes = np.zeros(len(array), np.uint64)
    data, starts, ends = TextCells.from_arrow(array)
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
        is_text = pa.types.is_large_binary(array.type)
        return plain_array(array if is_text else array.cast(pa.string()))
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return texts_of(array.to_pylist())


def _hashes_of(array: pa.Array) -> Array:
    """A hash of each cell, and 0 for a blank one."""
    if isinstance(array.type, pa.BaseExtensionType):
        array = texts_of(array.to_pylist())
    array = plain_array(array)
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
    is_text = ~(np.abs(numbers) < WHOLE_FLOAT_LIMIT) & ~is_blank
    if is_text.any() and not (is_number and is_number.is_float):
        cells = TextCells.from_arrow(_as_text(array))
        hash_texts(*cells, of_text := np.empty(len(array), np.uint64))
        hashes = np.where(is_text, of_text, hashes)
        is_blank |= cells.ends == cells.starts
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


_CHUNK_CELLS, _LEAST_ROWS, _MOST_ROWS = 1 << 21, 2048, 1 << 17


class ComparedTable(NamedTuple):
    """A table, the columns to compare, and those that identify a row."""

    source: Source
    names: list[str]
    on: list[str]


def _batches(side: ComparedTable) -> Iterator[pa.RecordBatch]:
    return filter(len, side.source.rows({*side.names, *side.on}, verbatim=side.on))


def _matrix(batch: pa.RecordBatch, names: list[str], rows: Array | slice = slice(None)) -> Floats:
    return np.stack([numbers_in(array)[rows] for array in columns_or_nulls(batch, names)])


def _in_chunks(pieces: Iterable[Floats], size: int) -> Iterator[Floats]:
    """Regroup the rows into chunks of `size`. The last takes the rest, up to twice as many."""
    held: list[Floats] = []
    rows = 0
    for piece in pieces:
        held.append(piece)
        if (rows := rows + piece.shape[1]) >= 2 * size:
            joined, cut = np.hstack(held), (rows // size - 1) * size
            yield from (joined[:, start : start + size] for start in range(0, cut, size))
            held, rows = [joined[:, cut:]], rows - cut
    if rows:
        yield np.hstack(held)


class RowMatcher:
    """Puts matching rows side by side. Its counts are complete once `chunks` has ended."""

    def __init__(self, original: ComparedTable, suspect: ComparedTable) -> None:
        self._original, self._suspect = original, suspect
        self.suspect_rows, self.repeats, self.differ_in_length = 0, 0, False

    def chunks(self) -> Iterator[tuple[Floats, Floats]]:
        """Matched rows of the original and of the suspect. Each has a row for each column."""
        width = len(self._original.names)
        size = _CHUNK_CELLS // (width + len(self._suspect.names))
        pieces = self._by_key() if self._original.on else self._by_order()
        for chunk in _in_chunks(pieces, min(max(size, _LEAST_ROWS), _MOST_ROWS)):
            yield chunk[:width], chunk[width:]

    def _by_order(self) -> Iterator[Floats]:
        originals = (_matrix(batch, self._original.names) for batch in _batches(self._original))
        left = next(originals, None)
        for batch in _batches(self._suspect):
            self.suspect_rows += len(batch)
            right = _matrix(batch, self._suspect.names)
            while left is not None and (rows := min(left.shape[1], right.shape[1])):
                yield np.vstack([left[:, :rows], right[:, :rows]])
                left = left[:, rows:] if left.shape[1] > rows else next(originals, None)
                right = right[:, rows:]
            self.differ_in_length |= right.size > 0
        self.differ_in_length |= left is not None

    def _held_suspect(self) -> tuple[RowIndex, list[Floats]]:
        hashes = [np.empty(0, np.uint64)]
        pieces: list[list[Floats]] = [[np.empty(0)] for _ in self._suspect.names]
        for batch in _batches(self._suspect):
            self.suspect_rows += len(batch)
            hashes.append(hash_rows(columns_or_nulls(batch, self._suspect.on)))
            arrays = columns_or_nulls(batch, self._suspect.names)
            for own, array in zip(pieces, arrays, strict=True):
                own.append(numbers_in(array))
        # One column at a time, so that the table is never held twice.
        columns = [np.concatenate(pieces.pop(0)) for _ in self._suspect.names]
        return RowIndex(np.concatenate(hashes)), columns

    def _by_key(self) -> Iterator[Floats]:
        index, columns = self._held_suspect()
        for batch in _batches(self._original):
            mine, theirs = index.take(hash_rows(columns_or_nulls(batch, self._original.on)))
            self.repeats = index.repeats
            for start in range(0, len(mine), _MOST_ROWS):
                some = slice(start, start + _MOST_ROWS)
                original = _matrix(batch, self._original.names, mine[some])
                yield np.vstack([original, *(column[theirs[some]] for column in columns)])


_USUAL_MS, _MOST_PLANNED, _PLANNED_ROWS = (1000, 500, 200, 100, 50, 20, 10, 4), 100, 1 << 16


def _joined_column(batches: list[pa.RecordBatch], name: str) -> pa.Array | pa.ChunkedArray:
    arrays = [columns_or_nulls(batch, [name])[0] for batch in batches]
    if len({array.type for array in arrays}) == 1 and number_type(arrays[0].type):
        return pa.chunked_array(arrays)
    return from_numpy(np.concatenate(list(map(numbers_in, arrays))))


def _likely_plans(original: Source, names: list[str]) -> list[tuple[PlannedColumn, ...]]:
    """What `embed` would plan for its first rows. Only a plan says which columns are bound."""
    if not 0 < len(names) <= _MOST_PLANNED:
        return []
    batches = filter(len, original.rows(names, head_only=original.one_pass))
    if not (head := list(head_of(batches, len, _PLANNED_ROWS))):
        return []
    table = pa.Table.from_arrays([_joined_column(head, name) for name in names], names)
    survey, selection = survey_for(TableSource(table, original.job), PlanOptions())
    return [Draft(survey, selection._replace(m=m)).columns for m in _USUAL_MS]


# The chance that an unmarked original is refused, whatever alpha is.
_SURELY_MARKED = math.log(1e-6)
# Fewer matched rows than this share may be why no mark was found.
_NEARLY_ALL_ROWS = 0.9
_GIVE_ON = "name the columns that identify a row with --on, such as --on id"


def _bands_by_name(columns: Sequence[PlannedColumn]) -> dict[str, list[PlannedColumn]]:
    """Where a ledger's plans give a name several grids, the last plan counts."""
    bands: dict[str, list[PlannedColumn]] = {}
    for band in (band for column in columns for band in split_bands(column)):
        name = fold(band.name)
        bands[name] = [*bands.get(name, ()), band] if band.ceiling < math.inf else [band]
    return bands


def _empty_sums(
    source: Source, on: list[str], suspects: list[str], plan: Plan | None
) -> tuple[list[ColumnSums], int]:
    """Sums for the original's columns that may be in the suspect; and the number left out."""
    numbers = holding_numbers(source, on)
    names, planned = list(numbers), _bands_by_name(plan.columns if plan else ())
    by_name = pair_names(names, suspects)
    wanted = [n for at, n in enumerate(names) if at in by_name or len(by_name) < len(suspects)]
    first = {names[at] for at in by_name}
    wanted.sort(key=lambda name: (fold(name) not in planned, name not in first))
    chosen = {name: numbers[name] for name in wanted[:MOST_COLUMNS]}
    described = sampled_stats(source, chosen, whole=False).items()
    # An archive's tables may all be compared with this one original.
    likely = source.cached(("likely plans", *chosen), partial(_likely_plans, source, list(chosen)))
    plans = [planned, *map(_bands_by_name, likely)]
    sums = [
        ColumnSums(name, stats, [each.get(fold(name), []) for each in plans], len(chosen))
        for name, stats in described
    ]
    return [column for column in sums if column.sums], len(wanted) - len(chosen)


def _refuse_marked(columns: Sequence[ColumnSums], plan: Plan | None, keys: Sequence[Key]) -> None:
    counted = sum_tallies(column.tally for column in columns)
    # The ladder's widths are all tried anyway.
    for given in (None, plan) if plan and plan.scheme != LADDER else (None,):
        detector = HistogramDetector(counted, given, len(keys))
        log_p = detector.log_p(keys).min() if detector.has_tests else 0.0
        if log_p + math.log(2 * len(keys)) <= _SURELY_MARKED:
            raise TabwmError(
                "the original is itself marked with this key, which would void the test; give"
                " --original the table as it was before `tabwm embed`"
            )


def _add_chunks(
    matcher: RowMatcher, columns: list[ColumnSums], suspect: ComparedTable
) -> tuple[int, int]:
    """Returns the rows that were put side by side, and those of them whose values agree."""
    by_name = pair_names([column.name for column in columns], suspect.names)
    # Row numbers agree in any order, so only columns with fractions decide, if there are any.
    deciding = [at for at in by_name if not columns[at].stats.is_whole] or list(by_name)
    paired = agreeing = 0

    for xs, ys in matcher.chunks():
        pairs = correlated_columns(xs, ys, by_name)
        paired += xs.shape[1]
        if pairs and (suspect.on or 2 * sum(at in pairs for at in deciding) >= len(deciding)):
            agreeing += xs.shape[1]
        tasks = [(columns[x], xs[x], ys[y], suspect.names[y]) for x, y in pairs.items()]
        list(suspect.source.job.map(lambda task: ColumnSums.add(*task), tasks))
    return paired, agreeing


def _matching_problem(
    matcher: RowMatcher, on: Sequence[str], paired: int, agreeing: int
) -> str | None:
    rows, keys = matcher.suspect_rows, ", ".join(on)
    if not on and (agreeing < rows or matcher.differ_in_length):
        fault = "their values do not agree" if agreeing < paired else "their numbers differ"
        return f"the rows cannot all be matched with the original's by order: {fault}; {_GIVE_ON}"
    if on and not paired:
        return f"none of the {rows:,} rows has a {keys} that the original has; {_GIVE_ON}"
    if on and 10 * matcher.repeats > paired:
        return (
            f"the rows cannot be matched by {keys}, which repeats in the original; name more"
            " columns with --on"
        )
    if on and not agreeing:
        return f"in the rows with the same {keys}, no column follows the original's; check --on"
    return None


def _unmatched(problem: str) -> Detector:
    """A detector with no tests. Another detector may still find the table's mark."""
    detector = ResidualDetector([])
    detector.matched_rows, detector.matching_problem = 0, problem
    return detector


def compare(
    original: Source, suspect: Source, on: Sequence[str], plan: Plan | None, keys: Sequence[Key]
) -> Detector:
    """Build the detector that compares with the original, which must carry no key's mark."""
    key_columns = []
    for table, called in ((original, "the original"), (suspect, "the suspect")):
        found, missing = NameIndex(table.columns).spelled_here(on)
        if missing:
            return _unmatched(
                f"{called} has no column {listed(missing)}; --on must name columns that both tables"
                f" have. Its columns are: {listed(column.name for column in table.columns)}"
            )
        key_columns.append(found)
    own_keys, their_keys = key_columns
    names = list(holding_numbers(suspect, their_keys))
    columns, left_out = _empty_sums(original, own_keys, names, plan)
    if not (names and columns):
        return _unmatched("the suspect and the original have no numbers to compare; check --on")
    theirs = ComparedTable(suspect, names, their_keys)
    matcher = RowMatcher(ComparedTable(original, [c.name for c in columns], own_keys), theirs)
    paired, agreeing = _add_chunks(matcher, columns, theirs)
    _refuse_marked(columns, plan, keys)
    detector = ResidualDetector(columns)
    how = ", ".join(own_keys) if on else f"order; if they were sorted or mixed, {_GIVE_ON}"
    if agreeing < _NEARLY_ALL_ROWS * matcher.suspect_rows:
        rows = f"{agreeing:,} of {matcher.suspect_rows:,} rows"
        detector.hints = [Hint(f"only {rows} were matched with the original's, by {how}")]
    if left_out:
        detector.warnings = [f"{left_out:,} columns were not compared; a plan picks those that are"]
    detector.matched_rows = agreeing
    detector.matching_problem = _matching_problem(matcher, own_keys, paired, agreeing)
    return detector
