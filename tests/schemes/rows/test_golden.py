"""The rows scheme, pinned by files in tests/golden that never change."""

import json
import pickle
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.schemes.base import scheme_of
from tabwm_fast.schemes.rows.hashing import hash_anchor, hash_cells
from tests.independent_detector import canonical
from tests.reference import marked_by_rows
from tests.test_golden import GOLDEN, independently

OWNER, RECIPIENT = tw.Key.load(GOLDEN / "v1.key"), "Zoë GmbH"
KEY = OWNER.for_recipient(RECIPIENT)
EXPECTED = json.loads((GOLDEN / "v3-rows-expected.json").read_text())
each_way = pytest.mark.parametrize("way", ["cells", "dropped"])


def golden(name, suffix):
    return GOLDEN / f"v3-rows-{name}.{suffix}"


def pickled(kind, way):
    return pickle.loads((GOLDEN / "v3-pickles" / f"{kind}-rows-{way}.pickle").read_bytes())


def test_canonical_bytes_and_their_hashes():
    vectors = json.loads(golden("vectors", "json").read_text(encoding="utf-8"))
    salt = bytes.fromhex(vectors["salt"])

    def spelled(hashes):
        return [f"{each:016x}" if each else None for each in hashes.view("u8").tolist()]

    texts, cell_bytes, hashes = zip(*(cell.values() for cell in vectors["cells"]), strict=True)
    assert [each and each.hex() for each in map(canonical, texts)] == list(cell_bytes)
    assert spelled(hash_cells(pa.array(texts), salt)) == list(hashes)
    cells = [hash_cells(pa.array([text]), salt) for text in vectors["anchor"]["texts"]]
    assert spelled(hash_anchor(cells, salt)) == [vectors["anchor"]["hash"]]


def test_the_salt_that_a_key_gives():
    plan = tw.Plan.load(golden("cells", "json"))
    salt = scheme_of(plan).repeatable(plan, OWNER).row_rules.salt
    assert salt.hex() == EXPECTED["salt of the key"]


@each_way
def test_a_plan_loads_whole_and_gives_the_same_rows(here, way):
    (plan := tw.Plan.load(golden(way, "json"))).save("plan")
    assert Path("plan").read_bytes() == golden(way, "json").read_bytes()
    for suffix, read in (("parquet", pq.read_table), ("csv", Path.read_bytes)):
        tw.embed_file(golden("original", suffix), suffix, KEY, plan)
        assert read(Path(suffix)) == read(golden(way, suffix))
    original, marked = (pq.read_table(golden(name, "parquet")) for name in ("original", way))
    assert marked_by_rows(original.to_pylist(), KEY, plan.to_dict()) == marked.to_pylist()
    assert pickled("plan", way) == plan
    assert pickled("marker", way)(original).equals(marked)


@each_way
def test_copies_and_tallies_are_traced_from_the_ledger(way):
    tallies = tw.Tally.from_bytes(golden(way, "tally").read_bytes()), pickled("tally", way)
    for leak in (golden(way, "parquet"), golden(way, "csv"), *tallies):
        (accused,) = tw.trace(leak, OWNER, ledger=golden("ledger", "jsonl"))
        assert (accused.recipient, accused.releases[0].output) == (
            RECIPIENT,
            golden(way, "parquet").name,
        )
        assert {c.name: [c.pairs, c.green_pairs] for c in accused.columns} == EXPECTED[way]


@each_way
@pytest.mark.parametrize("is_marked", [True, False])
def test_the_independent_detector_agrees(way, is_marked):
    table, plan = golden(way if is_marked else "original", "csv"), golden(way, "json")
    ours, theirs = tw.detect(table, KEY, tw.Plan.load(plan)), independently(table, plan, RECIPIENT)
    assert (theirs["log10_p"] < -6) == ours.detected == is_marked
    if is_marked:
        assert theirs["log10_p"] == pytest.approx(ours.log10_p)
        totals = list(map(sum, zip(*EXPECTED[way].values(), strict=True)))
        assert [theirs["slots"], theirs["green"]] == totals
