"""The tables that one source holds, and the temporary files that some of them need."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from functools import cached_property
from itertools import count
from typing import NamedTuple

from tabwm_fast.arrow.spool import Spool, SpoolFile
from tabwm_fast.errors import NoNumbersError, TabwmError
from tabwm_fast.formats.readonly.limits import LimitError
from tabwm_fast.interrupts import temporary_folder
from tabwm_fast.job import Job
from tabwm_fast.model.source import Source
from tabwm_fast.storage.location import explained


class Place(NamedTuple):
    """A sheet, table or member. A file's only table has no name, nor has a folder's."""

    name: str
    open: Callable[[], AbstractContextManager[Source]]


def place_of(name: str, source: Source) -> Place:
    return Place(name, lambda: nullcontext(source))


class Places:
    """Close it, since it holds temporary files."""

    def __init__(self, job: Job, is_suspect: bool = True) -> None:
        """In a suspect, hidden files count too. An original is what an engine would read."""
        self.is_suspect = is_suspect
        self.job, self.resources, self._numbers = job, ExitStack(), count()
        self.close = self.resources.close
        self.found: list[Place] = []
        # The names of what holds no numbers; and why something that may hold some was not read.
        self.passed_over: list[str] = []
        self.faults: list[str] = []
        # What may hold a table, but is in no form that is read, or is not there.
        self.unsearched: list[str] = []
        # Warnings for a search that finds nothing, besides those that the tables give.
        self.hints: list[str] = []

    def add(self, name: str, source: Source) -> None:
        self.found.append(place_of(name, source))

    @contextmanager
    def tolerating(self, name: str) -> Iterator[None]:
        """One bad member must not hide the mark in another."""
        try:
            yield
        except LimitError:
            raise
        except TabwmError as error:
            if isinstance(error.__cause__, NoNumbersError):
                self.passed_over.append(name)
            else:
                self.faults.append(str(error))

    def nothing_to_search(self, otherwise: str) -> TabwmError:
        """The error for a source with no table. It names the first thing that was not read."""
        unread = self.faults + self.unsearched
        return TabwmError(unread[0] if unread else otherwise)

    def new_spool(self) -> Spool:
        return Spool(self._spool_file, self.job)

    def scratch(self) -> str:
        """A new path, to which more may be added."""
        return os.path.join(self._folder, f"{next(self._numbers)}_")

    @cached_property
    def _spool_file(self) -> SpoolFile:
        return self.resources.enter_context(closing(SpoolFile()))

    @cached_property
    def _folder(self) -> str:
        with explained("cannot unpack the file in the temporary folder (TMPDIR)"):
            return self.resources.enter_context(temporary_folder())
