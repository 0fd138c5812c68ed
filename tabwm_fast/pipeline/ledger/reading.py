"""Read ledgers of either kind, and check their chains. Damage hides no line that is whole."""

import codecs
import posixpath
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from io import BufferedReader, BytesIO, TextIOWrapper
from typing import Any

from pyarrow import fs as pafs

from tabwm_fast.errors import DamagedError, NewerVersionError, TabwmError, counted
from tabwm_fast.job import Job, gc_paused
from tabwm_fast.pipeline.ledger.lines import (
    LINES_SUFFIX,
    MAX_LINE_BYTES,
    PLANS_FOLDER,
    LedgerEntry,
    LineParser,
    bare,
    bare_lines,
    may_be_a_ledger,
    plan_file_name,
    plan_sha256,
    sha256,
)
from tabwm_fast.pipeline.listing import is_bookkeeping
from tabwm_fast.schemes.plan import MAX_PLAN_BYTES, Plan, SearchPlanParser, parsed_json
from tabwm_fast.storage.folders import list_folder
from tabwm_fast.storage.input import content_of
from tabwm_fast.storage.location import Location, PathOrUri, explain_errors, locate
from tabwm_fast.storage.locks import opened_to_read

UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_HEAD_BYTES, _BUFFER_BYTES, _MOST_SHOWN, _REQUESTS_AT_ONCE = 1 << 20, 1 << 16, 3, 32
# It opens a file's bytes.
Opener = Callable[[], AbstractContextManager[Any]]
# A folder's file is named for its time and the hash of its last line, which no later line covers.
_OWN_NAME = re.compile(r"\d{8}T\d{6}\.\d{6}Z-([0-9a-f]{16})" + re.escape(LINES_SUFFIX))


def ledger_at(path: PathOrUri, filesystem: Any = None) -> Location:
    if (location := locate(path, filesystem)).is_pipe:
        raise TabwmError("a ledger is a local file, or a folder; give its path")
    return location


def is_folder(location: Location) -> bool:
    return location.means_folder or location.kind() == pafs.FileType.Directory


def checked_head(file: Any, location: Location) -> bytes:
    file.seek(0)
    head: bytes = file.read(_HEAD_BYTES)
    file.seek(0)
    if not may_be_a_ledger(head):
        raise TabwmError(
            f"{location.shown} is not a ledger; give one that `tabwm embed --ledger` wrote, or for"
            " a new one a path that is free"
        )
    return head


def _opener(file: Location) -> Opener:
    """A remote file is fetched now, but its error is kept for whoever opens it."""
    if file.is_local:
        return partial(opened_to_read, file.path)
    fetched: Future[BytesIO] = Future()
    try:
        fetched.set_result(BytesIO(content_of(file)))
    except Exception as error:
        fetched.set_exception(error)
    return fetched.result


def _openers(files: Collection[Location]) -> Iterator[Opener]:
    """Threads hide a store's delays. On a disk they would cost more than the work."""
    is_local = all(file.is_local for file in files)
    return Job(1 if is_local else _REQUESTS_AT_ONCE).map(_opener, files)


@contextmanager
def _lines_in(file: Location, opener: Opener) -> Iterator[Iterator[bytes]]:
    with explain_errors(f"cannot read the ledger {file.shown}"), opener() as raw:
        is_utf16 = checked_head(raw, file).startswith(UTF16_MARKS)
        with BufferedReader(raw, _BUFFER_BYTES) as content:
            if not is_utf16:
                yield bare_lines(content)
                return
            with TextIOWrapper(content, "utf-16") as text:
                lines = iter(partial(text.readline, MAX_LINE_BYTES), "")
                yield (bare(line.encode()) for line in lines)


def lines_named(numbers: list[int]) -> str:
    shown, rest = ", ".join(map(str, numbers[:_MOST_SHOWN])), len(numbers) - _MOST_SHOWN
    more = f" and {rest:,} more" if rest > 0 else ""
    return f"{'lines' if len(numbers) > 1 else 'line'} {shown}{more}"


