"""Make a copy for each recipient under one plan, many of them from each pass over the source."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace

from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.csv_options import CsvOptions
from tabwm_fast.formats.opening import open_bytes, open_file
from tabwm_fast.job import FileVersions, Job, PassProgress
from tabwm_fast.model.key import Key, holds_a_key
from tabwm_fast.pipeline.dataset import Dataset
from tabwm_fast.pipeline.earlier_marks import earlier_recipients, warnings_for
from tabwm_fast.pipeline.embedding import plan_and_watch, refuse_both
from tabwm_fast.pipeline.guards import refuse_managed_table
from tabwm_fast.pipeline.ledger import check_appendable
from tabwm_fast.pipeline.listing import is_bookkeeping, list_dataset
from tabwm_fast.pipeline.recording import Recorder
from tabwm_fast.pipeline.shipping import Copy, DatasetShipper, FileShipper, Terms
from tabwm_fast.schemes.bins.planning.selection import PlanOptions
from tabwm_fast.schemes.marker import watched_marker
from tabwm_fast.schemes.plan import Plan, require_markable
from tabwm_fast.schemes.report import Report, Totals
from tabwm_fast.storage.location import Location, normalised_path, path_below
from tabwm_fast.storage.output import remove_temporaries
from tabwm_fast.storage.stream import spooled

# What bounds the copies in one pass: open files, a store's upload buffers, and the columns' tables.
AT_ONCE, _OPEN_FILES, _UPLOADS, _COLUMNS = 16, 512, 4, 1536
Shipper = FileShipper | DatasetShipper


def _resolved(location: Location) -> str:
    if path := location.on_disk:
        return os.path.normcase(os.path.realpath(path)).replace(os.sep, "/")
    return f":{normalised_path(location.path)}"


def _check_places(copies: Sequence[Copy], ledger: Location | None) -> None:
    owners: dict[str, str] = {}
    cleared: set[str] = set()
    book = f"{_resolved(ledger)}/" if ledger else ""
    for recipient, target in (copy for copy in copies if not copy.target.is_pipe):
        if (other := owners.setdefault(place := _resolved(target), recipient)) != recipient:
            raise TabwmError(
                f"the copies for {other!r} and {recipient!r} would both be {target.shown}; choose"
                " a destination without links or '..' after {recipient}"
            )
        if book.startswith(f"{place}/"):
            raise TabwmError(f"the ledger would be part of {target.shown}; keep it elsewhere")
        refuse_managed_table(target, cleared=cleared)


@contextmanager
def _shipper(source: Location, job: Job, csv: CsvOptions, terms: Terms) -> Iterator[Shipper]:
    with ExitStack() as resources:
        if listing := list_dataset(source, job, csv):
            below = terms.ledger and path_below(terms.ledger, listing.root)
            if below and listing.would_include(below) and not is_bookkeeping(below):
                raise TabwmError(f"the ledger would be part of {source.shown}; keep it elsewhere")
            yield DatasetShipper(
                resources.enter_context(closing(Dataset(listing, job, csv))), terms
            )
            return
        stream = open_bytes(source, job, resources)
        # A pipe could serve only one pass.
        stream = stream if stream.file else spooled(stream, resources)
        assert stream.file
        with open_file(source, job, csv, stream) as table:
            yield FileShipper(table, stream.file, source, terms)


def _passes(copies: Sequence[Copy], plan: Plan, width: int) -> list[Sequence[Copy]]:
    if not copies:
        return []
    open_files = _UPLOADS if copies[0].target.is_object_store else _OPEN_FILES
    most = max(1, min(AT_ONCE, open_files // width, _COLUMNS // len(plan.columns)))
    size = -(-len(copies) // -(-len(copies) // most))
    return [copies[start : start + size] for start in range(0, len(copies), size)]


def release_path(
    source: Location,
    copies: Sequence[Copy],
    key: Key,
    given: Plan | PlanOptions,
    job: Job,
    csv: CsvOptions,
    terms: Terms,
    made_by: str,
) -> list[Report]:
    started, recorder = time.perf_counter(), None
    reports: dict[str, Report] = {}
    earlier: list[str] = []
    refuse_both(terms.force, terms.resume)
    if any(holds_a_key(copy.recipient.encode(errors="replace")) for copy in copies):
        raise TabwmError("a recipient's name is a key, which must not be written; give names")
    _check_places(copies, terms.ledger)

    def report_on(copy: Copy, totals: Totals) -> None:
        report = totals.report(plan, time.perf_counter() - started)
        reports[copy.recipient] = replace(report, recipient=copy.recipient, path=copy.target.shown)

    def finished(copy: Copy, totals: Totals, may_be_mixed: bool) -> None:
        if recorder:
            recorder.record(*copy, totals, read_back=may_be_mixed)
        report_on(copy, totals)

    progress = PassProgress(job.progress)
    # The source's hash is true of the copies only if no file changes between their passes.
    job = Job(job.threads, progress, versions=FileVersions(is_strict=terms.ledger is not None))
    with _shipper(source, job, csv, terms) as shipper:
        for copy in copies:
            shipper.check(copy.target)
        plan, monitor = plan_and_watch(shipper.table, given, progress)
        require_markable(plan)
        if terms.ledger:
            check_appendable(terms.ledger)
            facts = {"made_by": made_by, "fingerprint": key.fingerprint, "source": source.shown}
            facts["source_sha256"] = digest = shipper.source_digest()
            recorder = Recorder(terms.ledger, shipper.table, plan, facts)
            with suppress(TabwmError):  # A ledger from a later version can still be added to.
                earlier = earlier_recipients(shipper.table, digest, plan, key, recorder.ledger)
        if terms.resume:
            remove_temporaries(copy.target for copy in copies)
            for copy in copies:
                if recorder and recorder.vouches_for(*copy):
                    report_on(copy, Totals(files_kept=shipper.files))
        due = [copy for copy in copies if copy.recipient not in reports]
        passes = _passes(due, plan, min(job.threads, shipper.files))
        for number, some in enumerate(passes):
            # All copies have the same cells, so one watches for all.
            watches = [monitor if copy is due[0] else None for copy in some]
            keys = (key.for_recipient(copy.recipient) for copy in some)
            markers = [watched_marker(k, plan, w) for k, w in zip(keys, watches, strict=True)]
            with progress.taking_share(1 / (len(passes) - number)):
                shipper.write(list(zip(some, markers, strict=True)), finished)
    doubts = tuple(monitor.warnings()) if monitor else ()
    return [
        replace(
            reports[name], warnings=reports[name].warnings + doubts + warnings_for(name, earlier)
        )
        for name, _ in copies
    ]
