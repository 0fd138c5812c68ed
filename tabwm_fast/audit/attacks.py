"""Things that happen to a table after it ships. A table here is a matrix, one row per column."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from tabwm_kernels.jit import Array, Floats


class Trial(NamedTuple):
    original: Floats
    marked: Floats
    random: np.random.Generator

    @property
    def rows(self) -> int:
        return int(self.marked.shape[1])

    @property
    def sigma(self) -> Floats:
        return np.asarray(np.nanstd(self.original, axis=1, keepdims=True))

    def some_rows(self, count: float) -> Array:
        """True for that many rows, picked at random."""
        return np.asarray(self.random.permutation(self.rows) < count)

    def some_columns(self, count: float) -> Array:
        return np.asarray(self.random.permutation(len(self.marked)) < count)[:, None]

    def some_cells(self, share: float) -> Array:
        return np.asarray(self.random.random(self.marked.shape) < share)


class Attack(NamedTuple):
    name: str
    values: Callable[[Trial], Floats] = lambda trial: trial.marked
    # The numbers of the rows that come back, in their new order.
    rows: Callable[[Trial], Array] = lambda trial: np.arange(trial.rows)
    only_rescales: bool = False


def _sample(rows: int, trial: Trial) -> Array:
    return np.flatnonzero(trial.some_rows(rows))


def _dilute(share: float, trial: Trial) -> Floats:
    return np.where(trial.some_rows(share * trial.rows), trial.marked, trial.original)


def _keep_columns(share: float, trial: Trial) -> Floats:
    return np.where(trial.some_columns(max(1, share * len(trial.marked))), trial.marked, np.nan)


def _replace(trial: Trial, where: Array) -> Floats:
    """By unmarked values from other rows."""
    return np.where(where, trial.random.permuted(trial.original, axis=1), trial.marked)


def _round_to_digits(digits: int, trial: Trial) -> Floats:
    shift = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(trial.marked))))
    return np.where(trial.marked == 0, 0.0, np.rint(trial.marked * shift) / shift)


def _round_to_decimals(decimals: int, trial: Trial) -> Floats:
    return np.round(trial.marked, decimals)


def _to_quantiles(count: int, trial: Trial) -> Floats:
    """Each value becomes the median of its share of the column."""
    coarse = trial.marked.copy()
    for column in coarse:
        if (known := np.isfinite(column)).any():
            marks = np.quantile(column[known], np.linspace(0, 1, 2 * count + 1))
            column[known] = marks[1::2][marks[2:-1:2].searchsorted(column[known])]
    return coarse


def _standardise(trial: Trial) -> Floats:
    return np.asarray(
        (trial.marked - np.nanmean(trial.marked, axis=1, keepdims=True)) / trial.sigma
    )


def _add_noise(size: float, share: float, trial: Trial) -> Floats:
    noise = trial.random.normal(size=trial.marked.shape) * size * trial.sigma
    return np.asarray(trial.marked + noise * trial.some_cells(share))


def _multiply_by_noise(size: float, trial: Trial) -> Floats:
    return trial.marked * trial.random.normal(1.0, size, trial.marked.shape)


def _on_rows_and_columns() -> Iterator[Attack]:
    yield Attack("shuffle the rows", rows=lambda t: t.random.permutation(t.rows))
    yield Attack("resample the rows", rows=lambda t: t.random.integers(t.rows, size=t.rows))
    yield Attack("delete 10% of rows", rows=lambda t: np.flatnonzero(t.some_rows(0.9 * t.rows)))
    for rows in (1000, 200, 50):
        yield Attack(f"keep {rows} rows", rows=partial(_sample, rows))
    for share in (0.1, 0.01):
        yield Attack(f"dilute to {share:.0%} of rows", partial(_dilute, share))
    yield Attack("keep half the columns", partial(_keep_columns, 0.5))
    yield Attack("keep one column", partial(_keep_columns, 0.0))
    yield Attack("replace two columns", lambda trial: _replace(trial, trial.some_columns(2)))
    yield Attack("replace 10% of cells", lambda trial: _replace(trial, trial.some_cells(0.1)))


def _on_values() -> Iterator[Attack]:
    for decimals in (3, 2, 0):
        yield Attack(f"round to {decimals} decimals", partial(_round_to_decimals, decimals))
    for digits in (6, 4, 2):
        yield Attack(f"round to {digits} digits", partial(_round_to_digits, digits))
    yield Attack("reduce to ten quantiles", partial(_to_quantiles, 10))
    yield Attack("cast to float32", lambda trial: trial.marked.astype(np.float32).astype(float))
    yield Attack("multiply by 100", lambda trial: trial.marked * 100, only_rescales=True)
    yield Attack("multiply by 2.54", lambda trial: trial.marked * 2.54, only_rescales=True)
    yield Attack("standardise", _standardise, only_rescales=True)
    yield Attack("z-scores to 2 decimals", lambda trial: _standardise(trial).round(2))
    for share in (0.5, 0.9):
        yield Attack(f"noise of 0.1 sigma on {share:.0%} of cells", partial(_add_noise, 0.1, share))
    for size in (0.0001, 0.001, 0.01, 0.05, 0.1, 0.2):
        yield Attack(f"noise of {size} sigma on all cells", partial(_add_noise, size, 1.0))
    for size in (0.0001, 0.01, 0.1):
        yield Attack(f"multiply by noise of {size:.2%}", partial(_multiply_by_noise, size))


def attacks() -> list[Attack]:
    return [Attack("none"), *_on_rows_and_columns(), *_on_values()]
