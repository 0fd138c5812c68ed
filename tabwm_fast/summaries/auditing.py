"""What `verify` found in a copy, and what a mark survived in `stress`."""

from collections.abc import Callable, Iterator

from tabwm_fast.audit.stress import AttackOutcome, StressResult
from tabwm_fast.audit.verify import ColumnChange, Verification
from tabwm_fast.display import MOST_ROWS, Block, TextTable, figure, p_value, table_of
from tabwm_fast.errors import counted, listed

_LOST = "lost"
# What it takes to find a mark, from the least to the most.
_NEEDS = {
    "key": "the key alone finds the mark",
    "plan": "it also takes --plan",
    "rescaled": "it also takes --rescaled",
    "original": "it also takes --original, the unmarked table",
    _LOST: "nothing finds the mark",
}


def _full_name(column: ColumnChange) -> str:
    return f"{column.table}.{column.name}" if column.table else column.name


def _amount(value: float | None, digits: int, round_up: bool = False) -> str:
    return "-" if value is None else figure(value, digits, round_up)


def _changes(result: Verification) -> TextTable:
    cells: dict[str, Callable[[ColumnChange], str]] = {
        "column": _full_name,
        "cells changed": lambda column: f"{figure(100 * column.changed_share, 3)}%",
        "largest move": lambda column: _amount(column.largest_move, 3),
        "allowed": lambda column: _amount(column.allowed_move, 3, round_up=True),
        "RMS move": lambda column: _amount(column.rms_move, 2),
        "change in mean": lambda column: _amount(column.mean_change, 2),
        "change in std dev": lambda column: _amount(column.sigma_change, 2),
    }
    if not result.has_plan:
        del cells["allowed"]
    return table_of((column for column in result.columns if column.changed), cells, most_rows=None)


def of_verification(result: Verification) -> Iterator[Block]:
    changed = sum(bool(column.changed) for column in result.columns)
    if result.columns:
        columns, verb = (
            counted(len(result.columns), "column"),
            "differs" if changed == 1 else "differ",
        )
        yield f"Compared {counted(result.rows, 'row')}: {changed:,} of {columns} {verb}."
    if changed:
        yield _changes(result)
    if same := [_full_name(column) for column in result.columns if not column.changed]:
        yield f"Identical: {listed(same, MOST_ROWS)}."
    yield from (f"BROKEN: {problem}." for problem in result.problems)
    if result.rows_dropped:
        yield f"The copy lacks {counted(result.rows_dropped, 'row')} that the plan may drop."
    if result.ok and result.has_plan:
        yield "OK: only planned columns differ, and every move is within the plan's bounds."
    elif result.ok:
        yield "OK: only numbers differ. Give --plan to check which may move, and how far."


def _least_needed(outcome: AttackOutcome) -> str:
    survived = {
        "key": outcome.survived_without_plan,
        "plan": outcome.survived,
        "rescaled": outcome.survived_rescaled,
        "original": outcome.survived_with_original,
    }
    return next((need for need in survived if survived[need]), _LOST)


def _of_stress_by_rows(result: StressResult) -> Iterator[Block]:
    (level,) = result.levels
    yield (
        f"Marked the first {counted(result.rows, 'row')} at a rate of {figure(level.rate or 0)}."
        " After each change to them, the key and the plan searched for the mark:"
    )
    rows = [
        [each.attack, "found" if each.survived else _LOST, p_value(each.log10_p)]
        for each in level.outcomes
    ]
    yield TextTable(["change", "the mark is", "p-value"], rows, text_columns=2)
    yield f"Proof needs a p-value of {figure(result.alpha)} or less."


def of_stress(result: StressResult) -> Iterator[Block]:
    if result.levels[0].rate:
        yield from _of_stress_by_rows(result)
        return
    levels = [level for level in result.levels if level.columns]
    names = [f"m = {level.m}" for level in levels]
    yield f"Marked a sample of {counted(result.rows, 'row')}. A smaller m moves values further:"
    costs = [
        ["columns marked", *(str(len(level.columns)) for level in levels)],
        ["largest move, in std devs", *(figure(level.largest_move, 2) for level in levels)],
        ["RMS move, in std devs", *(figure(level.rms_move, 2) for level in levels)],
    ]
    yield TextTable(["", *names], costs)
    yield "What it takes to find the mark, after each change to the marked sample:"
    by_attack = zip(*(level.outcomes for level in levels), strict=True)
    rows = [[outcomes[0].attack, *map(_least_needed, outcomes)] for outcomes in by_attack]
    yield TextTable(["change", *names], rows, text_columns=1 + len(names))
    yield "In that table (--json has each p-value):"
    yield TextTable([], list(_NEEDS.items()), text_columns=2)
    for level in result.levels:
        if not level.columns:
            yield f"At m = {level.m}, embed would refuse; `tabwm plan -m {level.m}` says why."
