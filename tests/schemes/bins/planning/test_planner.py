"""What gets marked, and how far it may move."""

import json
import math
import re
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tabwm_fast as tw
from tabwm_fast.arrow.cells import from_numpy
from tabwm_fast.audit.verify import ColumnComparison
from tabwm_fast.schemes.bins.checks import check_cells
from tabwm_fast.schemes.plan import plan_from_json
from tests.support import orders, reasons


def scale_of(values):
    quartiles = np.percentile(values, [25, 75])
    return min(values.std(), (quartiles[1] - quartiles[0]) / 1.349)


def test_fractions_are_marked_and_each_other_column_has_a_reason():
    table = orders().append_column("whole", pa.array(np.arange(3000.0) * 7))
    table = table.append_column("same", pa.array([1.5] * 3000))
    table = table.append_column("empty", pa.nulls(3000, pa.float64()))
    plan = tw.fit(table, exclude="weight")
    assert [column.name for column in plan.columns] == ["price", "score", "total"]
    expected = {
        "id": "--columns id",
        "region": "it holds text",
        "weight": "excluded",
        "whole": "--columns whole",
        "same": "constant",
        "empty": "no numbers",
    }
    assert reasons(plan).keys() == expected.keys()
    assert all(word in reasons(plan)[name] for name, word in expected.items())


def test_a_stored_pandas_index_is_left_alone(tmp_path):
    orders().to_pandas().set_index("price").to_parquet(tmp_path / "x")
    assert "pandas index" in reasons(tw.fit(tmp_path / "x"))["price"]


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.sampled_from(["f8", "f4", "f2", "i8", "u1"]),
    st.sampled_from([-320, -300, -40, -8, -2, 0, 1, 3, 9, 15, 18, 38, 300, 307]),
    st.sampled_from([0, 1, -30, 1e6]),
    st.sampled_from([None, 0, 2, 7]),
    st.sampled_from([1, 20, 1000, 10**6]),
    st.sampled_from([None, 1e-300, 0.01, 3, 1e300]),
    st.sampled_from(["ladder", "paper", "paper-raw"]),
)
def test_any_column_is_refused_or_marked_within_a_plan_that_loads(
    key, dtype, power, centre, decimals, m, shift, scheme
):
    with np.errstate(all="ignore"):
        values = (centre + np.random.default_rng(0).standard_t(3, 300)) * 10.0**power
        values = (values if decimals is None else np.round(values, decimals)).astype(dtype)
    plan = tw.fit(values, "0", m=m, max_shift=shift and {"0": shift}, scheme=scheme)
    assert plan_from_json(json.loads(json.dumps(plan.to_dict()))) == plan
    if plan.columns:
        marked = tw.embed(values, key, plan)
        audit = ColumnComparison(
            "0", True, plan.columns[0], partial(check_cells, plan.columns[0], 0)
        )
        audit.add(*map(from_numpy, [values, marked] * 2))
        assert audit.problems() == []
        assert plan.columns[0].max_move <= (shift or math.inf)
        for given_plan in (plan, None):
            json.dumps(tw.detect(marked, key, given_plan).to_dict(), allow_nan=False)


@pytest.mark.parametrize("m", [4, 1000, 100_000])
@pytest.mark.parametrize("rows", [2000, 400_000])
def test_no_move_exceeds_the_scale_over_m(key, m, rows):
    values = np.random.default_rng(1).standard_t(2, rows)
    (planned,) = (plan := tw.fit(values, m=m)).columns
    moves = np.abs(tw.embed(values, key, plan) - values)
    assert 0.8 * planned.max_move < moves.max() <= planned.max_move <= scale_of(values) / m
    assert planned.max_move > scale_of(values) / m / 2.6  # The ladder's widest gap is 2.5.
    assert f"{planned.width:.0e}"[0] in "125"
    assert planned.origin == pytest.approx(-(math.sqrt(2) - 1) * planned.width)


def test_a_step_over_the_budget_names_the_shift_that_admits_it(key):
    table = pa.table({"tip": np.round(np.random.default_rng(6).uniform(1, 9, 5000), 2)})
    with pytest.raises(tw.TabwmError, match=re.escape("--max-shift tip=0.01")):
        tw.embed(table, key)
    marked = tw.embed(table, key, tw.fit(table, max_shift={"tip": 0.01}))
    moves = np.rint(100 * (marked["tip"].to_numpy() - table["tip"].to_numpy()))
    assert set(moves) == {-1, 0, 1}
    assert tw.detect(marked, key).detected


def test_a_named_integer_is_marked_and_a_tiny_table_gets_a_warning(key):
    table = pa.table({"n": [1000 * i + 17 for i in range(12)]})
    plan = tw.fit(table, max_shift={"n": 3})
    with pytest.warns(tw.TabwmWarning, match="too small to give proof"):
        marked = tw.embed(table, key, plan)
    assert marked.schema == table.schema
    assert 0 < np.abs(marked["n"].to_numpy() - table["n"].to_numpy()).max() <= 3


def test_a_named_column_that_cannot_be_marked_stops_embedding(key):
    with pytest.raises(tw.TabwmError, match="'region' cannot be marked"):
        tw.embed(orders(), key, tw.fit(orders(), ["price", "region"]))


@pytest.mark.parametrize("statistics", [True, False])
def test_a_large_file_is_sampled_throughout_with_its_true_range(tmp_path, statistics):
    values = np.sort(np.random.default_rng(8).normal(0, 100, 1_500_000))
    values[777_777], values[333_333] = 1e6 + 0.5, -1e7 - 0.5
    path = tmp_path / "sorted.parquet"
    pq.write_table(pa.table({"x": values}), path, 400_000, write_statistics=statistics)
    (planned,) = tw.fit(path).columns
    assert (planned.minimum, planned.maximum) == (-1e7 - 0.5, 1e6 + 0.5)
    # Sixteen windows place each quartile within a sixteenth of the rows: 0.2 sigma.
    assert planned.scale == pytest.approx(100, rel=2 * 0.2 / 1.349)
    assert planned.max_move <= scale_of(values) / 1000


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": ["prize"]}, "no column 'prize'.*'price'"),
        ({"exclude": ["prize"]}, "no column 'prize'"),
        ({"columns": "price", "exclude": "price"}, "both chosen and excluded"),
        ({"columns": "price", "max_shift": {"score": 1}}, "add it to --columns"),
        ({"max_shift": {"price": -1}}, "positive number"),
        ({"max_shift": {"price": math.nan}}, "positive number"),
        ({"max_shift": 0.1}, "maps column names"),
        ({"m": 0}, "whole number"),
        ({"m": 2.5}, "whole number"),
        ({"scheme": "stairs"}, "scheme must be"),
        ({"threads": 0}, "threads must be"),
        ({"csv": ";"}, "CsvOptions"),
    ],
)
def test_nonsense_options(options, cause):
    with pytest.raises(tw.TabwmError, match=cause):
        tw.fit(orders(100), **options)
