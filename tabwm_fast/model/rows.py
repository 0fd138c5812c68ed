"""A bounded sample of whole rows, to see how columns bear on each other.

It takes stretches of consecutive rows, so that it also shows what ties a row to the next.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tabwm_kernels.jit import Array, Floats, Ints

_LONGEST_STRETCH = 256


class Rows(NamedTuple):
    """`values[i]` is column i, with NaN for null. They stand for `total` rows."""

    values: Floats
    total: int


@lru_cache(maxsize=4)
def _stretches(start: int, stop: int, length: int, stride: int) -> Ints:
    starts = np.arange(start - start % (length * stride), stop, length * stride)
    rows: Ints = (starts[:, None] + np.arange(length)).ravel()
    rows.flags.writeable = False
    return rows[rows.searchsorted(start) : rows.searchsorted(stop)]


class RowSampler:
    """Which rows it keeps depends only on their number, not on the batches that they come in."""

    def __init__(self, names: Iterable[str], size: int | None = None) -> None:
        self.names = list(names)
        self.size = size or max(512, min(1 << 16, (1 << 18) // max(len(self.names), 1)))
        self._stretch = min(_LONGEST_STRETCH, self.size // 8)
        self._seen = dict.fromkeys(self.names, 0)
        self._held: dict[str, list[tuple[Ints, Floats]]] = {name: [] for name in self.names}
        self._parts: list[Rows] = []

    def _stride(self, total: int) -> int:
        """One stretch in this many is kept. It only doubles, so no dropped row is wanted later."""
        return 1 << max(0, (total - 1) // self.size).bit_length()

    def _is_kept(self, rows: Ints, total: int) -> Array:
        kept: Array = rows // self._stretch % self._stride(total) == 0
        return kept

    def wanted(self, start: int, stop: int) -> Ints:
        """The rows to keep from this range, if the table ends there."""
        return _stretches(start, stop, self._stretch, self._stride(stop))

    def add(self, names: Sequence[str], length: int, pick: Callable[[str, Ints], Floats]) -> None:
        """The next `length` rows of these columns. `pick` gets a column's values in some."""
        if not names:
            return
        start = self._seen[names[0]]
        rows = self.wanted(start, stop := start + length)
        offsets, thinner = rows - start, self._stride(stop) > self._stride(start)
        for name in names:
            self._seen[name], held = stop, self._held[name]
            if thinner and held:
                numbers, values = map(np.concatenate, zip(*held, strict=True))
                kept = self._is_kept(numbers, stop)
                held[:] = [(numbers[kept], values[kept])]
            if len(rows):
                held.append((rows, pick(name, offsets)))

    def add_part(self, part: Rows) -> None:
        """Rows that were sampled elsewhere, such as from one file of many."""
        self._parts.append(part)
        if sum(part.values.shape[1] for part in self._parts) > 4 * self.size:
            self._parts = [self.rows()]

    def rows(self) -> Rows:
        return self._joined_parts() if self._parts else self._added_rows()

    def _added_rows(self) -> Rows:
        total = max(self._seen.values(), default=0)
        values = np.full((len(self.names), len(self.wanted(0, total))), np.nan)
        for column, held in zip(values, self._held.values(), strict=True):
            if held:
                np.concatenate([piece for _, piece in held], out=column)
        return Rows(values, total)

    def _joined_parts(self) -> Rows:
        """Each part gets its share, so that rows which came late do not crowd out the others."""
        total, pieces = sum(part.total for part in self._parts), []
        for values, stands_for in self._parts:
            share = max(self._stretch, self.size * stands_for // max(total, 1))
            stride = max(1, -(-values.shape[1] // share))
            kept = np.arange(values.shape[1]) // self._stretch % stride == 0
            pieces.append(values if stride == 1 else values[:, kept])
        joined = np.hstack(pieces)
        if joined.shape[1] > 2 * self.size:
            joined = joined[:, self.wanted(0, joined.shape[1])]
        return Rows(np.ascontiguousarray(joined), total)
