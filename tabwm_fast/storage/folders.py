"""List the files under a folder or a glob."""

import os
import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import NamedTuple

from pyarrow import fs as pafs

from tabwm_fast.errors import DamagedError
from tabwm_fast.storage.location import Location, explain_errors, normalised_path

_WILDCARD = re.compile(r"[*?[]")


class FileEntry(NamedTuple):
    """`name` is the file's path below the root."""

    name: str
    size: int
    location: Location


class FolderContents(NamedTuple):
    files: list[FileEntry]
    # The names of symbolic links that lead nowhere, as to a disk that is not mounted.
    broken_links: list[str]


def matches(parts: Sequence[str], patterns: Sequence[str]) -> bool:
    if not patterns:  # A folder that matches brings all that is under it.
        return True
    if patterns[0] == "**":
        return any(matches(parts[skipped:], patterns[1:]) for skipped in range(len(parts)))
    return bool(parts) and fnmatchcase(parts[0], patterns[0]) and matches(parts[1:], patterns[1:])


def _has_wildcard(path: str) -> bool:
    # On Windows, the drive of a long path starts with //?/.
    return bool(_WILDCARD.search(os.path.splitdrive(path)[1]))


def split_glob(location: Location) -> tuple[Location, list[str]]:
    patterns: list[str] = []
    while _has_wildcard(location.path) and location.kind() == pafs.FileType.NotFound:
        patterns.insert(0, posixpath.basename(location.path))
        location = location.parent()
    return location, patterns


def _name_below(root: str, path: str) -> str:
    """A filesystem may list its files under another spelling of their folder."""
    for folder, file in ((root.rstrip("/"), path), (normalised_path(root), normalised_path(path))):
        # A key may hold "..", which must not lead a copy out of its destination.
        parts = file[len(folder) :].replace(os.sep, "/").split("/")
        if file.startswith(f"{folder}/") and ".." not in parts:
            return file[len(folder) :].lstrip("/")
    raise DamagedError(f"it lists {path}, which lies outside it; give its full path")


def _broken_links_in(folder: str) -> Iterator[pafs.FileInfo]:
    """Broken symbolic links, which pyarrow's listing of a local folder leaves out."""
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as found:
        for item in found:
            if item.is_symlink() and not os.path.exists(item.path):
                yield pafs.FileInfo(posixpath.join(folder, item.name), pafs.FileType.NotFound)


def _walk(root: Location, folder: str, patterns: Sequence[str]) -> Iterator[pafs.FileInfo]:
    """Files and broken links. Only folders that can match the glob's parts are entered."""
    deep = not patterns or patterns[0] == "**"
    selector = pafs.FileSelector(folder, allow_not_found=True, recursive=deep)
    try:
        infos = root.filesystem.get_file_info(selector)
    except NotADirectoryError:  # An empty object that stands for an empty folder.
        infos = []
    if root.is_local:
        yield from _broken_links_in(folder)
    for info in infos:
        if info.is_file:
            yield info
        elif deep and root.is_local:
            yield from _broken_links_in(info.path)
        elif not deep and fnmatchcase(info.base_name, patterns[0]):
            yield from _walk(root, info.path, patterns[1:])


def list_folder(root: Location, patterns: Sequence[str] = ()) -> FolderContents:
    with explain_errors(f"cannot list {root.shown}"):
        infos = [info for info in _walk(root, root.path, patterns) if info.path != root.path]
        found = sorted((_name_below(root.path, i.path), i.size) for i in infos if i.is_file)
        links = sorted(_name_below(root.path, i.path) for i in infos if not i.is_file)
    folders = {name[: slash.start()] for name, _ in found for slash in re.finditer("/", name)}
    files = [
        FileEntry(name, size, root.child(name))
        for name, size in found
        if matches(name.split("/"), patterns)
        # Object stores have no folders, so tools put markers in their place.
        and not (name.endswith(("$folder$", "/")) or (not size and (not name or name in folders)))
    ]
    return FolderContents(files, [name for name in links if matches(name.split("/"), patterns)])
