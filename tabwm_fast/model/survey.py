"""What one pass over a table tells the planner: each column's shape, and some whole rows."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from tabwm_fast.job import fewer_collections
from tabwm_fast.model.column_stats import Shape, describe_all
from tabwm_fast.model.rows import RowSampler
from tabwm_fast.model.sampling import Profile, sample_size
from tabwm_fast.model.source import Column, NumberType, Source

# Columns that are not to be marked are sampled too, since marked ones may be bound to them.
_MOST_BYSTANDERS = 32


class Facts(NamedTuple):
    name: str
    number: NumberType
    profile: Profile
    shape: Shape
    # The names of all the table's columns, in lower case.
    beside: frozenset[str]
    is_listed: bool = False


def _bystanders(columns: list[Column], candidates: Collection[str], most: int) -> set[str]:
    """The other numeric columns that lie nearest to the candidates."""
    repeats = Counter(column.name for column in columns)
    places = np.array([-len(columns)] + [i for i, c in enumerate(columns) if c.name in candidates])
    # A nest that is not being marked costs much to read.
    distances, opened = {}, {column.holder for column in columns if column.name in candidates}
    for position, column in enumerate(columns):
        if column.is_nested and column.holder not in opened:
            continue
        if column.number and column.name not in candidates and repeats[column.name] == 1:
            after = places.searchsorted(position)
            distances[column.name] = np.abs(places[after - 1 : after + 1] - position).min()
    return set(sorted(distances, key=distances.__getitem__)[:most])


class Survey:
    """`names` are the sampled columns, in the table's order. `rows.values` has a row for each."""

    def __init__(
        self, source: Source, candidates: Collection[str], most_bystanders: int = _MOST_BYSTANDERS
    ) -> None:
        self.columns = source.columns
        sampled = {*candidates, *_bystanders(self.columns, candidates, most_bystanders)}
        numbers = {c.name: c.number for c in self.columns if c.number and c.name in sampled}
        self.names, sampler = list(numbers), RowSampler(numbers)
        profiles = source.profile(candidates, sample_size(len(candidates)), True, sampler)
        self.rows, beside = sampler.rows(), frozenset(c.name.lower() for c in self.columns)
        ordered = [
            profiles[name] if name in candidates else self._profile_of_rows(position)
            for position, name in enumerate(self.names)
        ]
        dtypes = [number.float_dtype for number in numbers.values()]
        listed = {column.name for column in self.columns if column.is_listed}
        with fewer_collections():
            shapes = describe_all([profile.sample for profile in ordered], dtypes, source.job)
            self.facts = {
                name: Facts(name, numbers[name], profile, shape, beside, name in listed)
                for name, profile, shape in zip(self.names, ordered, shapes, strict=True)
            }

    def _profile_of_rows(self, position: int) -> Profile:
        values, total = self.rows.values[position], self.rows.total
        sample = values[np.isfinite(values)]
        finite = len(sample) * total // max(len(values), 1)
        extremes = float(sample.min(initial=np.inf)), float(sample.max(initial=-np.inf))
        return Profile(sample, finite, total, *extremes, is_patchy=len(values) < total)
