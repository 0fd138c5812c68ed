"""Any column as floats: its numbers as they are, and its text as the numbers that it spells."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import BatchSource
from tabwm_fast.arrow.cells import batch_of, floats_of, from_numpy, number_type, valid_of
from tabwm_fast.arrow.columns import first_leaf_values, is_nested, is_numeral
from tabwm_fast.arrow.text import ParsedNumbers, TextCells, spells_vectors, vectors_in
from tabwm_fast.model.source import DOUBLE, OTHER_TYPE, TEXT_TYPE, Column, Source
from tabwm_fast.model.tally import Hint
from tabwm_kernels.arrays import Floats
from tabwm_kernels.text.numerals import NUMBER, TEXT

# The names of text types in Arrow, pandas, NumPy, Polars, DuckDB and Spark.
_TEXT_TYPE = re.compile(
    r"(?i)(dictionary<values=)?(large_)?(str(?!uct)|binary)|(var)?char(?!\[)|object|categor|enum"
    r"|[<>|][US]|.*Int128|extension<arrow.opaque\[storage_type=(large_)?string"
)
# From here on a float no longer tells whole numbers apart, so their digits are kept as text.
WHOLE_FLOAT_LIMIT = 2.0**53
_CHECKED_ROWS = _CHECKED_BATCHES = 512


def plain_array(array: pa.Array) -> pa.Array:
    """The array without dictionary encoding, and with text of any layout as large binary."""
    if is_numeral(array.type):
        return plain_array(array.storage)
    if pa.types.is_dictionary(array.type):
        return plain_array(array.dictionary).take(array.indices)
    if not (layout := re.fullmatch(r"(?:large_)?(?:string|binary)(_view)?", str(array.type))):
        return array
    # Kernels trust the offsets. As bytes, a cell that is not UTF-8 is no error.
    if layout[1]:
        array.view(pa.binary_view()).validate(full=True)
    (array := array.cast(pa.large_binary())).validate(full=True)
    return array


def _read(cells: TextCells) -> ParsedNumbers:
    """Parse the cells with a decimal point or a decimal comma, whichever gives more numbers."""
    with_point = cells.numbers(".")
    if not with_point.has_words:
        return with_point
    return max(with_point, cells.numbers(","), key=lambda read: read.having(NUMBER).sum())


def numbers_in(array: pa.Array) -> Floats:
    """The cells as floats, with NaN for each that is not a number."""
    if number_type((array := plain_array(array)).type):
        return floats_of(array)
    if not (pa.types.is_large_binary(array.type) and len(array)):
        return np.full(len(array), np.nan)
    return np.where(valid_of(array), _read(TextCells.from_arrow(array)).values, np.nan)


def columns_or_nulls(batch: pa.RecordBatch, names: list[str]) -> list[pa.Array]:
    """The named columns, and for a list its first items. A missing column is all nulls."""
    found = dict(reversed(list(zip(batch.schema.names, batch.columns, strict=True))))
    for name, array in [each for each in found.items() if is_nested(each[1].type)]:
        for leaf, values in first_leaf_values(array, name, set(names), np.arange(len(batch))):
            if leaf == name or leaf not in found:
                found[leaf] = from_numpy(values)
    return [found[name] if name in found else pa.nulls(len(batch)) for name in names]


def as_numbers(batch: pa.RecordBatch) -> pa.RecordBatch:
    """The batch with each flat column as floats. Lists and structs stay as they are."""
    arrays = [a if is_nested(a.type) else from_numpy(numbers_in(a)) for a in batch.columns]
    return batch_of(batch.schema.names, arrays)


def holds_numbers(array: pa.Array) -> bool:
    return _spells_numbers(array) and not np.isnan(numbers_in(array)).all()


def _spells_numbers(array: pa.Array) -> bool:
    """Whether the first cells hold at least as many numbers as distinct words, such as N/A."""
    if not pa.types.is_large_binary((array := plain_array(array[:_CHECKED_ROWS])).type):
        return bool(pa.types.is_null(array.type) or number_type(array.type))
    read = _read(cells := TextCells.from_arrow(array))
    words = set(map(cells.text, np.flatnonzero(read.having(TEXT)).tolist()))
    return bool(read.having(NUMBER).sum() >= len(words))


class TextColumns(NamedTuple):
    """The columns whose first rows are text that spells numbers, and lists of numbers."""

    numbers: list[str]
    vectors: list[str]


def may_hold_text(column: Column) -> bool:
    is_untyped = column.type_name in (TEXT_TYPE, OTHER_TYPE)
    return not column.number and bool(is_untyped or _TEXT_TYPE.match(column.type_name))


def _find_text_columns(source: Source) -> tuple[TextColumns, list[pa.RecordBatch]]:
    """Also gives the first batch that was read."""
    counted, may_be_numbers, may_be_vectors = set(source.testable()), set(), set()
    for column in source.columns:
        is_text = _TEXT_TYPE.match(column.type_name)
        is_text_in_a_file = column.gap and _TEXT_TYPE.match(column.gap.type_name or "")
        if (is_text and column.name not in counted) or is_text_in_a_file:
            may_be_numbers.add(column.name)
        if may_hold_text(column):
            may_be_vectors.add(column.name)
    found, names = TextColumns([], []), may_be_numbers | may_be_vectors
    heads = source.rows(names, head_only=True, verbatim=may_be_vectors) if names else ()
    most_batches = _CHECKED_BATCHES if may_be_numbers else 1
    first = []
    for number, batch in enumerate(islice(filter(len, heads), most_batches)):
        if number == 0:
            first.append(batch)
        for name, array in zip(batch.schema.names, batch.columns, strict=True):
            if name in may_be_numbers and _spells_numbers(array):
                may_be_numbers.remove(name)
                found.numbers.append(name)
            if number == 0 and name in may_be_vectors:
                texts = plain_array(array[:_CHECKED_ROWS])
                if pa.types.is_large_binary(texts.type) and spells_vectors(texts):
                    found.vectors.append(name)
    return found, first


def text_columns(source: Source) -> TextColumns:
    return source.cached("text columns", partial(_find_text_columns, source))[0]


def first_batch_of_text(source: Source) -> list[pa.RecordBatch]:
    """The first rows of the text columns, if there are any. They are read only once."""
    return source.cached("text columns", partial(_find_text_columns, source))[1]


class RowSource(BatchSource):
    """A table whose numbers are parsed from whatever its `rows` hold."""

    cheap_to_sample = False

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        return map(as_numbers, self.rows({self.columns[at].name for at in positions}, head_only))


class NumericView(RowSource):
    """Some of a table's columns as numbers. The `vectors` are lists of numbers in text."""

    def __init__(self, source: Source, names: list[str], vectors: Sequence[str] = ()) -> None:
        self._source, self.job, self.one_pass = source, source.job, source.one_pass
        self._vectors = set(vectors)
        self.columns = [Column(n, "double", DOUBLE) for n in dict.fromkeys([*names, *vectors])]

    def rows(
        self, names: Collection[str], head_only: bool = False, verbatim: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, self._source.rows(names, head_only, self._vectors & {*names})):
            arrays = batch.columns
            for at, name in enumerate(batch.schema.names):
                if name in self._vectors:
                    texts = plain_array(arrays[at])
                    if pa.types.is_large_binary(texts.type):
                        arrays[at] = vectors_in(texts)
            yield batch_of(batch.schema.names, arrays)

    def hints(self) -> list[Hint]:
        return self._source.hints()
