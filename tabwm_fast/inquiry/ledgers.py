"""Trace from a ledger: its plans are searched as one, and then held against what was found."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from tabwm_fast.detection.evidence import Accusation, ColumnEvidence
from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.key import Key, fold
from tabwm_fast.model.ledger import Ledger, Release
from tabwm_fast.model.plan import Plan, PlannedColumn

# A column counts towards which releases fit only on evidence this strong, if any column has it.
_CLEAR = -5.0
_UNLIKE, _BY_NAME, _IN_OTHER_UNIT, _SAME = range(4)


def _merged(plans: Sequence[Plan]) -> Plan | None:
    """Each name on each grid that any plan gives it. The test pays for each of them, once."""
    if not plans:
        return None
    columns = {(fold(c.name), c.grid, c.group is None): c for plan in plans for c in plan.columns}
    scheme = next((plan.scheme for plan in plans if plan.scheme != "ladder"), "ladder")
    return Plan(scheme, tuple(columns.values()), version=plans[-1].version)


def _likeness(found: ColumnEvidence, planned: PlannedColumn, way: str, names: set[str]) -> int:
    # The bits of bound columns may be found under a name that no plan has.
    is_nameless = planned.group is not None and fold(found.marked_as) not in names
    if not (is_nameless or fold(found.marked_as) == fold(planned.name)):
        return _UNLIKE
    if way == "rescaled":  # Any width could have become this one.
        return _BY_NAME
    decades = math.log10(found.width / abs(found.factor or 1) / planned.width)
    if abs(decades - round(decades)) > 1e-9:
        return _BY_NAME
    return _IN_OTHER_UNIT if round(decades) else _SAME


class Docket:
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
        self.plan = _merged([*map(ledger.plans.__getitem__, own), *filter(None, [plan])])
        self._names = {fold(column.name) for column in self.plan.columns} if self.plan else set()
        unseen = f"the copies in {ledger.shown} from the key {listed(others, 3)} were not sought"
        self.warnings = ledger.warnings() + [unseen] * bool(others)

    def _hashes(self, releases: Iterable[Release]) -> list[str]:
        return list(dict.fromkeys(r.plan_sha256 for r in releases if r.plan_sha256))

    def _fitting(self, accusation: Accusation, hashes: list[str]) -> set[str]:
        """The plans that explain the columns best; and then the same for any that are left."""
        columns = sorted(accusation.columns, key=lambda column: column.log10_p)
        columns = [column for column in columns if column.log10_p <= _CLEAR] or columns[:1]
        way = accusation.way or ""

        def likeness(found: ColumnEvidence, plan: Plan) -> int:
            return max((_likeness(found, c, way, self._names) for c in plan.columns), default=0)

        scores = {h: [likeness(found, self._plans[h]) for found in columns] for h in hashes}
        best = list(map(max, zip(*scores.values(), strict=True)))
        left, fitting = {at for at, score in enumerate(best) if score}, set()
        while left:
            explained = {h: {at for at in left if own[at] == best[at]} for h, own in scores.items()}
            most = max(map(len, explained.values()))
            chosen = [h for h, some in explained.items() if len(some) == most]
            fitting.update(chosen)
            left = left.difference(*(explained[h] for h in chosen))
        return fitting

    def with_releases(self, accusation: Accusation) -> Accusation:
        releases = self._by_recipient[accusation.recipient]
        fitting = self._fitting(accusation, self._hashes(releases))
        return replace(accusation, releases=tuple(r for r in releases if r.plan_sha256 in fitting))
