"""What is kept of each table once it is planned, to compare it with the others."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.first_rows import FirstRows
from tabwm_fast.arrow.numbers import numbers_in
from tabwm_fast.model import semantic_types
from tabwm_fast.model.column_stats import ColumnInfo, as_widened
from tabwm_fast.model.sampling import spaced_indices
from tabwm_fast.model.source import Column, Source
from tabwm_fast.model.step import Step
from tabwm_fast.schemes.plan import SALT_BYTES
from tabwm_fast.schemes.rows.hashing import hash_cells
from tabwm_fast.schemes.survey import Survey
from tabwm_kernels.arrays import Array, Floats, Ints

# These hashes only compare cells, so their salt is no secret.
SALT = bytes(SALT_BYTES)
_MOST_COLUMNS, _CELLS, _LEAST_ROWS = 64, 1 << 21, 2048
# The first rows that are read to find copies and totals; and to protect the rows that others need.
_QUICK_ROWS, _THOROUGH_ROWS = 1 << 13, 1 << 16
_LEAST_COVERAGE = 0.02
_STEPS_OF_A_DECADE = (1, -1, 2, 5)


def cells_for_each(columns: int) -> int:
    """How many to keep of each column of an export that has so many, so that memory is bounded."""
    return max(_LEAST_ROWS, _CELLS // max(columns, 1))


def names_a_key(name: str) -> bool:
    return bool(re.search(r"(?i)(?:id|key|code|sku|ref|no|num|number)$", name))


def thinned(values: Array, count: int) -> Array:
    return values[spaced_indices(len(values), count)]


class DistinctValues(NamedTuple):
    """A numeric column's sampled values, sorted, without the zeros and spikes that never move."""

    values: Floats
    # The share of its rows whose value is likely to be among those.
    coverage: float
    step: Step | None
    # "f4" also for doubles that passed through float32.
    dtype: str
    scale: float
    maximum: float
    is_whole: bool
    is_amount: bool

    def neighbours(self, values: Array) -> Iterator[Array]:
        """Some of its values, moved in turn by small round amounts: others that it could hold."""
        if not self.step:
            yield np.nextafter(values, np.inf)
            return
        unit = self.step.size
        while unit == self.step.size or unit < self.scale / 2:
            for count in _STEPS_OF_A_DECADE:
                moved = (values.astype("f8") + count * unit).round(self.step.decimals)
                yield moved.astype(values.dtype)
            unit *= 10


def firsts_of_runs(ordered: Array) -> Array:
    """Flags for the first of each run of equal values."""
    return np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]


def _distinct_values(info: ColumnInfo, first_rows: Floats, most: int) -> DistinctValues:
    stats, firsts = info.stats, firsts_of_runs(info.stats.body)
    # A value that was sampled only once stands for others that were not.
    singles = np.count_nonzero(firsts & np.append(firsts[1:], True))
    coverage = 1.0 if info.profile.complete else 1 - singles / len(stats.body)
    more = first_rows[np.isfinite(first_rows) & ~np.isin(first_rows, [0, *stats.spikes])]
    values = np.sort(np.append(stats.body[firsts], more))
    values = values[firsts_of_runs(values)]
    widened = as_widened(info)
    return DistinctValues(
        values=thinned(values, most),
        coverage=max(coverage * min(1, most / len(values)), _LEAST_COVERAGE),
        step=(widened or info).stats.step,
        dtype="f4" if widened or np.array_equal(values.astype("f4"), values) else "f8",
        scale=stats.scale,
        maximum=info.profile.maximum,
        is_whole=stats.is_whole,
        is_amount=not stats.is_whole or semantic_types.is_amount(info),
    )


def _first_rows(source: Source, wanted: Callable[[Column], bool], rows: int) -> dict[str, pa.Array]:
    flat = [column for column in source.columns if not column.parent and wanted(column)]
    likeliest = sorted(flat, key=lambda column: not semantic_types.names_a_row(column.name))
    cells = FirstRows(source, rows).columns([column.name for column in likeliest[:_MOST_COLUMNS]])
    length = max(map(len, cells.values()), default=0)
    return {c.name: cells[c.name] for c in flat if len(cells.get(c.name, ())) == length > 0}


class TableSample(NamedTuple):
    """The values of the numeric columns, and the first rows of those that may be keys or totals."""

    distinct: dict[str, DistinctValues]
    total_rows: int
    # How many first rows were read, and whether the table has no more.
    rows: int
    is_complete: bool
    numbers: dict[str, Floats]
    # For all but the columns with fractions.
    hashes: dict[str, Ints]

    @classmethod
    def of(cls, source: Source, survey: Survey, most_cells: int) -> Self:
        """Text is slow to read, so in a large table only that with the name of a key is."""
        most_rows, total = min(_QUICK_ROWS, most_cells), survey.rows.total

        def is_wanted(column: Column) -> bool:
            return bool(column.number) or total < most_rows or names_a_key(column.name)

        cells = _first_rows(source, is_wanted, most_rows)
        numbers = {name: numbers_in(own) for name, own in cells.items() if name in survey.info}
        with np.errstate(all="ignore"):
            distinct = {
                name: _distinct_values(info, numbers.get(name, np.empty(0)), most_cells)
                for name, info in survey.info.items()
                if len(info.stats.body) and not info.is_listed
            }
        sample = cls(distinct, total, 0, False, numbers, {})._with_keys(cells, most_rows)
        return sample._replace(is_complete=sample.is_complete and sample.rows >= total)

    def _may_be_a_key(self, name: str) -> bool:
        return name not in self.distinct or self.distinct[name].is_whole

    def _with_keys(self, cells: Mapping[str, pa.Array], most_rows: int) -> Self:
        keys = filter(self._may_be_a_key, cells)
        hashes = {name: hash_cells(cells[name], SALT).copy() for name in keys}
        rows = max(map(len, cells.values()), default=0)
        return self._replace(rows=rows, is_complete=rows < most_rows, hashes=hashes)

    def with_every_key(self, source: Source, most_cells: int) -> Self:
        """With more rows, of every column that could be a key; only to find references."""
        if self.is_complete:
            return self
        most_rows = min(_THOROUGH_ROWS, most_cells)
        cells = _first_rows(source, lambda column: self._may_be_a_key(column.name), most_rows)
        return self._with_keys(cells, most_rows)._replace(numbers={})
