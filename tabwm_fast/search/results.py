"""Combine what several detectors find, in several tables, into one result.

Each detector has a share of alpha that is fixed before any key is used. So it does not matter which
of them are run, or in what order: a later one is run only if it could name another key.
"""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from tabwm_fast.display import Summarised, p_value
from tabwm_fast.errors import NEEDS_ITS_PLAN, TabwmError, TabwmWarning, counted, listed
from tabwm_fast.model.key import Key
from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import Hint
from tabwm_fast.pipeline.ledger.lines import LedgerEntry
from tabwm_fast.schemes.base import ColumnEvidence, Detector, Evidence, WeightedTest
from tabwm_fast.schemes.plan import Plan

_RESTORE_ANCHORS = (
    "rows are chosen by {}: if those values were renumbered or rewritten, restore them, with any"
    " dates written as 2024-03-31 12:00:00"
)
# A "not found" shows the first detector's columns, unless another reached this log10 p.
_NEAR_MISS = -3.0
_MOST_HINTS = 12
_NO_ALL_CLEAR = {
    "unsearched": "the mark was not found, but not everything was searched",
    "ambiguous": "the mark was not found, but the file is ambiguous",
}


TESTS = ("exact", "chi2")
Columns = tuple[ColumnEvidence, ...]


@dataclass(frozen=True)
class Detection(Summarised):
    """What `detect` found. It is true if the mark was found.

    Attributes
    ----------
    detected : bool
        Whether the p-value is at most `alpha`.
    log10_p : float
        The base-10 logarithm of the p-value, which bounds the chance that data made without the
        key would match it this well.
    alpha : float
        The largest p-value that counts as proof.
    test : str
        The test that gave the verdict: ``"exact"`` or ``"chi2"``.
    exact_log10_p : float
        The exact test's result, whichever test gave the verdict.
    chi2 : float
        The statistic of the paper's test.
    chi2_log10_p : float
        The result of the paper's test.
    columns : tuple
        The evidence in each column. Each item has these fields:

        - `name`; `marked_as`, the name that it was marked under; and its `table`, if known.
        - `cells`, the values tested; and `green_share`, the share of them that match the key.
        - `width`, the bin width that matched best.
        - `pairs`, the pairs of bins tested; and `green_pairs`, those that match the key.
        - `log10_p`, for this column alone; and `binomial_log10_p`, from the paper's test.
        - `factor` and `offset`, with `original` or `rescaled`: the column is the marked one
          times the factor, plus the offset. `is_guessed` says that others would fit too.
        - `mark_id`, under the rows scheme: a public name for the plan.
    way : str or None
        What found the mark: ``"plan"``, ``"key alone"`` or ``"respelled"``, each perhaps with
        ``", numbers as text"``; or ``"loose numbers"``, ``"original"``, ``"rescaled"`` or
        ``"rows"``.
    places : tuple of str
        The sheets, tables or members of an archive that carry the mark, strongest first.
    matched_rows : int or None
        With `original`: the rows that were matched with it.
    fingerprint : str or None
        That of the key whose mark was found.
    from_sample : bool
        With `quick`: whether the sample gave proof.
    bytes_read : int or None
        With `quick`, on files: how much of them was read.
    bytes_total : int or None
        With `quick`, on files: their size.
    warnings : tuple of str
        Why the result may say less than it seems to.
    suggestions : tuple of str
        If the mark was not found, what else to try.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> key = tw.Key.generate()
    >>> found = tw.detect(tw.embed(table, key), key)
    >>> found.log10_p < -100, found.to_dict()["way"]
    (True, 'key alone')
    >>> found.save_report("report.html")
    """

    # Not a field, so that `to_dict`, `vars` and pickles leave it out.
    __slots__ = ("_save_report",)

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
    way: str | None = None
    # The sheets, tables or members that carry the mark, strongest first.
    places: tuple[str, ...] = ()
    matched_rows: int | None = None
    suggestions: tuple[str, ...] = ()
    # With `quick`: whether a sample gave proof; and for files, the bytes read and those in all.
    from_sample: bool = False
    bytes_read: int | None = None
    bytes_total: int | None = None
    # That of the key whose mark was found.
    fingerprint: str | None = None

    def __bool__(self) -> bool:
        return self.detected

    def to_dict(self) -> dict[str, Any]:
        """Convert it to plain values, for JSON.

        Returns
        -------
        dict
            What ``tabwm detect --json`` prints.
        """
        return asdict(self)

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write the evidence as one web page, for a reader who is no statistician.

        The page gives the hash of each file that was searched, so those files are read again.

        Parameters
        ----------
        path : path
            A file or a URI. An older report there is replaced.

        Raises
        ------
        TabwmError
            If a searched file has changed since, or was a pipe; or if another kind of file is at
            `path`.
        """
        if not hasattr(self, "_save_report"):
            raise TabwmError(
                "a copied or unpickled detection no longer knows what was searched; call"
                " save_report on the one that detect returned"
            )
        self._save_report(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __repr__(self) -> str:
        verdict = "found" if self.detected else "not found"
        warnings = f", {counted(len(self.warnings), 'warning')}" if self.warnings else ""
        return f"<Detection: {verdict}, p = {p_value(self.log10_p)}{warnings}>"


class Mark(NamedTuple):
    """One recipient's mark, under the owner's key with this fingerprint."""

    fingerprint: str
    recipient: str

    @classmethod
    def of(cls, copy: "LedgerEntry | Accusation") -> "Mark":
        return cls(copy.fingerprint or "", copy.recipient)


@dataclass(frozen=True)
class Accusation(Summarised):
    """One recipient whose mark `trace` found.

    Attributes
    ----------
    recipient : str
        Their name.
    log10_p : float
        The base-10 logarithm of the p-value. It allows for the number of recipients tested.
    columns : tuple
        The evidence in each column, as in a `Detection`. It does not allow for that number.
    way : str or None
        What found the mark, as in a `Detection`.
    places : tuple of str
        The sheets, tables or members of an archive that carry the mark, strongest first.
    matched_rows : int or None
        With `original`: the rows that were matched with it.
    releases : tuple of LedgerEntry
        With a ledger: their copies that the leak could come from, oldest first.
    is_exact_copy : bool
        Whether the leak has the very bytes of those copies.
    fingerprint : str or None
        That of the owner's key which made the mark.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> key = tw.Key.generate()
    >>> leak = tw.embed(table, key.for_recipient("acme"))
    >>> (accusation,) = tw.trace(leak, key, ["acme", "globex"])
    >>> accusation.to_dict()["recipient"], accusation.log10_p < -100
    ('acme', True)
    """

    recipient: str
    log10_p: float
    columns: tuple[ColumnEvidence, ...] = field(repr=False)
    way: str | None = None
    places: tuple[str, ...] = ()
    matched_rows: int | None = None
    # From a ledger: this recipient's copies whose plans fit what was found.
    releases: tuple[LedgerEntry, ...] = ()
    # That of the owner's key which made the mark.
    fingerprint: str | None = None
    # The table's file is, byte for byte, the copy in `releases`.
    is_exact_copy: bool = False

    @property
    def mark_id(self) -> str | None:
        """Under the rows scheme, a public name for the plan whose mark was found."""
        return self.columns[0].mark_id if self.columns else None

    def to_dict(self) -> dict[str, Any]:
        """Convert it to plain values, for JSON.

        Returns
        -------
        dict
            One item of ``accused`` in what ``tabwm trace --json`` prints.
        """
        return asdict(self)

    def __repr__(self) -> str:
        return f"<Accusation of {self.recipient!r}: p = {p_value(self.log10_p)}>"


def check_options(alpha: float, test: str = "exact") -> None:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise TabwmError(f"alpha must be above 0 and below 1, such as 1e-6, not {alpha!r}")
    if test not in TESTS:
        raise TabwmError(f"the test must be one of {listed(TESTS)}, not {test!r}")


class _Finding(NamedTuple):
    log10_p: float
    key: int
    place: str
    way: str
    evidence: Evidence


def _in(place: str, text: str) -> str:
    return f"in {place}, {text}" if place else text


class ResultCombiner:
    def __init__(
        self,
        keys: Sequence[Key],
        alpha: float,
        test: str = "exact",
        *,
        tried: int | None = None,
        needs_only_one: bool = False,
    ) -> None:
        """Each p-value is multiplied by `tried`, which is by default the number of keys."""
        check_options(alpha, test)
        self.keys, self._alpha, self.test = keys, float(alpha), test
        self._tried, self._enough = tried or len(keys), 1 if needs_only_one else len(keys)
        self._threshold = math.log10(alpha)
        # Warnings are always shown. Hints come with a "not found", and errors take its place.
        self.warnings: list[str] = []
        self.hints: list[str] = []
        self.errors: list[str] = []
        # For each table that was compared with the original.
        self._matched_rows: dict[str, int] = {}
        self.matching_problems: list[str | None] = []
        # By the position of a key that was found.
        self._findings: dict[int, list[_Finding]] = {}
        self._nearest: _Finding | None = None
        self._could_prove = self._from_sample = False
        # Whether every plan is of the rows scheme, which changes what a "not found" says.
        self.seeks_rows = False
        # Whether the leak holds text that is no table, on which some options cannot be used.
        self.has_loose_text = False
        # With `quick`, for files: the bytes that have been read, and those in all.
        self.extent: tuple[int, int] | None = None
        # The key that was found last, the detector that found it, and what its p-value was charged.
        self._latest: tuple[int, Detector, float] | None = None

    def add_hint(self, hint: Hint, place: str = "") -> None:
        if hint.code:
            self.errors.append(_in(place, f"{_NO_ALL_CLEAR[hint.code]}: {hint.text}"))
        else:
            self.hints.append(_in(place, hint.text))

    def run(self, place: str, tests: Iterable[WeightedTest], share: float = 1.0) -> None:
        """Run the tests of one table, which has this `share` of alpha."""
        named: set[int] = set()
        for test in tests:
            if len(named) >= self._enough or (self.test == "chi2" and self._nearest):
                return
            if named and test.is_last_resort:
                continue
            detector = test.build()
            for hint in detector.hints:
                self.add_hint(hint, place)
            self.warnings += detector.warnings
            if detector.matched_rows is not None:
                self._matched_rows[place] = detector.matched_rows
                problem = detector.matching_problem
                self.matching_problems.append(problem and _in(place, problem))
            if detector.has_tests:
                cost = math.log10(self._tried / test.share / share)
                so_far = self._nearest, self._could_prove
                self._score(place, test.name, detector, cost, named)
                if test.is_of_sample and named:
                    self._from_sample = True
                elif test.is_of_sample:
                    self._nearest, self._could_prove = so_far

    @contextmanager
    def silent_unless_found(self) -> Iterator[None]:
        """A "not found" will say nothing of the tests that are run in here."""
        hints, errors = len(self.hints), len(self.errors)
        so_far = self._nearest, self._could_prove
        try:
            yield
        finally:
            del self.hints[hints:], self.errors[errors:]
            if not self.has_found:
                self._nearest, self._could_prove = so_far

    def _score(
        self, place: str, way: str, detector: Detector, cost: float, named: set[int]
    ) -> None:
        log10_p = np.minimum(detector.log_p(self.keys) / math.log(10) + cost, 0)

        def finding(at: int) -> _Finding:
            return _Finding(float(log10_p[at]), at, place, way, detector.evidence(self.keys[at]))

        for at in set(np.flatnonzero(log10_p <= self._threshold).tolist()) - named:
            self._findings.setdefault(at, []).append(finding(at))
            self._latest = at, detector, cost
            named.add(at)
        if self._findings:
            self._nearest = self._nearest or next(iter(self._findings.values()))[0]
            self._could_prove = True
            return
        self._could_prove |= detector.least_log_p() / math.log(10) + cost <= self._threshold
        least, nearest = float(log10_p.min()), self._nearest
        if nearest is None or least < min(nearest.log10_p, _NEAR_MISS):
            self._nearest = finding(int(log10_p.argmin()))
        elif least < nearest.log10_p:
            self._nearest = nearest._replace(log10_p=least)

    def recheck_in(self, place: str) -> Callable[[str, Source], bool] | None:
        """A quick test of tables that are like the one at `place`, if a mark filled that one.

        It says whether that mark fills a table too, and if so adds the table to the key's places.
        It names no new key and lowers no p-value, so it needs no share of alpha.
        """
        if self._latest is None:
            return None
        at, detector, cost = self._latest
        first = self._findings[at][-1]
        if first.place != place or not (recheck := detector.recheck_for(self.keys[at])):
            return None

        def is_filled(other: str, table: Source) -> bool:
            log_p = recheck(table)
            if log_p is None or (log10_p := log_p / math.log(10) + cost) > self._threshold:
                return False
            self._findings[at].append(
                first._replace(log10_p=max(log10_p, first.log10_p), place=other)
            )
            return True

        return is_filled

    def columns_found(self, place: str, way: str) -> Iterator[ColumnEvidence]:
        for finding in chain.from_iterable(self._findings.values()):
            if (finding.place, finding.way) == (place, way):
                yield from finding.evidence.columns

    def relabel(self, place: str, change: Callable[[Columns], Columns]) -> None:
        """Change the columns that are shown for each mark which was found at a place."""
        for findings in self._findings.values():
            for at, finding in enumerate(findings):
                if finding.place == place:
                    evidence = finding.evidence._replace(columns=change(finding.evidence.columns))
                    findings[at] = finding._replace(evidence=evidence)

    @property
    def has_found(self) -> bool:
        return bool(self._findings)

    def notes(self, is_found: bool) -> list[TabwmWarning]:
        """The warnings to show. Raises if a "not found" would hide data that was not searched."""
        notes = list(map(TabwmWarning, dict.fromkeys(self.warnings)))
        if is_found:
            return notes
        if self.errors:
            raise TabwmError(self.errors[0])
        if self._nearest is None:
            text = "nothing to test: no numeric column holds values that could carry the mark"
            text = f"{text}. {NEEDS_ITS_PLAN}"
            if self.seeks_rows:
                text = "nothing to test: the table has none of the rows that the plan chooses"
            notes.append(TabwmWarning(text))
        elif not self._could_prove:
            lacking = "rows" if self.seeks_rows else "values"
            text = f"the table has too few distinct {lacking} to give proof, even if it is marked"
            notes.append(TabwmWarning(text))
        return notes + list(map(TabwmWarning, dict.fromkeys(self.hints)))[:_MOST_HINTS]

    def _best_and_places(self, at: int) -> tuple[_Finding, tuple[str, ...]]:
        findings = sorted(self._findings[at], key=lambda finding: finding.log10_p)
        best, shown = findings[0], findings[0].evidence.columns
        # Each table of an export has columns of its own.
        more = {(c.table, c.name): c for each in findings[1:] for c in each.evidence.columns}
        tables = {column.table for column in shown} | {None}
        if added := tuple(column for column in more.values() if column.table not in tables):
            best = best._replace(evidence=best.evidence._replace(columns=shown + added))
        return best, tuple(finding.place for finding in findings if finding.place)

    def detection(self, plans: Sequence[Plan], is_rescaled: bool, has_original: bool) -> Detection:
        """The result for the strongest key. The arguments say which options have been tried."""
        found = map(self._best_and_places, self._findings)
        best, places = min(found, key=lambda each: each[0].log10_p, default=(self._nearest, ()))
        exact, at, place, way, evidence = best or _Finding(0.0, 0, "", "", Evidence())
        chi2_log10_p = min(evidence.chi2_log10_p + math.log10(self._tried), 0.0)
        log10_p = exact if self.test == "exact" else chi2_log10_p
        is_found = log10_p <= self._threshold
        notes = self.notes(is_found)
        of_test = () if self.test == "exact" else evidence.chi2_warnings
        most_rows = max(self._matched_rows.values(), default=None)
        read, total = self.extent or (None, None)
        return Detection(
            detected=is_found,
            log10_p=log10_p,
            alpha=self._alpha,
            test=self.test,
            exact_log10_p=exact,
            chi2=evidence.chi2,
            chi2_log10_p=chi2_log10_p,
            columns=evidence.columns,
            warnings=(*of_test, *map(str, notes)),
            way=way if is_found else None,
            places=places if is_found else (),
            matched_rows=self._matched_rows.get(place, most_rows),
            suggestions=() if is_found else self.suggestions(plans, is_rescaled, has_original),
            from_sample=self._from_sample,
            bytes_read=read if self._from_sample else total,
            bytes_total=total,
            fingerprint=self.keys[at].fingerprint if is_found else None,
        )

    def accusations(self, marks: Sequence[Mark]) -> list[Accusation]:
        """`marks` says whose each key is."""
        accused = []
        for at in self._findings:
            best, places = self._best_and_places(at)
            accusation = Accusation(
                recipient=marks[at].recipient,
                log10_p=best.log10_p,
                columns=best.evidence.columns,
                way=best.way,
                places=places,
                matched_rows=self._matched_rows.get(best.place),
                fingerprint=marks[at].fingerprint,
            )
            accused.append(accusation)
        return sorted(accused, key=lambda accusation: accusation.log10_p)

    def suggestions(
        self, plans: Sequence[Plan], is_rescaled: bool, has_original: bool
    ) -> tuple[str, ...]:
        """What else to try after a "not found". The original shows all that --rescaled would."""
        if self._nearest is None:
            return ()
        rules = [plan.row_rules for plan in plans if plan.row_rules]
        names = dict.fromkeys(name for own in rules for name in own.anchor_columns)
        restoring = (_RESTORE_ANCHORS.format(listed(names)),) if names else ()
        if plans and len(rules) == len(plans):
            return restoring
        may_compare = not (has_original or self.has_loose_text)
        could_help = {
            f"--plan PLAN finds renamed columns. {NEEDS_ITS_PLAN}": not plans,
            "--rescaled finds columns that were converted, shifted or standardised": (
                may_compare and not is_rescaled
            ),
            "--original PATH finds the mark under noise and rounding, given the unmarked table": (
                may_compare
            ),
        }
        return *(option for option in could_help if could_help[option]), *restoring
