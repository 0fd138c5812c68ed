"""One name means one file, however it is spelled and whoever serves it."""

import os
from pathlib import Path
from urllib.parse import quote

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.dirfs import DirFileSystem
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import fs

import tabwm_fast as tw
from tabwm_fast.storage.location import locate, path_below
from tabwm_fast.storage.uri import parse_uri, shown_as
from tests.support import orders

names = st.text("ab2F0 %@:#?=&+[]*;é価.", min_size=1, max_size=8).filter(lambda n: n.strip("."))
keys = st.lists(names, min_size=1, max_size=3).map("/".join)
detours = st.lists(st.sampled_from(["./", "sub/../", "link/", "/"]), max_size=3).map("".join)


def content():
    pq.write_table(orders(300), sink := pa.BufferOutputStream())
    return sink.getvalue().to_pybytes()


@pytest.fixture
def memory():
    yield (filesystem := fsspec.filesystem("memory"))
    filesystem.store.clear()
    filesystem.pseudo_dirs[:] = [""]


@given(keys, st.booleans())
@settings(max_examples=60)
def test_an_escaped_key_is_that_key_with_or_without_a_filesystem(store, name, is_given):
    found = locate(store.uri(f"bucket/{quote(name)}"), store.filesystem if is_given else None)
    assert found.path == f"bucket/{name}"
    assert "dummysecret" not in found.shown


@given(keys.filter(lambda name: "%" not in name), st.sampled_from(["", "id:se/cr+et@"]))
def test_a_key_as_it_is_listed_never_changes_the_bucket(name, credentials):
    uri = parse_uri(f"s3://{credentials}bucket/{name}?region=here")
    assert (uri.key(uri.path), uri.shown) == (f"bucket/{name}", f"s3://bucket/{name}")


@pytest.mark.parametrize(
    ("uri", "key", "shown"),
    [
        ("hdfs://node:8020/data/a@b", "/data/a@b", None),
        ("hdfs://me@node/data", "/data", None),
        ("viewfs://cluster/data", "/data", None),
        ("abfss://box@shop.dfs.core.windows.net/a", "box/a", None),
        ("wasbs://box@shop.blob.core.windows.net/a", "box/a", None),
        ("abfs://shop.blob.core.windows.net/box/a", "box/a", None),
        ("abfs://box/a", "box/a", None),
        (
            "abfs://shop:k/y=@127.0.0.1:1/box/a?enable_tls=false",
            "box/a",
            "abfs://127.0.0.1:1/box/a",
        ),
        (
            "abfs://box:k@shop.dfs.core.windows.net/a",
            "box/a",
            "abfs://box@shop.dfs.core.windows.net/a",
        ),
        ("gs://anonymous@bucket/part-?.csv", "bucket/part-?.csv", None),
    ],
)
def test_what_an_authority_adds_to_a_key(uri, key, shown):
    assert locate(uri, fs._MockFileSystem()).path == key
    assert shown_as(uri) == (shown or uri)


def test_a_filesystem_cannot_serve_another_account_or_drop_part_of_a_name():
    azure = fs.AzureFileSystem("shop", account_key="ZHVtbXk=", blob_storage_authority="127.0.0.1:1")
    assert locate("abfs://box@shop.dfs.core.windows.net/a", azure).path == "box/a"
    with pytest.raises(tw.TabwmError, match="account, shop"):
        locate("abfs://box@other.dfs.core.windows.net/a", azure)
    with pytest.raises(tw.TabwmError, match="%3F"):
        locate("s3://bucket/what?day=1.csv", fs._MockFileSystem())


def test_a_name_that_holds_an_escape_is_found_as_it_is_written(here):
    os.mkdir("at=12%3A00")
    assert locate(f"file://{here}/at=12%3A00/new").path == f"{here}/at=12%3A00/new"
    assert locate(f"file:{here}/at=13%3A00/100%").path == f"{here}/at=13:00/100%"
    os.mkdir("at=12:00")
    with pytest.raises(tw.TabwmError, match="both exist"):
        locate(f"file://{here}/at=12%3A00/new")


