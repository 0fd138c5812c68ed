"""Decode PLAIN and dictionary pages, and list the values of columns that are stored alike."""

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
from tabwm_fast.formats.parquet.schema import cells_from_stored, stored_form
from tabwm_fast.formats.parquet.tasks import SPLIT_FROM, ByteRanges
from tabwm_fast.job import Job
from tabwm_fast.storage.input import RangeReader, allocate, borrow
from tabwm_kernels.arrays import Array, Bytes, Floats, Ints
from tabwm_kernels.intrinsics import copy_ranges
from tabwm_kernels.method.cells import ONCE_EACH, CellRuns, Cells
from tabwm_kernels.parquet import pages as page
from tabwm_kernels.parquet.dictionaries import count_uses, expand_values, unpack_levels

_BAD_PAGE = "a page is damaged; copy or export the file again"


class StoredColumns(NamedTuple):
    """The dictionary entries, or else the plain values, of columns that are stored alike.

    They are where the pages have them, with a run for each. A column's lie between two `edges`.
    """

    leaves: list[int]
    cells: CellRuns
    edges: Ints
    pages: Ints


class ExpandedColumns(NamedTuple):
    """A copy of the values of columns that are stored alike. Each lies between two `edges`."""

    leaves: list[int]
    cells: Cells
    edges: Ints
    # The rows that each column's cells came from, with its nulls.
    rows: list[int]
    pages: Ints


def edges_of(labels: Ints) -> Ints:
    """Where each run of equal labels starts, and where the last ends."""
    is_edge = np.empty(len(labels) + 1, bool)
    is_edge[0], is_edge[1:-1], is_edge[-1] = True, labels[1:] != labels[:-1], True
    return is_edge.nonzero()[0]


def _edges_after(counts: Ints) -> Ints:
    edges = np.zeros(len(counts) + 1, np.int64)
    counts.cumsum(out=edges[1:])
    return edges


