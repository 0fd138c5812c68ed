"""The paper's bounds, for normalised columns under its scheme and its chi-squared test."""

import math

from scipy import special

from tabwm_fast.errors import TabwmError

__all__ = ["attack_bound", "least_flips", "max_move", "wasserstein"]


def _require_positive(**counts: int) -> None:
    for name, count in counts.items():
        if not count >= 1:
            raise TabwmError(f"{name} must be at least 1, not {count!r}")


def max_move(m: int) -> float:
    """The L-infinity bound: no cell moves further than this."""
    _require_positive(m=m)
    return 1 / m


def wasserstein(m: int, columns: int) -> float:
    """A bound on every k-Wasserstein distance between the rows before and after marking."""
    _require_positive(columns=columns)
    return math.sqrt(columns) * max_move(m)


def least_flips(rows: int, columns: int, alpha: float = 0.05) -> float:
    """How many cells of a fully marked table must turn red before its p-value can exceed alpha."""
    _require_positive(rows=rows, columns=columns)
    if not 0 < alpha < 1:
        raise TabwmError(f"alpha must be above 0 and below 1, not {alpha!r}")
    cells = rows * columns
    return max(0.0, (cells - math.sqrt(cells * special.chdtri(columns, alpha))) / 2)


def attack_bound(rows: int, columns: int, alpha: float = 0.05) -> tuple[float, float]:
    """The robustness theorem, as a number of cells and a probability.

    If each attacked cell turns red with a chance of at most a half, an attack on no more than that
    many cells fails with at least that probability.
    """
    flips, cells = least_flips(rows, columns, alpha), rows * columns
    return 2 * flips / (1 + cells**-0.25), -math.expm1(-flips / math.sqrt(cells))
