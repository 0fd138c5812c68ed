import gc
import os
import time
import uuid

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from pyarrow import fs

import tabwm_fast as tw
from tabwm_fast.formats.parquet import writer
from tabwm_fast.storage import output
from tabwm_fast.storage.location import locate
from tabwm_fast.storage.output import open_output
from tests.support import orders, python, tabwm_process


@pytest.fixture
def bucket(store):
    store.filesystem.create_dir(name := uuid.uuid4().hex)
    pq.write_table(orders(), f"{name}/in.parquet", filesystem=store.filesystem)
    yield name
    store.refuses = lambda request: False


def test_uris_on_the_command_line(here, store, bucket, key):
    source, target = store.uri(f"{bucket}/in.parquet"), store.uri(f"{bucket}/out.parquet")
    done = tabwm_process("embed", source, target, "--key", "owner.key")
    assert done.returncode == 0, done.stderr
    assert pq.read_table(f"{bucket}/out.parquet", filesystem=store.filesystem).equals(
        tw.embed(orders(), key)
    )
    assert (
        tabwm_process("detect", target, "--key", "owner.key", "--report", "r.html").returncode == 0
    )
    again = tabwm_process("embed", source, target, "--key", "owner.key")
    assert b"--force" in again.stderr
    assert b"dummysecret" not in done.stdout + again.stderr + (here / "r.html").read_bytes()
    assert sorted(os.listdir()) == ["owner.key", "r.html"]


def test_a_filesystem_argument_and_a_local_end(here, store, bucket, key):
    given = {"filesystem": store.filesystem}
    tw.embed_file(f"s3://{bucket}/in.parquet", (here / "down.parquet").as_uri(), key, **given)
    tw.embed_file("down.parquet", store.uri(f"{bucket}/up.parquet"), key)
    assert tw.detect(f"{bucket}/up.parquet", key, **given).detected
    assert tw.detect(
        "up.parquet", key, filesystem=fs.SubTreeFileSystem(bucket, store.filesystem)
    ).detected
    with pytest.raises(tw.TabwmError, match="no such file"):
        tw.detect(f"{bucket}/absent.parquet", key, **given)


def test_datasets_globs_and_resuming(store, bucket, key):
    given = {"filesystem": store.filesystem}
    for day in (1, 2):
        with store.filesystem.open_output_stream(f"{bucket}/in/day={day}/part.csv") as file:
            pyarrow.csv.write_csv(orders(500, day), file)
    store.refuses = lambda request: (
        request["REQUEST_METHOD"] != "HEAD" and "out/day=2/" in request["PATH_INFO"]
    )
    with pytest.raises(tw.TabwmError, match="cannot write"):
        tw.embed_file(f"{bucket}/in", f"{bucket}/out", key, threads=1, **given)
    assert store.names(f"{bucket}/out") == ["day=1/part.csv"]
    store.refuses = lambda request: False
    assert tw.embed_file(f"{bucket}/in", f"{bucket}/out", key, resume=True, **given).files_kept == 1
    assert store.names(f"{bucket}/out") == ["_SUCCESS", "day=1/part.csv", "day=2/part.csv"]
    assert tw.detect(store.uri(f"{bucket}/out/*/*.csv"), key).columns[-1].cells == 1000


def wide(store, bucket, change=lambda table: table):
    blobs = pa.array([os.urandom(150) for _ in range(200_000)])
    table = change(orders(200_000)).append_column("blob", blobs)
    pq.write_table(table, f"{bucket}/wide.parquet", 50_000, filesystem=store.filesystem)
    return f"{bucket}/wide.parquet"


def test_detection_reads_ranges_and_only_those_it_needs(store, bucket, key):
    plan = tw.fit(orders(), ["score"])
    path = wide(store, bucket, lambda table: tw.embed(table, key, plan))
    store.requests.clear()
    assert tw.detect(path, key, plan, filesystem=store.filesystem).columns[0].cells > 170_000
    ranges = [
        r["HTTP_RANGE"].removeprefix("bytes=").split("-")
        for r in store.requests
        if r["REQUEST_METHOD"] == "GET"
    ]
    assert (
        sum(int(last) - int(first) for first, last in ranges)
        < store.filesystem.get_file_info(path).size / 5
    )


