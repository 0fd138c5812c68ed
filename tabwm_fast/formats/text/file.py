"""A CSV or TSV file, as a table to sample, search and mark."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import HEAD_BYTES, BatchSource, head_of
from tabwm_fast.arrow.cells import batch_of, from_numpy, to_numpy
from tabwm_fast.arrow.text import TextCells, splice_numbers
from tabwm_fast.errors import DamagedError, listed
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.compression import compression_named
from tabwm_fast.formats.text.encoding import BLOCK_BYTES, DecodedText, encoded
from tabwm_fast.formats.text.parallel_split import TextPiece, blocks_of, pieces_of
from tabwm_fast.formats.text.parsing import RowParser
from tabwm_fast.formats.text.records import RecordBlock, byte_order_mark, split
from tabwm_fast.formats.text.remembered import options_for
from tabwm_fast.formats.text.sniffing import OPTIONS, dialect_of
from tabwm_fast.job import SILENT, Job, Result
from tabwm_fast.model.csv_options import TEXT_SUFFIXES, CsvOptions
from tabwm_fast.model.sampling import (
    Profile,
    RowSampler,
    is_too_sparse,
    profile_cells,
    ranges_in,
    scaled_to,
    spaced_indices,
)
from tabwm_fast.model.source import DOUBLE, TEXT_TYPE, Column, RowCounter, TallyMaker
from tabwm_fast.model.tally import Hint, Tally, sum_tallies, tally_contents, tally_of
from tabwm_fast.schemes.base import BatchMarker, KeyedPlan
from tabwm_fast.schemes.report import Counts, Totals
from tabwm_fast.storage.input import RangeReader, duplicate
from tabwm_fast.storage.location import Location
from tabwm_fast.storage.output import Sink, write_in_order
from tabwm_fast.storage.stream import ByteStream
from tabwm_kernels.arrays import Bytes, Floats, Ints
from tabwm_kernels.method.cells import Cells

WINDOW_BYTES, _WINDOWS = 128 << 10, 64
# A smaller file is read whole for little more.
_LEAST_SAVING = 8


# It holds one parsed block, and gives that block's text for each copy's marker.
BlockEditor = Callable[[BatchMarker], tuple[Bytes | bytes, Totals]]


class CsvFile(BatchSource, TableFile):
    format_name, suffixes = "CSV", TEXT_SUFFIXES
    cheap_to_sample, can_be_compressed = False, True

    def __init__(self, stream: ByteStream, job: Job, options: CsvOptions) -> None:
        options = options_for(stream, options, job)
        self.stream, self._options, self.job = stream, options, job
        self.one_pass = stream.file is None
        self._first_pass = DecodedText(stream, job.progress if self.one_pass else SILENT, options)
        self._dialect = dialect_of(stream, self._first_pass.head(), options, job)
        self._fields, self.is_plainly_a_table = self._dialect.fields, self._dialect.looks_like_csv
        self.columns = [
            Column(field.name, "number", DOUBLE, "code" if field.is_code else None)
            if field.is_numeric
            else Column(field.name, TEXT_TYPE, None)
            for field in self._fields
        ]
        self._parser = RowParser(self._dialect)
        # The range of each column in the first block that was marked.
        self._marked_ranges: dict[str, Profile] = {}

    def require_unambiguous(self) -> None:
        if self._dialect.ambiguity:
            raise DamagedError(self._dialect.ambiguity)

    def _pieces(
        self, head_only: bool = False, head_bytes: int = BLOCK_BYTES // 2
    ) -> Iterator[TextPiece]:
        cut = partial(pieces_of, delimiter=self._dialect.delimiter, escape=self._dialect.escape)
        if head_only:
            size = HEAD_BYTES if self.one_pass else head_bytes
            return head_of(cut(self._first_pass.chunks.peek()), lambda piece: piece.size, size)
        if self.one_pass:
            return cut(self._first_pass.chunks)
        return cut(DecodedText(self.stream, self.job.progress, self._options).chunks)

    def _map_blocks(
        self, work: Callable[[RecordBlock], Result], head_only: bool
    ) -> Iterator[Result]:
        done = self.job.map(lambda piece: [*map(work, blocks_of([piece]))], self._pieces(head_only))
        return (result for results in done for result in results)

    def _parse(
        self, positions: list[int], block: RecordBlock
    ) -> tuple[pa.RecordBatch, RecordBlock, Ints]:
        rows, arrays = self._parser.rows(block), []
        if positions:
            values = self._parser.numbers(block, positions, rows)[1].values
            arrays = list(map(from_numpy, values.reshape(len(positions), len(rows))))
        return batch_of([self._fields[p].name for p in positions], arrays), block, rows

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        return self._map_blocks(lambda block: self._parse(positions, block)[0], head_only)

    def rows(
        self, names: Collection[str], head_only: bool = False, verbatim: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        return self._map_blocks(self._row_parser(names, verbatim), head_only)

    def _row_parser(
        self, names: Collection[str], verbatim: Collection[str]
    ) -> Callable[[RecordBlock], pa.RecordBatch]:
        texts = self._positions(set(verbatim))
        numeric = [position for position in self._positions(set(names)) if position not in texts]

        def parse(block: RecordBlock) -> pa.RecordBatch:
            batch, _, rows = self._parse(numeric, block)
            arrays = [*batch.columns, *(self._parser.texts(block, p, rows) for p in texts)]
            return batch_of([self._fields[p].name for p in numeric + texts], arrays)

        return parse

    def first_rows(
        self, names: Collection[str], verbatim: Collection[str], wanted: int = 0
    ) -> Iterator[pa.RecordBatch]:
        if not wanted:
            return super().first_rows(names, verbatim)
        return map(self._row_parser(names, verbatim), blocks_of(self._pieces(True, HEAD_BYTES)))

    def tally_rows(self, names: Collection[str], count: RowCounter) -> Tally:
        parse = self._row_parser(names, names)
        return sum_tallies(self._map_blocks(lambda block: count([parse(block)]), head_only=False))

    def profile(
        self, names: Collection[str], size: int, whole: bool, sampler: RowSampler | None = None
    ) -> dict[str, Profile]:
        file, window = self.stream.file, max(WINDOW_BYTES, 256 * len(self._fields))
        is_large = file and file.size >= _LEAST_SAVING * _WINDOWS * window
        if self.may_skim and names and sampler and file and is_large and self._first_pass.is_plain:
            # The full pass can say what is wrong and in which row, if anything is.
            with suppress(DamagedError):
                return self._skim(file, window, names, size, sampler)
        return super().profile(names, size, whole, sampler)

    def _values_in(self, file: RangeReader, positions: list[int], size: int, start: int) -> Floats:
        """A window starts after a line break. If that lay in a quote, its rows are ragged."""
        text, dialect = file.read(start, size).tobytes(), self._dialect
        skip = text.find(b"\n") + 1 if start else byte_order_mark(text)
        block = split(text, dialect.delimiter, dialect.escape, start + size == file.size, skip)
        block.before = dialect.preamble + 1 if start else 0
        rows = (parser := RowParser(dialect)).rows(block)
        is_ragged = len(rows) > 8 and np.ptp(block.sizes[rows[:-8]])
        if not len(rows) or (start and not skip) or is_ragged:
            raise DamagedError("its rows cannot be told from here")
        return parser.numbers(block, positions, rows)[1].values.reshape(len(positions), -1)

    def _skim(
        self, file: RangeReader, window: int, names: Collection[str], size: int, sampler: RowSampler
    ) -> dict[str, Profile]:
        """Profile from windows all over the file, and at both ends, where sorted extremes lie."""
        where = {field.name: position for position, field in enumerate(self._fields)}
        read = partial(self._values_in, file, [where[name] for name in sampler.names], window)
        inner = (1 + spaced_indices(file.size // window - 2, _WINDOWS - 2)) * window
        values = np.hstack(list(self.job.map(read, [0, *inner.tolist(), file.size - window])))
        columns = dict(zip(sampler.names, values, strict=True))
        total, profiles = values.shape[1] * file.size // (_WINDOWS * window), {}
        for name in names:
            seen = profile_cells(Cells(columns[name].view(np.uint8)), size, whole=True)
            if is_too_sparse(seen) or seen.minimum == seen.maximum:
                raise DamagedError("the windows show too little of a column")
            profiles[name] = scaled_to(seen, total)._replace(is_skimmed=True)
        own = RowSampler(sampler.names, sampler.size)
        own.add(own.names, values.shape[1], lambda name, rows: columns[name][rows])
        sampler.add_part(own.rows()._replace(total=total))
        return profiles

    def read_and_sample(
        self, names: Collection[str], head_only: bool, sampler: RowSampler
    ) -> Iterator[pa.RecordBatch]:
        """Parse the named columns whole, and the sampler's other columns only in its rows."""
        where = {field.name: position for position, field in enumerate(self._fields)}

        def pick(
            batch: pa.RecordBatch, block: RecordBlock, rows: Ints, name: str, some: Ints
        ) -> Floats:
            if name in names:
                return to_numpy(batch.column(name), np.float64)[some]
            cells = block.column(where[name], rows[some])
            return cells.numbers(self._fields[where[name]].mark).values

        parse = partial(self._parse, self._positions(names))
        for batch, block, rows in self._map_blocks(parse, head_only):
            sampler.add(sampler.names, len(rows), partial(pick, batch, block, rows))
            yield batch

    def batches(self) -> Iterator[pa.RecordBatch]:
        names = [field.name for field in self._fields]
        for block in blocks_of(self._pieces()):
            rows = self._parser.rows_and_totals(block)
            yield batch_of(names, [block.column(p, rows).to_arrow() for p in range(len(names))])

    def options_for_copy(self) -> CsvOptions:
        # A first row of equal numbers is data. Marked, they may differ, and pass for names.
        header_row = self._options.header_row if self._dialect.preamble else 0
        return replace(self._options, delimiter=self._dialect.delimiter, header_row=header_row)

    def with_numbers(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        arrays = [
            self.values_in(batch, at, as_numbers=True) if field.is_numeric else batch.column(at)
            for at, field in enumerate(self._fields)
        ]
        return batch_of(batch.schema.names, arrays)

    def values_in(self, batch: pa.RecordBatch, position: int, as_numbers: bool) -> pa.Array:
        if as_numbers:
            cells = TextCells.from_arrow(batch.column(position))
            return from_numpy(cells.numbers(self._fields[position].mark).values)
        return self._parser.plain_text(batch.column(position), position)

    def testable(self) -> list[str]:
        """Text columns count too, since their numbers may begin after the file's head."""
        return list(dict.fromkeys(field.name for field in self._fields))

    def tally(self, count: TallyMaker) -> Tally:
        """A column's counts are also entered under any name that version 1 marked it with."""
        former = {self._fields[at].name: name for at, name in self._dialect.former_names.items()}
        counted = count(self)
        if not former:
            return counted
        counts, _ = tally_contents(counted)
        # A space does not change a name's bits, but keeps its counts apart from its namesake's.
        again = {(f"{former[n]} ", grid): own for (n, grid), own in counts.items() if n in former}
        return counted + tally_of(again)

    def how_it_was_read(self, header: str, marks: str, texts: str) -> str:
        return (
            f"the file was read as CSV with the delimiter {self._dialect.delimiter!r}, the decimal"
            f" mark {marks}, {header}, and {texts}; if that is wrong, give {OPTIONS}"
        )

    def hints(self) -> list[Hint]:
        dialect = self._dialect
        numeric = [field for field in dialect.fields if field.is_numeric]
        header = f"the header in row {dialect.header_row}"
        if not dialect.header_row:
            header = "no header (the mark depends on the names: give --plan to search without them)"
        texts = listed(field.name for field in dialect.fields if not field.is_numeric)
        texts = f"text in {texts}" if texts else "numbers in every column"
        marks = listed(sorted({field.mark for field in numeric}) or ".")
        hints = [Hint(dialect.ambiguity, "ambiguous")] if dialect.ambiguity else []
        hints.append(Hint(self.how_it_was_read(header, marks, texts)))
        return hints + list(map(Hint, self._parser.unread_warnings(range(len(self._fields)))))

    def partly_read(self) -> list[Location]:
        has_unread_cells = self._parser.unread_warnings(range(len(self._fields)))
        return [self.stream.file.location] if self.stream.file and has_unread_cells else []

    def _note_ranges(self, positions: list[int], columns: Floats) -> None:
        lows, highs = (pick.reduce(columns, axis=1).tolist() for pick in (np.fmin, np.fmax))
        for position, low, high in zip(positions, lows, highs, strict=True):
            self._marked_ranges[self._fields[position].name] = Profile(np.empty(0), 0, 0, low, high)

    def ranges_by_file(self, names: Sequence[str]) -> Floats:
        known = self._marked_ranges
        return ranges_in(known, names) if known else super().ranges_by_file(names)

    def _cell_editor(self, block: RecordBlock, first: BatchMarker) -> BlockEditor:
        positions, rows = sorted(first.cell_rules() or ()), self._parser.rows(block)
        if not (positions and len(rows)):
            return lambda _: (block.cells.data, Totals(rows=len(rows)))
        marks, numbers = self._parser.marks(positions), self._parser.numbers(block, positions, rows)
        if not block.before:
            self._note_ranges(positions, numbers[1].values.reshape(len(positions), -1))

        def edit(marker: BatchMarker) -> tuple[Bytes, Totals]:
            new, done = duplicate(numbers[1].values.view(np.uint8)), Totals(rows=len(rows))
            rules = marker.cell_rules() or {}
            for position, values in zip(positions, new.reshape(len(positions), -1), strict=True):
                rule = rules[position]
                done.counts[rule.planned.name] = Counts(len(rows), *rule.apply(Cells(values)))
            return splice_numbers(*numbers, new.view("f8"), marks, self._dialect.delimiter), done

        return edit

    def write_marked(self, plans: Sequence[KeyedPlan], sinks: Sequence[Sink]) -> list[Totals]:
        markers, name = [keyed.bind(self.columns) for keyed in plans], sinks[0].shown.lower()
        encoding, own = self._first_pass.encoding, self._first_pass.compression
        compression = compression_named(name) or (None if name.endswith(self.suffixes) else own)

        def parse(piece: TextPiece) -> BlockEditor | None:
            if (block := piece.block()) is None:
                return None
            if markers[0].cell_rules() is not None:
                return self._cell_editor(block, markers[0])
            from tabwm_fast.formats.text.row_writer import RowEditor

            return RowEditor(block, self._parser, self._dialect, markers[0])

        def rewrite(edit: BlockEditor | None, number: int) -> tuple[list[Any], Totals]:
            if edit is None:
                return [], Totals()
            text, done = edit(markers[number])
            return [encoded(text, encoding, compression)], done

        totals = [Totals() for _ in sinks]
        for number, done in write_in_order(sinks, self.job, parse, rewrite, self._pieces()):
            totals[number].add(done)
        self.stream.check_unchanged()
        notes = self._parser.unread_warnings(sorted(markers[0].writes))
        notes += self._parser.left_alone_warnings()
        return [replace(each, bytes_read=self.stream.size, warnings=[*notes]) for each in totals]
