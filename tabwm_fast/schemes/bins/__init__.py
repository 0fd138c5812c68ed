"""The bins schemes: cut each column's range into pairs of bins, and move values into green ones.

"ladder" takes its bin widths from a fixed list, so the key alone finds the mark. "paper" and
"paper-raw" use the paper's grids, and need the plan.
"""

from collections.abc import Iterator, Sequence

from tabwm_fast.model.key import Key
from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import Tally
from tabwm_fast.schemes.base import (
    KeyedPlan,
    LooseSearch,
    PlanOptions,
    Scheme,
    SearchRequest,
    TableToBind,
    Verifier,
    WeightedTest,
)
from tabwm_fast.schemes.bins.marking import KeyedBins
from tabwm_fast.schemes.bins.planning.planner import find_contradiction, fit_plan
from tabwm_fast.schemes.bins.planning.proof import SavedPlanMonitor
from tabwm_fast.schemes.drift import DriftMonitor
from tabwm_fast.schemes.plan import Plan


class Bins(Scheme):
    """Detection and verifying load on first use, so that embedding does not wait for SciPy."""

    def fit(self, source: Source, options: PlanOptions, *, for_marking: bool = False) -> Plan:
        return fit_plan(source, options, for_marking)

    def bind_across(self, tables: Sequence[TableToBind], group: int) -> list[Plan] | None:
        from tabwm_fast.schemes.bins.planning.across_tables import bind_across

        return bind_across(tables, group)

    def plan_fault(self, plan: Plan) -> str | None:
        return find_contradiction(plan)

    def with_key(self, key: Key, plan: Plan) -> KeyedPlan:
        return KeyedBins(key, plan)

    def monitor_for(self, saved: Plan) -> DriftMonitor:
        return SavedPlanMonitor(saved)

    def tally(self, source: Source, plan: Plan | None) -> Tally:
        from tabwm_fast.schemes.bins.detection.tallying import tally_all

        return tally_all(source, plan, "all if stale")

    def detectors(self, request: SearchRequest) -> Iterator[WeightedTest]:
        from tabwm_fast.schemes.bins.detection.detectors import list_tests

        return list_tests(request)

    def loose_search(self, plan: Plan | None) -> LooseSearch:
        from tabwm_fast.schemes.bins.detection.loose import LooseBins

        return LooseBins(plan)

    def verifier(self, original: Source, plan: Plan | None) -> Verifier:
        from tabwm_fast.schemes.bins.checks import BinsVerifier

        return BinsVerifier(original, plan)


SCHEME = Bins()
