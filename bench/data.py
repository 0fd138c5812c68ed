"""The workloads. Each is made on first use, and kept."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bench.common import ROOT
from tabwm_fast.speed.workloads import GROUP_ROWS, dense, mixed, write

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


def _csv(path, rows):
    import polars as pl

    random, rows = np.random.default_rng(0), int(rows * SCALE)
    with open(path, "wb") as file:
        for start in range(0, rows, GROUP_ROWS):
            table = mixed(random, start, min(GROUP_ROWS, rows - start))
            pl.from_arrow(table).write_csv(file, include_header=not start)


def _files(path, count, rows):
    path.mkdir(exist_ok=True)
    random = np.random.default_rng(0)
    for number in range(count):
        pq.write_table(mixed(random, number * rows, rows), path / f"part-{number:05}.parquet")


def _wide(path, groups):
    table = dense(np.random.default_rng(0), 0, int(20_000 * SCALE), 2000)
    with pq.ParquetWriter(path, table.schema) as writer:
        for _ in range(groups):
            writer.write_table(table)


def _embeddings(random, start, rows):
    values = random.standard_normal(rows * 384, np.float32) / 20
    vectors = pa.FixedSizeListArray.from_arrays(values, 384)
    return pa.table({"id": np.arange(start, start + rows), "embedding": vectors})


def _events(path, rows, without=()):
    """No fine numbers: ids, times, labels, a count and a duration."""
    import pyarrow.compute as pc

    random, rows = np.random.default_rng(0), int(rows * SCALE)
    kinds = pa.array(["view", "click", "search", "add to cart", "purchase", "sign in"])
    pages = pa.array([f"/shop/aisle-{page % 40}/item-{page}" for page in range(2000)])

    def group(start, count):
        ids = np.arange(start, start + count)
        sessions = pa.array(random.integers(10**11, 10**12, count)).cast(pa.string())
        return pa.table(
            {
                "event_id": ids,
                "at": pa.array(
                    1_700_000_000_000 + 250 * ids + random.integers(250, size=count),
                    pa.timestamp("ms"),
                ),
                "user_id": random.integers(500_000, size=count),
                "session": pc.binary_join_element_wise("s", sessions, "-"),
                "kind": kinds.take(random.integers(len(kinds), size=count)),
                "page": pages.take(random.integers(len(pages), size=count)),
                "items": random.poisson(4, count).astype(np.int32),
                "duration_ms": random.gamma(3, 60, count).astype(np.int32) + 1,
            }
        ).drop_columns(list(without))

    with pq.ParquetWriter(path, group(0, 1).schema) as writer:
        for start in range(0, rows, GROUP_ROWS):
            writer.write_table(group(start, min(GROUP_ROWS, rows - start)))


MAKERS = {
    "lineitem": _lineitem,
    "mixed": lambda path: write(path, mixed, GB),
    "dense": lambda path: write(path, dense, GB),
    "bare doubles": lambda path: np.random.default_rng(0).standard_normal(int(GB / 8)).tofile(path),
    "CSV": lambda path: _csv(path, 3e6),
    "1,000 files": lambda path: _files(path, int(1000 * SCALE), 1000),
    "2,000 columns": lambda path: _wide(path, 1),
    "Zstandard": lambda path: write(path, dense, GB, codec="zstd"),
    "10,000 row groups": lambda path: write(path, mixed, 0.62 * GB, 1000),
    "1 MB": lambda path: write(path, mixed, 1e6),
    "100 MB": lambda path: write(path, mixed, 0.1 * GB),
    "embeddings": lambda path: write(path, _embeddings, GB, 50_000),
    "8 files": lambda path: _files(path, 8, int(2e6 * SCALE)),
    "event log": lambda path: _events(path, 8e6),
    "short event log": lambda path: _events(path, 8e6, without=["session", "page", "user_id"]),
    "event log × 10": lambda path: _events(path, 8e7),
    "100M rows in a group": _one_row_group,
    "dense × 10": lambda path: write(path, dense, 10 * GB),
    "CSV × 10": lambda path: _csv(path, 3e7),
    "1,000 files × 10": lambda path: _files(path, int(10_000 * SCALE), 1000),
    "2,000 columns × 10": lambda path: _wide(path, 10),
}
CHOICES = {"lineitem": {"columns": ["l_extendedprice"]}, "embeddings": {"columns": ["embedding"]}}


def workload(name):
    path = FOLDER / "-".join([*re.findall(r"\w+", name.replace(",", "")), f"at-{SCALE:g}"])
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        MAKERS[name](unfinished := path.with_name("unfinished"))
        unfinished.rename(path)
    return path


def size_of(path):
    return sum(map(size_of, path.iterdir())) if path.is_dir() else path.stat().st_size
