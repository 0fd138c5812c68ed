"""A dataset: many files that make one table.

It is processed in parts. A part is one file, or several small Parquet files that are read as one.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from functools import cached_property
from itertools import chain
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import texts_of
from tabwm_fast.errors import DamagedError, TabwmError, listed
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.opening import (
    SUFFIXES,
    explain_read_errors,
    open_bytes,
    open_file,
    suffix_of,
)
from tabwm_fast.formats.parquet.file import ParquetFile, joinable_runs, read_tail
from tabwm_fast.job import SILENT, Job, MemoryBudget, ProgressOfPart, ProgressShare, Result
from tabwm_fast.model.csv_options import CsvOptions
from tabwm_fast.model.sampling import (
    Profile,
    RowSample,
    RowSampler,
    is_too_sparse,
    merge_profiles,
    ranges_in,
    spaced_indices,
    with_unsampled_rows,
)
from tabwm_fast.model.source import Column, ColumnChooser, Gap, RowCounter, Source, TallyMaker
from tabwm_fast.model.tally import Hint, Tally, sum_tallies
from tabwm_fast.pipeline.listing import Listing, list_dataset
from tabwm_fast.storage.folders import FileEntry
from tabwm_fast.storage.input import JoinedFiles
from tabwm_fast.storage.location import Location, explain_errors
from tabwm_kernels.arrays import Floats


def _type_rank(column: Column) -> tuple[bool, bool, int, str]:
    """Sorts the narrowest type with fractions first, since the plan must suit that one."""
    if (number := column.number) is None:
        return True, True, 0, ""
    digits = 99 if number.is_float else number.scale
    return not number.has_fractions, False, digits, number.float_dtype


def partition_keys(entry: FileEntry) -> dict[str, str]:
    """The values that a file's folders state, as in region=north/part-0.parquet."""
    folders = (folder.partition("=") for folder in entry.name.split("/")[:-1])
    return {unquote(name): unquote(key) for name, equals, key in folders if equals}


