import math

import pytest

from tabwm_fast.cli.wording import p_value


@pytest.mark.parametrize(
    ("p", "shown"),
    [(1, "1"), (0.0421, "0.043"), (1e-6, "1e-6"), (1.2e-7, "2e-7"), (9.5e-9, "1e-8")],
)
def test_a_shown_p_value_never_overstates(p, shown):
    assert p_value(math.log10(p)) == shown
