"""`--one-step`, and the command that each refusal proposes."""

import shlex

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import numbers, tabwm

ROWS = 4000
random = np.random.default_rng(0)
COARSE = {
    "fare": np.rint(random.lognormal(3.5, 0.8, ROWS)) / 2 + 2.5,
    "rate": np.round(random.uniform(0.25, 9, ROWS), 2),
    "temperature": np.round(random.normal(12, 9, ROWS), 1).astype("f4"),
    "hours": np.rint(random.uniform(0, 130, ROWS)) / 4,
}
STEPS = {"fare": 0.5, "rate": 0.01, "temperature": 0.1, "hours": 0.25}
LABELS = {
    "id": np.arange(ROWS),
    "customer": random.integers(10**6, size=ROWS),
    "ZipCode": random.integers(10_000, 99_999, ROWS),
    "year": random.integers(1950, 2025, ROWS),
    "k": random.permutation(10**7 + np.arange(ROWS)),
    "city": random.choice(["Oslo", "Lima"], ROWS),
}
CENTS = random.lognormal(9, 1, ROWS).astype(int)
WAVE = (30_000 + 9000 * np.sin(np.arange(ROWS) / 8) + random.normal(0, 300, ROWS)).astype(int)


@pytest.mark.parametrize("name", COARSE)
def test_one_step_moves_by_one_step(key, name):
    table = pa.table({name: COARSE[name], "id": LABELS["id"]})
    with pytest.raises(tw.TabwmError, match=r"one_step=True.* --one-step$"):
        tw.embed(table, key)
    marked = tw.embed(table, key, plan := tw.fit(table, one_step=True))
    steps = (vars(numbers(marked))[name] - COARSE[name]) / STEPS[name]
    assert set(np.round(steps, 3)) == {-1, 0, 1}
    assert (plan.warnings, marked["id"]) == ((), table["id"])
    assert tw.detect(marked, key).detected


def test_one_step_changes_nothing_for_the_other_columns():
    table = pa.table({"a": CENTS / 100, "b": random.normal(size=ROWS), "rate": COARSE["rate"]})
    assert tw.fit(table, one_step=True).columns[:2] == tw.fit(table).columns


@pytest.mark.sweep(quick=6)
@pytest.mark.parametrize(
    ("columns", "given", "proposed"),
    [
        (LABELS | COARSE, "", "--one-step"),
        (LABELS | COARSE, "-m 5000 --exclude fare", "-m 5000 --exclude fare --one-step"),
        (LABELS | COARSE, "--columns rate", "--columns rate --one-step"),
        (LABELS | COARSE, "--max-shift rate=0.001", "--max-shift rate=0.01"),
        (LABELS | COARSE, "--together rate,fare", "--together rate,fare --one-step"),
        (LABELS | {"v": CENTS, "paid, net": CENTS[::-1]}, "", "--scheme rows"),
        ({"paid, net": CENTS}, "", "--columns 'paid, net'"),
        (LABELS | {"v": CENTS}, "--columns city", "--scheme rows --columns city"),
        (LABELS | {"v": CENTS / 100}, "--exclude v", ""),
        (LABELS | {"x": WAVE}, "", "--scheme rows"),
        (LABELS | {"visits": CENTS // 100}, "", "--scheme rows"),
        (
            {"rate": COARSE["rate"]},
            "--scheme paper-raw",
            "--scheme paper-raw --columns rate --max-shift rate=0.01",
        ),
    ],
)
@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_the_proposed_command_works(here, key, columns, given, proposed, suffix):
    write = pq.write_table if suffix == "parquet" else pyarrow.csv.write_csv
    write(pa.table(columns), source := f"my table.{suffix}")
    start = ["embed", source, f"out.{suffix}", "--key", "owner.key", "--force"]
    (refused := tabwm(*start, *given.split())).assert_refused()
    command = refused.err.partition("This would work: ")[2].strip()
    assert command.startswith(shlex.join(["tabwm", *start]))
    assert command.endswith(proposed)
    assert tabwm(*shlex.split(command)[1:]).status == 0
    plan = tw.Plan.load("out.plan.json") if "--scheme rows" in command else None
    assert "paper" in given or tw.detect(f"out.{suffix}", key, plan).detected


def test_a_saved_plan_carries_the_advice(here):
    pq.write_table(pa.table(COARSE), "in.parquet")
    assert "It would work with: --one-step" in tabwm("plan", "in.parquet", "-o", "plan.json").out
    refused = tabwm(
        "embed", "in.parquet", "out.parquet", "--key", "owner.key", "--plan", "plan.json"
    )
    refused.assert_refused("work: tabwm embed in.parquet out.parquet --key owner.key --one-step\n")


def test_ids_and_codes_are_never_proposed(key):
    for rows, way_out in (
        (ROWS, "--drop-rows$"),
        (100, "holds amounts.*too few for --scheme rows"),
    ):
        with pytest.raises(tw.TabwmError, match=way_out) as refusal:
            tw.embed(pa.table(LABELS)[:rows], key)
        assert not any(f"--columns {name}" in str(refusal.value) for name in LABELS)


def test_a_mark_too_weak_for_proof_comes_with_options_that_would_give_it():
    table = pa.table({"weak": random.choice(np.linspace(1.2345, 7.7777, 15), ROWS), **COARSE})
    (warning,) = tw.fit(table).warnings
    assert "too small to give proof" in warning
    assert warning.endswith("--one-step")
