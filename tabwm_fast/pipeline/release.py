"""The one route from a source to its marked copies: open, check, plan, write and record.

A release makes a copy for each recipient. `embed_file` is a release of one copy, for no recipient.
"""

import hashlib
import math
import os
import posixpath
import re
import sys
import time
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast
from urllib.parse import quote

from tabwm_fast.arrow.batches import TableSource
from tabwm_fast.errors import (
    TabwmError,
    counted,
    in_table,
    listed,
    log_info,
    log_warnings,
    refuse_warnings,
)
from tabwm_fast.formats.compression import compression_named
from tabwm_fast.formats.opening import OTHER_SUFFIXES, SUFFIXES, suffix_of
from tabwm_fast.job import FileVersions, Job, PassProgress
from tabwm_fast.model.csv_options import CsvOptions, stated_options, with_text_tables
from tabwm_fast.model.key import PLACEHOLDER, Key, fold
from tabwm_fast.model.source import Source
from tabwm_fast.pipeline.dataset import Dataset, FileOrDataset, open_path
from tabwm_fast.pipeline.executors import require_executor
from tabwm_fast.pipeline.export import proposing_tables, readable, tables_in
from tabwm_fast.pipeline.guards import refuse_managed_table
from tabwm_fast.pipeline.ledger.lines import LedgerEntry, check_recordable
from tabwm_fast.pipeline.ledger.reading import LedgerContents, read_ledgers
from tabwm_fast.pipeline.ledger.writing import (
    CopyFiles,
    RecordedPlan,
    ledger_writer,
    line_fields,
    require_writable_kind,
)
from tabwm_fast.pipeline.listing import sha256_of_files
from tabwm_fast.pipeline.planning import (
    fit_tables,
    is_export,
    plan_for_file,
    saved_plan_warnings,
    uneven_files_in,
)
from tabwm_fast.pipeline.writing import (
    SUCCESS,
    Copy,
    CopyHooks,
    DatasetWriter,
    FileWriter,
    WriteOptions,
)
from tabwm_fast.schemes.base import KeyedPlan, PlanOptions, SearchRequest, scheme_of
from tabwm_fast.schemes.drift import DriftMonitor, PipeMonitor
from tabwm_fast.schemes.marker import keyed_plan
from tabwm_fast.schemes.plan import Plan, marked_tables, table_plans, with_csv_options, with_tables
from tabwm_fast.schemes.refusals import require_markable
from tabwm_fast.schemes.report import Report, Totals
from tabwm_fast.storage.folders import FileEntry
from tabwm_fast.storage.input import digest_of_file
from tabwm_fast.storage.location import Location, PathOrUri, locate, resolved_path
from tabwm_fast.storage.output import remove_temporaries
from tabwm_fast.storage.uri import parse_uri

# Limits on the copies in one pass: by their number, open files, uploads, and marked columns.
AT_ONCE, _OPEN_FILES, _UPLOADS, _COLUMNS = 16, 512, 4, 1536
# The search for earlier marks in the source: ample for proof, and little beside the release itself.
_SEARCHED_ROWS, _SEARCHED_COLUMNS, _SEARCHED_PLANS, _ALPHA = 2048, 8, 16, 1e-6
_HOW_TO_ACCEPT = ". To accept a plan's warnings, save it with `tabwm plan` or `fit`, and pass it"
# Engines pass over a name that starts with . or _, and commands take a - for an option.
_PLAIN = re.compile(r"[^\W_](?:[\w-]|\.(?=\w))*")
_WINDOWS_DEVICE = re.compile(r"(?i)(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|$)")
_MOST_BYTES, _SHORT_HASH = 80, 8


def _storable(text: str) -> str:
    """The text without the characters that this system's file names cannot hold."""
    return text.encode(encoding := sys.getfilesystemencoding(), "ignore").decode(encoding)


def _is_plain(name: str) -> bool:
    """Whether a recipient's name can be used in a path as it is. `a.csv` would change a format."""
    names_a_format = compression_named(name) or suffix_of(name) in (*SUFFIXES, *OTHER_SUFFIXES)
    is_safe = _PLAIN.fullmatch(name) and not (_WINDOWS_DEVICE.match(name) or names_a_format)
    return bool(is_safe and _storable(name) == name and len(name.encode()) <= _MOST_BYTES)


