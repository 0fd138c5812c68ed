"""Fixed costs: planning a wide table, marking a small batch, and tracing many names or files."""

import io
import zipfile
from functools import partial

import numpy as np
import pyarrow.csv
import pytest

import tabwm_fast as tw
from tabwm_fast.arrow.cells import writable_cells
from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.schemes.drift import DriftMonitor
from tabwm_fast.schemes.marker import keyed_plan
from tabwm_fast.speed.workloads import dense, mixed


@pytest.mark.parametrize("columns", [500, 2000])
def test_planning(benchmark, columns):
    table = dense(np.random.default_rng(0), 0, 20_000, columns)
    assert len(benchmark.pedantic(tw.fit, [table], rounds=7, warmup_rounds=1).columns) == columns


@pytest.mark.parametrize("name", ["marker", "kernel"])
def test_small_batch(benchmark, key, name):
    (batch,) = dense(np.random.default_rng(0), 0, 1000).to_batches()
    marker = tw.Marker(key, plan := tw.fit(batch))
    rules = keyed_plan(key, plan, DriftMonitor()).bind(columns_of(batch.schema)).cell_rules()
    cells = [(rule, writable_cells(batch[at], rule.number, False)[1]) for at, rule in rules.items()]
    benchmark.extra_info["columns"] = len(rules)
    # The kernel has no branches, so values that are already marked take it as long.
    benchmark(
        (lambda: marker(batch)) if name == "marker" else lambda: [r.apply(c) for r, c in cells]
    )


@pytest.mark.parametrize("name", ["detect", "trace"])
@pytest.mark.parametrize("given", ["plan", "key alone"])
def test_recipients(benchmark, key, given, name):
    table, names = dense(np.random.default_rng(0), 0, 100_000), [f"r{i}" for i in range(10_000)]
    plan = tw.fit(table)
    leak, plan = tw.embed(table, key.for_recipient("r7"), plan), plan if given == "plan" else None
    work = {
        "detect": lambda: tw.detect(leak, key.for_recipient("r7"), plan),
        "trace": lambda: tw.trace(leak, key, names, plan),
    }
    assert benchmark.pedantic(work[name], rounds=5, warmup_rounds=1)


@pytest.mark.parametrize("state", [pytest.param("marked", marks=pytest.mark.headline), "unmarked"])
def test_many_members(beside, scratch, key, state):
    table, names = mixed(np.random.default_rng(0), 0, 20_000), [f"r{i}" for i in range(100)]
    plan, parts, whole = tw.fit(table), scratch / "parts.zip", scratch / "whole.csv"
    leak = tw.embed(table, key.for_recipient("r7"), plan) if state == "marked" else table
    pyarrow.csv.write_csv(leak, whole)
    with zipfile.ZipFile(parts, "w", zipfile.ZIP_DEFLATED) as archive:
        for start in range(0, len(leak), 100):
            pyarrow.csv.write_csv(leak.slice(start, 100), content := io.BytesIO())
            archive.writestr(f"part-{start:05}.csv", content.getvalue())
    ours, peer = (partial(tw.trace, path, key, names, plan) for path in (parts, whole))
    assert len(ours()) == len(peer()) == (state == "marked")
    beside(ours, peer, rounds=5)
