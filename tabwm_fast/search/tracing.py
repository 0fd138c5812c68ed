"""Trace a leak: test the mark of every recipient under every key, and find the copies that fit."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from tabwm_fast.display import Summarised
from tabwm_fast.errors import TabwmError, TabwmWarning, listed
from tabwm_fast.model.key import Key, recipient_names
from tabwm_fast.pipeline.ledger.lines import LedgerEntry, plans_as_used
from tabwm_fast.pipeline.ledger.reading import LedgerContents
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.search.hashing import HashedFiles, can_be_hashed
from tabwm_fast.search.ledger_index import LedgerIndex
from tabwm_fast.search.results import Accusation, Mark, ResultCombiner
from tabwm_fast.search.runner import SearchOptions, run_search
from tabwm_fast.search.tables import ReadOptions
from tabwm_fast.storage.location import Location


@dataclass
class TraceDetails:
    """The outcome of a trace, and what a report or a bundle must say of how it was reached."""

    accused: list[Accusation]
    # The owner's keys, by their fingerprints; and each mark that was tested.
    owners: dict[str, Key]
    marks: list[Mark]
    alpha: float
    # Its plans are the merged ones. `given_plan` is the one that came from no ledger.
    options: SearchOptions
    reading: ReadOptions
    given_plan: Plan | None
    index: LedgerIndex | None
    # None for a table in memory.
    location: Location | None
    # The first name no recipient, and so may go into any recipient's bundle.
    general_notes: list[TabwmWarning]
    # What else to try, if nobody is named.
    suggestions: tuple[str, ...]
    notes_with_names: list[str] = field(default_factory=list)

    @property
    def ledger(self) -> LedgerContents | None:
        return self.index.ledger if self.index else None

    @cached_property
    def leak(self) -> HashedFiles | None:
        """None for a pipe too."""
        if self.location is None or not can_be_hashed(self.location):
            return None
        return HashedFiles(self.location, self.reading)

    @property
    def notes(self) -> list[TabwmWarning]:
        return [*self.general_notes, *map(TabwmWarning, self.notes_with_names)]

    @property
    def recipient_count(self) -> int:
        return len({mark.recipient for mark in self.marks})


class Trace(Summarised, list[Accusation]):
    """What `trace` found: a list of `Accusation`, strongest first. It is empty if nobody is named.

    A copy or a pickle of it is a plain list.

    Attributes
    ----------
    alpha : float
        The largest chance of naming any innocent recipient.
    warnings : tuple of str
        Why the result may say less than it seems to.
    suggestions : tuple of str
        If nobody is named, what else to try.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> key = tw.Key.generate()
    >>> traced = tw.trace(tw.embed(table, key.for_recipient("acme")), key, ["acme", "globex"])
    >>> traced[0].recipient, traced.to_dict()["recipients"]
    ('acme', 2)
    >>> traced.save_report("report.html")
    """

    _details: TraceDetails
    _save_report: Callable[["Trace", str | os.PathLike[str]], None]

    @property
    def alpha(self) -> float:
        return float(self._details.alpha)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(str, self._details.notes))

    @property
    def suggestions(self) -> tuple[str, ...]:
        return self._details.suggestions

    def to_dict(self) -> dict[str, Any]:
        """Convert it to plain values, for JSON.

        Returns
        -------
        dict
            What ``tabwm trace --json`` prints.
        """
        ledger = self._details.ledger
        return {
            "detected": bool(self),
            "alpha": self.alpha,
            "recipients": self._details.recipient_count,
            "accused": [accusation.to_dict() for accusation in self],
            "warnings": self.warnings,
            "suggestions": self.suggestions,
            "ledger": ledger and ledger.summary(),
            "evidence": [],
        }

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
        self._save_report(self, path)

    def __reduce__(self) -> tuple[Any, ...]:
        """The details hold the owner's keys, so a pickle or a copy is a plain list."""
        return list, (list(self),)


