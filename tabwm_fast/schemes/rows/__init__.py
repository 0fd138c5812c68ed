"""The rows scheme: a salt chooses a few rows, and each is made to agree with a bit of the key.

It needs distinct rows where bins need distinct values, and only its plan finds the mark again.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from tabwm_fast.errors import PlanMismatchError
from tabwm_fast.model.key import Key, salt_of
from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import Tally
from tabwm_fast.schemes.base import (
    KeyedPlan,
    PlanOptions,
    Scheme,
    SearchRequest,
    Verifier,
    WeightedTest,
)
from tabwm_fast.schemes.drift import DriftMonitor
from tabwm_fast.schemes.plan import SALT_BYTES, Plan
from tabwm_fast.schemes.report import Counts
from tabwm_fast.schemes.rows.marking import (
    KeyedRows,
    anchor_names,
    count_warnings,
    mark_id,
    rules_of,
)
from tabwm_fast.schemes.rows.planning.planner import find_contradiction, fit_plan
from tabwm_fast.schemes.rows.proof import carrying_share


def _covering_both(earlier: Plan, later: Plan) -> Plan:
    """Of two plans with one mark: a plan that counts every cell that either would."""
    columns = (
        replace(
            new,
            minimum=min(old.minimum, new.minimum),
            maximum=max(old.maximum, new.maximum),
            spikes=tuple(spike for spike in new.spikes if spike in old.spikes),
            kept_steps=tuple(step for step in new.kept_steps if step in old.kept_steps),
        )
        for old, new in zip(earlier.columns, later.columns, strict=True)
    )
    return replace(later, columns=tuple(columns))


class Rows(Scheme):
    """Detection and verifying load on first use, so that embedding does not wait for SciPy."""

    works_on_rows = True

    def fit(self, source: Source, options: PlanOptions, *, for_marking: bool = False) -> Plan:
        source.plan_from_head |= for_marking
        return fit_plan(source, options)

    def repeatable(self, fitted: Plan, owner: Key) -> Plan:
        return replace(fitted, row_rules=replace(rules_of(fitted), salt=salt_of(owner, SALT_BYTES)))

    def expected_marks(self, plan: Plan) -> float:
        return carrying_share(plan)

    def merged(self, plans: Sequence[Plan]) -> list[Plan]:
        by_mark: dict[str, Plan] = {}
        for plan in plans:
            by_mark[mark_id(plan)] = _covering_both(by_mark.get(mark_id(plan), plan), plan)
        return list(by_mark.values())

    def mark_id(self, plan: Plan) -> str:
        return mark_id(plan)

    def require_a_mark(self, plan: Plan, counts: Mapping[str, Counts]) -> None:
        if not any(own.marked for own in counts.values()):
            raise PlanMismatchError(
                f"no row could be marked: the table has too few, the values of {anchor_names(plan)}"
                " are missing or repeat, or the cells to change are null, zero or beyond their"
                " planned range. Fit a new plan"
            )

    def warnings(self, plan: Plan, counts: Mapping[str, Counts], is_whole: bool) -> Iterable[str]:
        return count_warnings(plan, counts, is_whole)

    def plan_fault(self, plan: Plan) -> str | None:
        return find_contradiction(plan)

    def with_key(self, key: Key, plan: Plan) -> KeyedPlan:
        return KeyedRows(key, plan)

    def monitor_for(self, saved: Plan) -> DriftMonitor:
        """It is shown no cells: the counts tell of drift."""
        return DriftMonitor()

    def tally(self, source: Source, plan: Plan | None) -> Tally:
        from tabwm_fast.schemes.rows.tallying import tally_table

        assert plan
        return tally_table(source, plan)

    def detectors(self, request: SearchRequest) -> Iterator[WeightedTest]:
        from tabwm_fast.schemes.rows.detection import list_tests

        return list_tests(request)

    def verifier(self, original: Source, plan: Plan | None) -> Verifier:
        from tabwm_fast.schemes.rows.checks import RowsVerifier

        assert plan
        return RowsVerifier(plan)


SCHEME = Rows()
