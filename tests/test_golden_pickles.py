"""Jobs keep pickles. Those in tests/golden never change.

Release d84aeae wrote version 1's, and release 86c5019 wrote version 2's.
"""

import html
import json
import math
import pickle
import zlib
from dataclasses import asdict

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.independent_detector import SHARE, combine
from tests.support import python
from tests.test_golden import COPIES, GOLDEN, key_and_plan

PICKLES = GOLDEN / "v1-pickles"
EXPECTED = json.loads((PICKLES / "expected.json").read_text())
PICKLES_2 = GOLDEN / "v2-pickles"
EXPECTED_2 = json.loads((PICKLES_2 / "expected.json").read_text("utf-8"))
ORIGINAL = pq.read_table(GOLDEN / "v1-original.parquet")
each_copy = pytest.mark.parametrize("copy", COPIES)


def load(name, folder=PICKLES):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def assert_has(found, expected):
    """Results may gain fields, and SciPy's last digits may vary."""
    if isinstance(expected, dict):
        for name in expected:
            assert_has(found[name], expected[name])
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_has(*pair)
    else:
        assert found == (pytest.approx(expected, 1e-9) if type(expected) is float else expected)


@each_copy
def test_a_marker_gives_the_same_values(copy):
    marker = load(f"marker-{copy}")
    assert type(marker) is tw.Marker
    for each in (marker, pickle.loads(pickle.dumps(marker))):
        assert each(ORIGINAL).equals(pq.read_table(GOLDEN / f"v1-{copy}.parquet"))


@each_copy
def test_a_plan_is_whole_and_gives_the_same_values(copy):
    plan, (key, saved) = load(f"plan-{COPIES[copy][0]}"), key_and_plan(copy)
    assert plan == saved
    assert plan.to_dict() == saved.to_dict()
    assert tw.embed(ORIGINAL, key, plan).equals(pq.read_table(GOLDEN / f"v1-{copy}.parquet"))


@pytest.mark.parametrize("name", ["tally-with-plan", "tally-key-alone"])
def test_a_tally_gives_the_same_evidence_and_adds_up(name):
    tally, (key, plan) = load(name), key_and_plan("ladder")
    plan = plan if name == "tally-with-plan" else None
    for each in (tally, tw.Tally.from_bytes(tally.to_bytes())):
        found, expected = tw.detect(each, key, plan).to_dict(), EXPECTED[name]
        # Other ways are tried too, so this one has only its share of alpha.
        for field in ("log10_p", "exact_log10_p"):
            found[field] += math.log10(SHARE)
        if plan is None:
            # The key alone also tries the bound columns' bits, and pays for that as one more name.
            ln_p = [column["log10_p"] * math.log(10) for column in expected["columns"]]
            least, most = (combine([*ln_p, extra]) / math.log(10) for extra in (math.log(1e-3), 0))
            assert least <= found["log10_p"] <= most + 1e-9
            expected = {field: expected[field] for field in ("detected", "columns", "warnings")}
        assert_has(found, expected)
    pooled = tw.detect(tally + tw.tally(GOLDEN / "v1-ladder.parquet", plan), key, plan)
    cells = {column.name: column.cells for column in pooled.columns}
    assert cells["price"] == 2 * EXPECTED[name]["columns"][0]["cells"]


def test_those_of_version_2():
    plan, marker, tally = (load(name, PICKLES_2) for name in ("plan", "marker", "tally"))
    key, saved = key_and_plan("recipient", "v2")
    assert plan == saved
    original, marked = (
        pq.read_table(GOLDEN / f"v2-{name}.parquet") for name in ("original", "ladder")
    )
    assert marker(original).equals(marked)
    from_bytes = tw.Tally.from_bytes((GOLDEN / "v2-recipient.tally").read_bytes())
    assert tw.detect(tally, key, plan) == tw.detect(from_bytes, key, plan)


@pytest.mark.parametrize("feature", ["optional", "digits", "skimmed", "nested"])
def test_each_rarer_feature_of_version_2_gives_the_same_values(feature, tmp_path):
    key, saved = load("key", PICKLES_2), tw.Plan.load(GOLDEN / f"v2-{feature}.json")
    assert load(f"plan-{feature}", PICKLES_2) == saved
    saved.save(tmp_path / "plan")
    assert (tmp_path / "plan").read_bytes() == (GOLDEN / f"v2-{feature}.json").read_bytes()
    original, marked = (GOLDEN / f"v2-{feature}{end}.parquet" for end in ("-original", ""))
    marker = load(f"marker-{feature}", PICKLES_2)
    assert marker(pq.read_table(original)).equals(pq.read_table(marked))
    tw.embed_file(original, tmp_path / "out", key, saved)
    assert pq.read_table(tmp_path / "out").equals(pq.read_table(marked))
    assert tw.detect(marked, key, saved)


