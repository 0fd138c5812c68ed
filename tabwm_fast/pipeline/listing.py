"""List the files of a folder or a glob, and tell its tables from the rest by their contents."""

import hashlib
import posixpath
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

from pyarrow import fs as pafs

from tabwm_fast.errors import DamagedError, TabwmError, listed
from tabwm_fast.formats.compression import compression_named
from tabwm_fast.formats.opening import (
    PDF_MAGIC,
    PDF_PROBLEM,
    SUFFIXES,
    ReadOnlyFormat,
    is_binary_table,
    readonly_format_of,
    refuse_unmarkable,
    suffix_of,
)
from tabwm_fast.job import SILENT, Job
from tabwm_fast.model.csv_options import CsvOptions
from tabwm_fast.model.key import holds_a_key
from tabwm_fast.pipeline.table_logs import TableLogs, read_logs
from tabwm_fast.schemes.plan import holds_a_salt
from tabwm_fast.storage.folders import FileEntry, list_folder, matches, split_glob
from tabwm_fast.storage.input import first_bytes
from tabwm_fast.storage.location import Location, explain_errors
from tabwm_fast.storage.stream import open_stream

_PICTURES = (b"\x89PNG\r\n", b"\xff\xd8\xff", b"GIF87a", b"GIF89a")
_EMPTY_WHEN_COMPRESSED = 64
_NUMERAL = re.compile(r"(?<![\w.:/-])-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?(?![\w.:/-])")
_LABELLED_FRACTION = re.compile(r"""(\w{0,40})["']?\s?[:=>\[(,]\s*["']?-?\d+\.\d+(?![\d.])""")
# A path in a text ends at a space, or else at a quote, since a name may hold spaces.
_PATHS = (re.compile(r"""[^\s"'`,;|<>()\[\]*]+"""), re.compile(r"""[^"'\r\n]+"""))
# Two decimals or more, since a licence's sections and most version numbers have one.
_FRACTION = re.compile(rb"(?<![\w.:/])\d+\.\d{2,}(?![\w.])")
_MANY_FRACTIONS = 50
# Twenty lines of Base64: more than a cryptographic signature has.
_BASE64_BLOCK = re.compile(rb"(?m)(?:^[A-Za-z0-9+/]{64,76}\r?\n){20}")
_DIGEST = re.compile(r"(?i)\b[0-9a-f]{32,}\b|\"\w*(?:hash|md5|sha\d*|checksum)\w*\"\s*:")
# A dataset's files, by the last part of their names.
Siblings = Mapping[str, list[FileEntry]]


class FileKind(Enum):
    TABLE = auto()
    # It might be a table, but cannot be marked.
    UNCERTAIN = auto()
    # It leads to the original files, or describes their bytes.
    MANIFEST = auto()
    KEY = auto()
    OTHER = auto()


class Classification(NamedTuple):
    kind: FileKind
    reason: str = ""
    # Its kind if its name is numbered like the tables'. A last part may hold only a single row.
    among_parts: FileKind | None = None
    # Marking treats it by its kind, but a search cannot say that it holds no table.
    is_opaque: bool = False
    is_text: bool = False

    @property
    def may_hold_a_table(self) -> bool:
        return self.kind == FileKind.UNCERTAIN or self.is_opaque

    @property
    def is_searched(self) -> bool:
        """Whether it may be where a mark is found, though it is no table."""
        return self.kind == FileKind.UNCERTAIN or (self.is_opaque and self.is_text)


def _pattern_of(name: str) -> str:
    """A file's stem with its numbers and hashes replaced by #, as in part-#."""
    stem = posixpath.basename(name).split(".")[0]
    return re.sub(r"[0-9a-f]*\d[0-9a-f]*", "#", stem)


def kind_of_name(entry: FileEntry) -> tuple[str, str]:
    """It is the same for the numbered parts, and for the partitions, of one table."""
    top, slash, _ = entry.name.partition("/")
    return _pattern_of(top.partition("=")[0]) if slash else "", _pattern_of(entry.name)


