"""The way that needs only a tally: do its bins lean towards green?"""

import math
from collections.abc import Sequence

import numpy as np

from tabwm_fast.errors import listed
from tabwm_fast.model.grid import Grid
from tabwm_fast.model.key import Key
from tabwm_fast.model.tally import Lean, Tally, contents
from tabwm_fast.schemes import statistics
from tabwm_fast.schemes.bins.detection.column_matching import former_names
from tabwm_fast.schemes.bins.detection.scoring import Scorer
from tabwm_fast.schemes.detector import ColumnEvidence, Evidence, Way, strongest
from tabwm_fast.schemes.plan import Plan, groups_of
from tabwm_fast.schemes.statistics import LN10
from tabwm_kernels.jit import Array, Floats

# A column is reported under another name only on evidence this strong.
_CLEAR_MATCH = math.log(1e-4)


def _green_cells(lean: Lean, green: Array) -> int:
    second = np.unpackbits(green.view(np.uint8), count=len(lean.differences), bitorder="little")
    in_first_bins = (lean.cells + int(lean.differences.sum(dtype=np.int64))) // 2
    return in_first_bins - int(np.dot(lean.differences, second.astype(np.int64)))


class _Trials:
    """One key's outcome in every trial."""

    def __init__(self, scorer: Scorer, key: Key) -> None:
        self.scorer, self._green = scorer, scorer.green_bits([key])[0]
        (self._agreeing,), (self.log_p,) = scorer.score_trials(self._green[None])

    def of_test(self, number: int) -> range:
        return range(*self.scorer.bounds[number : number + 2])

    def best(self, trials: Sequence[int]) -> int:
        return trials[int(np.argmin(self.log_p[trials]))]

    def probe(self, trial: int) -> tuple[str, Grid] | None:
        """None for a trial on several columns at once."""
        tally = self.scorer.tallies[trial]
        return self.scorer.probes[tally] if tally < len(self.scorer.probes) else None

    def counted(self, number: int, trial: int) -> tuple[int, int, int]:
        """For the paper's tests: the green cells, all cells, and the trials that were searched."""
        test, lean = self.scorer.tests[number], self.scorer.leans[self.scorer.tallies[trial]]
        searched = len(test.expected) or len(test.others)
        return _green_cells(lean, self._green[number]), lean.cells, searched

    def evidence(
        self, number: int, trial: int, marked_as: str, log_p: float, binomial: float
    ) -> ColumnEvidence:
        tally = self.scorer.tallies[trial]
        (name, grid), (green, cells, _) = self.scorer.probes[tally], self.counted(number, trial)
        pairs = int(self.scorer.pairs[tally]), int(self._agreeing[trial])
        logs = float(log_p) / LN10, float(binomial) / LN10
        return ColumnEvidence(name, marked_as, grid.width, cells, green / cells, *pairs, *logs)


def _binomial(counted: list[tuple[int, int, int]]) -> Floats:
    heads, tosses, tries = np.array(counted, float).reshape(-1, 3).T
    log_p: Floats = np.minimum(statistics.log_binomial_tail(heads, tosses) + np.log(tries), 0.0)
    return log_p


def _bound_columns(trials: _Trials, number: int, plan: Plan | None) -> list[ColumnEvidence]:
    """Each column that the plan binds, and any other that clearly carries the shared bits."""
    own, scorer = trials.of_test(number), trials.scorer
    expected = own[: len(scorer.tests[number].expected)]
    by_column: dict[str, list[int]] = {}
    for trial in [*expected, *(own.start + np.flatnonzero(trials.log_p[own] < _CLEAR_MATCH))]:
        if probe := trials.probe(trial):
            by_column.setdefault(probe[0], []).append(trial)
    best = {name: trials.best(some) for name, some in by_column.items()}
    tallies = {name: scorer.tallies[trial] for name, trial in best.items()}
    found = {n: (scorer.probes[t][1].width, scorer.leans[t].looks) for n, t in tallies.items()}
    bound = [column for group in groups_of(plan) for column in group] if plan else []
    names = former_names(bound, found)
    binomial = _binomial([trials.counted(number, trial) for trial in best.values()])
    return [
        trials.evidence(number, trial, names.get(name, name), trials.log_p[trial], log_p)
        for (name, trial), log_p in zip(best.items(), binomial, strict=True)
    ]


def _weigh(scorer: Scorer, key: Key, plan: Plan | None) -> Evidence:
    trials = _Trials(scorer, key)
    (test_log_p,) = scorer.best_of_tests(trials.log_p[None])
    shown, counted, tied = [], [], []
    for number, entry in enumerate(scorer.tests):
        own = trials.of_test(number)
        best = trials.best(own)
        # The paper's tests stay with the expected column, so that with a plan they pay no search.
        expected = trials.best(own[: len(entry.expected)]) if entry.expected else best
        shown.append(best if trials.log_p[best] < _CLEAR_MATCH else expected)
        counted.append(trials.counted(number, expected))
        lean, probe = scorer.leans[scorer.tallies[expected]], trials.probe(expected)
        if lean.tie_chance * lean.cells > 0.1 or probe is None:
            tied.append(probe[0] if probe else "several columns taken together")

    heads, tosses, tries = np.array(counted, float).T
    chi2 = float(statistics.corrected_square((2 * heads - tosses) / np.sqrt(tosses), tries).sum())
    chi2_log10_p = float(statistics.log_gamma_tail(len(counted) / 2, chi2 / 2)[0]) / LN10

    columns, bound, binomial = [], [], _binomial(counted)
    for number, (entry, trial) in enumerate(zip(scorer.tests, shown, strict=True)):
        if entry.name is None:
            bound = _bound_columns(trials, number, plan)
        else:
            columns.append(
                trials.evidence(number, trial, entry.name, test_log_p[number], binomial[number])
            )
    if plan is None:
        columns = strongest(columns + bound)
    else:
        order = {column.name: position for position, column in enumerate(plan.columns)}
        columns = sorted(
            columns + bound, key=lambda column: order.get(column.marked_as, len(order))
        )
    warning = (
        f"ties in {listed(dict.fromkeys(tied))} break the chi2 test's assumption, so it can"
        " accuse unmarked data far more often than alpha; rely on the exact test"
    )
    return Evidence(tuple(columns), chi2, chi2_log10_p, (warning,) if tied else ())


class Counted(Way):
    def __init__(
        self, tally: Tally, plan: Plan | None, keys: int, other_spellings: bool = False
    ) -> None:
        leans, self.hints = contents(tally)
        self._plan, self._scorer = plan, Scorer(leans, plan, keys, other_spellings)
        self._other_spellings, self.has_tests = other_spellings, bool(self._scorer.tests)

    def log_p(self, keys: Sequence[Key]) -> Floats:
        return np.fromiter(self._scorer.table_log_p(keys), float)

    def evidence(self, key: Key) -> Evidence:
        return _weigh(self._scorer, key, self._plan)

    def least_log_p(self) -> float:
        if self._other_spellings:  # At most one is right, and then it is no better than its own.
            return 0.0
        scorer = self._scorer
        at_best = np.log(scorer.searched) - scorer.pairs[scorer.tallies] * math.log(2)
        cases = scorer.best_of_tests(np.minimum(at_best, 0)[None]).repeat(2, axis=0)
        if self._plan is None:  # A column carries its own bits or the shared ones, which come last.
            cases[0, -1] = cases[1, :-1] = 0.0
        return float(statistics.combine(cases).min())
