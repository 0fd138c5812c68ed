"""Score rescaled columns against keys: the exact test, on the best of a known number of grids."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from tabwm_fast.job import Job
from tabwm_fast.model.column_stats import Shape
from tabwm_fast.model.grid import LADDER_PERIOD
from tabwm_fast.model.key import Key, fold
from tabwm_fast.model.names import respelled
from tabwm_fast.schemes.bins.detection.grid_estimation import Found, find_grids
from tabwm_fast.schemes.bins.detection.rescaled.placing import (
    Placing,
    green_bins,
    leaning,
    nearest_rung,
    polished,
    rescaling,
)
from tabwm_fast.schemes.bins.detection.rescaled.sliding import MOST_PERIOD, Slider
from tabwm_fast.schemes.bins.detection.rescaled.steps import grids_on_steps
from tabwm_fast.schemes.bins.detection.signs import in_batches, signs_of
from tabwm_fast.schemes.detector import ColumnEvidence, Evidence, Way, strongest
from tabwm_fast.schemes.plan import Plan, PlannedColumn
from tabwm_fast.schemes.statistics import LN10, combine, log_binomial_tail
from tabwm_kernels.jit import Array, Floats

# A grid is trusted this much further than it was fitted. Values beyond `_FAR` are left out.
_BEYOND, _FAR = 1.25, 1e6
_MOST_KEYED_TRIALS = 1 << 20


class Surveyed(NamedTuple):
    """`values` are distinct and sorted, and count from `centre` in units of `scale`."""

    name: str
    centre: float
    scale: float
    values: Floats
    grids: list[Found]


def survey(shapes: dict[str, Shape], job: Job) -> list[Surveyed]:
    def surveyed(name: str) -> Surveyed:
        centre, scale = shapes[name].centre, shapes[name].scale
        with np.errstate(over="ignore"):
            values = np.unique((shapes[name].body - centre) / scale)
        values = values[np.abs(values) < _FAR]
        return Surveyed(name, centre, scale, values, [*find_grids(values), *grids_on_steps(values)])

    return list(job.map(surveyed, (n for n, shape in shapes.items() if 0 < shape.scale < math.inf)))


class _Trial(NamedTuple):
    column: Surveyed
    marked_as: str
    period: int = LADDER_PERIOD
    planned: PlannedColumn | None = None


class _Fit(NamedTuple):
    """`log_p` pays for the search within one trial."""

    log_p: float
    placing: Placing
    reach: float


# By the folded name whose bits are tried, or None for those of bound columns.
Tests = dict[str | None, list[_Trial]]


def _planned(column: Surveyed, planned: PlannedColumn) -> tuple[str | None, _Trial]:
    bits = fold(planned.name) if planned.group is None else None
    return bits, _Trial(column, planned.name, planned.period, planned)


def _own_tests(columns: Sequence[Surveyed], plan: Plan | None) -> Tests:
    namesakes = {fold(planned.name): planned for planned in plan.columns} if plan else {}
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


def _other_tests(columns: Sequence[Surveyed], plan: Plan | None, keys: int) -> Tests:
    """The plan's names on every column, the clearest grids first; and other spellings."""
    tests: Tests = {}
    unbound = [planned for planned in plan.columns if planned.group is None] if plan else []
    most = max(1, _MOST_KEYED_TRIALS // keys // max(len(unbound), 1))
    for column in sorted(columns, key=lambda column: -column.grids[0].weight)[:most]:
        for bits, trial in (_planned(column, planned) for planned in unbound):
            tests.setdefault(bits, []).append(trial)
    by_name = {column.name: column for column in columns}
    for spelling, names in respelled(by_name, 4 * keys).items():
        tests.setdefault(fold(spelling), []).extend(_Trial(by_name[n], spelling) for n in names)
    return tests


def _agreement(placing: Placing, values: Floats, signs: Array) -> tuple[int, int]:
    """The pairs that lean green, and all that lean."""
    votes = leaning(placing.bins(values), len(signs)) * signs
    return int(np.count_nonzero(votes > 0)), int(np.count_nonzero(votes))


def _shown(trial: _Trial, fit: _Fit, signs: Array, log_p: float) -> ColumnEvidence:
    """The fit is improved for the report alone, after its p-value is settled."""
    (name, centre, scale, values, _), planned = trial.column, trial.planned
    green = green_bins(signs)
    placing = polished(fit.placing, values, green, fit.reach, 5)
    near = placing.near(values, 32 * fit.reach)
    in_units = Placing(centre + placing.anchor * scale, placing.rate / scale, placing.position)
    grid = planned.grid if planned else nearest_rung(abs(1 / in_units.rate))
    factor, offset = rescaling(in_units, grid, (planned.centre, centre) if planned else None)
    agreeing, pairs = _agreement(placing, near, signs)
    return ColumnEvidence(
        *(name, trial.marked_as, abs(1 / in_units.rate), len(near)),
        *(float(green[placing.bins(near) % len(green)].mean()), pairs, agreeing, log_p / LN10),
        factor=factor,
        offset=offset,
        is_guessed=planned is None,
    )


class _Rescaled(Way):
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
                    shown.append(_shown(trial, fit, signs, log_p))
        return Evidence(tuple(strongest(shown)))


class Shifted(_Rescaled):
    """The grids were found without a key. What is left to seek is their shift and direction."""

    def __init__(
        self, columns: Sequence[Surveyed], plan: Plan | None, keys: int, other_names: bool = False
    ) -> None:
        columns = [column for column in columns if column.grids]
        super().__init__(
            _other_tests(columns, plan, keys) if other_names else _own_tests(columns, plan)
        )

    @staticmethod
    def _fits(trial: _Trial) -> list[_Fit]:
        return [
            _Fit(0.0, Placing(grid.start, direction / grid.width, 0.0), _BEYOND * grid.reach)
            for grid in trial.column.grids
            for direction in (1, -1)
        ]

    def _waves(self, trial: _Trial) -> tuple[Array, Array]:
        values = trial.column.values
        bins = (
            placing.bins(placing.near(values, reach)) for _, placing, reach in self._fits(trial)
        )
        leans = np.stack([leaning(each, trial.period) for each in bins])
        return np.conj(fft.rfft(leans)), np.count_nonzero(leans, axis=1)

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
        _, placing, reach = self._fits(trial)[best := int(log_p.argmin())]
        shifted = placing._replace(position=2.0 * int(scores[best].argmax()))
        return _Fit(float(log_p[best]), shifted, reach)


class Slid(_Rescaled):
    """For a grid that does not show without the key. Each key needs a search of its own."""

    def __init__(self, columns: Sequence[Surveyed], plan: Plan | None, job: Job) -> None:
        tests = _own_tests([column for column in columns if Slider.suits(column.values)], plan)
        short = {bits: [t for t in own if t.period <= MOST_PERIOD] for bits, own in tests.items()}
        super().__init__({bits: own for bits, own in short.items() if own})
        self._job = job
        self._fitted: dict[tuple[str, int, str | None, Key], _Fit] = {}

    def _fit(self, trial: _Trial, bits: str | None, key: Key) -> _Fit:
        if (case := (trial.column.name, trial.period, bits, key)) not in self._fitted:
            slider, signs = Slider(trial.column.values), signs_of([key], bits, trial.period)[0]
            placings = list(slider.placings(green_bins(signs)))
            near = placings[0].near(trial.column.values, slider.reach)
            log_p = log_binomial_tail(*np.array([_agreement(p, near, signs) for p in placings]).T)
            paid = float(log_p.min()) + slider.log_grids(trial.period)
            self._fitted[case] = _Fit(paid, placings[int(log_p.argmin())], slider.reach)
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
