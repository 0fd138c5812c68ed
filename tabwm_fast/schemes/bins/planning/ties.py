"""Foresee the strict orders that marking would turn into ties.

The squeeze keeps a <= b. On a step it cannot keep a < b: it maps two steps onto each green one.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tabwm_fast.model.names import as_option
from tabwm_fast.model.source import DOUBLE
from tabwm_fast.schemes.bins.planning.bands import can_move
from tabwm_fast.schemes.bins.planning.proof import PlannedGroup
from tabwm_fast.schemes.bins.planning.related_columns import ColumnRelation
from tabwm_fast.schemes.harm import ties_matter
from tabwm_fast.schemes.plan import PlannedColumn
from tabwm_fast.schemes.series import Series
from tabwm_fast.schemes.survey import Survey
from tabwm_fast.shell import quoted_names
from tabwm_kernels.arrays import Floats

# The chance that two values become equal, by the number of steps between them. Two steps apart,
# they can only where a bin is wider than one step.
_CHANCE_OF_A_TIE = np.array([1, 1 / 2, 1 / 16])
# New ties in a smaller share of the rows are accepted.
_OFTEN = 0.01


class Ties(NamedTuple):
    """What would become equal and how often, and all the columns that move with it."""

    outcome: str
    group: list[str]

    @property
    def problem(self) -> str:
        return f"marking would make {self.outcome}"

    @property
    def warning(self) -> str:
        option = f"--exclude {quoted_names(as_option(self.group))}"
        return (
            f"marking will make {self.outcome}; to avoid that, mark other columns, and add {option}"
        )


def _share_of_new_ties(planned: PlannedColumn, low: Floats, high: Floats) -> float:
    """For pairs of sampled values. It is 0 unless the ties are too many."""
    assert planned.step is not None
    step, known = planned.step, ~np.isnan(low + high)
    low, high = low[known], high[known]
    numbers = [np.rint((side * step.numbers[0] - step.phase) / step.tick) for side in (low, high)]
    apart = numbers[1] - numbers[0]
    # One step is another number in float32 than in float64.
    were_equal = np.abs(high - low) <= np.minimum(np.abs(low) * 2.0**-23, step.size / 2)
    near = np.flatnonzero(
        (low < high) & ~were_equal & (apart <= (2 if planned.width > step.size else 1))
    )
    near = near[can_move(planned, planned.rounded_as(DOUBLE), low[near])]
    expected, rows = float(_CHANCE_OF_A_TIE[apart[near].astype(int)].sum()), len(low)
    matter = ties_matter(expected, int(were_equal.sum()), rows)
    return expected / rows if matter and expected >= max(1, _OFTEN * rows) else 0.0


def _outcomes(
    survey: Survey,
    group: list[PlannedColumn],
    orders: list[tuple[int, int]],
    series: Mapping[str, Series],
) -> Iterator[tuple[float, str]]:
    for first, second in orders:
        if share := _share_of_new_ties(group[0], survey.sizes[first], survey.sizes[second]):
            pair = f"{survey.names[first]!r} and {survey.names[second]!r}"
            yield share, f"{pair} equal in about {share:.0%} of the rows, where they differ now"
    for name in (column.name for column in group if column.name in series):
        ends = series[name].earlier, series[name].later
        if share := _share_of_new_ties(group[0], np.minimum(*ends), np.maximum(*ends)):
            outcome = f"{name!r} equal to its previous value in about {share:.0%} of the rows"
            yield share, f"{outcome}, where it changes now"


def find_ties(
    survey: Survey,
    marked: Sequence[PlannedGroup],
    relations: Sequence[ColumnRelation],
    series: Mapping[str, Series],
) -> list[Ties]:
    """For each squeezed group that would get too many ties: the order that gets the most."""
    groups = [p.columns for p in marked if p.columns[0].group is not None and p.columns[0].step]
    group_of = {column.name: at for at, group in enumerate(groups) for column in group}
    orders: list[list[tuple[int, int]]] = [[] for _ in groups]
    for first, second, kind, _ in relations if groups else ():
        at = group_of.get(survey.names[first])
        if kind == "order" and at is not None and at == group_of.get(survey.names[second]):
            orders[at].append((first, second))
    found = []
    with np.errstate(all="ignore"):
        for group, own in zip(groups, orders, strict=True):
            if worst := max(_outcomes(survey, group, own, series), default=None):
                found.append(Ties(worst[1], [column.name for column in group]))
    return found
