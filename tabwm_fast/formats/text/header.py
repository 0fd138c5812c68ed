"""The names of a file's columns, where its header has several rows or is one name short."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from tabwm_fast.formats.text.non_data_rows import names_a_total
from tabwm_fast.formats.text.reading import Reading
from tabwm_fast.model.semantic_types import names_a_row
from tabwm_kernels.text.numerals import BLANK, NUMBER

_MOST_ROWS = 8


class Header(NamedTuple):
    names: list[bytes]
    # The number of records before the data.
    preamble: int
    # Why these may be the wrong names or rows, and the way out.
    doubt: str | None = None


def _further_rows(reading: Reading) -> list[int]:
    """Records at the top of the data that are a header's, although some of them hold numbers."""
    late = reading.records[len(reading.records) // 2 :]
    numbers, words = (
        reading.count(reading.status == NUMBER, late),
        reading.count(reading.word, late),
    )
    numeric, fractions = (numbers > 0) & (words == 0), reading.count(reading.fractional, late)
    fractional = numeric & (fractions >= 0.9 * numbers)
    names = reading.texts(reading.header_row - 1) if reading.header_row else [b"none"]
    # pandas leaves the corner blank, and repeats the names of an outer level.
    has_blank_corner = not names[0] and reading.count(reading.status != BLANK, late)[0] == len(late)
    has_repeats = len(set(filter(None, names))) < len(list(filter(None, names)))
    rows: list[int] = []
    found, holds_figures = 0, False
    for record in reading.records[: min(_MOST_ROWS, len(reading.records) // 2)].tolist():
        own, texts = np.array([record]), reading.texts(record)
        figures, labels = (
            reading.count(of, own) > 0 for of in (reading.status == NUMBER, reading.word)
        )
        is_whole = fractional.any() and not reading.count(reading.fractional, own)[fractional].any()
        has_label = labels[0] and not any(map(texts[0].__contains__, b"0123456789"))
        # Years or numbers of channels, where every other row has fractions.
        always = np.flatnonzero(fractional & figures & (fractions == numbers)).tolist()
        has_headings = is_whole and len(late) >= 10 and len({texts[i] for i in always}) >= 3
        rows.append(record)
        holds_figures |= bool((figures & fractional).any())
        if names_a_total(texts[0]):
            break
        is_inner_level = (has_blank_corner and not texts[0]) or (
            has_repeats and is_whole and all(texts[1:]) and len(always) > 1
        )
        is_wordy = (labels & numeric).sum() > (figures & numeric).sum()
        if is_wordy or is_inner_level or (has_label and (numeric[0] or has_headings)):
            found = len(rows) if holds_figures else found
        elif not is_whole:
            break
    return rows[:found]


def _told_apart(names: list[bytes], reading: Reading, further: list[int]) -> list[bytes]:
    """A name that repeats gets all the header's rows."""
    first = reading.header_row - 1
    while first and reading.header_row - first < _MOST_ROWS and reading.is_full(first - 1):
        first -= 1
    rows = [reading.texts(record) for record in (*range(first, reading.header_row), *further)]
    repeats = Counter(names)
    return [
        b" ".join(row[position].strip() for row in rows if position < len(row))
        if name and repeats[name] > 1
        else name
        for position, name in enumerate(names)
    ]


def _has_row_names(reading: Reading, names: list[bytes]) -> tuple[bool, bool]:
    """Whether the first column is the unnamed one, as R writes it; and whether that is sure."""
    count, first = len(reading.records), [reading.texts(r)[0] for r in reading.records.tolist()]
    fractions, filled = reading.count(reading.fractional), reading.count(reading.status != BLANK)
    if len(set(first)) < count or filled[0] < count or fractions[0]:
        return False, True
    is_quoted = reading.count(reading.quoted)[0] == count
    is_numbered = all(text.isdigit() and len(text) < 19 for text in first)
    if (
        is_quoted
        and is_numbered
        and reading.count(~reading.quoted & (reading.status == NUMBER)).any()
    ):
        return True, True
    if names_a_row(names[0].decode(errors="replace")):
        return (False, True) if fractions[1] or not filled[-1] else (True, False)
    counts_rows = is_numbered and [int(text) - int(first[0]) for text in first] == [*range(count)]
    counts_rows = counts_rows and int(first[0]) <= 1
    if not filled[-1]:  # Most likely a delimiter at the end of each row.
        return False, not (counts_rows or is_quoted)
    return True, counts_rows or is_quoted


def _positions(reading: Reading) -> list[bytes]:
    """The names of a file without a header."""
    return [b"%d" % position for position in range(reading.width)]


def names_in_version_1(reading: Reading) -> list[bytes]:
    """Version 1 marked under these names, also where they were the wrong ones."""
    if not reading.header_row:
        return _positions(reading)
    names = reading.texts(reading.header_row - 1)
    missing = [b""] * (reading.width - len(names))
    is_shifted = len(missing) == 1 and reading.count(reading.status != BLANK)[-1]
    return missing + names if is_shifted else names + missing


def header_of(reading: Reading, given_row: int | None) -> Header:
    further = _further_rows(reading) if given_row != 0 and len(reading.records) else []
    preamble, doubt = reading.preamble, None
    if further and given_row:
        preamble = further[-1] + 1
    elif further:
        doubt = (
            f"rows {reading.header_row or further[0] + 1} to {further[-1] + 1} could all be its"
            " header; say which names the columns with --header-row"
        )
    if not reading.header_row:
        return Header(_positions(reading), preamble, doubt)
    names = reading.texts(reading.header_row - 1)
    names = _told_apart(names, reading, further) if given_row else names
    missing = [b""] * (reading.width - len(names))
    if len(missing) != 1 or not len(reading.records):
        return Header(names + missing, preamble, doubt)
    has_row_names, is_sure = _has_row_names(reading, names)
    if not is_sure:
        doubt = doubt or (
            "its header is one name short, and the column without a name could be the first or the"
            " last; add a name, or just a delimiter, at that end of the header"
        )
    return Header(missing + names if has_row_names else names + missing, preamble, doubt)
