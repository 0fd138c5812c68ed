"""What a search found: a detection, or the recipients that a trace names."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

from tabwm_fast.display import MOST_ROWS, Block, TextTable, figure, one_in, p_value, size, table_of
from tabwm_fast.errors import counted, listed
from tabwm_fast.pipeline.ledger.lines import LedgerEntry
from tabwm_fast.schemes.base import ColumnEvidence
from tabwm_fast.search.results import Accusation, Detection
from tabwm_fast.search.tracing import Trace

_WAYS = {
    "rows": "It was found in the rows that the plan chooses.",
    "original": "It was found in the differences from the original.",
    "rescaled": "It was found after undoing a change of scale.",
    "respelled": "It was found under another spelling of a column's name.",
    "loose numbers": "It was found among loose numbers: all were tested, whatever their columns.",
    "numbers as text": "The numbers are stored as text.",
}
_GUESSED = (
    "Without the plan, several factors and offsets fit equally well: the factor may be 2, 2.5 or 10"
    " times too large or small. The simplest are shown."
)


def rescaling(column: ColumnEvidence) -> str:
    if column.factor is None or column.offset is None:
        return ""
    scaled, offset = f"{figure(column.factor, 5)} × marked", abs(column.offset)
    # Below a bin's width, an offset is only the error of the fit.
    sign = "+" if column.offset > 0 else "-"
    return f"{scaled} {sign} {figure(offset, 5)}" if offset > column.width / 2 else scaled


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


def _name_and_former_name(column: ColumnEvidence) -> str:
    is_renamed = column.marked_as != column.name
    return f"{column.name} (marked as {column.marked_as})" if is_renamed else column.name


def _columns(columns: Sequence[ColumnEvidence]) -> Iterator[Block]:
    if not columns:
        return
    cells: dict[str, Callable[[ColumnEvidence], str]] = {
        "column": _name_and_former_name,
        "values tested": lambda column: f"{column.cells:,}",
        "match the key": lambda column: f"{column.green_share:.1%}",
        "p-value": lambda column: p_value(column.log10_p),
    }
    if any(column.factor is not None for column in columns):
        cells["rescaling"] = rescaling
    strongest_first = sorted(columns, key=lambda column: column.log10_p)
    yield table_of(strongest_first, cells)
    yield "By luck, about 50% of values match. Where many values are equal, go by the p-value."


def _to_try(suggestions: Sequence[str]) -> Iterator[Block]:
    if suggestions:
        yield "If the table may have been changed, try:"
        yield TextTable([], [[suggestion] for suggestion in suggestions])


def _how_much_was_read(result: Detection) -> str:
    read, total = result.bytes_read, result.bytes_total
    if not result.from_sample:
        return f"The sample gave no proof, so all {size(total) if total else 'of it'} was searched."
    if read is None or not total:
        return "A sample gave proof, so the rest was not searched."
    share = f"{read / total:.1%}" if 1000 * read >= total else "under 0.1%"
    return f"A sample gave proof, after reading {size(read)} of {size(total)} ({share})."


def chance_of_luck(log10_p: float) -> str:
    return (
        f"The chance of so good a match by luck is at most {one_in(log10_p)}"
        f" (p = {p_value(log10_p)})."
    )


def of_detection(
    result: Detection, is_quick: bool = False, key_names: Mapping[str, str] | None = None
) -> Iterator[Block]:
    """`key_names` says what to call each key, by its fingerprint, if several were tried."""
    if result.detected:
        yield f"Watermark found. {chance_of_luck(result.log10_p)}"
    else:
        yield (
            f"No watermark found. The p-value is {p_value(result.log10_p)}, and proof needs"
            f" {figure(result.alpha)} or less."
        )
    if result.test == "chi2":
        yield (
            "That p-value is from the chi2 test, which repeated values can fool. The exact test"
            f" gives p = {p_value(result.exact_log10_p)}."
        )
    if key_names and result.fingerprint:
        key = key_names[result.fingerprint]
        yield f"It is the mark of the key {key}. The p-value allows for {len(key_names)} keys."
    yield from circumstances(result)
    if is_quick or result.from_sample or result.bytes_total is not None:
        yield _how_much_was_read(result)
    yield from _columns(result.columns)
    if (result.columns or result.suggestions) and not result.detected:
        yield "If this is a recipient's copy, give --recipient NAME, or run `tabwm trace`."
    yield from _to_try(result.suggestions)


def table_of_copies(
    copies: Sequence[LedgerEntry], extra: Mapping[str, Callable[[LedgerEntry], str]]
) -> TextTable:
    """A ledger's entries, with the `extra` columns after the time."""
    cells: dict[str, Callable[[LedgerEntry], str]] = {
        "time": lambda copy: copy.time,
        **extra,
        "copy": lambda copy: copy.output or "(made in memory)",
        "source": lambda copy: copy.source or "-",
        "rows": lambda copy: "-" if copy.rows is None else f"{copy.rows:,}",
    }
    if any(copy.note for copy in copies):
        cells["note"] = lambda copy: copy.note or ""
    return table_of(copies, cells, text_columns=len(cells))


