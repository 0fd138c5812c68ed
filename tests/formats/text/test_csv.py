"""CSV as people save it gives the result of a clean file, or an error that names the option."""

import csv
import gzip
import io
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.text import records
from tests.support import TABLES, outside, real_table, tabwm, tabwm_process

random = np.random.default_rng(0)
NAMES = ["code", "città", "price", "größe"]
PRICE, SIZE = np.round(random.lognormal(7, 1, 400), 2), np.round(random.normal(0, 5, 400), 4)
SIZE[::9] = np.nan
TABLE = pa.table({"price": PRICE, "größe": SIZE})


def write(
    table, delimiter=",", number="{:.{}f}".format, missing="", names=NAMES, city="Åre", **dialect
):
    def cell(value, decimals):
        return missing if np.isnan(value) else number(value, decimals)

    pairs = enumerate(zip(*(column.to_numpy() for column in table.columns), strict=True))
    rows = [[f"{i:03d}", city, cell(price, 2), cell(size, 4)] for i, (price, size) in pairs]
    writer = csv.writer(
        text := io.StringIO(), delimiter=delimiter, **{"lineterminator": "\n"} | dialect
    )
    writer.writerows([names, *rows] if names else rows)
    return text.getvalue()


def grouped(value, decimals):
    return f"{value:,.{decimals}f}"


def swapped(separator):
    return lambda *cell: grouped(*cell).translate({ord(","): separator, ord("."): ","})


def with_empty_rows(text):
    lines = text.split("\n")
    return "\n".join(["", lines[0], "", *lines[1:50], ",,,", "  ", *lines[50:], "", ""])


