"""Three framings go by the one codec number that Hadoop's LZ4 has."""

from typing import Any

import numpy as np
import pyarrow as pa

from tabwm_kernels.parquet.lz4 import decoded_size

_HADOOP_BLOCK = 128 << 10
FRAME_MAGIC = b"\x04\x22\x4d\x18"

Block = tuple[memoryview, int]


def _block(packed: memoryview) -> Block:
    return packed, decoded_size(np.frombuffer(packed, np.uint8))


def hadoop_blocks(packed: memoryview, size: int) -> list[Block] | None:
    """The bare blocks in Hadoop's framing, with their sizes. None if it is framed otherwise.

    Each of its blocks states its size, and then holds as many chunks as add up to that.
    """
    blocks: list[Block] = []
    at = owed = 0
    while at + 4 <= len(packed):
        number, at = int.from_bytes(packed[at : at + 4], "big"), at + 4
        if not owed:
            owed, size = number, size - number
            continue
        blocks.append(_block(packed[at : at + number]))
        if size < 0 or not 0 < blocks[-1][1] <= owed:
            return None
        at, owed = at + number, owed - blocks[-1][1]
    return blocks if at == len(packed) and not size and not owed else None


def decompress(packed: memoryview, size: int, may_be_framed: bool) -> Any:
    """None unless it holds exactly `size` bytes."""
    if may_be_framed and packed[:4] == FRAME_MAGIC:
        return pa.CompressedInputStream(pa.BufferReader(packed), "lz4").read_buffer(size + 1)
    blocks = (may_be_framed and hadoop_blocks(packed, size)) or [_block(packed)]
    if sum(length for _, length in blocks) != size:
        return None
    parts = [pa.Codec("lz4_raw").decompress(*block) for block in blocks]
    return parts[0] if len(parts) == 1 else b"".join(parts)


def compress_for_hadoop(plain: memoryview) -> bytes:
    frames = []
    for start in range(0, max(len(plain), 1), _HADOOP_BLOCK):
        block = plain[start : start + _HADOOP_BLOCK]
        packed = pa.Codec("lz4_raw").compress(block, asbytes=True)
        frames += [len(block).to_bytes(4, "big"), len(packed).to_bytes(4, "big"), packed]
    return b"".join(frames)
