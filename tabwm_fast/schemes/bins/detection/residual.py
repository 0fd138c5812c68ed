"""Find the mark in the differences (residuals) between a suspect and the original.

Without the key, each pair of bins gets a weight: how far the residuals favour one of its bins. A
trial's score is the sum of those weights, each with the sign of its green bit. Trials on different
names' bits may be added up as one longer trial.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from tabwm_fast.model.column_stats import ColumnStats
from tabwm_fast.model.grid import Grid
from tabwm_fast.model.key import Key, fold
from tabwm_fast.model.sampling import spaced_indices
from tabwm_fast.model.tally import Tally, tally_cells
from tabwm_fast.schemes.base import ColumnEvidence, Detector, Evidence, strongest
from tabwm_fast.schemes.bins.detection.histogram import in_batches, signs_of
from tabwm_fast.schemes.bins.detection.tallying import likely_grids
from tabwm_fast.schemes.plan import PlannedColumn
from tabwm_fast.schemes.statistics import LN10, combine, log_signed_sum_tail
from tabwm_kernels.arrays import Array, Floats
from tabwm_kernels.method.cells import Cells
from tabwm_kernels.method.residuals import STRETCHES, add_residuals

_COMPARED_ROWS, _LINE_ROWS, _LEAST_IN_A_STRETCH = 2048, 4096, 32
_MOST_COMPARISONS = 1 << 18
# Correlations that show a column to follow its namesake, or any other.
_FOR_A_NAMESAKE, _FOR_ANY = 0.3, 0.8
_DEVIATIONS_IN_A_MEDIAN = 1.48


class LinearFit(NamedTuple):
    """suspect = factor × original + offset. `noise[i]` is the deviation from `starts[i]` on."""

    factor: float
    offset: float
    starts: Floats
    noise: Floats


def _standardised(columns: Floats) -> Floats:
    """Each column's ranks and its values, so that products add up to correlations."""
    forms = np.zeros((2, *columns.shape))
    for values, ranks, scaled in zip(columns, *forms, strict=True):
        known = np.isfinite(values)
        if size := np.abs(values[known]).max(initial=0):
            ordered = np.sort(values := values[known])
            places = ordered.searchsorted(values) + ordered.searchsorted(values, "right")
            ranks[known] = places - places.mean()
            scaled[known] = (values / size - np.mean(values / size)) * (ordered[0] < ordered[-1])
    return np.asarray(forms / np.maximum(np.linalg.norm(forms, axis=2, keepdims=True), 1e-300))


def correlated_columns(
    original: Floats, suspect: Floats, by_name: dict[int, int]
) -> dict[int, int]:
    """Pair the columns whose values correlate in matched rows, trying `by_name` first."""
    rows = spaced_indices(original.shape[1], _COMPARED_ROWS)
    xs, ys = _standardised(original[:, rows]), _standardised(suspect[:, rows])
    by_chance = min(0.95, 4.5 / np.sqrt(len(rows)))
    pairs = {}
    for x, y in by_name.items():
        of_ranks, of_values = np.abs((xs[:, x] * ys[:, y]).sum(axis=1))
        if of_ranks > max(_FOR_A_NAMESAKE, by_chance) or of_values > max(_FOR_ANY, by_chance):
            pairs[x] = y
    free_xs = [x for x in range(len(original)) if x not in pairs]
    free_ys = sorted(set(range(len(suspect))) - set(pairs.values()))
    if 0 < len(free_xs) * len(free_ys) <= _MOST_COMPARISONS:
        correlation = np.abs(xs[:, free_xs] @ ys[:, free_ys].transpose(0, 2, 1)).max(axis=0)
        while correlation.max() > max(_FOR_ANY, by_chance):
            row, column = np.unravel_index(correlation.argmax(), correlation.shape)
            pairs[free_xs[row]] = free_ys[column]
            correlation[row] = correlation[:, column] = 0
    return pairs


