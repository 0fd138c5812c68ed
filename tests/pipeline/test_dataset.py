import os
import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.text import sniffing
from tabwm_fast.storage import output
from tests.clusters import files_in
from tests.support import key_number, orders, tabwm

PARTS = [
    f"region={region}/part-{i}.parquet" for region in ("east", "north", "south") for i in (0, 1)
]


def embed(*options, target="out"):
    return tabwm("embed", "in", target, "--key", "owner.key", *options)


@pytest.fixture(autouse=True)
def dataset(here):
    for seed, name in enumerate(PARTS):
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(orders(500, seed).drop_columns("region"), Path("in", name))
    for name in ("_SUCCESS", "_metadata", "_common_metadata", "region=east/.part-0.parquet.crc"):
        Path("in", name).write_bytes(b"stale")


def test_the_same_tree_comes_out_under_one_plan(key):
    report = tw.embed_file("in", "out", key)
    assert sorted(files_in("out")) == ["_SUCCESS", *PARTS]
    assert (report.files, report.rows, report.warnings) == (6, 3000, ())
    whole = pq.read_table("in")
    assert report.plan.columns == tw.fit(whole).columns
    assert pq.read_table("out").equals(tw.embed(whole, key, report.plan))


def test_success_is_written_last(key, monkeypatch):
    published, publish = [], output._publish
    monkeypatch.setattr(
        output, "_publish", lambda *a: (publish(*a), published.append(Path(a[1]).name))
    )
    Path("in/README.md").write_text("About")
    tw.embed_file("in", "out", key)
    assert published[6:] == ["README.md", "_SUCCESS"]


def test_detection_pools_files_that_prove_nothing_alone(key):
    marked = tw.embed(orders(60).select(["score"]), key, plan := tw.fit(orders(), ["score"]))
    os.mkdir("crumbs")
    for i in range(10):
        write = pq.write_table if i % 2 else pyarrow.csv.write_csv
        write(marked.slice(6 * i, 6), name := f"crumbs/{i}.{'parquet' if i % 2 else 'csv'}")
        assert not tw.detect(name, key, plan).detected
    pooled, whole = tw.detect("crumbs", key, plan), tw.detect(marked, key, plan)
    assert pooled.detected
    assert pooled.columns[0].green_pairs == whole.columns[0].green_pairs
    assert tw.detect("crumbs", key).detected


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("in/*/part-0.parquet", PARTS[::2]),
        ("in/**/*-1.*", PARTS[1::2]),
        ("in/region=[en]*", PARTS[:4]),
        ("in/region=east/*", ["part-0.parquet", "part-1.parquet"]),
    ],
)
def test_globs(key, pattern, names):
    tw.embed_file(pattern, "out", key)
    assert sorted(files_in("out")) == ["_SUCCESS", *names]


def test_a_glob_may_write_beside_its_files(key):
    assert tw.embed_file("in/region=east/*.parquet", "in/region=east/marked", key).files == 2


def test_a_partition_column_that_the_files_hold_is_left_alone():
    os.makedirs("by/price=1")
    pq.write_table(orders(), "by/price=1/000000_0")
    assert "partition" in {c.name: c.reason for c in tw.fit("by").skipped}["price"]


def test_other_files_are_copied_with_a_warning_but_never_a_key(key):
    Path("in/README.md").write_text("About")
    shutil.copy("owner.key", "in/notes.txt")
    warnings = tw.embed_file("in", "out", key).warnings
    assert files_in("out")["README.md"] == b"About"
    assert "notes.txt" not in files_in("out")
    assert "README.md" in warnings[0]
    assert "notes.txt" in warnings[1]


@pytest.fixture
def interrupted():
    assert embed().status == 0
    complete = files_in("out")
    for name in ("_SUCCESS", *PARTS[3:]):
        os.remove(f"out/{name}")
    Path("out/region=north/.part-1.parquet.0a1b2c3d.tabwm-partial").write_bytes(b"half")
    return complete


