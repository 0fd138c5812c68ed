"""A run of stored numbers: what the kernels mark and count, and what samples are taken from."""

from typing import NamedTuple

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Floats, Ints
from tabwm_kernels.intrinsics import copy_ranges
from tabwm_kernels.method.kinds import FLOAT64, INT128

NO_NULLS: Bytes = np.empty(0, np.uint8)
ONCE_EACH: Array = np.empty(0, np.uint32)
_WIDE = np.dtype([("low", "u8"), ("high", "i8")])
# By kind.
DTYPES = [np.dtype(each) for each in ("f8", "f4", "f2", "i1", "i2", "i4", "i8", _WIDE)]
DTYPES += map(np.dtype, ("u1", "u2", "u4", "u8"))


class Cells(NamedTuple):
    """Stored numbers in Arrow's layout: their bytes, and a bitmap of those that are not null."""

    raw: Bytes
    validity: Bytes = NO_NULLS
    first_bit: int = 0
    kind: int = FLOAT64
    unit: float = 1.0
    # For a dictionary's entries: the number of rows that each stands for.
    uses: Array = ONCE_EACH

    @property
    def length(self) -> int:
        return len(self.raw) // DTYPES[self.kind].itemsize

    @property
    def items(self) -> Array:
        return self.raw.view(DTYPES[self.kind])

    def part(self, start: int, stop: int) -> "Cells":
        raw, validity, first_bit, kind, unit, uses = self
        size = DTYPES[kind].itemsize
        raw = raw[start * size : stop * size]
        return Cells(raw, validity, first_bit + start, kind, unit, uses[start:stop])

    def _widened(self, items: Array) -> Floats:
        if self.kind == FLOAT64:
            return items if items.base is None else items.copy()
        if self.kind == INT128:
            low = items["low"].view(np.int64)
            values: Floats = (items["high"] - (low >> 63)) * 2.0**64 + low
        else:
            with np.errstate(invalid="ignore"):  # A signalling NaN.
                values = items.astype(np.float64)
        return values if self.unit == 1 else np.divide(values, self.unit, out=values)

    def floats(self, start: int = 0, stop: int | None = None) -> Floats:
        """The cells in a range as float64, with NaN for null."""
        values = self._widened(self.items[start:stop])
        if len(self.validity):
            byte, lead = divmod(self.first_bit + start, 8)
            nulls = ~self.validity[byte : byte + len(values) // 8 + 2]
            is_null = np.unpackbits(nulls, count=lead + len(values), bitorder="little")[lead:]
            values[is_null.view(bool).nonzero()] = np.nan
        return values

    def floats_at(self, rows: Ints) -> Floats:
        values = self._widened(self.items.take(rows))
        if len(self.validity):
            bits = rows + self.first_bit
            values[self.validity[bits >> 3] >> (bits & 7) & 1 == 0] = np.nan
        return values


class CellRuns(NamedTuple):
    """Cells without nulls that lie in several stretches of one buffer, as in the pages of a file.

    Run i starts at byte `starts[i]`, and holds the cells from `edges[i]` to `edges[i + 1]`.
    """

    raw: Bytes
    starts: Ints
    edges: Ints
    kind: int = FLOAT64
    unit: float = 1.0
    uses: Array = ONCE_EACH

    @classmethod
    def of(cls, cells: Cells, edges: Ints | None = None) -> "CellRuns":
        """Cells that have no nulls, cut at `edges`."""
        edges = np.array([0, cells.length]) if edges is None else edges
        starts = edges[:-1] * DTYPES[cells.kind].itemsize
        return cls(cells.raw, starts, edges, cells.kind, cells.unit, cells.uses)

    @property
    def length(self) -> int:
        return int(self.edges[-1])

    def part(self, start: int, stop: int) -> "CellRuns":
        first = int(self.edges.searchsorted(start, "right")) - 1
        edges = self.edges[first : max(first, int(self.edges.searchsorted(stop))) + 1] - start
        starts = self.starts[first : first + len(edges) - 1].copy()
        starts[:1] -= edges[0] * DTYPES[self.kind].itemsize
        edges[0], edges[-1] = 0, min(stop, self.length) - start
        return CellRuns(self.raw, starts, edges, self.kind, self.unit, self.uses[start:stop])

    def _byte_spans(self) -> tuple[Ints, Ints]:
        """Each run's size, and its place once they are joined."""
        edges = self.edges * DTYPES[self.kind].itemsize
        return edges[1:] - edges[:-1], edges[:-1]

    def joined(self) -> Cells:
        """A copy of the cells, side by side."""
        raw, (sizes, places) = (
            np.empty(self.length * DTYPES[self.kind].itemsize, np.uint8),
            self._byte_spans(),
        )
        copy_ranges(self.raw, self.starts, sizes, raw, places)
        return Cells(raw, NO_NULLS, 0, self.kind, self.unit, self.uses)

    def put_back(self, joined: Cells) -> None:
        sizes, places = self._byte_spans()
        copy_ranges(joined.raw, places, sizes, self.raw, self.starts)

    def floats(self, start: int, stop: int) -> Floats:
        return self.part(start, stop).joined().floats()

    def floats_at(self, rows: Ints) -> Floats:
        runs, size = self.edges.searchsorted(rows, "right") - 1, DTYPES[self.kind].itemsize
        starts = self.starts[runs] + (rows - self.edges[runs]) * size
        return self._replace(starts=starts, edges=np.arange(len(rows) + 1)).joined().floats()


AnyCells = Cells | CellRuns
