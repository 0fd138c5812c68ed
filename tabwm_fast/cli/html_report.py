"""The evidence as one self-contained web page, for a reader who is no statistician.

The wording and the layout are in `report.html`, a Jinja2 template that escapes every value.
"""

import math
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

from tabwm_fast import __version__
from tabwm_fast.cli.options import Options, csv_of, current_command, owners_key
from tabwm_fast.cli.summaries import circumstances, rescaling
from tabwm_fast.cli.terminal import one_in, p_value
from tabwm_fast.errors import TabwmError, counted, printable
from tabwm_fast.pipeline.ledger import Ledger, Release, lines_named
from tabwm_fast.pipeline.listing import FileKind, list_files
from tabwm_fast.schemes.base import ColumnEvidence
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.search.results import Accusation, Detection
from tabwm_fast.search.tables import ReadOptions, extent_of, read_options
from tabwm_fast.storage.input import digest_of_file
from tabwm_fast.storage.location import Location, locate
from tabwm_fast.storage.output import check_document, save_document

# A file that holds this is an earlier report, and may be replaced.
_SIGNATURE = '<meta name="generator" content="tabwm-fast">'
_DIRECTION_CONTROLS = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")
# Luck stays within this many standard deviations 99 times in 100; and log10 p for that.
_LUCK, _STANDS_OUT = 2.576, -2
_MOST_BARS = 8


def can_show(character: str) -> bool:
    """Whether the page may show this character unescaped. Some would reorder the text."""
    is_control = unicodedata.category(character) in ("Cc", "Cs") and character not in "\t\n"
    return not is_control and unicodedata.bidirectional(character) not in _DIRECTION_CONTROLS


def _former_name(column: ColumnEvidence) -> str:
    if column.marked_as == column.name:
        return ""
    return f"{'marked' if column.log10_p <= _STANDS_OUT else 'tested'} as {column.marked_as}"


def _bars(results: Sequence[Detection | Accusation]) -> Iterator[tuple[Any, ...]]:
    """The picture's rows. The share of checks passed, and the reach of luck, are in percent."""
    for result in results[:_MOST_BARS]:
        whose = f"{result.recipient}: " if isinstance(result, Accusation) and results[1:] else ""
        strongest = sorted(result.columns, key=lambda column: column.log10_p)
        for column in strongest[: max(1, _MOST_BARS // len(results))]:
            if column.pairs:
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
    for function in (counted, one_in, p_value, circumstances, rescaling, lines_named, _former_name):
        environment.globals[function.__name__.lstrip("_")] = function
    return environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8"))


def _digests(location: Location, reading: ReadOptions) -> dict[str, str]:
    paths = [location]
    if listing := list_files(location, reading.job, reading.csv):
        entries = listing.tables + listing.of_kind(FileKind.UNCERTAIN) + listing.hidden
        paths = [entry.location for entry in entries]
    return {path.shown: digest_of_file(path, reading.job) for path in paths}


class HtmlReport:
    """Making one checks that it can be saved, before the search has taken any time."""

    def __init__(self, src: str, options: Options, ledger: Ledger | None = None) -> None:
        self._options, self._ledger = options, ledger
        paths = {"File": src, "Plan": options["plan"], "Original": options["original"]}
        self._inputs = {label: locate(path) for label, path in paths.items() if path is not None}
        if any(each.is_pipe for label, each in self._inputs.items() if label != "Plan"):
            raise TabwmError("a report records the file's SHA-256; save the pipe to a file first")
        check_document(locate(options["report"]), _SIGNATURE)

    def save(
        self,
        results: Sequence[Detection | Accusation],
        notes: Sequence[str],
        tested: int | None,
        plans: Sequence[Plan],
    ) -> None:
        """Write the report of one detection, or of a trace that `tested` so many recipients."""
        options = self._options
        reading = read_options(options["threads"], None, csv_of(options), plans)
        digests = {label: _digests(each, reading) for label, each in self._inputs.items()}
        tables, rows, columns = extent_of(self._inputs["File"], reading)
        command = current_command(("report", "json", "threads"), can_show=can_show)

        def examined_first(copies: Sequence[Release]) -> list[Release]:
            examined = set(digests["File"].values())
            return sorted(copies, key=lambda c: (c.output_sha256 not in examined, -c.line))

        page = _template().render(
            results=results,
            is_found=any(results),
            by_rows=any(column.mark_id for result in results for column in result.columns),
            notes=notes,
            bars=list(_bars(results)),
            tested=tested,
            recipient=options.get("recipient"),
            test=options.get("test"),
            alpha=options["alpha"],
            log10_alpha=math.log10(options["alpha"]),
            fingerprint=owners_key(options).fingerprint,
            digests=digests,
            tables=tables,
            rows=rows,
            columns=columns,
            ledger=self._ledger,
            examined_first=examined_first,
            command=Markup.escape("".join(c if can_show(c) else printable(c) for c in command)),
            version=__version__,
            time=f"{datetime.now(UTC):%Y-%m-%d at %H:%M} UTC",
        )
        save_document(options["report"], page, replaces=_SIGNATURE)
