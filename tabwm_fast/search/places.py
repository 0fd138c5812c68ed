"""What a leak holds: its tables, its other texts, and what could not be read."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count
from typing import Any, NamedTuple

from tabwm_fast.arrow.spool import SpooledTable
from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.opening import starts_as_binary_table
from tabwm_fast.formats.readonly.limits import LimitError
from tabwm_fast.interrupts import temporary_folder
from tabwm_fast.job import Job
from tabwm_fast.model.source import Source
from tabwm_fast.pipeline.export import lacks_numbers
from tabwm_fast.storage.folders import FileEntry
from tabwm_fast.storage.location import Location, explain_errors
from tabwm_fast.storage.stream import SpoolFile


class Place(NamedTuple):
    """A table within a leak: a sheet, a database's table or a member. An only table has no name."""

    name: str
    open: Callable[[], AbstractContextManager[Source]]
    # The files that it is read from, unless they are among the leak's `texts` already.
    files: Sequence[FileEntry] = ()
    is_among_texts: bool = False
    # It is text that can be split into cells, but was not written as a table.
    is_doubtful: bool = False


@dataclass(frozen=True, eq=False)
class LooseText:
    """A file of which every number is searched, whatever its place."""

    name: str
    location: Location
    # A table's own reader comes first, so its text is searched only if that finds nothing.
    is_a_table: bool = False
    # The entry in `faults`, `unsearched` or `passed_over` that says why it is not read as a table.
    problem: str | None = None


class FoundPlaces:
    """The tables found so far, and what could not be read. Close it: it has temporary files."""

    def __init__(self, job: Job, is_suspect: bool = True) -> None:
        """In a suspect, hidden files count too. An original is what an engine would read."""
        self.is_suspect = is_suspect
        self.job, self.resources, self._numbers = job, ExitStack(), count()
        self.close = self.resources.close
        self.found: list[Place] = []
        self.texts: list[LooseText] = []
        # Tables of text alone, whose cells may hold numbers among other things.
        self.text_tables: dict[str, Source] = {}
        # The names of compressed texts that stop early.
        self.cut_short: set[str] = set()
        # What to say if it holds nothing to search; and if it is one text, why that is no table.
        self.if_empty = "none of its tables holds numbers; check the export"
        self.only_error: TabwmError | None = None
        # The names of what holds no numbers; and why something that may hold some was not read.
        self.passed_over: list[str] = []
        self.faults: list[str] = []
        # What may hold a table, but is in no form that is read, or is not there.
        self.unsearched: list[str] = []
        # Warnings for a search that finds nothing, besides those that the tables give.
        self.hints: list[str] = []
        # The bytes of all its files. A pipe, or a table in memory, has none.
        self.size: int | None = None

    def add(self, name: str, opener: Callable[..., Any], *arguments: Any, **facts: Any) -> None:
        """`opener(*arguments)` gives a context manager, inside which the table can be read."""
        self.found.append(Place(name, partial(opener, *arguments), **facts))

    def record(self, name: str, error: TabwmError) -> str:
        """Returns the entry that was made."""
        if isinstance(error, LimitError):
            raise error
        if lacks_numbers(error):
            self.passed_over.append(name)
            return name
        self.faults.append(str(error))
        return str(error)

    @contextmanager
    def recording_errors(self, name: str) -> Iterator[None]:
        """Record an error and go on, since one bad member must not hide the mark in another."""
        try:
            yield
        except TabwmError as error:
            self.record(name, error)

    def record_failure(self, place: Place, error: TabwmError) -> None:
        """Of a table that could not be read. Its text may still be searched."""
        if not (place.is_doubtful and self.is_suspect):
            self.record(place.name, error)
        files = (file.location for file in place.files)
        self.add_texts_of(place, [file for file in files if not starts_as_binary_table(file)])

    def add_texts_of(self, place: Place, files: Iterable[Location]) -> None:
        """Have all the numbers searched in some of a table's files."""
        names = {file.location.path: file.name for file in place.files} if place.files[1:] else {}
        for file in files:
            self.texts.append(LooseText(names.get(file.path, place.name), file, is_a_table=True))

    def withdraw(self, problems: Collection[str | None]) -> None:
        """Forget these entries, since what they are about has been searched after all."""
        for entries in (self.faults, self.unsearched, self.passed_over):
            entries[:] = [entry for entry in entries if entry not in problems]

    def nothing_to_search(self) -> TabwmError:
        """The error for a source with no table. It names the first thing that was not read."""
        unread = self.faults + self.unsearched
        return self.only_error or TabwmError(unread[0] if unread else self.if_empty)

    def require_tables(self) -> None:
        if not self.found:
            raise self.nothing_to_search()

    def cut_short_warnings(self) -> list[str]:
        return [
            f"{shown} is cut short, and was searched as far as it goes; get the whole file to"
            " search the rest"
            for shown in sorted(self.cut_short)[:3]
        ]

    def new_spool(self) -> SpooledTable:
        return SpooledTable(self._spool_file, self.job)

    def scratch(self) -> str:
        """A new temporary path, to which a suffix may be added."""
        return os.path.join(self._folder, f"{next(self._numbers)}_")

    @cached_property
    def _spool_file(self) -> SpoolFile:
        return self.resources.enter_context(SpoolFile("the table"))

    @cached_property
    def _folder(self) -> str:
        with explain_errors("cannot unpack the file in the temporary folder (TMPDIR)"):
            return self.resources.enter_context(temporary_folder())
