"""The squeeze: map each green bin's catchment linearly onto that bin, in place.

A catchment is the stretch of values whose nearest green centre is that bin's. The map never
decreases, because no value leaves its catchment, and a catchment moves whole or not at all.
A place is a value's distance from bin 0: in steps, or in widths for a column without a step.
"""

import numpy as np

from tabwm_kernels.arrays import Array, Bytes, Floats, reads, writes
from tabwm_kernels.intrinsics import BLOCK, either, prefer_wide_vectors, stack_block
from tabwm_kernels.jit import helper, kernel, unsigned
from tabwm_kernels.method import rule as at
from tabwm_kernels.method.kinds import (
    FLOAT64,
    ITEM_SIZES,
    load_block,
    look_up,
    round_block,
    store_block,
)
from tabwm_kernels.method.rule import EXACT, kept_step, position_of, slot_of, step_number, storing

# The table describes each half bin's catchment in one byte. Two bits each: the move to its green
# bin, plus one; the half bins that it has below that bin; and those above. Then whether that bin is
# the second of its pair. A catchment that stays is negative.
_BELOW, _ABOVE, _SECOND = 2, 4, 6
_STAYS = -1
# Below its smallest normal number, a float type rounds as it does at that number.
_LEAST_NORMAL = np.array([2.0**-1022, 2.0**-126, 2.0**-14])


@helper
def _locate(
    old: Floats, rule: Floats, bins: int, places: Floats, indices: Floats, halves: Array
) -> None:
    origin, width, points = rule[at.ORIGIN], rule[at.WIDTH], rule[at.POINTS]
    per_step, tick, phase = rule[at.PER_STEP], rule[at.TICK], rule[at.PHASE]
    first = rule[at.FIRST_POINT]
    for i in range(BLOCK):
        if points:
            place = step_number(old[i], per_step, tick, phase) - first
            index = np.floor((place + 0.5) * (1.0 / points))
            slot = slot_of(1.0, index, bins, 0.0)
            # A bin's middle step sides with its own pair.
            upper = 2.0 * (place - index * points) + 1.0 - points > (0.5 if slot & 1 else -0.5)
        else:
            place = position_of(old[i], origin, width)
            index = np.floor(place)
            slot = slot_of(1.0, index, bins, 0.0)
            upper = place - index >= 0.5
        places[i], indices[i], halves[i] = place, index, 2 * slot + upper


@helper
def _margins(code: int, points: float) -> tuple[float, float]:
    """How far a catchment reaches below its green bin, and above it."""
    below, above = np.float64(code >> _BELOW & 3), np.float64(code >> _ABOVE & 3)
    if not points:
        return float(below * 0.5), float(above * 0.5)
    second = np.float64(code >> _SECOND & 1)
    return np.floor((below * points + second) * 0.5), np.floor((above * points + 1 - second) * 0.5)


@helper
def _squeeze_reals(
    old: Floats, places: Floats, targets: Floats, codes: Array, rule: Floats, new: Floats
) -> None:
    origin, width, rounding = rule[at.ORIGIN], rule[at.WIDTH], rule[at.ROUNDING]
    spare = max(3.0, _LEAST_NORMAL[int(rule[at.GROUP_KIND])] / width)
    for i in range(BLOCK):
        below, above = _margins(codes[i], 0.0)
        share = (places[i] - (targets[i] - below)) / (1.0 + below + above)
        # Rounding must not carry a value out of its bin, nor a move past one width.
        slack = (abs(targets[i]) + spare) * rounding
        after = origin + (targets[i] + min(max(share, slack), 1.0 - slack)) * width
        longest = (1.0 - slack) * width
        new[i] = min(max(after, old[i] - longest), old[i] + longest)


@helper
def _squeeze_steps(
    old: Floats, places: Floats, targets: Floats, codes: Array, rule: Floats, new: Floats
) -> None:
    points, first, rounding = rule[at.POINTS], rule[at.FIRST_POINT], rule[at.ROUNDING]
    per_step, tick, phase = rule[at.PER_STEP], rule[at.TICK], rule[at.PHASE]
    for i in range(BLOCK):
        below, above = _margins(codes[i], points)
        start = targets[i] * points
        share = (places[i] - (start - below) + 0.5) / (points + below + above)
        place = start + min(np.floor(share * points), points - 1.0)
        # A stray beyond its nearest step stops one step short of the longest move.
        digits = (places[i] + first) * tick + phase
        beyond, slack = old[i] * per_step - digits, abs(digits) * rounding
        lowest = places[i] - points + (1.0 if beyond > slack else 0.0)
        highest = places[i] + points - (1.0 if beyond < -slack else 0.0)
        new[i] = ((min(max(place, lowest), highest) + first) * tick + phase) / per_step


@helper
def _spare_kept_step(targets: Floats, codes: Array, rule: Floats, number: int) -> None:
    """A catchment stays if it holds a value on this coarser step."""
    origin, width, points = rule[at.ORIGIN], rule[at.WIDTH], rule[at.POINTS]
    per_step, tick, phase = kept_step(rule, number)
    span, length = (points, width / points) if points else (1.0, width)
    if points:  # Each step stands for the values that round to it.
        origin = ((rule[at.FIRST_POINT] - 0.5) * rule[at.TICK] + rule[at.PHASE]) / rule[at.PER_STEP]
    for i in range(BLOCK):
        below, above = _margins(codes[i], points)
        slack = (abs(targets[i]) + 3.0) * rule[at.ROUNDING] * width
        low = origin + (targets[i] * span - below) * length - slack
        high = origin + (targets[i] * span + span + above) * length + slack
        holds = np.floor((high * per_step - phase) / tick) >= (low * per_step - phase) / tick
        codes[i] = _STAYS if holds else codes[i]


