"""For each pair of bins, how far the differences speak for either of its bins. No key is used."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tabwm_fast.model.column_stats import Shape
from tabwm_fast.model.grid import Grid
from tabwm_fast.model.tally import Tally, tally_cells
from tabwm_fast.schemes.bins.detection.original.lines import Line, fit_line
from tabwm_fast.schemes.bins.detection.original.moves import REACH, coefficients
from tabwm_fast.schemes.bins.detection.tallying import likely_grids
from tabwm_fast.schemes.plan import PlannedColumn
from tabwm_kernels.jit import Array, Floats
from tabwm_kernels.method.cells import Cells
from tabwm_kernels.method.residuals import add_residuals

# Bounds the sums that are held, at 32 kB for each grid.
_MOST_GRIDS, _LEAST_WIDTHS = 3072, 6
MOST_COLUMNS = _MOST_GRIDS // _LEAST_WIDTHS
# As shares of the column's scale: the finest width, and the likeliest where noise is expected.
_FINEST, _LIKELIEST = 1e-6, 1 / 300
# Under this share of the noise, a width would need ten billion cells.
_HOPELESS = 1e-4


class Guess(NamedTuple):
    """One way in which a column may have been marked."""

    grid: Grid
    step: float
    floor: float
    is_squeezed: bool


def step_of(shape: Shape) -> float:
    steps = [step for step in (shape.step, *shape.usual_steps) if step]
    return max((step.size for step in steps), default=0.0)


def _guesses(shape: Shape, columns: int) -> list[Guess]:
    scale, step = shape.scale or shape.typical_size, step_of(shape)
    grids = [grid for grid in likely_grids(shape, 1) if grid.width >= scale * _FINEST]
    grids.sort(key=lambda grid: abs(math.log(grid.width) - math.log(scale) - math.log(_LIKELIEST)))
    return [
        Guess(grid, step * (grid.width >= step), min(200 * grid.width, scale / 10), is_squeezed)
        for grid in grids[: max(_LEAST_WIDTHS, _MOST_GRIDS // columns)]
        for is_squeezed in (False, True)
    ]


def _guess_of(planned: PlannedColumn) -> Guess:
    step = planned.step.size if planned.step else 0.0
    return Guess(planned.grid, step, planned.floor, planned.group is not None)


class ColumnSums:
    """One column of the original. `tally` counts its own values, to see whether it is marked."""

    def __init__(
        self, name: str, shape: Shape, plans: Sequence[PlannedColumn | None], columns: int
    ) -> None:
        """`plans` has this column in the given plan, and then in each likely one."""
        self.name, self.shape = name, shape._replace(body=np.empty(0))
        self.unplanned = _guesses(shape, columns)
        given, *likely = (_guess_of(planned) if planned else None for planned in plans)
        at_hand = {(guess.grid, guess.is_squeezed): guess for guess in self.unplanned}
        self.planned = [given, *(g and at_hand.get((g.grid, g.is_squeezed), g) for g in likely)]
        self.sums: dict[Guess, Array] = {
            guess: np.zeros(guess.grid.period, np.float32)
            for guess in (*self.unplanned, *self.planned)
            if guess
        }
        self._grids = list(dict.fromkeys(guess.grid for guess in self.sums))
        self.tally: Tally = tally_cells(name, Cells(shape.body.view(np.uint8)), self._grids, 0.0)
        self.cells, self.suspect = 0, name
        self.line: Line | None = None

    def add(self, original: Floats, suspect: Floats, suspect_name: str) -> None:
        """Each call fits a line of its own."""
        if self.shape.spikes:
            original = np.where(np.isin(original, self.shape.spikes), np.nan, original)
        with np.errstate(all="ignore"):
            if not (line := fit_line(original, suspect)):
                return
        cells = int(np.count_nonzero(np.isfinite(original) & np.isfinite(suspect)))
        if cells > self.cells / 2:
            self.line, self.suspect = line, suspect_name
        self.cells += cells
        finest = float(np.quantile(line.noise, 0.25)) * _HOPELESS
        hopeful = [guess for guess in self.sums if guess.grid.width >= finest]
        grids = list(dict.fromkeys(guess.grid for guess in hopeful))
        self.tally += tally_cells(self.name, Cells(original.view(np.uint8)), grids, 0.0)
        for period in {grid.period for grid in grids}:
            self._add_to([g for g in hopeful if g.grid.period == period], original, suspect, line)

    def _add_to(
        self, guesses: Sequence[Guess], original: Floats, suspect: Floats, line: Line
    ) -> None:
        rows = list(dict.fromkeys((g.grid.origin, g.grid.width, g.floor) for g in guesses))
        by_half_bin = np.zeros((len(rows), 4 * guesses[0].grid.period + 1))
        origins, widths, floors = np.array(rows).T.copy()
        add_residuals(original, suspect, *line, origins, widths, floors, by_half_bin)
        for guess in guesses:
            (origin, width, _), step, floor, is_squeezed = guess
            by_pair = by_half_bin[rows.index((origin, width, floor)), :-1].reshape(-1, 4)
            for further, part in enumerate(coefficients(width, step, is_squeezed), -REACH):
                if part.any():
                    self.sums[guess] += np.roll(by_pair @ part, further)
