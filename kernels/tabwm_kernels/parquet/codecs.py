"""Snappy's decoder, for many pages in one call; and the decoded size of a bare LZ4 block.

The bytes are untrusted. pyarrow's Snappy decoder takes one Python call per page and cannot write
into a given buffer. Other codecs, and all compression, are left to pyarrow.
"""

import numpy as np

from tabwm_kernels.arrays import Bytes, Ints, writes
from tabwm_kernels.intrinsics import copy_bytes, load_word, store_word, word_at
from tabwm_kernels.jit import helper, kernel, routine
from tabwm_kernels.parquet.pages import BODY, CODEC, CONTENT, ENCODING, END, PLAIN, RAW, SIZE
from tabwm_kernels.parquet.thrift import MALFORMED, read_varint

SNAPPY = 1
_LITERAL, _NEAR_COPY = 0, 1
_LONG_LITERAL, _LARGE_PAGE = 64, 16 << 10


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


@helper
def _mask(condition: bool) -> int:
    """All bits, or none."""
    return -1 if condition else 0


@helper
def _decode_short(
    data: Bytes, at: int, end: int, first: int, written: int, stop: int
) -> tuple[int, int]:
    """Decode elements of up to 16 bytes. No branch asks for their kind, which is unpredictable."""
    while at + 17 <= end and written + 16 <= stop:
        word = load_word(data, at)
        kind, high = word & 3, (word & 255) >> 2
        is_copy, is_near = _mask(kind != _LITERAL), _mask(kind == _NEAR_COPY)
        length = (high & (63 - (56 & is_near))) + 1 + (3 & is_near)
        offset = (word >> 8) & (0xFFFF - (0xFF00 & is_near)) | ((word & 0xE0) << 3) & is_near
        faults = ((offset - length) | (written - first - offset)) & is_copy
        if (faults | (16 - length) | (2 - kind)) < 0:
            break
        source = at + 1 + ((written - offset - at - 1) & is_copy)
        low, rest = load_word(data, source), load_word(data, source + 8)
        store_word(data, written, low)
        store_word(data, written + 8, rest)
        at, written = at + 1 + kind + ((high + 1) & ~is_copy), written + length
    return at, written


@helper
def _read_literal(word: int) -> tuple[int, int]:
    """The size of a literal's tag, and its length."""
    length = ((word & 255) >> 2) + 1
    extra = max(length - 60, 0)
    return 1 + extra, ((word >> 8) & ((1 << 8 * extra) - 1)) + 1 if extra else length


@routine
def _decode(data: Bytes, at: int, end: int, first: int, stop: int) -> bool:
    """Decode the bytes from `at` to `end`. They must fill those from `first` to `stop`."""
    size, at = read_varint(data, at, end)
    if at < 0 or size != stop - first:
        return False
    written = first
    while at < end:
        at, written = _decode_short(data, at, end, first, written, stop)
        if at >= end:
            break
        word = word_at(data, at)
        kind = word & 3
        if kind == _LITERAL:
            tag, length = _read_literal(word)
            at += tag + length
            if at > end or length > stop - written:
                return False
            copy_bytes(data, at - length, length, data, written)
        else:
            extra, is_near, length = 1 << (kind - 1), kind == _NEAR_COPY, ((word & 255) >> 2) + 1
            offset = (word >> 8) & ((1 << 8 * extra) - 1) | ((word & 0xE0) << 3 if is_near else 0)
            length = ((length - 1) & 7) + 4 if is_near else length
            at += 1 + extra
            if not 0 < offset <= written - first or length > stop - written:
                return False
            _repeat(data[:stop], written, offset, length)
        written += length
    return at == end and written == stop


@routine
def _has_only_long_literals(data: Bytes, at: int, end: int) -> bool:
    """Such a stream can be decoded onto itself. Its last literal may be short."""
    at, length = read_varint(data, at, end)[1], _LONG_LITERAL
    while 0 <= at < end and length >= _LONG_LITERAL and data[at] & 3 == _LITERAL:
        tag, length = _read_literal(word_at(data, at))
        at += tag + length
    return at == end


@kernel(data=writes("uint8"), pages=writes("int64", 2))
def decompress_pages(data: Bytes, pages: Ints) -> int:
    """Fill the place of each compressed page with its levels, and with the rest if it is Snappy.

    A large page of values that Snappy left as they were stays where it is, and loses its old body.
    Returns the number of pages in other codecs.
    """
    others = 0
    for i in range(pages.shape[1]):
        raw, size, body, end = pages[RAW, i], pages[SIZE, i], pages[BODY, i], pages[END, i]
        if raw == size:
            continue
        is_snappy = pages[CODEC, i] == SNAPPY
        may_stay = is_snappy and pages[ENCODING, i] == PLAIN and _LARGE_PAGE <= size <= end - body
        if may_stay and _has_only_long_literals(data, body + raw, end):
            pages[CONTENT, i] = body
        place = pages[CONTENT, i]
        copy_bytes(data, body, raw, data, place)
        if not is_snappy:
            others += 1
        elif not _decode(data, body + raw, end, place + raw, place + size):
            return MALFORMED
    return others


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
