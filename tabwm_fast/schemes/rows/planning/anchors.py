"""Find the columns, alone or together, whose values tell a table's rows apart."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tabwm_fast.model.semantic_types import names_a_row
from tabwm_fast.schemes.plan import MOST_ANCHORS
from tabwm_fast.schemes.rows.hashing import hash_anchor
from tabwm_kernels.arrays import Ints
from tabwm_kernels.rows.siphash import NULL

# The rows that share a value share their fate, so none may hold more of them than this.
LARGEST_SHARE = 0.05
# The anchors share the chosen rows, so one that is much worse than the best would cost evidence.
_NEARLY, _ALL_BUT, _LEAST_GAIN = 0.9, 0.98, 0.02
_MOST_COLUMNS, _MOST_IN_A_SPARE, _MOST_HELD_BACK = 24, 3, 3
# Programs add and drop these as they please.
_ROW_NUMBERS = re.compile(
    r"(?i)|_*index(_level_\d+__)?|unnamed: ?\d+|row_?(name|num|number)s?|x|\.+1"
)
Columns = tuple[str, ...]


class Spread(NamedTuple):
    """As shares of the rows: an anchor's different values, its commonest one, and its nulls."""

    distinct: float
    largest: float
    nulls: float


class AnchorSearch:
    """`hashes` has each column's first rows, which are this `share_seen` of the table.

    The `measures` hold amounts or prose, which a holder may well edit, and not names.
    """

    def __init__(
        self, hashes: Mapping[str, Ints], share_seen: float, measures: Collection[str], salt: bytes
    ) -> None:
        self._hashes, self._measures, self._salt = hashes, measures, salt
        # A value that seldom repeats in the first rows, such as a customer, may do so often later.
        self._most_repeats = (1 - _NEARLY) * share_seen
        self._spreads: dict[frozenset[str], Spread] = {}

    def spread(self, columns: Columns) -> Spread:
        if (known := self._spreads.get(frozenset(columns))) is None:
            hashes = hash_anchor([self._hashes[name] for name in columns], self._salt)
            filled, rows = np.sort(hashes[hashes != NULL]), max(len(hashes), 1)
            counts = np.diff(np.flatnonzero(np.diff(filled, prepend=NULL, append=NULL)))
            # A value that occurs once is no large share, however few the rows.
            largest = int(counts.max(initial=0)) if len(counts) < len(filled) else 0
            known = Spread(len(counts) / rows, largest / rows, 1 - len(filled) / rows)
            self._spreads[frozenset(columns)] = known
        return known

    def _worth(self, columns: Columns, carriers: Mapping[str, float] | None) -> float:
        """The share of its chosen rows that each add evidence. With None, rows are dropped."""
        if not columns or (spread := self.spread(columns)).largest > LARGEST_SHARE:
            return 0.0
        if carriers is None:
            return spread.distinct
        shares = [share for name, share in carriers.items() if name not in columns]
        return spread.distinct * sum(shares) / max(len(shares), 1)

    def _seldom_repeats(self, columns: Columns) -> bool:
        spread = self.spread(columns)
        return 1 - spread.distinct - spread.nulls <= self._most_repeats + 1e-12

    def _grown(self, pool: Sequence[str], most: int) -> Columns:
        """Add the column that tells the most rows apart, again and again."""
        chosen: Columns = ()
        pool, reached = [name for name in pool if self.spread((name,)).largest < 1], 0.0
        while pool and len(chosen) < most and reached < 1 - self._most_repeats / 5:
            best = max(pool, key=lambda name: self.spread((*chosen, name)).distinct)
            if (
                distinct := self.spread((*chosen, best)).distinct
            ) - reached <= _LEAST_GAIN * reached * (1 - reached):
                break
            chosen, reached = (*chosen, best), distinct
            pool.remove(best)
        return tuple(name for name in self._hashes if name in chosen)

    def _best_of(self, pool: list[str], most: int, carriers: Mapping[str, float] | None) -> Columns:
        # A column with nulls would look good at first, and then cost all the rows that it lacks.
        full = [name for name in pool if self.spread((name,)).nulls <= 1 - _ALL_BUT]
        pools = [[name for name in full if name not in self._measures]]
        if carriers is None:
            pools += [full, pool]
        else:  # It needs a carrier that is not among its own columns.
            held_back = sorted(carriers, key=carriers.__getitem__, reverse=True)[:_MOST_HELD_BACK]
            pools += [[n for n in some if n != one] for some in (full, pool) for one in held_back]
        best: Columns = ()
        for some in pools:
            columns = self._grown(some, most)
            if self._worth(columns, carriers) > self._worth(best, carriers):
                best = columns
            if best and self.spread(best).distinct >= _NEARLY:
                break
        return best

    def best_anchors(self, carriers: Mapping[str, float] | None) -> list[Columns]:
        """Up to three that share no column. `carriers` has the share of each that can move."""

        def preference(name: str) -> tuple[bool, bool]:
            return bool(_ROW_NUMBERS.fullmatch(name)), not names_a_row(name)

        names = [name for name in self._hashes if name not in self._measures]
        alone: list[Columns] = [
            (n,) for n in sorted(names, key=preference) if self.spread((n,)).distinct >= _NEARLY
        ]
        alone = [columns for columns in alone if self._worth(columns, carriers)]
        anchors = [columns for columns in alone if self._seldom_repeats(columns)][:MOST_ANCHORS]
        while len(anchors) < 2:
            pool = [name for name in self._hashes if not any(name in each for each in anchors)]
            # A mark by dropped rows should outlast any change to the amounts.
            if carriers is None and anchors and not _ROW_NUMBERS.fullmatch(anchors[0][0]):
                pool = [name for name in pool if name not in self._measures]
            most = _MOST_IN_A_SPARE if anchors else _MOST_COLUMNS
            if not (columns := self._best_of(pool, most, carriers)):
                break
            anchors.append(columns)
        worths = [self._worth(columns, carriers) for columns in anchors]
        return [
            a for a, worth in zip(anchors, worths, strict=True) if worth >= _NEARLY * max(worths)
        ]
