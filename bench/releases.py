"""Time a release beside separate runs, a year's ledger beside one plan, and other sources."""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import tabwm_fast as tw
from bench import data
from bench.common import figure, key_number, markdown, publish
from tabwm_fast.speed.workloads import mixed

KEY, TEN, ROUNDS = key_number(0), [f"r{number}" for number in range(10)], 3
# A child's own peak: the one that the system reports to a parent starts from the parent's size.
PEAK = "print(next(x for x in open('/proc/self/status') if 'VmHWM' in x).split()[1])"
COMMAND = "import sys; from tabwm_fast.cli import run; assert not run(sys.argv[1:])"
STREAM = """
import sys, deltalake, pyarrow.dataset as ds, tabwm_fast as tw
table = {source}
for _ in tw.embed(table, tw.Key.load("key")): pass
"""


def process(code, *arguments):
    """Returns its peak memory in MB."""
    command = [sys.executable, "-c", f"{code}\n{PEAK}", *map(str, arguments)]
    done = subprocess.run(command, check=True, capture_output=True, text=True)
    return int(done.stdout.split()[-1]) * 1024 / 1e6


def tabwm(*arguments):
    return process(COMMAND, *arguments, "--key", "key")


def beside(label, ours, peer_label, peer, rounds=ROUNDS):
    """By turns, so that a busy moment slows both."""
    times, peaks = ([], []), []
    for _ in range(rounds):
        for work, own in zip((ours, peer), times, strict=True):
            os.mkdir("out")
            started = time.perf_counter()
            result = work()
            own.append(time.perf_counter() - started)
            peaks += [result] * (work is ours and isinstance(result, float))
            shutil.rmtree("out")
    seconds, theirs = map(statistics.median, times)
    peak = f"{max(peaks):.0f}" if peaks else "-"
    return [label, figure(seconds), peer_label, f"{seconds / theirs:.2f}", peak]


def release(source, names, *more):
    Path("names").write_text("\n".join(names))
    return tabwm("embed", source, "out/{recipient}", "--recipients", "names", *more)


def copies():
    source = data.workload("mixed")

    def separately(*more):
        return [tabwm("embed", source, f"out/{n}", "--recipient", n, *more) for n in TEN]

    yield beside("10 copies of mixed", lambda: release(source, TEN), "10 commands", separately)
    book = "--ledger", "out/ledger"
    yield beside(
        "the same with a ledger",
        lambda: release(source, TEN, *book),
        "10 commands with a ledger",
        lambda: separately(*book),
    )
    yield beside(
        "the same by `tw.release`, with no ledger",
        lambda: tw.release(source, "out/{recipient}", KEY, TEN),
        "10 calls of `embed_file`",
        lambda: [tw.embed_file(source, f"out/{n}", KEY.for_recipient(n)) for n in TEN],
    )
    for workload, count in (("100 MB", 100), ("1 MB", 2000)):
        path, names = data.workload(workload), list(map(str, range(count)))
        yield beside(
            f"{count:,} copies of {workload} of mixed",
            lambda path=path, names=names: release(path, names),
            "as many calls",
            lambda path=path, names=names: [
                tw.embed_file(path, f"out/{n}", KEY.for_recipient(n)) for n in names
            ],
            rounds=1,
        )


def a_year():
    """The prices rise, so that the plans differ in their widths too."""
    names, random = [f"r{number}" for number in range(100)], np.random.default_rng(0)
    for week in range(52):
        table = mixed(random, 0, 2000)
        prices = pa.array(np.round(table["price"].to_numpy() * 1.05**week, 2))
        pq.write_table(table.set_column(5, "price", prices), "week.parquet")
        reports = tw.release(
            "week.parquet", "year/{recipient}", KEY, names, ledger="ledger", force=True
        )
    reports[0].plan.save("plan")
    Path("names").write_text("\n".join(names))
    leak = pq.read_table("year/r7")[:200]
    pyarrow.csv.write_csv(leak.rename_columns([f"c{at}" for at in range(9)]), "leak.csv")
    return beside(
        "`trace` on 200 renamed rows, from 52 releases to 100 recipients",
        lambda: tabwm("trace", "leak.csv", "--ledger", "ledger"),
        "the same with the one plan and the names",
        lambda: tabwm("trace", "leak.csv", "--recipients", "names", "--plan", "plan"),
    )


def sources():
    import deltalake

    source = data.workload("mixed")
    file = pq.ParquetFile(source)
    rows = pa.RecordBatchReader.from_batches(file.schema_arrow, file.iter_batches())
    deltalake.write_deltalake("delta", rows)
    for label, opened in (
        ("a `Dataset`", f"ds.dataset({str(source)!r})"),
        ("a `Dataset` five times the size", f"ds.dataset([{str(source)!r}] * 5)"),
        ("a `DeltaTable`", "deltalake.DeltaTable('delta')"),
    ):
        scan = f"import deltalake, pyarrow.dataset as ds\nt = {opened}\n"
        scan += "for _ in t.scan() if hasattr(t, 'scan') else t.to_batches(): pass"
        yield beside(
            f"mixed as {label}, planned, marked and read",
            lambda opened=opened: process(STREAM.format(source=opened)),
            "one scan",
            lambda scan=scan: process(scan),
            rounds=1,
        )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--update-docs", action="store_true")
update, home = parser.parse_args().update_docs, os.getcwd()
with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
    os.chdir(folder)
    KEY.save("key")
    rows = [*copies(), a_year(), *sources()]
    os.chdir(home)
header = ["", "seconds", "peer", "÷ the peer", "peak MB"]
publish("performance.md", "releases", markdown(header, rows), update)
