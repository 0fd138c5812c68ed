"""Warn of the sums, products and shares that hold in a table, and that marking will break.

Sums are sought among the values, and products among their logarithms. Nothing here calls BLAS on a
large matrix, whose threads would go on spinning while the table is marked.
"""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from tabwm_fast.errors import listed
from tabwm_fast.job import Item
from tabwm_fast.model.column_stats import ColumnInfo
from tabwm_fast.model.names import as_option
from tabwm_fast.model.sampling import spaced_indices
from tabwm_fast.schemes.survey import Survey
from tabwm_fast.shell import quoted_names
from tabwm_kernels.arrays import Array, Floats, Ints

# Real tables have faulty rows, and rows with a term that the table lacks.
HOLDS_IN = 0.8
_SPARE_ROWS, _FITTED_ROWS = 8, 512
_MOST_SUBSETS, _MOST_TRIMMINGS = 4, 6
# Squaring leaves this much noise in a variance of 1.
_NOISE = 1e-13
# The largest share of a feature's variance that an identity may leave unexplained.
_MOST_LEFT = 0.01


class Features(NamedTuple):
    """A row of values for each feature, with NaN for missing; and each value's rounding error."""

    values: Floats
    errors: Floats

    def take(self, features: Array | slice, rows: Array | slice = slice(None)) -> "Features":
        return Features(self.values[features][:, rows], self.errors[features][:, rows])


class LinearRelation(NamedTuple):
    """The sum of these features times their weights is the constant."""

    weights: dict[int, float]
    constant: float

    @property
    def is_equality(self) -> bool:
        return not self.constant and sorted(self.weights.values()) == [-1, 1]


def residuals(features: Features, weights: dict[int, float]) -> tuple[Floats, Floats]:
    """The weighted sum in each row, and a bound on its rounding error."""
    values, errors = features.take(np.array(list(weights)))
    factors = np.array(list(weights.values()))[:, None]
    return (values * factors).sum(axis=0), (errors * np.abs(factors)).sum(axis=0)


def shortest(value: float, tolerance: float) -> float:
    """The number with the fewest digits within the tolerance."""
    near = (0.0, *(float(f"{value:.{digits}g}") for digits in range(1, 16)))
    return next((each for each in near if abs(each - value) <= tolerance), value)


def _beats_closeness(values: Floats, weights: Floats, errors: Floats) -> bool:
    """Whether the terms' sum is far steadier than it would be if they only lay close together.

    Probes in one room all follow the first. So the test shuffles each one's distance from it.
    """
    differ = np.ptp(values, axis=0) > 0
    if np.count_nonzero(differ) < _SPARE_ROWS:
        return False
    values, errors = values[:, differ], errors[differ]
    sums = (values * weights[:, None]).sum(axis=0)
    constant, error = float(np.median(sums)), float(np.median(errors))
    misses = np.abs(sums - constant)
    is_exact = bool(np.mean(misses <= errors / 100) >= 0.99)
    if len(weights) == 2 and not weights.sum():  # Shuffling cannot change a mere difference.
        return is_exact or abs(constant) > 100 * error
    apart = np.random.default_rng(0).permuted(values - values[0], axis=1)
    by_chance = ((values[0] + apart) * weights[:, None]).sum(axis=0)
    # A relation that holds only up to rounding must be missed by far more than that.
    tolerance = errors / 100 if is_exact else 2 * errors
    return bool(np.mean(np.abs(by_chance - np.median(by_chance)) > tolerance) > 1 - HOLDS_IN)


def confirmed_relation(features: Features, weights: dict[int, float]) -> LinearRelation | None:
    """The relation, if it holds in most rows and each of its terms is needed for that."""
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
    if varied < 2 or holds.mean() < HOLDS_IN:
        return None
    terms, factors = features.values[list(weights)][:, known], np.array(list(weights.values()))
    relation = LinearRelation(weights, constant)
    return relation if relation.is_equality or _beats_closeness(terms, factors, errors) else None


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


