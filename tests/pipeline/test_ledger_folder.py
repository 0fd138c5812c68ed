"""A ledger that is a folder: many writers, no lock, and each plan stored once."""

import hashlib
import json
import os
import pickle
import shutil
import signal
import subprocess
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import tabwm_fast as tw
from tabwm_fast.pipeline import release
from tabwm_fast.pipeline.ledger import writing
from tabwm_fast.schemes.plan import merge_plans
from tests.clusters import files_in
from tests.support import TABWM, bars, delicate, events, orders, read_ledger, rows_plan, tabwm

KEY, NAMES = ("--key", "owner.key"), ["acme", "globex", "Zoë GmbH"]
TABLE = orders(1000)
PLAN = tw.fit(TABLE)


@pytest.fixture(autouse=True)
def source(here):
    pq.write_table(TABLE, "in.parquet")


def release_to(key, names=NAMES, plan=PLAN, **options):
    options = {"ledger": "ledger/", "force": "resume" not in options} | options
    return tw.release("in.parquet", "out/{recipient}", key, names, plan, **options)


def recipients(ledger="ledger"):
    return [copy.recipient for copy in tw.Ledger(ledger)]


def test_a_plan_is_stored_once_and_no_file_ever_changes(key):
    release_to(key, note="Contract 7")
    before = files_in("ledger")
    release_to(key, ["late"], ledger=Path("ledger"))
    assert before.items() < files_in("ledger").items()
    PLAN.save("plan.json")
    content = Path("plan.json").read_bytes()
    assert files_in("ledger/plans") == {f"{hashlib.sha256(content).hexdigest()}.json": content}
    assert len(os.listdir("ledger/copies")) == 2
    copies = list(tw.Ledger("ledger"))
    assert [(c.recipient, c.note) for c in copies] == [
        *((name, "Contract 7") for name in NAMES),
        ("late", None),
    ]
    for copy in copies:
        secret = key.for_recipient(copy.recipient)._secret
        assert copy.key_sha256 == hashlib.sha256(secret).hexdigest()
        assert copy.output_bytes == os.path.getsize(copy.output)
        assert secret.hex().encode() not in b"".join(files_in("ledger").values())


def test_the_command_lists_checks_and_hashes_ledgers_of_both_kinds(key):
    release_to(key, note="for \x1b[2J review")
    release_to(key, ["acme"], ledger="file.jsonl")
    listed = tabwm("ledger", "ledger", "file.jsonl", "--json").json
    lines = [*files_in("ledger/copies").values(), Path("file.jsonl").read_bytes()]
    hashes = sorted(hashlib.sha256(line).hexdigest() for line in b"".join(lines).splitlines())
    expected = hashlib.sha256("".join(f"{each}\n" for each in hashes).encode()).hexdigest()
    assert (listed["sha256"], listed["intact"], listed["plans"]) == (expected, True, 1)
    assert [copy["recipient"] for copy in listed["copies"]] == [*NAMES, "acme"]
    # Neither the order, nor a backup beside the ledger, nor a filter changes what is covered.
    shutil.copytree("ledger", "backup")
    done = tabwm("ledger", "file.jsonl", "backup", "ledger/", "--recipient", " acme")
    assert (done.status, done.out.count("out/acme"), "globex" in done.out) == (0, 2, False)
    assert expected in done.out
    assert r"for \x1b[2J review" in done.out
    tabwm("ledger", "absent/").assert_refused("no such folder")
    tabwm("ledger", "out").assert_refused("holds no ledger")
    # Each folder's plan is checked, though the others hold it too.
    next(Path("backup/plans").iterdir()).unlink()
    assert tabwm("ledger", "file.jsonl", "ledger", "backup").status == 1


def test_a_ledger_file_may_be_moved_into_a_folder(key):
    release_to(key, ["old"], ledger="ledger/old.jsonl")
    release_to(key, ["new"])
    assert recipients() == ["old", "new"]
    assert tw.trace("out/old", key, ledger="ledger")[0].recipient == "old"


def edit(path, old, new):
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new))


def keep_lines(path, *numbers):
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[number] for number in numbers))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda lines, _: edit(lines, b"out/acme", b"out/acne"), "broken at line 2"),
        (lambda lines, _: edit(lines, b"GmbH", b"AG"), "broken at line 3"),
        (lambda lines, _: edit(lines, b'"acme"', b"acme"), "broken at lines 1, 2"),
        (lambda lines, _: keep_lines(lines, 0, 1), "broken at line 2"),
        (lambda lines, _: keep_lines(lines, 1, 2), "broken at line 1"),
        (lambda lines, _: lines.write_bytes(lines.read_bytes()[:-20]), "broken at line 3"),
        (lambda lines, _: lines.with_name("x.jsonl").write_text("{}"), "not a ledger"),
        (lambda _, plan: edit(plan, b'"scale": ', b'"scale": 1'), "it was changed"),
        (lambda _, plan: plan.unlink(), "No such file"),
    ],
)
def test_damage_is_reported_and_hides_nobody(key, spoil, words):
    release_to(key)
    spoil(*(next(Path("ledger", name).iterdir()) for name in ("copies", "plans")))
    listed = tabwm("ledger", "ledger")
    assert (listed.status, words in listed.err) == (1, True), listed
    traced = tabwm("trace", "out/globex", *KEY, "--ledger", "ledger", "--json")
    assert (traced.status, traced.json["ledger"]["intact"], words in traced.err) == (0, False, True)
    # The damage may have taken the line or the plan of the very copy that leaked.
    unmarked = tabwm("trace", "in.parquet", *KEY, "--ledger", "ledger")
    unmarked.assert_refused("may not have been sought")
    assert words in unmarked.err


