"""A ledger's line is true of the bytes that were read and written, or it is not written."""

import os
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.engines import engine_for
from tabwm_fast.job import Job
from tabwm_fast.pipeline import dataset, release, writing
from tabwm_fast.pipeline.release import marks_in_first_rows
from tabwm_fast.storage import locks
from tests.clusters import PARTS, files_in, write_parts
from tests.support import key_number, most_by_chance, orders, read_ledger, tied, under_key

pytestmark = pytest.mark.usefixtures("here")
TABLE = orders(6000)
PLAN = tw.fit(TABLE)


def write(table, source):
    if source == "folder":
        os.makedirs(source, exist_ok=True)
        for number in range(2):
            pq.write_table(table[number * 3000 :][:3000], f"folder/{number}.parquet")
    else:
        (pyarrow.csv.write_csv if source == "in.csv" else pq.write_table)(table, source)


def with_last_cell_changed(name, value):
    cells = pa.array([*TABLE[name].to_pylist()[:-1], value], TABLE[name].type)
    return TABLE.set_column(TABLE.column_names.index(name), name, cells)


def recorded():
    return [line.recipient for line in read_ledger("ledger").releases]


@pytest.mark.parametrize("ledger", ["ledger", None])
@pytest.mark.parametrize(("column", "value"), [("price", 77.77), ("region", "west")])
@pytest.mark.parametrize("source", ["in.parquet", "in.csv", "folder"])
def test_resume_sees_one_changed_cell_at_the_end_of_the_source(key, source, column, value, ledger):
    write(TABLE, source)
    tw.release(source, "out/{recipient}", key, ["a"], PLAN, ledger="ledger")
    before = files_in("out")
    write(with_last_cell_changed(column, value), source)
    with pytest.raises(tw.TabwmError, match=r"another source.*--force"):
        tw.release(source, "./out/{recipient}", key, ["b", "a"], PLAN, ledger=ledger, resume=True)
    assert (files_in("out"), recorded()) == (before, ["a"])


@pytest.mark.parametrize(
    "spoil", [lambda b: b[:-1], lambda b: b + b"\n", lambda b: b[:-2] + b"x\n"]
)
def test_resume_does_not_keep_a_copy_that_was_spoiled_since(key, spoil):
    write(TABLE, "in.csv")
    tw.release("in.csv", "a.csv", key, ["a"], PLAN, ledger="ledger")
    Path("a.csv").write_bytes(spoil(Path("a.csv").read_bytes()))
    with pytest.raises(tw.TabwmError, match="--force"):
        tw.release("in.csv", "a.csv", key, ["a"], PLAN, ledger="ledger", resume=True)


@pytest.mark.parametrize("source", ["in.parquet", "folder"])
def test_a_copy_that_the_ledger_vouches_for_is_not_marked_again(key, source, monkeypatch):
    write(TABLE, source)
    tw.release(source, "out/{recipient}", key, ["a"], PLAN, ledger="ledger")
    monkeypatch.delattr("tabwm_fast.pipeline.writing.open_to_compare")
    again = tw.release(
        source, "./out/{recipient}", key, ["a", "b"], PLAN, ledger="ledger", resume=True
    )
    assert [bool(report.files_kept) for report in again] == [True, False]
    assert recorded() == ["a", "b"]


def once_writing_begins(monkeypatch, act):
    output, pending = writing.OutputDirectory.output, [act]

    def acting_first(directory, *how):
        while pending:
            pending.pop()()
        return output(directory, *how)

    monkeypatch.setattr(writing.OutputDirectory, "output", acting_first)


@pytest.mark.parametrize("has_flock", [True, False])
def test_a_second_run_is_kept_out_of_a_folder_that_is_being_written(key, monkeypatch, has_flock):
    write_parts("in")
    tw.embed_file("in", "alone", key.for_recipient("a"))
    if not has_flock:
        monkeypatch.setattr(locks, "fcntl", None)

    def intrude():
        with pytest.raises(tw.TabwmError, match="another run"):
            tw.release("in", "./out/a", key_number(1), ["a"], ledger="ledger", force=True)
        with pytest.raises(tw.TabwmError, match="another run"):
            tw.embed_file("in", "out/a/", key_number(1), force=True)

    once_writing_begins(monkeypatch, intrude)
    tw.release("in", "out/{recipient}", key, ["a"], ledger="ledger", force=True, threads=1)
    assert (files_in("out/a"), os.listdir("out"), recorded()) == (files_in("alone"), ["a"], ["a"])


