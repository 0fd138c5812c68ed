"""A copy for each recipient, from one pass over the source."""

import hashlib
import io
import json
import os
import sys
import uuid
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tabwm_fast as tw
from tabwm_fast.formats.parquet import tasks
from tabwm_fast.model.key import recipient_names
from tabwm_fast.pipeline import dataset, release, writing
from tabwm_fast.pipeline.ledger import writing as ledger_writing
from tests.clusters import PARTS, files_in, write_parts
from tests.counting import Counting
from tests.nests import NAMED, nests
from tests.support import orders, tabwm

NAMES, KEY = ["acme", "globex", "initech"], ("--key", "owner.key")
SOURCES = {
    "in.parquet": lambda path: pq.write_table(orders(), path, row_group_size=700),
    "split.parquet": lambda path: pq.write_table(
        orders(), path, use_dictionary=False, use_byte_stream_split=["score"], compression="zstd"
    ),
    "in.csv": lambda path: pyarrow.csv.write_csv(orders(), path),
    "in.arrow": lambda path: pyarrow.feather.write_feather(orders(), path, chunksize=700),
    "folder": write_parts,
}


@pytest.fixture(autouse=True)
def export(here):
    SOURCES["in.parquet"]("in.parquet")
    Path("names").write_text("\n".join(NAMES))


def content(path):
    return files_in(path) if os.path.isdir(path) else Path(path).read_bytes()


def sha256(path):
    if not os.path.isdir(path):
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    listing = "".join(f"{sha256(Path(path, name))}  {name}\n" for name in PARTS)
    return hashlib.sha256(listing.encode()).hexdigest()


def lines(path="ledger"):
    return list(map(json.loads, Path(path).read_text().splitlines()))


@pytest.mark.sweep(quick=4)
@pytest.mark.parametrize("small_steps", [False, True])
@pytest.mark.parametrize("source", SOURCES)
def test_each_copy_is_what_a_run_of_its_own_writes(key, monkeypatch, source, small_steps):
    SOURCES[source](source)
    if small_steps:
        for module, name in (
            (tasks, "TASK_BYTES"),
            (tasks, "SPLIT_FROM"),
            (dataset, "SMALL_FILE_BYTES"),
        ):
            monkeypatch.setattr(module, name, 4096)
        monkeypatch.setattr("tabwm_fast.formats.text.encoding.BLOCK_BYTES", 20_000)
        monkeypatch.setattr(release, "AT_ONCE", 2)
    reports = tw.release(source, f"a/{{recipient}}/{source}", key, NAMES, ledger="l/l", threads=3)
    assert [(r.recipient, r.path) for r in reports] == [(n, f"a/{n}/{source}") for n in NAMES]
    for name, report, line in zip(NAMES, reports, lines("l/l"), strict=True):
        alone = tw.embed_file(source, f"{name}-{source}", key.for_recipient(name))
        assert content(report.path) == content(f"{name}-{source}")
        assert (report.rows, report.columns, report.plan) == (3000, alone.columns, alone.plan)
        assert (line["recipient"], line["output"], line["rows"]) == (name, report.path, 3000)
        assert (line["source_sha256"], line["output_sha256"]) == (
            sha256(source),
            sha256(report.path),
        )
    assert not list(Path().rglob("*.tabwm-partial"))


def test_nested_columns_too(key):
    pq.write_table(nests(), "nests.parquet")
    plan = tw.fit("nests.parquet", NAMED)
    for resume in (False, True):
        reports = tw.release(
            "nests.parquet", "{recipient}.parquet", key, NAMES, plan, resume=resume
        )
    assert all(report.files_kept for report in reports)
    assert pq.read_table("initech.parquet").equals(
        tw.embed(pq.read_table("nests.parquet"), key.for_recipient("initech"), plan)
    )


@pytest.mark.parametrize("source", ["in.parquet", "in.csv", "folder"])
def test_the_source_is_read_once(here, key, monkeypatch, source):
    monkeypatch.setattr("tabwm_fast.job.CACHE_BYTES", 0)
    SOURCES[source](source)
    plan, read = tw.fit(source), []
    for count in (1, 10):
        counting, names = Counting(here), map(str, range(count))
        tw.release(
            source, f"{count}/{{recipient}}", key, names, plan, filesystem=counting.filesystem
        )
        read.append(counting.bytes_read)
    assert read[1] == read[0]


def test_a_pipe(key, monkeypatch):
    monkeypatch.setattr(release, "AT_ONCE", 1)
    SOURCES["in.csv"]("in.csv")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content("in.csv"))))
    tw.release("-", "{recipient}.csv", key, NAMES, ledger="ledger")
    assert {line["source_sha256"] for line in lines()} == {sha256("in.csv")}
    assert all(tw.detect(f"{name}.csv", key.for_recipient(name)) for name in NAMES)


