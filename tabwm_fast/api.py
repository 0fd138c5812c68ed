"""The public functions. A `source` is a path, a URI, a glob, or a table in memory."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral
from typing import Any, Protocol, TypeVar, overload

import pyarrow as pa

from tabwm_fast.audit.stress import AttackSearch, StressResult, check_stress_options, stress_bins
from tabwm_fast.audit.stress_rows import stress_rows
from tabwm_fast.audit.verify import Verification, compare_tables
from tabwm_fast.engines import Engine, engine_for
from tabwm_fast.errors import TabwmError, TabwmWarning, counted, listed, log_info, log_warnings
from tabwm_fast.job import Job
from tabwm_fast.model.csv_options import CsvOptions, with_text_tables
from tabwm_fast.model.grid import DEFAULT_M
from tabwm_fast.model.key import Key, recipient_name, recipient_names
from tabwm_fast.model.names import Names
from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import Tally
from tabwm_fast.pipeline.dataset import open_path
from tabwm_fast.pipeline.export import proposing_tables, tables_in
from tabwm_fast.pipeline.ledger.lines import LedgerEntry, check_recordable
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
from tabwm_fast.search.results import Detection
from tabwm_fast.search.runner import SearchOptions, run_detection
from tabwm_fast.search.tables import ReadOptions, read_options, tally_every_table
from tabwm_fast.search.tracing import Trace, run_trace, trace_of
from tabwm_fast.storage.location import Location, PathOrUri, locate
from tabwm_fast.storage.uri import parse_uri
from tabwm_fast.summaries.finished_search import FinishedSearch
from tabwm_fast.version import MADE_BY

STRESS_LEVELS = (1000, 100, 20, 4)


class _Indexable(Protocol):
    """Arrays, frames, tables and relations can be indexed. Streams and datasets cannot."""

    def __getitem__(self, item: Any, /) -> Any: ...


Table = TypeVar("Table")
SameKind = TypeVar("SameKind", bound=_Indexable)


class Ledger:
    """The record of who got each copy. It holds no key.

    Iterating reads it anew, and gives a `LedgerEntry` for each copy, oldest first.

    Parameters
    ----------
    path : path
        A folder, on a disk or in a store, if it is one or ends in ``/``. Any number of hosts may
        add to a folder at once. Any other path is one local file.
    filesystem : pyarrow.fs.FileSystem or fsspec filesystem, optional
        Where the path lies. By default, the path or URI says so itself.

    Raises
    ------
    TabwmError
        If the path cannot hold a ledger; or, on iterating, if it cannot be read.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> key, plan, ledger = tw.Key.generate(), tw.fit(table), tw.Ledger("ledger/")
    >>> ledger.record(key, "acme", plan, note="order 17")
    >>> copy = tw.embed(table, key.for_recipient("acme"), plan)
    >>> tw.trace(copy, key, ledger=ledger)[0].releases[0].note
    'order 17'
    """

    def __init__(self, path: PathOrUri, *, filesystem: Any = None) -> None:
        self._location = location = ledger_at(path, filesystem)
        # What a pickle holds. Another process may have another working folder.
        absolute = f"{location.path}/" if location.means_folder else location.path
        self._given = (absolute, None) if location.is_local else (path, filesystem)
        # A server records many copies under one plan, which is slow to convert if it is wide.
        self._latest_plan: RecordedPlan | None = None

    def __iter__(self) -> Iterator[LedgerEntry]:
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
        """Record a copy that is made in memory. Call it before the copy is sent.

        Parameters
        ----------
        key : Key
            The owner's key, not the recipient's.
        recipient : str
            Who gets the copy.
        plan : Plan
            The plan that marks it.
        note : str, optional
            Text to record with it, such as its contract.
        rows : int, optional
            The number of its rows.

        Raises
        ------
        TabwmError
            If the plan marks nothing, or the ledger cannot be written.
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


def _reusable(names: Any) -> Any:
    """A generator as a list, so that it can serve several plans."""
    return list(names) if isinstance(names, Iterator) else names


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


