"""Blocks of whole records, and the cells in them."""

import codecs
from collections.abc import Sequence

import numpy as np

from tabwm_fast.arrow.text import TextCells, allocate_ints
from tabwm_fast.storage.input import allocate
from tabwm_kernels.arrays import Bytes, Ints
from tabwm_kernels.text.records import count_stops, describe_records, split_records, take_columns

MAX_RECORD_BYTES = 16 << 20
NO_ESCAPE = -1


class RecordBlock:
    """Record i has the cells from `firsts[i]` to `firsts[i + 1]`. `before` records precede it."""

    def __init__(self, cells: TextCells, firsts: Ints, is_last: bool = False) -> None:
        self.cells, self.firsts, self.is_last, self.before = cells, firsts, is_last, 0
        self.filled, self.hints = allocate_ints(len(firsts) - 1), allocate(len(firsts) - 1)
        describe_records(*cells, firsts, self.filled, self.hints)

    @property
    def sizes(self) -> Ints:
        return np.diff(self.firsts)

    def columns(self, positions: Sequence[int], records: Ints) -> TextCells:
        """One column after another. A record that stops short has empty cells."""
        starts, ends = allocate_ints(2 * len(positions) * len(records)).reshape(2, -1)
        wanted = np.array(positions, np.int64), records
        take_columns(self.cells.starts, self.cells.ends, self.firsts, *wanted, starts, ends)
        return TextCells(self.cells.data, starts, ends)

    def column(self, position: int, records: Ints) -> TextCells:
        return self.columns([position], records)


def split(
    content: bytes | Bytes, delimiter: str, escape: int, is_last: bool, skip: int = 0
) -> RecordBlock:
    """The whole records in `content`, after `skip` bytes. The block's data ends where they do."""
    data = np.frombuffer(content, np.uint8) if isinstance(content, bytes) else content
    cells, records = count_stops(data, ord(delimiter))
    starts, ends, firsts = allocate_ints(cells), allocate_ints(cells), allocate_ints(records)
    count, used = split_records(data, skip, ord(delimiter), escape, is_last, starts, ends, firsts)
    spans = TextCells(data[:used], starts[: firsts[count]], ends[: firsts[count]])
    return RecordBlock(spans, firsts[: count + 1], is_last)


def byte_order_mark(content: bytes) -> int:
    """The length of the byte-order mark that the content starts with, if any."""
    return len(codecs.BOM_UTF8) if content.startswith(codecs.BOM_UTF8) else 0
