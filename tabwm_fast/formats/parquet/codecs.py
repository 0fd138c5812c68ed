"""Parquet's page compression. Writers use three different framings under Hadoop's LZ4 number."""

from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from tabwm_fast.errors import DamagedError
from tabwm_kernels.jit import Bytes, Ints
from tabwm_kernels.parquet.codecs import decode_ranges, decoded_size

UNCOMPRESSED, SNAPPY, GZIP, LZO, BROTLI, LZ4_HADOOP, ZSTD, LZ4_RAW = range(8)
# Not a number that a file has: it stands for pages in LZ4's own frames, under Hadoop's number.
_LZ4_FRAMES = -1
_NAMES = {
    SNAPPY: "snappy",
    GZIP: "gzip",
    BROTLI: "brotli",
    LZ4_HADOOP: "lz4_raw",
    ZSTD: "zstd",
    LZ4_RAW: "lz4_raw",
    _LZ4_FRAMES: "lz4",
}
# A file does not record its level. These are the usual writers' defaults.
_LEVELS = {GZIP: 6, ZSTD: 3}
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

        return _compress_for_hadoop(plain)

    def decompress_ranges(
        self, data: Bytes, starts: Ints, ends: Ints, out: Bytes, places: Ints, sizes: Ints
    ) -> None:
        if self._number != SNAPPY:
            spans = zip(*(span.tolist() for span in (starts, ends, places, sizes)), strict=True)
            for start, end, place, size in spans:
                plain = self._exactly(data.data[start:end], size)
                out[place : place + size] = np.frombuffer(plain, np.uint8)
        elif decode_ranges(data, starts, ends, out, places, sizes) < 0:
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

        return _decompress_lz4(packed, size, may_be_framed=self._number != LZ4_RAW)


def as_framed(packed: memoryview, size: int) -> int:
    """The codec that writes a page as this one is, which has Hadoop's number.

    A reader may know only the framing of the writer that it comes with.
    """

    if packed[:4] == _LZ4_FRAME_MAGIC:
        return _LZ4_FRAMES
    return LZ4_HADOOP if _hadoop_blocks(packed, size) else LZ4_RAW


_HADOOP_BLOCK = 128 << 10
_LZ4_FRAME_MAGIC = b"\x04\x22\x4d\x18"

_Lz4Block = tuple[memoryview, int]


def _lz4_block(packed: memoryview) -> _Lz4Block:
    return packed, decoded_size(np.frombuffer(packed, np.uint8))


def _hadoop_blocks(packed: memoryview, size: int) -> list[_Lz4Block] | None:
    """The bare blocks in Hadoop's framing, with their sizes. None if it is framed otherwise.

    Each of its blocks states its size, and then holds as many chunks as add up to that.
    """
    blocks: list[_Lz4Block] = []
    at = owed = 0
    while at + 4 <= len(packed):
        number, at = int.from_bytes(packed[at : at + 4], "big"), at + 4
        if not owed:
            owed, size = number, size - number
            continue
        blocks.append(_lz4_block(packed[at : at + number]))
        if size < 0 or not 0 < blocks[-1][1] <= owed:
            return None
        at, owed = at + number, owed - blocks[-1][1]
    return blocks if at == len(packed) and not size and not owed else None


def _decompress_lz4(packed: memoryview, size: int, may_be_framed: bool) -> Any:
    """None unless it holds exactly `size` bytes."""
    if may_be_framed and packed[:4] == _LZ4_FRAME_MAGIC:
        return pa.CompressedInputStream(pa.BufferReader(packed), "lz4").read_buffer(size + 1)
    blocks = (may_be_framed and _hadoop_blocks(packed, size)) or [_lz4_block(packed)]
    if sum(length for _, length in blocks) != size:
        return None
    parts = [pa.Codec("lz4_raw").decompress(*block) for block in blocks]
    return parts[0] if len(parts) == 1 else b"".join(parts)


def _compress_for_hadoop(plain: memoryview) -> bytes:
    frames = []
    for start in range(0, max(len(plain), 1), _HADOOP_BLOCK):
        block = plain[start : start + _HADOOP_BLOCK]
        packed = pa.Codec("lz4_raw").compress(block, asbytes=True)
        frames += [len(block).to_bytes(4, "big"), len(packed).to_bytes(4, "big"), packed]
    return b"".join(frames)
