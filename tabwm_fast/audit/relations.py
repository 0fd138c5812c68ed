"""Which orders and equalities between columns hold in a table, but not in its marked copy."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from tabwm_fast.errors import listed
from tabwm_fast.model.column_stats import Survey
from tabwm_fast.model.source import NumberType, Source
from tabwm_fast.schemes.bins.planning.related_columns import find_relations, without_codes
from tabwm_fast.schemes.plan import Plan, groups_of
from tabwm_kernels.jit import Floats


class ValuePair(NamedTuple):
    """Some rows of one column."""

    before: Floats
    after: Floats
    number: NumberType


def _count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'s' * (amount != 1)}"


def _disordered(group: list[ValuePair]) -> int:
    """The values, in any rows, that overtook a larger one or parted from an equal one."""
    if not group:
        return 0
    before, after = (np.concatenate(side) for side in list(zip(*group, strict=True))[:2])
    order = np.argsort(before)[: np.count_nonzero(~np.isnan(before))]
    before, after = before[order], after[order]
    # A step such as 0.01 is another number in each type.
    slack = np.abs(after[1:]) * max(values.number.rounding for values in group)
    rise = np.diff(after)
    return int(np.count_nonzero((rise < -slack) | ((np.diff(before) == 0) & (rise > slack))))


class Relations:
    """A sample of the original shows which to watch. They are then counted in every row."""

    def __init__(self, original: Source, plan: Plan | None) -> None:
        original.plan_from_head = True
        survey = Survey(original, (), most_nearby=len(original.columns))
        names = survey.names
        links = find_relations(survey, [math.inf] * len(names), [0.0] * len(names))
        self._links = [(names[x.first], names[x.second], x.kind) for x in links if x.firm]
        self._groups = [tuple(c.name for c in group) for group in groups_of(plan)] if plan else []
        self._counts: list[Counter[str]] = [Counter() for _ in self._links]
        self._disorders: Counter[tuple[str, ...]] = Counter()

    def add(self, columns: Mapping[str, ValuePair]) -> None:
        with np.errstate(all="ignore"):
            for (first, second, kind), counts in zip(self._links, self._counts, strict=True):
                if first in columns and second in columns:
                    counts.update(self._compare(columns[first], columns[second], kind))
            for group in self._groups:
                self._disorders[group] += _disordered([columns[n] for n in group if n in columns])

    @staticmethod
    def _compare(first: ValuePair, second: ValuePair, kind: str) -> dict[str, int]:
        rounding = max(first.number.rounding, second.number.rounding)

        def signs(low: Floats, high: Floats) -> Floats:
            return np.where(np.abs(high - low) <= np.abs(low) * rounding, 0.0, np.sign(high - low))

        if kind == "recurrence":
            _, here, there = np.intersect1d(first.before, second.before, return_indices=True)
            return {
                "broken": int(np.sum(np.abs(signs(first.after[here], second.after[there])) > 0))
            }
        low, high = without_codes(np.stack([first.before, second.before]))
        before, after = signs(low, high), signs(first.after, second.after)
        # Values that are all but equal may lie either side of a jump in the map.
        broken = (low <= high) & (after < 0) if kind == "order" else (low == high) & (after != 0)
        masks = {
            "rows": before == before,
            "wrong": before < 0,
            "equal": before == 0,
            "broken": broken,
        }
        return {name: int(np.count_nonzero(mask)) for name, mask in masks.items()}

    def broken_groups(self) -> Iterator[str]:
        for group, count in (+self._disorders).items():
            places = _count(count, "place")
            yield f"{listed(group)} should move together, but changed order in {places}"

    def broken_links(self) -> Iterator[str]:
        """Only where the whole table bears out what its sample suggested."""
        for (first, second, kind), counts in zip(self._links, self._counts, strict=True):
            broken, rows = counts["broken"], counts["rows"]
            where = f"in {_count(broken, 'row')} where"
            if broken and kind == "recurrence":
                yield f"{first!r} and {second!r} no longer share {_count(broken, 'equal amount')}"
            elif broken and kind == "order" and 1000 * counts["wrong"] <= rows:
                yield f"the order changed: {first!r} exceeds {second!r} {where} it did not"
            elif broken and kind == "equality" and 100 * counts["equal"] >= rows:
                yield f"{first!r} and {second!r} differ {where} they were equal"
