"""Mark a file or a dataset, from one path to another."""

import time

from tabwm_fast.arrow.marker import Marker, rules_of
from tabwm_fast.datasets.dataset import Dataset
from tabwm_fast.datasets.guards import refuse_managed_table, refuse_overlap, refuse_same_file
from tabwm_fast.datasets.paths import open_path
from tabwm_fast.datasets.tree import Tree
from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.recognition import SUFFIXES, suffix_of
from tabwm_fast.formats.table_file import TableFile
from tabwm_fast.formats.text.options import CsvOptions
from tabwm_fast.job import Job
from tabwm_fast.marking.report import Report, Totals
from tabwm_fast.model.key import Key, holds_a_key
from tabwm_fast.model.plan import Plan
from tabwm_fast.model.selection import Choices
from tabwm_fast.planning.planner import fit_plan
from tabwm_fast.storage.input import first_bytes
from tabwm_fast.storage.location import Location
from tabwm_fast.storage.output import check_destination, open_output


def _check_file_target(table: TableFile, source: Location, target: Location, force: bool) -> None:
    refuse_same_file(source, target)
    suffix = suffix_of(target.path)
    if suffix in SUFFIXES and suffix not in (*table.suffixes, suffix_of(source.path)):
        raise TabwmError(
            f"the output has the source's format, {table.format_name}; give {target.shown} a name"
            f" that ends in {table.suffixes[0]}"
        )
    check_destination(target, force)
    if force and not target.is_pipe and target.info().size and holds_a_key(first_bytes(target)):
        raise TabwmError(f"{target.shown} is a key, and a key is never overwritten")


def _write_file(table: TableFile, target: Location, marker: Marker, force: bool) -> Totals:
    with open_output(target, force) as sink:
        totals = table.write_marked(marker, sink)
        totals.require_a_mark(rules_of(marker).plan)
    totals.files, totals.bytes_written = 1, sink.written
    return totals


def embed_path(
    source: Location,
    target: Location,
    key: Key,
    plan: Plan | Choices,
    job: Job,
    csv: CsvOptions,
    *,
    force: bool,
    resume: bool,
) -> Report:
    started = time.perf_counter()
    if force and resume:
        raise TabwmError("--force starts again and --resume continues; pick one")
    if not target.is_pipe:
        refuse_managed_table(target)
    with open_path(source, job, csv) as table:
        if isinstance(table, Dataset):
            refuse_managed_table(table.listing.root)
            refuse_overlap(table.listing, target)
            tree = Tree(table, target, force, resume)
        elif resume:
            raise TabwmError(
                "--resume is for datasets; a single file is written whole or not at all"
            )
        else:
            _check_file_target(table, source, target, force)
        table.plan_from_head = True
        plan = plan if isinstance(plan, Plan) else fit_plan(table, plan)
        marker = Marker(key, plan)
        if isinstance(table, Dataset):
            totals = tree.write(marker)
        else:
            totals = _write_file(table, target, marker, force)
    return totals.report(plan, time.perf_counter() - started)
