"""The scanner of loose numbers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tabwm_fast.search.loose.scanning import numbers_with_mark
from tabwm_kernels.text.loose import GROUPED, PIECE, find_numbers


def reading(text, mark=".", grouped=False):
    values, kinds, _ = numbers_with_mark(text.encode() if isinstance(text, str) else text, mark)
    return values[kinds != (PIECE if grouped else GROUPED)].tolist()


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("VALUES(1,234.56,-7.5e-3,.25);", [1, 234.56, -0.0075, 0.25]),
        ("<td>12.5 kg</td><td>USD8.25</td> Rs.3.5 It was 9.75.", [12.5, 8.25, 3.5, 9.75]),
        ("-$1.5 $-2.5 -€3.5 \N{MINUS SIGN}4.5 &minus;5.5", [-1.5, -2.5, -3.5, -4.5, -5.5]),
        ("- 1.5\n  1.25-2.25", [1.5, 1.25, -2.25]),
        ("31.12.2026 127.0.0.1 x1 col_2 1e1234", [1]),
        ("0.000000000000000000000123456 123456789012345678901234", [1.23456e-22, 1.23456789e23]),
        ("1e999 1e-999", [np.inf, 0]),
    ],
)
def test_with_a_decimal_point(text, numbers):
    assert reading(text) == pytest.approx(numbers, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "separator", [",", " ", "'", "_", "\xa0", "\N{NARROW NO-BREAK SPACE}", "&nbsp;", "&#160;"]
)
def test_separators_of_thousands(separator):
    text = "a -1,234,567.25 b 12,345 c 9.5".replace(",", separator)
    assert reading(text, grouped=True) == [-1234567.25, 12345, 9.5]
    swapped = text.translate(str.maketrans(".,", ",."))
    assert reading(swapped, ",", grouped=True) == [-1234567.25, 12345, 9.5]


def test_groups_that_are_no_thousands():
    assert reading("12,34,567.5 | 1,23.5 | 0,123.5", grouped=True) == [1234567.5, 1, 23.5, 0, 123.5]
    assert reading("(1,234.56,7.5) 1.5,234.5", grouped=True) == [1, 234.56, 7.5, 1.5, 234.5]


def test_a_decimal_comma_gives_nothing_in_a_list():
    assert reading("1,5; -2,25 3,5e2 7", ",") == [1.5, -2.25, 350]
    assert reading("(1,2,3) (1,234.5) [1.5,2.5]", ",") == []


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False), max_size=20),
    st.sampled_from([",", ", ", "</td><td>", "\t", " kg\n", "),("]),
)
def test_any_double_is_read_back(values, between):
    assert reading(between.join(map(repr, values))) == pytest.approx(values, rel=1e-14, abs=0)


@given(st.text("0123456789.,-eE '&nbsp;\xa0x", max_size=60), st.sampled_from(".,"))
def test_it_stays_inside_its_arrays(text, mark):
    """Digits on both sides of the text would change its numbers if they were read."""
    data = np.frombuffer(f"9,9.9{text}9.9,9".encode(), np.uint8)[5:-5]
    expected = numbers_with_mark(text.encode(), mark)[0]
    for room in (len(expected) // 2, len(expected) + 2):
        values = np.full(room + 4, -1.0)
        rest = np.empty(room, np.uint8), np.empty(room, np.int32)
        count = find_numbers(data, ord(mark), values[:room], *rest)
        assert values[room:].tolist() == [-1] * 4
    assert values[:count].tolist() == expected.tolist()
