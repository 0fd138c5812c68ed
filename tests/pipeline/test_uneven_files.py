"""A file that the dataset's one plan does not suit is named in a warning."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import tabwm_fast as tw
from tests.shop import write_tables
from tests.support import events, rows_plan

pytestmark = pytest.mark.usefixtures("here")
RANDOM = np.random.default_rng(0)
UNMARKED, OVERMOVED = "next to none of the mark goes into", "times what their own spread"
ODD = {
    "small": (RANDOM.lognormal(1, 0.3, 500).round(2), UNMARKED),
    "zero": (np.zeros(500), UNMARKED),
    "null": (np.full(500, np.nan), UNMARKED),
    "narrow": (RANDOM.normal(4000, 20, 500).round(2), OVERMOVED),
}


def parts(values):
    return {f"part-{n:03}": pd.DataFrame({"id": 1, "amount": own}) for n, own in enumerate(values)}


def usual(files, rows=600):
    return list(np.random.default_rng(1).normal(5000, 1500, (files, rows)).round(2))


@pytest.mark.parametrize("is_saved", [False, True])
@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
@pytest.mark.parametrize("files", [6, 70])
@pytest.mark.parametrize("odd", ODD)
@pytest.mark.sweep(quick=11)
def test_the_odd_file_is_named(key, odd, files, suffix, is_saved):
    values, words = ODD[odd]
    write_tables("db", parts(usual(files, 3000 if files < 10 else 300)), suffix)
    plan = tw.fit("db") if is_saved else None
    write_tables("db", {"part-002": parts([values])["part-000"]}, suffix)
    (warning,) = (w for w in tw.embed_file("db", "out", key, plan).warnings if words in w)
    assert f"'part-002{suffix}'" in warning
    assert warning.count("part-") == 1


def test_one_outlier_does_not_hide_a_table_among_others(key):
    rates = pd.DataFrame({"amount": np.append(ODD["narrow"][0], [10.5, 12_000.25])})
    write_tables("db", parts(usual(40)) | {"rates": rates})
    with ThreadPoolExecutor(2) as pool:
        (warning,) = (
            w for w in tw.embed_file("db", "o", key, executor=pool).warnings if OVERMOVED in w
        )
    assert "'rates.parquet'" in warning
    assert "--tables" in warning


def test_a_smaller_shift_ends_the_warning_and_a_saved_plan_accepts_it(key):
    write_tables("db", parts([*usual(3), ODD["narrow"][0]]))
    assert tw.fit("db", max_shift={"amount": 0.02}).warnings == ()
    (warning,) = (plan := tw.fit("db")).warnings
    assert tw.embed_file("db", "out", key, plan, strict=True).warnings == (warning,)


@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
@pytest.mark.parametrize("layout", ["even", "sorted", "sorted in each", "tiny", "skewed"])
@pytest.mark.sweep(quick=5)
def test_the_parts_of_one_table_are_not_warned_of(key, layout, suffix):
    values = np.concatenate(usual(40))
    if layout == "skewed":
        values = np.random.default_rng(0).lognormal(5, 2, len(values)).round(2)
    each = np.split(np.sort(values) if layout == "sorted" else values, 40)
    each = [np.sort(own) for own in each] if layout == "sorted in each" else each
    write_tables(
        "db", parts([*each, *np.split(values[:12], 6)] if layout == "tiny" else each), suffix
    )
    warnings = tw.embed_file("db", "out", key).warnings
    # The lowest values of the sorted table lie under the floor.
    assert [w for w in warnings if OVERMOVED in w or (UNMARKED in w and layout != "sorted")] == []


def test_under_the_rows_scheme(key):
    tables = {
        f"part-{n}": events(seed=n).to_pandas().astype({"event_id": "Int64"}) for n in range(3)
    }
    write_tables("db", tables)
    plan = rows_plan("db", anchors=[["event_id"]])
    tables["part-1"]["event_id"] = pd.array([None] * 8000, "Int64")
    write_tables("db", tables)
    assert any(
        f"{UNMARKED} 'part-1.parquet':" in w for w in tw.embed_file("db", "o", key, plan).warnings
    )
