"""Where a format writes its bytes."""

import ctypes
import os
import sys
from collections.abc import Sequence
from typing import Any

from tabwm_fast.storage.location import explained

_WRITE_BACK_BYTES, _MOST_UNSENT_BYTES = 16 << 20, 96 << 20
_MOST_BUFFERS = 1024  # The least IOV_MAX of the systems that have `writev`.
_KEEP_SIZE = 1


class Sink:
    """Takes lists of buffers, and counts their bytes."""

    def __init__(self, shown: str, stream: Any) -> None:
        self.shown, self._stream = shown, stream
        self.written = self._handed_over = 0

    def reserve(self, size: int) -> None:
        """About this many bytes will come."""

    def write(self, buffers: Sequence[Any]) -> None:
        with explained(f"cannot write {self.shown}"):
            self._write(buffers)

    def _write(self, buffers: Sequence[Any]) -> None:
        self.written += sum(self._stream.write(memoryview(buffer)) for buffer in buffers)
        if self.written - self._handed_over >= _MOST_UNSENT_BYTES:
            # pyarrow queues uploads without limit, so a slow network would fill the memory.
            self._stream.flush()
            self._handed_over = self.written


class LocalSink(Sink):
    """Writes to an unbuffered file."""

    def reserve(self, size: int) -> None:
        # Writes into reserved blocks cost a third less. Not `posix_fallocate`, which falls back on
        # writing to every block. A failure here costs only that gain.
        if sys.platform == "linux":
            span = ctypes.c_int64(0), ctypes.c_int64(size)
            ctypes.CDLL(None).fallocate(self._stream.fileno(), _KEEP_SIZE, *span)

    def _write(self, buffers: Sequence[Any]) -> None:
        descriptor = self._stream.fileno()
        for first in range(0, len(buffers), _MOST_BUFFERS):
            group = buffers[first : first + _MOST_BUFFERS]
            size = sum(map(len, group))
            done = os.writev(descriptor, group) if hasattr(os, "writev") else 0
            rest = memoryview(b"".join(group) if done < size else b"")[done:]
            while rest:
                rest = rest[os.write(descriptor, rest) :]
            self.written += size
        waiting = self.written - self._handed_over
        if waiting >= _WRITE_BACK_BYTES and hasattr(os, "posix_fadvise"):
            # This starts the disk on what is written, so the final sync has little to wait for.
            os.posix_fadvise(descriptor, self._handed_over, waiting, os.POSIX_FADV_DONTNEED)
            self._handed_over = self.written

    def sync(self) -> None:
        with explained(f"cannot write {self.shown}"):
            self._stream.truncate(self.written)  # Gives back what was reserved and not used.
            os.fsync(self._stream.fileno())
