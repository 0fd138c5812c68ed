"""Find what ties the tables of an export together: references, recurring values, and totals."""

import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from tabwm_fast.schemes.exports.references import Reference, find_references, found_in, stem_of
from tabwm_fast.schemes.exports.samples import DistinctValues, TableSample, thinned
from tabwm_fast.schemes.exports.selection import TableColumn
from tabwm_kernels.arrays import Floats

# The values of one column that are sought in another; and in all, for a first look at every pair.
_PROBES, _FIRST_PROBES, _MOST_CANDIDATES = 8192, 1 << 24, 32
_LEAST_RECURRING, _LEAST_SHARE, _SIGMAS = 5, 0.2, 5
_MOST_AMOUNTS, _MOST_WEIGHTS = 12, 3
_LEAST_ROWS, _LEAST_LEVELS, _LEAST_EXACT, _HALF_A_CENT = 20, 8, 3, 0.0051


def values_recur(own: DistinctValues, other: DistinctValues) -> bool:
    """Whether a fair share of one column's values is in the other, and not by chance.

    Two columns of cents share many values by chance, and as many once one is moved by a round sum.
    """
    probes = thinned(own.values, _PROBES)
    found = np.count_nonzero(found_in(other.values, probes))

    def stands_out(by_chance: int) -> bool:
        rest = len(probes) - by_chance
        noise = math.sqrt(2 * by_chance * rest / len(probes))
        least = max(_LEAST_RECURRING, _SIGMAS * noise, _LEAST_SHARE * other.coverage * rest)
        return bool(found - by_chance >= least)

    with np.errstate(all="ignore"):
        controls = (found_in(other.values, moved) for moved in own.neighbours(probes))
        return stands_out(0) and all(stands_out(int(each.sum())) for each in controls)


def _are_copies(first: Floats, second: Floats) -> bool:
    """Whether two columns of joined rows mostly hold the same value."""
    filled = np.isfinite(first + second) & (first != 0)
    same = first[filled & (first == second)]
    is_common = len(same) >= max(_LEAST_ROWS, np.count_nonzero(filled) / 2)
    return bool(is_common and len(np.unique(same)) >= _LEAST_LEVELS)


def _adds_up(sums: Floats, totals: Floats) -> bool:
    """Exactly in some rows, since the other parts may not have been read; or nearly in most."""
    usable = np.isfinite(sums + totals) & (sums != 0) & (totals != 0)
    sums, totals = sums[usable], totals[usable]
    sizes = np.abs(totals)
    rounding = np.minimum(_HALF_A_CENT, 1e-4 * sizes) + 1e-9 * sizes

    def exact(sums: Floats) -> int:
        return len(np.unique(totals[np.abs(sums - totals) <= rounding]))

    # The sums of other rows show how often that happens by chance.
    if exact(sums) >= _LEAST_EXACT + len(totals) // 1000 + _SIGMAS * exact(np.roll(sums, 1)):
        return True
    is_near = len(totals) >= _LEAST_ROWS and np.mean(np.abs(sums - totals) <= sizes / 4) >= 0.8
    return bool(is_near and np.corrcoef(sums, totals)[0, 1] > 0.95)


class Total(NamedTuple):
    """One table's column is the sum of another's, perhaps times a quantity beside that."""

    total: TableColumn
    part: TableColumn
    quantity: str | None


class Links:
    def __init__(self, samples: Mapping[str, TableSample]) -> None:
        self._samples = samples
        self._distinct = {(t, n): own for t, s in samples.items() for n, own in s.distinct.items()}
        self._columns = list(self._distinct)
        count = int(np.clip(_FIRST_PROBES // max(len(self._columns), 1) ** 2, 8, 1024))
        probes = [np.resize(thinned(own.values, count), count) for own in self._distinct.values()]
        self._probes = np.array(probes).reshape(-1, count)
        self.totals: list[Total] = []
        self._joined: dict[TableColumn, set[TableColumn]] = defaultdict(set)
        self._recurring: dict[TableColumn, set[TableColumn]] = {}
        for reference in find_references(samples):
            with np.errstate(all="ignore"):
                self._add(reference)

    def _join(self, first: TableColumn, second: TableColumn) -> None:
        self._joined[first].add(second)
        self._joined[second].add(first)

    def _amounts(self, table: str) -> dict[str, Floats]:
        sample = self._samples[table]
        names = [n for n, own in sample.distinct.items() if own.is_amount and n in sample.numbers]
        names.sort(key=lambda name: sample.distinct[name].is_whole)
        return {name: sample.numbers[name] for name in names[:_MOST_AMOUNTS]}

    def _add(self, reference: Reference) -> None:
        child, columns, parent, keys, _ = reference
        for column, key in zip(columns, keys, strict=True):
            self._join((child, column), (parent, key))
        if not (self._amounts(child) and self._amounts(parent)):
            return
        rows = np.flatnonzero((parent_rows := reference.parent_rows()) >= 0)
        joined, parts = parent_rows[rows], {n: v[rows] for n, v in self._amounts(child).items()}
        wholes = (name for name in self._samples[child].numbers if self._is_quantity(child, name))
        quantities = list(islice(wholes, _MOST_WEIGHTS))
        totals = self._amounts(parent)
        copies = [
            (p, t) for p, t in product(parts, totals) if _are_copies(parts[p], totals[t][joined])
        ]
        for part, total in copies:
            self._join((child, part), (parent, total))
        for part, quantity in product(parts, [None, *quantities]):
            factor = self._samples[child].numbers[quantity][rows] if quantity else 1.0
            sums = np.bincount(joined, np.nan_to_num(parts[part] * factor)).astype(float)
            for total, values in totals.items():
                is_new = all(known.total != (parent, total) for known in self.totals)
                if is_new and (part, total) not in copies and _adds_up(sums, values[: len(sums)]):
                    self.totals.append(Total((parent, total), (child, part), quantity))

    def _is_quantity(self, table: str, name: str) -> bool:
        own = self._distinct.get((table, name))
        return bool(
            own and own.is_whole and (own.is_amount or stem_of(name) in ("qty", "quantity"))
        )

    def _candidates(self, column: TableColumn) -> list[TableColumn]:
        """The columns of other tables that are worth a full comparison: namesakes first."""
        own, stem = self._distinct[column], stem_of(column[1])
        shares = found_in(own.values, self._probes).mean(axis=1).tolist()
        ranked = sorted(
            (stem_of(other[1]) != stem, -share, other)
            for other, share in zip(self._columns, shares, strict=True)
            if other[0] != column[0] and self._distinct[other].is_whole == own.is_whole
        )
        return [other for *_, other in ranked[:_MOST_CANDIDATES]]

    def partners(self, column: TableColumn) -> set[TableColumn]:
        """The columns of other tables that hold this one's values too."""
        if column not in self._recurring and (own := self._distinct.get(column)):
            others = {other: self._distinct[other] for other in self._candidates(column)}
            self._recurring[column] = {
                other
                for other, theirs in others.items()
                if values_recur(own, theirs) or values_recur(theirs, own)
            }
        return self._joined[column] | self._recurring.get(column, set())
