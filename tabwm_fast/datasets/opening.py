"""Open one file or pipe as a table."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.formats.recognition import needs_seeking, suffix_of, table_in
from tabwm_fast.formats.table_file import TableFile
from tabwm_fast.job import Job
from tabwm_fast.storage.location import Location, explained
from tabwm_fast.storage.stream import open_stream, spooled


@contextmanager
def open_file(location: Location, job: Job, csv: CsvOptions) -> Iterator[TableFile]:
    """Any failure to read, at any time while the file is open, is explained with its name."""
    name = "standard input" if location.is_pipe else location.shown
    with explained(f"cannot read {name}"), ExitStack() as resources:
        stream = open_stream(location, resources, job.allowance)
        if stream.file is None and needs_seeking(stream.head):
            stream = spooled(stream, resources)
        try:
            yield table_in(stream, suffix_of(location.path), job, csv)
        except (DamagedError, OSError, EOFError):
            stream.check_unchanged()
            raise
