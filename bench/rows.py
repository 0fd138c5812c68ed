"""Time the rows scheme on event logs beside Polars, and measure its peak memory."""

import argparse
import statistics
import tempfile
import time

from bench import data
from bench.common import figure, markdown, publish
from tabwm_fast.job import available_threads
from tabwm_fast.speed.peers import READ
from tabwm_fast.speed.timing import DETECT, EMBED, Task, measure, prepare, remove

ROUNDS = 5
# Each task, its peer, and the most that their ratio should be with carriers and with dropped rows.
TARGETS = [(EMBED, "Polars copy", 0.7, 1.7), (DETECT, READ, 2, 2)]


def by_turns(tasks):
    """Each task's median time, after a round that warms the caches."""
    prepared, times = [prepare(task) for task in tasks], []
    for _ in range(1 + ROUNDS):
        for work, output in prepared:
            remove(output)
            started = time.perf_counter()
            work()
            times.append(time.perf_counter() - started)
    return [statistics.median(times[at :: len(tasks)][1:]) for at in range(len(tasks))]


def rows(scratch):
    def task(name, workload, drop_rows):
        choices = {"scheme": "rows", "drop_rows": drop_rows}
        return Task(name, str(data.workload(workload)), scratch, choices, available_threads(), 0)

    for workload in ("event log", "short event log"):
        for drop_rows in (False, True):
            for name, peer, *targets in TARGETS:
                ours, theirs = by_turns([task(each, workload, drop_rows) for each in (name, peer)])
                yield [
                    workload,
                    name.split()[0] + ", dropping rows" * drop_rows,
                    figure(ours),
                    peer,
                    f"{ours / theirs:.2f}",
                    targets[drop_rows],
                ]


def memory(scratch):
    for workload in ("event log", "event log × 10"):
        source, peaks = str(data.workload(workload)), []
        for drop_rows in (False, True):
            choices = {"scheme": "rows", "drop_rows": drop_rows}
            for name in (EMBED, DETECT):
                timing = measure(Task(name, source, scratch, choices, available_threads(), 0))
                peaks.append(round(timing.peak_bytes / 1e6))
        yield [workload, *peaks]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--update-docs", action="store_true")
update = parser.parse_args().update_docs
with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
    header = ["", "task", "seconds", "peer", "÷ the peer", "target"]
    publish("performance.md", "rows", markdown(header, rows(folder)), update)
    header = ["peak MB", "embed", "detect", "embed, dropping rows", "detect, dropping rows"]
    publish("performance.md", "rows-memory", markdown(header, memory(folder)), update)
