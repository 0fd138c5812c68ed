"""Write a file so that its destination is absent, unchanged, or complete.

A format writes its bytes to a sink. They go out in order, since some mounts take no other writes.
"""

import ctypes
import errno
import os
import re
import secrets
import shutil
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any

import numpy as np
from pyarrow import fs as pafs

from tabwm_fast.errors import DiffersError, ExistsError, TabwmError
from tabwm_fast.interrupts import create, unfinished
from tabwm_fast.job import Item, Job, Result, Shared
from tabwm_fast.storage.input import DeferredRead, InputFile
from tabwm_fast.storage.location import Location, PathOrUri, explain_errors, locate

_WRITE_BACK_BYTES, _MOST_UNSENT_BYTES = 16 << 20, 96 << 20
_MOST_BUFFERS = 1024  # The least IOV_MAX of the systems that have `writev`.
_KEEP_SIZE = 1
_NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP)


class Sink:
    """Where a format writes: it takes lists of buffers, and counts their bytes."""

    # How many sinks are being filled side by side, and so share the memory.
    at_once = 1

    def __init__(self, shown: str, stream: Any) -> None:
        self.shown, self._stream = shown, stream
        self.written = self._handed_over = 0
        # If a hash object is set here, it is given all that is written.
        self.digest: Any = None

    def reserve(self, size: int) -> None:
        """Announce that about this many bytes will be written."""

    def write(self, buffers: Sequence[Any]) -> None:
        """Deferred ranges among the buffers are read only when their turn comes."""
        kinds, start = list(map(type, buffers)), 0
        for _ in range(kinds.count(DeferredRead)):
            deferred = kinds.index(DeferredRead, start)
            self._write_counted(list(buffers[start:deferred]))
            self._copy(buffers[deferred])
            start = deferred + 1
        self._write_counted(list(buffers[start:]))

    def _copy(self, ranges: DeferredRead) -> None:
        self._write_counted(list(ranges.buffers()))

    def _write_counted(self, buffers: list[Any]) -> None:
        if self.digest:
            for buffer in buffers:
                self.digest.update(buffer)
        with explain_errors(f"cannot write {self.shown}"):
            self._write(buffers)
        self.written += sum(map(len, buffers))

    def _write(self, buffers: list[Any]) -> None:
        for buffer in buffers:
            write_all(self._stream, buffer)
        end = self.written + sum(map(len, buffers))
        if end - self._handed_over >= _MOST_UNSENT_BYTES // self.at_once:
            # pyarrow queues uploads without limit, so a slow network would fill the memory.
            self._stream.flush()
            self._handed_over = end


def write_all(stream: Any, buffer: Any, skip: int = 0) -> None:
    """An unbuffered stream may take only part of what it is given."""
    # Not a plain memoryview: for a buffer that pyarrow has shrunk, that would reach beyond it.
    rest = np.frombuffer(buffer, np.uint8).data[skip:]
    while rest:
        rest = rest[stream.write(rest) :]


def write_in_order(
    sinks: Sequence[Sink],
    job: Job,
    share: Callable[[Item], Shared],
    work: Callable[[Shared, int], tuple[list[Any], Result]],
    items: Iterable[Item],
) -> Iterator[tuple[int, Result]]:
    """As `Job.fan_out`. Each sink's buffers are written in order, by the workers that make them."""
    queues = list(map(_OrderedWriter, sinks))

    def run(numbered: tuple[int, Shared], copy: int) -> Result:
        buffers, result = work(numbered[1], copy)
        queues[copy].hand_in(numbered[0], buffers)
        return result

    return job.fan_out(lambda item: (item[0], share(item[1])), run, enumerate(items), len(sinks))


class _OrderedWriter:
    """Writes numbered results in order. An early one is left for the worker before it to write."""

    def __init__(self, sink: Sink) -> None:
        self._sink, self._lock = sink, threading.Lock()
        self._waiting: dict[int, list[Any]] = {}
        self._next = 0

    def hand_in(self, number: int, buffers: list[Any]) -> None:
        with self._lock:
            if number != self._next:
                self._waiting[number] = buffers
                return
        in_turn: list[Any] | None = buffers
        while in_turn is not None:
            self._sink.write(in_turn)
            with self._lock:
                self._next += 1
                in_turn = self._waiting.pop(self._next, None)


class MemorySink(Sink):
    """Holds its buffers in memory."""

    def __init__(self) -> None:
        super().__init__("memory", None)
        self.buffers: list[Any] = []

    def _write(self, buffers: list[Any]) -> None:
        self.buffers += buffers


