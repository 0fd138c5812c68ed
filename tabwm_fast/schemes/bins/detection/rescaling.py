"""Find the mark in columns that were multiplied or shifted.

The grid is estimated without the key, from the gaps between neighbouring values: marked neighbours
never lie in both bins of one pair, and seldom on both sides of a bin's edge, so the middles of
their gaps repeat at the grid's frequency. With too few rows for that, the densest values are slid
along the key's green pattern at every width. Either way, the exact test pays for every alignment.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from tabwm_fast.job import Job
from tabwm_fast.model.column_stats import ColumnStats
from tabwm_fast.model.grid import LADDER_PERIOD, Grid, ladder_grid, rung_at_most
from tabwm_fast.model.key import Key, fold
from tabwm_fast.model.names import likely_spellings
from tabwm_fast.model.sampling import spaced_indices
from tabwm_fast.schemes.base import ColumnEvidence, Detector, Evidence, strongest
from tabwm_fast.schemes.bins.detection.histogram import in_batches, signs_of
from tabwm_fast.schemes.plan import Plan, PlannedColumn, name_of_bits
from tabwm_fast.schemes.statistics import LN10, combine, log_binomial_tail
from tabwm_kernels.arrays import Array, Floats, Ints
from tabwm_kernels.method.sliding import AT_ONCE, slide, weigh_gaps

_BAND, _MOST_BANDS = math.sqrt(2), 64
_CELLS_IN_A_PAIR, _PADDING, _FEWEST_PAIRS, _MOST_PAIRS = 5, 4, 6, 26_000
_FEWEST_GAPS, _MOST_GAPS, _PEAKS_IN_A_BAND, _MOST_GRIDS = 12, 4096, 6, 3
# The least log likelihood ratio for which a grid is tested.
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
    """The power spectrum of the weighted cells. By chance it is about 1 at each frequency."""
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
        width, weight = float(0.5 / rates[row]), float(weights.max())
        return GridEstimate(float(start), width, self._span / 2, weight)


def _dithered(values: Floats) -> Floats:
    """Spread out values that lie on a step, or else the step would be taken for a grid."""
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
    """Candidate grids, likeliest first. The values are sorted, with quartiles about 1 apart."""
    if len(distinct) < 2 * _FEWEST_GAPS:
        return []
    rough = [
        (band.weighed(rate, 1 / 8, 1, 16), band)
        for band in _bands(_dithered(distinct))
        for rate in band.peaks()
    ]
    rough.sort(key=lambda pair: -pair[0].weight)
    fine = (band.weighed(0.5 / g.width, 1 / 40, 8, 64) for g, band in rough[: 2 * _MOST_GRIDS])
    found = sorted(fine, key=lambda grid: -grid.weight)
    least = max(_WORTH_A_TEST, found[0].weight / 5 if found else 0)
    return [grid for grid in found[:_MOST_GRIDS] if grid.weight >= least]


_REPEATS, _SAME, _FURTHEST = 4, 1.005, 30_000
_STEPS_IN_A_BIN = (1, 2, 5)


def _recurring_step(distinct: Floats) -> tuple[float, float] | None:
    """The smallest gap that recurs, refined on ever more distant values; and a value on it."""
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
    """Grids for values on a step. At the right phase, no pair has values in both its bins."""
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


# Refining halves the step of the rate in each round, and shifts by this fraction of a bin.
SHIFTS_IN_A_BIN, _REFINING_STEPS, _MOST_VALUES = 16, np.arange(-4, 5), 2048


class Alignment(NamedTuple):
    """The value `anchor` lies `position` bins into the pattern, and a unit holds `rate` bins."""

    anchor: float
    rate: float
    position: float

    def bins(self, values: Floats) -> Ints:
        return np.floor(self.position + (values - self.anchor) * self.rate).astype(np.int64)

    def near(self, values: Floats, reach: float) -> Floats:
        return values[np.abs(values - self.anchor) <= reach]


def pair_signs(bins: Ints, period: int) -> Array:
    """For each pair: 1 if its second bin holds more, -1 if its first does, and else 0."""
    counts = np.bincount(bins % (2 * period), minlength=2 * period)
    return np.asarray(np.sign(counts[1::2] - counts[0::2]), np.float32)


def green_bins(signs: Array) -> Array:
    return np.stack([signs < 0, signs > 0], axis=1).ravel()


def _refined(
    alignment: Alignment, values: Floats, green: Array, reach: float, rounds: int
) -> Alignment:
    """Each round looks twice as far. The rate moves by multiples of 1 / (8 × that reach)."""
    for _ in range(rounds):
        near = alignment.near(values, reach := 2 * reach)
        near = near[spaced_indices(len(near), _MOST_VALUES)] - alignment.anchor
        rates = alignment.rate + _REFINING_STEPS / (8 * reach)
        positions = alignment.position + _REFINING_STEPS / SHIFTS_IN_A_BIN
        bins = np.floor(rates[:, None, None] * near + positions[:, None]).astype(np.int64)
        counts = green[bins % len(green)].sum(axis=2)
        # Among alignments with equal counts, prefer the nearest.
        nearest = counts - (_REFINING_STEPS[:, None] ** 2 + _REFINING_STEPS**2) / 64
        row, column = np.unravel_index(nearest.argmax(), counts.shape)
        alignment = Alignment(alignment.anchor, float(rates[row]), float(positions[column]))
    return alignment


def nearest_rung(width: float) -> Grid:
    rungs = (ladder_grid(rung_at_most(width) + up) for up in (0, 1))
    return min(rungs, key=lambda grid: abs(math.log(grid.width / width)))


def rescaling(
    alignment: Alignment, grid: Grid, centres: tuple[float, float] | None
) -> tuple[float, float]:
    """The factor and the offset. The pattern repeats, so the offset has many answers.

    The one taken maps the first of the `centres` nearest to the second, or else is nearest to 0.
    """
    factor = 1 / (alignment.rate * grid.width)
    offset = alignment.anchor - factor * (grid.origin + alignment.position * grid.width)
    before, now = centres or (0.0, 0.0)
    lap = factor * 2 * grid.period * grid.width
    return factor, offset + lap * round((now - factor * before - offset) / lap)


_WINDOW, _FEWEST, _RATES, _ROUNDS, _MOST_REFINED = 96, 64, np.arange(16, 12_000), 4, 12
MOST_PERIOD = 8192


class _WindowSlider:
    """Slides the densest values along the green bins. Values within `reach` are then scored."""

    def __init__(self, distinct: Floats) -> None:
        count = min(_WINDOW, len(distinct) // AT_ONCE * AT_ONCE)
        first = int((distinct[count - 1 :] - distinct[: len(distinct) - count + 1]).argmin())
        window = distinct[first : first + count]
        self._anchor, self._half = float(window[0] + window[-1]) / 2, float(np.ptp(window)) / 2
        # In these units every rate is exact, by whichever steps it was reached.
        self._values, self.reach = (distinct - self._anchor) / self._half, self._half * 2**_ROUNDS
        self._window = self._values[first : first + count]

    @staticmethod
    def log_grids(period: int) -> float:
        """The log of the number of possible alignments, which is fixed without the key."""
        rates = 2 * (_RATES[-1] + 8) * 2 ** (_ROUNDS + 1)
        return math.log(rates * 2 * period * SHIFTS_IN_A_BIN)

    def alignments(self, green: Array) -> Iterator[Alignment]:
        """The best, in either direction. Each next rate moves the window's ends by 1/4 bin."""
        rates = np.concatenate([_RATES, -_RATES]) / 4
        halves = np.tile(green.repeat(2), 2).astype(np.uint8)
        best = np.empty((len(rates), 2), np.int64)
        slide(self._window, rates, halves, np.empty(2 * len(green), np.uint8), best)
        # At low rates many values share a bin, which lets chance do better.
        bins = np.abs(rates) * 2
        merit = (best[:, 0] - len(self._window) / 2) / np.sqrt(1 + 2 * len(self._window) / bins)
        for row in np.argsort(-merit)[:_MOST_REFINED].tolist():
            rough = Alignment(0.0, float(rates[row]), int(best[row, 1]) / 2)
            _, rate, position = _refined(rough, self._values, green, 1.0, _ROUNDS)
            yield Alignment(self._anchor, rate / self._half, position)


