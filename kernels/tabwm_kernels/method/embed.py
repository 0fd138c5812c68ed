"""The redraw: move each value in a red bin to a keyed place in the nearest green bin, in place.

Each pass over a block is a short loop without branches, so that LLVM vectorises it. Drawing for the
green cells too costs less than gathering the red ones, with AVX2 as with AVX-512.
"""

from typing import Any, NamedTuple

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Floats, reads, writes
from tabwm_kernels.intrinsics import BLOCK, either, load_byte, prefer_wide_vectors, stack_block
from tabwm_kernels.jit import helper, kernel, unsigned
from tabwm_kernels.method import rule as at
from tabwm_kernels.method.kinds import (
    ITEM_SIZES,
    load_block,
    look_up,
    round_block,
    store_block,
)
from tabwm_kernels.method.rule import (
    EXACT,
    kept_step,
    low_bits,
    position_of,
    slot_of,
    step_number,
    storing,
)

# The table of moves holds -1 or +1 for a red half bin, and otherwise one of these.
GREEN, UNUSABLE = 0, 2


def _moves_of_pair(before: int, own: int, after: int) -> list[int]:
    """A red bin's inner half goes to its partner, and so does the outer if its neighbour is red."""
    return [own * (1 - 2 * before), own, own - 1, (1 - own) * (1 - 2 * after)]


# The moves of a pair's four half bins as one word, by its green bit between those beside it.
_MOVES_OF_PAIR = (
    np.array([_moves_of_pair(bits & 1, bits >> 1 & 1, bits >> 2) for bits in range(8)], np.int8)
    .view(np.uint32)[:, 0]
    .copy()
)


@helper
def _bit(bits: Bytes, number: int) -> int:
    return load_byte(bits, number >> 3) >> (number & 7) & 1


@kernel(pairs=writes("uint32"), brief=True)
def fill_moves(green_bits: Bytes, pairs: Array) -> None:
    last = len(pairs) - 1
    window = _bit(green_bits, last) << 1 | _bit(green_bits, 0) << 2
    for pair in range(last):
        window = window >> 1 | _bit(green_bits, pair + 1) << 2
        pairs[pair] = _MOVES_OF_PAIR[unsigned(window)]
    pairs[last] = _MOVES_OF_PAIR[window >> 1 | _bit(green_bits, 0) << 2]


def moves_for(green_bits: Bytes, period: int) -> Array:
    """The move for each half bin, from one bit per pair, then two entries for unusable values."""
    moves = np.empty(4 * period + 2, np.int8)
    fill_moves(green_bits, moves[:-2].view(np.uint32))
    moves[-1] = moves[-2] = UNUSABLE
    return moves


@helper
def _mixed(state: Any, multiplier: int) -> Any:
    return (state ^ (state >> np.uint64(32))) * np.uint64(multiplier)


@helper
def _begin_hash(value: float, seed: Any) -> float:
    """A keyed hash, with the multipliers of SplitMix64. Each of its two rounds gets a loop."""
    state = _mixed(np.float64(value).view(np.uint64) ^ seed, 0xBF58476D1CE4E5B9)
    return float(np.uint64(state).view(np.float64))


@helper
def _uniform(begun: float) -> float:
    """The rest of the hash, onto [0, 1)."""
    state = _mixed(np.float64(begun).view(np.uint64), 0x94D049BB133111EB)
    one_to_two = np.uint64((state >> np.uint64(12)) | np.uint64(0x3FF << 52))
    return float(one_to_two.view(np.float64)) - 1.0


@helper
def _locate_reals(old: Floats, rule: Floats, bins: int, indices: Floats, halves: Array) -> None:
    origin, width, floor = rule[at.ORIGIN], rule[at.WIDTH], rule[at.FLOOR]
    for i in range(BLOCK):
        position = position_of(old[i], origin, width)
        indices[i] = index = np.floor(position)
        is_usable = (abs(old[i]) > floor) & (abs(index) < EXACT)
        halves[i] = low_bits(np.floor(2.0 * position)) & (2 * bins - 1) if is_usable else 2 * bins


@helper
def _locate(old: Floats, rule: Floats, bins: int, indices: Floats, halves: Array) -> None:
    origin, width, points, floor = rule[at.ORIGIN], rule[at.WIDTH], rule[at.POINTS], rule[at.FLOOR]
    step = rule[at.PER_STEP], rule[at.TICK], rule[at.PHASE]
    centre = rule[at.FIRST_POINT] + (points - 1.0) * 0.5
    for i in range(BLOCK):
        position = position_of(old[i], origin, width)
        indices[i] = index = np.floor(position)
        slot = slot_of(old[i], index, bins, floor)
        if points:
            # A bin's middle step sides with its own pair, so that ties do not all round one way.
            past_centre = step_number(old[i], step[0], step[1], step[2]) - (centre + index * points)
            upper = past_centre > (0.25 if slot & 1 else -0.25)
        else:
            upper = position - index >= 0.5
        halves[i] = 2 * slot + upper


