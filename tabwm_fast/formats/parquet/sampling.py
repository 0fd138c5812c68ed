"""Sample a file's columns, and some whole rows, by decoding a few pages from all over it."""

from collections.abc import Iterator
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from tabwm_fast.formats.parquet.decoded import DecodedPages, ExpandedColumns, edges_of
from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.pages import data_rows
from tabwm_fast.formats.parquet.tasks import (
    ByteRanges,
    batched,
    decoded_sizes,
    find_pages,
    ranges_of_pages,
)
from tabwm_fast.formats.parquet.via_pyarrow import ChunkSlice, cells_of_slice
from tabwm_fast.model.sampling import RowSample, RowSampler, spaced_indices
from tabwm_fast.storage.input import RangeReader
from tabwm_kernels.arrays import Ints

_ROWS_PER_WINDOW, _MOST_WINDOWS, _CHUNKS_PER_TASK = 4096, 96, 8
_WHOLE_CHUNK_BYTES = 1 << 20
# Each page before a stretch costs a read of its header. After this many cells, most writers have
# given up on a large dictionary, which would cost more.
_QUICK_OFFSET, _QUICK_STRETCH = 300_000, 2048


class PageWindows(NamedTuple):
    """Stretches of `length` rows that start at `rows` in some chunks of one row group."""

    chunks: list[int]
    rows: Ints
    length: int

    def _ranges_of(self, file: RangeReader, footer: Footer, chunk: int) -> tuple[ByteRanges, int]:
        """The ranges of the pages to read in one chunk, and roughly their decoded size."""
        # Pages count each item of a list as a row.
        per_row = footer.values[chunk] / footer.group_rows[chunk // footer.width]
        rows = (self.rows * per_row).astype(np.int64)
        table = find_pages(file, footer, chunk, int(rows.max()) + self.length)
        ends = data_rows(table).cumsum()
        wanted = np.zeros(len(ends) + 2, bool)
        for row in rows.tolist():
            first, last = ends.searchsorted([row, row + self.length - 1], side="right")
            wanted[1 + first : 2 + min(last, len(ends) - 1)] = True
        edges = (wanted[1:] != wanted[:-1]).nonzero()[0].reshape(-1, 2).tolist()
        ranges = ranges_of_pages(chunk, table, [slice(*edge) for edge in edges])
        return ranges, int(ranges.size.sum() + 8 * ranges.rows.sum())

    def ranges(self, file: RangeReader, footer: Footer) -> Iterator[ByteRanges]:
        each, sizes = zip(*(self._ranges_of(file, footer, c) for c in self.chunks), strict=True)
        return (ByteRanges.joined(each[run]) for run in batched(np.array(sizes)))


class RowSpans(NamedTuple):
    """Stretches of `length` rows that start at these rows of a file."""

    starts: Ints
    length: int

    def thinned(self, count: int) -> "RowSpans":
        return self._replace(starts=self.starts[spaced_indices(len(self.starts), count)])


def choose_spans(footer: Footer, size: int, columns: int, cells: int) -> RowSpans | None:
    """The rows to sample in columns of about `cells` cells. None means all of them."""
    if cells <= 4 * size:
        return None
    windows = min(size // _ROWS_PER_WINDOW, max(8, _MOST_WINDOWS // max(columns, 1)))
    count = max(2, windows, 2 * size * len(footer.group_rows) // cells)
    return RowSpans(spaced_indices(int(footer.group_rows.sum()), count), -(-size // count))


def choose_quick_spans(footer: Footer, leaves: list[int], size: int) -> RowSpans:
    """A few stretches that are quick to reach, in row groups from all over the file."""
    filled = np.flatnonzero(rows := footer.group_rows)
    count = max(size // _QUICK_STRETCH, -(-size * len(filled) // int(rows.sum())))
    groups = filled[spaced_indices(len(filled), min(count, _MOST_WINDOWS))]
    cells = footer.values[footer.chunks_of(leaves, groups)].reshape(len(groups), -1).max(axis=1)
    offsets = np.minimum(rows[groups] // 2, _QUICK_OFFSET * rows[groups] // np.maximum(cells, 1))
    return RowSpans((np.cumsum(rows) - rows)[groups] + offsets, -(-size // len(groups)))


def choose_sample(
    footer: Footer, leaves: list[int], spans: RowSpans | None
) -> tuple[Ints, list[PageWindows]]:
    """The chunks to read whole, and windows into the chunks that are too large for that."""
    if spans is None:
        return footer.chunks_of(leaves), []
    ends = np.cumsum(footer.group_rows)
    groups = np.searchsorted(ends, spans.starts, side="right")
    rows = spans.starts - (ends - footer.group_rows)[groups]
    chunks = footer.chunks_of(leaves, np.unique(groups))
    chunks = chunks[footer.values[chunks] > 0]
    large = (decoded_sizes(footer, chunks) > _WHOLE_CHUNK_BYTES) & footer.direct[chunks]
    windows = []
    for group, own in groupby(chunks[large].tolist(), lambda chunk: chunk // footer.width):
        while some := list(islice(own, _CHUNKS_PER_TASK)):
            windows.append(PageWindows(some, rows[groups == group], spans.length))
    return chunks[~large], windows


_LEAST_SPANS, _MOST_ROWS = 4, 1 << 14


class RowPicker:
    """Collects a sample of whole rows from decoded pages. Threads fill separate cells of it."""

    def __init__(self, footer: Footer, sampler: RowSampler, sampled: RowSpans | None) -> None:
        self._footer, self._ends = footer, np.cumsum(footer.group_rows)
        self._total = int(footer.group_rows.sum())
        row_of = {name: row for row, name in enumerate(sampler.names)}
        self._row_of = np.full(footer.width, -1)
        self._row_of[list(footer.leaves)] = [row_of.get(c.name, -1) for c in footer.leaves.values()]
        self.spans = sampled and self._narrowed(sampled, min(sampler.size, _MOST_ROWS))
        if self.spans is None:
            self._wanted = sampler.wanted(0, self._total)
        else:
            starts, length = self.spans
            rows = starts[:, None] + np.arange(length)
            group_ends = self._ends[self._ends.searchsorted(starts, "right")]
            rows = np.sort(rows[rows < group_ends[:, None]])
            self._wanted = rows[edges_of(rows)[:-1]]  # `np.unique` takes many times as long.
        self._values = np.full((len(sampler.names), len(self._wanted)), np.nan)

    def _narrowed(self, sampled: RowSpans, rows: int) -> RowSpans:
        usable = max(1, min(sampled.length, self._total // len(self._ends) // 2))
        some = sampled.thinned(max(_LEAST_SPANS, rows // usable))
        return some._replace(length=min(sampled.length, -(-rows // len(some.starts))))

    def _group_starts(self, chunks: Ints) -> Ints:
        starts: Ints = (self._ends - self._footer.group_rows)[chunks // self._footer.width]
        return starts

    def from_pages(self, decoded: DecodedPages, expanded: ExpandedColumns) -> None:
        pages = expanded.pages
        firsts = decoded.first_rows()[pages] + self._group_starts(decoded.chunk[pages])
        counts = decoded.rows[pages]
        lows, highs = self._wanted.searchsorted([firsts, firsts + counts])
        columns = self._row_of[decoded.leaf[pages]]
        hits = (highs - lows) * (columns >= 0)
        places = np.arange(hits.sum()) + (lows + hits - hits.cumsum()).repeat(hits)
        values = decoded.floats_at(expanded, hits, self._wanted[places] - firsts.repeat(hits))
        self._values.put(places + (columns * len(self._wanted)).repeat(hits), values)

    def from_slice(self, part: ChunkSlice) -> None:
        leaf = self._footer.leaves[part.chunk % self._footer.width]
        first = part.first_row + int(self._group_starts(np.array(part.chunk)))
        low, high = self._wanted.searchsorted([first, first + len(part.array)])
        if high > low and (row := self._row_of[part.chunk % self._footer.width]) >= 0:
            offsets = self._wanted[low:high] - first
            cells, valid = cells_of_slice(part.array.slice(0, offsets[-1] + 1), leaf)
            values = np.full(len(valid), np.nan)
            values[valid] = cells.floats()
            self._values[row, low:high] = values[offsets]

    def rows(self) -> RowSample:
        return RowSample(self._values, self._total)