# A grid is trusted this much further than it was fitted. Values beyond `_FAR` are left out.
_BEYOND, _FAR = 1.25, 1e6
_MOST_KEYED_TRIALS = 1 << 20


class ScaledColumn(NamedTuple):
    """`values` are distinct and sorted, and count from `centre` in units of `scale`."""

    name: str
    centre: float
    scale: float
    values: Floats
    grids: list[GridEstimate]


def scaled_columns(described: dict[str, ColumnStats], job: Job) -> list[ScaledColumn]:
    def surveyed(name: str) -> ScaledColumn:
        centre, scale = described[name].centre, described[name].scale
        with np.errstate(over="ignore"):
            values = np.unique((described[name].body - centre) / scale)
        values = values[np.abs(values) < _FAR]
        grids = [*find_grids(values), *grids_on_steps(values)]
        return ScaledColumn(name, centre, scale, values, grids)

    names = (name for name, stats in described.items() if 0 < stats.scale < math.inf)
    return list(job.map(surveyed, names))


class _Trial(NamedTuple):
    column: ScaledColumn
    marked_as: str
    period: int = LADDER_PERIOD
    planned: PlannedColumn | None = None


class _Fit(NamedTuple):
    """One trial's best alignment. `log_p` pays for the search within that trial."""

    log_p: float
    alignment: Alignment
    reach: float