def test_an_object_store(store, key):
    store.filesystem.create_dir(bucket := uuid.uuid4().hex)
    pq.write_table(orders(), f"{bucket}/in/part.parquet", filesystem=store.filesystem)
    for source, target in (("in/part.parquet", "{recipient}.parquet"), ("in", "out/{recipient}")):
        ends = (store.uri(f"{bucket}/{path}") for path in (source, target))
        assert (
            tabwm("embed", *ends, *KEY, "--recipients", "names", "--ledger", "ledger").status == 0
        )
    assert "out/globex/_SUCCESS" in store.names(bucket)
    assert "dummysecret" not in Path("ledger").read_text()
    with store.filesystem.open_input_file(f"{bucket}/globex.parquet") as file:
        assert lines()[1]["output_sha256"] == hashlib.sha256(file.read()).hexdigest()
    (accused,) = tw.trace(store.uri(f"{bucket}/out/globex"), key, ledger="ledger")
    assert ([release.line for release in accused.releases], accused.is_exact_copy) == ([5], True)
    (accused,) = tw.trace(store.uri(f"{bucket}/out/globex/part.parquet"), key, ledger="ledger")
    assert [release.line for release in accused.releases] == [2]
    marked = pq.read_table(f"{bucket}/globex.parquet", filesystem=store.filesystem)
    (accused,) = tw.trace(marked, key, ledger="ledger")
    assert [release.line for release in accused.releases] == [2, 5]


def test_awkward_names(key):
    names = ["Acme, Inc.", "Acme Inc", "../x", "/etc/x", "..", "a\\b", "CON", "acme", "Acme"]
    names += ["_hidden", "-rf", "x" * 400, "x" * 401, "株式会社", "a.gz", "%41*?", "{recipient}"]
    paths = [r.path for r in tw.release("in.parquet", "out/{recipient}", key, names, ledger="l")]
    assert sorted(os.listdir("out")) == sorted(map(os.path.basename, paths))
    assert sorted(os.listdir()) == ["in.parquet", "l", "names", "out", "owner.key"]
    assert (paths[0], paths[13]) == ("out/Acme_Inc~c40fac9c", "out/株式会社")
    assert [tw.trace(path, key, ledger="l")[0].recipient for path in paths] == names


@given(st.lists(st.text("aAßsSéÉe\u0301./_~ -\0İi1", max_size=4).filter(str.strip), min_size=1))
def test_no_two_names_share_a_file(names):
    stems = release.stems_of(names := recipient_names(names))
    assert len({stem.casefold() for stem in stems}) == len(names)
    assert all(stem[0].isalnum() and not {*stem} & {*"/\0 "} for stem in stems)


def failing_after(monkeypatch, count, module, name):
    real, calls = getattr(module, name), []

    def fail(*arguments, **options):
        if len(calls) == count:
            raise KeyboardInterrupt
        calls.append(None)
        return real(*arguments, **options)

    monkeypatch.setattr(module, name, fail)


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("source", ["in.parquet", "in.csv", "folder"])
@pytest.mark.parametrize("dies_in", ["writing", "recording"])
def test_resume_finishes_the_rest(key, source, dies_in):
    SOURCES[source](source)
    whole = tw.release(source, "whole/{recipient}", key, NAMES)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(release, "AT_ONCE", 2)
        patch.setattr(dataset, "SMALL_FILE_BYTES", 0)
        if dies_in == "writing":
            failing_after(patch, 14 if source == "folder" else 2, writing, "open_output")
        else:
            failing_after(patch, 1, ledger_writing, "append_line")
        with pytest.raises(KeyboardInterrupt):
            tw.release(source, "out/{recipient}", key, NAMES, ledger="ledger", threads=1)
    visible = sorted(name for name in os.listdir("out") if not name.startswith("."))
    assert visible == NAMES[:2]
    assert all(content(f"out/{name}") == content(f"whole/{name}") for name in visible)
    command = (
        "embed",
        source,
        "out/{recipient}",
        *KEY,
        "--recipients",
        "names",
        "--ledger",
        "ledger",
    )
    tabwm(*command).assert_refused("--resume")
    if source != "folder":
        Path("out/.initech.0123abcd.tabwm-partial").write_text("left by a kill")
    for _ in range(2):
        assert "Kept" in tabwm(*command, "--resume").out
    assert files_in("out") == files_in("whole")
    found = [(line["recipient"], line["rows"], line["output_sha256"]) for line in lines()]
    assert found == [(r.recipient, 3000, sha256(r.path)) for r in whole]


