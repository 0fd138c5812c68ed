"""Find the columns by which one table refers to the rows of another, from their first rows."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import permutations
from typing import NamedTuple

import numpy as np

from tabwm_fast.model.names import words_in
from tabwm_fast.schemes.exports.samples import (
    SALT,
    TableSample,
    firsts_of_runs,
    names_a_key,
    thinned,
)
from tabwm_fast.schemes.rows.hashing import hash_anchor
from tabwm_kernels.arrays import Array, Ints
from tabwm_kernels.rows.siphash import NULL

_NEARLY_UNIQUE, _LEAST_SHARE_FOUND, _LEAST_SHARED = 0.98, 0.5, 0.02
# Counts and scores would pass for references to a table with fewer rows.
_LEAST_ROWS_WITHOUT_A_NAME, _PROBES = 20, 1024
_OWN_KEY = re.compile(r"|id|key|pk|code|no|index|idx|row(?:id|names?|number)?|unnamed0|indexlevel0")


class Reference(NamedTuple):
    """The `columns` of the `child` table hold values of the `keys`, which tell rows apart."""

    child: str
    columns: tuple[str, ...]
    parent: str
    keys: tuple[str, ...]
    # It gives, for each of the child's first rows, its row among the parent's first, or else -1.
    parent_rows: Callable[[], Ints]


def found_in(ordered: Array, values: Array) -> Array:
    """As `np.isin`, but the first is sorted already."""
    if not len(ordered):
        return np.zeros(values.shape, bool)
    found: Array = ordered.take(ordered.searchsorted(values), mode="clip") == values
    return found


@cache
def stem_of(name: str) -> str:
    """A name without case, separators, or a short prefix for its table, as in o_custkey."""
    words = [word.lower() for word in words_in(name)]
    return "".join(words[1:] if words[1:] and len(words[0]) <= 2 and words[1] != "id" else words)


def _names_agree(column: str, parent: str, key: str) -> bool:
    """As customer_id does with customer_id, or with the id of the table customers."""
    if not _OWN_KEY.fullmatch(stem_of(key)):
        return stem_of(column).endswith(stem_of(key))
    subject = stem_of(column).removesuffix(stem_of(key))
    table = stem_of(parent)
    return len(subject) > 2 and (subject[:-1] in table or table.removesuffix("s") in subject)


class _Key:
    """Columns of one table, with their hashes sorted."""

    def __init__(self, sample: TableSample, names: Sequence[str]) -> None:
        self.names = tuple(names)
        self.hashes = hash_anchor([sample.hashes[name] for name in names], SALT).copy()
        filled = np.sort(self.hashes[self.hashes != NULL])
        self.values = filled[firsts_of_runs(filled)]
        self.is_unique = len(self.values) >= max(2, _NEARLY_UNIQUE * len(filled))
        self._probes = thinned(self.values, _PROBES)

    def share_found_in(self, other: "_Key") -> float:
        return float(np.mean(found_in(other.values, self._probes))) if len(self._probes) else 0.0

    def rows_of(self, other: "_Key") -> Ints:
        order = self.hashes.argsort()
        rows = order.take(self.hashes[order].searchsorted(other.hashes), mode="clip")
        return np.where((self.hashes[rows] == other.hashes) & (other.hashes != NULL), rows, -1)


class _ReferenceSearch:
    def __init__(self, samples: Mapping[str, TableSample]) -> None:
        self._samples = samples
        self._keys = {
            table: {name: _Key(sample, [name]) for name in sample.hashes}
            for table, sample in samples.items()
        }

    def _is_contained(self, column: _Key, parent: str, key: _Key) -> bool:
        """Where the parent has more rows than were read, few values may be found."""
        least = _LEAST_SHARE_FOUND if self._samples[parent].is_complete else _LEAST_SHARED
        return column.share_found_in(key) >= least

    def _refers(self, child: str, column: _Key, parent: str, key: _Key) -> bool:
        (name,), (key_name,) = column.names, key.names
        if names_a_key(key_name) and _names_agree(name, parent, key_name):
            return not self._samples[parent].is_complete or column.share_found_in(key) > 0
        if stem_of(name) == stem_of(key_name) and not _OWN_KEY.fullmatch(stem_of(name)):
            return self._is_contained(column, parent, key)
        own, theirs = self._samples[child].distinct, self._samples[parent].distinct
        if key_name not in theirs:
            return name not in own and self._is_contained(column, parent, key)
        # Any small whole numbers lie among ids that count from 1, but few end where those do.
        return (
            name in own
            and not (column.is_unique or own[name].is_amount)
            and len(key.values) >= _LEAST_ROWS_WITHOUT_A_NAME
            and 0.9 * theirs[key_name].maximum <= own[name].maximum <= theirs[key_name].maximum
            and self._is_contained(column, parent, key)
        )

    def _by_shared_names(self, child: str, parent: str) -> tuple[_Key, _Key] | None:
        """A key of several columns, which have the same names in both tables."""
        theirs = {stem_of(name): key for name, key in self._keys[parent].items()}
        shared = [
            (name, key.names[0])
            for name, column in self._keys[child].items()
            if (key := theirs.get(stem_of(name)))
            and not key.is_unique
            and max(column.share_found_in(key), key.share_found_in(column)) >= _LEAST_SHARED
        ]
        if len(shared) < 2:
            return None
        names, key_names = zip(*shared, strict=True)
        column, key = _Key(self._samples[child], names), _Key(self._samples[parent], key_names)
        return (column, key) if key.is_unique and self._is_contained(column, parent, key) else None

    def between(self, child: str, parent: str) -> Iterator[Reference]:
        pairs = [
            (column, key)
            for key in self._keys[parent].values()
            if key.is_unique
            for column in self._keys[child].values()
            if self._refers(child, column, parent, key)
        ]
        if not pairs and (composite := self._by_shared_names(child, parent)):
            pairs.append(composite)
        for column, key in pairs:
            yield Reference(child, column.names, parent, key.names, partial(key.rows_of, column))


def find_references(samples: Mapping[str, TableSample]) -> Iterator[Reference]:
    search = _ReferenceSearch(samples)
    for child, parent in permutations(samples, 2):
        yield from search.between(child, parent)
