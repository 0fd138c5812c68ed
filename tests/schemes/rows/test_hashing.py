"""Canonical bytes and SipHash: against the plain definition, and the same in every format."""

import json
import struct
import sys
import uuid
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal

import duckdb
import numpy as np
import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tabwm_fast.job import Job
from tabwm_fast.model.csv_options import CsvOptions, with_text_tables
from tabwm_fast.schemes.rows.hashing import hash_anchor, hash_cells
from tabwm_fast.search.tables import ReadOptions, places_in
from tests.independent_detector import anchor_hash, canonical, number_bytes, siphash
from tests.support import python

SALT = bytes(range(16))


def hashes(cells, kind=None):
    array = cells if isinstance(cells, pa.Array) else pa.array(cells, kind)
    return hash_cells(array, SALT).view(np.uint64).tolist()


def expected(cell_bytes):
    return 0 if cell_bytes is None else siphash(SALT, cell_bytes)


def test_the_plain_siphash_gives_its_authors_vector():
    assert siphash(SALT, bytes(range(15)), rounds=(2, 4)) == 0xA129CA6149BE45E5


@pytest.mark.skipif(sys.hash_info.algorithm != "siphash13", reason="this Python hashes otherwise")
def test_the_kernel_is_the_siphash_that_python_uses(monkeypatch):
    monkeypatch.setenv("PYTHONHASHSEED", "0")  # It makes the key zero.
    texts = [b"x" + b"abcdefghijklmnopqrstuvwxyz"[:size] for size in range(26)]
    theirs = json.loads(python(f"print([hash(text) for text in {texts}])"))
    assert hash_cells(pa.array(texts), bytes(16)).tolist() == theirs


ALIKE = [
    [7, 7.0, "7", "007", " +7.000 ", "0.7e1", Decimal("7.00"), "7,0", 6.9999999],
    [1234567, "1,234,567", "1234567.0", 1234567.0],
    [0.123457, 0.1234567, "1.234567E-1", np.float32(0.1234567), Decimal("0.12345678")],
    [2**63 + 5, str(2**63 + 5), Decimal(2**63 + 5)],
    ["ada@example.com", " Ada@Example.COM\t", b"ADA@example.com"],
    [True, "TRUE", 1],
    [date(2024, 2, 29), "2024-02-29", datetime(2024, 2, 29), "2024-02-29T00:00:00.000Z"],
    [
        datetime(1969, 3, 1, 12, 30, 5, 250_000),
        datetime(1969, 3, 1, 14, 30, 5, tzinfo=timezone(timedelta(hours=2))),
        "1969-03-01 12:30:05.999999999",
        "1969-03-01t09:00:05-0330",
        "1969-03-01 12:30:05 UTC",
    ],
    [time(9, 30), "09:30", "09:30:00"],
    [uuid.UUID(int=0xABCDEF << 90), str(uuid.UUID(int=0xABCDEF << 90)).upper()],
    [None, "", "  ", "NA", "null", "\\N", float("nan"), float("inf")],
]


def test_cells_that_agree_and_cells_that_differ():
    def hashed(cell):
        if isinstance(cell, uuid.UUID):
            return hashes([cell.bytes], pa.uuid())[0]
        return hashes([cell], pa.uint64() if type(cell) is int else None)[0]

    groups = [set(map(hashed, group)) for group in ALIKE]
    assert [len(group) for group in groups] == [1] * len(ALIKE)
    assert len(set.union(*groups)) == len(ALIKE)
    assert groups[-1] == {0}


NEAR_NUMBERS = st.from_regex(
    r" ?[-+]?[0-9]{0,22}([.,][0-9]{0,22}){0,2}([eE][-+]?[0-9]{0,3})? ?", fullmatch=True
) | st.from_regex(r"-?[0-9]{1,4}(,[0-9]{3}){1,3}([.,][0-9]{0,4})?", fullmatch=True)
NEAR_TIMES = st.from_regex(
    r"([0-9]{4}-[01][0-9]-[0-3][0-9][ Tx]?)?([0-2][0-9]:[0-6][0-9](:[0-6][0-9](\.[0-9]{0,9})?)?)?"
    r"( ?(Z|UTC|[-+][0-2][0-9](:?[0-6][0-9])?))?",
    fullmatch=True,
)


@given(st.lists(NEAR_NUMBERS | NEAR_TIMES | st.text(), min_size=10, max_size=30))
def test_text_is_hashed_as_the_format_defines(texts):
    assert hashes(texts) == [expected(canonical(text)) for text in texts]


@given(st.lists(st.floats() | st.floats(-1e7, 1e7, width=32), min_size=10, max_size=30))
def test_a_float_and_its_text_are_hashed_as_the_format_defines(values):
    assert hashes(values) == [expected(number_bytes(value)) for value in values]
    assert hashes(list(map(repr, values))) == hashes(values)


