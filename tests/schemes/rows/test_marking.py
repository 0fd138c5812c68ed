"""Every engine and format gives the rows that the plain reference does."""

import gzip
import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from decimal import Decimal
from functools import cache

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.reference import marked_by_rows
from tests.support import events, key_number, rows_plan, tabwm, tabwm_process, widened

ROWS, KEY = 1500, key_number(0)
random = np.random.default_rng(0)
TABLE = events(ROWS)
for name, cells in {
    "price": random.lognormal(3, 0.5, ROWS).round(2),
    "score": random.normal(size=ROWS),
    "fee": pa.array(
        [Decimal(int(c)) / 4 for c in random.integers(-99, 99, ROWS)], pa.decimal128(20, 2)
    ),
    "due": [date(2024, 1, 1) + timedelta(int(d)) for d in random.integers(400, size=ROWS)],
}.items():
    TABLE = TABLE.append_column(name, pa.array(cells))
CHOICES = {
    "numbers": {"columns": ["items", "duration_ms", "price", "score", "fee"]},
    "times and labels": {
        "columns": ["at", "kind", "due", "duration_ms"],
        "anchors": [["event_id"], ["at", "duration_ms"], ["user", "price"]],
    },
    "dropped": {"drop_rows": True, "anchors": [["event_id"], ["at", "user"]]},
}
each_way = pytest.mark.parametrize("way", CHOICES)


@cache
def plan_and_rows(way):
    plan = rows_plan(TABLE, rate=0.2, **CHOICES[way])
    rows = marked_by_rows(TABLE.to_pylist(), KEY, json.loads(json.dumps(plan.to_dict())))
    unchanged = {row["event_id"]: row for row in TABLE.to_pylist()}
    touched = ROWS - sum(row == unchanged[row["event_id"]] for row in rows)
    assert 0.15 * ROWS < touched < 0.25 * ROWS
    return plan, rows


def from_pandas(frame):
    return pa.Table.from_pandas(frame, TABLE.schema, preserve_index=False)


def with_views(table):
    kinds = {"kind": pa.dictionary(pa.int8(), pa.string()), "user": pa.string_view()}
    return table.cast(pa.schema((f.name, kinds.get(f.name, f.type)) for f in table.schema))


ENGINES = {
    "Arrow table": (lambda: pa.Table.from_batches(TABLE.to_batches(400)), pa.table),
    "Arrow batch": (lambda: TABLE.to_batches()[0], pa.table),
    "other layouts": (lambda: with_views(TABLE), pa.table),
    "Arrow stream": (lambda: TABLE.to_reader(64), pa.RecordBatchReader.read_all),
    "Arrow dataset": (lambda: pyarrow.dataset.dataset(TABLE), pa.RecordBatchReader.read_all),
    "pandas": (TABLE.to_pandas, from_pandas),
    "pandas categories": (lambda: TABLE.to_pandas(categories=["kind", "user"]), from_pandas),
    "pandas on Arrow": (lambda: TABLE.to_pandas(types_mapper=pd.ArrowDtype), from_pandas),
    "Polars": (lambda: pl.from_arrow(TABLE), pl.DataFrame.to_arrow),
    "Polars categories": (
        lambda: pl.from_arrow(TABLE).cast({"kind": pl.Categorical}),
        pl.DataFrame.to_arrow,
    ),
    "lazy Polars": (lambda: pl.from_arrow(TABLE).lazy(), lambda query: query.collect().to_arrow()),
    "DuckDB": (lambda: duckdb.from_arrow(TABLE), lambda relation: relation.to_arrow_table()),
}


@pytest.mark.sweep(quick=8)
@each_way
@pytest.mark.parametrize("engine", ENGINES)
def test_engines(engine, way):
    (make, to_arrow), (plan, rows) = ENGINES[engine], plan_and_rows(way)
    marked = tw.embed(given := make(), KEY, plan)
    if isinstance(given, pd.DataFrame | pl.DataFrame):
        assert list(marked.dtypes) == list(given.dtypes)
        assert to_arrow(given).to_pylist() == TABLE.to_pylist()
    assert to_arrow(marked).to_pylist() == rows


@each_way
def test_a_pickled_marker(way):
    plan, rows = plan_and_rows(way)
    marker = pickle.loads(pickle.dumps(tw.Marker(KEY, plan)))
    assert [row for batch in TABLE.to_batches(99) for row in marker(batch).to_pylist()] == rows


