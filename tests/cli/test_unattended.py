"""What a job that nobody watches needs from the command: silence, error codes and a log."""

import json
import logging
import re
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast import api
from tests.support import ROOT, contacts, orders, tabwm

KEY = ("--key", "owner.key")


@pytest.fixture(autouse=True)
def source(here):
    pq.write_table(orders(), "in")


def test_quiet():
    Path("names").write_text("a\nb\n")
    commands = [
        ["keygen", "new.key"],
        ["plan", "in", "-o", "plan"],
        ["embed", "in", "{recipient}", *KEY, "--recipients", "names", "--ledger", "ledger"],
        ["detect", "a", *KEY, "--recipient", "a"],
        ["trace", "a", *KEY, "--ledger", "ledger"],
        ["verify", "in", "a"],
        ["ledger", "ledger"],
    ]
    for command in commands:
        assert tabwm(*command, "--quiet") == (0, "", "")
    pq.write_table(orders(5), "tiny")
    done = tabwm("embed", "tiny", "out", *KEY, "--quiet")
    assert (done.out, done.err[:9]) == ("", "warning: ")
    assert tabwm("detect", "in", *KEY, "--quiet", "--json").json["detected"] is False


ERRORS = {
    "usage": ["embed", "in", "--nonsense"],
    "invalid": ["embed", "in", "out", *KEY, "--columns", "prize"],
    "bad_key": ["detect", "in"],
    "no_such_file": ["detect", "absent", *KEY],
    "unreadable": ["embed", "damaged.parquet", "out", *KEY],
    "io": ["embed", "in", "in/below", *KEY],
    "exists": ["embed", "in", "text", *KEY],
    "refused": ["embed", "text", "out", *KEY],
    "plan_mismatch": ["embed", "text", "out", *KEY, "--plan", "plan"],
    "cannot_resume": ["embed", "in", "text", *KEY, "--recipient", "a", "--ledger", "l", "--resume"],
    "strict": ["embed", "in", "{recipient}", *KEY, "--strict"],
}


@pytest.mark.parametrize("code", ERRORS)
def test_an_error_is_also_json_with_a_documented_code(code):
    pq.write_table(contacts(), "text")
    tw.fit("in").save("plan")
    Path("damaged.parquet").write_bytes(Path("in").read_bytes()[:-9])
    done = tabwm(*ERRORS[code], "--json")
    done.assert_refused()
    assert done.json == {"error": done.err.removeprefix("tabwm: ").strip(), "code": code}
    assert f"| `{code}` |" in (ROOT / "docs/reference/cli.md").read_text()
    assert tabwm(*ERRORS[code]).out == ""


@pytest.mark.parametrize(("error", "code"), [(MemoryError, "out_of_memory"), (KeyError, "bug")])
def test_errors_that_no_user_causes(monkeypatch, error, code):
    def fail(*_, **__):
        raise error(Path("owner.key").read_text())

    monkeypatch.setattr(api, "fit", fail)
    done = tabwm("plan", "in", "--json")
    assert done.json["code"] == code
    assert not re.search("[0-9a-f]{64}", done.out + done.err)


def test_the_library_logs(key, caplog):
    caplog.set_level(logging.INFO, "tabwm_fast")
    pq.write_table(orders(5), "tiny")
    (report,) = tw.release("tiny", "out", key, ["acme\n%s"])
    tw.detect("in", key)
    assert {record.name for record in caplog.records} == {"tabwm_fast"}
    warned = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert warned == list(report.warnings) != []
    assert "finished out for 'acme\\n%s'" in caplog.text
    assert "found no mark" in caplog.text


def test_a_recipient_after_a_hash_stays_one_with_a_warning():
    Path("names").write_text("acme\n  # globex\n")
    done = tabwm("embed", "in", "{recipient}", *KEY, "--recipients", "names", "--json")
    assert [copy["recipient"] for copy in done.json["copies"]] == ["acme", "# globex"]
    traced = tabwm("trace", done.json["copies"][1]["path"], *KEY, "--recipients", "names", "--json")
    for each in (done, traced):
        assert (
            each.err.count("'# globex'") == json.dumps(each.json["warnings"]).count("globex") == 1
        )
    assert traced.status == 0


@pytest.mark.parametrize("name", ["text.csv", "text.parquet"])
@pytest.mark.parametrize("rows", [2, 16, 100, 8000])
def test_a_table_of_text_is_told_how_else_to_mark_it(name, rows):
    (pyarrow.csv.write_csv if name.endswith("csv") else pq.write_table)(contacts(rows), name)
    done = tabwm("embed", name, "out", *KEY)
    done.assert_refused("the table has no numbers to mark", "--scheme rows")
    assert ("This would work" in done.err) == (rows > 100)


def test_an_empty_column_beside_text_holds_no_numbers_either():
    Path("text.csv").write_text("name,city,\n" + "Ann,Oslo,\nBo,Rome,\n" * 20)
    tabwm("embed", "text.csv", "out", *KEY).assert_refused("the table has no numbers to mark")


def test_numbers_of_a_type_that_cannot_be_marked_are_not_denied():
    pq.write_table(pa.table({"x": pa.array([1, 2, 3], pa.decimal256(50, 2))}), "wide")
    done = tabwm("embed", "wide", "out", *KEY)
    done.assert_refused("decimal256")
    assert "no numbers to mark" not in done.err