def test_resume_refuses_another_plan_or_source(key):
    plan = tw.release("in.parquet", "{recipient}.pq", key, NAMES, ledger="ledger")[0].plan
    with pytest.raises(tw.TabwmError, match="this key and plan"):
        tw.release("in.parquet", "{recipient}.pq", key, NAMES, tw.fit(orders(), m=50), resume=True)
    pq.write_table(orders().set_column(1, "region", orders()["region"][::-1]), "in.parquet")
    with pytest.raises(tw.TabwmError, match="another source"):
        tw.release("in.parquet", "{recipient}.pq", key, NAMES, plan, ledger="ledger", resume=True)
    assert len(lines()) == 3


@pytest.mark.parametrize("source", ["in.parquet", "folder"])
def test_a_misfit_leaves_no_copy(key, source):
    SOURCES[source](source)
    plan = tw.fit(pa.table({"price": orders()["price"].to_numpy() * 1e6 + 0.123}))
    with pytest.raises(tw.TabwmError, match="far smaller"):
        tw.release(source, "out/{recipient}", key, NAMES, plan, ledger="ledger")
    assert (os.listdir("out"), lines()) == ([], [])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("in.parquet out.parquet --recipients names", "{recipient}"),
        ("in.parquet - --recipients names", "{recipient}"),
        ("in.parquet {recipient}/../x --recipients names", "would both be"),
        ("in.parquet {recipient}.csv --recipients names", "ends in .parquet"),
        ("in.parquet {recipient}.parquet --recipient in --force", "the source itself"),
        ("in.parquet {recipient} --recipients names --recipient a", "not both"),
        ("in.parquet {recipient} --recipients empty", "no recipients"),
        ("in.parquet {recipient} --recipients names --force --resume", "pick one"),
        ("in.parquet out --ledger l", "--recipient"),
        ("in.parquet {recipient} --recipients names --ledger acme --force", "keep it elsewhere"),
        ("folder {recipient} --recipients names --ledger acme/l", "keep it elsewhere"),
        ("folder {recipient} --recipients names --ledger folder/l", "keep it elsewhere"),
        ("folder folder/{recipient} --recipients names", "inside the other"),
        ("in.parquet {recipient} --recipients names --ledger owner.key", "not a ledger"),
        ("in.parquet {recipient} --recipients names --ledger in.parquet", "not a ledger"),
        ("in.parquet {recipient} --recipients names --ledger folder", "cannot write the ledger"),
        ("in.parquet {recipient} --recipients names --ledger names/", "is a file"),
        ("in.parquet l/{recipient} --recipients names --ledger l/", "part of the ledger"),
        ("in.parquet {recipient} --recipients names --note x", "--ledger"),
        ("in.parquet {recipient} --recipients names --save-plan owner.key", "another kind"),
        ("in.parquet out --save-plan out", "of its own"),
        (
            "in.parquet {recipient} --recipients names --ledger l --columns region",
            "cannot be marked",
        ),
    ],
)
def test_a_refusal_comes_before_any_change(arguments, cause):
    write_parts("folder")
    Path("empty").write_text("\n")
    before = files_in(".")
    tabwm("embed", *arguments.split(), *KEY).assert_refused(cause)
    assert files_in(".") == before


def test_a_key_is_no_name():
    line = Path("owner.key").read_text()
    tabwm("embed", "in.parquet", "out", *KEY, "--recipient", line, "--ledger", "l").assert_refused(
        "is a key"
    )
    assert not Path("l").exists()


def test_a_ledger_is_never_overwritten():
    assert not tabwm("embed", "in.parquet", "one", *KEY, "--recipient", "a", "--ledger", "l").status
    tabwm("embed", "in.parquet", "l", *KEY, "--force").assert_refused("never overwritten")
    tabwm("embed", "in.parquet", "two", *KEY, "--save-plan", "l").assert_refused("another kind")
    assert [(line["recipient"], line["output"]) for line in lines("l")] == [("a", "one")]


@pytest.mark.parametrize(
    ("more", "paths"),
    [([], [None]), (["--recipient", "a"], ["a"]), (["--recipients", "names"], NAMES)],
)
def test_any_embed_can_save_its_plan(more, paths):
    target = "{recipient}" if more else "out"
    done = tabwm(
        "embed", "in.parquet", target, *KEY, *more, "-m", 200, "--save-plan", "p/p", "--json"
    )
    assert done.json["plan"] == json.loads(Path("p/p").read_text())
    assert tw.Plan.load("p/p") == tw.fit("in.parquet", m=200)
    copies = done.json.get("copies", [done.json])
    assert [copy["path"] for copy in copies] == paths
