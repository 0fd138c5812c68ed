"""What planning learns about one table, whatever the selection: its anchors and its carriers."""

import re
import secrets
from collections import Counter
from enum import IntEnum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.first_rows import FirstRows
from tabwm_fast.model import semantic_types
from tabwm_fast.model.column_stats import ColumnInfo
from tabwm_fast.model.source import Column, Source
from tabwm_fast.schemes.identities import find_identities
from tabwm_fast.schemes.plan import SALT_BYTES, PlannedColumn, describe_series
from tabwm_fast.schemes.rows.hashing import hash_cells
from tabwm_fast.schemes.rows.planning.anchors import AnchorSearch
from tabwm_fast.schemes.rows.planning.candidates import (
    CannotCarry,
    holds_times,
    label_carrier,
    number_carrier,
    time_carrier,
)
from tabwm_fast.schemes.rows.planning.conflicts import ConflictSearch
from tabwm_fast.schemes.rows.planning.selection import RowSelection, unusable
from tabwm_fast.schemes.series import find_series
from tabwm_fast.schemes.survey import Survey

_MOST_COLUMNS, _CELLS, _MOST_ROWS = 64, 1 << 20, 1 << 16
# Such cells may be huge, and formats do not agree on how to write them.
_NO_DEFAULT_ANCHOR = re.compile(
    r"(?i)(large_)?binary|blob|duration|interval|timedelta|list|map|struct"
)
_PROSE_BYTES = 80
# This many columns on one scale are the items of a questionnaire.
_LEAST_ITEMS, _MOST_POINTS = 3, 11


class Doubt(IntEnum):
    """How much speaks against changing a column that the user did not name."""

    NONE = auto()
    CONTRADICTS = auto()
    MAY_BE_CODES = auto()
    IS_A_SERIES = auto()
    NEEDS_NAMING = auto()


class Candidate(NamedTuple):
    planned: PlannedColumn
    doubt: Doubt
    # Why it is not a carrier by default; and the rules that a changed cell would contradict.
    problem: str = ""
    conflicts: tuple[str, ...] = ()


def _wanted_columns(table: list[Column], selection: RowSelection) -> list[Column]:
    """Those that were named, and as many of the others as are worth reading."""
    named = {*selection.carriers, *(name for anchor in selection.anchors for name in anchor)}
    reasons = unusable(table)
    usable = [column for column in table if column.name not in reasons]
    others = [c for c in usable if not _NO_DEFAULT_ANCHOR.match(c.type_name)]
    others.sort(key=lambda column: not semantic_types.names_a_row(column.name))
    wanted = named | {column.name for column in others[:_MOST_COLUMNS]}
    return [column for column in usable if column.name in wanted]


