"""Where a format writes its bytes. They go out in order: some mounts take no other writes."""

import ctypes
import errno
import hashlib
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

import numpy as np

from tabwm_fast.errors import DiffersError
from tabwm_fast.job import Item, Job, Result, Shared
from tabwm_fast.storage.input import DeferredRead, InputFile
from tabwm_fast.storage.location import explain_errors

_WRITE_BACK_BYTES, _MOST_UNSENT_BYTES = 16 << 20, 96 << 20
_MOST_BUFFERS = 1024  # The least IOV_MAX of the systems that have `writev`.
_KEEP_SIZE = 1
_NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP)


class Sink:
    """Takes lists of buffers, and counts their bytes."""

    # How many sinks are being filled side by side, and so share the memory.
    at_once = 1

    def __init__(self, shown: str, stream: Any) -> None:
        self.shown, self._stream = shown, stream
        self.written = self._handed_over = 0
        self._digest: hashlib._Hash | None = None

    def start_digest(self) -> None:
        """Hash what is written from now on."""
        self._digest = hashlib.sha256()

    @property
    def sha256(self) -> str | None:
        return self._digest.hexdigest() if self._digest else None

    def reserve(self, size: int) -> None:
        """About this many bytes will come."""

    def write(self, buffers: Sequence[Any]) -> None:
        for is_unread, alike in groupby(buffers, lambda each: isinstance(each, DeferredRead)):
            for group in (list(each.buffers()) for each in alike) if is_unread else [list(alike)]:
                if self._digest:
                    deque(map(self._digest.update, group), 0)
                with explain_errors(f"cannot write {self.shown}"):
                    self._write(group)
                self.written += sum(map(len, group))

    def _write(self, buffers: list[Any]) -> None:
        for buffer in buffers:
            self._write_all(_bytes_of(buffer))
        end = self.written + sum(map(len, buffers))
        if end - self._handed_over >= _MOST_UNSENT_BYTES // self.at_once:
            # pyarrow queues uploads without limit, so a slow network would fill the memory.
            self._stream.flush()
            self._handed_over = end

    def _write_all(self, rest: memoryview) -> None:
        while rest:
            rest = rest[self._stream.write(rest) :]


def _bytes_of(buffer: Any) -> memoryview:
    """A plain view of a buffer that pyarrow has shrunk would reach into the memory beyond it."""
    return np.frombuffer(buffer, np.uint8).data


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
    """No worker waits here. One whose turn has not come leaves its buffers to another."""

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

    def _write(self, buffers: list[Any]) -> None:
        descriptor = self._stream.fileno()
        for first in range(0, len(buffers), _MOST_BUFFERS):
            group = buffers[first : first + _MOST_BUFFERS]
            done = os.writev(descriptor, group) if hasattr(os, "writev") else 0
            for buffer in group if done < sum(map(len, group)) else ():
                self._write_all(_bytes_of(buffer)[done:])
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
