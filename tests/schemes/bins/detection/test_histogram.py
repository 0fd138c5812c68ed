"""The mark is found where it is, on real tables and after what commonly happens to them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.arrow.cells import floats_of
from tests.support import TABLES, key_number, orders, real_table


def shuffled(table, seed=0):
    return table.take(np.random.default_rng(seed).permutation(len(table)))


def with_floats(table, change):
    columns = [change(c) if pa.types.is_floating(c.type) else c for c in table.columns]
    return pa.table(columns, table.column_names)


CHANGES = {
    "whole": lambda table: table,
    "shuffled": shuffled,
    "200 rows": lambda table: shuffled(table).slice(0, 200),
    "float32": lambda table: with_floats(table, lambda column: column.cast(pa.float32())),
    "times 100": lambda table: with_floats(table, lambda column: pc.multiply(column, 100)),
    "upper case": lambda table: table.rename_columns([n.upper() for n in table.column_names]),
}


@pytest.fixture(scope="module", params=TABLES)
def files(request, tmp_path_factory, key):
    folder = tmp_path_factory.mktemp(request.param)
    pq.write_table(real_table(request.param), original := folder / "original.parquet")
    return (
        original,
        folder / "marked.parquet",
        tw.embed_file(original, folder / "marked.parquet", key).plan,
    )


@pytest.mark.sweep(quick=8)
@pytest.mark.parametrize("change", CHANGES)
def test_found_with_the_key_alone_and_with_the_plan(files, key, change, tmp_path):
    _, marked, plan = files
    pq.write_table(CHANGES[change](pq.read_table(marked)), suspect := tmp_path / "suspect.parquet")
    assert tw.detect(suspect, key).log10_p < -6
    assert tw.detect(suspect, key, plan).log10_p < -6


def test_not_found_in_the_original_or_with_another_key(files, key):
    original, marked, plan = files
    for given in (None, plan):
        assert not tw.detect(original, key, given).detected
        assert not tw.detect(marked, key_number(1), given).detected


def test_the_evidence_for_each_column(key):
    plan = tw.fit(table := orders())
    result = tw.detect(tw.embed(table, key, plan), key, plan)
    for planned, column in zip(plan.columns, result.columns, strict=True):
        assert (column.name, column.width) == (planned.name, planned.width)
        assert column.cells == len(table) - table[planned.name].null_count
        above_floor = np.abs(floats_of(table[planned.name])) > planned.floor
        assert column.green_share > 0.99 * np.count_nonzero(above_floor) / column.cells
        assert result.log10_p < column.log10_p < -100


@pytest.mark.parametrize(
    "table",
    [orders().select(["region"]), orders().slice(0, 0), pa.table({"x": pa.nulls(9, pa.float64())})],
    ids=["text", "no rows", "nulls"],
)
def test_a_table_with_nothing_to_test_says_so(key, table):
    result = tw.detect(table, key)
    assert (result.detected, result.log10_p, result.columns) == (False, 0, ())
    assert "nothing to test" in result.warnings[0]


def test_too_few_rows_for_proof_says_so(key):
    assert "too few" in tw.detect(tw.embed(orders(), key).slice(0, 3), key).warnings[0]


@pytest.mark.parametrize("scheme", ["ladder", "paper"])
@pytest.mark.parametrize("stripped", [False, True])
def test_renamed_and_reordered_columns_are_matched(key, scheme, stripped):
    plan = tw.fit(table := real_table("magic"), scheme=scheme)
    marked = tw.embed(table, key, plan).drop_columns("class").slice(0, 300)
    old = marked.column_names[::-1]
    new = [str(i) if stripped else f"v{i}" for i in range(len(old))]
    suspect = marked.select(old).rename_columns(new)
    result = tw.detect(np.column_stack(suspect.columns) if stripped else suspect, key, plan)
    matches = {column.marked_as: column.name for column in result.columns}
    assert matches == {column.name: new[old.index(column.name)] for column in plan.columns}
    assert result.detected


def test_the_search_for_renamed_columns_is_paid_for(key):
    values = np.random.default_rng(0).normal(size=(300, 50))
    plan = tw.fit(table := pa.table({"x": values[:, 0]}))
    marked = tw.embed(table, key, plan)
    crowd = pa.table({f"c{i}": values[:, i] for i in range(1, 50)} | {"y": marked["x"]})
    cost = tw.detect(crowd, key, plan).log10_p - tw.detect(marked, key, plan).log10_p
    assert cost == pytest.approx(np.log10(50))


def test_swapped_names_are_matched(key):
    table = pa.table(dict(zip("ab", np.random.default_rng(1).normal(size=(2, 500)), strict=True)))
    plan = tw.fit(table)
    result = tw.detect(tw.embed(table, key, plan).rename_columns(["b", "a"]), key, plan)
    assert [(c.name, c.marked_as) for c in result.columns] == [("b", "a"), ("a", "b")]


@pytest.mark.parametrize("place", ["start", "middle", "end", "scattered"])
@pytest.mark.parametrize("with_plan", [True, False])
def test_a_tenth_of_the_rows_is_enough(key, place, with_plan, tmp_path):
    plan = tw.fit(table := real_table("magic"))
    tenth = len(table) // 10
    start = {"middle": 4 * tenth, "end": len(table) - tenth}.get(place, 0)
    parts = [table[:start], tw.embed(table.slice(start, tenth), key, plan), table[start + tenth :]]
    mixed = pa.concat_tables(parts)
    pq.write_table(shuffled(mixed) if place == "scattered" else mixed, tmp_path / "x", 1000)
    assert tw.detect(tmp_path / "x", key, plan if with_plan else None).detected


def test_marked_rows_at_the_end_of_a_long_file_are_found(key, tmp_path):
    table = pa.table({"x": np.random.default_rng(2).normal(size=2_000_000)})
    plan = tw.fit(table)
    mixed = pa.concat_tables([table[:1_970_000], tw.embed(table[1_970_000:], key, plan)])
    pq.write_table(mixed, tmp_path / "x", 250_000)
    for given in (plan, None):
        result = tw.detect(tmp_path / "x", key, given)
        assert result.detected
        assert result.columns[0].cells == len(table)


@pytest.mark.slow
def test_one_marked_column_among_a_thousand(key):
    values = np.random.default_rng(3).normal(size=(200, 1000))
    whole_plan, plan = tw.fit(values), tw.fit(values, ["617"])
    marked = tw.embed(values, key, plan)
    for given in (None, plan, whole_plan):
        result = tw.detect(marked, key, given)
        assert result.detected
        assert min(result.columns, key=lambda column: column.log10_p).name == "617"
    moved = tw.detect(np.roll(marked, 5, axis=1), key, plan)
    assert [(column.name, column.marked_as) for column in moved.columns] == [("622", "617")]
    assert moved.detected


@pytest.mark.parametrize("with_plan", [True, False])
def test_tallies_add_up_and_travel_as_bytes(key, with_plan):
    plan = tw.fit(table := orders(6000))
    marked, given = tw.embed(table, key, plan), plan if with_plan else None
    parts = [tw.tally(batch, given).to_bytes() for batch in marked.to_batches(1500)]
    pooled = tw.detect(sum(map(tw.Tally.from_bytes, parts)), key, given)
    whole = tw.detect(marked, key, given)
    strong = [
        [(c.name, c.cells, c.green_pairs) for c in result.columns if c.log10_p < -20]
        for result in (pooled, whole)
    ]
    assert strong[0] == strong[1]
    assert len(strong[0]) == len(plan.columns)
    with pytest.raises(tw.TabwmError, match="not a tally"):
        tw.Tally.from_bytes(parts[0][:-9])