def _with_keys(
    entry: FileEntry, names: Collection[str], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """A file's batches, with those of the named columns that only its folders state."""
    keys = {name: key for name, key in partition_keys(entry).items() if name in names}
    for batch in batches:
        for name in [name for name in keys if name not in batch.schema.names]:
            batch = batch.append_column(name, texts_of([keys[name]] * len(batch)))
        yield batch


def merged_columns(
    tables: Sequence[FileEntry], layouts: Mapping[tuple[Column, ...], str]
) -> list[Column]:
    """`layouts` has each set of columns that occurs, with the first file to have it."""
    files = {file: {column.name: column for column in layout} for layout, file in layouts.items()}
    merged = {}
    for name in dict.fromkeys(name for own in files.values() for name in own):
        present = [own[name] for own in files.values() if name in own]
        column, gap = min(present, key=_type_rank), None
        for file, own in files.items():
            if name not in own:
                gap = gap or Gap(file)
            elif _type_rank(own[name])[:2] != _type_rank(column)[:2]:
                gap = Gap(file, own[name].type_name)
        role = next(filter(None, (each.role for each in present)), None)
        merged[name] = column._replace(role=role, gap=gap)
    in_each_folder = {entry.name.rpartition("/")[0]: entry for entry in tables}.values()
    for name in dict.fromkeys(name for entry in in_each_folder for name in partition_keys(entry)):
        column = merged.get(name, Column(name, "partition key", None))
        merged[name] = column._replace(role="partition")
    return list(merged.values())


SMALL_FILE_BYTES = 1 << 20
_JOINED_BYTES, _MOST_JOINED = 6 << 20, 256
_OPEN_BYTES, _MOST_OPEN_FILES = 32 << 20, 128
# If joined files fail in one of these ways, each is tried alone, which names the one at fault.
_READ_ERRORS = (TabwmError, DamagedError, OSError, EOFError, UnicodeError, pa.ArrowException)


class OpenFileCache(ExitStack):
    """The files that a dataset keeps open between passes, and the column lists that they share."""

    def __init__(self, csv: CsvOptions) -> None:
        super().__init__()
        self.csv, self.memory = csv, MemoryBudget(_OPEN_BYTES)
        self._layouts: dict[tuple[Column, ...], tuple[Column, ...]] = {}

    def shared(self, columns: list[Column]) -> tuple[Column, ...]:
        return self._layouts.setdefault(layout := tuple(columns), layout)


class DatasetPart:
    """One file, or several that are read as one. `columns` is known once it has been opened."""

    def __init__(self, entries: Sequence[FileEntry], cache: OpenFileCache) -> None:
        self.entries, self._cache = entries, cache
        self.size = sum(entry.size for entry in entries)
        self.columns: tuple[Column, ...] | None = None
        self._table: TableFile | None = None
        # Some columns' ranges in each file, noted while it was open for another purpose.
        self._ranged: Sequence[str] = ()
        self._ranges = np.empty((len(entries), 0, 2))

    def note_ranges(self, names: Sequence[str], ranges: Floats) -> None:
        self._ranged, self._ranges = names, ranges

    def knows_ranges(self, names: Sequence[str]) -> bool:
        return set(names).issubset(self._ranged)

    def ranges(self, names: Sequence[str], job: Job) -> Floats:
        """As `TableFile.ranges_by_file`."""
        if self.knows_ranges(names):
            return self._ranges[:, list(map(self._ranged.index, names))]
        with self.opened(job, whole=False) as table:
            return table.ranges_by_file(names)

    def singly(self) -> list["DatasetPart"]:
        return [DatasetPart([entry], self._cache) for entry in self.entries]

    @contextmanager
    def opened(self, job: Job, whole: bool) -> Iterator[TableFile]:
        """`whole` says that most of it will be read."""
        location, cache = self.entries[0].location, self._cache
        with ExitStack() as resources:
            table = self._table or resources.enter_context(open_file(location, job, cache.csv))
            self.columns = self.columns or cache.shared(table.columns)
            size = max(table.memory_bytes, _OPEN_BYTES // _MOST_OPEN_FILES)
            if not self._table and cache.memory.take(size):
                self._table = table
                cache.callback(resources.pop_all().close)
            table.job = job
            with explain_read_errors(location, table.stream):
                yield table

    def opened_file(
        self, number: int, job: Job, by_rows: bool
    ) -> AbstractContextManager[TableFile]:
        """One of its files, to sample its numbers, or else its rows."""
        alone = self if len(self.entries) == 1 else DatasetPart([self.entries[number]], self._cache)
        return alone.opened(job, whole=False)


class _JoinedPart(DatasetPart):
    def __init__(
        self, entries: Sequence[FileEntry], cache: OpenFileCache, files: JoinedFiles, job: Job
    ) -> None:
        super().__init__(entries, cache)
        table = ParquetFile(files, job)
        if table.needs_pyarrow:
            raise DamagedError("pyarrow reads one file at a time")
        self.columns = cache.shared(table.columns)
        self._held: tuple[JoinedFiles, ParquetFile] | None = files, table
        self._stays = cache.memory.take(table.memory_bytes)

    @contextmanager
    def opened(self, job: Job, whole: bool) -> Iterator[TableFile]:
        if self._held:
            files, table = self._held
            self._held, table.job = self._held if self._stays else None, job
        else:
            files = JoinedFiles([read_tail(e.location, whole, job.versions) for e in self.entries])
            table = ParquetFile(files, job)
        with files.loaded(whole):
            yield table

    def opened_file(
        self, number: int, job: Job, by_rows: bool
    ) -> AbstractContextManager[TableFile]:
        # Rows come through pyarrow, which reads only real files.
        return (
            super().opened_file(number, job, by_rows) if by_rows else self._from_memory(number, job)
        )

    @contextmanager
    def _from_memory(self, number: int, job: Job) -> Iterator[TableFile]:
        location = self.entries[number].location
        with explain_errors(f"cannot read {location.shown}"):
            tail = (
                self._held[0].files[number]
                if self._held
                else read_tail(location, True, job.versions)
            )
            with (alone := JoinedFiles([tail])).loaded(True):
                yield ParquetFile(alone, job)


class FileGroup:
    """Neighbouring files whose sizes and names suggest that they can be read as one."""

    def __init__(self, entries: list[FileEntry], cache: OpenFileCache) -> None:
        self._all, self._cache = DatasetPart(entries, cache), cache
        self._parts = None if len(entries) > 1 else [self._all]

    def parts(self, job: Job) -> list[DatasetPart]:
        self._parts = self._parts or self._divided(job)
        return self._parts

    def _divided(self, job: Job) -> list[DatasetPart]:
        entries, is_kept = self._all.entries, job.memory.take(self._all.size)
        try:
            files = [read_tail(entry.location, is_kept, job.versions) for entry in entries]
            runs = joinable_runs(files)
        except _READ_ERRORS:
            return self._all.singly()
        parts = []
        for run in runs:
            alike = DatasetPart(entries[run], self._cache).singly()
            with suppress(*_READ_ERRORS):
                if len(alike) > 1:
                    alike = [_JoinedPart(entries[run], self._cache, JoinedFiles(files[run]), job)]
            parts += alike
        return parts


def _may_join(entry: FileEntry) -> bool:
    suffix = suffix_of(entry.name)
    may_be_parquet = suffix in ParquetFile.suffixes or suffix not in SUFFIXES
    return entry.size <= SMALL_FILE_BYTES and may_be_parquet


def _group_files(entries: Sequence[FileEntry], cache: OpenFileCache) -> list[FileGroup]:
    groups: list[list[FileEntry]] = []
    room = 0
    for entry in entries:
        if not (may_join := _may_join(entry)) or entry.size > room:
            groups.append([])
            room = _JOINED_BYTES if may_join else 0
        groups[-1].append(entry)
        room -= max(entry.size, _JOINED_BYTES // _MOST_JOINED)
    return [FileGroup(group, cache) for group in groups]


_LEAST_SAMPLE = 1024
_MOST_SAMPLED_PARTS, _MOST_RANGES = 32, 64
# A quick sample takes enough files to fill these bytes, within these numbers of files.
_QUICK_BYTES, _QUICK_FILES = 256 << 10, (2, 16)


def _widened(rows: RowSample, own: list[str], names: list[str]) -> RowSample:
    """One file's sample of rows, with nulls for the columns that it lacks."""
    if own == names:
        return rows
    values = np.full((len(names), rows.values.shape[1]), np.nan)
    values[np.isin(names, own)] = rows.values
    return rows._replace(values=values)


class Dataset(Source):
    """The tables of a listing, as one source. Close it, since it keeps some files open."""

    def __init__(
        self, listing: Listing, job: Job, csv: CsvOptions, cache: OpenFileCache | None = None
    ) -> None:
        self.listing, self.job, self.csv = listing, job, csv
        self._cache = cache or OpenFileCache(csv)
        self._groups = _group_files(listing.tables, self._cache)
        self._size = sum(entry.size for entry in listing.tables)
        self._partly_read: dict[str, Location] = {}
        self.close = self._cache.close

    def subset(self, entries: list[FileEntry]) -> "Dataset":
        """Some of its files as a dataset, which is closed when this one is."""
        job = self.job.part(1, ProgressOfPart(self.job.progress))
        return Dataset(self.listing._replace(tables=entries), job, self.csv, self._cache)

    def announce_pass(self) -> None:
        """Call it before a pass over its subsets, which only advance the progress bar."""
        self.job.progress.expect(self._size)

    def map_parts(
        self, work: Callable[[DatasetPart, Job], Result], quick: bool = False
    ) -> Iterator[Result]:
        """Work on the parts in parallel. A `quick` pass does not move the progress bar."""
        progress = SILENT if quick else self.job.progress
        progress.expect(self._size)

        def work_on(part: DatasetPart) -> list[Result]:
            share = ProgressShare(progress, part.size)
            job = self.job.part(len(self._groups), share)
            try:
                results = [work(part, job)]
            except _READ_ERRORS:
                if len(part.entries) == 1:
                    raise
                results = [work(single, job) for single in part.singly()]
            share.finish()
            return results

        def work_through(group: FileGroup) -> list[Result]:
            return [result for part in group.parts(self.job) for result in work_on(part)]

        return chain.from_iterable(self.job.map(work_through, self._groups))

    @cached_property
    def _inspected(self) -> list[tuple[DatasetPart, TabwmError | None]]:
        """Each part, opened once to learn its columns; and the error, if it is ambiguous."""

        def inspect(part: DatasetPart, job: Job) -> tuple[DatasetPart, TabwmError | None]:
            try:
                with part.opened(job, whole=False) as table:
                    table.require_unambiguous()
            except TabwmError as ambiguity:
                if part.columns is None:
                    raise
                return part, ambiguity.with_traceback(None)
            return part, None

        return list(self.map_parts(inspect, quick=True))

    def layouts(self) -> dict[tuple[Column, ...], str]:
        """Each set of columns that occurs, with the first file to have it."""
        layouts: dict[tuple[Column, ...], str] = {}
        for part, _ in self._inspected:
            layouts.setdefault(part.columns or (), part.entries[0].name)
        return layouts

    @cached_property
    def columns(self) -> list[Column]:  # type: ignore[override]
        return merged_columns(self.listing.tables, self.layouts())

    def require_unambiguous(self) -> None:
        if ambiguity := next((ambiguity for _, ambiguity in self._inspected if ambiguity), None):
            raise ambiguity

    def _sampled(self, most: int) -> dict[str, int]:
        """The sizes of the files in up to `most` parts from all over the dataset, by name."""
        parts = [part for part, _ in self._inspected]
        if len(parts) > most:
            ends = np.cumsum([part.size for part in parts])
            offsets = spaced_indices(int(ends[-1]), most)
            parts = [parts[i] for i in ends.searchsorted(offsets, "right")]
        return {entry.name: entry.size for part in parts for entry in part.entries}

    def profile(
        self, names: Collection[str], size: int, whole: bool, sampler: RowSampler | None = None
    ) -> dict[str, Profile]:
        sampled = self._sampled(_MOST_SAMPLED_PARTS)
        stored, sampled_bytes = self._size, sum(sampled.values())
        uneven = {column.name for column in self.columns if column.gap}
        fractional = {c.name for c in self.columns if c.number and c.number.has_fractions}

        def held(wanted: Collection[str], table: TableFile) -> list[str]:
            numeric = ((c.name, c.number) for c in table.columns if c.number)
            own = {n for n, number in numeric if number.has_fractions or n not in fractional}
            return [name for name in wanted if name not in uneven or name in own]

        def survey(
            part: DatasetPart, table: TableFile
        ) -> tuple[dict[str, Profile], RowSample | None]:
            def share(of: int) -> int:
                return min(of, max(_LEAST_SAMPLE, 2 * of * part.size // max(sampled_bytes, 1)))

            wanted, table.may_skim = held(names, table), self.may_skim
            if part.entries[0].name not in sampled:
                found = table.stated_profiles([name for name in wanted if name not in in_full])
                if rest := [name for name in wanted if name not in found]:
                    found |= table.profile(rest, share(size), whole)
                return found, None
            if not sampler:
                return table.profile(wanted, share(size), whole), None
            own = RowSampler(held(sampler.names, table), share(sampler.size))
            profiles = table.profile(wanted, share(size), whole, own)
            return profiles, _widened(own.rows(), own.names, sampler.names)

        ranged = list(names) if sampler and len(names) <= _MOST_RANGES else []

        def of_part(part: DatasetPart, job: Job) -> tuple[dict[str, Profile], RowSample | None]:
            with part.opened(job, whole=False) as table:
                profiles, rows = survey(part, table)
                if ranged and not part.knows_ranges(ranged):
                    is_joined = len(part.entries) > 1
                    own = table.ranges_by_file(ranged) if is_joined else ranges_in(profiles, ranged)
                    part.note_ranges(ranged, own)
                return profiles, rows

        def pieces() -> Iterator[tuple[str, Profile]]:
            for profiles, rows in self.map_parts(of_part):
                if sampler and rows:
                    sampler.add_part(rows._replace(total=rows.total * stored // sampled_bytes))
                yield from profiles.items()

        # These are sampled in every part. For the others, a stated range will do in most parts.
        in_full = uneven
        profiles = merge_profiles(names, pieces(), size)
        if thin := {n for n, found in profiles.items() if found.unsampled and is_too_sparse(found)}:
            names, in_full, sampler = thin, thin, None
            profiles |= merge_profiles(names, pieces(), size)
        return {name: with_unsampled_rows(found) for name, found in profiles.items()}

    def quick_sample(self, choose: ColumnChooser, size: int) -> dict[str, Profile]:
        """From a few files. No other is opened, not even for its columns."""
        entries = self.listing.tables
        count = np.clip(_QUICK_BYTES * len(entries) // max(self._size, 1), *_QUICK_FILES)
        ends = np.cumsum([entry.size for entry in entries])
        chosen = np.unique(ends.searchsorted(spaced_indices(self._size, int(count)), "right"))

        def sample(number: int) -> dict[str, Profile]:
            with open_file(entries[number].location, self.job.part(len(chosen)), self.csv) as table:
                return table.quick_sample(choose, size // len(chosen))

        each = self.job.map(sample, chosen.tolist())
        pieces = [piece for profiles in each for piece in profiles.items()]
        return merge_profiles(dict(pieces), pieces, size)

    def rows(
        self, names: Collection[str], head_only: bool = False, verbatim: Collection[str] = ()
    ) -> Iterator[pa.RecordBatch]:
        """With `head_only`, the first rows of one file for each set of columns."""
        firsts = set(self.layouts().values())
        progress = SILENT if head_only else self.job.progress
        progress.expect(self._size)
        for entry in self.listing.tables:
            if head_only and entry.name not in firsts:
                continue
            with open_file(entry.location, self.job.part(1), self.csv) as table:
                yield from _with_keys(entry, names, table.rows(names, head_only, verbatim))
            progress.advance(entry.size)

    def first_rows(
        self, names: Collection[str], verbatim: Collection[str], wanted: int = 0
    ) -> Iterator[pa.RecordBatch]:
        if not wanted:
            yield from super().first_rows(names, verbatim)
            return
        for entry in self.listing.tables:
            with open_file(entry.location, self.job.part(1), self.csv) as table:
                yield from _with_keys(entry, names, table.first_rows(names, verbatim, wanted))

    def count_rows(self) -> int:
        def count(part: DatasetPart, job: Job) -> int:
            with part.opened(job, whole=False) as table:
                return table.count_rows()

        return sum(self.map_parts(count, quick=True))

    def map_files(
        self, work: Callable[[TableFile], Result], numbers: Sequence[int], by_rows: bool
    ) -> list[Result]:
        """Sample some files, by their places in the listing. One that is open is not read again."""
        places = [(part, at) for part, _ in self._inspected for at in range(len(part.entries))]

        def work_on(number: int) -> Result:
            part, at = places[number]
            with part.opened_file(at, self.job.part(len(numbers)), by_rows) as table:
                return work(table)

        return list(self.job.map(work_on, numbers))

    def ranges_by_file(self, names: Sequence[str]) -> Floats:
        """As for a `TableFile`, in the order of the listing."""
        parts, job = [part for part, _ in self._inspected], self.job.part(self.job.threads)
        each = map if all(part.knows_ranges(names) for part in parts) else self.job.map
        return np.concatenate(list(each(lambda part: part.ranges(names, job), parts)))

    def hints(self) -> list[Hint]:
        unread = [entry.name for entry, _ in self.listing.others if entry.size]
        return [Hint(f"not read, because they are not tables: {listed(unread)}")] if unread else []

    def partly_read(self) -> list[Location]:
        return [self._partly_read[path] for path in sorted(self._partly_read)]

    def tally(self, count: TallyMaker) -> Tally:
        def tally(part: DatasetPart, job: Job) -> Tally:
            with part.opened(job, whole=True) as table:
                counted = table.tally(count)
                self._partly_read.update((file.path, file) for file in table.partly_read())
                return counted

        return sum_tallies(self.map_parts(tally), self.hints())

    def tally_rows(self, names: Collection[str], count: RowCounter) -> Tally:
        def tally(part: DatasetPart, job: Job) -> Tally:
            with part.opened(job, whole=False) as table:
                return table.tally_rows(
                    names, lambda rows: count(_with_keys(part.entries[0], names, rows))
                )

        return sum_tallies(self.map_parts(tally))


FileOrDataset = TableFile | Dataset


@contextmanager
def open_path(
    location: Location, job: Job, csv: CsvOptions, rereadable: bool = False
) -> Iterator[FileOrDataset]:
    """Open whatever a path names: a file, a pipe, a folder or a glob."""
    with ExitStack() as resources:
        if listing := list_dataset(location, job, csv):
            yield resources.enter_context(closing(Dataset(listing, job, csv)))
        else:
            stream = open_bytes(location, job, resources, rereadable)
            yield resources.enter_context(open_file(location, job, csv, stream))
