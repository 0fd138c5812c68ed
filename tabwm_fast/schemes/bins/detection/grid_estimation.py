"""Find a column's grid without the key, from the gaps between neighbouring values.

Marked neighbours never lie in both bins of one pair, and seldom on both sides of a bin's edge. So
the middles of their gaps keep time with the pairs and with the bins.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from tabwm_fast.model.sampling import spaced_indices
from tabwm_kernels.jit import Floats
from tabwm_kernels.method.sliding import weigh_gaps

_BAND, _MOST_BANDS = math.sqrt(2), 64
_CELLS_IN_A_PAIR, _PADDING, _FEWEST_PAIRS, _MOST_PAIRS = 5, 4, 6, 26_000
_FEWEST_GAPS, _MOST_GAPS, _PEAKS_IN_A_BAND, _MOST_GRIDS = 12, 4096, 6, 3
# A log likelihood ratio.
_WORTH_A_TEST = 8.0


class GridEstimate(NamedTuple):
    """A pair of bins begins at `start`. The grid was fitted as far as `reach` on either side."""

    start: float
    width: float
    reach: float
    weight: float


def _densest(middles: Floats, longest: float) -> slice:
    count = math.ceil(0.95 * len(middles))
    spans = middles[count - 1 :] - middles[: len(middles) - count + 1]
    if spans.min() <= longest:
        return slice(first := int(spans.argmin()), first + count)
    ends = middles.searchsorted(middles + longest)
    return slice(first := int((ends - np.arange(len(ends))).argmax()), ends[first])


def _power(cells: Floats, weights: Floats, size: int) -> Floats:
    """About 1 at each frequency, by chance."""
    signal = np.bincount(np.rint(cells).astype(np.int64) % size, weights, size)
    waves = fft.rfft(signal.astype(np.float32))
    return np.asarray((waves.real**2 + waves.imag**2) / max(weights @ weights, 1e-9))


class _FrequencyBand:
    """The gaps that could show a grid with about `rate` pairs of bins to the unit."""

    def __init__(self, values: Floats, gaps: Floats, rate: float) -> None:
        useful = np.flatnonzero((gaps > 0.04 / rate) & (gaps < 1.3 / rate))
        if len(useful) >= _FEWEST_GAPS:
            useful = useful[_densest(values[useful], _MOST_PAIRS / rate / math.sqrt(_BAND))]
        self.rate, self.size = rate, len(useful)
        self._lows, self._highs = values[useful], values[useful + 1]
        self._span = float(self._highs[-1] - self._lows[0]) if self.size else 0.0
        self.is_usable = self.size >= _FEWEST_GAPS and self._span * rate >= _FEWEST_PAIRS

    def peaks(self) -> list[float]:
        per_unit = _CELLS_IN_A_PAIR * self.rate * math.sqrt(_BAND)
        size = fft.next_fast_len(math.ceil(_PADDING * self._span * per_unit), real=True)
        cells = ((self._lows + self._highs) / 2 - self._lows[0]) * per_unit
        lengths = (self._highs - self._lows) * self.rate
        power = _power(cells, np.interp(lengths, [0, 0.5, 1.1, 1.3], [0, 1, 0.6, 0]), size)
        power += _power(2 * cells, np.interp(lengths, [0, 0.25, 0.55, 0.9], [0, 1, 1, 0]), size)
        last = size // _CELLS_IN_A_PAIR + 1
        at = np.arange(int(last / _BAND) - 1, last + 1)
        at = at[(power[at] >= power[at - 1]) & (power[at] > power[at + 1])]
        return [*at[np.argsort(-power[at])[:_PEAKS_IN_A_BAND]] * (per_unit / size)]

    def weighed(self, rate: float, step: float, steps: int, phases: int) -> GridEstimate:
        """The best grid within so many steps. A step of 1 moves one end by a pair of bins."""
        some, centre = spaced_indices(self.size, _MOST_GAPS), float(self._lows[0]) + self._span / 2
        rates = rate + np.arange(-steps, steps + 1) * (step / self._span)
        weights = np.empty((len(rates), phases))
        weigh_gaps(self._lows[some] - centre, self._highs[some] - centre, rates, weights)
        row, phase = np.unravel_index(weights.argmax(), weights.shape)
        start = centre + phase / phases / rates[row]
        return GridEstimate(
            float(start), float(0.5 / rates[row]), self._span / 2, float(weights.max())
        )


def _dithered(values: Floats) -> Floats:
    """Values that crowd on a step are spread over it, or the step would pass for a grid."""
    nearby = sliding_window_view(np.pad(np.diff(values), (16, 16), "reflect"), 32)
    steps = nearby.min(axis=1)
    steps *= np.count_nonzero(nearby < 1.02 * steps[:, None], axis=1) >= 4
    return np.asarray(values + steps * np.random.default_rng(0).uniform(-0.49, 0.49, len(values)))


def _bands(values: Floats) -> Iterator[_FrequencyBand]:
    gaps = np.diff(values)
    finest = float(np.partition(gaps, _FEWEST_GAPS)[_FEWEST_GAPS])
    rate = 1.0
    for _ in range(_MOST_BANDS):
        if (rate := rate * _BAND) * finest > 1.3:
            return
        if (band := _FrequencyBand(values, gaps, rate)).is_usable:
            yield band


def find_grids(distinct: Floats) -> list[GridEstimate]:
    """The likeliest first. The values are sorted, and their quartiles are about 1 apart."""
    if len(distinct) < 2 * _FEWEST_GAPS:
        return []
    rough = [
        (band.weighed(rate, 1 / 8, 1, 16), band)
        for band in _bands(_dithered(distinct))
        for rate in band.peaks()
    ]
    rough.sort(key=lambda pair: -pair[0].weight)
    found = sorted(
        (band.weighed(0.5 / grid.width, 1 / 40, 8, 64) for grid, band in rough[: 2 * _MOST_GRIDS]),
        key=lambda grid: -grid.weight,
    )
    least = max(_WORTH_A_TEST, found[0].weight / 5 if found else 0)
    return [grid for grid in found[:_MOST_GRIDS] if grid.weight >= least]


_REPEATS, _SAME, _FURTHEST = 4, 1.005, 30_000
_STEPS_IN_A_BIN = (1, 2, 5)


def _recurring_step(distinct: Floats) -> tuple[float, float] | None:
    """The least gap that recurs, fitted ever further out; and a value on it."""
    ordered = np.sort(gaps := np.diff(distinct))
    recurring = np.flatnonzero(ordered[_REPEATS:] < _SAME * ordered[:-_REPEATS])
    if not len(recurring):
        return None
    step = float(ordered[recurring[0] + _REPEATS // 2])
    on_it = np.flatnonzero(np.abs(np.log(gaps / step)) < np.log(_SAME))
    apart = distinct - (anchor := float(distinct[on_it[len(on_it) // 2]]))
    for reach in (30, 300, 3000, _FURTHEST):
        near = apart[np.abs(apart) <= reach * step]
        fits = np.abs(near / step - (points := np.rint(near / step))) < 0.2
        step = float(near[fits] @ points[fits]) / float(points[fits] @ points[fits])
    return (step, anchor) if fits.mean() > 0.7 else None


def grids_on_steps(distinct: Floats) -> Iterator[GridEstimate]:
    """At the right phase, no pair has values in both of its bins."""
    if not (found := _recurring_step(distinct)):
        return
    step, anchor = found
    points = np.rint((distinct - anchor) / step)
    points = points[np.abs(points) <= _FURTHEST].astype(np.int64)
    for size in _STEPS_IN_A_BIN:
        bins = [np.unique((points - phase) // size) for phase in range(2 * size)]
        splits = np.array([np.count_nonzero(np.diff(each // 2) == 0) for each in bins])
        if (least := splits.min()) < 0.7 * (usual := splits.mean()):
            start = anchor + (int(splits.argmin()) - 0.5) * step
            yield GridEstimate(start, size * step, _FURTHEST * step, float(usual - least))
