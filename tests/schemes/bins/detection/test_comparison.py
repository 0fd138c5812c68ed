"""With the original, the mark is found under noise, rounding and rescaling."""

import datetime
import hashlib
import io
import zipfile
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import (
    bars,
    changed,
    key_number,
    noisy,
    orders,
    real_table,
    standardised,
    tabwm,
    tabwm_process,
    to_digits,
)

KEY, WITH_KEY = key_number(0), ("--key", "owner.key")
ORIGINAL = orders(4000).drop_columns("total")
PLAN = tw.fit(ORIGINAL, m=20)
BLURRED = changed(tw.embed(ORIGINAL, KEY, PLAN), noisy(0.03))
SOME = np.random.default_rng(0).permutation(4000)[:3000]


def compare(suspect, original=ORIGINAL, **how):
    return tw.detect(suspect, KEY, original=original, **how)


@pytest.mark.slow
@pytest.mark.parametrize("with_plan", [False, True])
@pytest.mark.parametrize(
    ("m", "change"),
    [
        (1000, lambda x: standardised(x).round(3)),
        (100, to_digits),
        (100, lambda x: standardised(x).round(2)),
        (20, noisy(0.2)),
    ],
    ids=["three decimals", "two digits", "two decimals", "noise"],
)
def test_magic(m, change, with_plan):
    plan = tw.fit(table := real_table("magic"), m=m)
    suspect = changed(tw.embed(table, KEY, plan), change)
    result = compare(suspect, table, plan=plan if with_plan else None)
    assert (result.detected, result.way, result.matched_rows) == (True, "original", len(table))
    assert not compare(changed(table, change), table, plan=plan if with_plan else None)


@pytest.mark.slow
def test_a_million_rows_under_heavy_noise_are_traced_to_one_of_10_000():
    random = np.random.default_rng(0)
    table = pa.table({f"c{i}": random.normal(size=1_000_000) for i in range(10)})
    plan = tw.fit(table, m=100)
    leak = changed(tw.embed(table, KEY.for_recipient("7777"), plan), noisy(0.2))
    # A stream can be read only once.
    original = pa.RecordBatchReader.from_batches(table.schema, table.to_batches(1 << 16))
    (accused,) = tw.trace(leak, KEY, map(str, range(10_000)), original=original)
    assert (accused.recipient, accused.matched_rows) == ("7777", 1_000_000)


def test_the_plain_test_alone_would_miss_it():
    result = tw.detect(BLURRED, KEY, PLAN)
    assert not result.detected
    assert [line.split()[0] for line in result.suggestions] == ["--rescaled", "--original"]


def test_a_shuffled_subset_with_extra_and_repeated_rows_and_other_units():
    strangers = changed(BLURRED[:500], lambda x: x[::-1].copy())
    strangers = strangers.set_column(0, "id", pa.array(np.arange(500) + 10**6))
    suspect = pa.concat_tables([BLURRED.take(SOME), strangers, BLURRED.take(SOME[:200])])
    result = compare(changed(suspect, lambda x: 40 - 2.54 * x, ["price"]), on=["id"])
    assert (result.detected, result.matched_rows) == (True, 3200)
    price = next(column for column in result.columns if column.name == "price")
    assert (price.factor, price.offset) == pytest.approx((-2.54, 40), 0.01)


def test_renamed_columns_are_known_by_their_values():
    suspect = BLURRED.rename_columns(["ID", "a", "b", "c", "d"]).take(SOME)
    found = {column.name: column.marked_as for column in compare(suspect, on="id").columns}
    assert found == {"b": "price", "c": "score", "d": "weight"}


def test_bound_columns_and_the_papers_scheme():
    for table, options in ((bars(), {"m": 100}), (ORIGINAL, {"scheme": "paper", "m": 50})):
        plan = tw.fit(table, **options)
        suspect = changed(tw.embed(table, KEY, plan), noisy(0.02))
        assert compare(suspect, table, plan=plan).way == "original"


DAYS = [datetime.date(2000, 1, 1) + datetime.timedelta(day) for day in range(4000)]
ROW_KEYS = {
    "text": pa.array([f"order-{number}" for number in range(4000)]),
    "long": pa.array(2**62 + np.arange(4000)),
    "padded": pa.array([f"{number:08}" for number in range(4000)]),
    "date": pa.array(DAYS),
    "time": pa.array(np.arange(4000) * 90_001, pa.timestamp("s")),
    "far dates": pa.array([datetime.date(1001, 1, 1), datetime.date.max, *DAYS[2:]]),
    "far times": pa.array(np.arange(4000) * 60_000_001_123, pa.timestamp("ms")),
    "dates among text": pa.array(["unknown", "2001-02-30", *map(str, DAYS[2:])]),
}


@pytest.mark.sweep(quick=6)
@pytest.mark.parametrize("suffix", ["csv", "json"])
@pytest.mark.parametrize("kind", ROW_KEYS)
def test_a_rows_key_is_the_same_in_any_format(here, kind, suffix):
    original, suspect = (t.set_column(0, "id", ROW_KEYS[kind]) for t in (ORIGINAL, BLURRED))
    pq.write_table(original, "original.parquet")
    getattr(pl.from_arrow(suspect.take(SOME)), f"write_{suffix}")(f"leak.{suffix}")
    result = compare(f"leak.{suffix}", "original.parquet", on=["id"])
    assert (result.detected, result.matched_rows) == (True, 3000)