def test_where_nothing_can_be_locked_a_copy_that_was_mixed_is_not_recorded(key, monkeypatch):
    @contextmanager
    def unlocked(_):
        yield False

    def mixed(directory, totals, finish=writing.OutputDirectory.finish):
        finish(directory, totals)
        pq.write_table(orders(), f"out/{PARTS[0]}")

    write_parts("in")
    write_parts("out")
    monkeypatch.setattr(writing, "destination_locked", unlocked)
    monkeypatch.setattr(writing.OutputDirectory, "finish", mixed)
    with pytest.raises(tw.TabwmError, match="changed while it was written"):
        tw.release("in", "out", key, ["a"], ledger="ledger", force=True)
    assert recorded() == []


@pytest.mark.parametrize("small_file_bytes", [0, dataset.SMALL_FILE_BYTES])
@pytest.mark.parametrize("keeps_its_time", [False, True])
def test_a_file_that_changes_after_it_was_hashed(
    key, monkeypatch, small_file_bytes, keeps_its_time
):
    """Small files are marked together, by another route."""
    write_parts("in")
    last, digest = Path("in", PARTS[-1]), release._Recorder._digest

    def changing_after(*arguments):
        result, before = digest(*arguments), last.stat()
        Path("new").write_bytes(last.read_bytes().replace(b"north", b"NORTH"))
        if keeps_its_time:
            os.utime("new", ns=(before.st_atime_ns, before.st_mtime_ns))
        os.replace("new", last)
        return result

    monkeypatch.setattr("tabwm_fast.job.CACHE_BYTES", 0)
    monkeypatch.setattr(dataset, "SMALL_FILE_BYTES", small_file_bytes)
    monkeypatch.setattr(release._Recorder, "_digest", changing_after)
    with pytest.raises(tw.TabwmError, match=f"{PARTS[-1]} changed while it was read"):
        tw.release("in", "out/{recipient}", key, ["a"], ledger="ledger")
    assert recorded() == []


@pytest.mark.parametrize("source", ["a.parquet", "saved again.csv", "folder"])
def test_releasing_a_recipients_copy_warns_of_their_mark(key, source):
    write(TABLE, "in.parquet")
    first = tw.release("in.parquet", "{recipient}.parquet", key, ["a", "b"], ledger="ledger")
    assert [report.warnings for report in first] == [(), ()]
    copy = pq.read_table("a.parquet")
    pyarrow.csv.write_csv(copy[100:], "saved again.csv")
    write(copy, "folder")
    own, other = tw.release(source, "next/{recipient}", key, ["a", "c"], ledger="ledger")
    assert not any("carries the mark" in warning for warning in own.warnings)
    assert "the source carries the mark of 'a' already" in other.warnings[-1]
    (unmarked,) = tw.release("in.parquet", "d.parquet", key, ["d"], ledger="ledger")
    assert unmarked.warnings == ()


def test_that_warning_is_rarely_given_of_unmarked_tied_data(key, monkeypatch):
    pq.write_table(table := tied(400), "in.parquet")
    names, trials, alpha = list("abcde"), 150, 0.02
    plan = tw.release("in.parquet", "{recipient}", key, names, ledger="ledger")[0].plan
    ledger, source, alarms = read_ledger("ledger"), engine_for(table, Job()), 0
    monkeypatch.setattr("tabwm_fast.pipeline.release._ALPHA", alpha)
    for owner in map(key_number, range(trials)):
        alarms += bool(marks_in_first_rows(source, plan, owner, under_key(ledger, owner)))
    assert alarms <= most_by_chance(trials, alpha)
