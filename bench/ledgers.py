"""Time `trace` from large ledgers, beside `trace` with the one plan and the names."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import tabwm_fast as tw
from bench.commands import KEY, beside, main, tabwm
from tabwm_fast.pipeline.ledger.writing import CopyFiles, RecordedPlan, ledger_writer, line_fields
from tabwm_fast.speed.workloads import mixed
from tabwm_fast.storage.location import locate

NAMES, DAYS = [f"r{number}" for number in range(100)], 365
RANDOM = np.random.default_rng(0)


def add_release(ledger, plan):
    """The lines that a release would write, without the time that its copies would take."""
    writer = ledger_writer(locate(ledger), RecordedPlan(plan))
    for number, name in enumerate(NAMES):
        files = CopyFiles("export.parquet", "0" * 64, f"out/{name}.parquet", f"{number:064x}", 1)
        writer.add(line_fields(KEY, name, files, 2000, None, "a benchmark"))
    writer.flush()


def traced(label, ledger):
    return beside(
        label,
        lambda: tabwm("trace", "leak", "--ledger", ledger),
        "the plan alone",
        lambda: tabwm("trace", "leak", "--recipients", "names", "--plan", "plan"),
    )


def leak_of(table, plan):
    plan.save("plan")
    Path("names").write_text("\n".join(NAMES))
    return tw.embed(table, KEY.for_recipient("r7"), plan)[:200]


def narrow():
    """The prices rise, so that the plans differ in their widths too."""
    for day in range(DAYS):
        table = mixed(RANDOM, 0, 2000)
        prices = pa.array(np.round(table["price"].to_numpy() * 1.007**day, 2))
        plan = tw.fit(table := table.set_column(5, "price", prices))
        for ledger in ("year/", "year.jsonl"):
            add_release(ledger, plan)
        downloads = tw.Ledger("downloads/")
        for name in NAMES:
            downloads.record(KEY, name, plan)
    renamed = leak_of(table, plan).rename_columns([f"c{at}" for at in range(table.num_columns)])
    pyarrow.csv.write_csv(renamed, "leak")
    yield traced("mixed: a year, with a new plan each day", "year")
    yield traced("the same in one file", "year.jsonl")
    yield traced("the same by `record`, in a file for each copy", "downloads")


def wide():
    def table():
        return pa.table({f"x{at}": RANDOM.normal(at, 1 + at % 7, 300) for at in range(2000)})

    pq.write_table(leak_of(first := table(), plan := tw.fit(first)), "leak")
    add_release("once/", plan)
    yield traced("2,000 columns: one release", "once")
    for day in range(DAYS):
        add_release("saved/", plan)
        add_release("fitted/", tw.fit(table()) if day else plan)
    yield traced("2,000 columns: a year under one saved plan", "saved")
    yield traced("2,000 columns: a year, with a new plan each day", "fitted")


main(__doc__, "ledgers", narrow, wide)
