"""`trace --evidence` writes a bundle, and `check` tests it with nothing but the leak."""

import hashlib
import json
import math
import os
import shlex
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.readonly import limits
from tabwm_fast.model.key import key_file_content, key_sha256
from tests.summaries.test_html_report import Parsed
from tests.support import (
    TABLES,
    bars,
    changed,
    events,
    key_number,
    most_by_chance,
    orders,
    real_table,
    rows_plan,
    tabwm,
)

KEY, OTHERS, CLAIM = ("--key", "owner.key"), ["acme", "initech"], "tabwm-evidence.json"
ORDERS, EVENTS = orders(2000), events(12_000)
PLANS = {"bins": tw.fit(ORDERS), "rows": rows_plan(EVENTS)}


@pytest.fixture(scope="module")
def released(tmp_path_factory, key):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("released"))
        for scheme, table in (("bins", ORDERS), ("rows", EVENTS)):
            pq.write_table(table, f"{scheme}.parquet")
            for ledger in ("folder/", "file"):
                ends = f"{scheme}.parquet", f"{scheme}/{{recipient}}"
                how = {"ledger": ledger, "note": "Contract 7", "force": True}
                tw.release(*ends, key, [*OTHERS, "globex"], PLANS[scheme], **how)
        leak = pq.read_table("bins/globex")[:200]
        pyarrow.csv.write_csv(leak.rename_columns([f"c{n}" for n in leak.column_names]), "leak.csv")
    return folder


@pytest.fixture(autouse=True)
def files(here, released):
    shutil.copytree(released, here, dirs_exist_ok=True)


def trace(leak="leak.csv", *options, ledger="folder", bundle="b.zip"):
    return tabwm("trace", leak, *KEY, "--ledger", ledger, "--evidence", bundle, "--json", *options)


def members(path="b.zip"):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def repack(contents, path="b.zip"):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            archive.writestr(name, content)


def with_claim(contents, **changes):
    return contents | {CLAIM: json.dumps(json.loads(contents[CLAIM]) | changes).encode()}


def assert_holds_alone(traced, leak, *options):
    """With the key and the ledgers gone, and just as strongly."""
    assert traced.status == 0, traced
    for path in ("owner.key", "file"):
        os.remove(path)
    shutil.rmtree("folder")
    done = tabwm("check", "b.zip", leak, "--json", *options)
    assert (done.status, done.json["recipient"]) == (0, "globex"), done
    assert done.json["log10_p"] == pytest.approx(traced.json["accused"][0]["log10_p"])
    return done.json


@pytest.mark.parametrize("ledger", ["folder", "file"])
@pytest.mark.parametrize("scheme", ["bins", "rows"])
def test_a_bundle_holds_one_recipients_secrets_and_no_others(key, scheme, ledger):
    traced = trace(f"{scheme}/globex", ledger=ledger)
    everything = b"".join(members().values())
    salt = PLANS["rows"].row_rules.salt.hex().encode()
    assert (salt in everything) == ("salt" in traced.err) == (scheme == "rows")
    assert salt not in members()["report.html"]
    assert all(words in traced.err for words in ("discloses the key of 'globex'", "later releases"))
    assert members()["recipient.key"] == key_file_content(key.for_recipient("globex"))
    for secret in (key, *map(key.for_recipient, OTHERS)):
        assert secret._secret.hex().encode() not in everything
    assert not [name for name in OTHERS if name.encode() in everything]
    assert (os.stat("b.zip").st_mode & 0o077, traced.json["evidence"]) == (0, ["b.zip"])
    verdict = assert_holds_alone(traced, f"{scheme}/globex")
    assert [copy["note"] for copy in verdict["releases"]] == ["Contract 7"]
    said = tabwm("check", "b.zip", f"{scheme}/globex").out
    confirmed, doubts = said.split("cannot confirm")
    assert all(w in confirmed for w in ("3 recipients' keys and 2 plans", "recorded", "byte for"))
    assert all(words in doubts for words in ("as old as", "planted"))


def to_sqlite(frame):
    with closing(sqlite3.connect("leak")) as database:
        frame.to_sql("t", database, index=False)


