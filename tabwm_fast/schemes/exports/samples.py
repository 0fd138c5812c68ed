"""What is kept of each table once it is planned, to compare it with the others."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tabwm_fast.arrow.first_rows import FirstRows
from tabwm_fast.arrow.numbers import numbers_in
from tabwm_fast.model import semantic_types
from tabwm_fast.model.column_stats import ColumnInfo
from tabwm_fast.model.sampling import spaced_indices
from tabwm_fast.model.source import Source
from tabwm_fast.model.step import Step
from tabwm_fast.schemes.plan import SALT_BYTES
from tabwm_fast.schemes.rows.hashing import hash_cells
from tabwm_fast.schemes.survey import Survey
from tabwm_kernels.arrays import Array, Floats, Ints

# These hashes only compare cells, so their salt is no secret.
SALT = bytes(SALT_BYTES)
_MOST_COLUMNS, _CELLS, _ROWS = 64, 1 << 21, (2048, 1 << 16)
_LEAST_COVERAGE = 0.02
_STEPS_OF_A_DECADE = (1, -1, 2, 5)


def rows_to_sample(columns: int) -> int:
    """For each table of an export with this many columns in all, so that memory is bounded."""
    return int(np.clip(_CELLS // max(columns, 1), *_ROWS))


def thinned(values: Array, count: int) -> Array:
    return values[spaced_indices(len(values), count)]


class DistinctValues(NamedTuple):
    """A numeric column's sampled values, sorted, without the zeros and spikes that never move."""

    values: Floats
    # The share of its rows whose value is likely to be among those.
    coverage: float
    step: Step | None
    dtype: str
    scale: float
    maximum: float
    is_whole: bool
    is_amount: bool

    def neighbours(self, values: Floats) -> Iterator[Floats]:
        """Some of its values, moved in turn by small round amounts: others that it could hold."""
        if not self.step:
            is_narrow = np.array_equal(values.astype("f4"), values)
            yield np.nextafter(values.astype("f4" if is_narrow else "f8"), np.inf).astype("f8")
            return
        unit = self.step.size
        while unit == self.step.size or unit < self.scale / 2:
            for count in _STEPS_OF_A_DECADE:
                moved = (values + count * unit).round(self.step.decimals)
                yield moved.astype(self.dtype).astype("f8")
            unit *= 10


def _distinct_values(
    info: ColumnInfo, first: Floats, is_complete: bool, most: int
) -> DistinctValues:
    stats = info.stats
    values, counts = np.unique(stats.body, return_counts=True)
    # A value that was sampled only once stands for others that were not.
    coverage = (
        1.0 if is_complete or info.profile.complete else 1 - np.sum(counts == 1) / counts.sum()
    )
    values = np.setdiff1d(np.append(values, first[np.isfinite(first)]), [0, *stats.spikes])
    coverage = max(float(coverage) * min(1, most / len(values)), _LEAST_COVERAGE)
    return DistinctValues(
        values=thinned(values, most),
        coverage=coverage,
        step=stats.step,
        dtype=info.number.float_dtype,
        scale=stats.scale,
        maximum=info.profile.maximum,
        is_whole=stats.is_whole,
        is_amount=not stats.is_whole or semantic_types.is_amount(info),
    )


class TableSample:
    """The values of the numeric columns, and the first rows of those that may be keys or totals."""

    def __init__(self, source: Source, survey: Survey, most_rows: int) -> None:
        flat = [column for column in source.columns if not column.parent]
        flat.sort(key=lambda column: not semantic_types.names_a_row(column.name))
        cells = FirstRows(source, most_rows).columns([c.name for c in flat[:_MOST_COLUMNS]])
        self.rows = max(map(len, cells.values()), default=0)
        self.is_complete = self.rows < most_rows and self.rows >= survey.rows.total
        cells = {
            c.name: cells[c.name]
            for c in source.columns
            if len(cells.get(c.name, ())) == self.rows > 0
        }
        self.numbers = {name: numbers_in(own) for name, own in cells.items() if name in survey.info}
        with np.errstate(all="ignore"):
            self.distinct = {
                name: _distinct_values(
                    info, self.numbers.get(name, np.empty(0)), self.is_complete, 2 * most_rows
                )
                for name, info in survey.info.items()
                if len(info.stats.body) and not info.is_listed
            }
        # Fractions are compared by their values instead.
        self.hashes: dict[str, Ints] = {
            name: hash_cells(own, SALT).copy()
            for name, own in cells.items()
            if name not in self.distinct or self.distinct[name].is_whole
        }
