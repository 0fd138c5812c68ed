"""Marks in layouts that have no reader."""

import gzip
import io
import json
import os
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tabwm_fast.formats.text import encoding
from tests.layouts import LAYOUTS, mysql_dump, postgres_dump, sqlite_dump
from tests.support import TABLES, bars, key_number, long_table, orders, real_table, slow

KEY, LOOSE = key_number(0), "loose numbers"
PLAIN = orders(600).select(["id", "region", "price", "score"]).to_pandas()
PLAIN = PLAIN.assign(price=(PLAIN.price * 40.37).round(2)).rename(columns={"price": "unit price"})
PLAN = tw.fit(PLAIN)
MARKED = tw.embed(PLAIN, KEY, PLAN)
pytestmark = pytest.mark.usefixtures("here")


def saved(text, name="leak.txt"):
    Path(name).write_bytes(text.encode() if isinstance(text, str) else text)
    return name


def names(result):
    return {column.marked_as for column in result.columns}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout(layout):
    result = tw.detect(saved(LAYOUTS[layout](MARKED)), KEY)
    assert (result.detected, result.way, names(result)) == (True, LOOSE, {"unit price", "score"})
    assert names(tw.detect("leak.txt", KEY, PLAN)) >= {"unit price", "score"}
    # These two are CSV, whose first rows of words could be a header. That is an error.
    if layout not in ("melted", "transposed"):
        assert not tw.detect(saved(LAYOUTS[layout](PLAIN)), KEY, PLAN)


@pytest.mark.parametrize("layout", ["MySQL dump", *slow(["HTML with decimal commas", "YAML"])])
@pytest.mark.parametrize("name", TABLES)
def test_200_rows_of_a_public_table(name, layout):
    plan = tw.fit(table := real_table(name))
    leak = saved(
        LAYOUTS[layout](tw.embed(table, KEY, plan).to_pandas().sample(200, random_state=0))
    )
    assert tw.detect(leak, KEY).log10_p < -14
    assert tw.detect(leak, KEY, plan).log10_p < -29


@pytest.mark.parametrize(
    ("name", "written", "code"),
    [
        ("Größe (m²)", "Größe (m²)", "utf-8"),
        ("Größe", "Größe", "cp1252"),
        ("Größe", "Größe", "utf-16"),
        ("Größe", "Gr\\u00f6\\u00dfe", "utf-8"),
        ("R&D, net", "R&amp;D, net", "utf-8"),
        ("मूल्य", "मूल्य", "utf-8"),
        ("PM2.5", "PM2.5", "utf-8"),
        ("2024", "2024", "utf-8"),
        ("unit_price", "shop.orders.unit_price", "utf-8"),
        ("unit_price", "unit_price_march", "utf-8"),
        ("Unit Price", "unitPrice", "utf-8"),
        ("Unit Price", "Unit_x0020_Price", "utf-8"),
        ("0", "", "utf-8"),
    ],
)
def test_names_as_texts_write_them(name, written, code):
    values = tw.embed(pd.DataFrame({name: PLAIN["unit price"]}), KEY)[name]
    page = f"<th>{written}</th>\n" + "".join(f"<td>{value}</td>\n" for value in values)
    (column,) = tw.detect(saved(page.encode(code)), KEY).columns
    assert column.marked_as.casefold() == name.casefold()


def test_bound_columns_need_no_name():
    plan = tw.fit(prices := bars(400).to_pandas())
    leak = saved(f"x = {tw.embed(prices, KEY, plan).to_numpy().ravel().tolist()}")
    assert names(tw.detect(leak, KEY)) == {"(bound columns)"}
    assert names(tw.detect(leak, KEY, plan)) == set(prices)


def test_values_in_a_band():
    plan = tw.fit(table := long_table().select(["currency", "rate"]))
    (planned,) = plan.columns
    rates = tw.embed(table, KEY, plan)["rate"].to_numpy()
    leak = saved(f"rate = {rates[rates < planned.bands[0].floor].tolist()}")
    for given in (None, plan):
        (column,) = tw.detect(leak, KEY, given).columns
        assert column.width in [band.width for band in planned.bands[1:]]


@pytest.mark.parametrize(
    "values",
    [
        lambda random: random.uniform(25, 49, 400).round(7),
        lambda random: random.integers(10_000, 900_000, 400),
    ],
    ids=["coordinates", "whole numbers"],
)
def test_columns_with_unusual_bins(values):
    plan = tw.fit(frame := pd.DataFrame({"lat": values(np.random.default_rng(0))}), "lat")
    leak = saved(LAYOUTS["XML"](tw.embed(frame, KEY, plan)))
    assert tw.detect(leak, KEY).way == tw.detect(leak, KEY, plan).way == LOOSE


def test_many_columns_that_hide_each_other():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 100)).round(5)).add_prefix("x")
    assert tw.detect(saved(LAYOUTS["LaTeX"](tw.embed(frame, KEY))), KEY).detected