def to_folder(frame):
    os.mkdir("leak")
    frame[::2].to_csv("leak/a.csv", index=False)
    frame[1::2].to_csv("leak/b.csv", index=False)


FORMS = {
    "json": lambda frame: frame.to_json("leak", orient="records", date_format="iso"),
    "sqlite": to_sqlite,
    "zip": lambda frame: frame.to_csv("leak", compression="zip", index=False),
    "folder": to_folder,
    "workbook": lambda frame: frame.to_excel("leak.xlsx") or os.rename("leak.xlsx", "leak"),
}


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("scheme", ["bins", "rows"])
@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_leak_under_another_name(scheme, form):
    table = pq.read_table(f"{scheme}/globex")
    FORMS[form](table.drop_columns(["total"] if scheme == "bins" else []).to_pandas())
    traced = trace("leak")
    shutil.move("leak", "received")
    assert_holds_alone(traced, "received")


@pytest.mark.slow
def test_the_options_travel_with_the_bundle():
    rescaled = changed(pq.read_table("bins/globex").select(["score"]), lambda x: x * 1.7 + 3)
    rescaled.to_pandas().to_csv("scaled", sep="|", decimal=",", encoding="utf-16-le")
    options = "--rescaled", "--delimiter", "|", "--decimal", ",", "--encoding", "utf-16-le"
    verdict = assert_holds_alone(trace("scaled", *options, "--alpha", "1e-3"), "scaled")
    assert "0.001 of a false alarm" in verdict["warnings"][0]


def test_with_the_original():
    random = np.random.default_rng(0)
    table = pq.read_table("bins/globex").select(["id", "score"])
    noisy = changed(table, lambda x: x + random.normal(0, 0.001, len(x)))
    pq.write_table(noisy.take(random.permutation(len(table))), "noisy")
    traced = trace("noisy", "--original", "bins.parquet", "--on", "id", "--report", "r.html")
    assert traced.json["accused"][0]["way"] == "original"
    assert "tabwm check b.zip noisy --original bins.parquet" in Path("r.html").read_text()
    tabwm("check", "b.zip", "noisy").assert_refused("--original")
    wrong = tabwm("check", "b.zip", "noisy", "--original", "bins/acme")
    assert (wrong.status, "not the original" in wrong.out) == (1, True)
    verdict = assert_holds_alone(traced, "noisy", "--original", "bins.parquet")
    assert "The original is the source that the ledger recorded." in verdict["confirmed"]


def test_check_pays_for_the_search_itself_and_for_other_recipients_plans(key):
    tw.Ledger("folder").record(key, "umbrella", tw.fit(bars()))
    tw.Ledger("folder").record(key, "umbrella", tw.fit(ORDERS, m=100))
    stated = trace().json["accused"][0]["log10_p"]
    assert b"umbrella" not in b"".join(members().values())
    assert len([name for name in members() if name.startswith("plans/")]) == 1

    def log10_p(**changes):
        repack(with_claim(members(), **changes), "edited.zip")
        return tabwm("check", "edited.zip", "leak.csv", "--json").json["log10_p"]

    (alone,) = tw.trace("leak.csv", key, ["globex"], PLANS["bins"])
    assert log10_p(log10_p=-1e6) == pytest.approx(alone.log10_p + math.log10(4 * 2))
    assert log10_p() == stated > log10_p(log10_p=-1e6)


def replaced(contents, name, old, new):
    (name,) = (each for each in contents if each.startswith(name))
    assert old in contents[name]
    return contents | {name: contents[name].replace(old, new, 1)}


def without(contents, name):
    return {each: content for each, content in contents.items() if not each.startswith(name)}


def with_key(contents, key):
    return with_claim(contents, key_sha256=key_sha256(key)) | {
        "recipient.key": key_file_content(key)
    }


