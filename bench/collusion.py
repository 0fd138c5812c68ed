"""Let 2, 5 and 10 recipients pool their copies of real tables, and count those who are named."""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import tabwm_fast as tw
from bench.common import key_number, markdown, publish
from tabwm_fast.schemes.base import scheme_of

RECIPIENTS, POOLS, TRIALS = [f"recipient {number}" for number in range(100)], (2, 5, 10), 10
SCHEMES = {
    "default": {},
    "rows": {"scheme": "rows", "anchors": [["id"]]},
    "dropped": {"scheme": "rows", "anchors": [["id"]], "drop_rows": True},
    "high-rate": {"scheme": "rows", "anchors": [["id"]], "rate": 0.1},
}


# Each way of pooling takes the copies as one array, by copy, column and row. A missing row is NaN.
def interleave(copies, random):
    rows = np.arange(copies.shape[2])
    return copies[random.integers(len(copies), size=len(rows)), :, rows].T


def average(copies, random):
    """Equal cells are kept as they are, since a mean would add an error in the last digit."""
    least, most = np.nanmin(copies, axis=0), np.nanmax(copies, axis=0)
    return np.where(least == most, least, np.nanmean(copies, axis=0))


def votes(copies, random):
    """For each copy's cell, the number of copies that agree with it. A fraction breaks ties."""
    comparable = np.nan_to_num(copies, nan=np.inf)
    agreeing = np.stack([(comparable == copy).sum(axis=0) for copy in comparable])
    return agreeing + random.random((len(copies), 1, copies.shape[2]))


def commonest(copies, random):
    return np.take_along_axis(copies, votes(copies, random).argmax(axis=0)[None], 0)[0]


def rarest(copies, random):
    return np.take_along_axis(copies, votes(copies, random).argmin(axis=0)[None], 0)[0]


def agreed(copies, random):
    return np.where((copies == copies[0]).all(axis=0), copies[0], np.nan)


WAYS = {
    "take each row from a random copy": interleave,
    "average each cell": average,
    "take each cell's most common value": commonest,
    "take each cell's rarest value": rarest,
    "keep only the cells on which all agree": agreed,
}


def with_ids(table):
    """The table's float columns, after a row number."""
    names = [field.name for field in table.schema if pa.types.is_floating(field.type)]
    return table.select(names).add_column(0, "id", [np.arange(len(table))])


def copy_for(table, key, plan):
    marked, cells = tw.embed(table, key, plan), np.full(table.shape[::-1], np.nan)
    cells[:, marked["id"].to_numpy()] = [column.to_numpy() for column in marked.columns]
    return cells


def traces(table, options):
    """For each trial: the way of pooling, the pool's size, and how many in and out are named."""
    fitted = tw.fit(table, **options)
    for trial in range(TRIALS):
        key, random = key_number(trial), np.random.default_rng(trial)
        plan = scheme_of(fitted).repeatable(fitted, key)
        keys = map(key.for_recipient, RECIPIENTS[: max(POOLS)])
        copies = np.stack([copy_for(table, each, plan) for each in keys])
        for size in POOLS:
            for way, pool in WAYS.items():
                cells = pool(copies[:size], random)
                leak = pa.table(list(cells[:, ~np.isnan(cells[0])]), table.column_names)
                named = {each.recipient for each in tw.trace(leak, key, RECIPIENTS, plan)}
                guilty = len(named & {*RECIPIENTS[:size]})
                yield way, size, guilty, len(named) - guilty


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", type=Path, help="a folder with magic.csv and higgs.parquet")
parser.add_argument("--update-docs", action="store_true")
arguments = parser.parse_args()
warnings.simplefilter("ignore")
tables = {
    "MAGIC": with_ids(pyarrow.csv.read_csv(arguments.tables / "magic.csv")),
    "HIGGS": with_ids(pyarrow.parquet.read_table(arguments.tables / "higgs.parquet")),
}
header = ["what the pool does", *(f"{name}, pool of {size}" for name in tables for size in POOLS)]
innocents = []
for scheme, options in SCHEMES.items():
    counts = defaultdict(list)
    for name, table in tables.items():
        for way, size, guilty, innocent in traces(table, options):
            counts[way, name, size].append(guilty)
            innocents.append(innocent)
    rows = [
        [way, *(f"{np.mean(counts[way, name, size]):g}" for name in tables for size in POOLS)]
        for way in WAYS
    ]
    publish("robustness.md", f"pooling-{scheme}", markdown(header, rows), arguments.update_docs)
summary = f"In all {len(innocents):,} traces, {sum(innocents)} innocent recipients were named.\n"
publish("robustness.md", "pooling-innocents", summary, arguments.update_docs)
