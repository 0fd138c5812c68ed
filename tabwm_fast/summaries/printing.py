"""The summary for each public class, as `print` and a notebook show it."""

from collections.abc import Callable, Iterator
from typing import Any

from tabwm_fast.audit.stress import StressResult
from tabwm_fast.audit.verify import Verification
from tabwm_fast.display import Block
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.schemes.report import Report
from tabwm_fast.search.results import Accusation, Detection
from tabwm_fast.search.tracing import Trace
from tabwm_fast.summaries import auditing, marking, searching

_SUMMARIES: dict[type, Callable[[Any], Iterator[Block]]] = {
    Plan: marking.of_plan,
    Report: marking.of_report,
    Detection: searching.of_detection,
    Accusation: searching.of_accusation,
    Trace: searching.of_trace,
    Verification: auditing.of_verification,
    StressResult: auditing.of_stress,
}


def with_warnings(result: object) -> Iterator[Block]:
    """What the command prints for a result on stdout, and then on stderr."""
    summarise = next(_SUMMARIES[kind] for kind in _SUMMARIES if isinstance(result, kind))
    yield from summarise(result)
    yield from (f"warning: {message}" for message in getattr(result, "warnings", ()))
