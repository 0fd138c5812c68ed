"""Find, in a table's first rows, what a changed cell would contradict in its other columns."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import from_numpy, number_type
from tabwm_fast.arrow.edits import cells_at
from tabwm_fast.arrow.numbers import numbers_in
from tabwm_fast.arrow.times import DAY, seconds_in
from tabwm_fast.errors import listed
from tabwm_fast.model.sampling import spaced_indices
from tabwm_fast.schemes.plan import PlannedColumn
from tabwm_kernels.arrays import Floats, Ints
from tabwm_kernels.rows.siphash import NULL

_ROWS, _LEAST_ROWS = 2048, 30
# Real tables have faulty rows. A rule counts only if chance would often break it.
_HOLDS_IN, _BY_CHANCE = 0.995, 0.9


def _follows_from(values: Ints, groups: Ints) -> bool:
    """Whether rows of one group have one value. A group is numbered by its first row."""
    rows = np.flatnonzero((groups != np.arange(len(groups))) & (groups >= 0))
    rows = rows[(values[rows] >= 0) & (values[groups[rows]] >= 0)]
    if len(rows) < _LEAST_ROWS or np.mean(values[rows] == values[groups[rows]]) < _HOLDS_IN:
        return False
    shares = np.bincount(values[rows]) / len(rows)
    return bool(np.square(shares).sum() < _BY_CHANCE)


def _could_pass(low: Floats, high: Floats, step: float) -> bool:
    """Whether `low` keeps under `high`, by no accident, and one step could end that."""
    gaps = (high - low)[known := np.isfinite(high - low)]
    if len(gaps) < _LEAST_ROWS or np.mean(gaps >= 0) < _HOLDS_IN:
        return False
    by_chance = np.mean(np.random.default_rng(0).permutation(high[known]) >= low[known])
    return bool(by_chance < 0.97 and np.any(np.abs(gaps) <= 1.001 * step))


class ConflictSearch:
    def __init__(self, cells: Mapping[str, pa.Array], hashes: Mapping[str, Ints]) -> None:
        self._cells, self._hashes = cells, hashes
        total = min(map(len, hashes.values()), default=0)
        # The first rows hold whole groups, and the others show the rest of a sorted table.
        self._rows = np.union1d(np.arange(min(total, _ROWS)), spaced_indices(total, _ROWS))

    @cached_property
    def _groups(self) -> dict[str, Ints]:
        """For each column, the first row with each row's value; -1 for a null."""
        groups = {}
        for name, hashes in self._hashes.items():
            _, firsts, inverse = np.unique(hashes[self._rows], True, True)
            groups[name] = np.where(hashes[self._rows] == NULL, -1, firsts[inverse])
        return groups

    @cached_property
    def _numbers(self) -> dict[str, Floats]:
        numeric = {name: c for name, c in self._cells.items() if number_type(c.type)}
        return {name: numbers_in(c.take(from_numpy(self._rows))) for name, c in numeric.items()}

    @cached_property
    def _times(self) -> dict[str, Floats]:
        return {name: seconds_in(cells_at(c, self._rows)) for name, c in self._cells.items()}

    def _of_dependence(self, name: str) -> Iterator[str]:
        own, others = self._groups[name], [other for other in self._groups if other != name]
        causes = [other for other in others if _follows_from(own, self._groups[other])]
        effects = [other for other in others if _follows_from(self._groups[other], own)]
        if causes:
            yield f"{name!r} follows from {listed(causes, 3)}"
        if effects := [other for other in effects if other not in causes]:
            yield f"{name!r} determines {listed(effects, 3)}"

    def _of_order(self, planned: PlannedColumn) -> Iterator[str]:
        columns, name = self._times if planned.holds_times else self._numbers, planned.name
        own, step = columns[name], planned.width
        others = {other: values for other, values in columns.items() if other != name}
        if above := [other for other, values in others.items() if _could_pass(own, values, step)]:
            yield f"{name!r} is never above {listed(above, 3)}"
        if below := [other for other, values in others.items() if _could_pass(values, own, step)]:
            yield f"{name!r} is never below {listed(below, 3)}"

    def _of_calendar(self, planned: PlannedColumn) -> Iterator[str]:
        seconds = seconds_in(self._cells[name := planned.name])
        seconds = seconds[np.isfinite(seconds)]
        changes = np.diff(seconds)
        is_sorted = max(np.mean(changes >= 0), np.mean(changes <= 0)) >= _HOLDS_IN
        if is_sorted and np.any(np.abs(changes) <= 1.001 * planned.width):
            yield f"the rows are in order of {name!r}"
        days = np.unique(seconds // DAY)
        if planned.width == DAY and len(days) >= _LEAST_ROWS:
            skips_a_weekday = len(np.unique(days % 7)) < 7
            if skips_a_weekday or np.diff(days).min() > 1:
                yield f"{name!r} keeps to certain days of the week or the month"

    def of(self, planned: PlannedColumn) -> list[str]:
        """Each rule that holds, as a clause."""
        if planned.name not in self._hashes:
            return []
        found = list(self._of_dependence(planned.name))
        if not planned.pairs:
            found += self._of_order(planned)
        if planned.holds_times:
            found += self._of_calendar(planned)
        return found
