"""Whole files, in this process and warm: embedding against copies, detection against a scan."""

from functools import partial

import numpy as np
import pytest

import tabwm_fast as tw
from bench import data
from bench.test_kernels import rule_and_cells
from tabwm_fast.arrow.cells import from_numpy
from tabwm_fast.formats.parquet.statistics import extremes_of
from tabwm_fast.job import available_threads
from tabwm_fast.schemes.base import PlanOptions
from tabwm_fast.speed.peers import SCAN, SCAN_ALL, plain_copy
from tabwm_fast.speed.timing import (
    DETECT,
    DETECT_ALONE,
    DETECT_QUICK,
    DETECT_UNMARKED,
    EMBED,
    EMBED_PLANNED,
    prepare,
    remove,
)
from tabwm_kernels.method.cells import CellRuns, Cells
from tests.counting import Counting

MAIN = ["lineitem", "mixed", "dense"]
SHAPES = ["2,000 columns", "Zstandard", "10,000 row groups", "embeddings"]
WORKLOADS = [*MAIN, "CSV", "1,000 files", *SHAPES]
POLARS, PLAIN, SLOW_PEERS = "Polars copy", "plain copy", ["DuckDB copy", "pyarrow copy"]
# The first of these leaves the marked file and the plan for the others.
EMBEDDING = [(EMBED, POLARS), (EMBED_PLANNED, POLARS)]
DETECTION = [
    (DETECT, SCAN),
    (DETECT_ALONE, SCAN_ALL),
    (DETECT_UNMARKED, SCAN_ALL),
    (DETECT_QUICK, SCAN),
]
ONE_THREAD = "embed on one thread"
FOR_MAIN = [(EMBED, peer) for peer in (*SLOW_PEERS, PLAIN, ONE_THREAD)]
HEADLINE = {
    *((workload, EMBED, POLARS) for workload in MAIN + SHAPES),
    *((workload, EMBED, PLAIN) for workload in ("lineitem", "dense")),
    *(("mixed", *pair) for pair in DETECTION),
}


def file_cases():
    for workload in WORKLOADS:
        has_sums = workload != "embeddings"
        for pair in EMBEDDING + DETECTION * has_sums + FOR_MAIN * (workload in MAIN):
            marks = [pytest.mark.headline] if (workload, *pair) in HEADLINE else []
            yield pytest.param(workload, *pair, marks=marks)


def compare(beside, ours, peer, rounds):
    (work, output), (peers_work, peers_output) = prepare(ours), prepare(peer)
    beside(work, peers_work, rounds, partial(remove, output), partial(remove, peers_output))
    return output


@pytest.mark.parametrize(("workload", "name", "peer"), list(file_cases()))
def test_file(pytestconfig, benchmark, beside, task, workload, name, peer):
    theirs = task(EMBED, workload, threads=1) if peer == ONE_THREAD else task(peer, workload)
    # More rounds for the copies that are close to us, where chance could change the verdict.
    is_close = peer == PLAIN or (name, peer, workload) == (EMBED, POLARS, "dense")
    is_brief = peer in SLOW_PEERS or pytestconfig.getoption("markexpr") == "headline"
    rounds = 9 if is_close or peer in (SCAN, SCAN_ALL) else 3 if is_brief else 5
    if output := compare(beside, task(name, workload), theirs, rounds):
        source = data.workload(workload)
        benchmark.extra_info["growth"] = data.size_of(output) / data.size_of(source)
    remove(output and output.with_name("copy"))


def test_kernels_in_a_plain_copy(beside, scratch, key):
    """Dense's values with no file format and no planning: only the redraw and the statistics."""
    source, output = data.workload("bare doubles"), scratch / "copy"
    rule, _ = rule_and_cells(from_numpy(np.fromfile(source, count=1 << 20)), key, is_bound=False)

    def mark(block):
        rule.mark(cells := Cells(np.frombuffer(block, np.uint8)))
        extremes_of(CellRuns.of(cells), np.zeros(1, np.int64))

    copy = partial(plain_copy, str(source), str(output), "", available_threads())
    beside(partial(copy, mark), copy, 9, *[partial(remove, output)] * 2)
    remove(output)


@pytest.mark.parametrize("size", ["dense", "dense × 10"])
def test_on_disk(beside, task, on_disk, size):
    tasks = (task(name, size, folder=on_disk) for name in (EMBED, PLAIN))
    remove(compare(beside, *tasks, rounds=3))
    remove(on_disk / "copy")


def test_quick_at_ten_times_the_size(beside, on_disk, key):
    def quick(size):
        marked = on_disk / size
        plan = tw.embed_file(data.workload(size), marked, key).plan
        assert tw.detect(marked, key, plan, quick=True).from_sample
        return partial(tw.detect, marked, key, plan, quick=True)

    beside(quick("dense × 10"), quick("dense"), rounds=25)
    for size in ("dense", "dense × 10"):
        remove(on_disk / size)


@pytest.mark.parametrize(
    "workload",
    [pytest.param(w, marks=[pytest.mark.headline] if w == "mixed" else []) for w in WORKLOADS],
)
def test_bytes_read(benchmark, scratch, key, workload):
    source, counting = data.workload(workload).resolve(), Counting("/")
    ends = [path.relative_to("/") for path in (source, scratch / "through")]
    choices, how = (
        PlanOptions(**data.CHOICES.get(workload, {})),
        {"filesystem": counting.filesystem},
    )
    plan = benchmark.pedantic(tw.embed_file, (*ends, key, choices), how).plan
    benchmark.extra_info["share"] = counting.bytes_read / data.size_of(source)
    counting = Counting("/")
    assert tw.detect(ends[1], key, plan, quick=True, filesystem=counting.filesystem)
    benchmark.extra_info["quick share"] = counting.bytes_read / data.size_of(scratch / "through")
    remove(scratch / "through")
