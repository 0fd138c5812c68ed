"""Workbooks, archives and databases."""

import gzip
import io
import os
import shutil
import sqlite3
import sys
import tempfile
import zipfile
from contextlib import closing
from pathlib import Path

import duckdb
import openpyxl
import pandas as pd
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.readonly import limits, workbooks
from tests.clusters import files_in
from tests.counting import Counting
from tests.support import key_number, orders, tabwm

KEY, WITH_KEY = key_number(0), ("--key", "owner.key")
PLAIN = orders(300).select(["id", "region", "price"]).to_pandas()
MARKED, OTHER = tw.embed(PLAIN, KEY), orders(200, 1).select(["weight"]).to_pandas()
ODD = 'it\'s "x"; --'


def save_workbook(frame, path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"About": ["Week 12"]}).to_excel(book, sheet_name="About", index=False)
        OTHER.to_excel(book, sheet_name="Other")
        frame.to_excel(book, sheet_name=ODD, startrow=3, startcol=2, index=False)
        book.sheets[ODD]["A1"], book.sheets[ODD].sheet_state = "Weekly orders", "hidden"
        book.book.create_sheet("Empty")


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def save_zip(frame, path):
    notes = {"README.md": "Orders", "names.csv": "a,b\nx,y\n", "__MACOSX/._a.csv": b"\0\5\26\7"}
    members = {"other.parquet": OTHER.to_parquet(), ODD: frame.to_csv(index=False)}
    Path(path).write_bytes(zipped(notes | members))


def save_sqlite(frame, path):
    with closing(sqlite3.connect(path)) as database:
        OTHER.to_sql("other", database)
        frame.to_sql(ODD, database, index=False)
        database.execute(
            "CREATE VIEW endless AS WITH RECURSIVE n(x) AS (VALUES (1.5) UNION ALL SELECT x + 1"
            " FROM n) SELECT x FROM n"
        )


def save_duckdb(frame, path):
    with duckdb.connect(path) as database:
        database.from_df(OTHER).create("other")
        database.register("frame", frame)
        database.execute('CREATE TABLE "it\'s ""x""; --" AS FROM frame')
        database.execute("CREATE VIEW endless AS FROM range(1000000000000000)")


SAVERS = {"xlsx": save_workbook, "zip": save_zip, "sqlite": save_sqlite, "duckdb": save_duckdb}


@pytest.fixture
def scratch(here, monkeypatch):
    """Nothing may be left in it."""
    (folder := Path("scratch").absolute()).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    assert not list(folder.iterdir())


pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize("suffix", SAVERS)
def test_it_says_where_and_changes_nothing(suffix):
    SAVERS[suffix](MARKED, leak := f"it's a leak?#.{suffix}")
    SAVERS[suffix](PLAIN, f"innocent.{suffix}")
    before = Path(leak).read_bytes(), os.listdir()
    result = tw.detect(leak, KEY)
    assert (result.places, max(c.cells for c in result.columns)) == ((ODD,), 300)
    # Two tables were searched.
    assert result.log10_p == pytest.approx(tw.detect(MARKED, KEY).log10_p + 0.301, abs=0.1)
    assert not tw.detect(f"innocent.{suffix}", KEY)
    assert (Path(leak).read_bytes(), os.listdir()) == before
    assert tw.detect(leak, KEY, original=f"innocent.{suffix}").matched_rows == 300


@pytest.mark.parametrize("suffix", SAVERS)
def test_inside_archives_and_packed(suffix):
    SAVERS[suffix](MARKED, inner := f"inner.{suffix}")
    Path("packed").write_bytes(gzip.compress(content := Path(inner).read_bytes()))
    Path("outer").write_bytes(zipped({"a.zip": zipped({f"../../{inner}": content})}))
    assert tw.detect("packed", KEY).places == (ODD,)
    assert tw.detect("outer", KEY).places == (f"a.zip: ../../{inner}: {ODD}",)


@pytest.mark.parametrize(
    ("suffix", "name"),
    [
        ("xlsx", "workbook"),
        ("zip", "zip"),
        ("sqlite", "SQLite"),
        ("duckdb", "DuckDB"),
        ("json", "JSON"),
    ],
)
def test_embed_refuses_it_by_name_and_damage_is_an_error(suffix, name):
    SAVERS.get(suffix, pd.DataFrame.to_json)(PLAIN, path := Path(f"in.{suffix}"))
    tabwm("embed", path, "out", *WITH_KEY).assert_refused(name, "searched but not marked")
    assert not Path("out").exists()
    path.write_bytes(path.read_bytes()[:1500])
    tabwm("detect", path, *WITH_KEY).assert_refused(f"in.{suffix}")


def test_each_recipient_is_traced_to_a_member(key):
    copies = {f"{name}.csv": tw.embed(PLAIN, key.for_recipient(name)).to_csv() for name in "ab"}
    Path("leak.zip").write_bytes(zipped(copies))
    Path("names").write_text("a\nb\nc\n")
    command = "trace", "leak.zip", *WITH_KEY, "--recipients", "names"
    places = {
        each["recipient"]: each["places"] for each in tabwm(*command, "--json").json["accused"]
    }
    assert places == {"a": ["a.csv"], "b": ["b.csv"]}
    assert "b: It is in 'b.csv'." in tabwm(*command).out


