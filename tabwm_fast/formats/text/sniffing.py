"""Work out a file's dialect from its head. Where two readings are as good, ask."""

import re
from typing import NamedTuple

import numpy as np

from tabwm_fast.errors import DamagedError, NoNumbersError
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.formats.text.header import header_of, names_in_version_1
from tabwm_fast.formats.text.reading import Reading
from tabwm_fast.formats.text.records import MAX_RECORD_BYTES, NO_ESCAPE
from tabwm_fast.model.semantic_types import names_a_code, names_an_amount
from tabwm_kernels.text import numerals
from tabwm_kernels.text.records import BACKSLASH

DELIMITERS = ",;\t|"
_FRACTION, _ENOUGH_FOR_PROOF = re.compile(rb"(?<![\w.])\d+\.\d\d+(?![\w.])"), 25
_CONTROL = re.compile(rb"[\0\2-\10\16-\32]")
OPTIONS = "--delimiter, --decimal, --header-row or --encoding"


class Field(NamedTuple):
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
    fields: list[Field]
    has_comments: bool
    # Why this may be the wrong way to read the file, and the way out.
    doubt: str | None
    regular_numbers: int
    # By position, other names that a column may have been marked under.
    former_names: dict[int, str]


def _best_reading(head: bytes, is_whole: bool, options: CsvOptions) -> Reading:
    stated = re.match(rb'(?:\xef\xbb\xbf)?"?sep=([,;\t|])"?[\r\n]', head)
    delimiters = options.delimiter or (stated[1].decode() if stated else DELIMITERS)
    # Spark writes a quote inside a cell after a backslash, where others double it.
    escapes = [NO_ESCAPE, BACKSLASH] if b'\\"' in head else [NO_ESCAPE]
    readings = [
        Reading(head, is_whole, delimiter, escape, options.header_row)
        for delimiter in delimiters
        for escape in escapes
    ]
    best = max(readings, key=Reading.merit)
    if not best.width:
        raise DamagedError(
            "it has no complete row; check the export, and look for a quote that is never closed"
            f" or a row over the limit of {MAX_RECORD_BYTES >> 20} MiB"
        )
    return best


def _marks(reading: Reading, given: str | None) -> list[tuple[str, bool]]:
    """Each column's decimal mark, from its own cells or else from the other columns'."""
    if given:
        return [(given, True)] * reading.width
    dots, commas = (reading.count(reading.only_with[mark]) * reading.numeric for mark in ".,")
    overall = "," if commas.sum() > dots.sum() else "."
    sure = bool(dots.any()) != bool(commas.any())
    return [
        (overall, sure) if dot == comma else ("," if comma > dot else ".", True)
        for dot, comma in zip(dots.tolist(), commas.tolist(), strict=True)
    ]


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


def _codes(reading: Reading, names: list[str]) -> list[bool]:
    """Columns such as 001.10 or "250.01", whose digits are written as a number's never are."""
    count, is_number = reading.count, reading.status == numerals.NUMBER
    numbers, fractions = count(is_number), count(reading.fractional) > 0
    # A comma in a number explains its quotes, and so does a writer that quotes all numbers.
    quoted = (count(is_number & reading.quoted) == numbers) & ~(
        count(is_number & reading.is_grouped) > 0
    )
    stands_out = quoted & (count(reading.fractional & ~reading.quoted) > 0).any()
    padded = count(reading.is_padded) > 0
    # Versions 2.1 and 2.10 differ.
    ragged = (count(reading.fractional & (reading.decimals == 1)) > 0) & (
        count(reading.ends_in_zero & (reading.decimals > 1)) > 0
    )
    codes = [False] * len(names)
    for at in np.flatnonzero(fractions & (padded | quoted | ragged)).tolist():
        is_plain = (padded[at] or stands_out[at]) and not names_an_amount(names[at])
        codes[at] = bool(is_plain or names_a_code(names[at]))
    return codes


def _former_names(
    reading: Reading, head: bytes, is_whole: bool, options: CsvOptions, names: list[str]
) -> dict[int, str]:
    if len(reading.comments) and reading.comments[0] < max(reading.preamble, 1):
        layout = reading.delimiter, reading.escape, options.header_row
        reading = Reading(head, is_whole, *layout, knows_comments=False)
    former = (_name(text, False) for text in names_in_version_1(reading))
    pairs = enumerate(zip(former, names, strict=False))
    return {position: old for position, (old, name) in pairs if old != name}


def refuse_binary(head: bytes) -> None:
    if len(_CONTROL.findall(head, 0, 4096)) > 1 + min(len(head), 4096) // 50:
        raise DamagedError("it is not Parquet, Arrow IPC or text; if it is text, give --encoding")


def sniff(head: bytes, is_whole: bool, options: CsvOptions) -> Dialect:
    """`is_whole` says that the head is the entire file."""
    refuse_binary(head)
    reading = _best_reading(head, is_whole, options)
    if reading.rival is not None:
        raise DamagedError(
            f"row {reading.header_row} or row {reading.rival} could be its header; say which with"
            " --header-row"
        )
    if not (reading.count(reading.status == numerals.NUMBER).any() or reading.numeric.all()):
        how = f"read as CSV with {reading.width} columns parted by {reading.delimiter!r}"
        # Numbers that lie inside the cells, as in aligned text, may still carry the mark.
        if len(set(_FRACTION.findall(head))) >= _ENOUGH_FOR_PROOF:
            raise DamagedError(
                f"it has no numbers in cells of their own, {how}; export it as CSV, or give"
                f" {OPTIONS}"
            )
        raise NoNumbersError(
            f"no numbers were found in it, {how}; if it holds some, give {OPTIONS}"
        )
    marks = _marks(reading, options.decimal)
    unsettled = options.delimiter is None and options.decimal is None and not reading.header_row
    if unsettled and reading.width == 1 and marks[0][0] == ",":
        raise DamagedError(
            "its commas could part cells or mark decimals; give --delimiter or --decimal"
        )
    numeric = np.asarray(reading.numeric).tolist()
    header = header_of(reading, options.header_row)
    names = list(map(_name, header.names, numeric))
    fields = [
        Field(name, is_numeric, *mark, is_code)
        for name, is_numeric, mark, is_code in zip(
            names, numeric, marks, _codes(reading, names), strict=True
        )
    ]
    return Dialect(
        reading.delimiter,
        reading.escape,
        reading.header_row,
        header.preamble,
        fields,
        reading.has_comments,
        header.doubt,
        reading.regular_numbers(),
        _former_names(reading, head, is_whole, options, names),
    )
