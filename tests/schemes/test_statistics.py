import math

import numpy as np
import pytest
from scipy import stats

from tabwm_fast.schemes.statistics import combine, log_binomial_tail, log_gamma_tail
from tests.support import most_by_chance


@pytest.mark.parametrize(
    ("heads", "tosses"), [(0, 0), (0, 9), (5, 9), (9, 9), (2100, 4096), (3500, 4096), (4096, 4096)]
)
def test_the_binomial_tail_is_exact_or_a_tight_upper_bound(heads, tosses):
    ways = sum(math.comb(tosses, count) for count in range(heads, tosses + 1))
    exact = math.log(ways) - tosses * math.log(2)
    (found,) = log_binomial_tail(np.array([heads]), np.array([tosses]))
    assert exact - 1e-8 <= found <= exact + 1e-3


@pytest.mark.parametrize(("shape", "total"), [(1, 3), (1, 5000), (8, 20), (8, 5000), (200, 3000)])
def test_the_gamma_tail(shape, total):
    terms = [k * math.log(total) - math.lgamma(k + 1) for k in range(shape)]
    exact = np.logaddexp.reduce(terms) - total
    assert exact - 1e-8 <= log_gamma_tail(shape, total)[0] <= exact + 1e-3


@pytest.mark.parametrize("columns", [1, 2, 7, 100])
def test_combined_p_values_are_valid(columns):
    uniform = stats.uniform.rvs(size=(20_000, columns), random_state=0)
    combined = combine(np.log(uniform))
    for alpha in (0.001, 0.05, 0.5):
        assert np.sum(combined <= math.log(alpha)) <= most_by_chance(20_000, alpha)
