import os
import threading
import time

import pytest

from tabwm_fast.job import Job, _Gate, available_threads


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


def test_a_failure_drops_no_task_that_a_started_one_waits_for(monkeypatch):
    """The second task has left the queue, but its thread stalls until the failure is known."""
    run, second_has_run, third_has_started = _Gate.run, threading.Event(), threading.Event()
    outcomes = []

    def stalling(gate, number, work, item):
        while number == 1 and not gate.is_closed:
            time.sleep(0.001)
        return run(gate, number, work, item)

    def work(number):
        if number == 0:
            third_has_started.wait()
            raise ValueError
        if number == 1:
            second_has_run.set()
        else:
            third_has_started.set()
            outcomes.append(second_has_run.wait(30))

    monkeypatch.setattr(_Gate, "run", stalling)
    with pytest.raises(ValueError, match=r"^$"):
        list(Job(3).map(work, range(3)))
    assert outcomes == [True]