@helper
def _limits(rule: Floats) -> tuple[float, ...]:
    return rule[at.ORIGIN], rule[at.WIDTH], rule[at.FLOOR], rule[at.MINIMUM], rule[at.MAXIMUM]


@helper
def _allowed(
    before: float, after: float, target: float, max_move: float, limits: tuple[float, ...]
) -> bool:
    origin, width, floor, minimum, maximum = limits
    return bool(
        (np.floor(position_of(after, origin, width)) == target)
        & (abs(after - before) <= max_move)
        & (after * np.copysign(1.0, before) > floor)
        & ((before < minimum) == (after < minimum))
        & ((before > maximum) == (after > maximum))
    )


@helper
def _tolerated(value: float, max_move: float) -> float:
    """In binary, 20.00 - 19.99 is a little over 0.01."""
    return max_move + (abs(value) + max_move) * 2.0**-51


@helper
def _draw_reals(old: Floats, indices: Floats, rule: Floats, seed: Any, new: Floats) -> None:
    origin, width = rule[at.ORIGIN], rule[at.WIDTH]
    for i in range(BLOCK):
        new[i] = _begin_hash(old[i], seed)
    for i in range(BLOCK):
        new[i] = origin + (indices[i] + _uniform(new[i])) * width


@helper
def _draw_steps(old: Floats, indices: Floats, rule: Floats, seed: Any, new: Floats) -> None:
    points, first = rule[at.POINTS], rule[at.FIRST_POINT]
    per_step, tick, phase = rule[at.PER_STEP], rule[at.TICK], rule[at.PHASE]
    limit = EXACT / tick
    for i in range(BLOCK):
        steps = step_number(old[i], per_step, tick, phase)
        new[i] = _begin_hash(steps, seed)
        indices[i] = either(abs(steps) < limit, indices[i], np.nan)
    for i in range(BLOCK):
        new[i] = _uniform(new[i])
    for i in range(BLOCK):
        drawn = first + indices[i] * points + np.floor(new[i] * points)
        new[i] = (drawn * tick + phase) / per_step


@helper
def _forbid(old: Floats, targets: Floats, rule: Floats, new: Floats) -> bool:
    """Set `new` to zero where the rules keep a cell as it is. True if any is out of range."""
    max_move, reach, limits = rule[at.MAX_MOVE], rule[at.REACH], _limits(rule)
    minimum, maximum, is_outside = rule[at.MINIMUM], rule[at.MAXIMUM], False
    if rule[at.POINTS]:
        for i in range(BLOCK):
            allowed = _allowed(old[i], new[i], targets[i], _tolerated(old[i], max_move), limits)
            is_outside |= (old[i] < minimum) | (old[i] > maximum)
            new[i] = either(allowed & (abs(new[i]) <= reach), new[i], 0.0)
    else:
        for i in range(BLOCK):
            is_outside |= (old[i] < minimum) | (old[i] > maximum)
            new[i] = either(_allowed(old[i], new[i], targets[i], max_move, limits), new[i], 0.0)
    return is_outside


@helper
def _aim(move: Array, indices: Floats) -> None:
    """Each red cell's index becomes that of its green bin, and any other's becomes NaN."""
    for i in range(BLOCK):
        way = np.float64(move[i])
        indices[i] = indices[i] + way if abs(way) == 1.0 else np.nan


@helper
def _keep_step(old: Floats, targets: Floats, rule: Floats, number: int, new: Floats) -> None:
    """A cell on this coarser step goes to the one in its green bin that is nearest to its draw."""
    origin, width, max_move = rule[at.ORIGIN], rule[at.WIDTH], rule[at.MAX_MOVE]
    (per_step, tick, phase), reach, limits = kept_step(rule, number), rule[at.REACH], _limits(rule)
    tolerance = rule[at.ON_STEP_WITHIN]
    nearest, afters = stack_block(np.float64), stack_block(np.float64)
    for i in range(BLOCK):
        nearest[i] = (step_number(old[i], per_step, tick, phase) * tick + phase) / per_step
        target = targets[i]
        lowest = np.ceil(((origin + target * width) * per_step - phase) / tick)
        highest = np.floor(((origin + (target + 1.0) * width) * per_step - phase) / tick)
        drawn = min(max(step_number(new[i], per_step, tick, phase), lowest), highest)
        afters[i] = either(abs(drawn * tick) < EXACT, (drawn * tick + phase) / per_step, 0.0)
    round_block(int(rule[at.ROUNDS_AS]), 0.0, nearest)
    round_block(int(rule[at.ROUNDS_AS]), rule[at.PRINTED], afters)
    for i in range(BLOCK):
        after = afters[i]
        allowed = _allowed(old[i], after, targets[i], _tolerated(old[i], max_move), limits)
        allowed &= (new[i] != 0.0) & (abs(after) <= reach)
        was_on_step = abs(nearest[i] - old[i]) <= abs(old[i]) * tolerance
        new[i] = either(was_on_step, after if allowed else 0.0, new[i])


