"""Pages of indices into a dictionary, and levels, which are encoded alike. They are untrusted."""

import numpy as np
from numba import types

from tabwm_kernels.jit import (
    BYTES_IN,
    BYTES_OUT,
    INT,
    Array,
    Bytes,
    Ints,
    helper,
    kernel,
    reads,
    routine,
    unsigned,
    writes,
)
from tabwm_kernels.machine import copy_bytes, items_at, load_byte, load_word
from tabwm_kernels.parquet.pages import read_run
from tabwm_kernels.parquet.thrift import MALFORMED
from tabwm_kernels.ranges import word_at

# Rows of a table of such pages: where its runs lie; its first index among all, and their number;
# its dictionary's first entry among all, and their number. Then, in the bytes of the values: the
# size of one, where the dictionary's lie, and where the page's go.
START, END, FIRST, COUNT, FIRST_ENTRY, ENTRIES, ITEM_SIZE, SOURCE, TARGET = range(9)
_NUMBERS = writes(types.uint32)


@routine
def _unpack(data: Bytes, at: int, end: int, width: int, indices: Array) -> bool:
    filled, mask = 0, (1 << width) - 1
    while filled < len(indices):
        packed, items, start, at = read_run(data, at, end, width, len(indices) - filled)
        if at < 0:
            return False
        stride, done = width if packed else 0, 0
        # Away from the data's end, a whole word can be read for each. Eight end on a byte's edge.
        if at + 8 <= len(data):
            done = items & -8
            for group in range(items >> 3):
                first, place = start + group * stride, filled + 8 * group
                for i in range(8):
                    word = load_word(data, first + (i * stride >> 3))
                    indices[unsigned(place + i)] = (word >> (i * stride & 7)) & mask
        for i in range(done, items):
            word = word_at(data, start + (i * stride >> 3))
            indices[unsigned(filled + i)] = (word >> (i * stride & 7)) & mask
        filled += items
    return True


@kernel(BYTES_IN, INT, INT, _NUMBERS)
def unpack_levels(plain: Bytes, at: int, end: int, levels: Array) -> None:
    """1 for each row that is not null, from runs that `locate_values` has checked."""
    _unpack(plain, at, end, 1, levels)


@helper
def _take(values: Bytes, page: Ints, indices: Array, dtype: type) -> None:
    entries = items_at(values, page[SOURCE], page[ENTRIES], dtype)
    out = items_at(values, page[TARGET], len(indices), dtype)
    for i in range(len(indices)):
        out[i] = entries[indices[i]]


@kernel(BYTES_IN, reads(INT, 2), _NUMBERS, _NUMBERS, BYTES_OUT)
def read_indices(plain: Bytes, pages: Ints, indices: Array, uses: Array, values: Bytes) -> int:
    """Unpack each page's indices. Count each entry's `uses`, or else write the `values` out."""
    for i in range(len(pages)):
        page = pages[i]
        at, end, own = page[START], page[END], indices[page[FIRST] : page[FIRST] + page[COUNT]]
        if (
            at >= end
            or plain[at] > 32
            or not _unpack(plain, at + 1, end, load_byte(plain, at), own)
        ):
            return MALFORMED
        largest, size, first = np.uint32(0), page[ITEM_SIZE], page[FIRST_ENTRY]
        for j in range(len(own)):
            largest = max(largest, own[j])
        if largest >= page[ENTRIES]:
            return MALFORMED
        if len(uses):
            own_uses = uses[first:]
            for j in range(len(own)):
                own_uses[own[j]] += 1
        elif size == 8:
            _take(values, page, own, np.uint64)
        elif size == 4:
            _take(values, page, own, np.uint32)
        else:
            for j in range(len(own)):
                source = page[SOURCE] + np.intp(own[j]) * size
                copy_bytes(values, source, size, values, page[TARGET] + j * size)
    return 0
