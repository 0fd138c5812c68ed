"""Write a seeded Parquet file: `mixed` is an export of orders, and `dense` 16 Gaussian columns."""

import argparse
from pathlib import Path

from tabwm_fast.speed import workloads

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("kind", choices=["mixed", "dense"])
parser.add_argument("path", type=Path)
parser.add_argument("--megabytes", type=float, default=1000)
options = parser.parse_args()
if options.path.exists():
    parser.error(f"{options.path} exists; choose another path")
workloads.write(options.path, getattr(workloads, options.kind), options.megabytes * 1e6)
