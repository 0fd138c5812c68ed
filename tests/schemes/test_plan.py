import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tabwm_fast.schemes.plan import cause_of, outlook_of
from tests.support import bars, orders


@pytest.mark.parametrize("scheme", ["ladder", "paper", "paper-raw"])
def test_a_plan_loads_as_it_was_saved(here, scheme):
    plan = tw.fit(orders(), ["score", "total"], max_shift={"total": 5}, scheme=scheme)
    plan.save("plan.json")
    assert tw.Plan.load("plan.json") == plan
    assert len(plan.columns) == 2


def test_a_plan_replaces_a_plan_and_nothing_else(here, key):
    tw.fit(orders()).save("plan.json")
    (second := tw.fit(orders(), m=10)).save("plan.json")
    assert tw.Plan.load("plan.json") == second
    with pytest.raises(tw.TabwmError, match="another kind of file"):
        second.save("owner.key")
    assert tw.Key.load("owner.key") == key


@pytest.mark.parametrize(
    ("top", "column", "cause"),
    [
        ({"version": 4}, {}, "newer version"),
        ({"format": "other"}, {}, "not a tabwm plan"),
        ({"scheme": ["ladder"]}, {}, "'scheme'"),
        ({}, {"width": 0}, "contradict"),
        ({}, {"width": 0.03}, "contradict"),
        ({}, {"width": float("nan")}, "'width'"),
        ({}, {"width": 10**400}, "'width'"),
        ({}, {"period": 10**12}, "'period'"),
        ({}, {"decimals": -1}, "'decimals'"),
        ({}, {"minimum": 1e99}, "contradict"),
        ({}, {"spikes": [None]}, "'spikes'"),
        ({}, {"name": "score"}, "twice"),
        ({}, {"floor": -1}, "contradict"),
        ({}, {"tick": 0}, "'tick'"),
        ({}, {"tick": 3}, "contradict"),
        ({}, {"phase": 1}, "contradict"),
        ({}, {"group": "a"}, "'group'"),
        ({}, {"kept_steps": [{"decimals": 0}]}, "'tick'"),
        ({}, {"kept_steps": [{"decimals": None, "tick": 1, "phase": 0}]}, "contradict"),
        ({"scheme": "paper"}, {}, "contradict"),
        ({"advice": "--one-step"}, {}, "'advice'"),
    ],
)
def test_a_damaged_plan_is_refused(here, top, column, cause):
    tree = tw.fit(orders()).to_dict() | top
    tree["columns"][0].update(column)
    Path("plan.json").write_text(json.dumps(tree))
    with pytest.raises(tw.TabwmError, match=cause):
        tw.Plan.load("plan.json")


def test_bound_columns_must_share_their_rules(here):
    tree = tw.fit(bars()).to_dict()
    tree["columns"][1]["floor"] *= 2
    Path("plan.json").write_text(json.dumps(tree))
    with pytest.raises(tw.TabwmError, match="move with 'open' differ"):
        tw.Plan.load("plan.json")


def test_a_plan_made_of_another_plans_columns_keeps_their_rules(here):
    columns = tw.fit(bars()).columns[:2]
    tw.Plan("ladder", columns).save("plan.json")
    assert tw.Plan.load("plan.json").columns == columns


@pytest.mark.parametrize("content", [b"", b'{"format": "tabwm-pl', b"\xff", b"[" * 100_000])
def test_what_is_not_json_is_refused(here, content):
    Path("plan.json").write_bytes(content)
    with pytest.raises(tw.TabwmError, match="not valid JSON"):
        tw.Plan.load("plan.json")


def test_a_loaded_plan_has_the_reason_codes_of_the_fitted_one(tmp_path):
    """If a reason is reworded, the file must start to hold its code."""
    random, codes, outlooks = np.random.default_rng(0), set(), set()
    for rows in (6, *range(14, 40, 3), 3000):
        table = orders(rows).select(["id", "region", "score"])
        table = table.append_column("tenths", pa.array(random.normal(5, 1, rows).round(1)))
        table = table.append_column("vector", pa.array(random.normal(size=(rows, 2)).tolist()))
        (fitted := tw.fit(table)).save(tmp_path / "plan")
        loaded = tw.Plan.load(tmp_path / "plan")
        assert list(map(cause_of, loaded.skipped)) == [column.cause for column in fitted.skipped]
        assert outlook_of(loaded) == fitted.outlook
        codes |= {column.cause.code for column in fitted.skipped}
        outlooks.add(fitted.outlook)
    assert (len(codes), len(outlooks)) == (4, 3)


def test_a_columns_name_does_not_change_what_a_refusal_says(key):
    """Its type is in the reason, and once passed for an option that would admit it."""
    odd = pa.array([{"--columns": "a"}] * 50)
    with pytest.raises(tw.TabwmError, match=r"marked\. 'id': integers may be ids or codes\. --col"):
        tw.embed(pa.table({"odd": odd, "id": range(50)}), key)