def files_by_kind(entries: Iterable[FileEntry]) -> list[list[FileEntry]]:
    kinds: dict[tuple[str, str], list[FileEntry]] = {}
    for entry in entries:
        kinds.setdefault(kind_of_name(entry), []).append(entry)
    return list(kinds.values())


def _is_manifest(entry: FileEntry, text: str, siblings: Siblings) -> bool:
    """Whether the text has files' sizes, hashes or outside paths, all wrong for a marked copy."""
    text, folder, numerals = text.replace("\\/", "/"), posixpath.dirname(entry.name), None
    for path in {path for pattern in _PATHS for path in pattern.findall(text)}:
        path = unquote(path).replace("\\", "/")
        named = siblings.get(posixpath.basename(path), [])
        if not named or _pattern_of(path) == _pattern_of(entry.name):
            continue
        meant = {posixpath.normpath(posixpath.join(base, path)) for base in ("", folder)}
        if meant.isdisjoint(each.name for each in named) and not re.search(r"\s.*/", path):
            return True
        numerals = numerals or set(re.findall(r"\d{3,}", text))
        if _DIGEST.search(text) or any(str(each.size) in numerals for each in named):
            return True
    return False


def _has_recurring_fractions(text: str) -> bool:
    return max(Counter(_LABELLED_FRACTION.findall(text)).values(), default=0) >= 3


def _is_mostly_numbers(text: str) -> bool:
    numerals = len(_NUMERAL.findall(text))
    return numerals >= 12 and 6 * numerals > len(re.findall(r"[^\W\d]{2,}", text))


def encoded_part_in(head: bytes) -> str | None:
    """Why a search of this text's numbers could miss a table in it."""
    if _BASE64_BLOCK.search(head):
        return "it has a part in Base64, such as a mail's attachment; save that as a file"
    return None


def _classify_text(
    entry: FileEntry, head: bytes, is_whole: bool, sniff: Callable[[], Any], siblings: Siblings
) -> Classification:
    from tabwm_fast.formats.text.sniffing import refuse_binary

    if holds_a_key(head) or holds_a_salt(head):
        return Classification(FileKind.KEY)
    # JSON may be a manifest, or a few notes.
    if readonly_format_of(head) != ReadOnlyFormat.JSON:
        refuse_unmarkable(head)
    refuse_binary(head)
    text = head.decode(errors="replace")
    has_fractions = _has_recurring_fractions(text)
    if not has_fractions and _is_manifest(entry, text, siblings):
        return Classification(FileKind.MANIFEST)
    try:
        dialect, reason = sniff(), "it is text with many numbers, but not CSV"
    except DamagedError as error:
        dialect, reason = None, str(error)
    if head.lstrip().startswith((b"{", b"[", b"<")):
        dialect, reason = None, "it is JSON or XML with records in it; export it as Parquet or CSV"
    if dialect and dialect.regular_numbers >= 3:
        return Classification(FileKind.TABLE)
    if has_fractions or not is_whole or _is_mostly_numbers(text):
        return Classification(FileKind.UNCERTAIN, reason)
    if not _NUMERAL.search(text):
        return Classification(FileKind.OTHER)
    is_part = dialect and dialect.regular_numbers
    return Classification(FileKind.OTHER, reason, FileKind.TABLE if is_part else FileKind.UNCERTAIN)


