"""Marking makes some of a dictionary's entries equal, and they are then merged.

Readers take entries to be distinct, and two indices for one value would give its originals away.
"""

from typing import NamedTuple

import numpy as np

from tabwm_fast.formats.parquet.pages import Pages, rows_of
from tabwm_fast.storage.buffers import allocate
from tabwm_kernels.jit import Array, Bytes, Ints
from tabwm_kernels.parquet.dictionaries import merge_entries, renumber


class Dictionaries(NamedTuple):
    """Some that are stored alike, with their marked entries one after another."""

    pages: Ints
    entries: Bytes
    counts: Ints
    entry_size: int


class Users(NamedTuple):
    """Their pages of indices: each one's dictionary, where its values start, and their number."""

    pages: Ints
    dictionaries: Ints
    starts: Ints
    counts: Ints
    indices: Array


def merge_equal_entries(pages: Pages, dictionaries: Dictionaries, users: Users) -> None:
    entries, counts, size = dictionaries[1:]
    numbers, distinct = allocate(4 * int(counts.sum())).view(np.uint32), np.empty_like(counts)
    slots = allocate(4 * (16 + 8 * int(counts.max()))).view(np.uint32)
    merge_entries(entries, size, counts, slots, numbers, distinct)
    firsts, shrank = np.cumsum(counts) - counts, distinct < counts
    for page, first, count in rows_of(dictionaries.pages[shrank], firsts[shrank], distinct[shrank]):
        pages.replace(page, entries.data[first * size : (first + count) * size], rows=count)

    order = dictionaries.pages.argsort()
    own = order[dictionaries.pages.searchsorted(users.dictionaries, sorter=order)]
    if not (stale := shrank[own]).any():
        return
    which, starts, held = users.pages[stale], users.starts[stale], users.counts[stale]
    spans = pages.bounds[which], starts, pages.bounds[which + 1]
    places = (np.cumsum(users.counts) - users.counts)[stale], held, firsts[own[stale]]
    room = spans[2] - spans[0] + held * (pages.plain[starts].astype(np.int64) + 2) // 8 + 64
    out, bounds = allocate(int(room.sum())), np.empty(len(which) + 1, np.int64)
    renumber(pages.plain, np.stack(spans + places), users.indices, numbers, out, bounds)
    for page, start, end in rows_of(which, bounds[:-1], bounds[1:]):
        pages.replace(page, out.data[start:end])
