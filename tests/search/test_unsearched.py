"""A search that finds nothing is an error if it passed over something that may hold a table."""

import base64
import os
import shutil
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import key_number, orders, tabwm

KEY = key_number(0)
PLAIN = orders(400).select(["id", "price", "score"])
MARKED = tw.embed(orders(400, 1).select(["id", "price", "score"]), KEY.for_recipient("a"))
PRICES = MARKED["price"].to_pylist()


UNREADABLE = {
    "more.7z": b"7z\xbc\xaf\x27\x1c" + bytes(99),
    "orders.orc": b"ORC\x0a\x06\x12\x04\x08\0",
    "orders.pdf": b"%PDF-1.7\n" + bytes(99),
    "mail.eml": b"Subject: orders\n\n" + base64.encodebytes(str(PRICES).encode()),
    ".file-0_20260101000000000.log.1_0-1-2": b"#HUDI#" + bytes(range(256)),
}
HARMLESS = {
    "README.md": b"# Orders, as of version 2.1\n",
    "plain.parquet.asc": b"-----BEGIN PGP SIGNATURE-----\n\n" + base64.encodebytes(bytes(570)),
    "_committed_2718281828": b'{"added": ["plain.parquet"], "removed": []}',
    "logo.png": b"\x89PNG\r\n\x1a\n" + bytes(99),
    "_SUCCESS": b'{"files": 1}',
    ".DS_Store": bytes(range(256)),
    ".plain.parquet.crc": b"crc\0\0\0\2\0",
}


@pytest.fixture(autouse=True)
def leak(here):
    os.mkdir("leak")
    pq.write_table(PLAIN, "leak/plain.parquet")
    Path("names").write_text("a\nb\n")


def packed(container):
    return "leak" if container == "folder" else shutil.make_archive("leak", "zip", "leak")


def trace(source):
    return tabwm("trace", source, "--key", "owner.key", "--recipients", "names")


@pytest.mark.parametrize("container", ["folder", "zip"])
@pytest.mark.parametrize("name", UNREADABLE)
def test_it_is_an_error_unless_the_mark_is_found_elsewhere(container, name):
    Path("leak", name).write_bytes(UNREADABLE[name])
    trace(packed(container)).assert_refused(name)
    tabwm("detect", packed(container), "--key", "owner.key").assert_refused(name)
    pq.write_table(MARKED, "leak/plain.parquet")
    found = trace(packed(container))
    assert (found.status, name in found.err) == (0, True)


@pytest.mark.parametrize("container", ["folder", "zip"])
def test_a_csv_file_with_its_numbers_inside_the_cells(container):
    Path("leak/aligned.csv").write_text("price\n" + "".join(f"north {p:9} kg\n" for p in PRICES))
    (accused,) = tw.trace(packed(container), KEY, ["a", "b"])
    assert (accused.recipient, accused.places) == ("a", ("aligned.csv",))


def test_a_saved_tally_remembers_it():
    Path("leak/orders.orc").write_bytes(UNREADABLE["orders.orc"])
    with pytest.raises(tw.TabwmError, match=r"orders\.orc"):
        tw.detect(tw.Tally.from_bytes(tw.tally("leak").to_bytes()), KEY)


@pytest.mark.parametrize("container", ["folder", "zip"])
def test_notes_pictures_and_markers_are_no_error(container):
    for name, content in HARMLESS.items():
        Path("leak", name).write_bytes(content)
    assert trace(packed(container)).status == 1


@pytest.mark.parametrize(
    "name", ["_orders.csv", ".orders.csv", "_temporary/0/part-0", ".old/x", "_started_orders.csv"]
)
def test_hidden_files_are_searched(name):
    Path("leak", name).parent.mkdir(exist_ok=True, parents=True)
    pyarrow.csv.write_csv(MARKED, f"leak/{name}")
    (accused,) = tw.trace("leak", KEY, ["a", "b"])
    assert (accused.recipient, accused.places) == ("a", (name,))


@pytest.mark.parametrize("looks_like", ["a manifest", "a key"])
def test_a_table_in_text_that_looks_like_something_else(looks_like):
    first = (
        "s3://exports/plain.parquet"
        if looks_like == "a manifest"
        else Path("owner.key").read_text()
    )
    Path("leak/notes").write_text(first + "".join(f"\nnorth\t{price}" for price in PRICES))
    result = trace("leak")
    assert (result.status, "'notes" in result.out) == (0, True)
    assert Path("owner.key").read_text().split(":")[1] not in result.out + result.err


@pytest.mark.parametrize(
    ("source", "link"),
    [
        ("leak", "gone.parquet"),
        ("leak", "2026/12/gone.parquet"),
        ("leak/*.parquet", "gone.parquet"),
    ],
)
def test_a_link_that_leads_nowhere(source, link):
    Path("leak", link).parent.mkdir(exist_ok=True, parents=True)
    os.symlink("unmounted/part.parquet", f"leak/{link}")
    trace(source).assert_refused(link, "lead nowhere")
    (warning,) = tw.embed_file(source, "copy", KEY).warnings
    assert ("may lack rows" in warning, link in warning) == (True, True)
    pq.write_table(MARKED, "leak/plain.parquet")
    found = trace(source)
    assert (found.status, link in found.err) == (0, True)


def test_a_broken_link_that_is_hidden_or_outside_the_glob_is_no_error():
    os.symlink("an editor's lock", "leak/.#notes.txt")
    assert trace("leak").status == 1
    os.symlink("unmounted/notes.txt", "leak/notes.txt")
    assert trace("leak/*.parquet").status == 1


def test_a_folder_of_nothing_but_broken_links_says_so():
    os.remove("leak/plain.parquet")
    os.symlink("unmounted/part.parquet", "leak/gone.parquet")
    trace("leak").assert_refused("gone.parquet")
    tabwm("embed", "leak", "copy", "--key", "owner.key").assert_refused("gone.parquet")


def test_the_history_of_a_git_clone_is_mentioned():
    os.makedirs("leak/.git/objects")
    Path("leak/.git/HEAD").write_text("ref: refs/heads/main\n")
    Path("leak/.git/objects/pack").write_bytes(bytes(range(256)))
    result = trace("leak")
    assert (result.status, "Git's history" in result.err) == (1, True)
