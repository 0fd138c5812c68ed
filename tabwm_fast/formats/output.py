"""Writing a file so that its destination is absent, its old self, or complete."""

import ctypes
import os
import secrets
import shutil
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from pyarrow import fs as pafs

from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.location import Location, Path, explained, locate
from tabwm_fast.interrupts import creating, unfinished

TEMPORARY_SUFFIX = ".tabwm-partial"
_WRITE_BACK_BYTES = 16 << 20
_MOST_BUFFERS = 1024  # The least IOV_MAX of the systems that have `writev`.


class Sink:
    """Takes lists of buffers, and counts their bytes."""

    def __init__(self, shown: str, write: Callable[[Sequence[Any]], int]) -> None:
        self.shown, self._write = shown, write
        self.written = 0

    def write(self, buffers: Sequence[Any]) -> None:
        with explained(f"cannot write {self.shown}"):
            self.written += self._write(buffers)


def _one_by_one(stream: Any) -> Callable[[Sequence[Any]], int]:
    return lambda buffers: sum(stream.write(memoryview(buffer)) for buffer in buffers)


class _LocalWriter:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._position = self._handed_over = 0

    def __call__(self, buffers: Sequence[Any]) -> int:
        start = self._position
        for first in range(0, len(buffers), _MOST_BUFFERS):
            group = buffers[first : first + _MOST_BUFFERS]
            size = sum(map(len, group))
            done = os.writev(self._descriptor, group) if hasattr(os, "writev") else 0
            rest = memoryview(b"".join(group) if done < size else b"")[done:]
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]
            self._position += size
        waiting = self._position - self._handed_over
        if waiting >= _WRITE_BACK_BYTES and hasattr(os, "posix_fadvise"):
            # This starts the disk on what is written, so the final sync has little to wait for.
            os.posix_fadvise(self._descriptor, self._handed_over, waiting, os.POSIX_FADV_DONTNEED)
            self._handed_over = self._position
        return self._position - start


def already_exists(target: Location) -> TabwmError:
    return TabwmError(f"{target.shown} exists; pass --force (force=True) to replace it")


def _temporary_beside(path: str) -> str:
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name[:40]}.{secrets.token_hex(4)}{TEMPORARY_SUFFIX}")


def _publish(temporary: str, path: str, target: Location, force: bool) -> None:
    try:
        if force:
            with suppress(OSError):
                shutil.copymode(path, temporary)
            os.replace(temporary, path)
        else:
            os.link(temporary, path)  # Unlike a rename, it fails if someone got there first.
    except OSError:
        if force:
            raise
        if os.path.lexists(path):
            raise already_exists(target) from None
        os.replace(temporary, path)  # This file system has no hard links.
    with suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(os.path.dirname(path), os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def _local_output(target: Location, force: bool) -> Iterator[Sink]:
    path = os.path.realpath(target.path)
    temporary, failure = _temporary_beside(path), f"cannot write {target.shown}"
    with unfinished(temporary):
        try:
            with explained(failure), creating:
                file = open(temporary, "xb", buffering=0)  # noqa: SIM115
            with file:
                yield Sink(target.shown, _LocalWriter(file.fileno()))
                with explained(failure):
                    os.fsync(file.fileno())
            with explained(failure):
                _publish(temporary, path, target, force)
        finally:
            with suppress(OSError):
                os.unlink(temporary)


@contextmanager
def _remote_output(target: Location) -> Iterator[Sink]:
    filesystem, failure = target.filesystem, f"cannot write {target.shown}"
    # No temporary name in an object store: S3 cannot move an object over 5 GB.
    appears_on_close = target.is_object_store
    path = target.path if appears_on_close else _temporary_beside(target.path)
    with explained(failure):
        stream = filesystem.open_output_stream(path, compression=None)
    try:
        yield Sink(target.shown, _one_by_one(stream))
        with explained(failure):
            stream.close()
            if not appears_on_close:
                filesystem.move(path, target.path)
    except BaseException:
        if appears_on_close:
            # pyarrow cannot abort an upload, and completes it when the stream is collected.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(stream))
        else:
            with suppress(OSError):
                stream.close()
            with suppress(OSError):
                filesystem.delete_file(path)
        raise


def check_destination(target: Location, force: bool) -> None:
    if target.is_pipe:
        return
    kind = target.info().type
    if kind == pafs.FileType.NotFound:
        return
    if kind != pafs.FileType.File or (
        target.is_local and not stat.S_ISREG(os.stat(target.path)[0])
    ):
        raise TabwmError(f"{target.shown} is a folder or a device; give the path of a file")
    if not force:
        raise already_exists(target)


@contextmanager
def open_output(target: Location, force: bool) -> Iterator[Sink]:
    check_destination(target, force)
    if target.is_pipe:
        yield Sink("standard output", _one_by_one(sys.stdout.buffer))
        with explained("cannot write standard output"):
            sys.stdout.buffer.flush()
    else:
        with _local_output(target, force) if target.is_local else _remote_output(target) as sink:
            yield sink


def check_document(target: Location, replaces: str) -> None:
    """A plan or a report replaces only a file whose head holds the text `replaces`.

    A slip of the hand must not cost the user a key or a table.
    """
    check_destination(target, force=True)
    if not target.is_pipe and target.info().size:
        with (
            explained(f"cannot write {target.shown}"),
            target.filesystem.open_input_stream(target.path, compression=None) as old,
        ):
            if replaces.encode() not in old.read(1024):
                raise TabwmError(f"{target.shown} is another kind of file; choose a new path")


def save_document(path: Path, text: str, replaces: str) -> None:
    check_document(target := locate(path), replaces)
    with open_output(target, force=True) as sink:
        sink.write([text.encode()])
