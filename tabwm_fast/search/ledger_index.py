"""Trace from a ledger: search with all its plans at once, then find the copies that fit."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.grid import is_change_of_unit
from tabwm_fast.model.key import fold
from tabwm_fast.pipeline.ledger.lines import LedgerEntry
from tabwm_fast.pipeline.ledger.reading import LedgerContents
from tabwm_fast.schemes.base import ColumnEvidence, mark_ids, merged_plans, scheme_of
from tabwm_fast.schemes.plan import Plan, PlannedColumn, split_bands
from tabwm_fast.search.results import Accusation, Mark
from tabwm_kernels.arrays import Array

# A column counts towards which releases fit only on evidence this strong, if any column has it.
_CLEAR = -5.0
_UNLIKE, _BY_NAME, _IN_OTHER_UNIT, _BY_WIDTH, _SAME = range(5)


def _match_score(found: ColumnEvidence, planned: PlannedColumn, way: str, named: set[str]) -> int:
    """How well a found column fits a planned one. No plan binds the columns in `named`."""
    has_shared_bits = planned.group is not None and fold(found.marked_as) not in named
    # Bound columns share their bits, so `marked_as` is only a guess, which may be another table's.
    name = found.name if has_shared_bits else found.marked_as
    is_namesake = fold(name) == fold(planned.name)
    if not (is_namesake or has_shared_bits):
        return _UNLIKE
    decades = math.log10(found.width / abs(found.factor or 1) / planned.width)
    # After a rescaling, any width could have become this one.
    if way == "rescaled" or not is_change_of_unit(decades):
        return _BY_NAME if is_namesake else _UNLIKE
    if round(decades):
        return _IN_OTHER_UNIT if is_namesake else _BY_NAME
    return _SAME if is_namesake else _BY_WIDTH


class _ColumnIndex:
    """The columns of many plans, by name, so that a found column meets only those it could be."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        self._plan_count = len(plans)
        # A folder's plans share most of their columns. These are the plans that have each.
        holders: dict[int, list[int]] = defaultdict(list)
        for position, plan in enumerate(plans):
            for identity in map(id, plan.columns):
                holders[identity].append(position)
        self._by_name: dict[str, list[tuple[PlannedColumn, Array]]] = defaultdict(list)
        # A bound column under another name fits by its width alone, so one of each width will do.
        self._bound: dict[float, tuple[PlannedColumn, Array]] = {}
        for identity, column in {id(c): c for plan in plans for c in plan.columns}.items():
            for part in split_bands(column):
                self._add(part, np.array(holders[identity]))

    def _add(self, column: PlannedColumn, plans: Array) -> None:
        self._by_name[fold(column.name)].append((column, plans))
        if column.group is not None:
            if column.width not in self._bound:
                nameless = replace(column, name="\0")
                self._bound[column.width] = nameless, np.zeros(self._plan_count, bool)
            self._bound[column.width][1][plans] = True

    def scores(self, found: ColumnEvidence, way: str, named: set[str]) -> Array:
        """For each plan, how well its best column fits the found one."""
        names = {fold(found.name), fold(found.marked_as)}
        namesakes = (entry for name in names for entry in self._by_name.get(name, ()))
        scores = np.zeros(self._plan_count, np.int8)
        for planned, plans in (*namesakes, *self._bound.values()):
            scores[plans] = np.maximum(scores[plans], _match_score(found, planned, way, named))
        return scores


def _best_fitting(scores: Array) -> Array:
    """Flags for the plans that explain the most columns; then for those that explain the rest.

    `scores` has a row for each found column, and a column for each plan.
    """
    left, fitting = scores[scores.any(axis=1)], np.zeros(scores.shape[1], bool)
    while len(left):
        merit = left.sum(axis=0, dtype=np.int64)
        fitting |= (chosen := merit == merit.max())
        is_explained = left[:, chosen].max(axis=1) >= np.minimum(left.max(axis=1), _BY_WIDTH)
        left = left[~is_explained] if is_explained.any() else left[:0]
    return fitting