def test_resume_finishes_the_work_and_keeps_what_was_done(interrupted):
    embed().assert_refused("--resume", "--force")
    inode = os.stat(f"out/{PARTS[0]}").st_ino
    report = embed("--resume", "--json").json
    assert (report["files"], report["files_kept"]) == (3, 3)
    assert files_in("out") == interrupted
    assert os.stat(f"out/{PARTS[0]}").st_ino == inode


@pytest.mark.parametrize(
    "change",
    [["--key", "other.key"], ["--recipient", "acme"], ["-m", "100"], ["--exclude", "weight"]],
)
def test_resume_refuses_to_mix_keys_or_plans(interrupted, change):
    key_number(1).save("other.key")
    before = files_in("out")
    embed("--resume", *change).assert_refused("this key and plan")
    assert files_in("out") == before
    assert embed("--force", *change).status == 0
    assert files_in("out").keys() == interrupted.keys()


def test_force_does_not_leave_strangers_in_the_dataset(interrupted):
    pq.write_table(orders(), "out/old.parquet")
    embed("--force").assert_refused("old.parquet")


@pytest.mark.parametrize("target", ["in", "in/marked", "link/marked", ".", "in/region=east/../x"])
def test_a_destination_that_overlaps_the_source_is_refused(target):
    os.symlink("in", "link")
    before = files_in("in")
    embed("--force", target=target).assert_refused("inside the other")
    assert files_in("in") == before


@pytest.mark.parametrize(
    ("log", "kind"), [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg")]
)
def test_managed_tables_are_refused_but_can_be_searched(key, log, kind):
    tw.embed_file("in", "lake/data", key)
    Path("lake", log).parent.mkdir()
    Path("lake", log).write_text("{}")
    for ends in (
        ["lake", "out"],
        ["lake/data", "out"],
        ["in", "lake/more"],
        [f"in/{PARTS[0]}", "lake/data/x"],
    ):
        tabwm("embed", *ends, "--key", "owner.key").assert_refused(kind, "tabwm_fast.embed")
    assert tw.detect("lake", key).detected


def test_a_file_that_has_drifted_is_named_before_anything_is_written(key):
    plan = tw.fit("in")
    pq.write_table(orders().drop_columns(["region", "score"]), f"in/{PARTS[5]}")
    with pytest.raises(tw.TabwmError, match=f"{PARTS[5]}.*'score'"):
        tw.embed_file("in", "out", key, plan)
    assert not os.path.exists("out")


def test_the_report_says_when_much_could_not_be_marked(key):
    plan = tw.fit(table := orders())
    sparse = pa.array(table["weight"].to_numpy(), mask=table["id"].to_numpy() % 3 > 0)
    pq.write_table(table.set_column(4, "weight", sparse), "later.parquet")
    (warning,) = tw.embed_file("later.parquet", "out.parquet", key, plan).warnings
    assert "much of column 'weight'" in warning


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("suffix", [".csv", ""])
@pytest.mark.parametrize("verb", ["embed", "release", "detect"])
def test_each_csv_file_is_sniffed_once(key, monkeypatch, verb, suffix):
    """More files than stay open from one pass to the next, and a release of several passes."""
    os.mkdir("texts")
    for number in range(9):
        pyarrow.csv.write_csv(orders(200, number), f"texts/part-{number}{suffix}")
    heads, sniff = [], sniffing.sniff
    monkeypatch.setattr(
        sniffing, "sniff", lambda head, *rest: heads.append(head) or sniff(head, *rest)
    )
    monkeypatch.setattr("tabwm_fast.pipeline.release.AT_ONCE", 1)
    if verb == "embed":
        tw.embed_file("texts", "out", key)
    elif verb == "release":
        tw.release("texts", "out/{recipient}", key, ["a", "b"], ledger="ledger")
    else:
        assert not tw.detect("texts", key, rescaled=True)
    assert len(heads) == len(set(heads)) == 9
