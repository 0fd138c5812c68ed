"""Put moved values into a block's text, each written like its neighbours."""

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import from_numpy
from tabwm_fast.formats.text.records import Numbers, Spans
from tabwm_kernels.jit import Bytes, Floats, Ints
from tabwm_kernels.ranges import copy_ranges
from tabwm_kernels.text import numerals, restyle

_LONGEST_FLOAT = 24


def _style_of(data: Bytes, numbers: Numbers, mark: str, delimiter: str) -> Ints:
    has_digits = numbers.described[:, numerals.LAST] > numbers.described[:, numerals.FIRST]
    cells = numbers.described[numbers.having(numerals.NUMBER) & has_digits].T
    decimals, whole = cells[numerals.DECIMALS], cells[numerals.WHOLE_DIGITS]
    digits_end = np.where(cells[numerals.EXPONENT], cells[numerals.EXPONENT], cells[numerals.LAST])
    style = np.zeros(restyle.GROUP + 1, np.int64)
    style[restyle.MARK], style[restyle.DELIMITER] = ord(mark), ord(delimiter)
    padded = decimals[data[digits_end - 1] == numerals.ZERO]
    style[restyle.LEAST_DECIMALS] = max(decimals.min(), padded.max(initial=0))
    style[restyle.PADS] = np.any((whole > 1) & (data[cells[numerals.FIRST]] == numerals.ZERO))
    style[restyle.BARE_FRACTIONS] = np.any(whole == 0)
    grouped = np.flatnonzero(cells[numerals.SEPARATOR])
    if len(grouped) > np.count_nonzero(whole > 3) / 2:
        style[restyle.SEPARATOR] = cells[numerals.SEPARATOR, grouped[0]]
        style[restyle.SEPARATOR_SIZE] = cells[numerals.SEPARATOR_SIZE, grouped[0]]
    style[restyle.GROUP] = 2 if np.any(cells[numerals.GROUP] == 2) else 3
    return style


def rewritten(
    column: Spans, numbers: Numbers, moved: Ints, values: Floats, mark: str, delimiter: str
) -> tuple[Spans, Spans]:
    """The moved cells, and their new text."""
    old, sizes = column.take(moved), np.abs(values[moved])
    # Arrow prints the fewest digits that read back as the same float.
    printed = Spans.from_arrow(from_numpy(sizes).cast(pa.large_string()))
    digits = old.ends - old.starts + np.abs(np.log10(sizes)) + _LONGEST_FLOAT
    out, bounds = np.empty(3 * int(digits.sum()), np.uint8), np.empty(len(moved) + 1, np.int64)
    restyle.write_numbers(
        *old,
        numbers.described[moved],
        _style_of(column.data, numbers, mark, delimiter),
        printed.data,
        np.append(printed.starts, printed.ends[-1]),
        out,
        bounds,
    )
    return old, Spans(out, bounds[:-1], bounds[1:])


def spliced(data: Bytes, changes: list[tuple[Spans, Spans]]) -> Bytes:
    if not changes:
        return data
    starts, ends = (np.concatenate([old[edge] for old, _ in changes]) for edge in (1, 2))
    sizes = np.concatenate([new.ends - new.starts for _, new in changes])
    order = np.argsort(starts, kind="stable")
    kept_starts = np.append(0, ends[order])
    kept_sizes = np.append(starts[order], len(data)) - kept_starts
    kept_places = np.append(0, np.cumsum(kept_sizes[:-1] + sizes[order]))
    places = np.empty_like(sizes)
    places[order] = (kept_places + kept_sizes)[:-1]
    out = np.empty(kept_places[-1] + kept_sizes[-1], np.uint8)
    copy_ranges(data, kept_starts, kept_sizes, out, kept_places)
    for _, new in changes:
        copy_ranges(new.data, new.starts, new.ends - new.starts, out, places[: len(new.starts)])
        places = places[len(new.starts) :]
    return out
