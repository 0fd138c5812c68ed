"""Rows that are not data: comments and totals. They are copied as they are."""

import re
from collections.abc import Sequence

import numpy as np

from tabwm_fast.formats.text.records import Block, Spans
from tabwm_kernels.jit import Array, Ints
from tabwm_kernels.text.records import HASH, QUOTE

_MISSING = frozenset(
    b"na n/a n.a. #n/a <na> nan null (null) none nil \\n missing inf infinity ? . ..".split()
) | {b"", "\N{EN DASH}".encode(), "\N{EM DASH}".encode()}
_TOTAL = re.compile(
    r"(?:(?:grand|sub|overall)[ -]?)?(?:total[es]?|totaal|totalt|sum|summe|summa|suma|somme|gesamt"
    r"|gesamtsumme|gesamtergebnis|insgesamt|razem|toplam|average|mean|итого|всего|合计|总计|合計|합계)"
    r"(?:[ :(].{0,40})?|.{1,60} total:?"
)
_SUBTOTAL = re.compile(r"(?:grand|sub)[ -]?total\b.*|.+ total:?")
_CLOSING_ROWS = 4


def means_missing(text: bytes) -> bool:
    text = text.strip().lower()
    return text.lstrip(b"+-") in _MISSING or (text.startswith(b"#") and text.endswith((b"!", b"?")))


def _byte_at(cells: Spans, places: Ints) -> Array:
    found: Array = cells.data[np.clip(places, 0, len(cells.data) - 1)]
    return found


def is_quoted(cells: Spans) -> Array:
    quoted: Array = (cells.starts > 0) & (_byte_at(cells, cells.starts - 1) == QUOTE)
    return quoted


def comments_in(block: Block, width: int = 0, first_is_numeric: bool = False) -> Ints:
    """Order numbers and colours start with # too. Without a `width`, only the plain comments."""
    firsts = block.firsts[:-1]
    records = np.flatnonzero(_byte_at(block.cells, block.cells.starts[firsts]) == HASH)
    if not len(records):
        return records
    cells, sizes = block.cells.take(firsts[records]), block.sizes[records]
    lengths, second = cells.ends - cells.starts, _byte_at(cells, cells.starts + 1)
    is_spaced = (lengths > 1) & np.isin(second, list(b" \t#"))
    digit = _byte_at(cells, cells.starts + 1 + is_spaced)
    is_numbered = (digit >= ord("0")) & (digit <= ord("9"))
    is_comment = np.where(is_spaced, ~is_numbered | (sizes == 1), (lengths == 1) & (sizes == 1))
    if width:
        is_comment |= (sizes != width) & is_spaced
        is_comment |= (
            ~is_numbered & (lengths > 1) & ((sizes > width) | ((sizes == 1) & (width > 1)))
        )
        is_comment |= first_is_numeric & (lengths > 1)
        # A spreadsheet's errors, such as #N/A, are missing values.
        for i in np.flatnonzero(is_comment & ~is_spaced & (lengths <= 9)).tolist():
            is_comment[i] = not means_missing(cells.text(i))
    comments: Ints = records[is_comment & (lengths > 0) & ~is_quoted(cells)]
    return comments


def _label(text: bytes) -> str:
    return text[:128].decode(errors="replace").strip(" \t*_").lower()


def names_a_total(text: bytes) -> bool:
    return bool(_TOTAL.fullmatch(_label(text)))


class _Totals:
    """A shop may be called Total, and so may a category. So a row needs more than its label."""

    def __init__(self, block: Block, rows: Ints, numeric: Sequence[bool], marks: Sequence[str]):
        self._block, self._rows, self._numeric, self._marks = block, rows, numeric, marks
        self._first = first = block.cells.take(block.firsts[rows])

        def spells_total(at: Ints) -> Array:
            found: Array = (_byte_at(first, at) | 32 == ord("t")) & (
                _byte_at(first, at + 4) | 32 == ord("l")
            )
            return found

        likely = spells_total(first.starts) | spells_total(first.ends - 5)
        self._likely = np.flatnonzero(likely & (first.ends - first.starts >= 5))
        self._is_category = len(self._likely) > max(4, len(rows) // 4)

    def _texts(self, row: int) -> list[bytes]:
        first, stop = self._block.firsts[self._rows[row] :][:2].tolist()
        texts = [self._block.cells.text(i).strip() for i in range(first, stop)]
        return (texts + [b""] * len(self._numeric))[: len(self._numeric)]

    def _stands_alone(self, texts: list[bytes]) -> bool:
        """Its label is in a column of numbers, or is the only text in a row that has room."""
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

    def _tops_its_columns(self, row: int, texts: list[bytes]) -> bool:
        """A total without a label: its first cell alone is blank, and it dwarfs the other rows."""
        if np.count_nonzero(self._first.ends == self._first.starts) != 1 or len(self._rows) < 8:
            return False
        if any(text and not numeric for text, numeric in zip(texts, self._numeric, strict=True)):
            return False
        position = next((position for position, text in enumerate(texts) if text), 0)
        values = self._block.column(position, self._rows).numbers(self._marks[position]).values()
        others = np.delete(values, row)
        others = others[np.isfinite(others)]
        with np.errstate(all="ignore"):
            adds_up = abs(others.sum() - values[row]) <= 1e-4 * abs(values[row])
            return bool(adds_up or abs(values[row]) > 4 * np.abs(others).max(initial=0))

    def is_at_an_end(self, row: int) -> bool:
        texts = self._texts(row)
        position = next((position for position, text in enumerate(texts) if text), 0)
        if not names_a_total(label := texts[position]):
            return not texts[0] and self._tops_its_columns(row, texts)
        others = self._block.column(position, self._rows)
        same_size = np.flatnonzero(others.ends - others.starts == len(label))[-256:].tolist()
        return self._numeric[position] or sum(others.text(i) == label for i in same_size) <= 1


def totals_in(
    block: Block, rows: Ints, numeric: Sequence[bool], marks: Sequence[str], is_first: bool
) -> Ints:
    """The positions in `rows` of those that sum up others."""
    if not len(rows):
        return rows
    totals = _Totals(block, rows, numeric, marks)
    found = totals.among_the_rows() + [0] * (is_first and len(rows) > 2 and totals.is_at_an_end(0))
    if block.is_last:
        # Notes may follow the total.
        closing = range(max(0 if block.before else 2, len(rows) - _CLOSING_ROWS), len(rows))
        found += filter(totals.is_at_an_end, closing)
    return np.unique(np.array(found, np.int64))
