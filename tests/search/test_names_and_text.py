"""Other spellings, numbers stored as text, and plans that do not fit."""

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.schemes.bins.detection import tallying
from tests.support import key_number, orders

KEY = key_number(0)
PRICES = orders(400).select(["id", "price"])
MARKED = tw.embed(PRICES, KEY)


@pytest.mark.parametrize(
    ("marked_as", "now"),
    [
        ("Mean_Green", "mean.green"),
        ("Mean_Green", "meanGreen"),
        ("Whole weight", "WHOLE_WEIGHT"),
        ("unitPrice", "unit-price"),
        ("pm25", "pm_25"),
        ("Price (USD)", "price_usd"),
        ("price", "orders.price"),
        ("price", "price_x"),
        ("2024", "X2024"),
    ],
)
def test_a_respelled_name(marked_as, now):
    table = PRICES.rename_columns(["id", marked_as])
    result = tw.detect(tw.embed(table, KEY).rename_columns(["id", now]), KEY)
    assert (result.way, result.columns[0].name) == ("respelled", now)
    assert not tw.detect(table.rename_columns(["id", now]), KEY)


def as_text(table, form="{}"):
    texts = [form.format(price) for price in table["price"].to_pylist()]
    return table.set_column(1, "price", pa.array(["n/a", None, *texts[2:]]))


@pytest.mark.parametrize(
    "form",
    [
        lambda table: table,
        lambda table: table.set_column(1, "price", table["price"].dictionary_encode()),
        pa.Table.to_pandas,
        pa.Table.to_reader,
        pl.from_arrow,
        lambda table: pl.from_arrow(table).lazy(),
        lambda table: duckdb.connect().from_arrow(table),
        lambda table: pq.write_table(table, "t.parquet") or "t.parquet",
        lambda table: pq.write_to_dataset(table, "t", basename_template="{i}.parquet") or "t",
        tw.tally,
    ],
    ids=range(10),
)
def test_numbers_as_text(here, form):
    assert tw.detect(form(as_text(MARKED)), KEY).detected
    assert not tw.detect(form(as_text(PRICES)), KEY).detected


@pytest.mark.parametrize("form", ["${:,.2f}", " {:.3f} ", "{:e}"])
def test_as_people_write_them(form):
    assert tw.detect(as_text(MARKED, form), KEY).way == "key alone, numbers as text"


def test_a_plan_never_costs_the_key_alone_any_evidence():
    this_week = pa.table({"price": np.round(PRICES["price"].to_numpy() * 30, 2)})
    marked, stale = tw.embed(this_week, KEY), tw.fit(PRICES)
    alone = tw.detect(marked, KEY)
    for source in (marked, marked.to_reader(), tw.tally(marked, stale)):
        result = tw.detect(source, KEY, stale)
        assert result.detected
        assert result.log10_p <= alone.log10_p + 0.1


def test_a_trace_names_both_copies_although_the_plan_fits_one():
    later = pa.table({"cost": np.round(PRICES["price"].to_numpy() * 3, 2)})
    first = tw.embed(PRICES, KEY.for_recipient("a"), plan := tw.fit(PRICES))
    leak = first.append_column("cost", tw.embed(later, KEY.for_recipient("b"))["cost"])
    ways = {each.recipient: each.way for each in tw.trace(leak, KEY, ["a", "b", "c"], plan)}
    assert ways == {"a": "plan", "b": "key alone"}


@pytest.mark.parametrize("others", [0, 4000, 20_000])
def test_a_trace_searches_again_only_the_columns_with_room_for_another_mark(others, monkeypatch):
    table = orders(40_000).select(["score"])
    first = tw.embed(table[:20_000], KEY.for_recipient("a"), plan := tw.fit(table))
    second = tw.embed(table[20_000:], KEY.for_recipient("b"), tw.fit(table, m=100))[:others]
    counted, count = [], tallying._Tallier.on_likely_widths
    monkeypatch.setattr(
        tallying._Tallier, "on_likely_widths", lambda own: counted.extend(own._names) or count(own)
    )
    accused = tw.trace(pa.concat_tables([first, second]), KEY, ["a", "b", "c"], plan)
    assert sorted(each.recipient for each in accused) == (["a", "b"] if others else ["a"])
    assert counted == ["score"] * bool(others)
