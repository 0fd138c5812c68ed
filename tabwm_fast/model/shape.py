"""What a sample says about a column: its spikes, its scale and its steps."""

from typing import NamedTuple

import numpy as np

from tabwm_fast.model.step import NEARLY_ALL, Step, Steps, find_steps
from tabwm_kernels.jit import Floats
from tabwm_kernels.method.samples import measure, split_off_spikes


class Shape(NamedTuple):
    """`body` is the sorted sample without spikes and zeros: the values that a mark may move."""

    body: Floats
    spikes: list[float]
    distinct: int
    # The chance that two non-zero cells are equal.
    tie_chance: float
    centre: float = 0.0
    scale: float = 0.0
    typical_size: float = 0.0
    large_size: float = 0.0
    is_whole: bool = False
    # None for a column whose values lie on no step.
    decimals: int | None = None
    step: Step | None = None
    usual_steps: tuple[Step, ...] = ()


def _quantile(ordered: Floats, share: float) -> float:
    position = share * (len(ordered) - 1)
    below = int(position)
    weight = position - below
    low, high = ordered.item(below), ordered.item(below + (weight > 0))
    return float(low * (1 - weight) + high * weight)


def _without_zeros(ordered: Floats) -> Floats:
    if not len(ordered) or ordered[0] > 0:
        return ordered
    first, stop = ordered.searchsorted(0.0), ordered.searchsorted(0.0, "right")
    return ordered if first == stop else np.concatenate([ordered[:first], ordered[stop:]])


def describe(sample: Floats, dtype: str | None = "f8") -> Shape:
    """`dtype` is the float type that the values were stored in. Without it, no step is sought."""
    ordered, parted = np.sort(sample), np.empty(len(sample))
    scratch = np.empty(len(sample) + 1, np.int64)
    others, spike_count, distinct, tie_chance = split_off_spikes(ordered, scratch, parted)
    spikes = [spike for spike in parted[::-1][:spike_count].tolist() if spike != 0]
    body = _without_zeros(rest := parted[:others])
    if not len(body):
        return Shape(body, spikes, distinct, tie_chance)
    stride = max(1, len(body) // 4096)
    sigma, whole = measure(rest, body, stride, sizes := np.empty(-(-len(body) // stride)))
    small, typical, large = _quantile(sizes, 0.1), _quantile(sizes, 0.5), _quantile(sizes, 0.99)
    steps = Steps()
    if dtype:
        non_zero = _without_zeros(ordered) if spikes else body
        with np.errstate(all="ignore"):
            steps = find_steps(body, non_zero, (small, large), distinct, dtype)
    spread = (_quantile(rest, 0.75) - _quantile(rest, 0.25)) / 1.349
    centre, scale = _quantile(rest, 0.5), min(sigma, spread) if spread > 0 else sigma
    is_whole = steps.decimals == 0 or whole / len(sizes) >= NEARLY_ALL
    return Shape(
        body, spikes, distinct, tie_chance, centre, scale, typical, large, is_whole, *steps
    )
