"""Make the data, run every speed benchmark, and print the results and the targets."""

import argparse
import json
import subprocess
import sys

from bench import tables
from bench.common import ROOT, publish
from bench.results import Results
from bench.targets import targets

parser = argparse.ArgumentParser(description=__doc__)
which = parser.add_mutually_exclusive_group()
which.add_argument("--update-docs", action="store_true")
which.add_argument(
    "--headline", action="store_true", help="run only the main cases, and print their targets"
)
parser.add_argument("--reuse", action="store_true", help="print the last run's results again")
options = parser.parse_args()
saved = ROOT / "build" / "bench" / ("headline.json" if options.headline else "speed.json")
if not options.reuse:
    saved.parent.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", "pytest", "bench", "-q", "--benchmark-quiet"]
    command += ["-m", "headline"] if options.headline else []
    subprocess.run([*command, f"--benchmark-json={saved}"], cwd=ROOT, check=True)
results = Results(json.loads(saved.read_text()))
if not options.headline:
    sections = tables.files, tables.kernels, tables.memory, tables.others, tables.cost
    for section in (tables.machine, *sections):
        publish("performance.md", section.__name__, section(results), options.update_docs)
    publish("../README.md", "headline", tables.headline(results), options.update_docs)
    tables.chart(results, options.update_docs)
print(f"\ntargets\n\n{targets(results, options.headline)}")