def test_a_bad_member_hides_no_mark_and_is_never_passed_over():
    for frame in (MARKED, PLAIN):
        Path("leak.zip").write_bytes(zipped({"a.parquet": b"PAR1\x15", "b.csv": frame.to_csv()}))
        if frame is MARKED:
            assert "leak.zip: a.parquet" in tw.detect("leak.zip", KEY).warnings[0]
        else:
            tabwm("detect", "leak.zip", *WITH_KEY).assert_refused("leak.zip: a.parquet")


def test_an_encrypted_member():
    content = bytearray(zipped({"a.csv": MARKED.to_csv()}))
    content[content.rindex(b"PK\1\2") + 8] |= 1
    Path("leak.zip").write_bytes(content)
    tabwm("detect", "leak.zip", *WITH_KEY).assert_refused("a.csv", "password")


@pytest.mark.slow
def test_the_limits_on_archives(monkeypatch):
    monkeypatch.setattr(limits, "_ALWAYS_ALLOWED", 2 << 20)
    deep = MARKED.to_csv()
    for _ in range(4):
        deep = zipped({"inner.zip": deep})
    half = zipped({"a.csv": "1.5\n" * 400_000})
    for content, limit in (
        (deep, "3 archives inside each other"),
        (zipped({"a.csv": b"0" * (3 << 20)}), "2 MiB when unpacked"),
        (zipped({"a.zip": half, "b.zip": half}), "2 MiB when unpacked"),
        (gzip.compress(b'{"a": 1.5}\n' * 300_000), "2 MiB when unpacked"),
        (zipped(dict.fromkeys(map(str, range(10_001)), "")), "10,000 members"),
    ):
        Path("leak").write_bytes(content)
        tabwm("detect", "leak", *WITH_KEY).assert_refused(f"limit of {limit}")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_sheet_with_one_far_cell():
    sheet = (book := openpyxl.Workbook()).active
    sheet["A1"] = sheet["XFD1048576"] = 1.5
    book.save("far.xlsx")
    tabwm("detect", "far.xlsx", *WITH_KEY).assert_refused("limit of 4 GiB")


def test_rows_that_are_still_in_sqlites_log():
    with closing(sqlite3.connect("live.db")) as database:
        database.execute("PRAGMA journal_mode = WAL")
        MARKED.to_sql("orders", database, index=False)
        assert tw.detect("live.db", KEY).places == ("orders",)


def test_a_missing_extra_is_named(monkeypatch):
    save_workbook(MARKED, "a.xlsx")
    save_duckdb(MARKED, "a.duckdb")
    monkeypatch.setattr(workbooks, "find_spec", lambda name: None)
    monkeypatch.setitem(sys.modules, "duckdb", None)
    tabwm("detect", "a.xlsx", *WITH_KEY).assert_refused("tabwm-fast[excel]")
    tabwm("detect", "a.duckdb", *WITH_KEY).assert_refused("tabwm-fast[duckdb]")


def sqlite_with_rows_in_its_log():
    with closing(sqlite3.connect("live/shop.db")) as database:
        database.execute("PRAGMA journal_mode = WAL")
        OTHER.to_sql("other", database, index=False)
        database.execute("PRAGMA wal_checkpoint")
        MARKED.to_sql("orders", database, index=False)
        shutil.copytree("live", "leak")


def duckdb_with_rows_in_its_log():
    with duckdb.connect("live/shop.db") as database:
        database.from_df(OTHER).create("other")
        database.execute("CHECKPOINT")
        database.from_df(MARKED).create("orders")
        shutil.copytree("live", "leak")


@pytest.mark.parametrize("save", [sqlite_with_rows_in_its_log, duckdb_with_rows_in_its_log])
def test_a_databases_log_is_read_wherever_the_two_lie(here, save):
    os.mkdir("live")
    save()
    before = files_in("leak")
    os.symlink("leak/shop.db", "link.db")
    for source in ("leak/shop.db", "link.db", "leak", shutil.make_archive("leak", "zip", "leak")):
        assert tw.detect(source, KEY).places[0].endswith("orders"), source
        assert not tw.detect(source, key_number(1)).detected
    assert tw.detect("leak/shop.db", KEY, filesystem=Counting(here).filesystem).detected
    assert files_in("leak") == before
    assert not tw.detect(shutil.copy("leak/shop.db", "without its log.db"), KEY).detected


def test_a_sqlite_index_that_calls_a_function():
    save_sqlite(MARKED, "shop.db")
    with closing(sqlite3.connect("shop.db")) as database:
        database.execute("CREATE INDEX by_kind ON other (json_extract(weight, '$.kind'))")
    assert tw.detect("shop.db", KEY).detected


def test_duckdb_runs_none_of_a_files_expressions():
    with duckdb.connect("shop.duckdb") as database:
        database.register("frame", MARKED)
        database.execute("CREATE MACRO half(x) AS x / 2")
        database.execute(
            "CREATE TABLE orders (root AS (sqrt(price)), halved AS (half(price)),"
            " price DOUBLE DEFAULT 1.5)"
        )
        database.execute("INSERT INTO orders (price) SELECT price FROM frame")
    result = tw.detect("shop.duckdb", KEY)
    assert (result.detected, [c.name for c in result.columns]) == (True, ["price"])
    assert result.warnings == ()


def test_a_workbook_is_known_by_its_content_types():
    save_workbook(MARKED, "usual.xlsx")
    with zipfile.ZipFile("usual.xlsx") as usual:
        members = {
            name.replace("workbook.xml", "main.xml"): usual.read(name).replace(
                b"workbook.xml", b"main.xml"
            )
            for name in usual.namelist()
        }
    Path("leak").write_bytes(zipped(members))
    assert tw.detect("leak", KEY).places == (ODD,)
