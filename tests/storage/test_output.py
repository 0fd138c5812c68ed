"""Bytes go out whole and in their order, whatever calls the system offers."""

import errno
import io
import os
import threading
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.parquet import tasks
from tabwm_fast.job import Job
from tabwm_fast.storage import output
from tests.support import orders


def shrunk_buffer():
    """pyarrow compresses into a large buffer, and then makes it shorter."""
    return pa.compress(bytes(10_000), "zstd")


@pytest.mark.parametrize("most", [None, 0, 5])
def test_buffers_are_written_whole_and_no_further(tmp_path, monkeypatch, most):
    if most is None:
        monkeypatch.delattr(os, "writev")
    else:
        monkeypatch.setattr(os, "writev", lambda to, parts: os.write(to, b"".join(parts)[:most]))
    buffers, stream = [b"abc", shrunk_buffer(), b"", memoryview(b"end")], io.BytesIO()
    with io.FileIO(tmp_path / "out", "w") as file:
        (sink := output.LocalSink("out", file)).write(buffers)
        sink.sync()
    output.Sink("a pipe", stream).write(buffers)
    expected = b"abc" + shrunk_buffer().to_pybytes() + b"end"
    assert (tmp_path / "out").read_bytes() == stream.getvalue() == expected


def test_a_file_of_another_length_is_not_published(here, key, monkeypatch):
    pq.write_table(orders(), "in.parquet")
    monkeypatch.setattr(os, "writev", lambda to, parts: os.write(to, b"".join([*parts, b"stray"])))
    with pytest.raises(tw.TabwmError, match="cannot write out: it took"):
        tw.embed_file("in.parquet", "out", key)
    assert sorted(os.listdir()) == ["in.parquet", "owner.key"]


def test_a_later_part_waits_for_an_earlier_one():
    stream, second_is_in = io.BytesIO(), threading.Event()
    queue = output._OrderedWriter(output.Sink("memory", stream))

    def work(number):
        if number == 0:
            second_is_in.wait()
        queue.hand_in(number, [b"%d" % number])
        second_is_in.set()

    list(Job(2).map(work, range(4)))
    assert stream.getvalue() == b"0123"


def test_a_mount_that_only_appends(here, key, monkeypatch):
    """As object stores are mounted: no writes at a position, no links, no truncating, no sync."""

    def not_offered(*_):
        raise OSError(errno.EOPNOTSUPP, "Operation not supported")

    class Appending(io.FileIO):
        seek = truncate = not_offered

    pq.write_table(orders(30_000), "in.parquet", 5000)
    monkeypatch.setattr(tasks, "TASK_BYTES", 20_000)
    tw.embed_file("in.parquet", "on a disk", key)
    for name in ("pwrite", "pwritev", "link", "fsync", "posix_fadvise"):
        monkeypatch.setattr(os, name, not_offered)
    monkeypatch.setattr(output, "_WRITE_BACK_BYTES", 1000)
    monkeypatch.setattr(output, "create", lambda path: Appending(path, "x"))
    tw.embed_file("in.parquet", "on a mount", key, threads=3)
    assert Path("on a mount").read_bytes() == Path("on a disk").read_bytes()


@pytest.mark.parametrize("calls_that_work", [0, 3])
def test_where_the_system_will_not_copy_the_bytes_are_the_same(
    here, key, monkeypatch, calls_that_work
):
    table = orders(30_000)
    pq.write_table(table.append_column("id2", table["id"]), "in.parquet", 5000)
    monkeypatch.setattr(tasks, "_LONG_COPY", 1000)
    tw.embed_file("in.parquet", "by the system", key)
    sendfile, calls = os.sendfile, []

    def failing(target, source, start, count):
        calls.append(start)
        if len(calls) > calls_that_work:
            raise OSError(errno.EINVAL, "Invalid argument")
        return sendfile(target, source, start, min(count, 100))

    monkeypatch.setattr(os, "sendfile", failing)
    tw.embed_file("in.parquet", "by us", key)
    assert len(calls) > calls_that_work
    assert Path("by us").read_bytes() == Path("by the system").read_bytes()
