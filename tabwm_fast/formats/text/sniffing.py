"""Work out a CSV file's dialect from its head: delimiter, header, decimal marks and column types.

Where two dialects fit equally well, the user is asked.
"""

import re
import statistics
from collections import Counter
from functools import cache, cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from tabwm_fast.errors import NEEDS_ITS_PLAN, DamagedError, NoNumbersError, NotATableError
from tabwm_fast.formats.text.non_data_rows import (
    comments_in,
    is_quoted,
    means_missing,
    names_a_total,
)
from tabwm_fast.formats.text.records import (
    MAX_RECORD_BYTES,
    NO_ESCAPE,
    RecordBlock,
    byte_order_mark,
    split,
)
from tabwm_fast.job import Job
from tabwm_fast.model.csv_options import CsvOptions, reads_text_tables
from tabwm_fast.model.semantic_types import names_a_code, names_a_row, names_an_amount
from tabwm_fast.storage.stream import ByteStream
from tabwm_kernels.arrays import Array, Ints
from tabwm_kernels.text import numerals
from tabwm_kernels.text.numerals import BLANK, NUMBER, TEXT
from tabwm_kernels.text.records import BACKSLASH

DELIMITERS = ",;\t|"
# A line that is drawn under a header, as Markdown and a database's shell do.
_RULE = re.compile(rb"[-=+|: ]*[-=]{3}[-=+|: ]*")
_CODE = re.compile(rb"(?s).*\);|<.*>")
_CONTROL = re.compile(rb"[\0\2-\10\16-\32]")
OPTIONS = "--delimiter, --decimal, --header-row or --encoding"
MAX_COLUMNS = 100_000
# A statement or a list with more items holds many rows, so its items are no columns.
_MOST_COLUMNS_OF_CODE = 256
_MOST_RECORDS, _MOST_CELLS = 4096, 1 << 19


_MOST_HEADER_ROWS, _LEAST_TEXT_ROWS = 8, 20


class CsvHeader(NamedTuple):
    names: list[bytes]
    # The number of records before the data.
    preamble: int
    # Why these may be the wrong names or rows, and the way out.
    ambiguity: str | None = None


