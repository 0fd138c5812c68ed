"""Why embedding with a plan is refused, and the error that says what would work instead."""

from tabwm_fast.errors import RefusalError, TabwmError, in_table
from tabwm_fast.schemes.option_words import as_call
from tabwm_fast.schemes.plan import Plan, cause_of, marked_tables, outlook_of, table_plans
from tabwm_fast.shell import selection_text


def refusal_reason(plan: Plan) -> str | None:
    """Why embedding with this plan is refused, if it is."""
    if plan.tables:
        return _export_refusal_reason(plan)
    for column in plan.skipped:
        if column.named:
            return f"column {column.name!r} cannot be marked: {column.reason}"
    if plan.row_rules:
        return plan.warnings[0] if outlook_of(plan) == "hopeless" else None
    if plan.columns:
        return None
    codes = {column: cause_of(column).code for column in plan.skipped}
    if set(codes.values()) == {"not numeric"}:
        return "nothing can be marked: the table has no numbers to mark"
    order = ["over budget", "nested and unnamed", "unnamed"]
    admissible = [column for code in order for column in plan.skipped if codes[column] == code]
    shown, reasons = (admissible or plan.skipped)[:3], []
    for column in shown:
        # Naming would admit ids and codes too, so only the advice may propose it.
        is_unnamed = codes[column] in ("unnamed", "nested and unnamed")
        reason = cause_of(column).problem if is_unnamed else column.reason
        reasons.append(f"{column.name!r}: {reason}")
    if len(admissible) > len(shown):
        reasons.append(f"The plan lists {len(admissible) - len(shown)} more")
    if plan.advice is None and "nested and unnamed" in codes.values():
        reasons.append("Nested floats are marked only if --columns names them")
    elif plan.advice is None:
        reasons.append("--columns needs a numeric column that holds amounts")
    return f"nothing can be marked. {'. '.join(reasons) if shown else 'The table has no columns'}"


def _export_refusal_reason(plan: Plan) -> str | None:
    for name, own in marked_tables(plan).items():
        if problem := refusal_reason(own):
            return in_table(name, problem)
    if marked_tables(plan):
        return None
    reasons = [
        f"{name!r}: {own.copied.reason}" for name, own in table_plans(plan).items() if own.copied
    ]
    more = [f"The plan lists {len(reasons) - 3} more"] if reasons[3:] else []
    return ". ".join(["nothing can be marked in any table", *reasons[:3], *more])


def refusal(problem: str, options: tuple[str, ...], lead: str = RefusalError.lead) -> RefusalError:
    """The error that proposes these options for choosing columns."""
    typed = selection_text(options) or "no options"
    error = RefusalError(f"{problem}. {lead}: {as_call(options)}, or {typed}")
    error.problem, error.options, error.lead = problem, options, lead
    return error


def require_markable(plan: Plan) -> None:
    if (problem := refusal_reason(plan)) is None:
        return
    if plan.other_scheme:
        problem += f". {plan.other_scheme}"
    if plan.advice is None:
        raise TabwmError(problem, code=RefusalError.code)
    raise refusal(problem, plan.advice)
