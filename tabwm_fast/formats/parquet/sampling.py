"""Choose pages from all over a file, to sample its columns without reading them whole."""

from collections.abc import Iterator
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.pages import data_rows
from tabwm_fast.formats.parquet.tasks import Pieces, batched, find_pages, pieces_of_pages, weights
from tabwm_fast.model.sampling import spread
from tabwm_fast.storage.input import Ranges
from tabwm_kernels.jit import Ints

_ROWS_PER_WINDOW, _MOST_WINDOWS, _CHUNKS_PER_TASK = 4096, 96, 8
_WHOLE_CHUNK_BYTES = 1 << 20


class Windows(NamedTuple):
    """Stretches of `length` rows that start at `rows` in some chunks of one row group."""

    chunks: list[int]
    rows: Ints
    length: int

    def _pieces_of(self, file: Ranges, footer: Footer, chunk: int) -> tuple[Pieces, int]:
        """With about the bytes that they take up once decoded."""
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
        pieces = pieces_of_pages(chunk, table, [slice(*edge) for edge in edges])
        return pieces, int(pieces.size.sum() + 8 * pieces.rows.sum())

    def pieces(self, file: Ranges, footer: Footer) -> Iterator[Pieces]:
        each, sizes = zip(*(self._pieces_of(file, footer, c) for c in self.chunks), strict=True)
        return (Pieces.joined(each[run]) for run in batched(np.array(sizes)))


class Stretches(NamedTuple):
    """Stretches of `length` rows that start at these rows of a file."""

    starts: Ints
    length: int

    def thinned(self, count: int) -> "Stretches":
        return self._replace(starts=self.starts[spread(len(self.starts), count)])


def choose_stretches(footer: Footer, size: int, columns: int, cells: int) -> Stretches | None:
    """For columns of about so many `cells`. None if they are small enough to read whole."""
    if cells <= 4 * size:
        return None
    windows = min(size // _ROWS_PER_WINDOW, max(8, _MOST_WINDOWS // max(columns, 1)))
    count = max(2, windows, 2 * size * len(footer.group_rows) // cells)
    return Stretches(spread(int(footer.group_rows.sum()), count), -(-size // count))


def choose_sample(
    footer: Footer, leaves: list[int], stretches: Stretches | None
) -> tuple[Ints, list[Windows]]:
    """The chunks to read whole, and windows into the chunks that are too large for that."""
    if stretches is None:
        return footer.chunks_of(leaves), []
    ends = np.cumsum(footer.group_rows)
    groups = np.searchsorted(ends, stretches.starts, side="right")
    rows = stretches.starts - (ends - footer.group_rows)[groups]
    chunks = footer.chunks_of(leaves, np.unique(groups))
    chunks = chunks[footer.values[chunks] > 0]
    large = (weights(footer, chunks) > _WHOLE_CHUNK_BYTES) & footer.direct[chunks]
    windows = []
    for group, own in groupby(chunks[large].tolist(), lambda chunk: chunk // footer.width):
        while some := list(islice(own, _CHUNKS_PER_TASK)):
            windows.append(Windows(some, rows[groups == group], stretches.length))
    return chunks[~large], windows
