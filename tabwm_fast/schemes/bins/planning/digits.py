"""Columns that are rounded to significant digits, as by %g, R or a spreadsheet."""

import math

import numpy as np

from tabwm_fast.model.step import NEARLY_ALL
from tabwm_fast.model.survey import Facts
from tabwm_fast.schemes.plan import MAX_DIGITS
from tabwm_kernels.jit import Array, Floats
from tabwm_kernels.method.kinds import FLOAT64

_ENOUGH, _PROBES, _SAMPLE = 4, 16, 400


def _digits_in(value: float) -> int:
    return len(repr(abs(value)).partition("e")[0].replace(".", "").strip("0"))


def _digits_on_step(value: float, decimals: int) -> int:
    return math.floor(math.log10(abs(value))) + 1 + decimals


def _largest(body: Floats, count: int) -> list[float]:
    ends = body[::-1] if body[-1] > -body[0] else body
    return list(dict.fromkeys(ends[: 4 * count].tolist()))[:count]


def significant_digits(facts: Facts) -> int | None:
    """None unless the large values have fewer decimals than the small ones, for that reason."""
    shape, body, decimals = facts.shape, facts.shape.body, facts.shape.decimals
    if facts.number.kind != FLOAT64 or decimals == 0:
        return None
    # Nearly every column is ruled out by its largest value or two.
    top = float(max(body[-1], -body[0]))
    if _digits_in(top) >= (MAX_DIGITS + 1 if decimals is None else _digits_on_step(top, decimals)):
        return None
    largest, most = _largest(body, _PROBES), MAX_DIGITS
    if decimals is not None:
        on_step = _digits_on_step(largest[0], decimals)
        largest = [value for value in largest if _digits_on_step(value, decimals) == on_step]
        most = min(most, on_step - 1)
    if any(_digits_in(value) > most for value in largest):
        return None
    # Rounding would take a value off any other tick.
    if any(step and (10 % step.tick or step.phase) for step in (shape.step, *shape.usual_steps)):
        return None
    counts = sorted(map(_digits_in, body[:: max(1, len(body) // _SAMPLE)].tolist()))
    digits = counts[int(NEARLY_ALL * (len(counts) - 1))]
    # One or two large values may end in zero by chance, unless the smallest shows the rule too.
    smallest = float(np.abs(body).min())
    is_shown = len(largest) >= _ENOUGH or _digits_in(smallest) > _digits_on_step(
        smallest, decimals or 0
    )
    return digits if is_shown and digits == max(map(_digits_in, largest)) else None


def has_room(values: Floats, digits: int | None, width: float) -> Array | bool:
    """Whether each bin near these values holds one of so many digits."""
    if digits is None:
        return True
    room: Array = np.abs(values) < 10.0 ** (math.floor(math.log10(width) + 1e-9) + digits)
    return room
