"""Find a grid with the key, where there are too few rows to find it without.

The values that lie closest together are slid along the green pattern at every rate.
"""

import math
from collections.abc import Iterator

import numpy as np

from tabwm_fast.schemes.bins.detection.rescaled.placing import SHIFTS_IN_A_BIN, Placing, polished
from tabwm_kernels.jit import Array, Floats
from tabwm_kernels.method.sliding import AT_ONCE, slide

_WINDOW, _FEWEST, _RATES, _ROUNDS, _POLISHED = 96, 64, np.arange(16, 12_000), 4, 12
MOST_PERIOD = 8192


class Slider:
    """`reach` bounds the values that are scored."""

    def __init__(self, distinct: Floats) -> None:
        count = min(_WINDOW, len(distinct) // AT_ONCE * AT_ONCE)
        first = int((distinct[count - 1 :] - distinct[: len(distinct) - count + 1]).argmin())
        window = distinct[first : first + count]
        self._anchor, self._half = float(window[0] + window[-1]) / 2, float(np.ptp(window)) / 2
        # In these units every rate is exact, by whichever steps it was reached.
        self._values, self.reach = (distinct - self._anchor) / self._half, self._half * 2**_ROUNDS
        self._window = self._values[first : first + count]

    @staticmethod
    def suits(distinct: Floats) -> bool:
        return len(distinct) >= _FEWEST

    @staticmethod
    def log_grids(period: int) -> float:
        """Every placing lies on a lattice of this size, which is fixed without the key."""
        rates = 2 * (_RATES[-1] + 8) * 2 ** (_ROUNDS + 1)
        return math.log(rates * 2 * period * SHIFTS_IN_A_BIN)

    def placings(self, green: Array) -> Iterator[Placing]:
        """Both ways round. From one rate to the next, the window's ends move a quarter of a bin."""
        rates = np.concatenate([_RATES, -_RATES]) / 4
        halves = np.tile(green.repeat(2), 2).astype(np.uint8)
        best = np.empty((len(rates), 2), np.int64)
        slide(self._window, rates, halves, np.empty(2 * len(green), np.uint8), best)
        # At low rates many values share a bin, which lets chance do better.
        bins = np.abs(rates) * 2
        merit = (best[:, 0] - len(self._window) / 2) / np.sqrt(1 + 2 * len(self._window) / bins)
        for row in np.argsort(-merit)[:_POLISHED].tolist():
            rough = Placing(0.0, float(rates[row]), int(best[row, 1]) / 2)
            _, rate, position = polished(rough, self._values, green, 1.0, _ROUNDS)
            yield Placing(self._anchor, rate / self._half, position)
