"""From several ways of looking, in several places, to one verdict.

Each way has a share of alpha that is fixed before any key is used. So it does not matter which of
them are run, or in what order: a later one is run only if it could add a name.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from tabwm_fast.errors import TabwmError
from tabwm_fast.model.key import Key
from tabwm_fast.model.source import AMBIGUOUS, UNSEARCHED
from tabwm_fast.schemes.detector import (
    Accusation,
    ColumnEvidence,
    Detection,
    Detector,
    Evidence,
    check_options,
)
from tabwm_fast.schemes.statistics import LN10

NOTHING_TO_TEST = "nothing to test: no numeric column holds values that could carry the mark"
_OPTIONS = (
    "--plan PLAN finds renamed columns, and the paper's schemes",
    "--rescaled finds columns that were converted, shifted or standardised",
    "--original PATH finds the mark under noise and rounding, given the unmarked table",
)


def suggestions(
    warnings: Sequence[str], has_plan: bool, is_rescaled: bool, has_original: bool
) -> tuple[str, ...]:
    """The options that were left out. The original shows all that --rescaled would."""
    given = has_plan, is_rescaled or has_original, has_original
    untried = (option for option, is_given in zip(_OPTIONS, given, strict=True) if not is_given)
    return () if NOTHING_TO_TEST in warnings else tuple(untried)


TOO_FEW = "the table has too few distinct values to give proof, even if it is marked"
# A "not found" shows the first way's columns, unless another came this near.
_NEAR_MISS = -3.0
_MOST_HINTS = 12


class WeightedTest(NamedTuple):
    name: str
    share: float
    way: Callable[[], Detector | None]
    # It is slow, and is left out once anyone's mark has been found.
    is_last_resort: bool = False


class _Finding(NamedTuple):
    log10_p: float
    place: str
    way: str
    evidence: Evidence


class ResultCombiner:
    def __init__(self, keys: Sequence[Key], alpha: float, test: str = "exact") -> None:
        check_options(alpha, test)
        self.keys, self._alpha, self.test = keys, float(alpha), test
        self.matched_rows: dict[str, int] = {}
        # Told in any case; told with a "not found"; and what makes a "not found" an error.
        self.warnings: list[str] = []
        self.hints: list[str] = []
        self.refusals: list[str] = []
        self._findings: dict[int, list[_Finding]] = {}
        self._nearest: _Finding | None = None
        self._could_prove = False

    def hear(self, place: str, attempts: Iterable[WeightedTest], share: float = 1.0) -> None:
        """`share` is this place's own."""
        named: set[int] = set()
        for attempt in attempts:
            if len(named) == len(self.keys) or (self.test == "chi2" and self._nearest):
                return
            if (named and attempt.is_last_resort) or (way := attempt.way()) is None:
                continue
            for hint in way.hints:
                notes = self.refusals if hint.startswith((AMBIGUOUS, UNSEARCHED)) else self.hints
                notes.append(f"in {place}, {hint}" if place else hint)
            if way.has_tests:
                cost = math.log10(len(self.keys) / attempt.share / share)
                self._weigh(place, attempt.name, way, cost, named)

    def _weigh(self, place: str, name: str, way: Detector, cost: float, named: set[int]) -> None:
        log10_p, threshold = np.minimum(way.log_p(self.keys) / LN10 + cost, 0), self._threshold

        def finding(at: int) -> _Finding:
            return _Finding(float(log10_p[at]), place, name, way.evidence(self.keys[at]))

        for at in set(np.flatnonzero(log10_p <= threshold).tolist()) - named:
            self._findings.setdefault(at, []).append(finding(at))
            named.add(at)
        if self._findings:
            self._nearest = self._nearest or next(iter(self._findings.values()))[0]
            return
        self._could_prove |= way.least_log_p() / LN10 + cost <= threshold
        least, nearest = float(log10_p.min()), self._nearest
        if nearest is None or least < min(nearest.log10_p, _NEAR_MISS):
            self._nearest = finding(int(log10_p.argmin()))
        elif least < nearest.log10_p:
            self._nearest = nearest._replace(log10_p=least)

    def columns_found(self, place: str, way: str) -> Iterator[ColumnEvidence]:
        for finding in chain.from_iterable(self._findings.values()):
            if (finding.place, finding.way) == (place, way):
                yield from finding.evidence.columns

    @property
    def has_found(self) -> bool:
        return bool(self._findings)

    @property
    def _threshold(self) -> float:
        return math.log10(self._alpha)

    def notes(self, is_found: bool) -> tuple[str, ...]:
        if is_found:
            return tuple(dict.fromkeys(self.warnings))
        if self.refusals:
            raise TabwmError(self.refusals[0])
        lack = [NOTHING_TO_TEST if self._nearest is None else TOO_FEW] * (not self._could_prove)
        hints = list(dict.fromkeys(self.hints))[:_MOST_HINTS]
        return (*dict.fromkeys(self.warnings), *lack, *hints)

    def _summed_up(self, at: int) -> tuple[_Finding, tuple[str, ...]]:
        findings = sorted(self._findings[at], key=lambda finding: finding.log10_p)
        return findings[0], tuple(finding.place for finding in findings if finding.place)

    def detection(self) -> Detection:
        """For one key."""
        best, places = self._summed_up(0) if self._findings else (self._nearest, ())
        exact, place, way, evidence = best or _Finding(0.0, "", "", Evidence())
        is_exact = self.test == "exact"
        log10_p = exact if is_exact else evidence.chi2_log10_p
        is_found = log10_p <= self._threshold
        self._could_prove |= bool(self._findings)
        return Detection(
            *(is_found, log10_p, self._alpha, self.test, exact),
            *(evidence.chi2, evidence.chi2_log10_p, evidence.columns),
            (() if is_exact else evidence.chi2_warnings) + self.notes(is_found),
            way if is_found else None,
            places if is_found else (),
            self.matched_rows.get(place, max(self.matched_rows.values(), default=None)),
        )

    def accusations(self, names: Sequence[str]) -> list[Accusation]:
        accused = []
        for at in self._findings:
            (log10_p, place, way, evidence), places = self._summed_up(at)
            rows = self.matched_rows.get(place)
            accused.append(Accusation(names[at], log10_p, evidence.columns, way, places, rows))
        return sorted(accused, key=lambda accusation: accusation.log10_p)
