"""A program that uses every verb in its working folder, for systems on which pytest is not run.

It needs only the core dependencies. Its argument is the folder of the golden files.
"""

import contextlib
import hashlib
import io
import json
import os
import shutil
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import tabwm_fast as tw
from tabwm_fast.cli import run

GOLDEN = Path(sys.argv[1])
KEY, PLAN = ("--key", GOLDEN / "v1.key"), ("--plan", GOLDEN / "v2-ladder.json")
ORIGINAL, MARKED = (pq.read_table(GOLDEN / f"v2-{name}.parquet") for name in ("original", "ladder"))
NAMES = ["acme", "Zoë GmbH", "株式会社"]


def tabwm(*arguments, status=0):
    with contextlib.redirect_stdout(printed := io.StringIO()):
        assert run([*map(str, arguments), "--json"]) == status, arguments
    return json.loads(printed.getvalue() or "null")


def mark_files():
    for codec in ("snappy", "zstd", "gzip"):
        pq.write_table(ORIGINAL, f"{codec}.parquet", 500, compression=codec)
        tabwm("embed", f"{codec}.parquet", "out.parquet", *KEY, *PLAN, "--force")
        assert pq.read_table("out.parquet").equals(MARKED)
    with pa.ipc.new_file("in.arrow", ORIGINAL.schema) as writer:
        writer.write(ORIGINAL)
    tabwm("embed", "in.arrow", "out.arrow", *KEY, *PLAN)
    assert pa.ipc.open_file(Path("out.arrow").read_bytes()).read_all().equals(MARKED)
    # Polars writes its text as views, and its categories as dictionaries.
    text = pa.array(["a"] * len(ORIGINAL))
    with_views = ORIGINAL.append_column("view", text.cast(pa.string_view()))
    with_views = with_views.append_column("category", text.dictionary_encode())
    with pa.ipc.new_stream("in.arrows", with_views.schema) as writer:
        writer.write(with_views)
    tabwm("embed", "in.arrows", "out.arrows", *KEY, *PLAN)
    streamed = pa.ipc.open_stream(Path("out.arrows").read_bytes()).read_all()
    assert streamed.drop_columns(["view", "category"]).equals(MARKED)
    for name in ("out.csv", "out.csv.zst"):
        tabwm("embed", GOLDEN / "v2-original.csv", name, *KEY, *PLAN)
        with pa.input_stream(name) as written:
            assert written.read() == (GOLDEN / "v2-ladder.csv").read_bytes()
        tabwm("detect", name, *KEY)
    tabwm("embed", "in.arrow", "out.arrow", *KEY, status=2)
    tabwm("detect", "in.arrow", *KEY, status=1)
    tabwm("verify", "gzip.parquet", "out.parquet", *PLAN)


def mark_folders():
    for day in (1, 2):
        os.makedirs(f"données/day={day}")
        pq.write_table(ORIGINAL, f"données/day={day}/part.parquet")
    sources = ["données/", f"données{os.sep}", os.path.abspath("données"), "données/*/*.parquet"]
    sources += [os.path.join("données", "**", "*.parquet"), Path("données").absolute().as_uri()]
    for number, source in enumerate(sources):
        target = os.path.join("copies", str(number))
        assert tabwm("embed", source, target, *KEY, *PLAN)["files"] == 2
        assert pq.ParquetFile(f"{target}/day=2/part.parquet").read().equals(MARKED)
        tabwm("detect", target + os.sep, *KEY)
    os.remove(f"{target}/day=1/part.parquet")
    assert tabwm("embed", source, target, *KEY, *PLAN, "--resume")["files_kept"] == 1
    tabwm("verify", "données", target, *PLAN)
    tabwm("embed", "données", os.path.join("données", "inside"), *KEY, status=2)


