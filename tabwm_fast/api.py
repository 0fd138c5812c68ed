"""The public functions. A `source` is a path, a URI, a glob, or a table in memory."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from tabwm_fast import __version__
from tabwm_fast.engines import engine_for
from tabwm_fast.errors import TabwmError, TabwmWarning, counted, listed, log_info, log_warnings
from tabwm_fast.job import Job
from tabwm_fast.model.csv_options import CsvOptions, with_text_tables
from tabwm_fast.model.key import Key, recipient_name, recipient_names
from tabwm_fast.model.names import Names
from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import Tally
from tabwm_fast.pipeline.dataset import open_path
from tabwm_fast.pipeline.export import proposing_tables, tables_in
from tabwm_fast.pipeline.ledger.lines import Release, check_recordable
from tabwm_fast.pipeline.ledger.reading import ledger_at, read_ledgers
from tabwm_fast.pipeline.ledger.writing import CopyFiles, RecordedPlan, ledger_writer, line_fields
from tabwm_fast.pipeline.planning import fit_tables, is_export, require_plan_for_tables
from tabwm_fast.pipeline.release import destinations, write_copies
from tabwm_fast.pipeline.writing import Copy, WriteOptions
from tabwm_fast.schemes import DEFAULT_RATE
from tabwm_fast.schemes.base import PlanOptions, scheme_of
from tabwm_fast.schemes.marker import keyed_plan, require_key_and_plan, require_plan
from tabwm_fast.schemes.new_columns import new_column_warnings
from tabwm_fast.schemes.plan import Plan, with_csv_options
from tabwm_fast.schemes.refusals import require_markable
from tabwm_fast.schemes.report import Report
from tabwm_fast.search.results import Accusation, Detection, ResultCombiner
from tabwm_fast.search.runner import SearchOptions, run_search
from tabwm_fast.search.tables import read_options, tally_every_table
from tabwm_fast.search.tracing import Accusations, run_trace
from tabwm_fast.storage.location import Location, PathOrUri, locate
from tabwm_fast.storage.uri import parse_uri

MADE_BY = f"tabwm-fast {__version__}"


class Ledger:
    """The record of who got each copy: a local file, or a folder on a disk or in a store.

    A path that is a folder, or ends in "/", is a folder, to which any number of hosts may add at
    once. Iterating reads the ledger anew, and gives its copies, oldest first.
    """

    def __init__(self, path: PathOrUri, *, filesystem: Any = None) -> None:
        self._location = location = ledger_at(path, filesystem)
        # What a pickle holds. Another process may have another working folder.
        absolute = f"{location.path}/" if location.means_folder else location.path
        self._given = (absolute, None) if location.is_local else (path, filesystem)
        # A server records many copies under one plan, which is slow to convert if it is wide.
        self._latest_plan: RecordedPlan | None = None

    def __iter__(self) -> Iterator[Release]:
        contents = read_ledgers([self._location], most_plans=0)
        _warn(contents.warnings())
        return iter(contents.releases)

    def record(
        self,
        key: Key,
        recipient: str,
        plan: Plan,
        *,
        note: str | None = None,
        rows: int | None = None,
    ) -> None:
        """Enter a copy that is made in memory, as by `embed(data, key.for_recipient(name), plan)`.

        `key` is the owner's, not the recipient's. The line is stored when this returns, so call it
        before the copy is sent.
        """
        require_key_and_plan(key, plan)
        if plan is None:
            raise TabwmError("a copy is recorded with the plan that marks it; use fit(source)")
        require_markable(plan)
        check_recordable(name := recipient_name(recipient), note)
        if rows is not None and not (isinstance(rows, Integral) and rows >= 0):
            raise TabwmError(f"rows must be a whole number of 0 or more, not {rows!r:.60}")
        recorded = self._latest_plan
        if recorded is None or recorded.plan is not plan:
            recorded = self._latest_plan = RecordedPlan(plan)
        writer, count = ledger_writer(self._location, recorded), rows if rows is None else int(rows)
        writer.add(line_fields(key, name, CopyFiles(), count, note, MADE_BY))
        writer.flush()

    def __getstate__(self) -> tuple[PathOrUri, Any]:
        return self._given

    def __setstate__(self, state: tuple[PathOrUri, Any]) -> None:
        Ledger.__init__(self, state[0], filesystem=state[1])

    def __repr__(self) -> str:
        return f"Ledger({self._location.shown!r})"


LedgerOrPath = Ledger | PathOrUri


def _ledger_location(ledger: LedgerOrPath, filesystem: Any) -> Location:
    if isinstance(ledger, Ledger):
        return ledger._location
    # The tables' filesystem does not serve a plain path, nor a URI that names its own store.
    uri = parse_uri(ledger) if isinstance(ledger, str) else None
    return ledger_at(ledger, filesystem if uri and not (uri.credentials or uri.query) else None)


def _one_or_several(given: Any, plural: str) -> list[Any]:
    is_several = isinstance(given, Iterable) and not isinstance(given, Ledger | str | bytes)
    if not (items := list(given) if is_several else [given]):
        raise TabwmError(f"the list of {plural} is empty; give at least one")
    return items


def _ledgers(given: Any, filesystem: Any) -> list[Location]:
    return [_ledger_location(ledger, filesystem) for ledger in _one_or_several(given, "ledgers")]


def _keys(given: Any, plan: object) -> list[Key]:
    """One key or several, as a list without repeats. It checks the plan too."""
    for key in (keys := _one_or_several(given, "keys")):
        require_key_and_plan(key, plan)
    return list(dict.fromkeys(keys))


@contextmanager
def open_source(
    source: Any, threads: int | None, filesystem: Any, csv: CsvOptions | None
) -> Iterator[Source]:
    job, options = Job.start(threads), with_text_tables(CsvOptions.given(csv))
    if isinstance(source, str | os.PathLike):
        with open_path(locate(source, filesystem), job, options) as opened:
            yield opened
    else:
        yield engine_for(source, job)


def _warn(messages: Iterable[str | TabwmWarning]) -> None:
    for message in messages:
        log_warnings([message])
        warnings.warn(message, TabwmWarning, stacklevel=3)


def fit(
    source: Any,
    columns: Names = None,
    exclude: Names = None,
    m: int = 1000,
    max_shift: Mapping[str, float] | None = None,
    scheme: str | Mapping[str, str] = "ladder",
    *,
    tables: bool = False,
    one_step: bool = False,
    together: Iterable[Names] | None = None,
    anchors: Iterable[Names] | None = None,
    rate: float = DEFAULT_RATE,
    drop_rows: bool = False,
    threads: int | None = None,
    filesystem: Any = None,
    csv: CsvOptions | None = None,
) -> Plan:
    """Decide which columns to mark, and how far their values may move.

    No value moves by more than its column's scale / `m`, or by more than `max_shift[name]`.
    Integers and whole numbers are marked only if they are named in `columns` or `max_shift`.
    `one_step` also marks columns whose step exceeds that budget, by one step. Each list of names in
    `together` is marked so that order and equality between those columns survive.

    With `scheme="rows"`, one cell changes in about `rate` of the rows; or with `drop_rows`, those
    rows are left out. Each list of names in `anchors` tells the rows apart, and `columns` names
    the carriers. Such a plan is secret, and the mark cannot be found without it.

    With `tables`, each file or folder at the top of the source is a table of its own. Names may
    then be TABLE.COLUMN, and `scheme` may map tables to schemes, with "*" for the rest.
    """
    for_bins = m, max_shift, scheme, one_step, together
    options = PlanOptions(columns, exclude, *for_bins, anchors, rate, drop_rows, tables)
    with open_source(source, threads, filesystem, csv) as opened, proposing_tables(opened, options):
        each = tables_in(opened) if is_export(options) else {"": opened}
        plan = fit_tables(opened, each, options, for_marking=False)
    plan = with_csv_options(plan, csv)
    log_info(f"planned {counted(len(plan.columns), 'column')}")
    log_warnings(plan.warnings)
    return plan


def embed(
    data: Any,
    key: Key,
    plan: Plan | None = None,
    inplace: bool = False,
    *,
    threads: int | None = None,
) -> Any:
    """Mark a table in memory, and return the kind of table that was given.

    A stream of any other kind comes back as a lazy `pyarrow.RecordBatchReader`.
    """
    require_key_and_plan(key, plan)
    if isinstance(data, str | os.PathLike):
        raise TabwmError("embed marks data in memory; for a file use embed_file(src, dst, key)")
    engine = engine_for(data, Job.start(threads))
    if inplace and not engine.can_mark_in_place:
        raise TabwmError(f"a {type(data).__name__} cannot change in place; leave out inplace=True")
    if inplace and plan and plan.row_rules and plan.row_rules.drop_rows:
        raise TabwmError("rows cannot be dropped in place; leave out inplace=True")
    is_given = plan is not None
    plan = plan or scheme_of(None).fit(engine, PlanOptions(), for_marking=True)
    # A plan that was fitted on all the rows suits them.
    monitor = engine.monitor_for(plan, inplace) if is_given or engine.one_pass else None
    keyed = keyed_plan(key, plan, monitor)
    _warn(plan.warnings)
    if is_given:
        _warn(new_column_warnings(engine, plan, may_read=engine.can_mark_in_place))
    return engine.marked(keyed, inplace)


def _plan_or_options(key: Key, plan: Plan | PlanOptions | None, tables: bool) -> Plan | PlanOptions:
    # The command passes `PlanOptions` as the plan, since a separate `fit` would use up a pipe.
    require_key_and_plan(key, None if isinstance(plan, PlanOptions) else plan)
    if isinstance(plan, Plan):
        require_plan_for_tables(plan, tables)
    return plan or PlanOptions(tables=tables)


def embed_file(
    src: PathOrUri,
    dst: PathOrUri,
    key: Key,
    plan: Plan | PlanOptions | None = None,
    *,
    tables: bool = False,
    force: bool = False,
    resume: bool = False,
    strict: bool = False,
    threads: int | None = None,
    filesystem: Any = None,
    csv: CsvOptions | None = None,
    executor: Any = None,
) -> Report:
    """Write a marked copy of a file or a dataset, in the same format.

    `force` replaces an existing destination. `resume` continues an interrupted dataset. With an
    `executor`, a SparkSession or a `concurrent.futures.Executor`, a dataset's files are marked
    there, by a task each. `tables` is as for `fit`, and a saved plan settles it. With `strict`,
    any warning that a saved plan does not hold is an error, which leaves no output.
    """
    given = _plan_or_options(key, plan, tables)
    source, copies = locate(src, filesystem), [Copy(locate(dst, filesystem))]
    job, options = Job.start(threads), WriteOptions(force, resume, executor=executor, strict=strict)
    return write_copies(source, copies, key, given, job, CsvOptions.given(csv), options)[0]


def release(
    src: PathOrUri,
    dst: PathOrUri,
    key: Key,
    recipients: Iterable[str],
    plan: Plan | PlanOptions | None = None,
    *,
    ledger: LedgerOrPath | None = None,
    note: str | None = None,
    tables: bool = False,
    force: bool = False,
    resume: bool = False,
    strict: bool = False,
    threads: int | None = None,
    filesystem: Any = None,
    csv: CsvOptions | None = None,
) -> list[Report]:
    """Write a copy of a file or a dataset for each recipient, under one plan.

    "{recipient}" in `dst` stands for a safe form of each name. `ledger` gets a line for each
    finished copy, with the `note`. `resume` keeps the copies that an interrupted run finished.
    `tables` and `strict` are as for `embed_file`.
    """
    given = _plan_or_options(key, plan, tables)
    names = recipient_names(recipients)
    copies = list(map(Copy, destinations(dst, names, filesystem), names))
    location = None if ledger is None else _ledger_location(ledger, filesystem)
    options = WriteOptions(force, resume, location, made_by=MADE_BY, note=note, strict=strict)
    source, job = locate(src, filesystem), Job.start(threads)
    return write_copies(source, copies, key, given, job, CsvOptions.given(csv), options)


def tally(
    source: Any,
    plan: Plan | None = None,
    *,
    threads: int | None = None,
    filesystem: Any = None,
    csv: CsvOptions | None = None,
) -> Tally:
    """Count a table's values for `detect` or `trace`, with no key. Tallies of parts add up."""
    require_plan(plan)
    if isinstance(source, Tally):
        return source
    plans = SearchOptions.for_plan(plan).plans
    return tally_every_table(source, plans, read_options(threads, filesystem, csv, plan))


