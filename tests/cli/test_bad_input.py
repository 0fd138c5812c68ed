"""Each gets the right result, or one line that names the cause, with exit 2 and nothing lost."""

import os
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.parquet.footer import MAX_FOOTER_BYTES, Footer
from tabwm_fast.formats.parquet.thrift import integers, structs_at
from tabwm_fast.storage.input import InputFile
from tabwm_fast.storage.location import locate
from tabwm_kernels.parquet.thrift import I32
from tests.support import orders, outside, python, tabwm

KEY = ("--key", "owner.key")


@pytest.fixture(autouse=True)
def export(here):
    pq.write_table(orders(), "export.parquet", write_page_checksum=True)


def assert_every_verb_refuses(path, *words):
    before = sorted(os.listdir())
    tabwm("plan", path).assert_refused(*words)
    tabwm("embed", path, "out", *KEY).assert_refused(*words)
    tabwm("detect", path, *KEY).assert_refused(*words)
    tabwm("verify", path, path).assert_refused(*words)
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda content: b"", "it is empty"),
        (lambda content: content[:4], "truncated"),
        (lambda content: content[:-100], "truncated"),
        (lambda content: content[100:], "does not start as a .parquet file"),
        (lambda content: content[:100] + content[30_000:], "points outside"),
        (lambda content: content[:-2000] + b"\xff" * 1992 + content[-8:], "damaged"),
    ],
)
def test_spoiled_parquet(spoil, cause):
    Path("bad.parquet").write_bytes(spoil(Path("export.parquet").read_bytes()))
    assert_every_verb_refuses("bad.parquet", "bad.parquet", cause)


@pytest.mark.parametrize("name", ["uniform_encryption", "encrypt_columns_plaintext_footer"])
def test_encrypted_parquet(name):
    assert_every_verb_refuses(outside(f"parquet-testing/{name}.parquet.encrypted"), "is encrypted")


def test_other_kinds_of_file():
    with zipfile.ZipFile("book.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
    assert_every_verb_refuses("book.xlsx", "workbook", "CSV")
    Path("noise").write_bytes(np.random.default_rng(0).bytes(9999))
    assert_every_verb_refuses("noise", "not Parquet, Arrow IPC or text")
    assert_every_verb_refuses("absent.parquet", "no such file")
    os.mkdir("folder")
    assert_every_verb_refuses("folder", "holds no")


@pytest.mark.parametrize(
    "options", [{}, {"use_dictionary": False, "use_byte_stream_split": ["price"]}]
)
def test_a_failed_checksum_in_a_marked_column(options):
    pq.write_table(orders(), "bad.parquet", write_page_checksum=True, compression="none", **options)
    tw.fit("bad.parquet").save("plan")
    content = bytearray(Path("bad.parquet").read_bytes())
    content[Footer(InputFile(locate("bad.parquet"))).start[2] + 500] ^= 1
    Path("bad.parquet").write_bytes(content)
    assert_every_verb_refuses("bad.parquet", "checksum")
    tabwm("embed", "bad.parquet", "out", *KEY, "--plan", "plan").assert_refused("checksum")


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.csv.write_csv])
@pytest.mark.parametrize("rows", [0, 50], ids=["no rows", "all null"])
def test_tables_without_values(write, rows):
    write(pa.table({name: pa.nulls(rows, pa.float64()) for name in ("price", "score")}), "void")
    tabwm("embed", "void", "out", *KEY).assert_refused("nothing can be marked", "no numbers")
    result = tabwm("detect", "void", *KEY)
    assert (result.status, "nothing to test" in result.err) == (1, True)
    tw.fit(orders(), ["price"]).save("plan")
    result = tabwm("embed", "void", "out", *KEY, "--plan", "plan")
    if rows and write is pq.write_table:
        result.assert_refused("no cell of 'price' could be marked")
    else:  # A day without rows must not stop a daily job.
        assert result.status == tabwm("verify", "void", "out").status == 0


@pytest.mark.parametrize("write", [pq.write_table, pyarrow.csv.write_csv])
def test_repeated_names(write):
    columns = orders().select(["price", "score", "weight"]).columns
    write(pa.table(columns, ["x", "x", "y"]), "twice")
    tabwm("embed", "twice", "out", *KEY).assert_refused("2 columns are called 'x'", "--exclude")
    assert tabwm("embed", "twice", "out", *KEY, "--exclude", "x").status == 0
    assert tabwm("detect", "out", *KEY).status == tabwm("verify", "twice", "out").status == 0

    write(pa.table(columns, ["ab", "AB", "y"]), "cased")
    marked = tabwm("embed", "cased", "both", *KEY, "--json").json["columns"]
    assert [column["name"] for column in marked] == ["ab", "AB", "y"]
    assert len(tabwm("detect", "both", *KEY, "--json").json["columns"]) == 2
    assert len(tabwm("plan", "cased", "--columns", "AB", "--json").json["columns"]) == 1
    tabwm("plan", "cased", "--columns", "Ab").assert_refused("2 columns")


