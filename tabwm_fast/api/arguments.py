"""What the public functions share: opening their arguments, and issuing warnings."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tabwm_fast.engines import Engine, engine_for
from tabwm_fast.errors import TabwmError, TabwmWarning, log_warnings
from tabwm_fast.job import Job
from tabwm_fast.model.csv_options import CsvOptions, with_text_tables
from tabwm_fast.model.source import Source
from tabwm_fast.pipeline.dataset import open_path
from tabwm_fast.storage.location import Location, locate


def one_or_several(given: Any, plural: str) -> list[Any]:
    is_several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    if not (items := list(given) if is_several else [given]):
        raise TabwmError(f"the list of {plural} is empty; give at least one")
    return items


@contextmanager
def open_source(
    source: Any, threads: int | None, filesystem: Any, csv: CsvOptions | None
) -> Iterator[Source]:
    job, options = Job.start(threads), with_text_tables(CsvOptions.given(csv))
    table = located_or_wrapped(source, filesystem, job)
    if isinstance(table, Location):
        with open_path(table, job, options) as opened:
            yield opened
    else:
        yield table


def located(table: Any, filesystem: Any) -> Any:
    return locate(table, filesystem) if isinstance(table, str | os.PathLike) else table


def located_or_wrapped(table: Any, filesystem: Any, job: Job) -> Location | Engine:
    table = located(table, filesystem)
    return table if isinstance(table, Location) else engine_for(table, job)


def warn_of(messages: Iterable[str | TabwmWarning]) -> None:
    for message in messages:
        log_warnings([message])
        warnings.warn(message, TabwmWarning, stacklevel=3)
