"""Edit a block of CSV for a marker that needs whole rows. All other bytes stay as they are."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import from_numpy, to_numpy
from tabwm_fast.arrow.edits import cells_at, changed_rows
from tabwm_fast.arrow.text import TextCells, splice_numbers
from tabwm_fast.formats.text.non_data_rows import is_quoted
from tabwm_fast.formats.text.parsing import RowParser
from tabwm_fast.formats.text.records import NO_ESCAPE, RecordBlock, byte_order_mark, split
from tabwm_fast.formats.text.sniffing import Dialect
from tabwm_fast.schemes.base import BatchMarker
from tabwm_fast.schemes.report import Totals
from tabwm_kernels.arrays import Bytes, Ints, zip_arrays
from tabwm_kernels.text.records import LINE_FEED, RETURN


def _skipped_bytes(block: RecordBlock) -> int:
    return 0 if block.before else byte_order_mark(block.cells.data[:3].tobytes())


def _without_records(block: RecordBlock, records: Ints) -> Bytes:
    data = block.cells.data
    is_break = data == LINE_FEED
    is_break |= (data == RETURN) & ~np.append(is_break[1:], False)
    # A record ends at the first line break after its last cell's text.
    breaks = np.append(np.flatnonzero(is_break) + 1, len(data))
    last_cells = block.cells.ends[block.firsts[1:] - 1]
    ends = breaks[np.minimum(breaks.searchsorted(last_cells, "right"), len(breaks) - 1)]
    starts = np.append(_skipped_bytes(block), ends)
    kept = TextCells(data, np.append(0, ends[records]), np.append(starts[records], len(data)))
    return TextCells.from_arrow(kept.to_arrow()).data


def _spelled(text: bytes, dialect: Dialect, always_quotes: bool) -> bytes:
    needs_quotes = any(byte in text for byte in b'"\r\n' + dialect.delimiter.encode())
    if dialect.escape != NO_ESCAPE and (needs_quotes or always_quotes):
        text = text.replace(b"\\", b"\\\\").replace(b'"', b'\\"')
    elif needs_quotes:
        text = text.replace(b'"', b'""')
    return b'"%s"' % text if needs_quotes or always_quotes else text


class RowEditor:
    """One block's columns as the marker reads them. Call it once for each copy."""

    def __init__(
        self, block: RecordBlock, parser: RowParser, dialect: Dialect, marker: BatchMarker
    ) -> None:
        self._block, self._dialect, self._rows = block, dialect, parser.rows(block)
        rows = self._rows
        self._numeric = sorted(at for at in marker.writes if dialect.fields[at].is_numeric)
        self._marks = parser.marks(self._numeric)
        self._arrays = {
            at: parser.texts(block, at, rows) for at in {*marker.reads} - {*self._numeric}
        }
        if self._numeric and len(rows):
            self._numbers = parser.numbers(block, self._numeric, rows)
            values = self._numbers[1].values.reshape(len(self._numeric), -1)
            self._arrays |= zip(self._numeric, map(from_numpy, values), strict=True)

    def __call__(self, marker: BatchMarker) -> tuple[Bytes | bytes, Totals]:
        block, rows = self._block, self._rows
        if not len(rows):
            return block.cells.data, Totals()
        read = [self._arrays[at] for at in marker.reads]
        if marker.drops_rows:
            kept, counts = marker.kept_rows(read)
            return _without_records(block, rows[~kept]), Totals(counts, len(rows))
        arrays, counts = marker.mark(read)
        marked, text = dict(zip(marker.writes, arrays, strict=True)), block.cells.data
        if self._numeric:
            new = np.concatenate([to_numpy(marked.pop(at), np.float64) for at in self._numeric])
            text = splice_numbers(*self._numbers, new, self._marks, self._dialect.delimiter)
        return self._with_texts(text, marked) if marked else text, Totals(counts, len(rows))

    def _with_texts(self, text: Bytes, marked: Mapping[int, pa.Array]) -> bytes:
        """New times and labels are quoted where the column quotes what needs no quotes."""
        dialect, block, edits = self._dialect, self._block, []
        if self._numeric:  # The new digits have moved the cells.
            block = split(text, dialect.delimiter, dialect.escape, True, _skipped_bytes(block))
        for at, array in marked.items():
            rows = changed_rows(self._arrays[at], array)
            cells, old = block.column(at, self._rows[rows]), cells_at(self._arrays[at], rows)
            quoted = is_quoted(cells)
            quotes_all = bool(is_quoted(block.column(at, self._rows[:64])).all())
            spans = zip_arrays(cells.starts - quoted, cells.ends + quoted, quoted)
            texts = zip(spans, old.to_pylist(), cells_at(array, rows).to_pylist(), strict=True)
            for (start, end, was_quoted), before, after in texts:
                by_choice = was_quoted and _spelled(before, dialect, False) == before
                edits.append((start, end, _spelled(after, dialect, by_choice or quotes_all)))
        parts, done = list[bytes | memoryview](), 0
        for start, end, new in sorted(edits):
            parts += text.data[done:start], new
            done = end
        return b"".join([*parts, text.data[done:]])
