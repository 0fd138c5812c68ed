"""From a block of records to its rows of data and their numbers, with a note of what is odd."""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.text import ParsedNumbers, TextCells
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.text.encoding import BLOCK_BYTES
from tabwm_fast.formats.text.non_data_rows import comments_in, means_missing, totals_in
from tabwm_fast.formats.text.records import NO_ESCAPE, RecordBlock
from tabwm_fast.formats.text.sniffing import Dialect
from tabwm_kernels.arrays import Ints
from tabwm_kernels.text import numerals
from tabwm_kernels.text.records import QUOTE

_TOTALS = (
    "totals, such as row {}, were left as they are: the marked values no longer add up to them"
)
_COMMENTS = (
    "lines that look like rows, such as row {}, were taken for comments and left as they are"
)


_SWAPPED_MARKS = np.frombuffer(bytes.maketrans(b".,", b",."), np.uint8)
_IS_FOREIGN = ~np.isin(np.arange(256), list(b"0123456789.,+-eE "))


def _with_decimal_points(cells: pa.Array) -> pa.Array:
    """Swap points and commas in each cell that is a bare numeral."""
    data, starts, ends = TextCells.from_arrow(cells)
    foreign = np.append(0, np.cumsum(_IS_FOREIGN[data]))
    is_bare = np.zeros(len(data), bool)
    if len(starts):
        is_bare[starts[0] : ends[-1]] = np.repeat(foreign[starts] == foreign[ends], ends - starts)
    return TextCells(np.where(is_bare, _SWAPPED_MARKS[data], data), starts, ends).to_arrow()


class RowParser:
    def __init__(self, dialect: Dialect) -> None:
        self._dialect, self._fields = dialect, dialect.fields
        self._numeric = [field.is_numeric for field in self._fields]
        self._marks = [field.mark for field in self._fields]
        # For each kind of row that holds numbers but is left alone, the first that was seen.
        self._left_alone: dict[str, int] = {}
        # For each numeric column, a cell that is neither a number nor a spelling of "missing".
        self._unread: dict[int, str] = {}

    def _leave_alone(self, kind: str, block: RecordBlock, records: Ints) -> None:
        if len(records):
            row = block.before + int(records[0]) + 1
            self._left_alone[kind] = min(row, self._left_alone.get(kind, row))

    def rows(self, block: RecordBlock) -> Ints:
        """The block's records that hold data."""
        rows = self.rows_and_totals(block)
        is_first = block.before <= self._dialect.preamble
        if not len(totals := totals_in(block, rows, self._numeric, self._marks, is_first)):
            return rows
        self._leave_alone(_TOTALS, block, rows[totals])
        return np.delete(rows, totals)

    def rows_and_totals(self, block: RecordBlock) -> Ints:
        width, is_data = len(self._fields), block.filled > 0
        is_data[: max(0, self._dialect.preamble - block.before)] = False
        if self._dialect.has_comments and block.hints.any():
            comments = comments_in(block, width, self._numeric[0])
            like_rows = is_data[comments] & (block.sizes[comments] == width) & (width > 1)
            self._leave_alone(_COMMENTS, block, comments[like_rows])
            is_data[comments] = False
        if (overlong := is_data & (block.filled > width)).any():
            row = int(np.argmax(overlong))
            raise DamagedError(
                f"row {block.before + row + 1} has {block.sizes[row]} cells parted by"
                f" {self._dialect.delimiter!r}, where the table has {width} columns; mend that row,"
                " or give --delimiter or --header-row"
            )
        if np.count_nonzero(is_data) * width > 16 * len(block.cells.starts) + BLOCK_BYTES:
            raise DamagedError("its rows are far shorter than its header; check --header-row")
        return np.flatnonzero(is_data)

    def marks(self, positions: Sequence[int]) -> str:
        return "".join(self._marks[position] for position in positions)

    def numbers(
        self, block: RecordBlock, positions: Sequence[int], rows: Ints
    ) -> tuple[TextCells, ParsedNumbers]:
        """The cells of these columns and their numbers, one column after another."""
        cells = block.columns(positions, rows)
        numbers = cells.numbers(self.marks(positions))
        for column, position in enumerate(positions):
            field, own = self._fields[position], slice(column * len(rows), (column + 1) * len(rows))
            if field.is_numeric and (numbers.has_words or not field.mark_is_sure):
                self._inspect(position, cells.take(own), numbers.take(own))
        return cells, numbers

    def texts(self, block: RecordBlock, position: int, rows: Ints) -> pa.Array:
        return self.plain_text(block.column(position, rows).to_arrow(), position)

    def plain_text(self, cells: pa.Array, position: int) -> pa.Array:
        """A column's cells without the file's own spelling: of a quote, and of a decimal point."""
        field, data = self._fields[position], TextCells.from_arrow(cells).data
        if field.is_numeric and field.mark == ",":
            return _with_decimal_points(cells)
        escape = self._dialect.escape
        if not (data == (QUOTE if escape == NO_ESCAPE else escape)).any():
            return cells
        import pyarrow.compute as pc

        if escape == NO_ESCAPE:
            return pc.replace_substring(cells, '""', '"')
        return pc.replace_substring_regex(cells, r'\\(["\\])', r"\1")

    def _inspect(self, position: int, cells: TextCells, numbers: ParsedNumbers) -> None:
        words = cells.take(numbers.having(numerals.TEXT))
        if not self._fields[position].mark_is_sure:
            self._refuse_doubtful(position, cells, numbers, words)
        if position not in self._unread:
            for text in map(words.text, range(min(len(words.starts), 64))):
                if not means_missing(text):
                    self._unread[position] = text[:40].decode(errors="replace")

    def _refuse_doubtful(
        self, position: int, cells: TextCells, numbers: ParsedNumbers, words: TextCells
    ) -> None:
        """If the decimal mark is a guess, refuse a cell that the other mark would read too."""
        field, described = self._fields[position], numbers.described
        other, separators = ",."[field.mark == ","], described[:, numerals.SEPARATOR]
        doubtful = (separators > 0) & (cells.data[separators] == ord(other))
        if self._dialect.delimiter == ";":
            doubtful |= described[:, numerals.DECIMALS] == 3
        suspects = cells.take(doubtful & numbers.having(numerals.NUMBER))
        for some in (words, suspects):
            if (readable := some.numbers(other).having(numerals.NUMBER)).any():
                raise DamagedError(
                    f"{some.text(int(np.argmax(readable))).decode(errors='replace')!r} in column"
                    f" {field.name!r} may have a decimal point or a decimal comma; say which with"
                    " --decimal . or --decimal ,"
                )

    def unread_warnings(self, positions: Iterable[int]) -> list[str]:
        return [
            f"column {self._dialect.fields[p].name!r} has cells that were not read as numbers,"
            f" such as {self._unread[p]!r}"
            for p in positions
            if p in self._unread
        ][:3]

    def left_alone_warnings(self) -> list[str]:
        return [kind.format(row) for kind, row in sorted(self._left_alone.items())]
