"""Run `tabwm stress` on real tables, for docs/robustness.md."""

import argparse
import warnings
from pathlib import Path

import tabwm_fast as tw
from bench.common import key_number, markdown, publish
from tabwm_fast.audit.stress import stress
from tabwm_fast.cli.summaries import stress_rows
from tabwm_fast.model.selection import Choices

LEVELS = (1000, 100, 20, 4)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", type=Path, help="a folder of CSV files")
parser.add_argument("--update-docs", action="store_true")
options = parser.parse_args()
warnings.simplefilter("ignore", tw.TabwmWarning)
parts = []
for path in sorted(options.tables.glob("*.csv")):
    result = stress(path, key_number(0), Choices(), LEVELS, 20_000, 1e-6, None, tw.CsvOptions())
    header, *rows = stress_rows(result)
    parts.append(f"### {path.name}, {result.rows:,} rows\n\n{markdown(header, rows)}")
publish("robustness.md", "stress", "\n".join(parts), options.update_docs)
