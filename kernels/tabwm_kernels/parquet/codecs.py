"""Snappy's decoder, for many pages in one call; and the decoded size of a bare LZ4 block.

The bytes are untrusted. pyarrow's Snappy decoder takes one Python call per page and cannot write
into a given buffer. Other codecs, and all compression, are left to pyarrow.
"""

import numpy as np

from tabwm_kernels.arrays import Bytes, Ints, writes
from tabwm_kernels.intrinsics import copy_bytes, load_word, store_word, word_at
from tabwm_kernels.jit import helper, kernel, routine
from tabwm_kernels.parquet.thrift import MALFORMED, read_varint

_LITERAL, _NEAR_COPY = 0, 1


@helper
def _repeat(out: Bytes, at: int, offset: int, length: int) -> None:
    """Copy from earlier in the output. The copy may overlap what it writes."""
    if offset >= 8 and at + length + 8 <= len(out):
        store_word(out, at, load_word(out, at - offset))
        for done in range(8, length, 8):
            store_word(out, at + done, load_word(out, at + done - offset))
    else:
        for place in range(at, at + length):
            out[np.uint64(place)] = out[np.uint64(place - offset)]


@routine
def _decode(packed: Bytes, out: Bytes) -> bool:
    size, at = read_varint(packed, 0, len(packed))
    if at < 0 or size != len(out):
        return False
    written = 0
    while at < len(packed):
        word = word_at(packed, at)
        kind, length, rest = word & 3, ((word & 255) >> 2) + 1, word >> 8
        if kind != _LITERAL:
            extra, is_near = 1 << (kind - 1), kind == _NEAR_COPY
            offset = rest & ((1 << 8 * extra) - 1) | ((word & 0xE0) << 3 if is_near else 0)
            length = ((length - 1) & 7) + 4 if is_near else length
            at += 1 + extra
            if not 0 < offset <= written or length > size - written:
                return False
            _repeat(out, written, offset, length)
        elif length < 8 and written + 8 <= size:
            store_word(out, written, rest)
            at += 1 + length
        else:
            extra = max(length - 60, 0)
            length = (rest & ((1 << 8 * extra) - 1)) + 1 if extra else length
            at += 1 + extra + length
            if at > len(packed) or length > size - written:
                return False
            copy_bytes(packed, at - length, length, out, written)
        written += length
    return at == len(packed) and written == size


@kernel(out=writes("uint8"))
def decode_ranges(
    data: Bytes, starts: Ints, ends: Ints, out: Bytes, places: Ints, sizes: Ints
) -> int:
    """Each range must decode to exactly its size."""
    for i in range(len(starts)):
        if not _decode(data[starts[i] : ends[i]], out[places[i] : places[i] + sizes[i]]):
            return MALFORMED
    return 0


@helper
def _length(data: Bytes, at: int, nibble: int) -> tuple[int, int]:
    """A length of 15 goes on in the bytes that follow. Returns it, and the position after them."""
    length, more = nibble, 255 * (nibble == 15)
    while more == 255:
        if at >= len(data):
            return 0, len(data) + 1
        more = int(np.int64(data[at]))
        length, at = length + more, at + 1
    return length, at


@kernel()
def decoded_size(data: Bytes) -> int:
    """-1 if this is no block."""
    at = size = 0
    while at < len(data):
        token = int(np.int64(data[at]))
        literals, at = _length(data, at + 1, token >> 4)
        at, size = at + literals, size + literals
        if at == len(data):  # The last sequence has no match.
            return size
        match, at = _length(data, at + 2, token & 15)
        size += match + 4
    return -1