def release_and_trace():
    Path("names").write_text("\r\n".join(NAMES), "utf-16", newline="")
    options = *KEY, "--recipients", "names", "--ledger", os.path.join("records", "ledger")
    for source in ("données", "zstd.parquet"):
        target = os.path.join("released", source, "{recipient}")
        copies = tabwm("embed", source, target, *options)["copies"]
        tabwm("embed", source, target, *options, "--resume")
    key = tw.Key.load(KEY[1])
    with ThreadPoolExecutor(2) as pool:
        ends = "zstd.parquet", "released/at once/{recipient}"
        runs = [
            pool.submit(tw.release, *ends, key, [f"{run}{n}" for n in range(5)], ledger=options[-1])
            for run in "xy"
        ]
        assert [len(each.result()) for each in runs] == [5, 5]
    leak = pq.read_table(copies[-1]["path"])
    pyarrow.csv.write_csv(leak.rename_columns(list(map(str, range(leak.num_columns)))), "leak.csv")
    traced = tabwm("trace", "leak.csv", *KEY, *options[-2:], "--report", "report.html")
    assert [accused["recipient"] for accused in traced["accused"]] == NAMES[-1:]
    assert (traced["ledger"]["copies"], traced["ledger"]["intact"]) == (16, True)
    digest = hashlib.sha256(Path(copies[-1]["path"]).read_bytes()).hexdigest()
    assert digest in [line["output_sha256"] for line in traced["accused"][0]["releases"]]
    assert NAMES[-1] in Path("report.html").read_text("utf-8")


def use_a_ledger_folder_and_a_bundle():
    folder = "--ledger", os.path.join("records", "folder") + os.sep
    for name in NAMES[:2]:
        tabwm("embed", "zstd.parquet", "copy", *KEY, "--recipient", name, *folder, "--force")
    tw.Ledger(folder[1]).record(tw.Key.load(KEY[1]), "download", tw.fit("zstd.parquet"))
    listed = tabwm("ledger", folder[1], os.path.join("records", "ledger"))
    assert (len(listed["copies"]), listed["intact"]) == (19, True)
    tabwm("trace", "copy", *KEY, *folder, "--evidence", "evidence.zip")
    assert tabwm("check", "evidence.zip", "copy")["recipient"] == NAMES[1]


def mark_an_export():
    source, plan = GOLDEN / "v3-export-original", ("--plan", "export.json")
    tabwm("plan", source, "--tables", "--scheme", "events=rows", "--rate", 0.1, "-o", plan[1])
    tabwm("embed", source, "export", *KEY, *plan, "--strict")
    tabwm("verify", source, "export", *plan)
    found = tabwm("detect", os.path.join("export", "orders.csv"), *KEY, *plan)
    assert found["columns"][0]["table"] == "orders"


def search_other_formats():
    os.mkdir("leaks")
    cells = [(cell,) for cell in MARKED["gdp"].to_pylist()]
    Path("leaks/a.json").write_text(json.dumps([{"gdp": cell} for (cell,) in cells]))
    with contextlib.closing(sqlite3.connect("leaks/b.db")) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("CREATE TABLE t (gdp)")
        database.executemany("INSERT INTO t VALUES (?)", cells)
        database.commit()
        tabwm("detect", "leaks/b.db", *KEY)
    found = tabwm("detect", shutil.make_archive("leaks", "zip", "leaks"), *KEY)
    assert sorted(found["places"]) == ["a.json", "b.db: t"]
    Path("leaks/c.html").write_text("".join(f"<gdp>{cell}</gdp>\n" for (cell,) in cells))
    found = tabwm("detect", shutil.make_archive("leaks", "gztar", "leaks"), *KEY)
    assert sorted(found["places"]) == ["a.json", "b.db: t", "c.html"]


def use_the_other_verbs():
    tabwm("keygen", "new.key")
    assert b"\r" not in Path("new.key").read_bytes()
    pq.write_table(ORIGINAL.select(["gdp"])[:300], "small.parquet")
    tabwm("plan", "small.parquet", "-o", "plan.json")
    assert tw.Plan.load("plan.json") == tw.fit("small.parquet")
    (level,) = tabwm("stress", "small.parquet", "--key", "new.key", "-m", 1000)["levels"]
    assert level["outcomes"][0]["survived"]
    assert tabwm("warm")["compiled"] == 0


if __name__ == "__main__":
    tabwm("warm")
    mark_files()
    mark_folders()
    release_and_trace()
    use_a_ledger_folder_and_a_bundle()
    mark_an_export()
    search_other_formats()
    use_the_other_verbs()
    assert not [path for path in Path().rglob(".*") if "tabwm" in path.name]
    print("every verb works")
