"""The minimum and maximum in a chunk's statistics: read for planning, rebuilt after marking."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tabwm_fast.formats.parquet.footer import BYTE_ARRAY, Footer, Leaf, Meta
from tabwm_fast.formats.parquet.stored import as_stored, cells_from_stored
from tabwm_fast.formats.parquet.thrift import BOOL, Values, binaries
from tabwm_kernels import storage
from tabwm_kernels.dispatch import Cells
from tabwm_kernels.jit import Array, Floats, Ints
from tabwm_kernels.thrift import BINARY, I64, STRUCT

_NULL_COUNT, _DISTINCT_COUNT = 3, 4
# For the minimum and the maximum: its field, the deprecated field, and the flag that it is exact.
_BOUNDS = ((6, 2, 8), (5, 1, 7))
_DTYPES = {
    storage.FLOAT64: "f8",
    storage.FLOAT32: "f4",
    storage.FLOAT16: "f2",
    storage.INT32: "i4",
    storage.INT64: "i8",
    storage.UINT32: "u4",
    storage.UINT64: "u8",
    storage.INT128: [("low", "u8"), ("high", "i8")],
}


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
    in_the_running = values["high"] == np.repeat(best["high"], np.diff(starts, append=len(values)))
    worst = np.uint64(0 if pick is np.fmax else 2**64 - 1)
    best["low"] = pick.reduceat(np.where(in_the_running, values["low"], worst), starts)
    return best


def extremes_of(cells: Cells, counts: Ints, chunks: Ints) -> Extremes:
    """The cells hold no nulls, and fall into runs of these lengths."""
    values = cells.raw.view(np.dtype(_DTYPES[cells.kind]))  # type: ignore[call-overload]
    starts = (np.cumsum(counts) - counts)[counts > 0]
    return Extremes(chunks[counts > 0], *(_reduce(p, values, starts) for p in (np.fmin, np.fmax)))


def _has_signed_order(leaf: Leaf) -> bool:
    """Whether the deprecated fields, which compare as signed numbers or bytes, suit the column."""
    return leaf.number.kind in (storage.FLOAT64, storage.FLOAT32, storage.INT32, storage.INT64)


def _numbers(bounds: Values, leaf: Leaf) -> Floats:
    """Stored bounds as floats, with NaN for any that is absent or of another size."""
    usable = bounds.present & (bounds.numbers == leaf.stored_size) & (leaf.physical != BYTE_ARRAY)
    stored = bounds.data[bounds.ends[usable, None] + np.arange(-leaf.stored_size, 0)]
    numbers = np.full(len(usable), np.nan)
    numbers[usable] = cells_from_stored(stored.ravel(), leaf).floats()
    return numbers


class Statistics:
    def __init__(self, footer: Footer) -> None:
        self._footer = footer
        self._structs = structs = footer.meta.field(Meta.STATISTICS, STRUCT)
        self._fields = [
            (structs.field(new, BINARY), structs.field(old, BINARY), structs.field(exact, BOOL))
            for new, old, exact in _BOUNDS
        ]
        nulls = structs.field(_NULL_COUNT, I64)
        self._has_values = footer.values > nulls.numbers

    def stated_range(self, number: int) -> tuple[float, float] | None:
        """A column's range, if every chunk states an exact and finite one."""
        leaf, chunks = self._footer.leaves[number], self._footer.chunks_of([number])
        chunks = chunks[self._has_values[chunks]]
        sides = []
        for new, old, exact in self._fields:
            use_old = _has_signed_order(leaf) and not new.present[chunks].all()
            bounds = _numbers((old if use_old else new).take(chunks), leaf)
            flags = exact.take(chunks)
            if not np.isfinite(bounds).all() or (flags.present & (flags.numbers == 0)).any():
                return None
            sides.append(bounds)
        return float(sides[0].min(initial=np.inf)), float(sides[1].max(initial=-np.inf))

    def rebuilt(self, marked: Array, found: Mapping[int, list[Extremes]]) -> Values:
        """Every chunk's statistics, with the bounds of marked chunks replaced."""
        structs = self._structs.edit(_DISTINCT_COUNT, drop=marked)
        by_size: dict[int, list[tuple[Leaf, Extremes]]] = {}
        for number, parts in found.items():
            chunks, smallest, largest = (np.concatenate(side) for side in zip(*parts, strict=True))
            order = np.argsort(chunks, kind="stable")
            chunks, starts = np.unique(chunks[order], return_index=True)
            sides = (
                _reduce(np.fmin, smallest[order], starts),
                _reduce(np.fmax, largest[order], starts),
            )
            leaf = self._footer.leaves[number]
            by_size.setdefault(leaf.stored_size, []).append((leaf, Extremes(chunks, *sides)))
        for columns in by_size.values():
            for side in (0, 1):
                structs = self._replace_bounds(structs, side, columns)
        return structs

    def _replace_bounds(
        self, structs: Values, side: int, columns: list[tuple[Leaf, Extremes]]
    ) -> Values:
        count, (new, old, _) = len(structs.starts), self._fields[side]
        put_new, put_old, drop_old = np.zeros((3, count), bool)
        rows = []
        for leaf, extremes in columns:
            chunks, raw = extremes.chunk, extremes[1 + side].view(np.uint8)
            rows.append(as_stored(raw, leaf))
            replace_new = replace_old = np.ones(len(chunks), bool)
            if leaf.number.is_float:
                # Zeros and NaNs never move, so the writer's own way of stating them still holds.
                bound = extremes[1 + side]
                ordinary = (bound != 0) & ~np.isnan(bound)
                replace_new = ordinary & ~np.isnan(_numbers(new.take(chunks), leaf))
                replace_old = ordinary & ~np.isnan(_numbers(old.take(chunks), leaf))
            put_new[chunks] = replace_new
            put_old[chunks] = replace_old & _has_signed_order(leaf)
            drop_old[chunks] = not _has_signed_order(leaf)
        chunks = np.concatenate([extremes.chunk for _, extremes in columns])
        bounds = binaries(np.vstack(rows)).placed(chunks, count)
        structs = structs.edit(_BOUNDS[side][0], bounds, put=put_new & new.present)
        return structs.edit(_BOUNDS[side][1], bounds, put=put_old & old.present, drop=drop_old)
