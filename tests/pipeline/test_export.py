"""--tables: one plan, one run and one ledger line for a folder of several tables."""

import json
import os
import shlex
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.pipeline.export import files_by_table
from tabwm_fast.storage.folders import FileEntry
from tests.clusters import files_in, write_parts
from tests.shop import cents, marked, read_tables, shop, with_plain_tables, write_tables
from tests.support import TABLES, contacts, events, real_table, survey, tabwm

pytestmark = pytest.mark.usefixtures("here")
KEY = ("--key", "owner.key")
SHOP = shop()
MARKED = {"customers.balance", "products.price", "lines.unit_price", "orders.total"}


def run_proposal(text, lead):
    (line,) = (line for line in text.splitlines() if lead in line)
    return tabwm(*shlex.split(line.rpartition(": tabwm ")[2]))


@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
def test_each_table_is_planned_from_its_own_values(key, suffix):
    random = np.random.default_rng(0)
    sizes = {"invoices": (5000, 1500), "rates": (1000, 20), "fees": (30, 12)}
    tables = {
        n: pd.DataFrame({"amount": random.normal(*s, 3000).round(2)}) for n, s in sizes.items()
    }
    write_tables("db", tables, suffix)
    report = tw.embed_file("db", "out", key, tables=True)
    assert [(c.table, c.name) for c in report.columns] == [(n, "amount") for n in sorted(sizes)]
    for name, copy in read_tables("out", suffix).items():
        assert 0 < (copy.amount - tables[name].amount).abs().max() <= sizes[name][1] / 950
        assert tw.detect(copy, key)
        assert {c.table for c in tw.detect(copy, key, report.plan).columns} == {name}


def test_a_plan_lists_every_column_and_survives_its_file(key):
    write_tables("db", with_plain_tables(SHOP))
    plan = tw.fit("db", tables=True, scheme={"events": "rows"})
    assert marked(plan) == MARKED | {"events.items", "events.duration_ms"}
    assert {name for name, own in plan.tables.items() if own.copied} == {"region", "contacts"}
    plan.save("plan.json")
    loaded = tw.Plan.load("plan.json")
    assert loaded == plan
    assert hash(loaded) == hash(plan)
    assert os.name != "posix" or os.stat("plan.json").st_mode & 0o077 == 0
    report = tw.embed_file("db", "out", key, loaded)
    salt = plan.tables["events"].row_rules.salt
    assert salt.hex() not in json.dumps(report.to_dict())
    assert repr(salt) not in repr(plan) + repr(plan.tables) + repr(report)
    # A table's own plan, or a file with its name, gives the very same values.
    copy = pq.read_table("out/lines.parquet")
    assert tw.embed(pq.read_table("db/lines.parquet"), key, plan.tables["lines"]).equals(copy)
    tw.embed_file("db/lines.parquet", "one.parquet", key, plan)
    assert pq.read_table("one.parquet").equals(copy)
    with pytest.raises(tw.TabwmError, match=r"plan\.tables\[name\]"):
        tw.embed(SHOP["lines"], key, plan)


@pytest.mark.parametrize(
    "damage",
    [
        lambda tree: tree["tables"].pop(0),
        lambda tree: tree["tables"].append(tree["tables"][0]),
        lambda tree: tree["tables"].clear(),
        lambda tree: tree["columns"][0].pop("table"),
        lambda tree: tree["columns"][0].update(table="region"),
        lambda tree: tree["columns"][0].update(width=-1),
        lambda tree: tree["tables"][0].update(scheme="rows"),
        lambda tree: tree["tables"][-1].update(copied=3),
    ],
)
def test_a_damaged_plan_is_refused(damage):
    tree = json.loads((Path(__file__).parents[1] / "golden/v3-export.json").read_text())
    damage(tree)
    Path("plan.json").write_text(json.dumps(tree))
    with pytest.raises(tw.TabwmError, match="cannot use the plan"):
        tw.Plan.load("plan.json")


def test_the_names_of_tables():
    names = ["a.csv.gz", "b.v2.parquet", "c/x=1/0.pq", "d.parquet/0", "e.1/0", "f.csv", "f.parquet"]
    tables = files_by_table([FileEntry(name, 1, None) for name in names])
    assert list(tables) == ["a", "b.v2", "c", "d", "e.1", "f.csv", "f.parquet"]