class _Regression:
    """Regress each feature on the independent ones before it, by sweeping their correlations."""

    def __init__(self, features: Features) -> None:
        centred = features.values - features.values.mean(axis=1, keepdims=True)
        sizes = np.abs(centred).max(axis=1)
        self._is_usable = (sizes > features.errors.min(axis=1)) & (sizes < np.inf)
        sizes[~self._is_usable] = np.inf
        spreads = np.sqrt(np.square(centred / sizes[:, None]).mean(axis=1))
        self._units = sizes * np.maximum(spreads, 1e-300)
        self._scaled = scaled = centred / self._units[:, None]
        scaled[~np.isfinite(scaled)] = 0.0
        self._errors, self._rows = features.errors, centred.shape[1]
        self._gram = np.vecdot(scaled[:, None], scaled) / self._rows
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
        """A quick check that no feature depends on the others."""
        usable = self._gram[self._is_usable].compress(self._is_usable, axis=1)
        left = np.linalg.cholesky(usable + 1e-9 * np.eye(len(usable))).diagonal() ** 2
        return bool((left > _MOST_LEFT).all())

    def _weights(self, feature: int) -> dict[int, float]:
        """The feature's regression, without insignificant terms, and with rounded weights."""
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
            line = inverse[weakest] / inverse[weakest, weakest]
            others = np.arange(len(terms)) != weakest
            left += slopes[weakest] ** 2 / inverse[weakest, weakest]
            slopes, terms = (slopes - line * slopes[weakest])[others], terms[others]
            inverse = (inverse - line[:, None] * inverse[weakest])[np.ix_(others, others)]
        return {}

    def dependent(self, wanted: Array) -> Iterator[dict[int, float]]:
        """Relations that have a wanted feature, or might."""
        rounding = np.square(self._errors / self._units[:, None]).mean(axis=1)
        noise = np.nan_to_num(rounding) + _NOISE
        for feature in np.flatnonzero(self._is_usable).tolist():
            left, line = self._swept[feature, feature], self._swept[feature] * self._basis
            if left > _MOST_LEFT or left > noise[feature] + (line * line * noise).sum():
                self.unexplained[feature] = left
                self._sweep(feature)
            elif wanted[feature] or (np.abs(line[wanted]) > 1e-6).any():
                yield self._weights(feature)

    def ordinary_rows(self) -> Array:
        """The rows without those of highest leverage, among which a faulty row would be."""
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
        some = Features(*(each[chosen].take(rows, axis=1) for each in features))
        before = np.full(len(chosen), np.inf)
        for _ in range(_MOST_TRIMMINGS if trims else 1):
            fit = _Regression(some)
            if not trims and fit.is_independent():
                break
            for weights in fit.dependent(wanted[chosen]):
                yield {int(chosen[i]): weight for i, weight in weights.items() if weight}
            # Each trimming of faulty rows leaves some feature far better explained.
            if not (fit.unexplained < 0.7 * before).any():
                break
            some, before = some.take(slice(None), fit.ordinary_rows()), fit.unexplained


_MOST_TERMS = 24
_RATE = re.compile(r"(?i)disc|tax|vat|rate|pct|percent|%|markup|margin")


def as_powers(weights: dict[int, float]) -> dict[int, float]:
    """Weights of logarithms as small whole powers; empty if they are not close to any."""
    for scale in (1, 2, 3):
        powers = {feature: float(round(weight * scale)) for feature, weight in weights.items()}
        is_close = all(abs(powers[i] - weight * scale) < 0.03 for i, weight in weights.items())
        if is_close and all(abs(power) <= 4 for power in powers.values()):
            return {feature: power for feature, power in powers.items() if power}
    return {}


def _sides(
    relation: LinearRelation, names: Sequence[str], form: str
) -> tuple[list[str], list[str], float]:
    """The terms on the left and on the right, and the constant on the right."""
    left: list[str] = []
    right: list[str] = []
    for i, weight in sorted(relation.weights.items()):
        term = names[i] if abs(weight) == 1 else form.format(name=names[i], weight=abs(weight))
        if weight:
            (left if weight > 0 else right).append(term)
    if not left or 0 < len(right) < len(left):
        return right, left, -relation.constant
    return left, right, relation.constant


def _join_terms(terms: list[str], sign: str) -> str:
    return f" {sign} ".join(terms if len(terms) <= _MOST_TERMS else [*terms[:2], "...", terms[-1]])


def of_sum(relation: LinearRelation, names: Sequence[str]) -> str:
    left, right, constant = _sides(relation, names, "{weight:.6g} × {name}")
    if not right:
        return f"{_join_terms(left, '+')} = {constant + 0:.6g}"
    added = f" {'+' if constant > 0 else '-'} {abs(constant):.6g}" if constant else ""
    return f"{_join_terms(left, '+')} = {_join_terms(right, '+')}{added}"