def _is_clearly_renamed(column: ColumnEvidence) -> bool:
    return column.marked_as != column.name and column.log10_p < -4


def _details(accusation: Accusation, has_line_numbers: bool) -> Iterator[Block]:
    name = accusation.recipient
    if sentences := " ".join(circumstances(accusation)):
        yield f"{name}: {sentences}"
    if accusation.way == "rescaled":
        yield from _columns(accusation.columns)
    elif renamed := list(filter(_is_clearly_renamed, accusation.columns))[:MOST_ROWS]:
        pairs = (f"{column.name!r} was {column.marked_as!r}" for column in renamed)
        yield f"{name}: Columns were renamed: {', '.join(pairs)}."
    if not accusation.releases:
        return
    if accusation.is_exact_copy:
        yield f"The leak is the very file that was made for {name}, byte for byte:"
    else:
        yield f"The leak could come from any of these copies for {name}, the latest first:"
    line_number = {"ledger line": lambda copy: str(copy.line)} if has_line_numbers else {}
    yield table_of_copies(accusation.releases[::-1], line_number)


def _of_accused(accused: Sequence[Accusation]) -> Iterator[Block]:
    names = " and ".join(dict.fromkeys(each.recipient for each in accused[:MOST_ROWS]))
    more = f" and {len(accused) - MOST_ROWS:,} more" if accused[MOST_ROWS:] else ""
    yield f"The table carries the mark of {names}{more}."
    rows = [[each.recipient, p_value(each.log10_p)] for each in accused]
    yield TextTable(["recipient", "p-value"], rows, most_rows=None)


def of_accusation(accusation: Accusation) -> Iterator[Block]:
    yield from _of_accused([accusation])
    yield from _details(accusation, has_line_numbers=False)


def of_trace(trace: Trace, key_names: Mapping[str, str] | None = None) -> Iterator[Block]:
    """`key_names` is as for `of_detection`."""
    details = trace._details
    keys = f" under {len(details.owners)} keys" if len(details.owners) > 1 else ""
    tested = f"Tested {counted(details.recipient_count, 'recipient')}{keys}."
    if not trace:
        yield f"No recipient's mark was found. {tested}"
        yield from _to_try(trace.suggestions)
        return
    yield from _of_accused(trace)
    risk = one_in(math.log10(details.alpha))
    yield f"{tested} The chance of naming any innocent one is at most {risk}."
    for accusation in trace:
        if keys and (fingerprint := accusation.fingerprint):
            key = key_names[fingerprint] if key_names else fingerprint
            yield f"{accusation.recipient}: The mark is from the key {key}."
        yield from _details(accusation, bool(details.ledger and details.ledger.is_one_file))
