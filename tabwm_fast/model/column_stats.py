"""What a sample says about a column: its spikes, its scale and its steps."""

from collections.abc import Sequence
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

import numpy as np

from tabwm_fast.job import Job
from tabwm_fast.model.step import MOSTLY, NEARLY_ALL, Step, Steps, find_steps
from tabwm_kernels.jit import Floats
from tabwm_kernels.method import shapes as at

_VALUES_AT_ONCE, _NO_STEPS = 1 << 16, Steps()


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


def _shape(ordered: Floats, parted: Floats, figures: list[float], dtype: str | None) -> Shape:
    body, spikes = parted[: int(figures[at.BODY])], []
    distinct, tie_chance = int(figures[at.DISTINCT]), figures[at.TIE_CHANCE]
    if count := int(figures[at.SPIKES]):
        spikes = [spike for spike in parted[::-1][:count].tolist() if spike != 0]
    if not len(body):
        return Shape(body, spikes, distinct, tie_chance)
    centre, scale, small, typical, large = figures[at.CENTRE : at.LARGE + 1]
    steps, has_no_step = _NO_STEPS, dtype == "f8" and figures[at.ON_DECIMALS] < MOSTLY / 2
    if dtype and (spikes or not has_no_step):
        non_zero = ordered[ordered != 0] if spikes else body
        with np.errstate(all="ignore"):
            steps = find_steps(body, non_zero, (small, large), distinct, dtype)
    is_whole = steps.decimals == 0 or figures[at.WHOLE] >= NEARLY_ALL
    return Shape(
        body, spikes, distinct, tie_chance, centre, scale, typical, large, is_whole, *steps
    )


def _describe_some(samples: Sequence[Floats], dtypes: Sequence[str | None]) -> list[Shape]:
    lengths, ordered = list(map(len, samples)), np.concatenate(samples)
    edges = [0, *accumulate(lengths)]
    if min(lengths) == max(lengths):
        ordered.reshape(len(lengths), lengths[0]).sort()
    else:
        for start, stop in pairwise(edges):
            ordered[start:stop].sort()
    parted, figures = np.empty(len(ordered)), np.zeros((len(samples), at.FIGURES))
    scratch = np.empty(max(lengths) + 1), np.empty(max(lengths) + 1, np.int64)
    at.describe_runs(ordered, np.array(edges), parted, *scratch, figures)
    return [
        _shape(ordered[start:stop], parted[start:stop], own, dtype)
        for (start, stop), own, dtype in zip(pairwise(edges), figures.tolist(), dtypes, strict=True)
    ]


def describe_all(samples: Sequence[Floats], dtypes: Sequence[str | None], job: Job) -> list[Shape]:
    """A `dtype` is the float type that the values were stored in. Without it, no step is sought."""
    count = max(1, _VALUES_AT_ONCE // max([1, *map(len, samples)]))
    groups = (slice(first, first + count) for first in range(0, len(samples), count))
    described = job.map(lambda some: _describe_some(samples[some], dtypes[some]), groups)
    return list(chain.from_iterable(described))


def describe(sample: Floats) -> Shape:
    return _describe_some([sample], ["f8"])[0]
