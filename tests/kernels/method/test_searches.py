"""The kernels that look for a changed mark, each against a plain way to the same numbers."""

import numpy as np
import pytest

from tabwm_kernels.method.residuals import STRETCHES, add_residuals, hash_texts, look_up
from tabwm_kernels.method.sliding import slide, weigh_gaps


@pytest.mark.parametrize("rows", [0, 1, 256, 1000])
def test_residuals(rows):
    random = np.random.default_rng(rows)
    original = random.normal(size=rows)
    suspect = 3 - 2 * (original + random.standard_t(2, rows) / 50)
    original[1::17], original[2::17], original[3::17], suspect[4::17] = np.nan, 0, 1e300, np.inf
    starts, noise = np.linspace(-2, 2, STRETCHES), random.uniform(0, 0.05, STRETCHES)
    grids = np.array([[-0.004, 0.01, 0.1], [-0.08, 0.2, 0.0]])
    sums = np.zeros((2, 33))
    add_residuals(original, suspect, -2.0, 3.0, starts, noise, *grids.T.copy(), sums)
    for (origin, width, floor), own in zip(grids, sums, strict=True):
        used = np.isfinite(suspect) & (np.abs(original) > floor) & (np.abs(original) < 1e9)
        x, y = original[used], suspect[used]
        residual = ((y - 3) / -2 - x) / width
        deviation = noise[np.maximum(starts.searchsorted(x, "right") - 1, 0)] / width
        variance = deviation**2 + 0.25
        weights = residual / variance / (1 + (residual**2 / (9 * variance)) ** 2)
        half_bins = np.floor((x - origin) / (width / 2)).astype(int) % 32
        np.testing.assert_allclose(own[:-1], np.bincount(half_bins, weights, 32), atol=1e-9)


def test_hashes_are_fnv_1a_without_the_spaces_around():
    data, out = np.frombuffer(b"a  foobar  ", np.uint8), np.empty(4, np.uint64)
    hash_texts(data, np.array([0, 1, 9, 11]), np.array([1, 10, 11, 11]), out)
    assert out.tolist() == [0xAF63DC4C8601EC8C, 0x85944171F73967E8, *[0xCBF29CE484222325] * 2]


@pytest.mark.parametrize("count", [0, 1, 500])
def test_looking_up(count):
    random = np.random.default_rng(count)
    wanted = np.append(random.integers(2**64, size=98, dtype=np.uint64), np.uint64([0, 2**64 - 1]))
    ordered = np.sort(random.choice(wanted[50:], count))
    buckets = (ordered >> np.uint64(60)).astype(np.int64).searchsorted(np.arange(17))
    firsts, counts = np.empty((2, 100), np.int64)
    look_up(ordered, buckets, np.uint64(60), wanted, firsts, counts)
    np.testing.assert_array_equal(firsts, ordered.searchsorted(wanted))
    np.testing.assert_array_equal(firsts + counts, ordered.searchsorted(wanted, "right"))


def test_sliding():
    random = np.random.default_rng(0)
    values, rates = random.uniform(-1, 1, 96), np.array([-300.25, 4.0, 77.5])
    green, best = np.tile(random.integers(2, size=128, dtype=np.uint8), 2), np.empty((3, 2), int)
    slide(values, rates, green, np.empty(128, np.uint8), best)
    for rate, own in zip(rates, best.tolist(), strict=True):
        halves = np.floor(values * 2 * rate).astype(int)
        counts = [green[(halves + shift) % 128].sum() for shift in range(128)]
        assert own == [max(counts), np.argmax(counts)]


def test_the_gaps_show_the_grid_on_which_one_bin_of_each_pair_is_empty():
    random = np.random.default_rng(0)
    pairs, bits = random.integers(100, size=400), random.integers(2, size=100)
    values = np.sort((pairs + (bits[pairs] + random.random(400)) / 2 + 0.25) / 7)
    rates, out = np.array([5.0, 6.9, 7.0, 7.1, 14.5]), np.empty((5, 16))
    weigh_gaps(values[:-1], values[1:], rates, out)
    assert np.unravel_index(out.argmax(), out.shape) == (2, 4)
