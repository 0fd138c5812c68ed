"""Decode PLAIN and dictionary pages, and gather the values of columns that are stored alike."""

from collections.abc import Iterator
from copy import copy
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.pages import (
    BAD_HEADER,
    Pages,
    check_page_size,
    data_rows,
    list_pages,
)
from tabwm_fast.formats.parquet.schema import cells_from_stored
from tabwm_fast.formats.parquet.tasks import ByteRanges
from tabwm_fast.storage.input import RangeReader, allocate, duplicate
from tabwm_kernels.arrays import Array, Bytes, Floats, Ints, zip_arrays
from tabwm_kernels.intrinsics import copy_ranges
from tabwm_kernels.method.cells import Cells
from tabwm_kernels.parquet import pages as page
from tabwm_kernels.parquet.dictionaries import read_indices, unpack_levels

ENTRIES, PLAIN, INDICES, IGNORED = range(4)
_NO_COPY_FROM = 16 << 10
_BAD_PAGE = "a page is damaged; copy or export the file again"


class ColumnRuns(NamedTuple):
    """The cells of columns that are stored alike. Each column's lie between two `edges`."""

    leaves: list[int]
    cells: Cells
    edges: Ints
    # The rows that each column's cells came from, with its nulls.
    rows: list[int]


class ValueBuffer(NamedTuple):
    """The dictionary entries, or else the plain values, of columns that are stored alike."""

    runs: ColumnRuns
    stored: Bytes
    # Its pages, and the number of its cells that each one gave.
    pages: Ints
    counts: Ints


def edges_of(labels: Ints) -> Ints:
    """Where each run of equal labels starts, and where the last ends."""
    is_edge = np.ones(len(labels) + 1, bool)
    is_edge[1:-1] = labels[1:] != labels[:-1]
    return is_edge.nonzero()[0]


def _roles(table: Ints) -> Ints:
    kind, encoding = table[page.TYPE], table[page.ENCODING]
    indexed = (encoding == page.PLAIN_DICTIONARY) | (encoding == page.RLE_DICTIONARY)
    if not (indexed | (encoding == page.PLAIN) | (encoding == page.BYTE_STREAM_SPLIT)).all():
        raise DamagedError("a page has an encoding that its footer omits; export it again")
    role = np.where(kind == page.DICTIONARY, ENTRIES, np.where(indexed, INDICES, PLAIN))
    return np.where(kind == page.INDEX, IGNORED, role)


