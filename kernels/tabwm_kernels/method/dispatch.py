"""The way into the kernels that mark and count: it picks a serial kernel or its parallel driver."""

from collections.abc import Callable

import numpy as np

from tabwm_kernels.jit import Array, Floats, Ints
from tabwm_kernels.method.cells import Cells
from tabwm_kernels.method.embed import embed_serial
from tabwm_kernels.method.host import (
    is_main_thread,
    may_enter_numba_threads,
    on_threads,
    start_method_left_open,
)
from tabwm_kernels.method.parallel import embed_parallel, squeeze_parallel, tally_parallel
from tabwm_kernels.method.runs import Redraw
from tabwm_kernels.method.samples import find_ranges
from tabwm_kernels.method.squeeze import squeeze_serial
from tabwm_kernels.method.tally import tally_serial

_PARALLEL_FROM_BYTES = 1 << 20
Marking = Callable[..., tuple[int, int]]


def _is_worth_sharing(cells: Cells, threads: int) -> bool:
    return threads > 1 and len(cells.raw) >= _PARALLEL_FROM_BYTES and is_main_thread()


def _shares(cells: Cells, parts: int) -> list[Cells]:
    step = -(-cells.length // parts)
    return [cells.part(start, start + step) for start in range(0, cells.length, step)]


def _mark(
    serial: Marking, parallel: Marking, cells: Cells, threads: int, *rule: object
) -> tuple[int, int]:
    if not _is_worth_sharing(cells, threads):
        return serial(*cells, *rule)
    if may_enter_numba_threads():
        with start_method_left_open():
            return parallel(*cells, *rule, threads)
    counts = on_threads(lambda share: serial(*share, *rule), _shares(cells, threads))
    return sum(marked for marked, _ in counts), sum(moved for _, moved in counts)


def embed(redraw: Redraw, cells: Cells, threads: int) -> tuple[int, int]:
    """Mark the cells in place. Returns how many end up green, and how many of those moved."""
    return _mark(embed_serial, embed_parallel, cells, threads, *redraw)


def squeeze(rule: Floats, catchments: Array, cells: Cells, threads: int) -> tuple[int, int]:
    """As `embed`, for a bound column."""
    return _mark(squeeze_serial, squeeze_parallel, cells, threads, rule, catchments)


def ranges_of(cells: Cells, edges: Ints, threads: int) -> Floats:
    """Of the cells between each two edges: the number of finite ones, the least, the greatest."""

    def find(some: Cells, edges: Ints) -> Floats:
        find_ranges(*some, edges, found := np.empty((len(edges) - 1, 3)))
        return found

    is_long = len(edges) == 2 and len(cells.raw) >= 16 * _PARALLEL_FROM_BYTES
    if not (is_long and _is_worth_sharing(cells, threads)):
        return find(cells, edges)
    shares = _shares(cells.part(*edges.tolist()), threads)
    each = on_threads(lambda share: find(share, np.array([0, share.length])), shares)
    finite, lows, highs = np.vstack(each).T
    return np.array([[finite.sum(), lows.min(), highs.max()]])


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
            tally_parallel(*cells, origins, widths, shares := np.zeros((threads, *shape), np.int64))
    else:
        shares = np.stack(on_threads(count, _shares(cells, threads)))
    total: Ints = shares.sum(axis=0)
    return total[:, :-1]
