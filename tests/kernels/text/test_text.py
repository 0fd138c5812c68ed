import csv
import io
import math
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tabwm_fast.arrow.text import TextCells, splice_numbers
from tabwm_fast.formats.text.parallel_split import blocks_of, pieces_of
from tabwm_fast.formats.text.records import NO_ESCAPE, split


def spans(texts):
    return TextCells.from_arrow(pa.array([text.encode() for text in texts], pa.large_binary()))


def rewritten(column, mark, value):
    """The column's first cell, with a new value."""
    cells = spans(column)
    new = (old := cells.numbers(mark)).values.copy()
    new[0] = value
    return (
        splice_numbers(cells, old, new, mark, ";")
        .tobytes()
        .decode()
        .removesuffix("".join(column[1:]))
    )


@given(
    rows=st.lists(st.lists(st.text('a1,"\r\n;é', max_size=5), min_size=2, max_size=4), max_size=8),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    chunk=st.integers(1, 40),
)
def test_cells_are_those_that_the_csv_module_wrote(rows, ending, chunk):
    lines = []
    for row in rows:
        csv.writer(line := io.StringIO()).writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n") + ending)
    content = "".join(lines).encode()
    chunks = [content[start : start + chunk] for start in range(0, len(content), chunk)]
    blocks = list(blocks_of(pieces_of(chunks, ",", NO_ESCAPE)))
    found = [
        [block.cells.text(cell).decode().replace('""', '"') for cell in range(first, stop)]
        for block in blocks
        for first, stop in zip(block.firsts, block.firsts[1:], strict=False)
    ]
    assert found == rows
    assert b"".join(block.cells.data.tobytes() for block in blocks) == content


@pytest.mark.parametrize(
    ("text", "mark", "value"),
    [
        ("007", ".", 7),
        (" -.5 ", ".", -0.5),
        ("+5.", ".", 5),
        ("1,234,567.5", ".", 1234567.5),
        ("12,34,567", ".", 1234567),
        ("1.234,5", ",", 1234.5),
        ("1\u202f234,5\u00a0€", ",", 1234.5),
        ("1'234.5", ".", 1234.5),
        ("($1,234.50)", ".", -1234.5),
        ("12.5-", ".", -12.5),
        ("\u22123", ".", -3),
        ("12.5%", ".", 12.5),
        ("1,5E-03", ",", 0.0015),
        ("1e999", ".", math.inf),
        *((text, ".", math.nan) for text in ["", "-", ".", "NA", "1,23", "0,123", "1e", "--1"]),
        *((text, ",", math.nan) for text in ["01.02.2024", "2024-01-02", "12:30", "A12", "1 2"]),
    ],
)
def test_numerals(text, mark, value):
    np.testing.assert_equal(spans([text]).numbers(mark).values, [value])


@given(st.lists(st.text("0123456789.,-+eE $(\u00a0€", max_size=9), min_size=1, max_size=20))
def test_any_text_is_read_as_python_reads_it_or_more_freely(texts):
    for text, value in zip(texts, spans(texts).numbers(".").values, strict=True):
        try:
            expected = float(text)
        except ValueError:
            continue
        assert value == expected or len(text.lower().partition("e")[2].strip("+- \u00a0")) > 3


@pytest.mark.parametrize(
    ("column", "mark", "value", "expected"),
    [
        (["12.49", "3.10"], ".", 12.5, "12.50"),
        (["12.49", "3.1", "4"], ".", 12.0, "12"),
        (["12.49", "3.0"], ".", 12.0, "12.0"),
        (["12", "3.25"], ".", 12.01, "12.01"),
        (["010", "007"], ".", 9, "009"),
        (["-.49", ".5"], ".", -0.48, "-.48"),
        (["$999.99 ", "$1,200.00"], ".", 1000.01, "$1,000.01 "),
        (["(1.000,01)", "2,50"], ",", -999.9, "(999,90)"),
        (["99,999.9", "1,23,456.7"], ".", 100000.1, "1,00,000.1"),
        (["9.99E+02", "1.20E-03"], ".", 1000, "1.00E+03"),
        (["1e-05", "0.5"], ".", 9.9e-06, "9.9e-06"),
        (["0.0000001", "0.5"], ".", 2e-7, "0.0000002"),
    ],
)
def test_a_moved_cell_is_written_like_its_neighbours(column, mark, value, expected):
    assert rewritten(column, mark, value) == expected


@given(
    st.sampled_from(["1.5", "2e+00", "1,000.00", ".5", "0003"]),
    st.floats(min_value=5e-324, allow_infinity=False),
)
def test_any_value_reads_back_exactly(old, value):
    assert spans([rewritten([old], ".", value)]).numbers(".").values.tolist() == [value]


def any_doubles(count):
    """Random bits, every power of two with its neighbours, and short decimals."""
    random = np.random.default_rng(0)
    bits = random.integers(1, 0x7FF << 52, count)
    edges = (np.arange(1, 0x7FF)[:, None] << 52) + np.arange(-1, 2)
    short = random.integers(1, 10**6, count) * 10.0 ** random.integers(-30, 30, count)
    return np.concatenate(
        [bits.view(float), edges.ravel().view(float), short, random.random(count)]
    )


def test_the_digits_are_the_shortest_as_python_prints_them():
    values = np.append(any_doubles(20_000), [5e-324, 1e-323, 1e23, 2.0**53, 9e15])
    cells = split(b"1e0\n" * len(values), ";", NO_ESCAPE, True).cells
    lines = splice_numbers(cells, cells.numbers("."), values, ".", ";").tobytes().decode().split()
    assert list(map(Decimal, lines)) == [Decimal(repr(value)) for value in values.tolist()]


@pytest.mark.parametrize("form", ["{!r}", "{:.15e}", "{:.18e}", "{:.25e}", "-{:,.19f}", "halfway"])
def test_digits_are_rounded_as_python_rounds_them(form):
    if form == "halfway":
        odd = np.random.default_rng(0).integers(1 << 52, 1 << 53, 3000) * 2 + 1
        texts = [str(Decimal(n) * Decimal(2) ** p) for n in odd.tolist() for p in (-3, -1, 0, 1, 9)]
    else:
        texts = list(map(form.format, any_doubles(5000).tolist()))
    expected = [float(text.replace(",", "")) for text in texts]
    assert spans(texts).numbers(".").values.tolist() == expected