def _classify(entry: FileEntry, job: Job, csv: CsvOptions, siblings: Siblings) -> Classification:
    if not entry.size:
        return Classification(FileKind.OTHER)
    # A file with a table's suffix counts as one. If it is none, opening it will say so.
    is_named = suffix_of(entry.name) in SUFFIXES
    may_be_empty = compression_named(entry.name) and entry.size <= _EMPTY_WHEN_COMPRESSED
    if is_named and not may_be_empty and "manifest" not in posixpath.basename(entry.name).lower():
        return Classification(FileKind.TABLE)
    if is_binary_table(head := first_bytes(entry.location)):
        return Classification(FileKind.TABLE)
    if head.startswith(_PICTURES):
        return Classification(FileKind.OTHER)
    if head.startswith(PDF_MAGIC):
        return Classification(FileKind.OTHER, PDF_PROBLEM, is_opaque=True)
    from tabwm_fast.formats.text.encoding import DecodedText
    from tabwm_fast.formats.text.remembered import options_for
    from tabwm_fast.formats.text.sniffing import dialect_of

    with explain_errors(f"cannot read {entry.location.shown}"), ExitStack() as resources:
        try:
            stream = open_stream(entry.location, resources, job)
            csv = options_for(stream, csv, job)
            head, is_whole = DecodedText(stream, SILENT, csv).head()
            sniff = partial(dialect_of, stream, (head, is_whole), csv, job)
            classified = _classify_text(entry, head, is_whole, sniff, siblings)
        except DamagedError as error:
            return Classification(FileKind.UNCERTAIN, str(error))
    if classified.kind == FileKind.TABLE:
        return classified
    if is_named and head and classified.kind == FileKind.OTHER:
        return Classification(FileKind.TABLE)
    if reason := encoded_part_in(head):
        classified = classified._replace(reason=reason, is_opaque=True)
    elif classified.kind != FileKind.UNCERTAIN and len(_FRACTION.findall(head)) >= _MANY_FRACTIONS:
        reason = "it has many fractions among other text; save their table as a CSV file of its own"
        classified = classified._replace(reason=reason, is_opaque=True)
    return classified._replace(is_text=True)


def classify_files(entries: Sequence[FileEntry], job: Job, csv: CsvOptions) -> list[Classification]:
    siblings: dict[str, list[FileEntry]] = {}
    for entry in entries:
        if entry.size:
            siblings.setdefault(posixpath.basename(entry.name), []).append(entry)
    # Threads hide a store's delays. On a disk they would cost more than the work.
    each = map if not entries or entries[0].location.is_local else job.map
    classifications = list(each(lambda entry: _classify(entry, job, csv, siblings), entries))
    if any(classified.among_parts for classified in classifications):
        pairs = list(zip((_pattern_of(e.name) for e in entries), classifications, strict=True))
        of_tables = {pattern for pattern, found in pairs if found.kind == FileKind.TABLE}
        for at, (pattern, found) in enumerate(pairs):
            if found.among_parts and "#" in pattern and pattern in of_tables:
                classifications[at] = found._replace(kind=found.among_parts)
    return classifications


# Markers, summaries, checksums and version control: they hold no rows of the table.
_HOLDS_NO_ROWS = re.compile(
    r"(?:^|/)(?:(?:_SUCCESS|_(?:common_)?metadata|\.DS_Store|\.git(?:ignore|attributes|keep))$"
    r"|_(?:started|committed)_(?:vacuum)?\d+$|\._|\.git/|\.hoodie_partition_metadata)|\.crc$"
)
_UNFINISHED = re.compile(r"(?:^|/)_temporary/|\.tabwm-partial$")


class Listing(NamedTuple):
    root: Location
    patterns: list[str]
    tables: list[FileEntry]
    others: list[tuple[FileEntry, Classification]]
    # Files that engines pass over, though they may hold rows: those with hidden names, and those
    # that were put into the folder of a table with a log. They are not classified.
    hidden: list[FileEntry]
    broken_links: list[str]
    logs: TableLogs

    def would_include(self, name: str) -> bool:
        return matches(name.split("/"), self.patterns)

    def with_files(self, entries: Sequence[FileEntry], job: Job, csv: CsvOptions) -> "Listing":
        """Classify these files, and put them in place of the listing's tables and others."""
        judged = list(zip(entries, classify_files(entries, job, csv), strict=True))
        tables = [entry for entry, found in judged if found.kind == FileKind.TABLE]
        others = [(entry, found) for entry, found in judged if found.kind != FileKind.TABLE]
        return self._replace(tables=tables, others=others)

    def of_kind(self, kind: FileKind) -> list[FileEntry]:
        return [entry for entry, classified in self.others if classified.kind == kind]

    def copy_warnings(self) -> list[str]:
        """What a marked copy of the dataset leaves out, or holds unmarked."""

        def names(kind: FileKind) -> list[str]:
            return [entry.name for entry in self.of_kind(kind) if entry.size]

        hidden = [entry.name for entry in self.hidden if is_bookkeeping(entry.name)]
        hidden, logs = [name for name in hidden if not _UNFINISHED.search(name)], self.logs
        manifests = names(FileKind.MANIFEST)
        notes = {
            "copied unmarked, because they are not tables": names(FileKind.OTHER),
            "secret plans and keys were left out": names(FileKind.KEY),
            "left out, because they lead to the unmarked files or describe them": manifests,
            "left out, because engines pass over names that start with . or _": hidden,
            "left out, because the stream's log has not committed them": logs.unlisted,
            "the copy may lack rows, because these links lead nowhere": self.broken_links,
            "the copy lacks rows, because the stream's log lists files that are gone": logs.missing,
        }
        return [f"{note}: {listed(files)}" for note, files in notes.items() if files]

    def refuse_uncertain(self) -> None:
        for entry, classified in self.others:
            if classified.kind == FileKind.UNCERTAIN:
                raise TabwmError(
                    f"{entry.location.shown} may be a table, but cannot be read as one:"
                    f" {classified.reason}. To go on without it, move it, or name the other files"
                    " with a glob"
                )


