"""Find the codes in a column: values such as -9999, which stand for "missing" and not for a size.

A code lies far from all the column's other values, and either recurs or is all nines.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np

from tabwm_fast.model.column_stats import ColumnStats
from tabwm_fast.model.sampling import Profile
from tabwm_kernels.arrays import Floats

_SPELLED = [f"{'9' * whole}.{'9' * fraction}" for whole in range(1, 16) for fraction in range(7)]
_NINES = {float(sign + spelled) for sign in "+-" for spelled in _SPELLED} - {9.0}
# Float32 rounds longer ones to a power of ten.
_NINES |= {float(np.float32(nines)) for nines in _NINES if len(repr(abs(nines))) <= 8}
_WHOLE_NINES = sorted(sign * (10.0**digits - 1) for sign in (1, -1) for digits in range(2, 16))
_MOST_AT_EACH_END, _GAP_AROUND = 8, 0.05
# In units of the column's scale: the least gap before a far value, and before one of all nines.
_FAR, _APART = 3.0, 0.5
# A bell curve's sample reaches no further from its centre, so most columns need no closer look.
_USUAL_REACH = 4.5


def _from_the_end(body: Floats, side: int) -> Iterator[tuple[float, int]]:
    """The distinct values and their counts, from the top (`side` 1) or the bottom (-1)."""
    values, start, stop = body.data, 0, len(body)
    while 3 * (stop - start) > 2 * len(body):
        if side > 0:
            value, end = values[stop - 1], stop
            stop = bisect_left(values, value)
            yield value, end - stop
        else:
            value, end = values[start], start
            start = bisect_right(values, value)
            yield value, start - end


def _codes_at_end(profile: Profile, stats: ColumnStats, side: int) -> list[float]:
    extreme = profile.maximum if side > 0 else profile.minimum
    is_ordinary = abs(extreme - stats.centre) < _USUAL_REACH * stats.scale
    is_below_zero = extreme < 0 < stats.centre and extreme.is_integer()
    if is_ordinary and not is_below_zero and extreme not in _NINES:
        return []
    # Nor do most long tails: their last values are all different, and none is whole or nines.
    last = stats.body[::-side][: _MOST_AT_EACH_END + 1].tolist()
    are_plain = len(set(last)) == len(last) and _NINES.isdisjoint([extreme, *last])
    if are_plain and not stats.spikes and not any(map(float.is_integer, [extreme, *last])):
        return []
    counts = dict(islice(_from_the_end(stats.body, side), _MOST_AT_EACH_END + 1))
    *_, innermost = counts
    counts |= {spike: 2 for spike in stats.spikes if side * (spike - innermost) > 0}
    if extreme:
        counts.setdefault(extreme, 1)
    outwards = sorted(counts, reverse=side < 0)

    codes, is_far, is_apart = [], False, False
    for inner, value in pairwise(outwards):
        gap = abs(value - inner)
        is_apart = is_apart or gap >= _APART * stats.scale or value < 0 < inner
        is_far = is_far or gap >= max(_FAR * stats.scale, abs(inner - stats.centre))
        is_far = is_far or (value < 0 < inner and value.is_integer())
        # A whole number among fractions may recur in the rows that were not sampled.
        may_recur = not profile.complete and value.is_integer() and not stats.is_whole
        is_nines = value in _NINES and (is_apart or (value == extreme and value in stats.spikes))
        if is_nines or (is_far and (counts[value] > 1 or may_recur)):
            codes.append(value)
    return codes


def _nines_in_gaps(body: Floats) -> Iterator[float]:
    """Whole nines that lie between other values, but near none: 999 between two clusters."""
    values = body.data
    for nines in _WHOLE_NINES[bisect_right(_WHOLE_NINES, values[0]) :]:
        if nines >= values[-1]:
            return
        if values[start := bisect_left(values, nines)] == nines:
            below, above = values[start - 1], values[bisect_right(values, nines)]
            if min(nines - below, above - nines) > _GAP_AROUND * abs(nines):
                yield nines


def find_codes(profile: Profile, stats: ColumnStats) -> list[float]:
    """The codes in the sample and among the column's true extremes, in order."""
    if not len(stats.body) or not stats.scale:
        return []
    at_ends = _codes_at_end(profile, stats, -1) + _codes_at_end(profile, stats, 1)
    return sorted({*at_ends, *_nines_in_gaps(stats.body)})
