"""Merge a dictionary's equal entries, and write its pages of indices again.

The pages have been through `expand_dictionaries`, which checked their runs and indices.
"""

from typing import Any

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
    writes,
)
from tabwm_kernels.machine import store_word
from tabwm_kernels.parquet.pages import read_run
from tabwm_kernels.parquet.thrift import write_varint
from tabwm_kernels.ranges import copy_bytes

_GROUP = 8


@helper
def _slot_of(word: Any, bits: int) -> int:
    mixed = (word ^ (word >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return int(np.int64(mixed >> np.uint64(64 - bits)))


@routine
def _merge_words(words: Array, numbers: Array, slots: Array, bits: int) -> int:
    distinct, last = np.uint32(0), np.uint64(len(slots) - 1)
    for old in range(len(numbers)):
        word = words[old]
        slot = np.uint64(_slot_of(np.uint64(word), bits))
        # An empty slot holds 0, and any other its entry's number plus one.
        while slots[slot] and words[np.uint64(slots[slot] - np.uint32(1))] != word:
            slot = (slot + np.uint64(1)) & last
        is_new, words[distinct] = slots[slot] == 0, word
        distinct = np.uint32(distinct + is_new)
        slots[slot] = distinct if is_new else slots[slot]
        numbers[old] = slots[slot] - 1
    return int(distinct)


@routine
def _merge_bytes(entries: Bytes, size: int, numbers: Array, slots: Array, bits: int) -> int:
    distinct = 0
    for old in range(len(numbers)):
        word = np.uint64(0)
        for byte in range(old * size, (old + 1) * size):
            word = word * np.uint64(257) + np.uint64(entries[byte])
        slot = _slot_of(word, bits)
        while slots[slot]:
            held, is_equal = int(np.int64(slots[slot])) - 1, True
            for byte in range(size):
                is_equal &= entries[held * size + byte] == entries[old * size + byte]
            if is_equal:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if not slots[slot]:
            copy_bytes(entries, old * size, size, entries, distinct * size)
            slots[slot] = distinct = distinct + 1
        numbers[old] = slots[slot] - 1
    return distinct


@kernel(BYTES_OUT, INT, INTS_IN, writes(types.uint32), INTS_OUT)
def merge_entries(entries: Bytes, size: int, counts: Ints, numbers: Array, distinct: Ints) -> None:
    """In each dictionary, move the distinct entries to the front, in order, and count them.

    `numbers` gets each old entry's new number.
    """
    first = 0
    for i in range(len(counts)):
        bits = 4
        while 1 << bits < 3 * counts[i]:
            bits += 1
        own, slots = numbers[first : first + counts[i]], np.zeros(1 << bits, np.uint32)
        stored = entries[first * size : (first + counts[i]) * size]
        if size == 8:
            distinct[i] = _merge_words(stored.view(np.uint64), own, slots, bits)
        elif size == 4:
            distinct[i] = _merge_words(stored.view(np.uint32), own, slots, bits)
        else:
            distinct[i] = _merge_bytes(stored, size, own, slots, bits)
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
        width, numbers = int(np.int64(page[0])), all_numbers[pages[5, i] :]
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
