"""Compression of a whole file, as CSV often has it."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa

from tabwm_fast.errors import DamagedError

# Each stream that we write is a few megabytes, so a larger dictionary would only take memory.
_XZ_FILTERS = [{"id": lzma.FILTER_LZMA2, "preset": 6, "dict_size": 2 << 20}]
_LEAST_STEP = 4096


class Compression(NamedTuple):
    """`compress` returns a complete stream. Each of these formats reads joined streams as one."""

    name: str
    magic: bytes
    suffixes: tuple[str, ...]
    open: Callable[[Any], Any]
    compress: Callable[[Any], Any]


COMPRESSIONS = (
    Compression(
        "gzip",
        rb"\x1f\x8b",
        (".gz", ".gzip"),
        lambda file: gzip.GzipFile(fileobj=file),
        partial(gzip.compress, compresslevel=6, mtime=0),
    ),
    Compression(
        "bzip2", rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)", (".bz2", ".bzip2"), bz2.BZ2File, bz2.compress
    ),
    Compression(
        "xz", rb"\xfd7zXZ\0", (".xz",), lzma.LZMAFile, partial(lzma.compress, filters=_XZ_FILTERS)
    ),
    Compression(
        "Zstandard",
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # A frame, or one that is to be skipped.
        (".zst", ".zstd"),
        partial(pa.CompressedInputStream, compression="zstd"),
        lambda content: pa.Codec("zstd", 3).compress(content),
    ),
    Compression(
        "LZ4",
        rb"\x04\x22\x4d\x18",
        (".lz4",),
        partial(pa.CompressedInputStream, compression="lz4"),
        lambda content: pa.Codec("lz4").compress(content),
    ),
)


def compression_of(head: bytes) -> Compression | None:
    return next((each for each in COMPRESSIONS if re.match(each.magic, head)), None)


def compression_named(name: str) -> Compression | None:
    return next((each for each in COMPRESSIONS if name.lower().endswith(each.suffixes)), None)


class _WatchedFile(io.RawIOBase):
    """Notes a read past the end. Arrow has no error of its own for a stream that stops early."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.has_ended = file, False

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        content = self._file.read(size)
        self.has_ended = not content
        return content


class _CutShortReader:
    """Decompresses in small steps, since a read that fails loses all that it had."""

    def __init__(
        self, file: BinaryIO, compression: Compression, on_cut_short: Callable[[], None]
    ) -> None:
        self._file, self._on_cut_short = _WatchedFile(file), on_cut_short
        self._stream, self._done, self._is_cut_short = compression.open(self._file), 0, False

    def _step(self, most: int) -> bytes:
        if not isinstance(self._stream, pa.NativeFile):
            return bytes(self._stream.read1(most))
        return bytes(self._stream.read(min(most, max(_LEAST_STEP, self._done >> 8))))

    def read(self, size: int) -> bytes:
        parts, wanted = [], self._done + size
        try:
            while not self._is_cut_short and self._done < wanted:
                if not (part := self._step(wanted - self._done)):
                    break
                parts.append(part)
                self._done += len(part)
        except (EOFError, OSError):
            if not (self._file.has_ended and self._done):
                raise
            self._is_cut_short = True
            self._on_cut_short()
        return b"".join(parts)


def reader_of(
    file: BinaryIO, compression: Compression | None, on_cut_short: Callable[[], None] | None = None
) -> Callable[[int], bytes]:
    """A function that reads at most `size` decompressed bytes, however far the file expands.

    With `on_cut_short`, a stream that stops early ends there, and is no error.
    """
    stream: Any = file
    if compression and on_cut_short:
        stream = _CutShortReader(file, compression, on_cut_short)
    elif compression:
        stream = compression.open(file)

    def read(size: int) -> bytes:
        try:
            return bytes(stream.read(size))
        except lzma.LZMAError as error:
            raise DamagedError(f"its xz stream is damaged ({error}); copy it again") from None

    return read
