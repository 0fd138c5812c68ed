"""Score the sums against keys.

A trial has a weight for each pair of bins, fixed without the key. Its score is their sum, each with
the sign of its green bit. Trials on different names' bits may be added up as one longer trial.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tabwm_fast.model.key import Key, fold
from tabwm_fast.schemes.bins.detection.original.sums import ColumnSums, Guess, step_of
from tabwm_fast.schemes.bins.detection.signs import in_batches, signs_of
from tabwm_fast.schemes.detector import ColumnEvidence, Evidence, Way, strongest
from tabwm_fast.schemes.statistics import LN10, combine, log_signed_sum_tail
from tabwm_kernels.jit import Array, Floats

Part = tuple[ColumnSums, Guess]
# The values of m that are tried for all columns at once.
_LEVELS = 2 ** np.arange(0, 17, 1 / 3)


class _Trial(NamedTuple):
    # A folded name, or None for the bits of bound columns.
    bits: str | None
    parts: list[Part]
    weights: Array


def _weights(parts: Sequence[Part]) -> Array:
    """A sum is half the log odds of its bit. This is the bit's mean, which no heavy pair swamps."""
    total = np.zeros(max(guess.grid.period for _, guess in parts), np.float32)
    for column, guess in parts:
        total[: guess.grid.period] += column.sums[guess]
    return np.tanh(total)


def _bits_of(part: Part) -> str | None:
    return None if part[1].is_squeezed else fold(part[0].name)


def _redraw_at(column: ColumnSums, m: float) -> Guess | None:
    """The widest that stays within the column's scale / m, as a plan would choose it."""
    budget = column.shape.scale / m + step_of(column.shape)
    fitting = (
        guess
        for guess in column.unplanned
        if not guess.is_squeezed and 2 * guess.grid.width <= budget
    )
    return max(fitting, key=lambda guess: guess.grid.width, default=None)


