"""The one test of whether two locations are the same place, however each is spelled."""

import os
import pathlib
import posixpath

from pyarrow import fs as pafs

from tabwm_fast.storage.location import Location, explained


def _below_on_disk(inner: str, outer: str) -> str | None:
    own = pathlib.Path(os.path.realpath(inner))
    for folder in (own, *own.parents):
        try:
            if os.path.samefile(folder, outer):
                return own.relative_to(folder).as_posix()
        except OSError:
            continue
    return None


def normal(path: str) -> str:
    """Some object stores resolve "." and "..", so all are taken to."""
    return posixpath.normpath(f"/{path.lstrip('/')}").rstrip("/")


def _contents(location: Location) -> list[tuple[str, int, int]]:
    with explained(f"cannot reach {location.shown}"):
        infos = [location.info()]
        if location.kind() == pafs.FileType.Directory:
            selector = pafs.FileSelector(location.path, recursive=True)
            infos = location.filesystem.get_file_info(selector)
    return sorted((info.base_name, info.size, info.mtime_ns) for info in infos if info.is_file)


def _is_one_store(first: Location, second: Location) -> bool:
    """A server has many names. So two are told apart only by what they hold at `second`."""
    if first.filesystem.type_name != second.filesystem.type_name:
        return False
    if first.filesystem is second.filesystem:
        return True
    return _contents(second._replace(filesystem=first.filesystem)) == _contents(second)


def _look_the_same(first: Location, second: Location) -> bool:
    """A filesystem written in Python may have links and a working folder that we cannot see."""
    if not any(isinstance(each.filesystem, pafs.PyFileSystem) for each in (first, second)):
        return False
    if posixpath.basename(normal(first.path)) != posixpath.basename(normal(second.path)):
        return False
    files = _contents(first)
    return bool(files) and files[0][2] is not None and files == _contents(second)


def path_below(inner: Location, outer: Location) -> str | None:
    """The way down from `outer` to `inner`: "." for the same place, and None if there is none."""
    own, other = inner.on_disk, outer.on_disk
    if own and other:
        return _below_on_disk(own, other)
    own, other = normal(inner.path), normal(outer.path)
    if f"{own}/".startswith(f"{other}/") and _is_one_store(inner, outer):
        return own[len(other) + 1 :] or "."
    return "." if _look_the_same(inner, outer) else None
