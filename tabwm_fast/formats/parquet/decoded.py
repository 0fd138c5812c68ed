"""The values in some PLAIN and dictionary pages, gathered column by column."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.parquet.footer import Footer, Leaf
from tabwm_fast.formats.parquet.pages import (
    BAD_HEADER,
    Pages,
    check_page_size,
    data_rows,
    list_pages,
)
from tabwm_fast.formats.parquet.stored import cells_from_stored
from tabwm_fast.formats.parquet.tasks import Pieces
from tabwm_fast.storage.memory import allocate
from tabwm_kernels.jit import Array, Bytes, Floats, Ints
from tabwm_kernels.method.cells import Cells
from tabwm_kernels.parquet import pages as page
from tabwm_kernels.parquet.indices import read_indices, unpack_levels
from tabwm_kernels.ranges import copy_ranges

ENTRIES, PLAIN, INDICES, IGNORED = range(4)
_BAD_PAGE = "a page is damaged; copy or export the file again"


class Section(NamedTuple):
    """One column's pages of one role, or of neighbouring ones, and their values as stored."""

    pages: Ints
    stored: Bytes
    rows: int
    # Where its values lie among all the entries, or among all the indices.
    span: slice


def _roles(table: Ints) -> Ints:
    kind, encoding = table[page.TYPE], table[page.ENCODING]
    indexed = (encoding == page.PLAIN_DICTIONARY) | (encoding == page.RLE_DICTIONARY)
    if not (indexed | (encoding == page.PLAIN)).all():
        raise DamagedError("a page has an encoding that its footer omits; export it again")
    role = np.where(kind == page.DICTIONARY, ENTRIES, np.where(indexed, INDICES, PLAIN))
    return np.where(kind == page.INDEX, IGNORED, role)


