"""Whole files, in this process and warm: embedding against copies, detection against a scan."""

from functools import partial

import pytest

import tabwm_fast as tw
from bench import data
from tabwm_fast.schemes.base import PlanOptions
from tabwm_fast.speed.peers import SCAN, SCAN_ALL
from tabwm_fast.speed.timing import DETECT, DETECT_ALONE, EMBED, EMBED_PLANNED, prepare, remove
from tests.counting import Counting

MAIN = ["lineitem", "mixed", "dense"]
WORKLOADS = [*MAIN, "CSV", "1,000 files", "2,000 columns", "Zstandard", "10,000 row groups"]
POLARS, SLOW_PEERS = "Polars copy", ["DuckDB copy", "pyarrow copy"]
# The first of these leaves the marked file and the plan for the others.
PAIRS = [(EMBED, POLARS), (EMBED_PLANNED, POLARS), (DETECT, SCAN), (DETECT_ALONE, SCAN_ALL)]
ONE_THREAD = "embed on one thread"
FOR_MAIN = [(EMBED, peer) for peer in (*SLOW_PEERS, "plain copy", ONE_THREAD)]


def compare(beside, ours, peer, rounds):
    (work, output), (peers_work, peers_output) = prepare(ours), prepare(peer)
    beside(work, peers_work, rounds, partial(remove, output), partial(remove, peers_output))
    return output


@pytest.mark.parametrize(
    ("workload", "name", "peer"),
    [(w, *pair) for w in WORKLOADS for pair in PAIRS + FOR_MAIN * (w in MAIN)],
)
def test_file(benchmark, beside, task, workload, name, peer):
    theirs = task(EMBED, workload, threads=1) if peer == ONE_THREAD else task(peer, workload)
    rounds = 3 if peer in SLOW_PEERS else 9 if peer != POLARS or name == EMBED else 5
    if output := compare(beside, task(name, workload), theirs, rounds):
        source = data.workload(workload)
        benchmark.extra_info["growth"] = data.size_of(output) / data.size_of(source)
    remove(output and output.with_name("copy"))


@pytest.mark.parametrize("size", ["dense", "dense × 10"])
def test_on_disk(beside, task, on_disk, size):
    tasks = (task(name, size, folder=on_disk) for name in (EMBED, "plain copy"))
    remove(compare(beside, *tasks, rounds=3))
    remove(on_disk / "copy")


@pytest.mark.parametrize("workload", WORKLOADS)
def test_bytes_read(benchmark, scratch, key, workload):
    source, counting = data.workload(workload).resolve(), Counting("/")
    ends = (path.relative_to("/") for path in (source, scratch / "through"))
    choices, how = (
        PlanOptions(**data.CHOICES.get(workload, {})),
        {"filesystem": counting.filesystem},
    )
    benchmark.pedantic(tw.embed_file, (*ends, key, choices), how)
    benchmark.extra_info["share"] = counting.bytes_read / data.size_of(source)
    remove(scratch / "through")
