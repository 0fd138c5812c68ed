"""The public functions that search for a mark."""

from collections.abc import Iterable
from typing import Any

from tabwm_fast.api.arguments import located, located_or_wrapped, one_or_several, warn_of
from tabwm_fast.api.ledger import Ledger, LedgerOrPath, ledger_location
from tabwm_fast.engines import Engine
from tabwm_fast.errors import TabwmError, listed, log_info, log_warnings
from tabwm_fast.model.csv_options import CsvOptions
from tabwm_fast.model.key import Key
from tabwm_fast.model.names import Names
from tabwm_fast.model.tally import Tally
from tabwm_fast.pipeline.ledger.reading import read_ledgers
from tabwm_fast.schemes.marker import require_key_and_plan, require_plan
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.search.results import Detection
from tabwm_fast.search.runner import SearchOptions, run_detection
from tabwm_fast.search.tables import ReadOptions, read_options, tally_every_table
from tabwm_fast.search.tracing import Trace, run_trace, trace_of
from tabwm_fast.storage.location import Location
from tabwm_fast.summaries.finished_search import FinishedSearch


def _ledgers(given: Any, filesystem: Any) -> list[Location]:
    ledgers = [given] if isinstance(given, Ledger) else one_or_several(given, "ledgers")
    return [ledger_location(ledger, filesystem) for ledger in ledgers]


def _keys(given: Any, plan: object) -> list[Key]:
    """One key or several, as a list without repeats. It checks the plan too."""
    for key in (keys := one_or_several(given, "keys")):
        require_key_and_plan(key, plan)
    return list(dict.fromkeys(keys))


def _to_search(source: Any, reading: ReadOptions) -> Location | Engine | Tally:
    if isinstance(source, Tally):
        return source
    return located_or_wrapped(source, reading.filesystem, reading.job)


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
    options = SearchOptions.for_plan(plan, located(original, filesystem), on, rescaled)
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
    options = SearchOptions.for_plan(plan, located(original, filesystem), on, rescaled).checked()
    reading = read_options(threads, filesystem, csv, plan)
    source = _to_search(source, reading)
    traced = run_trace(source, keys, sought, plan, alpha, options, reading)
    log_info(f"found the mark of {listed(a.recipient for a in traced.accused) or 'no recipient'}")
    warn_of(traced.notes)
    search = FinishedSearch.of(source, keys, plan, options, traced.reading, ledgers)
    return trace_of(traced, search.save_report)
