"""Snappy's decoder and an encoder for integers; and the decoded size of a bare LZ4 block.

The bytes are untrusted. pyarrow's Snappy decoder takes one Python call per page and cannot write
into a given buffer. Other codecs, and all other compression, are left to pyarrow.
"""

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Ints, writes
from tabwm_kernels.intrinsics import (
    SCRAMBLE,
    copy_bytes,
    leading_zeros,
    load_byte,
    load_word,
    store_word,
    word_at,
)
from tabwm_kernels.jit import helper, kernel, routine, unsigned
from tabwm_kernels.parquet.pages import BODY, CODEC, CONTENT, ENCODING, END, PLAIN, RAW, SIZE
from tabwm_kernels.parquet.thrift import MALFORMED, read_varint, write_varint

SNAPPY = 1
_LITERAL, _NEAR_COPY, _FAR_COPY = 0, 1, 2
_SHORT, _LONG_LITERAL, _LARGE_PAGE = 16, 64, 16 << 10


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


def _short_copy(tag: int) -> tuple[int, int, int]:
    """Its length, which bits of its offset follow the tag, and the bits that the tag holds."""
    kind, length = tag & 3, (tag >> 2) + 1
    if kind == _NEAR_COPY:
        return (tag >> 2 & 7) + 4, 0xFF, tag >> 5 << 8
    # Any other element gets a length that no offset allows.
    return (length, 0xFFFF, 0) if kind == _FAR_COPY and length <= _SHORT else (1 << 20, 0, 0)


_COPY_LENGTHS, _OFFSET_MASKS, _OFFSET_TOPS = np.array(list(map(_short_copy, range(256)))).T.copy()


@helper
def _decode_short(
    data: Bytes, at: int, end: int, first: int, written: int, stop: int
) -> tuple[int, int]:
    """Decode short copies, each with the short literal before it, if there is one.

    No branch asks for an element's kind, which is unpredictable.
    """
    tag, last_read, last_written = load_byte(data, at), end - _SHORT - 9, stop - 2 * _SHORT
    while at <= last_read and written <= last_written:
        is_literal = tag & 3 == _LITERAL
        literal = (tag >> 2) + 1 if is_literal else 0
        if literal > _SHORT:
            break
        copy_at, place = at + literal + is_literal, written + literal
        word = load_word(data, copy_at)
        copy = unsigned(word & 255)
        length = _COPY_LENGTHS[copy]
        source = place - (word >> 8 & _OFFSET_MASKS[copy] | _OFFSET_TOPS[copy])
        if source < first or source + length > written:
            break
        # The copy is read first: a load would stall if the literal's store overlapped it.
        low, high = load_word(data, source), load_word(data, source + 8)
        store_word(data, written, load_word(data, at + 1))
        store_word(data, written + 8, load_word(data, at + 9))
        store_word(data, place, low)
        store_word(data, place + 8, high)
        at, written = copy_at + 1 + (word & 3), place + length
        tag = (word >> 8 >> 8 * (word & 3)) & 255  # Sooner than a load from `at`.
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


_SLOT_BITS, _MOST_OFFSET, _NEAR_OFFSETS = 12, 0xFFFF, 1 << 11
LATEST_SLOTS, SPARE_BYTES = 1 << _SLOT_BITS, 32


@helper
def _write_literal(word: int, length: int, out: Bytes, at: int) -> int:
    """The word's low bytes, if any."""
    out[unsigned(at)] = (length - 1) << 2
    store_word(out, at + 1, word)
    return at + length + (length > 0)


@kernel(latest=writes("uint16"), out=writes("uint8"))
def encode_integers(plain: Bytes, latest: Array, out: Bytes) -> int:
    """Snappy for eight-byte integers: their low bytes, and a copy of the rest from an earlier one.

    A general encoder finds much the same, and takes over twice as long. `latest` is `LATEST_SLOTS`
    zeros. Returns the length, or -1 if that would not leave `SPARE_BYTES` of `out`.
    """
    lead, room = len(plain) & 7, len(out) - SPARE_BYTES
    at = _write_literal(word_at(plain, 0), lead, out, write_varint(len(plain), out, 0))
    for start in range(lead, len(plain), 8):
        word = load_word(plain, start)
        slot = unsigned((word >> 16) * SCRAMBLE) >> unsigned(64 - _SLOT_BITS)
        offset = (start - int(np.intp(latest[slot]))) & _MOST_OFFSET
        latest[slot] = start
        length = leading_zeros(unsigned(word ^ load_word(plain, start - offset))) >> 3
        if length < 4 or not offset:
            at = _write_literal(word, 8, out, at)
        else:
            at = _write_literal(word, 8 - length, out, at)
            near = _NEAR_COPY | (length - 4) << 2 | offset >> 8 << 5 | (offset & 255) << 8
            far, is_far = _FAR_COPY | (length - 1) << 2 | offset << 8, offset >= _NEAR_OFFSETS
            store_word(out, at, far if is_far else near)
            at += 2 + is_far
        if at > room:
            return -1
    return at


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
