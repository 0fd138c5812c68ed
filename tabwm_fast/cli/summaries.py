"""Each verb's result, as lines for a person to read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from tabwm_fast.cli.terminal import table
from tabwm_fast.cli.wording import counted, p_value, size
from tabwm_fast.errors import listed

if TYPE_CHECKING:
    from tabwm_fast.audit.stress import Outcome, Stress
    from tabwm_fast.audit.verify import Verification
    from tabwm_fast.detection.evidence import Accusation, Detection
    from tabwm_fast.marking.report import Report
    from tabwm_fast.model.plan import Plan
    from tabwm_fast.speed.bench import Benchmark

_MOST_ROWS = 40


def _capped(rows: list[list[str]]) -> list[str]:
    more = [f"  and {len(rows) - 1 - _MOST_ROWS:,} more; --json lists them all"]
    return table(rows[: 1 + _MOST_ROWS]) + more * (len(rows) > 1 + _MOST_ROWS)


def of_plan(plan: Plan, saved_as: str | None) -> Iterator[str]:
    yield f"{counted(len(plan.columns), 'column')} to mark, under the {plan.scheme} scheme."
    if plan.columns:
        rows = [["column", "largest move", "bin width", "decimals", "spikes kept"]]
        for column in plan.columns:
            decimals = "any" if column.decimals is None else str(column.decimals)
            spikes = ", ".join(f"{spike:g}" for spike in column.spikes[:3]) or "-"
            spikes += ", ..." * (len(column.spikes) > 3)
            rows.append(
                [column.name, f"{column.max_move:g}", f"{column.width:g}", decimals, spikes]
            )
        yield from table(rows)
    if plan.skipped:
        yield "Left as they are:"
        yield from table(([column.name, column.reason] for column in plan.skipped), left=2)
    if saved_as:
        yield f"Saved as {saved_as}."


def of_report(report: Report, target: str) -> Iterator[str]:
    files = f" in {counted(report.files, 'file')}" if report.files != 1 else ""
    yield (
        f"Marked {counted(len(report.columns), 'column')} of {counted(report.rows, 'row')}{files}:"
        f" {size(report.bytes_written)} to {'standard output' if target == '-' else target} in"
        f" {report.seconds:.1f} s ({size(report.bytes_read / report.seconds)}/s)."
    )
    if report.files_kept:
        yield f"Kept {counted(report.files_kept, 'file')} that an earlier run had finished."
    rows = [["column", "largest move", "cells marked", "cells moved"]]
    rows += [[c.name, f"{c.max_move:g}", f"{c.marked:,}", f"{c.moved:,}"] for c in report.columns]
    yield from _capped(rows)
    if skipped := [column.name for column in report.plan.skipped]:
        yield f"Left as they are: {listed(skipped)}. `tabwm plan` says why."


def of_detection(result: Detection, has_plan: bool) -> Iterator[str]:
    verdict = "Watermark found" if result.detected else "No watermark found"
    yield (
        f"{verdict}: p = {p_value(result.log10_p)} (log10 p = {result.log10_p:z,.1f};"
        f" {result.test} test; alpha = {result.alpha:g})."
    )
    if not result.columns:
        return
    if not result.detected:
        needs_plan = "" if has_plan else " Renamed columns and the paper's scheme need --plan."
        yield f"A recipient's copy needs --recipient, or `tabwm trace`.{needs_plan}"
    rows = [["column", "width", "cells", "green", "log10 p"]]
    for column in sorted(result.columns, key=lambda column: column.log10_p):
        name = column.name + f" (marked as {column.marked_as})" * (column.marked_as != column.name)
        figures = f"{column.width:g}", f"{column.cells:,}", f"{column.green_share:.1%}"
        rows.append([name, *figures, f"{column.log10_p:z,.1f}"])
    yield from _capped(rows)
    if result.test == "chi2":
        yield f"The exact test: log10 p = {result.exact_log10_p:z,.1f}."


def of_trace(accused: Sequence[Accusation], tested: int, alpha: float) -> Iterator[str]:
    scope = f"{counted(tested, 'recipient')} (alpha = {alpha:g}, allowing for their number)"
    if not accused:
        yield f"Found the mark of none of {scope}."
        return
    yield f"Found the mark of {len(accused)} of {scope}:"
    yield from table(
        [["recipient", "log10 p"], *([a.recipient, f"{a.log10_p:z,.1f}"] for a in accused)]
    )


def of_verification(result: Verification, has_plan: bool) -> Iterator[str]:
    changed = [column for column in result.columns if column.changed]
    differ = f"{len(changed)} of {len(result.columns)} columns differ"
    yield f"Compared {counted(result.rows, 'row')}: {differ}."
    if changed:
        rows = [["column", "changed", "largest move", "allowed", "RMS move", "mean", "sigma"]]
        for c in changed:
            moves = (
                "-" if move is None else f"{move:.4g}"
                for move in (c.largest_move, c.allowed_move, c.rms_move)
            )
            shifts = (
                "-" if shift is None else f"{shift:+.2g}"
                for shift in (c.mean_change, c.sigma_change)
            )
            rows.append([c.name, f"{c.changed_share:.1%}", *moves, *shifts])
        yield from table(rows)
    if same := [column.name for column in result.columns if not column.changed]:
        yield f"Identical: {listed(same, _MOST_ROWS)}."
    yield from (f"BROKEN: {problem}." for problem in result.problems)
    if result.ok and has_plan:
        yield "OK: only planned columns differ, and every move is within the plan's bounds."
    elif result.ok:
        yield "OK: only numbers differ. Give --plan to check which may move, and how far."


def _evidence(outcome: Outcome) -> str:
    planned = f"{outcome.log10_p:.0f}" if outcome.survived else "LOST"
    alone = f"{outcome.log10_p_without_plan:.0f}" if outcome.survived_without_plan else "LOST"
    return f"{planned} / {alone}"


def _stress_rows(result: Stress) -> list[list[str]]:
    levels = [level for level in result.levels if level.columns]
    rows = [
        ["m", *(str(level.m) for level in levels)],
        ["columns marked", *(str(len(level.columns)) for level in levels)],
        ["largest move / sigma", *(f"{level.largest_move:.2g}" for level in levels)],
        ["RMS move / sigma", *(f"{level.rms_move:.2g}" for level in levels)],
    ]
    for outcomes in zip(*(level.outcomes for level in levels), strict=True):
        rows.append([outcomes[0].attack, *map(_evidence, outcomes)])
    return rows


def of_stress(result: Stress) -> Iterator[str]:
    yield (
        f"Evidence left in a sample of {counted(result.rows, 'row')}: log10 p with the plan / with"
        f" the key alone. LOST means p > {result.alpha:g}."
    )
    yield from table(_stress_rows(result))
    for level in result.levels:
        if not level.columns:
            yield f"At m = {level.m}, embed would refuse; `tabwm plan -m {level.m}` says why."


def of_benchmark(result: Benchmark) -> Iterator[str]:
    yield (
        f"{result.file or 'Generated orders'}: {size(result.bytes)}, {counted(result.rows, 'row')},"
        f" {counted(result.threads, 'thread')}. Warm medians; copies are synced."
    )
    rows = [["task", "seconds", "rows/s", "GB/s", "peak memory", "our time / theirs"]]
    for r in result.results:
        rates = f"{r.seconds:.3f}", f"{r.rows_per_second:,.0f}", f"{r.gb_per_second:.2f}"
        peak = size(r.peak_bytes) if r.peak_bytes else "-"
        rows.append([r.name, *rates, peak, "" if r.ratio is None else f"{r.ratio:.2f}"])
    yield from table(rows)
    yield from result.notes
