import os
import shutil
import statistics
import tempfile
import time
from pathlib import Path

import pytest

from bench import data
from bench.common import key_number
from tabwm_fast.job import available_threads
from tabwm_fast.speed.timing import Task


@pytest.fixture(scope="session")
def key():
    return key_number(0)


@pytest.fixture(scope="module")
def on_disk():
    data.FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=data.FOLDER) as folder:
        yield Path(folder)


@pytest.fixture(scope="module")
def scratch(on_disk):
    """In memory, where the system has such a folder with room, so that no disk sets the pace."""
    has_room = os.path.isdir("/dev/shm") and shutil.disk_usage("/dev/shm").free > 4 * data.GB
    with tempfile.TemporaryDirectory(dir="/dev/shm" if has_room else on_disk) as folder:
        yield Path(folder)


@pytest.fixture(scope="module")
def task(scratch):
    def make(name, workload, threads=None, folder=scratch):
        source, choices = str(data.workload(workload)), data.CHOICES.get(workload, {})
        return Task(name, source, str(folder), choices, threads or available_threads(), 0)

    return make


@pytest.fixture
def beside(benchmark):
    """Times our work and the peer's by turns, so that a busy moment slows both."""

    def run(ours, peer, rounds, before_ours=lambda: None, before_peer=lambda: None, warm=True):
        seconds = []

        def run_peer():
            before_peer()
            started = time.perf_counter()
            peer()
            seconds.append(time.perf_counter() - started)
            before_ours()

        benchmark.pedantic(ours, setup=run_peer, rounds=rounds, warmup_rounds=int(warm))
        benchmark.extra_info["peer"] = statistics.median(seconds[-rounds:])

    return run
