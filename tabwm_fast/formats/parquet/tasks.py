"""Cut a file's chunks into tasks of a few megabytes: small chunks join, large ones split."""

import ctypes
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.pages import BAD_HEADER, check_page_size, data_rows
from tabwm_fast.job import Item
from tabwm_fast.storage.input import RangeReader
from tabwm_kernels.arrays import Array, Ints
from tabwm_kernels.parquet import pages as page

TASK_BYTES = 8 << 20
# A million doubles stay whole: finding their pages first would cost more than it saves.
SPLIT_FROM = 12 << 20
_LEAST_WEIGHT, _LONG_COPY, _GROUP_BYTES = 1024, 1 << 20, 48 << 20
_PAGES_AT_ONCE, _MAX_HEADER_BYTES = 256, 16 << 20
# Pages under this size are not worth a read each.
_SMALL_PAGE = 32 << 10


class ByteRanges(NamedTuple):
    """Ranges of a file, each within one chunk. `rows` has the rows that each must decode to."""

    chunk: Ints
    start: Ints
    size: Ints
    rows: Ints
    # The first range is a dictionary that the others need, but that an earlier task wrote.
    borrows_dictionary: bool = False
    # Each range's first row in its chunk, unless all are whole chunks.
    first_row: Ints | None = None

    @classmethod
    def joined(cls, each: Sequence["ByteRanges"]) -> "ByteRanges":
        """Several tasks as one, for sampling. Each must have its `first_row`."""
        fields = zip(*((*one[:4], one.first_row) for one in each), strict=True)
        chunk, start, size, rows, first_row = map(np.concatenate, fields)
        return cls(chunk, start, size, rows, False, first_row)

    def take(self, which: Array) -> "ByteRanges":
        return ByteRanges(self.chunk[which], self.start[which], self.size[which], self.rows[which])


def decoded_sizes(footer: Footer, chunks: Ints) -> Ints:
    """About the bytes that each chunk takes up once it is decoded."""
    stored = np.maximum(footer.size[chunks], footer.uncompressed_size[chunks])
    heaviest: Ints = np.maximum(stored, footer.values[chunks] * 8)
    return heaviest


