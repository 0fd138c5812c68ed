"""Survey a table in one pass: statistics of each numeric column, and a sample of whole rows."""

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

import numpy as np

from tabwm_fast.job import Job, gc_paused
from tabwm_fast.model.sampling import Profile, RowSampler, sample_size
from tabwm_fast.model.source import Column, NumberType, Source
from tabwm_fast.model.step import MOSTLY, NEARLY_ALL, ColumnSteps, Step, find_steps
from tabwm_kernels.arrays import Floats
from tabwm_kernels.method import column_stats as at

_VALUES_AT_ONCE, _NO_STEPS = 1 << 16, ColumnSteps()


class ColumnStats(NamedTuple):
    """What a sample shows of one column.

    A spike is a value that is far more common than the others, such as a code for "missing".
    `body` is the sorted sample without spikes and zeros: the values that a mark may move.
    """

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


def _stats_from(
    ordered: Floats, partitioned: Floats, figures: list[float], dtype: str | None
) -> ColumnStats:
    body, spikes = partitioned[: int(figures[at.BODY])], []
    distinct, tie_chance = int(figures[at.DISTINCT]), figures[at.TIE_CHANCE]
    if count := int(figures[at.SPIKES]):
        spikes = [spike for spike in partitioned[::-1][:count].tolist() if spike != 0]
    if not len(body):
        return ColumnStats(body, spikes, distinct, tie_chance)
    centre, scale, small, typical, large = figures[at.CENTRE : at.LARGE + 1]
    steps, has_no_step = _NO_STEPS, dtype == "f8" and figures[at.ON_DECIMALS] < MOSTLY / 2
    if dtype and (spikes or not has_no_step):
        non_zero = ordered[ordered != 0] if spikes else body
        with np.errstate(all="ignore"):
            steps = find_steps(body, non_zero, (small, large), distinct, dtype)
    is_whole = steps.decimals == 0 or figures[at.WHOLE] >= NEARLY_ALL
    return ColumnStats(
        body, spikes, distinct, tie_chance, centre, scale, typical, large, is_whole, *steps
    )


def _describe_some(samples: Sequence[Floats], dtypes: Sequence[str | None]) -> list[ColumnStats]:
    lengths, ordered = list(map(len, samples)), np.concatenate(samples)
    edges = [0, *accumulate(lengths)]
    if min(lengths) == max(lengths):
        ordered.reshape(len(lengths), lengths[0]).sort()
    else:
        for start, stop in pairwise(edges):
            ordered[start:stop].sort()
    partitioned, figures = np.empty(len(ordered)), np.zeros((len(samples), at.FIGURES))
    scratch = np.empty(max(lengths) + 1), np.empty(max(lengths) + 1, np.int64)
    at.describe_runs(ordered, np.array(edges), partitioned, *scratch, figures)
    return [
        _stats_from(ordered[start:stop], partitioned[start:stop], own, dtype)
        for (start, stop), own, dtype in zip(pairwise(edges), figures.tolist(), dtypes, strict=True)
    ]


def describe_all(
    samples: Sequence[Floats], dtypes: Sequence[str | None], job: Job
) -> list[ColumnStats]:
    """`dtypes` has the float type that each sample was stored in. With None, no step is sought."""
    count = max(1, _VALUES_AT_ONCE // max([1, *map(len, samples)]))
    groups = (slice(first, first + count) for first in range(0, len(samples), count))
    described = job.map(lambda some: _describe_some(samples[some], dtypes[some]), groups)
    return list(chain.from_iterable(described))


def describe(sample: Floats) -> ColumnStats:
    return _describe_some([sample], ["f8"])[0]


# Columns that are not to be marked are sampled too, since marked ones may be bound to them.
_MOST_NEARBY = 32


class ColumnInfo(NamedTuple):
    name: str
    number: NumberType
    profile: Profile
    stats: ColumnStats
    # The names of all the table's columns, in lower case.
    table_names: frozenset[str]
    is_listed: bool = False


def _nearby_columns(columns: list[Column], candidates: Collection[str], most: int) -> set[str]:
    """The other numeric columns that lie nearest to the candidates."""
    repeats = Counter(column.name for column in columns)
    places = np.array([-len(columns)] + [i for i, c in enumerate(columns) if c.name in candidates])
    # Lists and structs are slow to read, so only those that hold a candidate are sampled.
    distances, parents = {}, {column.parent for column in columns if column.name in candidates}
    for position, column in enumerate(columns):
        if column.is_nested and column.parent not in parents:
            continue
        if column.number and column.name not in candidates and repeats[column.name] == 1:
            after = places.searchsorted(position)
            distances[column.name] = np.abs(places[after - 1 : after + 1] - position).min()
    return set(sorted(distances, key=distances.__getitem__)[:most])


class Survey:
    """A sample of the `candidates` for marking, and of the numeric columns nearest to them."""

    def __init__(
        self, source: Source, candidates: Collection[str], most_nearby: int = _MOST_NEARBY
    ) -> None:
        self.columns = source.columns
        sampled = {*candidates, *_nearby_columns(self.columns, candidates, most_nearby)}
        numbers = {c.name: c.number for c in self.columns if c.number and c.name in sampled}
        self.names, sampler = list(numbers), RowSampler(numbers)
        profiles = source.profile(candidates, sample_size(len(candidates)), True, sampler)
        # `rows.values` has one row for each of `names`, which are in the table's order.
        self.rows, lowered = sampler.rows(), frozenset(c.name.lower() for c in self.columns)
        ordered = [
            profiles[name] if name in candidates else self._profile_of_rows(position)
            for position, name in enumerate(self.names)
        ]
        dtypes = [number.float_dtype for number in numbers.values()]
        listed = {column.name for column in self.columns if column.is_listed}
        with gc_paused():
            described = describe_all([profile.sample for profile in ordered], dtypes, source.job)
            self.info = {
                name: ColumnInfo(name, numbers[name], profile, stats, lowered, name in listed)
                for name, profile, stats in zip(self.names, ordered, described, strict=True)
            }

    def _profile_of_rows(self, position: int) -> Profile:
        values, total = self.rows.values[position], self.rows.total
        sample = values[np.isfinite(values)]
        finite = len(sample) * total // max(len(values), 1)
        extremes = float(sample.min(initial=np.inf)), float(sample.max(initial=-np.inf))
        return Profile(sample, finite, total, *extremes, is_clustered=len(values) < total)
