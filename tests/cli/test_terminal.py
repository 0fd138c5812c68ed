import math

import pytest

from tabwm_fast.cli.terminal import one_in, p_value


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
