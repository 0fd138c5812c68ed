"""The public functions that plan and mark."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, TypeVar, overload

import pyarrow as pa

from tabwm_fast.api.arguments import open_source, warn_of
from tabwm_fast.api.ledger import LedgerOrPath, ledger_location
from tabwm_fast.engines import engine_for
from tabwm_fast.errors import TabwmError, counted, log_info, log_warnings
from tabwm_fast.job import Job
from tabwm_fast.model.csv_options import CsvOptions
from tabwm_fast.model.key import Key, recipient_names
from tabwm_fast.model.names import Names
from tabwm_fast.pipeline.export import proposing_tables, tables_in
from tabwm_fast.pipeline.planning import fit_tables, is_export, require_plan_for_tables
from tabwm_fast.pipeline.release import destinations, write_copies
from tabwm_fast.pipeline.writing import Copy, WriteOptions
from tabwm_fast.schemes import DEFAULT_RATE
from tabwm_fast.schemes.base import PlanOptions, scheme_of
from tabwm_fast.schemes.marker import keyed_plan, require_key_and_plan
from tabwm_fast.schemes.new_columns import new_column_warnings
from tabwm_fast.schemes.plan import Plan, with_csv_options
from tabwm_fast.schemes.report import Report
from tabwm_fast.storage.location import PathOrUri, locate
from tabwm_fast.version import MADE_BY


class _Indexable(Protocol):
    """Arrays, frames, tables and relations can be indexed. Streams and datasets cannot."""

    def __getitem__(self, item: Any, /) -> Any: ...


Table = TypeVar("Table")
SameKind = TypeVar("SameKind", bound=_Indexable)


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
    warn_of(plan.warnings)
    if is_given:
        warn_of(new_column_warnings(engine, plan, may_read=engine.can_mark_in_place))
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
    location = None if ledger is None else ledger_location(ledger, filesystem)
    options = WriteOptions(force, resume, location, made_by=MADE_BY, note=note, strict=strict)
    source, job = locate(src, filesystem), Job.start(threads)
    return write_copies(source, copies, key, given, job, CsvOptions.given(csv), options)
