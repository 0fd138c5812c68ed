"""Whole processes: start-up, the first run, peak memory, and the time to stop."""

import os
import signal
import subprocess
import sys
import tempfile
import time

import pytest

from bench.data import workload
from tabwm_fast.speed.timing import DETECT, DETECT_ALONE, EMBED, measure

SIZES = ("dense", "10 GB", "one row group", "2,000 columns", "10,000 row groups")


@pytest.fixture(scope="module")
def embed(scratch, key):
    key.save(scratch / "key")
    options = [scratch / "marked", "--key", scratch / "key", "--force"]
    return lambda name: [sys.executable, "-m", "tabwm_fast", "embed", workload(name), *options]


@pytest.mark.parametrize("name", ["imports", "1 MB", "dense"])
def test_process(benchmark, embed, name):
    command = (
        [sys.executable, "-c", "import numba, pyarrow.parquet"]
        if name == "imports"
        else embed(name)
    )
    options = {"check": True, "capture_output": True}
    benchmark.pedantic(subprocess.run, (command,), options, rounds=9, warmup_rounds=1)


def test_first_run(benchmark, embed):
    with tempfile.TemporaryDirectory() as cache:
        options = {
            "check": True,
            "capture_output": True,
            "env": os.environ | {"NUMBA_CACHE_DIR": cache},
        }
        benchmark.pedantic(subprocess.run, (embed("1 MB"),), options)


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
        time.sleep(0.4)
        return (process,), {}

    def stop(process):
        process.send_signal(signal.SIGINT)
        process.communicate()

    benchmark.pedantic(stop, setup=start, rounds=5)


@pytest.mark.parametrize(
    ("size", "name"),
    [(size, name) for size in SIZES for name in ("Polars copy", EMBED, DETECT, DETECT_ALONE)],
)
def test_memory(benchmark, task, size, name):
    benchmark.extra_info["peak"] = benchmark.pedantic(measure, (task(name, size),)).peak_bytes
