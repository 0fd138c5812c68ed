import os
import threading

import pytest

from tabwm_fast.job import Job, available_threads


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({}, 8),
        ({"pod/cpu.max": "max 100000"}, 8),
        ({"pod/cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "50000 100000", "pod/cpu.max": "400000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_threads_heed_affinity_and_container_limits(tmp_path, monkeypatch, files, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    for name, content in {"membership": "0::/pod", **files}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    assert available_threads(tmp_path, tmp_path / "membership") == threads


def test_a_failure_stops_the_other_workers_but_not_the_next_try():
    job, started = Job(2), threading.Event()

    def work(number):
        if not number:
            started.wait()
            raise ValueError
        started.set()
        while True:
            job.part(2).check()

    with pytest.raises(ValueError, match=r"^$"):
        list(job.map(work, range(2)))
    assert list(job.map(abs, range(9))) == list(range(9))