def of_product(relation: LinearRelation, names: Sequence[str]) -> str:
    left, right, constant = _sides(relation, names, "{name}^{weight:g}")
    factor = f"{math.exp(min(constant, 700)):.4g}"
    if factor != "1" or not right:
        right.insert(0, factor)
    return f"{_join_terms(left, '×')} = {_join_terms(right, '×')}"


# A wider table is searched in overlapping windows of columns, and only so far.
_WINDOW, _OVERLAP, _MOST_WINDOWS = 60, 16, 48
_MOST_ROWS, _MOST_PROPOSALS = 2048, 256
_MOST_WARNINGS, _MOST_FORMULAS = 16, 3
# Numbers are often exported with six digits.
_PRINTED = 5e-6


class Identity(NamedTuple):
    columns: frozenset[int]
    formula: str


def _identity(relation: LinearRelation, owners: list[int], formula: str) -> Identity:
    return Identity(frozenset(owners[i] for i in relation.weights), formula)


def _half_step(info: ColumnInfo) -> float:
    """Whole numbers are taken as exact, unless they are large enough to have been rounded."""
    stats = info.stats
    half = stats.step.size / 2 if stats.step else 0.0
    is_rounded = not stats.is_whole or half <= 1e-3 * stats.scale
    return min(half, 0.05 * stats.scale) if is_rounded else 0.0


def _with_errors(values: Floats, info: Sequence[ColumnInfo]) -> Features:
    halves, scales = np.array([(_half_step(each), each.stats.scale) for each in info]).T[:, :, None]
    sizes = np.abs(values)
    printed = np.minimum(sizes * _PRINTED, np.maximum(1e-3 * scales, sizes * 2.0**-40))
    return Features(values, np.maximum(halves, printed))


def _simplest(weights: dict[int, float], known: list[LinearRelation]) -> dict[int, float]:
    """Given c = a + b, the relation e = a + b + d reads better as e = c + d."""
    for other, _ in known:
        for shared in weights.keys() & other.keys():
            ratio = weights.get(shared, 0.0) / other[shared]
            merged = {i: weights.get(i, 0.0) - ratio * other.get(i, 0.0) for i in weights | other}
            merged = {i: weight for i, weight in merged.items() if abs(weight) > 1e-9 * abs(ratio)}
            weights = merged if len(merged) < len(weights) else weights
    return weights


def _with_rare_terms(features: Features, weights: dict[int, float]) -> dict[int, float]:
    """A term that is nearly always zero, such as a toll, shows only in the rows that fail."""
    for _ in range(3):
        sums, errors = residuals(features, weights)
        gaps = sums - np.nanmedian(sums)
        failing = np.flatnonzero(np.abs(gaps) > errors)[:256]
        if not 3 <= len(failing) <= (1 - HOLDS_IN) * len(gaps):
            break
        values, slack = features.take(slice(None), failing)
        mended = [
            (np.abs(gaps[failing] + sign * values) <= errors[failing] + slack).sum(axis=1)
            for sign in (1, -1)
        ]
        side, feature = np.unravel_index(np.argmax(mended), (2, len(values)))
        if feature in weights or mended[side][feature] < max(3, len(failing) / 4):
            break
        weights = weights | {int(feature): -1.0 if side else 1.0}
    return weights


