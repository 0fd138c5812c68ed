"""Describe columns: their ranges, the steps that they lie on, and their spikes, ties and spread."""

import math

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Floats, Ints, reads, writes
from tabwm_kernels.intrinsics import BLOCK, either, prefer_wide_vectors, stack_block
from tabwm_kernels.jit import helper, kernel, routine, unsigned
from tabwm_kernels.method.kinds import FLOAT64, ITEM_SIZES, as_stored, fetch_ahead, load_block
from tabwm_kernels.method.rule import EXACT


@kernel(uses=reads("uint32"), out=writes("float64", 2))
def find_ranges(
    raw: Bytes,
    validity: Bytes,
    first_bit: int,
    kind: int,
    unit: float,
    uses: Array,
    edges: Ints,
    out: Floats,
) -> None:
    """For each run between two edges: its number of finite values, the least and the greatest."""
    prefer_wide_vectors()
    values, lows, highs = stack_block(np.float64), stack_block(np.float64), stack_block(np.float64)
    item_size = ITEM_SIZES[kind]
    for run in range(len(out)):
        finite, low, high, own = 0, math.inf, -math.inf, raw[: edges[run + 1] * item_size]
        for i in range(BLOCK):
            lows[i], highs[i] = low, high
        for start in range(edges[run], edges[run + 1], BLOCK):
            for ahead in range(start, start + BLOCK, 8):
                fetch_ahead(raw, item_size, ahead)
            for i in range(load_block(own, validity, first_bit, kind, unit, start, values)):
                is_finite = abs(values[i]) < math.inf
                lows[i] = either(is_finite & (values[i] < lows[i]), values[i], lows[i])
                highs[i] = either(is_finite & (values[i] > highs[i]), values[i], highs[i])
                finite += is_finite
        for i in range(BLOCK):
            low, high = min(low, lows[i]), max(high, highs[i])
        out[run, 0], out[run, 1], out[run, 2] = finite, low, high


@helper
def count_on_step(values: Floats, per_step: float, tick: float, phase: float, kind: int) -> int:
    count = 0
    for i in range(len(values)):
        digits = np.rint((values[i] * per_step - phase) * (1.0 / tick)) * tick + phase
        # Arithmetic leaves 0.1 + 0.2 a last digit away from 0.3.
        tolerance = abs(values[i]) * 2.0**-50 if abs(digits) < 2.0**40 else 0.0
        count += abs(as_stored(digits / per_step, kind) - values[i]) <= tolerance
    return count


@kernel(steps=reads("float64", 2), counts=writes("int64"), brief=True)
def count_on_steps(values: Floats, steps: Floats, kind: int, counts: Ints) -> None:
    """How many values lie on each step. A row of `steps` is its 10^decimals, tick and phase."""
    for i in range(len(steps)):
        counts[i] = count_on_step(values, steps[i, 0], steps[i, 1], steps[i, 2], kind)


# Columns of the result. WHOLE is the share of whole numbers. ON_DECIMALS is the largest share that
# any number of decimals holds among a few values, taken as doubles. WIDENED is the number of
# decimals that they miss only by float32's rounding, or -1. COMMON_ENDING says that far more values
# than by chance end in the same two digits.
BODY, SPIKES, DISTINCT, TIE_CHANCE, CENTRE, SCALE, SMALL, TYPICAL, LARGE = range(9)
WHOLE, ON_DECIMALS, WIDENED, COMMON_ENDING, FIGURES = range(9, 14)
# Up to this many steps from zero, a step is so much wider than float32's rounding that any error of
# that size may count as such, as after a change of unit.
WIDENED_ROOM = 2.0**19
_SIZES, _PROBES, _ENDINGS = 4096, 64, 1024
_LANES = 64


@helper
def _end_of_run(ordered: Floats, start: int) -> int:
    stop = start + 1
    while stop < len(ordered) and ordered[stop] == ordered[start]:
        stop += 1
    return stop


