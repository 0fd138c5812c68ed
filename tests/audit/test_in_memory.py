"""`verify` and `stress` take tables in memory, and judge them as they judge files."""

from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import changed, events, orders, rows_plan

TABLE = orders(1500)
FORMS = {
    "arrow": lambda table: table,
    "batch": lambda table: table.combine_chunks().to_batches()[0],
    "stream": lambda table: table.to_reader(400),
    "dataset": pyarrow.dataset.dataset,
    "pandas": pa.Table.to_pandas,
    "categories": lambda table: table.to_pandas(strings_to_categorical=True),
    "polars": pl.from_arrow,
    "lazy": lambda table: pl.from_arrow(table).lazy(),
    "duckdb": duckdb.from_arrow,
}


@pytest.fixture(scope="module")
def plan():
    return tw.fit(TABLE)


def with_cell(table, name, value):
    cells = [value, *table[name].to_pylist()[1:]]
    field = table.schema.field(name)
    return table.set_column(table.column_names.index(name), field, pa.array(cells, field.type))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_each_kind_gives_the_result_of_the_files(here, key, plan, form):
    pq.write_table(TABLE, "in.parquet")
    tw.embed_file("in.parquet", "out.parquet", key, plan)
    expected = tw.verify("in.parquet", "out.parquet", plan)
    pairs = [
        (form(TABLE), tw.embed(form(TABLE), key, plan)),
        ("in.parquet", tw.embed(form(TABLE), key, plan)),
        (form(TABLE), "out.parquet"),
    ]
    for pair in pairs:
        result = tw.verify(*pair, plan)
        assert (bool(result), result.rows, result.problems) == (True, 1500, ())
        for found, column in zip(result.columns, expected.columns, strict=True):
            assert (found.changed, found.largest_move) == (column.changed, column.largest_move)


@pytest.mark.sweep(quick=8)
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda table: with_cell(table, "region", "west"), "'region': 1 cell changed"),
        (lambda table: with_cell(table, "price", None), "'price': 1 cell changed to or from null"),
        (lambda table: changed(table, lambda x: x + 1, ["price"]), "moved by more than"),
        (lambda table: table[:-1], "the marked table has fewer rows"),
        (lambda table: table.drop_columns("id"), "differ in name, order or type"),
        (lambda table: table.set_column(0, "id", table["id"].cast("int32")), "'id' was"),
    ],
)
def test_damage_is_found(key, plan, form, spoil, words):
    result = tw.verify(form(TABLE), form(spoil(tw.embed(TABLE, key, plan))), plan)
    assert not result
    assert words in "".join(result.problems)


def test_a_relation_and_its_marked_form_share_a_connection(key):
    relation = duckdb.connect().sql("SELECT i, sin(i) AS x FROM range(300000) AS t(i)")
    result = tw.verify(relation, tw.embed(relation, key))
    assert (result.ok, result.rows) == (True, 300_000)


def test_what_only_pandas_holds(key):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "amount": [Decimal(int(cents)) / 100 for cents in random.integers(10**6, size=500)],
            "place": [{"depth": depth, "name": "a"} for depth in random.normal(size=500).tolist()],
            "mixed": [1, "two", None, 4.5, b"five"] * 100,
            7: random.normal(size=500),
        }
    )
    marked = tw.embed(frame, key, plan := tw.fit(frame, columns=["amount", "place", "7"]))
    assert tw.verify(frame, marked, plan).problems == ()
    marked.at[3, "place"] = marked.at[3, "place"] | {"name": "b"}
    assert "'place': 1 cell changed" in tw.verify(frame, marked, plan).problems[0]


def test_an_array_in_each_row_is_compared(key):
    original = np.zeros(500, [("score", float), ("corners", float, 4)])
    original["score"] = np.random.default_rng(0).normal(size=500)
    marked = tw.embed(original, key)
    assert tw.verify(original, marked)
    marked["corners"][9, 2] = 1
    assert "'corners': 1 cell changed" in tw.verify(original, marked).problems[0]


@pytest.mark.parametrize("drop_rows", [False, True])
def test_a_mark_by_rows(key, drop_rows):
    frame = events(4000).to_pandas()
    marked = tw.embed(frame, key, plan := rows_plan(frame, rate=0.05, drop_rows=drop_rows))
    result = tw.verify(frame, marked, plan)
    assert (result.ok, result.rows, result.rows_dropped) == (True, len(marked), 4000 - len(marked))
    assert not tw.verify(frame, marked, rows_plan(frame, 1, rate=0.05, drop_rows=drop_rows))


@pytest.mark.parametrize("form", [FORMS[name] for name in ("arrow", "pandas", "stream", "duckdb")])
def test_a_table_without_rows(form):
    assert tw.verify(form(TABLE[:0]), form(TABLE[:0]))
    assert "fewer rows" in tw.verify(form(TABLE), form(TABLE[:0])).problems[0]
    assert not tw.verify(form(TABLE[:0]), form(TABLE))


def test_what_cannot_be_compared_is_an_error(here):
    pyarrow.csv.write_csv(TABLE, "in.csv")
    pq.write_to_dataset(TABLE, "folder")
    with_words = TABLE.set_column(0, "id", TABLE["region"]).to_pandas()
    for pair, words in [
        (("in.csv", TABLE), "load it in the same way"),
        ((TABLE, "folder"), "load it in the same way"),
        ((TABLE, with_words), "'id' is int64 in one table"),
        ((TABLE, [1, 2]), "not a table"),
        ((TABLE, TABLE, "plan.json"), "must be a Plan"),
    ]:
        with pytest.raises(tw.TabwmError, match=words):
            tw.verify(*pair)


@pytest.mark.slow
def test_stress_on_a_frame_gives_the_result_of_the_file(here, key):
    pq.write_table(TABLE, "in.parquet")
    of_frame = tw.stress(TABLE.to_pandas(), key, m=[1000, 50], columns=iter(["price"]))
    assert [(level.m, level.columns) for level in of_frame.levels] == [
        (1000, ("price",)),
        (50, ("price",)),
    ]
    assert of_frame == tw.stress("in.parquet", key, m=[1000, 50], columns="price")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"m": []}, "values of m is empty"),
        ({"m": "many"}, "m must be"),
        ({"rows": 0}, "rows must be"),
        ({"alpha": 2}, "alpha must be"),
        ({"scheme": "rows", "m": 20}, "does not apply"),
        ({"key": "owner.key"}, "must be a Key"),
        ({"source": TABLE.to_reader()}, "not a pipe or a stream"),
    ],
)
def test_stress_refuses_bad_arguments(key, options, words):
    with pytest.raises(tw.TabwmError, match=words):
        tw.stress(**{"source": TABLE, "key": key} | options)
