"""Comments, totals, headers, codes, currencies and compression, as CSV files have them."""

import bz2
import gzip
import lzma
import tracemalloc
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.compression import COMPRESSIONS
from tabwm_fast.formats.text import encoding
from tabwm_fast.job import Progress, current_progress
from tests.support import key_number, most_by_chance, tabwm

random = np.random.default_rng(0)
PRICES, WEIGHTS = np.round(random.uniform(10, 9000, (2, 300)), 2)
TABLE = pa.table({"price": PRICES, "weight": WEIGHTS})


def lines_of(
    table, first=lambda i: 2020 + i % 5, style="{:.2f}".format, header="year,price,weight"
):
    rows = zip(*(column.to_numpy() for column in table.columns), strict=True)
    return [header, *(f"{first(i)},{style(a)},{b:.2f}" for i, (a, b) in enumerate(rows))]


def save(lines, name="in.csv"):
    Path(name).write_text("".join(f"{line}\n" for line in lines))
    return name


def inserted(lines, at, *more):
    return [*lines[:at], *more, *lines[at:]]


def shop(i):
    return f"shop {i % 7}"


def with_last_cell(lines, cell):
    return [lines[0], *(f"{line},{cell}" for line in lines[1:])]


TOTAL = f"{PRICES.sum():.2f},{WEIGHTS.sum():.2f}"
SAVED = {
    "a wordy comment": lambda t: ["# Sales, by shop, daily, net, final", *lines_of(t)],
    "a comment with an open quote": lambda t: inserted(lines_of(t), 9, '# 12 said,"no', '## a,"b'),
    "tight comments": lambda t: [
        "#made by a, b, c, d",
        *inserted(lines_of(t), 9, "#2020,51.25,71.5"),
    ],
    "other comments": lambda t: inserted(
        lines_of(t, shop), 9, "  # a,51.25,71.5", "// a,51.25,71.5", "# 2024 limit,51.25,71.5"
    ),
    "paths": lambda t: lines_of(t, "//host/{}".format),
    "a total and statistics": lambda t: [
        *lines_of(t, shop),
        f"All,{TOTAL}",
        "Mean,4505.25,4505.25",
        "Max,9000.5,9000.5",
    ],
    "a last shop called Total": lambda t: lines_of(t, lambda i: "Total" if i == 299 else shop(i)),
    "a first film called Total Recall": lambda t: lines_of(
        t, lambda i: shop(i) if i else "Total Recall"
    ),
    "many comments": lambda t: ["# a,1.5,2.5"] * 900 + lines_of(t, shop),
    "order numbers": lambda t: lines_of(t, "#{}".format, header="#,price,weight"),
    "colours": lambda t: lines_of(t, "#F{:05X}".format),
    "a header that starts with #": lambda t: lines_of(t, header="# of shops,price,weight"),
    "a total": lambda t: [*lines_of(t, shop), f"Grand Total,{TOTAL}", "", "Source: us"],
    "a German total": lambda t: [*lines_of(t), f"Summe,{TOTAL}"],
    "a total on top": lambda t: inserted(lines_of(t), 1, f"Total,{TOTAL}"),
    "a total without a label": lambda t: [*lines_of(t, shop), f",{TOTAL}"],
    "subtotals": lambda t: inserted(
        lines_of(t, shop), 99, f"North Total,{TOTAL}", f"Subtotal,{TOTAL}"
    ),
    "a category called Total": lambda t: lines_of(t, lambda i: ["Men", "Women", "Total"][i % 3]),
    "a shop called Total": lambda t: lines_of(t, lambda i: "Total" if i == 99 else shop(i)),
    "an unnamed last cell": lambda t: with_last_cell(lines_of(t), 7),
    "ids and a last delimiter": lambda t: with_last_cell(
        lines_of(t, str, header="id,price,weight"), ""
    ),
    "R's row names": lambda t: lines_of(t, '"car {}"'.format, header='"price","weight"'),
    "a start at 100": lambda t: inserted(lines_of(t, shop), 1, "start,0,0"),
    **{
        f"currency {form}": lambda t, form=form: lines_of(t, style=form.format)
        for form in [
            "CHF {:.2f}",
            "{:.2f}EUR",
            "US${:.2f}",
            "Rs. {:.2f}",
            "{:.2f} zł",
            "{:.2f} ₽",
            "R {:.2f}",
        ]
    },
    "accounting": lambda t: [*lines_of(t, style='" ${:,.2f} "'.format), '1," $-   ", -   € '],
    "padded amounts": lambda t: lines_of(t, style="{:09.2f}".format),
    "quoted amounts": lambda t: lines_of(t, style='"{:.2f}"'.format),
}


