"""A CSV or TSV file, as a source of cells and as something to mark."""

from collections.abc import Collection, Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import HEAD_BYTES, BatchSource, first_of
from tabwm_fast.arrow.cells import batch_of, from_numpy, to_numpy
from tabwm_fast.arrow.marker import Marker, rules_of
from tabwm_fast.errors import DamagedError, listed
from tabwm_fast.formats.csv_options import TEXT_SUFFIXES, CsvOptions
from tabwm_fast.formats.packing import packing_named
from tabwm_fast.formats.table_file import TableFile
from tabwm_fast.formats.text.asides import comments_in, means_missing, totals_in
from tabwm_fast.formats.text.encoding import BLOCK_BYTES, Text, encoded
from tabwm_fast.formats.text.records import Block, Numbers, Spans, blocks_of
from tabwm_fast.formats.text.sniffing import OPTIONS, sniff
from tabwm_fast.formats.text.splicing import rewritten, spliced
from tabwm_fast.job import SILENT, Job
from tabwm_fast.marking.report import Totals
from tabwm_fast.marking.rules import Counts
from tabwm_fast.model.rows import RowSampler
from tabwm_fast.model.source import AMBIGUOUS, DOUBLE, Column, TallyMaker
from tabwm_fast.model.tally import Tally, total
from tabwm_fast.storage.sinks import Sink
from tabwm_fast.storage.stream import ByteStream
from tabwm_kernels.jit import Bytes, Floats, Ints
from tabwm_kernels.method.cells import Cells
from tabwm_kernels.text import numerals

_TOTALS = (
    "totals, such as row {}, were left as they are: the marked values no longer add up to them"
)
_COMMENTS = (
    "lines that look like rows, such as row {}, were taken for comments and left as they are"
)