STRANGER = key_number(7)
CHANGES = [
    (lambda c: c | {"recipient.key": key_file_content(STRANGER)}, "the key (recipient.key)"),
    (lambda c: replaced(c, "recipient.key", b"v1:", b"v1:0"), "the key (recipient.key)"),
    (lambda c: with_key(c, STRANGER), "records another key"),
    (lambda c: replaced(c, "plans/", b'"scale": ', b'"scale": 1'), "the plan"),
    (lambda c: without(c, "plans/"), "is missing"),
    (lambda c: replaced(c, "lines", b'"time":"2', b'"time":"1'), "line 1 of lines.jsonl was chan"),
    (lambda c: replaced(c, "lines", b'"plan', b'"plot'), "or its plan was"),
    (lambda c: c | {"lines.jsonl": b""}, "line 1 of lines.jsonl was removed"),
    (lambda c: c | {"lines.jsonl": c["lines.jsonl"] * 2}, "line 2 of"),
    (lambda c: with_claim(c, recipient="acme"), "another recipient"),
    (lambda c: replaced(c, "report", b"globex", b"acme"), "the report"),
]


@pytest.mark.parametrize("ledger", ["folder", "file"])
def test_a_changed_bundle_fails_and_says_which_part(ledger):
    trace(ledger=ledger)
    for change, words in CHANGES:
        repack(change(members()), "edited.zip")
        done = tabwm("check", "edited.zip", "leak.csv", "--json")
        assert (done.status, done.json["confirmed"]) == (1, []), words
        assert [words in problem for problem in done.json["problems"]] == [True], done.out
    repack({f"unpacked/{name}": content for name, content in members().items()}, "edited.zip")
    assert tabwm("check", "edited.zip", "leak.csv").status == 0


def test_another_file_fails_even_if_it_carries_the_mark():
    trace()
    done = tabwm("check", "b.zip", "bins/globex")
    assert (done.status, "not the file that the bundle is about" in done.out) == (1, True)


@pytest.mark.slow
def test_false_alarms_of_bundles_that_are_forged_for_unmarked_tied_data():
    trace()
    pq.write_table(pa.concat_tables([changed(orders(40), lambda x: np.round(x, 1))] * 10), "tied")
    digest, trials, alpha = hashlib.sha256(Path("tied").read_bytes()).hexdigest(), 60, 0.05
    forged = with_claim(members(), leak_sha256=digest, lines=[], alpha=alpha) | {"lines.jsonl": b""}
    forged, statuses = with_claim(forged, recipients_tried=1, searches=1), []
    for key in map(key_number, range(trials)):
        repack(with_key(forged, key))
        statuses.append(tabwm("check", "b.zip", "tied").status)
    assert statuses.count(1) >= trials - most_by_chance(trials, alpha)


def test_without_a_ledger_nothing_ties_the_key_to_the_name():
    Path("names").write_text("acme\nglobex\n")
    PLANS["bins"].save("plan.json")
    options = "--recipients", "names", "--plan", "plan.json", "--evidence", "b.zip", "--json"
    doubts = assert_holds_alone(tabwm("trace", "leak.csv", *KEY, *options), "leak.csv")
    assert all(w in " ".join(doubts["not_confirmed"]) for w in ("no line of a", "every plan"))


def test_a_bundle_that_would_fail_is_not_written(key):
    """The leak is found only by the plan of another recipient's copy."""
    tw.Ledger("other/").record(key, "acme", PLANS["bins"])
    tw.Ledger("other/").record(key, "globex", tw.fit(bars()))
    trace(ledger="other").assert_refused("'globex' was found", "--plan")
    assert not Path("b.zip").exists()


def test_a_leak_with_two_marks():
    parts = [
        pq.read_table(f"bins/{name}")[:rows] for name, rows in (("acme", 300), ("globex", 600))
    ]
    pq.write_table(pa.concat_tables([parts[0], parts[1][300:], parts[1][300:]]), "both")
    one = trace("both")
    assert "{recipient}" in one.err
    assert (
        len({name for name in ("acme", "globex") if name.encode() in b"".join(members().values())})
        == 1
    )
    each = trace("both", bundle="bundles/{recipient}.zip")
    assert sorted(each.json["evidence"]) == ["bundles/acme.zip", "bundles/globex.zip"]
    for path in each.json["evidence"]:
        assert tabwm("check", path, "both", "--json").json["recipient"] == Path(path).stem


