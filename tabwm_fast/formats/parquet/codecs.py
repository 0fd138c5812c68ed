"""Parquet's page compression."""

from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from tabwm_fast.errors import DamagedError
from tabwm_kernels.jit import Bytes, Ints
from tabwm_kernels.parquet import snappy

UNCOMPRESSED, SNAPPY, GZIP, LZO, BROTLI, LZ4_HADOOP, ZSTD, LZ4_RAW = range(8)
_NAMES = {
    SNAPPY: "snappy",
    GZIP: "gzip",
    BROTLI: "brotli",
    LZ4_HADOOP: "lz4_raw",
    ZSTD: "zstd",
    LZ4_RAW: "lz4_raw",
}
# A file does not record its level. These are the usual writers' defaults.
_LEVELS = {GZIP: 6, ZSTD: 3}
_HADOOP_BLOCK = 128 << 10
_UNDECODABLE = "a page cannot be decompressed; copy or export the file again"


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


@lru_cache(maxsize=1024)
def snappy_literal_header(size: int) -> bytes:
    """Put before `size` bytes, this makes a Snappy stream that holds them as they are."""
    return _varint(size) + b"\xfc" + (size - 1).to_bytes(4, "little")


class Codec:
    """Not for use from two threads at once."""

    def __init__(self, number: int) -> None:
        if number not in _NAMES:
            name = "LZO" if number == LZO else f"number {number}"
            raise DamagedError(
                f"its codec, {name}, is not supported; export it with Snappy or Zstd"
            )
        self._number = number
        self._codec = pa.Codec(_NAMES[number], _LEVELS.get(number))

    def compress(self, plain: memoryview) -> Any:
        if self._number != LZ4_HADOOP:
            return self._codec.compress(plain)
        frames = []
        for start in range(0, max(len(plain), 1), _HADOOP_BLOCK):
            block = plain[start : start + _HADOOP_BLOCK]
            packed = self._codec.compress(block, asbytes=True)
            frames += [len(block).to_bytes(4, "big"), len(packed).to_bytes(4, "big"), packed]
        return b"".join(frames)

    def decompress_ranges(
        self, data: Bytes, starts: Ints, ends: Ints, out: Bytes, places: Ints, sizes: Ints
    ) -> None:
        if self._number != SNAPPY:
            spans = zip(*(span.tolist() for span in (starts, ends, places, sizes)), strict=True)
            for start, end, place, size in spans:
                plain = self._exactly(data.data[start:end], size)
                out[place : place + size] = np.frombuffer(plain, np.uint8)
        elif snappy.decode_ranges(data, starts, ends, out, places, sizes) < 0:
            raise DamagedError(_UNDECODABLE)

    def _exactly(self, packed: memoryview, size: int) -> Any:
        """Exactly `size` bytes. Given too few, pyarrow would pad them with stale memory."""
        try:
            plain = self._decompress(packed, size)
        except (OSError, pa.ArrowException):
            plain = None
        if plain is None or len(plain) != size:
            raise DamagedError(_UNDECODABLE)
        return plain

    def _decompress(self, packed: memoryview, size: int) -> Any:
        if self._number == ZSTD:  # This one checks the size itself.
            return self._codec.decompress(packed, size)
        if self._number in (GZIP, BROTLI):
            stream = pa.CompressedInputStream(pa.BufferReader(packed), _NAMES[self._number])
            return stream.read_buffer(size + 1)
        # Under Hadoop's codec number, some writers framed their blocks and some did not.
        framed = self._hadoop_frames(packed, size) if self._number == LZ4_HADOOP else None
        return framed or self._lz4_block(packed, size)

    def _lz4_block(self, packed: memoryview, size: int) -> Any:
        try:
            self._codec.decompress(packed, size - 1)
        except OSError:  # It does not fit in less, so it fills `size`.
            return self._codec.decompress(packed, size)
        return None

    def _hadoop_frames(self, packed: memoryview, size: int) -> bytes | None:
        blocks = []
        while len(packed) >= 8:
            plain_size, stored = (
                int.from_bytes(packed[:4], "big"),
                int.from_bytes(packed[4:8], "big"),
            )
            if not 0 < plain_size <= size or stored > len(packed) - 8:
                return None
            blocks.append(self._lz4_block(packed[8 : 8 + stored], plain_size) or b"")
            packed, size = packed[8 + stored :], size - plain_size
        return None if size else b"".join(blocks)
