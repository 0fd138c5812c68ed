"""The exact test on loose numbers: those of a text or a table, without regard to their columns.

A column's values are among those of a fitting size and precision, so each grid counts only these.
The other numbers that it counts are noise. They weaken the test, but cannot bias it.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from tabwm_fast.model.grid import Grid, ladder_grid
from tabwm_fast.model.key import Key, fold
from tabwm_fast.model.step import THROUGH_FLOAT32, Step
from tabwm_fast.model.tally import PairDifferences
from tabwm_fast.schemes.base import (
    ColumnEvidence,
    Detector,
    Evidence,
    LooseCounts,
    LooseNumbers,
    LooseSearch,
)
from tabwm_fast.schemes.bins.detection.histogram import NameTest, TrialDetector, green_cells
from tabwm_fast.schemes.plan import Plan, PlannedColumn, name_of_bits, with_bands_split
from tabwm_fast.schemes.statistics import LN10, combine
from tabwm_kernels.arrays import Array, Floats
from tabwm_kernels.method import dispatch
from tabwm_kernels.method.cells import Cells
from tabwm_kernels.text.loose import GROUPED, PIECE, PLAIN

# With the key alone, the widths 1, 2 and 5 x 10^k count the sizes between these powers of ten, each
# plus k. Most columns lie in the first range. Coordinates, with their fine bins, need the second.
_OF_FRACTIONS, _OF_WHOLE_NUMBERS = ((2, 5), (4, 10)), (2, 6)
_POWERS = range(-30, 25)
# Beyond the first number, planned columns on one grid share a range. The second bounds the time.
_MOST_OWN_RANGES, _MOST_RANGES = 64, 256
# A trial with fewer leaning pairs could add next to no evidence, but would be paid for.
_FEWEST_PAIRS = 12
# A name is reported if chance would give so good a match, to any name, this seldom.
_CLEAR = math.log(1e-3)
BOUND_COLUMNS = "(bound columns)"


class _Filter(NamedTuple):
    """Which numbers to count on a grid."""

    minimum: float
    maximum: float
    # Their sizes are above the floor, and at most the ceiling.
    floor: float
    ceiling: float
    step: Step | None
    # They are no multiples of this. Most that are come from columns with fewer decimals.
    too_round: float | None

    def chosen(self, ordered: Floats) -> Floats:
        least, most = np.nextafter(self.floor, math.inf), self.ceiling
        lows = max(self.minimum, -most), max(self.minimum, least)
        highs = min(self.maximum, -least), min(self.maximum, most)
        spans = zip(ordered.searchsorted(lows), ordered.searchsorted(highs, "right"), strict=True)
        values = np.concatenate([ordered[start:end] for start, end in spans])
        if self.step and len(values):
            values = values[self.step.holds(values, "f8", THROUGH_FLOAT32)]
        if self.too_round and len(values):
            multiples = values / self.too_round
            values = values[np.abs(multiples - np.rint(multiples)) > 1e-6]
        return values


def _too_round_for(width: float) -> float:
    return min(1.0, 10.0 ** (math.floor(math.log10(width) + 1e-9) + 1))


@cache
def _ladder_filters() -> dict[_Filter, list[Grid]]:
    """Fractions and whole numbers are counted apart, so that ids and years hide no prices."""
    filters = {}
    for power in _POWERS:
        grids = [ladder_grid(3 * power + rung) for rung in range(3)]
        kinds = [(own, None, _too_round_for(10.0**power)) for own in _OF_FRACTIONS]
        whole = [(_OF_WHOLE_NUMBERS, Step(0), None)] if power >= 0 else []
        for (least, most), step, too_round in (*kinds, *whole):
            sizes = 10.0 ** (power + least), 10.0 ** (power + most)
            filters[_Filter(-math.inf, math.inf, *sizes, step, too_round)] = grids
    return filters


def _filter_for(columns: Sequence[PlannedColumn]) -> _Filter:
    """For columns on the same grid and step."""
    first = columns[0]
    return _Filter(
        minimum=min(column.minimum for column in columns),
        maximum=max(column.maximum for column in columns),
        floor=min(column.floor for column in columns),
        ceiling=max(column.ceiling for column in columns),
        step=first.step,
        too_round=None if first.decimals == 0 else _too_round_for(first.width),
    )


def _planned_filters(plan: Plan) -> dict[tuple[_Filter, Grid], list[PlannedColumn]]:
    columns = with_bands_split(plan).columns
    alike: dict[object, list[PlannedColumn]] = {}
    for at, column in enumerate(columns):
        label = at if len(columns) <= _MOST_OWN_RANGES else (column.grid, column.step)
        alike.setdefault(label, []).append(column)
    filters: dict[tuple[_Filter, Grid], list[PlannedColumn]] = {}
    for own in sorted(alike.values(), key=len, reverse=True)[:_MOST_RANGES]:
        filters.setdefault((_filter_for(own), own[0].grid), []).extend(own)
    return filters


def _differences(values: Floats, grids: Sequence[Grid]) -> Array:
    """As `tally_cells`, in one array. A `Tally` for every block would hold up other threads."""
    origins, widths, _ = np.array(grids).T.copy()
    bins = dispatch.tally(Cells(values.view(np.uint8)), origins, widths, grids[0].period, 1)
    rows = np.empty((len(grids), grids[0].period + 1), np.int32)
    np.subtract(bins[:, 0::2], bins[:, 1::2], out=rows[:, :-1])
    rows[:, -1] = bins.sum(axis=1)
    return rows


class _Counted(NamedTuple):
    """The numbers of one reading that passed one filter, on one grid."""

    filter: _Filter
    grid: Grid
    diffs: PairDifferences


class LooseBins(LooseSearch):
    """Counts are labelled by their decimal mark, their kind and the number of their filter.

    They have a row for each grid: the difference in each pair of bins, and then the cells.
    """

    def __init__(self, plan: Plan | None) -> None:
        self._planned = _planned_filters(plan) if plan else {}
        self._filters = [*_ladder_filters().items(), *((own, [g]) for own, g in self._planned)]
        self._sizes = np.array([(own.floor, own.ceiling) for own, _ in self._filters]).T

    def count(self, numbers: LooseNumbers) -> LooseCounts:
        counted = LooseCounts()
        for (mark, kind), values in numbers.items():
            ordered = np.sort(values[np.isfinite(values) & (values != 0)])
            if not len(ordered):
                continue
            sizes, (floors, ceilings) = np.abs(ordered), self._sizes
            for at in np.flatnonzero((floors < sizes.max()) & (sizes.min() <= ceilings)).tolist():
                own, grids = self._filters[at]
                if len(chosen := own.chosen(ordered)):
                    counted[mark, kind, at] = _differences(chosen, grids)
        return counted

    def _readings(self, counted: LooseCounts) -> Iterator[_Counted]:
        """For each decimal mark: without separators of thousands, and where it differs, with."""
        for mark, at in dict.fromkeys((mark, at) for mark, _, at in counted):
            own, grids = self._filters[at]
            plain, pieces, grouped = (counted.get((mark, k, at)) for k in (PLAIN, PIECE, GROUPED))
            for extra in [pieces] if pieces is None and grouped is None else [pieces, grouped]:
                if parts := [part for part in (plain, extra) if part is not None]:
                    for grid, row in zip(grids, np.sum(parts, axis=0), strict=True):
                        if np.count_nonzero(row[:-1]) >= _FEWEST_PAIRS:
                            yield _Counted(own, grid, PairDifferences(row[:-1], int(row[-1])))

    def with_plan(self, counted: LooseCounts) -> Detector:
        readings = [each for each in self._readings(counted) if each[:2] in self._planned]
        tests: dict[str | None, NameTest] = {}
        bound: dict[int, list[str]] = {}
        for at, reading in enumerate(readings):
            columns = self._planned[reading.filter, reading.grid]
            bound[at] = [column.name for column in columns if column.group is not None]
            for bits, column in {name_of_bits(column): column for column in columns}.items():
                name = None if bits is None else column.name
                tests.setdefault(bits, NameTest(name, [], [])).others.append(at)
        return _LooseDetector(readings, list(tests.values()), bound)

    def with_names(self, counted: LooseCounts, names: Sequence[str]) -> Detector:
        readings = [each for each in self._readings(counted) if each.filter in _ladder_filters()]
        every = list(range(len(readings)))
        # Names with the same bits would not be independent.
        distinct = {fold(name): name for name in reversed(names)}
        tests = [NameTest(name, [], every) for name in (*distinct.values(), None)]
        return _NameGuesser(readings, tests if readings else [], {})


class _LooseDetector(TrialDetector):
    def __init__(
        self, readings: list[_Counted], tests: list[NameTest], bound: dict[int, list[str]]
    ) -> None:
        """`bound` has the names of the bound columns that the plan expects in each reading."""
        super().__init__([each.diffs for each in readings], tests)
        self._readings, self._bound = readings, bound

    def least_log_p(self) -> float:
        return float(self._perfect_log_p().min()) + math.log(len(self.tests))

    def evidence(self, key: Key) -> Evidence:
        """Most names are only words of the text, so only those that clearly match are shown."""
        (green,) = bits = self.green_bits([key])
        (agreeing,), unpaid = self.trial_outcomes(bits)
        (log_p,) = self.paying_for_search(unpaid)
        shown = np.flatnonzero(log_p <= _CLEAR - math.log(len(self.tests)))
        if not len(shown) and self.combined(unpaid)[0] <= _CLEAR:
            shown = log_p.argmin(keepdims=True)
        columns: dict[str, ColumnEvidence] = {}
        for trial in shown[log_p[shown].argsort(kind="stable")].tolist():
            test, at = int(self._test_of_trial[trial]), int(self.tallies[trial])
            own, (_, grid, diffs) = self.tests[test].name, self._readings[at]
            for name in self._bound.get(at) or [BOUND_COLUMNS] if own is None else [own]:
                found = ColumnEvidence(
                    name=name,
                    marked_as=name,
                    width=grid.width,
                    cells=diffs.cells,
                    green_share=green_cells(diffs, green[test]) / diffs.cells,
                    pairs=int(self.pairs[at]),
                    green_pairs=int(agreeing[trial]),
                    log10_p=float(log_p[trial]) / LN10,
                )
                columns.setdefault(name, found)
        return Evidence(tuple(columns.values()))


class _NameGuesser(_LooseDetector):
    """It tries every name on every reading."""

    def combined(self, trial_log_p: Floats) -> Floats:
        """Half of alpha is for names that share one reading, as many similar columns do.

        They hide each other, so each alone may be too weak to pay for the choice of a width.
        """
        keys, names, readings = len(trial_log_p), len(self.tests), len(self.counted)
        by_reading = trial_log_p.reshape(keys, names, readings).swapaxes(1, 2).reshape(-1, names)
        shared = combine(by_reading).reshape(keys, readings).min(axis=1) + math.log(readings)
        best: Floats = np.minimum(super().combined(trial_log_p), shared) + math.log(2)
        return np.minimum(best, 0.0)
