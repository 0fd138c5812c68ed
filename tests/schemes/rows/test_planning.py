"""Which anchors and carriers are chosen, what is warned of, and what is refused."""

import json
import shlex
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import (
    TABLES,
    contacts,
    events,
    numbers,
    real_table,
    reasons,
    rows_plan,
    survey,
    tabwm,
)

ROWS = 6000
random = np.random.default_rng(0)
IDS = {"id": np.arange(ROWS)}
COUNT = random.poisson(20, ROWS)


def carriers(plan):
    return [column.name for column in plan.columns]


def anchors(plan):
    return [anchor.columns for anchor in plan.row_rules.anchors]


def test_the_default_carriers_are_amounts_counts_and_scores():
    plan = rows_plan(survey())
    assert (carriers(plan), plan.warnings) == (["age", "q1", "q2", "q3", "q4", "q5"], ())
    assert anchors(plan)[0] == ("respondent_id",)
    plan = rows_plan(events())
    assert (carriers(plan), plan.warnings) == (["items", "duration_ms"], ())
    assert anchors(plan) == [("event_id",), ("at", "user")]


def test_without_an_id_a_column_is_an_anchor_and_another_anchors_carrier(key):
    table = pa.table({name: random.lognormal(6, 1, ROWS).round(2) for name in ("cost", "weight")})
    plan = rows_plan(table)
    assert (sorted(anchors(plan)), carriers(plan)) == ([("cost",), ("weight",)], ["cost", "weight"])
    assert tw.detect(tw.embed(table, key, plan), key, plan)


def test_a_plan_is_the_same_but_for_its_salt():
    first, second = (tw.fit(events(), scheme="rows", columns=["kind"]) for _ in range(2))
    assert first.row_rules.salt != second.row_rules.salt
    assert (first.columns, first.row_rules.anchors) == (second.columns, second.row_rules.anchors)


def test_zeros_nulls_spikes_codes_levels_and_steps_stay(key):
    hours = np.where(random.random(ROWS) < 0.3, 40, random.integers(10, 70, ROWS))
    amount = random.lognormal(4, 1, ROWS).round(2)
    columns = {
        "change": pa.array(random.integers(-3, 4, ROWS), mask=random.random(ROWS) < 0.1),
        "hours": hours,
        "answer": random.choice([1, 2, 3, 4, 5, 9], ROWS, p=[0.2, 0.2, 0.2, 0.2, 0.19, 0.01]),
        "income": np.where(random.random(ROWS) < 0.002, 99_999, COUNT * 7 + COUNT[::-1]),
        "amount": np.where(random.random(ROWS) < 0.3, amount.round(), amount),
    }
    table = pa.table(IDS | columns)
    plan = rows_plan(table, columns=list(columns), anchors=["id"], rate=0.5)
    old, new = numbers(table), numbers(tw.embed(table, key, plan))
    for name in columns:
        assert np.mean(abs(vars(old)[name] - vars(new)[name]) > 0) > 0.04
    np.testing.assert_array_equal(np.sign(old.change), np.sign(new.change))
    assert np.array_equal(old.hours == 40, new.hours == 40)
    assert set(new.answer) == set(old.answer)
    assert np.array_equal(old.answer == 9, new.answer == 9)
    assert np.array_equal(old.income > 1000, new.income == 99_999)
    assert np.array_equal(old.amount % 1 == 0, new.amount % 1 == 0)


def test_a_rare_label_stays_rare():
    labels = random.choice(list("abcde"), ROWS, p=[0.5, 0.38, 0.1, 0.012, 0.008])
    (planned,) = rows_plan(pa.table(IDS | {"label": labels}), columns=["label"]).columns
    assert planned.pairs == (("a", "b"), ("d", "e"))


OTHER, PRODUCT = random.poisson(9, ROWS), random.integers(40, size=ROWS)
DAYS = [date(2020, 1, 6) + timedelta(int(7 * week)) for week in random.integers(99, size=ROWS)]
CONFLICTS = {
    "break total = adults + children": {"adults": COUNT, "children": OTHER, "total": COUNT + OTHER},
    "'clicks' is never above 'views'": {"clicks": random.binomial(COUNT, 0.9), "views": COUNT},
    "'price' follows from 'product'": {"price": 1 + PRODUCT % 17, "product": PRODUCT.astype(str)},
    "'age' determines 'band'": {"age": COUNT, "band": np.where(COUNT < 20, "young", "old")},
    "'count' is a series that rises": {"count": random.poisson(1, ROWS).cumsum()},
    "'city' determines 'country'": {
        "city": np.array(["Oslo", "Bergen", "Lima", "Cusco"])[PRODUCT % 4],
        "country": np.array(["NO", "NO", "PE", "PE"])[PRODUCT % 4],
    },
    "in order of 'at'": {"at": events(ROWS)["at"]},
    "'day' keeps to certain days": {"day": DAYS},
}


@pytest.mark.parametrize("words", CONFLICTS)
def test_what_a_changed_cell_would_contradict_is_warned_of_or_avoided(words):
    table = pa.table(IDS | CONFLICTS[words] | {"visits": random.poisson(30, ROWS)})
    assert words in " ".join(rows_plan(table, columns=[table.column_names[1]]).warnings)
    plan = rows_plan(table)
    assert (carriers(plan), plan.warnings) == (["visits"], ())


