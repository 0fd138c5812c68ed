"""The public functions that check a copy, and try attacks on a mark."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from tabwm_fast.api.arguments import located_or_wrapped, one_or_several, open_source
from tabwm_fast.audit.stress import AttackSearch, StressResult, check_stress_options, stress_bins
from tabwm_fast.audit.stress_rows import stress_rows
from tabwm_fast.audit.verify import Verification, compare_tables
from tabwm_fast.errors import counted, log_info, log_warnings
from tabwm_fast.job import Job
from tabwm_fast.model.csv_options import CsvOptions
from tabwm_fast.model.grid import DEFAULT_M
from tabwm_fast.model.key import Key
from tabwm_fast.model.names import Names
from tabwm_fast.schemes import DEFAULT_RATE
from tabwm_fast.schemes.base import PlanOptions, scheme_of
from tabwm_fast.schemes.marker import require_key_and_plan, require_plan
from tabwm_fast.schemes.plan import Plan

STRESS_LEVELS = (1000, 100, 20, 4)


def _reusable(names: Any) -> Any:
    """A generator as a list, so that it can serve several plans."""
    return list(names) if isinstance(names, Iterator) else names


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
        any other, or with a Parquet or Arrow file. Between two kinds of table, only the values
        are compared, and not their types.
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
    before, after = (located_or_wrapped(table, filesystem, job) for table in (original, marked))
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
    levels = list(STRESS_LEVELS) if m is None else one_or_several(m, "values of m")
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
