"""A leak of any table of an export, or of a join, is traced; and innocent data is not."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tabwm_fast as tw
from tests.shop import read_tables, shop, with_plain_tables, write_tables
from tests.support import key_number, most_by_chance, tabwm, tied

NAMES = ["acme", "globex", "initech"]


@pytest.fixture(scope="module")
def released(tmp_path_factory, key):
    folder = tmp_path_factory.mktemp("export")
    write_tables(folder / "db", with_plain_tables(shop()))
    plan = tw.fit(folder / "db", tables=True, scheme={"events": "rows"}, rate=0.02)
    tw.release(folder / "db", folder / "{recipient}", key, NAMES, plan, ledger=f"{folder}/ledger/")
    return folder, plan, read_tables(folder / "globex")


@pytest.mark.parametrize("name", ["customers", "products", "lines", "orders", "events"])
def test_one_table(released, key, name):
    folder, plan, tables = released
    leak = tables[name].sample(frac=0.6, random_state=0)
    for sought in ({"ledger": folder / "ledger"}, {"recipients": NAMES, "plan": plan}):
        (accused,) = tw.trace(leak, key, **sought)
        assert accused.recipient == "globex"
        assert {column.table for column in accused.columns} == {name}
    assert tw.detect(tw.tally(leak, plan), key.for_recipient("globex"), plan)


def test_a_join_with_renamed_columns(released, key, here):
    folder, _, tables = released
    joined = tables["orders"].merge(tables["customers"], left_on="customer_id", right_on="id")
    joined.rename(columns={"total": "sum"})[:400].to_csv("leak.csv", index=False)
    command = ["trace", "leak.csv", "--key", "owner.key", "--ledger", folder / "ledger"]
    done = tabwm(*command, "--evidence", "bundle.zip", "--report", "report.html")
    assert "'sum' is from table 'orders'" in done.out
    assert "'balance' is from table 'customers'" in done.out
    assert "is from table" in Path("report.html").read_text()
    assert "discloses the salt" in done.err
    assert tabwm("check", "bundle.zip", "leak.csv").status == 0


@pytest.mark.parametrize("form", ["folder", "zip"])
def test_the_whole_export_lower_in_a_leak(released, key, here, form):
    folder, _, _ = released
    shutil.copytree(folder / "acme", "leak/dump/acme")
    leak = "leak" if form == "folder" else shutil.make_archive("leak", "zip", "leak")
    (accused,) = tw.trace(leak, key, ledger=folder / "ledger")
    tables = {column.table for column in accused.columns}
    assert tables == {"customers", "products", "lines", "orders", "events"}
    assert len(accused.releases) == 1


def test_tables_from_two_recipients_name_both(released, key, here):
    folder, _, tables = released
    write_tables("leak", {"products": tables["products"]})
    shutil.copy(folder / "acme/events.parquet", "leak")
    accused = tw.trace("leak", key, ledger=folder / "ledger")
    assert {(a.recipient, *a.places) for a in accused} == {
        ("globex", "products"),
        ("acme", "events"),
    }


def test_a_small_marked_table_is_not_drowned_by_its_namesake(key, here):
    random = np.random.default_rng(0)
    rows = {"fees": 150, "other": 100_000}
    write_tables("db", {n: pd.DataFrame({"x": random.normal(9, 2, r)}) for n, r in rows.items()})
    plan = tw.embed_file("db", "out", key, tw.fit("db", tables=True, exclude="other")).plan
    assert tw.detect("out", key, plan).places == ("fees",)


def test_false_alarms_on_tied_tables(here):
    """Under both schemes at once, with columns of one name in several tables."""
    tables = {f"t{seed}": tied(1500, seed).to_pandas() for seed in range(2)}
    write_tables("db", tables | {"events": with_plain_tables({})["events"]})
    plan = tw.fit("db", tables=True, scheme={"events": "rows"})
    trials, alpha = 60, 0.2
    named = [
        tw.trace("db", key_number(number), NAMES, plan, alpha, threads=1)
        for number in range(trials)
    ]
    assert sum(map(bool, named)) <= most_by_chance(trials, alpha)
