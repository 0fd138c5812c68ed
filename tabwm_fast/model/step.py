"""Steps: the evenly spaced values that a column keeps to, such as cents, quarters or x.99."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from tabwm_kernels.jit import Array, Floats
from tabwm_kernels.method import kinds
from tabwm_kernels.method.bins import EXACT
from tabwm_kernels.method.samples import count_on_steps

MAX_DECIMALS = 22  # The largest power of ten that float64 holds exactly.
FLOAT_KINDS = {"f8": kinds.FLOAT64, "f4": kinds.FLOAT32, "f2": kinds.FLOAT16}
# A few strays, such as an imputed mean, do not rob a column of its step.
NEARLY_ALL = 0.99
USUALLY, MOSTLY = 0.75, 0.5
_DECIMAL_STEPS = np.array([[float(10**decimals), 1, 0] for decimals in range(MAX_DECIMALS + 1)])
_POWERS: list[float] = _DECIMAL_STEPS[:, 0].tolist()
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
        """How many steps make this width; 0 if no whole number does."""
        points = width / self.size
        is_whole = math.isfinite(points) and math.isclose(points, round(points), rel_tol=1e-12)
        return round(points) if is_whole else 0

    def lies_on(self, finer: "Step") -> bool:
        unit = Fraction(10**finer.decimals, 10**self.decimals)
        return (
            (self.tick * unit) % finer.tick == (self.phase * unit - finer.phase) % finer.tick == 0
        )

    def holds(self, values: Floats, dtype: str) -> Array:
        """True for each value on the step."""
        per_step, tick, phase = self.numbers
        nearest = (np.rint((values * per_step - phase) / tick) * tick + phase) / per_step
        on_step: Array = np.abs(nearest.astype(dtype) - values) <= np.abs(values) * 2.0**-50
        return on_step

    def share_of(self, values: Floats, dtype: str) -> float:
        return _shares(values, np.array([self.numbers]), dtype)[0]


def common_step(steps: Sequence[Step]) -> Step | None:
    """The finest step that lies on all of these; or on their decimals, if they never meet."""
    if not steps:
        return None
    coarsest = max(steps, key=lambda step: step.size)
    if all(coarsest.lies_on(step) for step in set(steps)):
        return coarsest
    decimals = min(step.decimals for step in steps)
    if any(step.phase for step in steps):
        return Step(decimals)
    finest = max(step.decimals for step in steps)
    tick = math.lcm(*(step.tick * 10 ** (finest - step.decimals) for step in steps))
    return Step(decimals, tick // 10 ** (finest - decimals))


class Steps(NamedTuple):
    """Nearly all values have at most `decimals`, and lie on `step`. Most lie on `usual` ones."""

    decimals: int | None = None
    step: Step | None = None
    usual: tuple[Step, ...] = ()


def _shares(values: Floats, steps: Floats, dtype: str) -> list[float]:
    counts = count_on_steps(values, steps, FLOAT_KINDS[dtype]).tolist()
    return [count / len(values) for count in counts]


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


def _in_halves(body: Floats, spacing: float, most_decimals: int, dtype: str) -> Step | None:
    """A narrow float holds 1/32 exactly, even where it cannot hold five decimals."""
    probe = _thinned(body, 64)
    for halvings in range(1, min(_FINEST_HALVING, most_decimals) + 1):
        step = Step(halvings, 5**halvings)
        if 4 * spacing <= step.size and step.share_of(probe, dtype) >= 0.85:
            return step if step.share_of(body, dtype) >= NEARLY_ALL else None
    return None


def find_steps(
    body: Floats, non_zero: Floats, sizes: tuple[float, float], distinct: int, dtype: str
) -> Steps:
    """Both samples are sorted, and `body` lacks the spikes. `sizes` are a small and a large one."""
    # A step finer than the type's own spacing is no step: every value lies on it.
    spacing = float(np.spacing(np.array(sizes[0], dtype)))
    exact = sum(sizes[1] * power < EXACT for power in _POWERS)
    candidates = _DECIMAL_STEPS[: min(exact, sum(spacing * power <= 1 for power in _POWERS))]
    shares = _shares(_thinned(body, 64), candidates, dtype)
    likely = (decimals for decimals, share in enumerate(shares) if share >= 0.85)
    decimals = next((d for d in likely if Step(d).share_of(body, dtype) >= NEARLY_ALL), None)

    step = None if decimals is None else Step(decimals)
    if decimals is not None:
        ticked = _with_tick(_thinned(body, 256), decimals, NEARLY_ALL, distinct, dtype)
        step = ticked if ticked == step or ticked.share_of(body, dtype) >= NEARLY_ALL else step
    halved = None if dtype == "f8" else _in_halves(body, spacing, exact - 1, dtype)
    if halved and (step is None or halved.size > step.size):
        step = halved

    if non_zero is body and max(shares, default=0) < MOSTLY / 2:
        return Steps(decimals, step)
    # Near the type's own spacing, or in the tenth digit, a step is chance or an artefact.
    visible = max(4 * spacing, sizes[0] * 1e-9)
    candidates = candidates[: sum(visible * power <= 1 for power in _POWERS)]
    return Steps(decimals, step, _usual_steps(non_zero, step, candidates, distinct, dtype))


def _usual_steps(
    values: Floats, step: Step | None, candidates: Floats, distinct: int, dtype: str
) -> tuple[Step, ...]:
    """Coarser steps that most values lie on, finest first."""
    candidates = candidates[: None if step is None else step.decimals + 1]
    if step and step.decimals and len(values) > 512:
        # Most columns have no such step, which a few values show.
        rough = _shares(_thinned(values, 64), candidates[: step.decimals], dtype)
        if max(rough, default=0) < MOSTLY / 2:
            values = _thinned(values, 256)
    values = _thinned(values, 4096)
    shares = _shares(values, candidates, dtype)
    found = set()
    if usually := [decimals for decimals, share in enumerate(shares) if share >= USUALLY]:
        found |= {_with_tick(values, usually[0], USUALLY, distinct, dtype), Step(usually[0])}
    for decimals, share in enumerate(shares):
        by_chance = step.size * _POWERS[decimals] if step else 0.0
        if share >= max(MOSTLY, by_chance + 0.25):
            found.add(Step(decimals))
            break
    coarser = [s for s in found if step is None or (s.size > step.size and s.lies_on(step))]
    return tuple(sorted(coarser, key=lambda usual: usual.size))
