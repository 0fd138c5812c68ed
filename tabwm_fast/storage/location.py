"""From a path or a URI to a place in a filesystem, and the name that messages give it."""

import os
import pathlib
import posixpath
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyarrow as pa
from pyarrow import fs as pafs

from tabwm_fast.errors import DamagedError, TabwmError

PIPE = "-"
PathOrUri = str | os.PathLike[str]
_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")


class Location(NamedTuple):
    filesystem: pafs.FileSystem
    path: str
    shown: str

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, pafs.LocalFileSystem)

    @property
    def is_pipe(self) -> bool:
        return self.shown == PIPE

    @property
    def is_object_store(self) -> bool:
        """Such a store has no folders, and shows an object only once its upload ends."""
        return self.filesystem.type_name in ("s3", "gcs")

    def is_inside(self, other: "Location") -> bool:
        """Whether this is `other` or lies under it, also through a link."""
        if self.is_local and other.is_local:
            own = pathlib.Path(os.path.realpath(self.path))
            return any(_same_file(path, other.path) for path in (own, *own.parents))
        same_store = self.filesystem.type_name == other.filesystem.type_name
        return same_store and f"{self.path}/".startswith(f"{other.path}/")

    def info(self) -> pafs.FileInfo:
        with explained(f"cannot reach {self.shown}"):
            return self.filesystem.get_file_info(self.path)

    def child(self, name: str) -> "Location":
        return Location(
            self.filesystem, posixpath.join(self.path, name), posixpath.join(self.shown, name)
        )

    def parent(self) -> "Location":
        return Location(self.filesystem, *map(posixpath.dirname, (self.path, self.shown)))


def _same_file(first: PathOrUri, second: PathOrUri) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return False


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Turn a failure of the system or of a parser into one line that names what was being done."""
    try:
        yield
    except (OSError, pa.ArrowException, DamagedError, UnicodeError, EOFError, zlib.error) as error:
        number = getattr(error, "errno", None)
        cause = os.strerror(number) if number else " ".join(str(error).split())
        raise TabwmError(f"{action}: {cause}") from error


def shown_as(text: str) -> str:
    """A path for messages: without a URI's credentials and options."""
    return re.sub(r"(?<=://)[^@]*:[^@]*@|\?[^/]*=.*", "", text) if _URI.match(text) else text


def locate(path: PathOrUri, filesystem: Any = None) -> Location:
    if not isinstance(path, str | os.PathLike) or not (text := os.fsdecode(path)) or "\0" in text:
        raise TabwmError(f"expected a path or a URI, not {path!r:.60}")
    shown = shown_as(text)
    try:
        if filesystem is not None and not text.startswith("file://"):
            if not isinstance(filesystem, pafs.FileSystem):
                if not hasattr(filesystem, "protocol"):
                    raise TabwmError("filesystem must come from pyarrow.fs or from fsspec")
                filesystem = pafs.PyFileSystem(pafs.FSSpecHandler(filesystem))
            inner = shown.split("://", 1)[-1]
        elif _URI.match(text):
            filesystem, inner = pafs.FileSystem.from_uri(text)
        else:
            filesystem, inner = pafs.LocalFileSystem(), os.path.expanduser(text)
    except (OSError, pa.ArrowException) as error:
        cause = " ".join(str(error).replace(text, shown).split())
        raise TabwmError(f"cannot reach {shown}: {cause}") from None
    while isinstance(filesystem, pafs.SubTreeFileSystem):
        filesystem, inner = filesystem.base_fs, filesystem.base_path + inner.lstrip("/")
    if isinstance(filesystem, pafs.LocalFileSystem):
        # Not `abspath`, which resolves ".." without regard to links.
        inner = os.path.join(os.getcwd(), inner)
    return Location(filesystem, inner.rstrip("/") or "/", shown)
