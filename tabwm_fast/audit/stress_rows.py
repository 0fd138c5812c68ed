"""Mark a table's first rows with the rows scheme, attack them, and see what evidence is left."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.cells import batch_of, floats_of, from_numpy, number_type
from tabwm_fast.arrow.columns import columns_of
from tabwm_fast.arrow.first_rows import FirstRows
from tabwm_fast.audit.stress import AttackOutcome, AttackSearch, StressLevel, StressResult
from tabwm_fast.errors import listed
from tabwm_fast.model.source import Source
from tabwm_fast.schemes.base import PlanOptions, scheme_of
from tabwm_fast.schemes.marker import keyed_plan, mark_batch
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.schemes.refusals import require_markable
from tabwm_kernels.arrays import Floats, Ints

Attacked = tuple[str, pa.RecordBatch]


def _taken(table: pa.RecordBatch, rows: Ints) -> pa.RecordBatch:
    return table.take(from_numpy(rows))


def _of_rows(
    original: pa.RecordBatch, marked: pa.RecordBatch, random: np.random.Generator
) -> Iterator[Attacked]:
    rows, shuffled = len(marked), random.permutation(len(marked))
    yield "none", marked
    yield "shuffle the rows", _taken(marked, shuffled)
    yield "resample the rows", _taken(marked, random.integers(rows, size=rows))
    yield "delete 10% of rows", _taken(marked, shuffled[rows // 10 :])
    for count in (count for count in (6000, 3000, 1000) if count < rows):
        yield f"keep {count} rows", _taken(marked, shuffled[:count])
    for share in (0.5, 0.1):
        parts = marked[: int(share * rows)], original[int(share * len(original)) :]
        yield f"dilute to {share:.0%} of rows", pa.concat_batches(parts)


def _of_columns(
    marked: pa.RecordBatch, anchors: Sequence[Sequence[str]], carriers: Sequence[str]
) -> Iterator[Attacked]:
    names = marked.schema.names
    for anchor in anchors:
        yield f"remove {listed(anchor[:1])}", marked.select([n for n in names if n != anchor[0]])
    one = [name for name in carriers if name not in anchors[0]][:1]
    yield f"keep only {listed([*anchors[0], *one], 3)}", marked.select([*anchors[0], *one])
    yield "rename every column", marked.rename_columns([f"c{at}" for at in range(len(names))])


def _of_values(
    marked: pa.RecordBatch, anchors: set[str], random: np.random.Generator
) -> Iterator[Attacked]:
    def with_numbers(change: Callable[[Floats], Floats]) -> pa.RecordBatch:
        arrays = [
            from_numpy(change(floats_of(array)))
            if number_type(array.type) and name not in anchors
            else array
            for name, array in zip(marked.schema.names, marked.columns, strict=True)
        ]
        return batch_of(marked.schema.names, arrays)

    def with_noise(share: float, values: Floats) -> Floats:
        noise = random.normal(size=len(values)) * 0.1 * np.nanstd(values)
        return np.where(random.random(len(values)) < share, values + noise, values)

    yield (
        "cast other numbers to float32",
        with_numbers(lambda values: values.astype("f4").astype("f8")),
    )
    yield "round them to whole numbers", with_numbers(np.rint)
    yield "multiply them by 2.54", with_numbers(lambda values: values * 2.54)
    for share in (0.1, 0.5, 1.0):
        yield f"noise of 0.1 sigma on {share:.0%} of them", with_numbers(partial(with_noise, share))


def _first_rows(source: Source, plan: Plan, anchors: set[str], rows: int) -> pa.RecordBatch:
    wanted = anchors | {column.name for column in plan.columns}
    cells = FirstRows(source, rows).columns([c.name for c in source.columns if c.name in wanted])
    length = min(map(len, cells.values()))
    return batch_of(list(cells), [column[:length] for column in cells.values()])


def stress_rows(
    source: Source, choices: PlanOptions, rows: int, search: AttackSearch
) -> StressResult:
    key = search.key
    scheme = scheme_of(choices)
    require_markable(plan := scheme.repeatable(scheme.fit(source, choices), key))
    assert plan.row_rules
    anchors = [anchor.columns for anchor in plan.row_rules.anchors]
    in_anchors = set(plan.row_rules.anchor_columns)
    original = _first_rows(source, plan, in_anchors, rows)
    marked, _ = mark_batch(keyed_plan(key, plan, None).bind(columns_of(original.schema)), original)
    random, outcomes = np.random.default_rng(0), []
    with np.errstate(all="ignore"):
        for name, attacked in (
            *_of_rows(original, marked, random),
            *_of_columns(marked, anchors, [column.name for column in plan.columns]),
            *_of_values(marked, in_anchors - {column.name for column in plan.columns}, random),
        ):
            outcomes.append(AttackOutcome(name, *search.verdict(attacked, plan), False, 0.0))
    names, rate = tuple(original.schema.names), plan.row_rules.rate
    return StressResult(
        len(original), search.alpha, (StressLevel(0, names, outcomes=tuple(outcomes), rate=rate),)
    )
