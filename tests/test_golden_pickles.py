"""Jobs keep pickles. Those in tests/golden never change. Release d84aeae wrote version 1's."""

import json
import math
import pickle
from dataclasses import asdict

import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.independent_detector import SHARE, combine
from tests.support import python
from tests.test_golden import COPIES, GOLDEN, key_and_plan

PICKLES = GOLDEN / "v1-pickles"
EXPECTED = json.loads((PICKLES / "expected.json").read_text())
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
    plan, marker, tally = (
        load(name, GOLDEN / "v2-pickles") for name in ("plan", "marker", "tally")
    )
    key, saved = key_and_plan("recipient", "v2")
    assert plan == saved
    original, marked = (
        pq.read_table(GOLDEN / f"v2-{name}.parquet") for name in ("original", "ladder")
    )
    assert marker(original).equals(marked)
    from_bytes = tw.Tally.from_bytes((GOLDEN / "v2-recipient.tally").read_bytes())
    assert tw.detect(tally, key, plan) == tw.detect(from_bytes, key, plan)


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


def test_they_load_in_a_process_that_has_imported_nothing():
    """The plan goes first, because the module that it names has moved."""
    code = """
import pathlib, pickle, sys
print(*{type(pickle.loads(pathlib.Path(path).read_bytes())).__name__ for path in sys.argv[1:]})
"""
    loaded = python(code, PICKLES / "plan-ladder.pickle", *PICKLES.glob("*.pickle")).split()
    assert set(loaded) >= {name for name in tw.__all__ if name[0].isupper()}
