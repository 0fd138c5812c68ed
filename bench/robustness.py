"""Run `tabwm stress` on real tables, and count those in which the mark survives each attack."""

import argparse
import textwrap
import warnings
from pathlib import Path

import tabwm_fast as tw
from bench.common import key_number, markdown, publish
from tabwm_fast.audit.attacks import attacks
from tabwm_fast.audit.stress import stress
from tabwm_fast.model.selection import Choices

LEVELS = (1000, 100, 20, 4)


def survivors(attack, tables):
    outcomes = [o for level in tables for o in level.outcomes if o.attack == attack]
    planned = sum(outcome.survived for outcome in outcomes)
    alone = sum(outcome.survived_without_plan for outcome in outcomes)
    return str(planned) if planned == alone else f"{planned} ({alone})"


def levels_by_m(results):
    """For each m, its level in every table that can be marked at that m."""
    marked = [level for result in results for level in result.levels if level.columns]
    return {m: [level for level in marked if level.m == m] for m in LEVELS}


def survival(results):
    """A row for each attack. Those that every table survives at every m follow in a sentence."""
    levels = levels_by_m(results).values()
    counts = {
        attack: [survivors(attack, tables) for tables in levels]
        for attack, _ in attacks()
        if attack != "none"
    }
    harmless = [attack for attack, row in counts.items() if set(row) == {str(len(results))}]
    rows = [[attack, *row] for attack, row in counts.items() if attack not in harmless]
    table = markdown(["attack", *(f"m = {m}" for m in LEVELS)], rows)
    sentence = f"Every table survives these at every m: {'; '.join(harmless)}."
    return f"{table}\n{textwrap.fill(sentence, 100)}\n" if harmless else table


def cost(results):
    def span(values):
        return f"{min(values):.2g} to {max(values):.2g}"

    rows = [
        [
            m,
            sum(len(level.columns) for level in tables),
            f"{max(level.largest_move for level in tables):.2g}",
            span([level.rms_move for level in tables]),
        ]
        for m, tables in levels_by_m(results).items()
        if tables
    ]
    return markdown(
        ["m", "columns marked, in all", "largest move ÷ sigma", "RMS move ÷ sigma"], rows
    )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", type=Path, help="a folder of CSV files")
parser.add_argument("--update-docs", action="store_true")
options = parser.parse_args()
warnings.simplefilter("ignore", tw.TabwmWarning)
results = [
    stress(path, key_number(0), Choices(), LEVELS, 20_000, 1e-6, None, tw.CsvOptions())
    for path in sorted(options.tables.glob("*.csv"))
]
for section in (survival, cost):
    publish("robustness.md", section.__name__, section(results), options.update_docs)
