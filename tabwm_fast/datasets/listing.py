"""Find the files of a folder or a glob, and tell its tables from the rest."""

import posixpath
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from pyarrow import fs as pafs

from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.recognition import SUFFIXES, is_binary_table, suffix_of
from tabwm_fast.storage.input import first_bytes
from tabwm_fast.storage.location import Location, explained

_WILDCARD = re.compile(r"[*?[]")


class Entry(NamedTuple):
    """`name` is the file's path below the root."""

    name: str
    size: int
    location: Location


class Listing(NamedTuple):
    root: Location
    tables: list[Entry]
    others: list[Entry]
    patterns: list[str]

    def would_include(self, name: str) -> bool:
        return _matches(name.split("/"), self.patterns)


def is_bookkeeping(name: str) -> bool:
    """What engines pass over: checksums, summaries, markers, and unfinished work."""
    return any(
        part.startswith(".")
        or (part.startswith("_") and "=" not in part)
        or part.endswith("$folder$")
        for part in name.split("/")
    )


def files_under(root: Location, patterns: Sequence[str] = ()) -> list[Entry]:
    """Only folders that can match the glob's parts are entered."""
    start = len(root.path.rstrip("/")) + 1

    def walk(folder: str, patterns: Sequence[str]) -> Iterator[pafs.FileInfo]:
        deep = not patterns or patterns[0] == "**"
        selector = pafs.FileSelector(folder, allow_not_found=True, recursive=deep)
        for info in root.filesystem.get_file_info(selector):
            if info.is_file:
                yield info
            elif not deep and fnmatchcase(info.base_name, patterns[0]):
                yield from walk(info.path, patterns[1:])

    with explained(f"cannot list {root.shown}"):
        found = sorted((info.path[start:], info.size) for info in walk(root.path, patterns))
    return [
        Entry(name, size, root.child(name))
        for name, size in found
        if _matches(name.split("/"), patterns)
    ]


def _matches(parts: Sequence[str], patterns: Sequence[str]) -> bool:
    if not patterns:  # A folder that matches brings all that is under it.
        return True
    if patterns[0] == "**":
        return any(_matches(parts[skipped:], patterns[1:]) for skipped in range(len(parts)))
    return bool(parts) and fnmatchcase(parts[0], patterns[0]) and _matches(parts[1:], patterns[1:])


def _split_glob(location: Location) -> tuple[Location, list[str]]:
    patterns: list[str] = []
    while _WILDCARD.search(location.path) and location.info().type == pafs.FileType.NotFound:
        patterns.insert(0, posixpath.basename(location.path))
        location = location.parent()
    return location, patterns


def list_dataset(location: Location) -> Listing | None:
    """None for a single file or a pipe."""
    if location.is_pipe:
        return None
    root, patterns = _split_glob(location)
    kind = root.info().type
    if kind == pafs.FileType.NotFound:
        raise TabwmError(f"cannot read {location.shown}: there is no such file or folder")
    if kind != pafs.FileType.Directory and not patterns:
        return None
    listing = Listing(root, [], [], patterns)
    for entry in files_under(root, patterns):
        if not is_bookkeeping(entry.name):
            is_table = entry.size and (
                suffix_of(entry.name) in SUFFIXES or is_binary_table(first_bytes(entry.location))
            )
            (listing.tables if is_table else listing.others).append(entry)
    if not listing.tables:
        raise TabwmError(
            f"{location.shown} holds no Parquet, Arrow IPC or CSV file; check the path"
        )
    return listing
