"""Marking record batches and tables."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import pyarrow as pa

from tabwm_fast.arrow.cells import chunks_of
from tabwm_fast.arrow.columns import columns_of, is_numeral
from tabwm_fast.errors import TabwmError
from tabwm_fast.model.key import Key
from tabwm_fast.model.source import Column
from tabwm_fast.schemes.bins.marking import (
    Counts,
    KeyedBins,
    Marking,
    arrays_marked,
    by_holder,
    mark_column,
    mark_or_warn,
)
from tabwm_fast.schemes.drift import DriftMonitor
from tabwm_fast.schemes.plan import Plan

Tabular = TypeVar("Tabular", bound=Any)


def require_plan(plan: object) -> None:
    if plan is not None and not isinstance(plan, Plan):
        raise TabwmError("the plan must be a Plan; use Plan.load(path) or fit(source)")


def require_key_and_plan(key: object, plan: object) -> None:
    if not isinstance(key, Key):
        raise TabwmError("the key must be a Key; use Key.load(path) or Key.generate()")
    require_plan(plan)


def _require_writable(data: Any, rules: dict[int, Marking]) -> None:
    """Check every column first, so that a refusal leaves all of them as they were."""
    spans = []
    for position, column in enumerate(data.columns):
        arrays = chunks_of(column) if pa.types.is_primitive(column.type) else []
        if position in rules:
            arrays = [
                a for chunk in chunks_of(column) for a in arrays_marked(chunk, rules[position])
            ]
        for chunk in filter(len, arrays):
            buffer = chunk.buffers()[1]
            if position in rules and (is_numeral(chunk.type) or not buffer.is_mutable):
                raise TabwmError(
                    f"column {data.schema.names[position]!r} is read-only; leave out inplace=True"
                )
            start = buffer.address + chunk.offset * chunk.type.bit_width // 8
            spans.append((start, start + len(chunk) * chunk.type.bit_width // 8, position))
    for (_, end, first), (start, _, second) in pairwise(sorted(spans)):
        if start < end and first != second and (first in rules or second in rules):
            raise TabwmError(
                f"columns {data.schema.names[first]!r} and {data.schema.names[second]!r} share"
                " memory; leave out inplace=True"
            )


class Marker:
    """Marks one Arrow record batch or table per call, for any engine.

    It can be pickled. The pickle holds the planned columns' green bits: guard it like the key.
    """

    def __init__(self, key: Key, plan: Plan) -> None:
        require_key_and_plan(key, plan)
        if plan is None:
            raise TabwmError("a Marker needs a plan, so that all batches share it; use fit(source)")
        self._rules = KeyedBins(key, plan)
        self._bound: tuple[pa.Schema, dict[int, Marking]] | None = None

    def __call__(self, batch: Tabular) -> Tabular:
        if not isinstance(batch, pa.RecordBatch | pa.Table):
            raise TabwmError(
                f"a Marker takes an Arrow record batch or table, not {type(batch).__name__};"
                " use embed(data, key, plan)"
            )
        return mark_batch(self, batch)

    def __getstate__(self) -> dict[str, Any]:
        return {"_rules": self._rules, "_bound": None}

    def __repr__(self) -> str:
        return f"<Marker of {len(self._rules.plan.columns)} columns>"


def watched_marker(key: Key, plan: Plan, monitor: DriftMonitor | None) -> Marker:
    """For one run, whose data is watched in its own way, or needs no watching."""
    marker = Marker(key, plan)
    marker._rules.monitor = monitor
    return marker


def rules_of(marker: Marker) -> KeyedBins:
    return marker._rules


def bind_columns(marker: Marker, columns: Sequence[Column]) -> dict[int, Marking]:
    return by_holder(columns, marker._rules.bind(columns))


def bind(marker: Marker, schema: pa.Schema) -> dict[int, Marking]:
    bound = marker._bound
    if bound is None or not bound[0].equals(schema):
        bound = marker._bound = schema, bind_columns(marker, columns_of(schema))
    return bound[1]


def mark_batch(
    marker: Marker,
    data: Tabular,
    threads: int = 1,
    inplace: bool = False,
    counted: dict[str, Counts] | None = None,
) -> Tabular:
    """Drift is a warning, unless the caller collects the counts in `counted`."""
    schema, columns = data.schema, data.columns
    rules = bind(marker, schema)
    if inplace:
        _require_writable(data, rules)
    for position, rule in rules.items():
        if counted is None:
            columns[position] = mark_or_warn(columns[position], rule, threads, inplace)
        else:
            columns[position], each = mark_column(columns[position], rule, threads, inplace)
            counted |= {own.planned.name: counts for own, counts in each.items()}
    result: Tabular = data if inplace else type(data).from_arrays(columns, schema=schema)
    return result


def marked_reader(
    marker: Marker, schema: pa.Schema, batches: Iterable[pa.RecordBatch]
) -> pa.RecordBatchReader:
    """Refuses a schema that does not fit the plan now, and marks each batch as it is read."""
    bind(marker, schema)
    return pa.RecordBatchReader.from_batches(schema, map(marker, batches))
