"""Open the original, and choose which of its tables to compare with a suspect."""

from contextlib import ExitStack
from typing import Any

from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.model.source import Source
from tabwm_fast.schemes.bins.detection.original.lines import namesakes
from tabwm_fast.search.counting import held
from tabwm_fast.search.tables import Access, Table, places_in, tables_of


class Original:
    def __init__(self, given: Any, access: Access, on: list[str], resources: ExitStack) -> None:
        self._on, self._resources = on, resources
        self._opened: dict[Table, Source] = {}
        # The options for CSV describe the suspect, and the original only if it needs them.
        try:
            self._open(given, access._replace(csv=CsvOptions()))
        except TabwmError:
            if access.csv == CsvOptions():
                raise
            self._open(given, access)

    def _open(self, given: Any, access: Access) -> None:
        with ExitStack() as resources:
            self._places = resources.enter_context(places_in(given, access, is_suspect=False))
            self._tables = tables_of(self._places)
            if self._places.faults:
                raise TabwmError(self._places.faults[0])
            source = resources.enter_context(self._tables[0].place.open())
            source.refuse_doubt()
            self._opened = {self._tables[0]: source}
            self._resources.push(resources.pop_all())

    def like(self, suspect: Source, name: str, is_needed_again: bool) -> Source:
        """The table with most of the suspect's columns: its namesake, or else all such together."""
        names = [column.name for column in suspect.columns]
        table = max(
            self._tables,
            key=lambda t: (len(namesakes(t.names, names)), t.place.name == name, t.is_pool),
        )
        if table not in self._opened:
            self._opened[table] = self._resources.enter_context(table.place.open())
        if is_needed_again and self._opened[table].one_pass:
            self._opened[table] = held(self._opened[table], self._on, self._places)
        return self._opened[table]
