"""What a search of loose numbers says, to whom it points, and how seldom it is wrong."""

import base64
import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.search.results import ResultCombiner
from tests.layouts import LAYOUTS, mysql_dump, sqlite_dump
from tests.support import (
    TIED_TABLES,
    contacts,
    events,
    key_number,
    most_by_chance,
    orders,
    rows_plan,
    tabwm,
    tied_table,
)

OWNER, WITH_KEY = key_number(0), ("--key", "owner.key")
TABLE = orders(600).select(["id", "region", "price", "score"])
pytestmark = pytest.mark.usefixtures("here")


def dump(table, path="leak.sql", layout=mysql_dump):
    Path(path).write_text(layout(table.to_pandas()))
    return path


@pytest.fixture
def ledger(here):
    pq.write_table(TABLE, "in.parquet")
    tw.release("in.parquet", "{recipient}.parquet", OWNER, ["a", "b", "c"], ledger="ledger")
    return "ledger"


def test_a_trace_its_report_and_its_bundle(ledger):
    leak, documents = (
        dump(pq.read_table("b.parquet")),
        ("--report", "r.html", "--evidence", "e.zip"),
    )
    result = tabwm("trace", leak, *WITH_KEY, "--ledger", ledger, *documents)
    assert (result.status, "loose numbers" in result.out, "b.parquet" in result.out) == (0, 1, 1)
    assert "marked as 'price', 'score'" in result.out
    page = Path("r.html").read_text()
    assert all(words in page for words in ("loose numbers", "not laid out as a table", "price"))
    assert "0 rows" not in page.replace("600 rows", "")
    assert tabwm("check", "e.zip", leak).status == 0


def test_each_text_of_a_folder_names_its_recipient(ledger):
    os.mkdir("leak")
    dump(pq.read_table("a.parquet"), "leak/one.sql", sqlite_dump)
    dump(pq.read_table("b.parquet"), "leak/two.html", LAYOUTS["HTML"])
    os.rename("c.parquet", "leak/three.parquet")
    accused = tw.trace("leak", OWNER, ["a", "b", "c", "d"])
    places = {each.recipient: each.places for each in accused}
    assert places == {"a": ("one.sql",), "b": ("two.html",), "c": ()}


def test_the_table_of_an_export_is_named():
    os.mkdir("export")
    pq.write_table(TABLE.select(["price"]), "export/orders.parquet")
    pq.write_table(orders(600, 1).select(["weight"]), "export/parcels.parquet")
    plan = tw.embed_file("export", "copy", OWNER, tables=True).plan
    (column,) = tw.detect(dump(pq.read_table("copy/parcels.parquet")), OWNER, plan).columns
    assert (column.table, column.name) == ("parcels", "weight")


@pytest.mark.parametrize("layout", ["SQLite dump", "HTML", "Markdown"])
def test_not_found_says_how_the_text_was_searched(layout):
    result = tw.detect(dump(TABLE, layout=LAYOUTS[layout]), OWNER)
    (warning,) = result.warnings
    assert (result.detected, result.columns) == (False, ())
    assert "all its numbers were tested together" in warning


def test_a_table_that_was_read_well_gets_no_word_of_it():
    assert tw.detect(TABLE, OWNER).warnings == ()
    assert "nothing to test" in tw.detect(TABLE.select(["region"]), OWNER).warnings[0]


@pytest.mark.parametrize("layout", ["SQLite dump", "HTML"])
@pytest.mark.parametrize("table", [events(3000), contacts(3000)], ids=["numbers", "text"])
def test_a_mark_by_rows_needs_its_rows(table, layout):
    (plan := rows_plan(table, drop_rows=True, rate=0.2)).save("plan.json")
    leak = dump(
        tw.embed(table, OWNER, plan).drop_columns(table.column_names[1:2]), "leak", LAYOUTS[layout]
    )
    result = tabwm("detect", leak, *WITH_KEY, "--plan", "plan.json")
    result.assert_refused("needs its rows", "load the data into a table")


