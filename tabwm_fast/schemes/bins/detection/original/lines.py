"""Which column of the suspect follows which of the original, along what line, in how much noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tabwm_fast.model.key import fold
from tabwm_fast.model.names import bare
from tabwm_fast.model.sampling import spread
from tabwm_kernels.jit import Floats
from tabwm_kernels.method.residuals import STRETCHES

_COMPARED_ROWS, _FITTED_ROWS, _LEAST_IN_A_STRETCH = 2048, 4096, 32
_MOST_COMPARISONS = 1 << 18
# Correlations that show a column to follow its namesake, or any other.
_FOR_A_NAMESAKE, _FOR_ANY = 0.3, 0.8
_DEVIATIONS_IN_A_MEDIAN = 1.48


class Line(NamedTuple):
    """`noise` has a deviation, in the original's units, for the values from each of `starts` on."""

    factor: float
    offset: float
    starts: Floats
    noise: Floats


def namesakes(originals: Sequence[str], suspects: Sequence[str]) -> dict[int, int]:
    """From positions in the original to positions in the suspect."""
    pairs: dict[int, int] = {}
    for form in (str, fold, bare, lambda name: bare(name.rpartition(".")[2])):
        taken = set(pairs.values())
        free = {form(name): at for at, name in enumerate(suspects) if at not in taken}
        for at, name in enumerate(originals):
            if at not in pairs and form(name) in free:
                pairs[at] = free.pop(form(name))
    return pairs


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


def followers(original: Floats, suspect: Floats, by_name: dict[int, int]) -> dict[int, int]:
    """As `namesakes`, but borne out by the values of rows that are side by side."""
    rows = spread(original.shape[1], _COMPARED_ROWS)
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
        likeness = np.abs(xs[:, free_xs] @ ys[:, free_ys].transpose(0, 2, 1)).max(axis=0)
        while likeness.max() > max(_FOR_ANY, by_chance):
            row, column = np.unravel_index(likeness.argmax(), likeness.shape)
            pairs[free_xs[row]] = free_ys[column]
            likeness[row] = likeness[:, column] = 0
    return pairs


def fit_line(original: Floats, suspect: Floats) -> Line | None:
    """A median of slopes, then least squares in which wild and noisy cells count for little."""
    rows = np.flatnonzero(np.isfinite(original) & np.isfinite(suspect) & (original != 0))
    rows = rows[spread(len(rows), _FITTED_ROWS)]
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
    return Line(factor, offset, starts, np.resize(noise, STRETCHES))
