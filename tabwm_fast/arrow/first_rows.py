"""A table's first rows, in columns of any type. They are read only if someone asks."""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import head_of
from tabwm_fast.arrow.cells import to_numpy, valid_of
from tabwm_fast.arrow.columns import stored_type
from tabwm_fast.arrow.numbers import columns_or_nulls, plain_array
from tabwm_fast.model.source import Source
from tabwm_kernels.arrays import Ints

_ROWS = 1 << 14


class FirstRows:
    def __init__(self, source: Source, wanted: int = 0) -> None:
        """Without a number of rows that is `wanted`, it reads only those that are cheap."""
        self._source, self._wanted, self.most = source, wanted, wanted or _ROWS
        self._read: dict[str, pa.Array] = {}
        self._groups: dict[tuple[str, ...], Ints] = {}
        self._tried: set[str] = set()
        self._can_read = True

    def columns(self, names: Sequence[str]) -> dict[str, pa.Array]:
        """Those of these columns that can be read. They may differ in length."""
        missing = [name for name in dict.fromkeys(names) if name not in self._tried]
        if missing and self._can_read:
            self._tried.update(missing)
            if not self._try_to_read(missing) and len(missing) > 1:
                for name in missing:
                    self._try_to_read([name])
        return {name: self._read[name] for name in names if name in self._read}

    def _try_to_read(self, names: list[str]) -> bool:
        # Each engine has errors of its own for a type that it cannot hand over. A column that is
        # only consulted must not stop planning.
        with suppress(Exception):
            self._read |= self._fetch(names)
            return True
        return False

    def groups(self, names: Sequence[str]) -> Ints:
        """Each row's group by these columns. There are no rows if one cannot be read."""
        if (key := tuple(names)) in self._groups:
            return self._groups[key]
        if len(names) == 1:
            groups = _label_numbers(self.columns(names).get(names[0], pa.nulls(0)))
        else:
            groups = reduce(_combined, (self.groups([name]) for name in names))
        self._groups[key] = groups
        return groups

    def read_ahead(self, names: Sequence[str]) -> None:
        """For a stream that is about to be used up: read these columns now, and no others later."""
        self.columns(names)
        self._can_read = False

    def _fetch(self, names: list[str]) -> dict[str, pa.Array]:
        texts = {column.name for column in self._source.columns if not column.number} & {*names}
        batches = head_of(
            filter(len, self._source.first_rows(names, texts, self._wanted)), len, self.most
        )
        parts = [columns_or_nulls(batch[: self.most], names) for batch in batches]
        joined = {}
        for name, arrays in zip(names, zip(*parts, strict=True), strict=False):
            alike = [plain_array(a) for a in arrays if a.type == arrays[0].type]
            whole = pa.concat_arrays(alike if len(alike) == len(arrays) else alike[:1])
            joined[name] = whole[: self.most]
        return joined


def _label_numbers(labels: pa.Array) -> Ints:
    if not len(labels):
        return np.empty(0, np.int64)
    try:
        stored = labels.view(stored_type(labels.type))
        indices = stored.dictionary_encode(null_encoding="encode").indices
    except pa.ArrowException:  # Arrow cannot compare values of this type.
        return np.arange(len(labels))
    return np.where(valid_of(indices), to_numpy(indices, np.int32), 0).astype(np.int64)


def _combined(first: Ints, second: Ints) -> Ints:
    rows = min(len(first), len(second))
    both = first[:rows] * (second.max(initial=0) + 1) + second[:rows]
    return both if both.max(initial=0) < rows else np.unique(both, return_inverse=True)[1]


def group_numbers(columns: Sequence[pa.Array], rows: int) -> Ints:
    """A small number for each row, which is equal where all the labels are. Null is a label too."""
    return reduce(_combined, map(_label_numbers, columns), np.zeros(rows, np.int64))
