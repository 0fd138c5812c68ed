"""Find what ties the tables of an export together: references, recurring values, and totals."""

import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from tabwm_fast.schemes.exports.references import Reference, find_references, found_in, stem_of
from tabwm_fast.schemes.exports.samples import DistinctValues, TableSample, thinned
from tabwm_fast.schemes.exports.selection import TableColumn
from tabwm_kernels.arrays import Floats, Ints

# The values of one column that are sought in another; and in all, for a first look at every pair.
_PROBES, _FIRST_PROBES = 8192, 1 << 24
# The columns that one is then compared with in full, and the comparisons in all.
_LEAST_CANDIDATES, _MOST_CANDIDATES, _COMPARISONS = 4, 32, 1 << 14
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
        if not stands_out(0):
            return False
        theirs = other.values.astype(own.dtype)
        controls = (found_in(theirs, moved) for moved in own.neighbours(probes.astype(own.dtype)))
        return all(stands_out(int(each.sum())) for each in controls)


def _or_zero(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _rounding_of(values: Floats) -> Floats:
    sizes = np.abs(values)
    return np.minimum(_HALF_A_CENT, 1e-4 * sizes) + 1e-9 * sizes


def _mostly_agree(first: Floats, second: Floats, tolerance: Floats | float = 0.0) -> bool:
    """Whether two columns of joined rows mostly hold the same value."""
    filled = np.isfinite(first + second) & (first != 0)
    same = first[filled & (np.abs(first - second) <= tolerance)]
    is_common = len(same) >= max(_LEAST_ROWS, np.count_nonzero(filled) / 2)
    return bool(is_common and len(np.unique(same)) >= _LEAST_LEVELS)


def _adds_up(sums: Floats, totals: Floats) -> bool:
    """Exactly in some rows, since the other parts may not have been read; or nearly in most."""
    usable = np.isfinite(sums + totals) & (sums != 0) & (totals != 0)
    sums, totals = sums[usable], totals[usable]
    sizes, rounding = np.abs(totals), _rounding_of(totals)

    def exact(sums: Floats) -> int:
        return len(np.unique(totals[np.abs(sums - totals) <= rounding]))

    # Near misses, and the sums of other rows, show how often that happens by chance.
    by_chance = max(map(exact, (np.roll(sums, 1), sums + 1, sums - 1)))
    if exact(sums) >= _LEAST_EXACT + len(totals) // 1000 + _SIGMAS * by_chance:
        return True
    is_near = len(totals) >= _LEAST_ROWS and np.mean(np.abs(sums - totals) <= sizes / 4) >= 0.8
    return bool(is_near and np.corrcoef(sums, totals)[0, 1] > 0.95)


def _is_partial_sum(sums: Floats, totals: Floats) -> bool:
    """Whether the parts that were read never exceed their total, as those of other rows do."""
    usable = (sums > 0) & (totals > 0)
    sums, limits = sums[usable], (totals + _rounding_of(totals))[usable]
    by_chance = np.count_nonzero(np.roll(sums, 1) > limits)
    return bool(by_chance >= _LEAST_ROWS and np.count_nonzero(sums > limits) <= by_chance / 50)


class Total(NamedTuple):
    """One table's column is the sum of another's, perhaps times a quantity beside that."""

    total: TableColumn
    part: TableColumn
    quantity: str | None
    # Otherwise each row is one product, as a line's amount is of its article's price.
    is_sum: bool = True


class _Shortlist:
    """Finds the columns of other tables that are worth a full comparison with one."""

    def __init__(self, distinct: Mapping[TableColumn, DistinctValues]) -> None:
        self._distinct, self._columns = distinct, list(distinct)
        self._tables = np.array([table for table, _ in distinct])
        self._stems = np.array([stem_of(name) for _, name in distinct])
        self._are_whole = np.array([own.is_whole for own in distinct.values()])
        count = max(len(distinct), 1)
        self._length = int(np.clip(_COMPARISONS // count, _LEAST_CANDIDATES, _MOST_CANDIDATES))
        self._each = each = int(np.clip(_FIRST_PROBES // count**2, 8, 1024))
        probes = np.ravel([np.resize(thinned(own.values, each), each) for own in distinct.values()])
        # Sorted values are sought several times faster.
        order = probes.argsort()
        self._probes, self._owners = probes[order], order // each

    def of(self, column: TableColumn) -> list[TableColumn]:
        own = self._distinct[column]
        found = self._owners[found_in(own.values, self._probes)]
        shares = np.bincount(found, minlength=len(self._columns)) / self._each
        scores = shares + 0.5 * (self._stems == stem_of(column[1]))
        others = np.flatnonzero((self._tables != column[0]) & (self._are_whole == own.is_whole))
        best = others[np.argsort(-scores[others], kind="stable")[: self._length]]
        return [self._columns[at] for at in best]


class Links:
    def __init__(self, samples: Mapping[str, TableSample]) -> None:
        self._samples = samples
        self._distinct = {(t, n): own for t, s in samples.items() for n, own in s.distinct.items()}
        self._shortlist = _Shortlist(self._distinct)
        self._sums: list[Total] = []
        self._products: list[Total] = []
        self._joined: dict[TableColumn, set[TableColumn]] = defaultdict(set)
        self._recurring: dict[TableColumn, set[TableColumn]] = {}
        for reference in find_references(samples):
            with np.errstate(all="ignore"):
                self._add(reference)

    @property
    def totals(self) -> list[Total]:
        """Where its quantity is 1, a product passes for a sum too."""
        products = {frozenset(total[:2]): total for total in self._products}
        sums = [total for total in self._sums if frozenset(total[:2]) not in products]
        return [*sums, *products.values()]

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
        parts, totals = self._amounts(child), self._amounts(parent)
        if not (parts and totals):
            return
        rows = np.flatnonzero((parent_rows := reference.parent_rows()) >= 0)
        joined, quantities = parent_rows[rows], self._quantities(child)
        is_one_to_one = np.count_nonzero(np.bincount(joined)) >= 0.9 * len(joined)
        may_add_up = not (is_one_to_one and self._samples[child].is_complete)
        for total, values in totals.items():
            theirs = values[joined]
            if copies := [part for part in parts if _mostly_agree(parts[part][rows], theirs)]:
                for part in copies:
                    self._join((child, part), (parent, total))
                continue
            for part, quantity in product(parts, [None, *quantities]):
                own, factor = parts[part], quantities[quantity] if quantity else 1.0
                found = Total((parent, total), (child, part), quantity)
                if quantity and _mostly_agree(
                    own[rows], theirs * quantities[quantity][rows], _rounding_of(own[rows])
                ):
                    self._products.append(Total(found.part, found.total, quantity, is_sum=False))
                elif may_add_up and self._is_new_sum(found, own * factor, rows, joined):
                    self._sums.append(found)

    def _is_new_sum(self, found: Total, terms: Floats, rows: Ints, joined: Ints) -> bool:
        """The child's `rows` belong to the parent's rows in `joined`."""
        (parent, total), (child, _) = found.total, found.part
        if any(known.total == found.total for known in self._sums):
            return False
        sums = np.bincount(joined, _or_zero(terms[rows])).astype(float)
        totals = self._samples[parent].numbers[total]
        if _adds_up(sums, totals[: len(sums)]):
            return True
        # In large tables, the first rows may hold no total together with all its parts.
        ratio = self._grand_total(child, terms) / self._grand_total(parent, totals)
        return bool(abs(ratio - 1) < 0.1 and _is_partial_sum(sums, totals[: len(sums)]))

    def _grand_total(self, table: str, first_rows: Floats) -> np.float64:
        return np.float64(_or_zero(first_rows).mean() * self._samples[table].total_rows)

    def _quantities(self, table: str) -> dict[str, Floats]:
        sample = self._samples[table]
        names = [
            name
            for name, own in sample.distinct.items()
            if own.is_whole and (own.is_amount or stem_of(name) in ("qty", "quantity"))
        ]
        return {n: sample.numbers[n] for n in names[:_MOST_WEIGHTS] if n in sample.numbers}

    def partners(self, column: TableColumn) -> set[TableColumn]:
        """The columns of other tables that hold this one's values too."""
        if column not in self._recurring and (own := self._distinct.get(column)):
            others = {other: self._distinct[other] for other in self._shortlist.of(column)}
            self._recurring[column] = {
                other
                for other, theirs in others.items()
                if values_recur(own, theirs) or values_recur(theirs, own)
            }
        return self._joined[column] | self._recurring.get(column, set())