def test_a_plan_by_rows_hides_no_other_mark():
    assert tw.detect(dump(tw.embed(TABLE, OWNER)), OWNER, rows_plan(events())).detected


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--rescaled"], "load the data"),
        (["--original", "in.parquet"], "load the data"),
        (["--test", "chi2"], "exact test"),
    ],
)
def test_searches_that_need_columns_give_no_all_clear(ledger, options, words):
    tabwm("detect", dump(TABLE, layout=sqlite_dump), *WITH_KEY, *options).assert_refused(words)


def test_an_attachment_is_not_passed_over():
    text = LAYOUTS["aligned text"](TABLE.to_pandas()).encode()
    Path("mail").write_bytes(b"Subject: orders\n\n" + text + b"\n\n" + base64.encodebytes(text))
    tabwm("detect", "mail", *WITH_KEY).assert_refused("Base64")


def test_a_tally_says_that_it_holds_no_loose_numbers():
    counted = tw.tally(dump(tw.embed(TABLE, OWNER), layout=sqlite_dump))
    assert any("give the file" in text for text in tw.detect(counted, OWNER).warnings)


def test_no_part_of_a_key_is_tried_as_a_name():
    secret = Path("owner.key").read_text().split(":")[1]
    table = tw.embed(pa.table({secret: TABLE["price"], "score": TABLE["score"]}), OWNER)
    assert [column.name for column in tw.detect(dump(table), OWNER).columns] == ["score"]


@pytest.mark.parametrize("is_anothers_copy", [False, True])
@pytest.mark.parametrize("name", TIED_TABLES)
def test_false_alarms(name, is_anothers_copy, monkeypatch):
    """Each test is valid alone, and so is the verdict on all, with their shares."""
    plan = tw.fit(table := tied_table(name)[:1500])
    table = pa.concat_tables([table, *[table[:50]] * 10])
    table = tw.embed(table, OWNER.for_recipient("guilty"), plan) if is_anothers_copy else table
    os.mkdir("leak")
    Path("leak/a.sql").write_text(
        mysql_dump(table.to_pandas()) + mysql_dump(TABLE.to_pandas(), "b")
    )
    dump(table, "leak/b.html", LAYOUTS["HTML with decimal commas"])
    scored, score = [], ResultCombiner._score

    def recording(combiner, place, way, detector, log10_cost, named):
        scored.append((detector, 10**-log10_cost))
        score(combiner, place, way, detector, log10_cost, named)

    monkeypatch.setattr(ResultCombiner, "_score", recording)
    assert not tw.detect("leak", OWNER, plan)
    detectors, shares = zip(*scored, strict=True)
    assert len(detectors) >= 12
    assert 0.005 < sum(shares) <= 0.01
    keys = [OWNER.for_recipient(str(number)) for number in range(300)]
    each = np.array([detector.log_p(keys) for detector in detectors])
    together = (each - np.log(np.divide(shares, 0.01))[:, None]).min(axis=0)
    for log_p in (*each, together):
        for alpha in (0.001, 0.01, 0.1, 0.4):
            assert np.sum(log_p <= np.log(alpha)) <= most_by_chance(len(keys), alpha)


def test_a_trace_among_many_names_only_the_guilty():
    leak = dump(tw.embed(TABLE, OWNER.for_recipient("7")))
    accused = tw.trace(leak, OWNER, map(str, range(300)), alpha=0.01)
    assert [each.recipient for each in accused] == ["7"]


def test_a_stated_header_makes_an_odd_file_a_table():
    rows = TABLE.to_pandas().to_csv(header=False, index=False)
    Path("odd.csv").write_text(f"Orders\nNorth\nMarch\nDraft\n{rows}")
    tabwm("detect", "odd.csv", *WITH_KEY, "--rescaled").assert_refused("not laid out as a table")
    Path("odd.csv").write_text(f"Orders\nNorth\nMarch\nid,region,price,score\n---\n{rows}")
    for options, is_table in (([], False), (["--header-row", 4], True)):
        assert ("read as CSV" in tabwm("detect", "odd.csv", *WITH_KEY, *options).err) == is_table
