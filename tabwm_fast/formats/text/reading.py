"""A file's head as one delimiter would have it: its width, header and numeric columns."""

from typing import Any

import numpy as np

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.text.records import byte_order_mark, split
from tabwm_kernels.jit import Array, Ints
from tabwm_kernels.text import numerals
from tabwm_kernels.text.numerals import BLANK, NUMBER, TEXT

MAX_COLUMNS = 100_000
_MOST_RECORDS, _MOST_CELLS = 4096, 1 << 19
_MISSING = frozenset(
    b"na n/a n.a. #n/a <na> nan null (null) none nil \\n missing inf infinity ? . ..".split()
) | {b"", "\N{EN DASH}".encode(), "\N{EM DASH}".encode()}


def means_missing(text: bytes) -> bool:
    text = text.strip().lower()
    return text.lstrip(b"+-") in _MISSING or (text.startswith(b"#") and text.endswith((b"!", b"?")))


class Reading:
    """The arrays have one entry per cell. A cell is a number if it is one with either mark."""

    def __init__(
        self, head: bytes, is_whole: bool, delimiter: str, escape: int, header_row: int | None
    ) -> None:
        self.delimiter, self.escape = delimiter, escape
        self.header_row = self.preamble = self.width = 0
        self.rival: int | None = None
        block = split(head, delimiter, escape, is_whole, byte_order_mark(head))
        self._stopped_short = is_whole and len(block.cells.data) < len(head)
        firsts = block.firsts[: _MOST_RECORDS + (header_row or 0) + 1]
        self._firsts = firsts = firsts[: max(2, np.searchsorted(firsts, _MOST_CELLS))]
        self._sizes = np.diff(firsts)
        if self._sizes.max(initial=0) > MAX_COLUMNS:
            raise DamagedError(f"it has more than the limit of {MAX_COLUMNS} columns; split it")
        self._cells = block.cells.take(slice(firsts[-1]))
        self._record = np.repeat(np.arange(len(self._sizes)), self._sizes)
        self._column = np.arange(firsts[-1]) - firsts[self._record]
        self._classify()
        self.records: Ints = np.flatnonzero(self._by_record(self.status != BLANK))
        if len(self.records):
            self._lay_out(header_row)

    def _classify(self) -> None:
        dot, comma = (self._cells.numbers(mark) for mark in ".,")
        with_dot, with_comma = dot.having(NUMBER), comma.having(NUMBER)
        self.only_with = {".": with_dot & ~with_comma, ",": with_comma & ~with_dot}
        self.status = np.where(with_comma, NUMBER, dot.described[:, numerals.STATUS])
        self._fractional = (with_dot & (dot.described[:, numerals.DECIMALS] >= 0)) | (
            with_comma & (comma.described[:, numerals.DECIMALS] >= 0)
        )
        self._word = self.status == TEXT
        short = np.flatnonzero(self._word & (self._cells.ends - self._cells.starts <= 12))
        self._word[short] = [not means_missing(self._cells.text(i)) for i in short.tolist()]

    def _by_record(self, cells: Array) -> Ints:
        return np.bincount(self._record[cells], minlength=len(self._sizes))

    def count(self, cells: Array, records: Ints | None = None) -> Ints:
        """How many of these cells each column has, in the data or in the given records."""
        chosen = np.zeros(len(self._sizes), bool)
        chosen[self.records if records is None else records] = True
        columns = self._column[cells & chosen[self._record]]
        return np.bincount(columns, minlength=self.width)[: self.width]

    def _lay_out(self, header_row: int | None) -> None:
        if header_row and header_row > len(self._sizes):
            raise DamagedError(f"it has no row {header_row} near its start; check --header-row")
        after_header = self.records[self.records >= (header_row or 0)]
        late = after_header[len(after_header) // 2 :]
        usual = np.bincount(self._sizes[late if len(late) else [(header_row or 1) - 1]])
        self.width = self._usual_size = len(usual) - 1 - int(np.argmax(usual[::-1]))
        if header_row is None:
            self._find_header(late)
        else:
            self.header_row = self.preamble = header_row
        self.records = self.records[self.records >= self.preamble]
        if self.header_row:
            self.width = max(self.width, int(self._sizes[self.header_row - 1]))
        numbers, words = self.count(self.status == NUMBER), self.count(self._word)
        self.numeric: Array = (words == 0) | (numbers > words)
        for column in np.flatnonzero(~self.numeric & (numbers > 0)).tolist():
            # One word, however often, is a spelling of "missing".
            spelled = self._word & (self._column == column) & (self._record >= self.preamble)
            self.numeric[column] = (
                len(set(map(self._cells.text, np.flatnonzero(spelled).tolist()))) == 1
            )

    def _find_header(self, late: Ints) -> None:
        """The fullest row of words above the numbers."""
        numbers = self.count(self.status == NUMBER, late)
        is_numeric = np.append((numbers > 0) & (numbers >= self.count(self._word, late)), False)
        if not is_numeric.any():
            self.header_row = self.preamble = int(self.records[0]) + 1
            return
        in_numeric = is_numeric[np.minimum(self._column, self.width)]
        filled = self._by_record(self.status != BLANK)
        figures = self._by_record(in_numeric & (self.status == NUMBER))
        words = self._by_record(in_numeric & self._word)
        is_data = (figures > words) & (2 * filled > np.median(filled[late]))
        first_data = self.preamble = int(np.argmax(is_data))
        above = np.flatnonzero(
            (words > 0)[:first_data] & (2 * self._sizes[:first_data] > self.width)
        )
        above = above[2 * filled[above] >= min(np.median(filled[late]), self.width)]
        if len(above):
            above = above[filled[above] == filled[above].max()]
            # Of rows as full as each other, those before an empty row are a title.
            above = above[np.cumsum(filled == 0)[above] == np.sum(filled[: above[-1]] == 0)]
            self.header_row = self.preamble = int(above[0]) + 1
            self.rival = int(above[1]) + 1 if len(above) > 1 else None
        elif self._has_numbers_for_names(first_data, late):
            self.header_row = self.preamble = first_data + 1

    def _has_numbers_for_names(self, record: int, late: Ints) -> bool:
        """Names such as 0, 1, 2 or 2024, 2025 stand above columns that are nearly all fractions."""
        own = np.array([record])
        numbers = self.count(self.status == NUMBER, late)
        fractional = (numbers > 0) & (self.count(self._fractional, late) >= 0.9 * numbers)
        names = set(map(self._cells.text, range(*self._firsts[record : record + 2])))
        return bool(
            fractional.any()
            and self.count(self.status != BLANK, own)[fractional].all()
            and not self.count(self._fractional, own).any()
            and len(names) == self._sizes[record]
        )

    def names(self) -> list[bytes]:
        if not self.header_row:
            return [b"%d" % position for position in range(self.width)]
        names = list(map(self._cells.text, range(*self._firsts[self.header_row - 1 :][:2])))
        missing = [b""] * (self.width - len(names))
        # R leaves its first column, the rows' names, out of the header.
        has_row_names = len(missing) == 1 and self.count(self.status != BLANK)[-1]
        return missing + names if has_row_names else names + missing

    def merit(self) -> tuple[Any, ...]:
        """The right delimiter parts the header as it parts the data, and uncovers most numbers."""
        if not self.width:
            return ()
        in_data = (self._record >= self.preamble) & (self.status == NUMBER)
        digits = int((self._cells.ends - self._cells.starts)[in_data].sum())
        header_size = self._sizes[self.header_row - 1] if self.header_row else 0
        overlong = np.mean(self._sizes[self.records] > self.width) if len(self.records) else 0
        fits = header_size > 1 and header_size >= self._usual_size - 1 and overlong < 0.1
        found_numbers = digits > 0 or not len(self.records)
        return fits and found_numbers, not self._stopped_short, digits, -overlong, self.width