def test_each_verb_names_the_tables():
    write_tables("db", SHOP)
    write_parts("db/sales")
    planned = tabwm("plan", "db", "--tables", "-o", "plan.json")
    done = tabwm("embed", "db", "out", *KEY, "--plan", "plan.json")
    for output in (planned.out, done.out):
        assert all(f"Table {name!r}:" in output for name in ("orders", "sales"))
        assert "Copied as they are:\n  region  it is too small to give proof" in output
    assert files_in("out").keys() == files_in("db").keys() | {"_SUCCESS"}
    assert files_in("out")["region.parquet"] == files_in("db")["region.parquet"]
    for option in (["--plan", "plan.json"], ["--tables"]):
        assert "orders.total" in tabwm("verify", "db", "out", *option).out
        result = tabwm("verify", "db", "out", *option, "--json").json
        assert result["ok"]
        assert {f"{c['table']}.{c['name']}" for c in result["columns"] if c["changed"]} > MARKED
    write_tables("out", {"region": SHOP["region"].assign(region_id=[1, 2, 4])})
    broken = tabwm("verify", "db", "out", "--plan", "plan.json")
    assert broken.status == 1
    assert "in table 'region', column 'region_id'" in broken.out


def test_real_tables_side_by_side(key):
    write_tables("db", {name: real_table(name) for name in TABLES})
    plan = tw.embed_file("db", "out", key, tables=True).plan
    for name in TABLES:
        alone = tw.fit(f"db/{name}.parquet").columns
        assert [(c.name, c.width) for c in plan.tables[name].columns] == [
            (c.name, c.width) for c in alone
        ]
        assert tw.detect(f"out/{name}.parquet", key)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"columns": "orders.total"}, {"orders.total"}),
        ({"columns": ["total,CUSTOMERS.balance"]}, {"orders.total", "customers.balance"}),
        ({"columns": "*price"}, {"products.price", "lines.unit_price"}),
        (
            {"columns": "*a*", "exclude": ["*price", "quantity"]},
            MARKED - {"products.price", "lines.unit_price"},
        ),
        ({"exclude": "orders"}, MARKED - {"orders.total"}),
        ({"exclude": ["orders.*", "*_id"]}, MARKED - {"orders.total"}),
        ({"exclude": "*.balance"}, MARKED - {"customers.balance"}),
        ({"scheme": {"orders": "ladder"}, "columns": "orders.total"}, MARKED),
        ({"scheme": {"orders": "paper"}, "max_shift": {"customers.balance": 0.05}}, MARKED),
    ],
)
def test_selections(options, expected):
    write_tables("db", SHOP)
    plan = tw.fit("db", tables=True, **options)
    assert marked(plan) == expected
    if "max_shift" in options:
        assert plan.tables["customers"].columns[0].max_move <= 0.05
        assert plan.tables["orders"].scheme == "paper"


def test_options_go_to_the_tables_whose_scheme_takes_them():
    write_tables("db", with_plain_tables(SHOP))
    options = ["--scheme", "events=rows", "--anchor", "event_id", "--columns", "events.items"]
    assert not tabwm(
        "plan", "db", "--tables", *options, "--rate", 0.05, "-m", 100, "-o", "p"
    ).status
    plan = tw.Plan.load("p")
    rules = plan.tables["events"].row_rules
    assert (rules.rate, rules.anchor_columns) == (0.05, ["event_id"])
    assert marked(plan) == MARKED | {"events.items"}
    assert plan.tables["orders"].columns[0].max_move > SHOP["orders"].total.std() / 1000


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--columns", "orders.tota"], ["in table 'orders', there is no column 'tota'"]),
        (["--columns", "tota"], ["no table has a column 'tota'", "TABLE.COLUMN"]),
        (["--columns", "region.name"], ["in table 'region', column 'name' cannot be marked"]),
        (["--scheme", "order=rows", "--save-plan", "p"], ["no table 'order'", "'orders'"]),
        (
            ["--scheme", "region=rows", "--save-plan", "p"],
            ["in table 'region', no column can carry"],
        ),
        (["--scheme", "orders=rows"], ["--save-plan"]),
        (["--scheme", "orders=row"], ["scheme must be one of"]),
        (["--drop-rows"], ["add --scheme rows"]),
        (["--exclude", "*"], ["nothing can be marked in any table"]),
    ],
)
def test_bad_selections(options, words):
    write_tables("db", SHOP)
    tabwm("embed", "db", "out", *KEY, "--tables", *options).assert_refused(*words)
    assert not os.path.exists("out")