def read_csv(path):
    options = pyarrow.csv.ConvertOptions(column_types=TABLE.schema)
    return pyarrow.csv.read_csv(path, convert_options=options)


def write_parts(table, folder):
    for number, batch in enumerate(table.to_batches(400)):
        pq.write_to_dataset(pa.table(batch), folder, basename_template=f"{number}-{{i}}.parquet")


FORMATS = {
    "in.parquet": (lambda table, path: pq.write_table(table, path, 400), pq.read_table),
    "in.arrow": (
        lambda table, path: pyarrow.feather.write_feather(with_views(table), path, chunksize=50),
        pyarrow.feather.read_table,
    ),
    "in.csv": (pyarrow.csv.write_csv, read_csv),
    "folder": (write_parts, pq.read_table),
}


@pytest.mark.sweep(quick=6)
@each_way
@pytest.mark.parametrize("source", FORMATS)
def test_formats(here, source, way):
    (write, read), (plan, rows) = FORMATS[source], plan_and_rows(way)
    write(TABLE, source)
    report = tw.embed_file(source, f"out-{source}", KEY, plan)
    assert read(f"out-{source}").to_pylist() == rows
    assert (report.rows, report.rows_dropped) == (ROWS, ROWS - len(rows))
    in_memory = tw.detect(pa.Table.from_pylist(rows, TABLE.schema), KEY, plan)
    assert tw.detect(f"out-{source}", KEY, plan).log10_p == in_memory.log10_p < -40
    plan.save("plan.json")
    verified = tabwm("verify", source, f"out-{source}", "--plan", "plan.json", "--json").json
    assert (verified["problems"], verified["rows_dropped"]) == ([], ROWS - len(rows))


@each_way
def test_an_executor_and_resuming(here, way):
    plan, rows = plan_and_rows(way)
    write_parts(TABLE, "in")
    with ThreadPoolExecutor(2) as pool:
        tw.embed_file("in", "out", KEY, plan, executor=pool)
    (here / "out" / "1-0.parquet").unlink()
    assert tw.embed_file("in", "out", KEY, plan, resume=True).files_kept == 3
    assert pq.read_table("out").to_pylist() == rows


@pytest.mark.slow
@pytest.mark.parametrize("options", [["--drop-rows"], ["--columns", "kind,items"]])
def test_a_pipe_plans_for_itself_and_is_searched(here, options):
    pyarrow.csv.write_csv(events(9000), "in.csv")
    common = "--key", "owner.key", "--scheme", "rows", *options
    assert tabwm("embed", "in.csv", "out.csv", *common, "--save-plan", "file.json").status == 0
    content = gzip.compress((here / "in.csv").read_bytes())
    piped = tabwm_process("embed", "-", "-", *common, "--save-plan", "pipe.json", input=content)
    assert gzip.decompress(piped.stdout) == (here / "out.csv").read_bytes()
    found = tabwm_process("detect", "-", *common[:2], "--plan", "pipe.json", input=piped.stdout)
    assert found.returncode == 0


@pytest.mark.parametrize("options", [{"columns": ["n", "tag", "at", "flag"]}, {"drop_rows": True}])
def test_a_numpy_array(options):
    array = np.zeros(
        ROWS, [("id", "i8"), ("n", "u1"), ("tag", "U5"), ("at", "M8[s]"), ("flag", "?")]
    )
    array["id"], array["n"] = range(ROWS), random.integers(1, 256, ROWS)
    array["tag"], array["flag"] = random.choice(["red", "green"], ROWS), random.random(ROWS) < 0.5
    array["at"] = random.integers(10**9, 2 * 10**9, ROWS)
    plan = rows_plan(array, rate=0.1, anchors=[["id"]], **options)
    marked, table = tw.embed(array, KEY, plan), pa.table(pd.DataFrame(array))
    assert tw.detect(marked, KEY, plan)
    assert pa.table(pd.DataFrame(marked)).equals(tw.embed(table, KEY, plan))


def test_rows_are_not_dropped_in_place():
    with pytest.raises(tw.TabwmError, match="cannot be dropped in place"):
        tw.embed(TABLE.to_pandas(), KEY, plan_and_rows("dropped")[0], inplace=True)


