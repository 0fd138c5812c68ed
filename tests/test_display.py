import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tabwm_fast.display import figure, one_in, p_value


@pytest.mark.parametrize(
    ("p", "shown"),
    [(1, "1"), (0.0421, "0.043"), (1e-6, "1e-6"), (1.2e-7, "2e-7"), (9.5e-9, "1e-8")],
)
def test_a_shown_p_value_never_overstates(p, shown):
    assert p_value(math.log10(p)) == shown


@pytest.mark.parametrize(
    ("log10_p", "words"),
    [
        (-2, "100"),
        (-5.5, "316,227"),
        (-6, "a million"),
        (-7.69, "48 million"),
        (-900, "a trillion"),
    ],
)
def test_a_chance_in_words_never_overstates_the_evidence(log10_p, words):
    assert one_in(log10_p) == f"1 in {words}"


@pytest.mark.parametrize(
    ("value", "options", "shown"),
    [
        (1.11921e-06, {"digits": 3, "round_up": True}, "0.00000112"),
        (0.1 + 0.2, {"digits": 3, "round_up": True}, "0.3"),
        (1234.5, {"digits": 2}, "1200"),
        (1e8, {}, "100000000"),
        (1.00000000000025, {"digits": 15}, "1.00000000000025"),
        (-0.0, {}, "0"),
        (-2.5e-7, {}, "-0.00000025"),
        (3e-200, {}, "3e-200"),
        (math.inf, {}, "inf"),
    ],
)
def test_only_an_extreme_figure_has_an_exponent(value, options, shown):
    assert figure(value, **options) == shown


@given(st.floats(1e-300, 1e300))
def test_a_bound_that_is_rounded_up_still_holds(bound):
    assert bound * (1 - 1e-11) <= float(figure(bound, 3, round_up=True)) <= bound * 1.0101
