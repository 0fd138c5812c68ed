"""Foresee whether a marked table will give proof, with the key alone and at the default alpha."""

import math
from collections.abc import Callable, Collection, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from tabwm_fast.model.grid import Grid
from tabwm_fast.model.plan import PlannedColumn
from tabwm_kernels.jit import Floats

# One in a million, with a little to spare; and what a name's search of widths costs.
_BITS_FOR_PROOF, _BITS_FOR_SEARCH = 21, 4.5
_AMPLE_BITS = 100


class Marked(NamedTuple):
    """Columns that share green bits, and the evidence that their sample would give, in bits."""

    columns: list[PlannedColumn]
    # Worked out on demand: in most tables, the first column settles the matter.
    bits: Callable[[], float]


def _count_pairs(ordered: Floats, grid: Grid) -> int:
    with np.errstate(over="ignore"):
        pairs = np.floor((ordered - grid.origin) / (2 * grid.width))
    return min(len(pairs), 1) + int(np.count_nonzero(pairs[1:] != pairs[:-1]))


def bits_of(marked: Floats, others: Sequence[Floats | list[float]], grid: Grid) -> float:
    """Pairs of bins with a `marked` value, which are sorted, lean green. The others dilute them."""
    green = _count_pairs(marked, grid)
    by_chance = _count_pairs(np.sort(np.concatenate(others)), grid)
    # Half of those lean red, and one standard deviation more with ordinary bad luck.
    red = min(0.5, (by_chance + math.sqrt(by_chance)) / max(2 * (green + by_chance), 1))
    entropy = -red * math.log2(red) - (1 - red) * math.log2(1 - red) if red else 0.0
    return min(grid.period, green + by_chance) * (1 - entropy)


def gives_proof(parts: Collection[Marked], columns: int = 1) -> bool:
    """As detection combines names, when the table has this many numeric columns."""
    shared, own = 0.0, []
    for part in parts:
        if (own_bits := part.bits()) >= _AMPLE_BITS:
            return True
        if part.columns[0].group is None:
            own.append(own_bits)
        else:
            shared += own_bits
    # The shared bits are tried on every column.
    bits = sorted([shared - math.log2(columns + 1), *own], reverse=True)
    names, best = max(columns + 1, len(bits)), 0.0
    totals = accumulate(
        (each - _BITS_FOR_SEARCH) * math.log(2) for each in bits if each > _BITS_FOR_SEARCH
    )
    for count, total in enumerate(totals, 1):
        size = min(1 << (count - 1).bit_length(), names)
        subsets = math.lgamma(names + 1) - math.lgamma(size + 1) - math.lgamma(names - size + 1)
        tail = (size - 1) * math.log(total + size) - math.lgamma(size)
        best = max(best, total - tail - subsets - math.log(names.bit_length() + 1))
    return best >= _BITS_FOR_PROOF * math.log(2)
