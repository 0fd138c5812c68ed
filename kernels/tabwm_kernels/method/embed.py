"""The redraw: move each value in a red bin to a keyed place in the nearest green bin, in place.

Each pass over a block is a loop without branches, so that LLVM vectorises it.
"""

from typing import Any

import numpy as np
from numba import carray

from tabwm_kernels.jit import BYTES_IN, INT, Array, Bytes, Floats, helper, kernel
from tabwm_kernels.machine import BLOCK, stack_block
from tabwm_kernels.method import rule as at
from tabwm_kernels.method.bins import EXACT, position_of, slot_of
from tabwm_kernels.method.kinds import (
    FLOAT16,
    FLOAT32,
    FLOAT64,
    ITEM_SIZES,
    as_stored,
    is_stored_as,
    load_block,
    store_block,
)
from tabwm_kernels.method.rule import SIGNATURE, kept_step, look_up, step_number

# The table of moves holds -1 or +1 for a red half bin, and otherwise one of these.
GREEN, UNUSABLE = 0, 2


@helper
def _second_is_green(bits: Bytes, pair: int) -> bool:
    return bool((bits[pair >> 3] >> (pair & 7)) & 1)


@kernel(BYTES_IN, INT)
def moves_for(green_bits: Bytes, period: int) -> Array:
    """The move for each half bin, from one bit per pair, then two entries for unusable values."""
    moves = np.zeros(4 * period + 2, np.int8)
    moves[-1] = moves[-2] = UNUSABLE
    before, own = _second_is_green(green_bits, period - 1), _second_is_green(green_bits, 0)
    for pair in range(period):
        after = _second_is_green(green_bits, pair + 1 if pair + 1 < period else 0)
        # A red bin's inner half goes to its partner, and so does the outer if its neighbour is red.
        moves[4 * pair], moves[4 * pair + 1] = own * (1 - 2 * before), own
        moves[4 * pair + 2], moves[4 * pair + 3] = own - 1, (1 - own) * (1 - 2 * after)
        before, own = own, after
    return moves


@helper
def _uniform(value: float, seed: Any) -> float:
    """A keyed hash of the value onto [0, 1), with the multipliers of SplitMix64."""
    state = np.float64(value).view(np.uint64) ^ seed
    state = (state ^ (state >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(32))) * np.uint64(0x94D049BB133111EB)
    one_to_two = np.uint64((state >> np.uint64(12)) | np.uint64(0x3FF << 52))
    return float(one_to_two.view(np.float64)) - 1.0


@helper
def _find_half_bins(old: Floats, rule: Floats, bins: int, indices: Floats, halves: Array) -> None:
    origin, width, points, floor = rule[at.ORIGIN], rule[at.WIDTH], rule[at.POINTS], rule[at.FLOOR]
    step = rule[at.PER_STEP], rule[at.TICK], rule[at.PHASE]
    centre = rule[at.FIRST_POINT] + (points - 1.0) * 0.5
    for i in range(BLOCK):
        position = position_of(old[i], origin, width)
        index = np.floor(position)
        slot = slot_of(old[i], index, bins, floor)
        if points:
            # A bin's middle step sides with its own pair, so that ties do not all round one way.
            past_centre = step_number(old[i], step[0], step[1], step[2]) - (centre + index * points)
            upper = past_centre > (0.25 if slot & 1 else -0.25)
        else:
            upper = position - index >= 0.5
        indices[i] = index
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
def _redraw_reals(
    old: Floats, indices: Floats, move: Array, rule: Floats, kind: int, seed: Any, new: Floats
) -> None:
    origin, width, max_move = rule[at.ORIGIN], rule[at.WIDTH], rule[at.MAX_MOVE]
    limits = _limits(rule)
    for i in range(BLOCK):
        target = indices[i] + move[i]
        after = as_stored(origin + (target + _uniform(old[i], seed)) * width, kind)
        allowed = _allowed(old[i], after, target, max_move, limits)
        new[i] = after if (move[i] & 1 != 0) & allowed else 0.0