def detect(
    source: Any,
    key: Key | Iterable[Key],
    plan: Plan | None = None,
    alpha: float = 1e-6,
    *,
    test: str = "exact",
    original: Any = None,
    on: Names = None,
    rescaled: bool = False,
    quick: bool = False,
    threads: int | None = None,
    filesystem: Any = None,
    csv: CsvOptions | None = None,
) -> Detection:
    """Test a table, or a tally, for the mark of a key, or of any in a list of keys.

    Data made without the key is `detected` with a chance of at most `alpha`. With the unmarked
    `original`, the mark is found under noise and rounding too; rows are matched by the columns in
    `on`, or else by their order. `rescaled` also seeks columns that were multiplied or shifted.
    `quick` tests a small sample first, with a tenth of `alpha`, and stops if that gives proof.
    """
    results = ResultCombiner(_keys(key, plan), alpha, test, needs_only_one=True)
    options = SearchOptions.for_plan(plan, original, on, rescaled)
    # An owner has few keys, so each is sought as widely as one alone would be.
    options = options._replace(allow_for_keys=1, quick=bool(quick))
    run_search(results, source, options, read_options(threads, filesystem, csv, plan))
    found = results.detection(options.plans, bool(rescaled), original is not None)
    log_info(f"{'found the' if found else 'found no'} mark: log10 p = {found.log10_p:.1f}")
    log_warnings(found.warnings)
    return found


