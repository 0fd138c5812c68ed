"""The embed kernel: move each value in a red bin to the nearest green bin, in place.

Each pass over a block is a loop without branches, so that LLVM vectorises it.
"""

from typing import Any

import numpy as np
from numba import carray, types

from tabwm_kernels.jit import (
    BYTES_IN,
    BYTES_OUT,
    FLOAT,
    FLOATS_IN,
    INT,
    Array,
    Bytes,
    Floats,
    helper,
    kernel,
    reads,
)
from tabwm_kernels.machine import BLOCK, stack_block
from tabwm_kernels.method.bins import EXACT, position_of, slot_of
from tabwm_kernels.method.kinds import (
    FLOAT16,
    FLOAT32,
    FLOAT64,
    ITEM_SIZES,
    as_stored,
    fetch_ahead,
    load_block,
    store_block,
)

# The table of moves holds -1 or +1 for a red half bin, and otherwise one of these.
GREEN, UNUSABLE = 0, 2

# Positions in a rule. POINTS is the number of steps in a bin, or 0 for a column without a step.
# FIRST_POINT is the lowest step in bin 0. REACH is the largest size that the stored type holds.
ORIGIN, WIDTH, POINTS, FIRST_POINT, PER_STEP, SPARE_DIGITS = range(6)
MAX_MOVE, MINIMUM, MAXIMUM, REACH, SPIKES = range(6, 11)

SIGNATURE = (BYTES_OUT, BYTES_IN, INT, INT, FLOAT, FLOATS_IN, reads(types.int8), types.uint64)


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
    origin, width, points, per_step = rule[ORIGIN], rule[WIDTH], rule[POINTS], rule[PER_STEP]
    centre = rule[FIRST_POINT] + (points - 1.0) * 0.5
    for i in range(BLOCK):
        position = position_of(old[i], origin, width)
        index = np.floor(position)
        slot = slot_of(old[i], index, bins)
        if points:
            # A bin's middle step sides with its own pair, so that ties do not all round one way.
            past_centre = np.rint(old[i] * per_step) - (centre + index * points)
            upper = past_centre > (0.25 if slot & 1 else -0.25)
        else:
            upper = position - index >= 0.5
        indices[i] = index
        halves[i] = 2 * slot + upper


@helper
def _allowed(before: float, after: float, target: float, limits: tuple[float, ...]) -> bool:
    origin, width, max_move, minimum, maximum = limits
    return bool(
        (np.floor(position_of(after, origin, width)) == target)
        & (abs(after - before) <= max_move)
        & ((before > 0.0) == (after > 0.0))
        & ((before < minimum) == (after < minimum))
        & ((before > maximum) == (after > maximum))
    )


@helper
def _redraw_reals(
    old: Floats, indices: Floats, move: Array, rule: Floats, kind: int, seed: Any, new: Floats
) -> None:
    origin, width = rule[ORIGIN], rule[WIDTH]
    limits = (origin, width, rule[MAX_MOVE], rule[MINIMUM], rule[MAXIMUM])
    for i in range(BLOCK):
        target = indices[i] + move[i]
        after = as_stored(origin + (target + _uniform(old[i], seed)) * width, kind)
        new[i] = after if (move[i] & 1 != 0) & _allowed(old[i], after, target, limits) else 0.0


@helper
def _redraw_steps(
    old: Floats, indices: Floats, move: Array, rule: Floats, kind: int, seed: Any, new: Floats
) -> None:
    origin, width, max_move, reach = rule[ORIGIN], rule[WIDTH], rule[MAX_MOVE], rule[REACH]
    points, first, per_step = rule[POINTS], rule[FIRST_POINT], rule[PER_STEP]
    minimum, maximum = rule[MINIMUM], rule[MAXIMUM]
    for i in range(BLOCK):
        target = indices[i] + move[i]
        steps = np.rint(old[i] * per_step)
        drawn = first + target * points + np.floor(_uniform(steps, seed) * points)
        after = as_stored(drawn / per_step, kind)
        # In binary, 20.00 - 19.99 is a little over 0.01.
        tolerated = max_move + (abs(old[i]) + max_move) * 2.0**-51
        allowed = _allowed(old[i], after, target, (origin, width, tolerated, minimum, maximum))
        exact = (abs(steps) < EXACT) & (abs(after) <= reach)
        new[i] = after if (move[i] & 1 != 0) & allowed & exact else 0.0


@helper
def _redraw(
    old: Floats, indices: Floats, move: Array, rule: Floats, kind: int, seed: Any, new: Floats
) -> None:
    """Fill `new` with each cell's new value, or with zero where it stays."""
    if rule[POINTS]:
        _redraw_steps(old, indices, move, rule, kind, seed, new)
    else:
        _redraw_reals(old, indices, move, rule, kind, seed, new)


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
    count = len(raw) // item_size
    green = moved = 0
    for start in range(0, count, BLOCK):
        size = min(BLOCK, count - start)
        load_block(raw, validity, first_bit, kind, unit, start, old[:size])
        old[size:] = 0.0
        _find_half_bins(old, rule, len(moves) // 2 - 1, indices, halves)
        for group in range(BLOCK // 8):
            fetch_ahead(raw, item_size, start + 8 * group)
            for i in range(8):
                move[8 * group + i] = moves[halves[8 * group + i]]
        # A constant kind gives each way of rounding its own loop.
        if kind == FLOAT32:
            _redraw(old, indices, move, rule, FLOAT32, seed, new)
        elif kind == FLOAT16:
            _redraw(old, indices, move, rule, FLOAT16, seed, new)
        else:
            _redraw(old, indices, move, rule, FLOAT64, seed, new)
        for position in range(SPIKES, len(rule)):
            _spare_spike(rule[position], old, move, new)
        store_block(new[:size], rule[PER_STEP], int(rule[SPARE_DIGITS]), kind, start, raw)
        for i in range(BLOCK):
            green += move[i] == GREEN
            moved += new[i] != 0.0
    return green + moved, moved