@pytest.mark.sweep(quick=11)
@pytest.mark.parametrize("form", SAVED)
def test_each_form_gives_the_clean_tables_values(here, key, form):
    report = tw.embed_file(save(SAVED[form](TABLE)), "out.csv", key)
    assert [(c.name, c.maximum) for c in report.plan.columns] == [
        ("price", PRICES.max()),
        ("weight", WEIGHTS.max()),
    ]
    assert Path("out.csv").read_text().splitlines() == SAVED[form](
        tw.embed(TABLE, key, report.plan)
    )
    assert any("total" in w for w in report.warnings) == ("total" in form)
    assert all("total" in w or "comments" in w for w in report.warnings)
    assert tw.detect("out.csv", key).detected
    assert tabwm("verify", "in.csv", "out.csv").status == 0


def test_a_total_is_seen_wherever_the_blocks_end(here, key, monkeypatch):
    lines = [*lines_of(pa.concat_tables([TABLE] * 9), shop), f"Sum,{TOTAL}", ""]
    for short_by in (0, 1, 2, 9, 40):
        monkeypatch.setattr(encoding, "BLOCK_BYTES", Path(save(lines)).stat().st_size - short_by)
        assert tw.fit("in.csv").columns[0].maximum == PRICES.max()


@pytest.mark.parametrize(
    ("header", "row", "names"),
    [
        (["net,150,150", "side,left,right"], 2, ["left", "right"]),
        ([",left,right", ",150.5,250.5"], 1, ["left", "right"]),
        (["side,left,left", "net,150,250"], 1, ["left 150", "left 250"]),
        (["side,left,right", "hertz,150.25,250.75"], 1, ["left", "right"]),
    ],
)
def test_a_header_of_several_rows(here, key, header, row, names):
    save([*header, *lines_of(TABLE)[1:]])
    options = ["--key", "owner.key", "--header-row", row]
    tabwm("embed", "in.csv", "out.csv", *options[:2]).assert_refused("rows 1 to 2", "--header-row")
    report = tabwm("embed", "in.csv", "out.csv", *options, "--json").json
    assert [column["name"] for column in report["columns"]] == names
    assert Path("out.csv").read_text().splitlines()[:2] == header
    assert tabwm("detect", "out.csv", *options).status == 0


def test_a_short_header_that_could_go_either_way_hides_no_mark(here, key):
    def short(table):
        return save(lines_of(table, "gene{}".format, header="price,weight"))

    tabwm("embed", short(TABLE), "out.csv", "--key", "owner.key").assert_refused("one name short")
    tabwm("detect", "in.csv", "--key", "owner.key").assert_refused("ambiguous", "one name short")
    assert tw.detect(short(tw.embed(TABLE, key)), key).detected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reshape", "names"),
    [
        (lambda lines: with_last_cell(lines, 7), ["year", "price"]),
        (lambda lines: ["# Sales, by shop, daily, net", *lines], ["by shop", "daily"]),
        (lambda lines: ["# limits,1.5,2.5", *lines], ["1", "2"]),
    ],
    ids=["shifted", "a comment for a header", "no header"],
)
def test_a_mark_under_the_names_that_version_1_read_is_found(here, key, reshape, names):
    assert tw.detect(save(reshape(lines_of(tw.embed(TABLE.rename_columns(names), key)))), key)
    tally, keys = tw.tally(save(reshape(lines_of(pa.concat_tables([TABLE] * 3))))), 300
    alarms = sum(tw.detect(tally, key_number(n), alpha=0.05).detected for n in range(keys))
    assert alarms <= most_by_chance(keys, 0.05)


def test_a_first_row_with_an_empty_first_cell(here):
    assert len(tw.fit(save(lines_of(TABLE, lambda i: i or ""))).columns) == 2


