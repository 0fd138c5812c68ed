import json
from pathlib import Path

import pytest

import tabwm_fast as tw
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
        ({"version": 3}, {}, "newer version"),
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
