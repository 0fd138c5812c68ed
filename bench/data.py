"""The workloads. Each is made on first use, and kept."""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

from bench.common import ROOT
from tabwm_fast.speed.workloads import dense, mixed, write

FOLDER = Path(os.environ.get("TABWM_BENCH_DATA", ROOT / "build" / "bench" / "data"))
# Below 1, everything shrinks: for trying the suite, not for its figures.
SCALE = float(os.environ.get("TABWM_BENCH_SCALE", 1))
GB = 1e9 * SCALE


def _lineitem(path):
    generator = shutil.which("tpchgen-cli", path=Path(sys.executable).parent) or "tpchgen-cli"
    options = ["--tables", "lineitem", "--row-group-bytes", "62000000", "--compression", "SNAPPY"]
    subprocess.run(
        [generator, "parquet", "-s", str(2 * SCALE), *options, "--output-dir", path.parent],
        check=True,
    )
    (path.parent / "lineitem.parquet").rename(path)


def _one_row_group(path):
    """pyarrow ends a row group at 64 million rows."""
    import polars as pl

    rows = int(1e8 * SCALE)
    frame = pl.DataFrame({"x": np.random.default_rng(0).standard_normal(rows)})
    frame.write_parquet(path, compression="snappy", row_group_size=rows)


MAKERS = {
    "lineitem": _lineitem,
    "mixed": lambda path: write(path, mixed, GB),
    "dense": lambda path: write(path, dense, GB),
    "Zstandard": lambda path: write(path, dense, GB, codec="zstd"),
    "2,000 columns": lambda path: write(path, partial(dense, columns=2000), GB, 20_000),
    "10,000 row groups": lambda path: write(path, mixed, 0.62 * GB, 1000),
    "1 MB": lambda path: write(path, mixed, 1e6),
    "10 GB": lambda path: write(path, dense, 10 * GB),
    "one row group": _one_row_group,
}
CHOICES = {"lineitem": {"columns": ["l_extendedprice"]}}


def workload(name):
    path = FOLDER / f"{name.replace(' ', '-').replace(',', '')}-{SCALE:g}.parquet"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        MAKERS[name](unfinished := path.with_suffix(".unfinished"))
        unfinished.rename(path)
    return path