class TableFacts:
    """With a `survey` that another scheme made, it reads no more than the first rows."""

    def __init__(self, source: Source, selection: RowSelection, survey: Survey | None = None):
        self.source, self.columns = source, source.columns
        self.salt = secrets.token_bytes(SALT_BYTES)
        wanted = _wanted_columns(self.columns, selection)
        first_rows = FirstRows(source, min(_MOST_ROWS, _CELLS // max(len(wanted), 1)))
        if survey and source.one_pass and not source.plan_from_head:  # The survey has used it up.
            first_rows = survey.first_rows
        cells = first_rows.columns([column.name for column in wanted])
        self.rows = max(map(len, cells.values()), default=0)
        self.cells = {name: own for name, own in cells.items() if len(own) == self.rows}
        self.has_more_rows = self.rows >= first_rows.most
        self.hashes = {name: hash_cells(own, self.salt) for name, own in self.cells.items()}
        numeric = [column.name for column in wanted if column.number]
        self.survey = survey or Survey(source, dict.fromkeys(numeric))
        self.info = {name: self.survey.info[name] for name in numeric if name in self.survey.info}
        self._positions = {column.name: at for at, column in enumerate(self.columns)}
        self._meanings: dict[str, tuple[Doubt, str]] = {}
        self._candidates: dict[str, Candidate | CannotCarry] = {}

    def position(self, name: str) -> int:
        return self._positions[name]

    @cached_property
    def total_rows(self) -> int:
        known = max(self.rows, self.survey.rows.total)
        is_unknown = self.has_more_rows and not self.survey.names and not self.source.one_pass
        return self.source.count_rows() if is_unknown else known

    @cached_property
    def anchor_search(self) -> AnchorSearch:
        measures = {
            name
            for name, info in self.info.items()
            if not info.stats.is_whole or self.meaning(name)[0] == Doubt.NONE
        }
        texts = (name for name, cells in self.cells.items() if pa.types.is_large_binary(cells.type))
        measures |= {name for name in texts if self.cells[name].nbytes > _PROSE_BYTES * self.rows}
        share_seen = self.rows / max(self.rows, self.survey.rows.total, 1)
        return AnchorSearch(self.hashes, share_seen, measures, self.salt)

    @cached_property
    def identities(self) -> dict[frozenset[str], str]:
        return find_identities(self.survey, set(self.info))

    @cached_property
    def _conflicts(self) -> ConflictSearch:
        return ConflictSearch(self.cells, self.hashes)

    @cached_property
    def _scales(self) -> Counter[tuple[float, float]]:
        return Counter(filter(None, map(_scale_of, self.info.values())))

    def meaning(self, name: str) -> tuple[Doubt, str]:
        """What a column of numbers seems to hold, as a doubt and its reason."""
        if name not in self._meanings:
            self._meanings[name] = self._meaning(self.info[name])
        return self._meanings[name]

    def _meaning(self, info: ColumnInfo) -> tuple[Doubt, str]:
        if not len(info.stats.body):
            return Doubt.MAY_BE_CODES, "it has too few different values"
        if role := self.columns[self.position(info.name)].role:
            return Doubt.NEEDS_NAMING, f"it is a {role} column"
        if semantic_types.coordinate_limit(info):
            return Doubt.NEEDS_NAMING, "it holds coordinates"
        if not info.stats.is_whole:
            kind = semantic_types.kind_that_stays(info)
            if kind in ("times", "keys"):
                return Doubt.NEEDS_NAMING, f"it holds {'times' if kind == 'times' else 'ids'}"
            return Doubt.NONE, ""
        meaning = semantic_types.meaning_of_whole_numbers(info)
        if meaning == "labels":
            return Doubt.NEEDS_NAMING, "its whole numbers look like ids, codes or dates"
        scale = _scale_of(info)
        if meaning == "amounts" or (scale and self._scales[scale] >= _LEAST_ITEMS):
            return Doubt.NONE, ""
        return Doubt.MAY_BE_CODES, "its whole numbers may be codes"

    def _of_numbers(self, info: ColumnInfo) -> Candidate:
        planned = number_carrier(info, self.position(info.name))
        doubt, problem = self.meaning(info.name)
        conflicts = tuple(self._conflicts.of(planned))
        if series := find_series(self.survey, self.info).get(info.name):
            conflicts = f"{info.name!r} is {describe_series(*series[:2])}", *conflicts
            if doubt != Doubt.NEEDS_NAMING:
                doubt = Doubt.IS_A_SERIES if doubt == Doubt.NONE else Doubt.NEEDS_NAMING
                problem = "its values form a series"
        formulas = [text for names, text in self.identities.items() if info.name in names]
        if doubt == Doubt.NONE and (rules := [*formulas, *conflicts]):
            doubt, problem = Doubt.CONTRADICTS, f"a change would contradict that {rules[0]}"
        return Candidate(planned, doubt, problem, conflicts)

    def _examined(self, name: str) -> Candidate:
        column = self.columns[position := self.position(name)]
        if column.gap:
            raise CannotCarry(str(column.gap))
        if name in self.info:
            return self._of_numbers(self.info[name])
        if name not in self.cells or column.number:
            raise CannotCarry(f"its cells, of type {column.type_name}, were not read")
        cells, hashes = self.cells[name], self.hashes[name]
        if holds_times(cells, hashes):
            planned, kind = time_carrier(name, position, cells), "times"
        else:
            planned, kind = label_carrier(name, position, cells, hashes), "labels"
        return Candidate(
            planned, Doubt.NEEDS_NAMING, f"it holds {kind}", tuple(self._conflicts.of(planned))
        )

    def candidate(self, name: str) -> Candidate | CannotCarry:
        if name not in self._candidates:
            try:
                self._candidates[name] = self._examined(name)
            except CannotCarry as reason:
                self._candidates[name] = reason
        return self._candidates[name]


def _scale_of(info: ColumnInfo) -> tuple[float, float] | None:
    """The ends of a short scale of whole numbers, without its codes."""
    values = info.profile.sample[~np.isin(info.profile.sample, info.stats.codes)]
    if not (len(values) and info.stats.is_whole and 2 <= np.ptp(values) < _MOST_POINTS):
        return None
    return float(values.min()), float(values.max())
