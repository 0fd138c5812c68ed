"""The sample that `--quick` tests first: a few columns' values, chosen without the key."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import pyarrow as pa

from tabwm_fast.arrow.batches import BatchSource
from tabwm_fast.arrow.cells import batch_of, from_numpy
from tabwm_fast.job import Job
from tabwm_fast.model.key import fold
from tabwm_fast.model.sampling import spaced_indices
from tabwm_fast.model.source import DOUBLE, Column, Source, likely_marked
from tabwm_fast.schemes.plan import Plan
from tabwm_kernels.arrays import Floats

# One marked column of this many values gives proof many times over.
_VALUES = 4096
# Any planned column will do. Of the others, few may be marked, so more of them are sampled.
_MOST_PLANNED, _MOST_OTHERS = 8, 32


class _SampledColumns(BatchSource):
    """Columns that may differ in length."""

    def __init__(self, samples: Mapping[str, Floats]) -> None:
        self._samples, self.job = list(samples.values()), Job()
        self.columns = [Column(name, "double", DOUBLE) for name in samples]

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        for at in positions:
            yield batch_of([self.columns[at].name], [from_numpy(self._samples[at])])


def _likely_columns(plan: Plan | None, columns: Sequence[Column]) -> list[str]:
    """Some of the planned columns; or else of those with fractions; or else of any numbers."""
    planned = {fold(column.name) for column in plan.columns} if plan else set()
    numbers = dict.fromkeys(column.name for column in columns if column.number)
    names, most = [name for name in numbers if fold(name) in planned], _MOST_PLANNED
    if not names:
        names, most = likely_marked(columns), _MOST_OTHERS
    return [names[at] for at in spaced_indices(len(names), most).tolist()]


def quick_sample(table: Source, plan: Plan | None) -> Source:
    profiles = table.quick_sample(partial(_likely_columns, plan), _VALUES)
    return _SampledColumns({name: p.sample for name, p in profiles.items() if len(p.sample)})
