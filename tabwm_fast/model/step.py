"""Steps: the evenly spaced values that a column keeps to, such as cents, quarters or x.99."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tabwm_kernels.arrays import Array, Floats
from tabwm_kernels.method import kinds
from tabwm_kernels.method.column_stats import count_on_steps
from tabwm_kernels.method.rule import EXACT

MAX_DECIMALS = 22  # The largest power of ten that float64 holds exactly.
FLOAT_KINDS = {"f8": kinds.FLOAT64, "f4": kinds.FLOAT32, "f2": kinds.FLOAT16}
# A few stray values, such as an imputed mean, do not stop a column from having a step.
NEARLY_ALL = 0.99
USUALLY, MOSTLY = 0.75, 0.5
# How far a value on a step may lie from it, as a share of itself: after arithmetic, which leaves
# 0.1 + 0.2 a last digit away from 0.3; and after it passed through float32.
LAST_DIGIT, THROUGH_FLOAT32 = 2.0**-50, 2.0**-22
_DECIMAL_STEPS = np.array([[float(10**decimals), 1, 0] for decimals in range(MAX_DECIMALS + 1)])
_POWERS: list[float] = _DECIMAL_STEPS[:, 0].tolist()
_LEAST_TICKS = np.array([(1.0, tick, phase) for tick in (2, 5) for phase in range(tick)])
_FINEST_HALVING = 8


@dataclass(frozen=True)
class Step:
    """The values (k × tick + phase) ÷ 10^decimals, for every whole k."""

    decimals: int
    tick: int = 1
    phase: int = 0

    @property
    def size(self) -> float:
        return self.tick / _POWERS[self.decimals]

    @property
    def numbers(self) -> tuple[float, float, float]:
        return _POWERS[self.decimals], float(self.tick), float(self.phase)

    def points_in(self, width: float) -> int:
        """The number of steps in this width; 0 if that is not a whole number."""
        points = width / self.size
        is_whole = math.isfinite(points) and math.isclose(points, round(points), rel_tol=1e-12)
        return round(points) if is_whole else 0

    def lies_on(self, finer: "Step") -> bool:
        own, other = 10**finer.decimals, 10**self.decimals
        offset, spacing = self.phase * own - finer.phase * other, finer.tick * other
        return bool(self.tick * own % spacing == offset % spacing == 0)

    def meets(self, other: "Step") -> bool:
        """Whether any value lies on both."""
        own, others = 10**other.decimals, 10**self.decimals
        spacing = math.gcd(self.tick * own, other.tick * others)
        return bool((self.phase * own - other.phase * others) % spacing == 0)

    def holds(self, values: Floats, dtype: str, tolerance: float = LAST_DIGIT) -> Array:
        """True for each value on the step, within this share of itself."""
        per_step, tick, phase = self.numbers
        with np.errstate(all="ignore"):
            nearest = (np.rint((values * per_step - phase) / tick) * tick + phase) / per_step
            on_step: Array = np.abs(nearest.astype(dtype) - values) <= np.abs(values) * tolerance
        return on_step

    def share_of(self, values: Floats, dtype: str) -> float:
        return _shares(values, np.array([self.numbers]), dtype)[0]


def spacing_at(size: float, dtype: str) -> float:
    """The gap between a float type's values of this size."""
    return math.ulp(size) if dtype == "f8" else float(np.spacing(np.array(size, dtype)))