SAVED = {
    "clean": lambda t: write(t).encode(),
    "byte-order mark": lambda t: write(t, quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "UTF-16": lambda t: write(t, "\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda t: write(t).encode("utf-16-be"),
    "UTF-32": lambda t: write(t).encode("utf-32"),
    "CR": lambda t: write(t, lineterminator="\r").encode(),
    "no last line break": lambda t: write(t).rstrip().encode(),
    "pipes": lambda t: write(t, "|").encode(),
    "semicolons": lambda t: write(t, ";").encode(),
    "decimal commas": lambda t: write(t, ";", swapped("")).encode(),
    "quoted decimal commas": lambda t: write(t, ",", swapped("")).encode(),
    "dots for thousands": lambda t: write(t, ";", swapped(".")).encode(),
    "spaces for thousands": lambda t: write(t, ";", swapped("\u202f")).encode(),
    "commas for thousands": lambda t: write(t, ",", grouped).encode(),
    "currency": lambda t: write(t, "\t", lambda *cell: f" {grouped(*cell)} €").encode(),
    "scientific": lambda t: write(t, number=lambda value, _: f"{value:.8E}").encode(),
    "padded names": lambda t: write(t, names=[f" {name.upper()} " for name in NAMES]).encode(),
    "title": lambda t: ("Sales, by city\nYear,2026\n\n" + write(t)).encode(),
    "padded title": lambda t: ("Sales;;;\n" + write(t, ";")).encode(),
    "sep line": lambda t: ("sep=;\n" + write(t, ";")).encode(),
    "empty rows": lambda t: with_empty_rows(write(t)).encode(),
    "trailing delimiters": lambda t: write(t).replace("\n", ",\n").encode(),
    "dropped last cells": lambda t: write(t).replace(",\n", "\n").encode(),
    "row names": lambda t: write(t, names=NAMES[1:]).encode(),
    "quoted line breaks": lambda t: write(t, city='a "b",\r\n1.5,2.5').encode(),
    "backslash quotes": lambda t: write(
        t, city='a "b", c', doublequote=False, escapechar="\\"
    ).encode(),
    "a NUL in a cell": lambda t: write(t).replace("Åre", "\0", 1).encode(),
    "code page in the cells": lambda t: write(t).encode().replace("Å".encode(), b"\xc5"),
    **{
        f"missing as {na}": lambda t, na=na: write(t, missing=na).encode()
        for na in ["NA", "#N/A", "\\N", "-", "k.A."]
    },
}


@pytest.fixture(scope="module")
def plan():
    return tw.fit(TABLE)


@pytest.mark.sweep(quick=11)
@pytest.mark.parametrize("form", SAVED)
def test_each_form_is_planned_marked_and_detected_like_a_clean_table(here, key, plan, form):
    marked = tw.embed(TABLE, key, plan)
    Path("in.csv").write_bytes(SAVED[form](TABLE))
    report = tw.embed_file("in.csv", "out.csv", key)
    assert [c.grid for c in report.plan.columns] == [c.grid for c in plan.columns]
    assert Path("out.csv").read_bytes() == SAVED[form](marked)
    assert tw.detect("out.csv", key, plan).log10_p == tw.detect(marked, key, plan).log10_p
    assert tw.detect("out.csv", key).detected
    assert not tw.detect("in.csv", key).detected


AMBIGUOUS = {
    "code page in a name": (lambda t: write(t).encode("cp1252"), "--encoding", "cp1252"),
    "spaces": (lambda t: write(t, " ").encode(), "--delimiter", " "),
    "two headers": (lambda t: ("a,b,c,d\n" + write(t)).encode(), "--header-row", 2),
}


@pytest.mark.parametrize("form", AMBIGUOUS)
def test_an_ambiguous_file_names_the_option_that_settles_it(here, key, plan, form):
    save, option, value = AMBIGUOUS[form]
    Path("in.csv").write_bytes(save(TABLE))
    tabwm("embed", "in.csv", "out.csv", "--key", "owner.key").assert_refused(option)
    searched = tabwm("detect", "in.csv", "--key", "owner.key")
    # Text that is parted by spaces is searched as it is, for loose numbers.
    assert (searched.status, option in searched.err) == (1 if form == "spaces" else 2, True)
    assert tabwm("embed", "in.csv", "out.csv", "--key", "owner.key", option, value).status == 0
    assert Path("out.csv").read_bytes() == save(tw.embed(TABLE, key, plan))
    assert tabwm("detect", "out.csv", "--key", "owner.key", option, value).status == 0


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a;b\n1,234;x\n5,678;y\n", ["'1,234'", "--decimal"]),
        ("a;b\n1.234;x\n5.678;y\n", ["'1.234'", "--decimal"]),
        ("a;b\n" + "1;x\n" * 100_000 + "1,5;y\n", ["'1,5'", "--decimal"]),
        ("1,5\n2,25\n3,75\n", ["--delimiter or --decimal"]),
        ("a,b\n" + "1.5,2.5\n" * 50 + "1,5,2,5\n", ["row 52", "4 cells"]),
        ('a,b\n1.5,x\n2.5,"y\n', ["row 3", "quote"]),
        ("a,b\nx 1.5,y\nx 2.5,z\n", ["no numbers"]),
        ('{"a": "x"}\n{"a": "y"}\n', ["no table with numbers"]),
        ("\n\n", ["no complete row"]),
    ],
    ids=range(9),
)
def test_what_could_be_misread_is_an_error(here, content, words):
    Path("in.csv").write_text(content)
    tabwm("detect", "in.csv", "--key", "owner.key").assert_refused(*words)


def test_not_found_says_how_the_file_was_read(here, key, plan):
    marked = tw.embed(TABLE, key, plan)
    Path("bare.csv").write_text(write(marked, names=None))
    assert "no header" in tw.detect("bare.csv", key).warnings[0]
    matches = [(c.name, c.marked_as) for c in tw.detect("bare.csv", key, plan).columns]
    assert matches == [("2", "price"), ("3", "größe")]
    Path("units.csv").write_text(write(TABLE, number="{:.{}f} kg".format))
    assert re.search("text in .*'price'", tw.detect("units.csv", key).warnings[-1])


@pytest.mark.slow
def test_a_column_that_looks_whole_for_a_million_rows(here, key):
    values = np.append(
        random.integers(1, 10**6, 1_000_000), np.round(random.uniform(1, 1e6, 50_000), 2)
    )
    Path("in.csv").write_text("x\n" + "".join(f"{value:.10g}\n" for value in values.tolist()))
    report = tw.embed_file("in.csv", "out.csv", key)
    assert report.plan.columns[0].decimals == 2
    expected = tw.embed(pa.table({"x": values}), key, report.plan)["x"].to_pylist()
    assert Path("out.csv").read_text().split()[1:] == [f"{value:.10g}" for value in expected]
    assert tw.detect("out.csv", key).detected


