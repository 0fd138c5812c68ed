"""Open one file or pipe as a table."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.formats.opening import needs_seeking, suffix_of, table_in
from tabwm_fast.job import Job
from tabwm_fast.storage.location import Location, explained
from tabwm_fast.storage.stream import ByteStream, open_stream, spooled


def name_of(location: Location) -> str:
    return "standard input" if location.is_pipe else location.shown


@contextmanager
def reading(location: Location, stream: ByteStream) -> Iterator[None]:
    """Any failure to read is explained with the file's name, or by a change to the file."""
    with explained(f"cannot read {name_of(location)}"):
        try:
            yield
        except (DamagedError, OSError, EOFError):
            stream.check_unchanged()
            raise


def open_bytes(location: Location, job: Job, resources: ExitStack) -> ByteStream:
    with explained(f"cannot read {name_of(location)}"):
        stream = open_stream(location, resources, job)
        must_hold = stream.file is None and needs_seeking(stream.head)
        return spooled(stream, resources) if must_hold else stream


def open_table(
    location: Location,
    job: Job,
    csv: CsvOptions,
    resources: ExitStack,
    stream: ByteStream | None = None,
) -> tuple[TableFile, ByteStream]:
    """`stream` is the file's, if it is open already."""
    stream = stream or open_bytes(location, job, resources)
    with reading(location, stream):
        return table_in(stream, suffix_of(location.path), job, csv), stream


@contextmanager
def open_file(
    location: Location, job: Job, csv: CsvOptions, stream: ByteStream | None = None
) -> Iterator[TableFile]:
    with ExitStack() as resources:
        table, stream = open_table(location, job, csv, resources, stream)
        with reading(location, stream):
            yield table
