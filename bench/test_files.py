"""Whole files, in this process and warm: embedding against copies, detection against a scan."""

import pytest

from tabwm_fast.speed import peers
from tabwm_fast.speed.timing import DETECT, DETECT_ALONE, EMBED, prepare

MAIN = ["lineitem", "mixed", "dense"]
AWKWARD = ["Zstandard", "2,000 columns", "10,000 row groups"]
# Each peer runs next to what it is compared with, so that the machine has little time to drift.
ORDER = [
    "DuckDB copy",
    "pyarrow copy",
    "Polars copy",
    EMBED,
    "plain copy",
    peers.SCAN,
    DETECT,
    DETECT_ALONE,
]


def run(benchmark, task, rounds):
    work, output = prepare(task)

    def clear():
        if output:
            output.unlink(missing_ok=True)

    benchmark.pedantic(work, setup=clear, rounds=rounds, warmup_rounds=1)
    if task.name == EMBED:
        benchmark.extra_info["bytes"] = output.stat().st_size
    else:
        clear()


@pytest.mark.parametrize(
    ("workload", "name"),
    [(w, name) for w in MAIN for name in ORDER]
    + [(w, name) for w in AWKWARD for name in ORDER[2:]],
)
def test_file(benchmark, task, workload, name):
    run(
        benchmark,
        task(name, workload),
        rounds=3 if name in ORDER[:2] else 7 if workload in MAIN else 5,
    )


@pytest.mark.parametrize(
    ("workload", "name"), [(w, name) for w in MAIN for name in (EMBED, DETECT)]
)
def test_one_thread(benchmark, task, workload, name):
    run(benchmark, task(name, workload, threads=1), rounds=5)


@pytest.mark.parametrize("name", [EMBED, "plain copy"])
def test_ten_gigabytes(benchmark, task, scratch, name):
    run(benchmark, task(name, "10 GB"), rounds=3)
    (scratch / "marked").unlink(missing_ok=True)
