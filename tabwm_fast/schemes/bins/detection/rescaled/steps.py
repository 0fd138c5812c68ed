"""Find the grid of values that lie on a step, such as cents, where a bin is a few steps wide."""

from collections.abc import Iterator

import numpy as np

from tabwm_fast.schemes.bins.detection.grid_estimation import Found
from tabwm_kernels.jit import Floats

_REPEATS, _SAME, _FURTHEST = 4, 1.005, 30_000
_STEPS_IN_A_BIN = (1, 2, 5)


def _step_of(distinct: Floats) -> tuple[float, float] | None:
    """The least gap that recurs, fitted ever further out; and a value on it."""
    ordered = np.sort(gaps := np.diff(distinct))
    recurring = np.flatnonzero(ordered[_REPEATS:] < _SAME * ordered[:-_REPEATS])
    if not len(recurring):
        return None
    step = float(ordered[recurring[0] + _REPEATS // 2])
    on_it = np.flatnonzero(np.abs(np.log(gaps / step)) < np.log(_SAME))
    apart = distinct - (anchor := float(distinct[on_it[len(on_it) // 2]]))
    for reach in (30, 300, 3000, _FURTHEST):
        near = apart[np.abs(apart) <= reach * step]
        fits = np.abs(near / step - (points := np.rint(near / step))) < 0.2
        step = float(near[fits] @ points[fits]) / float(points[fits] @ points[fits])
    return (step, anchor) if fits.mean() > 0.7 else None


def grids_on_steps(distinct: Floats) -> Iterator[Found]:
    """At the right phase, no pair has values in both of its bins."""
    if not (found := _step_of(distinct)):
        return
    step, anchor = found
    points = np.rint((distinct - anchor) / step)
    points = points[np.abs(points) <= _FURTHEST].astype(np.int64)
    for size in _STEPS_IN_A_BIN:
        bins = [np.unique((points - phase) // size) for phase in range(2 * size)]
        splits = np.array([np.count_nonzero(np.diff(each // 2) == 0) for each in bins])
        if (least := splits.min()) < 0.7 * (usual := splits.mean()):
            start = anchor + (int(splits.argmin()) - 0.5) * step
            yield Found(start, size * step, _FURTHEST * step, float(usual - least))