@dataclass
class Chain:
    """The lines of one file."""

    file: Location
    # The hash of the last line, which vouches for all before it.
    head: str | None = None
    # The lines that break the hash chain or lack fields; and those that a killed run cut short.
    broken: list[int] = field(default_factory=list)
    torn: list[int] = field(default_factory=list)
    # It was written whole into a folder, so no kill explains a fault in it.
    is_from_a_folder: bool = False

    def describe_break(self) -> str:
        return (
            f"the hash chain of {self.file.shown} is broken at {lines_named(self.broken)}: there or"
            " just before, a line was changed, removed or inserted, so a copy may be missing."
            " Compare it with a backup"
        )


@dataclass
class LedgerContents:
    """What one or more ledgers hold."""

    shown: str
    # Oldest first.
    releases: list[LedgerEntry] = field(default_factory=list)
    # The plans, by their hashes. Those from a folder are good only for searching.
    plans: dict[str, Plan] = field(default_factory=dict)
    plan_files: dict[str, Location] = field(default_factory=dict)
    # By the name of each file, as `LedgerEntry.ledger_file` has it.
    chains: dict[str, Chain] = field(default_factory=dict)
    # Why some of a folder's files could not be used. Their recipients or plans cannot be sought.
    unread: list[str] = field(default_factory=list)
    is_one_file: bool = False

    def by_recipient(self, fingerprint: str) -> dict[str, list[LedgerEntry]]:
        """The copies that one key has made."""
        copies: dict[str, list[LedgerEntry]] = {}
        for release in (each for each in self.releases if each.fingerprint == fingerprint):
            copies.setdefault(release.recipient, []).append(release)
        return copies

    @property
    def is_intact(self) -> bool:
        return not (self.unread or any(chain.broken for chain in self.chains.values()))

    def folder_damage(self) -> list[str]:
        """Why some copies that a folder recorded may now lack their lines or plans."""
        broken = (c for c in self.chains.values() if c.broken and c.is_from_a_folder)
        return [*self.unread, *(chain.describe_break() for chain in broken)]

    @property
    def sha256(self) -> str:
        """One hash of every copy's line, and so of its plan, in whatever files and order."""
        hashes = sorted(release.line_sha256 for release in self.releases)
        return sha256("".join(f"{digest}\n" for digest in hashes).encode())

    def summary(self) -> dict[str, object]:
        chains = list(self.chains.values())
        return {
            "copies": len(self.releases),
            "plans": len(self.plans),
            "intact": self.is_intact,
            "broken_lines": [number for chain in chains for number in chain.broken],
            "head": chains[0].head if self.is_one_file else self.sha256,
        }

    def warnings(self) -> list[str]:
        broken = [chain.describe_break() for chain in self.chains.values() if chain.broken]
        torn = [
            f"{shown} is cut short in {lines_named(chain.torn)}, as by a run that was killed;"
            " --resume records such a run's copies"
            for shown, chain in self.chains.items()
            if chain.torn and not chain.is_from_a_folder
        ]
        warnings = [*self.unread, *broken, *torn]
        if (rest := len(warnings) - 2 * _MOST_SHOWN) > 0:
            return [*warnings[:-rest], f"{self.shown} has {counted(rest, 'more such fault')}"]
        return warnings

    def lines_of(self, releases: Collection[LedgerEntry]) -> Iterator[tuple[LedgerEntry, bytes]]:
        """These copies' very lines. They are read again, since each may hold a large plan."""
        wanted = {release.line_sha256: release for release in releases}
        names = dict.fromkeys(release.ledger_file or "" for release in releases)
        files = [self.chains[name].file for name in names]
        for file, opener in zip(files, _openers(files), strict=True):
            with _lines_in(file, opener) as lines:
                for line in lines:
                    if release := wanted.pop(sha256(line), None):
                        yield release, line
        if wanted:
            raise TabwmError(f"{self.shown} was changed while it was read; run again")


def checked_plan_json(content: bytes, digest: str) -> object:
    """The JSON in a plan's file that is named by its hash. Raises a DamagedError."""
    try:
        tree = parsed_json(content)
    except DamagedError:
        tree = None
    # An editor or git may have changed only its line endings.
    if digest != sha256(content) and digest != plan_sha256(tree):
        raise DamagedError("it was changed, and no longer has the hash that it is named by")
    return tree