def test_numbers_that_begin_after_the_head_are_tested(here, key):
    marked = tw.embed(pa.table({"x": PRICE}), key)["x"].to_pylist()
    text = "".join(f"{i},word{i % 7}\n" for i in range(50_000))
    Path("in.csv").write_text("id,x\n" + text + "".join(f"1,{value}\n" for value in marked))
    assert tw.detect("in.csv", key).detected


def test_numbers_as_column_names_stay_a_header(here, key):
    values = random.normal(size=(300, 3))
    np.savetxt("in.csv", values, "%.17g", ",", header="0,1,2", comments="")
    plan = tw.embed_file("in.csv", "out.csv", key).plan
    assert Path("out.csv").read_text().startswith("0,1,2\n")
    np.testing.assert_array_equal(
        np.loadtxt("out.csv", delimiter=",", skiprows=1), tw.embed(values, key, plan)
    )


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("name", TABLES)
def test_real_tables_keep_the_text_of_every_cell_that_stays(here, key, name):
    source = outside(f"tables/{name}.csv")
    plan = tw.embed_file(source, "out.csv", key).plan
    assert plan.columns == tw.fit(real_table(name)).columns
    table = tw.embed(real_table(name), key, plan)
    before, after = (re.split("[,;\n]", Path(path).read_text()) for path in (source, "out.csv"))
    for position, column in enumerate(table.column_names):
        cells = slice(
            table.num_columns + position, table.num_columns * (len(table) + 1), table.num_columns
        )
        for old, new, was, now in zip(
            before[cells],
            after[cells],
            real_table(name)[column].to_pylist(),
            table[column].to_pylist(),
            strict=True,
        ):
            assert new == old if now == was else float(new) == now


def test_gzip_follows_the_destinations_name(here, key, plan):
    Path("in.csv.gz").write_bytes(gzip.compress(SAVED["clean"](TABLE)))
    expected = SAVED["clean"](tw.embed(TABLE, key, plan))
    for name, unpack in (
        ("out.csv.gz", gzip.decompress),
        ("out", gzip.decompress),
        ("out.csv", bytes),
    ):
        tw.embed_file("in.csv.gz", name, key)
        assert unpack(Path(name).read_bytes()) == expected
    Path("cut.csv.gz").write_bytes(Path("in.csv.gz").read_bytes()[:-99])
    cut = tabwm("embed", "cut.csv.gz", "new.csv", "--key", "owner.key")
    cut.assert_refused("cut.csv.gz", "ended before")


@pytest.mark.slow
def test_a_long_pipe_loses_no_rows(here, key, plan):
    clean, marked = (SAVED["clean"](t).split(b"\n", 1) for t in (TABLE, tw.embed(TABLE, key, plan)))
    done = tabwm_process(
        "embed", "-", "-", "--key", "owner.key", input=clean[0] + b"\n" + clean[1] * 500
    )
    assert done.stdout == marked[0] + b"\n" + marked[1] * 500
    assert b"200,000 rows" in done.stderr
    assert (
        tabwm_process(
            "detect", "-", "--key", "owner.key", input=gzip.compress(done.stdout, 1)
        ).returncode
        == 0
    )


def test_a_row_just_over_the_limit_is_refused(here, key):
    with open("row.csv", "w") as file:
        file.write(f"a,b\n1.5,x\n2.5,{'x' * (16 << 20)}\n3.5,y\n")
    with pytest.raises(tw.TabwmError, match="row 3 is over the limit of 16 MiB"):
        tw.detect("row.csv", key)


def test_a_line_over_the_limit_is_refused(here):
    Path("in.csv").write_bytes(
        b"a,b\n" + b"1.5,x\n" * 99 + b'2.5,"' + b"y" * 2 * records.MAX_RECORD_BYTES
    )
    tabwm("detect", "in.csv", "--key", "owner.key").assert_refused("row 101", "limit of 16 MiB")
