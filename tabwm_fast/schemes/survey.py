"""Survey a table in one pass: statistics of each numeric column, and a sample of whole rows."""

from collections import Counter
from collections.abc import Collection
from functools import cached_property

import numpy as np

from tabwm_fast.arrow.first_rows import FirstRows
from tabwm_fast.job import gc_paused
from tabwm_fast.model import semantic_types
from tabwm_fast.model.codes import find_codes
from tabwm_fast.model.column_stats import ColumnInfo, ColumnStats, describe, describe_all
from tabwm_fast.model.sampling import Profile, RowSampler, sample_size
from tabwm_fast.model.source import Column, Source
from tabwm_kernels.arrays import Floats

# Columns that are not to be marked are sampled too, since marked ones may be bound to them.
_MOST_NEARBY = 32
_MOST_LABELS, _MOST_READ_AHEAD = 12, 256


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


def _with_codes(info: ColumnInfo) -> ColumnInfo:
    """Codes count as spikes, and have no part in the other statistics."""
    profile, stats = info.profile, info.stats
    if not (codes := tuple(find_codes(profile, stats))):
        return info
    counted_in = stats._replace(spikes=sorted({*stats.spikes, *codes}), codes=codes)
    if set(codes) <= set(stats.spikes):
        return info._replace(stats=counted_in)
    stats = describe(profile.sample[~np.isin(profile.sample, codes)], info.number.float_dtype)
    stats = stats._replace(spikes=sorted({*stats.spikes, *codes}), codes=codes)
    return info._replace(stats=stats, stats_with_codes=counted_in)


class Survey:
    """A sample of the `candidates` for marking, and of the numeric columns nearest to them."""

    def __init__(
        self, source: Source, candidates: Collection[str], most_nearby: int = _MOST_NEARBY
    ) -> None:
        self.columns, self.first_rows, self.job = source.columns, FirstRows(source), source.job
        if source.one_pass and not source.plan_from_head:
            wanted = (c for c in self.columns if not c.parent or semantic_types.is_geometry(c))
            self.first_rows.read_ahead([column.name for column in wanted][:_MOST_READ_AHEAD])
        sampled = {*candidates, *_nearby_columns(self.columns, candidates, most_nearby)}
        numbers = {c.name: c.number for c in self.columns if c.number and c.name in sampled}
        self.names, sampler = list(numbers), RowSampler(numbers)
        profiles = source.profile(candidates, sample_size(len(candidates)), True, sampler)
        # `rows.values` has one row for each of `names`, which are in the table's order.
        self.rows = sampler.rows()
        self._numbers = numbers
        self._profiles = [
            profiles[name] if name in candidates else self._profile_of_rows(position)
            for position, name in enumerate(self.names)
        ]
        if source.on_survey:
            source.on_survey(self)

    @cached_property
    def info(self) -> dict[str, ColumnInfo]:
        """What each column holds. It is worked out from the samples, without reading again."""
        numbers, samples = self._numbers, [profile.sample for profile in self._profiles]
        dtypes = [number.float_dtype for number in numbers.values()]
        listed = {column.name for column in self.columns if column.is_listed}
        table: dict[str, ColumnStats | None] = dict.fromkeys(c.name.lower() for c in self.columns)
        in_order, infos = list(table), {}
        with gc_paused():
            beside = {
                n: in_order[max(0, at - 1) : at] + in_order[at + 1 : at + 2]
                for at, n in enumerate(table)
            }
            described = describe_all(samples, dtypes, self.job)
            for name, profile, stats in zip(self.names, self._profiles, described, strict=True):
                place = table, beside[name.lower()]
                info = ColumnInfo(name, numbers[name], profile, stats, *place, name in listed)
                infos[name] = info = _with_codes(info)
                table[name.lower()] = info.stats
        return infos

    def _profile_of_rows(self, position: int) -> Profile:
        values, total = self.rows.values[position], self.rows.total
        sample = values[np.isfinite(values)]
        finite = len(sample) * total // max(len(values), 1)
        extremes = float(sample.min(initial=np.inf)), float(sample.max(initial=-np.inf))
        return Profile(sample, finite, total, *extremes, is_clustered=len(values) < total)

    @cached_property
    def sizes(self) -> Floats:
        """`rows.values`, with NaN for what says nothing about order: zero, infinity and codes."""
        sizes = without_codes(self.rows.values, ())
        for values, info in zip(sizes, self.info.values(), strict=True):
            if info.stats.codes:
                values[:] = without_codes(values, info.stats.codes)
        return sizes

    @cached_property
    def label_columns(self) -> list[str]:
        """The first columns of text or whole numbers: those that may sort rows into groups."""
        repeats, labels = Counter(column.name for column in self.columns), []
        for column in self.columns:
            info = self.info.get(column.name)
            is_whole = (
                info.stats.is_whole if info else not (column.number and column.number.is_float)
            )
            if is_whole and not column.parent and repeats[column.name] == 1:
                labels.append(column.name)
        return labels[:_MOST_LABELS]


def without_codes(values: Floats, codes: Collection[float]) -> Floats:
    """A copy in which zeros, infinities and these codes are NaN."""
    is_size = (values != 0) & (np.abs(values) < np.inf)
    return np.where(is_size & ~np.isin(values, list(codes)) if codes else is_size, values, np.nan)
