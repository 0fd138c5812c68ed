"""Run `tabwm stress` on real tables, and count those in which the mark survives each attack."""

import argparse
import textwrap
import warnings
from pathlib import Path

import tabwm_fast as tw
from bench.common import key_number, markdown, publish
from tabwm_fast.api import open_source
from tabwm_fast.audit.stress import attacks, stress
from tabwm_fast.schemes.base import PlanOptions

LEVELS = (1000, 100, 20, 4)


def survivors(attack, tables):
    """With the key alone, the plan, the original and, where it is tried, `rescaled`."""
    outcomes = [o for level in tables for o in level.outcomes if o.attack == attack.name]
    ways = ["survived_without_plan", "survived", "survived_with_original"]
    ways += ["survived_rescaled"] * attack.only_rescales
    # A further way is not tried where the key alone is enough.
    counts = [sum(getattr(o, way) is not False for o in outcomes) for way in ways]
    return str(counts[0]) if len(set(counts)) == 1 else " / ".join(map(str, counts))


def levels_by_m(results):
    """For each m, its level in every table that can be marked at that m."""
    marked = [level for result in results for level in result.levels if level.columns]
    return {m: [level for level in marked if level.m == m] for m in LEVELS}


def cost(levels):
    def span(values):
        return f"{min(values):.2g} to {max(values):.2g}" if values else "-"

    def largest(tables):
        return max((level.largest_move for level in tables), default=0)

    return [
        ["**columns marked, in all**", *(sum(len(t.columns) for t in each) for each in levels)],
        ["**largest move ÷ sigma**", *(f"{largest(each):.2g}" for each in levels)],
        ["**RMS move ÷ sigma**", *(span([t.rms_move for t in each]) for each in levels)],
    ]


def survival(results):
    """A row for each attack. Those that every table survives at every m follow in a sentence."""
    levels = levels_by_m(results).values()
    counts = {
        attack.name: [survivors(attack, tables) for tables in levels]
        for attack in attacks()
        if attack.name != "none"
    }
    harmless = [attack for attack, row in counts.items() if set(row) == {str(len(results))}]
    rows = [[attack, *row] for attack, row in counts.items() if attack not in harmless]
    table = markdown(["", *(f"m = {m}" for m in LEVELS)], cost(levels) + rows)
    sentence = f"The key alone finds these in every table at every m: {'; '.join(harmless)}."
    return f"{table}\n{textwrap.fill(sentence, 100)}\n" if harmless else table


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", type=Path, help="a folder of CSV files")
parser.add_argument("--update-docs", action="store_true")
options = parser.parse_args()
warnings.simplefilter("ignore", tw.TabwmWarning)
results = []
for path in sorted(options.tables.glob("*.csv")):
    with open_source(path, None, None, None) as source:
        results.append(stress(source, key_number(0), PlanOptions(), LEVELS, 20_000, 1e-6))
publish("robustness.md", "survival", survival(results), options.update_docs)
