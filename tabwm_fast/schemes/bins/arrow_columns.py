"""Mark one column of a table: its own cells, or the leaves that it holds."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from tabwm_fast.arrow.cells import cells_of, chunks_of, copy_of, number_type
from tabwm_fast.arrow.columns import is_numeral
from tabwm_fast.arrow.leaves import changed
from tabwm_fast.arrow.numerals import respelled
from tabwm_fast.errors import TabwmError, TabwmWarning
from tabwm_fast.model.source import Column
from tabwm_fast.schemes.bins.marking import Counts, Rule, drift_warning, has_drifted


class Nest(NamedTuple):
    """A column's name, and the rules for its leaves by theirs."""

    name: str
    rules: dict[str, Rule]


Marking = Rule | Nest


def by_holder(columns: Sequence[Column], rules: Mapping[int, Rule]) -> dict[int, Marking]:
    """By the position of one of the table's own columns."""
    markings: dict[int, Marking] = {}
    nests: dict[str, dict[str, Rule]] = {}
    for position, rule in rules.items():
        if (holder := columns[position].holder) is None:
            markings[position] = rule
        else:
            nests.setdefault(holder, {})[columns[position].name] = rule
    for position, column in enumerate(columns) if nests else ():
        if column.name in nests:
            markings[position] = Nest(column.name, nests[column.name])
    return markings


def _mark_flat(array: pa.Array, rule: Rule, threads: int, inplace: bool) -> tuple[pa.Array, Counts]:
    array, cells = (array, cells_of(array, rule.number)) if inplace else copy_of(array, rule.number)
    return array, Counts(len(array), *rule.apply(cells, threads))


def _mark_leaf(leaf: pa.Array, rule: Rule, threads: int, inplace: bool) -> tuple[pa.Array, Counts]:
    if is_numeral(leaf.type):
        done: list[int] = []
        return respelled(leaf, lambda cells: done.extend(rule.apply(cells))), Counts(
            len(leaf), *done
        )
    if number_type(leaf.type) != rule.number:
        raise TabwmError(f"the floats in {rule.planned.name!r} differ in type; cast them to one")
    marked, counts = _mark_flat(leaf, rule, threads, inplace)
    # Formats differ in how many places a null takes up, so a leaf counts only its values.
    return marked, counts._replace(rows=len(leaf) - leaf.null_count)


def mark_column(
    column: Any, how: Marking, threads: int, inplace: bool = False
) -> tuple[Any, dict[Rule, Counts]]:
    """Mark an array or a chunked array."""
    counted = dict.fromkeys(how.rules.values() if isinstance(how, Nest) else [how], Counts())

    def mark(name: str, array: pa.Array) -> pa.Array:
        rule, way = (how.rules[name], _mark_leaf) if isinstance(how, Nest) else (how, _mark_flat)
        marked, counts = way(array, rule, threads, inplace)
        counted[rule] = counted[rule].plus(counts)
        return marked

    chunks = [
        changed(chunk, *how, mark) if isinstance(how, Nest) else mark("", chunk)
        for chunk in chunks_of(column)
    ]
    result = chunks[0] if isinstance(column, pa.Array) else pa.chunked_array(chunks, column.type)
    return result, counted


def mark_or_warn(column: Any, how: Marking, threads: int, inplace: bool = False) -> Any:
    """For callers that get no report: drift is a warning."""
    marked, counted = mark_column(column, how, threads, inplace)
    for rule, counts in counted.items():
        if has_drifted(rule.planned, counts):
            warnings.warn(drift_warning(rule.planned), TabwmWarning, stacklevel=2)
    return marked


def arrays_marked(chunk: pa.Array, how: Marking) -> list[pa.Array]:
    """The flat arrays that marking would change."""
    if not isinstance(how, Nest):
        return [chunk]
    found: list[pa.Array] = []

    def note(_: str, leaf: pa.Array) -> pa.Array:
        found.append(leaf)
        return leaf

    changed(chunk, *how, note)
    return found