def is_bookkeeping(name: str) -> bool:
    """Whether query engines skip this path, as they do checksums, markers and unfinished work."""
    return any(
        part.startswith(".") or (part.startswith("_") and "=" not in part)
        for part in name.split("/")
    )


def list_files(location: Location, job: Job, csv: CsvOptions) -> Listing | None:
    """List a folder or a glob, which may hold no table. None for a single file or a pipe."""
    if location.is_pipe:
        return None
    root, patterns = split_glob(location)
    if (kind := root.kind()) == pafs.FileType.NotFound:
        problem = f"cannot read {location.shown}: there is no such file or folder"
        raise TabwmError(problem, code="no_such_file")
    if kind != pafs.FileType.Directory and not patterns:
        return None
    everything, broken_links = list_folder(root, patterns)
    visible = [entry for entry in everything if not is_bookkeeping(entry.name)]

    def is_listed_whole(folder: str) -> bool:
        # No file's name holds a NUL, so only a pattern that takes any name matches this one.
        return matches(f"{folder}\0".split("/"), patterns)

    logs = read_logs(root, everything, visible, is_listed_whole)
    passed_over, unlisted = {*logs.own_files, *logs.outdated()}, set(logs.unlisted)
    entries, hidden = [], []
    for entry in everything:
        if entry.name in passed_over:
            continue
        if not (is_bookkeeping(entry.name) or entry.name in unlisted):
            entries.append(entry)
        elif entry.size and not _HOLDS_NO_ROWS.search(entry.name):
            hidden.append(entry)
    links = [name for name in broken_links if not is_bookkeeping(name)]
    return Listing(root, patterns, [], [], hidden, links, logs).with_files(entries, job, csv)


def sha256_of_files(digests: Iterable[tuple[str, str]]) -> str:
    """One hash from files' names and hashes: that of the lines which `sha256sum` prints."""
    lines = "".join(f"{digest}  {name}\n" for name, digest in sorted(digests))
    return hashlib.sha256(lines.encode(errors="surrogateescape")).hexdigest()


def refuse_empty(listing: Listing, shown: str) -> None:
    if not listing.tables:
        listing.refuse_uncertain()
        cause = "check the path"
        if listing.logs.unlisted or listing.logs.missing:
            cause = "its log lists none that is there"
        elif listing.broken_links:
            cause = f"fetch the files that its links lead to: {listed(listing.broken_links, 3)}"
        raise TabwmError(f"{shown} holds no Parquet, Arrow IPC or CSV file; {cause}")


def list_dataset(location: Location, job: Job, csv: CsvOptions) -> Listing | None:
    if listing := list_files(location, job, csv):
        refuse_empty(listing, location.shown)
        if listing.logs.mapped:
            raise TabwmError(
                f"{location.shown} holds a Delta table with column mapping, whose files lack its"
                " columns' names. Open it with deltalake.DeltaTable, and pass that to the library"
            )
    return listing
