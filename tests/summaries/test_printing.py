"""Plans and results have short reprs, print as the command prints them, and suit a notebook."""

import html
import json
import pickle
import re
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.shop import shop, write_tables
from tests.support import events, orders, reasons, rows_plan, tabwm

KEY = ("--key", "owner.key")
ODD_NAME = "<script>$x$\x1b[2J"


@pytest.fixture(autouse=True)
def files(here, key):
    pq.write_table(orders(1000).append_column(ODD_NAME, [["text"] * 1000]), "in.parquet")
    pq.write_table(events(3000), "events.parquet")
    Path("names").write_text("acme\n<b>globex\n")
    tw.fit("in.parquet").save("plan.json")
    tw.release("in.parquet", "leak.parquet", key, ["<b>globex"], ledger="ledger/")


def loaded_plan():
    return tw.Plan.load("plan.json")


CASES = {
    "plan": (lambda key: tw.fit("in.parquet"), ["plan", "in.parquet"]),
    "plan with a warning": (
        lambda key: tw.fit("in.parquet", columns=["id"], m=10),
        ["plan", "in.parquet", "--columns", "id", "-m", 10],
    ),
    "found": (
        lambda key: tw.detect("leak.parquet", key.for_recipient("<b>globex"), quick=True),
        ["detect", "leak.parquet", *KEY, "--recipient", "<b>globex", "--quick"],
    ),
    "not found": (lambda key: tw.detect("in.parquet", key), ["detect", "in.parquet", *KEY]),
    "trace": (
        lambda key: tw.trace("leak.parquet", key, ledger="ledger/"),
        ["trace", "leak.parquet", *KEY, "--ledger", "ledger/"],
    ),
    "nobody": (
        lambda key: tw.trace("in.parquet", key, ["acme", "<b>globex"]),
        ["trace", "in.parquet", *KEY, "--recipients", "names"],
    ),
    "verify": (
        lambda key: tw.verify("in.parquet", "leak.parquet", loaded_plan()),
        ["verify", "in.parquet", "leak.parquet", "--plan", "plan.json"],
    ),
    "stress": (
        lambda key: tw.stress("events.parquet", key, scheme="rows", rate=0.05),
        ["stress", "events.parquet", *KEY, "--scheme", "rows", "--rate", 0.05],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_result_shows_what_the_command_shows(key, case):
    call, command = CASES[case]
    result, done = call(key), tabwm(*command)
    assert f"{result}\n" == done.out + done.err
    assert len(repr(result)) < 80
    page = result._repr_html_()
    assert "<table>" in page
    assert not re.search(r"<script|<b>globex|\x1b", page)
    assert html.unescape(re.sub(r"<[^>]*>", " ", page)).split() == str(result).split()
    tree, printed = json.loads(json.dumps(result.to_dict())), tabwm(*command, "--json").json
    if case == "found":  # The command gives the owner's fingerprint, and not the recipient's.
        tree["fingerprint"] = key.fingerprint
    assert tree == printed


def test_a_report_prints_as_embed_does(key):
    report = tw.embed_file("in.parquet", "a.parquet", key)
    printed = tabwm("embed", "in.parquet", "b.parquet", *KEY).out.splitlines()
    assert printed[0].startswith("Marked 4 columns in 1,000 rows. Wrote")
    assert str(report).splitlines()[1:] == printed[1:-1]
    assert repr(report) == "<Report: 1,000 rows, 4 columns marked, 0 warnings>"


def test_an_accusation_on_its_own(key):
    (accusation,) = tw.trace("leak.parquet", key, ledger="ledger/")
    assert str(accusation).startswith("The table carries the mark of <b>globex.")
    assert re.fullmatch(r"<Accusation of '<b>globex': p = 1e-\d+>", repr(accusation))
    assert accusation.to_dict()["releases"] == (next(iter(tw.Ledger("ledger/"))).to_dict(),)


def test_a_wide_plan_has_a_short_repr():
    plan = tw.fit(np.random.default_rng(0).normal(size=(200, 60)))
    assert repr(plan) == "<Plan: marks '0', '1', '2' and 57 more>"


@pytest.mark.parametrize("drop_rows", [False, True])
def test_the_salt_is_never_shown(drop_rows):
    plan = rows_plan("events.parquet", drop_rows=drop_rows, rate=0.1)
    shown = repr(plan) + str(plan) + plan._repr_html_()
    assert "rows scheme" in shown
    assert plan.row_rules.salt.hex() not in shown


def test_from_dict_undoes_to_dict():
    write_tables("shop", shop())
    plans = [loaded_plan(), rows_plan("events.parquet"), tw.fit("shop", tables=True)]
    for plan in plans:
        assert tw.Plan.from_dict(plan.to_dict()) == plan
        assert str(tw.Plan.from_dict(json.loads(json.dumps(plan.to_dict())))) == str(plan)
        assert str(pickle.loads(pickle.dumps(plan))) == str(plan)


@pytest.mark.parametrize(
    ("tree", "words"),
    [
        ("plan.json", "Plan.load"),
        ({}, "not a tabwm plan"),
        ({"format": "tabwm-plan", "version": 99}, "upgrade"),
        ({"format": {1, 2}}, "JSON cannot"),
    ],
)
def test_from_dict_refuses_anything_else(tree, words):
    with pytest.raises(tw.TabwmError, match=words):
        tw.Plan.from_dict(tree)


def test_types_are_named_in_ordinary_words():
    table = pa.table(
        {
            "text": pa.array(["a", "b"], pa.string_view()),
            "flag": [True, False],
            "day": pa.array([1, 2], pa.timestamp("ms")),
        }
    )
    frame = pl.from_arrow(table)
    for source in (table, frame, frame.to_pandas(), duckdb.from_arrow(table)):
        assert reasons(tw.fit(source)) == {
            "text": "it holds text, not numbers",
            "flag": "it holds true and false, not numbers",
            "day": "it holds dates or times, not numbers",
        }


def test_matched_rows_are_a_warning_only_if_many_are_missing(key):
    table = orders(1000)
    assert tw.detect(table, key, original=table, on="id").warnings == ()
    (warning,) = tw.detect(table, key, original=table[:600], on="id").warnings
    assert warning.startswith("only 600 of 1,000 rows were matched")


def test_text_that_is_no_table_gets_no_suggestion_that_would_be_refused(key):
    Path("page.html").write_text(orders(200).to_pandas().to_html())
    (suggestion,) = tw.detect("page.html", key).suggestions
    assert suggestion.startswith("--plan")