@helper
def _redraw_steps(
    old: Floats, indices: Floats, move: Array, rule: Floats, kind: int, seed: Any, new: Floats
) -> None:
    max_move, reach, limits = rule[at.MAX_MOVE], rule[at.REACH], _limits(rule)
    points, first = rule[at.POINTS], rule[at.FIRST_POINT]
    per_step, tick, phase = rule[at.PER_STEP], rule[at.TICK], rule[at.PHASE]
    most_steps = EXACT / tick
    for i in range(BLOCK):
        target = indices[i] + move[i]
        steps = step_number(old[i], per_step, tick, phase)
        drawn = first + target * points + np.floor(_uniform(steps, seed) * points)
        after = as_stored((drawn * tick + phase) / per_step, kind)
        allowed = _allowed(old[i], after, target, _tolerated(old[i], max_move), limits)
        exact = (abs(steps) < most_steps) & (abs(after) <= reach)
        new[i] = after if (move[i] & 1 != 0) & allowed & exact else 0.0


@helper
def _redraw(
    old: Floats, indices: Floats, move: Array, rule: Floats, kind: int, seed: Any, new: Floats
) -> None:
    """Fill `new` with each cell's new value, or with zero where it stays."""
    if rule[at.POINTS]:
        _redraw_steps(old, indices, move, rule, kind, seed, new)
    else:
        _redraw_reals(old, indices, move, rule, kind, seed, new)


@helper
def _keep_step(
    old: Floats, indices: Floats, move: Array, rule: Floats, kind: int, number: int, new: Floats
) -> None:
    """A cell on this coarser step goes to the one in its green bin that is nearest to its draw."""
    origin, width, max_move = rule[at.ORIGIN], rule[at.WIDTH], rule[at.MAX_MOVE]
    (per_step, tick, phase), reach, limits = kept_step(rule, number), rule[at.REACH], _limits(rule)
    for i in range(BLOCK):
        nearest = (step_number(old[i], per_step, tick, phase) * tick + phase) / per_step
        target = indices[i] + move[i]
        lowest = np.ceil(((origin + target * width) * per_step - phase) / tick)
        highest = np.floor(((origin + (target + 1.0) * width) * per_step - phase) / tick)
        drawn = min(max(step_number(new[i], per_step, tick, phase), lowest), highest)
        after = as_stored((drawn * tick + phase) / per_step, kind)
        allowed = _allowed(old[i], after, target, _tolerated(old[i], max_move), limits)
        allowed &= (new[i] != 0.0) & (abs(after) <= reach) & (abs(drawn * tick) < EXACT)
        new[i] = (after if allowed else 0.0) if is_stored_as(old[i], nearest, kind) else new[i]


@helper
def _spare_spike(spike: float, old: Floats, move: Array, new: Floats) -> None:
    for i in range(BLOCK):
        move[i] = UNUSABLE if old[i] == spike else move[i]
        new[i] = 0.0 if (old[i] == spike) | (new[i] == spike) else new[i]


@kernel(*SIGNATURE)
def embed_serial(
    raw: Bytes,
    validity: Bytes,
    first_bit: int,
    kind: int,
    unit: float,
    rule: Floats,
    moves: Array,
    seed: Any,
) -> tuple[int, int]:
    """Mark the cells in `raw`. Returns how many end up green, and how many of those moved."""
    old = carray(stack_block(np.float64), BLOCK)
    indices = carray(stack_block(np.float64), BLOCK)
    new = carray(stack_block(np.float64), BLOCK)
    halves = carray(stack_block(np.uint32), BLOCK)
    move = carray(stack_block(np.int8), BLOCK)
    item_size = ITEM_SIZES[kind]
    count, kept = len(raw) // item_size, int(rule[at.KEPT_COUNT])
    green = moved = 0
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        load_block(raw, validity, first_bit, kind, unit, start, old[:size])
        old[size:] = 0.0
        _find_half_bins(old, rule, len(moves) // 2 - 1, indices, halves)
        look_up(moves, halves, raw, item_size, start, move)
        # A constant kind gives each way of rounding its own loop.
        if kind == FLOAT32:
            _redraw(old, indices, move, rule, FLOAT32, seed, new)
        elif kind == FLOAT16:
            _redraw(old, indices, move, rule, FLOAT16, seed, new)
        else:
            _redraw(old, indices, move, rule, FLOAT64, seed, new)
        for number in range(kept):
            _keep_step(old, indices, move, rule, kind, number, new)
        for position in range(at.KEPT + 3 * kept, len(rule)):
            _spare_spike(rule[position], old, move, new)
        store_block(new[:size], rule[at.PER_STEP], int(rule[at.SPARE_DIGITS]), kind, start, raw)
        for i in range(BLOCK):
            green += move[i] == GREEN
            moved += new[i] != 0.0
    return green + moved, moved