class Compared(Way):
    def __init__(self, columns: Sequence[ColumnSums]) -> None:
        self._trials: list[_Trial] = []
        columns = [column for column in columns if column.cells]
        unplanned = [(column, guess) for column in columns for guess in column.unplanned]
        single = {part: at for part in unplanned if (at := self._add([part])) is not None}
        for grid in dict.fromkeys(guess.grid for _, guess in single if guess.is_squeezed):
            if len(pool := [p for p in single if p[1].is_squeezed and p[1].grid == grid]) > 1:
                self._add(pool)
        self._by_bits = self._grouped()
        self._levels = self._list_levels(single)
        plans = zip(*([(c, guess) for guess in c.planned] for c in columns), strict=True)
        given, *likely = [tuple((c, g) for c, g in plan if g) for plan in plans] or [()]
        self._given = list(filter(None, [self._add_plan(given)]))
        self._likely = list(filter(None, map(self._add_plan, dict.fromkeys(likely))))
        self._squares = np.array([np.square(t.weights, dtype=float).sum() for t in self._trials])
        self.has_tests = bool(self._trials)

    def _add(self, parts: list[Part]) -> int | None:
        """Weights that add up to less than one bit could only raise the cost of the search."""
        if (weights := _weights(parts)) @ weights < 1:
            return None
        self._trials.append(_Trial(_bits_of(parts[0]), parts, weights))
        return len(self._trials) - 1

    def _add_plan(self, parts: Sequence[Part]) -> list[int]:
        by_bits: dict[str | None, list[Part]] = {}
        for part in parts:
            by_bits.setdefault(_bits_of(part), []).append(part)
        return [at for at in map(self._add, by_bits.values()) if at is not None]

    def _grouped(self) -> dict[str | None, list[int]]:
        by_bits: dict[str | None, list[int]] = {}
        for at, trial in enumerate(self._trials):
            by_bits.setdefault(trial.bits, []).append(at)
        return by_bits

    def _list_levels(self, single: dict[Part, int]) -> list[list[int]]:
        # One column for each name's bits. Whole numbers are marked only on request.
        by_name = {fold(column.name): column for column, _ in single}.values()
        columns = [column for column in by_name if not column.shape.is_whole] or list(by_name)
        levels = []
        for m in _LEVELS.tolist():
            parts = ((c, guess) for c in columns if (guess := _redraw_at(c, m)))
            levels.append(tuple(single[part] for part in parts if part in single))
        return [list(level) for level in dict.fromkeys(levels) if level]

    def _scores(self, keys: Sequence[Key]) -> Floats:
        scores = np.empty((len(keys), len(self._trials)))
        for bits, own in self._grouped().items():
            length = max(len(self._trials[at].weights) for at in own)
            weights = np.zeros((len(own), length), np.float32)
            for row, at in zip(weights, own, strict=True):
                row[: len(self._trials[at].weights)] = self._trials[at].weights
            for some in in_batches(len(keys), length):
                scores[some, own] = signs_of(keys[some], bits, length) @ weights.T
        return scores

    def _log_p_of(self, scores: Floats, sums: Sequence[Sequence[int]]) -> Floats:
        """Of each sum of trials, paying for their number."""
        z = [scores[:, own].sum(axis=1) / math.sqrt(self._squares[own].sum()) for own in sums]
        return np.minimum(log_signed_sum_tail(np.stack(z, axis=1)) + math.log(len(sums)), 0.0)

    def _log_p(self, keys: Sequence[Key]) -> Floats:
        scores, nothing = self._scores(keys), np.zeros(len(keys))

        def best(sums: Sequence[Sequence[int]]) -> Floats:
            return self._log_p_of(scores, sums).min(axis=1) if sums else nothing

        by_bits = {bits: best([[at] for at in own]) for bits, own in self._by_bits.items()}
        tests = [
            best(self._given),
            best(self._likely),
            combine(np.stack([best(self._levels), by_bits.get(None, nothing)], axis=1)),
            combine(np.stack([*by_bits.values()] or [nothing], axis=1)),
        ]
        return np.asarray(np.minimum(np.min(tests, axis=0) + math.log(len(tests)), 0.0))

    def log_p(self, keys: Sequence[Key]) -> Floats:
        batches = in_batches(len(keys), len(self._trials))
        return np.concatenate([self._log_p(keys[some]) for some in batches])

    def _shown(self, part: Part, key: Key, searched: int) -> ColumnEvidence | None:
        (column, guess), weights = part, _weights([part])
        signed = signs_of([key], _bits_of(part), len(weights))[0] * weights.astype(float)
        if not (column.line and (pairs := int(np.count_nonzero(signed)))):
            return None
        green, z = int(np.count_nonzero(signed > 0)), signed.sum() / np.linalg.norm(signed)
        log_p = min(0.0, float(log_signed_sum_tail(z)) + math.log(searched))
        return ColumnEvidence(
            *(
                column.suspect,
                column.name,
                guess.grid.width * abs(column.line.factor),
                column.cells,
            ),
            *(green / pairs, pairs, green, log_p / LN10),
            factor=column.line.factor,
            offset=column.line.offset,
        )

    def evidence(self, key: Key) -> Evidence:
        """Each column on the grid that the best plan or m gives it, unless another is clear."""
        scores = self._scores([key])
        sums = [*self._given, *self._likely, *self._levels]
        likeliest = sums[int(self._log_p_of(scores, sums).argmin())] if sums else []
        tried = [(part, 1) for at in likeliest for part in self._trials[at].parts]
        for own in self._by_bits.values():
            log_p = self._log_p_of(scores, [[at] for at in own])[0]
            clear = [self._trials[own[i]].parts for i in np.flatnonzero(log_p < math.log(1e-3))]
            tried += [(parts[0], len(own)) for parts in clear if len(parts) == 1]
        shown = (self._shown(part, key, searched) for part, searched in tried)
        return Evidence(tuple(strongest(filter(None, shown))))
