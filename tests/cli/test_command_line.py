"""A command that is printed runs, whatever the names in it."""

import html
import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast import shell
from tests.support import orders, tabwm

pytestmark = pytest.mark.usefixtures("here")
AMOUNTS = np.random.default_rng(0).integers(1000, 10**7, 500)
HASH = "0123456789abcdef" * 4
NAMES = ["a\xa0b", "a\tb", "two\nlines", "it's $5 `x`", "a\\nb", "\u202eabc", "-x", HASH, "価 格"]


def run_in_bash(command):
    """bash splits it into words, as it would for a user."""
    script = f"tabwm() {{ printf '%s\\0' \"$@\"; }}; {command}"
    words = subprocess.run(["bash", "-c", script], capture_output=True, check=True).stdout
    return tabwm(*words.decode(errors="surrogateescape").split("\0")[:-1])


@pytest.mark.parametrize("name", NAMES)
def test_the_command_that_would_work(key, name):
    pq.write_table(pa.table({f"{name} price": AMOUNTS}), f"./{name}.parquet")
    refused = tabwm("embed", "--key", "owner.key", "--", f"{name}.parquet", f"{name}.out")
    refused.assert_refused("This would work: ")
    assert run_in_bash(refused.err.partition("This would work: ")[2]).status == 0
    assert tw.detect(f"{name}.out", key).detected


@pytest.mark.parametrize("name", NAMES)
def test_the_option_in_a_plans_reason(name):
    pq.write_table(pa.table({name: AMOUNTS, "other": orders(500)["score"]}), "in.parquet")
    option = re.search(r"\((--columns .*)\)", tabwm("plan", "in.parquet").out)[1]
    plan = json.loads(run_in_bash(f"tabwm plan in.parquet --json {option}").out)
    assert [column["name"] for column in plan["columns"]] == [name]


@pytest.mark.parametrize("name", NAMES)
def test_the_command_in_a_report(key, name):
    pq.write_table(tw.embed(orders(300), key.for_recipient(name)), f"./{name}.parquet")
    options = "--key", "owner.key", f"--recipient={name}", "--report", "r.html"
    assert tabwm("detect", *options, "--", f"{name}.parquet").status == 0
    command = re.search("tabwm detect[^<]*", Path("r.html").read_text("utf-8"))[0]
    assert run_in_bash(html.unescape(command)).status == 0


def test_a_key_that_was_given_as_a_name_stays_out_of_it(key):
    pq.write_table(pa.table({"amount": AMOUNTS}), "in.parquet")
    secret = key._secret.hex()
    for slip in (secret, secret.upper(), Path("owner.key").read_text().strip()):
        refused = tabwm("embed", "in.parquet", slip, "--key", "owner.key")
        refused.assert_refused("This would work", "<a key>")
        assert secret not in refused.err.lower()


@pytest.mark.parametrize(
    ("word", "typed"),
    [
        (r"C:\data\in.parquet", r"C:\data\in.parquet"),
        ("my table & co.csv", '"my table & co.csv"'),
        ("out/{recipient}", '"out/{recipient}"'),
        ("my folder\\", '"my folder\\\\"'),
        ("it's $5", "'it''s $5'"),
    ],
)
def test_quotes_on_windows(monkeypatch, word, typed):
    monkeypatch.setattr(shell, "_IS_WINDOWS", True)
    assert shell.quoted(word) == typed


def test_a_columns_name_holds_nothing_that_windows_shells_act_on(monkeypatch):
    monkeypatch.setattr(shell, "_IS_WINDOWS", True)
    typed = shell.quoted_names(name := "$cost %PATH% !x! `y`")
    assert not {*"$%!`"} & {*typed}
    assert shell.unescaped(typed.strip('"')) == name
