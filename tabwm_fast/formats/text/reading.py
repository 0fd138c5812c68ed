"""A file's head as one delimiter would have it: its width, header and numeric columns."""

from typing import Any

import numpy as np

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.text.non_data_rows import comments_in, is_quoted, means_missing
from tabwm_fast.formats.text.records import Block, byte_order_mark, split
from tabwm_kernels.jit import Array, Ints
from tabwm_kernels.text import numerals
from tabwm_kernels.text.numerals import BLANK, NUMBER, TEXT

MAX_COLUMNS = 100_000
_MOST_RECORDS, _MOST_CELLS = 4096, 1 << 19


class Reading:
    """The arrays have one entry per cell. A cell is a number if it is one with either mark."""

    def __init__(
        self,
        head: bytes,
        is_whole: bool,
        delimiter: str,
        escape: int,
        header_row: int | None,
        knows_comments: bool = True,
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
        self.comments = self.records[:0]
        self.has_comments = True
        if len(self.records):
            if knows_comments:
                self._set_comments_aside()
            self._lay_out(header_row)

    def _classify(self) -> None:
        dot, comma = (self._cells.numbers(mark) for mark in ".,")
        with_dot, with_comma = dot.having(NUMBER), comma.having(NUMBER)
        self.only_with = {".": with_dot & ~with_comma, ",": with_comma & ~with_dot}
        self.status = np.where(with_comma, NUMBER, dot.described[:, numerals.STATUS])
        self.fractional = (with_dot & (dot.described[:, numerals.DECIMALS] >= 0)) | (
            with_comma & (comma.described[:, numerals.DECIMALS] >= 0)
        )
        described = np.where(with_dot[:, None], dot.described, comma.described).T
        is_fraction, data = self.fractional, self._cells.data
        self.quoted = is_quoted(self._cells)
        self.decimals: Ints = described[numerals.DECIMALS]
        self.is_grouped: Array = (described[numerals.SEPARATOR] > 0) | self.only_with[","]
        self.is_padded, self.ends_in_zero = np.zeros((2, len(is_fraction)), bool)
        first, last, whole = described[[numerals.FIRST, numerals.LAST, numerals.WHOLE_DIGITS]][
            :, is_fraction
        ]
        self.is_padded[is_fraction] = (whole > 1) & (data[first] == numerals.ZERO)
        self.ends_in_zero[is_fraction] = data[last - 1] == numerals.ZERO
        self.word = self.status == TEXT
        short = np.flatnonzero(self.word & (self._cells.ends - self._cells.starts <= 12))
        self.word[short] = [not means_missing(self._cells.text(i)) for i in short.tolist()]

    def _by_record(self, cells: Array) -> Ints:
        return np.bincount(self._record[cells], minlength=len(self._sizes))

    def count(self, cells: Array, records: Ints | None = None) -> Ints:
        """How many of these cells each column has, in the data or in the given records."""
        chosen = np.zeros(len(self._sizes), bool)
        chosen[self.records if records is None else records] = True
        columns = self._column[cells & chosen[self._record]]
        return np.bincount(columns, minlength=self.width)[: self.width]

    def texts(self, record: int) -> list[bytes]:
        return list(map(self._cells.text, range(*self._firsts[record : record + 2])))

    def is_full(self, record: int) -> bool:
        return bool(
            self._sizes[record] == self.width
            and self._by_record(self.status != BLANK)[record] >= self.width - 1
        )

    def _set_comments_aside(self) -> None:
        """They count as empty rows from here on."""
        block = Block(self._cells, self._firsts)
        others = np.setdiff1d(self.records, comments := comments_in(block))
        if len(others) <= 1 and len(comments) > 1 and len(set(self._sizes[self.records[-3:]])) == 1:
            self.has_comments = False  # All its rows start so.
            return
        if not len(others):
            return
        late = others[len(others) // 2 :]
        usual, first = int(np.bincount(self._sizes[late]).argmax()), self._firsts[late]
        is_numeric = bool(np.mean(self.status[first] == NUMBER) > 0.5)
        # "#id,price" is a header like any other.
        wordy = (self._sizes == usual) & (self._by_record(self.status == NUMBER) == 0)
        further = comments_in(block, usual, is_numeric)
        comments = np.union1d(comments, further[~wordy[further]])
        if len(others := np.setdiff1d(self.records, comments)):
            self.records, self.comments = others, comments
            aside = np.isin(self._record, comments)
            self._commented_words = self.word & aside
            self.status[aside], self.word[aside] = BLANK, False
            for flags in (self.fractional, *self.only_with.values()):
                flags[aside] = False

    def _header_among_comments(self, first_data: int, in_numeric: Array) -> int:
        """NumPy writes its header as the last comment. Returns its row, or 0."""
        above = self.comments[self.comments < first_data]
        above = above[self._sizes[above] == self.width]
        if not len(above):
            return 0
        own = (self._record == above[-1]) & in_numeric
        return int(above[-1]) + 1 if 2 * (own & self._commented_words).sum() > own.sum() else 0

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
        numbers, words = self.count(self.status == NUMBER), self.count(self.word)
        self.numeric: Array = (words == 0) | (numbers > words)
        for column in np.flatnonzero(~self.numeric & (numbers > 0)).tolist():
            # One word, however often, is a spelling of "missing".
            spelled = self.word & (self._column == column) & (self._record >= self.preamble)
            self.numeric[column] = (
                len(set(map(self._cells.text, np.flatnonzero(spelled).tolist()))) == 1
            )

    def _find_header(self, late: Ints) -> None:
        """The fullest row of words above the numbers."""
        numbers = self.count(self.status == NUMBER, late)
        is_numeric = np.append((numbers > 0) & (numbers >= self.count(self.word, late)), False)
        if not is_numeric.any():
            self.header_row = self.preamble = int(self.records[0]) + 1
            return
        in_numeric = is_numeric[np.minimum(self._column, self.width)]
        filled = self._by_record(self.status != BLANK)
        figures = self._by_record(in_numeric & (self.status == NUMBER))
        words = self._by_record(in_numeric & self.word)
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
        elif row := self._header_among_comments(first_data, in_numeric):
            self.header_row = self.preamble = row
        elif self._has_numbers_for_names(first_data, late):
            self.header_row = self.preamble = first_data + 1

    def _has_numbers_for_names(self, record: int, late: Ints) -> bool:
        """Names such as 0, 1, 2 or 2024, 2025 stand above columns that are nearly all fractions."""
        own = np.array([record])
        numbers = self.count(self.status == NUMBER, late)
        fractional = (numbers > 0) & (self.count(self.fractional, late) >= 0.9 * numbers)
        names = set(self.texts(record))
        return bool(
            fractional.any()
            and self.count(self.status != BLANK, own)[fractional].all()
            and not self.count(self.fractional, own).any()
            and len(names) == self._sizes[record]
        )

    def regular_numbers(self) -> int:
        """How many numbers its numeric columns hold, if it looks like a table, not prose."""
        is_regular = (
            len(self.records) and np.mean(self._sizes[self.records] == self._usual_size) > 0.8
        )
        title = np.count_nonzero(self._by_record(self.status != BLANK)[: self.preamble])
        numbers = int(self.count(self.status == NUMBER)[self.numeric].sum())
        return numbers if is_regular and title <= len(self.records) + 1 else 0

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
        is_even = header_size == self._usual_size
        return (
            fits and found_numbers,
            not self._stopped_short,
            digits,
            -overlong,
            is_even and fits,
            self.width,
        )