def test_a_folder_with_no_line_left_names_the_damage(key):
    release_to(key)
    next(Path("ledger/copies").iterdir()).write_text("")
    tabwm("trace", "out/globex", *KEY, "--ledger", "ledger").assert_refused("broken at line 1")


def test_a_broken_ledger_file_only_warns_also_once_it_is_in_a_folder(key):
    release_to(key, ledger="old.jsonl")
    keep_lines(Path("old.jsonl"), 1, 2)
    Path("ledger").mkdir()
    shutil.copy("old.jsonl", "ledger")
    for ledger in ("old.jsonl", "ledger"):
        traced = tabwm("trace", "out/acme", *KEY, "--ledger", ledger)
        assert (traced.status, "a copy may be missing" in traced.err) == (1, True), traced


def test_a_lost_plan_gives_no_all_clear_and_the_next_run_restores_it(key):
    release_to(key)
    next(Path("ledger/plans").iterdir()).write_text("")
    tabwm("trace", "in.parquet", *KEY, "--ledger", "ledger").assert_refused("have been sought")
    release_to(key, ["late"])
    assert tabwm("trace", "in.parquet", *KEY, "--ledger", "ledger").status == 1


def test_a_folder_that_git_has_checked_out_on_windows(key):
    release_to(key)
    before = read_ledger("ledger").summary()
    for path in Path("ledger").glob("*/*"):
        edit(path, b"\n", b"\r\n")
    Path("ledger/README.md").write_text("Who got what")
    assert read_ledger("ledger").summary() == before


def test_plans_that_share_their_columns_are_searched_as_whole_ones_are(key):
    tables = [orders(seed=1), bars(), delicate(), orders(seed=2), bars(seed=1), delicate(seed=1)]
    for plan in map(tw.fit, tables):
        for path in ("ledger/", "file"):
            tw.Ledger(path).record(key, "acme", plan)

    def merged(path):
        ledger = read_ledger(path)
        return merge_plans([ledger.plans[copy.plan_sha256] for copy in ledger.releases])

    assert merged("ledger") == merged("file")
    columns = [column for plan in read_ledger("ledger").plans.values() for column in plan.columns]
    assert len(set(map(id, columns))) < len(columns)


def test_a_secret_plan_is_its_owners_alone(key):
    tw.Ledger("ledger/").record(key, "acme", rows_plan(events(8000)))
    assert [path.stat().st_mode & 0o077 for path in Path("ledger").glob("*/*")] == [0, 0]


@pytest.mark.parametrize("path", ["ledger/", "ledger"])
def test_copies_made_in_memory(key, path):
    ledger = tw.Ledger(path)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: ledger.record(key, "acme", PLAN), range(8)))
    pickle.loads(pickle.dumps(ledger)).record(key, " globex ", PLAN, note="Download 9", rows=300)
    assert Counter(recipients(path)) == {"acme": 8, "globex": 1}
    leak = tw.embed(TABLE[:300], key.for_recipient("globex"), PLAN)
    (accused,) = tw.trace(
        leak.rename_columns(list("abcdefg")[: leak.num_columns]), key, ledger=ledger
    )
    (copy,) = accused.releases
    assert (copy.recipient, copy.note, copy.rows, copy.output) == (
        "globex",
        "Download 9",
        300,
        None,
    )
    pq.write_table(leak, "leak")
    done = tabwm("trace", "leak", *KEY, "--ledger", path, "--report", "r.html")
    assert (done.err, "Download 9" in done.out) == ("", True)
    assert "Download 9" in Path("r.html").read_text()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"key": "owner.key"}, "must be a Key"),
        ({"recipient": " "}, "not blank"),
        ({"plan": None}, "fit"),
        ({"plan": tw.fit(TABLE.select(["region"]))}, "nothing can be marked"),
        ({"note": 7}, "must be text"),
        ({"note": "see tabwm-key-v1:00"}, "holds a key"),
        ({"rows": -1}, "whole number"),
    ],
)
def test_what_cannot_be_recorded(key, change, cause):
    with pytest.raises(tw.TabwmError, match=cause):
        tw.Ledger("ledger/").record(**{"key": key, "recipient": "a", "plan": PLAN} | change)
    assert not Path("ledger").exists()


