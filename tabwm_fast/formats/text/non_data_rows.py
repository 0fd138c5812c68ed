"""Rows that are not data: comments and totals. They are copied as they are."""

import re
from collections.abc import Sequence

import numpy as np

from tabwm_fast.arrow.text import TextCells
from tabwm_fast.formats.text.records import RecordBlock
from tabwm_kernels.arrays import Array, Ints
from tabwm_kernels.text.records import HASH, MAY_BE_COMMENT, MAY_BE_TOTAL, QUOTE, SLASH, SPACE

_MISSING = frozenset(
    b"na n/a n.a. #n/a <na> nan null (null) none nil \\n missing inf infinity ? . ..".split()
) | {b"", "\N{EN DASH}".encode(), "\N{EM DASH}".encode()}
_TOTAL = re.compile(
    r"(?:(?:grand|sub|overall)[ -]?)?(?:total[es]?|totaal|totalt|sum|summe|summa|suma|somme|gesamt"
    r"|gesamtsumme|gesamtergebnis|insgesamt|razem|toplam|all|итого|всего|合计|总计|合計|합계)"
    r"(?:[ :(].{0,40})?|.{1,60} total:?"
)
_SUBTOTAL = re.compile(r"(?:grand|sub)[ -]?total\b.*|.+ total:?")
_STATISTICS = frozenset(["average", "avg", "mean", "median", "min", "max", "count", "std"])
_CLOSING_ROWS, _DEEPEST_INDENT = 8, 8


def means_missing(text: bytes) -> bool:
    text = text.strip().lower()
    return text.lstrip(b"+-") in _MISSING or (text.startswith(b"#") and text.endswith((b"!", b"?")))


def _byte_at(cells: TextCells, places: Ints) -> Array:
    found: Array = cells.data[np.clip(places, 0, len(cells.data) - 1)]
    return found


def is_quoted(cells: TextCells) -> Array:
    quoted: Array = (cells.starts > 0) & (_byte_at(cells, cells.starts - 1) == QUOTE)
    return quoted


def _unindented(cells: TextCells) -> TextCells:
    starts = cells.starts.copy()
    indented = np.flatnonzero(_byte_at(cells, starts) == SPACE)
    for _ in range(_DEEPEST_INDENT):
        starts[indented] = np.minimum(starts[indented] + 1, cells.ends[indented])
        indented = indented[_byte_at(cells, starts[indented]) == SPACE]
    return cells._replace(starts=starts)


def _is_digit(found: Array) -> Array:
    return (found >= ord("0")) & (found <= ord("9"))


def comments_in(block: RecordBlock, width: int = 0, first_is_numeric: bool = False) -> Ints:
    """The records that are comments. Order numbers and colours may start with # too.

    Given the table's `width`, it also finds those that stand out by their number of cells.
    """
    if not len(records := np.flatnonzero(block.hints & MAY_BE_COMMENT)):
        return records
    cells = _unindented(whole := block.cells.take(block.firsts[records]))
    first, sizes = _byte_at(cells, cells.starts), block.sizes[records]
    is_hash = first == HASH
    lengths = cells.ends - cells.starts
    second, third = (_byte_at(cells, cells.starts + offset) for offset in (1, 2))
    # A path starts with slashes too, but has no space after them.
    has_slashes = (first == SLASH) & (second == SLASH) & (third == SPACE) & (lengths > 2)
    is_spaced = (lengths > 1) & np.isin(second, list(b" \t#"))
    is_numbered = _is_digit(np.where(is_spaced, third, second))
    is_numbered &= ~is_spaced | _is_digit(_byte_at(cells, cells.ends - 1))
    is_comment = np.where(is_spaced, ~is_numbered | (sizes == 1), (lengths == 1) & (sizes == 1))
    if width:
        is_comment |= (sizes != width) & is_spaced
        has_odd_size = (sizes > width) | ((sizes == 1) & (width > 1))
        is_comment |= ~is_numbered & (lengths > 1) & has_odd_size
        is_comment |= first_is_numeric & (lengths > 1)
        # A spreadsheet's errors, such as #N/A, are missing values.
        for i in np.flatnonzero(is_comment & ~is_spaced & (lengths <= 9)).tolist():
            is_comment[i] = not means_missing(cells.text(i))
    is_comment = (is_comment & is_hash & (lengths > 0)) | has_slashes
    comments: Ints = records[is_comment & ~is_quoted(whole)]
    return comments