def test_writing_waits_for_a_slow_upload(store, bucket, monkeypatch):
    monkeypatch.setattr(output, "_MOST_UNSENT_BYTES", 20 << 20)
    store.refuses = lambda request: "partNumber" in request["QUERY_STRING"] and time.sleep(0.2)
    store.requests.clear()
    with open_output(locate(f"{bucket}/large", store.filesystem), force=False) as sink:
        for _ in range(40):
            sink.write([bytes(1 << 20)])
        unsent = pa.total_allocated_bytes()
        parts = [r for r in store.requests if "partNumber" in r["QUERY_STRING"]]
    assert (
        sum(
            int(part.get("HTTP_X_AMZ_DECODED_CONTENT_LENGTH", part.get("CONTENT_LENGTH")))
            for part in parts
        )
        == 40 << 20
    )
    assert unsent - pa.total_allocated_bytes() < 20 << 20


@pytest.mark.parametrize("fault", ["a part is refused", "the work fails"])
def test_a_failed_upload_leaves_the_old_object_or_none(store, bucket, key, fault, monkeypatch):
    source, old = wide(store, bucket), store.filesystem.get_file_info(f"{bucket}/in.parquet").size
    if fault == "a part is refused":
        store.refuses = lambda request: "partNumber=2" in request["QUERY_STRING"]
    else:
        monkeypatch.setattr(writer, "new_footer", lambda *_: open("/absent/file"))  # noqa: SIM115
    for name in ("new.parquet", "in.parquet"):
        with pytest.raises(tw.TabwmError):
            tw.embed_file(source, f"{bucket}/{name}", key, force=True, filesystem=store.filesystem)
    gc.collect()
    assert store.names(bucket) == ["in.parquet", "wide.parquet"]
    assert store.filesystem.get_file_info(f"{bucket}/in.parquet").size == old


def test_a_failed_upload_is_not_completed_when_the_program_exits(store, bucket):
    code = """
import sys, tabwm_fast as tw
from tabwm_fast.formats.parquet import writer
writer.new_footer = lambda *_: 1 / 0
try:
    tw.embed_file(sys.argv[1], sys.argv[2], tw.Key.generate())
except ZeroDivisionError:
    print("failed")
"""
    assert (
        python(code, store.uri(wide(store, bucket)), store.uri(f"{bucket}/out.parquet")) == "failed"
    )
    assert store.names(bucket) == ["in.parquet", "wide.parquet"]


def put(store, path, content=b""):
    with store.filesystem.open_output_stream(path) as file:
        file.write(content)


def read(store, path):
    with store.filesystem.open_input_stream(path) as file:
        return file.read()


def once_at(store, is_the_moment, action):
    def watch(request):
        if is_the_moment(request):
            store.refuses = lambda request: False
            action()

    store.refuses = watch


def test_an_object_that_is_replaced_within_the_second_by_one_of_its_size(store, bucket, key):
    old = read(store, path := f"{bucket}/in.parquet")
    once_at(
        store,
        lambda request: (
            "out.parquet" in request["PATH_INFO"] and request["REQUEST_METHOD"] == "POST"
        ),
        lambda: put(store, path, old.replace(b"north", b"NORTH")),
    )
    with pytest.raises(tw.TabwmError, match="changed while it was read"):
        tw.embed_file(path, f"{bucket}/out.parquet", key, filesystem=store.filesystem)
    assert store.names(bucket) == ["in.parquet"]


def test_an_object_that_appears_during_the_upload_is_kept(store, bucket, key):
    path = f"{bucket}/out.parquet"
    once_at(store, lambda r: r["REQUEST_METHOD"] == "POST", lambda: put(store, path, b"theirs"))
    with pytest.raises(tw.TabwmError, match="exists"):
        tw.embed_file(f"{bucket}/in.parquet", path, key, filesystem=store.filesystem)
    assert read(store, path) == b"theirs"


def test_objects_that_stand_for_folders(store, bucket, key):
    put(store, f"{bucket}/in/day=1/a", read(store, f"{bucket}/in.parquet"))
    for marker in ("in", "in/day=1", "in/day=1_$folder$", "out", "out/day=1", "out/_$folder$"):
        put(store, f"{bucket}/{marker}")
    report = tw.embed_file(store.uri(f"{bucket}/in"), store.uri(f"{bucket}/out/"), key)
    assert (report.files, report.warnings) == (1, ())
    assert tw.detect(store.uri(f"{bucket}/out"), key).detected


def test_one_server_under_two_names_is_one_store(store, bucket, key):
    source = store.uri(f"{bucket}/in.parquet")
    with pytest.raises(tw.TabwmError, match="source itself"):
        tw.embed_file(source, source.replace("us-east-1", "eu-west-1"), key, force=True)