class NullSink(Sink):
    """Only counts the bytes."""

    def __init__(self, shown: str) -> None:
        super().__init__(shown, None)

    def _write(self, buffers: list[Any]) -> None:
        pass


class ComparingSink(Sink):
    """Writes nothing. It checks that a file holds these very bytes."""

    def __init__(self, file: InputFile) -> None:
        super().__init__(file.location.shown, None)
        self._file = file

    def _write(self, buffers: list[Any]) -> None:
        expected = b"".join(buffers)
        if self.written + len(expected) > self._file.size:
            raise self._differs()
        if self._file.read(self.written, len(expected)).tobytes() != expected:
            raise self._differs()

    def finish(self) -> None:
        if self.written != self._file.size:
            raise self._differs()
        self._file.check_unchanged()

    def _differs(self) -> DiffersError:
        return DiffersError(
            f"{self.shown} was made from another source, or not with this key and plan and this"
            " version; resume with the first run's, or start again with --force"
        )


class LocalSink(Sink):
    """Writes to an unbuffered file."""

    _reserved = 0

    def reserve(self, size: int) -> None:
        # On a disk, writes into reserved blocks cost a third less; in memory they cost more. Not
        # `posix_fallocate`, which falls back on writing to every block. It is free to fail.
        is_worth_it = sys.platform == "linux" and size >= _WRITE_BACK_BYTES
        if is_worth_it and os.major(os.fstat(self._stream.fileno()).st_dev):
            span = ctypes.c_int64(0), ctypes.c_int64(size)
            ctypes.CDLL(None).fallocate(self._stream.fileno(), _KEEP_SIZE, *span)
            self._reserved = size

    def _copy(self, ranges: DeferredRead) -> None:
        rest = ranges if self.digest else ranges.send_to(self._stream.fileno())
        self.written += len(ranges) - len(rest)
        super()._copy(rest)

    def _write(self, buffers: list[Any]) -> None:
        descriptor = self._stream.fileno()
        for first in range(0, len(buffers), _MOST_BUFFERS):
            group = buffers[first : first + _MOST_BUFFERS]
            done = os.writev(descriptor, group) if hasattr(os, "writev") else 0
            if done < sum(map(len, group)):
                for buffer in group:
                    write_all(self._stream, buffer, skip=done)
                    done = max(0, done - len(buffer))
        start, end = self._handed_over, self.written + sum(map(len, buffers))
        if end - start >= _WRITE_BACK_BYTES and hasattr(os, "posix_fadvise"):
            # This starts the disk on what is written, so the final sync has little to wait for.
            self._handed_over = end
            with suppress(OSError):
                os.posix_fadvise(descriptor, start, end - start, os.POSIX_FADV_DONTNEED)

    def sync(self) -> None:
        with explain_errors(f"cannot write {self.shown}"):
            # A format's offsets come from the count, so a file of another length is corrupt.
            if (size := self._stream.tell()) != self.written:
                raise OSError(f"it took {size:,} bytes for {self.written:,}; write it elsewhere")
            if self._reserved > size:
                with suppress(OSError):
                    self._stream.truncate(size)  # Gives back what was not used.
            try:
                os.fsync(self._stream.fileno())
            except OSError as error:
                if error.errno not in _NOT_OFFERED:
                    raise


TEMPORARY_SUFFIX = ".tabwm-partial"
OWNER_ONLY = 0o600


def already_exists(target: Location) -> TabwmError:
    return ExistsError(f"{target.shown} exists; pass --force (force=True) to replace it")


def _temporary_beside(path: str) -> str:
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name[:40]}.{secrets.token_hex(4)}{TEMPORARY_SUFFIX}")


def remove_temporaries(targets: Iterable[Location]) -> None:
    """Remove the temporary files that a killed run has left for these destinations."""
    by_folder: dict[str, set[str]] = {}
    for folder, name in (os.path.split(target.path) for target in targets if target.is_local):
        by_folder.setdefault(folder, set()).add(name[:40])
    pattern = re.compile(rf"\.(.*)\.[0-9a-f]{{8}}{re.escape(TEMPORARY_SUFFIX)}")
    for folder, names in by_folder.items():
        with suppress(OSError):
            for found in filter(None, map(pattern.fullmatch, os.listdir(folder))):
                if found[1] in names:
                    os.unlink(os.path.join(folder, found[0]))


