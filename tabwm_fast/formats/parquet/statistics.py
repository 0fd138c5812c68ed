"""The minimum and maximum in a chunk's statistics: read for planning, rebuilt after marking."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tabwm_fast.formats.parquet.footer import ColumnMeta, Footer
from tabwm_fast.formats.parquet.schema import (
    BYTE_ARRAY,
    FileMeta,
    Leaf,
    cells_from_stored,
    stored_form,
)
from tabwm_fast.formats.parquet.thrift import BOOL, ThriftValues, binaries
from tabwm_kernels.arrays import Array, Floats, Ints
from tabwm_kernels.method import kinds
from tabwm_kernels.method.cells import DTYPES, CellRuns
from tabwm_kernels.method.extremes import find_extremes
from tabwm_kernels.parquet.thrift import BINARY, I64, LIST, STRUCT

_NULL_COUNT, _DISTINCT_COUNT = 3, 4
_TYPE_ORDER, _TOTAL_ORDER = 1, 2
# For the minimum and the maximum: its field, the deprecated field, and the flag that it is exact.
_BOUNDS = ((6, 2, 8), (5, 1, 7))


class Extremes(NamedTuple):
    """The smallest and largest value in runs of cells, and each run's chunk."""

    chunk: Ints
    smallest: Array
    largest: Array


def _reduce(pick: np.ufunc, values: Array, starts: Ints) -> Array:
    if values.dtype.names is None or not len(starts):
        return pick.reduceat(values, starts) if len(starts) else values[:0]
    best = np.empty(len(starts), values.dtype)
    best["high"] = pick.reduceat(values["high"], starts)
    is_tied = values["high"] == np.repeat(best["high"], np.diff(starts, append=len(values)))
    worst = np.uint64(0 if pick is np.fmax else 2**64 - 1)
    best["low"] = pick.reduceat(np.where(is_tied, values["low"], worst), starts)
    return best


def extremes_of(cells: CellRuns, chunks: Ints) -> Extremes:
    """The extremes of each run that has a cell in use. `chunks` has each run's chunk."""
    raw, starts, edges, kind, _, uses = cells
    smallest, largest = np.empty((2, len(starts)), DTYPES[kind])
    found = smallest.view(np.uint8), largest.view(np.uint8)
    find_extremes(raw, starts, edges, kind, uses, *found, used := np.empty(len(starts), np.int64))
    filled = used > 0
    return Extremes(chunks[filled], smallest[filled], largest[filled])


def _has_signed_order(leaf: Leaf) -> bool:
    """Whether the deprecated fields, which compare as signed numbers or bytes, suit the column."""
    return leaf.number.kind in (kinds.FLOAT64, kinds.FLOAT32, kinds.INT32, kinds.INT64)


def _numbers(bounds: ThriftValues, footer: Footer) -> Floats:
    """Each chunk's bound as a float, with NaN for any that is absent or of another size."""
    numbers = np.full(len(bounds.starts), np.nan)
    for leaves in footer.alike:
        if (leaf := footer.leaves[leaves[0]]).physical == BYTE_ARRAY:
            continue
        chunks = footer.chunks_of(leaves)
        chunks = chunks[bounds.present[chunks] & (bounds.numbers[chunks] == leaf.stored_size)]
        stored = bounds.data[bounds.ends[chunks, None] + np.arange(-leaf.stored_size, 0)]
        numbers[chunks] = cells_from_stored(stored.ravel(), leaf).floats()
    return numbers


def _has_known_order(footer: Footer) -> Array:
    """Without a column order that we know, the format gives the newer bounds no meaning."""
    orders = footer.root.field(FileMeta.COLUMN_ORDERS, LIST).items(STRUCT)
    known = orders.field(_TYPE_ORDER, STRUCT).present | orders.field(_TOTAL_ORDER, STRUCT).present
    known = known if len(known) == footer.width else np.zeros(footer.width, bool)
    return np.tile(known, len(footer.group_rows))


class _Bound:
    """The minimum, or the maximum, of every chunk: in its field and in the deprecated one."""

    def __init__(self, structs: ThriftValues, footer: Footer, fields: tuple[int, int, int]) -> None:
        self.new_field, self.old_field, exact = fields
        new, old = (structs.field(field, BINARY) for field in fields[:2])
        self.has_new, self.has_old = new.present & _has_known_order(footer), old.present
        self.new = np.where(self.has_new, _numbers(new, footer), np.nan)
        self.old = _numbers(old, footer)
        flags = structs.field(exact, BOOL)
        self.is_inexact = flags.present & (flags.numbers == 0)


