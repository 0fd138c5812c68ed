"""`verify` on floors, ticks and bound columns."""

import dataclasses
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import tabwm_fast as tw
from tests.support import bars, delicate, numbers, tabwm, tabwm_process
from tests.support import verify_tables as verify

TABLE = delicate()
BEFORE = numbers(TABLE)


@pytest.fixture
def marked(here, key):
    (plan := tw.fit(TABLE)).save("plan")
    return tw.embed(TABLE, key, plan)


def with_cell(table, name, row, value):
    cells = table[name].to_pylist()
    cells[row] = value
    return table.set_column(table.column_names.index(name), name, pa.array(cells))


@pytest.mark.parametrize("options", [(), ("--plan", "plan")])
def test_the_mark_breaks_nothing(marked, options):
    result = verify(TABLE, marked, *options)
    assert (result.status, result.json["problems"], result.json["warnings"]) == (0, [], [])


@pytest.mark.parametrize(
    ("name", "row", "move", "problem"),
    [
        ("gdp", int(np.argmin(BEFORE.gdp)), 1.0, "at or below the floor"),
        ("gdp", int(np.argsort(BEFORE.gdp)[100]), 1e6, "moved by more than"),
        ("future", 7, 0.01, "left the steps of 0.25"),
        ("shelf", 7, -0.99, "left the steps of 1"),
        ("people", 7, 0.25, "left the steps of 1"),
        ("lat", 7, 2e-5, "moved by more than"),
        ("created", 7, 0.001, "not marked"),
    ],
)
def test_one_cell_that_breaks_a_rule(marked, name, row, move, problem):
    value = round(vars(BEFORE)[name][row] + move, 7)
    result = verify(TABLE, with_cell(marked, name, row, value), "--plan", "plan")
    (found,) = result.json["problems"]
    assert (result.status, f"'{name}': 1 cell" in found, problem in found) == (1, True, True)


@pytest.mark.parametrize("options", [(), ("--plan", "plan")])
def test_one_row_out_of_order(marked, options):
    after = numbers(marked)
    row = int(np.flatnonzero((BEFORE.close == BEFORE.high) & (after.high < BEFORE.high))[0])
    result = verify(TABLE, with_cell(marked, "close", row, BEFORE.close[row]), *options)
    assert result.status == 1
    assert "the order changed: 'close' exceeds 'high' in 1 row where it did not" in result.out
    assert ("should move together" in result.out) == bool(options)


def test_one_equal_pair_that_parted(marked):
    after = numbers(marked)
    row = int(
        np.flatnonzero((BEFORE.forecast == BEFORE.ceiling) & (after.ceiling > BEFORE.ceiling))[0]
    )
    result = verify(TABLE, with_cell(marked, "forecast", row, BEFORE.forecast[row]))
    assert result.json["problems"] == [
        "'forecast' and 'ceiling' differ in 1 row where they were equal"
    ]


def apart(table, version):
    """A plan that marks each column on its own."""
    plan = tw.fit(table)
    columns = tuple(tw.fit(table.select([name])).columns[0] for name in table.column_names)
    if version == 1:
        columns = tuple(dataclasses.replace(column, floor=0.0) for column in columns)
    return dataclasses.replace(plan, columns=columns, version=version)


@pytest.mark.parametrize(("version", "status", "field"), [(1, 0, "warnings"), (2, 1, "problems")])
def test_every_broken_row_is_counted(here, key, version, status, field):
    """A version 1 plan never promised an order, so a program that verifies one still passes."""
    (plan := apart(table := bars(), version)).save("plan")
    after = numbers(marked := tw.embed(table, key, plan))
    result, broken = verify(table, marked, "--plan", "plan"), np.sum(after.low > after.open)
    assert result.status == status
    assert any(f"'low' exceeds 'open' in {broken} rows" in line for line in result.json[field])


def test_a_journal_that_no_longer_balances(here, key):
    sides = np.zeros((2, 4000))
    sides[0, 0::2] = sides[1, 1::2] = np.round(np.random.default_rng(0).lognormal(6, 1, 2000), 2)
    table = pa.table({"debit": sides[0], "credit": sides[1]})
    assert verify(table, tw.embed(table, key)).status == 0
    assert "no longer share" in verify(table, tw.embed(table, key, apart(table, 2))).out


@pytest.mark.parametrize("types", [("f4", "f8"), ("f8", "f4"), ("f4", "f4")])
def test_rounding_to_a_narrow_type_is_no_fault(here, key, types):
    values = np.random.default_rng(0).normal(1000, 10, 20_000)
    table = pa.table({name: values.astype(dtype) for name, dtype in zip("ab", types, strict=True)})
    (plan := tw.fit(table)).save("plan")
    assert verify(table, tw.embed(table, key, plan), "--plan", "plan").json["problems"] == []


def test_a_step_that_is_finer_than_the_type(here):
    """0.01563 is stored as 1/64, although 1/64 rounds to 0.01562, which is stored otherwise."""
    values = np.append(0.01565, np.random.default_rng(0).exponential(0.03, 3000).round(5))
    (plan := tw.fit(table := pa.table({"x": values.astype("f2")}), m=100)).save("plan")
    assert plan.columns[0].decimals == 5
    marked = pa.table({"x": np.append(0.01563, values[1:]).astype("f2")})
    assert verify(table, marked, "--plan", "plan").json["problems"] == []


@pytest.mark.slow
def test_in_a_dataset_and_from_a_pipe(here, key):
    table = bars()
    for folder, whole in (("in", table), ("out", tw.embed(table, key, apart(table, 2)))):
        Path(folder).mkdir()
        for part in range(2):
            pyarrow.csv.write_csv(whole.slice(1500 * part, 1500), f"{folder}/{part}.csv")
    assert "the order changed" in tabwm("verify", "in", "out").out
    piped = tabwm_process("verify", "-", "out/0.csv", input=Path("in/0.csv").read_bytes())
    assert (piped.returncode, b"the order changed" in piped.stdout) == (1, True)
