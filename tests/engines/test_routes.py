"""One key and one plan give the same marked values through every route."""

import pickle
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.arrow.cells import floats_of
from tests.support import delicate, groups, long_table, numbers, orders, python

TABLE, DELICATE, LONG = orders(), delicate(), long_table()
each_careful_table = pytest.mark.parametrize("table", [DELICATE, LONG], ids=["delicate", "long"])


class OnlyAStream:
    def __init__(self, table):
        self._reader = table.to_reader(700)

    def __arrow_c_stream__(self, requested_schema=None):
        return self._reader.__arrow_c_stream__(requested_schema)


def nullable_pandas(table):
    return table.to_pandas(
        types_mapper={pa.float64(): pd.Float64Dtype(), pa.float32(): pd.Float32Dtype()}.get
    )


def from_pandas(frame):
    return pa.Table.from_pandas(frame)


# How to make each kind, and how to turn it back into an Arrow table.
KINDS = {
    "table": (lambda table: pa.Table.from_batches(table.to_batches(999)), pa.table),
    "batch": (lambda table: table.to_batches()[0], pa.table),
    "reader": (lambda table: table.to_reader(700), pa.table),
    "stream": (OnlyAStream, pa.table),
    "pandas": (lambda table: table.to_pandas(), from_pandas),
    "pandas, nullable": (nullable_pandas, from_pandas),
    "pandas, Arrow": (lambda table: table.to_pandas(types_mapper=pd.ArrowDtype), from_pandas),
    "Polars": (pl.from_arrow, pl.DataFrame.to_arrow),
    "Polars, lazy": (lambda table: pl.from_arrow(table).lazy(), lambda q: q.collect().to_arrow()),
    "DuckDB": (lambda table: duckdb.connect().from_arrow(table), lambda r: r.to_arrow_table()),
}
FILES = {
    "parquet": (pq.write_table, pq.read_table),
    "feather": (pyarrow.feather.write_feather, pyarrow.feather.read_table),
    "csv": (pyarrow.csv.write_csv, pyarrow.csv.read_csv),
}


@pytest.fixture(scope="module")
def plan():
    return tw.fit(TABLE)


def assert_same_values(found, expected):
    for name in ("id", "price", "score", "weight", "total"):
        np.testing.assert_array_equal(floats_of(found[name]), floats_of(expected[name]), name)
    assert found["region"].to_pylist() == expected["region"].to_pylist()


@pytest.mark.sweep(quick=4)
@pytest.mark.parametrize("kind", KINDS)
def test_in_memory(key, plan, kind):
    make, back = KINDS[kind]
    assert tw.fit(make(TABLE)).columns == plan.columns
    for given in (plan, None):
        marked = tw.embed(data := make(TABLE), key, given)
        assert type(marked) is (pa.RecordBatchReader if kind == "stream" else type(data))
        assert_same_values(back(marked), tw.embed(TABLE, key, plan))
        assert tw.detect(tw.embed(make(TABLE), key, plan), key, given).detected
        assert not tw.detect(make(TABLE), key, given).detected
    if kind not in ("reader", "stream"):
        assert_same_values(back(data), orders())
    leak = tw.embed(make(TABLE), key.for_recipient("b"), plan)
    assert [accused.recipient for accused in tw.trace(leak, key, ["a", "b"])] == ["b"]


@pytest.mark.parametrize("suffix", FILES)
def test_through_files(here, key, suffix):
    # CSV has no float32: its cells are read as doubles.
    table = (
        TABLE.set_column(4, "weight", TABLE["weight"].cast(pa.float64()))
        if suffix == "csv"
        else TABLE
    )
    write, read = FILES[suffix]
    write(table, f"in.{suffix}")
    tw.embed_file(f"in.{suffix}", f"out.{suffix}", key, plan := tw.fit(table))
    assert_same_values(read(f"out.{suffix}"), tw.embed(table, key, plan))


def test_the_delicate_table_meets_every_rule():
    plan = tw.fit(DELICATE)
    by_name = {column.name: column for column in plan.columns}
    assert groups(plan) == [["forecast", "ceiling"], ["open", "high", "low", "close"]]
    assert (by_name["future"].step.size, by_name["shelf"].phase) == (0.25, 99)
    assert (len(by_name["people"].kept_steps), by_name["lat"].width) == (1, 5e-6)
    assert ([column.name for column in plan.skipped], plan.warnings) == (["id", "created"], ())


