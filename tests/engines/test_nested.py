"""Floats inside lists and structs, in tables in memory and in Arrow files."""

import json
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tests.nests import LEAVES, NAMED, embeddings, nests, taken_apart, unit_vectors
from tests.support import key_number, most_by_chance, reasons, tabwm

TABLE = nests().drop(["tags"])
# From Arrow, and back.
KINDS = {
    "table": (lambda t: t, lambda t: t),
    "slices": (lambda t: pa.Table.from_batches(t.to_batches(333)), lambda t: t),
    "stream": (lambda t: t.to_reader(100), lambda r: r.read_all()),
    "pandas on Arrow": (lambda t: t.to_pandas(types_mapper=pd.ArrowDtype), pa.table),
    "pandas": (lambda t: t.to_pandas(), lambda f: pa.Table.from_pandas(f, TABLE.schema)),
    "Polars": (pl.from_arrow, lambda f: f.to_arrow()),
    "lazy Polars": (lambda t: pl.from_arrow(t).lazy(), lambda q: q.collect().to_arrow()),
    "DuckDB": (duckdb.from_arrow, lambda r: r.to_arrow_table()),
}


@pytest.fixture(scope="module")
def plan():
    return tw.fit(TABLE, NAMED)


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_gets_the_same_values(key, plan, kind):
    there, back = KINDS[kind]
    own = tw.fit(there(TABLE), NAMED)
    assert {(c.name, c.width) for c in own.columns} == {(c.name, c.width) for c in plan.columns}
    marked = back(tw.embed(there(TABLE), key, plan))
    (shape, old), (new_shape, new) = taken_apart(TABLE), taken_apart(marked)
    assert new_shape == shape
    assert marked.schema.types == back(there(TABLE)).schema.types
    assert new == taken_apart(tw.embed(TABLE, key, plan))[1]
    assert [name for name in old if new[name] != old[name]] == [n for n in old if n in LEAVES]
    found = tw.detect(there(marked), key)
    assert {column.name for column in found.columns if column.log10_p < -100} == set(LEAVES)


def test_nests_are_left_alone_unless_named():
    plan = tw.fit(nests())
    assert [column.name for column in plan.columns] == ["score"]
    assert set(reasons(plan)) == {"id", "tags", *NAMED}
    assert all(f"--columns {name}" in reasons(plan)[name] for name in NAMED)
    assert not plan.warnings


@pytest.mark.parametrize(
    ("choices", "marked"),
    [
        ({"columns": "place"}, ["place.depth", "place.inner.mass"]),
        ({"columns": "Place.Inner"}, ["place.inner.mass"]),
        ({"columns": "place.depth,score"}, ["score", "place.depth"]),
        ({"max_shift": {"lines": 0.05}}, ["score", "lines.price"]),
        ({"exclude": ["place", "vector"]}, ["score"]),
    ],
)
def test_names(choices, marked):
    assert [column.name for column in tw.fit(TABLE, **choices).columns] == marked


def test_a_column_with_a_dot_in_its_name_outranks_a_field():
    table = TABLE.append_column("place.depth", TABLE["score"])
    assert tw.fit(table, "place.depth").columns[0].scale == pytest.approx(1, rel=0.2)


def test_the_plan_says_that_lengths_change(plan):
    assert any("'vector'" in line and "length" in line for line in plan.warnings)
    assert not tw.fit(TABLE, "place").warnings


def test_in_place(key, plan):
    own = nests().drop(["tags"])
    assert tw.embed(own, key, plan, inplace=True) is own
    assert own.equals(tw.embed(TABLE, key, plan))


def views(vectors):
    starts = np.arange(len(vectors))[::-1] * vectors.shape[1]
    return pa.ListViewArray.from_arrays(starts, [vectors.shape[1]] * len(starts), vectors.ravel())


def with_null_rows(vectors):
    mask = pa.array(np.arange(len(vectors)) % 3 == 0)
    return pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1], mask=mask)


@pytest.mark.parametrize(
    "make", [views, with_null_rows, pa.FixedShapeTensorArray.from_numpy_ndarray]
)
def test_other_layouts_of_a_vector(key, make):
    table = pa.table({"v": make(unit_vectors(60, 64))})[5:50]
    marked = tw.embed(table, key, tw.fit(table, "v"))
    marked.validate(full=True)
    assert (marked.schema, taken_apart(marked)[0]) == (table.schema, taken_apart(table)[0])
    assert np.allclose(taken_apart(marked)[1]["v"], taken_apart(table)[1]["v"], atol=2e-4, rtol=0)
    assert tw.detect(marked, key)


