"""Read pages of dictionary indices, merge a dictionary's equal entries, and renumber the indices.

Levels are encoded as indices are. The bytes are untrusted. Each kernel takes a page table, the
numbers of `some` of its pages, and `scratch` with room for the indices of any one of them.
"""

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Ints, reads, writes
from tabwm_kernels.intrinsics import (
    SCRAMBLE,
    copy_bytes,
    items_at,
    load_byte,
    prefetch,
    store_word,
    unpack_eight,
    word_at,
)
from tabwm_kernels.jit import helper, kernel, routine, unsigned
from tabwm_kernels.parquet.pages import (
    CONTENT,
    COUNT,
    ENTRIES_PAGE,
    FIRST_ENTRY,
    INDICES,
    ITEM_SIZE,
    ROLE,
    SIZE,
    VALUES,
    read_run,
)
from tabwm_kernels.parquet.thrift import MALFORMED, write_varint


@routine
def _unpack(data: Bytes, at: int, end: int, width: int, indices: Array) -> bool:
    filled, mask = 0, (1 << width) - 1
    while filled < len(indices):
        packed, items, start, at = read_run(data, at, end, width, len(indices) - filled)
        if at < 0:
            return False
        stride, done = width if packed else 0, 0
        # Away from the data's end, a whole word can be read for each two; but two of 31 bits may
        # not lie within one. Eight end on a byte's edge.
        if at + 8 <= len(data) and stride != 31:
            done = items & -8
            for group in range(items >> 3):
                first, place = start + group * stride, filled + 8 * group
                unpack_eight(data, first, stride, mask, indices, place)
        for i in range(done, items):
            word = word_at(data, start + (i * stride >> 3))
            indices[unsigned(filled + i)] = (word >> (i * stride & 7)) & mask
        filled += items
    return True


@kernel(levels=writes("uint32"))
def unpack_levels(plain: Bytes, at: int, end: int, levels: Array) -> None:
    """1 for each row that is not null, from runs that `locate_values` has checked."""
    _unpack(plain, at, end, 1, levels)


@routine
def _read_indices(data: Bytes, pages: Ints, number: int, indices: Array) -> bool:
    """Unpack one page's indices, and check that its dictionary holds them."""
    at, end = pages[VALUES, number], pages[CONTENT, number] + pages[SIZE, number]
    if at >= end or data[at] > 32 or not _unpack(data, at + 1, end, load_byte(data, at), indices):
        return False
    largest = np.uint32(0)
    for i in range(len(indices)):
        largest = max(largest, indices[i])
    return bool(largest < pages[COUNT, pages[ENTRIES_PAGE, number]])


@kernel(pages=reads("int64", 2), scratch=writes("uint32"), uses=writes("uint32"))
def count_uses(data: Bytes, pages: Ints, some: Ints, scratch: Array, uses: Array) -> int:
    """Count the indices that point to each entry. `some` lists each dictionary before its pages."""
    for number in some:
        if pages[ROLE, number] != INDICES:
            own = uses[pages[FIRST_ENTRY, number] :]
            for i in range(pages[COUNT, number]):
                own[i] = 0
            continue
        indices = scratch[: pages[COUNT, number]]
        if not _read_indices(data, pages, number, indices):
            return MALFORMED
        own = uses[pages[FIRST_ENTRY, pages[ENTRIES_PAGE, number]] :]
        for i in range(len(indices)):
            own[indices[i]] += 1
    return 0