class ChunkStatistics:
    def __init__(self, footer: Footer) -> None:
        self._footer = footer
        self._structs = structs = footer.meta.field(ColumnMeta.STATISTICS, STRUCT)
        self._sides = [_Bound(structs, footer, fields) for fields in _BOUNDS]
        self._signed = np.zeros(len(footer.size), bool)
        signed = [number for number, leaf in footer.leaves.items() if _has_signed_order(leaf)]
        self._signed[footer.chunks_of(signed)] = True

    def _bounds_by_group(self) -> Iterator[tuple[Floats, np.ufunc, float]]:
        """The minima, and then the maxima, of each row group's chunks; and how to combine them."""
        footer = self._footer
        is_empty = footer.values <= self._structs.field(_NULL_COUNT, I64).numbers
        minimum, maximum = self._sides
        for side, pick, neutral in ((minimum, np.minimum, np.inf), (maximum, np.maximum, -np.inf)):
            bounds = np.where(side.has_new | ~self._signed, side.new, side.old)
            bounds = np.where(side.is_inexact | np.isinf(bounds), np.nan, bounds)
            by_group = np.where(is_empty, neutral, bounds).reshape(-1, max(footer.width, 1))
            yield by_group, pick, neutral

    def stated_ranges(self) -> dict[str, tuple[float, float]]:
        """The range of each column for which every chunk states an exact and finite one."""
        low, high = (
            pick.reduce(by_group, axis=0, initial=neutral).tolist()
            for by_group, pick, neutral in self._bounds_by_group()
        )
        leaves = self._footer.leaves.items()
        return {leaf.name: (low[n], high[n]) for n, leaf in leaves if low[n] <= high[n]}

    def ranges_by_file(self, names: Sequence[str]) -> Floats:
        footer = self._footer
        numbers = {leaf.name: number for number, leaf in footer.leaves.items()}
        present = [at for at, name in enumerate(names) if name in numbers]
        files = np.repeat(np.arange(footer.file_count), footer.groups_per_file)
        ranges = np.full((footer.file_count, len(names), 2), np.nan)
        for side, (by_group, pick, neutral) in enumerate(self._bounds_by_group()):
            bounds = np.full((footer.file_count, len(present)), neutral)
            with np.errstate(invalid="ignore"):  # NaN stands for a bound that is not stated.
                pick.at(bounds, files, by_group[:, [numbers[names[at]] for at in present]])
            ranges[:, present, side] = bounds
        return ranges

    def rebuilt(self, marked: Array, found: list[tuple[int, Extremes]]) -> ThriftValues:
        """Every chunk's statistics, with the bounds of marked chunks replaced."""
        structs = self._structs.edit(_DISTINCT_COUNT, drop=marked)
        by_size: dict[int, list[tuple[Leaf, Extremes]]] = {}
        alike: dict[int, list[Extremes]] = {}
        for number, extremes in found:
            alike.setdefault(self._footer.layout[number], []).append(extremes)
        for layout, parts in alike.items():
            leaf = self._footer.leaves[self._footer.alike[layout][0]]
            chunks, smallest, largest = (np.concatenate(side) for side in zip(*parts, strict=True))
            order = np.argsort(chunks, kind="stable")
            chunks, starts = np.unique(chunks[order], return_index=True)
            lows = _reduce(np.fmin, smallest[order], starts)
            highs = _reduce(np.fmax, largest[order], starts)
            by_size.setdefault(leaf.stored_size, []).append((leaf, Extremes(chunks, lows, highs)))
        for columns in by_size.values():
            for side in (0, 1):
                structs = self._replace_bounds(structs, side, columns)
        return structs

    def _replace_bounds(
        self, structs: ThriftValues, side: int, columns: list[tuple[Leaf, Extremes]]
    ) -> ThriftValues:
        count, bound = len(structs.starts), self._sides[side]
        chunks = np.concatenate([extremes.chunk for _, extremes in columns])
        rows = [stored_form(extremes[1 + side].view(np.uint8), leaf) for leaf, extremes in columns]
        bounds = binaries(np.vstack(rows)).placed(chunks, count)
        # Zeros and NaNs never move, so the writer's own way of stating them still holds.
        is_float, unchanged = np.zeros((2, count), bool)
        for leaf, extremes in columns:
            if leaf.number.is_float:
                is_float[extremes.chunk] = True
                unchanged[extremes.chunk] = ~(np.abs(extremes[1 + side]) > 0)
        put_new = bound.has_new & ~unchanged & ~(is_float & np.isnan(bound.new))
        put_old = bound.has_old & ~unchanged & ~(is_float & np.isnan(bound.old)) & self._signed
        drop_new, drop_old = bounds.present & ~bound.has_new, bounds.present & ~self._signed
        structs = structs.edit(bound.new_field, bounds, put=put_new, drop=drop_new)
        return structs.edit(bound.old_field, bounds, put=put_old, drop=drop_old)
