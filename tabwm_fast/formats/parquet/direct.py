"""The direct path: PLAIN and dictionary pages hand their values straight to the kernels.

A new value depends only on the old one. So a dictionary is marked like any other run of values.
"""

from collections.abc import Container, Iterator, Mapping
from itertools import chain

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
from tabwm_fast.formats.parquet.statistics import extremes_of
from tabwm_fast.formats.parquet.stored import cells_from_stored, stored_from_cells
from tabwm_fast.formats.parquet.tasks import Pieces
from tabwm_fast.formats.parquet.written import COPIED, Written
from tabwm_fast.marking.rules import Counts, Rule
from tabwm_fast.storage.input import Input
from tabwm_fast.storage.memory import allocate
from tabwm_kernels.jit import Array, Bytes, Floats, Ints
from tabwm_kernels.method.dispatch import Cells
from tabwm_kernels.parquet import pages as page
from tabwm_kernels.ranges import copy_ranges

_ENTRIES, _PLAIN, _INDICES, _IGNORED = range(4)
_BAD_PAGE = "a page is damaged; copy or export the file again"


class Decoded:
    """The values of some pieces, gathered column by column.

    Each column has its dictionaries' entries, then its PLAIN pages' values, then the values that
    its pages of indices stand for. Nulls take no room.
    """

    def __init__(
        self, footer: Footer, data: Bytes, pieces: Pieces, merged: Container[int] = ()
    ) -> None:
        """The pieces' starts are positions in `data`. In `merged` leaves, values may meet."""
        self._merged = merged
        # For each such column, the indices in its pages of indices.
        self._indices: dict[int, Array] = {}
        self._footer, self._pieces = footer, pieces
        table = list_pages(data, pieces.start, pieces.start + pieces.size)
        found = np.bincount(table[page.PIECE], data_rows(table), len(pieces.rows))
        overrun = table[page.END] > (pieces.start + pieces.size)[table[page.PIECE]]
        if overrun.any() or (found != pieces.rows).any():
            raise DamagedError(BAD_HEADER)
        self.chunk = pieces.chunk[table[page.PIECE]]
        self.pages = Pages(data, table, footer.codec[self.chunk], footer.has_true_flags)
        self.role = self._roles(table)

        leaves, self._column = np.unique(self.chunk % footer.width, return_inverse=True)
        self.leaves: list[int] = leaves.tolist()
        layouts = [footer.leaves[leaf] for leaf in self.leaves]
        item_sizes = np.array([leaf.stored_size for leaf in layouts], np.int64)[self._column]
        optional = np.array([leaf.optional for leaf in layouts], np.int64)[self._column]
        self._starts, self.counts = np.empty((2, len(self.chunk)), np.int64)
        plain, bounds = self.pages.plain, self.pages.bounds
        if page.locate_values(plain, bounds, table, optional, self._starts, self.counts) < 0:
            raise DamagedError(_BAD_PAGE)
        sizes = self.counts * item_sizes
        self.holds_values = self.role <= _PLAIN
        self._copied = np.where(self.holds_values, sizes, 0)
        if (self._copied > bounds[1:] - self._starts).any():
            raise DamagedError(_BAD_PAGE)
        check_page_size(sizes.sum())
        self._gather(sizes)

    @staticmethod
    def _roles(table: Ints) -> Ints:
        kind, encoding = table[page.TYPE], table[page.ENCODING]
        indexed = (encoding == page.PLAIN_DICTIONARY) | (encoding == page.RLE_DICTIONARY)
        if not (indexed | (encoding == page.PLAIN)).all():
            raise DamagedError("a page has an encoding that its footer omits; export it again")
        role = np.where(kind == page.DICTIONARY, _ENTRIES, np.where(indexed, _INDICES, _PLAIN))
        return np.where(kind == page.INDEX, _IGNORED, role)

    def _gather(self, sizes: Ints) -> None:
        section = 4 * self._column + self.role
        self._order = np.argsort(section, kind="stable")
        self._sections = np.searchsorted(section[self._order], np.arange(4 * len(self.leaves) + 1))
        # Each column starts on a boundary that suits any type.
        totals = np.bincount(self._column, sizes, len(self.leaves)).astype(np.int64)
        padding = np.cumsum(-totals % 64) - -totals % 64
        self._places = np.empty_like(sizes)
        self._places[self._order] = np.cumsum(sizes[self._order]) - sizes[self._order]
        self._places += padding[self._column]
        self._ends = self._places + sizes
        self._values = allocate(int(self._ends.max(initial=0)))
        copy_ranges(self.pages.plain, self._starts, self._copied, self._values, self._places)

        position = np.arange(len(sizes))
        dictionary = np.maximum.accumulate(np.where(self.role == _ENTRIES, position, -1))
        self._dictionary = dictionary
        has_one = (dictionary >= 0) & (self.chunk[dictionary] == self.chunk)
        entry_counts = np.where(has_one, self.counts[dictionary], 0)
        for column, leaf in enumerate(self.leaves):
            if len(some := self._pages(column, _INDICES, _INDICES)):
                count = int(self.counts[some].sum()) * (leaf in self._merged)
                self._indices[column] = allocate(4 * count).view(np.uint32)
                status = page.expand_dictionaries(
                    self.pages.plain,
                    self._starts[some],
                    self.pages.bounds[some + 1],
                    self.counts[some],
                    self._footer.leaves[leaf].stored_size,
                    self._values,
                    self._places[dictionary[some]],
                    entry_counts[some],
                    self._stored(some),
                    self._indices[column],
                )
                if status < 0:
                    raise DamagedError(_BAD_PAGE)

    def _pages(self, column: int, first_role: int, last_role: int) -> Ints:
        first, stop = 4 * column + first_role, 4 * column + last_role + 1
        return self._order[self._sections[first] : self._sections[stop]]

    def _stored(self, pages: Ints) -> Bytes:
        if not len(pages):
            return self._values[:0]
        return self._values[self._places[pages[0]] : self._ends[pages[-1]]]

    def columns(self) -> Iterator[tuple[Leaf, Cells, int]]:
        """Each column's values, and its number of rows."""
        for column, number in enumerate(self.leaves):
            leaf, pages = self._footer.leaves[number], self._pages(column, _PLAIN, _INDICES)
            rows = int(self.pages.table[page.ROWS, pages].sum())
            yield leaf, cells_from_stored(self._stored(pages), leaf), rows

    def page_rows(self) -> tuple[Ints, Ints]:
        """Each page's first row in its chunk, and its number of rows."""
        pieces, table = self._pieces, self.pages.table
        rows = data_rows(table)
        shifts = pieces.rows - np.cumsum(pieces.rows)
        if pieces.first_row is not None:
            shifts += pieces.first_row
        firsts = np.cumsum(rows) - rows + shifts[table[page.PIECE]]
        return firsts, np.where(self.role == _IGNORED, 0, rows)

    def _levels(self, number: int) -> Array:
        """1 for each row of a page that is not null."""
        kind, rows, levels = self.pages.table[[page.TYPE, page.ROWS, page.LEVELS], number].tolist()
        start, end = self.pages.bounds[number], self._starts[number]
        if kind == page.DATA_V1 and levels == page.BIT_PACKED:
            return np.unpackbits(self.pages.plain[start:end], count=rows)
        defined = np.empty(rows, np.uint32)
        page.unpack_levels(self.pages.plain, start + 4 * (kind == page.DATA_V1), end, defined)
        return defined

    def floats_at(self, number: int, leaf: Leaf, rows: Ints) -> Floats:
        """The values in some rows of one page, with NaN for null."""
        stored = self._values[self._places[number] : self._ends[number]]
        items = stored.view(f"V{leaf.stored_size}")
        if len(items) == self.pages.table[page.ROWS, number]:
            return cells_from_stored(items.take(rows).view(np.uint8), leaf).floats()
        defined, values = self._levels(number)[: rows[-1] + 1], np.full(len(rows), np.nan)
        present = defined[rows] == 1
        picked = items.take(np.cumsum(defined, dtype=np.int64)[rows[present]] - 1)
        values[present] = cells_from_stored(picked.view(np.uint8), leaf).floats()
        return values

    def mark(self, rules: Mapping[int, Rule], written: Written) -> None:
        """Mark the values and put them back in their pages. Notes the counts and extremes."""
        for column, (leaf, cells, rows) in enumerate(self.columns()):
            number = self.leaves[column]
            rule, pages = rules[number], self._pages(column, _PLAIN, _INDICES)
            written.counts[rule.planned.name] = Counts(rows, *rule.apply(cells))
            stored_from_cells(cells, leaf, self._stored(pages))
            written.extremes[number] = extremes_of(cells, self.counts[pages], self.chunk[pages])
            if len(stored := self._stored(self._pages(column, _ENTRIES, _ENTRIES))):
                rule.kernel(entries := cells_from_stored(stored, leaf), 1)
                stored_from_cells(entries, leaf, stored)
        copy_ranges(self._values, self._places, self._copied, self.pages.plain, self._starts)
        if self._merged and (self.role == _ENTRIES).any():
            self._merge_entries()

    def _merge_entries(self) -> None:
        """It depends on the entries alone, so tasks that share a dictionary agree."""
        from tabwm_fast.formats.parquet.dictionaries import Dictionaries, Users, merge_equal_entries

        for column, leaf in enumerate(self.leaves):
            pages = self._pages(column, _ENTRIES, _ENTRIES)
            if leaf not in self._merged or not len(pages):
                continue
            users = self._pages(column, _INDICES, _INDICES)
            users = users[self.counts[users] > 0]
            merge_equal_entries(
                self.pages,
                Dictionaries(
                    pages,
                    self._stored(pages),
                    self.counts[pages],
                    self._footer.leaves[leaf].stored_size,
                ),
                Users(
                    users,
                    self._dictionary[users],
                    self._starts[users],
                    self.counts[users],
                    self._indices.get(column),
                ),
            )


