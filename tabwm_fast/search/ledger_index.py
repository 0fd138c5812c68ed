"""Trace from a ledger: search with all its plans at once, then find the copies that fit."""

import math
from collections.abc import Iterable
from dataclasses import replace

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.grid import is_change_of_unit
from tabwm_fast.model.key import Key, fold
from tabwm_fast.pipeline.ledger import Ledger, Release
from tabwm_fast.schemes.base import ColumnEvidence, Scheme, scheme_of
from tabwm_fast.schemes.plan import Plan, PlannedColumn, with_bands_split
from tabwm_fast.search.results import Accusation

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


def _merged(plans: Iterable[Plan]) -> list[Plan]:
    by_scheme: dict[Scheme, list[Plan]] = {}
    for plan in plans:
        by_scheme.setdefault(scheme_of(plan), []).append(plan)
    return [plan for scheme, own in by_scheme.items() for plan in scheme.merged(own)]


class LedgerIndex:
    """The part of a ledger that one key released. `plan` is searched besides its own."""

    def __init__(self, ledger: Ledger, key: Key, plan: Plan | None) -> None:
        self._plans, fingerprint = ledger.plans, key.fingerprint
        self._by_recipient = ledger.by_recipient(fingerprint)
        others = sorted({release.fingerprint for release in ledger.releases} - {fingerprint})
        if not self._by_recipient:
            cause = f"its copies are from the key {listed(others, 3)}; give that one"
            raise TabwmError(
                f"{ledger.shown} records no copy from the key {fingerprint}:"
                f" {cause if others else 'it has no whole line; give the ledger of the release'}"
            )
        self.recipients: list[str] = list(self._by_recipient)
        own = self._hashes(r for r in ledger.releases if r.fingerprint == fingerprint)
        self.plans = _merged([*map(ledger.plans.__getitem__, own), *filter(None, [plan])])
        columns = [
            c for each in self.plans if not scheme_of(each).works_on_rows for c in each.columns
        ]
        self._named = {fold(column.name) for column in columns if column.group is None}
        self._named -= {fold(column.name) for column in columns if column.group is not None}
        unseen = f"the copies in {ledger.shown} from the key {listed(others, 3)} were not sought"
        self.warnings = [*ledger.warnings(), unseen] if others else ledger.warnings()

    def _hashes(self, releases: Iterable[Release]) -> list[str]:
        return list(dict.fromkeys(r.plan_sha256 for r in releases if r.plan_sha256))

    def _fitting(self, accusation: Accusation, hashes: list[str]) -> set[str]:
        """The plans that explain the most columns; then those that explain the rest, and so on."""
        columns = sorted(accusation.columns, key=lambda column: column.log10_p)
        columns = [column for column in columns if column.log10_p <= _CLEAR] or columns[:1]
        way, mark = accusation.way or "", columns[0].mark_id if columns else None
        hashes = [h for h in hashes if scheme_of(self._plans[h]).mark_id(self._plans[h]) == mark]
        if mark:
            return set(hashes)

        def score(found: ColumnEvidence, plan: Plan) -> int:
            return max((_match_score(found, c, way, self._named) for c in plan.columns), default=0)

        plans = {digest: with_bands_split(self._plans[digest]) for digest in hashes}
        scores = {h: [score(found, plan) for found in columns] for h, plan in plans.items()}
        best = list(map(max, zip(*scores.values(), strict=True)))
        left, fitting = {at for at, score in enumerate(best) if score}, set()
        while left:
            merit = {h: sum(own[at] for at in left) for h, own in scores.items()}
            most = max(merit.values())
            chosen = [h for h in hashes if merit[h] == most]
            fitting.update(chosen)
            reached = {at: max(scores[h][at] for h in chosen) for at in left}
            explained = {at for at in left if reached[at] >= min(best[at], _BY_WIDTH)}
            left = left - explained if explained else set()
        return fitting

    def with_releases(self, accusation: Accusation) -> Accusation:
        releases = self._by_recipient[accusation.recipient]
        fitting = self._fitting(accusation, self._hashes(releases))
        own = {fold(column.name) for digest in fitting for column in self._plans[digest].columns}
        # The other plans' names were tried too, and found nothing worth showing.
        columns = (
            c
            for c in accusation.columns
            if c.log10_p <= _CLEAR or c.mark_id or fold(c.marked_as) in own
        )
        return replace(
            accusation,
            columns=tuple(columns) or accusation.columns,
            releases=tuple(release for release in releases if release.plan_sha256 in fitting),
        )
