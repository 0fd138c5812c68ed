"""Where a format writes its bytes."""

import ctypes
import hashlib
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

from tabwm_fast.job import Item, Job, Result, Shared
from tabwm_fast.storage.input import Stretch
from tabwm_fast.storage.location import explained

_WRITE_BACK_BYTES, _MOST_UNSENT_BYTES = 16 << 20, 96 << 20
_MOST_BUFFERS = 1024  # The least IOV_MAX of the systems that have `writev`.
_KEEP_SIZE, _MOST_WRITERS = 1, 1024


class Sink:
    """Takes lists of buffers, and counts their bytes."""

    # How many threads may write at once, each at its own position.
    writers = 1
    # How many sinks are being filled side by side, and so share the memory.
    at_once = 1

    def __init__(self, shown: str, stream: Any) -> None:
        self.shown, self._stream = shown, stream
        self.written = self._handed_over = 0
        self._digest: hashlib._Hash | None = None

    def start_digest(self) -> None:
        """Hash what is written from now on, which takes the bytes in their order."""
        self._digest, self.writers = hashlib.sha256(), 1

    @property
    def sha256(self) -> str | None:
        return self._digest.hexdigest() if self._digest else None

    def reserve(self, size: int) -> None:
        """About this many bytes will come."""

    def claim(self, buffers: Sequence[Any]) -> int:
        """The position of these buffers, which come next."""
        at, self.written = self.written, self.written + sum(map(len, buffers))
        return at

    def write(self, buffers: Sequence[Any]) -> None:
        self.write_at(self.claim(buffers), buffers)

    def write_at(self, at: int, buffers: Sequence[Any]) -> None:
        for is_unread, alike in groupby(buffers, lambda each: isinstance(each, Stretch)):
            for group in (list(each.buffers()) for each in alike) if is_unread else [list(alike)]:
                if self._digest:
                    deque(map(self._digest.update, group), 0)
                with explained(f"cannot write {self.shown}"):
                    at = self._write(at, group)

    def _write(self, at: int, buffers: list[Any]) -> int:
        at += sum(self._stream.write(memoryview(buffer)) for buffer in buffers)
        if at - self._handed_over >= _MOST_UNSENT_BYTES // self.at_once:
            # pyarrow queues uploads without limit, so a slow network would fill the memory.
            self._stream.flush()
            self._handed_over = at
        return at


def fill(
    sinks: Sequence[Sink],
    job: Job,
    share: Callable[[Item], Shared],
    work: Callable[[Shared, int], tuple[list[Any], Result]],
    items: Iterable[Item],
) -> Iterator[tuple[int, Result]]:
    """As `Job.fan_out`. Each sink's buffers are written in order, by the workers that make them."""
    queues = list(map(_Queue, sinks))

    def run(numbered: tuple[int, Shared], copy: int) -> Result:
        buffers, result = work(numbered[1], copy)
        queues[copy].hand_in(numbered[0], buffers)
        return result

    return job.fan_out(lambda item: (item[0], share(item[1])), run, enumerate(items), len(sinks))


class _Queue:
    """No worker waits here. One whose place is not yet known leaves its buffers to another."""

    def __init__(self, sink: Sink) -> None:
        self._sink, self._lock = sink, threading.Lock()
        self._early: dict[int, list[Any]] = {}
        self._placed: deque[tuple[int, list[Any]]] = deque()
        self._next = self._writing = 0

    def hand_in(self, number: int, buffers: list[Any]) -> None:
        with self._lock:
            self._early[number] = buffers
            while (buffers_in_turn := self._early.pop(self._next, None)) is not None:
                self._placed.append((self._sink.claim(buffers_in_turn), buffers_in_turn))
                self._next += 1
            if self._writing == self._sink.writers:
                return
            self._writing += 1
        while turn := self._take():
            self._sink.write_at(*turn)

    def _take(self) -> tuple[int, list[Any]] | None:
        with self._lock:
            self._writing -= not self._placed
            return self._placed.popleft() if self._placed else None


class HeldSink(Sink):
    """Holds its buffers in memory."""

    def __init__(self) -> None:
        super().__init__("memory", None)
        self.buffers: list[Any] = []

    def write(self, buffers: Sequence[Any]) -> None:
        self.claim(buffers)
        self.buffers += buffers

    def _write(self, at: int, buffers: list[Any]) -> int:
        self.buffers += buffers
        return at


class LocalSink(Sink):
    """Writes to an unbuffered file."""

    writers = _MOST_WRITERS if hasattr(os, "pwritev") else 1

    def reserve(self, size: int) -> None:
        # On a disk, writes into reserved blocks cost a third less; in memory they cost more. Not
        # `posix_fallocate`, which falls back on writing to every block. It is free to fail.
        is_worth_it = sys.platform == "linux" and size >= _WRITE_BACK_BYTES
        if is_worth_it and os.major(os.fstat(self._stream.fileno()).st_dev):
            span = ctypes.c_int64(0), ctypes.c_int64(size)
            ctypes.CDLL(None).fallocate(self._stream.fileno(), _KEEP_SIZE, *span)

    def _write(self, at: int, buffers: list[Any]) -> int:
        if not hasattr(os, "pwritev"):
            for rest in (memoryview(buffer) for buffer in buffers):
                while rest:
                    rest = rest[self._stream.write(rest) :]
            return at
        descriptor = self._stream.fileno()
        for first in range(0, len(buffers), _MOST_BUFFERS):
            group = buffers[first : first + _MOST_BUFFERS]
            end, done = at + sum(map(len, group)), os.pwritev(descriptor, group, at)
            rest = memoryview(b"".join(group) if at + done < end else b"")[done:]
            while rest:
                rest = rest[os.pwrite(descriptor, rest, end - len(rest)) :]
            at = end
        start = self._handed_over
        if at - start >= _WRITE_BACK_BYTES and hasattr(os, "posix_fadvise"):
            # This starts the disk on what is written, so the final sync has little to wait for.
            self._handed_over = at
            os.posix_fadvise(descriptor, start, at - start, os.POSIX_FADV_DONTNEED)
        return at

    def sync(self) -> None:
        with explained(f"cannot write {self.shown}"):
            self._stream.truncate(self.written)  # Gives back what was reserved and not used.
            os.fsync(self._stream.fileno())
