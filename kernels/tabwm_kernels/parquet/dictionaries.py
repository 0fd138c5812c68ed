"""Merge a dictionary's equal entries, and write its pages of indices again.

The pages have been through `read_indices`, which checked their runs and indices.
"""

import numpy as np
from numba import types

from tabwm_kernels.jit import (
    BYTES_IN,
    BYTES_OUT,
    INT,
    INTS_IN,
    INTS_OUT,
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
from tabwm_kernels.machine import copy_bytes, load_byte, prefetch, store_word
from tabwm_kernels.parquet.pages import read_run
from tabwm_kernels.parquet.thrift_edits import write_varint
from tabwm_kernels.ranges import word_at

_GROUP, _AHEAD = 8, 16
_SCRAMBLE = 0x9E3779B97F4A7C15 - (1 << 64)


@helper
def _folded(entries: Bytes, at: int, size: int) -> int:
    """An entry of up to eight bytes is its own word."""
    word = word_at(entries, at) << 8 * max(8 - size, 0)
    for byte in range(at + 8, at + size):
        word = word * 257 + load_byte(entries, byte)
    return word


@routine
def _merge(entries: Bytes, size: int, numbers: Array, slots: Array, bits: int) -> int:
    distinct, last = 0, (1 << bits) - 1
    # Each entry's slot is known early, so that it can be fetched before its turn.
    for old in range(len(numbers)):
        word = _folded(entries, old * size, size)
        numbers[old] = ((word ^ (word >> 32)) * _SCRAMBLE >> (64 - bits)) & last
    for old in range(len(numbers)):
        prefetch(slots, int(np.intp(numbers[min(old + _AHEAD, len(numbers) - 1)])))
        word, slot = _folded(entries, old * size, size), int(np.intp(numbers[old]))
        # An empty slot holds 0, and any other its entry's number plus one.
        while slots[unsigned(slot)]:
            held = (int(np.intp(slots[unsigned(slot)])) - 1) * size
            is_equal = _folded(entries, held, size) == word
            for byte in range(8, size):
                is_equal &= load_byte(entries, held + byte) == load_byte(entries, old * size + byte)
            if is_equal:
                break
            slot = (slot + 1) & last
        if not slots[unsigned(slot)]:
            if distinct < old:
                copy_bytes(entries, old * size, size, entries, distinct * size)
            slots[unsigned(slot)] = distinct = distinct + 1
        numbers[old] = slots[unsigned(slot)] - 1
    return distinct


@kernel(BYTES_OUT, INT, INTS_IN, writes(types.uint32), writes(types.uint32), INTS_OUT)
def merge_entries(
    entries: Bytes, size: int, counts: Ints, slots: Array, numbers: Array, distinct: Ints
) -> None:
    """In each dictionary, move the distinct entries to the front, in order, and count them.

    `numbers` gets each old entry's new number. `slots` is scratch: sixteen, and eight for each
    entry of the longest.
    """
    first = 0
    for i in range(len(counts)):
        bits = 4
        while 1 << bits < 4 * counts[i]:
            bits += 1
        for slot in range(1 << bits):
            slots[slot] = 0
        own = numbers[first : first + counts[i]]
        distinct[i] = _merge(entries[first * size :], size, own, slots, bits)
        first += counts[i]


@routine
def _pack(indices: Array, numbers: Array, width: int, out: Bytes, at: int) -> int:
    """It may write eight bytes past the position that it returns."""
    word, filled = np.uint64(0), np.uint64(0)
    for i in range(len(indices)):
        word |= np.uint64(numbers[indices[i]]) << filled
        filled += np.uint64(width)
        store_word(out, at, int(np.int64(word)))
        at += int(np.int64(filled >> np.uint64(3)))
        word >>= filled & np.uint64(56)
        filled &= np.uint64(7)
    return at + int(filled > 0)


@routine
def _write_groups(indices: Array, numbers: Array, width: int, out: Bytes, at: int) -> int:
    groups = (len(indices) + _GROUP - 1) // _GROUP
    if not groups:
        return at
    at = write_varint(groups << 1 | 1, out, at)
    for padding in range(_pack(indices, numbers, width, out, at), at + groups * width):
        out[padding] = 0
    return at + groups * width


@routine
def _write_runs(indices: Array, numbers: Array, width: int, out: Bytes, at: int) -> int:
    """Afresh: where the old runs ended would show which values had differed."""
    waiting = start = 0
    while start + _GROUP <= len(indices):
        number, stop = numbers[indices[start]], start + 1
        while stop < len(indices) and numbers[indices[stop]] == number:
            stop += 1
        if stop - start < _GROUP:
            start += _GROUP
            continue
        at = _write_groups(indices[waiting:start], numbers, width, out, at)
        at = write_varint((stop - start) << 1, out, at)
        store_word(out, at, int(np.int64(number)))
        at, waiting, start = at + ((width + 7) >> 3), stop, stop
    return _write_groups(indices[waiting:], numbers, width, out, at)


@routine
def _is_one_group(page: Bytes, width: int, count: int) -> bool:
    packed, items, _, _ = read_run(page, 1, len(page), width, count)
    return packed and items == count


@kernel(BYTES_IN, reads(INT, 2), reads(types.uint32), reads(types.uint32), BYTES_OUT, INTS_OUT)
def renumber(
    plain: Bytes, pages: Ints, indices: Array, all_numbers: Array, out: Bytes, bounds: Ints
) -> None:
    """Write each page with its indices' new numbers.

    A page is where it starts in `plain`, where its levels end and where it ends; its first index
    and their count; and its dictionary's first number. For each, `out` needs the page's bytes, its
    indices bit-packed, a byte for every four of them, and 64 bytes more.
    """
    at = bounds[0] = 0
    for i in range(pages.shape[1]):
        page, own = plain[pages[1, i] : pages[2, i]], indices[pages[3, i] :][: pages[4, i]]
        width, numbers = load_byte(page, 0), all_numbers[pages[5, i] :]
        at = copy_bytes(plain, pages[0, i], pages[1, i] + 1 - pages[0, i], out, at)
        if _is_one_group(page, width, len(own)):
            # fastparquet reads its own pages only if they keep this form, and their length.
            start = read_run(page, 1, len(page), width, len(own))[2]
            at = copy_bytes(page, 1, start - 1, out, at)
            end = at + len(page) - start
            for padding in range(_pack(own, numbers, width, out, at), end):
                out[padding] = 0
            at = end
        else:
            at = _write_runs(own, numbers, width, out, at)
        bounds[i + 1] = at
