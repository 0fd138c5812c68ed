"""Write the headers of marked pages. Fields that marking does not affect pass through."""

import numpy as np

from tabwm_kernels.arrays import Bytes, Ints, reads, writes
from tabwm_kernels.intrinsics import copy_bytes, stack_block
from tabwm_kernels.jit import kernel, routine
from tabwm_kernels.parquet import pages as page
from tabwm_kernels.parquet.thrift import (
    FALSE,
    I32,
    MALFORMED,
    STOP,
    STRUCT,
    TRUE,
    read_field,
    skip,
    write_field,
    write_varint,
)

# The ids of a header's fields. Its details are in field 5 plus the kind of page.
_SIZE, _STORED_SIZE, _CHECKSUM, _FIRST_DETAILS = 2, 3, 4, 5
_ENTRY_COUNT, _IS_COMPRESSED = 1, 7
# For each kind of page, the detail that marking makes stale: its statistics, or "is sorted".
_STALE_DETAIL = np.array([5, 1 << 16, 3, 8])


@routine
def _write_number(field: int, previous: int, number: int, out: Bytes, at: int) -> int:
    return write_varint(
        (number << 1) ^ (number >> 63), out, write_field(I32, field, previous, out, at)
    )


@routine
def _write_details(
    data: Bytes, at: int, pages: Ints, number: int, stack: Ints, out: Bytes, written: int
) -> int:
    page_kind, field, previous = pages[page.TYPE, number], 0, 0
    while True:
        kind, field, at = read_field(data, at, len(data), field)
        if kind == STOP:
            out[written] = STOP
            return written + 1 if at >= 0 else MALFORMED
        start, at = at, skip(data, at, len(data), kind, stack)
        if at < 0:
            return MALFORMED
        # Without the flag, a page counts as compressed.
        is_wrong = field == _IS_COMPRESSED and pages[page.MISFLAGGED, number] != 0
        is_stale = field == _STALE_DETAIL[page_kind]
        if is_stale and not (
            TRUE <= kind <= FALSE if page_kind == page.DICTIONARY else kind == STRUCT
        ):
            return MALFORMED
        if is_wrong or is_stale:
            continue
        if page_kind == page.DICTIONARY and field == _ENTRY_COUNT:
            written = _write_number(field, previous, pages[page.ROWS, number], out, written)
        else:
            written = write_field(kind, field, previous, out, written)
            written = copy_bytes(data, start, at - start, out, written)
        previous = field


@kernel(pages=reads("int64", 2), out=writes("uint8"), bounds=writes("int64"), brief=True)
def write_headers(data: Bytes, pages: Ints, stored: Ints, out: Bytes, bounds: Ints) -> int:
    """Write each page's header with its `stored` size, and the size, checksum and rows in `pages`.

    `out` needs five times the bytes of the old headers.
    """
    stack = stack_block(np.int64)
    written = bounds[0] = 0
    for i in range(pages.shape[1]):
        at, field, previous = pages[page.START, i], 0, 0
        while True:
            kind, field, at = read_field(data, at, len(data), field)
            if kind == STOP:
                break
            start, at = at, skip(data, at, len(data), kind, stack)
            if at < 0:
                break
            if field == _SIZE:
                written = _write_number(field, previous, pages[page.SIZE, i], out, written)
            elif field == _STORED_SIZE:
                written = _write_number(field, previous, stored[i], out, written)
            elif field == _CHECKSUM and pages[page.CHECKSUM, i] != page.NO_CHECKSUM:
                written = _write_number(field, previous, pages[page.CHECKSUM, i], out, written)
            else:
                written = write_field(kind, field, previous, out, written)
                if kind == STRUCT and field == _FIRST_DETAILS + pages[page.TYPE, i]:
                    written = _write_details(data, start, pages, i, stack, out, written)
                else:
                    written = copy_bytes(data, start, at - start, out, written)
            if written < 0:
                return MALFORMED
            previous = field
        if at < 0:
            return MALFORMED
        out[written] = STOP
        written = bounds[i + 1] = written + 1
    return 0