def trace(
    source: Any,
    key: Key | Iterable[Key],
    recipients: Iterable[str] | None = None,
    plan: Plan | None = None,
    alpha: float = 1e-6,
    *,
    ledger: LedgerOrPath | Iterable[LedgerOrPath] | None = None,
    original: Any = None,
    on: Names = None,
    rescaled: bool = False,
    threads: int | None = None,
    filesystem: Any = None,
    csv: CsvOptions | None = None,
) -> list[Accusation]:
    """The recipients whose mark the table carries, strongest first.

    The chance that any innocent recipient is named is at most `alpha`. A `ledger` supplies the
    recipients and their plans. Both `key` and `ledger` may be lists. `original`, `on` and
    `rescaled` are as for `detect`.
    """
    keys = _keys(key, plan)
    if (recipients is None) == (ledger is None):
        raise TabwmError("give either the recipients, as a list of names, or a ledger")
    sought = read_ledgers(_ledgers(ledger, filesystem)) if recipients is None else recipients
    options = SearchOptions.for_plan(plan, original, on, rescaled)
    reading = read_options(threads, filesystem, csv, plan)
    traced = run_trace(source, keys, sought, plan, alpha, options, reading)
    log_info(f"found the mark of {listed(a.recipient for a in traced.accused) or 'no recipient'}")
    _warn(traced.notes)
    return Accusations(traced)
