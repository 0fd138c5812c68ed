"""Compare a sample's columns two by two, and its rows one after another, to find their order."""

import numpy as np

from tabwm_kernels.arrays import Array, Floats, Ints, reads, writes
from tabwm_kernels.intrinsics import leading_zeros
from tabwm_kernels.jit import helper, kernel, routine, unsigned

# Rows of the result. WRONG counts the rows that break FIRST <= SECOND. NEAR ones lie within both
# columns' moves of each other, and CLOSE ones within `_CLOSE` times that. The CHANCE figures come
# from setting each row beside another.
FIRST, SECOND, ROWS, WRONG, EQUAL, CHANCE_WRONG, CHANCE_EQUAL, NEAR, CLOSE = range(9)
FIELDS = 9
_CLOSE = 8.0
# Neighbours are compared on all rows. Others must first pass a probe, and only so many may.
_NEIGHBOURS, _MOST_DISTANT = 4, 1 << 16


@routine
def _compare(first: Floats, second: Floats, rounding: float) -> tuple[int, int, int]:
    """The rows where the first is below the second, above it, and equal to it."""
    below = above = equal = 0
    for i in range(len(first)):
        gap, slack = second[i] - first[i], abs(first[i]) * rounding
        below += gap > slack
        above += gap < -slack
        equal += abs(gap) <= slack
    return below, above, equal


@helper
def _count_near(columns: Floats, a: int, b: int, moves: Floats, floors: Floats) -> tuple[int, int]:
    first, second, near, close = columns[a], columns[b], 0, 0
    first_move, second_move, first_floor, second_floor = moves[a], moves[b], floors[a], floors[b]
    for i in range(len(first)):
        reach = first_move if abs(first[i]) > first_floor else 0.0
        reach += second_move if abs(second[i]) > second_floor else 0.0
        near += abs(second[i] - first[i]) < reach * 1.001
        close += abs(second[i] - first[i]) < reach * _CLOSE
    return near, close


@helper
def _passes_probe(first: Floats, second: Floats, rounding: float) -> bool:
    below, above, equal = _compare(first, second, rounding)
    in_order = min(below, above) <= len(first) // 32
    if not (in_order or equal):
        return False
    chance = _compare(first[1:], second[:-1], rounding)
    return equal > 3 * chance[2] or (in_order and min(chance[0], chance[1]) > min(below, above))


@kernel(columns=reads("float64", 2), probes=reads("float64", 2), out=writes("int64", 2))
def find_pairs(
    columns: Floats,
    probes: Floats,
    moves: Floats,
    floors: Floats,
    roundings: Floats,
    nearest: int,
    furthest: int,
    out: Ints,
) -> int:
    """Count for each pair that may be bound, nearest first, until `out` is full.

    It takes the pairs that lie from `nearest` to `furthest` columns apart.
    The rows are in random order, and `probes` holds the first few. Returns the number of pairs.
    """
    found = distant = 0
    for apart in range(nearest, min(furthest + 1, len(columns))):
        for a in range(len(columns) - apart):
            b = a + apart
            rounding = max(roundings[a], roundings[b])
            if moves[a] + moves[b] == 0.0:
                continue
            if apart > _NEIGHBOURS and probes.shape[1] < columns.shape[1]:
                if distant == _MOST_DISTANT or not _passes_probe(probes[a], probes[b], rounding):
                    continue
                distant += 1
            below, above, equal = _compare(columns[a], columns[b], rounding)
            rows, wrong = below + above + equal, min(below, above)
            in_order, alike = 100 * wrong <= rows, 100 * equal >= rows and equal >= 3
            if not (in_order or alike):
                continue
            chance = _compare(columns[a, 1:], columns[b, :-1], rounding)
            near, close = _count_near(columns, a, b, moves, floors)
            if (in_order and close) or (alike and (equal > 2 * chance[2] or not wrong)):
                low, high = (a, b) if above <= below else (b, a)
                chance_wrong = chance[1] if above <= below else chance[0]
                counts = (low, high, rows, wrong, equal, chance_wrong, chance[2], near, close)
                for field in range(FIELDS):
                    out[field, found] = np.int64(counts[field])
                found += 1
                if found == out.shape[1]:
                    return found
    return found


@kernel(columns=reads("float64", 2), out=writes("int64", 2), brief=True)
def count_changes(columns: Floats, out: Ints) -> None:
    """For each column: how often it rises from one value to the next, and how often it falls."""
    for column in range(len(columns)):
        values, last, rises, falls = columns[column], np.nan, 0, 0
        for i in range(len(values)):
            rises += values[i] > last
            falls += values[i] < last
            last = last if np.isnan(values[i]) else values[i]
        out[column, 0], out[column, 1] = rises, falls


@kernel(columns=reads("float64", 2), sets=writes("uint64", 2))
def hash_into_sets(columns: Floats, sets: Array) -> None:
    """Set a bit for each value that is not NaN. A set has a power of two of words."""
    shift = unsigned(leading_zeros(unsigned(64 * sets.shape[1])) + 1)
    for column in range(len(columns)):
        values, bits = columns[column], sets[column]
        for i in range(len(values)):
            word = np.float64(values[i]).view(np.uint64)
            place = (word ^ word >> unsigned(29)) * unsigned(0x9E3779B97F4A7C15) >> shift
            is_number = unsigned(not np.isnan(values[i]))
            bits[place >> unsigned(6)] |= is_number << (place & unsigned(63))
