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
from tabwm_fast.formats.parquet import via_pyarrow
from tabwm_fast.formats.parquet.decoded import ColumnRuns, DecodedPages, read_task
from tabwm_fast.formats.parquet.footer import Footer, footer_length, read_roots
from tabwm_fast.formats.parquet.sampling import PageWindows, RowPicker, choose_sample, choose_spans
from tabwm_fast.formats.parquet.schema import MAGIC, FileMeta, as_file
from tabwm_fast.formats.parquet.statistics import ChunkStatistics
from tabwm_fast.formats.parquet.tasks import SPLIT_FROM, ByteRanges, decoded_sizes, split_tasks
from tabwm_fast.formats.parquet.via_pyarrow import ArrowReader, ChunkSlice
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
from tabwm_fast.model.source import parent_positions
from tabwm_fast.schemes.base import KeyedPlan
from tabwm_fast.schemes.report import Totals
from tabwm_fast.storage.input import FileTail, InputFile, JoinedFiles, RangeReader
from tabwm_fast.storage.location import Location
from tabwm_fast.storage.output import Sink
from tabwm_kernels.arrays import Array, Ints
from tabwm_kernels.method.cells import Cells
from tabwm_kernels.parquet.thrift import BINARY, LIST

_Task = ByteRanges | ChunkSlice
_WINDOWED_SAMPLE = 1 << 14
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
        return 2 * len(self._footer.roots.data) + 400 * len(self._footer.size)

    @cached_property
    def _statistics(self) -> ChunkStatistics:
        return ChunkStatistics(self._footer)

    def _leaves(self, names: Collection[str]) -> list[int]:
        wanted = set(names)
        return [number for number, leaf in self._footer.leaves.items() if leaf.name in wanted]

    def _tasks(self, chunks: Ints, decoded: Array) -> Iterator[_Task]:
        for task in split_tasks(self._file, self._footer, chunks, decoded):
            yield from self._reader.slices(task) if isinstance(task, int) else [task]

    def _decode(
        self,
        chunks: Ints,
        windows: Iterable[PageWindows],
        work: Callable[[ColumnRuns], Iterable[tuple[str, Result]]],
        picker: RowPicker | None,
        job: Job,
        expands: bool = True,
    ) -> Iterator[tuple[int, list[tuple[str, Result]]]]:
        """For each task: the bytes read, and the results of `work`, by the columns' names."""
        footer = self._footer

        def run(task: _Task | PageWindows) -> tuple[int, list[tuple[str, Result]]]:
            if isinstance(task, ChunkSlice):
                if picker:
                    picker.from_slice(task)
                number, rows = task.chunk % footer.width, len(task.array)
                cells, _ = via_pyarrow.cells_of_slice(task.array, footer.leaves[number])
                size = int(footer.size[task.chunk]) * rows // int(footer.values[task.chunk])
                runs = ColumnRuns([number], cells, np.array([0, cells.length]), [rows])
                return size, list(work(runs))
            size, results = 0, []
            parts = task.ranges(self._file, footer) if isinstance(task, PageWindows) else [task]
            for ranges in parts:
                decoded = DecodedPages(footer, *read_task(self._file, ranges), expands)
                size += int(ranges.size[ranges.borrows_dictionary :].sum())
                for buffer in decoded.buffers():
                    if picker:
                        picker.from_pages(decoded, buffer)
                    results += list(work(buffer.runs))
            return size, results

        chunks = chunks[footer.values[chunks] > 0]
        return job.map(run, chain(self._tasks(chunks, np.ones(len(chunks), bool)), windows))

    def _scan(
        self,
        names: Collection[str],
        work: Callable[[ColumnRuns], Iterable[tuple[str, Result]]],
        picker: RowPicker | None = None,
        expands: bool = True,
    ) -> Iterator[tuple[str, Result]]:
        chunks = self._footer.chunks_of(self._leaves(names))
        self.job.progress.expect(int(self._footer.size[chunks].sum()))
        for size, results in self._decode(chunks, (), work, picker, self.job, expands):
            self.job.progress.advance(size)
            yield from results

    def map_cells(
        self, names: Collection[str], work: Callable[[str, Cells], Result]
    ) -> Iterator[tuple[str, Result]]:
        def on_each(runs: ColumnRuns) -> Iterator[tuple[str, Result]]:
            spans = pairwise(runs.edges.tolist())
            for number, (start, stop) in zip(runs.leaves, spans, strict=True):
                if stop > start:
                    name = self._footer.leaves[number].name
                    yield name, work(name, runs.cells.part(start, stop))

        return self._scan(names, on_each, expands=False)

    def _profiles(self, size: int, whole: bool, runs: ColumnRuns) -> Iterator[tuple[str, Profile]]:
        profiles = profile_runs(runs.cells, runs.edges, size, whole)
        for number, found, rows in zip(runs.leaves, profiles, runs.rows, strict=True):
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
            list(self._decode(chunks, windows, lambda _: (), picker, self.job.part(1)))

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
        tasks = self._decode(chunks, windows, profiler, picker, self.job)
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
            scanned = self._scan(unsure, partial(self._profiles, size, whole), picker)
            profiles |= merge_profiles(unsure, scanned, size)
        if sampler and picker:
            self._pick_rows(set(sampler.names) - set(names), picker)
            sampler.add_part(picker.rows())
        return profiles

    def stated_profiles(self, names: Collection[str]) -> dict[str, Profile]:
        ranges, rows = self._statistics.stated_ranges(), self.stated_rows or 0
        unseen = np.empty(0), 0, 0
        return {n: Profile(*unseen, *ranges[n], unsampled=rows) for n in names if n in ranges}

    def _batches(
        self, names: Collection[str] | None, groups: Iterable[int] | None = None
    ) -> Iterator[pa.RecordBatch]:
        footer, chosen, leaves = self._footer, None, list(range(self._footer.width))
        if names is not None:
            positions = parent_positions(self.columns, names)
            chosen = list(dict.fromkeys(self.columns[at].name for at in positions))
            leaves = self._leaves([c.name for c in self.columns if c.parent and c.parent in chosen])
        # A row of lists may hold thousands of cells.
        in_lists = int(footer.values[footer.chunks_of(leaves)].sum()) // (self.stated_rows or 1)
        width = max(1, in_lists, len(chosen or ()))
        rows = max(_LEAST_ROWS, min(1 << 16, _BATCH_CELLS // width))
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

    def write_marked(self, plans: Sequence[KeyedPlan], sinks: Sequence[Sink]) -> list[Totals]:
        """For joined files, `sinks` has one for each file of each copy, copy after copy."""
        footer, copies = self._footer, []
        for number, keyed in enumerate(plans):
            rules = keyed.bind(self.columns).cell_rules()
            positions = {n: leaf.position for n, leaf in footer.leaves.items()}
            by_leaf = {n: rules[at] for n, at in positions.items() if at in rules}
            first = number * footer.file_count
            copies.append(MarkedCopy(by_leaf, sinks[first : first + footer.file_count]))
        writer = ParquetWriter(self._file, footer, copies)
        tasks = self._tasks(np.arange(len(writer.marked)), writer.marked)
        return writer.write(self.job, tasks, self._statistics)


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
