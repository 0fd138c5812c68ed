"""Mark a file or a dataset, from one path to another: open, guard, plan, write."""

import time
from collections.abc import Callable
from typing import Any

from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.job import Job, PassProgress
from tabwm_fast.model.key import Key
from tabwm_fast.pipeline.copying import Planting, mark_dataset
from tabwm_fast.pipeline.dataset import Dataset, open_path
from tabwm_fast.pipeline.executors import require_executor
from tabwm_fast.pipeline.guards import check_file_target, check_source, refuse_managed_table
from tabwm_fast.pipeline.output_directory import OutputDirectory
from tabwm_fast.pipeline.writing import Output, mark_file
from tabwm_fast.schemes.bins.planning.planner import plan_for_marking
from tabwm_fast.schemes.bins.planning.selection import PlanOptions
from tabwm_fast.schemes.drift import PipeMonitor, SavedPlanMonitor
from tabwm_fast.schemes.marker import Marker, watched_marker
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.schemes.report import Report, Totals
from tabwm_fast.storage.location import Location
from tabwm_fast.storage.locks import destination_locked

FileWatch = SavedPlanMonitor | PipeMonitor | None


def refuse_both(force: bool, resume: bool) -> None:
    if force and resume:
        raise TabwmError("--force starts again and --resume continues; pick one")


def plan_and_watch(
    table: TableFile | Dataset, given: Plan | PlanOptions, progress: PassProgress
) -> tuple[Plan, FileWatch]:
    monitor: FileWatch = PipeMonitor() if table.one_pass else None
    if isinstance(given, Plan):
        table.require_unambiguous()
        monitor = SavedPlanMonitor(given)
    with progress.taking_share():
        return plan_for_marking(table, given), monitor


def _writer(
    table: TableFile | Dataset,
    source: Location,
    target: Location,
    force: bool,
    resume: bool,
    executor: Any,
) -> Callable[[Marker], list[Totals]]:
    """Refuses a bad destination now, before planning has taken any time."""
    if isinstance(table, Dataset):
        check_source(table.listing)
        checked = OutputDirectory(table, target, force, resume)

        def write(marker: Marker) -> list[Totals]:
            with destination_locked(target) as is_locked:
                # Another run may have written there while this one planned.
                tree = OutputDirectory(table, target, force, resume) if is_locked else checked
                return mark_dataset(table, [Planting(tree, marker)], executor)

        return write
    if resume:
        raise TabwmError("--resume is for datasets; a single file is written whole or not at all")
    check_file_target(table, source, target, force)
    return lambda marker: mark_file(table, [Output(target, marker, force)], alone=True)


def embed_path(
    source: Location,
    target: Location,
    key: Key,
    plan: Plan | PlanOptions,
    job: Job,
    csv: CsvOptions,
    *,
    force: bool,
    resume: bool,
    executor: Any,
) -> Report:
    started = time.perf_counter()
    require_executor(executor)
    refuse_both(force, resume)
    if not target.is_pipe:
        refuse_managed_table(target)
    progress = PassProgress(job.progress)
    with open_path(source, Job(job.threads, progress), csv) as table:
        write = _writer(table, source, target, force, resume, executor)
        plan, monitor = plan_and_watch(table, plan, progress)
        (totals,) = write(watched_marker(key, plan, monitor))
        if monitor:
            totals.warnings += monitor.warnings()
    return totals.report(plan, time.perf_counter() - started)
