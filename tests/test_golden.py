"""Each format version, pinned. The files in tests/golden never change; a new one adds its own."""

import dataclasses
import hashlib
import json
import math
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests import independent_detector
from tests.reference import Reference, Squeeze
from tests.support import ROOT, read_ledger

GOLDEN = ROOT / "tests" / "golden"
EXPECTED = {v: json.loads((GOLDEN / f"{v}-expected.json").read_text()) for v in ("v1", "v2")}
# Each copy's plan and recipient.
COPIES = {
    "ladder": ("ladder", ""),
    "paper": ("paper", ""),
    "paper-raw": ("paper-raw", ""),
    "recipient": ("ladder", "Zoë GmbH"),
}
each_copy = pytest.mark.parametrize(
    ("version", "copy"), [(version, copy) for version in EXPECTED for copy in EXPECTED[version]]
)


def key_and_plan(copy, version="v1"):
    scheme, recipient = COPIES[copy]
    key, plan = tw.Key.load(GOLDEN / "v1.key"), tw.Plan.load(GOLDEN / f"{version}-{scheme}.json")
    return key.for_recipient(recipient) if recipient else key, plan


@each_copy
def test_keys_and_plans_load_whole(version, copy):
    key, plan = key_and_plan(copy, version)
    assert key.fingerprint == EXPECTED[version][copy]["fingerprint"]
    saved = json.loads((GOLDEN / f"{version}-{COPIES[copy][0]}.json").read_text())
    assert json.loads(json.dumps(plan.to_dict())) == saved


@each_copy
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_marked_files_are_detected(version, copy, suffix):
    key, plan = key_and_plan(copy, version)
    result = tw.detect(marked := GOLDEN / f"{version}-{copy}.{suffix}", key, plan)
    assert result.detected
    found = {c.name: [c.pairs, c.green_pairs] for c in result.columns}
    assert found == EXPECTED[version][copy][suffix]
    assert plan.scheme != "ladder" or tw.detect(marked, key).detected
    assert not tw.detect(GOLDEN / f"{version}-original.{suffix}", key, plan).detected


@each_copy
def test_embedding_still_gives_the_same_values(version, copy, tmp_path):
    for suffix, read in (("parquet", pq.read_table), ("csv", lambda path: path.read_bytes())):
        original = GOLDEN / f"{version}-original.{suffix}"
        tw.embed_file(original, output := tmp_path / suffix, *key_and_plan(copy, version))
        assert read(output) == read(GOLDEN / f"{version}-{copy}.{suffix}")


def assert_the_reference_gives(marked_name, original_name, key, plan):
    original, marked = (
        pq.read_table(GOLDEN / f"{n}.parquet") for n in (original_name, marked_name)
    )
    for planned in plan.columns:
        cells = original[planned.name]
        group = [(c, original[c.name].type) for c in plan.columns if c.group == planned.group]
        method = Reference(key, planned) if planned.group is None else Squeeze(key, group)
        expected = [method.mark(cell, cells.type) for cell in cells.to_pylist()]
        assert repr(marked[planned.name].to_pylist()) == repr(
            pa.array(expected, cells.type).to_pylist()
        )


@each_copy
def test_so_does_the_plain_reference(version, copy):
    assert_the_reference_gives(
        f"{version}-{copy}", f"{version}-original", *key_and_plan(copy, version)
    )


@pytest.mark.parametrize("version", EXPECTED)
def test_a_saved_tally_is_still_traced(version):
    tally = tw.Tally.from_bytes((GOLDEN / f"{version}-recipient.tally").read_bytes())
    key, plan = key_and_plan("ladder", version)
    (accused,) = tw.trace(tally, key, ["Zoe GmbH", "Zoë GmbH"], plan)
    assert accused.recipient == "Zoë GmbH"
    found = {c.marked_as: [c.pairs, c.green_pairs] for c in accused.columns}
    assert found == EXPECTED[version]["recipient"]["parquet"]


def independently(table, plan, recipient):
    # Isolated, and without site-packages.
    command = [sys.executable, "-I", "-S", independent_detector.__file__]
    return json.loads(
        subprocess.check_output([*command, table, GOLDEN / "v1.key", plan, recipient])
    )


@each_copy
@pytest.mark.parametrize("marked", [True, False])
def test_the_independent_detector_agrees(version, copy, marked):
    table = GOLDEN / f"{version}-{copy if marked else 'original'}.csv"
    (scheme, recipient), (key, plan) = COPIES[copy], key_and_plan(copy, version)
    theirs = independently(table, GOLDEN / f"{version}-{scheme}.json", recipient)
    ours, bound = tw.detect(table, key, plan), {c.name for c in plan.columns if c.group is not None}
    assert (theirs["log10_p"] < -6) == ours.detected == marked
    for column in ours.columns:
        pairs, green_pairs, ln_p = theirs["columns"][column.name]
        assert (pairs, green_pairs) == (column.pairs, column.green_pairs)
        if marked:
            # Bound columns share a test, with one more trial on all of them at once. It gets half
            # of alpha where other columns were tried too.
            trials = len(bound) + 1 if column.name in bound else 1
            cost = math.exp(column.log10_p * math.log(10) - ln_p)
            assert cost in (pytest.approx(trials), pytest.approx(2 * trials))
    if marked and not bound:
        combined = independent_detector.combine([c.log10_p * math.log(10) for c in ours.columns])
        assert (combined - math.log(independent_detector.SHARE)) / math.log(10) == pytest.approx(
            ours.log10_p
        )