class DecodedPages:
    """The values of one task's pages, without nulls, grouped by the way in which they are stored.

    Python then spends time on each group, not on each column.
    """

    def __init__(
        self,
        footer: Footer,
        file: RangeReader,
        ranges: ByteRanges,
        job: Job,
        decodes: Array | None = None,
        forms: Ints | None = None,
    ) -> None:
        """Read the ranges. Those that it `decodes` are all of them, unless that mask is given.

        `forms` stands in for the footer's, which describe only the columns of numbers.
        """
        forms = footer.forms if forms is None else forms
        # With room for about all their pages once decompressed, so that one buffer holds both.
        growth = footer.uncompressed_size[ranges.chunk] / np.maximum(footer.size[ranges.chunk], 1)
        spare = min(int(1.1 * growth.dot(ranges.size)), 2 * SPLIT_FROM)
        data, self.places = file.read_ranges(
            ranges.start, ranges.size, lambda size: borrow(job.memory, size + spare)
        )
        ranges = ranges._replace(start=self.places)
        self.footer, self._ranges = footer, ranges if decodes is None else ranges.take(decodes)
        ranges, free = self._ranges, len(data) - spare
        ends = ranges.start + ranges.size
        self.table = table = list_pages(data, ranges.start, ends)
        self.rows, pieces = data_rows(table), table[page.PIECE]
        found = np.bincount(pieces, self.rows, len(ranges.rows))
        if (table[page.END] > ends[pieces]).any() or (found != ranges.rows).any():
            raise DamagedError(BAD_HEADER)
        self.chunk = ranges.chunk[pieces]
        self.leaf = self.chunk % footer.width
        self.pages = Pages(data, table, footer.codec[ranges.chunk], footer.has_true_flags, free)
        status = page.locate_values(self.pages.data, table, self.chunk, forms)
        if status == page.UNKNOWN_ENCODING:
            raise DamagedError("a page has an encoding that its footer omits; export it again")
        if status < 0:
            raise DamagedError(_BAD_PAGE)
        self.role, self.counts = table[page.ROLE], table[page.COUNT]
        check_page_size(self.counts.dot(table[page.ITEM_SIZE]))
        self.index_pages = ((self.role == page.INDICES) & (self.counts > 0)).nonzero()[0]
        self._split = (table[page.ENCODING] == page.BYTE_STREAM_SPLIT).nonzero()[0]
        self.transpose_split_pages(joins=True)
        self._stored: list[Ints] | None = None

    def transpose_split_pages(self, joins: bool) -> None:
        """BYTE_STREAM_SPLIT has the first byte of every value, then the second, and so on."""
        for number in self._split.tolist():
            start, count, size = self.table[[page.VALUES, page.COUNT, page.ITEM_SIZE], number]
            if self.role[number] == page.PLAIN_VALUES:
                values = self.pages.data[start : start + count * size]
                values[:] = values.reshape((size, count) if joins else (count, size)).T.ravel()

    def index_scratch(self) -> Array:
        """Room for the indices of any one page."""
        return allocate(4 * int(self.counts[self.index_pages].max(initial=0))).view(np.uint32)

    def _grouped(self, pages: Ints, labels: Ints) -> list[Ints]:
        """These pages, in a group for each label, and in the order of their columns."""
        order = pages[np.lexsort((self.role[pages], self.leaf[pages], labels[pages]))]
        return [order[start:stop] for start, stop in pairwise(edges_of(labels[order]).tolist())]

    def _columns_in(self, pages: Ints) -> tuple[list[int], Ints]:
        """The leaves of a group of pages, and the edges between their pages."""
        edges = edges_of(leaves := self.leaf[pages])
        return leaves[edges[:-1]].tolist(), edges

    def count_uses(self) -> None:
        """Count the uses of each dictionary entry, which `stored_columns` needs."""
        holding = ((self.role <= page.PLAIN_VALUES) & (self.counts > 0)).nonzero()[0]
        self._stored = self._grouped(holding, 2 * self.footer.layout[self.leaf] + self.role)
        self.entry_count = 0
        for pages in self._stored:
            if self.role[pages[0]] == page.ENTRIES:
                edges = self.entry_count + _edges_after(self.counts[pages])
                self.table[page.FIRST_ENTRY, pages], self.entry_count = edges[:-1], int(edges[-1])
        self._uses = allocate(4 * self.entry_count).view(np.uint32)
        is_indexed = (self.role == page.ENTRIES) | (self.role == page.INDICES)
        indexed = (is_indexed & (self.counts > 0)).nonzero()[0]
        if count_uses(self.pages.data, self.table, indexed, self.index_scratch(), self._uses) < 0:
            raise DamagedError(_BAD_PAGE)

    def fork(self) -> Self:
        """A copy that can be marked without changing these values."""
        own = copy(self)
        own.pages = self.pages.fork()
        return own

    def _expanded(self, pages: Ints, count: int, uses: Array = ONCE_EACH) -> Cells:
        leaf = self.footer.leaves[self.leaf[pages[0]]]
        return cells_from_stored(self._values_of(pages, count * leaf.stored_size), leaf, uses)

    def _values_of(self, pages: Ints, size: int) -> Bytes:
        stored = allocate(size)
        if expand_values(self.pages.data, self.table, pages, self.index_scratch(), stored) < 0:
            raise DamagedError(_BAD_PAGE)
        return stored

    def _data_pages(self) -> Ints:
        return np.flatnonzero((self.role == page.PLAIN_VALUES) | (self.role == page.INDICES))

    def as_rows(self, size: int) -> tuple[Array, Array | None]:
        """One flat chunk: an item of this size for each row, and which rows are not null."""
        pages, rows = self._data_pages(), int(self.rows.sum())
        values = self._values_of(pages, int(self.counts[pages].sum()) * size).view(f"u{size}")
        if len(values) == rows:
            return values, None
        valid, firsts = np.zeros(rows, bool), self.first_rows()
        for number in pages[self.counts[pages] > 0].tolist():
            own = valid[firsts[number] :][: self.rows[number]]
            own[:] = self.counts[number] == len(own) or self._levels(number) > 0
        if np.count_nonzero(valid) != len(values):
            raise DamagedError(_BAD_PAGE)
        (spread := np.zeros(rows, values.dtype))[valid] = values
        return spread, valid

    def stored_columns(self) -> Iterator[StoredColumns]:
        """Big-endian decimals come as a widened copy, which `put_back` returns to the pages."""
        assert self._stored is not None
        for pages in self._stored:
            (leaves, columns), edges = self._columns_in(pages), _edges_after(self.counts[pages])
            leaf, uses = self.footer.leaves[leaves[0]], ONCE_EACH
            if self.role[pages[0]] == page.ENTRIES:
                uses = self._uses[self.table[page.FIRST_ENTRY, pages[0]] :][: edges[-1]]
            if leaf.is_big_endian:
                cells = CellRuns.of(self._expanded(pages, int(edges[-1]), uses), edges)
            else:
                starts, number = self.table[page.VALUES, pages], leaf.number
                cells = CellRuns(self.pages.data, starts, edges, number.kind, number.unit, uses)
            yield StoredColumns(leaves, cells, edges[columns], pages)

    def put_back(self, columns: StoredColumns) -> None:
        if (leaf := self.footer.leaves[columns.leaves[0]]).is_big_endian:
            stored, edges = stored_form(columns.cells.raw, leaf), columns.cells.edges
            edges, starts = edges * leaf.stored_size, self.table[page.VALUES, columns.pages]
            copy_ranges(stored.ravel(), edges[:-1], np.diff(edges), self.pages.data, starts)

    def expanded_columns(self) -> Iterator[ExpandedColumns]:
        """The values of the data pages, with the entry in place of each dictionary index."""
        for pages in self._grouped(self._data_pages(), self.footer.layout[self.leaf]):
            (leaves, columns), edges = self._columns_in(pages), _edges_after(self.counts[pages])
            rows = np.add.reduceat(self.rows[pages], columns[:-1]).tolist()
            cells = self._expanded(pages, int(edges[-1]))
            yield ExpandedColumns(leaves, cells, edges[columns], rows, pages)

    def first_rows(self) -> Ints:
        """Each page's first row in its chunk."""
        ranges = self._ranges
        shifts = ranges.rows - np.cumsum(ranges.rows)
        if ranges.first_row is not None:
            shifts += ranges.first_row
        firsts: Ints = np.cumsum(self.rows) - self.rows + shifts[self.table[page.PIECE]]
        return firsts

    def _levels(self, number: int) -> Array:
        """1 for each row of a flat column's page that is not null."""
        fields = [page.TYPE, page.ROWS, page.LEVELS, page.REPEATS, page.CONTENT, page.VALUES]
        kind, rows, levels, repeats, start, end = self.table[fields, number].tolist()
        if kind == page.DATA_V1 and levels == page.BIT_PACKED:
            return np.unpackbits(self.pages.data[start:end], count=rows)
        defined = np.empty(rows, np.uint32)
        skipped = 4 if kind == page.DATA_V1 else repeats
        unpack_levels(self.pages.data, start + skipped, end, defined)
        return defined

    def floats_at(self, columns: ExpandedColumns, hits: Ints, rows: Ints) -> Floats:
        """The values in `rows`, with NaN for null. `hits` says how many lie in each page."""
        counts = self.counts[columns.pages]
        firsts, ends = counts.cumsum() - counts, hits.cumsum()
        places, is_null = rows + firsts.repeat(hits), np.zeros(len(rows), bool)
        has_nulls = counts < self.rows[columns.pages]
        for number in np.flatnonzero(has_nulls & (hits > 0)).tolist():
            own = slice(ends[number] - hits[number], ends[number])
            defined = self._levels(columns.pages[number])[: rows[own][-1] + 1]
            is_null[own] = defined[rows[own]] == 0
            places[own] = defined.cumsum(dtype=np.int64)[rows[own]] + (firsts[number] - 1)
        if not is_null.any():
            return columns.cells.floats_at(places)
        values = np.full(len(rows), np.nan)
        values[~is_null] = columns.cells.floats_at(places[~is_null])
        return values
