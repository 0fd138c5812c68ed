"""Find the pages in the bytes of flat Parquet column chunks, and the values in those pages.

The bytes are untrusted: each length and index is checked before it is used.
"""

import numpy as np

from tabwm_kernels.jit import (
    BYTES_IN,
    INT,
    INTS_IN,
    INTS_OUT,
    Bytes,
    Ints,
    kernel,
    reads,
    routine,
    writes,
)
from tabwm_kernels.machine import count_ones, load_byte, stack_block
from tabwm_kernels.parquet.thrift import (
    MALFORMED,
    STRUCT,
    find_field,
    read_varint,
    skip,
    value_of,
)
from tabwm_kernels.ranges import word_at

DATA_V1, INDEX, DICTIONARY, DATA_V2 = range(4)
PLAIN, PLAIN_DICTIONARY, RLE, BIT_PACKED, RLE_DICTIONARY = 0, 2, 3, 4, 8
NO_CHECKSUM = 1 << 32

# Rows of a page table. SIZE is the uncompressed size; ROWS counts nulls too. LEVELS is the levels'
# encoding in a version 1 page, and their length in a version 2 page.
PIECE, START, BODY, END, TYPE, SIZE, CHECKSUM, ROWS, ENCODING, LEVELS, COMPRESSED = range(11)
PAGE_FIELDS = 11
TABLE = reads(INT, 2)


@routine
def _field(data: Bytes, at: int, end: int, field: int, default: int, stack: Ints) -> int:
    kind, at = find_field(data, at, end, field, stack)
    return value_of(data, at, end, kind, default)


@routine
def _read_header(data: Bytes, at: int, end: int, stack: Ints, page: Ints) -> bool:
    body = skip(data, at, end, STRUCT, stack)
    if body < 0:
        return False
    kind, size = _field(data, at, end, 1, -1, stack), _field(data, at, end, 2, -1, stack)
    stored = _field(data, at, end, 3, -1, stack)
    if not (0 <= kind <= DATA_V2 and 0 <= size < 2**31 and 0 <= stored < 2**31):
        return False
    page[START], page[BODY], page[END] = at, body, body + stored
    page[TYPE], page[SIZE] = kind, size
    page[CHECKSUM] = _field(data, at, end, 4, NO_CHECKSUM, stack)
    page[ROWS], page[ENCODING], page[LEVELS], page[COMPRESSED] = 0, PLAIN, 0, 1
    if kind == INDEX:
        return True
    detail_kind, detail = find_field(data, at, end, 5 + kind, stack)
    if detail_kind != STRUCT:
        return False
    page[ROWS] = _field(data, detail, end, 1, -1, stack)
    page[ENCODING] = _field(data, detail, end, 4 if kind == DATA_V2 else 2, -1, stack)
    if kind == DATA_V1:
        page[LEVELS] = _field(data, detail, end, 3, RLE, stack)
    elif kind == DATA_V2:
        defined = _field(data, detail, end, 5, -1, stack)
        repeated = _field(data, detail, end, 6, -1, stack)
        if not (0 <= defined <= min(size, stored) and 0 <= repeated <= min(size, stored) - defined):
            return False
        page[LEVELS] = defined + repeated
        page[COMPRESSED] = _field(data, detail, end, 7, 1, stack)
    return bool(0 <= page[ROWS] < 2**31)


@kernel(BYTES_IN, INTS_IN, INTS_IN, writes(INT, 2), brief=True)
def walk(data: Bytes, starts: Ints, ends: Ints, pages: Ints) -> int:
    """List the pages of each piece, up to the first header that cannot be read.

    Returns their number, or one more than the table has room for. A body may run past its piece.
    """
    stack, page = stack_block(np.int64), stack_block(np.int64)
    count = 0
    for piece in range(len(starts)):
        at, end = starts[piece], min(ends[piece], len(data))
        page[PIECE] = piece
        while at < end and _read_header(data, at, end, stack, page):
            if count == pages.shape[1]:
                return count + 1
            for row in range(PAGE_FIELDS):
                pages[row, count] = page[row]
            count += 1
            at = page[END]
    return count


@routine
def _count_bits(data: Bytes, at: int, bits: int, low_first: bool) -> int:
    total, end = 0, at + (bits >> 3)
    while at < end:
        total += count_ones(word_at(data, at) << 8 * max(8 - (end - at), 0))
        at += 8
    if bits & 7:
        mask = (1 << (bits & 7)) - 1 if low_first else 0xFF00 >> (bits & 7)
        total += count_ones(load_byte(data, end) & mask)
    return total


@routine
def read_run(data: Bytes, at: int, end: int, width: int, left: int) -> tuple[bool, int, int, int]:
    """A run of the RLE hybrid: whether it is bit-packed, its items, its start and its end."""
    header, at = read_varint(data, at, end)
    if at < 0 or not 0 <= header < 2**32:
        return False, 0, 0, MALFORMED
    packed = header & 1 == 1
    items = min(header >> 1 << 3 if packed else header >> 1, left)
    if ((items * width if packed else width) + 7) >> 3 > end - at:
        return False, 0, 0, MALFORMED
    # Writers may cut the padding off a last bit-packed run.
    return packed, items, at, min(at + ((header >> 1) * width if packed else (width + 7) >> 3), end)


@routine
def _count_defined(data: Bytes, at: int, end: int, rows: int) -> int:
    defined = 0
    while rows:
        packed, items, start, at = read_run(data, at, end, 1, rows)
        if at < 0 or (not packed and data[start] > 1):
            return MALFORMED
        defined += (
            _count_bits(data, start, items, True) if packed else items * load_byte(data, start)
        )
        rows -= items
    return defined


@kernel(BYTES_IN, INTS_IN, TABLE, INTS_IN, INTS_OUT, INTS_OUT, brief=True)
def locate_values(
    plain: Bytes, bounds: Ints, pages: Ints, optional: Ints, starts: Ints, counts: Ints
) -> int:
    """Find where each decompressed page's values start, and how many are not null."""
    for i in range(len(starts)):
        at, end, rows = bounds[i], bounds[i + 1], pages[ROWS, i]
        kind, levels, count = pages[TYPE, i], pages[LEVELS, i], rows
        if kind == DATA_V2:
            count = _count_defined(plain, at, at + levels, rows) if optional[i] else rows
            at += levels
        elif kind == DATA_V1 and optional[i] and levels == BIT_PACKED:
            if (rows + 7) >> 3 > end - at:
                return MALFORMED
            count, at = _count_bits(plain, at, rows, False), at + ((rows + 7) >> 3)
        elif kind == DATA_V1 and optional[i]:
            length = word_at(plain, at) & 0xFFFFFFFF
            if levels != RLE or length > end - at - 4:
                return MALFORMED
            count, at = _count_defined(plain, at + 4, at + 4 + length, rows), at + 4 + length
        if count < 0:
            return MALFORMED
        starts[i], counts[i] = at, count
    return 0
