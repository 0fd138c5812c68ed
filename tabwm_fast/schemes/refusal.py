"""Refuse a plan that would mark nothing, or would pass over a column that was asked for."""

from collections.abc import Sequence
from typing import Any

from tabwm_fast.errors import RefusalError, TabwmError
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.shell import selection_text

# A reason is a problem, and then after this what would admit the column.
REMEDY = "; "
NESTED = "its floats lie inside a list or a struct"


def _as_arguments(options: Sequence[str]) -> str:
    """The command's options as `fit` takes them."""
    arguments: dict[str, Any] = {}
    words = iter(options)
    for flag in words:
        name = flag.lstrip("-").replace("-", "_")
        value = True if name == "one_step" else next(words, "")
        if name == "max_shift":
            column, _, amount = str(value).rpartition("=")
            arguments.setdefault(name, []).append(f"{column!r}: {amount}")
        elif name == "together":
            arguments.setdefault(name, []).append(repr(value))
        else:
            arguments[name] = value if name == "m" else repr(value)
    for name, brackets in (("max_shift", "{}"), ("together", "[]")):
        if name in arguments:
            arguments[name] = ", ".join(arguments[name]).join(brackets)
    return ", ".join(["...", *(f"{name}={value}" for name, value in arguments.items())])


def spelled(options: Sequence[str]) -> str:
    return f"fit({_as_arguments(options)}), or {selection_text(options) or 'no options'}"


def problem_of(plan: Plan) -> str | None:
    """Why embedding with this plan is refused, if it is."""
    for column in plan.skipped:
        if column.named:
            return f"column {column.name!r} cannot be marked: {column.reason}"
    if plan.columns:
        return None
    helpable = [column for column in plan.skipped if "--" in column.reason]
    helpable.sort(key=lambda column: ("--columns" in column.reason, NESTED not in column.reason))
    shown = (helpable or plan.skipped)[:3]
    # Naming is the remedy for ids and codes too, so only the advice may propose it.
    reasons = [
        f"{c.name!r}: {c.reason.split(REMEDY)[0] if '--columns' in c.reason else c.reason}"
        for c in shown
    ]
    if len(helpable) > len(shown):
        reasons.append(f"The plan lists {len(helpable) - len(shown)} more")
    if plan.advice is None and any(NESTED in column.reason for column in helpable):
        reasons.append("Nested floats are marked only if --columns names them")
    elif plan.advice is None:
        reasons.append("--columns needs a numeric column that holds amounts")
    return f"nothing can be marked. {'. '.join(reasons) if shown else 'The table has no columns'}"


def require_markable(plan: Plan) -> None:
    if (problem := problem_of(plan)) is None:
        return
    if plan.advice is None:
        raise TabwmError(problem)
    refusal = RefusalError(f"{problem}. This would work: {spelled(plan.advice)}")
    refusal.problem, refusal.options = problem, plan.advice
    raise refusal
