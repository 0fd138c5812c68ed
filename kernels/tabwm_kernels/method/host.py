"""Numba's threads belong to the whole process, so the host program's use of them comes first."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numba

Share = TypeVar("Share")
Result = TypeVar("Result")
_FIRST_PROCESS = os.getpid()


def _has_thread_safe_layer() -> bool:
    try:
        return numba.threading_layer() in ("tbb", "omp")
    except ValueError:  # None has started, so it is not known which would.
        return False


def is_main_thread() -> bool:
    """Any other is one of several workers already. And GNU OpenMP aborts after a fork."""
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
