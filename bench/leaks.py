"""Time the search for loose numbers: in an SQL dump, and after a table shows no mark."""

import os
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

import tabwm_fast as tw
from bench.commands import COMMAND, KEY, beside, main, process
from bench.common import key_number
from tabwm_fast.search.loose.stage import LooseStage
from tabwm_fast.speed.workloads import dense, mixed, write

BYTES, ROWS_AT_ONCE = 500e6, 200_000


def batches():
    random, plan = np.random.default_rng(0), None
    for start in range(0, 1 << 40, ROWS_AT_ONCE):
        table = mixed(random, start, ROWS_AT_ONCE)
        plan = plan or tw.fit(table)
        yield tw.embed(table, KEY, plan)


def tuples(table):
    cells = []
    for column in table.columns:
        text = column.cast(pa.string())
        if not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
            text = pc.binary_join_element_wise("'", text, "'", "")
        cells.append(text.fill_null("NULL"))
    return pc.binary_join_element_wise(*cells, ",").to_pylist()


def statements(table, rows_in_each):
    rows = tuples(table)
    for start in range(0, len(rows), rows_in_each):
        yield f"INSERT INTO orders VALUES({'),('.join(rows[start : start + rows_in_each])});\n"


def write_dump(path, rows_in_each):
    with open(path, "w") as file:
        for table in batches():
            if not file.tell():
                file.write(f"CREATE TABLE orders ({' TEXT, '.join(table.column_names)} TEXT);\n")
            file.writelines(statements(table, rows_in_each))
            if file.tell() >= BYTES:
                return


def write_csv(path, size):
    with open(path, "wb") as file:
        for table in batches():
            options = pyarrow.csv.WriteOptions(include_header=not file.tell())
            pyarrow.csv.write_csv(table, file, options)
            if file.tell() >= size:
                break
        file.truncate(size)
    with open(path, "rb+") as file:
        file.seek(-4096, os.SEEK_END)
        file.truncate(size - 4096 + file.read().rindex(b"\n") + 1)


def detect(path, key, status):
    code = COMMAND.replace("not run(sys.argv[1:])", f"run(sys.argv[1:]) == {status}")
    return process(code, "detect", path, "--key", key)


def dumps():
    key_number(1).save("other")
    for layout, rows_in_each in (("a row in each statement", 1), ("5,000 rows in each", 5000)):
        write_dump("dump.sql", rows_in_each)
        write_csv("table.csv", os.path.getsize("dump.sql"))
        for outcome, *how in (("found", "key", 0), ("not found", "other", 1)):
            ours, peer = partial(detect, "dump.sql", *how), partial(detect, "table.csv", *how)
            yield beside(f"SQL, {layout}: {outcome}", ours, "the same on CSV", peer)


def without_loose_numbers(search):
    with patch.object(LooseStage, "_sample"):
        search()


def well_read_tables():
    os.remove("dump.sql")
    write(Path("dense.parquet"), dense, 2 * BYTES)
    write(Path("mixed.parquet"), mixed, 2 * BYTES)
    for label, path in (
        ("1 GB of dense Parquet", "dense.parquet"),
        ("1 GB of mixed Parquet", "mixed.parquet"),
        ("500 MB of CSV", "table.csv"),
    ):
        (search := partial(tw.detect, path, key_number(1)))()
        peer = partial(without_loose_numbers, search)
        yield beside(f"{label}: not found, in a running process", search, "without", peer, 15)


if __name__ == "__main__":
    main(__doc__, "leaks", dumps, well_read_tables)
