"""Read byte ranges from a file, or from several small files as if they were one."""

import hashlib
import os
import sys
import threading
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from io import FileIO
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.errors import TabwmError
from tabwm_fast.interrupts import close_on_signal
from tabwm_fast.job import FileVersions, Job, MemoryBudget
from tabwm_fast.storage import fsspec_adapter
from tabwm_fast.storage.location import Location, explain_errors
from tabwm_kernels.arrays import Bytes, Ints, zip_arrays
from tabwm_kernels.intrinsics import copy_ranges

_POOLED_FROM, _LENT_FROM = 1 << 16, 2 << 20


def allocate(size: int) -> Bytes:
    """Bytes from Arrow's pool, which reuses large blocks where malloc would fault in new pages."""
    if size < _POOLED_FROM:
        return np.empty(size, np.uint8)
    return np.frombuffer(pa.allocate_buffer(size), np.uint8)


class _Loan:
    """Some of a buffer's bytes, as NumPy's base for an array. It then joins the idle buffers."""

    def __init__(self, buffer: Bytes, size: int, idle: list[Bytes]) -> None:
        self._buffer, self._idle = buffer, idle
        self.__array_interface__ = buffer[:size].__array_interface__

    def __del__(self) -> None:
        self._idle.append(self._buffer)


def borrow(memory: MemoryBudget, size: int) -> Bytes:
    """As `allocate`, from the buffer that was used last, which may still be in the CPU's cache."""
    if size < _LENT_FROM:
        return allocate(size)
    try:
        buffer = memory.idle_buffers.pop()
    except IndexError:
        buffer = np.empty(0, np.uint8)
    if len(buffer) < size:
        buffer = allocate(size + size // 8)
    return np.asarray(_Loan(buffer, size, memory.idle_buffers))


def duplicate(content: Bytes) -> Bytes:
    (copy := allocate(len(content)))[:] = content
    return copy


_OVERHEAD = 256


class RangeCache:
    """The byte ranges of one file that a store has sent, kept for a later pass."""

    def __init__(self, memory: MemoryBudget) -> None:
        self._memory, self._lock = memory, threading.Lock()
        # In order. Two threads may have kept ranges that overlap.
        self._starts: list[int] = []
        self._contents: list[Bytes] = []

    def _next(self, at: int, stop: int) -> tuple[Bytes | None, int]:
        """The cached bytes at this position and their length; or None and the length of the gap."""
        with self._lock:
            after = bisect_right(self._starts, at)
            if after and len(held := self._contents[after - 1][at - self._starts[after - 1] :]):
                return held, min(len(held), stop - at)
            return None, min([stop, *self._starts[after : after + 1]]) - at

    def read_into(self, start: int, out: Bytes, fetch: Callable[[int, Bytes], None]) -> None:
        while len(out):
            held, length = self._next(start, start + len(out))
            # A request costs more than the few bytes, such as a header, that it would spare.
            while held is None and length < len(out):
                beyond, more = self._next(start + length, start + len(out))
                if beyond is not None and more > 4096:
                    break
                length += more
            if held is not None:
                out[:length] = held[:length]
            else:
                fetch(start, out[:length])
                self._keep(start, out[:length])
            start, out = start + length, out[length:]

    def _keep(self, start: int, content: Bytes) -> None:
        if self._memory.take(len(content) + _OVERHEAD):
            with self._lock:
                first = bisect_right(self._starts, start)
                stop = bisect_right(self._starts, start + len(content) - 1)
                self._starts[first:stop], self._contents[first:stop] = [start], [content.copy()]


# Reading across a gap this small costs less than a second call.
_GAP = 4096
_CHUNK_BYTES = 4 << 20
_VERSION_TAGS = ("etag", "generation")


def first_bytes(location: Location, size: int = 64) -> bytes:
    with (
        explain_errors(f"cannot read {location.shown}"),
        location.filesystem.open_input_stream(location.path, compression=None) as file,
    ):
        return bytes(file.read(size))


def changed_error(location: Location) -> TabwmError:
    return TabwmError(f"{location.shown} changed while it was read; run again once it is complete")


class RangeReader(ABC):
    """Bytes that any thread can read by range. `bounds` has the edges of the files in them."""

    size: int
    bounds: Ints
    # Of a local file.
    descriptor: int | None = None

    @abstractmethod
    def read_into(self, start: int, out: Bytes) -> None: ...

    @abstractmethod
    def check_unchanged(self) -> None: ...

    def count_read(self, size: int) -> None:  # noqa: B027
        """Note bytes that another reader, such as pyarrow's, has taken from the file."""

    def read(self, start: int, length: int) -> Bytes:
        out = allocate(length)
        self.read_into(start, out)
        return out

    def chunks(self) -> Iterator[Bytes]:
        """All the bytes, in order. At their end it checks that the file has not changed."""
        for start in range(0, self.size, _CHUNK_BYTES):
            yield self.read(start, min(_CHUNK_BYTES, self.size - start))
        self.check_unchanged()

    def sha256(self) -> str:
        digest = hashlib.sha256()
        for chunk in self.chunks():
            digest.update(chunk.data)
        return digest.hexdigest()

    def read_ranges(
        self, starts: Ints, lengths: Ints, make: Callable[[int], Bytes] = allocate
    ) -> tuple[Bytes, Ints]:
        """A buffer from `make` that holds all the ranges, and where each starts in it."""
        if len(starts) == 1:
            self.read_into(int(starts[0]), (out := make(size := int(lengths[0])))[:size])
            return out, starts - starts
        ends = starts + lengths
        gaps = starts[1:] - ends[:-1]
        opens_read = np.append(True, (gaps < 0) | (gaps > _GAP))
        firsts = np.flatnonzero(opens_read)
        read_starts = starts[firsts]
        sizes = ends[np.append(firsts[1:], len(starts)) - 1] - read_starts
        places = np.cumsum(sizes) - sizes
        out = make(int(sizes.sum()))
        for start, size, place in zip_arrays(read_starts, sizes, places):
            self.read_into(start, out[place : place + size])
        return out, starts + (places - read_starts)[np.cumsum(opens_read) - 1]


class DeferredRead:
    """Ranges that stand in for a buffer, and are read only as they are written."""

    def __init__(self, file: RangeReader, starts: Ints, lengths: Ints) -> None:
        self._file, self._starts, self._lengths = file, starts, lengths

    def __len__(self) -> int:
        return int(self._lengths.sum())

    def buffers(self) -> Iterator[memoryview]:
        data, places = self._file.read_ranges(self._starts, self._lengths)
        for place, length in zip_arrays(places, self._lengths):
            yield data.data[place : place + length]

    def send_to(self, descriptor: int) -> "DeferredRead":
        """Have the system copy what it can to a file, which is faster. Returns what is left."""
        source, starts, lengths = self._file.descriptor, self._starts, self._lengths
        ends = starts + lengths
        if source is None or sys.platform != "linux" or (starts[1:] != ends[:-1]).any():
            return self
        at, end = int(starts[0]), int(ends[-1])
        with suppress(OSError):  # Reading and writing the rest will name any fault.
            while at < end and (sent := os.sendfile(descriptor, source, at, end - at)):
                at += sent
        return DeferredRead(self._file, np.array([at]), np.array([end - at]))


class InputFile(RangeReader):
    """One file. It is never memory-mapped: a mapped file that shrinks kills the process."""

    def __init__(
        self,
        location: Location,
        versions: FileVersions | None = None,
        memory: MemoryBudget | None = None,
    ) -> None:
        """Ranges that are read from a store are cached, as far as `memory` allows."""
        self.location, self._cache = location, None
        self._versions = versions or FileVersions()
        # Read through a descriptor of our own, straight into our buffers.
        self._raw = FileIO(location.path) if location.is_local and hasattr(os, "preadv") else None
        if self._raw:
            self.version = self._version_of(self._raw)
            self.descriptor = self._raw.fileno()
            self.size = os.fstat(self.descriptor).st_size
        else:
            if not location.is_local:  # Not lazily, which on Python 3.11 is one thread at a time.
                self.file = location.filesystem.open_input_file(location.path)
            self.size, self.version = self.file.size(), self._version_of(self.file)
            if memory:
                self._cache = memory.cache.setdefault(self.identity, RangeCache(memory))
        self.bounds = np.array([0, self.size])
        close_on_signal(self)
        name = location.shown, location.path
        if self._versions.first_seen.setdefault(name, self.version) != self.version:
            self.close()
            raise changed_error(location)

    @property
    def identity(self) -> tuple[str, str]:
        """The same for each opening of this version of the file."""
        return self.location.path, repr(self.version)

    @cached_property
    def file(self) -> pa.NativeFile:
        """The file as pyarrow's own readers need it."""
        file = pa.OSFile(os.fsencode(path := self.location.path))
        # By its path, since the fileno() of pyarrow 21 fails.
        if self._raw and not os.path.samestat(os.stat(path), os.fstat(self._raw.fileno())):
            raise changed_error(self.location)
        return file

    def _version_of(self, file: pa.NativeFile) -> object:
        """Something that differs once the file has been written again."""
        location = self.location
        if location.is_local:
            # Windows has no `_raw`, but lets no one replace a file that is open.
            status = os.stat(self._raw.fileno() if self._raw else location.path)
            change_time = status.st_ctime_ns if self._versions.is_strict else None
            return status.st_size, status.st_mtime_ns, change_time
        if (wrapped := fsspec_adapter.fsspec_of(location.filesystem)) is not None:
            return fsspec_adapter.version_of(wrapped, location.path)
        stated = {name.lower(): value for name, value in file.metadata().items()}
        tags = [stated[name] for name in _VERSION_TAGS if name in stated]
        return file.size(), tags or location.info().mtime_ns

    def check_unchanged(self) -> None:
        """A store serves each range from whichever object has the name by then."""
        location = self.location
        try:
            if location.is_object_store:
                with location.filesystem.open_input_file(location.path) as again:
                    version = self._version_of(again)
            else:
                version = self._version_of(self._raw or self.file)
        except FileNotFoundError:
            raise changed_error(location) from None
        if version != self.version:
            raise changed_error(location)

    def count_read(self, size: int) -> None:
        self._versions.count_read(size)

    def _fetch(self, start: int, out: Bytes) -> None:
        self.count_read(len(out))
        while len(out):
            if self._raw is None:
                got = len(content := self.file.read_at(len(out), start))
                out[:got] = np.frombuffer(content, np.uint8)
            else:
                got = os.preadv(self._raw.fileno(), [out.data], start)
            if not got:
                raise changed_error(self.location)
            start, out = start + got, out[got:]

    def read_into(self, start: int, out: Bytes) -> None:
        if self._cache:
            self._cache.read_into(start, out, self._fetch)
        else:
            self._fetch(start, out)

    def close(self) -> None:
        if "file" in vars(self):
            self.file.close()
        if self._raw:
            self.descriptor = None
            self._raw.close()


def digest_of_file(location: Location, job: Job) -> str:
    with (
        explain_errors(f"cannot read {location.shown}"),
        closing(InputFile(location, job.versions, job.memory)) as file,
    ):
        return file.sha256()


def content_of(location: Location, most_bytes: int = sys.maxsize) -> bytes:
    with closing(InputFile(location)) as file:
        return file.read(0, min(file.size, most_bytes)).tobytes()


class FileTail(NamedTuple):
    """A file's last bytes, or all of them, and its version at the time they were read."""

    location: Location
    versions: FileVersions
    size: int
    tail: Bytes

    def read_into(self, start: int, out: Bytes) -> None:
        missing = min(max(self.size - len(self.tail) - start, 0), len(out))
        if missing:
            with (
                explain_errors(f"cannot read {self.location.shown}"),
                closing(InputFile(self.location, self.versions)) as file,
            ):
                file.read_into(start, out[:missing])
                file.check_unchanged()
        if missing < len(out):
            out[missing:] = self.tail[start + missing - self.size :][: len(out) - missing]


class JoinedFiles(RangeReader):
    def __init__(self, files: Sequence[FileTail]) -> None:
        self.files = files
        self.bounds = np.cumsum([0, *(file.size for file in files)])
        self.size = int(self.bounds[-1])
        self._whole: Bytes | None = None

    @contextmanager
    def loaded(self, whole: bool) -> Iterator[None]:
        """With `whole`, each file is read now, with one opening."""
        is_at_hand = all(len(file.tail) == file.size for file in self.files)
        self._whole = self.read(0, self.size) if whole or is_at_hand else None
        try:
            yield
        finally:
            self._whole = None

    def read_ranges(
        self, starts: Ints, lengths: Ints, make: Callable[[int], Bytes] = allocate
    ) -> tuple[Bytes, Ints]:
        if self._whole is None:
            return super().read_ranges(starts, lengths, make)
        out, places = make(int(lengths.sum())), np.cumsum(lengths) - lengths
        copy_ranges(self._whole, starts.copy(), lengths.copy(), out, places)
        return out, places

    def read_into(self, start: int, out: Bytes) -> None:
        if self._whole is not None:
            out[:] = self._whole[start : start + len(out)]
            return
        number = int(self.bounds.searchsorted(start, "right")) - 1
        start -= int(self.bounds[number])
        while len(out):
            length = self.files[number].size - start
            self.files[number].read_into(start, out[:length])
            number, start, out = number + 1, 0, out[length:]

    def check_unchanged(self) -> None:
        """Each file is checked as it is read."""
