"""Reading a file by ranges."""

import os
from io import FileIO

import numpy as np
import pyarrow as pa

from tabwm_fast.errors import TabwmError
from tabwm_fast.storage import bridge
from tabwm_fast.storage.location import Location, explained
from tabwm_fast.storage.memory import allocate
from tabwm_kernels.jit import Bytes, Ints

# Reading across a gap this small costs less than a second call.
_GAP = 4096
_VERSION_TAGS = ("etag", "generation")


def first_bytes(location: Location, size: int = 64) -> bytes:
    with (
        explained(f"cannot read {location.shown}"),
        location.filesystem.open_input_stream(location.path, compression=None) as file,
    ):
        return bytes(file.read(size))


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
        self._version = self._version_of(self.file)

    def _version_of(self, file: pa.NativeFile) -> object:
        """Something that differs once the file has been written again."""
        location = self.location
        if location.is_local:
            status = os.fstat(self._raw.fileno() if self._raw else file.fileno())
            return status.st_size, status.st_mtime_ns
        if (wrapped := bridge.fsspec_of(location.filesystem)) is not None:
            return bridge.version_of(wrapped, location.path)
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
                version = self._version_of(self.file)
        except FileNotFoundError:
            raise self._changed() from None
        if version != self._version:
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
