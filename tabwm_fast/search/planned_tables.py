"""Say which table of an export each column that carries the mark comes from."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from tabwm_fast.model.grid import is_change_of_unit
from tabwm_fast.model.key import fold
from tabwm_fast.pipeline.export import known_table_in
from tabwm_fast.schemes.base import ColumnEvidence, scheme_of
from tabwm_fast.schemes.plan import Plan, marked_tables, split_bands, table_plans

# Every table's columns are sought in each leak. With less evidence, a column was only tried.
_CLEAR = -4.0


class PlannedTables:
    """The tables of some exports' plans."""

    def __init__(self, exports: Iterable[Plan]) -> None:
        self.names: set[str] = set()
        self._by_mark: dict[str, set[str]] = defaultdict(set)
        # For each folded name of a column: its tables, each with a width of its bins.
        self._by_name: dict[str, set[tuple[str, float]]] = defaultdict(set)
        for export in exports:
            self.names.update(table_plans(export))
            for table, plan in marked_tables(export).items():
                self._add(table, plan)

    def _add(self, table: str, plan: Plan) -> None:
        if mark := scheme_of(plan).mark_id(plan):
            self._by_mark[mark].add(table)
            return
        for column in plan.columns:
            self._by_name[fold(column.name)].update((table, b.width) for b in split_bands(column))

    def _tables_with(self, column: ColumnEvidence) -> set[str]:
        """Those with its name: on its width, or else on that in another unit, or else on any."""
        if column.mark_id:
            return self._by_mark[column.mark_id]
        own = self._by_name.get(fold(column.marked_as), set())
        width = column.width / abs(column.factor or 1)
        return (
            {table for table, planned in own if math.isclose(planned, width)}
            or {table for table, planned in own if is_change_of_unit(math.log10(width / planned))}
            or {table for table, _ in own}
        )

    def _table_of(self, column: ColumnEvidence, place: str) -> str | None:
        """None where several tables have such a column, and nothing tells which it was."""
        tables = self._tables_with(column)
        if (named := known_table_in(place.replace(": ", "/"), self.names)) in tables:
            return named
        return next(iter(tables)) if len(tables) == 1 else None

    def columns(
        self, findings: Sequence[tuple[str, Sequence[ColumnEvidence]]]
    ) -> tuple[ColumnEvidence, ...]:
        """From each place's evidence, the strongest first: the columns worth showing."""
        shown: dict[tuple[str | None, str], ColumnEvidence] = {}
        for place, columns in findings:
            clear = [c for c in columns if c.log10_p <= _CLEAR or c.mark_id]
            for column in clear or [c for c in columns if c.name == c.marked_as] or columns:
                table = self._table_of(column, place)
                shown.setdefault((table, column.name), replace(column, table=table))
        return tuple(shown.values())