@pytest.mark.parametrize(
    ("version", "names"), [("v1", ["price", "total"]), ("v2", ["future"]), ("v2", ["low"])]
)
def test_the_independent_detector_with_the_key_alone(version, names, tmp_path):
    columns = pyarrow.csv.read_csv(GOLDEN / f"{version}-recipient.csv").select(names)
    pyarrow.csv.write_csv(columns, leak := tmp_path / "leak.csv")
    assert independently(leak, "", "Zoë GmbH")["log10_p"] < -6
    assert independently(leak, "", "")["log10_p"] > -6


@pytest.mark.parametrize(("version", "line"), [("v1", 2), ("v2", 4)])
def test_the_ledger_loads_whole_and_traces(version, line):
    path, key = GOLDEN / "v1-ledger.jsonl", tw.Key.load(GOLDEN / "v1.key")
    ledger = read_ledger(path)
    assert (len(ledger.releases), ledger.warnings()) == (4, [])
    head = ledger.summary()["head"]
    assert head == "b19fa6bea1aaebd47b93c9f19885c1177c10af5b226b293da0e0c96e602d7be9"
    (accused,) = tw.trace(GOLDEN / f"{version}-recipient.csv", key, ledger=path)
    (release,) = accused.releases
    assert (accused.recipient, release.line) == ("Zoë GmbH", line)
    assert ledger.plans[release.plan_sha256] == key_and_plan("recipient", version)[1]
    source = (GOLDEN / release.source).read_bytes()
    assert release.source_sha256 == hashlib.sha256(source).hexdigest()


def test_the_ledger_is_still_written_so(tmp_path):
    path = Path(shutil.copy(GOLDEN / "v1-ledger.jsonl", tmp_path))
    key, plan = key_and_plan("ladder", "v2")
    tw.release(
        GOLDEN / "v2-original.parquet", tmp_path / "out", key, ["Zoë GmbH"], plan, ledger=path
    )
    *_, last, added = path.read_bytes().splitlines()
    old, new = json.loads(last), json.loads(added)
    added_since = ["output_bytes", "key_sha256", "note"]
    assert list(new) == [*list(old)[:-2], *added_since, "previous", "plan"]
    assert new["previous"] == hashlib.sha256(last).hexdigest()
    own = ("time", "made_by", "source", "output", "output_sha256", "previous")
    assert {n: new[n] for n in old if n not in own} == {n: old[n] for n in old if n not in own}


def test_nested_floats_keep_their_names_and_values(tmp_path):
    key, plan = tw.Key.load(GOLDEN / "v1.key"), tw.Plan.load(GOLDEN / "v2-nested.json")
    tw.embed_file(GOLDEN / "v2-nested-original.parquet", tmp_path / "out", key, plan)
    assert pq.read_table(tmp_path / "out").equals(pq.read_table(GOLDEN / "v2-nested.parquet"))
    found = tw.detect(GOLDEN / "v2-nested.parquet", key).columns
    assert {c.name for c in found if c.log10_p < -20} == {c.name for c in plan.columns}


VERSION_3 = json.loads((GOLDEN / "v3-bands-expected.json").read_text())


def bands_key_and_plan():
    key = tw.Key.load(GOLDEN / "v1.key").for_recipient("Zoë GmbH")
    return key, tw.Plan.load(GOLDEN / "v3-bands.json")


def test_version_3_loads_whole_and_gives_the_same_values(tmp_path):
    key, plan = bands_key_and_plan()
    plan.save(tmp_path / "plan")
    assert (tmp_path / "plan").read_bytes() == (GOLDEN / "v3-bands.json").read_bytes()
    for suffix, read in (("parquet", pq.read_table), ("csv", Path.read_bytes)):
        tw.embed_file(GOLDEN / f"v3-bands-original.{suffix}", tmp_path / suffix, key, plan)
        assert read(tmp_path / suffix) == read(GOLDEN / f"v3-bands.{suffix}")
    marker, pickled = (
        pickle.loads((GOLDEN / "v3-pickles" / f"{name}-bands.pickle").read_bytes())
        for name in ("marker", "plan")
    )
    assert pickled == plan
    original = pq.read_table(GOLDEN / "v3-bands-original.parquet")
    assert marker(original).equals(pq.read_table(GOLDEN / "v3-bands.parquet"))


def test_so_does_the_plain_reference_for_version_3():
    assert_the_reference_gives("v3-bands", "v3-bands-original", *bands_key_and_plan())


@pytest.mark.parametrize("name", VERSION_3)
def test_the_bands_of_version_3_are_detected_here_and_independently(name, tmp_path):
    """The leak holds only one column's values under its floor."""
    key, plan = bands_key_and_plan()
    (planned,) = (column for column in plan.columns if column.name == name)
    dataclasses.replace(plan, columns=(planned,)).save(own := tmp_path / "plan")
    for source, is_marked in (("v3-bands.csv", True), ("v3-bands-original.csv", False)):
        values = pyarrow.csv.read_csv(GOLDEN / source)[name].to_numpy()
        pyarrow.csv.write_csv(pa.table({name: values[values <= 1]}), leak := tmp_path / "leak.csv")
        for given, path in ((plan, own), (None, "")):
            ours, theirs = tw.detect(leak, key, given), independently(leak, path, "Zoë GmbH")
            assert ours.detected == (theirs["log10_p"] < -6) == is_marked
            if is_marked:
                best = min(ours.columns, key=lambda column: column.log10_p)
                assert (
                    [best.pairs, best.green_pairs] == theirs["columns"][name][:2] == VERSION_3[name]
                )
                assert best.width == planned.bands[-1].width
