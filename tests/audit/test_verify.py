from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import orders, tabwm

TABLE = orders().append_column("list", pa.array([[float("nan"), i] for i in range(3000)]))
TABLE = TABLE.set_column(
    2, "price", pa.array(np.append([0.0, *[99.99] * 99], TABLE["price"][100:]))
)


@pytest.fixture
def marked(here, key):
    pq.write_table(TABLE, "in.parquet", 700)
    (plan := tw.fit(TABLE, exclude=["weight"])).save("plan")
    return tw.embed(TABLE, key, plan)


def verify(table, *options):
    pq.write_table(table, "out.parquet", 1100)
    return tabwm("verify", "in.parquet", "out.parquet", *options)


def test_the_figures(marked):
    result = verify(marked, "--plan", "plan", "--json")
    assert (result.status, result.json["ok"], result.json["rows"]) == (0, True, 3000)
    columns = {column["name"]: column for column in result.json["columns"]}
    assert [name for name in columns if columns[name]["changed"]] == ["price", "score", "total"]
    before, after = (table["score"].drop_null().to_numpy() for table in (TABLE, marked))
    expected = {
        "changed_share": np.sum(before != after) / 3000,
        "largest_move": np.abs(after - before).max(),
        "rms_move": np.sqrt(np.mean((after - before) ** 2)),
        "mean_change": after.mean() - before.mean(),
        "sigma_change": after.std() - before.std(),
    }
    assert {name: columns["score"][name] for name in expected} == pytest.approx(expected)


def with_cell(table, name, row, change):
    cells = table[name].to_pylist()
    cells[row] = change(TABLE[name][row].as_py())
    return table.set_column(table.column_names.index(name), name, pa.array(cells, table[name].type))


@pytest.mark.parametrize(
    ("name", "row", "change", "problem"),
    [
        ("region", 2999, str.upper, "not marked"),
        ("list", 5, lambda old: old[::-1], "not marked"),
        ("id", 5, lambda old: old + 1, "not marked"),
        ("weight", 5, lambda old: old * 1.000001, "not marked"),
        ("price", 500, lambda old: round(old + 1, 2), "moved by more than"),
        ("price", 500, lambda old: old + 0.001, "decimals"),
        ("price", 500, lambda old: None, "null"),
        ("price", 0, lambda old: 0.01, "zero"),
        ("price", 1, lambda old: 99.98, "spike"),
        ("price", int(np.argmax(TABLE["price"])), lambda old: round(old + 0.01, 2), "maximum"),
        ("score", int(np.nanargmin(TABLE["score"])), lambda old: old - 1e-9, "minimum"),
        ("score", int(np.nanargmin(np.abs(TABLE["score"]))), lambda old: -old, "crossed zero"),
    ],
)
def test_one_broken_cell_is_caught(marked, name, row, change, problem):
    result = verify(with_cell(marked, name, row, change), "--plan", "plan")
    assert result.status == 1
    assert any(f"'{name}': 1 cell" in line and problem in line for line in result.out.splitlines())


def test_without_a_plan(marked):
    assert verify(marked).status == 0
    for broken in (marked[:-1], pa.concat_tables([marked, marked[:1]]), marked.drop_columns("id")):
        assert verify(broken).status == 1
    assert verify(with_cell(marked, "region", 0, str.upper)).status == 1


def test_csv_datasets_are_compared_as_text(here, key):
    Path("in").mkdir()
    for part in "ab":
        pyarrow.csv.write_csv(orders(), f"in/{part}.csv")
    tw.embed_file("in", "out", key).plan.save("plan")
    assert tabwm("verify", "in", "out", "--plan", "plan", "--json").json["rows"] == 6000
    assert tabwm("verify", "in", "out", "--plan", "plan").status == 0
    Path("out/a.csv").write_text(Path("out/a.csv").read_text().replace("\n7,", "\n007,"))
    Path("out/b.csv").unlink()
    problems = tabwm("verify", "in", "out", "--plan", "plan", "--json").json["problems"]
    assert ["'b.csv'" in problems[0], "'id': 1 cell" in problems[1]] == [True, True]