# By the folded name whose bits are tried, or None for those of bound columns.
Tests = dict[str | None, list[_Trial]]


def _planned(column: ScaledColumn, planned: PlannedColumn) -> tuple[str | None, _Trial]:
    return name_of_bits(planned), _Trial(column, planned.name, planned.period, planned)


def _without_bands(plan: Plan | None) -> list[PlannedColumn]:
    """A ledger's plan lists bands as columns. This search finds their widths by itself."""
    return [column for column in plan.columns if column.ceiling == math.inf] if plan else []


def _own_tests(columns: Sequence[ScaledColumn], plan: Plan | None) -> Tests:
    namesakes = {fold(planned.name): planned for planned in _without_bands(plan)}
    tests: Tests = {}
    for column in columns:
        unplanned = _Trial(column, column.name)
        trials = {(bits, LADDER_PERIOD): unplanned for bits in (fold(column.name), None)}
        if planned := namesakes.get(fold(column.name)):
            bits, trial = _planned(column, planned)
            trials[bits, trial.period] = trial
        for (bits, _), trial in trials.items():
            tests.setdefault(bits, []).append(trial)
    return tests


def _other_tests(columns: Sequence[ScaledColumn], plan: Plan | None, keys: int) -> Tests:
    """The plan's names on every column, the clearest grids first; and other spellings."""
    tests: Tests = {}
    unbound = [planned for planned in _without_bands(plan) if planned.group is None]
    most = max(1, _MOST_KEYED_TRIALS // keys // max(len(unbound), 1))
    for column in sorted(columns, key=lambda column: -column.grids[0].weight)[:most]:
        for bits, trial in (_planned(column, planned) for planned in unbound):
            tests.setdefault(bits, []).append(trial)
    by_name = {column.name: column for column in columns}
    for spelling, names in likely_spellings(by_name, 4 * keys).items():
        tests.setdefault(fold(spelling), []).extend(_Trial(by_name[n], spelling) for n in names)
    return tests


def _agreement(alignment: Alignment, values: Floats, signs: Array) -> tuple[int, int]:
    """The pairs that lean green, and all that lean."""
    votes = pair_signs(alignment.bins(values), len(signs)) * signs
    return int(np.count_nonzero(votes > 0)), int(np.count_nonzero(votes))


def _column_evidence(trial: _Trial, fit: _Fit, signs: Array, log_p: float) -> ColumnEvidence:
    """The fit is improved for the report alone, after its p-value is settled."""
    (name, centre, scale, values, _), planned = trial.column, trial.planned
    green = green_bins(signs)
    alignment = _refined(fit.alignment, values, green, fit.reach, 5)
    near = alignment.near(values, 32 * fit.reach)
    anchor, rate, position = alignment
    in_units = Alignment(centre + anchor * scale, rate / scale, position)
    grid = planned.grid if planned else nearest_rung(abs(1 / in_units.rate))
    factor, offset = rescaling(in_units, grid, (planned.centre, centre) if planned else None)
    agreeing, pairs = _agreement(alignment, near, signs)
    return ColumnEvidence(
        name=name,
        marked_as=trial.marked_as,
        width=abs(1 / in_units.rate),
        cells=len(near),
        green_share=float(green[alignment.bins(near) % len(green)].mean()),
        pairs=pairs,
        green_pairs=agreeing,
        log10_p=log_p / LN10,
        factor=factor,
        offset=offset,
        is_guessed=planned is None,
    )


class _RescalingDetector(Detector):
    def __init__(self, tests: Tests) -> None:
        self._tests, self.has_tests = tests, bool(tests)

    @abstractmethod
    def _fit(self, trial: _Trial, bits: str | None, key: Key) -> _Fit: ...

    def least_log_p(self) -> float:
        return 0.0  # Whether there are enough values is for the plain test to say.

    def evidence(self, key: Key) -> Evidence:
        shown = []
        for bits, trials in self._tests.items():
            for trial in trials:
                fit = self._fit(trial, bits, key)
                if (log_p := fit.log_p + math.log(len(trials))) < math.log(1e-4):
                    signs = signs_of([key], bits, trial.period)[0]
                    shown.append(_column_evidence(trial, fit, signs, log_p))
        return Evidence(tuple(strongest(shown)))


class SpectralDetector(_RescalingDetector):
    """The grids were found without a key. What is left to seek is their shift and direction."""

    def __init__(
        self, columns: list[ScaledColumn], plan: Plan | None, keys: int, other_names: bool = False
    ) -> None:
        columns = [column for column in columns if column.grids]
        tests = _other_tests(columns, plan, keys) if other_names else _own_tests(columns, plan)
        super().__init__(tests)

    @staticmethod
    def _fits(trial: _Trial) -> list[_Fit]:
        return [
            _Fit(0.0, Alignment(grid.start, direction / grid.width, 0.0), _BEYOND * grid.reach)
            for grid in trial.column.grids
            for direction in (1, -1)
        ]

    def _waves(self, trial: _Trial) -> tuple[Array, Array]:
        values = trial.column.values
        bins = (at.bins(at.near(values, reach)) for _, at, reach in self._fits(trial))
        signs = np.stack([pair_signs(each, trial.period) for each in bins])
        return np.conj(fft.rfft(signs)), np.count_nonzero(signs, axis=1)

    @staticmethod
    def _log_p(best: Array, pairs: Array, period: int) -> Floats:
        """`best` has, for each key and fit, the most pairs that agree less those that do not."""
        agreeing = (pairs + np.rint(best).astype(np.int64)) // 2
        return log_binomial_tail(agreeing, pairs) + math.log(period * len(pairs))

    def _test_log_p(self, bits: str | None, keys: Sequence[Key]) -> Floats:
        trials, least = self._tests[bits], np.zeros(len(keys))
        for period in {trial.period for trial in trials}:
            prepared = [self._waves(trial) for trial in trials if trial.period == period]
            for some in in_batches(len(keys), 8 * period):
                pattern = fft.rfft(signs_of(keys[some], bits, period))[:, None]
                for waves, pairs in prepared:
                    best = fft.irfft(pattern * waves, period).max(axis=2)
                    log_p = self._log_p(best, pairs, period).min(axis=1) + math.log(len(trials))
                    least[some] = np.minimum(least[some], log_p)
        return least

    def log_p(self, keys: Sequence[Key]) -> Floats:
        return combine(np.stack([self._test_log_p(bits, keys) for bits in self._tests], axis=1))

    def _fit(self, trial: _Trial, bits: str | None, key: Key) -> _Fit:
        waves, pairs = self._waves(trial)
        scores = fft.irfft(fft.rfft(signs_of([key], bits, trial.period)) * waves, trial.period)
        log_p = self._log_p(scores.max(axis=1), pairs, trial.period)
        _, alignment, reach = self._fits(trial)[best := int(log_p.argmin())]
        shifted = alignment._replace(position=2.0 * int(scores[best].argmax()))
        return _Fit(float(log_p[best]), shifted, reach)


class SlidingDetector(_RescalingDetector):
    """For a grid that does not show without the key. Each key needs a search of its own."""

    def __init__(self, columns: Sequence[ScaledColumn], plan: Plan | None, job: Job) -> None:
        tests = _own_tests([column for column in columns if len(column.values) >= _FEWEST], plan)
        short = {bits: [t for t in own if t.period <= MOST_PERIOD] for bits, own in tests.items()}
        super().__init__({bits: own for bits, own in short.items() if own})
        self._job = job
        self._fitted: dict[tuple[str, int, str | None, Key], _Fit] = {}

    def _fit(self, trial: _Trial, bits: str | None, key: Key) -> _Fit:
        if (case := (trial.column.name, trial.period, bits, key)) not in self._fitted:
            slider = _WindowSlider(trial.column.values)
            signs = signs_of([key], bits, trial.period)[0]
            alignments = list(slider.alignments(green_bins(signs)))
            near = alignments[0].near(trial.column.values, slider.reach)
            log_p = log_binomial_tail(*np.array([_agreement(p, near, signs) for p in alignments]).T)
            paid = float(log_p.min()) + slider.log_grids(trial.period)
            self._fitted[case] = _Fit(paid, alignments[int(log_p.argmin())], slider.reach)
        return self._fitted[case]

    def log_p(self, keys: Sequence[Key]) -> Floats:
        cases = [(t, bits, key) for key in keys for bits, own in self._tests.items() for t in own]
        list(self._job.map(lambda case: self._fit(*case), cases))
        by_test = [
            min(self._fit(trial, bits, key).log_p for trial in own) + math.log(len(own))
            for key in keys
            for bits, own in self._tests.items()
        ]
        return combine(np.minimum(by_test, 0.0).reshape(len(keys), -1))