def _located(table: Any, filesystem: Any) -> Any:
    return locate(table, filesystem) if isinstance(table, str | os.PathLike) else table


def _located_or_wrapped(table: Any, filesystem: Any, job: Job) -> Location | Engine:
    table = _located(table, filesystem)
    return table if isinstance(table, Location) else engine_for(table, job)


def _to_search(source: Any, reading: ReadOptions) -> Location | Engine | Tally:
    if isinstance(source, Tally):
        return source
    return _located_or_wrapped(source, reading.filesystem, reading.job)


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

    It needs no key, and changes nothing. Reuse the plan to mark later data in the same way.

    Parameters
    ----------
    source : path or table
        A path, URI, folder or glob; or any table that `embed` takes.
    columns : str or list of str, optional
        Mark only these, even if they hold integers. Patterns such as ``"price_*"`` work. By
        default, every column with finely divided numbers is marked.
    exclude : str or list of str, optional
        Leave these columns alone. Patterns work.
    m : int, default 1000
        No value moves by more than its column's spread divided by `m`. A smaller `m` moves values
        further, and gives a mark that survives more noise.
    max_shift : dict of str to float, optional
        The largest move for each named column, in its own units. It takes the place of `m`.
    scheme : str or dict of str to str, default "ladder"
        ``"ladder"`` nudges numbers. ``"rows"`` changes a few rows, and needs no fine numbers.
        ``"paper"`` and ``"paper-raw"`` follow the paper. With `tables`, a dict gives each table
        its scheme, and ``"*"`` stands for the rest.
    tables : bool, default False
        Treat each file or folder at the top of `source` as a table of its own. A column's name
        may then be ``"TABLE.COLUMN"``.
    one_step : bool, default False
        Also mark coarse columns, such as tenths of a degree, by at most one step.
    together : list of lists of str, optional
        Groups of columns whose order and equality must survive, such as ``[["low", "high"]]``.
    anchors : list of lists of str, optional
        For the rows scheme: up to three sets of columns that each tell the rows apart.
    rate : float, default 0.01
        For the rows scheme: the share of rows to change, up to 0.5.
    drop_rows : bool, default False
        For the rows scheme: leave those rows out, and change no value.
    threads : int, optional
        The most threads to use. By default, as many as this process has cores.
    filesystem : pyarrow.fs.FileSystem or fsspec filesystem, optional
        Where the paths lie. By default, each path or URI says so itself.
    csv : CsvOptions, optional
        How to read CSV, where that cannot be told from the file.

    Returns
    -------
    Plan
        Print it to see what will change. A plan of the rows scheme is secret, and the mark
        cannot be found without it.

    Raises
    ------
    TabwmError
        If the source cannot be read, a named column does not exist, or an option is out of range.
        A table with nothing to mark is no error here: the plan says why, and marking refuses it.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> tw.fit(table, exclude=["2"])
    <Plan: marks '0', '1'>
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


@overload
def embed(
    data: SameKind,
    key: Key,
    plan: Plan | None = None,
    inplace: bool = False,
    *,
    threads: int | None = None,
) -> SameKind: ...


@overload
def embed(
    data: object,
    key: Key,
    plan: Plan | None = None,
    inplace: bool = False,
    *,
    threads: int | None = None,
) -> pa.RecordBatchReader: ...