class _Search:
    """The identities among some neighbouring columns."""

    def __init__(
        self, features: Features, names: list[str], marked: Array, is_thorough: bool
    ) -> None:
        self._features, self._names, self._marked = features, names, marked
        self._is_thorough = is_thorough

    def _relations(
        self, features: Features, owners: list[int], in_logs: bool = False
    ) -> Iterator[LinearRelation]:
        found: list[LinearRelation] = []
        tried: set[frozenset[int]] = set()
        proposals = candidate_relations(features, self._marked[owners], trims=self._is_thorough)
        for weights in islice(proposals, _MOST_PROPOSALS if self._is_thorough else 4):
            if in_logs:
                weights = as_powers(weights)
            if len(weights) < 2 or (key := frozenset(weights)) in tried:
                continue
            whole = weights if in_logs else _with_rare_terms(features, weights)
            simplest = confirmed_relation(features, _simplest(whole, found))
            if relation := simplest or confirmed_relation(features, weights):
                tried.add(key)
                found.append(relation)
                # Equal columns are bound, and stay equal.
                if not relation.is_equality:
                    yield relation

    def sums(self) -> Iterator[Identity]:
        owners = list(range(len(self._names)))
        for relation in self._relations(self._features, owners):
            yield _identity(relation, owners, of_sum(relation, self._names))

    def products(self) -> Iterator[Identity]:
        values, errors = self._features
        owners, labels = list(range(len(values))), list(self._names)
        factors, slack = [values], [errors]
        possible_rates = self._names if self._is_thorough and len(values) <= 24 else []
        for column, name in enumerate(possible_rates):
            # A discount or a tax, as a share or in percent.
            low, high = np.fmin.reduce(values[column]), np.fmax.reduce(values[column])
            if low >= 0 and (high < 1 or (high < 100 and _RATE.search(name))):
                whole = 1 if high < 1 else 100
                factors.append(whole + np.array([[-1], [1]]) * values[column])
                slack.append(errors[[column, column]])
                owners += [column, column]
                labels += [f"({whole} - {name})", f"({whole} + {name})"]
        sizes = np.abs(np.vstack(factors))
        shares = np.vstack(slack) / sizes + 2.0**-44
        logs = Features(np.where(shares < 0.1, np.log(sizes), np.nan), shares * (1 + shares))
        for relation in self._relations(logs, owners, in_logs=True):
            # For a small rate, 1 + r and 1 / (1 - r) are all but the same.
            if len({owners[i] for i in relation.weights}) == len(relation.weights):
                yield _identity(relation, owners, of_product(relation, labels))

    def running_totals(self) -> Iterator[Identity]:
        count = len(self._names)
        owners = [*range(count), *range(count)]
        labels = [f"the previous {name}" for name in self._names] + self._names
        both = Features(*(np.vstack([each[:, :-1], each[:, 1:]]) for each in self._features))
        for relation in self._relations(both, owners):
            weights = relation.weights
            carried = [weights[i] + weights[i + count] for i in weights if i + count in weights]
            is_plain = not relation.constant and all(abs(w) == 1 for w in weights.values())
            if carried == [0] and is_plain and len(weights) > 2:
                yield _identity(relation, owners, of_sum(relation, labels))


def _long_sums(features: Features, names: list[str]) -> Iterator[Identity]:
    """Runs of columns too long for a window, that add up to one, to a hundred or to the next."""
    values = np.nan_to_num(features.values[:, :16])
    values[np.abs(values).max(axis=1) > 1e15] = 0
    totals = np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])
    # Each start's goal, and each end's total. Random weights reduce both to one number.
    mix = np.random.default_rng(0).standard_normal((values.shape[1],))
    starts, ends = (totals[:-1] * mix).sum(axis=1), (totals[1:] * mix).sum(axis=1)
    own = (values * mix).sum(axis=1)
    constants = [(starts + constant * mix.sum(), ends, None) for constant in (1, 100)]
    total_last_or_first = [(starts, ends - 2 * own, -1), (starts + 2 * own, ends, 0)]
    for goals, reached, total in [*constants, *total_last_or_first]:
        order = np.argsort(reached)
        after = np.searchsorted(reached[order], goals)
        first = np.tile(np.arange(len(goals)), 2)
        last = order[np.clip(np.concatenate([after - 1, after]), 0, len(order) - 1)]
        misses = np.where(last - first >= _OVERLAP, np.abs(goals[first] - reached[last]), np.inf)
        for best in np.argsort(misses)[:2].tolist():
            run = list(range(first[best], last[best] + 1))
            if not math.isfinite(misses[best]):
                continue
            weights = dict.fromkeys(run, 1.0) | ({} if total is None else {run[total]: -1.0})
            sums, errors = residuals(features.take(slice(None), slice(64)), weights)
            if np.isnan(sums).all():
                continue
            constant = float(np.rint(np.nanmedian(sums))) if total is None else 0.0
            is_sharp = np.nanmedian(errors) < 0.1 * np.nanmedian(np.abs(values[run]).sum(axis=0))
            if is_sharp and np.mean(np.abs(sums - constant) <= errors) >= HOLDS_IN:
                yield Identity(frozenset(run), of_sum(LinearRelation(weights, constant), names))


