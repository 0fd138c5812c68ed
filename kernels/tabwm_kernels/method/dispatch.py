"""Run a kernel that marks or counts: serially, under its parallel driver, or on plain threads.

Numba's threads belong to the whole process, so the host program's use of them comes first.
"""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import prange, types

from tabwm_kernels.arrays import Array, Floats, Ints, reads, writes
from tabwm_kernels.jit import Kernel, helper, kernel
from tabwm_kernels.method.cells import AnyCells, CellRuns, Cells
from tabwm_kernels.method.column_stats import find_ranges
from tabwm_kernels.method.embed import Redraw, embed_serial
from tabwm_kernels.method.kinds import ITEM_SIZES
from tabwm_kernels.method.runs import squeeze_runs, tally_runs
from tabwm_kernels.method.squeeze import squeeze_serial
from tabwm_kernels.method.tally import tally_serial

Share = TypeVar("Share")
Result = TypeVar("Result")
_FIRST_PROCESS = os.getpid()
_PARALLEL_FROM_BYTES = 1 << 20
# Counts have 32 bits, so that more of them stay in the cache. A task's pages hold fewer rows.
_MOST_COUNTED_AT_ONCE = 1 << 30


# The drivers take the six fields of `Cells` as one tuple.
_WRITTEN_CELLS = types.Tuple(cast(Kernel, embed_serial).arguments[:6])
_READ_CELLS = types.Tuple(cast(Kernel, tally_serial).arguments[:6])
_Counts = tuple[int, int]
_Marking = Callable[..., _Counts]


@helper
def _share_of(cells: Any, part: int, parts: int) -> Any:
    """One thread's cells."""
    raw, validity, first_bit, kind, unit, uses = cells
    size, number = ITEM_SIZES[kind], np.int64(part)
    start, stop = len(raw) // size * number // parts, len(raw) // size * (number + 1) // parts
    return raw[start * size : stop * size], validity, first_bit + start, kind, unit, uses[start:]


@kernel(cells=_WRITTEN_CELLS, moves=reads("int8"), parallel=True)
def embed_parallel(cells: Any, rule: Floats, moves: Array, seed: np.uint64, parts: int) -> _Counts:
    marked = moved = 0
    for part in prange(parts):
        raw, validity, first_bit, kind, unit, uses = _share_of(cells, part, parts)
        counts = embed_serial(raw, validity, first_bit, kind, unit, uses, rule, moves, seed)
        marked += counts[0]
        moved += counts[1]
    return marked, moved


@kernel(cells=_WRITTEN_CELLS, catchments=reads("int8"), parallel=True)
def squeeze_parallel(cells: Any, rule: Floats, catchments: Array, parts: int) -> _Counts:
    marked = moved = 0
    for part in prange(parts):
        raw, validity, first_bit, kind, unit, uses = _share_of(cells, part, parts)
        counts = squeeze_serial(raw, validity, first_bit, kind, unit, uses, rule, catchments)
        marked += counts[0]
        moved += counts[1]
    return marked, moved


@kernel(cells=_READ_CELLS, counts=writes("int32", 3), parallel=True)
def tally_parallel(cells: Any, origins: Floats, widths: Floats, counts: Array) -> None:
    """Fill one set of histograms per thread, along the first axis of `counts`."""
    for part in prange(len(counts)):
        raw, validity, first_bit, kind, unit, uses = _share_of(cells, part, len(counts))
        tally_serial(raw, validity, first_bit, kind, unit, uses, origins, widths, counts[part])


def _has_thread_safe_layer() -> bool:
    try:
        return numba.threading_layer() in ("tbb", "omp")
    except ValueError:  # None has started, so it is not known which would.
        return False


def is_main_thread() -> bool:
    """Only this thread starts more: any other is a worker. GNU OpenMP aborts after a fork."""
    return (
        threading.current_thread() is threading.main_thread()
        and os.getpid() == _FIRST_PROCESS
        and multiprocessing.parent_process() is None
    )


def may_enter_numba_threads() -> bool:
    """The workqueue layer aborts when two threads enter it."""
    # This counts every thread that runs Python, also those that `threading` did not start.
    return len(sys._current_frames()) == 1 or _has_thread_safe_layer()


@contextmanager
def start_method_left_open() -> Iterator[None]:
    """Numba takes a lock from `multiprocessing` as it starts, which settles the start method."""
    was_open = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        if was_open:
            multiprocessing.set_start_method(None, force=True)


def on_threads(work: Callable[[Share], Result], shares: Sequence[Share]) -> list[Result]:
    """The serial kernels release the GIL. This thread takes the first share."""
    with ThreadPoolExecutor(len(shares), "tabwm") as pool:
        # Once the main thread has ended, no pool takes work.
        others = (pool.map if threading.main_thread().is_alive() else map)(work, shares[1:])
        return [work(shares[0]), *others]


def _is_worth_sharing(cells: Cells, threads: int) -> bool:
    return threads > 1 and len(cells.raw) >= _PARALLEL_FROM_BYTES and is_main_thread()


def _shares(cells: Cells, parts: int) -> list[Cells]:
    step = -(-cells.length // parts)
    return [cells.part(start, start + step) for start in range(0, cells.length, step)]


def _mark(serial: _Marking, parallel: _Marking, cells: Cells, threads: int, *rule: Any) -> _Counts:
    if not _is_worth_sharing(cells, threads):
        return serial(*cells, *rule)
    if may_enter_numba_threads():
        with start_method_left_open():
            return parallel(tuple(cells), *rule, threads)
    counts = on_threads(lambda share: serial(*share, *rule), _shares(cells, threads))
    return sum(marked for marked, _ in counts), sum(moved for _, moved in counts)


def embed(redraw: Redraw, cells: Cells, threads: int) -> tuple[int, int]:
    """Mark the cells in place. Returns how many end up green, and how many of those moved."""
    return _mark(embed_serial, embed_parallel, cells, threads, *redraw)


def squeeze(rule: Floats, catchments: Array, cells: AnyCells, threads: int) -> tuple[int, int]:
    """As `embed`, for a bound column."""
    if isinstance(cells, CellRuns):
        return squeeze_runs(rule, catchments, cells)
    return _mark(squeeze_serial, squeeze_parallel, cells, threads, rule, catchments)


def ranges_of(cells: Cells, edges: Ints, threads: int) -> Floats:
    """For each run between two edges: its number of finite values, the least and the greatest."""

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


def tally(cells: AnyCells, origins: Floats, widths: Floats, period: int, threads: int) -> Array:
    """A histogram of 2 * period bins for each grid."""
    shape = (len(widths), 2 * period + 1)
    if cells.length > _MOST_COUNTED_AT_ONCE:
        halves = cells.part(0, middle := cells.length // 2), cells.part(middle, cells.length)
        first, second = (tally(half, origins, widths, period, threads) for half in halves)
        return first.astype(np.int64) + second

    def count(share: Cells) -> Array:
        tally_serial(*share, origins, widths, counts := np.zeros(shape, np.int32))
        return counts

    if isinstance(cells, CellRuns):
        tally_runs(cells, origins, widths, counts := np.zeros(shape, np.int32))
        return counts[:, :-1]
    if not _is_worth_sharing(cells, threads):
        return count(cells)[:, :-1]
    if may_enter_numba_threads():
        with start_method_left_open():
            shares = np.zeros((threads, *shape), np.int32)
            tally_parallel(tuple(cells), origins, widths, shares)
    else:
        shares = np.stack(on_threads(count, _shares(cells, threads)))
    total: Array = shares.sum(axis=0)
    return total[:, :-1]
