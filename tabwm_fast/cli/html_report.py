"""Put the page together: one verdict and one chance first, and the statistics last."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.resources import files
from string import Template
from typing import NamedTuple

from tabwm_fast import __version__
from tabwm_fast.cli.report.figures import Result, picture, statistics
from tabwm_fast.cli.report.markup import command, name, text
from tabwm_fast.cli.report.record import Exhibits, Fact, facts_of
from tabwm_fast.cli.terminal import counted, one_in, p_value
from tabwm_fast.errors import TabwmError
from tabwm_fast.search.results import Accusation, Detection
from tabwm_fast.storage.location import PathOrUri, locate
from tabwm_fast.storage.output import check_document, save_document

_SIGNATURE = '<meta name="generator" content="tabwm-fast">'
# A longer list goes on in an annex, so that it does not bury the rest.
_MOST_ITEMS = 2


def _definitions(facts: Sequence[Fact]) -> str:
    lines = (f"<dt>{label}</dt><dd>{''.join(items)}</dd>" for label, items in facts)
    return f"<dl>{''.join(lines)}</dl>"


def _shortened(fact: Fact) -> Fact:
    rest = len(fact.items) - _MOST_ITEMS
    more = [f"<div>And {rest:,} more, in the annex.</div>"] * (rest > 0)
    return fact._replace(items=[*fact.items[:_MOST_ITEMS], *more])


def _unfound(alpha: float) -> str:
    return (
        "A match counts only if the chance of getting it by luck is at most"
        f" <b>{one_in(math.log10(alpha))}</b>. Nothing here matched that well."
    )


def _copies(accusation: Accusation) -> str:
    days = sorted(text(release.time[:10]) for release in accusation.releases)
    if not days:
        return ""
    when = f"on {days[0]}" if days[0] == days[-1] else f"from {days[0]} to {days[-1]}"
    count = "one copy that fits" if len(days) == 1 else f"{len(days):,} copies that fit"
    return f"<p>For {name(accusation.recipient)}, the ledger records {count}, made {when}.</p>"


class _Finding(NamedTuple):
    is_found: bool
    verdict: str
    # Paragraphs.
    meaning: str
    results: Sequence[Result]
    tested: Fact | None
    notes: Sequence[str]
    method: str


class HtmlReport(NamedTuple):
    path: PathOrUri
    exhibits: Exhibits
    command: str

    def check(self) -> None:
        """Refuse before the work, not after it."""
        if any(each and each.is_pipe for each in (self.exhibits.source, self.exhibits.original)):
            raise TabwmError("a report records the file's SHA-256; save the pipe to a file first")
        check_document(locate(self.path), _SIGNATURE)

    def _save(self, finding: _Finding) -> None:
        accused = [result for result in finding.results if isinstance(result, Accusation)]
        facts = facts_of(self.exhibits, finding.tested, accused)
        rest = [f._replace(items=f.items[_MOST_ITEMS:]) for f in facts if f.items[_MOST_ITEMS:]]
        template = Template(files(__package__).joinpath("report.html").read_text("utf-8"))
        html = template.substitute(
            signature=_SIGNATURE,
            standing="found" if finding.is_found else "absent",
            verdict=finding.verdict,
            meaning=finding.meaning,
            notes="".join(f"<p class=note>Note: {text(note)}.</p>" for note in finding.notes),
            examined=_definitions(list(map(_shortened, facts))),
            picture=picture(finding.results),
            command=command(self.command),
            version=__version__,
            time=f"{datetime.now(UTC):%Y-%m-%d at %H:%M} UTC",
            annex=f"<h2>Annex</h2>{_definitions(rest)}" * bool(rest),
            method=finding.method,
            statistics="".join(map(statistics, finding.results)),
        )
        save_document(self.path, html, replaces=_SIGNATURE)

    def save_detection(self, result: Detection, recipient: str | None) -> None:
        verdict, meaning = "No watermark was found", _unfound(result.alpha)
        if result.detected:
            verdict = "The watermark was found"
            meaning = (
                "The chance that a table without this mark would match it so well, by luck, is at"
                f" most <b>{one_in(result.log10_p)}</b>."
            )
        method, notes = f"A mark counts as found at a p-value of {result.alpha:g} or less.", []
        if result.test != "exact":
            method += f" The exact test gives {p_value(result.exact_log10_p)}."
            notes = [
                "this verdict comes from the chi-squared test, which can overstate the evidence"
                " when values repeat"
            ]
        tested = None if recipient is None else Fact("Mark sought", [f"That of {name(recipient)}"])
        notes += result.warnings
        self._save(
            _Finding(result.detected, verdict, f"<p>{meaning}</p>", [result], tested, notes, method)
        )

    def save_trace(
        self, accused: Sequence[Accusation], tested: int, alpha: float, notes: Sequence[str]
    ) -> None:
        verdict, meaning = "No recipient's mark was found", f"<p>{_unfound(alpha)}</p>"
        if accused:
            names = " and ".join(name(accusation.recipient) for accusation in accused)
            verdict = f"The table carries the mark of {names}"
            meaning = (
                "<p>The chance that the mark of any wrong recipient would match so well, by luck,"
                f" is at most <b>{one_in(accused[-1].log10_p)}</b>.</p>"
                f"{''.join(map(_copies, accused))}"
            )
        method = f"A recipient is named at a p-value of {alpha:g} or less."
        scope = Fact("Marks sought", [f"Those of {counted(tested, 'recipient')}"])
        self._save(_Finding(bool(accused), verdict, meaning, accused, scope, notes, method))