def test_pandas_objects_keep_their_kinds(key):
    vectors = unit_vectors(90, 64)
    cells = [
        [list(map(float, v)), v.astype("f8"), tuple(map(float, v))][i % 3]
        for i, v in enumerate(vectors)
    ]
    cells[3], cells[6] = None, [1, "text", 0.25, None]
    records = [{"v": v.reshape(8, 8), "note": object()} for v in vectors]
    frame = pd.DataFrame({"cells": cells, "records": records})
    marked = tw.embed(frame, key, tw.fit(frame, ["cells", "records"]))
    assert list(map(type, marked.cells)) == list(map(type, cells))
    assert (marked.cells[6][:2], marked.cells[6][3]) == ([1, "text"], None)
    assert marked.records[0]["note"] is records[0]["note"]
    assert (marked.records[0]["v"].shape, marked.records[0]["v"].dtype) == ((8, 8), np.float32)
    assert not tw.detect(frame, key)
    assert all(tw.detect(marked[[name]], key) for name in marked)


def test_an_arrow_file(here, key, plan):
    with pa.ipc.new_file("in.arrow", TABLE.schema) as file:
        file.write_table(TABLE, 400)
    report = tw.embed_file("in.arrow", "out.arrow", key, tw.fit("in.arrow", NAMED))
    assert report.rows == len(TABLE)
    assert pa.ipc.open_file("out.arrow").read_all().equals(tw.embed(TABLE, key, report.plan))
    assert tw.detect("out.arrow", key)
    assert tabwm("verify", "in.arrow", "out.arrow").status == 0


def test_damaged_offsets_are_refused(here, key):
    offsets = np.array([0, 2, 1 << 30, 3, 4], np.int32)
    buffers, values = [None, pa.py_buffer(offsets)], pa.array([0.1, 0.2, 0.3, 0.4])
    lists = pa.Array.from_buffers(pa.list_(pa.float64()), 4, buffers, children=[values])
    with pa.ipc.new_file("in.arrow", pa.schema({"v": lists.type})) as file:
        file.write_batch(pa.record_batch([lists], ["v"]))
    tabwm("detect", "in.arrow", "--key", "owner.key").assert_refused("offsets are damaged")


@pytest.fixture(scope="module")
def marked(key):
    return tw.embed(table := embeddings(), key, tw.fit(table, "embedding"))


def test_a_single_vector_is_found_in_any_form(here, key, marked):
    vector = np.array(marked["embedding"][5].as_py(), np.float32)
    Path("one.json").write_text(json.dumps({"id": "a", "values": vector.tolist()}))
    renamed = marked[5:6].rename_columns(["id", "renamed"])
    for leak in (
        marked[5:6],
        renamed,
        vector,
        vector[None],
        "one.json",
        vector / np.linalg.norm(vector),
    ):
        assert tw.detect(leak, key).log10_p < -30


@pytest.mark.parametrize(
    "spell", [str, json.dumps, lambda v: str(np.float32(v)), lambda v: f"{{{str(v)[1:-1]}}}"]
)
def test_vectors_that_were_printed_into_cells(here, key, marked, spell):
    for table, is_marked in ((marked, True), (embeddings(), False)):
        cells = [*map(spell, table["embedding"][:3].to_pylist()), None]
        (frame := pd.DataFrame({"id": range(4), "text": "a [1] b", "v": cells})).to_csv("leak.csv")
        for leak in (frame, "leak.csv", pa.table(frame).to_reader()):
            assert tw.detect(leak, key).detected == is_marked


def test_a_stream_with_digits_as_text_or_further_ways(key, marked):
    table = marked.append_column("code", pa.array(map(str, range(len(marked))), size=len(marked)))
    assert tw.detect(table.to_reader(), key)
    assert tw.detect(table.to_reader(), key, rescaled=True)
    assert tw.detect(table.to_reader(), key, original=embeddings(), on="id")


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("as_text", [False, True])
def test_false_alarms_on_tied_vectors(as_text):
    vectors = np.tile(np.round(unit_vectors(5), 2), (20, 1))
    counted = tw.tally(pa.table({"v": [str(v) if as_text else v for v in vectors.tolist()]}))
    assert "1 columns" in repr(counted)
    alarms = sum(bool(tw.detect(counted, key_number(n), alpha=0.05)) for n in range(400))
    assert alarms <= most_by_chance(400, 0.05)


def test_a_list_of_coordinates_moves_by_a_metre():
    points = np.random.default_rng(0).uniform(-80, 80, 2000)
    table = pa.table({"coordinates": pa.FixedSizeListArray.from_arrays(points, 2)})
    assert tw.fit(table, "coordinates").columns[0].max_move <= 1e-5
