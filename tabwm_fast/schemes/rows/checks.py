"""Check a copy against the promises of the rows scheme: only chosen rows change, as planned."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import aligned
from tabwm_fast.arrow.edits import cells_at, changed_rows, with_rows
from tabwm_fast.arrow.numbers import numbers_in
from tabwm_fast.arrow.times import seconds_in
from tabwm_fast.display import figure
from tabwm_fast.errors import counted
from tabwm_fast.model.source import Column
from tabwm_fast.schemes.base import BatchPairs, CellCheck, ValuePair, Verifier
from tabwm_fast.schemes.plan import Plan, PlannedColumn
from tabwm_fast.schemes.rows.carriers import holds_numbers
from tabwm_fast.schemes.rows.hashing import hash_cells
from tabwm_fast.schemes.rows.marking import RowChooser
from tabwm_kernels.arrays import Array, Ints
from tabwm_kernels.rows.siphash import NULL

Values = Callable[[pa.RecordBatch, int, bool], pa.Array]


def _check_numbers(planned: PlannedColumn, cells: ValuePair) -> dict[str, Array]:
    """It shares no code with marking, so that it can catch a fault there."""
    before, after, number = cells
    number = planned.rounded_as(number)
    slack = 4 * number.rounding * np.abs(before) + planned.width * 1e-6
    if planned.printed_decimals is not None:
        # Printing to the step's own decimals adds no error, and must not excuse a whole step.
        slack += min(10.0**-planned.printed_decimals, planned.width / 100)
    is_one_step = np.abs(np.abs(after - before) - planned.width) <= slack
    is_spike = np.zeros(len(before), bool)
    for spike in planned.spikes:
        is_spike |= (np.abs(before - spike) <= slack) | (np.abs(after - spike) <= slack)
    lower, higher = np.minimum(before, after) + slack, np.maximum(before, after) - slack
    faults = {
        f"did not move by one step of {figure(planned.width, 6)}": ~is_one_step,
        "moved beyond the planned range": (lower < planned.minimum) | (higher > planned.maximum),
        "changed to or from a spike": is_spike,
    }
    for kept in planned.kept_steps:
        is_on_it = kept.holds(before, number.float_dtype, number.step_tolerance)
        faults[f"left the steps of {figure(kept.size, 6)}"] = is_on_it
    return faults


class RowsVerifier(Verifier):
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._faults: Counter[tuple[str, str]] = Counter()
        self._chooser: RowChooser

    def cell_checks(
        self, columns: Sequence[Column], planned: Mapping[int, PlannedColumn]
    ) -> dict[int, CellCheck]:
        self._chooser = RowChooser(self._plan, columns)
        return {at: partial(_check_numbers, c) for at, c in planned.items() if holds_numbers(c)}

    def _read(self, batch: pa.RecordBatch, values: Values) -> list[pa.Array]:
        return [
            values(batch, at, at in self._chooser.number_carriers) for at in self._chooser.reads
        ]

    def paired(
        self, original: Iterable[pa.RecordBatch], marked: Iterable[pa.RecordBatch], values: Values
    ) -> BatchPairs:
        if self._chooser.rules.drop_rows:
            yield from self._without_dropped(original, marked, values)
            return
        for old, new in aligned(original, marked):
            if old is not None and new is not None:
                self._check_carriers(self._read(old, values), self._read(new, values))
            yield old, new

    def _check_carriers(self, old: list[pa.Array], new: list[pa.Array]) -> None:
        chooser = self._chooser
        chosen = chooser.chosen(chooser.anchor_hashes(old))
        for number, planned in enumerate(self._plan.columns):
            before, after = (
                side[chooser.reads.index(chooser.writes[number])] for side in (old, new)
            )
            if holds_numbers(planned):
                rows = np.flatnonzero(np.abs(numbers_in(after) - numbers_in(before)) > 0)
            else:
                rows = changed_rows(before, after)
                nulls_differ = np.asarray(before.is_valid()) != np.asarray(after.is_valid())
                faults = self._check_others(planned, cells_at(before, rows), cells_at(after, rows))
                for fault, cells in (faults | {"changed to or from null": nulls_differ}).items():
                    self._faults[planned.name, fault] += int(cells.sum())
            allowed = chooser.rows_of_carrier(chosen, number)[0].rows
            stray = len(np.setdiff1d(rows, allowed))
            self._faults[planned.name, "changed in a row that the plan does not choose"] += stray

    def _check_others(
        self, planned: PlannedColumn, before: pa.Array, after: pa.Array
    ) -> dict[str, Array]:
        if planned.holds_times:
            error = np.abs(np.abs(seconds_in(after) - seconds_in(before)) - planned.width)
            return {
                f"did not move by one step of {figure(planned.width, 6)} seconds": ~(error < 6e-7)
            }
        hashed = partial(hash_cells, salt=self._chooser.rules.salt)
        labels = [[label.encode(errors="surrogateescape") for label in p] for p in planned.pairs]
        first, second = (hashed(pa.array(side)).tolist() for side in zip(*labels, strict=True))
        partners = dict(zip(first + second, second + first, strict=True))
        expected = np.array([partners.get(each, NULL) for each in hashed(before).tolist()], int)
        is_wrong = (expected == NULL) | (expected != hashed(after))
        return {"did not take the other label of its pair": is_wrong}

    def _without_dropped(
        self, original: Iterable[pa.RecordBatch], marked: Iterable[pa.RecordBatch], values: Values
    ) -> BatchPairs:
        """Rows with the same anchors share their fate. So a chosen row was dropped just if the
        copy's next row has other anchors."""
        copies, originals = filter(len, marked), filter(len, original)
        old, new = next(originals, None), next(copies, None)
        while old is not None:
            hashes = np.stack(self._chooser.anchor_hashes(self._read(old, values)))
            chosen = np.unique(np.concatenate([c.rows for c in self._chooser.chosen([*hashes])]))
            ahead = hashes[:, :0]
            if new is not None:
                ahead = np.stack(self._chooser.anchor_hashes(self._read(new[: len(old)], values)))
            kept = _kept_rows(hashes, chosen, ahead, is_at_end=new is None)
            count = int(kept.sum())
            self.rows_dropped += len(kept) - count
            if count:
                yield with_rows(old[: len(kept)], kept), None if new is None else new[:count]
            old = old[len(kept) :] if len(kept) < len(old) else next(originals, None)
            if new is not None:
                new = new[count:] if count < len(new) else next(copies, None)
        if new is not None:
            yield None, new

    def add(self, columns: Mapping[str, ValuePair]) -> None:
        """The plan warns of what a changed cell contradicts, and promises nothing about it."""

    def findings(self) -> tuple[list[str], list[str]]:
        faults = (+self._faults).items()
        return [f"column {name!r}: {counted(n, 'cell')} {fault}" for (name, fault), n in faults], []


def _kept_rows(hashes: Ints, chosen: Ints, ahead: Ints, is_at_end: bool) -> Array:
    """A flag for each of the original's rows, as far as the copy's rows `ahead` tell."""
    kept, dropped = np.ones(hashes.shape[1], bool), 0
    old, new = (
        np.bitwise_xor.reduce(side * [[1], [3], [5]][: len(side)]) for side in (hashes, ahead)
    )
    for row in chosen.tolist():
        if row - dropped >= len(new) and not is_at_end:
            break
        if is_at_end or old[row] != new[row - dropped]:
            kept[row], dropped = False, dropped + 1
    return kept if is_at_end else kept[: len(new) + dropped]