@routine
def _split_off_spikes(
    ordered: Floats, runs_of_length: Ints, out: Floats
) -> tuple[int, int, int, float]:
    """Fill `out` with the other values, and from its end with the spikes.

    A spike is far more common than the usual value, and is 1% of the column or its extreme.
    Returns the numbers of other values, spikes and distinct values, and the chance of a tie.
    `runs_of_length` is scratch, one longer than the values.
    """
    total = len(ordered)
    distinct = non_zero = ties = start = 0
    for i in range(1, total):
        ties += ordered[unsigned(i)] == ordered[unsigned(i - 1)]
    if not ties:
        for i in range(total):
            out[i] = ordered[i]
        return total, 0, total, 0.0
    for i in range(total + 1):
        runs_of_length[i] = ties = 0
    while start < total:
        count = _end_of_run(ordered, start) - start
        runs_of_length[count] += 1
        if ordered[start] != 0.0:
            non_zero, ties = non_zero + count, ties + count * (count - 1)
        distinct, start = distinct + 1, start + count
    usual = shorter = 0
    while distinct and shorter <= (distinct - 1) // 2:
        usual += 1
        shorter += runs_of_length[usual]
    others = spikes = start = 0
    while start < total:
        stop = _end_of_run(ordered, start)
        count = stop - start
        notable = count >= total / 100 or start == 0 or stop == total
        if count >= 5 and ((notable and count >= 5 * usual) or count > 0.6 * total):
            spikes += 1
            out[total - spikes] = ordered[start]
        else:
            for i in range(count):
                out[others + i] = ordered[start + i]
            others += count
        start = stop
    return others, spikes, distinct, ties / max(float(non_zero) ** 2, 1.0)


@helper
def _sum_of_deviations(values: Floats, unit: float, centre: float, power: int) -> float:
    """In a fixed order, which every CPU can vectorise alike."""
    sums, total = stack_block(np.float64), 0.0
    for i in range(_LANES):
        sums[i] = 0.0
    for start in range(0, len(values), _LANES):
        for i in range(min(_LANES, len(values) - start)):
            deviation = values[unsigned(start + i)] / unit - centre
            sums[i] += deviation * deviation if power == 2 else deviation
    for i in range(_LANES):
        total += sums[i]
    return total


@routine
def _quantile(ordered: Floats, share: float) -> float:
    position = share * (len(ordered) - 1)
    below = int(position)
    weight = position - below
    return float(ordered[below] * (1 - weight) + ordered[below + (weight > 0)] * weight)


@helper
def _scale(ordered: Floats) -> float:
    # Dividing first keeps the squares of huge and tiny values in range.
    unit, count = max(-ordered[0], ordered[len(ordered) - 1]), len(ordered)
    mean = _sum_of_deviations(ordered, unit, 0.0, 1) / count
    sigma = math.sqrt(_sum_of_deviations(ordered, unit, mean, 2) / count) * unit
    spread = (_quantile(ordered, 0.75) - _quantile(ordered, 0.25)) / 1.349
    return float(min(sigma, spread) if spread > 0 else sigma)


@helper
def _drop_zeros(values: Floats) -> int:
    kept = 0
    for i in range(len(values)):
        values[unsigned(kept)] = value = values[i]
        kept += value != 0.0
    return kept


@helper
def _sort_sizes(body: Floats, stride: int, sizes: Floats) -> None:
    """Sort the magnitudes of every `stride`-th value, by merging from the body's two ends."""
    low, high = 0, (len(sizes) - 1) * stride
    for i in range(len(sizes)):
        left, right = -body[unsigned(low)], body[unsigned(high)]
        is_left = left > right
        sizes[unsigned(len(sizes) - 1 - i)] = abs(max(left, right))
        low, high = low + stride * is_left, high - stride * (not is_left)


