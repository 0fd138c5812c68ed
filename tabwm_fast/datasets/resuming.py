"""Tell whether an interrupted run used this key and plan.

The output carries no note that it is marked, so the answer comes from marking some rows again.
"""

from collections import Counter

import numpy as np

from tabwm_fast.arrow.batches import aligned, flat_columns
from tabwm_fast.arrow.cells import floats_of
from tabwm_fast.arrow.marker import Marker, mark_batch
from tabwm_fast.datasets.opening import open_file
from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.formats.table_file import TableFile
from tabwm_fast.job import Job
from tabwm_fast.marking.rules import Counts
from tabwm_fast.storage.location import Location

# Another key repeats each move with a chance of a half at most.
_ENOUGH_MOVES = 256


def _outline(table: TableFile) -> object:
    return table.stated_rows, [(column.name, column.type_name) for column in table.columns]


def _is_marked_copy(source: TableFile, output: TableFile, marker: Marker) -> bool:
    if _outline(source) != _outline(output):
        return False
    moves: Counter[str] = Counter()
    names = {column.name for column in source.columns}
    for before, after in aligned(source.batches(), output.batches()):
        if before is None or after is None:
            return False
        before, after = source.with_numbers(before), output.with_numbers(after)
        counted: dict[str, Counts] = {}
        expected = mark_batch(marker, before, counted=counted)
        moves.update({name: counts.moved for name, counts in counted.items()})
        sides = (flat_columns(batch, names) for batch in (expected, after))
        for (_, ours), (_, theirs) in zip(*sides, strict=True):
            if not np.array_equal(floats_of(ours), floats_of(theirs), True):
                return False
        if min(moves.values(), default=0) >= _ENOUGH_MOVES:
            break
    return True


def holds_marked_copy(target: Location, source: TableFile, marker: Marker, csv: CsvOptions) -> bool:
    with open_file(target, Job(), source.options_for_copy(csv)) as output:
        return _is_marked_copy(source, output, marker)


def require_marked_copy(
    target: Location, source: TableFile, marker: Marker, csv: CsvOptions
) -> None:
    if not holds_marked_copy(target, source, marker, csv):
        raise TabwmError(
            f"{target.shown} was not made from this source with this key and plan; resume with the"
            " first run's, or start again with --force"
        )