class DecodedPages:
    """The values of one task's pages, without nulls, in one buffer for each way of storing them.

    Python then spends time on each buffer, not on each column. With `expands`, dictionary indices
    become their values. Without, only each entry's `uses` are counted, which marking needs.
    """

    def __init__(self, footer: Footer, data: Bytes, ranges: ByteRanges, expands: bool) -> None:
        """The ranges' starts are positions in `data`."""
        self.footer, self._ranges, self._expands = footer, ranges, expands
        table = list_pages(data, ranges.start, ranges.start + ranges.size)
        found = np.bincount(table[page.PIECE], data_rows(table), len(ranges.rows))
        overrun = table[page.END] > (ranges.start + ranges.size)[table[page.PIECE]]
        if overrun.any() or (found != ranges.rows).any():
            raise DamagedError(BAD_HEADER)
        self.chunk = ranges.chunk[table[page.PIECE]]
        self.pages = Pages(data, table, footer.codec[self.chunk], footer.has_true_flags)
        self.role = _roles(table)
        self._rows = np.where(self.role == IGNORED, 0, data_rows(table))

        self.leaf = self.chunk % footer.width
        layouts = (footer.leaves[leaves[0]] for leaves in footer.alike)
        forms = np.array([(x.stored_size, x.definition, x.repetition) for x in layouts], np.int64)
        item_sizes, highest = (each := forms[footer.layout[self.leaf]].T.copy())[0], each[1:]
        # Where each page's values start in `pages.plain`, how many it has, and in how many rows.
        self.starts, self.counts, begun = located = np.empty((3, len(self.chunk)), np.int64)
        bounds = self.pages.bounds
        if page.locate_values(self.pages.plain, bounds, table, highest, located) < 0:
            raise DamagedError(_BAD_PAGE)
        self.table_rows = np.where(self.role == ENTRIES, 0, begun)
        sizes = self.counts * item_sizes
        self.holds_values = self.role <= PLAIN
        self._copied = np.where(self.holds_values, sizes, 0)
        if (self._copied > bounds[1:] - self.starts).any():
            raise DamagedError(_BAD_PAGE)
        check_page_size(sizes.sum())
        self._held = self.counts if expands else self.counts * self.holds_values
        self._gather(self._held * item_sizes)
        is_split = (self.role == PLAIN) & (table[page.ENCODING] == page.BYTE_STREAM_SPLIT)
        self._split = self._places[is_split], sizes[is_split], item_sizes[is_split]
        self._transpose(joins=True)
        self._read_indices(item_sizes)

    def _transpose(self, joins: bool) -> None:
        """BYTE_STREAM_SPLIT has the first byte of every value, then the second, and so on."""
        for place, size, item_size in zip_arrays(*self._split):
            values = self._values[place : place + size]
            shape = item_size, size // item_size
            values[:] = values.reshape(shape if joins else shape[::-1]).T.ravel()

    def _gather(self, sizes: Ints) -> None:
        buffer = 2 * self.footer.layout[self.leaf] + (self.role != ENTRIES)
        order = np.lexsort((self.role, self.leaf, buffer))
        self._buffers = [order[a:b] for a, b in pairwise(edges_of(buffer[order]).tolist())]
        amounts = np.array([sizes, *(self.counts * (self.role == r) for r in (ENTRIES, INDICES))])
        for pages in self._buffers:  # Each starts on a boundary that suits any type.
            amounts[0, pages[-1]] += -sizes[pages].sum() % 64
        (before := np.empty_like(amounts))[:, order] = amounts[:, order].cumsum(axis=1)
        self._places, self._first_entry, self._first_index = before - amounts
        size, self._entries, self._indices = amounts.sum(axis=1).tolist()
        self._values = allocate(size)
        copy_ranges(self.pages.plain, self.starts, self._copied, self._values, self._places)

    def _read_indices(self, item_sizes: Ints) -> None:
        position = np.arange(len(self.role))
        self.dictionary = np.maximum.accumulate(np.where(self.role == ENTRIES, position, -1))
        self.indices = allocate(4 * self._indices).view(np.uint32)
        self.uses = allocate(0 if self._expands else 4 * self._entries).view(np.uint32)
        self.uses[:] = 0
        if not len(index_pages := np.flatnonzero((self.role == INDICES) & (self.counts > 0))):
            return
        own = self.dictionary[index_pages]
        if (own < 0).any() or (self.chunk[own] != self.chunk[index_pages]).any():
            raise DamagedError(_BAD_PAGE)
        runs = self.starts[index_pages], self.pages.bounds[index_pages + 1]
        spans = self._first_index[index_pages], self.counts[index_pages], self._first_entry[own]
        places = item_sizes[index_pages], self._places[own], self._places[index_pages]
        table = np.stack([*runs, *spans, self.counts[own], *places], axis=1)
        if read_indices(self.pages.plain, table, self.indices, self.uses, self._values) < 0:
            raise DamagedError(_BAD_PAGE)

    def fork(self) -> Self:
        """A copy that can be marked without changing these values."""
        own = copy(self)
        own.pages, own._values = self.pages.fork(), duplicate(self._values)
        return own

    def _buffer(self, pages: Ints) -> ValueBuffer:
        first, counts, columns = pages[0], self._held[pages], edges_of(self.leaf[pages])
        leaf, ends = self.footer.leaves[self.leaf[first]], np.append(0, counts.cumsum())
        stored = self._values[self._places[first] :][: ends[-1] * leaf.stored_size]
        entries = ends[-1] if self.role[first] == ENTRIES else 0
        uses = self.uses[self._first_entry[first] :][:entries]
        leaves = self.leaf[pages[columns[:-1]]].tolist()
        rows = np.add.reduceat(self._rows[pages], columns[:-1]).tolist()
        runs = ColumnRuns(leaves, cells_from_stored(stored, leaf, uses), ends[columns], rows)
        return ValueBuffer(runs, stored, pages, counts)

    def values_in(self, buffer: ValueBuffer) -> Ints:
        """For each column in the buffer, the number of values in its data pages."""
        held = (self.counts * (self._rows > 0))[buffer.pages]
        return np.add.reduceat(held, edges_of(self.leaf[buffer.pages])[:-1])

    def buffers(self) -> Iterator[ValueBuffer]:
        """With `expands`, the dictionaries' entries are left out."""
        wanted = (p for p in self._buffers if not (self._expands and self.role[p[0]] == ENTRIES))
        return map(self._buffer, wanted)

    def index_pages_of(self, entries: ValueBuffer) -> tuple[Ints, Array]:
        """The pages of indices that are stored like these entries, and their indices."""
        layout = self.footer.layout[self.leaf]
        is_alike = layout == layout[entries.pages[0]]
        found = np.flatnonzero((self.role == INDICES) & (self.counts > 0) & is_alike)
        found = found[self._first_index[found].argsort()]
        return found, self.indices[self._first_index[found[0]] if len(found) else 0 :]

    def put_back(self) -> None:
        """Copy the values back into their pages. A large uncompressed page only points at them."""
        self._transpose(joins=False)
        is_lent = self.pages.are_literal() & (self._copied >= _NO_COPY_FROM)
        spans = self.starts[is_lent], self._places[is_lent], (self._places + self._copied)[is_lent]
        for number, start, first, stop in zip_arrays(np.flatnonzero(is_lent), *spans):
            self.pages.lend(number, start, self._values.data[first:stop])
        if (sizes := self._copied * ~is_lent).any():
            copy_ranges(self._values, self._places, sizes, self.pages.writable(), self.starts)

    def page_rows(self) -> tuple[Ints, Ints]:
        """Each page's first row in its chunk, and its number of rows."""
        ranges, table = self._ranges, self.pages.table
        rows = data_rows(table)
        shifts = ranges.rows - np.cumsum(ranges.rows)
        if ranges.first_row is not None:
            shifts += ranges.first_row
        firsts = np.cumsum(rows) - rows + shifts[table[page.PIECE]]
        return firsts, self._rows

    def _levels(self, number: int) -> Array:
        """1 for each row of a flat column's page that is not null."""
        fields = [page.TYPE, page.ROWS, page.LEVELS, page.REPEATS]
        kind, rows, levels, repeats = self.pages.table[fields, number].tolist()
        start, end = self.pages.bounds[number], self.starts[number]
        if kind == page.DATA_V1 and levels == page.BIT_PACKED:
            return np.unpackbits(self.pages.plain[start:end], count=rows)
        defined = np.empty(rows, np.uint32)
        skipped = 4 if kind == page.DATA_V1 else repeats
        unpack_levels(self.pages.plain, start + skipped, end, defined)
        return defined

    def floats_at(self, buffer: ValueBuffer, hits: Ints, rows: Ints) -> Floats:
        """The values in `rows`, with NaN for null. `hits` says how many lie in each page."""
        firsts, ends = buffer.counts.cumsum() - buffer.counts, hits.cumsum()
        places, is_null = rows + firsts.repeat(hits), np.zeros(len(rows), bool)
        has_nulls = buffer.counts < self._rows[buffer.pages]
        for number in np.flatnonzero(has_nulls & (hits > 0)).tolist():
            own = slice(ends[number] - hits[number], ends[number])
            defined = self._levels(buffer.pages[number])[: rows[own][-1] + 1]
            is_null[own] = defined[rows[own]] == 0
            places[own] = defined.cumsum(dtype=np.int64)[rows[own]] + (firsts[number] - 1)
        if not is_null.any():
            return buffer.runs.cells.floats_at(places)
        values = np.full(len(rows), np.nan)
        values[~is_null] = buffer.runs.cells.floats_at(places[~is_null])
        return values


def read_task(file: RangeReader, ranges: ByteRanges) -> tuple[Bytes, ByteRanges]:
    data, places = file.read_ranges(ranges.start, ranges.size)
    return data, ranges._replace(start=places)