@helper
def _keep_inward(old: Floats, rule: Floats, new: Floats) -> None:
    minimum, maximum = rule[at.MINIMUM], rule[at.MAXIMUM]
    for i in range(BLOCK):
        is_further = (new[i] < min(old[i], minimum)) | (new[i] > max(old[i], maximum))
        new[i] = either(is_further, 0.0, new[i])


@helper
def _blank_spikes(spikes: Floats, values: Floats) -> None:
    for spike in spikes:
        for i in range(BLOCK):
            values[i] = either(values[i] == spike, 0.0, values[i])


@helper
def _blank_above(ceiling: float, values: Floats) -> int:
    """Returns the number of values that are left."""
    left = 0
    for i in range(BLOCK):
        values[i] = value = either(abs(values[i]) <= ceiling, values[i], 0.0)
        left += value != 0.0
    return left


@helper
def _keep_codes(old: Floats, rule: Floats, new: Floats) -> None:
    below, above = rule[at.CODES_BELOW], rule[at.CODES_ABOVE]
    for i in range(BLOCK):
        is_code = ((old[i] < below) | (old[i] > above)) & (old[i] == np.rint(old[i]))
        new[i] = either(is_code, 0.0, new[i])


@kernel(raw=writes("uint8"), uses=reads("uint32"), moves=reads("int8"))
def embed_serial(
    raw: Bytes,
    validity: Bytes,
    first_bit: int,
    kind: int,
    unit: float,
    uses: Array,
    rule: Floats,
    moves: Array,
    seed: np.uint64,
) -> tuple[int, int]:
    """Mark the cells in `raw`. Returns how many end up green, and how many of those moved."""
    prefer_wide_vectors()
    old, indices, new = stack_block(np.float64), stack_block(np.float64), stack_block(np.float64)
    halves, move = stack_block(np.uint32), stack_block(np.int32)
    item_size, bins, kept = ITEM_SIZES[kind], len(moves) // 2 - 1, int(rule[at.KEPT_COUNT])
    spikes, ceiling = rule[at.KEPT + 3 * kept :], rule[at.CEILING]
    has_codes_in_range = (rule[at.MINIMUM] < rule[at.CODES_BELOW]) | (
        rule[at.MAXIMUM] > rule[at.CODES_ABOVE]
    )
    green = moved = 0
    for start in range(0, len(raw) // item_size, BLOCK):
        size = load_block(raw, validity, first_bit, kind, unit, start, old)
        if ceiling < np.inf and not _blank_above(ceiling, old):
            continue
        _blank_spikes(spikes, old)
        if rule[at.POINTS] or bins & (bins - 1):
            _locate(old, rule, bins, indices, halves)
        else:
            _locate_reals(old, rule, bins, indices, halves)
        look_up(moves, halves, raw, item_size, start, move)
        _aim(move, indices)
        if rule[at.POINTS]:
            _draw_steps(old, indices, rule, seed, new)
        else:
            _draw_reals(old, indices, rule, seed, new)
        round_block(int(rule[at.ROUNDS_AS]), rule[at.PRINTED], new)
        if _forbid(old, indices, rule, new) or has_codes_in_range:
            _keep_codes(old, rule, new)
        for number in range(kept):
            _keep_step(old, indices, rule, number, new)
        _blank_spikes(spikes, new)
        if ceiling < np.inf:
            _blank_above(ceiling, new)
        if rule[at.INWARD]:
            _keep_inward(old, rule, new)
        moved += store_block(new, uses[start:], storing(rule, kind), raw, start)
        if len(uses):
            for i in range(size):
                green += uses[unsigned(start + i)] * (move[i] == GREEN)
        else:
            in_block = np.int32(0)
            for i in range(BLOCK):
                in_block = np.int32(in_block + (move[i] == GREEN))
            green += int(in_block)
    return green + moved, moved


class Redraw(NamedTuple):
    rule: Floats
    moves: Array
    seed: np.uint64
