"""Mark a dataset's files into one tree or several, here or on an executor."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

from tabwm_fast.errors import PlanMismatchError, TabwmError, listed
from tabwm_fast.formats.parquet.file import ParquetFile
from tabwm_fast.job import SILENT, Job
from tabwm_fast.pipeline.dataset import Dataset, DatasetPart
from tabwm_fast.pipeline.executors import Assignment, mark_on
from tabwm_fast.pipeline.output_directory import OutputDirectory
from tabwm_fast.pipeline.writing import Output, as_kept, mark_file
from tabwm_fast.schemes.marker import Marker, rules_of
from tabwm_fast.schemes.report import Totals
from tabwm_fast.storage.folders import list_folder
from tabwm_fast.storage.output import TEMPORARY_SUFFIX
from tabwm_fast.storage.sinks import MemorySink


class Planting(NamedTuple):
    tree: OutputDirectory
    marker: Marker
    is_hashed: bool = False

    def output(self, name: str) -> Output:
        tree, marker, is_hashed = self
        if tree.is_kept(name):
            return Output(tree.target.child(name), marker, False, is_hashed, is_kept=True)
        target, force = tree.prepared(name), tree.may_replace(name)
        return Output(target, marker, force, is_hashed, lambda _: tree.made.add(name))


def _mark_joined(planting: Planting, table: ParquetFile, names: list[str]) -> Totals:
    totals = table.write_each(planting.marker, copies := [MemorySink() for _ in names])
    for output, held in zip(map(planting.output, names), copies, strict=True):
        table.job.check()
        with output.opened(alone=False) as sink:
            sink.write(held.buffers)
        totals.count_file(output.target.path, sink.written, sink.sha256)
        output.finished(totals)
    return totals


def _mark_whole(plantings: Sequence[Planting], part: DatasetPart, job: Job) -> list[Totals]:
    names = [entry.name for entry in part.entries]
    with part.opened(job, whole=True) as table:
        if isinstance(table, ParquetFile) and len(names) > 1:
            # Each copy of these is held in memory, so they are made in turn.
            return [_mark_joined(planting, table, names) for planting in plantings]
        try:
            return mark_file(table, [each.output(names[0]) for each in plantings], alone=False)
        except PlanMismatchError as error:
            raise PlanMismatchError(f"in {names[0]}: {error}") from None


def _mark_part(
    plantings: Sequence[Planting], kept: bool, part: DatasetPart, job: Job
) -> list[Totals]:
    """Compares the files that are `kept`, or else writes the others."""
    due = [sum(p.tree.is_kept(entry.name) == kept for entry in part.entries) for p in plantings]
    if any(0 < count < len(part.entries) for count in due):
        singles = (_mark_part(plantings, kept, single, job) for single in part.singly())
        return list(map(Totals.of, zip(*singles, strict=True)))
    wanting = [planting for planting, count in zip(plantings, due, strict=True) if count]
    done = iter(_mark_whole(wanting, part, job) if wanting else ())
    return [next(done) if count else Totals() for count in due]


def _mark_here(dataset: Dataset, plantings: Sequence[Planting], kept: bool) -> list[Totals]:
    each = [Totals() for _ in plantings]
    for done in dataset.map_parts(partial(_mark_part, plantings, kept), quick=kept):
        for totals, more in zip(each, done, strict=True):
            totals.add(more)
    return each


def _mark_on_executor(dataset: Dataset, planting: Planting, executor: Any, kept: bool) -> Totals:
    tree, marker, _ = planting
    monitor, sizes, totals = rules_of(marker).monitor, {}, Totals()
    entries = {e.name: e for e in dataset.listing.tables if tree.is_kept(e.name) == kept}
    progress = SILENT if kept else dataset.job.progress
    progress.expect(sum(entry.size for entry in entries.values()))
    assignment = Assignment(dataset.listing.root, tree.target, marker, dataset.csv, kept)
    files = {name: planting.output(name).force for name in entries}
    if not kept:
        tree.made.update(files)
    with closing(mark_on(executor, assignment, files)) as outcomes:
        for name, result, seen in outcomes:
            if isinstance(result, TabwmError):
                raise result
            if monitor and seen:
                monitor.merge(seen)
            totals.add(result)
            sizes[name] = result.bytes_written
            progress.advance(entries[name].size)
    found = {entry.name: entry.size for entry in list_folder(tree.target).files}
    if lost := [name for name, size in sizes.items() if found.get(name) != size]:
        raise TabwmError(
            f"the workers wrote {listed(lost, 3)}, but {tree.target.shown} does not hold them"
            " here; use storage that all the machines share"
        )
    # A worker that was killed has left its unfinished file.
    tree.remove(name for name in found if name.endswith(TEMPORARY_SUFFIX) and not kept)
    return totals


def _check_files(dataset: Dataset, marker: Marker) -> None:
    dataset.require_unambiguous()
    for columns, name in dataset.layouts().items():
        try:
            rules_of(marker).bind(columns)
        except TabwmError as error:
            raise TabwmError(f"in {name}: {error}") from None


def mark_dataset(
    dataset: Dataset, plantings: Sequence[Planting], executor: Any = None
) -> list[Totals]:
    """The markers share one plan. All files are checked first, so a refusal changes nothing."""
    _check_files(dataset, plantings[0].marker)

    def mark_all(kept: bool) -> list[Totals]:
        if executor is None:
            return _mark_here(dataset, plantings, kept)
        return [_mark_on_executor(dataset, planting, executor, kept) for planting in plantings]

    has_kept = any(
        p.tree.is_kept(entry.name) for p in plantings for entry in dataset.listing.tables
    )
    compared = mark_all(kept=True) if has_kept else [Totals() for _ in plantings]
    for planting in plantings:
        planting.tree.begin()
    try:
        each = mark_all(kept=False)
        for totals, kept in zip(each, compared, strict=True):
            totals.add(as_kept(kept))
            totals.require_a_mark(rules_of(plantings[0].marker).plan)
    except PlanMismatchError:
        # No run with this plan can finish, so there is nothing to resume.
        for planting in plantings:
            planting.tree.undo()
        raise
    for planting, totals in zip(plantings, each, strict=True):
        planting.tree.finish(totals)
    return each