class LedgerIndex:
    """The part of a ledger that some keys released. `plan` is searched besides its own."""

    def __init__(
        self, ledger: LedgerContents, fingerprints: Sequence[str], plan: Plan | None
    ) -> None:
        self.ledger, self._plans = ledger, ledger.plans
        own = [release for release in ledger.releases if release.fingerprint in fingerprints]
        self.copies: dict[Mark, list[LedgerEntry]] = {}
        for release in own:
            self.copies.setdefault(Mark.of(release), []).append(release)
        used = {release.fingerprint for release in ledger.releases}
        others = sorted(used - set(fingerprints))
        if not own:
            cause = "it has no whole line; give the ledger of the release"
            if others:
                cause = f"its copies are from the key {listed(others, 3)}; give that one"
            if damage := ledger.folder_damage():
                cause = damage[0]
            raise TabwmError(
                f"{ledger.shown} records no copy from the key {' or '.join(fingerprints)}: {cause}"
            )
        every = [*map(ledger.plans.__getitem__, self._plan_hashes(own)), *filter(None, [plan])]
        self.plan_count, self.plans = len(every), merged_plans(every)
        self.exports = [each for each in every if each.tables]
        columns = [
            c for each in self.plans if not scheme_of(each).works_on_rows for c in each.columns
        ]
        self._named = {fold(column.name) for column in columns if column.group is None}
        self._named -= {fold(column.name) for column in columns if column.group is not None}
        self.warnings = ledger.warnings()
        if others:
            self.warnings.append(
                f"the copies in {ledger.shown} from the key {listed(others, 3)} were not sought;"
                " give every key, with --key for each"
            )
        if unused := [fingerprint for fingerprint in fingerprints if fingerprint not in used]:
            self.warnings.append(f"{ledger.shown} records no copy from the key {listed(unused, 3)}")

    def _plan_hashes(self, releases: Iterable[LedgerEntry]) -> list[str]:
        """Those of their plans that could be read, each once."""
        hashes = dict.fromkeys(release.plan_sha256 for release in releases)
        return [digest for digest in hashes if digest in self._plans]

    def copies_with_the_mark(self, accusation: Accusation) -> list[LedgerEntry]:
        """The recipient's copies whose scheme, and under the rows scheme whose salt, was found."""
        releases = self.copies[Mark.of(accusation)]
        plans = {digest: self._plans[digest] for digest in self._plan_hashes(releases)}
        own = {h for h, p in plans.items() if accusation.mark_id in mark_ids(p)}
        return [release for release in releases if release.plan_sha256 in own]

    def _copies_that_fit(self, accusation: Accusation) -> list[LedgerEntry]:
        releases = self.copies_with_the_mark(accusation)
        if accusation.mark_id or not (releases and accusation.columns):
            return releases
        hashes = self._plan_hashes(releases)
        columns = sorted((c for c in accusation.columns if not c.mark_id), key=lambda c: c.log10_p)
        columns = [column for column in columns if column.log10_p <= _CLEAR] or columns[:1]
        index = _ColumnIndex([self._plans[digest] for digest in hashes])
        scores = [index.scores(found, accusation.way or "", self._named) for found in columns]
        fitting = {hashes[at] for at in np.flatnonzero(_best_fitting(np.array(scores)))}
        return [release for release in releases if release.plan_sha256 in fitting]

    def with_releases(self, accusation: Accusation, exact: Sequence[LedgerEntry]) -> Accusation:
        """Add the copies that fit. `exact` has any whose bytes are those of the leak."""
        releases = exact or self._copies_that_fit(accusation)
        plans = map(self._plans.__getitem__, self._plan_hashes(releases))
        own = set(map(fold, {column.name for plan in plans for column in plan.columns}))
        # The other plans' names were tried too, and found nothing worth showing.
        columns = (
            c
            for c in accusation.columns
            if c.log10_p <= _CLEAR or c.mark_id or fold(c.marked_as) in own
        )
        return replace(
            accusation,
            columns=tuple(columns) or accusation.columns,
            releases=tuple(releases),
            is_exact_copy=bool(exact),
        )
