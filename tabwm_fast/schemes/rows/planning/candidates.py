"""Whether one column can be a carrier, and with which step, range, spikes or pairs."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import from_numpy
from tabwm_fast.arrow.times import DAY, seconds_in
from tabwm_fast.model.column_stats import ColumnInfo, as_widened, minor_steps_of
from tabwm_fast.model.step import NEARLY_ALL, Step, spacing_at
from tabwm_fast.schemes.plan import MAX_SPIKES, MOST_PAIRS, PlannedColumn
from tabwm_fast.schemes.rows.carriers import NumberCarrier
from tabwm_fast.schemes.rows.hashing import SLOTS
from tabwm_kernels.arrays import Floats, Ints
from tabwm_kernels.rows.siphash import NULL

# A finer step is lost to the least rounding, so such a column counts in thousandths of its scale.
_MOST_DECIMALS, _STEPS_IN_SCALE = 6, 1000
# A spike is this many times as common as the values beside it.
_STANDS_OUT = 4
# Beside a value that the sample has so often, one that it lacks does not occur at all.
_COMMON, _MOST_LEVELS = 16, 32
_SAMPLE = 8192
_TIME_STEPS = [*(Step(0, tick) for tick in (DAY, 3600, 1800, 900, 300, 60, 1)), Step(3), Step(6)]
# From 1902 to 2105. Dates such as 1900-01-01 and 9999-12-31 stand for "none".
_TIME_RANGE = -2_145_916_800.0, 4_291_747_199.0
_LEAST_OF_A_LABEL, _PAIRED_WITHIN = 5, 3


class CannotCarry(Exception):
    """Its message says why the column is no carrier."""


def _planned(name: str, position: int, width: float, step: Step | None) -> PlannedColumn:
    return PlannedColumn(
        name=name,
        max_move=width,
        origin=0.0,
        width=width or 1.0,
        period=SLOTS,
        decimals=step.decimals if step else None,
        minimum=0.0,
        maximum=0.0,
        spikes=(),
        centre=0.0,
        scale=0.0,
        markable_share=0.0,
        tick=step.tick if step else 1,
        phase=step.phase if step else 0,
        position=position,
    )


def _with_share(planned: PlannedColumn, sample: Floats, filled: float) -> PlannedColumn:
    _, down, up = NumberCarrier(planned).counts_and_ways(sample[:: -(-len(sample) // _SAMPLE)])
    return replace(planned, markable_share=min(1.0, filled * float(np.mean(down | up))))


def _barriers(info: ColumnInfo, step: Step, low: float, high: float) -> list[float] | None:
    """The values at which no move starts or ends; None if there are too many.

    They are the spikes, and the gaps between levels: a scale of 1, 2, 4 must not gain a 3. The
    middle of a short scale is common too, so here a spike must also stand out from its neighbours.
    """
    sample, (per_step, tick, phase) = info.profile.sample, step.numbers
    sample = sample[step.holds(sample, info.number.float_dtype, info.number.step_tolerance)]
    levels, counts = np.unique(np.rint((sample * per_step - phase) / tick), return_counts=True)
    is_next = np.diff(levels) == 1
    below = np.append(0, counts[:-1] * is_next)
    above = np.append(counts[1:] * is_next, 0)
    has_few_levels = len(levels) <= min(_MOST_LEVELS, len(sample) / _COMMON)
    is_common = (counts >= _COMMON) | has_few_levels
    spikes = np.rint((np.array(info.stats.spikes) * per_step - phase) / tick)
    is_spike = np.isin(levels, spikes) & (counts >= _STANDS_OUT * np.maximum(below, above))
    is_spike |= is_common & (below + above == 0)
    beside = is_common & ~is_spike
    barred = levels[is_spike], levels[beside & (below == 0)] - 1, levels[beside & (above == 0)] + 1
    values = (np.concatenate(barred) * tick + phase) / per_step
    values = np.union1d(values[(values >= low) & (values <= high)], info.stats.codes)
    return values.tolist() if len(values) <= MAX_SPIKES else None


def _range_of(info: ColumnInfo) -> tuple[float, float]:
    """The column's range, without any codes at its ends."""
    profile, codes = info.profile, info.stats.codes
    values = np.append(profile.sample, [profile.minimum, profile.maximum])
    values = values[~np.isin(values, codes)]
    return float(values.min()), float(values.max())


def _width_without_step(info: ColumnInfo, finest: float) -> float:
    share = min(info.stats.scale, info.stats.typical_size) / _STEPS_IN_SCALE
    power = math.ceil(math.log10(finest))
    return float(f"1e{max(math.floor(math.log10(share)), power) if share > finest else power}")


