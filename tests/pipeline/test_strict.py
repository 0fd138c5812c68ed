"""--strict: a warning leaves no output and no ledger line."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.clusters import files_in
from tests.shop import write_tables
from tests.support import orders, tabwm, tabwm_process

pytestmark = pytest.mark.usefixtures("here")
KEY = ("--key", "owner.key")
CLEAN = orders().select(["id", "price", "score"])
PLAN = tw.fit(CLEAN)
# The first shows before any marking, and the second only after all of it.
DRIFTED = {
    "new columns": CLEAN.append_column("premium", orders(seed=1)["price"]),
    "much of column 'price'": CLEAN.set_column(
        1, "price", pa.array(CLEAN["price"].to_numpy(), mask=np.arange(3000) % 3 > 0)
    ),
}


def write(table, is_dataset):
    if is_dataset:
        write_tables("in", {f"k={n}/part": table[1000 * n :][:1000] for n in range(3)})
    else:
        pq.write_table(table, "in")


@pytest.mark.parametrize("ledger", [None, "ledger/", "ledger.jsonl"])
@pytest.mark.parametrize("is_dataset", [False, True])
@pytest.mark.parametrize("warning", DRIFTED)
def test_nothing_is_left(key, warning, is_dataset, ledger):
    def run(**how):
        if ledger:
            return tw.release("in", "out-{recipient}", key, ["a", "b"], PLAN, ledger=ledger, **how)
        return [tw.embed_file("in", "out", key, PLAN, **how)]

    write(DRIFTED[warning], is_dataset)
    with pytest.raises(tw.TabwmError, match=warning) as refusal:
        run(strict=True)
    assert refusal.value.code == "strict"
    assert [name for name in os.listdir() if "out" in name] == []
    assert not any(b"recipient" in content for content in files_in(".").values())
    assert all(warning in report.warnings[0] for report in run())


@pytest.mark.parametrize("way", ["file", "dataset", "executor"])
@pytest.mark.parametrize("warning", DRIFTED)
def test_the_earlier_copy_survives_a_forced_run(key, warning, way):
    write(CLEAN, way != "file")
    with ThreadPoolExecutor(2) as pool:
        how = {"strict": True, "force": True, "executor": pool if way == "executor" else None}
        for _ in range(2):
            assert tw.embed_file("in", "out", key, PLAN, **how).warnings == ()
        write(DRIFTED[warning], way != "file")
        before = files_in(".")
        with pytest.raises(tw.TabwmError, match=warning):
            tw.embed_file("in", "out", key, PLAN, **how)
    assert files_in(".") == before


def test_resuming_does_not_forget_a_warning(key):
    write(DRIFTED["much of column 'price'"], is_dataset=True)
    tw.embed_file("in", "out", key, PLAN)
    os.remove("out/_SUCCESS")
    with pytest.raises(tw.TabwmError, match="much of column"):
        tw.embed_file("in", "out", key, PLAN, resume=True, strict=True)
    assert not os.path.exists("out/_SUCCESS")


def test_a_saved_plans_warning_was_accepted_with_it():
    pq.write_table(CLEAN[:12], "in")
    refused = tabwm("embed", "in", "out", *KEY, "--strict", "--save-plan", "plan")
    refused.assert_refused("too small", "save it with `tabwm plan`")
    assert sorted(os.listdir()) == ["in", "owner.key"]
    tabwm("plan", "in", "-o", "plan")
    done = tabwm("embed", "in", "out", *KEY, "--strict", "--plan", "plan")
    assert done.status == 0
    assert "too small" in done.err


def test_a_source_that_is_a_recipients_copy(key):
    pq.write_table(CLEAN, "in")
    tw.release("in", "a", key, ["a"], ledger="ledger")
    with pytest.raises(tw.TabwmError, match="carries the mark of 'a'"):
        tw.release("a", "b", key, ["b"], ledger="ledger", strict=True)
    assert (len(list(tw.Ledger("ledger"))), os.path.exists("b")) == (1, False)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--recipients", "names"], "'#b'"),
        ([], "no recipient was given"),
        (["--recipient", "a", "-m", 10, "-m", 20], "more than once"),
    ],
)
def test_the_commands_own_warnings_count(options, words):
    pq.write_table(CLEAN, "in")
    Path("names").write_text("a\n#b\n")
    tabwm("embed", "in", "out/{recipient}", *KEY, "--strict", *options).assert_refused(words)
    assert not os.path.exists("out")


@pytest.mark.slow
def test_a_pipe_gets_nothing_or_all(key):
    PLAN.save("plan")
    command = ["embed", "-", "-", *KEY, "--plan", "plan", "--strict", "--json"]
    for table in (*DRIFTED.values(), CLEAN):
        done = tabwm_process(*command, input=table.to_pandas().to_csv(index=False).encode())
        assert (done.returncode, bool(done.stdout)) == ((0, True) if table is CLEAN else (2, False))
    Path("out.csv").write_bytes(done.stdout)
    assert tw.detect("out.csv", key)
    assert done.stdout.count(b"\n") == 3001
