"""The results of auditing and measuring, as lines for a person to read."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from tabwm_fast.cli.terminal import MOST_ROWS, table
from tabwm_fast.cli.wording import counted, size
from tabwm_fast.errors import listed

if TYPE_CHECKING:
    from tabwm_fast.audit.stress import Outcome, Stress
    from tabwm_fast.audit.verify import Verification
    from tabwm_fast.speed.bench import Benchmark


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
        yield f"Identical: {listed(same, MOST_ROWS)}."
    yield from (f"BROKEN: {problem}." for problem in result.problems)
    if result.ok and has_plan:
        yield "OK: only planned columns differ, and every move is within the plan's bounds."
    elif result.ok:
        yield "OK: only numbers differ. Give --plan to check which may move, and how far."


def _evidence(outcome: Outcome) -> str:
    ways = [
        (outcome.survived, outcome.log10_p),
        (outcome.survived_without_plan, outcome.log10_p_without_plan),
        (outcome.survived_with_original, outcome.log10_p_with_original),
        (outcome.survived_rescaled, outcome.log10_p_rescaled),
    ]
    return " / ".join(f"{p:.0f}" if found else "LOST" for found, p in ways if p is not None)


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
    yield (
        "Where the key alone loses the mark, there follow: / with --original and the plan, and"
        " after a pure change of scale / with --rescaled."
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
