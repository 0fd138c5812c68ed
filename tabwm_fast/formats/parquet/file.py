"""A Parquet file, as a table to sample, search and mark.

Small files with one schema and one writer are read as a single file, which saves Python's time.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import cached_property, partial
from itertools import chain, groupby, islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tabwm_fast.arrow.batches import feed_sampler
from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.parquet.decoded import DecodedPages, ExpandedColumns
from tabwm_fast.formats.parquet.footer import Footer, footer_length, read_roots
from tabwm_fast.formats.parquet.sampling import (
    PageWindows,
    RowPicker,
    choose_quick_spans,
    choose_sample,
    choose_spans,
)
from tabwm_fast.formats.parquet.schema import MAGIC, FileMeta, as_file
from tabwm_fast.formats.parquet.statistics import ChunkStatistics
from tabwm_fast.formats.parquet.tasks import (
    SPLIT_FROM,
    ByteRanges,
    batched,
    decoded_sizes,
    split_tasks,
)
from tabwm_fast.formats.parquet.via_pyarrow import ArrowReader, ChunkSlice, cells_of_slice
from tabwm_fast.formats.parquet.writer import MarkedCopy, ParquetWriter
from tabwm_fast.job import FileVersions, Job, Result
from tabwm_fast.model.sampling import (
    Profile,
    RowSampler,
    is_too_sparse,
    merge_profiles,
    profile_runs,
    scaled_to,
    spaced_indices,
)
from tabwm_fast.model.source import ColumnChooser, RowCounter, parent_positions
from tabwm_fast.model.tally import Tally, sum_tallies
from tabwm_fast.schemes.base import KeyedPlan
from tabwm_fast.schemes.report import Totals
from tabwm_fast.storage.input import FileTail, InputFile, JoinedFiles, RangeReader
from tabwm_fast.storage.location import Location
from tabwm_fast.storage.output import Sink
from tabwm_kernels.arrays import Array, Floats, Ints
from tabwm_kernels.method.cells import AnyCells
from tabwm_kernels.parquet.thrift import BINARY, LIST

_Task = ByteRanges | ChunkSlice
_WINDOWED_SAMPLE, _ROWS_AT_ONCE = 1 << 14, 1 << 18
_BATCH_CELLS, _LEAST_ROWS, _SAMPLED_HEADS = 1 << 20, 1024, 4


class ParquetFile(TableFile):
    format_name, suffixes = "Parquet", (".parquet", ".parq", ".pq")

    def __init__(self, file: RangeReader, job: Job) -> None:
        self.job, self._file = job, file
        self._footer = Footer(file)
        self._reader = ArrowReader(file, self._footer)
        self.columns = self._footer.columns
        self.stated_rows = int(self._footer.group_rows.sum())

    @property
    def needs_pyarrow(self) -> bool:
        footer = self._footer
        return not footer.direct[footer.chunks_of(list(footer.leaves))].all()

    @property
    def memory_bytes(self) -> int:
        return 2 * len(self._footer.content) + 400 * len(self._footer.size)

    @cached_property
    def _statistics(self) -> ChunkStatistics:
        return ChunkStatistics(self._footer)

    def _leaves(self, names: Collection[str]) -> list[int]:
        wanted = set(names)
        return [number for number, leaf in self._footer.leaves.items() if leaf.name in wanted]

    def _tasks(self, chunks: Ints, decoded: Array) -> Iterator[_Task]:
        for task in split_tasks(self._file, self._footer, chunks, decoded):
            yield from self._reader.slices(task) if isinstance(task, int) else [task]

    def _run(
        self,
        chunks: Ints,
        windows: Iterable[PageWindows],
        on_pages: Callable[[DecodedPages], Iterable[Result]],
        on_slice: Callable[[ChunkSlice], Iterable[Result]],
        job: Job,
    ) -> Iterator[tuple[int, list[Result]]]:
        """Decode whole chunks, and windows into others. Gives each task's bytes and results."""
        footer = self._footer

        def run(task: _Task | PageWindows) -> tuple[int, list[Result]]:
            if isinstance(task, ChunkSlice):
                size = int(footer.size[task.chunk]) * len(task.array)
                return size // int(footer.values[task.chunk]), list(on_slice(task))
            size, results = 0, list[Result]()
            parts = task.ranges(self._file, footer) if isinstance(task, PageWindows) else [task]
            for ranges in parts:
                results += on_pages(DecodedPages(footer, self._file, ranges, job))
                size += int(ranges.size[ranges.borrows_dictionary :].sum())
            return size, results

        chunks = chunks[footer.values[chunks] > 0]
        return job.map(run, chain(self._tasks(chunks, np.ones(len(chunks), bool)), windows))

    def _with_progress(
        self, names: Collection[str], run: Callable[[Ints], Iterator[tuple[int, list[Result]]]]
    ) -> Iterator[Result]:
        """The results of `run` on all the chunks of these columns."""
        chunks = self._footer.chunks_of(self._leaves(names))
        self.job.progress.expect(int(self._footer.size[chunks].sum()))
        for size, results in run(chunks):
            self.job.progress.advance(size)
            yield from results

    def map_cells(
        self, names: Collection[str], work: Callable[[str, AnyCells], Result]
    ) -> Iterator[tuple[str, Result]]:
        leaves, width = self._footer.leaves, self._footer.width

        def on_pages(decoded: DecodedPages) -> Iterator[tuple[str, Result]]:
            decoded.count_uses()
            for numbers, cells, edges, _ in decoded.stored_columns():
                for number, span in zip(numbers, pairwise(edges.tolist()), strict=True):
                    yield leaves[number].name, work(leaves[number].name, cells.part(*span))

        def on_slice(part: ChunkSlice) -> Iterator[tuple[str, Result]]:
            leaf = leaves[part.chunk % width]
            if (cells := cells_of_slice(part.array, leaf)[0]).length:
                yield leaf.name, work(leaf.name, cells)

        return self._with_progress(
            names, lambda chunks: self._run(chunks, (), on_pages, on_slice, self.job)
        )

    def _sample(
        self,
        chunks: Ints,
        windows: Iterable[PageWindows],
        work: Callable[[ExpandedColumns], Iterable[Result]],
        picker: RowPicker | None,
        job: Job,
    ) -> Iterator[tuple[int, list[Result]]]:
        """As `_run`, on copies of the values. The `picker` gets its rows from them too."""

        def on_pages(decoded: DecodedPages) -> Iterator[Result]:
            for columns in decoded.expanded_columns():
                if picker:
                    picker.from_pages(decoded, columns)
                yield from work(columns)

        def on_slice(part: ChunkSlice) -> Iterable[Result]:
            if picker:
                picker.from_slice(part)
            number = part.chunk % self._footer.width
            cells, _ = cells_of_slice(part.array, self._footer.leaves[number])
            edges, no_pages = np.array([0, cells.length]), np.empty(0, np.int64)
            return work(ExpandedColumns([number], cells, edges, [len(part.array)], no_pages))

        return self._run(chunks, windows, on_pages, on_slice, job)

    def _profiles(
        self, size: int, whole: bool, columns: ExpandedColumns
    ) -> Iterator[tuple[str, Profile]]:
        profiles = profile_runs(columns.cells, columns.edges, size, whole)
        for number, found, rows in zip(columns.leaves, profiles, columns.rows, strict=True):
            name = self._footer.leaves[number].name
            yield name, found if found.rows == rows else found._replace(rows=rows)

    def _pick_rows(self, names: Collection[str], picker: RowPicker) -> None:
        """Add unmarked columns to the sample of rows. One that cannot be read is no error.

        Each stretch of rows costs a page of each column, so they get only every other stretch.
        """
        footer = self._footer
        spans = picker.spans and picker.spans.thinned(-(-len(picker.spans.starts) // 2))
        chunks, windows = choose_sample(footer, self._leaves(names), spans)
        chunks = chunks[decoded_sizes(footer, chunks) <= SPLIT_FROM]
        with suppress(DamagedError, pa.ArrowException, OSError):
            list(self._sample(chunks, windows, lambda _: (), picker, self.job.part(1)))

    def _sample_heads(self, sampler: RowSampler) -> None:
        """Sample the first rows of some row groups with pyarrow, which puts lists into rows."""
        own, rows = RowSampler(sampler.names, sampler.size), self._footer.group_rows
        filled = np.flatnonzero(rows)
        groups = filled[spaced_indices(len(filled), _SAMPLED_HEADS)].tolist()
        heads = (islice(self._batches(sampler.names, [group]), 1) for group in groups)
        for _ in feed_sampler(chain.from_iterable(heads), self.columns, own):
            pass
        sampler.add_part(own.rows()._replace(total=int(rows.sum())))

    def profile(
        self, names: Collection[str], size: int, whole: bool, sampler: RowSampler | None = None
    ) -> dict[str, Profile]:
        footer = self._footer
        profiles: dict[str, Profile] = {}
        nested = {leaf.name: n for n, leaf in footer.leaves.items() if leaf.is_nested}
        if sampler and not nested.keys().isdisjoint(sampler.names):
            self._sample_heads(sampler)
            sampler = None
        by_cells: dict[int, list[str]] = {self.stated_rows or 0: []}
        for name in names:
            cells = footer.values[nested[name] :: footer.width].sum() if name in nested else None
            by_cells.setdefault(int(cells or self.stated_rows or 0), []).append(name)
        for total, alike in by_cells.items():
            if alike or sampler:
                profiles |= self._profile(alike, total, size, whole, sampler)
            sampler = None
        return {name: profiles[name] for name in names}

    def _profile(
        self, names: list[str], total: int, size: int, whole: bool, sampler: RowSampler | None
    ) -> dict[str, Profile]:
        """Profile columns that have `total` cells each."""
        footer = self._footer
        spans = choose_spans(footer, size, len(names), total)
        picker = RowPicker(footer, sampler, spans) if sampler else None
        leaves = self._leaves(names)
        ranges = {}
        if whole:
            ranges = self._statistics.stated_ranges()
            leaves = [number for number in leaves if footer.leaves[number].name in ranges]
        chunks, windows = choose_sample(footer, leaves, spans)
        # In a few windows, more values would say little more about the column's shape.
        kept = min(size, _WINDOWED_SAMPLE) if windows and whole else size
        windowed = sum(len(each.chunks) for each in windows)
        per_task = min(kept, max(1024, 2 * kept * len(leaves) // windowed)) if windows else size
        profiler = partial(self._profiles, per_task, whole)
        tasks = self._sample(chunks, windows, profiler, picker, self.job)
        profiles = merge_profiles(names, chain.from_iterable(done for _, done in tasks), kept)

        unsure = []
        for name, seen in profiles.items():
            low, high = ranges.get(name) or (seen.minimum, seen.maximum)
            too_thin = is_too_sparse(seen) and (whole or not seen.finite)
            if seen.rows < total and (too_thin or not low <= seen.minimum <= seen.maximum <= high):
                unsure.append(name)
            elif seen.rows < total:
                profiles[name] = scaled_to(seen, total)._replace(minimum=low, maximum=high)
        if unsure:
            work = partial(self._profiles, size, whole)
            scan = partial(self._sample, windows=(), work=work, picker=picker, job=self.job)
            scanned = self._with_progress(unsure, scan)
            profiles |= merge_profiles(unsure, scanned, size)
        if sampler and picker:
            self._pick_rows(set(sampler.names) - set(names), picker)
            sampler.add_part(picker.rows())
        return profiles

    def quick_sample(self, choose: ColumnChooser, size: int) -> dict[str, Profile]:
        footer, names = self._footer, choose(self.columns)
        if not (self.stated_rows and (leaves := self._leaves(names))):
            return {}
        chunks, windows = choose_sample(footer, leaves, choose_quick_spans(footer, leaves, size))
        tasks = self._sample(chunks, windows, partial(self._profiles, size, False), None, self.job)
        return merge_profiles(names, chain.from_iterable(done for _, done in tasks), size)

    def stated_profiles(self, names: Collection[str]) -> dict[str, Profile]:
        ranges, rows = self._statistics.stated_ranges(), self.stated_rows or 0
        unseen = np.empty(0), 0, 0
        return {n: Profile(*unseen, *ranges[n], unsampled=rows) for n in names if n in ranges}

    def ranges_by_file(self, names: Sequence[str]) -> Floats:
        return self._statistics.ranges_by_file(names)

    def _batches(
        self, names: Collection[str] | None, groups: Iterable[int] | None = None, most: int = 0
    ) -> Iterator[pa.RecordBatch]:
        footer, chosen, leaves = self._footer, None, list(range(self._footer.width))
        if names is not None:
            positions = parent_positions(self.columns, names)
            chosen = list(dict.fromkeys(self.columns[at].name for at in positions))
            leaves = self._leaves([c.name for c in self.columns if c.parent and c.parent in chosen])
        # A row of lists may hold thousands of cells.
        in_lists = int(footer.values[footer.chunks_of(leaves)].sum()) // (self.stated_rows or 1)
        width = max(1, in_lists, len(chosen or ()))
        rows = max(_LEAST_ROWS, min(most or 1 << 16, 1 << 16, _BATCH_CELLS // width))
        for group in range(len(footer.group_rows)) if groups is None else groups:
            yield from self._reader.file.iter_batches(rows, [group], chosen, use_threads=False)

    def batches(self) -> Iterator[pa.RecordBatch]:
        return self._batches(None)

    def rows(
        self, names: Collection[str], head_only: bool = False, verbatim: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        batches = self._batches(names)
        if head_only:
            yield from islice(batches, 1)
            return
        self.job.progress.expect(self._file.size)
        for batch in batches:
            yield batch
            self.job.progress.advance(self._file.size * len(batch) // (self.stated_rows or 1))

    def first_rows(
        self, names: Collection[str], verbatim: Collection[str], wanted: int = 0
    ) -> Iterator[pa.RecordBatch]:
        return self._batches(names, most=wanted)

    def _rows_of_groups(self, names: Collection[str], groups: Ints) -> Iterator[pa.RecordBatch]:
        """For a worker, which needs a reader of its own. Small groups are joined."""
        from tabwm_fast.formats.parquet.whole_columns import MOST_HELD, column_sizes, read_columns

        footer, file = self._footer, self._reader.another()
        fields = {at: footer.schema.field(at) for at in parent_positions(self.columns, names)}
        sizes = self.cached("column sizes", partial(column_sizes, footer))[groups][:, list(fields)]
        if len(groups) > 1 or not fields or not 0 < sizes.sum() <= MOST_HELD:
            rows, chosen = _BATCH_CELLS // max(len(fields), 4), [f.name for f in fields.values()]
            yield from file.iter_batches(rows, groups.tolist(), chosen, use_threads=False)
            return

        def with_pyarrow(positions: Sequence[int]) -> Iterator[pa.RecordBatch]:
            leaves = footer.leaves_under(positions).tolist()
            yield from file.reader.iter_batches(
                _ROWS_AT_ONCE, groups.tolist(), leaves, use_threads=False
            )

        table = read_columns(self._file, footer, self.job, int(groups[0]), fields, with_pyarrow)
        yield from table.to_batches(_ROWS_AT_ONCE)

    def tally_rows(self, names: Collection[str], count: RowCounter) -> Tally:
        rows, size = self._footer.group_rows, self._file.size
        self.job.progress.expect(size)
        filled = np.flatnonzero(rows)

        def tally(run: slice) -> Tally:
            counted = count(self._rows_of_groups(names, filled[run]))
            self.job.progress.advance(
                size * int(rows[filled[run]].sum()) // (self.stated_rows or 1)
            )
            return counted

        return sum_tallies(self.job.map(tally, batched(64 * rows[filled])))

    def write_marked(self, plans: Sequence[KeyedPlan], sinks: Sequence[Sink]) -> list[Totals]:
        """For joined files, `sinks` has one for each file of each copy, copy after copy."""
        footer, copies = self._footer, []
        markers = [keyed.bind(self.columns) for keyed in plans]
        if markers[0].cell_rules() is None:
            from tabwm_fast.formats.parquet.row_writer import RowWriter

            return RowWriter(self._file, footer, markers, self.job).write(sinks)
        positions = {n: leaf.position for n, leaf in footer.leaves.items()}
        for number, marker in enumerate(markers):
            rules = marker.cell_rules() or {}
            by_leaf = {n: rules[at] for n, at in positions.items() if at in rules}
            first = number * footer.file_count
            copies.append(MarkedCopy(by_leaf, sinks[first : first + footer.file_count]))
        writer = ParquetWriter(self._file, footer, copies, self.job)
        tasks = self._tasks(np.arange(len(writer.marked)), writer.marked)
        return writer.write(tasks, self._statistics)


_SHARED = (FileMeta.SCHEMA, LIST), (FileMeta.CREATED_BY, BINARY), (FileMeta.COLUMN_ORDERS, LIST)


def read_tail(location: Location, whole: bool, versions: FileVersions) -> FileTail:
    """The whole file, or else its footer."""
    with closing(InputFile(location, versions)) as file:
        size = file.size
        head = tail = file.read(0, size if whole else min(size, len(MAGIC)))
        if size < 12 or head[: len(MAGIC)].tobytes() != MAGIC:
            raise DamagedError("it is not Parquet")
        if not whole:
            length = footer_length((last := file.read(size - 8, 8)).tobytes(), size)
            tail = np.append(file.read(size - 8 - length, length), last)
        file.check_unchanged()
    return FileTail(location, versions, size, tail)


def joinable_runs(files: Sequence[FileTail]) -> list[slice]:
    """The runs of neighbouring files that have one schema and one writer."""
    roots, _ = read_roots(JoinedFiles(files))
    shared, notes = [roots.field(*each) for each in _SHARED], roots.field(FileMeta.METADATA, LIST)
    known: dict[tuple[bytes, bytes], object] = {}

    def signature(number: int) -> object:
        own = [field.encoded(number) for field in shared]
        # The writer's notes bear on the columns, but may differ in other ways: pandas counts rows.
        if (noted := (own[0], notes.encoded(number))) not in known:
            file = pq.ParquetFile(as_file(roots.take(slice(number, number + 1))))
            known[noted] = columns_of(file.schema_arrow)
        return own, known[noted]

    runs = [list(run) for _, run in groupby(range(len(files)), signature)]
    return [slice(run[0], run[-1] + 1) for run in runs]
