"""What a sample says about a column: its spikes, its scale and its decimals."""

from typing import NamedTuple

import numpy as np

from tabwm_kernels.jit import Floats
from tabwm_kernels.method.bins import EXACT

MAX_DECIMALS = 22  # The largest power of ten that float64 holds exactly.
_POWERS = np.array([float(10**decimals) for decimals in range(MAX_DECIMALS + 1)])
# A few strays, such as an imputed mean, do not rob a column of its step.
_SHARE_ON_STEP = 0.99


class Shape(NamedTuple):
    """`body` is the sorted sample without spikes and zeros: the values that a mark may move."""

    body: Floats
    spikes: list[float]
    centre: float
    scale: float
    typical_size: float
    large_size: float
    # None for a column whose values lie on no step.
    decimals: int | None
    is_whole: bool
    # The chance that two non-zero cells are equal.
    tie_chance: float


def _quantile(ordered: Floats, share: float) -> float:
    position = share * (len(ordered) - 1)
    below = int(position)
    weight = position - below
    return float(ordered[below]) * (1 - weight) + float(ordered[below + (weight > 0)]) * weight


def _split_off_spikes(ordered: Floats) -> tuple[Floats, list[float], float]:
    """A spike is far more common than the usual value, and is 1% of the column or its extreme."""
    changes = ordered[1:] != ordered[:-1]
    if changes.all():
        return ordered, [], 0.0
    starts = np.flatnonzero(np.append(True, changes))
    counts = np.diff(starts, append=len(ordered))
    non_zero = counts[ordered[starts] != 0].astype(float)
    tie_chance = float(np.sum(non_zero * (non_zero - 1)) / max(non_zero.sum() ** 2, 1))
    usual = np.partition(counts, (len(counts) - 1) // 2)[(len(counts) - 1) // 2]
    notable = counts >= len(ordered) / 100
    notable[[0, -1]] = True
    is_spike = (counts >= 5) & ((notable & (counts >= 5 * usual)) | (counts > 0.6 * len(ordered)))
    if not is_spike.any():
        return ordered, [], tie_chance
    return ordered[np.repeat(~is_spike, counts)], ordered[starts[is_spike]].tolist(), tie_chance


def _share_on_step(values: Floats, per_step: Floats, dtype: str) -> Floats:
    steps = np.rint(values * per_step)
    error = np.abs((steps / per_step).astype(dtype, copy=False) - values)
    # Arithmetic leaves 0.1 + 0.2 a last digit away from 0.3.
    tolerance = np.where(np.abs(steps) < 2.0**40, np.abs(values) * 2.0**-50, 0.0)
    share: Floats = np.mean(error <= tolerance, axis=-1)
    return share


def _find_decimals(body: Floats, sizes: Floats, dtype: str) -> int | None:
    small, large = _quantile(sizes, 0.1), _quantile(sizes, 0.99)
    # A step finer than the type's own spacing is no step: every value lies on it.
    spacing = float(np.spacing(np.array(small, dtype)))
    powers = _POWERS[(large * _POWERS < EXACT) & (spacing * _POWERS <= 1)]
    probe = body[:: max(1, len(body) // 64)]
    for decimals in np.flatnonzero(_share_on_step(probe, powers[:, None], dtype) >= 0.85):
        if _share_on_step(body, powers[decimals], dtype) >= _SHARE_ON_STEP:
            return int(decimals)
    return None


def describe(sample: Floats, dtype: str | None = "f8") -> Shape:
    """`dtype` is the float type that the values were stored in. Without it, no step is sought."""
    rest, spikes, tie_chance = _split_off_spikes(np.sort(sample))
    body = rest[rest != 0]
    spikes = [spike for spike in spikes if spike != 0]
    if not len(body):
        return Shape(body, spikes, 0.0, 0.0, 0.0, 0.0, None, False, tie_chance)
    # Two sorted runs, which a stable sort merges in one pass.
    sizes = np.sort(np.abs(body[:: max(1, len(body) // 4096)]), kind="stable")
    largest = max(-float(rest[0]), float(rest[-1]))
    with np.errstate(all="ignore"):
        # Dividing first keeps the squares of huge and tiny values in range.
        sigma = float(np.std(rest / largest)) * largest
        decimals = _find_decimals(body, sizes, dtype) if dtype else None
    spread = (_quantile(rest, 0.75) - _quantile(rest, 0.25)) / 1.349
    return Shape(
        body,
        spikes,
        centre=_quantile(rest, 0.5),
        scale=min(sigma, spread) if spread > 0 else sigma,
        typical_size=_quantile(sizes, 0.5),
        large_size=_quantile(sizes, 0.99),
        decimals=decimals,
        is_whole=decimals == 0 or bool(np.mean(sizes == np.rint(sizes)) >= _SHARE_ON_STEP),
        tie_chance=tie_chance,
    )