def test_the_results_of_version_2():
    assert_has([each.to_dict() for each in load("release", PICKLES_2)], EXPECTED_2["release"])
    assert_has([each.to_dict() for each in load("detect", PICKLES_2)], EXPECTED_2["detect"])
    assert_has(list(map(asdict, load("trace", PICKLES_2))), EXPECTED_2["trace"])
    errors = load("errors", PICKLES_2)
    assert all(isinstance(error, tw.TabwmError) for error in errors)
    assert list(map(str, errors)) == EXPECTED_2["errors"]
    assert load("csv-options", PICKLES_2) == load("csv-options")


def saved_and_pickled(name):
    return tw.Plan.load(GOLDEN / f"v2-{name}.json"), load(f"plan-{name}", PICKLES_2)


@pytest.mark.parametrize("name", EXPECTED_2["refusals"])
def test_a_plan_that_marks_nothing_is_refused_for_the_same_reasons(key, name):
    for plan in saved_and_pickled(name):
        with pytest.raises(tw.TabwmError) as refusal:
            tw.Marker(key, plan)
        assert str(refusal.value) == EXPECTED_2["refusals"][name]


def test_a_plan_that_warned_of_a_small_table_still_accepts_an_unmarked_copy(key, here):
    pq.write_table(pa.table({"price": [0.0] * 6}), "zeros.parquet")
    for plan in saved_and_pickled("too-small"):
        assert tw.embed_file("zeros.parquet", "out", key, plan, force=True).columns[0].marked == 0


def test_the_tally_of_an_ambiguous_file_is_still_no_all_clear(key):
    content = (GOLDEN / "v2-ambiguous.tally").read_bytes()
    for tally in (tw.Tally.from_bytes(content), load("tally-ambiguous", PICKLES_2)):
        with pytest.raises(tw.TabwmError) as refusal:
            tw.detect(tally + tw.Tally(), key)
        assert str(refusal.value) == EXPECTED_2["ambiguous"]
        assert zlib.decompress(tally.to_bytes()[15:]) == zlib.decompress(content[15:])


def test_results():
    assert_has(load("report").to_dict(), EXPECTED["report"])
    assert_has(load("detection").to_dict(), EXPECTED["detection"])
    assert_has(asdict(load("accusation")), EXPECTED["accusation"])


def test_keys_options_and_errors():
    assert load("key") == key_and_plan("ladder")[0]
    options = tw.CsvOptions(delimiter=";", decimal=",", encoding="cp1252", header_row=2)
    assert load("csv-options") == options
    with pytest.raises(tw.TabwmError, match="no column 'prize'"):
        raise load("error")
    assert type(load("warning")) is tw.TabwmWarning


@pytest.mark.parametrize("first", [PICKLES / "plan-ladder.pickle", PICKLES_2 / "trace.pickle"])
def test_they_load_in_a_process_that_has_imported_nothing(first):
    """The first names a module that has moved."""
    code = """
import pathlib, pickle, sys
print(*{type(pickle.loads(pathlib.Path(path).read_bytes())).__name__ for path in sys.argv[1:]})
"""
    loaded = python(code, first, *GOLDEN.glob("*/*.pickle")).split()
    classes = {name for name in tw.__all__ if name[0].isupper()}
    assert set(loaded) >= classes - {"Trace"} | {"list"}  # A trace is pickled as a plain list.


@pytest.mark.parametrize("name", ["verification", "stress-result", "ledger-entry"])
def test_the_results_of_version_3(name):
    expected = json.loads((GOLDEN / "v3-pickles" / "results.json").read_text())
    assert_has(load(name, GOLDEN / "v3-pickles").to_dict(), expected[name])


def test_the_results_of_earlier_releases_can_be_shown():
    results = [load(name) for name in ("report", "detection", "accusation", "plan-ladder")]
    results += [each for name in ("release", "detect", "trace") for each in load(name, PICKLES_2)]
    for result in results:
        assert repr(result).startswith(f"<{type(result).__name__}")
        assert str(result).splitlines()[0] in html.unescape(result._repr_html_())