def _label(text: bytes) -> str:
    return text[:128].decode(errors="replace").strip(" \t*_").lower()


def names_a_total(text: bytes) -> bool:
    return bool(_TOTAL.fullmatch(_label(text)))


class _TotalRowFinder:
    """Finds rows of totals. A label is not enough, since a shop may be called Total."""

    def __init__(
        self, block: RecordBlock, rows: Ints, numeric: Sequence[bool], marks: Sequence[str]
    ):
        self._block, self._rows, self._numeric, self._marks = block, rows, numeric, marks
        self._first = block.column(0, rows)
        self._likely = np.flatnonzero(block.hints[rows] & MAY_BE_TOTAL)
        self._is_category = len(self._likely) > max(4, len(rows) // 4)

    def _texts(self, row: int) -> list[bytes]:
        first, stop = self._block.firsts[self._rows[row] :][:2].tolist()
        texts = [self._block.cells.text(i).strip() for i in range(first, stop)]
        return (texts + [b""] * len(self._numeric))[: len(self._numeric)]

    def _stands_alone(self, texts: list[bytes]) -> bool:
        """Whether the row's label is in a numeric column, or its other text cells are blank."""
        words = [text for text, numeric in zip(texts, self._numeric, strict=True) if not numeric]
        return bool(self._numeric[0] and texts[0]) or (len(words) > 1 and not any(words[1:]))

    def among_the_rows(self) -> list[int]:
        if self._is_category:
            return []
        return [
            row
            for row in self._likely.tolist()
            if names_a_total(text := self._first.text(row))
            and (_SUBTOTAL.fullmatch(_label(text)) or self._stands_alone(self._texts(row)))
        ]

    def _sums_up(self, row: int, texts: list[bytes], times: float) -> bool:
        """Whether one of its numbers is its column's sum, or so many times the largest other."""
        filled = [at for at, text in enumerate(texts) if text and self._numeric[at]]
        for at in filled[-_CLOSING_ROWS:]:
            values = self._block.column(at, self._rows).numbers(self._marks[at]).values
            # The rows beyond it may be statistics too.
            own, others = values[row], values[:row] if row else values[1:]
            others = others[np.isfinite(others)]
            with np.errstate(all="ignore"):
                adds_up = own and abs(others.sum() - own) <= 1e-4 * abs(own)
                if len(others) and (adds_up or abs(own) > times * np.abs(others).max() > 0):
                    return True
        return False

    def _has_no_label(self, texts: list[bytes]) -> bool:
        """Whether this row alone has a blank first cell, and it holds no text."""
        words = [text for text, numeric in zip(texts, self._numeric, strict=True) if not numeric]
        is_alone = not texts[0] and np.count_nonzero(self._first.ends == self._first.starts) == 1
        return bool(is_alone) and not any(words) and len(self._rows) >= 8

    def is_at_an_end(self, row: int) -> bool:
        texts = self._texts(row)
        position = next((position for position, text in enumerate(texts) if text), 0)
        is_statistic = _label(label := texts[position]) in _STATISTICS
        if not (is_statistic or names_a_total(label)):
            return self._has_no_label(texts) and self._sums_up(row, texts, 4)
        if self._stands_alone(texts):
            return True
        others = self._block.column(position, self._rows)
        same_size = np.flatnonzero(others.ends - others.starts == len(label))[-256:].tolist()
        if sum(others.text(i) == label for i in same_size) > 1:
            return False
        return (is_statistic and row > 0) or self._sums_up(row, texts, 1)


def totals_in(
    block: RecordBlock, rows: Ints, numeric: Sequence[bool], marks: Sequence[str], is_first: bool
) -> Ints:
    """The positions in `rows` of those that sum up others."""
    if not len(rows) or not (is_first or block.is_last or block.hints.any()):
        return rows[:0]
    totals = _TotalRowFinder(block, rows, numeric, marks)
    found = totals.among_the_rows()
    if is_first and len(rows) > 2 and totals.is_at_an_end(0):
        found.append(0)
    if block.is_last:
        # Notes may follow the total.
        closing = range(max(0 if block.before else 2, len(rows) - _CLOSING_ROWS), len(rows))
        found += filter(totals.is_at_an_end, closing)
    return np.array(sorted(set(found)), np.int64)