def _tagged(name: str, digits: int) -> str:
    """The name's safe letters and its hash, after a tilde, which no plain name holds."""
    words = "_".join(re.findall(r"[^\W_]+", _storable(name)))
    words = words.encode()[:_MOST_BYTES].decode(errors="ignore")
    digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()
    return f"{words or 'recipient'}~{digest[:digits]}"


def _as_compared(stem: str) -> str:
    """The stem as a file system that ignores case and Unicode forms would compare it."""
    return unicodedata.normalize("NFKD", stem.upper().casefold())


def stems_of(names: Sequence[str]) -> list[str]:
    """A distinct, safe file name for each recipient. It changes only if two would collide."""
    stems = [name if _is_plain(name) else _tagged(name, _SHORT_HASH) for name in names]
    for digits in (_SHORT_HASH, 40):
        uses = Counter(map(_as_compared, stems))
        stems = [
            stem if uses[_as_compared(stem)] == 1 else _tagged(name, digits)
            for name, stem in zip(names, stems, strict=True)
        ]
    return stems


def destinations(template: PathOrUri, names: Sequence[str], filesystem: Any) -> list[Location]:
    stems, uri = stems_of(names), parse_uri(template) if isinstance(template, str) else None
    if uri and PLACEHOLDER in uri.host:  # Each bucket may lie in a region of its own.
        return [locate(str(template).replace(PLACEHOLDER, stem), filesystem) for stem in stems]
    own = locate(template, filesystem)
    if PLACEHOLDER not in own.path and len(names) > 1:
        raise TabwmError(
            f"each recipient needs a destination of their own; put {PLACEHOLDER} in it, as in"
            f" 'out/{PLACEHOLDER}.parquet'"
        )
    shown = own.shown.replace(quote(PLACEHOLDER), PLACEHOLDER)
    filled = ((own.path.replace(PLACEHOLDER, s), shown.replace(PLACEHOLDER, s)) for s in stems)
    return [own._replace(path=path, shown=shown) for path, shown in filled]


def _check_request(copies: Sequence[Copy], options: WriteOptions) -> None:
    require_executor(options.executor)
    if options.strict not in (True, False):
        raise TabwmError(f"strict must be True or False, not {options.strict!r}")
    if options.force and options.resume:
        raise TabwmError("--force starts again and --resume continues; pick one")
    for copy in copies:
        check_recordable(copy.recipient, options.note)
    if options.ledger:
        require_writable_kind(options.ledger)
    elif options.note is not None:
        raise TabwmError("a note is kept in the ledger; give --ledger (ledger=) too")
    owners: dict[str, str | None] = {}
    checked: set[str] = set()
    ledger = f"{resolved_path(options.ledger)}/" if options.ledger else ""
    for target, recipient in (copy for copy in copies if not copy.target.is_pipe):
        if (other := owners.setdefault(place := resolved_path(target), recipient)) != recipient:
            raise TabwmError(
                f"the copies for {other!r} and {recipient!r} would both be {target.shown}; choose"
                " a destination without links or '..' after {recipient}"
            )
        if ledger.startswith(f"{place}/"):
            raise TabwmError(f"the ledger would be part of {target.shown}; keep it elsewhere")
        if ledger and place.startswith(ledger):
            raise TabwmError(f"{target.shown} would be part of the ledger; keep it elsewhere")
        refuse_managed_table(target, checked=checked)


