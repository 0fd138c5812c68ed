"""`verify` finds the harm to series, codes, steps and strict orders, with a plan or without."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import ROOT, long_table, numbers, tabwm, verify_tables

TABLE = long_table()
BEFORE = numbers(TABLE)


@pytest.fixture
def marked(here, key):
    (plan := tw.fit(TABLE)).save("plan")
    return tw.embed(TABLE, key, plan)


def verify(original, marked, *options):
    return verify_tables(original, marked, *options).json


def with_column(table, name, values):
    return table.set_column(table.column_names.index(name), name, pa.array(values))


@pytest.mark.parametrize("options", [(), ("--plan", "plan")])
def test_the_mark_does_none(marked, options):
    result = verify(TABLE, marked, *options)
    assert result["problems"] == []
    assert [text for text in result["warnings"] if "tie" not in text and "equal" not in text] == []


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_every_reversed_step_is_counted(here, suffix):
    noisy = BEFORE.total + np.random.default_rng(0).normal(0, 0.3, len(TABLE)).round(3)
    count = np.count_nonzero(np.diff(noisy.reshape(-1, 8), axis=0) < 0)
    for name, table in (("in", TABLE), ("out", with_column(TABLE, "total", noisy))):
        if suffix == "csv":
            pyarrow.csv.write_csv(table, name)
        else:
            pq.write_table(table, name, 333)
    result = tabwm("verify", "in", "out", "--json")
    assert (result.status, count > 50) == (1, True)
    assert result.json["problems"] == [
        "'total' is a series that rises within each 'currency', and the copy reverses"
        f" {count} of its 2,392 steps"
    ]


def test_every_new_tie_is_counted(here, key):
    random = np.random.default_rng(0)
    bid = random.uniform(20, 900, 3000).round(2)
    table = pa.table({"bid": bid, "ask": (bid + 0.01 * random.integers(1, 4, 3000)).round(2)})
    after = numbers(marked := tw.embed(table, key))
    result = verify(table, marked)
    assert result["ok"]
    assert result["warnings"] == [
        f"'bid' and 'ask' are equal in {np.sum(after.bid == after.ask)} rows of 3,000 where 'bid'"
        " was the lower"
    ]


@pytest.mark.parametrize(
    ("name", "row", "move", "field", "finding"),
    [
        ("depth", 11, 0.03, "problems", "the code -9999 changed in 1 cell"),
        ("amount", 5, 0.01, "warnings", "1 cell left the steps of 1"),
        ("close", 5, 0.001, "warnings", "1 cell left the steps of 0.01"),
        ("printed", 5, 0.004, "warnings", "1 cell left the steps of 0.01"),
        ("agreement", int(BEFORE.agreement.argmax()), -1e-4, "warnings", "levels of a scale"),
    ],
)
def test_one_cell_that_breaks_a_rule(marked, name, row, move, field, finding):
    values = vars(numbers(marked))[name]
    values[row] = vars(BEFORE)[name][row] + move
    spoiled = with_column(marked, name, values)
    assert any(name in text and finding in text for text in verify(TABLE, spoiled)[field])
    assert any(name in text for text in verify(TABLE, spoiled, "--plan", "plan")["problems"])


def test_places_that_moved_too_far(here):
    table = pa.table({"latitude": np.random.default_rng(0).uniform(25, 49, 500)})
    result = verify(table, with_column(table, "latitude", numbers(table).latitude + 1e-3))
    assert "500 cells moved by more than 0.00001" in result["warnings"][0]


def test_an_older_plan_never_promised_to_keep_a_series(here, key):
    plan = ROOT / "tests" / "golden" / "v2-ladder.json"
    table = pq.read_table(plan.with_name("v2-original.parquet")).sort_by("future")
    table = pa.concat_tables([table] * 3).sort_by("future")
    table = with_column(table, "future", 1000 + np.arange(len(table)) / 4)
    marked = tw.embed(table, key, tw.Plan.load(plan))
    result = verify(table, marked, "--plan", plan)
    assert result["ok"]
    assert any("'future' is a series" in text and "reverses" in text for text in result["warnings"])
    assert not verify(table, marked)["ok"]
