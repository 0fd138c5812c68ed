"""The way into the kernels that mark and count: it picks a serial kernel or its parallel driver."""

import multiprocessing
import os
import threading
from typing import NamedTuple

import numpy as np

from tabwm_kernels.jit import Array, Bytes, Floats, Ints
from tabwm_kernels.method.embed import embed_serial
from tabwm_kernels.method.kinds import FLOAT64, ITEM_SIZES, load
from tabwm_kernels.method.tally import tally_serial

NO_NULLS: Bytes = np.empty(0, np.uint8)
_ITEMS = [np.dtype(f"V{size}") for size in ITEM_SIZES]
_PARALLEL_FROM_BYTES = 1 << 20
_FIRST_PROCESS = os.getpid()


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


def _may_go_parallel(cells: Cells, threads: int) -> bool:
    # Numba's workqueue layer aborts when two threads enter it, and GNU OpenMP aborts after a fork.
    return (
        threads > 1
        and len(cells.raw) >= _PARALLEL_FROM_BYTES
        and threading.current_thread() is threading.main_thread()
        and os.getpid() == _FIRST_PROCESS
        and multiprocessing.parent_process() is None
    )


def embed(
    rule: Floats, moves: Array, seed: np.uint64, cells: Cells, threads: int
) -> tuple[int, int]:
    """Mark the cells in place. Returns how many end up green, and how many of those moved."""
    if _may_go_parallel(cells, threads):
        from tabwm_kernels.method.parallel import embed_parallel

        return embed_parallel(*cells, rule, moves, seed, threads)
    return embed_serial(*cells, rule, moves, seed)


def squeeze(rule: Floats, catchments: Array, cells: Cells, threads: int) -> tuple[int, int]:
    """As `embed`, for a bound column. Its kernels are compiled only when one is met."""
    if _may_go_parallel(cells, threads):
        from tabwm_kernels.method.parallel_squeeze import squeeze_parallel

        return squeeze_parallel(*cells, rule, catchments, threads)
    from tabwm_kernels.method.squeeze import squeeze_serial

    return squeeze_serial(*cells, rule, catchments)


def tally(cells: Cells, origins: Floats, widths: Floats, period: int, threads: int) -> Ints:
    """A histogram of 2 * period bins for each grid."""
    shape = (len(widths), 2 * period + 1)
    if _may_go_parallel(cells, threads):
        from tabwm_kernels.method.parallel import tally_parallel

        shares = np.zeros((threads, *shape), np.int64)
        tally_parallel(*cells, origins, widths, shares)
        counts: Ints = shares.sum(axis=0)
    else:
        counts = np.zeros(shape, np.int64)
        tally_serial(*cells, origins, widths, counts)
    return counts[:, :-1]
