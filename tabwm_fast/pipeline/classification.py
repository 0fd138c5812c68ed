"""Judge a dataset's file by what it holds: a table, something that might be one, or neither."""

import posixpath
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.compression import compression_named
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.formats.opening import (
    SUFFIXES,
    ReadOnlyFormat,
    is_binary_table,
    readonly_format_of,
    refuse_unmarkable,
    suffix_of,
)
from tabwm_fast.job import SILENT, Job
from tabwm_fast.model.key import holds_a_key
from tabwm_fast.storage.folders import FileEntry
from tabwm_fast.storage.input import first_bytes
from tabwm_fast.storage.location import explain_errors
from tabwm_fast.storage.stream import open_stream

_PICTURES = (b"\x89PNG\r\n", b"\xff\xd8\xff", b"GIF87a", b"GIF89a")
_EMPTY_WHEN_PACKED = 64
_NUMERAL = re.compile(r"(?<![\w.:/-])-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?(?![\w.:/-])")
_LABELLED_FRACTION = re.compile(r"""(\w{0,40})["']?\s?[:=>\[(,]\s*["']?-?\d+\.\d+(?![\d.])""")
# As far as a space, or else as far as a quote: a name may hold spaces.
_PATHS = (re.compile(r"""[^\s"'`,;|<>()\[\]*]+"""), re.compile(r"""[^"'\r\n]+"""))
# Two decimals or more, since a licence's sections and most version numbers have one.
_FRACTION = re.compile(r"(?<![\w.:/])\d+\.\d{2,}(?![\w.])")
_FRACTIONS_OF_A_TABLE = 50
# More lines than a signature has.
_BASE64_BLOCK = re.compile(r"(?m)(?:^[A-Za-z0-9+/]{64,76}\r?\n){20}")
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
    # What it is if its name is like a table's. A last part may hold a single row.
    among_parts: FileKind | None = None
    # Marking treats it by its kind, but a search cannot say that it holds no table.
    is_opaque: bool = False

    @property
    def may_hold_a_table(self) -> bool:
        return self.kind == FileKind.UNCERTAIN or self.is_opaque


def _pattern_of(name: str) -> str:
    stem = posixpath.basename(name).split(".")[0]
    return re.sub(r"[0-9a-f]*\d[0-9a-f]*", "#", stem)


def _is_manifest(entry: FileEntry, text: str, siblings: Siblings) -> bool:
    """A file that only names others, by their paths within the dataset, stays true of a copy."""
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


def _sign_of_a_table(text: str) -> str | None:
    """For text that was taken for a note, a manifest or a key."""
    if _BASE64_BLOCK.search(text):
        return "it has a part in Base64, such as a mail's attachment; save that as a file"
    if len(_FRACTION.findall(text)) >= _FRACTIONS_OF_A_TABLE:
        return "it has many fractions among other text; save their table as a CSV file of its own"
    return None


def _classify_text(
    entry: FileEntry, head: bytes, is_whole: bool, sniff: Callable[[], Any], siblings: Siblings
) -> Classification:
    from tabwm_fast.formats.text.sniffing import refuse_binary

    if holds_a_key(head):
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
    # What is named as a table is opened as one, and its content is judged then.
    is_named = suffix_of(entry.name) in SUFFIXES
    may_be_empty = compression_named(entry.name) and entry.size <= _EMPTY_WHEN_PACKED
    if is_named and not may_be_empty and "manifest" not in posixpath.basename(entry.name).lower():
        return Classification(FileKind.TABLE)
    if is_binary_table(head := first_bytes(entry.location)):
        return Classification(FileKind.TABLE)
    if head.startswith(_PICTURES):
        return Classification(FileKind.OTHER)
    if head.startswith(b"%PDF-"):
        return Classification(
            FileKind.OTHER, "it is a PDF; export any tables in it as CSV", is_opaque=True
        )
    from tabwm_fast.formats.text.encoding import DecodedText
    from tabwm_fast.formats.text.sniffing import dialect_of

    with explain_errors(f"cannot read {entry.location.shown}"), ExitStack() as resources:
        try:
            stream = open_stream(entry.location, resources, job)
            head, is_whole = DecodedText(stream, SILENT, csv).head()
            sniff = partial(dialect_of, stream, (head, is_whole), csv, job)
            classified = _classify_text(entry, head, is_whole, sniff, siblings)
        except DamagedError as error:
            return Classification(FileKind.UNCERTAIN, str(error))
    if classified.kind in (FileKind.TABLE, FileKind.UNCERTAIN):
        return classified
    if is_named and head and classified.kind == FileKind.OTHER:
        return Classification(FileKind.TABLE)
    if reason := _sign_of_a_table(head.decode(errors="replace")):
        return classified._replace(reason=reason, is_opaque=True)
    return classified


def classify_files(entries: Sequence[FileEntry], job: Job, csv: CsvOptions) -> list[Classification]:
    siblings: dict[str, list[FileEntry]] = {}
    for entry in entries:
        if entry.size:
            siblings.setdefault(posixpath.basename(entry.name), []).append(entry)
    # Threads hide a store's delays. On a disk they would cost more than the work.
    each = map if not entries or entries[0].location.is_local else job.map
    classifications = list(each(lambda entry: _classify(entry, job, csv, siblings), entries))
    if not any(classified.among_parts for classified in classifications):
        return classifications
    pairs = list(zip(entries, classifications, strict=True))
    parts = {
        _pattern_of(entry.name) for entry, classified in pairs if classified.kind == FileKind.TABLE
    }
    return [
        classified._replace(kind=classified.among_parts)
        if classified.among_parts and "#" in (own := _pattern_of(entry.name)) and own in parts
        else classified
        for entry, classified in pairs
    ]
