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
    def sigma(self) -> Floats:
        return np.asarray(np.nanstd(self.original, axis=1, keepdims=True))

    def some_rows(self, count: float) -> Array:
        """True for that many rows, picked at random."""
        return np.asarray(self.random.permutation(self.marked.shape[1]) < count)


Attack = Callable[[Trial], Floats]


def _sample(rows: int, trial: Trial) -> Floats:
    return trial.marked[:, trial.some_rows(rows)]


def _dilute(share: float, trial: Trial) -> Floats:
    return np.where(trial.some_rows(share * trial.marked.shape[1]), trial.marked, trial.original)


def _keep_columns(share: float, trial: Trial) -> Floats:
    count = len(trial.marked)
    kept = trial.random.permutation(count) < max(1, share * count)
    return np.where(kept[:, None], trial.marked, np.nan)


def _round_to_digits(digits: int, trial: Trial) -> Floats:
    shift = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(trial.marked))))
    return np.where(trial.marked == 0, 0.0, np.rint(trial.marked * shift) / shift)


def _standardise(trial: Trial) -> Floats:
    return np.asarray(
        (trial.marked - np.nanmean(trial.marked, axis=1, keepdims=True)) / trial.sigma
    )


def _add_noise(size: float, share: float, trial: Trial) -> Floats:
    noise = trial.random.normal(size=trial.marked.shape) * size * trial.sigma
    return np.asarray(trial.marked + noise * (trial.random.random(noise.shape) < share))


def _multiply_by_noise(size: float, trial: Trial) -> Floats:
    return trial.marked * trial.random.normal(1.0, size, trial.marked.shape)


def _round_to_decimals(decimals: int, trial: Trial) -> Floats:
    return np.round(trial.marked, decimals)


def attacks() -> Iterator[tuple[str, Attack]]:
    yield "none", lambda trial: trial.marked
    for rows in (1000, 200, 50):
        yield f"keep {rows} rows", partial(_sample, rows)
    for share in (0.1, 0.01):
        yield f"dilute to {share:.0%} of rows", partial(_dilute, share)
    yield "keep half the columns", partial(_keep_columns, 0.5)
    yield "keep one column", partial(_keep_columns, 0.0)
    for decimals in (3, 2, 0):
        yield f"round to {decimals} decimals", partial(_round_to_decimals, decimals)
    for digits in (6, 4, 2):
        yield f"round to {digits} digits", partial(_round_to_digits, digits)
    yield "cast to float32", lambda trial: trial.marked.astype(np.float32).astype(float)
    yield "multiply by 100", lambda trial: trial.marked * 100
    yield "multiply by 2.54", lambda trial: trial.marked * 2.54
    yield "standardise", _standardise
    for share in (0.5, 0.9):
        yield f"noise of 0.1 sigma on {share:.0%} of cells", partial(_add_noise, 0.1, share)
    for size in (0.0001, 0.001, 0.01, 0.05):
        yield f"noise of {size} sigma on all cells", partial(_add_noise, size, 1.0)
    for size in (0.0001, 0.01):
        yield f"multiply by noise of {size:.2%}", partial(_multiply_by_noise, size)
