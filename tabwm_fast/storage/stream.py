"""Bytes that are read from start to end: files, pipes, and temporary files that replay a pipe."""

import io
import os
import stat
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, BinaryIO

from tabwm_fast.interrupts import create, temporary_folder
from tabwm_fast.job import SILENT, Job, Progress
from tabwm_fast.storage.input import InputFile
from tabwm_fast.storage.location import Location, explain_errors, locate
from tabwm_fast.storage.output import write_all

_MAGIC_BYTES, _HEAD_BYTES = 64, 1 << 20
_BUFFER_BYTES = 4 << 20


class _Reader(io.RawIOBase):
    def __init__(self, stream: "ByteStream", progress: Progress) -> None:
        self._stream, self._progress, self._position = stream, progress, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        content = self._stream.read(self._position, len(buffer))
        memoryview(buffer).cast("B")[: len(content)] = content
        self._position += len(content)
        self._progress.advance(len(content))
        return len(content)


class ByteStream:
    """A file or a pipe. Its `head` is kept, so that its format is known before it is read."""

    def __init__(self, origin: InputFile | BinaryIO) -> None:
        self._origin = origin
        self.file = origin if isinstance(origin, InputFile) else None
        self.head, self.size = b"", self.file.size if self.file else 0
        self.head = bytes(self.read(0, _MAGIC_BYTES))
        # Parquet is read by ranges, and a small dataset's heads would add up to all of it.
        if not (self.file and self.head.startswith(b"PAR1\x15")):
            self.head += self.read(len(self.head), _HEAD_BYTES - len(self.head))

    def read(self, position: int, length: int) -> bytes | memoryview:
        if position < len(self.head):
            return self.head[position : position + length]
        if isinstance(self._origin, InputFile):
            return self._origin.read(position, min(length, self.size - position)).data
        self.size += len(content := self._origin.read(length))
        return content

    @property
    def shown(self) -> str:
        return self.file.location.shown if self.file else "standard input"

    def head_alone(self) -> "ByteStream":
        """A stream of only the first bytes. Reading it uses up nothing of a pipe."""
        return ByteStream(io.BytesIO(self.head))

    def check_unchanged(self) -> None:
        if self.file:
            self.file.check_unchanged()

    def chunks(self, size: int, progress: Progress) -> Iterator[bytes | memoryview]:
        """All the bytes. Each chunk but the last has this size."""
        if not self.file:
            yield from iter(partial(self.open(progress).read, size), b"")
            return
        progress.expect(self.size)
        for start in range(0, self.size, size):
            end = min(start + size, self.size)
            in_head = end <= len(self.head)
            yield self.head[start:end] if in_head else self.file.read(start, end - start).data
            progress.advance(end - start)

    def open(self, progress: Progress) -> io.BufferedReader:
        progress.expect(self.file.size if self.file else 0)
        return io.BufferedReader(_Reader(self, progress), _BUFFER_BYTES)


def open_stream(location: Location, resources: ExitStack, job: Job | None = None) -> ByteStream:
    if location.is_pipe:
        return ByteStream(sys.stdin.buffer)
    if location.is_local and not stat.S_ISREG(os.stat(location.path).st_mode):
        return ByteStream(resources.enter_context(open(location.path, "rb")))
    file = InputFile(location, job.versions, job.memory) if job else InputFile(location)
    return ByteStream(resources.enter_context(closing(file)))


class SpoolFile(ExitStack):
    """A temporary file for data that can be read only once, but is needed again. Close it."""

    def __init__(self, contents: str, needs_path: bool = False) -> None:
        """Unless it `needs_path`, the file has no name, and so vanishes even after a crash."""
        super().__init__()
        self._lock = threading.Lock()
        self.failure = f"cannot hold {contents} in the temporary folder (TMPDIR)"
        with explain_errors(self.failure):
            if needs_path:
                self.path = os.path.join(self.enter_context(temporary_folder()), "spool")
                file: Any = create(self.path)
            else:
                file = tempfile.TemporaryFile(prefix="tabwm-", buffering=0)  # noqa: SIM115
        self.file = self.enter_context(file)

    def append(self, content: Any) -> tuple[int, int]:
        """Returns the content's position in the file, and its size."""
        with self._lock, explain_errors(self.failure):
            start = self.file.seek(0, os.SEEK_END)
            write_all(self.file, content)
            return start, self.file.tell() - start

    def read(self, start: int, size: int) -> bytes:
        with self._lock:
            self.file.seek(start)
            return bytes(self.file.read(size))


def spooled(pipe: ByteStream, resources: ExitStack) -> ByteStream:
    """A pipe's bytes in a temporary file, which can be read in any order."""
    spool = resources.enter_context(SpoolFile("the piped file", needs_path=True))
    for chunk in pipe.chunks(1 << 20, SILENT):
        spool.append(chunk)
    return open_stream(locate(spool.path)._replace(shown=pipe.shown), resources)