@pytest.mark.parametrize(
    "values",
    [
        random.integers(-128, 128, ROWS).astype("i1"),
        random.integers(2**32 - 300, 2**32, ROWS).astype("u4"),
        random.normal(20, 3, ROWS).round(1).astype("f4"),
        random.normal(20, 3, ROWS).astype("f4"),
        widened(random.uniform(20, 900, ROWS).round(2)),
        random.integers(100, 400, ROWS) + 0.99,
        random.lognormal(-20, 1, ROWS),
        pa.array(
            [Decimal(int(c)) / 10 for c in random.integers(-99, 99, ROWS)], pa.decimal128(38, 18)
        ),
    ],
)
def test_a_number_of_any_type_moves_by_one_step(here, values):
    table = pa.table({"id": np.arange(ROWS), "value": values})
    plan = rows_plan(table, columns=["value"], anchors=[["id"]], rate=0.2)
    marked = tw.embed(table, KEY, plan)
    assert marked.schema == table.schema
    before, after = (np.array(side["value"].to_pylist(), float) for side in (table, marked))
    assert set(np.round((after - before) / plan.columns[0].max_move, 1)) == {-1, 0, 1}
    assert before.min() <= after.min() <= after.max() <= before.max()
    assert np.array_equal(np.sign(before), np.sign(after))
    assert tw.detect(marked, KEY, plan).columns[0].green_share == 1


def test_verify_is_exact_where_only_some_prices_passed_through_float32(here):
    cents = np.where(random.random(ROWS) < 0.2, 70, random.integers(40, 115, ROWS))
    prices = 100 * widened(cents / 100, 8)
    pq.write_table(table := pa.table({"id": np.arange(ROWS), "price": prices}), "in.parquet")
    (plan := rows_plan(table, columns=["price"], rate=0.2)).save("plan")
    assert (plan.columns[0].printed_decimals, plan.columns[0].spikes) == (0, (70,))
    pq.write_table(marked := tw.embed(table, KEY, plan), "out.parquet")
    assert tabwm("verify", "in.parquet", "out.parquet", "--plan", "plan").status == 0
    halfway = (prices + marked["price"].to_numpy()) / 2
    pq.write_table(table.set_column(1, "price", pa.array(halfway)), "out.parquet")
    checked = tabwm("verify", "in.parquet", "out.parquet", "--plan", "plan")
    assert "did not move by one step" in checked.out


def test_data_that_has_left_its_plan_is_not_shipped_in_silence(here):
    plan = rows_plan(table := events(20_000), anchors=[["event_id"]], columns=["duration_ms"])
    in_other_unit = table.set_column(
        5, "duration_ms", pa.array(table["duration_ms"].to_numpy() * 9)
    )
    with pytest.warns(tw.TabwmWarning, match="far fewer rows took the mark"):
        tw.embed(in_other_unit, KEY, plan)
    pq.write_table(
        table.set_column(0, "event_id", pa.nulls(len(table), pa.int64())), "nulls.parquet"
    )
    with pytest.raises(tw.TabwmError, match="no row could be marked"):
        tw.embed_file("nulls.parquet", "out.parquet", KEY, plan)
    pq.write_table(table[:500], "short.parquet")
    (warning,) = tw.embed_file("short.parquet", "out.parquet", KEY, plan).warnings
    assert "too few to give proof" in warning
    with pytest.raises(
        tw.TabwmError, match="no column 'event_id', but the plan chooses rows by it"
    ):
        tw.embed(table.drop_columns("event_id"), KEY, plan)


def test_a_column_that_cannot_hold_its_labels_is_refused():
    plan = rows_plan(pa.table({"id": range(4000), "size": ["1", "xl"] * 2000}), columns=["size"])
    with pytest.raises(tw.TabwmError, match="'size' now has type int64, which cannot hold its"):
        tw.embed(pa.table({"id": range(4000), "size": [1] * 4000}), KEY, plan)


def test_an_anchor_that_became_one_value_is_not_dropped_in_silence():
    plan = rows_plan(table := events(4000), anchors=[["event_id"]], drop_rows=True)
    ids = table["event_id"].to_numpy()
    dropped = np.setdiff1d(ids, tw.embed(table, KEY, plan)["event_id"])[0]
    placeholder = pa.array(np.where(np.arange(4000) % 10, ids, dropped))
    with pytest.warns(tw.TabwmWarning, match="far more than 0.01 of the rows were dropped"):
        tw.embed(table.set_column(0, "event_id", placeholder), KEY, plan)
