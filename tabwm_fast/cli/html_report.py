"""The evidence as one self-contained HTML file, for a reader who is no statistician."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from contextlib import closing
from datetime import UTC, datetime
from html import escape
from importlib.resources import files
from string import Template
from typing import NamedTuple

from tabwm_fast import __version__
from tabwm_fast.cli.findings import circumstances, rescaling
from tabwm_fast.cli.wording import counted, p_value
from tabwm_fast.datasets.contents import Kind
from tabwm_fast.datasets.listing import list_files
from tabwm_fast.detection.evidence import Accusation, ColumnEvidence, Detection
from tabwm_fast.errors import TabwmError, printable
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.job import SILENT, Job
from tabwm_fast.storage.input import Input
from tabwm_fast.storage.location import Location, PathOrUri, explained, locate
from tabwm_fast.storage.output import check_document, save_document
from tabwm_fast.storage.stream import ByteStream

_SIGNATURE = '<meta name="generator" content="tabwm-fast">'
_MOST_CHARTED = 40
# Chance stays within this many standard deviations 99 times in 100.
_CHANCE = 2.576


def _text(text: str) -> str:
    return escape(printable(text))


def _sha256(location: Location) -> str:
    with explained(f"cannot read {location.shown}"), closing(Input(location)) as file:
        return hashlib.file_digest(ByteStream(file).open(SILENT), "sha256").hexdigest()


def _one_in(log10_p: float) -> str:
    if log10_p > -12:
        return f"1 in {math.floor(10**-log10_p * (1 + 1e-9)):,}"
    return f"1 in 10<sup>{math.floor(-log10_p):,}</sup>"


def _bar(column: ColumnEvidence) -> str:
    share = 100 * column.green_pairs / column.pairs
    band = min(50.0, 50 * _CHANCE / math.sqrt(column.pairs))
    standing = "clear" if column.log10_p <= -2 and share > 50 + band else "plain"
    return (
        f'<svg role="img" aria-label="{share:.0f}% agree; chance gives {50 - band:.0f}% to'
        f' {50 + band:.0f}%" height="22"><rect class="track" y="10" width="100%" height="2"/>'
        f'<rect class="chance" x="{50 - band:.2f}%" y="3" width="{2 * band:.2f}%" height="16"/>'
        f'<circle class="{standing}" cx="{share:.2f}%" cy="11" r="6"/></svg>'
    )


def _chart(title: str, columns: Sequence[ColumnEvidence]) -> str:
    if not columns:
        return ""
    rows = []
    for column in sorted(columns, key=lambda column: column.log10_p):
        name = f"<bdi>{_text(column.name)}</bdi>"
        if column.marked_as != column.name:
            name += f"<small>marked as <bdi>{_text(column.marked_as)}</bdi></small>"
        if formula := rescaling(column):
            name += f"<small>{_text(formula)}</small>"
        rows.append(
            f"<tr><th>{name}</th><td class=bar>{_bar(column)}</td>"
            f"<td>{column.green_pairs:,} of {column.pairs:,}</td>"
            f"<td>{p_value(column.log10_p)}</td></tr>"
        )
    head = (
        "<thead><tr><th>Column</th><th class=bar><span>0%</span><span>50%</span><span>100%</span>"
        "</th><td>Agree with the key</td><td>p-value</td></tr></thead>"
    )
    rest = ""
    if weaker := rows[_MOST_CHARTED:]:
        rest = (
            f"<details><summary>{counted(len(weaker), 'weaker column')}</summary>"
            f"<table>{head}{''.join(weaker)}</table></details>"
        )
    return f"<h3>{title}</h3><table>{head}{''.join(rows[:_MOST_CHARTED])}</table>{rest}"


def _paragraph(sentences: Iterable[str]) -> str:
    return f"<p>{text}</p>" if (text := _text(" ".join(sentences))) else ""


class HtmlReport(NamedTuple):
    """`facts` are more lines for the record, as a label and plain text."""

    path: PathOrUri
    source: Location
    facts: dict[str, str]
    command: str
    csv: CsvOptions
    original: Location | None = None

    def check(self) -> None:
        """Refuse before the work, not after it."""
        if self.source.is_pipe or (self.original and self.original.is_pipe):
            raise TabwmError("a report records the file's SHA-256; save the pipe to a file first")
        check_document(locate(self.path), _SIGNATURE)

    def _hashes(self, source: Location) -> str:
        paths = [source]
        if listing := list_files(source, Job(), self.csv):
            paths = [entry.location for entry in listing.tables + listing.of_kind(Kind.DOUBTFUL)]
        return "".join(
            f"<bdi>{_text(path.shown)}</bdi><code>{_sha256(path)}</code>" for path in paths
        )

    def _record(self) -> str:
        lines = [(label, f"<bdi>{_text(text)}</bdi>") for label, text in self.facts.items()]
        lines = [
            ("File and SHA-256", self._hashes(self.source)),
            *([("Original and SHA-256", self._hashes(self.original))] if self.original else []),
            *lines,
            ("Made by", f"tabwm-fast {__version__}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC"),
            ("To repeat it", f"<code>{_text(self.command)}</code>"),
        ]
        return "".join(f"<dt>{label}</dt><dd>{value}</dd>" for label, value in lines)

    def _save(
        self, found: bool, verdict: str, meaning: str, charts: str, notes: Sequence[str]
    ) -> None:
        template = Template(files(__package__).joinpath("html_report.html").read_text("utf-8"))
        html = template.substitute(
            signature=_SIGNATURE,
            standing="found" if found else "absent",
            verdict=verdict,
            meaning=meaning,
            notes="".join(f"<p class=note>Note: {_text(note)}.</p>" for note in notes),
            charts=charts or "<p>There is no column to show.</p>",
            record=self._record(),
        )
        save_document(self.path, html, replaces=_SIGNATURE)

    def save_detection(self, result: Detection) -> None:
        threshold = f"The threshold for a finding was {_one_in(math.log10(result.alpha))}."
        if result.detected:
            meaning = (
                "The chance that a table made without this key would match it this well is at most"
                f" <b>{_one_in(result.log10_p)}</b> (p&#8209;value {p_value(result.log10_p)})."
            )
        else:
            meaning = (
                f"The match with this key (p-value {p_value(result.log10_p)}) is too weak to set"
                " apart from chance."
            )
        if result.test != "exact":
            threshold += (
                " This verdict comes from the chi-squared test, which can overstate the evidence"
                f" when values repeat. The exact test gives {p_value(result.exact_log10_p)}."
            )
        verdict = "The watermark was found" if result.detected else "No watermark was found"
        charts = _paragraph(circumstances(result))
        charts += _chart("Each column against chance", result.columns)
        self._save(result.detected, verdict, f"{meaning} {threshold}", charts, result.warnings)

    def save_trace(
        self, accused: Sequence[Accusation], tested: int, alpha: float, notes: Sequence[str]
    ) -> None:
        names = [f"<bdi>{_text(accusation.recipient)}</bdi>" for accusation in accused]
        verdict = f"The table carries the mark of {' and '.join(names)}"
        meaning = "".join(
            f"For {name}, the chance of a match this good by luck is at most"
            f" <b>{_one_in(accusation.log10_p)}</b> (p&#8209;value {p_value(accusation.log10_p)}). "
            for name, accusation in zip(names, accused, strict=True)
        )
        meaning += (
            f"The test covered {counted(tested, 'recipient')} and allows for that number: the"
            f" chance of naming any of them wrongly is at most {_one_in(math.log10(alpha))}."
        )
        charts = "".join(
            _chart(f"Each column against chance, for {name}", accusation.columns)
            + _paragraph(circumstances(accusation))
            for name, accusation in zip(names, accused, strict=True)
        )
        verdict = verdict if accused else "No recipient's mark was found"
        self._save(bool(accused), verdict, meaning, charts, notes)