def _reversals(values: Floats, names: list[str]) -> Iterator[Identity]:
    """Columns whose values are often followed by their negatives, as in a journal."""
    amounts = values[:, :512]
    cancelled = ((amounts[:, 1:] == -amounts[:, :-1]) & (amounts[:, 1:] != 0)).sum(axis=1)
    for column in np.flatnonzero(cancelled >= max(8, amounts.shape[1] / 5)).tolist():
        yield Identity(frozenset([column]), f"the entries of {names[column]} cancel in pairs")


def _find(survey: Survey, marked: Array) -> Iterator[Identity]:
    names, info = survey.names, list(survey.info.values())
    count, rows = survey.rows.values.shape
    # In stretches, which keep each row beside the one before it.
    kept = (spaced_indices(-(-rows // 64), _MOST_ROWS // 64)[:, None] * 64 + np.arange(64)).ravel()
    values = survey.rows.values if rows <= _MOST_ROWS else survey.rows.values[:, kept[kept < rows]]
    yield from _reversals(values, names)
    if count < 2:
        return
    if count > 2 * _WINDOW:
        values = values[:, spaced_indices(values.shape[1], 96)]
    features = _with_errors(np.where(np.isfinite(values), values, np.nan), info)
    for start in range(0, max(1, count - _OVERLAP), _WINDOW - _OVERLAP)[:_MOST_WINDOWS]:
        some = slice(start, start + _WINDOW)
        search = _Search(features.take(some), names[some], marked[some], count <= 2 * _WINDOW)
        running = search.running_totals() if count <= _WINDOW // 2 else ()
        for columns, formula in (*search.sums(), *search.products(), *running):
            yield Identity(frozenset(start + column for column in columns), formula)
    if count > _WINDOW:
        yield from _long_sums(features, names)


def connected(names: Iterable[Item], ties: Iterable[Collection[Item]]) -> list[list[Item]]:
    """The connected components of `names`, where each of the `ties` joins some. In order."""
    leaders = {name: name for name in names}

    def leader(name: Item) -> Item:
        while leaders[name] != name:
            leaders[name] = leaders[leaders[name]]
            name = leaders[name]
        return name

    for tie in ties:
        found = [leader(name) for name in tie if name in leaders]
        leaders.update(dict.fromkeys(found, found[0]) if found else {})
    groups: dict[Item, list[Item]] = {}
    for name in leaders:
        groups.setdefault(leader(name), []).append(name)
    return list(groups.values())


def _warning(
    broken: dict[frozenset[str], str], names: list[str], marked: list[str], is_all: bool
) -> str:
    formulas = {columns: text for columns, text in broken.items() if not columns.isdisjoint(marked)}
    shown = " and ".join(islice(formulas.values(), _MOST_FORMULAS))
    if rest := list(formulas)[_MOST_FORMULAS:]:
        involved = frozenset().union(*rest)
        among = listed((name for name in names if name in involved), len(involved))
        shown += f", and {len(rest)} more among {among}"
    instead = "mark other columns, and " if is_all else ""
    option = f"--exclude {quoted_names(as_option(marked))}"
    return f"marking will break {shown}; to keep that true, {instead}add {option}"


def find_identities(survey: Survey, moving: set[str]) -> dict[frozenset[str], str]:
    """The formula of each identity that has a moving column, by all its columns."""
    names = survey.names
    if not moving or survey.rows.values.shape[1] < 10:
        return {}
    broken: dict[frozenset[str], str] = {}
    with np.errstate(all="ignore"):
        for columns, formula in _find(survey, np.array([name in moving for name in names])):
            involved = frozenset(names[column] for column in columns)
            if involved & moving and not any(involved <= known for known in broken):
                broken[involved] = formula
    return broken


def warn_of_identities(
    names: list[str], moving: set[str], broken: dict[frozenset[str], str]
) -> list[str]:
    """One warning for each set of identities that share a moving column."""
    at_stake = moving & frozenset().union(*broken)
    groups = connected((name for name in names if name in at_stake), broken)
    if len(groups) > _MOST_WARNINGS:
        groups[_MOST_WARNINGS:] = [[name for group in groups[_MOST_WARNINGS:] for name in group]]
    return [_warning(broken, names, group, len(group) == len(moving)) for group in groups]
