"""What `scripts/fuzz.py` feeds its inputs to. Any input may be refused, but only by a TabwmError.

Each `try_` function returns whether the input was taken, which every seed must be.
"""

import contextlib
import gzip
import hashlib
import io
import json
import sqlite3
import tarfile
import zipfile

import duckdb
import fastparquet
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import tabwm_fast as tw
from tabwm_fast.audit.bundle import CLAIM
from tabwm_fast.audit.check import check
from tabwm_fast.formats.compression import COMPRESSIONS
from tabwm_fast.schemes.plan import marked_tables, plan_from_json
from tabwm_fast.search.loose.scanning import numbers_with_mark
from tabwm_fast.storage.location import locate
from tests.layouts import LAYOUTS
from tests.nests import nests
from tests.support import ROOT, delicate, events, key_number, orders, rows_plan, tabwm

GOLDEN = ROOT / "tests" / "golden"
KEY = key_number(0)
TABLE = orders(12).drop_columns("id")
TICKS = delicate(300).select(["future", "people", "shelf"])
PLAN = tw.fit(orders(), m=5)
EVENTS = events(300)
LEAK = tw.embed(orders(60), KEY.for_recipient("a"), PLAN)
refusal = contextlib.suppress(tw.TabwmError)


def _is_searched(source, plan, **how):
    with refusal:
        json.dumps(tw.detect(source, KEY, plan, threads=1, **how).to_dict(), allow_nan=False)
        return True
    return False


def _plan_that_marked(source, folder):
    for columns in (None, ["ragged", "lines", "grid"]):
        with refusal:
            plan = tw.fit(source, columns, m=2, threads=1)
            assert plan_from_json(json.loads(json.dumps(plan.to_dict()))) == plan
            tw.embed_file(source, folder / "marked", KEY, plan, force=True, threads=1)
            return plan
    return None


def try_table(content, folder):
    (source := folder / "source").write_bytes(content)
    is_searched = _is_searched(source, PLAN)
    return _plan_that_marked(source, folder) is not None and is_searched


def try_text(content, folder):
    (source := folder / "source").write_bytes(content)
    is_searched = _is_searched(source, PLAN)
    if plan := _plan_that_marked(source, folder):
        plan.save(folder / "plan")
        audit = tabwm("verify", source, folder / "marked", "--plan", folder / "plan")
        assert audit.status == 0, audit
    return plan is not None and is_searched


def try_leak(content, folder):
    (source := folder / "source").write_bytes(content)
    # A leak that can be read may still lack rows that match the original's.
    _is_searched(source, None, original=TABLE, on="region")
    return _is_searched(source, None)


def try_loose(content, folder):
    """The scanner also gets the bytes as they are, and must stay inside its arrays."""
    for mark in ".,":
        values, _, starts = numbers_with_mark(content, mark)
        assert not np.isnan(values).any()
        assert ((starts >= 0) & (starts < len(content))).all()
    (source := folder / "source").write_bytes(content)
    return _is_searched(source, PLAN) and _is_searched(source, None)


def try_plan(content, folder):
    (path := folder / "plan").write_bytes(content)
    with refusal:
        plan = tw.Plan.load(path)
        table = TICKS if "future" in (column.name for column in plan.columns) else TABLE
        table = EVENTS if plan.row_rules else table
        json.dumps(tw.detect(table, KEY, plan).to_dict(), allow_nan=False)
        for own in marked_tables(plan).values():
            tw.embed(EVENTS if own.row_rules else table, KEY, own).validate(full=True)
        return True
    return False


def try_ledger(content, folder):
    (path := folder / "ledger").write_bytes(content)
    with refusal:
        return [accused.recipient for accused in tw.trace(LEAK, KEY, ledger=path)] == ["a"]
    return False


def try_bundle(content, folder):
    (path := folder / "bundle").write_bytes(content)
    with refusal:
        return check(locate(path), locate(GOLDEN / "v2-recipient.csv"), None, 1).ok
    return False


def try_key(content, folder):
    (path := folder / "key").write_bytes(content)
    with refusal:
        key = tw.Key.load(path)
        assert f"{key._secret.hex()}:{key.fingerprint}".encode() in content.replace(b"\0", b"")
        return True
    return False


