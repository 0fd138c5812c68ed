"""Tail probabilities, as natural logarithms, because they underflow."""

import math

import numpy as np
from scipy import special

from tabwm_kernels.arrays import Array, Floats

LN10 = math.log(10)
_UNDERFLOW = 1e-280
# Bentkus and Dzindzalieva's constant, rounded up.
_SIGNS_OVER_NORMAL = 3.18


def log_choose(total: Array | int, chosen: Array | int) -> Floats:
    rest = np.subtract(total, chosen)
    ways = special.gammaln(np.add(total, 1.0)) - special.gammaln(np.add(chosen, 1.0))
    return np.asarray(ways - special.gammaln(rest + 1.0))


def log_binomial_tail(heads: Array, tosses: Array) -> Floats:
    """log P(Binomial(tosses, 1/2) >= heads)."""
    heads, tosses = np.broadcast_arrays(heads.astype(float), tosses.astype(float))
    tail = np.where(heads > 0, special.betainc(np.maximum(heads, 1), tosses - heads + 1, 0.5), 1.0)
    result: Floats = np.log(np.maximum(tail, _UNDERFLOW))
    if (far := tail < _UNDERFLOW).any():
        # Out here each term is a shrinking fraction of the last, so a geometric series bounds them.
        k, n = heads[far], tosses[far]
        result[far] = log_choose(n, k) - n * np.log(2) - np.log1p(-(n - k) / (k + 1))
    return result


def log_gamma_tail(shape: Array | float, total: Array | float) -> Floats:
    """log P(Gamma(shape, 1) >= total)."""
    shapes, totals = np.broadcast_arrays(np.atleast_1d(shape), np.atleast_1d(total))
    tail = special.gammaincc(shapes, totals)
    result: Floats = np.log(np.maximum(tail, _UNDERFLOW))
    if (far := tail < _UNDERFLOW).any():
        a, x = shapes[far], totals[far]
        series = -np.log1p(-np.maximum(a - 1, 0) / x)
        result[far] = (a - 1) * np.log(x) - x - special.gammaln(a) + series
    return result


def log_signed_sum_tail(z: Floats) -> Floats:
    """A bound on log P(sum >= z), for fair signs times any weights whose squares add up to 1."""
    log_p: Floats = np.minimum(special.log_ndtr(-z) + math.log(_SIGNS_OVER_NORMAL), 0.0)
    return log_p


def combine(log_p: Floats) -> Floats:
    """One p-value from each row of independent ones.

    Fisher's method on the best 1, 2, 4, ... and all of them, so that one marked column among
    many counts as well as many weak ones. It pays for every such subset, and for each size tried.
    """
    count = log_p.shape[1]
    sizes = np.array(sorted({min(2**power, count) for power in range(count.bit_length() + 1)}))
    totals = -np.cumsum(np.sort(log_p, axis=1), axis=1)[:, sizes - 1]
    best = np.min(log_gamma_tail(sizes, totals) + log_choose(count, sizes), axis=1)
    combined: Floats = np.minimum(best + np.log(len(sizes)), 0.0)
    return combined


def corrected_square(z: Floats, searched: Floats) -> Floats:
    """z squared, shrunk to what is as rare after picking the best of `searched` tries."""
    log_half_p = np.minimum(special.log_ndtr(-np.abs(z)) + np.log(searched), np.log(0.5))
    return np.where(searched > 1, special.ndtri_exp(log_half_p), z) ** 2
