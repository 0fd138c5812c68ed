"""Datasets marked by tasks, in threads, in a pool of processes and on Dask. Spark has its own."""

import multiprocessing
import os
import pickle
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from pyarrow import fs

import tabwm_fast as tw
from tabwm_fast.storage import output
from tests.clusters import PARTS, dying_once, files_in, write_parts
from tests.support import ROOT, key_number, orders


class AtOnce(Executor):
    """Runs each task `times` times on a pickled copy, as a cluster that retries would."""

    def __init__(self, times=1, before=lambda: None):
        self.times, self.before, self.sent = times, before, []

    def submit(self, *call):
        self.sent.append(pickle.dumps(call))
        self.before()
        for _ in range(self.times):
            function, *arguments = pickle.loads(self.sent[-1])
            result = function(*arguments)
        (future := Future()).set_result(result)
        return future


@pytest.fixture(autouse=True)
def expected(here, key):
    write_parts("in")
    return tw.embed_file("in", "local", key), files_in("local")


@pytest.mark.parametrize("times", [1, 2])
def test_tasks_write_the_same_files_and_report_however_often_they_run(key, expected, times):
    report = tw.embed_file("in", "out", key, executor=(executor := AtOnce(times)))
    assert files_in("out") == expected[1]
    assert len(executor.sent) == len(PARTS)
    assert report.to_dict() | {"seconds": 0} == expected[0].to_dict() | {"seconds": 0}


def test_two_attempts_at_the_same_moment_leave_one_whole_file(key, expected):
    class Twice(ThreadPoolExecutor):
        def submit(self, *call):
            spares.append(super().submit(*call))
            return super().submit(*call)

    spares = []
    with Twice(4) as executor:
        tw.embed_file("in", "out", key, executor=executor)
    assert len(spares) == len(PARTS)
    assert files_in("out") == expected[1]


def test_the_key_is_not_sent(key):
    tw.embed_file("in", "out", key, executor=(executor := AtOnce()))
    secret = key._secret
    for form in (secret, secret.hex().encode(), b"model.key"):
        assert not any(form in sent for sent in executor.sent)


def test_success_comes_after_every_task(key):
    seen = []
    tw.embed_file("in", "out", key, executor=AtOnce(before=lambda: seen.append(files_in("out"))))
    assert [len(files) for files in seen] == list(range(len(PARTS)))
    assert "_SUCCESS" in files_in("out")


def test_a_file_that_someone_else_put_there_is_not_replaced(key):
    def intrude():
        pq.write_table(orders(5), f"out/{PARTS[-1]}")

    with pytest.raises(tw.TabwmError, match="exists"):
        tw.embed_file("in", "out", key, executor=AtOnce(before=intrude))
    assert len(pq.read_table(f"out/{PARTS[-1]}")) == 5
    assert not os.path.exists("out/_SUCCESS")


def test_a_file_that_the_plan_does_not_suit_is_named(key, expected):
    table = orders()
    pq.write_table(table.set_column(3, "score", [table["id"].to_numpy() * 1e6]), f"in/{PARTS[2]}")
    with pytest.raises(tw.TabwmError, match=f"{PARTS[2]}.*'score'"):
        tw.embed_file("in", "out", key, expected[0].plan, executor=AtOnce())
    assert not files_in("out")


def test_the_warning_of_too_few_values_comes_back_from_the_tasks(key, expected):
    os.mkdir("few")
    for part in range(2):
        pq.write_table(orders(2, part), f"few/{part}.parquet")
    ways = {"here": None, "there": AtOnce()}
    here, there = (tw.embed_file("few", n, key, expected[0].plan, executor=ways[n]) for n in ways)
    assert there.warnings == here.warnings != ()


def test_workers_that_write_to_a_disk_of_their_own_are_noticed(key):
    def lose():
        Path("out", PARTS[0]).unlink(missing_ok=True)

    with pytest.raises(tw.TabwmError, match=f"{PARTS[0]}.*share"):
        tw.embed_file("in", "out", key, executor=AtOnce(before=lose))
    assert not os.path.exists("out/_SUCCESS")