def test_an_anchor_of_several_columns():
    columns = [["a", "b", None], ["1", "2.5", "3"]]
    found = hash_anchor([hash_cells(pa.array(cells), SALT) for cells in columns], SALT)
    rows = [[canonical(cell or "") for cell in row] for row in zip(*columns, strict=True)]
    assert found.view(np.uint64).tolist() == [anchor_hash(SALT, row) or 0 for row in rows]


@pytest.mark.parametrize(
    "kind", [pa.large_string(), pa.string_view(), pa.dictionary(pa.int8(), pa.string())], ids=str
)
def test_layouts_and_slices(kind):
    cells = ["b", None, "Ab", "12", "b"] * 5
    assert hashes(pa.array(cells).cast(kind)[3:]) == hashes(cells)[3:]


def as_float32(value):
    return struct.unpack("f", struct.pack("f", value))[0]


WORDS = st.text('abXY 019@.,;"é-', max_size=12)
COLUMNS = {
    "whole": (st.integers(-(10**15) + 1, 10**15 - 1), pa.int64()),
    "double": (st.floats(-1e12, 1e12).map(lambda value: float(f"{value:.15g}")), pa.float64()),
    "single": (st.floats(-1e6, 1e6).map(as_float32), pa.float32()),
    "money": (st.decimals(-(10**6), 10**6, places=2), pa.decimal128(12, 2)),
    "words": (WORDS, pa.string()),
    "flag": (st.booleans(), pa.bool_()),
    "day": (st.dates(date(1901, 1, 1), date(2200, 1, 1)), pa.date32()),
    "moment": (
        st.integers(0, 2**41).map(lambda ms: datetime(1970, 1, 1) + timedelta(milliseconds=ms)),
        pa.timestamp("ms"),
    ),
}
ROWS = st.lists(
    st.fixed_dictionaries({name: st.none() | cells for name, (cells, _) in COLUMNS.items()}),
    min_size=1,
    max_size=8,
)


def as_workbook(table):
    book = openpyxl.Workbook()
    for row in [table.column_names, *(list(row.values()) for row in table.to_pylist())]:
        book.active.append(row)
    book.save("table.xlsx")
    return "table.xlsx"


def as_json(table):
    with open("table.jsonl", "w") as file:
        file.writelines(json.dumps(row, default=str) + "\n" for row in table.to_pylist())
    return "table.jsonl"


def saved(name, write):
    return lambda table: write(table, name) or name


FORMS = {
    "Parquet": saved("table.parquet", pq.write_table),
    "CSV": saved("table.csv", pyarrow.csv.write_csv),
    "CSV from pandas": saved("table.csv", lambda t, name: t.to_pandas().to_csv(name, index=False)),
    "CSV from Polars": saved("table.csv", lambda t, name: pl.from_arrow(t).write_csv(name)),
    "JSON": as_json,
    "workbook": as_workbook,
    "pandas": lambda table: table.to_pandas(),
    "Polars": pl.from_arrow,
    "lazy Polars": lambda table: pl.from_arrow(table).lazy(),
    "DuckDB": duckdb.from_arrow,
}


@pytest.mark.parametrize(
    "form", [pytest.param(f, marks=[pytest.mark.slow] * (f == "workbook")) for f in FORMS]
)
def test_a_cell_has_the_same_bytes_in_any_form_beside_any_neighbours(here, form):
    @settings(max_examples=15, phases=[Phase.generate])
    @given(ROWS)
    def check(rows):
        # Some numbers in every row, so that it is a table to any reader.
        columns = {"row": np.arange(len(rows)) + 0.5}
        columns |= {n: pa.array([row[n] for row in rows], t) for n, (_, t) in COLUMNS.items()}
        table, options = pa.table(columns), CsvOptions(header_row=1)
        reading = ReadOptions(Job(), None, with_text_tables(options))
        with places_in(FORMS[form](table), reading) as places, places.found[0].open() as source:
            (batch,) = source.rows(COLUMNS, verbatim=COLUMNS)
        for name in COLUMNS:
            alone = [hashes(table[name].chunk(0)[row : row + 1])[0] for row in range(len(rows))]
            assert hashes(batch[name]) == alone, name

    check()


def test_a_decimal_comma_is_read_as_its_file_means_it(here):
    (here / "table.csv").write_text("amount;count\n1,234;1\n2,5;2\n1.234,5;3\n")
    reading = ReadOptions(Job(), None, CsvOptions())
    with places_in("table.csv", reading) as places, places.found[0].open() as source:
        (batch,) = source.rows(["amount"], verbatim=["amount"])
    assert hashes(batch["amount"]) == hashes([1.234, 2.5, 1234.5])


def test_a_zone_is_part_of_the_instant():
    moment = datetime(2024, 1, 1, 12, tzinfo=UTC)
    assert hashes([moment], pa.timestamp("ns", "Asia/Tokyo")) == hashes(["2024-01-01 21:00+09"])
