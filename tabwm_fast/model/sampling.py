"""A bounded sample of a column, with its range. Profiles of a column's pieces merge into one."""

import math
from collections.abc import Collection, Iterable
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from tabwm_kernels.jit import Floats, Ints
from tabwm_kernels.method import dispatch
from tabwm_kernels.method.cells import Cells

_BLOCK, _STRETCHES, _THIN_SAMPLE = 1 << 15, 16, 256
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Profile(NamedTuple):
    """`sample` stands for `finite` finite values, found in `rows` rows."""

    sample: Floats
    finite: int
    rows: int
    minimum: float = math.inf
    maximum: float = -math.inf
    # The sample comes from a few stretches of rows, not from all of them.
    is_patchy: bool = False
    # Further rows, of which only the range is known.
    outlined: int = 0
    # The range is that of the sample, and other rows may lie beyond it.
    is_skimmed: bool = False

    @property
    def complete(self) -> bool:
        return len(self.sample) >= self.finite


def sample_size(columns: int) -> int:
    """Values to sample per column: fewer for wide tables, to keep the total near 32 MB."""
    return max(2048, min(1 << 16, (1 << 22) // max(columns, 1)))


@lru_cache(maxsize=16)
def spread(total: int, count: int) -> Ints:
    """One position in each of `count` equal stretches, staggered so that no cycle is favoured."""
    count = min(count, total)
    index = np.arange(count + 1)
    edges = index * total // max(count, 1)
    stagger = index[1:] * _GOLDEN_RATIO
    positions: Ints = edges[:-1] + ((stagger - np.floor(stagger)) * np.diff(edges)).astype(np.int64)
    positions.flags.writeable = False
    return positions


def _thin(values: Floats, count: int) -> Floats:
    return values if count >= len(values) else values[spread(len(values), count)]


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
        any(part.is_patchy for part in parts),
        sum(part.outlined for part in parts),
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


def _sampled_by_blocks(cells: Cells, size: int, whole: bool) -> Profile:
    blocks = -(-cells.length // _BLOCK)
    chosen = spread(blocks, blocks if whole else max(4, size // 2048)).tolist()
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
    """Of the cells between each two edges. Without `whole`, long runs are judged by some blocks."""
    runs = list(pairwise(edges.tolist()))
    if not whole and edges[-1] > 4 * _BLOCK * len(runs):
        return [_sampled_by_blocks(cells.part(*run), size, whole) for run in runs]
    ranges = dispatch.ranges_of(cells, edges, threads).tolist()
    places = [spread(stop - start, size) for start, stop in runs]
    lengths = list(map(len, places))
    samples = cells.floats_at(np.concatenate(places) + edges[:-1].repeat(lengths))
    return [
        Profile(samples[end - length : end], stop - start, stop - start, low, high)
        if finite == stop - start
        else _sampled_by_blocks(cells.part(start, stop), size, whole)
        for (start, stop), (finite, low, high), length, end in zip(
            runs, ranges, lengths, accumulate(lengths), strict=True
        )
    ]


def profile_cells(cells: Cells, size: int, whole: bool, threads: int = 1) -> Profile:
    return profile_runs(cells, np.array([0, cells.length]), size, whole, threads)[0]


def scaled_to(part: Profile, rows: int) -> Profile:
    """The profile of some rows, taken to stand for more of them."""
    if part.rows >= rows:
        return part
    finite = part.finite * rows // max(part.rows, 1) + 1
    return part._replace(finite=finite, rows=rows, is_patchy=True)


def with_outlined_rows(profile: Profile) -> Profile:
    return scaled_to(profile._replace(outlined=0), profile.rows + profile.outlined)


def is_thin(profile: Profile) -> bool:
    """Whether a sample has too few values other than zero to plan by."""
    return bool(np.count_nonzero(profile.sample) < _THIN_SAMPLE)


def margin_of(profile: Profile) -> float:
    """How far to shrink a sample's scale, so that a budget holds for the whole column."""
    if profile.complete:
        return 1.0
    sample, margin = profile.sample, 1 - 5 / math.sqrt(len(profile.sample))
    if profile.is_patchy and len(sample) >= _STRETCHES:
        # In sorted data, each stretch tells no more than one value would.
        stretches = sample[: len(sample) // _STRETCHES * _STRETCHES].reshape(_STRETCHES, -1)
        sortedness = np.std(np.mean(stretches > np.median(sample[::16]), axis=1)) * 2
        margin -= 0.3 * float(sortedness) ** 2
    return max(0.5, margin)
