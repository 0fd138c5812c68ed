"""The way into the kernels that mark and count: it picks a serial kernel or its parallel driver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tabwm_kernels.jit import Array, Bytes, Floats, Ints
from tabwm_kernels.method.embed import embed_serial
from tabwm_kernels.method.host import (
    is_main_thread,
    may_enter_numba_threads,
    on_threads,
    start_method_left_open,
)
from tabwm_kernels.method.kinds import FLOAT64, ITEM_SIZES, load
from tabwm_kernels.method.tally import tally_serial

NO_NULLS: Bytes = np.empty(0, np.uint8)
_ITEMS = [np.dtype(f"V{size}") for size in ITEM_SIZES]
_PARALLEL_FROM_BYTES = 1 << 20


class Cells(NamedTuple):
    """A run of stored numbers, laid out as Arrow lays them out."""

    raw: Bytes
    validity: Bytes = NO_NULLS
    first_bit: int = 0
    kind: int = FLOAT64
    unit: float = 1.0

    @property
    def length(self) -> int:
        return len(self.raw) // _ITEMS[self.kind].itemsize

    def floats(self, start: int = 0, stop: int | None = None) -> Floats:
        """The cells in a range as float64, with NaN for null."""
        stop = self.length if stop is None else min(stop, self.length)
        out = np.empty(max(stop - start, 0))
        load(*self, start, out)
        return out

    def floats_at(self, rows: Ints) -> Floats:
        picked = self.raw.view(_ITEMS[self.kind]).take(rows).view(np.uint8)
        load(picked, NO_NULLS, 0, self.kind, self.unit, 0, values := np.empty(len(rows)))
        if len(self.validity):
            bits = rows + self.first_bit
            values[self.validity[bits >> 3] >> (bits & 7) & 1 == 0] = np.nan
        return values


def _is_worth_sharing(cells: Cells, threads: int) -> bool:
    return threads > 1 and len(cells.raw) >= _PARALLEL_FROM_BYTES and is_main_thread()


def _shares(cells: Cells, parts: int) -> list[Cells]:
    size, step = ITEM_SIZES[cells.kind], -(-cells.length // parts)
    return [
        cells._replace(
            raw=cells.raw[start * size :][: step * size], first_bit=cells.first_bit + start
        )
        for start in range(0, cells.length, step)
    ]


def _marked_on_threads(
    serial: Callable[..., tuple[int, int]], cells: Cells, threads: int, *rest: object
) -> tuple[int, int]:
    counts = on_threads(lambda share: serial(*share, *rest), _shares(cells, threads))
    return sum(marked for marked, _ in counts), sum(moved for _, moved in counts)


def embed(
    rule: Floats, moves: Array, seed: np.uint64, cells: Cells, threads: int
) -> tuple[int, int]:
    """Mark the cells in place. Returns how many end up green, and how many of those moved."""
    if not _is_worth_sharing(cells, threads):
        return embed_serial(*cells, rule, moves, seed)
    if not may_enter_numba_threads():
        return _marked_on_threads(embed_serial, cells, threads, rule, moves, seed)
    with start_method_left_open():
        from tabwm_kernels.method.parallel import embed_parallel

        return embed_parallel(*cells, rule, moves, seed, threads)


def squeeze(rule: Floats, catchments: Array, cells: Cells, threads: int) -> tuple[int, int]:
    """As `embed`, for a bound column. Its kernels are compiled only when one is met."""
    from tabwm_kernels.method.squeeze import squeeze_serial

    if not _is_worth_sharing(cells, threads):
        return squeeze_serial(*cells, rule, catchments)
    if not may_enter_numba_threads():
        return _marked_on_threads(squeeze_serial, cells, threads, rule, catchments)
    with start_method_left_open():
        from tabwm_kernels.method.parallel_squeeze import squeeze_parallel

        return squeeze_parallel(*cells, rule, catchments, threads)


def tally(cells: Cells, origins: Floats, widths: Floats, period: int, threads: int) -> Ints:
    """A histogram of 2 * period bins for each grid."""
    shape = (len(widths), 2 * period + 1)

    def count(share: Cells) -> Ints:
        tally_serial(*share, origins, widths, counts := np.zeros(shape, np.int64))
        return counts

    if not _is_worth_sharing(cells, threads):
        return count(cells)[:, :-1]
    if may_enter_numba_threads():
        with start_method_left_open():
            from tabwm_kernels.method.parallel import tally_parallel

            tally_parallel(*cells, origins, widths, shares := np.zeros((threads, *shape), np.int64))
    else:
        shares = np.stack(on_threads(count, _shares(cells, threads)))
    total: Ints = shares.sum(axis=0)
    return total[:, :-1]
