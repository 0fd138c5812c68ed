"""Seeded tables to measure on."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

GROUP_ROWS = 1_000_000
Maker = Callable[[np.random.Generator, int, int], pa.Table]
_WORDS = ["order", "refund", "parcel", "late", "gift", "return", "paid", "bulk", "retail"]


def dense(random: np.random.Generator, start: int, rows: int, columns: int = 16) -> pa.Table:
    return pa.table({f"x{column}": random.standard_normal(rows) for column in range(columns)})


def mixed(random: np.random.Generator, start: int, rows: int) -> pa.Table:
    """An export of orders, in which four float columns can be marked."""
    import pyarrow.compute as pc

    ids, words = np.arange(start, start + rows), pa.array(_WORDS)
    phrase = [words.take(random.integers(len(words), size=rows)) for _ in range(3)]
    reference = pa.array(random.integers(10**9, size=rows)).cast(pa.string())
    milliseconds = 1_700_000_000_000 + 250 * ids + random.integers(250, size=rows)
    return pa.table(
        {
            "id": ids,
            "placed": pa.array(milliseconds, pa.timestamp("ms")),
            "category": words.take(random.integers(len(words), size=rows)),
            "note": pc.binary_join_element_wise(*phrase, reference, " "),
            "quantity": random.integers(1, 500, rows, dtype=np.int32),
            "price": np.round(random.lognormal(4, 1, rows), 2),
            "score": random.standard_normal(rows),
            "weight": random.gamma(2, 3, rows).astype(np.float32),
            "margin": pa.array(random.normal(0.2, 0.1, rows), mask=random.random(rows) < 0.1),
        }
    )


def write(
    path: Path, make: Maker, size: float, group_rows: int = GROUP_ROWS, codec: str = "snappy"
) -> None:
    """Write row groups, as pyarrow does by default, until the file has about `size` bytes."""
    random, rows = np.random.default_rng(0), 0
    sample = make(np.random.default_rng(1), 0, 1000)
    row_bytes = sample.nbytes / len(sample)
    with (
        pa.OSFile(str(path), "w") as file,
        pq.ParquetWriter(file, sample.schema, compression=codec) as writer,
    ):
        while file.tell() < 0.97 * size:
            count = min(group_rows, math.ceil((size - file.tell()) / row_bytes))
            writer.write_table(make(random, rows, count), count)
            rows += count
            row_bytes = file.tell() / rows
