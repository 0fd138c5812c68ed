"""What a sample shows of a numeric column: its spikes, spread and steps."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

import numpy as np

from tabwm_fast.job import Job
from tabwm_fast.model.sampling import Profile
from tabwm_fast.model.source import NumberType
from tabwm_fast.model.step import (
    MOSTLY,
    NEARLY_ALL,
    ColumnSteps,
    Step,
    find_minor_steps,
    find_steps,
)
from tabwm_kernels.arrays import Floats
from tabwm_kernels.method import column_stats as at
from tabwm_kernels.method.kinds import FLOAT64

_VALUES_AT_ONCE, _NO_STEPS = 1 << 16, ColumnSteps()
# Fewer values could all lie near a step by chance.
_LEAST_WIDENED = 20
# A minor step that holds this share of a column is worth narrower bins, or a warning.
NOTABLE_SHARE = 0.1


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
    # Quick signs that `as_widened` and `minor_steps_of` may find something.
    widened_decimals: int | None = None
    has_common_ending: bool = False
    # The spikes that are codes. Only a survey looks for them.
    codes: tuple[float, ...] = ()

    def body_up_to(self, size: float) -> Floats:
        """The part of the body whose values are at most this size."""
        values = self.body.data
        return self.body[bisect_left(values, -size) : bisect_right(values, size)]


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
    widened = int(figures[at.WIDENED]) if figures[at.WIDENED] >= 0 else None
    sizes, signs = (centre, scale, typical, large), (widened, bool(figures[at.COMMON_ENDING]))
    return ColumnStats(body, spikes, distinct, tie_chance, *sizes, is_whole, *steps, *signs)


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


def in_tasks(samples: Sequence[Floats], values: int) -> Iterator[slice]:
    """Runs of samples with up to about so many values, so that short samples share one task."""
    count = max(1, values // max([1, *map(len, samples)]))
    return (slice(first, first + count) for first in range(0, len(samples), count))


def describe_all(
    samples: Sequence[Floats], dtypes: Sequence[str | None], job: Job
) -> list[ColumnStats]:
    """`dtypes` has the float type that each sample was stored in. With None, no step is sought."""
    groups = in_tasks(samples, _VALUES_AT_ONCE)
    described = job.map(lambda some: _describe_some(samples[some], dtypes[some]), groups)
    return list(chain.from_iterable(described))


def describe(sample: Floats, dtype: str = "f8") -> ColumnStats:
    return _describe_some([sample], [dtype])[0]


class ColumnInfo(NamedTuple):
    name: str
    number: NumberType
    profile: Profile
    stats: ColumnStats
    # All the table's columns, by their names in lower case. None for those that were not sampled.
    table: Mapping[str, ColumnStats | None]
    # The names in `table` of the columns on either side of it.
    neighbours: Sequence[str]
    is_listed: bool = False
    # If it passed through float32 and was then printed: to how many decimals.
    printed_decimals: int | None = None
    # If it has codes that are not common enough to be spikes: the statistics with those counted in.
    stats_with_codes: ColumnStats | None = None


def minor_steps_of(info: ColumnInfo) -> tuple[Step, ...]:
    """The coarser steps that only some of the values lie on, but far more than by chance."""
    stats = info.stats
    if not stats.has_common_ending:
        return ()
    with np.errstate(all="ignore"):
        return find_minor_steps(stats.body, stats.step, stats.usual_steps, info.number.float_dtype)


def is_deliberate(minor: Step, stats: ColumnStats) -> bool:
    """Whether a reader would miss this minor step: a tick among cents, or many whole numbers.

    The others mostly hold ratios and averages that happen to be short, such as 1/80.
    """
    if stats.decimals is not None and stats.decimals <= 4:
        return minor.decimals <= 2
    return minor.decimals == 0 and minor.share_of(stats.body, "f8") >= NOTABLE_SHARE


def as_widened(info: ColumnInfo) -> ColumnInfo | None:
    """The column as float32, if it holds doubles that passed through that type and hide a step.

    Feeds deliver 33.12 as 33.119998931884766, or print it as 33.119999.
    """
    stats, sample = info.stats, info.profile.sample
    decimals, printed = stats.widened_decimals, stats.decimals
    if decimals is None or info.number.kind != FLOAT64 or stats.distinct < _LEAST_WIDENED:
        return None
    if printed is not None and printed <= decimals:
        return None
    with np.errstate(all="ignore"):
        sample = sample[~np.isin(sample, stats.spikes)]
        on_step, sizes = sample.round(decimals), np.abs(sample)
        has_room = sizes * 10**decimals < at.WIDENED_ROOM
        errors = np.maximum(2 * np.abs(on_step.astype("f4") - on_step), has_room * sizes * 2.0**-23)
        is_near, narrowed = np.abs(sample - on_step) <= errors, sample.astype("f4").astype("f8")
        # Fifteen printed digits hold a float32 all but exactly.
        is_unprinted = np.abs(narrowed - sample) <= sizes * 1e-14
        if is_unprinted.mean() >= NEARLY_ALL:
            printed = None
        elif printed is not None and (printed < max(decimals + 2, 4) or has_room.mean() < 0.1):
            return None  # So few digits cannot show float32's rounding.
        is_float32 = is_unprinted if printed is None else narrowed.round(printed) == sample
        if np.mean(is_near | is_float32) < NEARLY_ALL:
            return None
        narrow = describe(np.where(is_near, on_step, sample).astype("f4").astype("f8"), "f4")
    if narrow.step and is_float32.mean() < 0.9:  # Many values are plain, so new ones are too.
        printed = narrow.step.decimals
    narrow = narrow._replace(spikes=stats.spikes, codes=stats.codes)
    number = info.number._replace(is_widened=True)
    widened = info._replace(number=number, stats=narrow, printed_decimals=printed)

    def any_is_coarse(steps: Sequence[Step | None]) -> bool:
        return any(step and step.size >= 0.1**decimals / 2 for step in steps)

    if any_is_coarse([narrow.step, *narrow.usual_steps]) or any_is_coarse(minor_steps_of(widened)):
        return widened
    return None
