"""The evidence as one self-contained web page, for a reader who is no statistician.

The wording and the layout are in `report.html`, a Jinja2 template that escapes every value.
"""

import math
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup

from tabwm_fast.display import figure, one_in, p_value
from tabwm_fast.errors import counted, printable
from tabwm_fast.pipeline.ledger.reading import LedgerContents, lines_named
from tabwm_fast.schemes.base import ColumnEvidence
from tabwm_fast.search.results import Accusation, Detection
from tabwm_fast.search.tables import Extent
from tabwm_fast.summaries.searching import circumstances, rescaling
from tabwm_fast.version import __version__

# A file that holds this is an earlier report, and may be replaced.
SIGNATURE = '<meta name="generator" content="tabwm-fast">'
_DIRECTION_CONTROLS = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")
# Luck stays within this many standard deviations 99 times in 100; and log10 p for that.
_LUCK, _STANDS_OUT = 2.576, -2
_MOST_BARS = 8


def can_show(character: str) -> bool:
    """Whether the page may show this character unescaped. Some would reorder the text."""
    is_control = unicodedata.category(character) in ("Cc", "Cs") and character not in "\t\n"
    return not is_control and unicodedata.bidirectional(character) not in _DIRECTION_CONTROLS


def _is_failed_guess(column: ColumnEvidence) -> bool:
    """Whether the column was only tried under another's name, and showed no mark."""
    return column.marked_as != column.name and column.log10_p > _STANDS_OUT


def _former_name(column: ColumnEvidence) -> str:
    if column.marked_as == column.name:
        return ""
    return f"{'tested' if _is_failed_guess(column) else 'marked'} as {column.marked_as}"


def _charted(result: Detection | Accusation) -> list[ColumnEvidence]:
    """The columns that the picture may show, strongest first."""
    columns = (c for c in result.columns if c.pairs and not _is_failed_guess(c))
    return sorted(columns, key=lambda column: column.log10_p)


def _bars(results: Sequence[Detection | Accusation]) -> Iterator[tuple[Any, ...]]:
    """The picture's rows. The share of checks passed, and the reach of luck, are in percent."""
    for result in results[:_MOST_BARS]:
        whose = f"{result.recipient}: " if isinstance(result, Accusation) and results[1:] else ""
        for column in _charted(result)[: max(1, _MOST_BARS // len(results))]:
            former = _former_name(column)
            label = whose + (f"{column.name} ({former})" if former else column.name)
            share = 100 * column.green_pairs / column.pairs
            luck = min(50.0, 50 * _LUCK / math.sqrt(column.pairs))
            stands_out = column.log10_p <= _STANDS_OUT and share > 50 + luck
            yield label, column, share, luck, stands_out


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        trim_blocks=True,
        keep_trailing_newline=True,
        # Escaping leaves control characters as they are. `Markup` has been through here already.
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters["number"] = "{:,}".format
    wording = counted, figure, one_in, p_value, circumstances, rescaling, lines_named, _former_name
    for function in wording:
        environment.globals[function.__name__.lstrip("_")] = function
    return environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8"))


class Examined(NamedTuple):
    """What was searched, and how."""

    # For the leak, and any plan and original, by their labels on the page: each file's hash.
    digests: dict[str, dict[str, str]]
    extent: Extent
    alpha: float
    # Those of the owner's keys that were tried.
    fingerprints: Sequence[str]
    # The labels of the inputs that were no files.
    in_memory: Sequence[str] = ()
    # For a detection of one recipient's mark.
    recipient: str | None = None
    # For a trace.
    recipients: int | None = None
    ledger: LedgerContents | None = None


def _command(text: str) -> Markup:
    return Markup.escape("".join(c if can_show(c) else printable(c) for c in text))


def render_report(
    results: Sequence[Detection | Accusation],
    notes: Sequence[str],
    examined: Examined,
    owners_command: str | None,
    check_commands: Sequence[str] = (),
) -> str:
    """The page for one detection, or for a trace.

    `owners_command` needs the owner's key. Each of the `check_commands` needs only a bundle.
    """
    (tables, rows, columns, texts), keys = examined.extent, examined.fingerprints
    return _template().render(
        results=results,
        is_found=any(results),
        by_rows=any(column.mark_id for result in results for column in result.columns),
        notes=notes,
        bars=list(_bars(results)),
        charted_columns=sum(len(_charted(result)) for result in results),
        tested=examined.recipients,
        recipient=examined.recipient,
        test=next((result.test for result in results if isinstance(result, Detection)), None),
        alpha=examined.alpha,
        log10_alpha=math.log10(examined.alpha),
        keys_tried=len(keys),
        fingerprints=list(dict.fromkeys(r.fingerprint for r in results if r.fingerprint)) or keys,
        digests=examined.digests,
        in_memory=examined.in_memory,
        tables=tables,
        texts=texts,
        rows=rows,
        columns=columns,
        ledger=examined.ledger,
        owners_command=owners_command and _command(owners_command),
        check_commands=list(map(_command, check_commands)),
        version=__version__,
        time=f"{datetime.now(UTC):%Y-%m-%d at %H:%M} UTC",
    )
