"""Notice data that has drifted from what its plan was made for, as by a change of unit."""

import math
import warnings
from typing import Self

import numpy as np

from tabwm_fast.display import figure
from tabwm_fast.errors import PlanMismatchError, TabwmWarning
from tabwm_fast.model.sampling import spaced_indices
from tabwm_fast.model.source import DOUBLE
from tabwm_fast.model.step import Step
from tabwm_fast.schemes.plan import PlannedColumn
from tabwm_kernels.arrays import Floats
from tabwm_kernels.method.cells import AnyCells

SAMPLE = 512
_QUICK_CELLS = 16
_FAR, _VERY_FAR = 20, 300
_FEW = 8


def _usual_size(planned: PlannedColumn) -> float:
    return max(abs(planned.centre), planned.scale)


def _is_scaled_down(planned: PlannedColumn, values: Floats) -> bool:
    """Whether the values look like the planned column in a smaller unit.

    A range that reaches zero still holds such values, and so does a true slice next to zero. But
    that slice is sorted or flat, while a scaled-down column keeps its long tail.
    """
    if not planned.minimum <= 0 <= planned.maximum or len(values) < 200:
        return False
    sizes, changes = np.abs(values), np.diff(values)
    half, three_quarters, nearly_all = np.quantile(sizes, [0.5, 0.75, 0.99])
    has_tail = nearly_all - half > 3 * (three_quarters - half) > 0
    is_sorted = min(np.mean(changes > 0), np.mean(changes < 0)) < 0.1
    return bool(nearly_all * _VERY_FAR < 4 * _usual_size(planned) and has_tail and not is_sorted)


def _is_other_unit(planned: PlannedColumn, values: Floats, ratio: float) -> bool:
    """Whether these values cannot be a slice of the planned column, nor its next few days."""
    low, high = planned.minimum, planned.maximum
    least, most = max(low, -high, 0.0), max(high, -low)
    # One outlier in a batch of three says little.
    sizes, margin = np.abs(values), 2 if len(values) >= _FEW else _FAR
    # A range of many decades holds most of its own data in any unit.
    share = 0.1 if 0.01 < ratio < 100 else 0.03
    if np.mean((sizes < least / margin) | (sizes > most * margin)) >= share:
        return True
    # Inside the range, only data that is small throughout can be in another unit.
    if len(values) < _FEW or np.quantile(sizes, 0.95) * 4 > _usual_size(planned):
        return False
    # Bound columns share their coarsest step, and past a few decimals a step is a float's limit.
    if planned.decimals is not None and planned.decimals <= _FEW and planned.group is None:
        step = Step(planned.decimals)
        is_residue = sizes < step.size * 1e-7
        as_float32 = step.holds(values, "f4", planned.rounded_as(DOUBLE).step_tolerance)
        on_step = step.holds(values, "f8") | as_float32 | is_residue
        # With significant digits, it is the small values that have more decimals.
        return planned.digits is None and bool(np.mean(on_step) < 0.5)
    return _is_scaled_down(planned, values)


def _mismatch(planned: PlannedColumn, values: Floats) -> str | None:
    """What is wrong, if a sample lies far from what the plan was made for."""
    values = values[np.isfinite(values) & (values != 0) & ~np.isin(values, planned.spikes)]
    if not len(values) or not (usual := _usual_size(planned)):
        return None
    with np.errstate(all="ignore"):
        size = float(np.quantile(np.abs(values), 0.5, method="lower"))
        if usual / _FAR < size < usual * _FAR or not _is_other_unit(planned, values, size / usual):
            return None
    return (
        f"column {planned.name!r} has values that are far {'larger' if size > usual else 'smaller'}"
        f" than those its plan was made for, near {figure(usual, 3)}. Convert them to the plan's"
        " unit, or fit a new plan"
    )


def rows_in(cells: AnyCells) -> int:
    return int(cells.uses.sum()) if len(cells.uses) else cells.length


def sample_of(cells: AnyCells, size: int = SAMPLE) -> Floats:
    rows = spaced_indices(rows_in(cells), size)
    if len(cells.uses):  # A dictionary's entries are sampled as often as they are used.
        rows = cells.uses.cumsum().searchsorted(rows, "right")
    return cells.floats_at(rows)


def _seems_near(planned: PlannedColumn, cells: AnyCells) -> bool:
    """A quick test on a few cells, in plain Python, since it runs on every batch."""
    start, usual = max(0, cells.length - _QUICK_CELLS) // 2, _usual_size(planned)
    low, high, votes = usual / _FAR, usual * _FAR, 0
    for value in cells.floats(start, start + _QUICK_CELLS).tolist():
        if low < abs(value) < high:
            votes += 1
        elif value and not math.isnan(value):
            votes -= 1
    return votes > 0


class DriftMonitor:
    """Sees each run of cells before it is marked, and warns if they do not suit the plan."""

    def observe(self, planned: PlannedColumn, cells: AnyCells) -> None:
        if not _seems_near(planned, cells) and (problem := _mismatch(planned, sample_of(cells))):
            self.report(problem)

    def report(self, problem: str) -> None:
        warnings.warn(problem, TabwmWarning, stacklevel=2)

    def merge(self, copy: Self) -> None:
        """Take in what a copy of this monitor has seen in another process."""

    def warnings(self) -> list[str]:
        """The warnings for the report, once all the cells have been seen."""
        return []


class RefusingMonitor(DriftMonitor):
    def report(self, problem: str) -> None:
        raise PlanMismatchError(problem)


class PipeMonitor(DriftMonitor):
    """Only notes drift: a pipe is planned from its head, and it may well be sorted."""

    def __init__(self) -> None:
        self._problems: dict[str, None] = {}

    def report(self, problem: str) -> None:
        self._problems[f"past the head of the pipe, {problem}"] = None

    def warnings(self) -> list[str]:
        return list(self._problems)
