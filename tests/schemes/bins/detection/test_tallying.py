"""A table that looks unmarked is counted for its plan and for the key alone in one pass."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.engines import engine_for
from tabwm_fast.job import Job
from tabwm_fast.schemes.bins.detection.tallying import tally_numbers, tally_planned
from tabwm_fast.storage.input import InputFile
from tests.support import TABLES, bars, orders, real_table

ROWS = 200_000


@pytest.mark.parametrize("make", [orders, bars])
def test_one_pass_gives_the_tallies_of_two(make):
    plan = tw.fit(table := make(70_000))
    source = engine_for(table, Job())
    apart = [tally_numbers(source, plan, "planned"), tally_numbers(source, None, "all")]
    together = tally_planned(source, plan)
    assert [tally.to_bytes() for tally in together] == [tally.to_bytes() for tally in apart]


@pytest.mark.parametrize("name", TABLES)
def test_a_marked_table_is_counted_only_for_its_plan(name, key):
    plan = tw.fit(table := real_table(name))
    assert len(tally_planned(engine_for(tw.embed(table, key, plan), Job()), plan)) == 1


def test_an_unmarked_file_is_read_little_more_with_a_plan_than_without(tmp_path, key, monkeypatch):
    values = np.random.default_rng(0).standard_normal(10 * ROWS)
    pq.write_table(pa.table({"x": values}), path := tmp_path / "table.parquet", ROWS)
    plan, sizes = tw.fit(path), []
    monkeypatch.setattr(InputFile, "count_read", lambda _, size: sizes.append(size))
    assert not tw.detect(path, key)
    without_plan = sum(sizes)
    sizes.clear()
    assert not tw.detect(path, key, plan)
    assert 0 < sum(sizes) - without_plan < path.stat().st_size / 2


def test_a_damaged_column_outside_the_plan_does_not_hide_a_diluted_mark(tmp_path, key):
    values = np.random.default_rng(0).standard_normal(ROWS)
    plan = tw.fit(pa.table({"x": values}))
    values[::10] = tw.embed(pa.table({"x": values[::10]}), key, plan)["x"]
    table = pa.table({"x": values, "id": np.arange(ROWS)})
    assert len(tally_planned(engine_for(table, Job()), plan)) == 2
    pq.write_table(table, path := tmp_path / "leak.parquet")
    with open(path, "rb+") as file:
        file.seek(pq.read_metadata(path).row_group(0).column(1).dictionary_page_offset)
        file.write(b"\xff" * 64)
    with pytest.raises(tw.TabwmError, match="damaged"):
        tw.detect(path, key)
    assert tw.detect(path, key, plan)
