"""Marking record batches and tables."""

import warnings
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, TypeVar

import pyarrow as pa

from tabwm_fast.arrow.cells import cells_of, chunks_of, columns_of, copy_of
from tabwm_fast.errors import TabwmError, TabwmWarning
from tabwm_fast.marking.fit import Watch
from tabwm_fast.marking.rules import Counts, Rule, Rules, drift_warning, has_drifted
from tabwm_fast.model.key import Key
from tabwm_fast.model.plan import Plan

Tabular = TypeVar("Tabular", bound=Any)


def require_plan(plan: object) -> None:
    if plan is not None and not isinstance(plan, Plan):
        raise TabwmError("the plan must be a Plan; use Plan.load(path) or fit(source)")


def require_key_and_plan(key: object, plan: object) -> None:
    if not isinstance(key, Key):
        raise TabwmError("the key must be a Key; use Key.load(path) or Key.generate()")
    require_plan(plan)


def mark_column(column: Any, rule: Rule, threads: int, inplace: bool = False) -> tuple[Any, Counts]:
    """Mark an array or a chunked array."""
    chunks, marked, moved = [], 0, 0
    for chunk in chunks_of(column):
        if inplace:
            cells = cells_of(chunk, rule.number)
        else:
            chunk, cells = copy_of(chunk, rule.number)
        more = rule.apply(cells, threads)
        marked, moved = marked + more[0], moved + more[1]
        chunks.append(chunk)
    result = chunks[0] if isinstance(column, pa.Array) else pa.chunked_array(chunks, column.type)
    return result, Counts(len(column), marked, moved)


def mark_or_warn(column: Any, rule: Rule, threads: int, inplace: bool = False) -> Any:
    """For callers that get no report: drift is a warning."""
    marked, counts = mark_column(column, rule, threads, inplace)
    if has_drifted(rule.planned, counts):
        warnings.warn(drift_warning(rule.planned), TabwmWarning, stacklevel=2)
    return marked


def _require_writable(data: Any, rules: dict[int, Rule]) -> None:
    """Check every column first, so that a refusal leaves all of them as they were."""
    spans = []
    for position, column in enumerate(data.columns):
        if not pa.types.is_primitive(column.type) and position not in rules:
            continue
        for chunk in filter(len, chunks_of(column)):
            buffer, bits = chunk.buffers()[1], chunk.type.bit_width
            if position in rules and not buffer.is_mutable:
                raise TabwmError(
                    f"column {data.schema.names[position]!r} is read-only; leave out inplace=True"
                )
            start = buffer.address + chunk.offset * bits // 8
            spans.append((start, start + len(chunk) * bits // 8, position))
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
        self._rules = Rules(key, plan)
        self._bound: tuple[pa.Schema, dict[int, Rule]] | None = None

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


def watched_marker(key: Key, plan: Plan, watch: Watch | None) -> Marker:
    """For one run, whose data is watched in its own way, or needs no watching."""
    marker = Marker(key, plan)
    marker._rules.watch = watch
    return marker


def rules_of(marker: Marker) -> Rules:
    return marker._rules


def bind(marker: Marker, schema: pa.Schema) -> dict[int, Rule]:
    bound = marker._bound
    if bound is None or not bound[0].equals(schema):
        bound = marker._bound = schema, marker._rules.bind(columns_of(schema))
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
            marked = mark_column(columns[position], rule, threads, inplace)
            columns[position], counted[rule.planned.name] = marked
    result: Tabular = data if inplace else type(data).from_arrays(columns, schema=schema)
    return result


def marked_reader(
    marker: Marker, schema: pa.Schema, batches: Iterable[pa.RecordBatch]
) -> pa.RecordBatchReader:
    """Refuses a schema that does not fit the plan now, and marks each batch as it is read."""
    bind(marker, schema)
    return pa.RecordBatchReader.from_batches(schema, map(marker, batches))