def test_what_is_no_export():
    write_parts("parts")
    tabwm("plan", "parts", "--tables").assert_refused("partitions of one table")
    tabwm("plan", "parts/day=1/part-0.parquet", "--tables").assert_refused("for a folder")
    tabwm("plan", "parts", "--scheme", "a=rows").assert_refused("needs --tables")
    tabwm("stress", "parts", *KEY, "--tables").assert_refused("works on one table")
    tabwm("plan", "parts", "-o", "plan")
    tabwm("embed", "parts", "o", *KEY, "--plan", "plan", "--tables").assert_refused("for one table")


@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
@pytest.mark.parametrize("options", [[], ["--exclude", "orders.total"]])
def test_a_refused_folder_is_told_the_command_that_works(suffix, options):
    write_tables("db", SHOP | {"note": pd.DataFrame({"text": ["hello"]})}, suffix)
    refused = tabwm("embed", "db", "out", *KEY, *options)
    refused.assert_refused("--tables")
    done = run_proposal(refused.err, "several tables")
    assert done.status == 0
    assert ("Table 'orders'" in done.out) == (not options)
    assert tabwm("verify", "db", "out", "--tables").status == 0
    assert tabwm("detect", "out", *KEY).status == 0
    assert tabwm("detect", "db", *KEY).status == 1


def test_the_parts_of_one_table_are_not_told_of_tables():
    write_tables("db", {f"part-{n}": survey(300, n) for n in range(2)})
    assert "--tables" not in tabwm("embed", "db", "out", *KEY).err


@pytest.mark.parametrize("options", [[], ["--columns", "orders.total"], ["--exclude", "orders"]])
@pytest.mark.parametrize("name", ["events", "contacts", "coarse"])
@pytest.mark.sweep(quick=4)
def test_the_command_for_an_unmarked_table_marks_it_and_changes_no_other(name, options):
    levels = np.random.default_rng(0).normal(20, 5, 400).round(1)
    other = with_plain_tables({"coarse": pd.DataFrame({"level": levels})})[name]
    weighed = SHOP["orders"].assign(
        weight=np.resize(levels[::-1] + 0.05, 1500).round(2) / 50 // 0.01 / 100
    )
    write_tables("db", SHOP | {name: other, "orders": weighed})
    first = tabwm("embed", "db", "out", *KEY, "--tables", *options)
    if "--columns" in options:
        assert f"{name} " in first.out
        assert "would mark" not in first.err
        return
    assert f"table {name!r} is copied unmarked" in first.err
    before = files_in("out")
    assert run_proposal(first.err, f"This would mark {name!r}").status == 0
    assert {file for file, new in files_in("out").items() if new != before[file]} == {
        f"{name}.parquet"
    }


def test_empty_and_tiny_tables_are_copied_and_watched(key):
    def export(rows):
        fees = pd.DataFrame({"fee": cents(np.random.default_rng(1), 4, rows)})
        write_tables("db", {"orders": SHOP["orders"], "fees": fees})
        Path("db/later.csv").write_text("id,amount\n")

    export(8)
    report = tw.embed_file("db", "out", key, tables=True)
    assert [table.name for table in report.tables if table.copied] == ["fees", "later"]
    assert files_in("out")["fees.parquet"] == files_in("db")["fees.parquet"]
    export(20)
    tw.embed_file("db", "out", key, report.plan, force=True, strict=True)
    export(900)
    with pytest.raises(tw.TabwmError, match="in table 'fees', there are now 900 rows"):
        tw.embed_file("db", "out", key, report.plan, force=True, strict=True)


def test_tables_that_come_and_go_under_a_saved_plan(key):
    write_tables("db", SHOP)
    plan = tw.fit("db", tables=True)
    os.rename("db/orders.parquet", "db/sales.parquet")
    report = tw.embed_file("db", "out", key, plan)
    new, gone = (warning for warning in report.warnings if warning not in plan.warnings)
    assert "no such table: 'sales'" in new
    assert "lacks tables that the plan marks: 'orders'" in gone
    assert files_in("out")["sales.parquet"] == files_in("db")["sales.parquet"]
    assert "not in the source" in tabwm("embed", "db", "o2", *KEY, "--plan", save(plan)).out
    write_tables("other", {"region": SHOP["region"]})
    with pytest.raises(tw.TabwmError, match="none of the tables"):
        tw.embed_file("other", "o3", key, plan)


def save(plan):
    plan.save("plan.json")
    return "plan.json"