def common_step(steps: Sequence[Step]) -> Step | None:
    """The finest step that lies on all of these; or on their decimals, if they never meet."""
    if not steps:
        return None
    coarsest = max(steps, key=lambda step: step.size)
    if all(step is coarsest or coarsest.lies_on(step) for step in steps):
        return coarsest
    decimals = min(step.decimals for step in steps)
    if any(step.phase for step in steps):
        return Step(decimals)
    finest = max(step.decimals for step in steps)
    tick = math.lcm(*(step.tick * 10 ** (finest - step.decimals) for step in steps))
    return Step(decimals, tick // 10 ** (finest - decimals))


class ColumnSteps(NamedTuple):
    """Nearly all values have at most `decimals`, and lie on `step`. Most lie on `usual` steps."""

    decimals: int | None = None
    step: Step | None = None
    usual: tuple[Step, ...] = ()


def _shares(values: Floats, steps: Floats, dtype: str) -> list[float]:
    count_on_steps(values, steps, FLOAT_KINDS[dtype], counts := np.empty(len(steps), np.int64))
    return [count / len(values) for count in counts.tolist()]


def _thinned(values: Floats, count: int) -> Floats:
    return np.ascontiguousarray(values[:: max(1, len(values) // count)])


def _with_tick(values: Floats, decimals: int, share: float, distinct: int, dtype: str) -> Step:
    """The coarsest tick, made of twos and fives, that this share of the sorted values lies on."""
    per_step, tick, phase = _POWERS[decimals], 1, 0
    span = min((values[-1] - values[0]) * per_step, EXACT)
    for prime in (2, 5):
        # Among few values, many would share a tick by chance, and any two share a phase.
        needed = share if share == NEARLY_ALL else max(share, 1 / prime + 2.5 / math.sqrt(distinct))
        while tick * prime <= span:
            phases = range(phase, tick * prime if distinct >= 12 else 1, tick)
            shares = _shares(values, np.array([(per_step, tick * prime, p) for p in phases]), dtype)
            if max(shares) < needed:
                break
            tick, phase = tick * prime, phases[shares.index(max(shares))]
    return Step(decimals, tick, phase)


def _may_have_a_tick(values: Floats, decimals: int, dtype: str) -> bool:
    steps = _LEAST_TICKS * (_POWERS[decimals], 1, 1)
    return max(_shares(_thinned(values, 128), steps, dtype)) > 0.62


def _binary_step(body: Floats, spacing: float, most_decimals: int, dtype: str) -> Step | None:
    """A step of 1/2, 1/4, ... A narrow float holds 1/32 exactly, but not five decimals."""
    probe = _thinned(body, 64)
    for halvings in range(1, min(_FINEST_HALVING, most_decimals) + 1):
        step = Step(halvings, 5**halvings)
        if 4 * spacing <= step.size and step.share_of(probe, dtype) >= 0.85:
            return step if step.share_of(body, dtype) >= NEARLY_ALL else None
    return None


def find_steps(
    body: Floats, non_zero: Floats, sizes: tuple[float, float], distinct: int, dtype: str
) -> ColumnSteps:
    """Find the steps in a column's samples, which are sorted. `body` lacks the spikes.

    `sizes` are the magnitudes of a small value and of a large one.
    """
    # A step finer than the type's own spacing is no step: every value lies on it.
    spacing = spacing_at(sizes[0], dtype)
    exact = bisect_left(_POWERS, EXACT, key=sizes[1].__mul__)
    candidates = _DECIMAL_STEPS[: min(exact, bisect_right(_POWERS, 1.0, key=spacing.__mul__))]
    shares = _shares(_thinned(body, 64), candidates, dtype)
    likely = (decimals for decimals, share in enumerate(shares) if share >= 0.85)
    decimals = next((d for d in likely if Step(d).share_of(body, dtype) >= NEARLY_ALL), None)

    step = None if decimals is None else Step(decimals)
    # Most columns have no step but their decimals, which a few values show.
    rough = shares if non_zero is body else _shares(_thinned(non_zero, 64), candidates, dtype)
    is_plain = max(rough[:decimals], default=0) < MOSTLY / 2
    if decimals is not None and (not is_plain or _may_have_a_tick(body, decimals, dtype)):
        is_plain = False
        ticked = _with_tick(_thinned(body, 256), decimals, NEARLY_ALL, distinct, dtype)
        step = ticked if ticked == step or ticked.share_of(body, dtype) >= NEARLY_ALL else step
    halved = None if dtype == "f8" else _binary_step(body, spacing, exact - 1, dtype)
    if halved and (step is None or halved.size > step.size):
        step = halved

    if is_plain:
        return ColumnSteps(decimals, step)
    # Near the type's own spacing, or in the tenth digit, a step is chance or an artefact.
    visible = max(4 * spacing_at(sizes[1], dtype), sizes[0] * 1e-9)
    most = min(bisect_right(_POWERS, 1.0, key=visible.__mul__), 1 + (step.decimals if step else 99))
    samples = _thinned(non_zero, 4096), _thinned(body, 4096)
    proposed = _likely_steps(*samples, candidates[:most], distinct, dtype)
    return ColumnSteps(decimals, step, _significant_steps(proposed, samples[0], step, dtype))


def _likely_steps(
    values: Floats, body: Floats, candidates: Floats, distinct: int, dtype: str
) -> set[Step]:
    """Candidates for the usual steps: the fewest decimals that fit most of the values."""
    found = set()
    for share, sample in ((MOSTLY, values), (USUALLY, body)):
        shares = _shares(sample, candidates, dtype)
        if enough := [decimals for decimals, each in enumerate(shares) if each >= share]:
            found.add(Step(enough[0]))
            if share == USUALLY:
                found.add(_with_tick(body, enough[0], USUALLY, distinct, dtype))
    return found


def _significant_steps(
    proposed: set[Step], values: Floats, step: Step | None, dtype: str
) -> tuple[Step, ...]:
    """Keep the steps that hold more values than chance or a coarser step would explain.

    The finest comes first, and each of the others lies on the one before it.
    """
    kept: list[Step] = []
    for usual in sorted(proposed, key=lambda each: -each.size):
        is_nested = (not step or usual.lies_on(step)) and (not kept or kept[0].lies_on(usual))
        by_chance = step.size / usual.size if step else 0.0
        on_it = usual.holds(values, dtype)
        # Three in four products of whole numbers are even, which makes no step.
        needed = max(MOSTLY, by_chance + 0.4)
        if usual == Step(0) and kept:  # Whole numbers stay whole, even if most are also round.
            needed = 0.0
        if is_nested and by_chance < 1 and on_it.any() and on_it.mean() >= needed:
            kept, values = [usual, *kept], values[~on_it]
    return tuple(kept)


# Each step that a minority may lie on, coarsest first, and a finer one that shows what is chance.
_MINOR_STEPS = [
    *((Step(0, 10 * tick), Step(0, tick)) for tick in (100, 10, 1)),
    (Step(0), Step(1)),
    (Step(2, 100, 99), Step(2, 10, 9)),
    (Step(2, 100, 95), Step(2, 10, 5)),
    (Step(1, 5), Step(1)),
    (Step(2, 25), Step(2, 5)),
    (Step(1), Step(2)),
    (Step(2, 5), Step(2)),
    *((Step(decimals), Step(decimals + 1)) for decimals in range(2, 5)),
]
_MINOR_NUMBERS = np.array([step.numbers for pair in _MINOR_STEPS for step in pair])
# Products of whole numbers end in zero with 3.3 times the odds of chance, which makes no step.
_LEAST_ODDS_RATIO = 4
_LEAST_SHARE = 0.015
# By Chernoff's bound, chance gives such a share less than once in e to this power.
_LEAST_SURPRISE = 9


def _stands_out(
    coarse: Step, finer: Step, others: list[Step], values: Floats, step: Step | None, dtype: str
) -> bool:
    """Whether, of the values on `finer` but on none of the `others`, too many lie on `coarse`."""
    per_step, tick, phase = finer.numbers
    points = (np.arange(1, 101) * tick + phase) / per_step
    points = points[step.holds(points, "f8")] if step else points
    found = values[finer.holds(values, dtype)]
    for other in others:
        points, found = points[~other.holds(points, "f8")], found[~other.holds(found, dtype)]
    is_on = coarse.holds(found, dtype)
    if not len(points) or np.count_nonzero(is_on) < _LEAST_SHARE * len(values):
        return False
    chance, share = float(coarse.holds(points, "f8").mean()), float(is_on.mean())
    if not 0 < chance < 1 or share * (1 - chance) < _LEAST_ODDS_RATIO * chance * (1 - share):
        return False
    # A few popular values may lie on any step by chance, so ties count for less.
    weights = np.unique(found, return_counts=True)[1] / len(found)
    divergence = share * math.log(share / chance)
    divergence += (1 - share) * math.log((1 - share) / (1 - chance)) if share < 1 else 0.0
    return divergence / float(np.square(weights).sum()) > _LEAST_SURPRISE


def find_minor_steps(
    body: Floats, step: Step | None, usual: tuple[Step, ...], dtype: str
) -> tuple[Step, ...]:
    """The steps, besides the `usual` ones, that hold far more of the sorted values than by chance.

    Such as yen among dollars, or prices that end in .99. The finest comes first.
    """
    values, kept = _thinned(body, 4096), list(usual)
    shares = _shares(_thinned(values, 1024), _MINOR_NUMBERS, dtype)
    # Near the type's own spacing, every value lies on a step.
    visible = 16 * spacing_at(float(np.median(np.abs(values))), dtype)
    for (coarse, finer), on_coarse, on_finer in zip(
        _MINOR_STEPS, shares[::2], shares[1::2], strict=True
    ):
        is_likely = on_coarse > max(_LEAST_SHARE / 2, 1.3 * on_finer * finer.size / coarse.size)
        if not is_likely or coarse in kept or coarse.size < visible:
            continue
        if step and (coarse.size <= step.size or not coarse.lies_on(step)):
            continue
        # A value on two kept steps must end on both, so their common values must be kept too.
        crossing = (k for k in kept if k.meets(coarse) and not coarse.lies_on(k))
        if any(common_step([coarse, other]) not in kept for other in crossing):
            continue
        coarser = [other for other in kept if other.size >= coarse.size]
        if _stands_out(coarse, finer, coarser, values, step, dtype):
            kept.append(coarse)
    return tuple(reversed(kept[len(usual) :]))
