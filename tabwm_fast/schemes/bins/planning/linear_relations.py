"""Find weighted sums of a sample's features that are constant, to within their rounding.

Sums are sought among values, and products among their logarithms. Nothing here calls BLAS on a
large matrix, whose threads would go on spinning while the table is marked.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tabwm_fast.model.sampling import spaced_indices
from tabwm_kernels.jit import Array, Floats, Ints

# Real tables have faulty rows, and rows with a term that the table lacks.
HOLDS_IN = 0.8
_SPARE_ROWS, _FITTED_ROWS = 8, 512
_MOST_SUBSETS, _MOST_TRIMMINGS = 4, 6
# Squaring leaves this much noise in a variance of 1.
_NOISE = 1e-13
# Of a feature's variance: what an identity may leave to rounding, however coarse.
_MOST_LEFT = 0.01


class Features(NamedTuple):
    """A row for each feature, with NaN for missing; and how far rounding may have put it out."""

    values: Floats
    errors: Floats

    def take(self, features: Array | slice, rows: Array | slice = slice(None)) -> "Features":
        return Features(self.values[features][:, rows], self.errors[features][:, rows])


class LinearRelation(NamedTuple):
    """The sum of these features times their weights is the constant."""

    weights: dict[int, float]
    constant: float


def residuals(features: Features, weights: dict[int, float]) -> tuple[Floats, Floats]:
    """The weighted sum in each row, and how far rounding may have put it out."""
    values, errors = features.take(np.array(list(weights)))
    factors = np.array(list(weights.values()))[:, None]
    return (values * factors).sum(axis=0), (errors * np.abs(factors)).sum(axis=0)


def shortest(value: float, tolerance: float) -> float:
    """The number with the fewest digits within the tolerance."""
    near = (0.0, *(float(f"{value:.{digits}g}") for digits in range(1, 16)))
    return next((each for each in near if abs(each - value) <= tolerance), value)


def confirmed_relation(features: Features, weights: dict[int, float]) -> LinearRelation | None:
    """The relation, if it holds, and if each of its terms has a part in that."""
    if len(weights) < 2:
        return None
    sums, errors = residuals(features, weights)
    known = np.isfinite(sums)
    if known.sum() < len(weights) + _SPARE_ROWS:
        return None
    sums, errors = sums[known], errors[known]
    middle, error = float(np.median(sums)), float(np.median(errors))
    constant = shortest(middle, error / 8) if abs(middle) > error / 2 else 0.0
    holds, varied = np.abs(sums - constant) <= errors * 1.01, 0
    for feature, weight in weights.items():
        term = features.values[feature, known] * weight
        away = np.abs(term - np.median(term))
        # Where a term is at its usual value, often zero, the relation says nothing about it.
        matters = away > 3 * errors
        if matters.sum() < 3 or holds[matters].mean() < HOLDS_IN:
            return None
        varied += np.mean(away[matters] > 10 * errors[matters]) > 0.5
    return LinearRelation(weights, constant) if varied >= 2 and holds.mean() >= HOLDS_IN else None


def _complete_subsets(known: Array) -> Iterator[tuple[Ints, Ints]]:
    """Sets of features, and the rows in which none of them is missing."""
    counts = known.sum(axis=1)
    left = set(np.flatnonzero(counts >= 2 + _SPARE_ROWS).tolist())
    if known.all() and len(known) + _SPARE_ROWS <= known.shape[1]:
        yield np.arange(len(known)), np.arange(known.shape[1])
        return
    fullest = [i for i in np.argsort(-counts, kind="stable").tolist() if i in left]
    for _ in range(_MOST_SUBSETS):
        if not left:
            return
        seed = next(i for i in fullest if i in left)
        chosen, rows = [seed], known[seed]
        for feature in sorted(fullest, key=lambda i: i not in left):
            fewer = rows & known[feature]
            needed = max(len(chosen) + 1 + _SPARE_ROWS, min(64, counts[seed] // 4))
            if feature != seed and np.count_nonzero(fewer) >= needed:
                chosen, rows = [*chosen, feature], fewer
        left -= set(chosen)
        yield np.sort(chosen), np.flatnonzero(rows)


class _Fit:
    """Regress each feature on the independent ones before it, by sweeping their correlations."""

    def __init__(self, features: Features) -> None:
        centred = features.values - features.values.mean(axis=1, keepdims=True)
        sizes = np.abs(centred).max(axis=1)
        self._is_usable = (sizes > features.errors.min(axis=1)) & (sizes < np.inf)
        sizes[~self._is_usable] = np.inf
        self._units = sizes * np.maximum(
            np.sqrt(np.square(centred / sizes[:, None]).mean(axis=1)), 1e-300
        )
        self._scaled = np.nan_to_num(centred / self._units[:, None])
        self._rows = centred.shape[1]
        self._gram = np.einsum("ir,jr->ij", self._scaled, self._scaled) / self._rows
        self._noise = (
            np.nan_to_num(np.square(features.errors / self._units[:, None]).mean(axis=1)) + _NOISE
        )
        # The share of each feature's variance that those before it leave, once that is known.
        self.unexplained = np.ones(len(centred))
        self._swept, self._basis = self._gram.copy(), np.zeros(len(centred), bool)

    def _sweep(self, feature: int) -> None:
        pivot = self._swept[feature, feature]
        line = self._swept[feature] / pivot
        self._swept -= line[:, None] * self._swept[feature]
        self._swept[feature] = self._swept[:, feature] = line
        self._swept[feature, feature], self._basis[feature] = -1 / pivot, True

    def is_independent(self) -> bool:
        """A quicker way to learn that no feature depends on the others."""
        usable = self._gram[np.ix_(self._is_usable, self._is_usable)]
        left = np.linalg.cholesky(usable + 1e-9 * np.eye(len(usable))).diagonal() ** 2
        return bool((left > _MOST_LEFT).all())

    def _weights(self, feature: int) -> dict[int, float]:
        """Without the terms that chance explains, and each as short as its precision allows."""
        terms = np.flatnonzero(self._basis)
        inverse = -self._swept[np.ix_(terms, terms)]
        slopes, left = self._swept[terms, feature], self._swept[feature, feature]
        while len(terms):
            variance = max(left, _NOISE * self._rows) / max(self._rows - len(terms) - 1, 1)
            spreads = np.sqrt(variance * np.abs(inverse.diagonal()))
            weakest = int(np.argmin(np.abs(slopes) / spreads))
            if abs(slopes[weakest]) > 5 * spreads[weakest]:
                units = self._units[feature] / self._units[terms]
                weights = map(shortest, (-slopes * units).tolist(), (4 * spreads * units).tolist())
                return dict(zip(terms.tolist(), weights, strict=True)) | {feature: 1.0}
            line, others = (
                inverse[weakest] / inverse[weakest, weakest],
                np.arange(len(terms)) != weakest,
            )
            left += slopes[weakest] ** 2 / inverse[weakest, weakest]
            slopes, terms = (slopes - line * slopes[weakest])[others], terms[others]
            inverse = (inverse - line[:, None] * inverse[weakest])[np.ix_(others, others)]
        return {}

    def dependent(self, wanted: Array) -> Iterator[dict[int, float]]:
        """Relations that have a wanted feature, or might."""
        for feature in np.flatnonzero(self._is_usable).tolist():
            left, line = self._swept[feature, feature], self._swept[feature] * self._basis
            if left > _MOST_LEFT or left > self._noise[feature] + (line * line * self._noise).sum():
                self.unexplained[feature] = left
                self._sweep(feature)
            elif wanted[feature] or (np.abs(line[wanted]) > 1e-6).any():
                yield self._weights(feature)

    def ordinary_rows(self) -> Array:
        """A faulty row stands out in the very direction that a relation leaves empty."""
        scaled, inverse = self._scaled[self._basis], -self._swept[np.ix_(self._basis, self._basis)]
        leverage = (np.einsum("ij,jr->ir", inverse, scaled) * scaled).sum(axis=0)
        return np.argsort(leverage)[: max(len(scaled) + _SPARE_ROWS, self._rows * 4 // 5)]


def candidate_relations(
    features: Features, wanted: Array, trims: bool
) -> Iterator[dict[int, float]]:
    """Relations with a `wanted` feature, still to be confirmed. `trims` drops faulty rows."""
    for chosen, rows in _complete_subsets(np.isfinite(features.values)):
        if len(chosen) < 2 or not wanted[chosen].any():
            continue
        rows = rows[spaced_indices(len(rows), _FITTED_ROWS)]
        some = Features(*(each[np.ix_(chosen, rows)] for each in features))
        before = np.full(len(chosen), np.inf)
        for _ in range(_MOST_TRIMMINGS if trims else 1):
            fit = _Fit(some)
            if not trims and fit.is_independent():
                break
            for weights in fit.dependent(wanted[chosen]):
                yield {int(chosen[i]): weight for i, weight in weights.items() if weight}
            # Each trimming of faulty rows leaves some feature far better explained.
            if not (fit.unexplained < 0.7 * before).any():
                break
            some, before = some.take(slice(None), fit.ordinary_rows()), fit.unexplained
