"""A plan is refused for data of another size, and taken for any slice of its own."""

import os
import pickle
import warnings

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import TABLES, key_number, real_table, tabwm_process

random = np.random.default_rng(0)
ROWS = 20_000
COLUMNS = {
    "normal": random.normal(100, 15, ROWS),
    "around zero": random.normal(0, 50, ROWS),
    "skewed": random.lognormal(4, 1, ROWS),
    "cents with zeros": np.round(random.lognormal(5, 1, ROWS), 2) * (random.random(ROWS) < 0.7),
    "many decades": random.lognormal(23, 2.5, ROWS),
    "growth": np.exp(np.linspace(0, 12, ROWS) + random.normal(0, 0.05, ROWS)),
}


def table(values):
    return pa.table({"fee": values})


def far_warnings(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return [str(each.message) for each in caught if "far" in str(each.message)]


@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.parametrize("name", COLUMNS)
def test_another_unit_is_refused(key, name, factor):
    with pytest.raises(tw.TabwmError, match=f"'fee'.*far {'larger' if factor > 1 else 'smaller'}"):
        tw.embed(table(COLUMNS[name] * factor), key, tw.fit(table(COLUMNS[name])))


@pytest.mark.parametrize("name", COLUMNS)
def test_slices_and_growth_are_taken(key, name):
    values = COLUMNS[name]
    plan, ordered = tw.fit(table(values)), np.sort(values)
    slices = [*np.split(ordered, 50), *np.split(values, 50), values * 1.9, ordered[-1:] * 3]
    slices += [random.permutation(part) for part in np.split(ordered, 50)]
    assert far_warnings(lambda: [tw.embed(table(part), key, plan) for part in slices]) == []


@pytest.mark.parametrize("name", TABLES)
def test_no_sorted_batch_of_a_real_table_is_far(key, name):
    marker = tw.Marker(key, plan := tw.fit(whole := real_table(name)))
    batches = [b for c in plan.columns for b in whole.sort_by(c.name).to_batches(250)]
    assert far_warnings(lambda: list(map(marker, batches))) == []


def test_a_refusal_in_place_changes_no_column(key):
    values = random.normal(100, 15, (5000, 2))
    plan, before = tw.fit(values), (drifted := values * [1, 1000]).copy()
    with pytest.raises(tw.TabwmError, match="'1'"):
        tw.embed(drifted, key, plan, inplace=True)
    assert np.array_equal(drifted, before)


def test_what_is_marked_as_it_streams_warns(key):
    plan, drifted = tw.fit(table(COLUMNS["normal"])), table(COLUMNS["normal"] / 100)
    for work in (
        lambda: pickle.loads(pickle.dumps(tw.Marker(key, plan)))(drifted),
        lambda: tw.embed(drifted.to_reader(), key, plan).read_all(),
        lambda: tw.embed(pl.from_arrow(drifted).lazy(), key, plan).collect(),
    ):
        assert "'fee'" in far_warnings(work)[0]


def test_a_dataset_with_one_file_in_another_unit_leaves_no_output(here, key):
    os.mkdir("in")
    for number in range(5):
        pq.write_table(table(COLUMNS["normal"] * (100 if number == 4 else 1)), f"in/{number}.pq")
    with pytest.raises(tw.TabwmError, match=r"4\.pq.*'fee'"):
        tw.embed_file("in", "out", key, tw.fit("in/0.pq"))
    assert os.listdir("out") == []


@pytest.mark.slow
def test_a_pipe_whose_unit_changes_late_leaves_no_output(here):
    values = np.tile(np.round(COLUMNS["normal"], 3), 20)
    tw.fit(table(values)).save("plan")
    pyarrow.csv.write_csv(table(np.append(values, values * 1024)), sink := pa.BufferOutputStream())
    options = ["--key", "owner.key", "--plan", "plan"]
    done = tabwm_process("embed", "-", "out", *options, input=sink.getvalue().to_pybytes())
    assert (done.returncode, b"'fee'" in done.stderr) == (2, True)
    assert sorted(os.listdir()) == ["owner.key", "plan"]


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("has_plan", [False, True])
def test_a_small_table_is_found_or_warned_of(here, columns, has_plan):
    def made(rows):
        values = np.random.default_rng(rows).normal(100, 15, (columns, rows))
        return pa.table({f"x{i}": column for i, column in enumerate(values)})

    plan, warned = tw.fit(made(5000)) if has_plan else None, []
    for rows in range(6, 61, 2):
        pq.write_table(made(rows), "in")
        if tw.embed_file("in", "out", key := key_number(rows), plan, force=True).warnings:
            warned.append(rows)
        else:
            assert tw.detect("out", key).detected, rows
    assert 6 <= max(warned) < 50


def test_many_rows_of_few_values_are_warned_of_under_a_saved_plan(here, key):
    pq.write_table(table(np.tile(COLUMNS["normal"][:12], 500)), "in")
    warning, *_ = tw.embed_file("in", "out", key, tw.fit(table(COLUMNS["normal"]))).warnings
    assert "too small to give proof" in warning
