"""From a path or a URI to a filesystem and a key; and whether two locations are the same place."""

import os
import pathlib
import posixpath
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import pyarrow as pa
from pyarrow import fs as pafs

from tabwm_fast.errors import DamagedError, TabwmError
from tabwm_fast.storage import fsspec_adapter
from tabwm_fast.storage.uri import LOCAL_SCHEMES, Uri, escaped_part, parse_uri, unescaped

PIPE = "-"
PathOrUri = str | os.PathLike[str]


class Location(NamedTuple):
    filesystem: pafs.FileSystem
    # Its parts are joined by forward slashes, on Windows too.
    path: str
    shown: str
    # It was written with a slash at its end.
    means_folder: bool = False

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, pafs.LocalFileSystem)

    @property
    def is_pipe(self) -> bool:
        return self.shown == PIPE

    @property
    def is_object_store(self) -> bool:
        """Such a store needs no folders, and may hold an object and a folder of the same name."""
        return self.filesystem.type_name in ("s3", "gcs", "abfs")

    @property
    def on_disk(self) -> str | None:
        """Its path on this machine, also where fsspec stands in between."""
        if self.is_local:
            return self.path
        wrapped = fsspec_adapter.fsspec_of(self.filesystem)
        return None if wrapped is None else fsspec_adapter.path_on_disk(wrapped, self.path)

    def info(self) -> pafs.FileInfo:
        if os.name == "nt" and re.search(r"[*?]", os.path.splitdrive(self.on_disk or "")[1]):
            # No name there can hold a wildcard, and to ask for one is an error.
            return pafs.FileInfo(self.path, pafs.FileType.NotFound)
        with explain_errors(f"cannot reach {self.shown}"):
            return self.filesystem.get_file_info(self.path)

    def kind(self) -> pafs.FileType:
        """File, folder or not found. Some tools put an empty object where they mean a folder."""
        info = self.info()
        if info.is_file and not self.on_disk and (self.means_folder or not info.size):
            with suppress(OSError, pa.ArrowException):
                inside = pafs.FileSelector(self.path, allow_not_found=True)
                if (self.means_folder and not info.size) or self.filesystem.get_file_info(inside):
                    return pafs.FileType.Directory
        return info.type

    def child(self, name: str) -> "Location":
        path, shown = posixpath.join(self.path, name), posixpath.join(self.shown, name)
        return Location(self.filesystem, path, shown)

    def parent(self) -> "Location":
        paths = os.path if self.is_local else posixpath
        shown = self.shown.rstrip(f"/{paths.sep}") or self.shown
        return Location(self.filesystem, paths.dirname(self.path), paths.dirname(shown))


@contextmanager
def explain_errors(action: str) -> Iterator[None]:
    """Turn a failure of the system or of a parser into one line that names what was being done."""
    try:
        yield
    except (OSError, pa.ArrowException, DamagedError, UnicodeError, EOFError, zlib.error) as error:
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else " ".join(str(error).split())
        code = "io" if isinstance(error, OSError) else "unreadable"
        code = "no_such_file" if isinstance(error, FileNotFoundError) else code
        raise TabwmError(f"{action}: {cause}", code=code) from error


def _store_of(uri: Uri) -> pafs.FileSystem:
    if uri.scheme in LOCAL_SCHEMES:
        if uri.host not in ("", "localhost"):
            raise TabwmError(f"{uri.shown} names a host; a file's URI starts with file:///")
        return pafs.LocalFileSystem()
    try:
        return pafs.FileSystem.from_uri(spelled := uri.for_pyarrow())[0]
    except (OSError, ValueError, ImportError, pa.ArrowException) as error:
        cause = " ".join(str(error).replace(spelled, uri.shown).split())
        raise TabwmError(f"cannot reach {uri.shown}: {cause}", code="io") from None


def _check_fit(uri: Uri, filesystem: Any) -> None:
    """Refuse a URI whose options or account the given filesystem would ignore."""
    if uri.query and not uri.has_store_options and not uri.scheme.startswith("http"):
        raise TabwmError(
            f"{uri.shown} is followed by an option that no store knows; if the '?' is part of the"
            " name, write it as %3F"
        )
    if uri.azure_account and getattr(filesystem, "type_name", None) == "abfs":
        own = filesystem.__reduce__()[1][0].get("account_name")
        if own not in (None, uri.azure_account):
            raise TabwmError(
                f"{uri.shown} is not in the filesystem's account, {own}; leave out filesystem="
            )


def _local_path(path: str) -> str:
    """The absolute path, with no slash at its end unless it is a root."""
    path = os.path.expanduser(path)
    if os.name == "nt":
        # A file's URI has a slash before the drive.
        path = os.path.abspath(re.sub("^/(?=[A-Za-z]:)", "", path)).replace(os.sep, "/")
    else:
        # Not `abspath`, which resolves ".." without regard to links.
        path = os.path.join(os.getcwd(), path)
    drive, rest = os.path.splitdrive(path)
    return drive + (rest.rstrip("/") or "/")


