"""The ledger folder and the evidence bundles, pinned by files in tests/golden that never change."""

import hashlib
import json
import pickle
import re
import zipfile
from pathlib import Path

import pytest

import tabwm_fast as tw
from tests.clusters import files_in
from tests.support import tabwm
from tests.test_golden import GOLDEN

pytestmark = pytest.mark.usefixtures("here")
FOLDER, KEY, NAME = GOLDEN / "v1-ledger-folder", ("--key", GOLDEN / "v1.key"), "Zoë GmbH"
NOTE = "Vertrag Nr. 7, §2"
each_scheme = pytest.mark.parametrize(
    ("scheme", "leak", "note", "log10_p"),
    [
        ("bins", GOLDEN / "v2-recipient.csv", NOTE, -482.9),
        ("rows", GOLDEN / "v3-rows-cells.csv", "A download", -44.7),
    ],
)


def sha256(content):
    return hashlib.sha256(content).hexdigest()


def test_the_folder_loads_whole():
    done = tabwm("ledger", FOLDER, "--json")
    assert (done.status, done.err, done.json["plans"]) == (0, "", 2)
    assert done.json["sha256"] == "98d19350169a8a3c94adf213095aa628e27e4f6f944837d9104b11c60f158d9f"
    copies = [(copy.recipient, copy.note, copy.rows) for copy in tw.Ledger(FOLDER)]
    assert copies == [("acme", NOTE, 200), (NAME, NOTE, 200), (NAME, "A download", None)]


def test_a_pickled_ledger_keeps_its_path():
    ledger = pickle.loads((GOLDEN / "v3-pickles" / "ledger.pickle").read_bytes())
    assert repr(ledger) == "Ledger('/records/ledger/')"


def lines_of(folder):
    """As the format's page says to read them."""
    for path in sorted(Path(folder, "copies").iterdir()):
        lines = path.read_bytes().splitlines()
        assert re.fullmatch(
            rf"\d{{8}}T\d{{6}}\.\d{{6}}Z-{sha256(lines[-1])[:16]}\.jsonl", path.name
        )
        trees = list(map(json.loads, lines))
        assert [tree["previous"] for tree in trees] == [None, *map(sha256, lines[:-1])]
        yield from trees


def test_the_folder_is_still_written_so():
    key = tw.Key.load(KEY[1])
    plans = [tw.Plan.load(GOLDEN / f"{name}.json") for name in ("v2-ladder", "v3-rows-cells")]
    ends = GOLDEN / "v2-original.parquet", "out/{recipient}.parquet"
    tw.release(*ends, key, ["acme", NAME], plans[0], ledger="new/", note=NOTE)
    tw.Ledger("new").record(key, NAME, plans[1], note="A download")
    assert files_in("new/plans") == files_in(FOLDER / "plans")
    own = ("time", "made_by", "source", "output_sha256", "output_bytes", "run", "previous")
    for new, old in zip(lines_of("new"), lines_of(FOLDER), strict=True):
        assert list(new) == list(old)
        assert new | dict.fromkeys(own) == old | dict.fromkeys(own)


@each_scheme
def test_the_bundles_still_hold(scheme, leak, note, log10_p):
    verdict = tabwm("check", GOLDEN / f"v1-evidence-{scheme}.zip", leak, "--json").json
    assert (verdict["ok"], verdict["recipient"], verdict["releases"][0]["note"]) == (
        True,
        NAME,
        note,
    )
    # A later release may search more, and pay for it.
    assert verdict["log10_p"] == pytest.approx(log10_p, abs=2)


@each_scheme
def test_the_bundles_are_still_written_so(scheme, leak, note, log10_p):
    assert tabwm("trace", leak, *KEY, "--ledger", FOLDER, "--evidence", "new.zip").status == 0
    own = dict.fromkeys(("time", "made_by", "log10_p", "report_sha256"))
    with (
        zipfile.ZipFile("new.zip") as new,
        zipfile.ZipFile(GOLDEN / f"v1-evidence-{scheme}.zip") as old,
    ):
        assert new.namelist() == old.namelist()
        claim, _, *others = old.namelist()
        assert json.loads(new.read(claim)) | own == json.loads(old.read(claim)) | own
        assert list(map(new.read, others)) == list(map(old.read, others))


def test_a_line_of_the_released_ledger_has_no_hash_of_the_key_and_check_says_so():
    leak = GOLDEN / "v2-recipient.csv"
    tabwm("trace", leak, *KEY, "--ledger", GOLDEN / "v1-ledger.jsonl", "--evidence", "old.zip")
    verdict = tabwm("check", "old.zip", leak, "--json").json
    assert verdict["ok"]
    assert "no hash of the recipient's key" in verdict["not_confirmed"][-1]
    assert not [sentence for sentence in verdict["confirmed"] if "recorded" in sentence]


def test_an_exports_plan_gives_the_same_files_and_its_ledger_traces_each_table(here):
    key, plan = tw.Key.load(GOLDEN / "v1.key"), tw.Plan.load(GOLDEN / "v3-export.json")
    assert pickle.loads((GOLDEN / "v3-pickles" / "plan-export.pickle").read_bytes()) == plan
    plan.save("plan.json")
    assert (here / "plan.json").read_bytes() == (GOLDEN / "v3-export.json").read_bytes()
    tw.release(GOLDEN / "v3-export-original", "out", key, ["acme"], plan)
    assert files_in("out") == files_in(GOLDEN / "v3-export")
    for name in ("customers", "events", "lines", "orders", "products"):
        leak = GOLDEN / "v3-export" / f"{name}.csv"
        (accused,) = tw.trace(leak, key, ledger=GOLDEN / "v3-export-ledger")
        assert (accused.recipient, accused.columns[0].table) == ("acme", name)


def test_a_plan_and_a_ledger_keep_their_options_for_csv(here):
    key, plan = tw.Key.load(GOLDEN / "v1.key"), tw.Plan.load(GOLDEN / "v3-options.json")
    original, copy = GOLDEN / "v3-options-original.csv", GOLDEN / "v3-options.csv"
    plan.save("plan.json")
    assert (here / "plan.json").read_bytes() == (GOLDEN / "v3-options.json").read_bytes()
    tw.release(original, "out.csv", key, ["acme"], plan, csv=tw.CsvOptions(header_row=2))
    assert (here / "out.csv").read_bytes() == copy.read_bytes()
    assert tabwm("verify", original, copy, "--plan", "plan.json").status == 0
    (accused,) = tw.trace(copy, key, ledger=GOLDEN / "v3-options-ledger.jsonl")
    assert (accused.way, accused.log10_p) == ("plan", pytest.approx(-110.3, abs=0.1))
    assert accused.releases[0].csv == {"header_row": 2}
