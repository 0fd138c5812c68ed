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
    """Bound the move of any one cell. This is the paper's L-infinity bound.

    Parameters
    ----------
    m : int
        The pairs of bins in one standard deviation.

    Returns
    -------
    float
        The largest move, in standard deviations.

    Raises
    ------
    TabwmError
        If an argument is out of range.

    Examples
    --------
    >>> from tabwm_fast import bounds
    >>> bounds.max_move(1000)
    0.001
    """
    _require_positive(m=m)
    return 1 / m


def wasserstein(m: int, columns: int) -> float:
    """Bound every k-Wasserstein distance between the rows before and after marking.

    Parameters
    ----------
    m : int
        The pairs of bins in one standard deviation.
    columns : int
        The marked columns.

    Returns
    -------
    float
        The largest distance, in standard deviations.

    Raises
    ------
    TabwmError
        If an argument is out of range.

    Examples
    --------
    >>> from tabwm_fast import bounds
    >>> bounds.wasserstein(1000, columns=4)
    0.002
    """
    _require_positive(columns=columns)
    return math.sqrt(columns) * max_move(m)


def least_flips(rows: int, columns: int, alpha: float = 0.05) -> float:
    """Count the cells that must leave their green bins before the mark can be missed.

    Parameters
    ----------
    rows : int
        The table's rows.
    columns : int
        Its marked columns.
    alpha : float, default 0.05
        The largest p-value that counts as proof.

    Returns
    -------
    float
        That number of cells, for a table in which every cell is marked.

    Raises
    ------
    TabwmError
        If an argument is out of range.

    Examples
    --------
    >>> from tabwm_fast import bounds
    >>> round(bounds.least_flips(rows=1000, columns=10))
    4786
    """
    _require_positive(rows=rows, columns=columns)
    if not 0 < alpha < 1:
        raise TabwmError(f"alpha must be above 0 and below 1, not {alpha!r}")
    cells = rows * columns
    return max(0.0, (cells - math.sqrt(cells * special.chdtri(columns, alpha))) / 2)


def attack_bound(rows: int, columns: int, alpha: float = 0.05) -> tuple[float, float]:
    """Apply the paper's theorem on robustness.

    It assumes that each attacked cell leaves its green bin with a chance of at most a half.

    Parameters
    ----------
    rows : int
        The table's rows.
    columns : int
        Its marked columns.
    alpha : float, default 0.05
        The largest p-value that counts as proof.

    Returns
    -------
    cells : float
        An attack on no more cells than this fails,
    probability : float
        with at least this probability.

    Raises
    ------
    TabwmError
        If an argument is out of range.

    Examples
    --------
    >>> from tabwm_fast import bounds
    >>> cells, probability = bounds.attack_bound(rows=1000, columns=10)
    >>> round(cells), probability > 0.999
    (8702, True)
    """
    flips, cells = least_flips(rows, columns, alpha), rows * columns
    return 2 * flips / (1 + cells**-0.25), -math.expm1(-flips / math.sqrt(cells))
