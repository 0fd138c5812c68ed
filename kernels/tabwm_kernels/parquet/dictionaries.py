"""Read pages of dictionary indices, merge a dictionary's equal entries, and renumber the indices.

Levels are encoded as indices are. `read_indices` checks the untrusted bytes for the other kernels.
"""

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Ints, reads, writes
from tabwm_kernels.intrinsics import (
    copy_bytes,
    items_at,
    load_byte,
    load_word,
    prefetch,
    store_word,
    word_at,
)
from tabwm_kernels.jit import helper, kernel, routine, unsigned
from tabwm_kernels.parquet.pages import read_run
from tabwm_kernels.parquet.thrift import MALFORMED, write_varint

# Rows of a table of such pages: where its runs lie; its first index among all, and their number;
# its dictionary's first entry among all, and their number. Then, in the bytes of the values: the
# size of one, where the dictionary's lie, and where the page's go.
START, END, FIRST, COUNT, FIRST_ENTRY, ENTRIES, ITEM_SIZE, SOURCE, TARGET = range(9)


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


@kernel(levels=writes("uint32"))
def unpack_levels(plain: Bytes, at: int, end: int, levels: Array) -> None:
    """1 for each row that is not null, from runs that `locate_values` has checked."""
    _unpack(plain, at, end, 1, levels)


@helper
def _take(values: Bytes, page: Ints, indices: Array, dtype: type) -> None:
    entries = items_at(values, page[SOURCE], page[ENTRIES], dtype)
    out = items_at(values, page[TARGET], len(indices), dtype)
    for i in range(len(indices)):
        out[i] = entries[indices[i]]


@kernel(
    pages=reads("int64", 2), indices=writes("uint32"), uses=writes("uint32"), values=writes("uint8")
)
def read_indices(plain: Bytes, pages: Ints, indices: Array, uses: Array, values: Bytes) -> int:
    """Unpack each page's indices. Count each entry's `uses`, or else write the `values` out."""
    for i in range(len(pages)):
        page = pages[i]
        at, end, own = page[START], page[END], indices[page[FIRST] : page[FIRST] + page[COUNT]]
        if at >= end or plain[at] > 32:
            return MALFORMED
        if not _unpack(plain, at + 1, end, load_byte(plain, at), own):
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


@kernel(
    entries=writes("uint8"),
    slots=writes("uint32"),
    numbers=writes("uint32"),
    distinct=writes("int64"),
)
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
    """Bit-pack the renumbered indices. It may write eight bytes past the position it returns."""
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
    """Encode the runs anew, since the old runs' ends would show which values had differed."""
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


@kernel(
    pages=reads("int64", 2),
    indices=reads("uint32"),
    all_numbers=reads("uint32"),
    out=writes("uint8"),
    bounds=writes("int64"),
)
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
