"""A large CSV file is planned from windows of it. Here the windows are small."""

import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.text import file
from tests.counting import Counting
from tests.support import bars, groups, numbers, real_table, tabwm

ROWS = 60_000
random = np.random.default_rng(0)
TABLE = pa.table({"price": random.lognormal(4, 1, ROWS).round(2), "score": random.random(ROWS)})


@pytest.fixture(autouse=True)
def small_windows(here, monkeypatch):
    monkeypatch.setattr(file, "WINDOW_BYTES", 1024)


def embed(table, key):
    pyarrow.csv.write_csv(table, "in.csv")
    return tw.embed_file("in.csv", "out.csv", key).plan


def is_skimmed(plan):
    return any(column.skimmed for column in plan.columns)


def test_no_range_grows_though_the_plan_has_not_seen_the_extremes(key):
    plan = embed(TABLE, key)
    before, after = numbers(TABLE), numbers(pyarrow.csv.read_csv("out.csv"))
    for column in plan.columns:
        old, new = getattr(before, column.name), getattr(after, column.name)
        assert old.min() < column.minimum or column.maximum < old.max()
        assert old.min() <= new.min() <= new.max() <= old.max()
        assert 0 < np.abs(new - old).max() <= column.max_move * (1 + 1e-9)
    assert np.array_equal(after.price, after.price.round(2))
    assert tw.detect("out.csv", key)


def test_its_plan_can_be_saved_and_gives_the_same_file_again(key):
    embed(TABLE, key).save("plan.json")
    plan = tw.Plan.load("plan.json")
    assert is_skimmed(plan)
    tw.embed_file("in.csv", "again.csv", key, plan)
    assert Path("again.csv").read_bytes() == Path("out.csv").read_bytes()
    for options in (["--plan", "plan.json"], []):
        assert tabwm("verify", "in.csv", "out.csv", *options).status == 0


def test_fit_reads_the_whole_file(key):
    embed(TABLE, key)
    assert tw.fit("in.csv").columns == tw.fit(TABLE).columns


def test_the_file_is_read_little_more_than_once(key, here, monkeypatch):
    monkeypatch.setattr("tabwm_fast.job.CACHE_BYTES", 0)
    pyarrow.csv.write_csv(pa.concat_tables([TABLE] * 30), "in.csv")
    tw.embed_file("in.csv", "out.csv", key, filesystem=(counting := Counting(here)).filesystem)
    assert counting.bytes_read < 1.2 * os.path.getsize("in.csv")


def test_a_real_table(key):
    table = pa.concat_tables([real_table("california")] * 3)
    plan, marked = embed(table, key), pyarrow.csv.read_csv("out.csv")
    assert is_skimmed(plan)
    assert [c.name for c in plan.columns] == [c.name for c in tw.fit(table).columns]
    for name in (column.name for column in plan.columns):
        old, new = table[name].to_numpy(), marked[name].to_numpy()
        assert old.min() <= new.min() <= new.max() <= old.max()
    assert tw.detect("out.csv", key)


@pytest.mark.parametrize("in_a_folder", [False, True])
def test_bound_columns_get_a_full_pass(key, in_a_folder):
    os.mkdir("in")
    pyarrow.csv.write_csv(bars(ROWS), "in/0.csv")
    plan = tw.embed_file("in" if in_a_folder else "in/0.csv", "out", key).plan
    assert (groups(plan), is_skimmed(plan)) == ([["open", "high", "low", "close"]], False)


def test_a_column_that_the_windows_miss_gets_a_full_pass(key):
    rare = pa.array(random.normal(size=ROWS), mask=np.arange(ROWS) % 400 > 0)
    plan = embed(TABLE.append_column("rare", rare), key)
    assert ([c.name for c in plan.columns], is_skimmed(plan)) == (["price", "score", "rare"], False)


def test_line_breaks_in_quotes_do_not_mislead_it(key):
    notes = pa.array(["a\n1e9,1e9,1e9\nb"] * ROWS)
    plan = embed(table := TABLE.append_column("note", notes), key)
    assert plan.columns == tw.fit(table).columns
    options = pyarrow.csv.ParseOptions(newlines_in_values=True)
    assert pyarrow.csv.read_csv("out.csv", parse_options=options)["note"].equals(table["note"])
