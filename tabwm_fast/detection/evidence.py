"""Verdicts, and the evidence behind them."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from tabwm_fast.detection import statistics
from tabwm_fast.detection.scoring import Scorer
from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.key import Key
from tabwm_fast.model.plan import Plan
from tabwm_fast.model.tally import Lean, Tally, contents
from tabwm_kernels.jit import Array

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


def _weigh(scorer: Scorer, key: Key, alpha: float, test: str) -> Detection:
    green = scorer.green_bits([key])
    (agreeing,), (trial_log_p,) = scorer.score_trials(green)
    (test_log_p,) = scorer.best_of_tests(trial_log_p[None])
    shown, counted, tied = [], [], []
    for number, (entry, start) in enumerate(zip(scorer.tests, scorer.bounds, strict=False)):
        log_p = trial_log_p[start : scorer.bounds[number + 1]]
        best = start + int(np.argmin(log_p))
        # The paper's tests stay with the expected column, so that with a plan they pay no search.
        expected = start + int(np.argmin(log_p[: len(entry.expected)])) if entry.expected else best
        shown.append(best if trial_log_p[best] < _CLEAR_MATCH else expected)
        lean = scorer.leans[scorer.tallies[expected]]
        searched = len(entry.expected) or len(entry.others)
        counted.append((_green_cells(lean, green[0, number]), lean.cells, searched))
        if lean.tie_chance * lean.cells > 0.1:
            tied.append(scorer.probes[scorer.tallies[expected]][0])

    heads, tosses, tries = np.array(counted, float).T
    binomial = np.minimum(statistics.log_binomial_tail(heads, tosses) + np.log(tries), 0.0)
    chi2 = float(statistics.corrected_square((2 * heads - tosses) / np.sqrt(tosses), tries).sum())
    chi2_log10_p = float(statistics.log_gamma_tail(len(counted) / 2, chi2 / 2)[0]) / _LN10
    exact_log10_p = float(statistics.combine(test_log_p[None])[0]) / _LN10

    columns = []
    for number, trial in enumerate(shown):
        tally = scorer.tallies[trial]
        (name, grid), lean = scorer.probes[tally], scorer.leans[tally]
        columns.append(
            ColumnEvidence(
                name,
                scorer.tests[number].name,
                grid.width,
                lean.cells,
                _green_cells(lean, green[0, number]) / lean.cells,
                int(scorer.pairs[tally]),
                int(agreeing[trial]),
                float(test_log_p[number]) / _LN10,
                float(binomial[number]) / _LN10,
            )
        )
    warnings = []
    if test == "chi2" and tied:
        warnings.append(
            f"ties in {listed(tied)} break the chi2 test's assumption, so it can accuse unmarked"
            " data far more often than alpha; rely on the exact test"
        )
    log10_p = exact_log10_p if test == "exact" else chi2_log10_p
    verdict = (log10_p <= math.log10(alpha), log10_p, float(alpha), test)
    return Detection(*verdict, exact_log10_p, chi2, chi2_log10_p, tuple(columns), tuple(warnings))


def _doubts(scorer: Scorer, hints: list[str], log10_alpha: float) -> tuple[str, ...]:
    """Why a "not found" may say little."""
    if not scorer.tests:
        return (NOTHING_TO_TEST, *hints)
    at_best = np.minimum(np.log(scorer.searched) - scorer.pairs[scorer.tallies] * math.log(2), 0)
    if statistics.combine(scorer.best_of_tests(at_best[None]))[0] / _LN10 > log10_alpha:
        return ("the table has too few distinct values to give proof, even if it is marked", *hints)
    return tuple(hints)


def judge(tally: Tally, key: Key, plan: Plan | None, alpha: float, test: str) -> Detection:
    leans, hints = contents(tally)
    scorer = Scorer(leans, plan, keys=1)
    result = Detection(False, 0.0, float(alpha), test)
    if scorer.tests:
        result = _weigh(scorer, key, alpha, test)
    if result.detected:
        return result
    return replace(result, warnings=result.warnings + _doubts(scorer, hints, math.log10(alpha)))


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
            columns = _weigh(scorer, keys[position], alpha, "exact").columns
            accused.append(Accusation(recipients[position], log10_p, columns))
    accused.sort(key=lambda accusation: accusation.log10_p)
    return accused, () if accused else _doubts(scorer, hints, math.log10(alpha) - correction)
