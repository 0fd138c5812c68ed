"""The results of detect and trace, as lines for a person to read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from tabwm_fast.cli.terminal import MOST_ROWS, capped, table
from tabwm_fast.cli.wording import counted, p_value
from tabwm_fast.errors import listed

if TYPE_CHECKING:
    from tabwm_fast.schemes.detector import Accusation, ColumnEvidence, Detection

_WAYS = {
    "original": "It shows in the differences from the original.",
    "rescaled": "It shows once a rescaling is undone.",
    "respelled": "It shows under another spelling of a column's name.",
    "numbers as text": "The numbers are stored as text.",
}
_GUESSED = (
    "Without the plan, a factor is known only up to a ratio of widths, such as 2, 2.5 or 10, and an"
    " offset up to a multiple of 8,192 widths. The simplest that fit are shown."
)


def rescaling(column: ColumnEvidence) -> str:
    if column.factor is None or column.offset is None:
        return ""
    # Below a bin's width, an offset is only the error of the fit.
    offset = column.offset if abs(column.offset) > column.width / 2 else 0.0
    return f"{column.factor:.5g} × marked" + f" {'-+'[offset > 0]} {abs(offset):.5g}" * bool(offset)


def circumstances(result: Detection | Accusation) -> Iterator[str]:
    """Where and how the mark was found."""
    if result.places:
        yield f"It is in {listed(result.places)}."
    yield from (_WAYS[way] for way in (result.way or "").split(", ") if way in _WAYS)
    if result.matched_rows is not None:
        yield f"{counted(result.matched_rows, 'row')} matched the original's."
    if any(column.is_guessed for column in result.columns):
        yield _GUESSED


def _columns(columns: Sequence[ColumnEvidence]) -> Iterator[str]:
    has_factors = any(column.factor is not None for column in columns)
    rows = [["column", "width", "cells", "green", "log10 p", *["rescaling"] * has_factors]]
    for column in sorted(columns, key=lambda column: column.log10_p):
        name = column.name + f" (marked as {column.marked_as})" * (column.marked_as != column.name)
        figures = f"{column.width:g}", f"{column.cells:,}", f"{column.green_share:.1%}"
        rows.append([name, *figures, f"{column.log10_p:z,.1f}", *[rescaling(column)] * has_factors])
    yield from capped(rows) if columns else ()


def _to_try(suggestions: Sequence[str]) -> Iterator[str]:
    if suggestions:
        yield "If the table may have been changed, try:"
        yield from (f"  {suggestion}" for suggestion in suggestions)


def of_detection(result: Detection) -> Iterator[str]:
    verdict = "Watermark found" if result.detected else "No watermark found"
    yield (
        f"{verdict}: p = {p_value(result.log10_p)} (log10 p = {result.log10_p:z,.1f};"
        f" {result.test} test; alpha = {result.alpha:g})."
    )
    yield from circumstances(result)
    if result.columns and not result.detected:
        yield "A recipient's copy needs --recipient, or `tabwm trace`."
    yield from _to_try(result.suggestions)
    yield from _columns(result.columns)
    if result.columns and result.test == "chi2":
        yield f"The exact test: log10 p = {result.exact_log10_p:z,.1f}."


def _is_clearly_renamed(column: ColumnEvidence) -> bool:
    return column.marked_as != column.name and column.log10_p < -4


def _releases(accusation: Accusation) -> Iterator[str]:
    if accusation.releases:
        yield f"The copies for {accusation.recipient} that fit, the latest first:"
        latest = reversed(accusation.releases)
        rows = ([r.time, r.output, r.source, f"{r.rows:,}", str(r.line)] for r in latest)
        yield from capped([["time", "copy", "source", "rows", "ledger line"], *rows], left=3)


def of_trace(
    accused: Sequence[Accusation], tested: int, alpha: float, suggestions: Sequence[str]
) -> Iterator[str]:
    scope = f"{counted(tested, 'recipient')} (alpha = {alpha:g}, allowing for their number)"
    if not accused:
        yield f"Found the mark of none of {scope}."
        yield from _to_try(suggestions)
        return
    yield f"Found the mark of {len(accused)} of {scope}:"
    yield from table(
        [["recipient", "log10 p"], *([a.recipient, f"{a.log10_p:z,.1f}"] for a in accused)]
    )
    for accusation in accused:
        if sentences := " ".join(circumstances(accusation)):
            yield f"{accusation.recipient}: {sentences}"
        if accusation.way == "rescaled":
            yield from _columns(accusation.columns)
        elif renamed := [c for c in accusation.columns if _is_clearly_renamed(c)]:
            pairs = (f"{column.name!r} was {column.marked_as!r}" for column in renamed[:MOST_ROWS])
            yield f"{accusation.recipient}: {', '.join(pairs)}."
        yield from _releases(accusation)
