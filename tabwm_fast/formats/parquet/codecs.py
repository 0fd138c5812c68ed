"""Parquet's page compression. Writers use three different framings under Hadoop's LZ4 number."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from tabwm_fast.errors import DamagedError
from tabwm_fast.storage.input import allocate
from tabwm_kernels.arrays import Bytes
from tabwm_kernels.parquet.codecs import LATEST_SLOTS, SPARE_BYTES, decoded_size, encode_integers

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
# For a page with few repeats. A longer search for them takes twice the time, and gains nothing.
_QUICK_LEVELS = _LEVELS | {ZSTD: 1}
_HADOOP_BLOCK, _LZ4_FRAME_MAGIC = 128 << 10, b"\x04\x22\x4d\x18"
# A bare LZ4 block, and the size of what it holds.
_Lz4Block = tuple[memoryview, int]
UNDECODABLE = "a page cannot be decompressed; copy or export the file again"


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


@lru_cache(maxsize=1024)
def snappy_literal_header(size: int) -> bytes:
    """Put before `size` bytes, this makes a Snappy stream that holds them as they are."""
    return _varint(size) + b"\xfc" + (size - 1).to_bytes(4, "little")


def snappy_of_integers(plain: Bytes, most: int) -> Bytes | None:
    """A quick Snappy stream of eight-byte integers, unless it would have over `most` bytes."""
    out = allocate(most + SPARE_BYTES)
    length = encode_integers(plain, np.zeros(LATEST_SLOTS, np.uint16), out)
    return out[:length] if length >= 0 else None


class Codec:
    """Not for use from two threads at once."""

    def __init__(self, number: int, is_quick: bool = False) -> None:
        if number not in _NAMES:
            name = "LZO" if number == LZO else f"number {number}"
            raise DamagedError(
                f"its codec, {name}, is not supported; export it with Snappy or Zstd"
            )
        self._number = number
        self._codec = pa.Codec(_NAMES[number], (_QUICK_LEVELS if is_quick else _LEVELS).get(number))

    def compress(self, plain: memoryview) -> Any:
        if self._number != LZ4_HADOOP:
            return self._codec.compress(plain)
        frames = []
        for start in range(0, max(len(plain), 1), _HADOOP_BLOCK):
            block = plain[start : start + _HADOOP_BLOCK]
            packed = self._codec.compress(block, asbytes=True)
            frames += [len(block).to_bytes(4, "big"), len(packed).to_bytes(4, "big"), packed]
        return b"".join(frames)

    def decompress(self, packed: memoryview, out: Bytes) -> int:
        """Fill `out`. Returns the page's codec with its LZ4 framing, to write it alike."""
        try:
            plain, framing = self._decompress(packed, len(out))
        except (OSError, pa.ArrowException):
            raise DamagedError(UNDECODABLE) from None
        if len(plain) != len(out):
            raise DamagedError(UNDECODABLE)
        out[:] = np.frombuffer(plain, np.uint8)
        return framing

    def _decompress(self, packed: memoryview, size: int) -> tuple[Any, int]:
        """Only Zstandard checks the size itself. Others would pad a short page with old memory."""
        number = self._number
        if number == ZSTD:
            return self._codec.decompress(packed, size), number
        if number == LZ4_HADOOP and packed[:4] == _LZ4_FRAME_MAGIC:
            number = _LZ4_FRAMES
        if number in (GZIP, BROTLI, _LZ4_FRAMES):
            stream = pa.CompressedInputStream(pa.BufferReader(packed), _NAMES[number])
            return stream.read_buffer(size + 1), number
        blocks = _hadoop_blocks(packed, size) if number == LZ4_HADOOP else None
        if not blocks:
            blocks, number = [_lz4_block(packed)], LZ4_RAW
        if sum(length for _, length in blocks) != size:
            raise DamagedError(UNDECODABLE)
        parts = [self._codec.decompress(*block) for block in blocks]
        return parts[0] if len(parts) == 1 else b"".join(parts), number


_per_thread = threading.local()


def for_this_thread(number: int, is_quick: bool = False) -> Codec:
    made: dict[tuple[int, bool], Codec] = vars(_per_thread).setdefault("codecs", {})
    kind = number, is_quick
    return made.get(kind) or made.setdefault(kind, Codec(*kind))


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
