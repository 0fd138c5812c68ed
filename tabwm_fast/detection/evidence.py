"""Verdicts, and the evidence behind them."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from tabwm_fast.detection import statistics
from tabwm_fast.detection.likeness import former_names
from tabwm_fast.detection.scoring import Scorer
from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.grid import Grid
from tabwm_fast.model.key import Key
from tabwm_fast.model.plan import Plan, groups_of
from tabwm_fast.model.source import AMBIGUOUS
from tabwm_fast.model.tally import Lean, Tally, contents
from tabwm_kernels.jit import Array, Floats

TESTS = ("exact", "chi2")
NOTHING_TO_TEST = "nothing to test: no numeric column holds values that could carry the mark"
_LN10 = math.log(10)
# A column is reported under another name only on evidence this strong.
_CLEAR_MATCH = math.log(1e-4)


@dataclass(frozen=True)
class ColumnEvidence:
    name: str
    # The name that the column had when it was marked.
    marked_as: str
    width: float
    cells: int
    green_share: float
    pairs: int
    green_pairs: int
    log10_p: float
    # The paper's test for one column. Ties break it.
    binomial_log10_p: float


@dataclass(frozen=True)
class Detection:
    detected: bool
    log10_p: float
    alpha: float
    test: str
    exact_log10_p: float = 0.0
    # The paper's test for a table. Ties break it.
    chi2: float = 0.0
    chi2_log10_p: float = 0.0
    columns: tuple[ColumnEvidence, ...] = ()
    warnings: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.detected

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class Accusation:
    """`log10_p` is corrected for the number of recipients; the columns' evidence is not."""

    recipient: str
    log10_p: float
    columns: tuple[ColumnEvidence, ...] = field(repr=False)


def check_options(alpha: float, test: str = "exact") -> None:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise TabwmError(f"alpha must be above 0 and below 1, such as 1e-6, not {alpha!r}")
    if test not in TESTS:
        raise TabwmError(f"the test must be one of {listed(TESTS)}, not {test!r}")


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
        logs = float(log_p) / _LN10, float(binomial) / _LN10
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


def _weigh(scorer: Scorer, key: Key, plan: Plan | None, alpha: float, test: str) -> Detection:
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
    chi2_log10_p = float(statistics.log_gamma_tail(len(counted) / 2, chi2 / 2)[0]) / _LN10
    exact_log10_p = float(statistics.combine(test_log_p[None])[0]) / _LN10

    columns, bound, binomial = [], [], _binomial(counted)
    for number, (entry, trial) in enumerate(zip(scorer.tests, shown, strict=True)):
        if entry.name is None:
            bound = _bound_columns(trials, number, plan)
        else:
            columns.append(
                trials.evidence(number, trial, entry.name, test_log_p[number], binomial[number])
            )
    if plan is None:
        shared = {column.name: column for column in bound}
        columns = [min(c, shared.get(c.name, c), key=lambda each: each.log10_p) for c in columns]
    else:
        order = {column.name: position for position, column in enumerate(plan.columns)}
        columns = sorted(
            columns + bound, key=lambda column: order.get(column.marked_as, len(order))
        )
    warnings = []
    if test == "chi2" and tied:
        warnings.append(
            f"ties in {listed(dict.fromkeys(tied))} break the chi2 test's assumption, so it can"
            " accuse unmarked data far more often than alpha; rely on the exact test"
        )
    log10_p = exact_log10_p if test == "exact" else chi2_log10_p
    verdict = (log10_p <= math.log10(alpha), log10_p, float(alpha), test)
    return Detection(*verdict, exact_log10_p, chi2, chi2_log10_p, tuple(columns), tuple(warnings))


def _doubts(
    scorer: Scorer, plan: Plan | None, hints: list[str], log10_alpha: float
) -> tuple[str, ...]:
    """Why a "not found" may say little."""
    for hint in hints:
        if hint.startswith(AMBIGUOUS):
            raise TabwmError(hint)
    if not scorer.tests:
        return (NOTHING_TO_TEST, *hints)
    at_best = np.minimum(np.log(scorer.searched) - scorer.pairs[scorer.tallies] * math.log(2), 0)
    cases = scorer.best_of_tests(at_best[None]).repeat(2, axis=0)
    if plan is None:  # A column carries its own bits or the shared ones, which come last.
        cases[0, -1] = cases[1, :-1] = 0.0
    if statistics.combine(cases).min() / _LN10 > log10_alpha:
        return ("the table has too few distinct values to give proof, even if it is marked", *hints)
    return tuple(hints)


def judge(tally: Tally, key: Key, plan: Plan | None, alpha: float, test: str) -> Detection:
    leans, hints = contents(tally)
    scorer = Scorer(leans, plan, keys=1)
    result = Detection(False, 0.0, float(alpha), test)
    if scorer.tests:
        result = _weigh(scorer, key, plan, alpha, test)
    if result.detected:
        return result
    return replace(
        result, warnings=result.warnings + _doubts(scorer, plan, hints, math.log10(alpha))
    )


def accuse(
    tally: Tally, key: Key, recipients: Sequence[str], plan: Plan | None, alpha: float
) -> tuple[list[Accusation], tuple[str, ...]]:
    """The accused, strongest first; and if there are none, any doubts about that."""
    leans, hints = contents(tally)
    scorer = Scorer(leans, plan, len(recipients))
    keys = [key.for_recipient(name) for name in recipients]
    correction, accused = math.log10(len(recipients)), []
    for position, log_p in enumerate(scorer.table_log_p(keys) if scorer.tests else ()):
        if (log10_p := log_p / _LN10 + correction) <= math.log10(alpha):
            columns = _weigh(scorer, keys[position], plan, alpha, "exact").columns
            accused.append(Accusation(recipients[position], log10_p, columns))
    accused.sort(key=lambda accusation: accusation.log10_p)
    return accused, () if accused else _doubts(scorer, plan, hints, math.log10(alpha) - correction)
