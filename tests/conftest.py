import gc
import os
import threading
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from tests.support import key_number

SLOW_FIXTURES = {"store", "postgres", "wine"}

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def key():
    return key_number(0)


@pytest.fixture
def here(tmp_path, monkeypatch, key):
    """An empty working folder, but for `owner.key`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TABWM_KEY", raising=False)
    key.save("owner.key")
    return tmp_path


@pytest.fixture(scope="session")
def store():
    from tests.store import Store

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "127.0.0.1")
        store = Store()
        threading.Thread(target=store.server.serve_forever, daemon=True).start()
        yield store
        store.server.shutdown()


@pytest.fixture(scope="session")
def postgres():
    from tests.postgres import running

    with running() as uri:
        yield uri


def _slow_cases_of_sweeps(items):
    sweeps = defaultdict(list)
    for item in items:
        if marker := item.get_closest_marker("sweep"):
            sweeps[item.path, item.originalname, marker.kwargs["quick"]].append(item)
    for (*_, quick), cases in sweeps.items():
        kept = np.linspace(0, len(cases) - 1, quick).round()
        yield from (case for number, case in enumerate(cases) if number not in kept)


@pytest.hookimpl(tryfirst=True)  # Before -m chooses among them.
def pytest_collection_modifyitems(items):
    with_slow_fixtures = [item for item in items if SLOW_FIXTURES & {*item.fixturenames}]
    for item in (*with_slow_fixtures, *_slow_cases_of_sweeps(items)):
        item.add_marker("slow")
    # The longest files go first, so that no worker is left to finish one alone.
    longest = (
        "test_spark.py",
        "test_hosts.py",
        "test_faults.py",
        "test_docs.py",
        "test_windows.py",
    )
    items.sort(key=lambda item: item.path.name not in longest)


def pytest_collection_finish():
    gc.freeze()  # Or each collection of garbage would walk through all that the tests imported.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("TABWM_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"no test may skip here: {report.longrepr[2]}"
    return report