@routine
def _thin(body: Floats, count: int, out: Floats) -> int:
    """Copy about `count` evenly spaced values. Returns how many."""
    stride = max(1, len(body) // count)
    length = -(-len(body) // stride)
    for i in range(length):
        out[i] = body[unsigned(i * stride)]
    return length


@helper
def _share_on_decimals(probes: Floats, large: float) -> tuple[float, float]:
    """The largest share on any number of decimals; and 10^decimals where the values end."""
    most, per_step, last = 0, 1.0, 0.0
    while per_step <= 1e22 and per_step * large < EXACT:
        # Past twelve digits, values lie on a step by chance.
        if 20 * most < 19 * len(probes) and per_step * large < 2.0**40:
            last = per_step
        most = max(most, count_on_step(probes, per_step, 1.0, 0.0, FLOAT64))
        per_step *= 10.0
    return most / len(probes), last


@helper
def _is_near_step(value: float, per_step: float) -> bool:
    """Whether float32 explains the distance to the step. Printing it can double that distance."""
    nearest, size = np.rint(value * per_step) / per_step, abs(value)
    error = 2.0 * abs(np.float64(np.float32(nearest)) - nearest)
    least = size * (2.0**-23 if size * per_step < WIDENED_ROOM else 2.0**-50)
    return bool(abs(value - nearest) <= max(error, least))


@helper
def _widened_decimals(probes: Floats, typical: float) -> int:
    best, most, decimals, per_step = -1, 0.0, 0, 1.0
    while decimals <= 22 and per_step * typical < 2.0**22:
        near, chance = 0, 0.0
        for i in range(len(probes)):
            near += _is_near_step(probes[i], per_step)
            chance += min(1.0, abs(probes[i]) * per_step * 2.0**-22)
        exact = count_on_step(probes, per_step, 1.0, 0.0, FLOAT64)
        is_shown = near - exact > 3.0 * chance + 3.0 or 10 * near > 9 * len(probes)
        if is_shown and near > exact and (near > most + chance or 10 * near > 9 * len(probes)):
            best, most = decimals, float(near)
        if 10 * near > 9 * len(probes):
            break
        decimals, per_step = decimals + 1, per_step * 10.0
    return best


@helper
def _has_common_ending(values: Floats, per_step: float) -> bool:
    counts, most = stack_block(np.int32), 0
    for i in range(100):
        counts[i] = 0
    for i in range(len(values)):
        digits = np.rint(min(abs(values[i]) * per_step, EXACT))
        counts[unsigned(int(digits) % 100)] += 1
    for i in range(100):
        most = max(most, counts[i])
    return most > len(values) / 100 + 0.4 * math.sqrt(len(values)) + 1


@kernel(
    parted=writes("float64"),
    scratch=writes("float64"),
    tallies=writes("int64"),
    out=writes("float64", 2),
)
def describe_runs(
    ordered: Floats, edges: Ints, parted: Floats, scratch: Floats, tallies: Ints, out: Floats
) -> None:
    """Each sample's place in `parted` starts with its body, and ends with its spikes, reversed.

    The scratch arrays are one longer than the longest sample. `out` starts as zeros.
    """
    for run in range(len(out)):
        sample, own = ordered[edges[run] : edges[run + 1]], parted[edges[run] : edges[run + 1]]
        figures = out[run]
        others, spikes, distinct, tie_chance = _split_off_spikes(sample, tallies, own)
        figures[SPIKES], figures[DISTINCT], figures[TIE_CHANCE] = spikes, distinct, tie_chance
        if not others or own[0] == own[others - 1] == 0.0:
            continue
        figures[CENTRE], figures[SCALE] = _quantile(own[:others], 0.5), _scale(own[:others])
        body = own[: _drop_zeros(own[:others])]
        stride = max(1, len(body) // _SIZES)
        sizes, whole = scratch[: -(-len(body) // stride)], 0
        _sort_sizes(body, stride, sizes)
        for i in range(len(sizes)):
            whole += sizes[i] == np.rint(sizes[i])
        figures[BODY], figures[WHOLE] = len(body), whole / len(sizes)
        figures[SMALL], figures[TYPICAL] = _quantile(sizes, 0.1), _quantile(sizes, 0.5)
        figures[LARGE] = _quantile(sizes, 0.99)
        probes = scratch[: _thin(body, _PROBES, scratch)]
        figures[ON_DECIMALS], per_step = _share_on_decimals(probes, figures[LARGE])
        figures[WIDENED] = _widened_decimals(probes, figures[TYPICAL])
        probes = scratch[: _thin(body, _ENDINGS, scratch)]
        figures[COMMON_ENDING] = _has_common_ending(probes, per_step)