@given(names, detours, st.integers(0, 4), st.integers(0, 4))
@settings(max_examples=80)
def test_every_spelling_of_a_file_on_disk_is_that_file(tmp_path_factory, name, detour, one, other):
    folder = tmp_path_factory.mktemp("same")
    (folder / "sub").mkdir()
    (folder / "link").symlink_to(".")
    for each in (name, f"{name}~"):
        (folder / each).write_text("x")

    def spelled(way, path):
        return [
            lambda: locate(f"{folder}/{path}"),
            lambda: locate(f"file://{quote(f'{folder}/{path}')}"),
            lambda: locate(f"{folder}/{path}", fsspec.filesystem("file")),
            lambda: locate(path, fs.SubTreeFileSystem(str(folder), fs.LocalFileSystem())),
            lambda: locate(path.lstrip("/"), DirFileSystem(str(folder), fsspec.filesystem("file"))),
        ][way]()

    source = spelled(one, name)
    assert path_below(spelled(other, detour + name), source) == "."
    assert path_below(spelled(other, f"{detour}{name}~"), source) is None
    assert path_below(spelled(other, f"{detour}sub/{name}"), locate(folder)) == f"sub/{name}"


@pytest.mark.parametrize("spelling", ["in", "memory://in", "memory:///in", "/./in", "/a/../in"])
def test_a_source_in_fsspecs_memory_is_not_its_own_destination(memory, key, spelling):
    memory.pipe_file("/in", content())
    with pytest.raises(tw.TabwmError, match="source itself"):
        tw.embed_file("/in", spelling, key, force=True, filesystem=memory)


@pytest.mark.slow
@given(names)
@settings(max_examples=15)
def test_a_dataset_with_odd_names_through_fsspec(key, name):
    memory = fsspec.filesystem("memory")
    memory.store.clear()
    memory.pipe_file(f"/in[1]/x{name}/y{name}", content())
    memory.pipe_file("/out1/_SUCCESS", b"another's")
    for _ in range(2):
        tw.embed_file("memory://in[1]", "out[1]", key, force=True, filesystem=memory)
    written = f"/out[1]/x{name}/y{name}"
    assert sorted(memory.store)[1:] == sorted(["/out1/_SUCCESS", "/out[1]/_SUCCESS", written])
    assert tw.detect(written, key, filesystem=memory).detected
    memory.store.clear()


class Flat(fs.FSSpecHandler):
    """A store with no rename, and a hook that runs as each file is opened for writing."""

    def on_write(self):
        pass

    def move(self, src, dest):
        raise NotImplementedError

    def open_output_stream(self, path, metadata):
        self.on_write()
        return super().open_output_stream(path, metadata)


def test_a_store_without_a_rename(memory, key):
    memory.pipe({"/in": content(), "/out": b"old"})
    tw.embed_file("/in", "/out", key, force=True, filesystem=fs.PyFileSystem(Flat(memory)))
    assert sorted(memory.store) == ["/in", "/out"]
    assert tw.detect("/out", key, filesystem=memory).detected


@pytest.mark.parametrize(("source", "theirs"), [("/in/a", "/out"), ("/in", "/out/a")])
def test_a_destination_that_appears_during_the_run_is_kept(memory, key, source, theirs):
    memory.pipe_file("/in/a", content())
    (handler := Flat(memory)).on_write = lambda: memory.pipe_file(theirs, b"theirs")
    with pytest.raises(tw.TabwmError, match="exists"):
        tw.embed_file(source, "/out", key, filesystem=fs.PyFileSystem(handler))
    assert (sorted(memory.store), memory.cat_file(theirs)) == (["/in/a", theirs], b"theirs")


def test_a_source_that_is_rewritten_behind_fsspec(here, key):
    Path("in").write_bytes(content())
    (handler := Flat(fsspec.filesystem("file"))).on_write = lambda: os.utime("in", (1, 1))
    with pytest.raises(tw.TabwmError, match="changed while it was read"):
        tw.embed_file("in", "out", key, filesystem=fs.PyFileSystem(handler))
    assert sorted(os.listdir()) == ["in", "owner.key"]
