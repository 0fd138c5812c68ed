"""Decimals to the nearest double, and doubles to the shortest decimal that reads back the same.

The methods are Eisel and Lemire's, and Giulietti's Schubfach. Both multiply by the first 128 bits
of a power of ten. Arrow's casts give the same results, but take several times as long.
"""

import math
from typing import Any

import numpy as np

from tabwm_kernels.intrinsics import leading_zeros, multiply_high
from tabwm_kernels.jit import helper, unsigned

_LEAST_POWER, _MOST_POWER = -342, 324
_HIGH, _LOW, _LOW_ROUNDED_UP = range(3)
_FRACTION = (1 << 52) - 1
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])


def _first_bits(power: int) -> tuple[int, int, int]:
    above, below = 10 ** max(power, 0), 10 ** max(-power, 0)
    shift = 127 + below.bit_length() if power < 0 else 128 - above.bit_length()
    bits, rest = divmod(above << max(shift, 0), below << max(-shift, 0))
    return bits >> 64, bits % 2**64, bits % 2**64 + bool(rest)


_POWERS = np.array([_first_bits(p) for p in range(_LEAST_POWER, _MOST_POWER + 1)], np.uint64)


@helper
def _signed(word: Any) -> int:
    return int(np.int64(word))


@helper
def nearest_double(whole: int, power: int, digits: int) -> float:
    """`whole` × 10^power, or NaN if 128 bits cannot tell. `whole` is read without its sign."""
    if digits <= 15 and abs(power) <= 22:
        exact = _EXACT_POWERS[unsigned(abs(power))]
        return float(whole / exact if power < 0 else whole * exact)
    if not whole or not _LEAST_POWER <= power <= _MOST_POWER:
        return math.nan if whole else 0.0
    shift, ten = leading_zeros(unsigned(whole)), _POWERS[unsigned(power - _LEAST_POWER)]
    factor = unsigned(whole << shift)
    carried = multiply_high(factor, ten[_LOW])
    low = factor * ten[_HIGH] + carried
    high = multiply_high(factor, ten[_HIGH]) + unsigned(low < carried)
    top = _signed(high >> unsigned(63))
    bits, dropped = _signed(high >> unsigned(9 + top)), _signed(high) & 511
    may_carry = (dropped == 511) & (_signed(low) == -1)
    may_be_a_tie = (dropped == 0) & (_signed(low) == 0) & (bits & 3 == 1)
    exponent = (217706 * power >> 16) + 1086 + top - shift
    if may_carry | may_be_a_tie | (exponent < 1) | (exponent > 2045):
        return math.nan
    # The leading bit adds one to the exponent, and so does a carry out of the rounding.
    return float(np.int64(((exponent - 1) << 52) + ((bits + 1) >> 1)).view(np.float64))


@helper
def _scaled(quarters: int, high: Any, low: Any) -> int:
    """The whole part of the product, made odd if a fraction was dropped."""
    factor = unsigned(quarters)
    carried = multiply_high(factor, low)
    fraction = factor * high + carried
    whole = multiply_high(factor, high) + unsigned(fraction < carried)
    return _signed(whole | unsigned(fraction > unsigned(1)))


@helper
def shortest_decimal(size: float) -> tuple[int, int]:
    """A positive double as up to 17 digits, which may end in zeros, and their power of ten."""
    bits = _signed(np.float64(size).view(np.int64))
    stored, fraction = bits >> 52, bits & _FRACTION
    whole, exponent = fraction + (min(stored, 1) << 52), max(stored, 1) - 1075
    # At a power of two, the double below is half as far away.
    is_lopsided = int((fraction == 0) & (stored > 1))
    power = (exponent * 1262611 - is_lopsided * 524031) >> 22
    shift, ten = exponent + (-power * 1741647 >> 19) + 1, _POWERS[unsigned(-power - _LEAST_POWER)]
    high, low = ten[_HIGH], ten[_LOW_ROUNDED_UP]
    # In quarters of the last digit: the value, and the least and most that would read back as it.
    value = _scaled(4 * whole << shift, high, low)
    least = _scaled((4 * whole - 2 + is_lopsided) << shift, high, low) + (whole & 1)
    most = _scaled((4 * whole + 2) << shift, high, low) - (whole & 1)
    below = value >> 2
    tens = _signed(unsigned(below) // unsigned(10)) * 10
    is_nearer_above = (value & 3) + (below & 1) > 2
    digits = below + int((4 * below + 4 <= most) & ((least > 4 * below) | is_nearer_above))
    digits = tens + 10 if 4 * tens + 40 <= most else digits
    return (tens if least <= 4 * tens else digits), power
