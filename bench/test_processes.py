"""Whole processes: start-up, the first run, peak memory, and the time to stop."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial

import pytest

from bench.data import workload
from tabwm_fast.speed.timing import DETECT, DETECT_ALONE, EMBED, measure

GROWN = ["dense", "CSV", "1,000 files", "2,000 columns"]
SIZES = [
    *(name for each in GROWN for name in (each, f"{each} × 10")),
    *("lineitem", "mixed", "10,000 row groups", "100M rows in a group"),
]
MEASURED = [EMBED, DETECT, DETECT_ALONE, "Polars copy"]
# Polars opens them all at once, and may run out of file descriptors.
TOO_MANY_SINKS = ("1,000 files × 10", "Polars copy")
ONE_SUM = """
import numba, numpy

@numba.njit(parallel=True)
def add_up(values):
    total = 0.0
    for i in numba.prange(len(values)):
        total += values[i]
    return total

add_up(numpy.ones(1000))
"""


def run(command, **options):
    subprocess.run(command, check=True, capture_output=True, **options)


@pytest.fixture(scope="module")
def embed(scratch, key):
    key.save(scratch / "key")
    options = [scratch / "marked", "--key", scratch / "key", "--force"]
    (named := scratch / "small.parquet").symlink_to(workload("1 MB").resolve())
    sources = {"1 MB": named, "dense": workload("dense")}
    return lambda name: [sys.executable, "-m", "tabwm_fast", "embed", sources[name], *options]


@pytest.mark.headline
def test_start(beside, embed):
    imports = [sys.executable, "-c", "import numba, pyarrow.parquet"]
    beside(partial(run, embed("1 MB")), partial(run, imports), rounds=9)


def test_first_run(beside, embed):
    def cold(command):
        with tempfile.TemporaryDirectory() as cache:
            run(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})

    peer = partial(cold, [sys.executable, "-c", ONE_SUM])
    beside(partial(cold, embed("1 MB")), peer, rounds=5, warm=False)


def test_interrupt(benchmark, embed, scratch):
    def start():
        process = subprocess.Popen(
            embed("dense"),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        while process.poll() is None and not any(scratch.glob(".*-partial")):
            time.sleep(0.001)
        time.sleep(0.2)
        return (process,), {}

    def stop(process):
        process.send_signal(signal.SIGINT)
        process.communicate()

    benchmark.pedantic(stop, setup=start, rounds=5)


@pytest.mark.parametrize(
    ("size", "name"),
    [(size, name) for size in SIZES for name in MEASURED if (size, name) != TOO_MANY_SINKS],
)
def test_memory(benchmark, task, on_disk, size, name):
    timing = benchmark.pedantic(measure, (task(name, size, folder=on_disk),))
    benchmark.extra_info["peak"] = timing.peak_bytes
