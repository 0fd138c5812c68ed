"""The page's one picture, and its tables of statistics."""

import math
from collections.abc import Sequence

from tabwm_fast.cli.report.markup import name, text
from tabwm_fast.cli.summaries import circumstances, rescaling
from tabwm_fast.cli.terminal import counted, p_value
from tabwm_fast.schemes.detector import ColumnEvidence
from tabwm_fast.search.results import Accusation, Detection

Result = Detection | Accusation
# Chance stays within this many standard deviations 99 times in 100.
_CHANCE, _STANDS_OUT = 2.576, -2
_MOST_DRAWN, _MOST_LISTED, _LONGEST_LABEL = 8, 60, 56
_ROW_HEIGHT = 46


def _strongest_first(result: Result) -> list[ColumnEvidence]:
    return sorted(result.columns, key=lambda column: column.log10_p)


def _former_name(column: ColumnEvidence) -> str:
    """Only a match shows that it was so marked."""
    how = "marked" if column.log10_p <= _STANDS_OUT else "tested"
    return f"{how} as {column.marked_as}" * (column.marked_as != column.name)


def _label(column: ColumnEvidence) -> str:
    return f"{column.name} ({former})" if (former := _former_name(column)) else column.name


def _row(top: int, label: str, column: ColumnEvidence) -> str:
    share = 100 * column.green_pairs / column.pairs
    band = min(50.0, 50 * _CHANCE / math.sqrt(column.pairs))
    standing = "clear" if column.log10_p <= _STANDS_OUT and share > 50 + band else "plain"
    label = label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"
    return (
        f'<text y="{top + 14}">{text(label)}</text><text class="end" x="100%" y="{top + 14}">'
        f"{column.green_pairs:,} of {column.pairs:,}</text>"
        f'<rect class="track" y="{top + 28}" width="100%" height="2"/>'
        f'<rect class="chance" x="{50 - band:.2f}%" y="{top + 21}" width="{2 * band:.2f}%"'
        f' height="16"/><circle class="{standing}" cx="{share:.2f}%" cy="{top + 29}" r="6"/>'
    )


def picture(results: Sequence[Result]) -> str:
    each, rows = max(1, _MOST_DRAWN // max(len(results), 1)), []
    for result in results[:_MOST_DRAWN]:
        whose = f"{result.recipient}: " if isinstance(result, Accusation) and results[1:] else ""
        rows += [(whose + _label(c), c) for c in _strongest_first(result)[:each] if c.pairs]
    if not rows:
        return ""
    bottom = len(rows) * _ROW_HEIGHT + 12
    scale = (("0", "start", "none"), ("50%", "middle", "half"), ("100%", "end", "all"))
    hidden = sum(len(result.columns) for result in results) - len(rows)
    return (
        "<section class=whole><h2>What the test saw</h2><p>A marked copy has its numbers nudged,"
        " by tiny amounts, into places that a secret key picks. The test makes many small checks"
        " of whether numbers sit in such places. Unmarked data passes about half, like tossing a"
        " coin.</p><figure>"
        f'<svg role="img" aria-label="The checks that each column passed, beside what luck gives"'
        f' height="{bottom + 6}">'
        + "".join(_row(at * _ROW_HEIGHT, *row) for at, row in enumerate(rows))
        + "".join(f'<text class="axis {a}" x="{x}" y="{bottom}">{t}</text>' for x, a, t in scale)
        + "</svg><figcaption>The checks that each column passed. The grey band is the usual range"
        " of luck. A filled dot to the right of it shows the mark."
        + f" This leaves out {counted(hidden, 'weaker column')}." * bool(hidden)
        + "</figcaption></figure></section>"
    )


def _line(column: ColumnEvidence) -> str:
    notes = map(name, filter(None, [_former_name(column), rescaling(column)]))
    label = name(column.name) + "".join(f"<small>{note}</small>" for note in notes)
    figures = (
        f"{column.cells:,}",
        f"{column.width:g}",
        f"{column.pairs:,}",
        f"{column.green_pairs:,}",
    )
    cells = "".join(f"<td>{figure}</td>" for figure in (*figures, p_value(column.log10_p)))
    return f"<tr><th>{label}</th>{cells}</tr>"


def statistics(result: Result) -> str:
    whose = f"<h3>For {name(result.recipient)}</h3>" if isinstance(result, Accusation) else ""
    sentences = (
        f"The p-value of the whole table is {p_value(result.log10_p)}.",
        *circumstances(result),
    )
    columns = _strongest_first(result)
    head = "".join(f"<td>{h}</td>" for h in ("Values", "Bin width", "Checks", "Passed", "p-value"))
    table = (
        f"<table><thead><tr><th>Column</th>{head}</tr></thead>"
        f"{''.join(map(_line, columns[:_MOST_LISTED]))}</table>"
    )
    rest = len(columns) - _MOST_LISTED
    more = f"<p>This leaves out {counted(rest, 'weaker column')}.</p>" * (rest > 0)
    return f"{whose}<p>{text(' '.join(sentences))}</p>{table * bool(columns)}{more}"