def _passes(copies: Sequence[Copy], plan: Plan, files_at_once: int) -> list[Sequence[Copy]]:
    """The copies to make from each pass over the source, in groups of about equal size."""
    if not copies:
        return []
    open_files = _UPLOADS if copies[0].target.is_object_store else _OPEN_FILES
    most = max(1, min(AT_ONCE, open_files // files_at_once, _COLUMNS // max(len(plan.columns), 1)))
    size = math.ceil(len(copies) / math.ceil(len(copies) / most))
    return [copies[start : start + size] for start in range(0, len(copies), size)]


def _keyed_tables(
    key: Key, plan: Plan, monitors: Mapping[str, DriftMonitor]
) -> dict[str, KeyedPlan]:
    tables = marked_tables(plan).items()
    return {name: keyed_plan(key, own, monitors.get(name)) for name, own in tables}


def _repeatable(plan: Plan, key: Key) -> Plan:
    each = {name: scheme_of(own).repeatable(own, key) for name, own in table_plans(plan).items()}
    return with_tables(plan, each) if plan.tables else each[""]


class _Run:
    """The copies of one source that is open. Making one checks and plans, and writes nothing."""

    def __init__(
        self,
        source: Location,
        opened: FileOrDataset,
        copies: Sequence[Copy],
        key: Key,
        given: Plan | PlanOptions,
        options: WriteOptions,
        progress: PassProgress,
    ) -> None:
        self._source, self._opened, self._copies = source, opened, copies
        self._key, self._options, self._progress = key, options, progress
        if isinstance(given, Plan) and not isinstance(opened, Dataset):
            given = plan_for_file(given, posixpath.basename(source.path))
        self._tables: Mapping[str, FileOrDataset]
        self._writer: FileWriter | DatasetWriter
        if is_export(given) or isinstance(opened, Dataset):
            self._tables = tables = tables_in(opened, bool(given.tables))
            self._writer = DatasetWriter(cast(Dataset, opened), tables, source, options)
        else:
            self._tables, self._writer = {"": opened}, FileWriter(opened, source, options)
        for copy in copies:
            self._writer.check(copy)
        self._monitors: dict[str, DriftMonitor] = {}
        self._warnings = opened.listing.copy_warnings() if isinstance(opened, Dataset) else []
        self._is_saved = isinstance(given, Plan)
        choices = (
            given if isinstance(given, PlanOptions) else PlanOptions(tables=bool(given.tables))
        )
        with proposing_tables(opened, choices), progress.taking_share():
            self._plan = self._with_saved(given) if isinstance(given, Plan) else self._fitted(given)
        self._require_no_warning([*self._plan.warnings, *self._warnings])
        self._ledger: _Recorder | None = None
        self._finished: dict[str | None, tuple[Totals, float]] = {}

    def _check(self, plan: Plan) -> None:
        require_markable(plan)
        if isinstance(self._writer, DatasetWriter):
            self._writer.check_files(_keyed_tables(self._key, plan, {}))

    def _fitted(self, choices: PlanOptions) -> Plan:
        plan = fit_tables(self._opened, self._tables, choices, for_marking=True)
        plan = with_csv_options(_repeatable(plan, self._key), self._options.csv)
        self._check(plan)
        if self._opened.one_pass:
            self._monitors[""] = PipeMonitor()
        return plan

    def _with_saved(self, plan: Plan) -> Plan:
        if not plan.tables:
            self._opened.require_unambiguous()
        self._check(plan)
        self._warnings += saved_plan_warnings(self._tables, plan)
        for name, own in marked_tables(plan).items():
            self._monitors[name] = scheme_of(own).monitor_for(own)
        return plan

    def _require_no_warning(self, warnings: Iterable[str]) -> None:
        if not self._options.strict:
            return
        if self._is_saved:  # The user has accepted the plan's own.
            refuse_warnings(text for text in warnings if text not in self._plan.warnings)
        else:
            refuse_warnings(warnings, _HOW_TO_ACCEPT if self._plan.warnings else "")

    @cached_property
    def _of_uneven_files(self) -> list[str]:
        """Asked for only after marking, which notes what the check needs. A new plan has them."""
        return list(uneven_files_in(self._tables, self._plan)) if self._is_saved else []

    def _warnings_of(self, copy: Copy, totals: Totals) -> list[str]:
        warnings = [*totals.all_warnings(self._plan), *self._warnings, *self._of_uneven_files]
        for name, monitor in self._monitors.items():
            warnings += (in_table(name, text) for text in monitor.warnings())
        return warnings + (self._ledger.warnings_for(copy) if self._ledger else [])

    def _approve(self, copy: Copy, totals: Totals) -> None:
        totals.require_a_mark(self._plan)
        self._require_no_warning(self._warnings_of(copy, totals))

    def _on_finish(self, copy: Copy, totals: Totals) -> None:
        if self._ledger:
            self._ledger.record(copy, totals)
        self._finished[copy.recipient] = totals, time.perf_counter()
        whose = f" for {copy.recipient!r}" if copy.recipient else ""
        log_info(f"finished {copy.target.shown}{whose}: {counted(totals.rows, 'row')} written")

    def _keep_recorded_copies(self) -> None:
        remove_temporaries(copy.target for copy in self._copies)
        for copy in self._copies:
            if self._ledger and self._ledger.vouches_for(copy):
                kept = {
                    name: Totals(files_kept=len(t.listing.tables) if isinstance(t, Dataset) else 1)
                    for name, t in self._tables.items()
                }
                self._finished[copy.recipient] = Totals.of_tables(kept), time.perf_counter()

    def _write_due_copies(self) -> None:
        due = [copy for copy in self._copies if copy.recipient not in self._finished]
        passes = _passes(due, self._plan, min(self._opened.job.threads, self._writer.files))
        for number, some in enumerate(passes):
            keyed = []
            for copy in some:
                key = self._key.for_recipient(copy.recipient) if copy.recipient else self._key
                # All copies are made from the same cells, so only the first is monitored.
                monitors = self._monitors if copy is due[0] else {}
                keyed.append((copy, _keyed_tables(key, self._plan, monitors)))
            with self._progress.taking_share(1 / (len(passes) - number)):
                self._writer.write(keyed, CopyHooks(self._approve, self._on_finish))
            if self._ledger:
                self._ledger.writer.flush(may_wait=True)

    def write(self) -> None:
        with ExitStack() as at_end:
            if self._options.ledger:
                source = _RecordedSource(self._source, self._opened, self._tables)
                self._ledger = ledger = _Recorder(source, self._key, self._plan, self._options)
                self._require_no_warning(w for c in self._copies for w in ledger.warnings_for(c))
                # The copies that are finished get their lines even if a later one fails.
                at_end.callback(ledger.writer.flush)
            if self._options.resume:
                self._keep_recorded_copies()
            self._write_due_copies()

    def report(self, copy: Copy, started: float) -> Report:
        totals, ended = self._finished[copy.recipient]
        report = totals.report(self._plan, ended - started, self._warnings_of(copy, totals))
        if copy.recipient is None:
            return report
        return replace(report, recipient=copy.recipient, path=copy.target.shown)


def write_copies(
    source: Location,
    copies: Sequence[Copy],
    key: Key,
    given: Plan | PlanOptions,
    job: Job,
    csv: CsvOptions,
    options: WriteOptions,
) -> list[Report]:
    started, progress = time.perf_counter(), PassProgress(job.progress)
    _check_request(copies, options := options._replace(csv=csv))
    log_info(f"marking {source.shown}, for {counted(len(copies), 'copy', 'copies')}")
    # The source's hash is true of the copies only if no file changes between their passes.
    job = Job(job.threads, progress, versions=FileVersions(is_strict=bool(options.ledger)))
    # A release may take several passes, which a pipe could not serve.
    with open_path(source, job, with_text_tables(csv), bool(copies[0].recipient)) as opened:
        run = _Run(source, opened, copies, key, given, options, progress)
        run.write()
        reports = [run.report(copy, started) for copy in copies]
    log_warnings(dict.fromkeys(text for report in reports for text in report.warnings))
    return reports


def marks_in_first_rows(table: Source, plan: Plan, key: Key, ledger: LedgerContents) -> list[str]:
    """The ledger's recipients whose mark the table carries, strongest first."""
    if not (names := list(ledger.by_recipient(key.fingerprint))):
        return []
    ever_marked = {fold(c.name) for each in (*ledger.plans.values(), plan) for c in each.columns}
    columns = [name for name in table.testable() if fold(name) in ever_marked][:_SEARCHED_COLUMNS]
    if not (columns and (head := next(filter(len, table.rows(columns, head_only=True)), None))):
        return []
    keys = list(map(key.for_recipient, names))
    request = SearchRequest(TableSource(head[:_SEARCHED_ROWS], Job()), None, keys)
    # Only the first detector is run, so it has the whole of alpha.
    detector = next(scheme_of(None).detectors(request)).build()
    if not detector.has_tests:
        return []
    ranked = sorted(zip(detector.log_p(keys).tolist(), names, strict=True))
    return [name for log_p, name in ranked if log_p <= math.log(_ALPHA / len(names))]


class _RecordedSource(NamedTuple):
    location: Location
    whole: FileOrDataset
    tables: Mapping[str, FileOrDataset]


class _Recorder:
    """Adds a line for each finished copy, and looks up what the ledger held before this run."""

    def __init__(
        self, source: _RecordedSource, key: Key, plan: Plan, options: WriteOptions
    ) -> None:
        assert options.ledger
        self._source, self._table, self._tables = source
        self._location, self._plan = options.ledger, RecordedPlan(plan)
        self._key, self._options = key, options
        self.writer = ledger_writer(options.ledger, self._plan)
        self.writer.check_writable()
        self._source_sha256 = self._digest(None, self._table.job)
        # The recipients whose copy the source is. One that was saved again has another hash.
        self._earlier: list[str] = []
        with suppress(TabwmError):  # A ledger from a later version can still be added to.
            copies = self._ledger.releases
            self._earlier = [c.recipient for c in copies if c.output_sha256 == self._source_sha256]
            for name in filter(self._tables.__contains__, marked_tables(plan)):
                self._earlier += marks_in_first_rows(self._tables[name], plan, key, self._ledger)

    @cached_property
    def _ledger(self) -> LedgerContents:
        return read_ledgers([self._location], most_plans=_SEARCHED_PLANS)

    @cached_property
    def _rows(self) -> int:
        tables = self._tables.values()
        return sum(readable(table).count_rows() for table in tables)

    @cached_property
    def _lines_of_this_release(self) -> dict[str | None, list[LedgerEntry]]:
        """The ledger's lines that have this key, source and plan, by recipient."""
        own = self._source_sha256, self._plan.sha256
        return {
            recipient: [line for line in lines if (line.source_sha256, line.plan_sha256) == own]
            for recipient, lines in self._ledger.by_recipient(self._key.fingerprint).items()
        }

    def _recorded_digests(self, copy: Copy) -> set[str | None]:
        real_path = os.path.realpath(copy.target.path) if copy.target.is_local else None
        return {
            line.output_sha256
            for line in self._lines_of_this_release.get(copy.recipient, [])
            if line.output == copy.target.shown or os.path.realpath(line.output or "") == real_path
        }

    def _digest(self, target: Location | None, job: Job, known: Mapping[str, str] = {}) -> str:
        """The SHA-256 of a copy, or else of the source. `known` has some files' hashes, by path."""

        def of_file(file: Location) -> str:
            return known.get(file.path) or digest_of_file(file, job)

        def of_entry(entry: FileEntry) -> tuple[str, str]:
            return entry.name, of_file(target.child(entry.name) if target else entry.location)

        if isinstance(self._table, Dataset):
            return sha256_of_files(job.map(of_entry, self._table.listing.tables))
        assert self._table.stream.file
        return of_file(target) if target else self._table.stream.file.sha256()

    def vouches_for(self, copy: Copy) -> bool:
        """Whether a line says that the bytes now at its destination are this release's copy.

        That also holds for a copy whose bytes this version, or this pyarrow, would not repeat.
        """
        if not (recorded := self._recorded_digests(copy)):
            return False
        if isinstance(self._table, Dataset) and not copy.target.child(SUCCESS).info().is_file:
            return False
        try:
            return self._digest(copy.target, Job(self._table.job.threads)) in recorded
        except TabwmError:  # It is gone, or some of its files are.
            return False

    def record(self, copy: Copy, totals: Totals) -> None:
        """A copy that an earlier run finished gets a line if that run did not live to write it."""
        digest = self._digest(copy.target, Job(self._table.job.threads), totals.digests)
        if totals.files_kept and digest in self._recorded_digests(copy):
            return
        rows_read = self._rows if totals.files_kept else totals.rows
        rows = rows_read - totals.rows_dropped - totals.dropped_from_kept_files
        files = CopyFiles(
            source=self._source.shown,
            source_sha256=self._source_sha256,
            output=copy.target.shown,
            output_sha256=digest,
            output_bytes=None if totals.files_kept else totals.bytes_written,
        )
        assert copy.recipient
        note, made_by = self._options.note, self._options.made_by
        fields = line_fields(self._key, copy.recipient, files, rows, note, made_by)
        # A plan from an earlier run may not have been fitted with this run's options.
        stated = self._options.csv and stated_options(self._options.csv)
        self.writer.add(fields | {"csv": stated} if stated else fields)

    def warnings_for(self, copy: Copy) -> list[str]:
        if not (others := dict.fromkeys(n for n in self._earlier if n != copy.recipient)):
            return []
        return [
            f"the source carries the mark of {listed(others)} already, so a leak of a copy made"
            " from it may name them too; release the unmarked table instead"
        ]