def fit_line(original: Floats, suspect: Floats) -> LinearFit | None:
    """A median of slopes, then least squares in which wild and noisy cells count for little."""
    rows = np.flatnonzero(np.isfinite(original) & np.isfinite(suspect) & (original != 0))
    rows = rows[spaced_indices(len(rows), _LINE_ROWS)]
    stretches = min(STRETCHES, max(1, len(rows) // _LEAST_IN_A_STRETCH))
    rows = rows[len(rows) % stretches :]
    rows = rows[np.argsort(original[rows])]
    x, y, half = original[rows], suspect[rows], len(rows) // 2
    if len(rows) < 4 or not x[0] < x[-1]:
        return None
    run, rise = x[-half:] - x[:half], y[-half:] - y[:half]
    factor = float(np.median(rise[run > 0] / run[run > 0]))
    offset = float(np.median(y - factor * x))
    for _ in range(6):
        if not 0 < abs(factor) < np.inf:
            return None
        errors = (y - offset) / factor - x
        noise = np.median(np.abs(errors).reshape(stretches, -1), axis=1) * _DEVIATIONS_IN_A_MEDIAN
        least = max(float(np.quantile(np.abs(errors), 0.75)) / 100, (x[-1] - x[0]) * 1e-15)
        local = np.maximum(noise, least).repeat(len(x) // stretches)
        weights = (least / local / (1 + (errors / (3 * local)) ** 2)) ** 2
        centre, bias = np.average(x, weights=weights), np.average(errors, weights=weights)
        apart = (x - centre) / (x[-1] - x[0])
        tilt = (weights * apart) @ errors / ((weights * apart) @ apart) / (x[-1] - x[0])
        factor, offset = float(factor * (1 + tilt)), float(offset + factor * (bias - tilt * centre))
    if not np.isfinite([factor, offset]).all():
        return None
    starts = np.full(STRETCHES, np.inf)
    starts[:stretches] = x[:: len(x) // stretches]
    return LinearFit(factor, offset, starts, np.resize(noise, STRETCHES))


# A move depends on the bits of this many pairs on either side.
REACH = 2
# With more steps to a bin, values are as good as continuous.
_MOST_POINTS = 16


def _move(point: int, points: int, green: list[int], is_squeezed: bool) -> float:
    """The move of a value, in widths. `point` counts steps from pair 0; `green` lists bins."""

    def target_of(place: int) -> int:
        own = place // points
        apart = {g: abs(2 * place + 1 - (2 * g + 1) * points) for g in green}
        return min(green, key=lambda g: (apart[g], g // 2 != own // 2))

    target, place = target_of(point), (point + 0.5) / points
    if not is_squeezed:
        return 0.0 if target == point // points else target + 0.5 - place
    nearby = range((target - 1) * points, (target + 2) * points)
    catchment = [other for other in nearby if target_of(other) == target]
    landing = int((catchment.index(point) + 0.5) / len(catchment) * points)
    return target + (landing + 0.5) / points - place


@cache
def _coefficients(points: int, is_squeezed: bool) -> Floats:
    pairs = range(-REACH, REACH + 1)
    bits = np.array(list(product((0, 1), repeat=len(pairs))))
    greens = (bits + 2 * np.array(pairs)).tolist()
    moves = np.array(
        [[_move(point, points, g, is_squeezed) for point in range(2 * points)] for g in greens]
    )
    by_point = (2 * bits - 1).T @ moves / len(bits)
    return np.asarray(by_point.repeat(2, axis=1).reshape(len(pairs), 4, -1).mean(axis=2))


def coefficients(width: float, step: float, is_squeezed: bool) -> Floats:
    """Row k is for the bit of the pair `k - REACH` further on. Each half bin has a column."""
    points = min(max(width / step, 1), _MOST_POINTS) if step else _MOST_POINTS
    return _coefficients(round(points), is_squeezed)


# Bounds the sums that are held, at 32 kB for each grid.
_MOST_GRIDS, _LEAST_WIDTHS = 3072, 6
MOST_COLUMNS = _MOST_GRIDS // _LEAST_WIDTHS
# As shares of the column's scale: the finest width, and the likeliest where noise is expected.
_FINEST, _LIKELIEST = 1e-6, 1 / 300
# Under this share of the noise, a width would need ten billion cells.
_TOO_FINE = 1e-4


class Hypothesis(NamedTuple):
    """One way in which a column may have been marked."""

    grid: Grid
    step: float
    floor: float
    is_squeezed: bool


def step_of(stats: ColumnStats) -> float:
    steps = [step for step in (stats.step, *stats.usual_steps) if step]
    return max((step.size for step in steps), default=0.0)


def _unplanned_hypotheses(stats: ColumnStats, columns: int) -> list[Hypothesis]:
    scale, step = stats.scale or stats.typical_size, step_of(stats)
    grids = [grid for grid in likely_grids(stats, 1) if grid.width >= scale * _FINEST]
    grids.sort(key=lambda grid: abs(math.log(grid.width) - math.log(scale) - math.log(_LIKELIEST)))
    hypotheses = []
    for grid in grids[: max(_LEAST_WIDTHS, _MOST_GRIDS // columns)]:
        own_step, floor = step if grid.width >= step else 0.0, min(200 * grid.width, scale / 10)
        hypotheses += [Hypothesis(grid, own_step, floor, squeezed) for squeezed in (False, True)]
    return hypotheses


def _hypothesis_of(planned: PlannedColumn) -> Hypothesis:
    step = planned.step.size if planned.step else 0.0
    return Hypothesis(planned.grid, step, planned.floor, planned.group is not None)


class ColumnSums:
    """One column of the original. `tally` counts its own values, to see whether it is marked."""

    def __init__(
        self, name: str, stats: ColumnStats, plans: Sequence[list[PlannedColumn]], columns: int
    ) -> None:
        """`plans` has this column's bands in the given plan, and then in each likely one."""
        self.name, self.stats = name, stats._replace(body=np.empty(0))
        self.unplanned = _unplanned_hypotheses(stats, columns)
        given, *likely = (list(map(_hypothesis_of, bands)) for bands in plans)
        known = {(each.grid, each.is_squeezed): each for each in self.unplanned}
        likely = [[known.get((g.grid, g.is_squeezed), g) for g in bands] for bands in likely]
        self.planned = [given, *likely]
        hypotheses = chain(self.unplanned, *self.planned)
        self.sums = {each: np.zeros(each.grid.period, np.float32) for each in hypotheses}
        grids = list(dict.fromkeys(hypothesis.grid for hypothesis in self.sums))
        self.tally: Tally = tally_cells(name, Cells(stats.body.view(np.uint8)), grids, 0.0)
        self.cells, self.suspect = 0, name
        self.line: LinearFit | None = None

    def add(self, original: Floats, suspect: Floats, suspect_name: str) -> None:
        """Add a chunk of matched rows. Each chunk gets a linear fit of its own."""
        if self.stats.spikes:
            original = np.where(np.isin(original, self.stats.spikes), np.nan, original)
        with np.errstate(all="ignore"):
            if not (line := fit_line(original, suspect)):
                return
        cells = int(np.count_nonzero(np.isfinite(original) & np.isfinite(suspect)))
        if cells > self.cells / 2:
            self.line, self.suspect = line, suspect_name
        self.cells += cells
        finest = float(np.quantile(line.noise, 0.25)) * _TOO_FINE
        feasible = [hypothesis for hypothesis in self.sums if hypothesis.grid.width >= finest]
        grids = list(dict.fromkeys(hypothesis.grid for hypothesis in feasible))
        self.tally += tally_cells(self.name, Cells(original.view(np.uint8)), grids, 0.0)
        for period in {grid.period for grid in grids}:
            self._add_to([g for g in feasible if g.grid.period == period], original, suspect, line)

    def _add_to(
        self, hypotheses: Sequence[Hypothesis], original: Floats, suspect: Floats, line: LinearFit
    ) -> None:
        rows = list(dict.fromkeys((g.grid.origin, g.grid.width, g.floor) for g in hypotheses))
        by_half_bin = np.zeros((len(rows), 4 * hypotheses[0].grid.period + 1))
        origins, widths, floors = np.array(rows).T.copy()
        add_residuals(original, suspect, *line, origins, widths, floors, by_half_bin)
        for hypothesis in hypotheses:
            (origin, width, _), step, floor, is_squeezed = hypothesis
            by_pair = by_half_bin[rows.index((origin, width, floor)), :-1].reshape(-1, 4)
            for further, part in enumerate(coefficients(width, step, is_squeezed), -REACH):
                if part.any():
                    self.sums[hypothesis] += np.roll(by_pair @ part, further)


Part = tuple[ColumnSums, Hypothesis]
# The values of m that are tried for all columns at once.
_LEVELS = 2 ** np.arange(0, 17, 1 / 3)


class _WeightedTrial(NamedTuple):
    # A folded name, or None for the bits of bound columns.
    bits: str | None
    parts: list[Part]
    weights: Array


def _weights(parts: Sequence[Part]) -> Array:
    """The expected sign of each pair's bit. A sum is half its log odds, and tanh caps it."""
    total = np.zeros(max(hypothesis.grid.period for _, hypothesis in parts), np.float32)
    for column, hypothesis in parts:
        total[: hypothesis.grid.period] += column.sums[hypothesis]
    return np.tanh(total)


def _bits_of(part: Part) -> str | None:
    return None if part[1].is_squeezed else fold(part[0].name)


def _redraw_at(column: ColumnSums, m: float) -> Hypothesis | None:
    """The widest grid that stays within the column's scale / m, as a plan would choose it."""
    budget = column.stats.scale / m + step_of(column.stats)
    redraws = (each for each in column.unplanned if not each.is_squeezed)
    fitting = (each for each in redraws if 2 * each.grid.width <= budget)
    return max(fitting, key=lambda hypothesis: hypothesis.grid.width, default=None)


class ResidualDetector(Detector):
    def __init__(self, columns: Sequence[ColumnSums]) -> None:
        self._trials: list[_WeightedTrial] = []
        columns = [column for column in columns if column.cells]
        unplanned = [(column, hypothesis) for column in columns for hypothesis in column.unplanned]
        single = {part: at for part in unplanned if (at := self._add([part])) is not None}
        for grid in dict.fromkeys(each.grid for _, each in single if each.is_squeezed):
            if len(pool := [p for p in single if p[1].is_squeezed and p[1].grid == grid]) > 1:
                self._add(pool)
        self._by_bits = self._grouped()
        self._levels = self._list_levels(single)
        plans = zip(*([(c, bands) for bands in c.planned] for c in columns), strict=True)
        given, *likely = [tuple((c, g) for c, own in plan for g in own) for plan in plans] or [()]
        self._given = list(filter(None, [self._add_plan(given)]))
        self._likely = list(filter(None, map(self._add_plan, dict.fromkeys(likely))))
        self._squares = np.array([np.square(t.weights, dtype=float).sum() for t in self._trials])
        self.has_tests = bool(self._trials)

    def _add(self, parts: list[Part]) -> int | None:
        """Add a trial, unless it holds under one bit, which would only raise the search's cost."""
        if (weights := _weights(parts)) @ weights < 1:
            return None
        self._trials.append(_WeightedTrial(_bits_of(parts[0]), parts, weights))
        return len(self._trials) - 1

    def _add_plan(self, parts: Sequence[Part]) -> list[int]:
        by_bits: dict[str | None, list[Part]] = {}
        for part in parts:
            by_bits.setdefault(_bits_of(part), []).append(part)
        return [at for at in map(self._add, by_bits.values()) if at is not None]

    def _grouped(self) -> dict[str | None, list[int]]:
        by_bits: dict[str | None, list[int]] = {}
        for at, trial in enumerate(self._trials):
            by_bits.setdefault(trial.bits, []).append(at)
        return by_bits

    def _list_levels(self, single: dict[Part, int]) -> list[list[int]]:
        # One column for each name's bits. Whole numbers are marked only on request.
        by_name = {fold(column.name): column for column, _ in single}.values()
        columns = [column for column in by_name if not column.stats.is_whole] or list(by_name)
        levels = []
        for m in _LEVELS.tolist():
            parts = ((c, hypothesis) for c in columns if (hypothesis := _redraw_at(c, m)))
            levels.append(tuple(single[part] for part in parts if part in single))
        return [list(level) for level in dict.fromkeys(levels) if level]

    def _scores(self, keys: Sequence[Key]) -> Floats:
        scores = np.empty((len(keys), len(self._trials)))
        for bits, own in self._grouped().items():
            length = max(len(self._trials[at].weights) for at in own)
            weights = np.zeros((len(own), length), np.float32)
            for row, at in zip(weights, own, strict=True):
                row[: len(self._trials[at].weights)] = self._trials[at].weights
            for some in in_batches(len(keys), length):
                scores[some, own] = signs_of(keys[some], bits, length) @ weights.T
        return scores

    def _log_p_of(self, scores: Floats, sums: Sequence[Sequence[int]]) -> Floats:
        """For each key and each sum of trials, paying for the number of sums."""
        z = [scores[:, own].sum(axis=1) / math.sqrt(self._squares[own].sum()) for own in sums]
        return np.minimum(log_signed_sum_tail(np.stack(z, axis=1)) + math.log(len(sums)), 0.0)

    def _log_p(self, keys: Sequence[Key]) -> Floats:
        scores, nothing = self._scores(keys), np.zeros(len(keys))

        def best(sums: Sequence[Sequence[int]]) -> Floats:
            return self._log_p_of(scores, sums).min(axis=1) if sums else nothing

        by_bits = {bits: best([[at] for at in own]) for bits, own in self._by_bits.items()}
        tests = [
            best(self._given),
            best(self._likely),
            combine(np.stack([best(self._levels), by_bits.get(None, nothing)], axis=1)),
            combine(np.stack([*by_bits.values()] or [nothing], axis=1)),
        ]
        return np.asarray(np.minimum(np.min(tests, axis=0) + math.log(len(tests)), 0.0))

    def log_p(self, keys: Sequence[Key]) -> Floats:
        batches = in_batches(len(keys), len(self._trials))
        return np.concatenate([self._log_p(keys[some]) for some in batches])

    def _shown(self, part: Part, key: Key, searched: int) -> ColumnEvidence | None:
        (column, hypothesis), weights = part, _weights([part])
        signed = signs_of([key], _bits_of(part), len(weights))[0] * weights.astype(float)
        if not (column.line and (pairs := int(np.count_nonzero(signed)))):
            return None
        green, z = int(np.count_nonzero(signed > 0)), signed.sum() / np.linalg.norm(signed)
        log_p = min(0.0, float(log_signed_sum_tail(z)) + math.log(searched))
        return ColumnEvidence(
            name=column.suspect,
            marked_as=column.name,
            width=hypothesis.grid.width * abs(column.line.factor),
            cells=column.cells,
            green_share=green / pairs,
            pairs=pairs,
            green_pairs=green,
            log10_p=log_p / LN10,
            factor=column.line.factor,
            offset=column.line.offset,
        )

    def evidence(self, key: Key) -> Evidence:
        """Each column on the grid that the best plan or m gives it, unless another is clear."""
        scores = self._scores([key])
        sums = [*self._given, *self._likely, *self._levels]
        likeliest = sums[int(self._log_p_of(scores, sums).argmin())] if sums else []
        tried = [(part, 1) for at in likeliest for part in self._trials[at].parts]
        for own in self._by_bits.values():
            log_p = self._log_p_of(scores, [[at] for at in own])[0]
            clear = [self._trials[own[i]].parts for i in np.flatnonzero(log_p < math.log(1e-3))]
            tried += [(parts[0], len(own)) for parts in clear if len(parts) == 1]
        shown = (self._shown(part, key, searched) for part, searched in tried)
        return Evidence(tuple(strongest(filter(None, shown))))
