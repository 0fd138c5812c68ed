"""Programs that `test_hosts` runs in processes of their own."""

import ctypes
import multiprocessing
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

_DROP_CAPABILITY, _OVERRIDE_PERMISSIONS = 24, 1


def without_write_privilege():
    """Make the next program heed file permissions, even as root."""
    if os.geteuid() == 0:
        assert ctypes.CDLL(None).prctl(_DROP_CAPABILITY, _OVERRIDE_PERMISSIONS, 0, 0, 0) == 0


def work(number):
    """Large enough for the parallel kernels."""
    import numpy as np

    import tabwm_fast as tw

    key = tw.Key.load("owner.key")
    marked = tw.embed(np.random.default_rng(0).normal(size=400_000), key, threads=2)
    tw.embed_file("in.parquet", f"out-{number}.parquet", key, force=True, threads=2)
    found = [tw.detect(source, key, threads=2) for source in (marked, f"out-{number}.parquet")]
    assert all(found)
    return marked.sum(), [result.log10_p for result in found]


def everywhere():
    import numba

    expected = work("parent")
    with ThreadPoolExecutor(8) as threads:
        pending = threads.map(work, range(8))
        assert [work("parent"), *pending] == [expected] * 9
    for method in sys.argv[1:]:
        with multiprocessing.get_context(method).Pool(2) as pool:
            assert pool.map_async(work, range(2)).get(300) == [expected] * 2
    if not (child := os.fork()):
        os._exit(work("child") != expected)
    assert os.waitpid(child, 0)[1] == 0
    print(numba.threading_layer())


def beside_a_kernel_of_its_own():
    """A thread of the host is in Numba's threads all the while."""
    import numba
    import numpy as np

    @numba.njit(parallel=True, nogil=True)
    def own(values):
        return np.sin(values).sum()

    def spin():
        while not done.is_set():
            own(np.ones(100_000))
            running.set()

    expected, running, done = work("alone"), threading.Event(), threading.Event()
    multiprocessing.set_start_method("spawn")
    (thread := threading.Thread(target=spin)).start()
    running.wait()
    results = [work("beside") for _ in range(10)]
    done.set()
    thread.join()
    print(results == [expected] * 10)
