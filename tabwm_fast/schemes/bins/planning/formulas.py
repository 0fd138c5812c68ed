"""Relations between columns, written as their owner would write them."""

import math
import re
from collections.abc import Callable, Sequence

from tabwm_fast.schemes.bins.planning.linear_relations import Relation

_MOST_TERMS = 24
_RATE = re.compile(r"(?i)disc|tax|vat|rate|pct|percent|%|markup|margin")


def is_rate(name: str) -> bool:
    return bool(_RATE.search(name))


def is_equality(relation: Relation) -> bool:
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
    relation: Relation, term: Callable[[int, float], str]
) -> tuple[list[str], list[str], float]:
    """The terms on the left and on the right, and the constant on the right."""
    weights = dict(sorted(relation.weights.items()))
    left = [term(i, weight) for i, weight in weights.items() if weight > 0]
    right = [term(i, -weight) for i, weight in weights.items() if weight < 0]
    if not left or 0 < len(right) < len(left):
        return right, left, -relation.constant
    return left, right, relation.constant


def _joined(terms: list[str], sign: str) -> str:
    return f" {sign} ".join(terms if len(terms) <= _MOST_TERMS else [*terms[:2], "...", terms[-1]])


def of_sum(relation: Relation, names: Sequence[str]) -> str:
    left, right, constant = _sides(
        relation, lambda i, w: names[i] if w == 1 else f"{w:.6g} × {names[i]}"
    )
    if not right:
        return f"{_joined(left, '+')} = {constant + 0:.6g}"
    added = f" {'+' if constant > 0 else '-'} {abs(constant):.6g}" if constant else ""
    return f"{_joined(left, '+')} = {_joined(right, '+')}{added}"


def of_product(relation: Relation, names: Sequence[str]) -> str:
    left, right, constant = _sides(
        relation, lambda i, w: names[i] if w == 1 else f"{names[i]}^{w:g}"
    )
    factor = f"{math.exp(min(constant, 700)):.4g}"
    return f"{_joined(left, '×')} = {_joined([factor] * (factor != '1' or not right) + right, '×')}"
