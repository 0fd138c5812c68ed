"""Paths and URIs, and reading from them."""

import os
import pathlib
import posixpath
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import FileIO
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import fs as pafs

from tabwm_fast.errors import DamagedError, TabwmError
from tabwm_fast.storage.memory import allocate
from tabwm_kernels.jit import Bytes, Ints

PIPE = "-"
PathOrUri = str | os.PathLike[str]
_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
# Reading across a gap this small costs less than a second call.
_GAP = 4096


class Location(NamedTuple):
    filesystem: pafs.FileSystem
    path: str
    # For messages: without a URI's credentials and options.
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


def locate(path: PathOrUri, filesystem: Any = None) -> Location:
    if not isinstance(path, str | os.PathLike) or not (text := os.fsdecode(path)) or "\0" in text:
        raise TabwmError(f"expected a path or a URI, not {path!r:.60}")
    shown = re.sub(r"(?<=://)[^@]*:[^@]*@|\?[^/]*=.*", "", text) if _URI.match(text) else text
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


class Input:
    """A file that is read by ranges, from any thread. Never mapped: it may shrink under us."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.file = (
            pa.OSFile(os.fsencode(location.path))
            if location.is_local
            else location.filesystem.open_input_file(location.path)
        )
        self.size: int = self.file.size()
        # Read through a descriptor of our own, straight into our buffers.
        is_direct = location.is_local and hasattr(os, "preadv")
        self._raw = FileIO(location.path) if is_direct else None
        self._stamp = self._current_stamp()

    def _current_stamp(self) -> tuple[int, int] | None:
        if self._raw is None:
            return None
        status = os.fstat(self._raw.fileno())
        return status.st_size, status.st_mtime_ns

    def check_unchanged(self) -> None:
        if self._current_stamp() != self._stamp:
            raise self._changed()

    def _changed(self) -> TabwmError:
        return TabwmError(
            f"{self.location.shown} changed while it was read; run again once it is complete"
        )

    def _read_into(self, start: int, out: Bytes) -> None:
        while len(out):
            if self._raw is None:
                got = len(content := self.file.read_at(len(out), start))
                out[:got] = np.frombuffer(content, np.uint8)
            else:
                got = os.preadv(self._raw.fileno(), [out.data], start)
            if not got:
                raise self._changed()
            start, out = start + got, out[got:]

    def read(self, start: int, length: int) -> Bytes:
        out = allocate(length)
        self._read_into(start, out)
        return out

    def read_ranges(self, starts: Ints, lengths: Ints) -> tuple[Bytes, Ints]:
        """One buffer that holds all the ranges, and where each starts in it."""
        ends = starts + lengths
        gaps = starts[1:] - ends[:-1]
        opens_read = np.append(True, (gaps < 0) | (gaps > _GAP))
        firsts = np.flatnonzero(opens_read)
        read_starts = starts[firsts]
        sizes = ends[np.append(firsts[1:], len(starts)) - 1] - read_starts
        places = np.cumsum(sizes) - sizes
        out = allocate(int(sizes.sum()))
        for start, size, place in zip(
            *(a.tolist() for a in (read_starts, sizes, places)), strict=True
        ):
            self._read_into(start, out[place : place + size])
        return out, starts + (places - read_starts)[np.cumsum(opens_read) - 1]

    def close(self) -> None:
        self.file.close()
        if self._raw:
            self._raw.close()