class TextFile(BatchSource, TableFile):
    format_name, suffixes = "CSV", TEXT_SUFFIXES
    cheap_to_sample, can_be_packed = False, True

    def __init__(self, stream: ByteStream, job: Job, options: CsvOptions) -> None:
        self._stream, self._options, self.job = stream, options, job
        self.one_pass = stream.file is None
        self._first_pass = Text(stream, job.progress if self.one_pass else SILENT, options)
        self._dialect = sniff(*self._first_pass.head(), options)
        self._fields = self._dialect.fields
        self.columns = [
            Column(field.name, "number", DOUBLE, "code" if field.is_code else None)
            if field.is_numeric
            else Column(field.name, "text", None)
            for field in self._fields
        ]
        self._numeric = [field.is_numeric for field in self._fields]
        self._testable = list(dict.fromkeys(field.name for field in self._fields))
        self._marks = [field.mark for field in self._fields]
        # For each kind of row that holds numbers but is left alone, the first that was seen.
        self._left_alone: dict[str, int] = {}
        # For each numeric column, a cell that is neither a number nor a spelling of "missing".
        self._unread: dict[int, str] = {}

    def refuse_doubt(self) -> None:
        if self._dialect.doubt:
            raise DamagedError(self._dialect.doubt)

    def _blocks(self, head_only: bool = False) -> Iterator[Block]:
        split = partial(blocks_of, delimiter=self._dialect.delimiter, escape=self._dialect.escape)
        if head_only:
            size = HEAD_BYTES if self.one_pass else BLOCK_BYTES // 2
            head = split(self._first_pass.chunks.peek())
            return first_of(head, lambda block: len(block.cells.data), size)
        if self.one_pass:
            return split(self._first_pass.chunks)
        return split(Text(self._stream, self.job.progress, self._options).chunks)

    def _leave_alone(self, kind: str, block: Block, records: Ints) -> None:
        if len(records):
            row = block.before + int(records[0]) + 1
            self._left_alone[kind] = min(row, self._left_alone.get(kind, row))

    def _rows(self, block: Block) -> Ints:
        """The block's records that hold data."""
        rows = self._rows_and_totals(block)
        is_first = block.before <= self._dialect.preamble
        if not len(totals := totals_in(block, rows, self._numeric, self._marks, is_first)):
            return rows
        self._leave_alone(_TOTALS, block, rows[totals])
        return np.delete(rows, totals)

    def _rows_and_totals(self, block: Block) -> Ints:
        sizes, cells, width = block.sizes, block.cells, len(self._fields)
        filled = np.append(0, np.cumsum(cells.ends > cells.starts))
        is_data = np.diff(filled[block.firsts]) > 0
        is_data[: max(0, self._dialect.preamble - block.before)] = False
        if self._dialect.has_comments:
            comments = comments_in(block, width, self._numeric[0])
            like_rows = is_data[comments] & (sizes[comments] == width) & (width > 1)
            self._leave_alone(_COMMENTS, block, comments[like_rows])
            is_data[comments] = False
        ends = block.firsts[1:]
        overlong = is_data & (filled[ends] > filled[np.minimum(block.firsts[:-1] + width, ends)])
        if overlong.any():
            row = int(np.argmax(overlong))
            raise DamagedError(
                f"row {block.before + row + 1} has {sizes[row]} cells parted by"
                f" {self._dialect.delimiter!r}, where the table has {width} columns; mend that row,"
                " or give --delimiter or --header-row"
            )
        if np.count_nonzero(is_data) * width > 16 * len(cells.starts) + BLOCK_BYTES:
            raise DamagedError("its rows are far shorter than its header; check --header-row")
        return np.flatnonzero(is_data)

    def _numbers(self, position: int, cells: Spans) -> Numbers:
        field = self._fields[position]
        numbers = cells.numbers(field.mark)
        if not field.is_numeric:
            return numbers
        words = cells.take(numbers.having(numerals.TEXT))
        if not field.mark_is_sure:
            self._refuse_doubtful(position, cells, numbers, words)
        if position not in self._unread:
            for text in map(words.text, range(min(len(words.starts), 64))):
                if not means_missing(text):
                    self._unread[position] = text[:40].decode(errors="replace")
        return numbers

    def _refuse_doubtful(self, position: int, cells: Spans, numbers: Numbers, words: Spans) -> None:
        """Without a sure decimal mark, a cell that the other mark would change stops the work."""
        field, described = self._fields[position], numbers.described
        other, separators = ",."[field.mark == ","], described[:, numerals.SEPARATOR]
        doubtful = (separators > 0) & (cells.data[separators] == ord(other))
        if self._dialect.delimiter == ";":
            doubtful |= described[:, numerals.DECIMALS] == 3
        suspects = cells.take(doubtful & numbers.having(numerals.NUMBER))
        for some in (words, suspects):
            if (readable := some.numbers(other).having(numerals.NUMBER)).any():
                raise DamagedError(
                    f"{some.text(int(np.argmax(readable))).decode(errors='replace')!r} in column"
                    f" {field.name!r} may have a decimal point or a decimal comma; say which with"
                    " --decimal . or --decimal ,"
                )

    def _parse(self, positions: list[int], block: Block) -> tuple[pa.RecordBatch, Block, Ints]:
        rows = self._rows(block)
        values = [from_numpy(self._numbers(p, block.column(p, rows)).values()) for p in positions]
        return batch_of([self._fields[p].name for p in positions], values), block, rows

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        parsed = self.job.map(partial(self._parse, positions), self._blocks(head_only))
        return (batch for batch, _, _ in parsed)

    def read_and_sample(
        self, names: Collection[str], head_only: bool, sampler: RowSampler
    ) -> Iterator[pa.RecordBatch]:
        """Of the sampler's other columns, only the sampled cells are parsed."""
        where = {field.name: position for position, field in enumerate(self._fields)}

        def pick(batch: pa.RecordBatch, block: Block, rows: Ints, name: str, some: Ints) -> Floats:
            if name in names:
                return to_numpy(batch.column(name), np.float64)[some]
            cells = block.column(where[name], rows[some])
            return cells.numbers(self._fields[where[name]].mark).values()

        parse = partial(self._parse, self._positions(names))
        for batch, block, rows in self.job.map(parse, self._blocks(head_only)):
            sampler.add(sampler.names, len(rows), partial(pick, batch, block, rows))
            yield batch

    def batches(self) -> Iterator[pa.RecordBatch]:
        names = [field.name for field in self._fields]
        for block in self._blocks():
            rows = self._rows_and_totals(block)
            yield batch_of(names, [block.column(p, rows).to_arrow() for p in range(len(names))])

    def options_for_copy(self, csv: CsvOptions) -> CsvOptions:
        # A first row of equal numbers is data. Marked, they may differ, and pass for names.
        header_row = csv.header_row if self._dialect.preamble else 0
        return replace(csv, delimiter=self._dialect.delimiter, header_row=header_row)

    def with_numbers(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        arrays = [
            from_numpy(Spans.from_arrow(array).numbers(field.mark).values())
            if field.is_numeric
            else array
            for field, array in zip(self._fields, batch.columns, strict=True)
        ]
        return batch_of(batch.schema.names, arrays)

    def testable(self) -> list[str]:
        """Text too: its numbers may begin after the head."""
        return self._testable

    def tally(self, count: TallyMaker) -> Tally:
        former = {p: name for p, name in self._dialect.former_names.items() if self._numeric[p]}
        if not former or self.one_pass:
            return count(self)
        # Padding does not change a name's bits, but keeps its counts apart from its namesake's.
        renamed, padded = copy(self), {p: f"{name} " for p, name in former.items()}
        renamed._fields = [
            f._replace(name=padded.get(p, f.name)) for p, f in enumerate(self._fields)
        ]
        renamed.columns = [
            c._replace(name=padded.get(p, c.name)) for p, c in enumerate(self.columns)
        ]
        renamed._testable, renamed.job = list(dict.fromkeys(padded.values())), self.job.part(1)
        return total([count(self), count(renamed)])

    def _unread_warnings(self, positions: Iterable[int]) -> list[str]:
        return [
            f"column {self._dialect.fields[p].name!r} has cells that were not read as numbers,"
            f" such as {self._unread[p]!r}"
            for p in positions
            if p in self._unread
        ][:3]

    def hints(self) -> list[str]:
        dialect = self._dialect
        numeric = [field for field in dialect.fields if field.is_numeric]
        header = f"the header in row {dialect.header_row}"
        if not dialect.header_row:
            header = "no header (the mark depends on the names: give --plan to search without them)"
        texts = listed(field.name for field in dialect.fields if not field.is_numeric)
        return [
            *([AMBIGUOUS + dialect.doubt] if dialect.doubt else []),
            f"the file was read as CSV with the delimiter {dialect.delimiter!r}, the decimal mark"
            f" {listed(sorted({field.mark for field in numeric}) or '.')}, {header}, and"
            f" {f'text in {texts}' if texts else 'numbers in every column'}; if that is wrong,"
            f" give {OPTIONS}",
            *self._unread_warnings(range(len(self._fields))),
        ]

    def write_marked(self, marker: Marker, sink: Sink) -> Totals:
        rules, name = rules_of(marker).bind(self.columns), sink.shown.lower()
        encoding, own = self._first_pass.encoding, self._first_pass.packing
        packing = packing_named(name) or (None if name.endswith(self.suffixes) else own)

        def mark(block: Block) -> tuple[Bytes, dict[str, Counts]]:
            rows, changes, counted = self._rows(block), [], {}
            for position, rule in rules.items():
                cells = block.column(position, rows)
                numbers = self._numbers(position, cells)
                values = (before := numbers.values()).copy()
                counts = rule.apply(Cells(values.view(np.uint8)))
                counted[rule.planned.name] = Counts(len(rows), *counts)
                if len(moved := np.flatnonzero(values.view(np.int64) != before.view(np.int64))):
                    style = self._fields[position].mark, self._dialect.delimiter
                    changes.append(rewritten(cells, numbers, moved, values, *style))
            return encoded(spliced(block.cells.data, changes), encoding, packing), counted

        totals = Totals()
        for content, counted in self.job.map(mark, self._blocks()):
            sink.write([content])
            totals.count(counted)
        self._stream.check_unchanged()
        totals.bytes_read, totals.warnings = self._stream.size, self._unread_warnings(rules)
        totals.warnings += [kind.format(row) for kind, row in sorted(self._left_alone.items())]
        return totals
