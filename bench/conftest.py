import tempfile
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
def scratch():
    """On the same disk as the data."""
    data.FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=data.FOLDER) as folder:
        yield Path(folder)


@pytest.fixture(scope="module")
def task(scratch):
    def make(name, workload, threads=None):
        source, choices = str(data.workload(workload)), data.CHOICES.get(workload, {})
        return Task(name, source, str(scratch), choices, threads or available_threads(), 0)

    return make