def test_csv_and_arrow_files_a_glob_and_a_filesystem(key, here):
    os.mkdir("text")
    options = pyarrow.csv.WriteOptions(delimiter=";")
    pyarrow.csv.write_csv(table := orders().drop_columns("total"), "text/a.csv", options)
    with pa.ipc.new_file("text/b.arrow", table.schema) as writer:
        writer.write(table)
    how = {"filesystem": fs.SubTreeFileSystem(str(here), fs.LocalFileSystem())}
    for name in ("a*", "b*"):
        tw.embed_file(f"text/{name}", f"here/{name[0]}", key, **how)
        tw.embed_file(f"text/{name}", f"there/{name[0]}", key, executor=AtOnce(), **how)
    assert files_in("there") == files_in("here")
    assert len(files_in("here")) == 4


def test_on_s3(key, store, expected):
    store.filesystem.create_dir("tasks")
    tw.embed_file("in", store.uri("tasks/out"), key, executor=AtOnce(2))
    for name, content in expected[1].items():
        assert store.filesystem.open_input_file(f"tasks/out/{name}").read() == content


def test_a_single_file_is_marked_where_the_call_is_made(key):
    report = tw.embed_file(f"in/{PARTS[0]}", "one.parquet", key, executor=(executor := AtOnce()))
    assert (report.files, executor.sent) == (1, [])


def test_what_is_no_executor_is_refused(key):
    with pytest.raises(tw.TabwmError, match="SparkSession or a concurrent"):
        tw.embed_file("in", "out", key, executor=4)
    assert not os.path.exists("out")


@pytest.mark.slow
def test_a_pool_whose_worker_is_killed_can_be_resumed(key, expected, here, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    how, spawn = {"filesystem": dying_once(here)}, multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as pool, pytest.raises(tw.TabwmError, match="resume=True"):
        tw.embed_file("in", "out", key, executor=pool, **how)
    assert "_SUCCESS" not in (left := files_in("out"))
    assert sum(name.endswith("-partial") for name in left) == 1
    with ProcessPoolExecutor(1, spawn) as pool:
        with pytest.raises(tw.TabwmError, match="this key and plan"):
            tw.embed_file("in", "out", key_number(1), resume=True, executor=pool, **how)
        report = tw.embed_file("in", "out", key, resume=True, executor=pool, **how)
    assert (report.files_kept, report.files) == (2, len(PARTS) - 2)
    assert files_in("out") == expected[1]


@pytest.mark.slow
def test_dask_carries_on_when_a_worker_is_killed(key, expected, here, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(here)}
    with distributed.Client(n_workers=2, threads_per_worker=1, **local) as client:
        with pytest.raises(tw.TabwmError, match=r"client\.get_executor\(\)"):
            tw.embed_file("in", "out", key, executor=client)
        tw.embed_file("in", "out", key, filesystem=dying_once(here), executor=client.get_executor())
        assert (here / "died").exists()
        assert files_in("out") == expected[1]
        os.remove(f"out/{PARTS[1]}")
        report = tw.embed_file("in", "out", key, resume=True, executor=client.get_executor())
    assert report.files == 1
    assert files_in("out") == expected[1]


def test_nothing_is_written_after_a_misfit_was_cleaned_up(key, expected, monkeypatch):
    """Dask says that it has cancelled a task which is still running."""
    publish, has_failed = output._publish, threading.Event()

    class LikeDask(ThreadPoolExecutor):
        def submit(self, *call):
            task, promise = super().submit(*call), Future()
            task.add_done_callback(lambda _: promise.done() or promise.set_result(task.result()))
            promise.add_done_callback(lambda _: has_failed.set())
            return promise

    def late(temporary, path, *rest):
        if path.endswith(".parquet"):
            has_failed.wait()
            time.sleep(0.1)
        publish(temporary, path, *rest)

    table = orders()
    pq.write_table(table.set_column(3, "score", [table["id"].to_numpy() * 1e6]), f"in/{PARTS[1]}")
    monkeypatch.setattr(output, "_publish", late)
    with LikeDask(2) as executor, pytest.raises(tw.TabwmError, match=PARTS[1]):
        tw.embed_file("in", "out", key, expected[0].plan, executor=executor)
    assert not files_in("out")