@pytest.mark.parametrize(
    ("name", "style"), [("dx", "{:03}.{:02}"), ("item", '"{}.{:02}"'), ("version", "{}.{}")]
)
def test_codes_are_marked_only_when_named(here, name, style):
    parts = random.integers(1, [300, 99], (300, 2))
    save(lines_of(TABLE, lambda i: style.format(*parts[i]), header=f"{name},price,weight"))
    assert "code" in {column.name: column.reason for column in tw.fit("in.csv").skipped}[name]
    assert tw.fit("in.csv", [name]).columns[0].name == name


def test_letters_that_are_no_currency_stay_text(here):
    for form in ("R{:.2f}", "v{:.2f}", "USDA {:.2f}", "USD EUR {:.2f}"):
        assert len(tw.fit(save(lines_of(TABLE, style=form.format))).columns) == 1


def test_a_round_amount_with_a_dash_is_not_negative(here):
    save(["price", *(f"{price:.2f}" for price in PRICES), "12.-"])
    assert tw.fit("in.csv").columns[0].minimum > 0


def unpacked_by_arrow(codec):
    return lambda content: pa.input_stream(pa.py_buffer(content), compression=codec).read()


UNPACK = dict(
    zip(
        COMPRESSIONS,
        [
            gzip.decompress,
            bz2.decompress,
            lzma.decompress,
            *map(unpacked_by_arrow, ["zstd", "lz4"]),
        ],
        strict=True,
    )
)
every_packing = pytest.mark.parametrize(
    "compression", COMPRESSIONS, ids=lambda compression: compression.name
)


@every_packing
def test_compression_in_and_out(here, key, compression, monkeypatch):
    monkeypatch.setattr(encoding, "BLOCK_BYTES", 20_000)
    plain = Path(save(lines_of(pa.concat_tables([TABLE] * 12)))).read_bytes()
    Path("packed").write_bytes(compression.compress(plain))
    tw.embed_file("in.csv", "out.csv", key)
    for source, target in (
        ("packed", "out"),
        ("in.csv", name := f"out.csv{compression.suffixes[0]}"),
    ):
        tw.embed_file(source, target, key)
        assert UNPACK[compression](Path(target).read_bytes()) == Path("out.csv").read_bytes()
    if compression.name != "LZ4":
        assert len((pl if compression.name == "Zstandard" else pd).read_csv(name)) == 3600
    whole = Path("packed").read_bytes()
    for damaged in (whole[:-20], whole[:12] + bytes(len(whole))):
        Path("bad").write_bytes(damaged)
        tabwm("embed", "bad", "new.csv", "--key", "owner.key").assert_refused("cannot read bad")
    tabwm("detect", "bad", "--key", "owner.key").assert_refused("cannot read bad")


@pytest.mark.sweep(quick=1)
@every_packing
def test_a_packed_row_over_the_limit_is_refused_in_bounded_memory(here, compression):
    head = bytes(compression.compress(b"a,b\n" + b"1.5,x\n" * 99))
    Path("bomb").write_bytes(head + bytes(compression.compress(b"y" * (1 << 20))) * 4096)
    tracemalloc.start()
    tabwm("detect", "bomb", "--key", "owner.key").assert_refused("row 101", "limit of 16 MiB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 30  # It holds four times that.


def test_progress_never_starts_again(here, key):
    class Bar(Progress):
        def __init__(self):
            self.totals, self.done = [], [0]

        def expect(self, total):
            self.totals.append(total)

        def advance(self, done):
            self.done.append(self.done[-1] + done)

    Path("in").mkdir()
    Path("in/a.csv.gz").write_bytes(
        packed := gzip.compress(Path(save(lines_of(TABLE))).read_bytes())
    )
    for source, target in (("in/a.csv.gz", "out.csv.gz"), ("in", "out")):
        token = current_progress.set(bar := Bar())
        tw.embed_file(source, target, key)
        current_progress.reset(token)
        assert bar.totals == [len(packed)]
        assert all(first <= second for first, second in pairwise(bar.done))
        assert len(packed) - 4 <= bar.done[-1] <= len(packed)