def number_carrier(info: ColumnInfo, position: int) -> PlannedColumn:
    """On the step that lets most of its cells move. Values on coarser steps stay as they are."""
    if not len(info.profile.sample):
        raise CannotCarry("it holds no numbers")
    if not (len(info.stats.body) and info.stats.scale):
        raise CannotCarry("it has too few different values besides zero, which never moves")
    info = as_widened(info) or info
    stats, (low, high), number = info.stats, _range_of(info), info.number
    finest = max(8 * spacing_at(stats.large_size, number.float_dtype), 1e-290)
    finest = finest if number.is_float else 1 / number.unit
    own = [stats.step, None if stats.decimals is None else Step(stats.decimals), *stats.usual_steps]
    steps = [
        s for s in dict.fromkeys(own) if s and s.size >= finest and s.decimals <= _MOST_DECIMALS
    ]
    coarser, filled = (*stats.usual_steps, *minor_steps_of(info)), info.profile.finite
    tried = []
    for step in [*steps] if stats.step in steps else [*steps, None]:
        least = max(finest, stats.step.size if stats.step else 0.0)
        width = step.size if step else _width_without_step(info, least)
        if (spikes := _barriers(info, step, low, high) if step else stats.spikes) is None:
            continue
        planned = replace(
            _planned(info.name, position, width, step),
            minimum=low,
            maximum=high,
            spikes=tuple(spikes[:MAX_SPIKES]),
            codes=stats.codes,
            centre=stats.centre,
            scale=stats.scale,
            kept_steps=tuple(kept for kept in coarser if kept.size > width),
            widened=number.is_widened,
            printed_decimals=info.printed_decimals,
        )
        tried.append(_with_share(planned, info.profile.sample, filled / info.profile.rows))
    best = max(tried, key=lambda planned: planned.markable_share, default=None)
    if not (best and best.markable_share):
        raise CannotCarry("its values are zeros, very frequent, or more than a step apart")
    return best


def holds_times(cells: pa.Array, hashes: Ints) -> bool:
    known = np.count_nonzero(~np.isnan(seconds_in(cells)))
    return bool(2 * known > np.count_nonzero(hashes != NULL))


def time_carrier(name: str, position: int, cells: pa.Array) -> PlannedColumn:
    """Later times may move too, so the range is wide, and spikes guard the first and the last."""
    seconds = seconds_in(cells)
    known = seconds[(seconds > _TIME_RANGE[0]) & (seconds < _TIME_RANGE[1]) & (seconds != 0)]
    if len(levels := np.unique(known)) < 2:
        raise CannotCarry("it has too few different times between the years 1902 and 2105")
    microseconds = np.rint(known * 1e6).astype(np.int64)
    fits = (np.mean(microseconds % round(s.size * 1e6) == 0) >= NEARLY_ALL for s in _TIME_STEPS)
    step = next(step for step, does_fit in zip(_TIME_STEPS, fits, strict=True) if does_fit)
    counts = np.diff(np.sort(known).searchsorted(levels), append=len(known))
    is_spike = (counts > len(known) / 100) & (counts >= 5 * max(np.median(counts), 1))
    spikes = levels[0] - step.size, *levels[is_spike].tolist(), levels[-1] + step.size
    planned = replace(
        _planned(name, position, step.size, step),
        minimum=_TIME_RANGE[0],
        maximum=_TIME_RANGE[1],
        spikes=tuple(map(float, spikes)),
        centre=float(np.median(known)),
        holds_times=True,
    )
    return _with_share(planned, seconds, 1.0)


def _usual_spelling(cells: pa.Array, rows: Ints) -> str:
    ((label, _),) = Counter(cells.take(from_numpy(rows[:64])).to_pylist()).most_common(1)
    return label.decode(errors="surrogateescape") if isinstance(label, bytes) else str(label)


def label_carrier(name: str, position: int, cells: pa.Array, hashes: Ints) -> PlannedColumn:
    """Pairs labels of like counts, so that a rare one stays rare."""
    if not (pa.types.is_large_binary(cells.type) or pa.types.is_boolean(cells.type)):
        raise CannotCarry("it holds no numbers, times or text labels")
    labels, firsts, counts = np.unique(hashes, return_index=True, return_counts=True)
    rows, starts = hashes.argsort(kind="stable"), np.cumsum(counts) - counts
    # Ties go by the first row, since the hashes differ from one salt to the next.
    order = np.lexsort((firsts, -counts))
    waiting = [
        at for at in order.tolist() if labels[at] != NULL and counts[at] >= _LEAST_OF_A_LABEL
    ]
    pairs: list[list[int]] = []
    while len(waiting) > 1 and len(pairs) < MOST_PAIRS:
        first = waiting.pop(0)
        if counts[first] <= _PAIRED_WITHIN * counts[waiting[0]]:
            pairs.append([first, waiting.pop(0)])
    if not pairs:
        raise CannotCarry(
            "it has no two labels that recur about as often as each other, and no dates such as"
            " 2024-03-31"
        )

    def spelling(at: int) -> str:
        return _usual_spelling(cells, rows[starts[at] : starts[at] + counts[at]])

    return replace(
        _planned(name, position, 0.0, None),
        markable_share=float(counts[pairs].sum() / len(cells)),
        pairs=tuple((spelling(first), spelling(second)) for first, second in pairs),
    )
