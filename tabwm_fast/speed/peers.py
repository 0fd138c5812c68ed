"""What a watermark is measured against: tools that only copy or only scan the same file.

Each copy has the source's codec and is synced, as `embed`'s output is.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from tabwm_fast.formats.parquet.schema import MAGIC
from tabwm_fast.storage.input import first_bytes
from tabwm_fast.storage.location import locate

_BLOCK = 1 << 20


def is_parquet(path: str) -> bool:
    return first_bytes(locate(path)).startswith(MAGIC)


def codec_of(path: str) -> str:
    """The codec of a Parquet file, or of the first in a folder. Other files have none."""
    if os.path.isdir(path):
        return codec_of(os.path.join(path, min(os.listdir(path))))
    if not is_parquet(path):
        return ""
    name: str = pq.read_metadata(path).row_group(0).column(0).compression.lower()
    return name.removesuffix("_raw")


def _scan(source: str) -> Any:
    """Polars takes its threads from POLARS_MAX_THREADS, when it is imported."""
    import polars as pl

    if os.path.isdir(source):
        return pl.scan_parquet(sorted(Path(source).glob("*.parquet")), glob=False)
    return (pl.scan_parquet if is_parquet(source) else pl.scan_csv)(source, glob=False)


def _sync(path: str) -> None:
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def plain_copy(
    source: str,
    target: str,
    codec: str,
    threads: int,
    change: Callable[[memoryview], object] = lambda block: None,
) -> None:
    """Each thread reads and writes every so many megabytes of the file, in a buffer of its own.

    With a kernel as `change`, this is the least that marking the file could cost.
    """

    def copy_blocks(first: int) -> None:
        block = memoryview(bytearray(_BLOCK))
        with open(source, "rb", buffering=0) as reader, open(target, "rb+") as writer:
            for start in range(first * _BLOCK, os.path.getsize(source), threads * _BLOCK):
                reader.seek(start)
                writer.seek(start)
                change(content := block[: reader.readinto(block)])
                writer.write(content)

    Path(target).write_bytes(b"")
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(copy_blocks, range(threads)))
    _sync(target)


def polars_copy(source: str, target: str, codec: str, threads: int) -> None:
    import polars as pl

    def sink(source: str, target: str) -> Any:
        how: dict[str, Any] = {"lazy": True, "mkdir": True, "sync_on_close": "all"}
        if not codec:
            return pl.scan_csv(source, glob=False).sink_csv(target, **how)
        # Zstandard's level 1, as we use for most floats, is far quicker than Polars' default of 3.
        how |= {"compression": codec, "compression_level": 1 if codec == "zstd" else None}
        return pl.scan_parquet(source, glob=False).sink_parquet(target, **how)

    tails = [os.sep + name for name in os.listdir(source)] if os.path.isdir(source) else [""]
    pl.collect_all([sink(source + tail, target + tail) for tail in tails], engine="streaming")


def duckdb_copy(source: str, target: str, codec: str, threads: int) -> None:
    import duckdb

    with duckdb.connect(config={"threads": threads}) as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.read_parquet(source).write_parquet(target, compression=codec)
    _sync(target)


def pyarrow_copy(source: str, target: str, codec: str, threads: int) -> None:
    pa.set_cpu_count(threads)
    with pq.ParquetFile(source) as file:
        schema = file.schema_arrow
        # Trying a dictionary on floats first would double the time.
        repetitive = [field.name for field in schema if not pa.types.is_floating(field.type)]
        name = codec.replace("uncompressed", "none")
        with pq.ParquetWriter(target, schema, compression=name, use_dictionary=repetitive) as out:
            for group in range(file.num_row_groups):
                out.write_table(file.read_row_group(group))
    _sync(target)


def polars_sum(source: str, columns: Sequence[str] | None) -> None:
    """Sum these columns, or else all that hold numbers."""
    from polars.selectors import numeric

    _scan(source).select(columns or numeric()).sum().collect(engine="streaming")


def polars_read(source: str, columns: Sequence[str]) -> None:
    """For a mark by rows, whose columns may hold text: decode these, and keep nothing."""
    for _ in _scan(source).select(columns).collect_batches():
        pass


COPIES: dict[str, Callable[[str, str, str, int], None]] = {
    "Polars copy": polars_copy,
    "DuckDB copy": duckdb_copy,
    "pyarrow copy": pyarrow_copy,
    "plain copy": plain_copy,
}
SCAN, SCAN_ALL, READ = "Polars sum", "Polars sum of all numbers", "Polars read"


def is_installed(peer: str) -> bool:
    library = peer.split()[0].lower()
    return library == "plain" or find_spec(library) is not None