def parquet_seeds(folder):
    table = TABLE.append_column("list", pa.array([[1.5]] * len(TABLE)))
    for options in (
        {"use_dictionary": False},
        {"write_page_index": True, "sorting_columns": [pq.SortingColumn(0)]},
        {"data_page_version": "2.0", "store_decimal_as_integer": True},
        {"compression": "snappy", "write_page_checksum": True},
        {"compression": "lz4", "data_page_version": "2.0"},
        {"use_dictionary": False, "use_byte_stream_split": ["score"]},
    ):
        options = {"compression": "none", "store_schema": False} | options
        pq.write_table(table, folder / "seed", 8, **options)
        yield (folder / "seed").read_bytes()
    # Runs of indices, into dictionaries that marking merges; and LZ4 under Hadoop's number.
    runs = orders(40).select(["price", "weight", "total"]).take([i // 9 for i in range(300)])
    pq.write_table(runs, folder / "seed", compression="none", store_schema=False)
    yield (folder / "seed").read_bytes()
    fastparquet.write(
        str(folder / "seed"), runs.select(["price"]).to_pandas()[:60], compression="LZ4"
    )
    yield (folder / "seed").read_bytes()
    duckdb.from_arrow(pa.concat_tables([TABLE[:3]] * 20)).write_parquet(str(folder / "seed"))
    yield (folder / "seed").read_bytes()
    for version, split in (("1.0", False), ("2.0", ["grid.list.element.list.element"])):
        how = {"data_page_version": version, "use_byte_stream_split": split}
        how |= {"use_dictionary": not split, "compression": "none", "store_schema": False}
        pq.write_table(nests(20).select(["ragged", "lines", "grid"]), folder / "seed", **how)
        yield (folder / "seed").read_bytes()


def text_seeds(folder):
    pyarrow.csv.write_csv(TABLE, folder / "seed")
    text = (folder / "seed").read_text()
    yield from (text.encode(), text.encode("utf-16"), gzip.compress(text.encode()))
    yield "Title\r\n\r\na;b\r\n1.234,50 €;-,5\r\n(2,25);1,5E+03\r\nNA;007,1\r\n9,99;3\r\n".encode()
    yield b'\xef\xbb\xbfsep=|\n"a\n""b"|c\n"1,000.5"|x\\"\n2.25|y\n999.75\n'
    yield from (bytes(compression.compress(text.encode())) for compression in COMPRESSIONS[1:])
    yield b'# a, "b\nid,x,y\n"1",USD 1.25,001.10\n#2,3\n2, $- ,"2.5"\n3,7.75 kr,3,\nTotal,9,5\n'
    yield b"net,1,1\nside,l,l\n0,1.23457,123.457\n1,0.0123457,1234.57\n2,12.3,2.5e-07\n,14,1358\n"
    yield b"1.5\t2.5\r3.25\t4.125\r7.5\t9\r"


def leak_seeds(folder):
    frame = TABLE.drop_columns("total").to_pandas()
    for orient in ("records", "columns", "index", "split", "table"):
        yield frame.to_json(orient=orient).encode()
    yield (lines := frame.to_json(orient="records", lines=True).encode())
    yield b'{"a": {"b": [{"c": [1.5, "2.5", null], "d": {"e": [[1e9, true]]}}]}, "f": NaN}'
    with zipfile.ZipFile(folder / "seed", "w") as archive:
        archive.writestr("a/b.json", b"".join(lines.splitlines(keepends=True)[:3]))
        archive.writestr("c.csv", "region,price\nnorth,2.5\n", zipfile.ZIP_DEFLATED)
    yield (folder / "seed").read_bytes()
    with tarfile.open(folder / "seed", "w") as archive:
        (info := tarfile.TarInfo("é" * 60 + ".json")).size = len(lines)
        archive.addfile(info, io.BytesIO(lines))
    yield (folder / "seed").read_bytes()[:5120]
    (folder / "seed").unlink()
    with contextlib.closing(sqlite3.connect(folder / "seed")) as database:
        database.execute("PRAGMA page_size = 512")
        frame.to_sql("orders", database, index=False)
    yield (folder / "seed").read_bytes()


def loose_seeds(folder):
    frame = TABLE.drop_columns("total").to_pandas()
    texts = [write(frame).encode() for name, write in LAYOUTS.items() if name != "melted"]
    yield from (text for text in texts if not text.startswith(b","))
    yield "Größe −1 234,5 € 12'345.6e-3 &minus;1&nbsp;234,56 12,34,567.8 .5\n".encode() * 9  # noqa: RUF001
    yield gzip.compress(texts[0] * 40)[:-30]


def plan_seeds(folder):
    for options in ({}, {"scheme": "paper"}, {"together": [["price", "score"]]}):
        plan = tw.fit(orders(), ["price", "score", "total"], m=5, **options)
        yield json.dumps(plan.to_dict()).encode()
    yield json.dumps(tw.fit(TICKS).to_dict()).encode()
    for options in ({"columns": ["at", "kind", "items"]}, {"drop_rows": True}):
        yield json.dumps(rows_plan(EVENTS, rate=0.3, **options).to_dict()).encode()
    (export := folder / "export").mkdir(exist_ok=True)
    for name, table in (("a", orders()), ("b", TABLE[:2]), ("events", events())):
        pq.write_table(table, export / name)
    plan = tw.fit(export, m=5, tables=True, scheme={"events": "rows"})
    yield json.dumps(plan.to_dict()).encode()


def ledger_seeds(folder):
    pq.write_table(orders(), folder / "in.parquet")
    ends = folder / "in.parquet", folder / "{recipient}.parquet"
    tw.release(*ends, KEY, ["a", "b"], tw.fit(orders(), "total", m=5), ledger=folder / "lines")
    yield from ((folder / "lines").read_text().encode(code) for code in ("utf-8", "utf-16"))


def bundle_seeds(folder):
    """The second has no compression and no report, so that more edits reach its fields."""
    yield (path := GOLDEN / "v1-evidence-bins.zip").read_bytes()
    with zipfile.ZipFile(path) as packed:
        members = {name: packed.read(name) for name in packed.namelist()} | {"report.html": b""}
    claim = json.loads(members[CLAIM]) | {"report_sha256": hashlib.sha256().hexdigest()}
    with zipfile.ZipFile(folder / "seed", "w") as archive:
        for name, content in (members | {CLAIM: json.dumps(claim)}).items():
            archive.writestr(name, content)
    yield (folder / "seed").read_bytes()


def key_seeds(folder):
    KEY.save(folder / "seed")
    yield from ((folder / "seed").read_text().encode(code) for code in ("utf-8", "utf-16"))


TARGETS = {
    "footer": (try_table, parquet_seeds),
    "pages": (try_table, parquet_seeds),
    "csv": (try_text, text_seeds),
    "leak": (try_leak, leak_seeds),
    "loose": (try_loose, loose_seeds),
    "plan": (try_plan, plan_seeds),
    "ledger": (try_ledger, ledger_seeds),
    "bundle": (try_bundle, bundle_seeds),
    "key": (try_key, key_seeds),
}
