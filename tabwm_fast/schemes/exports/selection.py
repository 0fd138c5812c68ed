"""The user's choices for an export, divided among its tables."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.grid import DEFAULT_M
from tabwm_fast.model.names import (
    ExportIndex,
    Names,
    qualified,
    split_groups,
    split_names,
    split_shifts,
    without_patterns,
)
from tabwm_fast.model.source import Column
from tabwm_fast.schemes import DEFAULT_RATE, DEFAULT_SCHEME, scheme_named
from tabwm_fast.schemes.base import PlanOptions
from tabwm_fast.schemes.option_words import OTHER_TABLES, words_of

# A table's name, and the name of one of its columns.
TableColumn = tuple[str, str]


def _in(table: str, columns: Iterable[TableColumn]) -> list[str]:
    return list(dict.fromkeys(name for own, name in columns if own == table))


class ExportSelection:
    """`options` has each table's own, with plain lists of its columns' names."""

    def __init__(self, tables: Mapping[str, Sequence[Column]], given: PlanOptions) -> None:
        self._tables, self._index, self._given = tables, ExportIndex(tables), given
        self._default_scheme, self.own_schemes = self._schemes_in(given.scheme)
        self._schemes = dict.fromkeys(tables, self._default_scheme) | self.own_schemes
        self._by_rows = [t for t in tables if scheme_named(self._schemes[t]).works_on_rows]
        self._by_bins = [table for table in tables if table not in self._by_rows]
        self._chosen, self._excluded, excluded_tables = self._chosen_and_excluded()
        self._shifts = {
            column: amount
            for name, amount in split_shifts(given.max_shift, self._index)
            for column in self._columns_named(name, self._by_bins)
        }
        self._anchors = self._groups(given.anchors, self._by_rows)
        self._together = self._groups(given.together, self._by_bins)
        if any(len({table for table, _ in anchor}) > 1 for anchor in self._anchors):
            raise TabwmError("the columns of an anchor must be in one table")
        # Columns of different tables that were asked to move together.
        self.bound_across = [g for g in self._together if len({table for table, _ in g}) > 1]
        # A table with a scheme of its own is chosen apart from the rest.
        self._is_restricted = given.columns is not None and not (
            self._chosen and all(table in self.own_schemes for table, _ in self._chosen)
        )
        self.options = {table: self._options_for(table) for table in tables}
        # Why a table is not even planned.
        self.left_out = {
            table: "none of its columns is among those chosen"
            for table, own in self.options.items()
            if own.columns == [] and not self.is_asked_for(table)
        }
        self.left_out |= dict.fromkeys(excluded_tables, "it is excluded")

    def _table(self, name: str) -> str:
        if (table := self._index.table_named(str(name))) is None:
            raise TabwmError(f"there is no table {name!r}. The tables are: {listed(self._tables)}")
        return table

    def _schemes_in(self, given: Any) -> tuple[str, dict[str, str]]:
        schemes = dict(given) if isinstance(given, Mapping) else {OTHER_TABLES: given}
        for name in schemes.values():
            scheme_named(name)
        default = schemes.pop(OTHER_TABLES, DEFAULT_SCHEME)
        return default, {self._table(table): name for table, name in schemes.items()}

    def _columns_named(self, name: str, preferred: Collection[str] = ()) -> list[TableColumn]:
        """A name that several tables have means those that are `preferred`, if any."""
        found = self._index.resolve(name) if self._index.matches(name) else []
        found = [column for column in found if column[0] in preferred] or found
        return found or [self._index.unknown_column(name)]

    def _chosen_and_excluded(self) -> tuple[list[TableColumn], list[TableColumn], list[str]]:
        """The last is the tables that are excluded whole."""
        index, tables = self._index, []
        exclude = split_names(self._given.exclude, index)
        for name in [name for name in exclude if not index.matches(name)]:
            if table := index.table_named(name.removesuffix(".*")):
                tables.append(table)
                exclude.remove(name)

        def in_full(name: str) -> list[str]:
            return [index.columns[at].name for at in index.matches(name)] or [name]

        exclude, chosen = [each for name in exclude for each in in_full(name)], []
        for name in split_names(self._given.columns, index):
            # Of several tables that have a chosen name, some may be excluded.
            chosen += [each for each in in_full(name) if each not in exclude] or in_full(name)
        only, exclude = without_patterns(chosen, exclude, index, numbers_first=True)
        excluded = [column for name in exclude for column in self._columns_named(name)]
        return [c for name in only or () for c in self._columns_named(name)], excluded, tables

    def _groups(self, given: Iterable[Names] | None, tables: list[str]) -> list[list[TableColumn]]:
        """A list of names stands for a group in each table that has them all, if any does."""
        groups = []
        for names in split_groups(given, self._index):
            each = [self._columns_named(name, tables) for name in names]
            columns = [column for found in each for column in found]
            whole = [t for t in self._tables if each[1:] and all(_in(t, found) for found in each)]
            if each[1:] and not whole:
                groups.append(columns)
            for table in whole if each[1:] else dict.fromkeys(table for table, _ in columns):
                groups.append([column for column in columns if column[0] == table])
        return groups

    def _options_for(self, table: str) -> PlanOptions:
        chosen = _in(table, self._chosen)
        is_restricted = chosen or (self._is_restricted and table not in self.own_schemes)
        together = [_in(table, group) for group in self._together]
        own = self._given._replace(
            columns=chosen if is_restricted else None,
            exclude=_in(table, self._excluded),
            max_shift={name: self._shifts[table, name] for name in _in(table, self._shifts)},
            scheme=self._schemes[table],
            together=[names for names in together if names[1:]],
            anchors=[names for anchor in self._anchors if (names := _in(table, anchor))] or None,
            tables=False,
        )
        # An option that no table can use is left in, for the scheme to refuse.
        if table in self._by_rows and self._by_bins:
            return own._replace(m=DEFAULT_M, one_step=False)
        if table in self._by_bins and self._by_rows:
            return own._replace(rate=DEFAULT_RATE, drop_rows=False)
        return own

    def named_columns(self, table: str) -> set[str]:
        """The columns that the user asked to have marked."""
        together = (column for group in self._together for column in group)
        return set(_in(table, [*self._chosen, *self._shifts, *together]))

    def is_asked_for(self, table: str) -> bool:
        has_anchors = any(_in(table, anchor) for anchor in self._anchors)
        return bool(table in self.own_schemes or self.named_columns(table) or has_anchors)

    def words_with(self, changed: dict[str, PlanOptions]) -> tuple[str, ...]:
        """The command's options that give some tables other choices, and the rest their own."""
        tables = self.options | changed
        left_out = [name for name in self.left_out if name not in changed]
        schemes = {OTHER_TABLES: self._default_scheme}
        columns, exclude, anchors = [], [f"{name}.*" for name in left_out], list[list[str]]()
        together = [[qualified(*column) for column in group] for group in self.bound_across]
        shifts: dict[str, float] = {}
        for name, own in tables.items():
            if name in left_out:
                continue
            index = ExportIndex({"": self._tables[name]})

            def in_full(names: Iterable[str], table: str = name) -> list[str]:
                return [qualified(table, each) for each in names]

            if own.columns or own.scheme != self._default_scheme or name in self.own_schemes:
                schemes[name] = own.scheme
            columns += in_full(split_names(own.columns, index))
            exclude += in_full(split_names(own.exclude, index))
            anchors += map(in_full, split_groups(own.anchors, index))
            together += map(in_full, split_groups(own.together, index))
            shifts |= {qualified(name, c): amount for c, amount in (own.max_shift or {}).items()}
        by_rows = [own for own in tables.values() if scheme_named(own.scheme).works_on_rows]
        merged = self._given._replace(
            columns=columns,
            exclude=exclude,
            max_shift=shifts,
            scheme=schemes,
            together=together,
            anchors=anchors,
            one_step=any(own.one_step for own in tables.values()),
            rate=max((own.rate for own in by_rows), default=DEFAULT_RATE),
            drop_rows=any(own.drop_rows for own in by_rows),
        )
        return tuple(words_of(merged._asdict()))
