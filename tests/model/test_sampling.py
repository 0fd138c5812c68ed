"""The sample of rows keeps each row whole, and is the same by every route."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.api.arguments import open_source
from tabwm_fast.model.sampling import RowSampler

NAMES = ["n", "sparse", "repeating", "cents"]


def counting(rows):
    """Every column tells its row's number."""
    n = np.arange(rows)
    cents = pa.array(n).cast(pa.decimal128(22, 2))
    sparse = pa.array(n + 0.5, mask=(n % 7 == 0) | (n // 3000 % 5 == 1))
    return pa.table([n, sparse, pa.array(n % 1000 + 0.25, mask=n % 11 == 0), cents], NAMES)


def sampled(source, size=2048):
    sampler = RowSampler(NAMES, size)
    with open_source(source, 2, None, None) as opened:
        opened.profile(["sparse", "repeating", "cents"], 1 << 14, True, sampler)
    return sampler.rows()


def assert_aligned(values):
    n = values[3]
    np.testing.assert_array_equal(
        values[1], np.where((n % 7 == 0) | (n // 3000 % 5 == 1), np.nan, n + 0.5)
    )
    np.testing.assert_array_equal(values[2], np.where(n % 11 == 0, np.nan, n % 1000 + 0.25))
    known = ~np.isnan(values[0])
    assert np.array_equal(values[0, known], n[known])
    assert known.mean() >= 0.4


LAYOUTS = {
    "dictionaries": {"data_page_size": 4096},
    "version 2 pages": {"data_page_version": "2.0", "use_dictionary": False},
    "no statistics": {"write_statistics": False},
    "other encodings": {
        "use_dictionary": False,
        "column_encoding": {"sparse": "BYTE_STREAM_SPLIT", "n": "DELTA_BINARY_PACKED"},
    },
    "small groups": {"row_group_size": 1700},
}


@pytest.mark.parametrize("rows", [1, 1500, 20_000])
def test_every_route_takes_the_same_rows(here, rows):
    expected = sampled(table := counting(rows))
    assert_aligned(expected.values)
    assert min(rows, 1024) <= expected.values.shape[1] <= 2048
    pyarrow.csv.write_csv(table, "x.csv")
    pyarrow.feather.write_feather(table, "x.arrow", chunksize=777)
    uneven = pa.table(
        [
            pa.chunked_array([c[: 100 * i], c[100 * i :]])
            for i, c in enumerate(table.combine_chunks().to_batches()[0].columns)
        ],
        NAMES,
    )
    sources = ["x.csv", "x.arrow", table.to_reader(333), uneven]
    for name, layout in LAYOUTS.items():
        pq.write_table(table, f"{name}.parquet", **layout)
        sources.append(f"{name}.parquet")
    for source in sources:
        found = sampled(source)
        np.testing.assert_array_equal(found.values, expected.values, str(source))
        assert found.total == rows


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_from_all_over_a_large_file(here, layout):
    pq.write_table(counting(400_000), "x.parquet", **LAYOUTS[layout])
    values, total = sampled("x.parquet")
    assert_aligned(values)
    assert (total, values[3].min() < 100_000, values[3].max() > 300_000) == (400_000, True, True)


def test_rows_from_all_over_a_dataset(here):
    table = counting(100_000)
    (here / "parts").mkdir()
    for part in range(50):
        pq.write_table(table.slice(2000 * part, 2000), f"parts/{part:02}.parquet")
    values, _ = sampled("parts")
    assert_aligned(values)
    assert 1024 <= values.shape[1] <= 4096
    assert values[3].min() < 25_000 < 75_000 < values[3].max()


def test_a_column_that_is_only_copied_need_not_be_readable(here, key):
    table = pa.table(
        {"n": np.arange(3000), "x": [Decimal(i * 7919 % 10**6) / 100 for i in range(3000)]}
    )
    pq.write_table(table, "x.parquet", use_dictionary=False)
    content = bytearray((here / "x.parquet").read_bytes())
    content[4:40] = b"\xff" * 36
    (here / "x.parquet").write_bytes(content)
    assert [column.name for column in tw.embed_file("x.parquet", "out.parquet", key).columns] == [
        "x"
    ]