def _read(file: Input, pieces: Pieces) -> tuple[Bytes, Pieces]:
    data, places = file.read_ranges(pieces.start, pieces.size)
    return data, pieces._replace(start=places)


def decode(file: Input, footer: Footer, pieces: Pieces) -> Decoded:
    return Decoded(footer, *_read(file, pieces))


def rewrite(
    file: Input, footer: Footer, pieces: Pieces, marked: Array, rules: Mapping[int, Rule]
) -> Written:
    """Mark the pieces of `marked` chunks, and copy the others."""
    data, pieces = _read(file, pieces)
    is_marked = marked[pieces.chunk]
    copied = np.flatnonzero(~is_marked)
    starts, sizes = pieces.start[copied], pieces.size[copied]
    buffers = [
        [data.data[a:b]] for a, b in zip(starts.tolist(), (starts + sizes).tolist(), strict=True)
    ]
    blocks = np.stack([pieces.chunk[copied], sizes, sizes, 0 * sizes, np.full_like(sizes, COPIED)])
    written = Written(bytes_read=int(pieces.size[pieces.borrows_dictionary :].sum()))
    owners = copied
    if is_marked.any():
        leaves = np.unique(pieces.chunk[is_marked] % footer.width).tolist()
        merged = {leaf for leaf in leaves if rules[leaf].may_merge_values}
        decoded = Decoded(footer, data, pieces.take(is_marked), merged)
        decoded.mark(rules, written)
        table = decoded.pages.table
        changed = decoded.holds_values & (decoded.counts > 0)
        codec = decoded.pages.codecs_as_framed(footer.codec[decoded.chunk])
        bodies, *page_sizes = decoded.pages.encode(changed, codec)
        buffers += bodies
        page_blocks = np.stack([decoded.chunk, *page_sizes, data_rows(table), table[page.TYPE]])
        blocks = np.hstack([blocks, page_blocks])
        owners = np.append(copied, np.flatnonzero(is_marked)[table[page.PIECE]])
    order = np.argsort(owners, kind="stable")
    order = order[owners[order] >= pieces.borrows_dictionary]
    written.buffers = list(chain.from_iterable(map(buffers.__getitem__, order.tolist())))
    written.blocks = blocks[:, order]
    return written