def embed(
    data: Table,
    key: Key,
    plan: Plan | None = None,
    inplace: bool = False,
    *,
    threads: int | None = None,
) -> Table | pa.RecordBatchReader:
    """Mark a table that is in memory.

    Parameters
    ----------
    data : table
        A NumPy array; an Arrow table or record batch; a pandas or Polars frame or series; a Polars
        `LazyFrame`; a DuckDB relation; a Spark frame; a pyarrow `Dataset` or `Scanner`; a
        `DeltaTable`; or any object with ``__arrow_c_stream__``.
    key : Key
        The owner's key, or ``key.for_recipient(name)`` for one recipient's copy.
    plan : Plan, optional
        What to mark. By default, the plan that ``fit(data)`` would make.
    inplace : bool, default False
        Change `data` itself. That works for arrays, Arrow tables, and pandas and Polars frames.
    threads : int, optional
        The most threads to use. By default, as many as this process has cores.

    Returns
    -------
    table
        The marked table, of the same kind as `data`. A dataset, a scanner, a Delta table or a
        stream comes back as a lazy `pyarrow.RecordBatchReader`.

    Raises
    ------
    TabwmError
        If nothing can be marked, or the data does not suit the plan.

    Warns
    -----
    TabwmWarning
        If the mark is weak, or breaks a relation such as a sum of columns.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> key = tw.Key.generate()
    >>> marked = tw.embed(table, key)
    >>> bool(abs(marked - table).max() < 0.001)
    True
    >>> tw.detect(marked, key).detected
    True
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
    plan: Plan | None = None,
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
    """Write a marked copy of a file or a folder, in the same format.

    Parameters
    ----------
    src : path
        A Parquet, Arrow IPC or CSV file, or a folder or glob of them; on a disk or as a URI.
    dst : path
        Where the copy goes. No file there is ever left half written.
    key : Key
        The owner's key, or ``key.for_recipient(name)`` for one recipient's copy.
    plan : Plan, optional
        What to mark. By default, one is fitted with no options.
    tables : bool, default False
        Treat each file or folder at the top of `src` as a table of its own. A plan that was
        fitted so implies it.
    force : bool, default False
        Replace a destination that exists.
    resume : bool, default False
        Continue an interrupted run, and keep the files that it finished.
    strict : bool, default False
        Make any warning an error that leaves no copy, unless `plan` holds that warning already.
    threads : int, optional
        The most threads to use. By default, as many as this process has cores.
    filesystem : pyarrow.fs.FileSystem or fsspec filesystem, optional
        Where the paths lie. By default, each path or URI says so itself.
    csv : CsvOptions, optional
        How to read CSV, where that cannot be told from the file.
    executor : SparkSession or concurrent.futures.Executor, optional
        Mark a folder's files there, with one task for each file.

    Returns
    -------
    Report
        What was written. Check its `warnings`.

    Raises
    ------
    TabwmError
        If `dst` exists, nothing can be marked, the data does not suit the plan, or a file cannot
        be read or written.

    Examples
    --------
    >>> import numpy as np, pyarrow as pa, pyarrow.parquet as pq
    >>> import tabwm_fast as tw
    >>> prices = np.random.default_rng(0).uniform(10, 500, 1000).round(2)
    >>> pq.write_table(pa.table({"price": prices}), "prices.parquet")
    >>> key = tw.Key.generate()
    >>> tw.embed_file("prices.parquet", "marked.parquet", key)
    <Report: 1,000 rows, 1 column marked, 0 warnings>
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
    plan: Plan | None = None,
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
    """Write a copy of a file or a folder for each recipient, each with a mark of their own.

    Parameters
    ----------
    src : path
        As for `embed_file`.
    dst : path
        Where each copy goes. ``{recipient}`` in it stands for a safe form of the name, and may be
        left out if there is only one.
    key : Key
        The owner's key. Each recipient's key is derived from it.
    recipients : list of str
        Their names. Case matters.
    plan : Plan, optional
        What to mark in every copy. By default, one is fitted with no options.
    ledger : Ledger or path, optional
        Where to record each copy. With the key, it is all that `trace` needs.
    note : str, optional
        Text to record with each copy, such as its contract.
    tables : bool, default False
        Treat each file or folder at the top of `src` as a table of its own. A plan that was
        fitted so implies it.
    force : bool, default False
        Replace a destination that exists.
    resume : bool, default False
        Continue an interrupted run, and keep the files that it finished.
    strict : bool, default False
        Make any warning an error that leaves no copy, unless `plan` holds that warning already.
    threads : int, optional
        The most threads to use. By default, as many as this process has cores.
    filesystem : pyarrow.fs.FileSystem or fsspec filesystem, optional
        Where the paths lie. By default, each path or URI says so itself.
    csv : CsvOptions, optional
        How to read CSV, where that cannot be told from the file.

    Returns
    -------
    list of Report
        One for each recipient, with the `path` of their copy.

    Raises
    ------
    TabwmError
        As `embed_file` does, or if the ledger cannot be written.

    Examples
    --------
    >>> import numpy as np, pyarrow as pa, pyarrow.parquet as pq
    >>> import tabwm_fast as tw
    >>> prices = np.random.default_rng(0).uniform(10, 500, 1000).round(2)
    >>> pq.write_table(pa.table({"price": prices}), "prices.parquet")
    >>> key = tw.Key.generate()
    >>> names = ["acme", "globex"]
    >>> reports = tw.release("prices.parquet", "out/{recipient}.parquet", key, names)
    >>> [report.path for report in reports]
    ['out/acme.parquet', 'out/globex.parquet']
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
    """Count a table's values, so that the table can be searched in parts. It needs no key.

    Parameters
    ----------
    source : path or table
        A path, URI, folder or glob; or any table that `embed` takes.
    plan : Plan, optional
        The plan that `detect` or `trace` will be given with the tally.
    threads : int, optional
        The most threads to use. By default, as many as this process has cores.
    filesystem : pyarrow.fs.FileSystem or fsspec filesystem, optional
        Where the paths lie. By default, each path or URI says so itself.
    csv : CsvOptions, optional
        How to read CSV, where that cannot be told from the file.

    Returns
    -------
    Tally
        Add those of all the parts, and give the sum to `detect` or `trace`.

    Raises
    ------
    TabwmError
        If the source cannot be read.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> key = tw.Key.generate()
    >>> marked = tw.embed(table, key)
    >>> tw.detect(tw.tally(marked[:500]) + tw.tally(marked[500:]), key).detected
    True
    """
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
    """Test whether a table carries a key's mark.

    Parameters
    ----------
    source : path, table or Tally
        A path, URI, folder or glob, in nearly any format; any table that `embed` takes; or a
        tally.
    key : Key or list of Key
        The key that marked it, or several to try. For a recipient's copy, give
        ``key.for_recipient(name)``, or use `trace`.
    plan : Plan, optional
        The plan that marked it. It finds renamed columns, and a mark by rows needs it.
    alpha : float, default 1e-6
        The largest chance of finding the mark in data that was made without the key.
    test : str, default "exact"
        ``"chi2"`` takes the verdict from the paper's test, which repeated values can fool.
    original : path or table, optional
        The unmarked table. With it, the mark is found under noise and rounding too.
    on : str or list of str, optional
        The columns that identify a row in both tables. By default, rows are matched by order.
    rescaled : bool, default False
        Also search for columns that were multiplied or shifted.
    quick : bool, default False
        Test a small sample first, and stop if it gives proof.
    threads : int, optional
        The most threads to use. By default, as many as this process has cores.
    filesystem : pyarrow.fs.FileSystem or fsspec filesystem, optional
        Where the paths lie. By default, each path or URI says so itself.
    csv : CsvOptions, optional
        How to read CSV, where that cannot be told from the file.

    Returns
    -------
    Detection
        It is true if the mark was found.

    Raises
    ------
    TabwmError
        If the source cannot be read; or if no mark was found, and some of it went unsearched.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> key = tw.Key.generate()
    >>> tw.detect(tw.embed(table, key)[:200], key).detected
    True
    >>> tw.detect(table, key).detected
    False
    """
    keys, reading = _keys(key, plan), read_options(threads, filesystem, csv, plan)
    options = SearchOptions.for_plan(plan, _located(original, filesystem), on, rescaled)
    options, source = options._replace(quick=bool(quick)).checked(), _to_search(source, reading)
    found = run_detection(source, keys, alpha, options, reading, test)
    search = FinishedSearch.of(source, keys, plan, options, reading)
    object.__setattr__(found, "_save_report", search.save_report)  # A detection is frozen.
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
) -> Trace:
    """Name the recipients whose mark a table carries.

    Parameters
    ----------
    source : path, table or Tally
        A path, URI, folder or glob, in nearly any format; any table that `embed` takes; or a
        tally.
    key : Key or list of Key
        The owner's key, or several to try.
    recipients : list of str, optional
        The names to test. Give either these or a `ledger`.
    plan : Plan, optional
        The plan that marked the copies, if no ledger has it.
    alpha : float, default 1e-6
        The largest chance of naming any innocent recipient, however many are tested.
    ledger : Ledger, path, or list of them, optional
        Take the recipients and their plans from here.
    original : path or table, optional
        The unmarked table. With it, the mark is found under noise and rounding too.
    on : str or list of str, optional
        The columns that identify a row in both tables. By default, rows are matched by order.
    rescaled : bool, default False
        Also search for columns that were multiplied or shifted.
    threads : int, optional
        The most threads to use. By default, as many as this process has cores.
    filesystem : pyarrow.fs.FileSystem or fsspec filesystem, optional
        Where the paths lie. By default, each path or URI says so itself.
    csv : CsvOptions, optional
        How to read CSV, where that cannot be told from the file.

    Returns
    -------
    Trace
        A list with an `Accusation` for each recipient who is named, strongest first.

    Raises
    ------
    TabwmError
        If the source cannot be read; or if no mark was found, and some of it went unsearched.

    Warns
    -----
    TabwmWarning
        If the ledger is damaged, or the table is too small to give proof.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> key = tw.Key.generate()
    >>> leak = tw.embed(table, key.for_recipient("globex"))[:200]
    >>> [each.recipient for each in tw.trace(leak, key, ["acme", "globex", "initech"])]
    ['globex']
    """
    keys = _keys(key, plan)
    if (recipients is None) == (ledger is None):
        raise TabwmError("give either the recipients, as a list of names, or a ledger")
    ledgers = _ledgers(ledger, filesystem) if recipients is None else []
    sought = read_ledgers(ledgers) if recipients is None else recipients
    options = SearchOptions.for_plan(plan, _located(original, filesystem), on, rescaled).checked()
    reading = read_options(threads, filesystem, csv, plan)
    source = _to_search(source, reading)
    traced = run_trace(source, keys, sought, plan, alpha, options, reading)
    log_info(f"found the mark of {listed(a.recipient for a in traced.accused) or 'no recipient'}")
    _warn(traced.notes)
    search = FinishedSearch.of(source, keys, plan, options, traced.reading, ledgers)
    return trace_of(traced, search.save_report)


def verify(
    original: Any,
    marked: Any,
    plan: Plan | None = None,
    *,
    tables: bool = False,
    threads: int | None = None,
    filesystem: Any = None,
    csv: CsvOptions | None = None,
) -> Verification:
    """Compare a marked table with its original, cell by cell. It needs no key.

    Parameters
    ----------
    original : path or table
        The unmarked file or folder, or any table that `embed` takes. A table in memory is copied
        to a temporary file first. A pandas index is not compared.
    marked : path or table
        The marked copy, with its rows in the same order. A table in memory can be compared with
        any other, or with a Parquet or Arrow file.
    plan : Plan, optional
        With it, only planned columns may differ, and only as far as it allows. Without it, any
        number may.
    tables : bool, default False
        Treat each file or folder at the top of two folders as a table of its own.
    threads : int, optional
        The most threads to use. By default, as many as this process has cores.
    filesystem : pyarrow.fs.FileSystem or fsspec filesystem, optional
        Where the paths lie. By default, each path or URI says so itself.
    csv : CsvOptions, optional
        How to read CSV, where that cannot be told from the file.

    Returns
    -------
    Verification
        It is true if nothing changed that should not have.

    Raises
    ------
    TabwmError
        If a table cannot be read, or the two are of forms that cannot be compared.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> plan = tw.fit(table)
    >>> tw.verify(table, tw.embed(table, tw.Key.generate(), plan), plan)
    <Verification: ok, 1,000 rows, 3 columns changed>
    >>> tw.verify(table, table.round(1), plan).ok
    False
    """
    require_plan(plan)
    job = Job.start(threads)
    before, after = (_located_or_wrapped(table, filesystem, job) for table in (original, marked))
    result = compare_tables(before, after, plan, tables, job, CsvOptions.given(csv))
    log_info(f"verified {counted(result.rows, 'row')}: {counted(len(result.problems), 'problem')}")
    log_warnings(result.warnings)
    return result


def stress(
    source: Any,
    key: Key,
    *,
    m: int | Iterable[int] | None = None,
    columns: Names = None,
    exclude: Names = None,
    max_shift: Mapping[str, float] | None = None,
    scheme: str = "ladder",
    one_step: bool = False,
    together: Iterable[Names] | None = None,
    anchors: Iterable[Names] | None = None,
    rate: float = DEFAULT_RATE,
    drop_rows: bool = False,
    rows: int = 20_000,
    alpha: float = 1e-6,
    threads: int | None = None,
    filesystem: Any = None,
    csv: CsvOptions | None = None,
) -> StressResult:
    """Mark a sample of a table, change it as a leaker might, and see whether the mark survives.

    It writes nothing. The changes include sampling, rounding, rescaling and noise.

    Parameters
    ----------
    source : path or table
        One unmarked table, as for `fit`. It is read several times, so it cannot be a stream.
    key : Key
        Any key.
    m : int or list of int, optional
        The values of `m` to try. By default 1000, 100, 20 and 4. The rows scheme takes none.
    columns : str or list of str, optional
        Mark only these columns.
    exclude : str or list of str, optional
        Leave these columns alone.
    max_shift : dict of str to float, optional
        The largest move for each named column, in its own units.
    scheme : str, default "ladder"
        The scheme to try, as for `fit`.
    one_step : bool, default False
        Also mark coarse columns, by at most one step.
    together : list of lists of str, optional
        Groups of columns whose order and equality must survive.
    anchors : list of lists of str, optional
        For the rows scheme: sets of columns that each tell the rows apart.
    rate : float, default 0.01
        For the rows scheme: the share of rows to change.
    drop_rows : bool, default False
        For the rows scheme: leave those rows out, and change no value.
    rows : int, default 20000
        The size of the sample.
    alpha : float, default 1e-6
        The mark survives a change if its p-value is no more than this.
    threads : int, optional
        The most threads to use. By default, as many as this process has cores.
    filesystem : pyarrow.fs.FileSystem or fsspec filesystem, optional
        Where the paths lie. By default, each path or URI says so itself.
    csv : CsvOptions, optional
        How to read CSV, where that cannot be told from the file.

    Returns
    -------
    StressResult
        Print it for a table of each change, and what it then takes to find the mark.

    Raises
    ------
    TabwmError
        If the source cannot be read, or nothing in it can be marked.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> (level,) = tw.stress(table[:, 0], tw.Key.generate(), m=1000).levels
    >>> survived = {outcome.attack: outcome.survived for outcome in level.outcomes}
    >>> survived["keep 200 rows"], survived["round to 0 decimals"]
    (True, False)
    """
    require_key_and_plan(key, None)
    levels = list(STRESS_LEVELS) if m is None else _one_or_several(m, "values of m")
    options = PlanOptions(
        columns=_reusable(columns),
        exclude=_reusable(exclude),
        m=DEFAULT_M if m is None else levels[0],
        max_shift=max_shift,
        scheme=scheme,
        one_step=one_step,
        together=_reusable(together),
        anchors=anchors,
        rate=rate,
        drop_rows=drop_rows,
    )
    with open_source(source, threads, filesystem, csv) as opened:
        check_stress_options(opened, rows, alpha)
        search = AttackSearch(key, float(alpha), opened.job.threads)
        if scheme_of(options).works_on_rows:
            return stress_rows(opened, options, int(rows), search)
        return stress_bins(opened, options, levels, int(rows), search)