@pytest.mark.parametrize("dump", [sqlite_dump, mysql_dump, postgres_dump])
def test_a_small_table_among_large_ones(dump, monkeypatch):
    monkeypatch.setattr(encoding, "BLOCK_BYTES", 200_000)
    random = np.random.default_rng(0)
    words = ["".join(random.choice(list("abcdefghij"), 7)) for _ in range(9000)]
    others = pd.DataFrame({"who": random.choice(words, 20_000)})
    others["cost"] = random.lognormal(7.7, 1, 20_000).round(2)
    small = MARKED[["id", "unit price"]][:150]
    text = dump(others, "before") + dump(small, "small") + dump(others, "after")
    assert names(tw.detect(saved(text), KEY)) == {"unit price"}
    assert not tw.detect("leak.txt", key_number(1), PLAN)


def test_the_size_of_blocks_changes_nothing(monkeypatch):
    whole = tw.detect(saved(mysql_dump(MARKED)), KEY, PLAN)
    monkeypatch.setattr(encoding, "BLOCK_BYTES", 1001)
    assert tw.detect("leak.txt", KEY, PLAN) == whole


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_from_a_pipe(pack, monkeypatch):
    content = pack(sqlite_dump(pd.concat([MARKED] * 60)).encode())
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(content)))
    assert max(column.cells for column in tw.detect("-", KEY).columns) > 20_000


def test_pages_that_are_too_short_alone_are_pooled():
    os.mkdir("site")
    for start in range(0, 600, 10):
        saved(LAYOUTS["HTML"](MARKED[start : start + 10]), f"site/page-{start}.html")
    for source in ("site", shutil.make_archive("site", "zip", "site")):
        (place,) = tw.detect(source, KEY).places
        assert place.endswith(".html and 59 more")


def with_units(frame):
    return frame.assign(
        **{name: frame[name].map("about {} each".format) for name in ("unit price", "score")}
    )


def pivoted(frame):
    return pd.DataFrame(frame["unit price"].to_numpy().reshape(4, -1)).add_prefix("unit price ")


def in_sqlite(frame):
    with closing(sqlite3.connect("leak.db")) as database:
        frame.to_sql("orders", database, index=False, if_exists="replace")
    return "leak.db"


def in_folder(frame):
    os.makedirs("export", exist_ok=True)
    orders(5000).select(["weight"]).to_pandas().to_parquet("export/other.parquet")
    frame.to_parquet("export/leak.parquet")
    return "export"


HOLDERS = {
    "pandas": lambda frame: frame,
    "lazy Polars": lambda frame: pl.from_pandas(frame).lazy(),
    "stream": lambda frame: pa.Table.from_pandas(frame).to_reader(),
    "Parquet": lambda frame: saved(frame.to_parquet()),
    "CSV": lambda frame: saved(frame.to_csv()),
    "JSON": lambda frame: saved(frame.to_json(orient="records")),
    "SQLite": in_sqlite,
    "folder": in_folder,
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize(
    "reshape",
    [pivoted, lambda frame: with_units(frame).drop(columns="id"), lambda f: f.melt("region")],
    ids=["pivoted", "with units", "melted"],
)
def test_a_table_that_was_reshaped(reshape, holder):
    result = tw.detect(HOLDERS[holder](reshape(MARKED)), KEY)
    assert (result.way, "unit price" in names(result)) == (LOOSE, True)
    assert not tw.detect(HOLDERS[holder](reshape(MARKED)), key_number(1))


def test_a_frame_whose_index_has_the_names():
    numbers = MARKED[["unit price", "score"]]
    for frame in (numbers.T, MARKED.T, numbers.stack()):
        assert names(tw.detect(frame, KEY)) == set(numbers)


@pytest.mark.parametrize("holder", ["pandas", "Parquet", "CSV"])
def test_a_large_table_is_only_sampled(holder):
    prices = pd.DataFrame({"price": np.random.default_rng(0).lognormal(5, 1, 1_500_000).round(2)})
    wide = pd.DataFrame(tw.embed(prices, KEY).to_numpy().reshape(-1, 300)).add_prefix(
        "price, week "
    )
    (column,) = tw.detect(HOLDERS[holder](wide), KEY).columns
    assert (column.name, 5000 < column.cells < 70_000) == ("price", True)


@pytest.mark.parametrize("width", [2, 4], ids=["that is wider", "that is as wide"])
@pytest.mark.parametrize("rows", [30, *slow([300_000])])
def test_a_second_table_in_a_csv_file(rows, width):
    first = pd.DataFrame(np.random.default_rng(0).random((rows, width))).add_prefix("x")
    leak = saved(first.to_csv(index=False) + "\n" + MARKED.to_csv(index=False), "leak.csv")
    assert "unit price" in names(tw.detect(leak, KEY))


def test_json_that_cannot_be_parsed():
    records = (f'{{"_id": ObjectId("a"), {json.dumps(r)[1:]}' for r in MARKED.to_dict("records"))
    result = tw.detect(saved("\n".join(records)), KEY)
    assert (result.way, "JSON is damaged" in result.warnings[0]) == (LOOSE, True)
