"""What a mark by rows survives, whom it names, and how often it accuses the innocent."""

import json
import sqlite3
import warnings
import zipfile
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import contacts, events, key_number, most_by_chance, orders, rows_plan, survey

NAMES = [f"customer {number}" for number in range(1000)]
ALL_BUT_IDS = {"drop_rows": True, "anchors": [["event_id"]]}
each_way = pytest.mark.parametrize("options", [{}, {"drop_rows": True}], ids=["numbers", "dropped"])


def copy_for(name, table, key, plan):
    return tw.embed(table, key.for_recipient(name), plan)


def shuffled(table, rows=None, seed=0):
    return table.take(np.random.default_rng(seed).permutation(len(table))[:rows])


def named(leak, key, plan):
    return sorted(accused.recipient for accused in tw.trace(leak, key, NAMES, plan))


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize(
    ("make", "options", "rows"),
    [
        (survey, {}, 3000),
        (events, {}, 3000),
        (contacts, {"columns": ["city"]}, 3000),
        (events, {"drop_rows": True}, 6000),
        (contacts, {"drop_rows": True}, 6000),
    ],
)
def test_one_of_a_thousand_is_named_from_a_few_shuffled_rows(here, key, make, options, rows):
    for seed in range(3):
        plan = rows_plan(table := make(30_000), seed, **options)
        leak = shuffled(copy_for(NAMES[seed], table, key, plan), rows, seed)
        leak.to_pandas().to_csv("leak.csv", index=False)
        assert named("leak.csv", key, plan) == [NAMES[seed]]


def test_one_anchor_and_one_carrier_are_enough(key):
    plan = rows_plan(table := events(30_000))
    assert (len(plan.row_rules.anchors), len(plan.columns)) == (2, 2)
    leak = shuffled(copy_for(NAMES[7], table, key, plan), 4 * 3000)
    for anchor in plan.row_rules.anchors:
        for carrier in plan.columns:
            assert named(leak.select([*anchor.columns, carrier.name]), key, plan) == [NAMES[7]]


@pytest.mark.parametrize(
    ("make", "anchor", "options"),
    [
        (survey, "respondent_id", {}),
        (events, "event_id", {"columns": ["at", "kind"]}),
        (contacts, "email", {"drop_rows": True}),
    ],
)
def test_renamed_columns(here, key, make, anchor, options):
    plan = rows_plan(table := make(30_000), anchors=[[anchor]], **options)
    leak = shuffled(copy_for(NAMES[7], table, key, plan), 12_000)
    names = [f"field {chr(97 + at)}" for at in range(leak.num_columns)]
    pyarrow.csv.write_csv(leak[: 6000 if options else 3000].rename_columns(names), "leak.csv")
    assert named("leak.csv", key, plan) == [NAMES[7]]
    reordered = leak.select(leak.column_names[::-1]).rename_columns(names)
    (accused,) = tw.trace(reordered, key, NAMES, plan)
    former = dict(zip(names, leak.column_names[::-1], strict=True))
    assert accused.recipient == NAMES[7]
    assert all(former[c.name] == c.marked_as for c in accused.columns if c.log10_p < -6)


def test_a_renumbered_anchor_and_a_spoiled_carrier_do_not_drown_the_rest(key):
    plan = rows_plan(table := events(30_000))
    leak = shuffled(copy_for(NAMES[7], table, key, plan), 16_000)
    leak = leak.set_column(0, "event_id", pa.array(np.arange(len(leak))))
    leak = leak.set_column(5, "duration_ms", shuffled(leak, seed=1)["duration_ms"])
    assert named(leak, key, plan) == [NAMES[7]]


def test_dropped_rows_outlast_any_change_to_the_other_columns(key):
    plan = rows_plan(table := events(30_000), **ALL_BUT_IDS)
    ids = shuffled(copy_for(NAMES[7], table, key, plan), 6000)["event_id"]
    leak = events(6000, seed=5).set_column(0, "event_id", pc.cast(ids, pa.string()))
    assert named(leak, key, plan) == [NAMES[7]]


@each_way
def test_two_merged_copies_name_both(key, options):
    plan = rows_plan(table := events(50_000), **options)
    first, second = (copy_for(name, table, key, plan) for name in NAMES[:2])
    assert named(pa.concat_tables([first[:25_000], second[25_000:]]), key, plan) == NAMES[:2]
    assert named(pa.concat_tables([first, second]), key, plan) == NAMES[:2]


@pytest.mark.sweep(quick=1)
@each_way
def test_five_interleaved_copies_name_all_five(key, options):
    plan = rows_plan(table := events(200_000), **options)
    copies = (copy_for(name, table, key, plan) for name in NAMES[:5])
    parts = [own.filter(own["event_id"].to_numpy() % 5 == at) for at, own in enumerate(copies)]
    assert named(pa.concat_tables(parts), key, plan) == NAMES[:5]


def with_repeats(table):
    """Half of its rows are copies of a few hundred."""
    random = np.random.default_rng(0)
    rows = np.arange(len(table))
    return table.take(np.where(rows % 2, rows, random.integers(300, size=len(table))))