def test_a_note_that_names_another_recipient_is_warned_of(key):
    tw.Ledger("folder").record(key, "globex", PLANS["bins"], note="As for acme, and initechs")
    assert "mention 'acme';" in trace().err


def test_no_bundle_without_a_finding_and_none_over_another_file():
    done = trace("bins.parquet")
    assert (done.status, "no bundle" in done.err, Path("b.zip").exists()) == (1, True, False)
    for path, cause in (
        ("owner.key", "another kind"),
        ("-", "never printed"),
        ("leak.csv", "leak"),
    ):
        trace(bundle=path).assert_refused(cause)
    trace("bins", bundle="bins/b.zip").assert_refused("elsewhere")
    trace("bins", "--report", "bins/r.html").assert_refused("elsewhere")
    trace("leak.csv", "--report", "b.zip").assert_refused("of their own")
    assert [trace().status for _ in range(2)] == [0, 0]


def test_a_strangers_archive(monkeypatch):
    trace()
    sound = members()
    tabwm("check", "leak.csv", "b.zip").assert_refused("bundle first")
    tabwm("check", "absent.zip", "leak.csv").assert_refused("No such file")
    Path("cut.zip").write_bytes(Path("b.zip").read_bytes()[:-100])
    tabwm("check", "cut.zip", "leak.csv").assert_refused("damaged")
    monkeypatch.setattr(limits, "_ALWAYS_ALLOWED", 1 << 20)
    monkeypatch.setattr(limits, "MOST_TABLES", 20)
    for contents, cause in [
        (sound | {"bomb": bytes(20 << 20)}, "when unpacked"),
        (sound | dict.fromkeys(map(str, range(20)), b""), "members"),
        (without(sound, CLAIM), "not an evidence bundle"),
        (sound | {CLAIM: b"[" * 100_000}, "damaged"),
        (with_claim(sound, version=2), "upgrade"),
        (with_claim(sound, plans=["../owner.key"]), "'plans'"),
        (with_claim(sound, recipients_tried=0), "'recipients_tried'"),
        (with_claim(sound, csv={"encoding": 7}), "not an encoding"),
    ]:
        repack(contents)
        tabwm("check", "b.zip", "leak.csv").assert_refused(cause)
    repack(sound | {"../escaped": b"x"})
    assert (tabwm("check", "b.zip", "leak.csv").status, Path("../escaped").exists()) == (0, False)
    with zipfile.ZipFile("b.zip", "a") as archive, pytest.warns(UserWarning, match="Duplicate"):
        archive.writestr("report.html", "Another story")
    tabwm("check", "b.zip", "leak.csv").assert_refused("twice")


def test_the_report_repeats_it_by_a_bundle_and_charts_no_failed_guess():
    leak = pq.read_table("bins/globex").select(["id", "score"])[:300].rename_columns(["a", "b"])
    pq.write_table(leak, "it's a leak")
    tabwm("trace", "it's a leak", *KEY, "--ledger", "folder", "--report", "r.html")
    page = Parsed(html := Path("r.html").read_text())
    assert "tested as" in html.split("The statistics")[1]
    assert (page.tags.count("circle"), "b (marked as score)" in page.texts) == (1, True)
    assert "weaker column" not in html
    commands = [shlex.split(text)[1:] for text in page.texts if text.startswith("tabwm ")]
    assert [(words[0], tabwm(*words).status) for words in commands] == [("trace", 0), ("check", 0)]
    inside = members("evidence.zip")["report.html"].decode()
    assert ("tabwm check evidence.zip" in inside, "owner.key" in inside) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_real_tables(key, name):
    pq.write_table(real_table(name), name)
    tw.release(name, "real/{recipient}", key, ["acme", "globex"], ledger="folder")
    pyarrow.csv.write_csv(pq.read_table("real/globex")[::5], "real.csv")
    traced = trace("real.csv")
    os.remove("owner.key")
    verdict = tabwm("check", "b.zip", "real.csv", "--json").json
    assert (verdict["ok"], verdict["recipient"]) == (True, "globex")
    assert verdict["log10_p"] == pytest.approx(traced.json["accused"][0]["log10_p"])
