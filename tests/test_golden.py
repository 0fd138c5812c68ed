"""Version 1, pinned. The files in tests/golden never change; a new version adds its own."""

import json
import math
import subprocess
import sys

import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests import independent_detector
from tests.support import ROOT

GOLDEN = ROOT / "tests" / "golden"
EXPECTED = json.loads((GOLDEN / "v1-expected.json").read_text())
# Each copy's plan and recipient.
COPIES = {
    "ladder": ("ladder", ""),
    "paper": ("paper", ""),
    "paper-raw": ("paper-raw", ""),
    "recipient": ("ladder", "Zoë GmbH"),
}
each_copy = pytest.mark.parametrize("copy", COPIES)


def key_and_plan(copy):
    scheme, recipient = COPIES[copy]
    key = tw.Key.load(GOLDEN / "v1.key")
    return key.for_recipient(recipient) if recipient else key, tw.Plan.load(
        GOLDEN / f"v1-{scheme}.json"
    )


@each_copy
def test_keys_and_plans_load_whole(copy):
    key, plan = key_and_plan(copy)
    assert key.fingerprint == EXPECTED[copy]["fingerprint"]
    saved = json.loads((GOLDEN / f"v1-{COPIES[copy][0]}.json").read_text())
    assert json.loads(json.dumps(plan.to_dict())) == saved


@each_copy
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_marked_files_are_detected(copy, suffix):
    key, plan = key_and_plan(copy)
    result = tw.detect(GOLDEN / f"v1-{copy}.{suffix}", key, plan)
    assert result.detected
    assert {c.name: [c.pairs, c.green_pairs] for c in result.columns} == EXPECTED[copy][suffix]
    assert plan.scheme != "ladder" or tw.detect(GOLDEN / f"v1-{copy}.{suffix}", key).detected
    assert not tw.detect(GOLDEN / f"v1-original.{suffix}", key, plan).detected


@each_copy
def test_embedding_still_gives_the_same_values(copy, tmp_path):
    for suffix, read in (("parquet", pq.read_table), ("csv", lambda path: path.read_bytes())):
        tw.embed_file(
            GOLDEN / f"v1-original.{suffix}", output := tmp_path / suffix, *key_and_plan(copy)
        )
        assert read(output) == read(GOLDEN / f"v1-{copy}.{suffix}")


def test_a_saved_tally_is_still_traced():
    tally = tw.Tally.from_bytes((GOLDEN / "v1-recipient.tally").read_bytes())
    key, plan = key_and_plan("ladder")
    assert [a.recipient for a in tw.trace(tally, key, ["Zoe GmbH", "Zoë GmbH"], plan)] == [
        "Zoë GmbH"
    ]


def independently(table, copy, with_plan):
    scheme, recipient = COPIES[copy]
    plan = GOLDEN / f"v1-{scheme}.json" if with_plan else ""
    # Isolated, and without site-packages.
    command = [sys.executable, "-I", "-S", independent_detector.__file__]
    return json.loads(
        subprocess.check_output([*command, GOLDEN / table, GOLDEN / "v1.key", plan, recipient])
    )


@each_copy
@pytest.mark.parametrize("marked", [True, False])
def test_the_independent_detector_agrees(copy, marked):
    table = f"v1-{copy if marked else 'original'}.csv"
    theirs, ours = (
        independently(table, copy, with_plan=True),
        tw.detect(GOLDEN / table, *key_and_plan(copy)),
    )
    assert (theirs["log10_p"] < -6) == ours.detected == marked
    for column in ours.columns:
        pairs, green_pairs, ln_p = theirs["columns"][column.name]
        assert (pairs, green_pairs) == (column.pairs, column.green_pairs)
        if marked:  # Half of alpha, where other columns were tried too.
            cost = math.exp(column.log10_p * math.log(10) - ln_p)
            assert cost in (pytest.approx(1), pytest.approx(2))
    if marked:
        combined = independent_detector.combine([c.log10_p * math.log(10) for c in ours.columns])
        assert combined / math.log(10) == pytest.approx(ours.log10_p)


def test_the_independent_detector_with_the_key_alone():
    assert independently("v1-recipient.csv", "recipient", with_plan=False)["log10_p"] < -6
    assert independently("v1-recipient.csv", "ladder", with_plan=False)["log10_p"] > -6