def make_folder_for(target: Location) -> None:
    if not (target.is_pipe or target.is_object_store):
        with explain_errors(f"cannot make the folder of {target.shown}"):
            target.filesystem.create_dir(target.parent().path)


def _publish(temporary: str, path: str, target: Location, force: bool) -> None:
    try:
        if force:
            os.replace(temporary, path)
        else:
            os.link(temporary, path)  # Unlike a rename, it fails if someone got there first.
    except OSError:
        if force:
            raise
        if os.path.lexists(path):
            raise already_exists(target) from None
        os.replace(temporary, path)  # This file system has no hard links.


def sync_folder(path: str) -> None:
    with suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def _local_output(target: Location, force: bool, alone: bool, private: bool) -> Iterator[Sink]:
    path = os.path.realpath(target.path) if os.path.islink(target.path) else target.path
    temporary, failure = _temporary_beside(path), f"cannot write {target.shown}"
    with unfinished(temporary):
        try:
            with explain_errors(failure):
                file = create(temporary, OWNER_ONLY) if private else create(temporary)
            with file:
                yield (sink := LocalSink(target.shown, file))
                sink.sync()
            if force and not private:
                with suppress(OSError):
                    shutil.copymode(path, temporary)
            with explain_errors(failure):
                _publish(temporary, path, target, force)
        finally:
            with suppress(OSError):
                os.unlink(temporary)
    if alone:
        sync_folder(os.path.dirname(path))


def _move(filesystem: pafs.FileSystem, temporary: str, path: str) -> None:
    try:
        filesystem.move(temporary, path)
    except NotImplementedError:  # Azure's flat namespace has no rename, but copies in one step.
        filesystem.copy_file(temporary, path)
        filesystem.delete_file(temporary)


@contextmanager
def _remote_output(target: Location, force: bool) -> Iterator[Sink]:
    filesystem, failure = target.filesystem, f"cannot write {target.shown}"
    # These show an object only once its upload ends, and S3 cannot move one over 5 GB. Azure
    # empties the destination as soon as it is opened.
    appears_on_close = filesystem.type_name in ("s3", "gcs")
    path = target.path if appears_on_close else _temporary_beside(target.path)
    with explain_errors(failure):
        stream = filesystem.open_output_stream(path, compression=None)
    try:
        yield Sink(target.shown, stream)
        with explain_errors(failure):
            if appears_on_close:
                check_destination(target, force)
                stream.close()
            else:
                stream.close()
                check_destination(target, force)
                _move(filesystem, path, target.path)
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
    kind = target.kind()
    if kind == pafs.FileType.NotFound:
        return
    if kind != pafs.FileType.File or (target.is_local and not os.path.isfile(target.path)):
        raise TabwmError(f"{target.shown} is a folder or a device; give the path of a file")
    if not force:
        raise already_exists(target)


@contextmanager
def open_output(
    target: Location, force: bool, alone: bool = True, private: bool = False
) -> Iterator[Sink]:
    """Open a file to write. Unless it is `alone`, the caller syncs its folder afterwards."""
    check_destination(target, force)
    if target.is_pipe:
        yield Sink("standard output", sys.stdout.buffer)
        with explain_errors("cannot write standard output"):
            sys.stdout.buffer.flush()
    elif target.is_local:
        with _local_output(target, force, alone, private) as sink:
            yield sink
    else:
        with _remote_output(target, force) as sink:
            yield sink


@contextmanager
def open_to_compare(target: Location) -> Iterator[Sink]:
    """Stands in for `open_output` where the file is there already, and must stay as it is."""
    with explain_errors(f"cannot read {target.shown}"):
        file = InputFile(target)
    with closing(file):
        yield (sink := ComparingSink(file))
        sink.finish()


def check_document(target: Location, replaces: str) -> None:
    """Refuse to replace a file with a plan or a report, unless its head holds the text `replaces`.

    A mistyped path must not cost the user a key or a table.
    """
    check_destination(target, force=True)
    if not target.is_pipe and target.info().size:
        with (
            explain_errors(f"cannot write {target.shown}"),
            target.filesystem.open_input_stream(target.path, compression=None) as old,
        ):
            if replaces.encode() not in old.read(1024):
                raise TabwmError(f"{target.shown} is another kind of file; choose a new path")


def save_document(path: PathOrUri, text: str, replaces: str, private: bool = False) -> None:
    check_document(target := locate(path), replaces)
    with open_output(target, force=True, private=private) as sink:
        sink.write([text.encode()])
