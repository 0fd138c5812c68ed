"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import os
import re

import adbc_driver_postgresql.dbapi as adbc
import numpy as np
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.cli import tabwm
from tabwm_fast.speed.workloads import mixed
from tests.manual import PAGES, examples, run_examples, run_script
from tests.shop import shop, with_plain_tables, write_tables
from tests.support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_the_examples(page, here, request):
    names = {}
    if page == "docs/etl.md":
        names["s3"] = request.getfixturevalue("store").filesystem
        names["s3"].create_dir("exports")
        pq.write_table(
            mixed(np.random.default_rng(0), 0, 500),
            "exports/export.parquet",
            filesystem=names["s3"],
        )
    if page == "docs/exports.md":
        write_tables("shop", with_plain_tables(shop()))
    if page == "README.md":
        os.remove("owner.key")
    # These need a server, and have tests of their own.
    run_examples([e for e in examples(page) if e.section not in ("Spark", "PostgreSQL")], names)
    assert page != "README.md" or "mark of <bdi>globex" in (here / "report.html").read_text()


def test_the_recipe_for_downloads_writes_nothing_but_its_line(here, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(here / "absent"))
    chosen = [e for e in examples("docs/ledgers.md") if e.section == "A copy for each download"]
    run_examples(chosen, names := {})
    assert len(names["received"]) == 5000
    assert sorted(os.listdir()) == ["export.parquet", "ledger", "owner.key"]


def test_the_recipe_for_a_nightly_export(here, store, monkeypatch):
    page = (ROOT / "docs/unattended.md").read_text()
    page = re.sub(r'(?<=")s3://([^"]*)', lambda uri: store.uri(uri[1]), page)
    once, nightly, tracing = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    for bucket in ("records", "deliveries"):
        store.filesystem.create_dir(bucket)
    (here / "recipients.txt").write_text("acme\nglobex\n")
    monkeypatch.setenv("TABWM_KEY", (here / "owner.key").read_text())
    os.remove("owner.key")
    write_tables("shop", shop())
    assert "no longer reconcile" in (accepted := run_script(once).stderr)

    def on(day):
        return run_script(nightly.replace("date -u", f"date -u -d 2030-01-{day}"))

    write_tables("shop", tables := shop(seed=1))
    for done in (on("01"), on("01")):
        assert (done.returncode, done.stdout, done.stderr) == (0, "", accepted)
    ledger = tw.Ledger(store.uri("records/ledger/"))
    assert [copy.note for copy in ledger] == ["nightly export of 2030-01-01"] * 2
    assert "acme/2030-01-01/_SUCCESS" in (delivered := store.names("deliveries"))

    write_tables("shop", {"orders": tables["orders"].eval("tax = total * 0.19")})
    assert ((done := on("02")).returncode, "'tax'" in done.stderr) == (2, True)
    assert (store.names("deliveries"), len(list(ledger))) == (delivered, 2)

    copy = "deliveries/globex/2030-01-01/orders.parquet"
    pq.read_table(copy, filesystem=store.filesystem).to_pandas()[:300].to_csv("leak.csv")
    assert ((done := run_script(tracing)).returncode, "globex" in done.stdout) == (0, True)


def test_the_recipe_for_postgresql(here, postgres, key):
    with adbc.connect(postgres, autocommit=True) as connection, connection.cursor() as cursor:
        cursor.execute(
            "CREATE TABLE orders AS SELECT i AS id, (i * 7919 % 100003 / 100.0)::numeric(12, 2) AS"
            " price, sin(i) AS score FROM generate_series(1, 3000) AS i"
        )
        chosen = [example for example in examples("docs/etl.md") if example.section == "PostgreSQL"]
        run_examples(chosen, {"uri": postgres})
        cursor.execute("SELECT id, price, score FROM marked_orders ORDER BY id")
        stored, written = cursor.fetch_arrow_table(), pq.read_table("from-postgres.parquet")
    assert stored.schema.field("price").type.type_name == "numeric"
    assert stored.cast(written.schema).equals(written)
    assert all(
        column.log10_p < -100 for column in tw.detect(written, key).columns if column.name != "id"
    )


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", (ROOT / page).read_text()):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), anchor
    assert page == "README.md" or f"({page})" in (ROOT / "README.md").read_text()


def test_the_reference_names_every_option_and_public_name():
    cli, api = ((ROOT / "docs" / page).read_text() for page in ("cli.md", "api.md"))
    for verb, command in tabwm.commands.items():
        assert f"tabwm {verb}" in cli
        flags = [flag for option in command.params for flag in option.opts if flag.startswith("-")]
        assert [flag for flag in flags if f"`{flag}" not in cli] == []
    assert [name for name in tw.__all__ if f"`{name}" not in api] == []
