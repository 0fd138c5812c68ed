"""The method, slowly and plainly: one cell at a time, in Python's own numbers."""

import math
import struct
from dataclasses import replace
from datetime import timedelta
from decimal import Context, Decimal
from fractions import Fraction

import numpy as np
import pyarrow as pa

from tabwm_fast.model.key import column_stream, fold
from tests import independent_detector as detector

EXACT = 2**50
WIDE = Context(prec=80)
# For each float type, narrowest first: a bound on its relative error, and its least normal number.
ROUNDING = {
    pa.float16(): (2.0**-10, 2.0**-14),
    pa.float32(): (2.0**-23, 2.0**-126),
    pa.float64(): (2.0**-49, 2.0**-1022),
}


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


def number_of(value, step):
    """Which of the step's values is nearest."""
    return round(value * (10.0**step.decimals / step.tick) - step.phase / step.tick)


def digits_of(number, step):
    return number * step.tick + step.phase


def as_cell(digits, decimals, arrow_type):
    if pa.types.is_decimal(arrow_type):
        return Decimal(digits).scaleb(-decimals, WIDE)
    return digits if pa.types.is_integer(arrow_type) else rounded(digits / 10**decimals, arrow_type)


def is_widened(planned, arrow_type):
    return planned.widened and arrow_type == pa.float64()


def printed(value, planned, arrow_type):
    decimals = planned.printed_decimals if is_widened(planned, arrow_type) else None
    return value if decimals is None else float(np.rint(value * 10.0**decimals) / 10.0**decimals)


def as_delivered(cell, planned, arrow_type):
    """A new value in a column of doubles that passed through float32 takes the same way."""
    if cell is None or not is_widened(planned, arrow_type):
        return cell
    return printed(rounded(cell, pa.float32()), planned, arrow_type)


def bands_of(planned):
    """Each band as a column of its own, and the size at which it ends."""
    ceilings = [planned.floor, *(band.floor for band in planned.bands)]
    columns = (replace(planned, bands=(), **vars(band)) for band in planned.bands)
    return list(zip(columns, ceilings, strict=False))


