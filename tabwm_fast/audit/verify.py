"""Compare a table with its marked copy, cell by cell. It needs no key."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from tabwm_fast.arrow.batches import aligned
from tabwm_fast.arrow.cells import from_numpy, valid_of
from tabwm_fast.arrow.columns import leaf_values, map_leaves
from tabwm_fast.audit.changes import ColumnChange, ColumnComparison, differing
from tabwm_fast.audit.relations import Relations, ValuePair
from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.formats.opening import open_file
from tabwm_fast.job import Job, PassProgress, Progress, ProgressShare
from tabwm_fast.pipeline.dataset import Dataset
from tabwm_fast.pipeline.listing import list_dataset
from tabwm_fast.schemes.bins.planning.selection import NameIndex
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.storage.location import Location, PathOrUri, explain_errors, locate


@dataclass(frozen=True)
class Verification:
    ok: bool
    rows: int
    columns: tuple[ColumnChange, ...]
    problems: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def _batches(table: TableFile, location: Location) -> Iterator[pa.RecordBatch]:
    # Two files are open, and a failure must name the right one.
    with explain_errors(f"cannot read {location.shown}"):
        yield from table.batches()


def _zeroed(_: str, leaf: pa.Array) -> pa.Array:
    """Leaves only the nesting, the nulls and the other fields to compare."""
    if not pa.types.is_floating(leaf.type):
        return leaf
    return from_numpy(np.zeros(len(leaf), f"f{leaf.type.byte_width}"), valid_of(leaf))


class _Audit:
    def __init__(self, plan: Plan | None, job: Job, csv: CsvOptions) -> None:
        self._plan, self._job, self._csv = plan, job, csv
        self.rows = 0
        self.relations: Relations | None = None
        self.problems: list[str] = []
        self.changes: dict[tuple[str, int], ColumnComparison] = {}
        self._reshaped: Counter[str] = Counter()

    def _changes_of(self, table: TableFile) -> dict[int, ColumnComparison]:
        """By position. A leaf that may not move is compared as a part of its column."""
        index, advice = NameIndex(table.columns), ", but the plan marks it; give this table's plan"
        columns = self._plan.columns if self._plan else ()
        columns = tuple(c for c in columns if not c.optional or index.matches(c.name))
        planned = {index.position(column.name, advice): column for column in columns}
        roundings: dict[int | None, float] = {}
        for position, each in planned.items():
            if each.group is not None and (number := table.columns[position].number):
                roundings[each.group] = max(roundings.get(each.group, 0.0), number.rounding)
        changes = {}
        for position, column in enumerate(table.columns):
            own = planned.get(position)
            may_move = position in planned if self._plan else column.number is not None
            label = column.name, index.matches(column.name).index(position)
            fresh = ColumnComparison(
                column.name, may_move, own, roundings.get(own.group, 0) if own else 0
            )
            if may_move or not column.is_inner:
                changes[position] = self.changes.setdefault(label, fresh)
        return changes

    def _compared(
        self, table: TableFile, leaves: dict[str, int], old: pa.RecordBatch, new: pa.RecordBatch
    ) -> Iterator[tuple[int, Sequence[pa.Array]]]:
        """Each column's cells as the two files hold them, and then as numbers."""
        parents = {table.columns[at].parent for at in leaves.values()}
        sides = old, new, table.with_numbers(old), table.with_numbers(new)
        for position, arrays in enumerate(zip(*(side.columns for side in sides), strict=True)):
            if (column := table.columns[position]).parent not in parents:
                yield position, arrays
                continue
            frames = [map_leaves(array, column.name, leaves, _zeroed) for array in arrays[:2]]
            if not column.number:
                yield position, frames * 2
            elif column.is_nested and (rows := int(differing(*frames).sum())):
                self._reshaped[column.name] += rows
            pairs = zip(*(leaf_values(a, column.name, leaves) for a in arrays[:2]), strict=True)
            for (name, first), (_, second) in pairs:
                if len(first) == len(second) > 0:
                    yield leaves[name], (first, second) * 2

    def compare(self, original: Location, marked: Location, progress: Progress) -> None:
        passes = PassProgress(progress)
        with (
            open_file(original, self._job.part(1, passes), self._csv) as before,
            open_file(marked, self._job.part(1), before.options_for_copy(self._csv)) as after,
        ):
            if before.format_name != after.format_name:
                raise TabwmError(
                    f"{original.shown} is {before.format_name} and {marked.shown} is"
                    f" {after.format_name}; give the file that embed read and the one it wrote"
                )
            if [column[:2] for column in before.columns] != [
                column[:2] for column in after.columns
            ]:
                self.problems.append(f"the columns of {marked.shown} differ in name, order or type")
                return
            changes = self._changes_of(before)
            moving = (at for at, own in changes.items() if own.may_move)
            leaves = {before.columns[at].name: at for at in moving if before.columns[at].parent}
            with passes.taking_share():
                self.relations = self.relations or Relations(before, self._plan)
            for old, new in aligned(_batches(before, original), _batches(after, marked)):
                if old is None or new is None:
                    more = "fewer" if new is None else "more"
                    self.problems.append(f"{marked.shown} has {more} rows than the original")
                    return
                self.rows += old.num_rows
                numbers: dict[str, ValuePair] = {}
                for position, arrays in self._compared(before, leaves, old, new):
                    if values := changes[position].add(*arrays):
                        numbers |= dict.fromkeys(changes[position].names, values)
                self.relations.add(numbers)

    def verdict(self) -> Verification:
        plan, changes = self._plan, self.changes.values()
        warnings: list[str] = []
        problems = [*self.problems, *(fault for column in changes for fault in column.problems())]
        problems += [
            f"column {name!r}: the lengths or nulls of its lists differ in {rows:,} of its rows"
            for name, rows in self._reshaped.items()
        ]
        if self.relations:
            problems += self.relations.broken_groups()
            # These plans never promised to keep an order.
            is_excused = plan is not None and (plan.version == 1 or plan.scheme != "ladder")
            (warnings if is_excused else problems).extend(self.relations.broken_links())
        summaries = tuple(column.summary() for column in changes)
        return Verification(not problems, self.rows, summaries, tuple(problems), tuple(warnings))


def verify(
    original_path: PathOrUri, marked_path: PathOrUri, plan: Plan | None, csv: CsvOptions
) -> Verification:
    original, marked, job = locate(original_path), locate(marked_path), Job.start(None)
    if original.is_pipe and marked.is_pipe:
        raise TabwmError("only one of the two tables can come from standard input")
    audit = _Audit(plan, job, csv)
    sources, copies = (list_dataset(location, job, csv) for location in (original, marked))
    if sources and copies:
        before, after = ({e.name: e for e in side.tables} for side in (sources, copies))
        if unmatched := before.keys() ^ after.keys():
            audit.problems.append(f"only one dataset has {listed(sorted(unmatched))}")
        with closing(Dataset(sources, job.part(1), csv)) as dataset:
            audit.relations = Relations(dataset, plan)
        job.progress.expect(sum(entry.size for entry in sources.tables))
        for name in sorted(before.keys() & after.keys()):
            share = ProgressShare(job.progress, before[name].size)
            audit.compare(before[name].location, after[name].location, share)
            share.finish()
    elif sources or copies:
        raise TabwmError("one is a dataset and the other a file; give two files or two datasets")
    else:
        audit.compare(original, marked, job.progress)
    return audit.verdict()
