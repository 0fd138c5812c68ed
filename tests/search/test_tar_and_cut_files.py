"""Tar archives, compressed text that is cut short, and formats that are not read."""

import gzip
import io
import os
import shutil
import tarfile
from pathlib import Path

import pyarrow as pa
import pyarrow.orc
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.compression import COMPRESSIONS
from tabwm_fast.formats.readonly import limits
from tests.layouts import sqlite_dump
from tests.search.test_containers import sqlite_with_rows_in_its_log, zipped
from tests.support import key_number, orders, tabwm

KEY, WITH_KEY = key_number(0), ("--key", "owner.key")
PLAIN = orders(20_000).select(["id", "price", "score"]).to_pandas()
MARKED = tw.embed(PLAIN, KEY)
BY_NAME = {compression.name: compression for compression in COMPRESSIONS}
pytestmark = pytest.mark.usefixtures("here")


def tarred(members, form=tarfile.PAX_FORMAT):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w", format=form) as archive:
        for name, member in members.items():
            (info := tarfile.TarInfo(name)).size = len(member)
            archive.addfile(info, io.BytesIO(member))
    return content.getvalue()


def saved(content):
    Path("leak").write_bytes(content)
    return "leak"


@pytest.mark.parametrize("compression", [None, *BY_NAME])
def test_a_tar_archive(compression):
    pack = BY_NAME[compression].compress if compression else bytes
    for frame, places in ((MARKED, ("../export/a.parquet",)), (PLAIN, ())):
        members = {"./README": b"Orders", "../export/a.parquet": frame[:500].to_parquet()}
        assert tw.detect(saved(bytes(pack(tarred(members)))), KEY).places == places
    tabwm("embed", "leak", "out", *WITH_KEY).assert_refused("tar archive", "unpack it")
    assert sorted(os.listdir()) == ["leak", "owner.key"]


def test_archives_inside_each_other():
    inner = tarred({"a.sql": sqlite_dump(MARKED[:500]).encode()}, tarfile.GNU_FORMAT)
    leak = saved(tarred({"b.zip": zipped({"c.tgz": gzip.compress(inner)})}))
    assert tw.detect(leak, KEY).places == ("b.zip: c.tgz: a.sql",)


def test_a_link_leads_to_nothing_outside():
    MARKED.to_csv("outside.csv")
    os.mkdir("folder")
    PLAIN[:100].to_csv("folder/plain.csv")
    os.symlink("plain.csv", "folder/inner.csv")
    assert not tw.detect(shutil.make_archive("leak", "tar", "folder"), KEY)
    os.symlink(Path("outside.csv").absolute(), "folder/link.csv")
    leak = shutil.make_archive("leak", "tar", "folder")
    tabwm("detect", leak, *WITH_KEY).assert_refused("link.csv", "the archive lacks")


def test_a_log_that_comes_before_its_database():
    os.mkdir("live")
    sqlite_with_rows_in_its_log()
    members = {name: Path("leak", name).read_bytes() for name in ("shop.db-wal", "shop.db")}
    Path("leak.tar").write_bytes(tarred(members))
    assert tw.detect("leak.tar", KEY).places == ("shop.db: orders",)


def test_the_limits_are_those_for_zip(monkeypatch):
    monkeypatch.setattr(limits, "_ALWAYS_ALLOWED", 2 << 20)
    monkeypatch.setattr(limits, "MOST_TABLES", 20)
    deep = b"1.5\n"
    for _ in range(4):
        deep = tarred({"inner.tar": deep})
    for content, limit in (
        (deep, "3 archives inside each other"),
        (gzip.compress(tarred({"a.csv": bytes(3 << 20)})), "2 MiB when unpacked"),
        (tarred(dict.fromkeys(map(str, range(21)), b"")), "20 members"),
    ):
        tabwm("detect", saved(content), *WITH_KEY).assert_refused(f"limit of {limit}")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("cut", ["in a member", "between members"])