def batched(sizes: Ints, alone: Array | None = None, cuts: Array | bool = False) -> list[slice]:
    """Cut items into runs of about a task's size. Those that are `alone` get their own run.

    `cuts` says for each two neighbours whether they must be in different runs.
    """
    totals = np.cumsum(np.maximum(sizes, _LEAST_WEIGHT))
    breaks = (np.diff((totals - 1) // TASK_BYTES) > 0) | cuts
    alone = (sizes >= TASK_BYTES) if alone is None else alone | (sizes >= TASK_BYTES)
    edges = [0, *(np.flatnonzero(breaks | alone[1:] | alone[:-1]) + 1).tolist(), len(sizes)]
    return [slice(first, stop) for first, stop in pairwise(edges) if stop > first]


@cache
def _pread_address() -> int:
    return ctypes.cast(ctypes.CDLL(None).pread, ctypes.c_void_p).value or 0


def find_pages(
    file: RangeReader, footer: Footer, chunk: int, wanted_rows: int | None = None
) -> Ints:
    """A chunk's page table, in file offsets, from its headers alone. It may stop at a row."""
    at, end = int(footer.start[chunk]), int(footer.start[chunk] + footer.size[chunk])
    all_rows = int(footer.values[chunk])
    wanted_rows = min(wanted_rows or all_rows, all_rows)
    found, rows, peek = [], 0, page.PEEK
    # For a local file, the kernel reads on by itself: Python takes several times as long.
    reading = (0, 0) if file.descriptor is None else (_pread_address(), file.descriptor)
    while at < end and rows < wanted_rows and peek <= _MAX_HEADER_BYTES:
        window = file.read(at, min(peek, end - at))
        table = np.empty((page.HEADER_FIELDS, _PAGES_AT_ONCE), np.int64)
        count, read = page.follow_headers(window, at, end, wanted_rows - rows, *reading, table)
        file.count_read(read)
        if not count:
            peek *= 4
            continue
        found.append(table := table[:, :count])
        rows, at = rows + int(data_rows(table).sum()), int(table[page.END, -1])
        peek = 8 * _SMALL_PAGE if at - table[page.START, -1] < _SMALL_PAGE else page.PEEK
    if at > end or not wanted_rows <= rows <= all_rows:
        raise DamagedError(BAD_HEADER)
    table = np.hstack(found)
    entries = table[page.ROWS] - data_rows(table)
    check_page_size(max(table[page.SIZE].max(), (table[page.END] - table[page.START]).max()))
    if (entries > table[page.SIZE]).any():
        raise DamagedError(BAD_HEADER)
    return table


def ranges_of_pages(chunk: int, table: Ints, runs: list[slice]) -> ByteRanges:
    """Runs of a chunk's pages, after its dictionary if they need it."""
    skips_dictionary = bool(runs[0].start > 0 and table[page.TYPE, 0] == page.DICTIONARY)
    encodings = (code for run in runs for code in table[page.ENCODING, run].tolist())
    borrows = skips_dictionary and any(code in page.OF_INDICES for code in encodings)
    runs, rows = [slice(0, 1), *runs] if borrows else runs, data_rows(table)
    starts = table[page.START, [run.start for run in runs]]
    ends = table[page.END, [run.stop - 1 for run in runs]]
    held = np.array([rows[run].sum() for run in runs])
    firsts = (np.cumsum(rows) - rows)[[run.start for run in runs]]
    return ByteRanges(np.full(len(runs), chunk), starts, ends - starts, held, borrows, firsts)


def split_tasks(
    file: RangeReader, footer: Footer, chunks: Ints, decoded: Array
) -> Iterator[ByteRanges | int]:
    """Tasks for the chunks, in order. A bare number is a chunk that only pyarrow can decode."""
    sizes = np.where(decoded, decoded_sizes(footer, chunks), footer.size[chunks])
    general = decoded & ~footer.direct[chunks]
    # A long stretch of unmarked chunks gets tasks of its own, which need not read it into memory.
    stretch = np.cumsum(decoded)
    is_long = ~decoded & (np.bincount(stretch, sizes * ~decoded)[stretch] >= _LONG_COPY)
    for run in batched(sizes, general, cuts=is_long[1:] != is_long[:-1]):
        some, chunk = chunks[run], int(chunks[run.start])
        if general[run.start]:
            find_pages(file, footer, chunk)  # pyarrow would allocate whatever a header claims.
            yield chunk
        elif sizes[run.start] < SPLIT_FROM:
            yield ByteRanges(some, footer.start[some], footer.size[some], footer.values[some])
        elif decoded[run.start]:
            table = find_pages(file, footer, chunk)
            page_sizes = np.maximum(table[page.SIZE], table[page.ROWS] * 8)
            for pages in batched(page_sizes):
                yield ranges_of_pages(chunk, table, [pages])
        else:
            start, size = int(footer.start[chunk]), int(footer.size[chunk])
            for done in range(0, size, TASK_BYTES):
                part = np.array([[start + done], [min(TASK_BYTES, size - done)], [0]])
                yield ByteRanges(some, part[0], part[1], part[2])


def group_tasks(
    tasks: Iterable[Item], copied_bytes: Callable[[Item], int | None]
) -> Iterator[list[Item]]:
    """Group each marking task with the copying tasks after it. `copied_bytes` is None if it marks.

    Copying takes little time or memory, and must not use up the few places for tasks in flight.
    """
    group: list[Item] = []
    total = 0
    for task in tasks:
        size = copied_bytes(task)
        if group and (size is None or total + size > _GROUP_BYTES):
            yield group
            group, total = [], 0
        group.append(task)
        total += size or 0
    if group:
        yield group
