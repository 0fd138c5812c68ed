"""Run `stress` on real tables, and count those in which the mark survives each attack."""

import argparse
import textwrap
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa

import tabwm_fast as tw
from bench.common import key_number, markdown, publish
from tabwm_fast.api.arguments import open_source
from tabwm_fast.audit.stress import attacks

LEVELS = (1000, 100, 20, 4)
HEADER = [f"m = {m}" for m in LEVELS]


def cost(levels):
    rows = [
        ["columns marked, in all", *(sum(len(t.columns) for t in each) for each in levels)],
        ["largest move, in σ", *(f"{max(t.largest_move for t in each):.2g}" for each in levels)],
        ["RMS move, in σ, at worst", *(f"{max(t.rms_move for t in each):.2g}" for each in levels)],
    ]
    return markdown(["", *HEADER], rows)


def survivors(levels, way):
    """For each attack, at each m: the tables in which this way finds the mark."""

    def count(attack, tables):
        outcomes = (o for table in tables for o in table.outcomes if o.attack == attack.name)
        # A further way is not tried where the key alone is enough.
        return sum(getattr(outcome, way) is not False for outcome in outcomes)

    return {attack.name: [count(attack, tables) for tables in levels] for attack in attacks()}


def table_of(counts, names):
    return markdown(["change", *HEADER], [[n, *counts[n]] for n in names])


def default_scheme(paths):
    results = [tw.stress(path, key_number(0), m=LEVELS) for path in paths]
    marked = [level for result in results for level in result.levels if level.columns]
    levels = [[level for level in marked if level.m == m] for m in LEVELS]
    ways = "survived_without_plan", "survived", "survived_with_original", "survived_rescaled"
    alone, planned, compared, rescaled = (survivors(levels, way) for way in ways)
    harmless = [name for name, counts in alone.items() if set(counts) == {len(paths)}]
    sentence = f"Every table survives these at every m: {'; '.join(harmless[1:])}."
    harmful = [name for name in alone if name not in harmless]
    yield "cost", cost(levels)
    yield "key-alone", f"{textwrap.fill(sentence, 100)}\n\n{table_of(alone, harmful)}"
    yield "with-plan", table_of(planned, [name for name in harmful if planned[name] != alone[name]])
    scalings = [attack.name for attack in attacks() if attack.only_rescales]
    yield "rescaled", table_of(rescaled, [name for name in harmful if name in scalings])
    yield "with-original", table_of(compared, [n for n in harmful if compared[n] != planned[n]])


def with_ids(path):
    """The file's numeric columns, after a row number."""
    with open_source(path, None, None, None) as source:
        table = pa.Table.from_batches(source.rows([c.name for c in source.columns if c.number]))
    return table.add_column(0, "id", [np.arange(len(table))])


def rows_scheme(paths):
    tables, columns = list(map(with_ids, paths)), []
    for drop_rows in (False, True):
        options = {"scheme": "rows", "anchors": [["id"]], "drop_rows": drop_rows}
        survived = Counter()
        for table in (table for table in tables if len(table) >= 10_000):
            for outcome in tw.stress(table, key_number(0), **options).levels[0].outcomes:
                # That attack's name lists the columns of each table.
                is_narrowed = outcome.attack.startswith("keep only")
                name = (
                    "keep only the id and any one changed column" if is_narrowed else outcome.attack
                )
                survived[name] += outcome.survived
        columns.append(survived)
    rows = [[name, *(survived[name] for survived in columns)] for name in columns[0]]
    yield "by-rows", markdown(["change", "cells changed", "rows dropped"], rows)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", type=Path, help="a folder of CSV files")
parser.add_argument("--update-docs", action="store_true")
arguments = parser.parse_args()
warnings.simplefilter("ignore", tw.TabwmWarning)
files = sorted(arguments.tables.glob("*.csv"))
for section, text in (*default_scheme(files), *rows_scheme(files)):
    publish("robustness.md", section, text, arguments.update_docs)