def test_a_tar_archive_that_is_cut_short(pack, cut):
    for frame in (MARKED, PLAIN):
        first = frame.to_csv().encode()
        whole = tarred({"a.csv": first, "b.csv": first}, tarfile.USTAR_FORMAT)
        if cut == "in a member":
            saved((packed := pack(whole))[: len(packed) // 4])
        else:
            saved(pack(whole[: 512 + -(-len(first) // 512) * 512]))
        result = tabwm("detect", "leak", *WITH_KEY)
        assert (result.status, "cut short" in result.err) == (0 if frame is MARKED else 2, True)


TEXTS = {
    "CSV": lambda frame: frame.to_csv(quoting=1).encode(),
    "UTF-16": lambda frame: frame.to_csv().encode("utf-16"),
    "JSON": lambda frame: frame.to_json(orient="records").encode(),
    "SQL": lambda frame: sqlite_dump(frame).encode(),
}


@pytest.mark.parametrize(
    ("compression", "text"),
    [*((name, "CSV") for name in BY_NAME), *(("gzip", name) for name in list(TEXTS)[1:])],
)
def test_compressed_text_is_searched_as_far_as_it_goes(compression, text):
    for frame in (MARKED, PLAIN):
        content, pack = TEXTS[text](frame), BY_NAME[compression].compress
        # bzip2 gives nothing of a block that is cut, and its blocks are large.
        packed = bytes(pack(content[:200_000])) + bytes(pack(content[200_000:]))
        result = tw.detect(saved(packed[: len(packed) * 3 // 4 + 1]), KEY)
        assert result.detected == (frame is MARKED)
        assert "leak is cut short" in result.warnings[0]


def test_a_cut_file_in_a_folder_and_its_report():
    os.mkdir("folder")
    Path("folder/dump.sql.gz").write_bytes(gzip.compress(TEXTS["SQL"](MARKED))[:50_000])
    result = tabwm("detect", "folder", *WITH_KEY, "--report", "report.html")
    assert (result.status, result.err.count("cut short")) == (0, 1)


def test_damage_inside_a_stream_is_still_an_error():
    packed = bytearray(gzip.compress(TEXTS["CSV"](PLAIN)))
    packed[-6] ^= 1
    tabwm("detect", saved(packed), *WITH_KEY).assert_refused("CRC")


def written_by(write):
    write(content := io.BytesIO())
    return content.getvalue()


SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
NOT_READ = {
    "old Stata": (written_by(PLAIN[:9].to_stata), "read_stata"),
    "Stata": (written_by(lambda file: PLAIN[:9].to_stata(file, version=118)), "read_stata"),
    "SPSS": (b"$FL2@(#) IBM SPSS STATISTICS" + bytes(200), "read_spss"),
    "SAS": (SAS + bytes(200), "read_sas"),
    "transported SAS": (
        b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!" + b"0" * 30,
        "read_sas",
    ),
    "ORC": (written_by(lambda f: pyarrow.orc.write_table(pa.table(PLAIN[:900]), f)), "read_orc"),
    "Avro": (b"Obj\x01\x04\x14avro.codec" + bytes(200), "read_avro"),
    "PDF": (b"%PDF-1.7\n1 0 obj\n<< /Length 5 >>\n" + b"0.25 0.75 m\n" * 99, "pdftotext"),
}


@pytest.mark.parametrize("form", NOT_READ)
def test_a_format_that_is_not_read_is_named(form):
    content, way_out = NOT_READ[form]
    words = form.split()[-1], "convert it", way_out
    for packed in (content, gzip.compress(content), tarred({"a": content})):
        tabwm("detect", saved(packed), *WITH_KEY).assert_refused(*words)
    tabwm("embed", saved(content), "out", *WITH_KEY).assert_refused(*words)


def test_a_csv_file_may_start_as_such_a_format_does():
    for name in ("ORC", "ORCID", "Obj", "X"):
        leak = saved(MARKED[:200].rename(columns={"id": name}).to_csv(index=False).encode())
        assert tw.detect(leak, KEY).way == "key alone"