class Bins:
    """One column's grid and green bits."""

    def __init__(self, key, planned):
        self.planned, self.step = planned, planned.step
        name = fold(planned.name) if planned.group is None else None
        stream = column_stream(key, name, math.ceil(planned.period / 8))
        self.seed, self.bits = int.from_bytes(stream[:8], "little"), stream[8:]
        if step := self.step:
            self.points = round(planned.width * 10**step.decimals / step.tick)
            self.first = math.ceil((planned.origin * 10**step.decimals - step.phase) / step.tick)

    def is_green(self, index):
        pair = index // 2 % self.planned.period
        return (self.bits[pair // 8] >> (pair % 8)) & 1 == index % 2

    def position(self, value):
        return (value - self.planned.origin) * (1.0 / self.planned.width)

    def nearest_green(self, index, place):
        """`place` is a position, or a number of steps from the first in bin 0."""
        green = [other for other in (index - 1, index + 1) if self.is_green(other)]
        if self.is_green(index):
            return index
        if self.step is None:
            return min(green, key=lambda g: (abs(Fraction(place) - g - Fraction(1, 2)), -g))
        middle = Fraction(self.points - 1, 2)
        return min(
            green, key=lambda g: (abs(place - g * self.points - middle), g // 2 != index // 2)
        )


class Reference(Bins):
    """The redraw, for a column that is marked on its own."""

    def __init__(self, key, planned, ceiling=math.inf):
        super().__init__(key, planned)
        self.ceiling, self.bands = ceiling, [Reference(key, *band) for band in bands_of(planned)]

    def uniform(self, value):
        state = struct.unpack("<Q", struct.pack("<d", value))[0] ^ self.seed
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            state = (state ^ (state >> 32)) * multiplier % 2**64
        return (state >> 12) / 2**52

    def allows(self, value, new, target, arrow_type, on_a_step):
        plan, budget = self.planned, self.planned.max_move
        floor, low, high = (
            rounded(x, arrow_type) for x in (plan.floor, plan.minimum, plan.maximum)
        )
        budget += (abs(value) + budget) * 2.0**-51 if on_a_step else 0.0
        return (
            (value > 0) == (new > 0)
            and floor < abs(new) <= rounded(self.ceiling, arrow_type)
            and (value < low) == (new < low)
            and (value > high) == (new > high)
            and abs(new - value) <= budget
            and bin_of(new, plan) == target
        )

    def redraw(self, value, index, arrow_type):
        """The green bin, and the new cell or None."""
        plan, step = self.planned, self.step
        if step is None:
            target = self.nearest_green(index, self.position(value))
            return target, rounded(
                plan.origin + (target + self.uniform(value)) * plan.width, arrow_type
            )
        if abs(value) * 10**step.decimals >= 2 * EXACT:
            return None, None
        number = number_of(value, step)
        target = self.nearest_green(index, number - self.first)
        # The hash sees the sign of a zero.
        hashed = math.copysign(
            number, value * (10.0**step.decimals / step.tick) - step.phase / step.tick
        )
        drawn = math.floor(self.uniform(hashed) * self.points)
        digits = digits_of(self.first + target * self.points + drawn, step)
        is_exact = abs(number) < EXACT / step.tick and fits(digits, step.decimals, arrow_type)
        return target, as_cell(digits, step.decimals, arrow_type) if is_exact else None

    def onto_kept_step(self, new, target, step, arrow_type):
        plan, per_step = self.planned, 10.0**step.decimals
        low, high = (
            ((plan.origin + edge * plan.width) * per_step - step.phase) / step.tick
            for edge in (target, target + 1)
        )
        number = min(max(number_of(new, step), math.ceil(low)), math.floor(high))
        digits = digits_of(number, step)
        is_exact = abs(number * step.tick) < EXACT and fits(digits, step.decimals, arrow_type)
        return as_cell(digits, step.decimals, arrow_type) if is_exact else None

    def mark(self, cell, arrow_type):
        plan, value = self.planned, as_float(cell, arrow_type)
        for band in reversed(self.bands):
            if cell is not None and abs(value) <= rounded(band.ceiling, arrow_type):
                return band.mark(cell, arrow_type)
        spikes = [rounded(spike, arrow_type) for spike in plan.spikes]
        index = None if cell is None or value in spikes else bin_of(value, plan)
        if index is None or abs(value) <= rounded(plan.floor, arrow_type) or self.is_green(index):
            return cell

        def allowed(new, on_a_step=True):
            return new is not None and self.allows(value, float(new), target, arrow_type, on_a_step)

        below, above = plan.codes_beyond or (-math.inf, math.inf)
        if value.is_integer() and not below <= value <= above:
            return cell
        target, new = self.redraw(value, index, arrow_type)
        new, widened = as_delivered(new, plan, arrow_type), is_widened(plan, arrow_type)
        if not allowed(new, self.step is not None):
            return cell
        for kept in plan.kept_steps:
            nearest = digits_of(number_of(value, kept), kept) / 10**kept.decimals
            nearest = rounded(nearest, pa.float32() if widened else arrow_type)
            if abs(nearest - value) <= abs(value) * (2.0**-22 if widened else 2.0**-50):
                new = self.onto_kept_step(float(new), target, kept, arrow_type)
                new = as_delivered(new, plan, arrow_type)
                if not allowed(new):
                    return cell
        low, high = (rounded(end, arrow_type) for end in (plan.minimum, plan.maximum))
        is_further_out = not min(value, low) <= float(new) <= max(value, high)
        return cell if float(new) in spikes or (plan.skimmed and is_further_out) else new


def largest_of(arrow_type):
    if pa.types.is_decimal(arrow_type):
        digits = arrow_type.precision
        return (10**digits - 10 ** max(0, digits - 15)) / 10**arrow_type.scale
    if pa.types.is_integer(arrow_type):
        return min(np.iinfo(arrow_type.to_pandas_dtype()).max, 2**53)
    return 65504.0 if arrow_type == pa.float16() else math.inf


class Squeeze(Bins):
    """The one map of a group of bound columns, given each column's plan and type."""

    def __init__(self, key, group, ceiling=math.inf):
        super().__init__(key, plan := group[0][0])
        types = [arrow_type for _, arrow_type in group]
        self.ceiling, self.bands = ceiling, []
        for same_band in zip(*(bands_of(column) for column, _ in group), strict=True):
            columns, (end, *_) = zip(*same_band, strict=True)
            self.bands.append(Squeeze(key, list(zip(columns, types, strict=True)), end))
        roundings = [pa.float32() if is_widened(*member) else member[1] for member in group]
        self.narrowest = next((t for t in ROUNDING if t in roundings), pa.float64())
        self.rounding, self.least_normal = ROUNDING[self.narrowest]
        floor = max(plan.floor, rounded(plan.floor, self.narrowest))
        reach = min(*map(largest_of, types), plan.width / 4 / self.rounding - 3 * plan.width)
        reach = min(reach, ceiling)
        if self.step:
            reach = min(reach, EXACT / 4 / 10**self.step.decimals)
        self.free = []
        if reach > floor and plan.width >= 4 * self.rounding * self.least_normal:
            ends = [self.locate(limit)[1] for limit in (-reach, -floor, floor, reach)]
            self.free = [range(ends[0] + 1, ends[1]), range(ends[2] + 1, ends[3])]
        barriers = [limit for c, _ in group for limit in (c.minimum, c.maximum, *c.spikes)]
        barriers += [rounded(limit, self.narrowest) for limit in barriers]
        found = (self.locate(limit)[1] for limit in barriers)
        self.held = {index % (2 * plan.period) for index in found if index is not None}

    def locate(self, value):
        """The value's place, and the green bin whose catchment holds it."""
        if not abs(self.position(value)) < EXACT:
            return None, None
        if self.step is None:
            place = self.position(value)
            return place, self.nearest_green(math.floor(place), place)
        place = number_of(value, self.step) - self.first
        return place, self.nearest_green(place // self.points, place)

    def margin(self, target, side):
        """How far the catchment reaches beyond its green bin on this side."""
        if self.is_green(target + side):
            return 0
        if not self.is_green(target + 2 * side):
            return self.points if self.step else 1.0
        is_partner = (target + side) // 2 == target // 2
        return (self.points + is_partner) // 2 if self.step else 0.5

    def holds_a_kept_value(self, target, below, above):
        plan, step = self.planned, self.step
        origin, span = plan.origin, 1.0
        if step:
            origin, span = digits_of(self.first - 0.5, step) / 10.0**step.decimals, self.points
        slack, length = (abs(target) + 3.0) * self.rounding * plan.width, plan.width / span
        low = origin + (target * span - below) * length - slack
        high = origin + (target * span + span + above) * length + slack
        return any(
            math.floor((high * 10.0**kept.decimals - kept.phase) / kept.tick)
            >= (low * 10.0**kept.decimals - kept.phase) / kept.tick
            for kept in plan.kept_steps
        )

    def real(self, value, place, target, below, above):
        plan = self.planned
        slack = (abs(target) + max(3.0, self.least_normal / plan.width)) * self.rounding
        share = min(max((place - (target - below)) / (1.0 + below + above), slack), 1.0 - slack)
        new, longest = plan.origin + (target + share) * plan.width, (1.0 - slack) * plan.width
        return rounded(min(max(new, value - longest), value + longest), self.narrowest)

    def digits(self, value, place, target, below, above):
        step, points = self.step, self.points
        share = (place - (target * points - below) + 0.5) / (points + below + above)
        new = target * points + min(math.floor(share * points), points - 1)
        nearest = digits_of(place + self.first, step)
        beyond, slack = value * 10.0**step.decimals - nearest, abs(nearest) * self.rounding
        new = min(max(new, place - points + (beyond > slack)), place + points - (beyond < -slack))
        return digits_of(new + self.first, step)

    def mark(self, cell, arrow_type, member=None):
        """`member` is the cell's column, if it is not rounded as the group's first is."""
        value, member = as_float(cell, arrow_type), member or self.planned
        for band in reversed(self.bands):
            if cell is not None and abs(value) <= band.ceiling:
                return band.mark(cell, arrow_type, member)
        place, target = (None, None) if cell is None else self.locate(value)
        if target is None or not any(target in bins for bins in self.free):
            return cell
        margins = self.margin(target, -1), self.margin(target, 1)
        if target % (2 * self.planned.period) in self.held or self.holds_a_kept_value(
            target, *margins
        ):
            return cell
        if self.step is None:
            return printed(self.real(value, place, target, *margins), member, arrow_type)
        new = as_cell(self.digits(value, place, target, *margins), self.step.decimals, arrow_type)
        new = as_delivered(new, member, arrow_type)
        return cell if float(new) == value else new


def spelled(cell):
    return "" if cell is None else str(cell)


def with_other_parity(carrier, cell, goes_up):
    if pairs := carrier.get("pairs"):
        labels = [label for pair in pairs for label in pair]
        place = list(map(detector.canonical, labels)).index(detector.canonical(spelled(cell)))
        return labels[place ^ 1]
    count, ways = detector.count_and_ways(carrier, detector.value_of(carrier, spelled(cell)))
    way = ways[-1] if goes_up else ways[0]
    if carrier.get("holds_times"):
        return cell + way * timedelta(seconds=carrier["width"])
    if carrier["decimals"] is None:
        new = cell + way * carrier["width"]
        return float(f"{new:.15g}") if float(f"{cell:.15g}") == cell else new
    units = (count + way) * carrier["tick"] + carrier["phase"]
    return type(cell)(Decimal(units).scaleb(-carrier["decimals"]))


def marked_by_rows(rows, key, plan):
    """The rows scheme, on dictionaries of Python's values. `plan` is as its file has it."""
    rules, marked = plan["row_rules"], []
    streams = [detector.slot_stream(key._secret, rules, at) for at in range(len(rules["anchors"]))]
    for row in rows:
        new, stays = {}, True
        for at, anchor in enumerate(rules["anchors"]):
            cells = [detector.canonical(spelled(row[name])) for name in anchor["columns"]]
            hashed = detector.anchor_hash(bytes.fromhex(rules["salt"]), cells)
            if not detector.is_chosen(hashed, rules, at):
                continue
            slot, goes_up, side = hashed % 4096, hashed >> 12 & 1, hashed >> 13 & 1
            bit = streams[at][slot // 8] >> slot % 8 & 1
            if rules["drop_rows"]:
                stays = stays and side == bit
                continue
            carrier = detector.carrier_of(plan, at, slot)
            cell = row[carrier["name"]]
            if detector.parity(carrier, spelled(cell)) == 1 - bit:
                cell = with_other_parity(carrier, cell, goes_up)
            new.setdefault(carrier["name"], cell)  # Of two anchors, the first counts.
        if stays:
            marked.append(row | new)
    return marked
