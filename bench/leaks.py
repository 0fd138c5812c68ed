"""Time the search of a 500 MB SQL dump, beside `detect` on as many bytes of CSV."""

import os
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

import tabwm_fast as tw
from bench.commands import COMMAND, KEY, beside, main, process
from bench.common import key_number
from tabwm_fast.speed.workloads import mixed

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


def rows():
    key_number(1).save("other")
    for layout, rows_in_each in (("a row in each statement", 1), ("5,000 rows in each", 5000)):
        write_dump("dump.sql", rows_in_each)
        write_csv("table.csv", os.path.getsize("dump.sql"))
        for outcome, *how in (("found", "key", 0), ("not found", "other", 1)):
            ours, peer = partial(detect, "dump.sql", *how), partial(detect, "table.csv", *how)
            yield beside(f"SQL, {layout}: {outcome}", ours, "the same on CSV", peer)


if __name__ == "__main__":
    main(__doc__, "leaks", rows)
