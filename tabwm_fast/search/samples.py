"""What a table's numbers look like, whether they are stored as numbers or as text."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import first_of
from tabwm_fast.arrow.cells import from_numpy, number_type
from tabwm_fast.arrow.numbers import AsNumbers, columns_or_nulls, numbers_as_text, numbers_in
from tabwm_fast.engines.arrow import ArrowTable
from tabwm_fast.model.column_stats import Shape
from tabwm_fast.model.sampling import Profile, sample_size
from tabwm_fast.model.source import Source
from tabwm_fast.schemes.bins.detection.tallying import shapes_of
from tabwm_fast.schemes.bins.planning.planner import fit_plan
from tabwm_fast.schemes.bins.planning.selection import Choices
from tabwm_fast.schemes.plan import Plan

_USUAL_MS, _MOST_PLANNED, _PLANNED_ROWS = (1000, 500, 200, 100, 50, 20, 10, 4), 100, 1 << 16


def holding_numbers(source: Source, but: Collection[str] = ()) -> dict[str, bool]:
    """Each such column, and whether its numbers are text."""
    numeric = dict.fromkeys((column.name for column in source.columns if column.number), False)
    every = numeric | dict.fromkeys(numbers_as_text(source), True)
    return {name: is_text for name, is_text in every.items() if name not in but}


def sampled_shapes(source: Source, columns: dict[str, bool], whole: bool) -> dict[str, Shape]:
    texts = [name for name, is_text in columns.items() if is_text]
    numeric = [name for name, is_text in columns.items() if not is_text]
    profiles: dict[str, Profile] = {}
    for table, names in ((source, numeric), (AsNumbers(source, texts), texts)):
        if names:
            profiles |= table.profile(names, sample_size(len(columns)), whole)
    return shapes_of(profiles, "f8", source.job)


def _joined(batches: list[pa.RecordBatch], name: str) -> pa.Array | pa.ChunkedArray:
    arrays = [columns_or_nulls(batch, [name])[0] for batch in batches]
    if len({array.type for array in arrays}) == 1 and number_type(arrays[0].type):
        return pa.chunked_array(arrays)
    return from_numpy(np.concatenate(list(map(numbers_in, arrays))))


def likely_plans(original: Source, names: list[str]) -> list[Plan]:
    """What `embed` would plan for its first rows. Only a plan says which columns are bound."""
    if not 0 < len(names) <= _MOST_PLANNED:
        return []
    batches = filter(len, original.rows(names, head_only=original.one_pass))
    if not (head := list(first_of(batches, len, _PLANNED_ROWS))):
        return []
    table = ArrowTable(pa.Table.from_arrays([_joined(head, n) for n in names], names), original.job)
    return [fit_plan(table, Choices(m=m)) for m in _USUAL_MS]