def test_a_doubtful_carrier_is_the_last_resort_and_is_warned_of():
    plan = rows_plan(pa.table(IDS | {"v7": random.integers(1, 9, ROWS)}))
    assert "'v7' are taken for counts or scores" in plan.warnings[0]
    assert "look like ids" in reasons(rows_plan(survey()))["year"]


def test_dropping_rows_warns_of_counts_and_references():
    (warning,) = rows_plan(contacts(), drop_rows=True).warnings
    assert "counts and totals" in warning
    assert "references" in warning


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rate": 0.6}, "the rate is the share of rows"),
        ({"rate": "1%"}, "the rate is the share of rows"),
        ({"m": 10}, "-m does not apply"),
        ({"one_step": True}, "--one-step does not apply"),
        ({"drop_rows": True, "columns": ["age"]}, "--drop-rows changes none"),
        ({"anchors": [["nope"]]}, "no column 'nope'"),
        ({"anchors": [["gender"]]}, "one value holds 5.%"),
        ({"anchors": ["age", "zip", "year", "q1"]}, "up to 3 anchors"),
        ({"anchors": [["zip"]], "columns": ["zip", "age"]}, "part of every anchor"),
        ({"scheme": "ladder", "drop_rows": True}, "add --scheme rows"),
    ],
)
def test_options_that_are_refused(key, options, words):
    with pytest.raises(tw.TabwmError, match=words):
        tw.embed(survey(), key, tw.fit(survey(), **{"scheme": "rows"} | options))


@pytest.mark.parametrize("options", [{}, {"drop_rows": True}])
@pytest.mark.parametrize("rows", [np.arange(9000) % 80, np.arange(9000) % 5, np.arange(90), []])
def test_too_few_distinct_rows_are_refused(key, rows, options):
    table = survey().take(pa.array(rows, pa.int64()))
    plan = tw.fit(table, scheme="rows", **options)
    assert plan.advice is None
    with pytest.raises(tw.TabwmError, match="too few distinct rows"):
        tw.embed(table, key, plan)


def run_the_proposal(outcome, lead):
    command = shlex.split(outcome.err.partition(f"{lead}: tabwm ")[2])
    assert tabwm(*command).status == 0
    plan = command[command.index("--save-plan") + 1]
    assert tabwm("detect", command[2], "--key", "owner.key", "--plan", plan).status == 0
    return command


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize(
    ("make", "rows", "given", "ending"),
    [
        (survey, 8000, [], "--scheme rows"),
        (survey, 8000, ["--columns", "age"], "--scheme rows --columns age"),
        (survey, 700, [], "--scheme rows --rate 0.05"),
        (events, 8000, ["--exclude", "items"], "--scheme rows --exclude items"),
        (contacts, 8000, [], "--scheme rows --drop-rows"),
        (contacts, 8000, ["--scheme", "rows", "--save-plan", "own.json"], "--drop-rows"),
    ],
)
def test_a_refusal_proposes_a_command_that_gives_proof(here, make, rows, given, ending):
    pyarrow.csv.write_csv(make(rows), "in.csv")
    (refused := tabwm("embed", "in.csv", "out.csv", "--key", "owner.key", *given)).assert_refused()
    assert "--one-step" not in refused.err.partition("This would work")[2]
    assert shlex.join(run_the_proposal(refused, "This would work")).endswith(ending)


def test_the_warning_of_a_weak_mark_proposes_one_too(here):
    weak = pa.array(random.choice(np.linspace(1.2345, 7.7777, 15), 8000))
    pq.write_table(survey().append_column("weak", weak), "in.parquet")
    done = tabwm("embed", "in.parquet", "out.parquet", "--key", "owner.key")
    assert "These options would give proof: --scheme rows" in done.err
    run_the_proposal(done, "This would give proof")


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("options", [{}, {"drop_rows": True}])
@pytest.mark.parametrize("name", TABLES)
def test_real_tables(key, name, options):
    plan = rows_plan(table := real_table(name), **options)
    assert tw.detect(tw.embed(table, key, plan), key, plan)
    assert not tw.detect(table, key, plan)


def test_a_damaged_plan_is_refused(here):
    tree = json.loads(json.dumps(rows_plan(events()).to_dict()))
    rules, first = tree["row_rules"], tree["columns"][0]
    for damaged in (
        tree | {"row_rules": rules | {"salt": "00"}},
        tree | {"row_rules": rules | {"rate": 0.9}},
        tree | {"row_rules": rules | {"anchors": []}},
        tree | {"row_rules": rules | {"drop_rows": True}},
        tree | {"columns": [first | {"width": 3.0}]},
        tree | {"columns": [first | {"pairs": [["a", "\ud800"]]}]},
        tree | {"scheme": "ladder"},
        {name: value for name, value in tree.items() if name != "row_rules"},
    ):
        (here / "plan.json").write_text(json.dumps(damaged))
        with pytest.raises(tw.TabwmError, match="restore it"):
            tw.Plan.load("plan.json")
