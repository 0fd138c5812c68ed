"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import os
import re
import shlex
import shutil
from pathlib import Path

import adbc_driver_postgresql.dbapi as adbc
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.cli import tabwm
from tests.manual import PAGES, examples, run_examples, run_script, write_export
from tests.shop import shop, write_tables
from tests.support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_the_examples(page, here, request):
    names = {}
    if page == "README.md":
        os.remove("owner.key")
        os.symlink(ROOT / "scripts", "scripts")
    else:
        write_export()
    if page == "docs/guides/folders.md":
        names["s3"] = request.getfixturevalue("store").filesystem
        names["s3"].create_dir("exports")
        table = pq.read_table("export.parquet")
        pq.write_table(table, "exports/export.parquet", filesystem=names["s3"])
    # These need a server, and have tests of their own.
    run_examples([e for e in examples(page) if e.section not in ("Spark", "PostgreSQL")], names)


def test_the_recipe_for_downloads_writes_nothing_but_its_line(here, monkeypatch):
    write_export()
    monkeypatch.setattr("tempfile.tempdir", str(here / "absent"))
    chosen = [e for e in examples("docs/guides/releases.md") if e.section.endswith("download")]
    run_examples(chosen, names := {})
    assert len(names["received"]) == pq.read_metadata("export.parquet").num_rows
    assert sorted(os.listdir()) == ["downloads", "export.parquet", "owner.key"]


def test_the_recipe_for_a_nightly_export(here, store, monkeypatch):
    page = (ROOT / "docs/guides/unattended.md").read_text()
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
        chosen = [e for e in examples("docs/guides/databases.md") if e.section == "PostgreSQL"]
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


def test_the_readme_leads_to_every_page():
    readme, api = ((ROOT / page).read_text() for page in ("README.md", "docs/reference/api.md"))
    unlinked = [page for page in PAGES[1:] if f"({page})" not in readme]
    assert [page for page in unlinked if f"({Path(page).name})" not in api] == []


def test_the_reference_names_every_option_and_public_name():
    folder = ROOT / "docs" / "reference"
    cli, api = ((folder / page).read_text() for page in ("cli.md", "api.md"))
    for verb, command in tabwm.commands.items():
        assert f"tabwm {verb}" in cli
        flags = [flag for option in command.params for flag in option.opts if flag.startswith("-")]
        assert [flag for flag in flags if f"`{flag}" not in cli] == []
    assert [name for name in tw.__all__ if f"`{name}`" not in api] == []
    generated = "".join(page.read_text() for page in folder.glob("api-*.md"))
    assert [name for name in tw.__all__ if f"::: tabwm_fast.{name}\n" not in generated] == []


def test_the_manual_stays_short_and_plain():
    texts = {page: (ROOT / page).read_text() for page in PAGES}
    assert sum(len(text.split()) for page, text in texts.items() if "guides/" in page) < 7000
    terms = re.findall(r"^\| (?!term|---)", texts["docs/glossary.md"], re.MULTILINE)
    assert 0 < len(terms) <= 20
    several_facts = re.compile(r"\| [\d.]+ / [\d.]+ [|/(]")
    assert [page for page, text in texts.items() if several_facts.search(text)] == []


@pytest.mark.slow
def test_a_broken_link_fails_the_site(tmp_path):
    pytest.importorskip("mkdocs")
    for name in ("tabwm_fast", "scripts", "README.md", "CONTRIBUTING.md"):
        (tmp_path / name).symlink_to(ROOT / name)
    shutil.copy(ROOT / "mkdocs.yml", tmp_path)
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    with (tmp_path / "docs/method.md").open("a") as page:
        page.write("\n[one](absent.md) [two](glossary.md#absent)\n")
    done = run_script(f"cd {shlex.quote(str(tmp_path))} && mkdocs build --strict")
    assert (done.returncode, done.stderr.count("WARNING ")) == (1, 2), done.stderr
