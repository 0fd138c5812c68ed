"""Samples of bounded size: of one column, with its range, and of whole rows.

The samples of a table's parts can be merged.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tabwm_kernels.arrays import Array, Floats, Ints
from tabwm_kernels.method import dispatch
from tabwm_kernels.method.cells import Cells

_BLOCK, _STRETCHES, _FEWEST_VALUES = 1 << 15, 16, 256
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Profile(NamedTuple):
    """A sample of one column, which has `finite` finite values in `rows` rows; and its range."""

    sample: Floats
    finite: int
    rows: int
    minimum: float = math.inf
    maximum: float = -math.inf
    # The sample comes from a few stretches of rows, not from all of them.
    is_clustered: bool = False
    # Rows that were not sampled, and of which only the range is known.
    unsampled: int = 0
    # The range is that of the sample, and other rows may lie beyond it.
    is_skimmed: bool = False

    @property
    def complete(self) -> bool:
        return len(self.sample) >= self.finite

    def share_of_rows(self, count: int) -> float:
        """The share of the column's rows that so many of the sampled values stand for."""
        return count / len(self.sample) * self.finite / self.rows


def sample_size(columns: int) -> int:
    """Values to sample per column: fewer for wide tables, to keep the total near 32 MB."""
    return max(2048, min(1 << 16, (1 << 22) // max(columns, 1)))


@lru_cache(maxsize=16)
def spaced_indices(total: int, count: int) -> Ints:
    """One position in each of `count` equal stretches, staggered so that no cycle is favoured."""
    count = min(count, total)
    index = np.arange(count + 1)
    edges = index * total // max(count, 1)
    stagger = index[1:] * _GOLDEN_RATIO
    positions: Ints = edges[:-1] + ((stagger - np.floor(stagger)) * np.diff(edges)).astype(np.int64)
    positions.flags.writeable = False
    return positions


def _thin(values: Floats, count: int) -> Floats:
    return values if count >= len(values) else values[spaced_indices(len(values), count)]


def _merge(parts: list[Profile], size: int) -> Profile:
    finite = sum(part.finite for part in parts)
    samples, owed = [np.empty(0)], 0.5
    for part in parts:
        owed += part.finite * min(1.0, size / max(finite, 1))
        samples.append(_thin(part.sample, int(owed)))
        owed %= 1
    return Profile(
        np.concatenate(samples),
        finite,
        sum(part.rows for part in parts),
        min((part.minimum for part in parts), default=math.inf),
        max((part.maximum for part in parts), default=-math.inf),
        any(part.is_clustered for part in parts),
        sum(part.unsampled for part in parts),
        any(part.is_skimmed for part in parts),
    )


def merge_profiles(
    names: Collection[str], pieces: Iterable[tuple[str, Profile]], size: int
) -> dict[str, Profile]:
    held: dict[str, list[Profile]] = {name: [] for name in names}
    pooled = dict.fromkeys(names, 0)
    for name, piece in pieces:
        held[name].append(piece)
        pooled[name] += len(piece.sample) + 16
        if pooled[name] > 3 * size:
            held[name], pooled[name] = [_merge(held[name], size)], size
    return {
        name: parts[0] if len(parts) == 1 else _merge(parts, size) for name, parts in held.items()
    }


def ranges_in(profiles: Mapping[str, Profile], names: Sequence[str]) -> Floats:
    """As `TableFile.ranges_by_file` gives them for one file."""
    found = (
        (profiles[n].minimum, profiles[n].maximum) if n in profiles else (np.nan, np.nan)
        for n in names
    )
    return np.array(list(found)).reshape(1, -1, 2)


def _sampled_by_blocks(cells: Cells, size: int, whole: bool) -> Profile:
    blocks = -(-cells.length // _BLOCK)
    chosen = spaced_indices(blocks, blocks if whole else max(4, size // 2048)).tolist()
    quota = size if cells.length <= max(size, _BLOCK) else -(-2 * size // len(chosen))
    parts = []
    for block in chosen:
        values = cells.floats(block * _BLOCK, (block + 1) * _BLOCK)
        seen, values = len(values), values[np.isfinite(values)]
        low, high = float(values.min(initial=math.inf)), float(values.max(initial=-math.inf))
        parts.append(Profile(_thin(values, quota), len(values), seen, low, high))
    return scaled_to(parts[0] if len(parts) == 1 else _merge(parts, size), cells.length)


def profile_runs(
    cells: Cells, edges: Ints, size: int, whole: bool, threads: int = 1
) -> list[Profile]:
    """A profile for each run between two `edges`. Without `whole`, long runs are only sampled."""
    runs = list(pairwise(edges.tolist()))
    if not whole and edges[-1] > 4 * _BLOCK * len(runs):
        return [_sampled_by_blocks(cells.part(*run), size, whole) for run in runs]
    ranges = dispatch.ranges_of(cells, edges, threads).tolist()
    places = [spaced_indices(stop - start, size) for start, stop in runs]
    samples = cells.floats_at(np.concatenate(places) + edges[:-1].repeat(list(map(len, places))))
    profiles, end = [], 0
    for (start, stop), (finite, low, high), own in zip(runs, ranges, places, strict=True):
        rows, end = stop - start, end + len(own)
        if finite == rows:
            profiles.append(Profile(samples[end - len(own) : end], rows, rows, low, high))
        else:
            profiles.append(_sampled_by_blocks(cells.part(start, stop), size, whole))
    return profiles


def profile_cells(cells: Cells, size: int, whole: bool, threads: int = 1) -> Profile:
    return profile_runs(cells, np.array([0, cells.length]), size, whole, threads)[0]


def scaled_to(part: Profile, rows: int) -> Profile:
    """Extrapolate the profile of some rows to a column that has `rows` of them."""
    if part.rows >= rows:
        return part
    finite = part.finite * rows // max(part.rows, 1) + 1
    return part._replace(finite=finite, rows=rows, is_clustered=True)


def with_unsampled_rows(profile: Profile) -> Profile:
    return scaled_to(profile._replace(unsampled=0), profile.rows + profile.unsampled)


def is_too_sparse(profile: Profile) -> bool:
    """Whether a sample has too few values other than zero to plan by."""
    return bool(np.count_nonzero(profile.sample) < _FEWEST_VALUES)


def scale_margin(profile: Profile) -> float:
    """How far to shrink a sample's scale, so that a budget holds for the whole column."""
    if profile.complete:
        return 1.0
    sample, margin = profile.sample, 1 - 5 / math.sqrt(len(profile.sample))
    if profile.is_clustered and len(sample) >= _STRETCHES:
        # In sorted data, each stretch tells no more than one value would.
        stretches = sample[: len(sample) // _STRETCHES * _STRETCHES].reshape(_STRETCHES, -1)
        sortedness = np.std(np.mean(stretches > np.median(sample[::16]), axis=1)) * 2
        margin -= 0.3 * float(sortedness) ** 2
    return max(0.5, margin)


_LONGEST_STRETCH = 256


class RowSample(NamedTuple):
    """`values[i]` is column i, with NaN for null. The table has `total` rows in all."""

    values: Floats
    total: int


@lru_cache(maxsize=4)
def _stretches(start: int, stop: int, length: int, stride: int) -> Ints:
    starts = np.arange(start - start % (length * stride), stop, length * stride)
    rows: Ints = (starts[:, None] + np.arange(length)).ravel()
    rows.flags.writeable = False
    return rows[rows.searchsorted(start) : rows.searchsorted(stop)]


class RowSampler:
    """Samples stretches of whole rows. The choice does not depend on the sizes of the batches."""

    def __init__(self, names: Iterable[str], size: int | None = None) -> None:
        self.names = list(names)
        self.size = size or max(512, min(1 << 16, (1 << 18) // max(len(self.names), 1)))
        self._stretch = min(_LONGEST_STRETCH, self.size // 8)
        self._seen = dict.fromkeys(self.names, 0)
        self._held: dict[str, list[tuple[Ints, Floats]]] = {name: [] for name in self.names}
        self._parts: list[RowSample] = []

    def _stride(self, total: int) -> int:
        """One stretch in this many is kept. It only doubles, so no dropped row is wanted later."""
        return 1 << max(0, (total - 1) // self.size).bit_length()

    def _is_kept(self, rows: Ints, total: int) -> Array:
        kept: Array = rows // self._stretch % self._stride(total) == 0
        return kept

    def wanted(self, start: int, stop: int) -> Ints:
        """The rows to keep from this range, if the table ends there."""
        return _stretches(start, stop, self._stretch, self._stride(stop))

    def add(self, names: Sequence[str], length: int, pick: Callable[[str, Ints], Floats]) -> None:
        """Offer the next `length` rows. `pick(name, offsets)` reads a column's values in them."""
        if not names:
            return
        start = self._seen[names[0]]
        rows = self.wanted(start, stop := start + length)
        offsets, thinner = rows - start, self._stride(stop) > self._stride(start)
        for name in names:
            self._seen[name], held = stop, self._held[name]
            if thinner and held:
                numbers, values = map(np.concatenate, zip(*held, strict=True))
                kept = self._is_kept(numbers, stop)
                held[:] = [(numbers[kept], values[kept])]
            if len(rows):
                held.append((rows, pick(name, offsets)))

    def add_part(self, part: RowSample) -> None:
        """Rows that were sampled elsewhere, such as from one file of many."""
        self._parts.append(part)
        if sum(part.values.shape[1] for part in self._parts) > 4 * self.size:
            self._parts = [self.rows()]

    def rows(self) -> RowSample:
        return self._joined_parts() if self._parts else self._added_rows()

    def _added_rows(self) -> RowSample:
        total = max(self._seen.values(), default=0)
        values = np.full((len(self.names), len(self.wanted(0, total))), np.nan)
        for column, held in zip(values, self._held.values(), strict=True):
            if held:
                np.concatenate([piece for _, piece in held], out=column)
        return RowSample(values, total)

    def _joined_parts(self) -> RowSample:
        """Thin each part in proportion to its rows, so that late parts do not crowd out others."""
        total, pieces = sum(part.total for part in self._parts), []
        for values, stands_for in self._parts:
            share = max(self._stretch, self.size * stands_for // max(total, 1))
            stride = max(1, -(-values.shape[1] // share))
            kept = np.arange(values.shape[1]) // self._stretch % stride == 0
            pieces.append(values if stride == 1 else values[:, kept])
        joined = np.hstack(pieces)
        if joined.shape[1] > 2 * self.size:
            joined = joined[:, self.wanted(0, joined.shape[1])]
        return RowSample(np.ascontiguousarray(joined), total)
