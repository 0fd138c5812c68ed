"""Search under several keys and ledgers; and know a leak that is the very file."""

import math
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.search import hashing
from tests.clusters import write_parts
from tests.support import changed, key_number, most_by_chance, orders, tabwm, tied

OLD, NEW, UNUSED = map(key_number, range(3))
BOTH, TABLE = ("--key", "new.key", "--key", "owner.key"), orders(1000)
PLAN = tw.fit(TABLE)


@pytest.fixture(autouse=True)
def keys(here):
    NEW.save("new.key")
    pq.write_table(TABLE, "in.parquet")


def release(
    key, folder, names=("acme", "globex"), source="in.parquet", ledger="ledger/", plan=PLAN
):
    return tw.release(source, f"{folder}/{{recipient}}", key, names, plan, ledger=ledger)


@pytest.mark.parametrize("test", ["exact", "chi2"])
def test_detect_pays_for_each_key_and_says_which(test):
    marked = tw.embed(TABLE[:200], OLD, PLAN)
    alone = tw.detect(marked, OLD, test=test)
    among = tw.detect(marked, [NEW, OLD, UNUSED, OLD], test=test)
    assert alone.fingerprint == among.fingerprint == OLD.fingerprint
    assert among.log10_p == pytest.approx(alone.log10_p + math.log10(3))
    assert tw.detect(marked, [NEW, UNUSED]).fingerprint is None


def test_the_command_names_the_owners_key_for_a_recipients_copy():
    release(OLD, "old")
    command = "detect", "old/acme", *BOTH, "--recipient", "acme"
    assert f"owner.key ({OLD.fingerprint})" in tabwm(*command).out
    done = tabwm(*command, "--quick", "--json", "--report", "r.html")
    assert (done.json["fingerprint"], done.json["from_sample"]) == (OLD.fingerprint, True)
    assert (done.err, NEW.fingerprint in Path("r.html").read_text()) == ("", False)


@pytest.mark.slow
def test_several_keys_lose_no_way_to_search():
    marked = changed(tw.embed(orders(), OLD), lambda x: x * 1.7 + 3)
    alone, among = (tw.detect(marked, keys, rescaled=True) for keys in (OLD, [NEW, OLD]))
    assert among.log10_p == pytest.approx(alone.log10_p + math.log10(2))


@pytest.mark.parametrize("verb", ["detect", "trace"])
def test_false_alarms_under_several_keys_on_tied_data(verb):
    """Unpaid, a hundred keys would raise the rate far above this alpha."""
    counted, trials, alpha, alarms = tw.tally(tied(400)), 40, 0.1, 0
    for trial in range(trials):
        keys = [key_number(100 * trial + number) for number in range(100)]
        names = [["acme"]] if verb == "trace" else []
        alarms += bool(getattr(tw, verb)(counted, keys, *names, alpha=alpha))
    assert alarms <= most_by_chance(trials, alpha)


def test_trace_over_rotated_keys_and_several_ledgers():
    release(OLD, "old", ledger="file.jsonl")
    release(NEW, "new", ["acme", "globex", "initech"])
    ledgers, leak = ["file.jsonl", tw.Ledger("ledger")], pq.read_table("old/globex")[:200]
    (alone,) = tw.trace(leak, OLD, ledger="file.jsonl")
    with pytest.warns(tw.TabwmWarning, match=f"no copy from the key '{UNUSED.fingerprint}'"):
        accused = tw.trace(leak, [NEW, UNUSED, OLD], ledger=ledgers)
    assert [(a.recipient, a.fingerprint) for a in accused] == [("globex", OLD.fingerprint)]
    assert [copy.output for copy in accused[0].releases] == ["old/globex"]
    assert accused[0].log10_p == pytest.approx(alone.log10_p + math.log10(5 / 2))
    assert OLD._secret not in pickle.dumps(accused)
    assert pickle.loads(pickle.dumps(accused)) == accused

    done = tabwm("trace", "new/acme", *BOTH, "--ledger", "ledger", "--ledger", "file.jsonl")
    assert (done.status, done.err, f"new.key ({NEW.fingerprint})" in done.out) == (0, "", True)
    (by_name,) = tw.trace(leak, [NEW, OLD], ["acme", "globex"], PLAN)
    assert by_name.log10_p == pytest.approx(alone.log10_p + math.log10(2))


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"key": []}, "keys is empty"), ({"key": [OLD, "x"]}, "a Key"), ({"ledger": []}, "is empty")],
)
def test_bad_lists(options, cause):
    with pytest.raises(tw.TabwmError, match=cause):
        tw.trace(TABLE, **{"key": OLD, "ledger": "ledger"} | options)


@pytest.mark.parametrize("ledger", ["ledger/", "ledger"])
@pytest.mark.parametrize("is_dataset", [False, True])
def test_the_very_file_names_its_copy_alone(ledger, is_dataset):
    for week in range(3):
        if is_dataset:
            write_parts(f"in{week}")
        table = orders(1000, seed=week)
        pq.write_table(table, f"in{week}/more.parquet" if is_dataset else f"in{week}")
        release(OLD, f"week{week}", source=f"in{week}", ledger=ledger)
    shutil.move("week1/acme", "leak")
    (accused,) = tw.trace("leak", OLD, ledger=ledger)
    assert ([c.output for c in accused.releases], accused.is_exact_copy) == (["week1/acme"], True)
    assert "the very file" in tabwm("trace", "leak", "--key", "owner.key", "--ledger", ledger).out
    (accused,) = tw.trace(pq.read_table("leak"), OLD, ledger=ledger)
    assert (len(accused.releases), accused.is_exact_copy) == (3, False)


def test_the_very_file_clears_a_recipient_whose_copy_was_its_source():
    release(OLD, "first", ["acme"], plan=tw.fit(TABLE, ["price"]))
    release(OLD, "second", ["globex"], "first/acme", plan=tw.fit(TABLE, ["score"]))
    assert len(tw.trace(pq.read_table("second/globex"), OLD, ledger="ledger")) == 2
    with pytest.warns(tw.TabwmWarning, match="also carries the mark of 'acme'"):
        assert [a.recipient for a in tw.trace("second/globex", OLD, ledger="ledger")] == ["globex"]


def test_the_very_file_without_proof_is_told_of_but_accuses_nobody():
    pq.write_table(TABLE.select(["score"])[:5], "tiny")
    release(OLD, "tiny-out", source="tiny", plan=tw.fit(TABLE, ["score"]))
    release(NEW, "new")
    for leak, why in (("tiny-out/acme", "too weak"), ("new/acme", NEW.fingerprint)):
        with pytest.warns(tw.TabwmWarning, match=f"byte for byte.*'acme'.*{why}"):
            assert tw.trace(leak, OLD, ledger="ledger") == []


def test_a_leak_of_another_size_is_not_hashed(monkeypatch):
    release(OLD, "out")
    pq.write_table(pq.read_table("out/acme").take(np.arange(500)), "leak")
    monkeypatch.delattr(hashing, "digest_of_file")
    assert tw.trace("leak", OLD, ledger="ledger")[0].recipient == "acme"


def test_a_named_pipe_is_not_read_again_for_its_hash():
    os.mkfifo("pipe")
    Path("ledger").write_text("")
    tabwm("trace", "pipe", *BOTH, "--ledger", "ledger", "--evidence", "b").assert_refused("pipe")
