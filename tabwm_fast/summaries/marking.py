"""What a plan will change, and what marking has changed."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from tabwm_fast.display import MOST_ROWS, Block, TextTable, TitledBlocks, figure, size
from tabwm_fast.errors import counted, listed
from tabwm_fast.model.step import Step
from tabwm_fast.schemes import unusual_scheme
from tabwm_fast.schemes.plan import (
    Plan,
    PlannedColumn,
    RowRules,
    cause_of,
    describe_series,
    groups_of,
    is_secret,
    largest_relative_move,
)
from tabwm_fast.schemes.report import ColumnReport, Report
from tabwm_fast.shell import selection_text
from tabwm_fast.storage.uri import shown_as

_MOVES = ["column", "largest move", "largest % change"]
_MOST_VALUES = 3


def _moves(column: PlannedColumn) -> list[str]:
    """Both figures are bounds, so they are rounded up."""
    percent = 100 * largest_relative_move(column)
    relative = f"{figure(percent, 2, round_up=True)}%" if 0 < percent < 1000 else "any"
    return [column.name, figure(column.max_move, 3, round_up=True), relative]


def _step(step: Step) -> str:
    offset = f" plus {figure(step.phase / 10**step.decimals)}" if step.phase else ""
    return figure(step.size) + offset


def _small_values(column: PlannedColumn) -> str:
    """The range around zero in which no value moves."""
    floor = column.bands[-1].floor if column.bands else column.floor
    if not floor:
        return "only 0"
    return f"{figure(-floor, 3) if column.minimum < 0 else 0} to {figure(floor, 3)}"


def _some_of(values: Sequence[float]) -> str:
    more = f" and {len(values) - _MOST_VALUES} more" if values[_MOST_VALUES:] else ""
    return ", ".join(figure(value, 7) for value in values[:_MOST_VALUES]) + more


def _of_kept_steps(column: PlannedColumn) -> str | None:
    if not column.kept_steps:
        return None
    values = f"multiples of {' or '.join(map(_step, column.kept_steps))}"
    if column.kept_steps == (Step(0),):
        values = "whole numbers"
    if column.group is None:
        return f"values that are {values} remain so"
    return f"values that are {values} stay as they are, and no other value moves past them"


def _of_digits(column: PlannedColumn) -> str | None:
    return f"values keep to {column.digits} significant digits" if column.digits else None


def _of_widening(column: PlannedColumn) -> str | None:
    if not column.widened:
        return None
    return "the values were once float32, so new ones are rounded through float32 too"


def _of_series(column: PlannedColumn) -> str | None:
    if not column.series:
        return None
    series = describe_series(column.series, column.series_within)
    return f"values form {series}, and no step of it is reversed"


def _of_spikes(column: PlannedColumn) -> str | None:
    spikes = [spike for spike in column.spikes if spike not in column.codes]
    if not spikes:
        return None
    if spikes[1:]:
        return f"the frequent values {_some_of(spikes)} stay as they are"
    return f"the frequent value {_some_of(spikes)} stays as it is"


def _of_codes(column: PlannedColumn) -> str | None:
    if not column.codes:
        return None
    codes = ", ".join(map(figure, column.codes))
    if len(column.codes) > 1:
        return f"{codes} lie far from the other values, so they are taken for codes, and stay"
    return f"{codes} lies far from the other values, so it is taken for a code, and stays"


def _of_bands(column: PlannedColumn) -> str | None:
    if not column.bands:
        return None
    lowest, highest = figure(column.bands[-1].floor, 3), figure(column.floor, 3)
    return (
        f"many values are small, so those from {lowest} to {highest} are marked too, with moves of"
        " at most 0.1%"
    )


def _sentences(plan: Plan, finding_in: Callable[[PlannedColumn], str | None]) -> Iterator[str]:
    """One sentence for each finding, with all the columns that it holds for."""
    columns: dict[str, list[str]] = {}
    for column in plan.columns:
        if finding := finding_in(column):
            columns.setdefault(finding, []).append(column.name)
    for finding, names in list(columns.items())[:MOST_ROWS]:
        yield f"In {listed(names)}, {finding}."
    if rest := sum(map(len, list(columns.values())[MOST_ROWS:])):
        yield f"Similar rules hold for {counted(rest, 'more column')}; --json lists them all."


def _rules(plan: Plan) -> Iterator[str]:
    for group in [group for group in groups_of(plan) if len(group) > 1][:MOST_ROWS]:
        names = listed((column.name for column in group), MOST_ROWS)
        yield f"These move together, so none passes another and equal values stay equal: {names}."
    for rule in (_of_kept_steps, _of_digits, _of_widening, _of_series, _of_codes, _of_bands):
        yield from _sentences(plan, rule)


def _change_of(column: PlannedColumn) -> str:
    if column.pairs:
        (first, second), others = column.pairs[0], len(column.pairs) - 1
        more = f", as do {counted(others, 'other pair')} of labels" if others else ""
        return f"{first!r} and {second!r} swap{more}"
    if not column.holds_times:
        return f"up or down by {figure(column.max_move, 6)}"
    units = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
    unit, seconds = next(
        ((u, s) for u, s in units.items() if column.max_move >= s), ("microsecond", 1e-6)
    )
    return f"earlier or later by {counted(round(column.max_move / seconds), unit)}"


def _of_rows_scheme(
    plan: Plan, rules: RowRules, counts: Sequence[ColumnReport] = ()
) -> Iterator[Block]:
    from tabwm_fast.schemes.rows.proof import rows_for_proof  # Only such a plan loads its scheme.

    if counts:
        last, figures = "cells changed", [f"{column.moved:,}" for column in counts]
    else:
        last, figures = "cells that can change", [f"{c.markable_share:.0%}" for c in plan.columns]
    rows = [[c.name, _change_of(c), n] for c, n in zip(plan.columns, figures, strict=True)]
    if rows:
        yield TextTable(["column", "how a cell changes", last], rows, text_columns=2)
    anchors = "; or by ".join(
        listed(anchor.columns, MOST_ROWS) + (" together" if len(anchor.columns) > 1 else "")
        for anchor in rules.anchors
    )
    needed = "one of those choices" if rules.anchors[1:] else "what tells them apart"
    if plan.columns:
        needed += ", and a column that changes"
    yield f"Rows are told apart by {anchors}. To be found, a leak must keep {needed}."
    yield (
        f"Proof takes about {rows_for_proof(plan):,} leaked rows with all these columns, and"
        f" {rows_for_proof(plan, 1000):,} to name one of 1,000 recipients."
    )


def _what_changes(plan: Plan, rules: RowRules) -> str:
    from tabwm_fast.schemes.rows.proof import carrying_share

    share = f"{figure(100 * carrying_share(plan) / (1 if rules.drop_rows else 2), 2)}%"
    if rules.drop_rows:
        return f"about {share} of the rows are left out, and no value changes"
    return f"one cell changes in about {share} of the rows"


def _of_export(
    plan: Plan, of_table: Callable[[str, Plan], Iterable[Block]], copied: Mapping[str, str]
) -> Iterator[Block]:
    """A section for each marked table, and then the `copied` ones, each with its reason."""
    for name, own in (plan.tables or {}).items():
        if not own.copied:
            yield TitledBlocks(f"Table {name!r}:", list(of_table(name, own)))
    for group in groups_of(plan):
        if len({column.table for column in group}) > 1:
            names = listed((f"{column.table}.{column.name}" for column in group), MOST_ROWS)
            yield f"These move together, so that joins between their tables still work: {names}."
    if copied:
        yield "Copied as they are:"
        yield TextTable([], list(copied.items()), text_columns=2, most_rows=None)


def of_plan(plan: Plan) -> Iterator[Block]:
    if plan.tables:
        copied = {name: own.copied.reason for name, own in plan.tables.items() if own.copied}
        marked = len(plan.tables) - len(copied)
        yield f"{marked:,} of {counted(len(plan.tables), 'table')} to mark."
        yield from _of_export(plan, lambda _, own: _of_table_plan(own), copied)
        yield "In an option, write a column as TABLE.COLUMN, and a scheme as TABLE=NAME."
    else:
        yield from _of_table_plan(plan)
    if plan.other_scheme:
        yield f"{plan.other_scheme}."
    if plan.advice is not None:
        options = selection_text(plan.advice) or "no options"
        yield f"`tabwm embed` would refuse this plan. It would work with: {options}"


def _of_bins(plan: Plan) -> Iterator[Block]:
    yield f"{counted(len(plan.columns), 'column')} to mark{unusual_scheme(plan.scheme)}."
    rows = []
    for column in plan.columns:
        step = _step(column.step) if column.step else "-"
        rows.append([*_moves(column), _small_values(column), step, figure(column.width, 6)])
    if rows:
        heading = [*_MOVES, "values that stay", "rounded to", "bin width"]
        yield TextTable(heading, rows, most_rows=None)
    yield from _rules(plan)
    yield from _sentences(plan, _of_spikes)


def _of_table_plan(plan: Plan) -> Iterator[Block]:
    rules = plan.row_rules
    if not rules:
        yield from _of_bins(plan)
    elif not rules.anchors:
        yield f"Nothing to mark, under the {plan.scheme} scheme."
    else:
        yield f"Under the {plan.scheme} scheme, {_what_changes(plan, rules)}."
        yield from _of_rows_scheme(plan, rules)
    if plan.skipped and not (rules and rules.drop_rows):
        yield "Left as they are:"
        reasons = [[column.name, column.reason] for column in plan.skipped]
        yield TextTable([], reasons, text_columns=2, most_rows=None)


def _left_alone(plan: Plan) -> Iterator[Block]:
    by_problem: dict[str, list[str]] = {}
    for column in plan.skipped:
        by_problem.setdefault(cause_of(column).problem, []).append(column.name)
    if by_problem:
        yield "Left as they are (`tabwm plan` says what would mark them):"
        yield TextTable([], [[f"{listed(names)}: {why}"] for why, names in by_problem.items()])


def _what_was_done(plan: Plan, columns: Sequence[ColumnReport], rows: int, dropped: int) -> str:
    if not plan.row_rules:
        return f"Marked {counted(len(columns), 'column')} in {counted(rows, 'row')}"
    if plan.row_rules.drop_rows:
        return f"Left out {dropped:,} of {counted(rows, 'row')}"
    return f"Changed one cell in {sum(c.moved for c in columns):,} of {counted(rows, 'row')}"


def _of_marked_table(plan: Plan, columns: Sequence[ColumnReport]) -> Iterator[Block]:
    if plan.row_rules:
        yield from _of_rows_scheme(plan, plan.row_rules, columns)
        return
    pairs = zip(plan.columns, columns, strict=True)
    rows = [[*_moves(planned), f"{done.moved:,}"] for planned, done in pairs]
    yield TextTable([*_MOVES, "cells changed"], rows)
    yield from _rules(plan)
    yield from _left_alone(plan)


def _copied_tables(report: Report) -> dict[str, str]:
    return {table.name: table.copied for table in report.tables if table.copied}


def _of_marked_export(report: Report) -> Iterator[Block]:
    tables = {table.name: table for table in report.tables}

    def of_table(name: str, plan: Plan) -> Iterator[Block]:
        if name not in tables:
            yield "It is not in the source."
            return
        columns = [column for column in report.columns if column.table == name]
        yield f"{_what_was_done(plan, columns, tables[name].rows, tables[name].rows_dropped)}."
        yield from _of_marked_table(plan, columns)

    return _of_export(report.plan, of_table, _copied_tables(report))


def _tables_marked(report: Report) -> str:
    marked = len(report.tables) - len(_copied_tables(report))
    return f"{marked:,} of {counted(len(report.tables), 'table')}"


def of_report(report: Report) -> Iterator[Block]:
    plan = report.plan
    if plan.tables:
        what = f"Marked {_tables_marked(report)}, with {counted(report.rows, 'row')}"
    else:
        what = _what_was_done(plan, report.columns, report.rows, report.rows_dropped)
    files = f" to {counted(report.files, 'file')}" if report.files != 1 else ""
    took = f"{report.seconds:.1f} s ({size(report.bytes_read / report.seconds)}/s)"
    yield f"{what}. Wrote {size(report.bytes_written)}{files} in {took}."
    if report.files_kept:
        yield f"Kept {counted(report.files_kept, 'file')} that an earlier run had finished."
    yield from _of_marked_export(report) if plan.tables else _of_marked_table(plan, report.columns)
    if report.path:
        yield f"The copy for {report.recipient} is {report.path}."


def _in_each_copy(plan: Plan) -> Iterator[Block]:
    if plan.row_rules:
        yield f"In each copy, {_what_changes(plan, plan.row_rules)}."
        yield from _of_rows_scheme(plan, plan.row_rules)
        return
    yield "In each copy:"
    yield TextTable(_MOVES, list(map(_moves, plan.columns)))
    yield from _rules(plan)
    yield from _left_alone(plan)


def of_release(reports: Sequence[Report]) -> Iterator[Block]:
    plan, written = reports[0].plan, [report for report in reports if report.files]
    copies = counted(len(written), "copy", "copies")
    what = _tables_marked(reports[0]) if plan.tables else counted(len(plan.columns), "column")
    marked = "" if plan.row_rules else f", with {what} marked"
    if written:
        yield (
            f"Wrote {copies} of {counted(max(r.rows for r in written), 'row')}{marked}:"
            f" {size(sum(r.bytes_written for r in written))} in"
            f" {max(r.seconds for r in reports):.1f} s."
        )
    if kept := len(reports) - len(written):
        yield f"Kept {kept:,} that an earlier run had finished."
    rows = [[report.recipient or "", report.path or ""] for report in reports]
    yield TextTable(["recipient", "copy"], rows, text_columns=2)
    if plan.tables:
        yield from _of_export(plan, lambda _, own: _in_each_copy(own), _copied_tables(reports[0]))
    else:
        yield from _in_each_copy(plan)


def _secrecy(path: str) -> str:
    """What to say of a file that holds a plan of the rows scheme."""
    is_private = os.name == "posix" and os.path.isfile(path)
    access = ". Only you can read it" if is_private else ""
    return f"It shows which rows carry the mark, so keep it as secret as the key{access}."


def of_records(ledger: str | None, saved_as: str | None, plan: Plan) -> Iterator[str]:
    for path, wording in (
        (ledger, "Recorded in {}. With the key, it is all that `tabwm trace` needs."),
        (saved_as, "Saved the plan as {}."),
    ):
        if path is not None:
            line = wording.format(shown_as(path))
            yield f"{line} {_secrecy(path)}" if is_secret(plan) else line
