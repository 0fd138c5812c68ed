"""Warn of the sums, products and shares that hold in a table, and that marking will break."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from tabwm_fast.errors import listed
from tabwm_fast.model.column_stats import ColumnInfo, Survey
from tabwm_fast.model.names import as_option
from tabwm_fast.model.sampling import spaced_indices
from tabwm_fast.schemes.bins.planning.groups import connected
from tabwm_fast.schemes.bins.planning.linear_relations import (
    HOLDS_IN,
    Features,
    LinearRelation,
    candidate_relations,
    confirmed_relation,
    residuals,
)
from tabwm_fast.schemes.plan import PlannedColumn
from tabwm_fast.shell import quoted_names
from tabwm_kernels.jit import Array, Floats

_MOST_TERMS = 24
_RATE = re.compile(r"(?i)disc|tax|vat|rate|pct|percent|%|markup|margin")


def is_rate(name: str) -> bool:
    return bool(_RATE.search(name))


def is_equality(relation: LinearRelation) -> bool:
    return not relation.constant and sorted(relation.weights.values()) == [-1, 1]


def as_powers(weights: dict[int, float]) -> dict[int, float]:
    """Weights of logarithms as small whole powers; nothing if they are not."""
    for scale in (1, 2, 3):
        powers = {feature: float(round(weight * scale)) for feature, weight in weights.items()}
        if all(
            abs(powers[i] - weight * scale) < 0.03 and abs(powers[i]) <= 4
            for i, weight in weights.items()
        ):
            return {feature: power for feature, power in powers.items() if power}
    return {}


def _sides(
    relation: LinearRelation, term: Callable[[int, float], str]
) -> tuple[list[str], list[str], float]:
    """The terms on the left and on the right, and the constant on the right."""
    weights = dict(sorted(relation.weights.items()))
    left = [term(i, weight) for i, weight in weights.items() if weight > 0]
    right = [term(i, -weight) for i, weight in weights.items() if weight < 0]
    if not left or 0 < len(right) < len(left):
        return right, left, -relation.constant
    return left, right, relation.constant


def _join_terms(terms: list[str], sign: str) -> str:
    return f" {sign} ".join(terms if len(terms) <= _MOST_TERMS else [*terms[:2], "...", terms[-1]])


def of_sum(relation: LinearRelation, names: Sequence[str]) -> str:
    left, right, constant = _sides(
        relation, lambda i, w: names[i] if w == 1 else f"{w:.6g} × {names[i]}"
    )
    if not right:
        return f"{_join_terms(left, '+')} = {constant + 0:.6g}"
    added = f" {'+' if constant > 0 else '-'} {abs(constant):.6g}" if constant else ""
    return f"{_join_terms(left, '+')} = {_join_terms(right, '+')}{added}"


def of_product(relation: LinearRelation, names: Sequence[str]) -> str:
    left, right, constant = _sides(
        relation, lambda i, w: names[i] if w == 1 else f"{names[i]}^{w:g}"
    )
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


def _half_step(info: ColumnInfo) -> float:
    """Whole numbers are taken as exact, unless they are large enough to have been rounded."""
    stats = info.stats
    half = stats.step.size / 2 if stats.step else 0.0
    return (
        min(half, 0.05 * stats.scale) if not stats.is_whole or half <= 1e-3 * stats.scale else 0.0
    )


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
            simplest = _simplest(whole, found)
            if relation := confirmed_relation(features, simplest) or confirmed_relation(
                features, weights
            ):
                tried.add(key)
                found.append(relation)
                # Equal columns are bound, and stay equal.
                if not is_equality(relation):
                    yield relation

    def _identity(self, relation: LinearRelation, owners: list[int], formula: str) -> Identity:
        return Identity(frozenset(owners[i] for i in relation.weights), formula)

    def sums(self) -> Iterator[Identity]:
        owners = list(range(len(self._names)))
        for relation in self._relations(self._features, owners):
            yield self._identity(relation, owners, of_sum(relation, self._names))

    def products(self) -> Iterator[Identity]:
        values, errors = self._features
        owners, labels = list(range(len(values))), list(self._names)
        factors, slack = [values], [errors]
        for column, name in enumerate(
            self._names if self._is_thorough and len(values) <= 24 else ()
        ):
            # A discount or a tax, as a share or in percent.
            low, high = np.fmin.reduce(values[column]), np.fmax.reduce(values[column])
            if low >= 0 and (
                whole := 1 if high < 1 else 100 if high < 100 and is_rate(name) else 0
            ):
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
                yield self._identity(relation, owners, of_product(relation, labels))

    def running_totals(self) -> Iterator[Identity]:
        count = len(self._names)
        owners, labels = (
            [*range(count)] * 2,
            [f"the previous {name}" for name in self._names] + self._names,
        )
        both = Features(*(np.vstack([each[:, :-1], each[:, 1:]]) for each in self._features))
        for relation in self._relations(both, owners):
            weights = relation.weights
            carried = [weights[i] + weights[i + count] for i in weights if i + count in weights]
            is_plain = not relation.constant and all(abs(w) == 1 for w in weights.values())
            if carried == [0] and is_plain and len(weights) > 2:
                yield self._identity(relation, owners, of_sum(relation, labels))


def _long_sums(features: Features, names: list[str]) -> Iterator[Identity]:
    """Runs of columns too long for a window, that add up to one, to a hundred or to the next."""
    values = np.nan_to_num(features.values[:, :16])
    values[np.abs(values).max(axis=1) > 1e15] = 0
    totals = np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])
    # Each start's goal, and each end's total. Random weights reduce both to one number.
    mix = np.random.default_rng(0).standard_normal((values.shape[1],))
    starts, ends = (totals[:-1] * mix).sum(axis=1), (totals[1:] * mix).sum(axis=1)
    own = (values * mix).sum(axis=1)
    ways = [(starts + mix.sum(), ends, None), (starts + 100 * mix.sum(), ends, None)]
    for goals, reached, total in [*ways, (starts, ends - 2 * own, -1), (starts + 2 * own, ends, 0)]:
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
    """A journal with one signed column."""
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


def _warning(
    formulas: dict[frozenset[str], str], names: list[str], marked: list[str], is_all: bool
) -> str:
    shown = " and ".join(islice(formulas.values(), _MOST_FORMULAS))
    if rest := list(formulas)[_MOST_FORMULAS:]:
        involved = frozenset().union(*rest)
        among = listed((name for name in names if name in involved), len(involved))
        shown += f", and {len(rest)} more among {among}"
    instead = "mark other columns, and " if is_all else ""
    option = f"--exclude {quoted_names(as_option(marked))}"
    return f"marking will break {shown}; to keep that true, {instead}add {option}"


def warn_of_identities(survey: Survey, planned: Sequence[PlannedColumn]) -> list[str]:
    """One warning for each set of identities that share a marked column."""
    names, moving = survey.names, {column.name for column in planned}
    if not moving or survey.rows.values.shape[1] < 10:
        return []
    broken: dict[frozenset[str], str] = {}
    with np.errstate(all="ignore"):
        for columns, formula in _find(survey, np.array([name in moving for name in names])):
            involved = frozenset(names[column] for column in columns)
            if involved & moving and not any(involved <= known for known in broken):
                broken[involved] = formula
    at_stake = moving & frozenset().union(*broken)
    groups = connected((name for name in names if name in at_stake), broken)
    if len(groups) > _MOST_WARNINGS:
        groups[_MOST_WARNINGS:] = [[name for group in groups[_MOST_WARNINGS:] for name in group]]
    return [
        _warning(
            {c: f for c, f in broken.items() if not c.isdisjoint(group)},
            names,
            group,
            len(group) == len(moving),
        )
        for group in groups
    ]