@pytest.mark.sweep(quick=1)
@each_way
@pytest.mark.parametrize("is_marked", [False, True], ids=["unmarked", "innocent recipients"])
@pytest.mark.parametrize("is_renamed", [False, True], ids=["", "renamed"])
def test_false_alarms(key, options, is_marked, is_renamed):
    table = with_repeats(survey(6000))
    plan = rows_plan(table, rate=0.1, anchors=[["respondent_id"], ["zip"]], **options)
    table = copy_for("guilty", table, key, plan) if is_marked else table
    if is_renamed:
        table = table.rename_columns([f"c{at}" for at in range(table.num_columns)])
    counted, keys = tw.tally(table, plan), 400
    assert bool(tw.detect(counted, key.for_recipient("guilty"), plan)) == is_marked
    others = [key.for_recipient(name) for name in NAMES[:keys]]
    log10_p = np.array([tw.detect(counted, other, plan).log10_p for other in others])
    for alpha in (0.2, 0.05, 0.01):
        assert np.sum(log10_p <= np.log10(alpha)) <= most_by_chance(keys, alpha)
    # The test is not so timid that this could never fail.
    assert np.sum(log10_p <= np.log10(0.2)) >= 20


@each_way
def test_tallies_add_up_and_hide_the_salt(key, options):
    plan = rows_plan(table := events(9000), **options)
    marked = tw.embed(table, key, plan)
    contents = [tw.tally(marked[at : at + 1000], plan).to_bytes() for at in range(0, 9000, 1000)]
    total = sum(map(tw.Tally.from_bytes, contents))
    assert tw.detect(total, key, plan).log10_p == tw.detect(marked, key, plan).log10_p < -6
    assert not tw.detect(total, key, rows_plan(table, seed=1, **options))
    assert not tw.detect(total, key)
    assert plan.row_rules.salt.hex() not in repr(vars(total))


def as_sqlite(table):
    with closing(sqlite3.connect("leak")) as database:
        table.to_pandas().to_sql("people", database, index=False)


def as_zip(table):
    with zipfile.ZipFile("leak", "w") as archive:
        for number, batch in enumerate(table.to_batches(1000)):
            archive.writestr(f"{number}.csv", batch.to_pandas().to_csv(index=False))


TEXT_FORMS = {
    "JSON": lambda table: table.to_pandas().to_json("leak", orient="records"),
    "SQLite": as_sqlite,
    "parts in a zip": as_zip,
    "one column": lambda table: table.to_pandas()["email"].to_csv(
        "leak", index=False, header=False
    ),
    "upper case, UTF-16": lambda table: (
        table.to_pandas()
        .map(lambda text: text.encode().upper().decode())
        .to_csv("leak", sep="\t", encoding="utf-16", index=False)
    ),
    "partitions": lambda table: pq.write_to_dataset(table, "leak", ["city"]),
}


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("form", TEXT_FORMS)
def test_a_table_of_text_is_found_in_any_form(here, key, form):
    anchors = [["email", "city"]] if form == "partitions" else None
    plan = rows_plan(table := contacts(6000), drop_rows=True, anchors=anchors)
    TEXT_FORMS[form](tw.embed(table, key, plan))
    assert tw.detect("leak", key, plan)


def test_a_ledger_that_mixes_schemes_and_salts(here, key):
    pq.write_table(orders(8000), "orders.parquet")
    plans = {
        "bins": tw.fit("orders.parquet"),
        "rows": rows_plan("orders.parquet"),
        "other salt": rows_plan("orders.parquet", seed=1),
        "dropped": rows_plan("orders.parquet", drop_rows=True),
    }
    for name, plan in plans.items():
        tw.release(
            "orders.parquet", f"{name}/{{recipient}}", key, ["a", "b"], plan, ledger="ledger"
        )
    for name in plans:
        leak = pq.read_table(f"{name}/b")
        for form in (leak, leak.to_reader(1000)):
            (accused,) = tw.trace(form, key, ledger="ledger")
            (release,) = accused.releases
            assert (release.output, release.rows) == (f"{name}/b", len(leak))
    assert not tw.trace("orders.parquet", key, ledger="ledger")


def test_what_does_not_apply_says_so(key):
    plan = rows_plan(table := events())
    marked = tw.embed(table, key, plan)
    for how in ({"original": table}, {"rescaled": True}):
        result = tw.detect(marked, key, plan, **how)
        assert result.log10_p == tw.detect(marked, key, plan).log10_p
        assert "--original and --rescaled do not apply" in result.warnings[0]
    with pytest.raises(tw.TabwmError, match="chi2 test does not apply"):
        tw.detect(marked, key, plan, test="chi2")


def test_quick(key):
    plan = rows_plan(table := events(80_000))
    assert tw.detect(tw.embed(table, key, plan), key, plan, quick=True).from_sample
    assert not tw.detect(table, key, plan, quick=True)


def test_not_found_says_what_is_lacking(key):
    plan = rows_plan(table := events(), anchors=[["event_id"]])
    marked = tw.embed(table, key, plan)
    assert "--scheme rows is found only with its plan" in json.dumps(
        tw.detect(marked, key).suggestions
    )
    assert "--scheme rows is found only with its plan" in tw.detect(contacts(), key).warnings[0]
    for leak, words in (
        (marked.drop_columns("event_id"), "has no whole anchor"),
        (marked.select(["event_id"]), "lacks the marked columns"),
        (marked[:300], "too few distinct rows"),
    ):
        assert words in " ".join(tw.detect(leak, key, plan).warnings)
    renumbered = marked.set_column(0, "event_id", pa.array(np.arange(len(marked))))
    (suggestion,) = tw.detect(renumbered, key, plan).suggestions
    assert "chosen by 'event_id': if those values were renumbered" in suggestion


def test_thirty_rows_give_proof_at_the_highest_rate():
    plan = rows_plan(table := contacts(400), drop_rows=True, rate=0.5)
    with warnings.catch_warnings(action="ignore"):
        assert tw.detect(tw.embed(table, key_number(1), plan)[:30], key_number(1), plan)