def _placed(filesystem: Any, key: str, shown: str, means_folder: bool) -> Location:
    while isinstance(filesystem, pafs.SubTreeFileSystem):
        filesystem, key = filesystem.base_fs, filesystem.base_path + key.lstrip("/")
    if isinstance(filesystem, pafs.LocalFileSystem):
        return Location(filesystem, _local_path(key), shown, means_folder)
    if (wrapped := fsspec_adapter.fsspec_of(filesystem)) is not None:
        filesystem = fsspec_adapter.bridged(filesystem)
        key = fsspec_adapter.own_spelling(wrapped, key)
    return Location(filesystem, key.rstrip("/") or "/", shown, means_folder)


def _from_uri(uri: Uri, filesystem: Any) -> Location:
    """Escapes are decoded, unless the name exists just as it is written: Hive's folders do."""
    if filesystem is None or uri.scheme == "file":
        filesystem = _store_of(uri)
    else:
        _check_fit(uri, filesystem)
    protocols = getattr(fsspec_adapter.fsspec_of(filesystem), "protocol", ())
    knows_scheme = uri.scheme in ([protocols] if isinstance(protocols, str) else protocols)

    def place(path: str) -> Location:
        key = uri._replace(path=path).for_fsspec() if knows_scheme else uri.key(path)
        return _placed(filesystem, key, uri.shown, path.endswith("/"))

    def exists(path: str) -> bool:
        return bool(place(path).info().type != pafs.FileType.NotFound)

    if (part := escaped_part(uri.path)) == unescaped(part) or not exists(part):
        return place(unescaped(uri.path))
    if exists(unescaped(part)) and not uri.scheme.startswith("http"):
        raise TabwmError(
            f"{uri.shown} could mean {part!r} or {unescaped(part)!r}, and both exist; write the"
            " name out, and a percent sign in it as %25"
        )
    return place(uri.path)


def locate(path: PathOrUri, filesystem: Any = None) -> Location:
    if not isinstance(path, str | os.PathLike) or not (text := os.fsdecode(path)) or "\0" in text:
        raise TabwmError(f"expected a path or a URI, not {path!r:.60}")
    if not isinstance(filesystem, pafs.FileSystem | None) and not hasattr(filesystem, "protocol"):
        raise TabwmError("filesystem must come from pyarrow.fs or from fsspec")
    if uri := parse_uri(text):
        return _from_uri(uri, filesystem)
    filesystem = pafs.LocalFileSystem() if filesystem is None else filesystem
    return _placed(filesystem, text, text, text.endswith(("/", os.sep)))


def _below_on_disk(inner: str, outer: str) -> str | None:
    own = pathlib.Path(os.path.realpath(inner))
    for folder in (own, *own.parents):
        try:
            if os.path.samefile(folder, outer):
                return own.relative_to(folder).as_posix()
        except OSError:
            continue
    return None


def normalised_path(path: str) -> str:
    """Resolve "." and "..". Some object stores do, so we assume that all do."""
    return posixpath.normpath(f"/{path.lstrip('/')}").rstrip("/")


def resolved_path(location: Location) -> str:
    """One spelling for all the paths that lead to a place, which need not exist yet."""
    if path := location.on_disk:
        return os.path.normcase(os.path.realpath(path)).replace(os.sep, "/")
    return f":{normalised_path(location.path)}"


def _contents(location: Location) -> list[tuple[str, int, int]]:
    with explain_errors(f"cannot reach {location.shown}"):
        infos = [location.info()]
        if location.kind() == pafs.FileType.Directory:
            selector = pafs.FileSelector(location.path, recursive=True)
            infos = location.filesystem.get_file_info(selector)
    return sorted((info.base_name, info.size, info.mtime_ns) for info in infos if info.is_file)


def _is_one_store(first: Location, second: Location) -> bool:
    """A server can have many names, so stores are compared by their contents at `second`."""
    if first.filesystem.type_name != second.filesystem.type_name:
        return False
    if first.filesystem is second.filesystem:
        return True
    return _contents(second._replace(filesystem=first.filesystem)) == _contents(second)


def _look_the_same(first: Location, second: Location) -> bool:
    """A filesystem written in Python may have links and a working folder that we cannot see."""
    if not any(isinstance(each.filesystem, pafs.PyFileSystem) for each in (first, second)):
        return False
    if len({posixpath.basename(normalised_path(each.path)) for each in (first, second)}) > 1:
        return False
    files = _contents(first)
    return bool(files) and files[0][2] is not None and files == _contents(second)


def path_below(inner: Location, outer: Location) -> str | None:
    """The relative path from `outer` to `inner`: "." for the same place, None if it is outside."""
    own, other = inner.on_disk, outer.on_disk
    if own and other:
        return _below_on_disk(own, other)
    own, other = normalised_path(inner.path), normalised_path(outer.path)
    if f"{own}/".startswith(f"{other}/") and _is_one_store(inner, outer):
        return own[len(other) + 1 :] or "."
    return "." if _look_the_same(inner, outer) else None