def test_a_key_of_two_columns_one_of_them_a_partition(here):
    original, suspect = (
        table.set_column(0, "id", pa.array(np.arange(4000) // 2)).append_column(
            "side", pa.array(["buy", "sell"] * 2000)
        )
        for table in (ORIGINAL, BLURRED)
    )
    pq.write_to_dataset(original, "original", ["side"])
    assert compare(suspect.take(SOME), "original", on=["id,side"]).matched_rows == 3000
    with pytest.raises(tw.TabwmError, match="repeats in the original; name more columns with --on"):
        tw.detect(suspect, key_number(1), original="original", on="id")


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize(
    "form",
    [
        pa.Table.to_pandas,
        pl.from_arrow,
        lambda table: pl.from_arrow(table).lazy(),
        lambda table: duckdb.connect().from_arrow(table),
        pa.Table.to_reader,
    ],
    ids=["pandas", "Polars", "lazy", "DuckDB", "stream"],
)
def test_any_kind_of_table_on_either_side(form):
    assert compare(form(BLURRED.take(SOME)), form(ORIGINAL), on="id").matched_rows == 3000
    assert compare(form(BLURRED), form(ORIGINAL)).detected


def test_parts_in_an_archive_are_compared_as_one(here):
    with zipfile.ZipFile("leak.zip", "w") as archive:
        for start in range(0, 4000, 200):
            pq.write_table(BLURRED.slice(start, 200), part := io.BytesIO())
            archive.writestr(f"part-{start:04}.parquet", part.getvalue())
    result = compare("leak.zip")
    assert (result.places, result.matched_rows) == (
        ("part-0000.parquet and 19 more like it",),
        4000,
    )


@pytest.fixture
def files(here):
    pq.write_table(ORIGINAL, "original.parquet")
    pyarrow.csv.write_csv(BLURRED.take(SOME), "leak.csv")
    Path("owner.key").unlink()
    KEY.save("owner.key")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--original original.parquet", ["cannot all be matched", "--on"]),
        ("--original original.parquet --on region", ["repeats", "--on"]),
        ("--original original.parquet --on price", ["--on"]),
        ("--original original.parquet --on nope", ["no column 'nope'", "--on"]),
        ("--original absent.csv", ["absent.csv"]),
        ("--on id", ["--original"]),
        ("--original original.parquet --test chi2", ["exact test"]),
        ("--original original.parquet --original leak.csv", ["more than once"]),
    ],
)
@pytest.mark.usefixtures("files")
def test_it_never_gives_a_quiet_not_found(options, words):
    tabwm("detect", "leak.csv", *WITH_KEY, *options.split()).assert_refused(*words)


def test_unmatched_rows_do_not_hide_a_plain_mark():
    result = compare(tw.embed(ORIGINAL, KEY).take(SOME))
    assert (result.way, "--on" in result.warnings[0]) == ("key alone", True)


def test_a_marked_original_is_refused():
    with pytest.raises(tw.TabwmError, match="itself marked"):
        compare(BLURRED, tw.embed(ORIGINAL, KEY))
    for marker in (KEY, KEY.for_recipient("b")):
        with pytest.raises(tw.TabwmError, match="itself marked"):
            tw.trace(BLURRED, KEY, ["a", "b"], original=tw.embed(ORIGINAL, marker))


@pytest.mark.usefixtures("files")
def test_the_command_says_how_many_rows_matched():
    command = ["detect", "leak.csv", *WITH_KEY, "--original", "original.parquet", "--on", "id"]
    assert "3,000 rows matched" in tabwm(*command, "--report", "report.html").out
    page = Path("report.html").read_text()
    assert "--original original.parquet --on id --alpha" in page
    assert "<dt>Original</dt>" in page
    assert hashlib.sha256(Path("original.parquet").read_bytes()).hexdigest() in page
    innocent = tabwm(*command, "--recipient", "someone", "--json")
    assert (innocent.status, innocent.json["matched_rows"]) == (1, 3000)


@pytest.mark.slow
@pytest.mark.usefixtures("files")
def test_a_piped_suspect():
    options = (*WITH_KEY, "--original", "original.parquet", "--on", "id")
    done = tabwm_process("detect", "-", *options, input=Path("leak.csv").read_bytes())
    assert b"3,000 rows matched" in done.stdout


def test_a_tally_has_no_rows():
    for source, original in ((tw.tally(BLURRED), ORIGINAL), (BLURRED, tw.tally(ORIGINAL))):
        with pytest.raises(tw.TabwmError, match="tally"):
            compare(source, original)


@pytest.mark.sweep(quick=1)
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: np.full(len(x), np.nan),
        lambda x: np.zeros(len(x)),
        lambda x: x * 1e305,
        lambda x: x * 1e-310,
        lambda x: np.where(np.arange(len(x)) % 7, x, np.inf),
    ],
)
def test_a_wild_column_does_not_hide_the_others(spoil):
    with np.errstate(all="ignore"):
        original, suspect = (changed(table, spoil, ["price"]) for table in (ORIGINAL, BLURRED))
    for given in (original, ORIGINAL):
        assert compare(suspect, given, on="id").detected
    assert not tw.detect(suspect.select(["price"])[:200], KEY, rescaled=True)
