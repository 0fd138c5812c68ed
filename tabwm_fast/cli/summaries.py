"""Each verb's result, as lines for a person to read."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import TYPE_CHECKING

from tabwm_fast.cli.terminal import MOST_ROWS, capped, p_value, size, table
from tabwm_fast.errors import counted, listed
from tabwm_fast.shell import selection_text
from tabwm_fast.storage.uri import shown_as

if TYPE_CHECKING:
    from tabwm_fast.audit.check import Verdict
    from tabwm_fast.audit.stress import AttackOutcome, StressResult
    from tabwm_fast.audit.verify import ColumnChange, Verification
    from tabwm_fast.model.step import Step
    from tabwm_fast.pipeline.ledger.lines import Release
    from tabwm_fast.pipeline.ledger.reading import LedgerContents
    from tabwm_fast.schemes.base import ColumnEvidence
    from tabwm_fast.schemes.plan import Plan, PlannedColumn, RowRules
    from tabwm_fast.schemes.report import ColumnReport, Report
    from tabwm_fast.search.results import Accusation, Detection
    from tabwm_fast.search.tracing import Trace
    from tabwm_fast.speed.bench import Benchmark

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


def _of_series(column: PlannedColumn) -> str | None:
    from tabwm_fast.schemes.plan import describe_series

    if not column.series:
        return None
    series = describe_series(column.series, column.series_within)
    return f"values form {series}, and no step of it is reversed"


def _of_codes(column: PlannedColumn) -> str | None:
    if not column.codes:
        return None
    codes = ", ".join(f"{code:.12g}" for code in column.codes)
    if len(column.codes) > 1:
        return f"{codes} lie far from the other values, so they are taken for codes, and stay"
    return f"{codes} lies far from the other values, so it is taken for a code, and stays"


def _of_bands(column: PlannedColumn) -> str | None:
    if not column.bands:
        return None
    return (
        f"many values are small, so those from {column.bands[-1].floor:.3g} to {column.floor:.3g}"
        f" get {counted(len(column.bands), 'band')} of narrower bins, and move by at most 0.1%"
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
        yield f"The like holds for {counted(rest, 'more column')}; --json lists them all."


def _rules(plan: Plan) -> Iterator[str]:
    from tabwm_fast.schemes.plan import groups_of

    for group in [group for group in groups_of(plan) if len(group) > 1][:MOST_ROWS]:
        names = listed((column.name for column in group), MOST_ROWS)
        yield f"These move together, so none passes another and equal values stay equal: {names}."
    keeping: dict[tuple[Step, bool], list[str]] = {}
    for column in plan.columns:
        for step in column.kept_steps:
            keeping.setdefault((step, column.group is None), []).append(column.name)
    for (step, is_alone), keepers in keeping.items():
        is_whole = step.size == 1 and not step.phase
        values = "whole numbers" if is_whole else f"values on steps of {_step(step)}"
        fate = "remain so" if is_alone else "stay as they are, and no move crosses one"
        yield f"In {listed(keepers)}, {values} {fate}."
    for digits in sorted({column.digits for column in plan.columns if column.digits}):
        names = listed(column.name for column in plan.columns if column.digits == digits)
        yield f"In {names}, values keep to {digits} significant digits."
    if widened := [column.name for column in plan.columns if column.widened]:
        yield f"In {listed(widened)}, values have passed through float32, and new ones do the same."
    yield from _sentences(plan, _of_series)
    yield from _sentences(plan, _of_codes)
    yield from _sentences(plan, _of_bands)


def secrecy(path: str) -> str:
    """What to say of a file that holds a plan of the rows scheme."""
    is_private = os.name == "posix" and os.path.isfile(path)
    access = ". Only you can read it" if is_private else ""
    return f"It shows which rows carry the mark, so keep it as secret as the key{access}."


def _change_of(column: PlannedColumn) -> str:
    if column.pairs:
        first, second = column.pairs[0]
        more = (
            f", or within {counted(len(column.pairs) - 1, 'more pair')}" if column.pairs[1:] else ""
        )
        return f"{first!r} and {second!r} swap{more}"
    if not column.holds_times:
        return f"up or down by {column.max_move:g}"
    units = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
    unit, seconds = next(
        ((u, s) for u, s in units.items() if column.max_move >= s), ("microsecond", 1e-6)
    )
    return f"earlier or later by {counted(round(column.max_move / seconds), unit)}"


def _carriers(plan: Plan, counts: Sequence[ColumnReport] = ()) -> Iterator[str]:
    rows = [["carrier", "how a cell changes", "cells changed" if counts else "cells that can"]]
    for at, column in enumerate(plan.columns):
        figure = f"{counts[at].moved:,}" if counts else f"{column.markable_share:.0%}"
        rows.append([column.name, _change_of(column), figure])
    if plan.columns:
        yield from capped(rows, left=2)


def _of_row_rules(plan: Plan, rules: RowRules) -> Iterator[str]:
    from tabwm_fast.schemes.rows.proof import rows_for_proof

    anchors = "; or by ".join(
        listed(anchor.columns, MOST_ROWS) + (" together" if len(anchor.columns) > 1 else "")
        for anchor in rules.anchors
    )
    needed = "one such anchor and a carrier" if plan.columns else "one such anchor"
    yield f"Rows are chosen by {anchors}. A leak must keep {needed}."
    yield (
        f"Proof takes about {rows_for_proof(plan):,} leaked rows with all these columns, and"
        f" {rows_for_proof(plan, 1000):,} to name one of 1,000 recipients."
    )


def _what_changes(plan: Plan, rules: RowRules) -> str:
    from tabwm_fast.schemes.rows.proof import carrying_share

    share = f"{100 * carrying_share(plan) / (1 if rules.drop_rows else 2):.2g}%"
    if rules.drop_rows:
        return f"about {share} of the rows are left out, and no value changes"
    return f"one cell changes in about {share} of the rows"


def _indented(lines: Iterable[str]) -> Iterator[str]:
    return (f"  {line}" for line in lines)


def _bound_across(plan: Plan) -> Iterator[str]:
    from tabwm_fast.schemes.plan import groups_of

    for group in groups_of(plan):
        if len({column.table for column in group}) > 1:
            names = listed((f"{column.table}.{column.name}" for column in group), MOST_ROWS)
            yield f"These move together, so that joins between their tables still work: {names}."


def _of_export(
    plan: Plan, of_table: Callable[[str, Plan], Iterable[str]], copied: Mapping[str, str]
) -> Iterator[str]:
    """A section for each marked table, and then the `copied` ones, each with its reason."""
    for name, own in (plan.tables or {}).items():
        if not own.copied:
            yield f"Table {name!r}:"
            yield from _indented(of_table(name, own))
    yield from _bound_across(plan)
    if copied:
        yield "Copied as they are:"
        yield from table(copied.items(), left=2)


def of_plan(plan: Plan, saved_as: str | None) -> Iterator[str]:
    from tabwm_fast.schemes.plan import is_secret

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
    if saved_as:
        yield f"Saved as {shown_as(saved_as)}." + (
            f" {secrecy(saved_as)}" if is_secret(plan) else ""
        )


def _of_table_plan(plan: Plan) -> Iterator[str]:
    rules = plan.row_rules
    if not rules:
        yield f"{counted(len(plan.columns), 'column')} to mark, under the {plan.scheme} scheme."
    elif not rules.anchors:
        yield f"Nothing to mark, under the {plan.scheme} scheme."
    else:
        yield f"Under the {plan.scheme} scheme, {_what_changes(plan, rules)}."
        yield from _carriers(plan)
        yield from _of_row_rules(plan, rules)
    if plan.columns and not rules:
        rows = [[*_MOVES, "unchanged up to", "step", "bin width", "spikes kept"]]
        for column in plan.columns:
            spikes = ", ".join(f"{spike:g}" for spike in column.spikes[:3]) or "-"
            spikes += ", ..." if len(column.spikes) > 3 else ""
            lowest = column.bands[-1].floor if column.bands else column.floor
            floor = f"{float(f'{lowest:.3g}'):g}" if lowest else "-"
            rows.append([*_moves(column), floor, _step(column.step), f"{column.width:g}", spikes])
        yield from table(rows)
        yield from _rules(plan)
    if plan.skipped and not (rules and rules.drop_rows):
        yield "Left as they are:"
        yield from table(([column.name, column.reason] for column in plan.skipped), left=2)


def _left_alone(plan: Plan) -> Iterator[str]:
    from tabwm_fast.schemes.plan import cause_of

    by_problem: dict[str, list[str]] = {}
    for column in plan.skipped:
        by_problem.setdefault(cause_of(column).problem, []).append(column.name)
    if by_problem:
        yield "Left as they are (`tabwm plan` says what would mark them):"
    for problem, names in list(by_problem.items())[:MOST_ROWS]:
        yield f"  {listed(names)}: {problem}"
    if rest := sum(map(len, list(by_problem.values())[MOST_ROWS:])):
        yield f"  and {rest:,} more; --json lists them all"


def _what_was_done(plan: Plan, columns: Sequence[ColumnReport], rows_dropped: int) -> str:
    """The start of a sentence, which goes on with the number of rows."""
    if not plan.row_rules:
        return f"Marked {counted(len(columns), 'column')}"
    if plan.row_rules.drop_rows:
        return f"Left out {rows_dropped:,}"
    return f"Changed one cell in {sum(column.moved for column in columns):,}"


def _of_marked_table(plan: Plan, columns: Sequence[ColumnReport]) -> Iterator[str]:
    if plan.row_rules:
        yield from _carriers(plan, columns)
        yield from _of_row_rules(plan, plan.row_rules)
        return
    rows = [[*_MOVES, "cells marked", "cells moved"]]
    for planned, done in zip(plan.columns, columns, strict=True):
        rows.append([*_moves(planned), f"{done.marked:,}", f"{done.moved:,}"])
    yield from capped(rows)
    yield from _rules(plan)
    yield from _left_alone(plan)


def _copied_tables(report: Report) -> dict[str, str]:
    return {table.name: table.copied for table in report.tables if table.copied}


def _of_marked_export(report: Report) -> Iterator[str]:
    tables = {table.name: table for table in report.tables}

    def of_table(name: str, plan: Plan) -> Iterator[str]:
        if name not in tables:
            yield "It is not in the source."
            return
        columns = [column for column in report.columns if column.table == name]
        what = _what_was_done(plan, columns, tables[name].rows_dropped)
        yield f"{what} of {counted(tables[name].rows, 'row')}."
        yield from _of_marked_table(plan, columns)

    return _of_export(report.plan, of_table, _copied_tables(report))


def _tables_marked(report: Report) -> str:
    marked = len(report.tables) - len(_copied_tables(report))
    return f"{marked:,} of {counted(len(report.tables), 'table')}"


def of_report(report: Report, target: str) -> Iterator[str]:
    target, plan, rows = report.path or target, report.plan, counted(report.rows, "row")
    files = f" in {counted(report.files, 'file')}" if report.files != 1 else ""
    what = f"{_what_was_done(plan, report.columns, report.rows_dropped)} of {rows}"
    if plan.tables:
        what = f"Marked {_tables_marked(report)}, with {rows}"
    yield (
        f"{what}{files}:"
        f" {size(report.bytes_written)} to {'standard output' if target == '-' else target} in"
        f" {report.seconds:.1f} s ({size(report.bytes_read / report.seconds)}/s)."
    )
    if report.files_kept:
        yield f"Kept {counted(report.files_kept, 'file')} that an earlier run had finished."
    yield from _of_marked_export(report) if plan.tables else _of_marked_table(plan, report.columns)


def _in_each_copy(plan: Plan) -> Iterator[str]:
    if plan.row_rules:
        yield f"In each copy, {_what_changes(plan, plan.row_rules)}."
        yield from _carriers(plan)
        yield from _of_row_rules(plan, plan.row_rules)
        return
    yield "In each copy:"
    yield from capped([_MOVES, *map(_moves, plan.columns)])
    yield from _rules(plan)
    yield from _left_alone(plan)


def of_release(reports: Sequence[Report]) -> Iterator[str]:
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
    rows = [["recipient", "copy"], *([r.recipient or "", r.path or ""] for r in reports)]
    yield from capped(rows, left=2)
    if plan.tables:
        yield from _of_export(plan, lambda _, own: _in_each_copy(own), _copied_tables(reports[0]))
    else:
        yield from _in_each_copy(plan)


def release_as_dict(reports: Sequence[Report], warnings: Sequence[str]) -> dict[str, object]:
    from tabwm_fast.schemes.plan import without_salt

    copies = [report.figures() for report in reports]
    return {"copies": copies, "warnings": warnings, "plan": without_salt(reports[0].plan)}


def of_records(ledger: str | None, saved_as: str | None, plan: Plan) -> Iterator[str]:
    from tabwm_fast.schemes.plan import is_secret

    for path, wording in (
        (ledger, "Recorded in {}. With the key, it is all that `tabwm trace` needs."),
        (saved_as, "Saved the plan as {}."),
    ):
        if path is not None:
            line = wording.format(shown_as(path))
            yield f"{line} {secrecy(path)}" if is_secret(plan) else line


_WAYS = {
    "rows": "It shows in the rows that the plan chooses.",
    "original": "It shows in the differences from the original.",
    "rescaled": "It shows once a rescaling is undone.",
    "respelled": "It shows under another spelling of a column's name.",
    "loose numbers": "It shows among loose numbers, which were tested whatever their places.",
    "numbers as text": "The numbers are stored as text.",
}
_GUESSED = (
    "Without the plan, a factor is known only up to a ratio of widths, such as 2, 2.5 or 10, and an"
    " offset up to a multiple of 8,192 widths. The simplest that fit are shown."
)


def rescaling(column: ColumnEvidence) -> str:
    if column.factor is None or column.offset is None:
        return ""
    scaled, size = f"{column.factor:.5g} × marked", abs(column.offset)
    # Below a bin's width, an offset is only the error of the fit.
    sign = "+" if column.offset > 0 else "-"
    return f"{scaled} {sign} {size:.5g}" if size > column.width / 2 else scaled


def circumstances(result: Detection | Accusation) -> Iterator[str]:
    """Where and how the mark was found."""
    if result.places:
        yield f"It is in {listed(result.places)}."
    by_table: dict[str, list[str]] = {}
    for column in result.columns:
        if column.table:
            by_table.setdefault(column.table, []).append(column.name)
    for name, columns in list(by_table.items())[:MOST_ROWS]:
        yield f"{listed(columns)} {'are' if columns[1:] else 'is'} from table {name!r}."
    yield from (_WAYS[way] for way in (result.way or "").split(", ") if way in _WAYS)
    if result.way == "loose numbers" and result.columns:
        yield f"They were marked as {listed(column.marked_as for column in result.columns)}."
    if result.matched_rows is not None:
        yield f"{counted(result.matched_rows, 'row')} matched the original's."
    if any(column.is_guessed for column in result.columns):
        yield _GUESSED


def _columns(columns: Sequence[ColumnEvidence]) -> Iterator[str]:
    has_factors = any(column.factor is not None for column in columns)
    rows = [["column", "width", "cells", "green", "log10 p", "rescaling" if has_factors else ""]]
    for column in sorted(columns, key=lambda column: column.log10_p):
        former = f" (marked as {column.marked_as})" if column.marked_as != column.name else ""
        figures = (
            f"{column.width:g}" if column.width else "-",
            f"{column.cells:,}",
            f"{column.green_share:.1%}",
        )
        rows.append([column.name + former, *figures, f"{column.log10_p:z,.1f}", rescaling(column)])
    if columns:
        yield from capped(rows)


def _to_try(suggestions: Sequence[str]) -> Iterator[str]:
    if suggestions:
        yield "If the table may have been changed, try:"
        yield from (f"  {suggestion}" for suggestion in suggestions)


def _how_much_was_read(result: Detection) -> str:
    read, total = result.bytes_read, result.bytes_total
    if not result.from_sample:
        return f"The sample gave no proof, so all {size(total) if total else 'of it'} was searched."
    if read is None or not total:
        return "A sample gave proof, so the rest was not searched."
    share = f"{read / total:.1%}" if 1000 * read >= total else "under 0.1%"
    return f"A sample gave proof, after reading {size(read)} of {size(total)} ({share})."


def of_detection(result: Detection, is_quick: bool, key_names: Mapping[str, str]) -> Iterator[str]:
    verdict = "Watermark found" if result.detected else "No watermark found"
    yield (
        f"{verdict}: p = {p_value(result.log10_p)} (log10 p = {result.log10_p:z,.1f};"
        f" {result.test} test; alpha = {result.alpha:g})."
    )
    if key_names and result.fingerprint:
        key = key_names[result.fingerprint]
        yield f"It is the mark of the key {key}. The p-value allows for {len(key_names)} keys."
    yield from circumstances(result)
    if is_quick:
        yield _how_much_was_read(result)
    if (result.columns or result.suggestions) and not result.detected:
        yield "A recipient's copy needs --recipient, or `tabwm trace`."
    yield from _to_try(result.suggestions)
    yield from _columns(result.columns)
    if result.columns and result.test == "chi2":
        yield f"The exact test: log10 p = {result.exact_log10_p:z,.1f}."


def _is_clearly_renamed(column: ColumnEvidence) -> bool:
    return column.marked_as != column.name and column.log10_p < -4


def _copies(copies: Sequence[Release], **extra: Callable[[Release], str]) -> list[list[str]]:
    """A table of ledger lines, with the `extra` columns after the time. All of it is text."""
    cells: dict[str, Callable[[Release], str]] = {
        "time": lambda copy: copy.time,
        **extra,
        "copy": lambda copy: copy.output or "(made in memory)",
        "source": lambda copy: copy.source or "-",
        "rows": lambda copy: "-" if copy.rows is None else f"{copy.rows:,}",
    }
    if any(copy.note for copy in copies):
        cells["note"] = lambda copy: copy.note or ""
    return [list(cells), *([cell(copy) for cell in cells.values()] for copy in copies)]


def _releases(accusation: Accusation, is_one_file: bool) -> Iterator[str]:
    if not accusation.releases:
        return
    if accusation.is_exact_copy:
        yield f"The leak is the very file that was made for {accusation.recipient}, byte for byte:"
    else:
        yield f"The copies for {accusation.recipient} that fit, the latest first:"
    rows = _copies(latest_first := accusation.releases[::-1])
    if is_one_file:
        numbers = ["ledger line", *(str(copy.line) for copy in latest_first)]
        rows = [[*row, number] for row, number in zip(rows, numbers, strict=True)]
    yield from capped(rows, left=len(rows[0]))


def of_ledger(ledger: LedgerContents, copies: Sequence[Release], name: str | None) -> Iterator[str]:
    """`copies` are those to list: all, or those for the recipient with this `name`."""
    extra = {"recipient": attrgetter("recipient")}
    if len({copy.fingerprint for copy in ledger.releases}) > 1:
        extra["key"] = attrgetter("fingerprint")
    if copies:
        yield from table(rows := _copies(copies, **extra), left=len(rows[0]))
    recipients = counted(len({copy.recipient for copy in ledger.releases}), "recipient")
    of_one = "" if name is None else f" Of those, {len(copies):,} went to {name!r}."
    yield (
        f"Recorded: {counted(len(ledger.releases), 'copy', 'copies')} for {recipients}, under"
        f" {counted(len(ledger.plans), 'plan')}.{of_one}"
    )
    yield "Every hash chain is intact." if ledger.is_intact else "The ledger is damaged or altered."
    yield "This SHA-256 covers every copy's line and plan. Have someone else date it:"
    yield ledger.sha256


def of_verdict(verdict: Verdict, leak: str) -> Iterator[str]:
    claim = f"{leak} carries the mark of {verdict.recipient}"
    if not verdict.ok or verdict.log10_p is None:
        yield f"The claim does not hold. The bundle says that {claim}, but:"
        yield from (f"  - {problem}." for problem in verdict.problems)
        return
    yield f"The claim holds: {claim} (p = {p_value(verdict.log10_p)}; alpha = {verdict.alpha:g})."
    yield "Confirmed:"
    yield from (f"  - {sentence}" for sentence in verdict.confirmed)
    yield "This check cannot confirm:"
    yield from (f"  - {sentence}" for sentence in verdict.not_confirmed)
    if verdict.releases:
        yield f"The bundle's lines for {verdict.recipient}, the latest first:"
        rows = _copies(verdict.releases[::-1])
        yield from capped(rows, left=len(rows[0]))


def of_trace(
    trace: Trace, suggestions: Sequence[str], key_names: Mapping[str, str], bundles: Sequence[str]
) -> Iterator[str]:
    accused, keys = trace.accused, f" under {len(key_names)} keys" if key_names else ""
    scope = (
        f"{counted(trace.recipient_count, 'recipient')}{keys} (alpha = {trace.alpha:g}, allowing"
        " for their number)"
    )
    if not accused:
        yield f"Found the mark of none of {scope}."
        yield from _to_try(suggestions)
        return
    yield f"Found the mark of {len(accused)} of {scope}:"
    yield from table(
        [["recipient", "log10 p"], *([a.recipient, f"{a.log10_p:z,.1f}"] for a in accused)]
    )
    for accusation in accused:
        if key := key_names.get(accusation.fingerprint or ""):
            yield f"{accusation.recipient}: The mark is from the key {key}."
        if sentences := " ".join(circumstances(accusation)):
            yield f"{accusation.recipient}: {sentences}"
        if accusation.way == "rescaled":
            yield from _columns(accusation.columns)
        elif renamed := [c for c in accusation.columns if _is_clearly_renamed(c)]:
            pairs = (f"{column.name!r} was {column.marked_as!r}" for column in renamed[:MOST_ROWS])
            yield f"{accusation.recipient}: {', '.join(pairs)}."
        yield from _releases(accusation, bool(trace.ledger and trace.ledger.is_one_file))
    for bundle in bundles:
        yield f"Wrote {bundle}. Whoever has it and the leak can run `tabwm check` on them."


def _figures(form: str, *values: float | None) -> list[str]:
    return ["-" if value is None else format(value, form) for value in values]


def _full_name(column: ColumnChange) -> str:
    return f"{column.table}.{column.name}" if column.table else column.name


def of_verification(result: Verification, has_plan: bool) -> Iterator[str]:
    changed = [column for column in result.columns if column.changed]
    differ = f"{len(changed)} of {len(result.columns)} columns differ"
    yield f"Compared {counted(result.rows, 'row')}: {differ}."
    if changed:
        rows = [["column", "changed", "largest move", "allowed", "RMS move", "mean", "sigma"]]
        for c in changed:
            moves = _figures(".4g", c.largest_move, c.allowed_move, c.rms_move)
            shifts = _figures("+.2g", c.mean_change, c.sigma_change)
            rows.append([_full_name(c), f"{c.changed_share:.1%}", *moves, *shifts])
        yield from table(rows)
    if same := [_full_name(column) for column in result.columns if not column.changed]:
        yield f"Identical: {listed(same, MOST_ROWS)}."
    yield from (f"BROKEN: {problem}." for problem in result.problems)
    if result.rows_dropped:
        yield f"The copy lacks {counted(result.rows_dropped, 'row')} that the plan may drop."
    if result.ok and has_plan:
        yield "OK: only planned columns differ, and every move is within the plan's bounds."
    elif result.ok:
        yield "OK: only numbers differ. Give --plan to check which may move, and how far."


def _evidence(outcome: AttackOutcome) -> str:
    ways = [
        (outcome.survived, outcome.log10_p),
        (outcome.survived_without_plan, outcome.log10_p_without_plan),
        (outcome.survived_with_original, outcome.log10_p_with_original),
        (outcome.survived_rescaled, outcome.log10_p_rescaled),
    ]
    return " / ".join(f"{p:.0f}" if found else "LOST" for found, p in ways if p is not None)


def _stress_rows(result: StressResult) -> list[list[str]]:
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


def of_stress(result: StressResult) -> Iterator[str]:
    if (level := result.levels[0]).rate:
        yield (
            f"Evidence left in the first {counted(result.rows, 'row')}, marked at a rate of"
            f" {level.rate:g}: log10 p with the plan. LOST means p > {result.alpha:g}."
        )
        yield from table(
            [o.attack, f"{o.log10_p:.0f}" if o.survived else "LOST"] for o in level.outcomes
        )
        return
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