def test_the_tables_filesystem_does_not_move_a_local_ledger(key):
    memory, root = MemoryFileSystem(), f"/{uuid.uuid4().hex}"
    memory.put("in.parquet", f"{root}/in.parquet")
    ends = f"{root}/in.parquet", f"{root}/out/{{recipient}}"
    for ledger, name in (("ledger/", "a"), (f"memory://{root}/ledger/", "b")):
        tw.release(*ends, key, [name], ledger=ledger, filesystem=memory)
    remote = tw.Ledger(f"{root}/ledger", filesystem=memory)
    assert (recipients(), [copy.recipient for copy in remote]) == (["a"], ["b"])


def test_finished_copies_are_recorded_when_a_later_one_fails(key, monkeypatch):
    def fail_on_the_third(recorder, copy, totals, record=release._Recorder.record):
        if copy.recipient == NAMES[2]:
            raise KeyboardInterrupt
        record(recorder, copy, totals)

    with monkeypatch.context() as patch:
        patch.setattr(release._Recorder, "record", fail_on_the_third)
        with pytest.raises(KeyboardInterrupt):
            release_to(key)
    assert recipients() == NAMES[:2]
    for _ in range(2):
        release_to(key, resume=True)
    assert recipients() == NAMES


def embed_command(names, target, ledger):
    Path(listed := f"names-{names[0]}").write_text("\n".join(names))
    return [*TABWM, "embed", "in.parquet", target, *KEY, "--recipients", listed, "--ledger", ledger]


def kill_once(command, is_under_way):
    with subprocess.Popen(command) as process:
        while not is_under_way():
            assert process.poll() is None
        process.send_signal(signal.SIGKILL)


@pytest.fixture
def bucket(store):
    store.filesystem.create_dir(name := uuid.uuid4().hex)
    yield name
    store.refuses = lambda request: False


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_kill_loses_no_line_after_resume(store, bucket, is_remote):
    names = [f"r{number}" for number in range(300)]
    ledger = store.uri(f"{bucket}/ledger/") if is_remote else "ledger/"
    command = embed_command(names, "out/{recipient}", ledger)
    kill_once(command, lambda: os.path.exists("out/r20"))
    assert len(recipients(ledger)) < len(names)
    assert tabwm(*command[len(TABWM) :], "--resume").status == 0
    assert Counter(recipients(ledger)) == Counter(names)
    assert tabwm("ledger", ledger).status == 0


def test_two_processes_write_to_one_folder_in_a_store(store, bucket, key):
    ledger, plan = store.uri(f"{bucket}/ledger/"), store.uri(f"{bucket}/plans/plan.json")
    names = [[f"{host}{number}" for number in range(12)] for host in "ab"]
    commands = [
        embed_command(own, store.uri(f"{bucket}/out/{{recipient}}"), ledger) for own in names
    ]
    commands[0] += ["--save-plan", plan]
    processes = [subprocess.Popen(c, stdout=subprocess.PIPE, text=True) for c in commands]
    printed = [process.communicate()[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0]
    listed = tabwm("ledger", store.uri(f"{bucket}/ledger"), "--json")
    assert Counter(c["recipient"] for c in listed.json["copies"]) == Counter(names[0] + names[1])
    assert (listed.status, len(store.names(f"{bucket}/ledger/plans"))) == (0, 1)

    assert tw.Plan.load(plan) == PLAN
    leak, bundle = store.uri(f"{bucket}/out/b7"), store.uri(f"{bucket}/evidence.zip")
    options = "--ledger", ledger, "--plan", plan, "--report", "r.html", "--evidence", bundle
    traced = tabwm("trace", leak, *KEY, *options, "--json")
    assert [(a["recipient"], a["is_exact_copy"]) for a in traced.json["accused"]] == [("b7", True)]
    assert tabwm("check", bundle, leak).status == 0
    absent = tabwm("detect", leak, *KEY, "--plan", store.uri(f"{bucket}/absent"))
    absent.assert_refused("cannot read the plan")
    texts = [*printed, listed.out, traced.out, traced.err, absent.err, repr(tw.Ledger(ledger))]
    assert "dummysecret" not in json.dumps(texts) + Path("r.html").read_text()


def test_a_store_takes_a_file_only_now_and_then(store, bucket, key, monkeypatch):
    monkeypatch.setattr(release, "AT_ONCE", 1)
    for seconds, files in ((1e9, 1), (0, 3)):
        monkeypatch.setattr(writing, "_SECONDS_BETWEEN_UPLOADS", seconds)
        release_to(key, ledger=store.uri(f"{bucket}/{files}/"))
        assert len(store.names(f"{bucket}/{files}/copies")) == files


def test_a_store_that_cannot_take_the_ledger_is_refused_before_any_copy(store, bucket, key):
    with pytest.raises(tw.TabwmError, match=r"local file.*end it with /"):
        release_to(key, ledger=store.uri(f"{bucket}/ledger.jsonl"))
    tw.Ledger(ledger := store.uri(f"{bucket}/ledger/")).record(key, "acme", PLAN)
    store.refuses = lambda request: request["REQUEST_METHOD"] in ("PUT", "POST")
    with pytest.raises(tw.TabwmError, match="cannot write"):
        release_to(key, ledger=ledger)
    assert not Path("out").exists()
    store.refuses = lambda request: request["PATH_INFO"].endswith(".jsonl")
    assert tabwm("ledger", ledger).status == 1