class Decoded:
    """Each column has its dictionaries' entries, then its PLAIN pages' values. Nulls take no room.

    If it `expands`, the values that its pages of indices stand for come next. If not, it counts
    the `uses` of each entry, which is all that marking and counting need.
    """

    def __init__(self, footer: Footer, data: Bytes, pieces: Pieces, expands: bool) -> None:
        """The pieces' starts are positions in `data`."""
        self.footer, self._pieces, self._expands = footer, pieces, expands
        table = list_pages(data, pieces.start, pieces.start + pieces.size)
        found = np.bincount(table[page.PIECE], data_rows(table), len(pieces.rows))
        overrun = table[page.END] > (pieces.start + pieces.size)[table[page.PIECE]]
        if overrun.any() or (found != pieces.rows).any():
            raise DamagedError(BAD_HEADER)
        self.chunk = pieces.chunk[table[page.PIECE]]
        self.pages = Pages(data, table, footer.codec[self.chunk], footer.has_true_flags)
        self.role = _roles(table)

        leaves, column = np.unique(self.chunk % footer.width, return_inverse=True)
        self.leaves: list[int] = leaves.tolist()
        layouts = [footer.leaves[leaf] for leaf in self.leaves]
        item_sizes = np.array([leaf.stored_size for leaf in layouts], np.int64)[column]
        optional = np.array([leaf.optional for leaf in layouts], np.int64)[column]
        # Where each page's values start in `pages.plain`, and how many it has.
        self.starts, self.counts = np.empty((2, len(self.chunk)), np.int64)
        plain, bounds = self.pages.plain, self.pages.bounds
        if page.locate_values(plain, bounds, table, optional, self.starts, self.counts) < 0:
            raise DamagedError(_BAD_PAGE)
        sizes = self.counts * item_sizes
        self.holds_values = self.role <= PLAIN
        self._copied = np.where(self.holds_values, sizes, 0)
        if (self._copied > bounds[1:] - self.starts).any():
            raise DamagedError(_BAD_PAGE)
        check_page_size(sizes.sum())
        self._gather(column, sizes if expands else self._copied)
        self._read_indices(item_sizes)

    def _gather(self, column: Ints, sizes: Ints) -> None:
        section = 4 * column + self.role
        self._order = order = np.argsort(section, kind="stable")
        edges = np.searchsorted(section[order], np.arange(4 * len(self.leaves) + 1))
        # Each column starts on a boundary that suits any type.
        totals = np.bincount(column, sizes, len(self.leaves)).astype(np.int64)
        padding = np.cumsum(-totals % 64) - -totals % 64
        role, counts = self.role[order], self.counts[order]
        amounts = sizes[order], self.pages.table[page.ROWS, order], counts * (role == ENTRIES)
        running = np.zeros((4, len(order) + 1), np.int64)
        np.cumsum([*amounts, counts * (role == INDICES)], axis=1, out=running[:, 1:])
        before = np.empty((4, len(order)), np.int64)
        before[:, order] = running[:, :-1]
        self._places, self._ends = before[0] + padding[column], before[0] + padding[column] + sizes
        self._first_entry, self._first_index = before[2:]
        self._padding: list[int] = padding.tolist()
        self._sections: list[list[int]] = np.vstack([edges, running[:, edges]]).T.tolist()
        self._values = allocate(int(self._ends.max(initial=0)))
        copy_ranges(self.pages.plain, self.starts, self._copied, self._values, self._places)

    def _read_indices(self, item_sizes: Ints) -> None:
        position = np.arange(len(self.role))
        self.dictionary = np.maximum.accumulate(np.where(self.role == ENTRIES, position, -1))
        *_, entries, indices = self._sections[-1]
        self.indices = allocate(4 * indices).view(np.uint32)
        self.uses = allocate(0 if self._expands else 4 * entries).view(np.uint32)
        self.uses[:] = 0
        if not len(users := np.flatnonzero((self.role == INDICES) & (self.counts > 0))):
            return
        own = self.dictionary[users]
        if (own < 0).any() or (self.chunk[own] != self.chunk[users]).any():
            raise DamagedError(_BAD_PAGE)
        runs = self.starts[users], self.pages.bounds[users + 1]
        spans = self._first_index[users], self.counts[users], self._first_entry[own]
        places = item_sizes[users], self._places[own], self._places[users]
        table = np.stack([*runs, *spans, self.counts[own], *places], axis=1)
        if read_indices(self.pages.plain, table, self.indices, self.uses, self._values) < 0:
            raise DamagedError(_BAD_PAGE)

    def section(self, column: int, role: int, last_role: int | None = None) -> Section:
        first, stop = (self._sections[4 * column + r] for r in (role, (last_role or role) + 1))
        padding, among = self._padding[column], 3 if role == ENTRIES else 4
        stored = self._values[first[1] + padding : stop[1] + padding]
        span = slice(first[among], stop[among])
        return Section(self._order[first[0] : stop[0]], stored, stop[2] - first[2], span)

    def runs(self, column: int) -> Iterator[tuple[Section, Cells]]:
        """A column's entries, with their uses, and its other values."""
        leaf = self.footer.leaves[self.leaves[column]]
        if len((entries := self.section(column, ENTRIES)).stored):
            yield entries, cells_from_stored(entries.stored, leaf, self.uses[entries.span])
        if len((plain := self.section(column, PLAIN)).stored):
            yield plain, cells_from_stored(plain.stored, leaf)

    def columns(self) -> Iterator[tuple[Leaf, Cells, int]]:
        """Each column's runs of values. If it expands there is one, with its number of rows."""
        for column, number in enumerate(self.leaves):
            leaf = self.footer.leaves[number]
            if self._expands:
                values = self.section(column, PLAIN, INDICES)
                yield leaf, cells_from_stored(values.stored, leaf), values.rows
            else:
                yield from ((leaf, cells, 0) for _, cells in self.runs(column))

    def put_back(self) -> None:
        """Bring the pages up to date with the values."""
        copy_ranges(self._values, self._places, self._copied, self.pages.plain, self.starts)

    def page_rows(self) -> tuple[Ints, Ints]:
        """Each page's first row in its chunk, and its number of rows."""
        pieces, table = self._pieces, self.pages.table
        rows = data_rows(table)
        shifts = pieces.rows - np.cumsum(pieces.rows)
        if pieces.first_row is not None:
            shifts += pieces.first_row
        firsts = np.cumsum(rows) - rows + shifts[table[page.PIECE]]
        return firsts, np.where(self.role == IGNORED, 0, rows)

    def _levels(self, number: int) -> Array:
        """1 for each row of a page that is not null."""
        kind, rows, levels = self.pages.table[[page.TYPE, page.ROWS, page.LEVELS], number].tolist()
        start, end = self.pages.bounds[number], self.starts[number]
        if kind == page.DATA_V1 and levels == page.BIT_PACKED:
            return np.unpackbits(self.pages.plain[start:end], count=rows)
        defined = np.empty(rows, np.uint32)
        unpack_levels(self.pages.plain, start + 4 * (kind == page.DATA_V1), end, defined)
        return defined

    def floats_at(self, number: int, leaf: Leaf, rows: Ints) -> Floats:
        """The values in some rows of one page, with NaN for null. It must have expanded."""
        stored = self._values[self._places[number] : self._ends[number]]
        items = stored.view(f"V{leaf.stored_size}")
        if len(items) == self.pages.table[page.ROWS, number]:
            return cells_from_stored(items.take(rows).view(np.uint8), leaf).floats()
        defined, values = self._levels(number)[: rows[-1] + 1], np.full(len(rows), np.nan)
        present = defined[rows] == 1
        picked = items.take(np.cumsum(defined, dtype=np.int64)[rows[present]] - 1)
        values[present] = cells_from_stored(picked.view(np.uint8), leaf).floats()
        return values
