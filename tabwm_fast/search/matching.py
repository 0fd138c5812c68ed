"""Put the rows of the original and the suspect side by side: by their keys, or in their order."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.numbers import columns_or_nulls, numbers_in
from tabwm_fast.errors import listed
from tabwm_fast.model.source import Source
from tabwm_fast.schemes.bins.detection.original.lines import namesakes
from tabwm_fast.schemes.bins.planning.selection import NameIndex, split_names
from tabwm_fast.search.row_keys import RowIndex, hash_rows
from tabwm_kernels.jit import Array, Floats

_CHUNK_CELLS, _LEAST_ROWS, _MOST_ROWS = 1 << 21, 2048, 1 << 17


class UnmatchedError(Exception):
    """Why a table cannot be compared with the original. Another way may still find its mark."""


class Side(NamedTuple):
    """A table, the columns to compare, and those that identify a row."""

    source: Source
    names: list[str]
    on: list[str]


def key_columns(source: Source, on: Sequence[str], called: str) -> list[str]:
    """As this table spells them."""
    wanted, present = split_names(on, NameIndex(source.columns)), [c.name for c in source.columns]
    found = namesakes(wanted, present)
    if missing := [name for at, name in enumerate(wanted) if at not in found]:
        raise UnmatchedError(
            f"{called} has no column {listed(missing)}; --on must name columns that both tables"
            f" have. Its columns are: {listed(present)}"
        )
    return [present[found[at]] for at in range(len(wanted))]


def _batches(side: Side) -> Iterator[pa.RecordBatch]:
    return filter(len, side.source.rows({*side.names, *side.on}, verbatim=side.on))


def _matrix(batch: pa.RecordBatch, names: list[str], rows: Array | slice = slice(None)) -> Floats:
    return np.stack([numbers_in(array)[rows] for array in columns_or_nulls(batch, names)])


def _in_chunks(pieces: Iterable[Floats], size: int) -> Iterator[Floats]:
    """Of `size` rows. The last takes the rest, and has up to twice as many."""
    held: list[Floats] = []
    rows = 0
    for piece in pieces:
        held.append(piece)
        if (rows := rows + piece.shape[1]) >= 2 * size:
            joined, cut = np.hstack(held), (rows // size - 1) * size
            yield from (joined[:, start : start + size] for start in range(0, cut, size))
            held, rows = [joined[:, cut:]], rows - cut
    if rows:
        yield np.hstack(held)


class Matching:
    """The counts are complete once `chunks` has ended."""

    def __init__(self, original: Side, suspect: Side) -> None:
        self._original, self._suspect = original, suspect
        self.suspect_rows, self.repeats, self.differ_in_length = 0, 0, False

    def chunks(self) -> Iterator[tuple[Floats, Floats]]:
        """Matched rows of the original and of the suspect. Each has a row for each column."""
        width = len(self._original.names)
        size = _CHUNK_CELLS // (width + len(self._suspect.names))
        pieces = self._by_key() if self._original.on else self._by_order()
        for chunk in _in_chunks(pieces, min(max(size, _LEAST_ROWS), _MOST_ROWS)):
            yield chunk[:width], chunk[width:]

    def _by_order(self) -> Iterator[Floats]:
        originals = (_matrix(batch, self._original.names) for batch in _batches(self._original))
        left = next(originals, None)
        for batch in _batches(self._suspect):
            self.suspect_rows += len(batch)
            right = _matrix(batch, self._suspect.names)
            while left is not None and (rows := min(left.shape[1], right.shape[1])):
                yield np.vstack([left[:, :rows], right[:, :rows]])
                left = left[:, rows:] if left.shape[1] > rows else next(originals, None)
                right = right[:, rows:]
            self.differ_in_length |= right.size > 0
        self.differ_in_length |= left is not None

    def _held_suspect(self) -> tuple[RowIndex, list[Floats]]:
        hashes = [np.empty(0, np.uint64)]
        pieces: list[list[Floats]] = [[np.empty(0)] for _ in self._suspect.names]
        for batch in _batches(self._suspect):
            self.suspect_rows += len(batch)
            hashes.append(hash_rows(columns_or_nulls(batch, self._suspect.on)))
            for own, array in zip(
                pieces, columns_or_nulls(batch, self._suspect.names), strict=True
            ):
                own.append(numbers_in(array))
        # One column at a time, so that the table is never held twice.
        columns = [np.concatenate(pieces.pop(0)) for _ in self._suspect.names]
        return RowIndex(np.concatenate(hashes)), columns

    def _by_key(self) -> Iterator[Floats]:
        index, columns = self._held_suspect()
        for batch in _batches(self._original):
            mine, theirs = index.take(hash_rows(columns_or_nulls(batch, self._original.on)))
            self.repeats = index.repeats
            for start in range(0, len(mine), _MOST_ROWS):
                some = slice(start, start + _MOST_ROWS)
                original = _matrix(batch, self._original.names, mine[some])
                yield np.vstack([original, *(column[theirs[some]] for column in columns)])
