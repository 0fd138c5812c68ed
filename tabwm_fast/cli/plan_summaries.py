"""What marking will do, or has done, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from tabwm_fast.cli.terminal import MOST_ROWS, capped, table
from tabwm_fast.cli.wording import counted, size
from tabwm_fast.errors import listed
from tabwm_fast.shell import selection_text

if TYPE_CHECKING:
    from tabwm_fast.model.step import Step
    from tabwm_fast.schemes.plan import Plan, PlannedColumn
    from tabwm_fast.schemes.report import Report

_MOVES = ["column", "largest move", "of a value"]


def _moves(column: PlannedColumn) -> list[str]:
    from tabwm_fast.schemes.plan import largest_relative_move

    percent, share = 100 * largest_relative_move(column), "any share"
    if 0 < percent < 1000:
        unit = 10.0 ** (math.floor(math.log10(percent)) - 1)
        share = f"{math.ceil(percent / unit - 1e-6) * unit:.3g}%"  # Rounded up: it is a bound.
    return [column.name, f"{column.max_move:g}", share]


def _step(step: Step | None) -> str:
    if step is None:
        return "any"
    return f"{step.size:.12g}" + (f" from {step.phase / 10**step.decimals:g}" if step.phase else "")


def _rules(plan: Plan) -> Iterator[str]:
    from tabwm_fast.schemes.plan import groups_of

    for group in [group for group in groups_of(plan) if len(group) > 1][:MOST_ROWS]:
        names = listed((column.name for column in group), MOST_ROWS)
        yield f"These move together, so their order and equality survive: {names}."
    keeping: dict[tuple[Step, bool], list[str]] = {}
    for column in plan.columns:
        for step in column.kept_steps:
            keeping.setdefault((step, column.group is None), []).append(column.name)
    for (step, is_alone), keepers in keeping.items():
        values = (
            "whole numbers"
            if step.size == 1 and not step.phase
            else f"values on steps of {_step(step)}"
        )
        fate = "remain so" if is_alone else "stay as they are, and no move crosses one"
        yield f"In {listed(keepers)}, {values} {fate}."
    for digits in sorted({column.digits for column in plan.columns if column.digits}):
        names = listed(column.name for column in plan.columns if column.digits == digits)
        yield f"In {names}, values keep to {digits} significant digits."


def of_plan(plan: Plan, saved_as: str | None) -> Iterator[str]:
    yield f"{counted(len(plan.columns), 'column')} to mark, under the {plan.scheme} scheme."
    if plan.columns:
        rows = [[*_MOVES, "unchanged up to", "step", "bin width", "spikes kept"]]
        for column in plan.columns:
            spikes = ", ".join(f"{spike:g}" for spike in column.spikes[:3]) or "-"
            spikes += ", ..." * (len(column.spikes) > 3)
            floor = f"{float(f'{column.floor:.3g}'):g}" if column.floor else "-"
            rows.append([*_moves(column), floor, _step(column.step), f"{column.width:g}", spikes])
        yield from table(rows)
        yield from _rules(plan)
    if plan.skipped:
        yield "Left as they are:"
        yield from table(([column.name, column.reason] for column in plan.skipped), left=2)
    if plan.advice is not None:
        options = selection_text(plan.advice) or "no options"
        yield f"`tabwm embed` would refuse this plan. It would work with: {options}"
    if saved_as:
        yield f"Saved as {saved_as}."


def _left_alone(plan: Plan) -> Iterator[str]:
    from tabwm_fast.schemes.refusal import REMEDY

    by_problem: dict[str, list[str]] = {}
    for column in plan.skipped:
        by_problem.setdefault(column.reason.split(REMEDY)[0], []).append(column.name)
    if by_problem:
        yield "Left as they are (`tabwm plan` says what would mark them):"
    for problem, names in list(by_problem.items())[:MOST_ROWS]:
        yield f"  {listed(names)}: {problem}"
    if rest := sum(map(len, list(by_problem.values())[MOST_ROWS:])):
        yield f"  and {rest:,} more; --json lists them all"


def of_report(report: Report, target: str) -> Iterator[str]:
    target = report.path or target
    files = f" in {counted(report.files, 'file')}" if report.files != 1 else ""
    yield (
        f"Marked {counted(len(report.columns), 'column')} of {counted(report.rows, 'row')}{files}:"
        f" {size(report.bytes_written)} to {'standard output' if target == '-' else target} in"
        f" {report.seconds:.1f} s ({size(report.bytes_read / report.seconds)}/s)."
    )
    if report.files_kept:
        yield f"Kept {counted(report.files_kept, 'file')} that an earlier run had finished."
    rows = [[*_MOVES, "cells marked", "cells moved"]]
    for planned, done in zip(report.plan.columns, report.columns, strict=True):
        rows.append([*_moves(planned), f"{done.marked:,}", f"{done.moved:,}"])
    yield from capped(rows)
    yield from _rules(report.plan)
    yield from _left_alone(report.plan)


def of_release(reports: Sequence[Report]) -> Iterator[str]:
    plan, written = reports[0].plan, [report for report in reports if report.files]
    copies = counted(len(written), "copy", "copies")
    if written:
        yield (
            f"Wrote {copies} of {counted(max(r.rows for r in written), 'row')}, with"
            f" {counted(len(plan.columns), 'column')} marked:"
            f" {size(sum(r.bytes_written for r in written))} in"
            f" {max(r.seconds for r in reports):.1f} s."
        )
    if kept := len(reports) - len(written):
        yield f"Kept {kept:,} that an earlier run had finished."
    rows = [["recipient", "copy"], *([r.recipient or "", r.path or ""] for r in reports)]
    yield from capped(rows, left=2)
    yield "In each copy:"
    yield from capped([_MOVES, *map(_moves, plan.columns)])
    yield from _rules(plan)
    yield from _left_alone(plan)


def release_as_dict(reports: Sequence[Report], warnings: Sequence[str]) -> dict[str, object]:
    copies = [vars(report) | {"columns": list(map(vars, report.columns))} for report in reports]
    for copy in copies:
        del copy["plan"]
    return {"copies": copies, "warnings": warnings, "plan": reports[0].plan.to_dict()}


def of_records(ledger: str | None, plan: str | None) -> Iterator[str]:
    if ledger is not None:
        yield f"Recorded in {ledger}. With the key, it is all that `tabwm trace` needs."
    if plan is not None:
        yield f"Saved the plan as {plan}."