@pytest.mark.parametrize("ledger", ["ledger/", "ledger.jsonl"])
def test_a_release_has_one_line_for_each_recipient_and_resumes(key, ledger):
    write_tables("db", tables := with_plain_tables(SHOP))
    write_tables("db/tiny", {f"part-{n}": SHOP["region"] for n in range(3)})
    Path("names").write_text("a\nb\n")
    command = ["embed", "db", "out/{recipient}", *KEY, "--recipients", "names", "--ledger", ledger]
    command += ["--tables", "--scheme", "contacts=rows", "--scheme", "events=rows", "--drop-rows"]
    done = tabwm(*command, "--json").json
    rows = sum(map(len, tables.values())) + 9
    assert [(c.recipient, c.rows) for c in tw.Ledger(ledger)] == [
        (copy["recipient"], rows - copy["rows_dropped"]) for copy in done["copies"]
    ]
    assert all(copy["rows_dropped"] > 100 for copy in done["copies"])
    whole = files_in("out")
    for lost in ("_SUCCESS", "region.parquet", "orders.parquet", "tiny/part-1.parquet"):
        os.remove(f"out/b/{lost}")
    again = tabwm(*command, "--resume", "--json").json
    assert [(copy["files"], copy["files_kept"]) for copy in again["copies"]] == [(0, 10), (3, 7)]
    assert files_in("out") == whole
    assert len(list(tw.Ledger(ledger))) == 2
    (accused,) = tw.trace("out/b", key, ledger=ledger)
    assert (accused.recipient, accused.is_exact_copy) == ("b", True)


def test_resume_refuses_a_copied_table_that_differs(key):
    write_tables("db", SHOP)
    tw.embed_file("db", "out", key, tables=True)
    write_tables("db", {"region": SHOP["region"][:2]})
    with pytest.raises(tw.TabwmError, match=r"region\.parquet was made from another source"):
        tw.embed_file("db", "out", key, tables=True, resume=True)


def test_an_executor_writes_the_same_files(key):
    write_tables("db", with_plain_tables(SHOP))
    write_parts("db/sales")
    plan = tw.fit("db", tables=True, scheme={"events": "rows"})
    here = tw.embed_file("db", "here", key, plan)
    with ThreadPoolExecutor(2) as pool:
        there = tw.embed_file("db", "there", key, plan, executor=pool)
        assert (there.tables, there.columns) == (here.tables, here.columns)
        os.remove("there/region.parquet")
        again = tw.embed_file("db", "there", key, plan, executor=pool, resume=True, strict=True)
    assert again.files == 1
    assert files_in("there") == files_in("here")


def test_in_a_store(key, store):
    s3 = store.filesystem
    s3.create_dir("shop")
    for name, frame in SHOP.items():
        pq.write_table(pa.table(frame), f"shop/db/{name}.parquet", filesystem=s3)
    how = {"ledger": "s3://shop/ledger/", "filesystem": s3}
    tw.release("s3://shop/db", "s3://shop/out/{recipient}", key, ["a", "b"], tables=True, **how)
    (accused,) = tw.trace("s3://shop/out/b/orders.parquet", key, **how)
    assert (accused.recipient, accused.columns[0].table) == ("b", "orders")
    before = store.names("shop")
    with pytest.raises(tw.TabwmError, match="totals"):
        tw.release("s3://shop/db", "s3://shop/c", key, ["c"], tables=True, strict=True, **how)
    assert store.names("shop") == before


def test_a_refused_export_gets_one_command_that_marks_all_it_can_without_dropping_rows():
    amounts = pd.DataFrame({"salary": np.random.default_rng(0).lognormal(11, 1, 900).astype(int)})
    write_tables("plain", {"contacts": contacts(), "events": events(), "salaries": amounts})
    refused = tabwm("embed", "plain", "copy", "--key", "owner.key", "--tables")
    command = shlex.split(refused.err.partition("This would work: tabwm ")[2])
    tables = tabwm(*command, "--json").json["tables"]
    assert [table["name"] for table in tables if not table["copied"]] == ["events", "salaries"]
    assert "--drop-rows" not in command


def test_a_warning_gives_options_for_the_export_not_for_one_table_alone():
    write_tables("few", {"events": events(1500), "customers": shop()["customers"]})
    warnings = tw.fit("few", tables=True, scheme={"events": "rows"}).warnings
    (doubt,) = (warning for warning in warnings if "would give proof" in warning)
    assert doubt.endswith("give proof: --tables --scheme events=rows --rate 0.02")


def test_an_empty_file_in_place_of_a_table_is_named(key):
    write_tables("few", {"customers": shop()["customers"]})
    Path("few/orders.csv").touch()
    (warning,) = tw.embed_file("few", "copy", key, tables=True).warnings
    assert warning == "these files are empty, and are copied as they are: 'orders.csv'"
