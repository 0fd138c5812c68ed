"""An export: a folder in which each file or folder at the top is a table of its own."""

import posixpath
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

import pyarrow as pa

from tabwm_fast.arrow.batches import TableSource
from tabwm_fast.errors import NoNumbersError, PlanMismatchError, TabwmError
from tabwm_fast.formats.compression import compression_named
from tabwm_fast.formats.opening import SUFFIXES, suffix_of
from tabwm_fast.model.source import Source
from tabwm_fast.pipeline.dataset import Dataset
from tabwm_fast.schemes.base import PlanOptions
from tabwm_fast.schemes.option_words import words_of
from tabwm_fast.schemes.refusals import refusal
from tabwm_fast.storage.folders import FileEntry


def table_name(name: str, is_folder: bool = False) -> str:
    """A file's name without its suffixes. A folder loses only a format's, as Spark's may have."""
    if is_folder and suffix_of(name) not in SUFFIXES:
        return name
    stem = posixpath.splitext(name)[0]
    return posixpath.splitext(stem)[0] if compression_named(name) else stem


def files_by_table(entries: Sequence[FileEntry]) -> dict[str, list[FileEntry]]:
    """Tables that would have one name, such as a.csv and a.parquet, keep their suffixes."""
    tops: dict[tuple[str, bool], list[FileEntry]] = {}
    for entry in entries:
        top, slash, _ = entry.name.partition("/")
        tops.setdefault((top, bool(slash)), []).append(entry)
    uses = Counter(table_name(*top) for top in tops)
    tables: dict[str, list[FileEntry]] = {}
    for (top, is_folder), files in tops.items():
        name = table_name(top, is_folder)
        tables.setdefault(name if uses[name] == 1 else top, []).extend(files)
    return tables


def known_table_in(path: str, known: Collection[str]) -> str:
    """The table that some part of a path is named after, or else an empty string."""
    names = (name for part in path.split("/") for name in (part, table_name(part)))
    return next((name for name in names if name in known), "")


def files_of_known_tables(
    entries: Sequence[FileEntry], known: Collection[str]
) -> dict[str, list[FileEntry]]:
    """For a leak, in which an export may lie at any depth. Other files go under an empty name."""
    tables: dict[str, list[FileEntry]] = {}
    for entry in entries:
        tables.setdefault(known_table_in(entry.name, known) if known else "", []).append(entry)
    return tables


def _is_partitioned(dataset: Dataset) -> bool:
    folders = (entry.name.partition("/") for entry in dataset.listing.tables)
    return all(slash and "=" in top for top, slash, _ in folders)


def tables_in(source: Source, is_export: bool = True) -> dict[str, Dataset]:
    """A folder's tables, by name. Unless it `is_export`, it is one table with an empty name."""
    if not isinstance(source, Dataset):
        raise TabwmError(
            "--tables (tables=True) is for a folder, or a glob, whose files are the tables; for"
            " this one table, leave it out"
        )
    if not is_export:
        return {"": source}
    if _is_partitioned(source):
        raise TabwmError(
            f"the folders in {source.listing.root.shown} are partitions of one table; give the"
            " folder above it, or leave out --tables (tables=True)"
        )
    files = files_by_table(source.listing.tables)
    return {name: source.subset(own) for name, own in files.items()}


def lacks_numbers(error: TabwmError) -> bool:
    """Whether it was raised for text that has no numbers, and is no regular table either."""
    return isinstance(error.__cause__, NoNumbersError)


def readable(table: Source) -> Source:
    """The table; or one without columns, if all its files are such text."""
    if not isinstance(table, Dataset):
        return table

    def is_plain_text(files: Dataset) -> bool:
        try:
            files.layouts()
        except TabwmError as error:
            return lacks_numbers(error)
        return False

    each = (table.subset([entry]) for entry in table.listing.tables)
    if is_plain_text(table) and all(map(is_plain_text, each)):
        return TableSource(pa.table({}), table.job)
    return table


def has_unlike_tables(source: Source, least_shared: float = 0.5) -> bool:
    """Whether two of a folder's files have less than this share of their columns in common."""
    if not _may_be_an_export(source):
        return False
    assert isinstance(source, Dataset)
    first, *others = ({column.name for column in layout} for layout in source.layouts())
    return any(len(first & own) < least_shared * len(first | own) for own in others)


def _may_be_an_export(source: Source) -> bool:
    if not isinstance(source, Dataset) or _is_partitioned(source):
        return False
    return len({entry.name.partition("/")[0] for entry in source.listing.tables}) > 1


@contextmanager
def proposing_tables(source: Source, options: PlanOptions) -> Iterator[None]:
    """If a folder is refused and seems to hold several tables, propose to treat it so."""
    try:
        yield
    except TabwmError as error:
        if options.tables or not _may_be_an_export(source):
            raise
        if not lacks_numbers(error):
            least_shared = 1.0 if isinstance(error, PlanMismatchError) else 0.5
            if error.__cause__ or not has_unlike_tables(source, least_shared):
                raise
        try:
            words = tuple(words_of(options._replace(tables=True)._asdict()))
        except (TypeError, ValueError, AttributeError):  # The error is about those options.
            raise error from None
        problem = getattr(error, "problem", str(error))
        raise refusal(problem, words, "If the folder holds several tables, use") from None
