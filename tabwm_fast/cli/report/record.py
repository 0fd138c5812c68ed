"""What was examined, with the hashes by which a reader can check it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tabwm_fast.cli.report.markup import hashed, name, text
from tabwm_fast.cli.terminal import counted
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.job import Job
from tabwm_fast.pipeline.classification import FileKind
from tabwm_fast.pipeline.ledger import Ledger, Release, lines_named
from tabwm_fast.pipeline.listing import list_files
from tabwm_fast.search.results import Accusation
from tabwm_fast.search.tables import ReadOptions, extent_of
from tabwm_fast.storage.input import digest_of_file
from tabwm_fast.storage.location import Location

_MOST_NAMED = 12


class Fact(NamedTuple):
    """Its items are markup."""

    label: str
    items: Sequence[str]


class Exhibits(NamedTuple):
    source: Location
    original: Location | None
    plan: Location | None
    ledger: Ledger | None
    fingerprint: str
    job: Job
    csv: CsvOptions

    @property
    def access(self) -> ReadOptions:
        return ReadOptions(self.job, None, self.csv)


def _digests(location: Location, access: ReadOptions) -> dict[str, str]:
    paths = [location]
    if listing := list_files(location, access.job, access.csv):
        entries = listing.tables + listing.of_kind(FileKind.UNCERTAIN) + listing.hidden
        paths = [entry.location for entry in entries]
    return {path.shown: digest_of_file(path, access.job) for path in paths}


def _files(label: str, digests: dict[str, str]) -> Fact:
    return Fact(label, [hashed(name(shown), digest) for shown, digest in digests.items()])


def _extent(exhibits: Exhibits) -> Iterator[Fact]:
    tables, rows, columns = extent_of(exhibits.source, exhibits.access)
    yield Fact("Rows", [counted(rows, "row") + f", in {tables:,} tables" * (tables > 1)])
    more = f" and {len(columns) - _MOST_NAMED:,} more" * (len(columns) > _MOST_NAMED)
    named = ", ".join(map(name, columns[:_MOST_NAMED]))
    yield Fact("Columns", [f"{counted(len(columns), 'column')}: {named}{more}"])


def _ledger(ledger: Ledger) -> Fact:
    state = "Each line follows from the one before."
    if ledger.broken:
        state = f"<b>It was altered at {lines_named(ledger.broken)}, or just before.</b>"
    copies = counted(len(ledger.releases), "copy", "copies")
    label = f"{name(ledger.shown)}, which records {copies}. {state} Its last line:"
    return Fact("Ledger", [hashed(label, ledger.head or "")])


def _copy(release: Release, is_examined: bool) -> str:
    digests = {
        "that line": release.line_sha256,
        "the copy": release.output_sha256,
        "its plan": release.plan_sha256,
        "its source": release.source_sha256,
    }
    same = " <b>The examined file is this copy, byte for byte.</b>" * is_examined
    when = text(release.time.replace("T", " at ").replace("Z", " UTC"))
    return (
        f"<div class=item>{name(release.output)}, {counted(release.rows, 'row')}, made from"
        f" {name(release.source)} on {when}. Line {release.line:,} of the ledger.{same}"
        + "".join(f"<code><span>{of}</span>{text(digest)}</code>" for of, digest in digests.items())
        + "</div>"
    )


def facts_of(exhibits: Exhibits, tested: Fact | None, accused: Sequence[Accusation]) -> list[Fact]:
    (source, original, plan, ledger, fingerprint, *_), access = exhibits, exhibits.access
    examined = _digests(source, access)
    facts = [_files("File", examined), *_extent(exhibits), *filter(None, [tested])]
    facts.append(Fact("Key", [hashed("Its fingerprint, which does not reveal it:", fingerprint)]))
    for label, location in (("Plan", plan), ("Original", original)):
        facts += [_files(label, _digests(location, access))] if location else []
    facts += [_ledger(ledger)] if ledger else []
    for accusation in (each for each in accused if each.releases):
        copies = {r: r.output_sha256 in examined.values() for r in reversed(accusation.releases)}
        items = [_copy(*copy) for copy in sorted(copies.items(), key=lambda copy: not copy[1])]
        facts.append(Fact(f"Copies for {name(accusation.recipient)} that fit", items))
    return facts
