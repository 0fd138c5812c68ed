"""Figures and tables for people to read: as text for a terminal, or as HTML for a notebook."""

import html
import math
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_HALF_EVEN, Context, Decimal
from importlib import import_module
from typing import NamedTuple, TypeVar

from tabwm_fast.errors import printable

Item = TypeVar("Item")
MOST_ROWS = 40


def figure(value: float, digits: int = 12, round_up: bool = False) -> str:
    """A number to so many significant digits. Only an extreme one gets an exponent."""
    if not math.isfinite(value):
        return str(value)
    rounding = Context(prec=digits, rounding=ROUND_CEILING if round_up else ROUND_HALF_EVEN)
    # The first rounding removes the float's own error, so that 0.1 + 0.2 is not rounded up.
    rounded = Decimal(f"{value:z.{max(digits, 12)}g}").normalize(rounding)
    return format(rounded, "f" if -10 < rounded.adjusted() < 15 else "e")


def p_value(log10_p: float) -> str:
    """Rounded up, so that the evidence is never overstated."""
    if log10_p > -3:
        return f"{math.ceil(10**log10_p * 1000 - 1e-9) / 1000:g}"
    if log10_p < -99:
        return f"1e{math.ceil(log10_p)}"
    power = math.floor(log10_p)
    lead = math.ceil(10 ** (log10_p - power) - 1e-9)
    return f"1e{power + 1}" if lead == 10 else f"{lead}e{power}"


def one_in(log10_p: float) -> str:
    """A chance in words. It is rounded up, and past a trillion more digits would tell nothing."""
    odds = math.floor(10 ** min(-log10_p, 12) * (1 + 1e-9))
    for unit, word in ((10**12, "trillion"), (10**9, "billion"), (10**6, "million")):
        if odds >= unit:
            return f"1 in {odds // unit if odds >= 2 * unit else 'a'} {word}"
    return f"1 in {odds:,}"


def size(count: float) -> str:
    for unit, name in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if count >= unit:
            return f"{count / unit:,.1f} {name}"
    return f"{count:.0f} bytes"


class TextTable(NamedTuple):
    heading: Sequence[str]
    rows: Sequence[Sequence[str]]
    # So many of the first columns hold text. The others hold figures, and are aligned right.
    text_columns: int = 1
    # Rows past this number are only counted.
    most_rows: int | None = MOST_ROWS


def table_of(
    items: Iterable[Item],
    cells: Mapping[str, Callable[[Item], str]],
    text_columns: int = 1,
    most_rows: int | None = MOST_ROWS,
) -> TextTable:
    """A row for each item. `cells` has each column's heading, and what makes its cell."""
    rows = [[cell(item) for cell in cells.values()] for item in items]
    return TextTable(list(cells), rows, text_columns, most_rows)


class TitledBlocks(NamedTuple):
    title: str
    blocks: "Sequence[Block]"


# A summary is a run of these. A string is one paragraph.
Block = str | TextTable | TitledBlocks


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def _rows_left_out(table: TextTable) -> Iterator[str]:
    if table.most_rows is not None and (rest := len(table.rows) - table.most_rows) > 0:
        yield f"and {rest:,} more; --json lists them all"


def _aligned(table: TextTable) -> Iterator[str]:
    shown = (table.heading, *table.rows[: table.most_rows])
    rows = [list(map(printable, row)) for row in shown if row]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = []
        for position, cell in enumerate(row):
            padding = " " * (widths[position] - _width(cell))
            cells.append(cell + padding if position < table.text_columns else padding + cell)
        yield "  ".join(cells).rstrip()
    yield from _rows_left_out(table)


def as_lines(blocks: Iterable[Block]) -> Iterator[str]:
    for block in blocks:
        if isinstance(block, str):
            yield printable(block)
        elif isinstance(block, TextTable):
            yield from (f"  {line}" for line in _aligned(block))
        else:
            yield printable(block.title)
            yield from (f"  {line}" for line in as_lines(block.blocks))


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _html_row(tag: str, cells: Sequence[str], text_columns: int) -> str:
    row = ""
    for position, cell in enumerate(cells):
        side = "left" if position < text_columns else "right"
        row += f'<{tag} style="text-align: {side}">{_escaped(cell)}</{tag}>'
    return f"<tr>{row}</tr>"


def _html_parts(blocks: Iterable[Block]) -> Iterator[str]:
    for block in blocks:
        if isinstance(block, str):
            yield f"<p>{_escaped(block)}</p>"
        elif isinstance(block, TextTable):
            yield "<table>"
            if block.heading:
                yield f"<thead>{_html_row('th', block.heading, block.text_columns)}</thead>"
            for row in block.rows[: block.most_rows]:
                yield _html_row("td", row, block.text_columns)
            yield "</table>"
            yield from _html_parts(_rows_left_out(block))
        else:
            yield f"<p><b>{_escaped(block.title)}</b></p>"
            yield from _html_parts(block.blocks)


def as_html(blocks: Iterable[Block]) -> str:
    # These classes stop Jupyter from reading the dollar signs in names as formulas.
    return "\n".join(
        ['<div class="tex2jax_ignore mathjax_ignore">', *_html_parts(blocks), "</div>"]
    )


def _summary_of(result: object) -> Iterable[Block]:
    # Looked up by name, as schemes and engines are, since that module imports every result's class.
    printing = import_module("tabwm_fast.summaries.printing")
    blocks: Iterable[Block] = printing.with_warnings(result)
    return blocks


class Summarised:
    """A plan or a result. It prints as the command prints it, and is a table in a notebook."""

    def __str__(self) -> str:
        return "\n".join(as_lines(_summary_of(self)))

    def _repr_html_(self) -> str:
        return as_html(_summary_of(self))
