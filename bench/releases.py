"""Time a release beside separate runs, and other sources."""

from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import tabwm_fast as tw
from bench import data
from bench.commands import KEY, beside, main, process, tabwm

TEN = [f"r{number}" for number in range(10)]
STREAM = """
import sys, deltalake, pyarrow.dataset as ds, tabwm_fast as tw
table = {source}
for _ in tw.embed(table, tw.Key.load("key")): pass
"""


def release(source, names, *more):
    Path("names").write_text("\n".join(names))
    return tabwm("embed", source, "out/{recipient}", "--recipients", "names", *more)


def copies():
    source = data.workload("mixed")

    def separately(*more):
        return [tabwm("embed", source, f"out/{n}", "--recipient", n, *more) for n in TEN]

    yield beside("10 copies of mixed", lambda: release(source, TEN), "10 commands", separately)
    book = "--ledger", "out/ledger"
    yield beside(
        "the same with a ledger",
        lambda: release(source, TEN, *book),
        "10 commands with a ledger",
        lambda: separately(*book),
    )
    yield beside(
        "the same by `tw.release`, with no ledger",
        lambda: tw.release(source, "out/{recipient}", KEY, TEN),
        "10 calls of `embed_file`",
        lambda: [tw.embed_file(source, f"out/{n}", KEY.for_recipient(n)) for n in TEN],
    )
    for workload, count in (("100 MB", 100), ("1 MB", 2000)):
        path, names = data.workload(workload), list(map(str, range(count)))
        yield beside(
            f"{count:,} copies of {workload} of mixed",
            lambda path=path, names=names: release(path, names),
            "as many calls",
            lambda path=path, names=names: [
                tw.embed_file(path, f"out/{n}", KEY.for_recipient(n)) for n in names
            ],
            rounds=1,
        )


def sources():
    import deltalake

    source = data.workload("mixed")
    file = pq.ParquetFile(source)
    rows = pa.RecordBatchReader.from_batches(file.schema_arrow, file.iter_batches())
    deltalake.write_deltalake("delta", rows)
    for label, opened in (
        ("a `Dataset`", f"ds.dataset({str(source)!r})"),
        ("a `Dataset` five times the size", f"ds.dataset([{str(source)!r}] * 5)"),
        ("a `DeltaTable`", "deltalake.DeltaTable('delta')"),
    ):
        scan = f"import deltalake, pyarrow.dataset as ds\nt = {opened}\n"
        scan += "for _ in t.scan() if hasattr(t, 'scan') else t.to_batches(): pass"
        yield beside(
            f"mixed as {label}, planned, marked and read",
            lambda opened=opened: process(STREAM.format(source=opened)),
            "one scan",
            lambda scan=scan: process(scan),
            rounds=1,
        )


main(__doc__, "releases", copies, sources)