class _LedgerReader:
    def __init__(self, shown: str) -> None:
        self._parser = LineParser()
        self.contents = LedgerContents(shown, plans=self._parser.plans)
        self._seen: set[str] = set()
        # For each folder and plan that lines only name: the last such line, and its file.
        self._named_plans: dict[tuple[str, str], tuple[LedgerEntry, Location]] = {}

    def add_file(self, file: Location, opener: Opener) -> None:
        name = _OWN_NAME.fullmatch(posixpath.basename(file.path))
        chain, number = Chain(file, is_from_a_folder=bool(name)), 0
        self.contents.chains[file.shown] = chain
        with _lines_in(file, opener) as lines:
            for number, line in enumerate(lines, 1):
                if line:
                    self._add_line(chain, number, line)
        if name and not (chain.head or "").startswith(name[1]) and number not in chain.broken:
            chain.broken.append(max(number, 1))

    def _add_line(self, chain: Chain, number: int, line: bytes) -> None:
        parsed = self._parser.parse(line, number, chain.file.shown)
        digest, release = parsed.sha256, parsed.release
        if release and release.plan_sha256 and not parsed.holds_its_plan:
            folder = chain.file.path.rpartition("/")[0]
            self._named_plans[folder, release.plan_sha256] = release, chain.file
        if parsed.is_torn:
            chain.torn.append(number)
        elif not (release and release.plan_sha256) or parsed.previous != chain.head:
            chain.broken.append(number)
        chain.head = digest
        # A ledger may be given together with its backup.
        if release and digest not in self._seen:
            self._seen.add(digest)
            self.contents.releases.append(release)

    def add_folder(self, folder: Location) -> None:
        entries = list_folder(folder).files
        if not entries and folder.kind() != pafs.FileType.Directory:
            raise TabwmError(f"cannot read the ledger {folder.shown}: there is no such folder")
        visible = [entry for entry in entries if not is_bookkeeping(entry.name)]
        # A ledger file that was moved in lies at the top, and is older than the folder's own.
        visible.sort(key=lambda entry: "/" in entry.name)
        files = [entry.location for entry in visible if entry.name.endswith(LINES_SUFFIX)]
        if visible and not (files or any(e.name.startswith(f"{PLANS_FOLDER}/") for e in visible)):
            raise TabwmError(
                f"{folder.shown} holds no ledger; give the folder that `tabwm embed --ledger` wrote"
            )
        for file, opener in zip(files, _openers(files), strict=True):
            with self._recording_errors():
                self.add_file(file, opener)

    @contextmanager
    def _recording_errors(self) -> Iterator[None]:
        try:
            yield
        except TabwmError as error:
            if isinstance(error.__cause__, NewerVersionError):
                raise
            self.contents.unread.append(str(error))

    def add_stored_plans(self, most: int | None) -> None:
        """Fetch and check the plans that lines only name: all of them, or the latest few."""
        contents, parser = self.contents, SearchPlanParser()
        oldest_first = sorted(self._named_plans.values(), key=lambda each: each[0].time)
        latest_first = oldest_first[::-1][:most]
        hashes = [release.plan_sha256 for release, _ in latest_first]
        folders = (lines.parent().parent() for _, lines in latest_first)
        files = list(map(Location.child, folders, map(plan_file_name, hashes)))
        for digest, file, opener in zip(hashes, files, _openers(files), strict=True):
            # Messages hide a whole hash, since it looks like a key.
            shown = file.shown.replace(digest, f"{digest[:16]}...")
            with self._recording_errors(), explain_errors(f"cannot use the ledger's plan {shown}"):
                with opener() as opened:
                    tree = checked_plan_json(opened.read(MAX_PLAN_BYTES + 1), digest)
                contents.plans.setdefault(digest, parser.parse(tree))
                contents.plan_files[digest] = file


def read_ledgers(locations: Sequence[Location], most_plans: int | None = None) -> LedgerContents:
    """`most_plans` limits the plans that are fetched from folders."""
    reader = _LedgerReader(" and ".join(location.shown for location in locations))
    with gc_paused():
        for location in locations:
            if is_folder(location):
                reader.add_folder(location)
            else:
                reader.add_file(location, _opener(location))
                reader.contents.is_one_file = len(locations) == 1
        if not reader.contents.is_one_file:
            reader.contents.releases.sort(key=lambda release: release.time)
        reader.add_stored_plans(most_plans)
    return reader.contents