@helper
def _take(entries: Bytes, indices: Array, out: Bytes, dtype: type, size: int) -> None:
    source, target = (
        items_at(entries, 0, len(entries) // size, dtype),
        items_at(out, 0, len(indices), dtype),
    )
    for i in range(len(indices)):
        target[i] = source[indices[i]]


@kernel(pages=reads("int64", 2), scratch=writes("uint32"), out=writes("uint8"))
def expand_values(data: Bytes, pages: Ints, some: Ints, scratch: Array, out: Bytes) -> int:
    """Write the pages' values one after another, with the entry in place of each index."""
    at = 0
    for number in some:
        size, count = pages[ITEM_SIZE, number], pages[COUNT, number]
        if pages[ROLE, number] != INDICES:
            copy_bytes(data, pages[VALUES, number], count * size, out, at)
        elif count:
            indices, dictionary = scratch[:count], pages[ENTRIES_PAGE, number]
            if not _read_indices(data, pages, number, indices):
                return MALFORMED
            entries = data[pages[VALUES, dictionary] :][: pages[COUNT, dictionary] * size]
            if size == 8:
                _take(entries, indices, out[at:], np.uint64, 8)
            elif size == 4:
                _take(entries, indices, out[at:], np.uint32, 4)
            else:
                for i in range(count):
                    copy_bytes(entries, np.intp(indices[i]) * size, size, out, at + i * size)
        at += count * size
    return 0


_GROUP, _AHEAD = 8, 16


@routine
def _fold_entries(entries: Bytes, size: int, words: Ints) -> None:
    """One word for each entry. An entry of up to eight bytes is its own word."""
    for i in range(len(words)):
        words[i] = word_at(entries, i * size) << 8 * max(8 - size, 0)
    for byte in range(8, size):
        for i in range(len(words)):
            words[i] = words[i] * 257 + load_byte(entries, i * size + byte)


@routine
def _have_equal_ends(entries: Bytes, size: int, first: int, second: int) -> bool:
    """Whether two entries agree after their first eight bytes."""
    differences = 0
    for byte in range(8, size):
        differences |= load_byte(entries, first * size + byte) ^ load_byte(
            entries, second * size + byte
        )
    return differences == 0


@helper
def _slot_of(word: int, bits: int) -> int:
    return ((word ^ (word >> 32)) * SCRAMBLE >> (64 - bits)) & ((1 << bits) - 1)


@routine
def _number_entries(entries: Bytes, size: int, words: Ints, slots: Array, numbers: Array) -> int:
    """Number the distinct entries in their order, and count them."""
    distinct, bits, last = 0, 4, len(words) - 1
    while 1 << bits < 8 * len(words):
        bits += 1
    for slot in range(1 << bits):
        slots[slot] = 0
    for i in range(len(words)):
        prefetch(slots, _slot_of(words[unsigned(min(i + _AHEAD, last))], bits))
        slot = _slot_of(words[i], bits)
        # An empty slot holds 0, and any other the position of its first entry plus one.
        held = int(np.intp(slots[unsigned(slot)])) - 1
        while held >= 0 and not (
            words[unsigned(held)] == words[i]
            and (size <= 8 or _have_equal_ends(entries, size, held, i))
        ):
            slot = (slot + 1) & ((1 << bits) - 1)
            held = int(np.intp(slots[unsigned(slot)])) - 1
        if held < 0:
            slots[unsigned(slot)], numbers[i] = i + 1, distinct
            distinct += 1
        else:
            numbers[i] = numbers[unsigned(held)]
    return distinct


@routine
def _drop_repeats(entries: Bytes, size: int, numbers: Array) -> None:
    """Move the first of each number to the front, a stretch at a time."""
    kept = start = 0
    for i in range(len(numbers) + 1):
        if i == len(numbers) or numbers[i] != kept + i - start:
            copy_bytes(entries, start * size, (i - start) * size, entries, kept * size)
            kept, start = kept + i - start, i + 1


@kernel(
    data=writes("uint8"),
    pages=reads("int64", 2),
    words=writes("int64"),
    slots=writes("uint32"),
    numbers=writes("uint32"),
    distinct=writes("int64"),
)
def merge_entries(
    data: Bytes, pages: Ints, some: Ints, words: Ints, slots: Array, numbers: Array, distinct: Ints
) -> None:
    """In each dictionary, move the distinct entries to the front, in order, and count them.

    `numbers` gets each old entry's new number. `words` and `slots` are scratch: for the longest
    dictionary, one word for each entry, and sixteen slots for each entry and one more.
    """
    for i in range(len(some)):
        size, count = pages[ITEM_SIZE, some[i]], pages[COUNT, some[i]]
        entries = data[pages[VALUES, some[i]] :][: count * size]
        own = numbers[pages[FIRST_ENTRY, some[i]] :][:count]
        _fold_entries(entries, size, words[:count])
        distinct[i] = _number_entries(entries, size, words[:count], slots, own)
        if distinct[i] < count:
            _drop_repeats(entries, size, own)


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
    scratch=writes("uint32"),
    all_numbers=reads("uint32"),
    out=writes("uint8"),
    bounds=writes("int64"),
)
def renumber(
    data: Bytes,
    pages: Ints,
    some: Ints,
    scratch: Array,
    all_numbers: Array,
    out: Bytes,
    bounds: Ints,
) -> None:
    """Write each page with its indices' new numbers. `count_uses` must have checked them.

    For each, `out` needs the page's bytes, its indices bit-packed, a byte for every four of them,
    and 64 bytes more.
    """
    at = bounds[0] = 0
    for i in range(len(some)):
        number = some[i]
        content, values = pages[CONTENT, number], pages[VALUES, number]
        page, own = data[values : content + pages[SIZE, number]], scratch[: pages[COUNT, number]]
        _read_indices(data, pages, number, own)
        width = load_byte(page, 0)
        numbers = all_numbers[pages[FIRST_ENTRY, pages[ENTRIES_PAGE, number]] :]
        at = copy_bytes(data, content, values + 1 - content, out, at)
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
