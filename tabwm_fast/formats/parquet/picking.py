"""Pick whole rows out of the pages that are decoded to sample a file."""

import numpy as np

from tabwm_fast.formats.parquet.decoded import Band, Decoded
from tabwm_fast.formats.parquet.footer import Footer
from tabwm_fast.formats.parquet.sampling import Stretches
from tabwm_fast.formats.parquet.via_pyarrow import Slice, cells_of_slice
from tabwm_fast.model.rows import Rows, RowSampler
from tabwm_kernels.jit import Ints

_LEAST_STRETCHES, _MOST_ROWS = 4, 1 << 14


class RowPicker:
    """Tasks fill it side by side, each in its own cells."""

    def __init__(self, footer: Footer, sampler: RowSampler, sampled: Stretches | None) -> None:
        self._footer, self._ends = footer, np.cumsum(footer.group_rows)
        self._total = int(footer.group_rows.sum())
        row_of = {name: row for row, name in enumerate(sampler.names)}
        self._row_of = np.full(footer.width, -1)
        self._row_of[list(footer.leaves)] = [row_of.get(c.name, -1) for c in footer.leaves.values()]
        self.stretches = sampled and self._narrowed(sampled, min(sampler.size, _MOST_ROWS))
        if self.stretches is None:
            self._wanted = sampler.wanted(0, self._total)
        else:
            starts, length = self.stretches
            rows = starts[:, None] + np.arange(length)
            group_ends = self._ends[self._ends.searchsorted(starts, "right")]
            self._wanted = np.unique(rows[rows < group_ends[:, None]])
        self._values = np.full((len(sampler.names), len(self._wanted)), np.nan)

    def _narrowed(self, sampled: Stretches, rows: int) -> Stretches:
        usable = max(1, min(sampled.length, self._total // len(self._ends) // 2))
        some = sampled.thinned(max(_LEAST_STRETCHES, rows // usable))
        return some._replace(length=min(sampled.length, -(-rows // len(some.starts))))

    def _group_starts(self, chunks: Ints) -> Ints:
        starts: Ints = (self._ends - self._footer.group_rows)[chunks // self._footer.width]
        return starts

    def from_pages(self, decoded: Decoded, band: Band) -> None:
        firsts, counts = (each[band.pages] for each in decoded.page_rows())
        firsts = firsts + self._group_starts(decoded.chunk[band.pages])
        lows, highs = self._wanted.searchsorted([firsts, firsts + counts])
        columns = self._row_of[decoded.leaf[band.pages]]
        hits = (highs - lows) * (columns >= 0)
        places = np.arange(hits.sum()) + (lows + hits - hits.cumsum()).repeat(hits)
        values = decoded.floats_at(band, hits, self._wanted[places] - firsts.repeat(hits))
        self._values.put(places + (columns * len(self._wanted)).repeat(hits), values)

    def from_slice(self, part: Slice) -> None:
        leaf = self._footer.leaves[part.chunk % self._footer.width]
        first = part.first_row + int(self._group_starts(np.array(part.chunk)))
        low, high = self._wanted.searchsorted([first, first + len(part.array)])
        if high > low and (row := self._row_of[part.chunk % self._footer.width]) >= 0:
            offsets = self._wanted[low:high] - first
            cells, valid = cells_of_slice(part.array.slice(0, offsets[-1] + 1), leaf)
            values = np.full(len(valid), np.nan)
            values[valid] = cells.floats()
            self._values[row, low:high] = values[offsets]

    def rows(self) -> Rows:
        return Rows(self._values, self._total)