@kernel(raw=writes("uint8"), uses=reads("uint32"), catchments=reads("int8"))
def squeeze_serial(
    raw: Bytes,
    validity: Bytes,
    first_bit: int,
    kind: int,
    unit: float,
    uses: Array,
    rule: Floats,
    catchments: Array,
) -> tuple[int, int]:
    """Mark the cells in `raw`. Returns how many were squeezed, and how many of those moved.

    The rule ends in four green bins: those between the first two move, and between the last two.
    """
    prefer_wide_vectors()
    old, places = stack_block(np.float64), stack_block(np.float64)
    targets, new = stack_block(np.float64), stack_block(np.float64)
    halves, codes = stack_block(np.uint32), stack_block(np.int32)
    item_size = ITEM_SIZES[kind]
    count, marked, moved = len(raw) // item_size, 0, 0
    lowest, under_floor, over_floor, highest = rule[-4], rule[-3], rule[-2], rule[-1]
    # Without a step, all columns round alike. On one, each stores that step as best it can.
    rounds_as = int(rule[at.ROUNDS_AS] if rule[at.POINTS] else rule[at.GROUP_KIND])
    for start in range(0, count, BLOCK):
        size = load_block(raw, validity, first_bit, kind, unit, start, old)
        _locate(old, rule, len(catchments) // 2 - 1, places, targets, halves)
        look_up(catchments, halves, raw, item_size, start, codes)
        for i in range(BLOCK):
            targets[i] += (codes[i] & 3) - 1
        for number in range(int(rule[at.KEPT_COUNT])):
            _spare_kept_step(targets, codes, rule, number)
        if rule[at.POINTS]:
            _squeeze_steps(old, places, targets, codes, rule, new)
        else:
            _squeeze_reals(old, places, targets, codes, rule, new)
        round_block(rounds_as, rule[at.PRINTED], new)
        for i in range(BLOCK):
            negative = (lowest < targets[i]) & (targets[i] < under_floor)
            positive = (over_floor < targets[i]) & (targets[i] < highest)
            codes[i] = free = (codes[i] >= 0) & (negative | positive)
            new[i] = either(free & (new[i] != old[i]), new[i], 0.0)
        for i in range(size):
            marked += codes[i] * (uses[unsigned(start + i)] if len(uses) else 1)
        moved += store_block(new, uses[start:], storing(rule, kind), raw, start)
    return marked, moved


@kernel(moves=reads("int8"), values=writes("float64"))
def _to_green_bins(rule: Floats, moves: Array, values: Floats) -> None:
    old, places, indices = stack_block(np.float64), stack_block(np.float64), stack_block(np.float64)
    halves = stack_block(np.uint32)
    for start in range(0, len(values), BLOCK):
        size = min(BLOCK, len(values) - start)
        for i in range(BLOCK):
            old[i] = values[start + i] if i < size else 0.0
        _locate(old, rule, len(moves) // 2 - 1, places, indices, halves)
        for i in range(size):
            values[start + i] = indices[i] + moves[halves[i]]


def _green_bins_of(values: Floats, rule: Floats, moves: Array) -> Floats:
    _to_green_bins(rule, moves, found := values.copy())
    return found


def prepare(rule: Floats, moves: Array, barriers: Floats) -> tuple[Floats, Array]:
    """The four bins that end a squeeze's rule, and its table, from the redraw's table of moves.

    The table repeats, so a barrier also holds the catchments that lie whole periods from its own.
    """
    bins, moves_by_half = len(moves) // 2 - 1, moves[:-2].astype(np.int64)
    targets = (np.arange(2 * bins) // 2 + moves_by_half) % bins
    below, above = (np.bincount(targets[moves_by_half == way], minlength=bins) for way in (1, -1))
    shapes = below << _BELOW | above << _ABOVE | (np.arange(bins) & 1) << _SECOND
    held = _green_bins_of(barriers, rule, moves)
    shapes[held[np.abs(held) < EXACT].astype(np.int64) % bins] = _STAYS
    table = np.append(shapes[targets] | moves_by_half + 1, [_STAYS, _STAYS]).astype(np.int8)

    # Further out, the group's types cannot hold a value, or cannot tell a bin's places apart.
    width, floor, kind = rule[at.WIDTH], rule[at.FLOOR], int(rule[at.GROUP_KIND])
    reach = min(rule[at.REACH], width / 4 / rule[at.ROUNDING] - 3 * width)
    if rule[at.POINTS]:
        reach = min(reach, EXACT / 4 / rule[at.PER_STEP])
    if reach <= floor or (kind != FLOAT64 and width < 4 * rule[at.ROUNDING] * _LEAST_NORMAL[kind]):
        return np.zeros(4), table
    return _green_bins_of(np.array([-reach, -floor, floor, reach]), rule, moves), table