def test_and_the_long_table_every_other():
    by_name = {column.name: column for column in tw.fit(LONG).columns}
    assert [len(by_name[name].bands) for name in ("rate", "low", "high")] == [2, 2, 2]
    assert (by_name["total"].series_within, by_name["depth"].codes) == (("currency",), (-9999,))
    assert (by_name["close"].widened, by_name["printed"].printed_decimals) == (True, 6)
    assert (len(by_name["amount"].kept_steps), "agreement" in by_name) == (1, False)


def assert_marked_as_in_memory(found, key, table=DELICATE):
    for name, expected in vars(numbers(tw.embed(table, key))).items():
        np.testing.assert_array_equal(floats_of(found[name]), expected, name)


@each_careful_table
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_planned_and_marked_with_the_same_care(key, kind, table):
    make, back = KINDS[kind]
    assert_marked_as_in_memory(back(tw.embed(make(table), key)), key, table)


@each_careful_table
@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize("suffix", FILES)
def test_so_is_each_file_and_dataset(here, key, suffix, parts, table):
    (write, read), size = FILES[suffix], len(table) // parts
    Path("in").mkdir()
    for part in range(parts):
        write(table.slice(part * size, size), f"in/{part}.{suffix}")
    Path("out").mkdir()
    ends = ("in", "out") if parts > 1 else (f"in/0.{suffix}", f"out/0.{suffix}")
    assert tw.embed_file(*ends, key).warnings == tw.fit(table).warnings
    found = pa.concat_tables(read(f"out/{part}.{suffix}") for part in range(parts))
    assert_marked_as_in_memory(found, key, table)


@pytest.mark.parametrize(
    "options",
    [
        {"use_dictionary": False, "data_page_size": 2000, "row_group_size": 700},
        {"use_dictionary": False, "use_byte_stream_split": True, "data_page_version": "2.0"},
        {"use_dictionary": ["low", "ceiling", "rate"], "compression": "zstd"},
    ],
)
@each_careful_table
def test_and_each_layout_of_parquet(here, key, options, table):
    table = table.select(list(vars(numbers(table))))  # Text has no BYTE_STREAM_SPLIT.
    pq.write_table(table, "in.parquet", **options)
    tw.embed_file("in.parquet", "out.parquet", key)
    assert_marked_as_in_memory(pq.read_table("out.parquet"), key, table)


def test_and_a_pickled_marker_on_small_batches(key):
    marker = pickle.loads(pickle.dumps(tw.Marker(key, tw.fit(DELICATE))))
    assert_marked_as_in_memory(pa.Table.from_batches(map(marker, DELICATE.to_batches(77))), key)


def test_through_a_structured_array(key):
    plan = tw.fit(TABLE, ["price", "weight"])
    array = TABLE.select(["id", "price", "weight"]).to_pandas().to_records(index=False)
    marked, expected = tw.embed(array, key, plan), tw.embed(TABLE, key, plan)
    assert all(marked[name].tolist() == expected[name].to_pylist() for name in array.dtype.names)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("drift", ["missing", "text", "integer"])
def test_drift_is_an_error_that_names_the_column(key, plan, kind, drift):
    table = TABLE.drop_columns("price")
    if drift != "missing":
        table = table.append_column("price", TABLE["region" if drift == "text" else "id"])
    with pytest.raises(tw.TabwmError, match="'price'"):
        tw.embed(KINDS[kind][0](table), key, plan)


@pytest.mark.slow
def test_no_engine_is_imported_unasked(here):
    pq.write_table(TABLE, "in.parquet")
    pq.write_table(TABLE, "split.parquet", use_dictionary=False, use_byte_stream_split=["price"])
    pyarrow.csv.write_csv(TABLE, "in.csv")
    pyarrow.feather.write_feather(TABLE, "in.arrow")
    code = """
import sys, numpy, tabwm_fast as tw
key = tw.Key.generate()
for name in ("in.parquet", "split.parquet", "in.csv", "in.arrow"):
    tw.embed_file(name, "out-" + name, key)
print("scipy.special" in sys.modules)
assert tw.detect("out-*", key) and tw.detect(tw.embed(numpy.random.rand(999), key), key)
print(sorted({"pandas", "polars", "duckdb", "pyspark", "scipy.stats"} & set(sys.modules)))
"""
    assert python(code).split() == ["False", "[]"]


@pytest.mark.parametrize("data", [[1.5, 2.5], {"x": [1.5]}, None, pa.chunked_array([[1.5]])])
def test_what_is_no_table(key, data):
    with pytest.raises(tw.TabwmError, match="is not a"):
        tw.embed(data, key)
