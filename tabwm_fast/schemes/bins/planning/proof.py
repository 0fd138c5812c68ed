"""Foresee whether a marked table will give proof, with the key alone and at the default alpha."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np

from tabwm_fast.model.column_stats import ColumnInfo
from tabwm_fast.model.grid import Grid
from tabwm_fast.schemes.drift import RefusingMonitor, rows_in, sample_of
from tabwm_fast.schemes.plan import Plan, PlannedColumn, groups_of, outlook_of
from tabwm_kernels.arrays import Floats
from tabwm_kernels.method.cells import AnyCells

# The bits of evidence that the key alone needs at an alpha of 1e-6, with some to spare; and the
# bits that trying a name's widths costs.
_BITS_FOR_PROOF, _BITS_FOR_SEARCH = 22, 4.5
_AMPLE_BITS = 100
MAY_BE_TOO_SMALL = (
    "the table may be too small to give proof: few distinct values can be marked. Check the copy"
    " with `tabwm detect`, or mark more rows or columns"
)


class PlannedGroup(NamedTuple):
    """Columns that share green bits, and the evidence that their sample would give, in bits."""

    columns: list[PlannedColumn]
    # Worked out on demand: in most tables, the first column settles the matter.
    bits: Callable[[], float]
    # Each column as the planner saw it.
    info: Sequence[ColumnInfo] = ()


def _count_pairs(ordered: Floats, grid: Grid) -> int:
    with np.errstate(over="ignore"):
        pairs = np.floor((ordered - grid.origin) / (2 * grid.width))
    return min(len(pairs), 1) + int(np.count_nonzero(pairs[1:] != pairs[:-1]))


def bits_of(marked: Floats, others: Sequence[Floats | list[float]], grid: Grid) -> float:
    """The evidence to expect. Pairs with a sorted `marked` value lean green; the rest dilute it."""
    green = _count_pairs(marked, grid)
    by_chance = _count_pairs(np.sort(np.concatenate(others)), grid)
    # Half of those lean red, and one standard deviation more with ordinary bad luck.
    red = min(0.5, (by_chance + math.sqrt(by_chance)) / max(2 * (green + by_chance), 1))
    entropy = -red * math.log2(red) - (1 - red) * math.log2(1 - red) if red else 0.0
    return min(grid.period, green + by_chance) * (1 - entropy)


def _with_bad_luck(bits: float) -> float:
    """The evidence under an unlucky key, which leaves both extremes red and merges some pairs."""
    return max(0.0, 0.9 * bits - 2 * math.log2(bits + 1))


def gives_proof(parts: Collection[PlannedGroup], columns: int = 1, unlucky: bool = False) -> bool:
    """Combine the evidence as detection does, in a table with this many numeric `columns`."""
    shared: dict[Grid, float] = {}
    own = []
    for part in parts:
        if (own_bits := part.bits()) >= _AMPLE_BITS:
            return True
        own_bits = _with_bad_luck(own_bits) if unlucky else own_bits
        if part.columns[0].group is None:
            own.append(own_bits)
        else:
            grid = part.columns[0].grid
            shared[grid] = shared.get(grid, 0.0) + own_bits
    # The shared bits are tried on every column, and on those with the same grid together.
    bits = sorted([max(shared.values(), default=0.0) - math.log2(columns + 1), *own], reverse=True)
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


def _bits_in(planned: PlannedColumn, values: Floats) -> float:
    """The evidence that these sorted values would give under a planned column."""
    movable = (np.abs(values) > planned.floor) & ~np.isin(values, planned.spikes)
    return bits_of(values[movable], [values[~movable]], planned.grid)


def is_ample(planned: PlannedColumn, values: Floats) -> bool:
    return len(values) >= _AMPLE_BITS and _bits_in(planned, values) >= _AMPLE_BITS


def is_sure_of_proof(plan: Plan, values: Mapping[str, Floats]) -> bool:
    """Whether a plan that was made for other data will give proof on these values."""
    sharing = [[column] for column in plan.columns if column.group is None] + groups_of(plan)
    pooled = (np.unique(np.concatenate([values[c.name] for c in part])) for part in sharing)
    parts = [
        PlannedGroup(part, partial(_bits_in, part[0], own))
        for part, own in zip(sharing, pooled, strict=True)
    ]
    return gives_proof(parts, len(plan.columns) + len(plan.skipped), unlucky=True)


_SAMPLE = 1024


class SavedPlanMonitor(RefusingMonitor):
    """Also gathers distinct values, to warn if the table is too small for proof."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._is_ample = plan, False
        # Threads only append, so none loses what another has seen.
        self._seen: dict[str, list[Floats]] = {column.name: [] for column in plan.columns}
        self._finite = 0
        self._is_partial = False

    def observe(self, planned: PlannedColumn, cells: AnyCells) -> None:
        super().observe(planned, cells)
        if self._is_ample:
            return
        values = sample_of(cells, _SAMPLE)
        values = values[np.isfinite(values) & (values != 0)]
        self._finite += len(values)
        self._is_partial |= rows_in(cells) > _SAMPLE
        self._add(planned, values)

    def _add(self, planned: PlannedColumn, values: Floats) -> None:
        held = self._seen[planned.name]
        known = np.unique(np.concatenate([*held[-1:], values]))
        if not held or len(known) > len(held[-1]):
            held.append(known)
        if len(known) > 4 * _SAMPLE or is_ample(planned, known):
            self._is_ample = True

    def merge(self, copy: Self) -> None:
        self._is_ample |= copy._is_ample
        self._is_partial |= copy._is_partial
        self._finite += copy._finite
        if not self._is_ample:
            for planned in self._plan.columns:
                self._add(planned, np.concatenate([[], *copy._seen[planned.name]]))

    def warnings(self) -> list[str]:
        if self._is_ample or outlook_of(self._plan) != "likely" or not self._finite:
            return []
        seen = {name: np.unique(np.concatenate([[], *held])) for name, held in self._seen.items()}
        # A sample that still meets new values says nothing of how many there are.
        if self._is_partial and 4 * sum(map(len, seen.values())) > self._finite:
            return []
        return [] if is_sure_of_proof(self._plan, seen) else [MAY_BE_TOO_SMALL]