@pytest.mark.parametrize(
    "target", ["export.parquet", "./export.parquet", "soft", "hard", "folder/export.parquet"]
)
def test_the_source_is_never_the_destination(target):
    os.symlink("export.parquet", "soft")
    os.link("export.parquet", "hard")
    os.symlink(".", "folder")
    before = Path("export.parquet").read_bytes()
    tabwm("embed", "export.parquet", target, *KEY, "--force").assert_refused("source itself")
    assert Path("export.parquet").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("embed export.parquet out -m 0", "m must be"),
        ("embed export.parquet out -m many", "'many'"),
        ("embed export.parquet out --max-shift price", "NAME=AMOUNT"),
        ("embed export.parquet out --max-shift price=inf", "positive number"),
        ("embed export.parquet out --scheme stairs", "'ladder'"),
        ("embed export.parquet out --plan p -m 5", "tabwm plan"),
        ("embed export.parquet out --threads 0", "threads"),
        ("embed export.parquet out --resume", "for datasets"),
        ("embed export.parquet out --resume --force", "pick one"),
        ("embed export.parquet out --recipient=", "not blank"),
        ("embed export.parquet out.csv", ".parquet"),
        ("embed export.parquet out.xlsx", ".parquet"),
        ("embed export.parquet out.JSON", ".parquet"),
        ("embed export.parquet out.parquet.zst", ".parquet"),
        ("embed export.parquet out --recipient a --recipient=b", "once for each recipient"),
        ("detect export.parquet --recipient a --recipient b", "more than once"),
        ("detect export.parquet --plan a --plan b", "--plan was given more than once"),
        ("trace export.parquet --recipients a --recipients b", "in one file"),
        ("embed export.parquet absent/out", "No such file"),
        ("embed export.parquet . --force", "folder"),
        ("embed export.parquet /dev/null --force", "device"),
        ("embed export.parquet nowhere://out", "nowhere://out"),
        ("embed export.parquet", "DST"),
        ("detect export.parquet --alpha 2", "alpha"),
        ("detect export.parquet --alpha nan", "alpha"),
        ("detect export.parquet --test t", "'exact'"),
        ("detect export.parquet --plan absent", "absent"),
        ("detect export.parquet --plan export.parquet", "not valid JSON"),
        ("detect export.parquet --delimiter ::", "one ASCII character"),
        ("detect export.parquet --decimal x", "decimal mark"),
        ("detect export.parquet --encoding rot13", "not an encoding"),
        ("detect export.parquet --header-row -1", "header row"),
        ("detect export.parquet --report export.parquet", "another kind of file"),
        ("detect export.parquet --frobnicate", "--help"),
        ("trace export.parquet --recipients absent", "absent"),
        ("trace export.parquet --recipients export.parquet", "one name on each line"),
        ("stress export.parquet -m 1,x", "whole numbers"),
        ("frobnicate", "frobnicate"),
    ],
)
def test_nonsense_options(arguments, cause):
    tabwm(*arguments.split(), *KEY).assert_refused(cause)
    assert sorted(os.listdir()) == ["export.parquet", "owner.key"]


def write_with_a_huge_page(name, **options):
    pq.write_table(orders().select(["price"]), name, use_dictionary=False, **options)
    content = Path(name).read_bytes()
    header = structs_at(np.frombuffer(content, np.uint8), np.array([4]))
    # The larger size takes two more bytes, which come out of the page's body.
    stored = integers(header.field(3, I32).numbers - 2, I32)
    header = header.edit(2, integers(np.array([2**30]), I32)).edit(3, stored).encoded()
    Path(name).write_bytes(content[:4] + header + content[4 + len(header) :])


@pytest.mark.slow
def test_past_each_limit_the_refusal_needs_little_memory_or_time():
    with open("footer", "wb") as file:
        file.write(b"PAR1\0")
        file.seek(3 << 30)
        file.write((MAX_FOOTER_BYTES * 8).to_bytes(4, "little") + b"PAR1")
    nested = b"\x1c" * 10**6 + bytes(10**6 + 1)
    Path("nesting").write_bytes(b"PAR1" + nested + len(nested).to_bytes(4, "little") + b"PAR1")
    kind = pa.float64()
    for _ in range(110):
        kind = pa.struct({"a": kind})
    pq.write_table(pa.table({"x": pa.nulls(0, kind)}), "schema", store_schema=False)
    write_with_a_huge_page("page")
    write_with_a_huge_page("split", use_byte_stream_split=True)
    Path("line").write_bytes(b"a,b\n" + b"1" * (40 << 20))
    Path("columns").write_bytes(b"a," * 10**6 + b"\n")
    code = """
import resource, sys
import tabwm_fast as tw, tabwm_fast.formats.text.file
key = tw.Key.generate()
tw.detect("export.parquet", key, threads=1)
used = resource.getrusage(resource.RUSAGE_SELF)
resource.setrlimit(resource.RLIMIT_CPU, (int(used.ru_utime + used.ru_stime) + 20,) * 2)
for name in sys.argv[1:]:
    try:
        tw.detect(name, key, threads=1)
    except tw.TabwmError as error:
        print(error)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
assert int(peak.split()[1]) < 1 << 20, peak
"""
    names = ["footer", "nesting", "schema", "page", "split", "line", "columns"]
    refusals = python(code, *names).splitlines()
    assert [
        (name in line, "limit of" in line) for name, line in zip(names, refusals, strict=True)
    ] == [(True, True)] * len(names), refusals


def test_an_option_that_overrides_itself_is_not_dropped_in_silence():
    result = tabwm("plan", "export.parquet", "-m", "5", "-m50", "--json")
    assert result.json == tabwm("plan", "export.parquet", "-m", "50", "--json").json
    assert result.err == "warning: -m was given more than once; only the last was used\n"
    assert tabwm("plan", "export.parquet", "-m", "50", "-m", "50").err == ""