class DialectCandidate:
    """A file's head, split with one delimiter and one escape character.

    The arrays have one entry per cell. A cell is a number if either decimal mark makes it one.
    """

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
        self.other_header_row: int | None = None
        # A row of words that fits the data, below a header that is wider than the data.
        self._narrower_header_row: int | None = None
        block = split(head, delimiter, escape, is_whole, byte_order_mark(head))
        self._stopped_short = is_whole and len(block.cells.data) < len(head)
        firsts = block.firsts[: _MOST_RECORDS + (header_row or 0) + 1]
        self._firsts = firsts = firsts[: max(2, np.searchsorted(firsts, _MOST_CELLS))]
        self._sizes = np.diff(firsts)
        if self._sizes.max(initial=0) > MAX_COLUMNS:
            raise NotATableError(f"it has more than the limit of {MAX_COLUMNS} columns; split it")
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
        self.fractional = with_dot & (dot.described[:, numerals.DECIMALS] >= 0)
        self.fractional |= with_comma & (comma.described[:, numerals.DECIMALS] >= 0)
        self._parsed = dot, comma
        self.word = self.status == TEXT
        short = np.flatnonzero(self.word & (self._cells.ends - self._cells.starts <= 12))
        self.word[short] = [not means_missing(self._cells.text(i)) for i in short.tolist()]

    @cached_property
    def quoted(self) -> Array:
        return is_quoted(self._cells)

    def code_columns(self, names: list[str]) -> list[bool]:
        """Which columns hold codes such as 001.10 or "250.01", written as no number would be."""
        (dot, comma), data, is_number = self._parsed, self._cells.data, self.status == NUMBER
        parts = np.where(dot.having(NUMBER)[:, None], dot.described, comma.described).T
        is_fraction, decimals = self.fractional, parts[numerals.DECIMALS]
        is_padded, ends_in_zero = np.zeros((2, len(is_fraction)), bool)
        first, last, whole = parts[[numerals.FIRST, numerals.LAST, numerals.WHOLE_DIGITS]]
        is_padded[is_fraction] = (whole[is_fraction] > 1) & (data[first[is_fraction]] == ord("0"))
        ends_in_zero[is_fraction] = data[last[is_fraction] - 1] == ord("0")

        def have(cells: Array) -> Array:
            return self.count(cells) > 0

        # A comma in a number explains its quotes, and so does a writer that quotes all numbers.
        has_comma = is_number & ((parts[numerals.SEPARATOR] > 0) | self.only_with[","])
        quoted = ~have(is_number & ~self.quoted) & ~have(has_comma)
        stands_out = have(is_padded) | (quoted & have(is_fraction & ~self.quoted).any())
        # Versions 2.1 and 2.10 differ.
        ragged = have(is_fraction & (decimals == 1)) & have(ends_in_zero & (decimals > 1))
        codes = [False] * len(names)
        for at in np.flatnonzero(have(is_fraction) & (stands_out | quoted | ragged)).tolist():
            is_plain = stands_out[at] and not names_an_amount(names[at])
            codes[at] = bool(is_plain or names_a_code(names[at]))
        return codes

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
        filled = self._by_record(self.status != BLANK)[record]
        return bool(self._sizes[record] == self.width and filled >= self.width - 1)

    def _set_comments_aside(self) -> None:
        """Find the comments, and treat them as empty rows from here on."""
        block = RecordBlock(self._cells, self._firsts)
        if not block.hints.any():
            return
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
            in_comment = np.isin(self._record, comments)
            self._commented_words = self.word & in_comment
            self.status[in_comment], self.word[in_comment] = BLANK, False
            for flags in (self.fractional, *self.only_with.values()):
                flags[in_comment] = False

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
            distinct = set(map(self._cells.text, np.flatnonzero(spelled).tolist()))
            self.numeric[column] = len(distinct) == 1

    def _find_header(self, late: Ints) -> None:
        """The header is the fullest row of words above the numbers."""
        numbers = self.count(self.status == NUMBER, late)
        is_numeric = np.append((numbers > 0) & (numbers >= self.count(self.word, late)), False)
        if not is_numeric.any():
            self.header_row = self.preamble = int(self.records[0]) + 1
            return
        in_numeric = is_numeric[np.minimum(self._column, self.width)]
        filled = self._by_record(self.status != BLANK)
        figures = self._by_record(in_numeric & (self.status == NUMBER))
        words = self._by_record(in_numeric & self.word)
        usual = statistics.median(filled[late].tolist())
        is_data = (figures > words) & (2 * filled > usual)
        is_heading = (words > figures) & (self._sizes == self.width) & (filled >= usual)
        # A logger's first line describes the device. It may be wider than the table, with numbers.
        is_wide = filled > self.width
        is_data[:-1] &= ~(is_wide[:-1] & is_heading[1:])
        first_data = self.preamble = int(np.argmax(is_data))
        above = np.flatnonzero(((words > 0) & (2 * self._sizes > self.width))[:first_data])
        above = above[2 * filled[above] >= min(usual, self.width)]
        if len(above):
            above = above[filled[above] == filled[above].max()]
            # Of rows as full as each other, those before an empty row are a title.
            above = above[np.cumsum(filled == 0)[above] == np.sum(filled[: above[-1]] == 0)]
            self.header_row = self.preamble = int(above[0]) + 1
            self.other_header_row = int(above[1]) + 1 if len(above) > 1 else None
            below = np.flatnonzero(is_heading[self.header_row : first_data])
            if is_wide[above[0]] and len(below):
                self._narrower_header_row = self.header_row + int(below[0]) + 1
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

    def _rows_above_the_data(self) -> int:
        return int(np.count_nonzero(self._by_record(self.status != BLANK)[: self.preamble]))

    def is_regular(self) -> bool:
        """Whether it looks like a table, not prose."""
        sizes = self._sizes[self.records]
        is_regular = len(sizes) and np.mean(sizes == self._usual_size) > 0.8
        return bool(is_regular and self._rows_above_the_data() <= len(self.records) + 1)

    def regular_numbers(self) -> int:
        """How many numbers its numeric columns hold, if it looks like a table."""
        return (
            int(self.count(self.status == NUMBER)[self.numeric].sum()) if self.is_regular() else 0
        )

    def is_table_of_text(self) -> bool:
        """Without numbers it must be plainly a table: enough rows, and names that fit them."""
        least = _LEAST_TEXT_ROWS if self.width == 1 else 2
        if not (self.header_row and len(self.records) >= least and self.is_regular()):
            return False
        names = self.texts(self.header_row - 1)
        is_markup = names[0].lstrip().startswith((b"<", b"{", b"["))
        is_sentence = len(names) == 1 and len(names[0].split()) > 2
        return len(names) >= self.width - 1 and not (is_markup or is_sentence)

    def is_code(self) -> bool:
        """Whether most rows are statements or tags, or are parted inside brackets."""

        def is_unbalanced(cell: bytes) -> bool:
            return sum(map(cell.count, b"([{")) != sum(map(cell.count, b")]}"))

        def is_of_code(cells: list[bytes]) -> bool:
            line = self.delimiter.encode().join(cells).strip()
            return bool(_CODE.fullmatch(line)) or any(map(is_unbalanced, (cells[0], cells[-1])))

        records = self.records[:_MOST_HEADER_ROWS].tolist() or [max(self.header_row - 1, 0)]
        return 2 * sum(is_of_code(self.texts(record)) for record in records) > len(records)

    def looks_like_csv(self, is_header_given: bool) -> bool:
        """Whether the text was written as a table of this dialect, and does not just split so."""
        if (is_code := self.is_code()) or is_header_given:
            return not is_code
        if len(self.records) and _RULE.fullmatch(b"".join(self.texts(int(self.records[0])))):
            return False
        sizes = self._sizes[self.records]
        if self.header_row:
            header_size = self._sizes[self.header_row - 1]
            fits = header_size > 1 and np.count_nonzero(sizes > header_size + 1) <= len(sizes) / 5
        else:
            # A dump's statements come before its rows. A title is a line or two.
            fits = self._rows_above_the_data() <= 2 and self.is_regular()
        return bool(fits or (self.width == 1 and self.is_regular()))

    def score(self) -> tuple[Any, ...]:
        """The best candidate splits the header as it splits the data, and finds most numbers."""
        if not self.width:
            return ()
        in_data = (self._record >= self.preamble) & (self.status == NUMBER)
        digits = int((self._cells.ends - self._cells.starts)[in_data].sum())
        header_size = self._sizes[self.header_row - 1] if self.header_row else 0
        overlong = np.mean(self._sizes[self.records] > self.width) if len(self.records) else 0
        fits = header_size > 1 and header_size >= self._usual_size - 1 and overlong < 0.1
        is_plausible = fits and (digits > 0 or not len(self.records))
        is_exact = fits and header_size == self._usual_size
        return is_plausible, not self._stopped_short, digits, -overlong, is_exact, self.width

    def _extra_header_rows(self) -> list[int]:
        """Records at the top of the data that belong to the header, though some hold numbers."""
        late = self.records[len(self.records) // 2 :]
        numbers, words = self.count(self.status == NUMBER, late), self.count(self.word, late)
        numeric, fractions = (numbers > 0) & (words == 0), self.count(self.fractional, late)
        fractional = numeric & (fractions >= 0.9 * numbers)
        names = self.texts(self.header_row - 1) if self.header_row else [b"none"]
        # pandas leaves the corner blank, and repeats the names of an outer level.
        has_blank_corner = not names[0] and self.count(self.status != BLANK, late)[0] == len(late)
        has_repeats = len(set(filter(None, names))) < len(list(filter(None, names)))
        rows: list[int] = []
        found, holds_figures = 0, False
        for record in self.records[: min(_MOST_HEADER_ROWS, len(self.records) // 2)].tolist():
            own, texts = np.array([record]), self.texts(record)
            figures, labels = (self.count(of, own) > 0 for of in (self.status == NUMBER, self.word))
            is_whole = fractional.any() and not self.count(self.fractional, own)[fractional].any()
            has_label = labels[0] and not re.search(rb"\d", texts[0])
            # Years or numbers of channels, where every other row has fractions.
            always = np.flatnonzero(fractional & figures & (fractions == numbers)).tolist()
            has_headings = is_whole and len(late) >= 10 and len({texts[i] for i in always}) >= 3
            rows.append(record)
            holds_figures |= bool((figures & fractional).any())
            if names_a_total(texts[0]):
                break
            is_under_repeats = has_repeats and is_whole and all(texts[1:]) and len(always) > 1
            is_inner_level = is_under_repeats or (has_blank_corner and not texts[0])
            is_wordy = (labels & numeric).sum() > (figures & numeric).sum()
            if is_wordy or is_inner_level or (has_label and (numeric[0] or has_headings)):
                found = len(rows) if holds_figures else found
            elif not is_whole:
                break
        return rows[:found]

    def _disambiguated(self, names: list[bytes], further: list[int]) -> list[bytes]:
        """Make repeated names distinct, by joining their cells from all the header's rows."""
        first = self.header_row - 1
        while first and self.header_row - first < _MOST_HEADER_ROWS and self.is_full(first - 1):
            first -= 1
        rows = [self.texts(record) for record in (*range(first, self.header_row), *further)]
        repeats = Counter(names)
        return [
            b" ".join(row[position].strip() for row in rows if position < len(row))
            if name and repeats[name] > 1
            else name
            for position, name in enumerate(names)
        ]

    def _has_row_names(self, names: list[bytes]) -> tuple[bool, bool]:
        """Whether the first column is the unnamed one, as R writes it; and whether that is sure."""
        count, first = len(self.records), [self.texts(r)[0] for r in self.records.tolist()]
        fractions, filled = self.count(self.fractional), self.count(self.status != BLANK)
        if len(set(first)) < count or filled[0] < count or fractions[0]:
            return False, True
        is_quoted = self.count(self.quoted)[0] == count
        is_numbered = all(text.isdigit() and len(text) < 19 for text in first)
        if is_quoted and is_numbered and self.count(~self.quoted & (self.status == NUMBER)).any():
            return True, True
        if names_a_row(names[0].decode(errors="replace")):
            return (False, True) if fractions[1] or not filled[-1] else (True, False)
        numbers = list(map(int, first)) if is_numbered else None
        counts_rows = numbers in (list(range(count)), list(range(1, count + 1)))
        if not filled[-1]:  # Most likely a delimiter at the end of each row.
            return False, not (counts_rows or is_quoted)
        return True, counts_rows or is_quoted

    def _positions(self) -> list[bytes]:
        """The names of a file without a header."""
        return [b"%d" % position for position in range(self.width)]

    def names_in_version_1(self) -> list[bytes]:
        """Version 1 marked under these names, also where they were the wrong ones."""
        if not self.header_row:
            return self._positions()
        names = self.texts(self.header_row - 1)
        missing = [b""] * (self.width - len(names))
        is_shifted = len(missing) == 1 and self.count(self.status != BLANK)[-1]
        return missing + names if is_shifted else names + missing

    def header(self, given_row: int | None) -> CsvHeader:
        further = self._extra_header_rows() if given_row != 0 and len(self.records) else []
        preamble, ambiguity = self.preamble, None
        if further and given_row:
            preamble = further[-1] + 1
        elif further:
            ambiguity = (
                f"rows {self.header_row or further[0] + 1} to {further[-1] + 1} could all be its"
                " header; say which names the columns with --header-row"
            )
        if row := self._narrower_header_row:
            ambiguity = (
                f"row {self.header_row} has more cells than the rows of data, so row {row} may be"
                f" its header; say which it is, as with --header-row {row}"
            )
        if not self.header_row:
            return CsvHeader(self._positions(), preamble, ambiguity)
        names = self.texts(self.header_row - 1)
        names = self._disambiguated(names, further) if given_row else names
        missing = [b""] * (self.width - len(names))
        if len(missing) != 1 or not len(self.records):
            return CsvHeader(names + missing, preamble, ambiguity)
        has_row_names, is_sure = self._has_row_names(names)
        if not is_sure:
            ambiguity = ambiguity or (
                "its header is one name short, and the column without a name could be the first or"
                " the last; add a name, or just a delimiter, at that end of the header"
            )
        return CsvHeader(missing + names if has_row_names else names + missing, preamble, ambiguity)

    def decimal_marks(self, given: str | None) -> list[tuple[str, bool]]:
        """Each column's decimal mark, from its own cells or else from the other columns'."""
        if given:
            return [(given, True)] * self.width
        dots, commas = (self.count(self.only_with[mark]) * self.numeric for mark in ".,")
        overall = "," if commas.sum() > dots.sum() else "."
        sure = bool(dots.any()) != bool(commas.any())
        return [
            (overall, sure) if dot == comma else ("," if comma > dot else ".", True)
            for dot, comma in zip(dots.tolist(), commas.tolist(), strict=True)
        ]


class CsvColumn(NamedTuple):
    name: str
    is_numeric: bool
    mark: str
    # Whether the user or the file's head has shown that this is the decimal mark.
    mark_is_sure: bool
    is_code: bool


class Dialect(NamedTuple):
    delimiter: str
    escape: int
    # Counted from 1, and 0 for none. `preamble` records come before the data.
    header_row: int
    preamble: int
    fields: list[CsvColumn]
    has_comments: bool
    # Why this may be the wrong way to read the file, and the way out.
    ambiguity: str | None
    regular_numbers: int
    looks_like_csv: bool
    # By position, other names that a column may have been marked under.
    former_names: dict[int, str]


def _best_candidate(head: bytes, is_whole: bool, options: CsvOptions) -> DialectCandidate:
    stated = re.match(rb'(?:\xef\xbb\xbf)?"?sep=([,;\t|])"?[\r\n]', head)
    delimiters = options.delimiter or (stated[1].decode() if stated else DELIMITERS)
    # Spark writes a quote inside a cell after a backslash, where others double it.
    escapes = [NO_ESCAPE, BACKSLASH] if b'\\"' in head else [NO_ESCAPE]

    @cache
    def best_with(delimiter: str) -> tuple[tuple[Any, ...], DialectCandidate]:
        each = (DialectCandidate(head, is_whole, delimiter, e, options.header_row) for e in escapes)
        return max(((candidate.score(), candidate) for candidate in each), key=itemgetter(0))

    # A delimiter that the head lacks gives one column, which cannot beat a plausible candidate.
    present = [delimiter for delimiter in delimiters if delimiter.encode() in head]
    is_plausible = any(best_with(delimiter)[0][:1] == (True,) for delimiter in present)
    _, best = max(map(best_with, present if is_plausible else delimiters), key=itemgetter(0))
    if not best.width:
        raise NotATableError(
            "it has no complete row; check the export, and look for a quote that is never closed"
            f" or a row over the limit of {MAX_RECORD_BYTES >> 20} MiB"
        )
    return best


def _name(text: bytes, is_numeric: bool) -> str:
    try:
        return text.decode().replace('""', '"').strip()
    except UnicodeError:
        shown = text.decode(errors="replace")
        if not is_numeric:
            return shown
        # The mark depends on the name, so a wrong guess would be a quiet "not found".
        raise DamagedError(
            f"the column name {shown!r} is not UTF-8; name the file's code page, such as"
            " --encoding cp1252"
        ) from None


def _former_names(
    candidate: DialectCandidate, head: bytes, is_whole: bool, options: CsvOptions, names: list[str]
) -> dict[int, str]:
    if len(candidate.comments) and candidate.comments[0] < max(candidate.preamble, 1):
        layout = candidate.delimiter, candidate.escape, options.header_row
        candidate = DialectCandidate(head, is_whole, *layout, knows_comments=False)
    former = (_name(text, False) for text in candidate.names_in_version_1())
    pairs = enumerate(zip(former, names, strict=False))
    return {position: old for position, (old, name) in pairs if old != name}


def refuse_binary(head: bytes) -> None:
    if len(_CONTROL.findall(head, 0, 4096)) > 1 + min(len(head), 4096) // 50:
        raise DamagedError("it is not Parquet, Arrow IPC or text; if it is text, give --encoding")


def sniff(head: bytes, is_whole: bool, options: CsvOptions) -> Dialect:
    """`is_whole` says that the head is the entire file."""
    refuse_binary(head)
    candidate = _best_candidate(head, is_whole, options)
    has_numbers = candidate.count(candidate.status == NUMBER).any() or candidate.numeric.all()
    if not (has_numbers or (reads_text_tables(options) and candidate.is_table_of_text())):
        how = f"read as CSV with {candidate.width} columns parted by {candidate.delimiter!r}"
        by_rows = f". {NEEDS_ITS_PLAN}" if candidate.is_table_of_text() else ""
        raise NoNumbersError(
            f"no numbers were found in cells of their own, {how}; export it as CSV, or give"
            f" {OPTIONS}{by_rows}"
        )
    if candidate.width > _MOST_COLUMNS_OF_CODE and candidate.is_code():
        raise NotATableError("its lines are lists in brackets, as in SQL; export its table as CSV")
    looks_like_csv = candidate.looks_like_csv(options.header_row is not None)
    try:
        return _dialect_from(candidate, head, is_whole, options, looks_like_csv)
    except DamagedError as error:
        raise error if looks_like_csv else NotATableError(*error.args) from None


def _dialect_from(
    candidate: DialectCandidate,
    head: bytes,
    is_whole: bool,
    options: CsvOptions,
    looks_like_csv: bool,
) -> Dialect:
    if candidate.other_header_row is not None:
        raise DamagedError(
            f"row {candidate.header_row} or row {candidate.other_header_row} could be its header;"
            " say which with --header-row"
        )
    marks = candidate.decimal_marks(options.decimal)
    unsettled = options.delimiter is None and options.decimal is None and not candidate.header_row
    if unsettled and candidate.width == 1 and marks[0][0] == ",":
        raise DamagedError(
            "its commas could part cells or mark decimals; give --delimiter or --decimal"
        )
    numeric = np.asarray(candidate.numeric).tolist()
    header = candidate.header(options.header_row)
    names = list(map(_name, header.names, numeric))
    columns = zip(names, numeric, marks, candidate.code_columns(names), strict=True)
    fields = [CsvColumn(name, is_number, *mark, code) for name, is_number, mark, code in columns]
    return Dialect(
        candidate.delimiter,
        candidate.escape,
        candidate.header_row,
        header.preamble,
        fields,
        candidate.has_comments,
        header.ambiguity,
        candidate.regular_numbers(),
        looks_like_csv,
        _former_names(candidate, head, is_whole, options, names),
    )


def dialect_of(
    stream: ByteStream, head: tuple[bytes, bool], options: CsvOptions, job: Job
) -> Dialect:
    """A run may open a file for each of its passes, but sniffs it only the first time."""
    if stream.file is None:
        return sniff(*head, options)
    key = "dialect", stream.file.identity, options
    dialect: Dialect = job.memory.cache.get(key) or sniff(*head, options)
    if key not in job.memory.cache and job.memory.take(256 * (4 + len(dialect.fields))):
        job.memory.cache[key] = dialect
    return dialect