def trace_of(
    details: TraceDetails, save_report: Callable[[Trace, str | os.PathLike[str]], None]
) -> Trace:
    trace = Trace(details.accused)
    trace._details, trace._save_report = details, save_report
    return trace


def _exact_copies(trace: TraceDetails, ledger: LedgerContents) -> list[LedgerEntry]:
    """The recorded copies that have the leak's bytes. It is hashed only if one might."""
    if leak := trace.leak:
        accused = set(map(Mark.of, trace.accused))
        with suppress(TabwmError):  # The search has said what could not be read.
            possible = [
                copy
                for copy in ledger.releases
                if copy.output_bytes == leak.size
                or (copy.output_bytes is None and Mark.of(copy) in accused)
            ]
            # A copy in which nothing moved is the unmarked table too.
            possible = [copy for copy in possible if copy.output_sha256 != copy.source_sha256]
            return [copy for copy in possible if copy.output_sha256 == leak.sha256]
    return []


def _add_copies(trace: TraceDetails, index: LedgerIndex) -> None:
    exact: dict[Mark, list[LedgerEntry]] = {}
    for copy in _exact_copies(trace, index.ledger):
        exact.setdefault(Mark.of(copy), []).append(copy)
    notes = trace.notes_with_names
    if owners := [each for each in trace.accused if Mark.of(each) in exact]:
        if others := [each.recipient for each in trace.accused if Mark.of(each) not in exact]:
            notes.append(f"that copy also carries the mark of {listed(others)}, from its source")
        trace.accused = owners
    elif exact:
        lacking = [mark.fingerprint for mark in exact if mark.fingerprint not in trace.owners]
        why = "its mark is too weak to give proof"
        if lacking:
            why = f"proof needs the key {lacking[0]}, which was not given"
        names = listed(mark.recipient for mark in exact)
        notes.append(f"the file is, byte for byte, a copy that was made for {names}, but {why}")
    trace.accused = [index.with_releases(a, exact.get(Mark.of(a), ())) for a in trace.accused]
    for name in (each.recipient for each in trace.accused if not each.releases):
        notes.append(f"{name!r} is named, but no copy in the ledger has a plan that fits")


def run_trace(
    source: Any,
    keys: Sequence[Key],
    recipients: Iterable[str] | LedgerContents,
    plan: Plan | None,
    alpha: float,
    options: SearchOptions,
    reading: ReadOptions,
) -> TraceDetails:
    """`options` is for the `plan` that was given, if any."""
    owners, index = {key.fingerprint: key for key in keys}, None
    if isinstance(recipients, LedgerContents):
        index = LedgerIndex(recipients, list(owners), plan)
        marks, options = (
            list(index.copies),
            options._replace(plans=index.plans, exports=index.exports),
        )
        copies = (copy for own in index.copies.values() for copy in own)
        reading = reading.for_plans(
            [*plans_as_used(copies, recipients.plans), *filter(None, [plan])]
        )
    else:
        names = recipient_names(recipients)
        marks = [Mark(fingerprint, name) for fingerprint in owners for name in names]
    options = options._replace(other_keys=keys)
    results = ResultCombiner([owners[owner].for_recipient(name) for owner, name in marks], alpha)
    run_search(results, source, options, reading)
    if index and (damage := index.ledger.folder_damage()):
        results.errors.append(f"no mark was found, but some may not have been sought: {damage[0]}")
    of_ledger = map(TabwmWarning, index.warnings if index else ())
    tried = bool(options.rescaled), options.original is not None
    trace = TraceDetails(
        accused=results.accusations(marks),
        owners=owners,
        marks=marks,
        alpha=alpha,
        options=options,
        reading=reading,
        given_plan=plan,
        index=index,
        location=source if isinstance(source, Location) else None,
        general_notes=[*of_ledger, *results.notes(results.has_found)],
        suggestions=() if results.has_found else results.suggestions(options.plans, *tried),
    )
    if index:
        _add_copies(trace, index)
    return trace
