"""Say which table of an export each column that carries the mark comes from."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from tabwm_fast.model.column_stats import ColumnStats, describe
from tabwm_fast.model.grid import is_change_of_unit
from tabwm_fast.model.key import fold
from tabwm_fast.model.source import Source
from tabwm_fast.pipeline.export import known_table_in
from tabwm_fast.schemes.base import ColumnEvidence, scheme_of
from tabwm_fast.schemes.plan import (
    Plan,
    PlannedColumn,
    every_column,
    marked_tables,
    split_bands,
    table_plans,
)

# Every table's columns are sought in each leak. With less evidence, a column was only tried.
_CLEAR = -4.0
# By how much one table must fit better than another: in its values, or in its share of columns.
_SAMPLE, _VALUES_MARGIN, _COLUMNS_MARGIN = 1024, 0.35, 0.1


def _unlikeness(planned: PlannedColumn, found: ColumnStats) -> float:
    if not (planned.scale and found.scale):
        return math.inf
    apart = abs(found.centre - planned.centre) / planned.scale
    return apart + abs(math.log(found.scale / planned.scale))


def _nearest(tables: set[str], distance: Callable[[str], float], margin: float) -> set[str]:
    least = min(map(distance, tables))
    return {table for table in tables if distance(table) <= least + margin}


class PlannedTables:
    """The tables of some exports' plans."""

    def __init__(self, exports: Iterable[Plan]) -> None:
        self.names: set[str] = set()
        self._by_mark: dict[str, set[str]] = defaultdict(set)
        # Both have folded names of columns.
        self._by_name: dict[str, dict[tuple[str, float], PlannedColumn]] = defaultdict(dict)
        self._columns: dict[str, set[str]] = {}
        for export in exports:
            self.names.update(table_plans(export))
            for table, plan in marked_tables(export).items():
                self._add(table, plan)

    def _add(self, table: str, plan: Plan) -> None:
        self._columns[table] = {fold(column.name) for column in every_column(plan)}
        if mark := scheme_of(plan).mark_id(plan):
            self._by_mark[mark].add(table)
            return
        for band in (band for column in plan.columns for band in split_bands(column)):
            self._by_name[fold(band.name)][table, band.width] = band

    def _namesakes(self, column: ColumnEvidence) -> dict[str, PlannedColumn]:
        """By table: those on its width, or else on that in another unit, or else on any."""
        own = self._by_name.get(fold(column.marked_as), {}).items()
        width = column.width / abs(column.factor or 1)
        return (
            {table: c for (table, _), c in own if math.isclose(c.width, width)}
            or {table: c for (table, _), c in own if is_change_of_unit(math.log10(width / c.width))}
            or {table: c for (table, _), c in own}
        )

    def _table_of(self, column: ColumnEvidence, place: str, leak: Source | None) -> str | None:
        """None where several tables have such a column, and nothing tells which it was."""
        planned = {} if column.mark_id else self._namesakes(column)
        tables = self._by_mark[column.mark_id] if column.mark_id else set(planned)
        if (named := known_table_in(place.replace(": ", "/"), self.names)) in tables:
            return named
        if len(planned) > 1 and leak and not leak.one_pass and column.name in leak.testable():
            stats = describe(leak.profile([column.name], _SAMPLE, False)[column.name].sample)
            tables = _nearest(tables, lambda t: _unlikeness(planned[t], stats), _VALUES_MARGIN)
        if len(tables) > 1 and leak:
            present = {fold(each.name) for each in leak.columns}
            lacking = {t: len(self._columns[t] - present) / len(self._columns[t]) for t in tables}
            tables = _nearest(tables, lacking.__getitem__, _COLUMNS_MARGIN)
        return next(iter(tables)) if len(tables) == 1 else None

    def labelled(
        self, columns: Sequence[ColumnEvidence], place: str, leak: Source | None
    ) -> tuple[ColumnEvidence, ...]:
        """The columns that are worth showing, each with its table. Loose numbers have no `leak`."""
        clear = [column for column in columns if column.log10_p <= _CLEAR or column.mark_id]
        shown = clear or [column for column in columns if column.name == column.marked_as]
        return tuple(replace(c, table=self._table_of(c, place, leak)) for c in shown or columns)
