"""Recognise a planned column under another name, by its median and its scale."""

from collections.abc import Mapping, Sequence

import numpy as np

from tabwm_fast.model.grid import is_change_of_unit
from tabwm_fast.model.key import fold
from tabwm_fast.model.tally import LocationScale
from tabwm_fast.schemes.plan import PlannedColumn
from tabwm_kernels.arrays import Floats

RESEMBLES_WITHIN = 0.35
_UNKNOWN, _OTHER_UNIT = 100.0, 1.0


def distance(planned: PlannedColumn, location_scale: Floats) -> Floats:
    """How unlike the planned column others are, given a row of medians and one of scales."""
    with np.errstate(all="ignore"):
        apart = np.abs(np.log10(location_scale[1] / planned.scale))
        apart += np.abs(location_scale[0] - planned.centre) / (2 * planned.scale)
    return np.where(np.isnan(apart), np.inf, apart)


def former_names(
    planned: Sequence[PlannedColumn], found: Mapping[str, tuple[float, LocationScale | None]]
) -> dict[str, str]:
    """Guess each found column's planned name, from its bin width, median and scale.

    Bound columns share their bits, so those cannot tell. Similar columns may be confused.
    """
    if not (planned and found):
        return {}
    widths = np.array([width for width, _ in found.values()])
    location_scale = np.array([each or (np.nan, np.nan) for _, each in found.values()]).T
    folded = np.array(list(map(fold, found)), object)
    costs = np.empty((len(planned), len(found)))
    for row, column in zip(costs, planned, strict=True):
        # The ratio of the widths undoes a change of unit.
        apart = np.minimum(distance(column, location_scale * column.width / widths), _UNKNOWN)
        decades = np.log10(widths / column.width)
        is_other_family = ~is_change_of_unit(decades)
        unlikely = _OTHER_UNIT * (np.abs(decades) > 1e-9) + _UNKNOWN**2 * is_other_family
        # A name that is a number is only a position.
        has_name = (folded == fold(column.name)) & (not column.name.isdecimal())
        is_itself = has_name & ((apart < RESEMBLES_WITHIN) | (apart == _UNKNOWN))
        row[:] = np.where(is_itself, -_UNKNOWN, apart**2 + unlikely)
    rows, places = np.nonzero(costs < 0)
    if not len(set(rows.tolist())) == len(set(places.tolist())) == len(rows) == len(found):
        from scipy.optimize import linear_sum_assignment

        rows, places = linear_sum_assignment(costs)
    names = list(found)
    return {names[place]: planned[int(row)].name for row, place in zip(rows, places, strict=True)}
