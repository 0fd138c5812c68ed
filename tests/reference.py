"""The method, slowly and plainly: one cell at a time, in Python's own numbers."""

import math
import struct
from decimal import Context, Decimal
from fractions import Fraction

import numpy as np
import pyarrow as pa

from tabwm_fast.model.key import column_stream, fold

EXACT = 2**50
WIDE = Context(prec=80)


def bin_of(value, grid):
    """None for a value that is in no bin."""
    position = (value - grid.origin) * (1.0 / grid.width)
    if value == 0 or not math.isfinite(position) or abs(math.floor(position)) >= EXACT:
        return None
    return math.floor(position)


def tally(values, grid):
    counts = [0] * (2 * grid.period)
    for value in values:
        if value is not None and (index := bin_of(value, grid)) is not None:
            counts[index % len(counts)] += 1
    return counts


def as_float(cell, arrow_type):
    if cell is not None and pa.types.is_decimal(arrow_type):
        high, low = divmod(int(cell.scaleb(arrow_type.scale, WIDE)) + 2**63, 2**64)
        return (float(high) * 2.0**64 + float(low - 2**63)) / float(10**arrow_type.scale)
    return None if cell is None else float(cell)


def rounded(value, arrow_type):
    if not pa.types.is_floating(arrow_type):
        return value
    with np.errstate(over="ignore"):
        return float(arrow_type.to_pandas_dtype()(value))


def fits(steps, decimals, arrow_type):
    if pa.types.is_decimal(arrow_type):
        return abs(steps) * 10 ** (arrow_type.scale - decimals) < 10**arrow_type.precision
    if pa.types.is_integer(arrow_type):
        return abs(steps) <= np.iinfo(arrow_type.to_pandas_dtype()).max
    return True


class Reference:
    def __init__(self, key, planned):
        self.planned = planned
        stream = column_stream(key, fold(planned.name), math.ceil(planned.period / 8))
        self.seed, self.bits = int.from_bytes(stream[:8], "little"), stream[8:]

    def is_green(self, index):
        pair = index // 2 % self.planned.period
        return (self.bits[pair // 8] >> (pair % 8)) & 1 == index % 2

    def uniform(self, value):
        state = struct.unpack("<Q", struct.pack("<d", value))[0] ^ self.seed
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            state = (state ^ (state >> 32)) * multiplier % 2**64
        return (state >> 12) / 2**52

    def nearest_green(self, index, distance, tie_break):
        green = [other for other in (index - 1, index + 1) if self.is_green(other)]
        return min(green, key=lambda other: (distance(other), tie_break(other)))

    def redraw_real(self, value, index):
        plan = self.planned
        position = Fraction((value - plan.origin) * (1.0 / plan.width))
        target = self.nearest_green(
            index, lambda other: abs(position - other - Fraction(1, 2)), lambda other: -other
        )
        return target, plan.origin + (target + self.uniform(value)) * plan.width

    def redraw_step(self, value, index):
        per_step = float(10**self.planned.decimals)
        points = round(self.planned.width * per_step)
        first = math.ceil(self.planned.origin * per_step)
        steps = round(value * per_step)
        target = self.nearest_green(
            index,
            lambda other: abs(steps - first - other * points - Fraction(points - 1, 2)),
            lambda other: other // 2 != index // 2,
        )
        drawn = math.floor(self.uniform(math.copysign(steps, value)) * points)
        return target, first + target * points + drawn

    def mark(self, cell, arrow_type):
        plan, value = self.planned, as_float(cell, arrow_type)
        low, high, *spikes = (
            rounded(limit, arrow_type) for limit in (plan.minimum, plan.maximum, *plan.spikes)
        )
        index = None if cell is None or value in spikes else bin_of(value, plan)
        if index is None or self.is_green(index):
            return cell
        budget = plan.max_move
        if plan.decimals is None:
            target, new = self.redraw_real(value, index)
        else:
            if abs(value) * 10**plan.decimals >= EXACT - 0.5:
                return cell
            target, steps = self.redraw_step(value, index)
            if not fits(steps, plan.decimals, arrow_type):
                return cell
            new = steps / 10**plan.decimals
            budget += (abs(value) + budget) * 2.0**-51
        new = rounded(new, arrow_type)
        crosses = (
            (value > 0) != (new > 0)
            or (value < low) != (new < low)
            or (value > high) != (new > high)
        )
        if crosses or new in spikes or abs(new - value) > budget or bin_of(new, plan) != target:
            return cell
        if pa.types.is_decimal(arrow_type):
            return Decimal(steps).scaleb(-plan.decimals, WIDE)
        return steps if pa.types.is_integer(arrow_type) else new
