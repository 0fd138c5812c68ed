"""The exact test on a tally: do the pairs of bins lean towards their green bin?

A pair leans towards the bin that holds more values. In data made without the key, that is the green
one by a fair coin. A trial sets one column's counts on one grid against one name's green bits. All
trials of a name form one test, which pays for their number. Tests on different names' bits are
independent. Bound columns count as one name.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from tabwm_fast.errors import listed
from tabwm_fast.job import Item
from tabwm_fast.model.grid import LADDER_PERIOD, Grid, is_ladder_grid
from tabwm_fast.model.key import Key, fold, green_bytes
from tabwm_fast.model.names import likely_spellings
from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import PairDifferences, Tally, tally_contents
from tabwm_fast.schemes.base import ColumnEvidence, Detector, Evidence, Recheck, strongest
from tabwm_fast.schemes.bins.detection.column_matching import former_names
from tabwm_fast.schemes.bins.detection.tallying import tally_on_grids
from tabwm_fast.schemes.plan import Plan, PlannedColumn, groups_of, name_of_bits, with_bands_split
from tabwm_fast.schemes.statistics import (
    LN10,
    combine,
    corrected_square,
    log_binomial_tail,
    log_gamma_tail,
)
from tabwm_kernels.arrays import Array, Floats, Ints
from tabwm_kernels.method.tally import count_agreement

_AT_ONCE = 1 << 20


def signs_of(keys: Sequence[Key], folded_name: str | None, pairs: int) -> Array:
    """A row for each key: 1 where a pair's second bin is green, and -1 where its first is."""
    packed = np.frombuffer(green_bytes(keys, [folded_name], -(-pairs // 8)), np.uint8)
    bits = np.unpackbits(packed.reshape(len(keys), -1), axis=1, count=pairs, bitorder="little")
    return (2 * bits.view(np.int8) - 1).astype(np.float32)


def in_batches(keys: int, numbers_for_each: int) -> Iterator[slice]:
    size = max(1, _AT_ONCE // max(numbers_for_each, 1))
    return (slice(start, start + size) for start in range(0, keys, size))


# Past this many trials, a column that is there under its own name is not sought under others.
_MOST_TRIALS = 1 << 20
_MOST_KEYED_TRIALS = 1 << 26
_SCORES_AT_ONCE = 1 << 19


class NameTest(NamedTuple):
    """The counts to try against one name's bits: those expected to match, and the others."""

    # None for the bits that all bound columns share.
    name: str | None
    expected: list[int]
    others: list[int]


def _family(grid: Grid) -> Grid | str:
    """A label that is equal for grids that differ only by a change of unit."""
    return f"{grid.width:.14e}".partition("e")[0] if is_ladder_grid(grid) else grid


def _positions_by(labels: Iterable[Item]) -> dict[Item, list[int]]:
    positions: dict[Item, list[int]] = {}
    for position, label in enumerate(labels):
        positions.setdefault(label, []).append(position)
    return positions


def _respelled_tests(probes: list[tuple[str, Grid]], keys: int) -> list[NameTest]:
    by_name, tests = _positions_by(fold(name) for name, _ in probes), []
    for spelling, names in likely_spellings(dict.fromkeys(n for n, _ in probes), keys).items():
        others = [at for name in dict.fromkeys(map(fold, names)) for at in by_name[name]]
        tests.append(NameTest(spelling, [], others))
    return tests


def _list_tests(probes: list[tuple[str, Grid]], plan: Plan | None, keys: int) -> list[NameTest]:
    by_name = _positions_by(fold(name) for name, _ in probes)
    if plan is None:
        tests = [NameTest(probes[group[0]][0], [], group) for group in by_name.values()]
        return [*tests, NameTest(None, [], list(range(len(probes))))] if probes else []

    family = cache(_family)
    by_family = _positions_by(family(grid) for _, grid in probes)
    trials = sum(len(by_family.get(family(column.grid), ())) for column in plan.columns)
    affordable = trials <= _MOST_TRIALS and trials * keys <= _MOST_KEYED_TRIALS
    sharing_bits: dict[str | None, list[PlannedColumn]] = {}
    for column in plan.columns:
        sharing_bits.setdefault(name_of_bits(column), []).append(column)
    tests = []
    for folded, columns in sharing_bits.items():
        families = {family(column.grid) for column in columns}
        present = [(p, c.grid) for c in columns for p in by_name.get(fold(c.name), ())]
        pool = sorted({p for p, _ in present if family(probes[p][1]) in families})
        expected = sorted({p for p, grid in present if probes[p][1] == grid})
        if affordable or not pool or folded is None:
            pool = sorted(p for each in families for p in by_family.get(each, ()))
        if pool:
            others = sorted(set(pool) - set(expected))
            tests.append(NameTest(None if folded is None else columns[0].name, expected, others))
    return tests


def _pooled(counted: list[PairDifferences]) -> PairDifferences:
    differences = np.zeros(len(counted[0].differences), np.int64)
    for diffs in counted:
        differences += diffs.differences
    tie_chance = max(diffs.tie_chance for diffs in counted)
    return PairDifferences(differences, sum(diffs.cells for diffs in counted), tie_chance)


def _packed(rows: list[Array], words: int) -> Array:
    packed = np.zeros((len(rows), 8 * words), np.uint8)
    for row, bits in zip(packed, rows, strict=True):
        row[: -(-len(bits) // 8)] = np.packbits(bits, bitorder="little")
    return packed.view(np.uint64)


class TrialDetector(Detector):
    """Tries counts against names. Its arrays have an entry per trial; `bounds` parts the tests."""

    def __init__(self, counted: list[PairDifferences], tests: list[NameTest]) -> None:
        self.counted, self.tests, self.has_tests = counted, tests, bool(tests)
        self._folded = [None if test.name is None else fold(test.name) for test in tests]
        self._words = max((-(-len(diffs.differences) // 64) for diffs in counted), default=0)
        self._leaning = _packed([diffs.differences != 0 for diffs in counted], self._words)
        self._towards = _packed([diffs.differences < 0 for diffs in counted], self._words)
        self.pairs: Ints = np.bitwise_count(self._leaning).sum(axis=1, dtype=np.int64)

        classes = [group for test in tests for group in (test.expected, test.others)]
        sizes = np.array(list(map(len, classes)), np.int64).reshape(-1, 2)
        self.tallies: Ints = np.fromiter(chain.from_iterable(classes), np.int64)
        self.bounds: Ints = np.append(0, np.cumsum(sizes.sum(axis=1)))
        self._test_of_trial = np.repeat(np.arange(len(tests)), sizes.sum(axis=1))
        # Where there are both, the expected trials get half of alpha and the others the rest.
        shares = np.count_nonzero(sizes, axis=1)[:, None]
        self.searched: Floats = np.repeat((sizes * shares).ravel(), sizes.ravel()).astype(float)

    def green_bits(self, keys: Sequence[Key]) -> Array:
        content = green_bytes(keys, self._folded, 8 * self._words)
        return np.frombuffer(content, np.uint64).reshape(len(keys), len(self.tests), self._words)

    def trial_outcomes(self, green: Array) -> tuple[Ints, Floats]:
        """For each key and trial: the pairs that lean green, and log p."""
        agreeing = np.empty((len(green), len(self.tallies)), np.int64)
        trials = (self._test_of_trial, self.tallies)
        count_agreement(green, self._leaning, self._towards, *trials, agreeing)
        # Many keys give few distinct outcomes.
        outcomes, where = np.unique(self.pairs[self.tallies] << 32 | agreeing, return_inverse=True)
        log_p = log_binomial_tail(outcomes & 0xFFFFFFFF, outcomes >> 32)[where]
        return agreeing, log_p.reshape(agreeing.shape)

    def paying_for_search(self, trial_log_p: Floats) -> Floats:
        paid: Floats = np.minimum(trial_log_p + np.log(self.searched), 0.0)
        return paid

    def combined(self, trial_log_p: Floats) -> Floats:
        """Each key's log p-value, from those of its trials."""
        return combine(self.best_of_tests(self.paying_for_search(trial_log_p)))

    def best_of_tests(self, trial_log_p: Floats) -> Floats:
        return np.minimum.reduceat(trial_log_p, self.bounds[:-1], axis=1)

    def log_p(self, keys: Sequence[Key]) -> Floats:
        at_once = max(1, _SCORES_AT_ONCE // max(len(self.tallies), len(self.tests) * self._words))
        batches = (keys[start : start + at_once] for start in range(0, len(keys), at_once))
        scores = (self.trial_outcomes(self.green_bits(some)) for some in batches)
        return np.concatenate([self.combined(log_p) for _, log_p in scores])

    def _perfect_log_p(self) -> Floats:
        """For each trial, the log p-value if all its pairs leaned green."""
        log_p: Floats = np.log(self.searched) - self.pairs[self.tallies] * math.log(2)
        return log_p


class HistogramDetector(TrialDetector):
    """Tests a table's tally."""

    def __init__(
        self, tally: Tally, plan: Plan | None, keys: int, other_spellings: bool = False
    ) -> None:
        counted, self.hints = tally_contents(tally)
        plan = plan and with_bands_split(plan)
        self._plan, self._other_spellings = plan, other_spellings
        self.probes, self.counted = list(counted), list(counted.values())
        if other_spellings:
            tests = _respelled_tests(self.probes, keys)
        else:
            tests = _list_tests(self.probes, plan, keys)
        for test in tests:
            if test.name is None:
                self._add_pools(test)
        super().__init__(self.counted, tests)

    def _add_pools(self, test: NameTest) -> None:
        """Bound columns are also tried added up, so that a few rows of several still give proof.

        Such a pool is appended to `counted`, and has no entry in `probes`.
        """
        by_grid: dict[Grid, list[int]] = {}
        for position in (*test.expected, *test.others):
            if (grid := self.probes[position][1]).period == LADDER_PERIOD:
                by_grid.setdefault(grid, []).append(position)
        expected = set(test.expected)
        pools = [(test.others, pool) for pool in by_grid.values() if not expected.issuperset(pool)]
        for trials, pool in [(test.expected, list(test.expected)), *pools]:
            if len(pool) > 1:
                trials.append(len(self.counted))
                self.counted.append(_pooled([self.counted[position] for position in pool]))

    def evidence(self, key: Key) -> Evidence:
        return _evidence_for(self, key, self._plan)

    def recheck_for(self, key: Key) -> Recheck | None:
        found = _Trials(self, key).marked_columns()
        # A column that this mark lacks could hold another key's in the next table.
        if not found or self._markable_columns() - {each.name for each in found}:
            return None
        is_filled = _leaves_no_room(found, [self.counted[each.tally] for each in found])
        return partial(_recheck, found) if is_filled else None

    def _markable_columns(self) -> set[str]:
        """The columns with enough values to show a mark. Without a plan, those with fractions."""
        enough = self.tallies[self._perfect_log_p() < _CLEAR_MATCH]
        probes = (self.probes[at] for at in enough.tolist() if at < len(self.probes))
        return {name for name, grid in probes if self._plan or grid.width < 1}

    def least_log_p(self) -> float:
        if self._other_spellings:  # The right spelling proves no more than the name itself would.
            return 0.0
        cases = self.best_of_tests(np.minimum(self._perfect_log_p(), 0)[None]).repeat(2, axis=0)
        if self._plan is None:  # A column carries its own bits or the shared ones, which come last.
            cases[0, -1] = cases[1, :-1] = 0.0
        return float(combine(cases).min())


# A column is reported under another name only on evidence this strong.
_CLEAR_MATCH = math.log(1e-4)
# Well under the z-score that proof in one table of many needs.
_HOPELESS_Z = 4


def green_cells(diffs: PairDifferences, green: Array) -> int:
    second = np.unpackbits(green.view(np.uint8), count=len(diffs.differences), bitorder="little")
    in_first_bins = (diffs.cells + int(diffs.differences.sum(dtype=np.int64))) // 2
    return in_first_bins - int(np.dot(diffs.differences, second.astype(np.int64)))


def _green_pairs(diffs: PairDifferences, green: Array) -> tuple[int, int]:
    """The pairs that lean green, and all that lean."""
    leaning = diffs.differences.nonzero()[0]
    second = np.unpackbits(green.view(np.uint8), bitorder="little")[leaning]
    return int(np.count_nonzero((diffs.differences[leaning] < 0) == second)), len(leaning)


class _MarkedColumn(NamedTuple):
    """Where one key's mark was found: the positions of its counts and its test, and its bits."""

    name: str
    grid: Grid
    tally: int
    test: int
    green: Array
    searched: float


class _Trials:
    """One key's outcome in every trial."""

    def __init__(self, detector: HistogramDetector, key: Key) -> None:
        self.detector, self._green = detector, detector.green_bits([key])[0]
        (self._agreeing,), (log_p,) = detector.trial_outcomes(self._green[None])
        self.log_p = detector.paying_for_search(log_p)

    def of_test(self, number: int) -> range:
        return range(*self.detector.bounds[number : number + 2])

    def best(self, trials: Sequence[int]) -> int:
        return trials[int(np.argmin(self.log_p[trials]))]

    def probe(self, trial: int) -> tuple[str, Grid] | None:
        """The trial's column and grid; None for a trial on several columns at once."""
        at, probes = self.detector.tallies[trial], self.detector.probes
        return probes[at] if at < len(probes) else None

    def marked_columns(self) -> list[_MarkedColumn]:
        """Each column that clearly carries the mark, in its best trial."""
        detector, found = self.detector, dict[str, _MarkedColumn]()
        for trial in self.log_p.argsort()[: np.count_nonzero(self.log_p < _CLEAR_MATCH)].tolist():
            if (probe := self.probe(trial)) and probe[0] not in found:
                test = int(detector.bounds.searchsorted(trial, "right")) - 1
                how = detector.tallies[trial], test, self._green[test], detector.searched[trial]
                found[probe[0]] = _MarkedColumn(*probe, *how)
        return list(found.values())

    def counted(self, number: int, trial: int) -> tuple[int, int, int]:
        """For the paper's tests: the green cells, all cells, and the trials that were searched."""
        test = self.detector.tests[number]
        diffs = self.detector.counted[self.detector.tallies[trial]]
        searched = len(test.expected) or len(test.others)
        return green_cells(diffs, self._green[number]), diffs.cells, searched

    def evidence(
        self, number: int, trial: int, marked_as: str, log_p: float, binomial: float
    ) -> ColumnEvidence:
        tally = self.detector.tallies[trial]
        (name, grid), (green, cells, _) = self.detector.probes[tally], self.counted(number, trial)
        pairs = int(self.detector.pairs[tally]), int(self._agreeing[trial])
        logs = float(log_p) / LN10, float(binomial) / LN10
        return ColumnEvidence(name, marked_as, grid.width, cells, green / cells, *pairs, *logs)


def _leaves_no_room(columns: list[_MarkedColumn], counted: list[PairDifferences]) -> bool:
    """Whether too few cells of these columns are red for a second mark in them to give proof.

    Half of another key's cells would be red, so its z-score is at most about 2 x red / sqrt(cells).
    """
    squares = 0.0
    for column, diffs in zip(columns, counted, strict=True):
        squares += 4 * (diffs.cells - green_cells(diffs, column.green)) ** 2 / diffs.cells
    return squares <= _HOPELESS_Z**2


def _recheck(columns: list[_MarkedColumn], table: Source) -> float | None:
    grids = {column.name: [column.grid] for column in columns}
    found, _ = tally_contents(table.tally(partial(tally_on_grids, grids=grids)))
    counted = [found[probe] for column in columns if (probe := column[:2]) in found]
    if len(counted) < len(columns) or not _leaves_no_room(columns, counted):
        return None
    pairs = [_green_pairs(diffs, c.green) for c, diffs in zip(columns, counted, strict=True)]
    log_p = log_binomial_tail(*np.array(pairs).T) + np.log([c.searched for c in columns])
    # Columns that share their bits are not independent, so only the best of them counts.
    best: dict[int, float] = {}
    for column, own in zip(columns, log_p.tolist(), strict=True):
        best[column.test] = min(best.get(column.test, 0.0), own)
    return float(log_gamma_tail(len(best), -sum(best.values()))[0])


def _binomial(counted: list[tuple[int, int, int]]) -> Floats:
    heads, tosses, tries = np.array(counted, float).reshape(-1, 3).T
    log_p: Floats = np.minimum(log_binomial_tail(heads, tosses) + np.log(tries), 0.0)
    return log_p


def _bound_columns(trials: _Trials, number: int, plan: Plan | None) -> list[ColumnEvidence]:
    """Each column that the plan binds, and any other that clearly carries the shared bits."""
    own, detector = trials.of_test(number), trials.detector
    expected = own[: len(detector.tests[number].expected)]
    by_column: dict[str, list[int]] = {}
    for trial in [*expected, *(own.start + np.flatnonzero(trials.log_p[own] < _CLEAR_MATCH))]:
        if probe := trials.probe(trial):
            by_column.setdefault(probe[0], []).append(trial)
    best = {name: trials.best(some) for name, some in by_column.items()}
    found = {}
    for name, trial in best.items():
        at = detector.tallies[trial]
        found[name] = detector.probes[at][1].width, detector.counted[at].location_scale
    bound = [column for group in groups_of(plan) for column in group] if plan else []
    names = former_names(bound, found)
    binomial = _binomial([trials.counted(number, trial) for trial in best.values()])
    return [
        trials.evidence(number, trial, names.get(name, name), trials.log_p[trial], log_p)
        for (name, trial), log_p in zip(best.items(), binomial, strict=True)
    ]


def _evidence_for(detector: HistogramDetector, key: Key, plan: Plan | None) -> Evidence:
    trials = _Trials(detector, key)
    (test_log_p,) = detector.best_of_tests(trials.log_p[None])
    shown, counted, tied = [], [], []
    for number, entry in enumerate(detector.tests):
        own = trials.of_test(number)
        best = trials.best(own)
        # The paper's tests stay with the expected column, so that with a plan they pay no search.
        expected = trials.best(own[: len(entry.expected)]) if entry.expected else best
        shown.append(best if trials.log_p[best] < _CLEAR_MATCH else expected)
        counted.append(trials.counted(number, expected))
        diffs, probe = detector.counted[detector.tallies[expected]], trials.probe(expected)
        if diffs.tie_chance * diffs.cells > 0.1 or probe is None:
            tied.append(probe[0] if probe else "several columns taken together")

    heads, tosses, tries = np.array(counted, float).T
    chi2 = float(corrected_square((2 * heads - tosses) / np.sqrt(tosses), tries).sum())
    chi2_log10_p = float(log_gamma_tail(len(counted) / 2, chi2 / 2)[0]) / LN10

    columns, bound, binomial = [], [], _binomial(counted)
    for number, (entry, trial) in enumerate(zip(detector.tests, shown, strict=True)):
        if entry.name is None:
            bound = _bound_columns(trials, number, plan)
        else:
            log_p = test_log_p[number]
            columns.append(trials.evidence(number, trial, entry.name, log_p, binomial[number]))
    if plan is None:
        columns = strongest(columns + bound)
    else:
        order = {column.name: position for position, column in enumerate(plan.columns)}
        columns = sorted(columns + bound, key=lambda each: order.get(each.marked_as, len(order)))
    warning = (
        f"ties in {listed(dict.fromkeys(tied))} break the chi2 test's assumption, so it can"
        " accuse unmarked data far more often than alpha; rely on the exact test"
    )
    return Evidence(tuple(columns), chi2, chi2_log10_p, (warning,) if tied else ())
