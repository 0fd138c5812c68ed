"""A logger's first line; and the options for CSV that a plan and a ledger remember."""

import io
import json
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import tabwm_fast as tw
from tests.support import key_number, orders, tabwm

KEY, WITH_KEY = key_number(0), ("--key", "owner.key")
FRAME = orders(300).select(["id", "price", "weight"]).to_pandas().astype({"weight": float}).round(3)
pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    "first_lines",
    [
        '"TOA5","Field7","CR1000","2048","Std.32","CPU:met.CR1","5120","Hourly"\n{}',
        "Logger,2048,5120,1.25,7,9\n{}",
        "Logger,Field 7,serial,2048,mode,auto\n{}No,USD,kg\n",
    ],
    ids=["words", "numbers", "with units"],
)
def test_a_loggers_first_line_is_not_the_header(first_lines):
    header, _, rows = FRAME.to_csv(index=False).partition("\n")
    Path("in.dat").write_text(first_lines.format(f"{header}\n") + rows)
    tabwm("embed", "in.dat", "out.dat", *WITH_KEY).assert_refused("--header-row 2")
    report = tw.embed_file("in.dat", "out.dat", KEY, csv=tw.CsvOptions(header_row=2))
    assert [column.name for column in report.columns] == ["price", "weight"]
    assert tw.detect("out.dat", KEY).detected


def test_a_header_with_more_names_than_any_row_has_cells():
    Path("in.csv").write_text(FRAME.to_csv(index=False).replace("weight", "weight,note,by"))
    assert [column.name for column in tw.fit("in.csv").columns] == ["price", "weight"]


NEEDING = {
    "header_row": (3, lambda f: ("a,b,c\nd,e,f\n" + f.to_csv(index=False)).encode()),
    "delimiter": (":", lambda f: f.to_csv(sep=":", index=False).encode()),
    "encoding": ("cp1250", lambda f: f.add_prefix("č").to_csv(index=False).encode("cp1250")),
    "decimal": (
        ",",
        lambda f: (f[["weight"]] + 1).to_csv(sep=";", decimal=",", float_format="%.3f").encode(),
    ),
}


@pytest.mark.parametrize("ledger", ["ledger", "ledger/"])
@pytest.mark.parametrize("option", NEEDING)
def test_a_copy_is_traced_and_verified_without_them(option, ledger):
    value, save = NEEDING[option]
    Path("in.csv").write_bytes(save(FRAME))
    assert tabwm("embed", "in.csv", "a.csv", *WITH_KEY).status == 2
    records = "--recipient", "a", "--ledger", ledger, "--save-plan", "plan.json"
    given = f"--{option.replace('_', '-')}", value
    assert tabwm("embed", "in.csv", "a.csv", *WITH_KEY, *records, *given).status == 0
    assert json.loads(Path("plan.json").read_text())["csv"] == {option: value}
    told = tw.trace("a.csv", KEY, ledger=ledger, csv=tw.CsvOptions(**{option: value}))
    assert tw.trace("a.csv", KEY, ledger=ledger) == told
    assert tw.detect("a.csv", KEY.for_recipient("a"), tw.Plan.load("plan.json")).way == "plan"
    assert tabwm("verify", "in.csv", "a.csv", "--plan", "plan.json").status == 0
    documents = "--ledger", ledger, "--evidence", "e.zip"
    assert tabwm("trace", "a.csv", *WITH_KEY, *documents).status == 0
    assert tabwm("check", "e.zip", "a.csv").status == 0


def test_the_ledger_remembers_what_an_earlier_plan_does_not(monkeypatch):
    row, save = NEEDING["header_row"]
    Path("in.csv").write_bytes(save(FRAME))
    options = tw.CsvOptions(header_row=row)
    tw.release("in.csv", "a.csv", KEY, ["a"], tw.fit(FRAME), ledger="ledger", csv=options)
    assert [copy.csv for copy in tw.Ledger("ledger")] == [{"header_row": 3}]
    pipe = SimpleNamespace(buffer=io.BytesIO(Path("a.csv").read_bytes()))
    monkeypatch.setattr(sys, "stdin", pipe)
    assert [each.way for each in tw.trace("-", KEY, ledger="ledger")] == ["plan"]


@pytest.mark.parametrize("option", NEEDING)
def test_a_copy_that_was_saved_anew_is_sniffed(option):
    value, save = NEEDING[option]
    Path("in.csv").write_bytes(save(FRAME))
    plan = tw.fit("in.csv", csv=tw.CsvOptions(**{option: value}))
    frame = FRAME.add_prefix("č") if option == "encoding" else FRAME
    marked = tw.embed(frame + (option == "decimal"), KEY, plan)
    marked.to_csv("anew.csv", index=False)
    assert tw.detect("anew.csv", KEY, plan).log10_p == tw.detect(marked, KEY, plan).log10_p


def test_a_plan_with_options_that_are_none():
    tree = tw.fit(FRAME).to_dict()
    assert "csv" not in tree
    Path("plan.json").write_text(json.dumps(tree | {"csv": {"delimiter": "ab"}}))
    with pytest.raises(tw.TabwmError, match="'csv'"):
        tw.Plan.load("plan.json")
