"""The rows scheme on the command line: its secret, releases, `verify`, `stress` and the report."""

import os
import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import contacts, events, rows_plan, tabwm, verify_tables

KEY, ROWS = ["--key", "owner.key"], ["--scheme", "rows"]


@pytest.fixture(autouse=True)
def _source(here):
    pq.write_table(events(), "in.parquet")
    (here / "names.txt").write_text("acme\nglobex\n")


def test_plan_says_what_changes_and_how_many_rows_give_proof(key):
    shown = tabwm("plan", "in.parquet", *ROWS, "--columns", "at,kind,items", "-o", "plan.json").out
    for words in ("in about 0.99% of the rows", "earlier or later by 1 second", "swap", "secret"):
        assert words in shown
    rows = int(re.search(r"Proof takes about ([\d,]+)", shown)[1].replace(",", ""))
    marked, random = (
        tw.embed(events(), key, plan := tw.Plan.load("plan.json")),
        np.random.default_rng(0),
    )
    assert 1000 < rows < 2000
    assert not tw.detect(marked.take(random.permutation(len(marked))[: rows // 8]), key, plan)


def test_an_embed_that_would_lose_its_plan_is_refused(here):
    tabwm("embed", "in.parquet", "out.parquet", *KEY, *ROWS).assert_refused(
        "--save-plan", "--ledger"
    )
    assert not (here / "out.parquet").exists()


def test_the_salt_is_shown_nowhere_and_its_files_are_the_owners(here, key):
    tabwm("plan", "in.parquet", "-o", "plan.json")  # A public file, which is then replaced.
    (here / "ledger").touch(0o644)
    options = *KEY, *ROWS, "--save-plan", "plan.json", "--ledger", "ledger", "--json"
    outcomes = [
        tabwm("embed", "in.parquet", "{recipient}", "--recipients", "names.txt", *options),
        tabwm("embed", "in.parquet", "one", "--recipient", "initech", *options),
        tabwm("trace", "acme", *KEY, "--ledger", "ledger", "--report", "report.html", "--json"),
    ]
    plan, page = tw.Plan.load("plan.json"), (here / "report.html").read_text()
    shown = repr(
        [outcomes, page, plan, tw.Marker(key, plan), tw.embed_file("in.parquet", "x", key, plan)]
    )
    assert [outcome.status for outcome in outcomes] == [0, 0, 0]
    assert plan.row_rules.salt.hex() in (here / "ledger").read_text()
    assert plan.row_rules.salt.hex() not in shown
    assert repr(plan.row_rules.salt) not in shown
    assert "secret" in outcomes[0].err
    assert [os.stat(name).st_mode & 0o077 for name in ("plan.json", "ledger")] == [0, 0]
    assert "a few rows are slightly changed" in page
    (here / "shown.json").write_text(outcomes[0].out[outcomes[0].out.index('"plan":') + 7 : -2])
    tabwm("detect", "acme", *KEY, "--plan", "shown.json").assert_refused("lacks its salt")


def test_a_secret_plan_never_reaches_a_copy(here):
    pq.write_to_dataset(events(), "in")
    rows_plan(events()).save("in/plan.json")
    done = tabwm("embed", "in", "out", *KEY, "--plan", "in/plan.json")
    assert "secret plans and keys were left out: 'plan.json'" in done.err
    assert not (here / "out" / "plan.json").exists()
    tabwm("embed", "in", "new", *KEY, *ROWS, "--save-plan", "new/p.json").assert_refused("secret")


def test_all_of_an_owners_runs_choose_the_same_rows():
    for name in ("acme", "globex"):
        tabwm(
            "embed",
            "in.parquet",
            name,
            *KEY,
            *ROWS,
            "--recipient",
            name,
            "--save-plan",
            f"{name}.json",
        )
    assert tw.Plan.load("acme.json") == tw.Plan.load("globex.json")
    found = tabwm(
        "trace", "globex", *KEY, "--recipients", "names.txt", "--plan", "acme.json", "--json"
    )
    assert [each["recipient"] for each in found.json["accused"]] == ["globex"]


def test_resuming_records_the_rows_of_the_copy(here):
    command = (
        "embed",
        "in.parquet",
        "{recipient}",
        *KEY,
        *ROWS,
        "--drop-rows",
        "--recipients",
        "names.txt",
    )
    assert tabwm(*command, "--ledger", "lost").status == 0
    (here / "globex").unlink()
    assert tabwm(*command, "--ledger", "ledger", "--resume").status == 0
    for name in ("acme", "globex"):
        (accused,) = tabwm("trace", name, *KEY, "--ledger", "ledger", "--json").json["accused"]
        assert [each["rows"] for each in accused["releases"]] == [pq.read_metadata(name).num_rows]


def test_weekly_snapshots_are_searched_as_one_mark(key):
    for week in range(3):
        pq.write_table(events(8000 + 2000 * week, seed=week), "in.parquet")
        options = "--recipient", "acme", "--anchor", "event_id", "--ledger", "ledger"
        assert tabwm("embed", "in.parquet", f"week{week}", *KEY, *ROWS, *options).status == 0
    (accused,) = tw.trace(pq.read_table("week0"), key, ledger="ledger")
    assert len(accused.releases) == 3
    assert accused.log10_p < -40


def with_cell(table, name, row, value):
    cells = table[name].to_pylist()
    cells[row] = value(cells[row])
    return table.set_column(table.column_names.index(name), name, pa.array(cells, table[name].type))


def test_verify_finds_what_the_plan_does_not_allow(key):
    plan = rows_plan(table := events(), columns=["at", "kind", "duration_ms"])
    plan.save("plan.json")
    marked = tw.embed(table, key, plan)
    row = {
        name: np.flatnonzero(np.array(table[name]) != np.array(marked[name]))[0]
        for name in ("at", "kind", "duration_ms")
    }
    for name, at, value, words in (
        ("duration_ms", row["at"], lambda old: old + 1, "in a row that the plan does not choose"),
        ("duration_ms", row["duration_ms"], lambda old: old + 5, "did not move by one step"),
        ("at", row["at"], lambda old: old.replace(year=2001), "did not move by one step"),
        ("kind", row["kind"], lambda _: "new", "did not take the other label"),
        ("kind", 0, lambda _: None, "to or from null"),
        ("user", 0, lambda _: "new", "the column is not marked"),
    ):
        result = verify_tables(table, with_cell(marked, name, at, value), "--plan", "plan.json")
        assert (result.status, words in result.json["problems"][0]) == (1, True), words


def test_verify_tells_dropped_rows_from_lost_ones(key):
    table = contacts().take(np.arange(8000).repeat(2)[:-1])
    (plan := rows_plan(table, drop_rows=True, rate=0.1)).save("plan.json")
    marked = tw.embed(table, key, plan)
    result = verify_tables(table, marked, "--plan", "plan.json").json
    assert (result["ok"], result["rows_dropped"]) == (True, len(table) - len(marked))
    for spoiled in (
        marked[:-50],
        marked[50:],
        pa.concat_tables([marked, marked[:1]]),
        with_cell(marked, "city", 9, str.upper),
    ):
        assert verify_tables(table, spoiled, "--plan", "plan.json").status == 1
    assert "give its --plan" in verify_tables(table, marked).json["problems"][0]


@pytest.mark.parametrize("options", [[], ["--drop-rows"]])
def test_stress(options):
    (level,) = tabwm("stress", "in.parquet", *KEY, *ROWS, *options, "--json").json["levels"]
    survived = {outcome["attack"]: outcome["survived"] for outcome in level["outcomes"]}
    assert survived["shuffle the rows"]
    assert survived["remove 'event_id'"]
    assert not survived["dilute to 10% of rows"]
    assert survived["multiply them by 2.54"] == bool(options)
    assert " lost " in tabwm("stress", "in.parquet", *KEY, *ROWS, *options).out
