"""The public `Ledger`, and the ways in which a function may be given one."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

from tabwm_fast.api.arguments import warn_of
from tabwm_fast.errors import TabwmError
from tabwm_fast.model.key import Key, recipient_name
from tabwm_fast.pipeline.ledger.lines import LedgerEntry, check_recordable
from tabwm_fast.pipeline.ledger.reading import ledger_at, read_ledgers
from tabwm_fast.pipeline.ledger.writing import CopyFiles, RecordedPlan, ledger_writer, line_fields
from tabwm_fast.schemes.marker import require_key_and_plan
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.schemes.refusals import require_markable
from tabwm_fast.storage.location import Location, PathOrUri
from tabwm_fast.storage.uri import parse_uri
from tabwm_fast.version import MADE_BY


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
        warn_of(contents.warnings())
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


def ledger_location(ledger: LedgerOrPath, filesystem: Any) -> Location:
    if isinstance(ledger, Ledger):
        return ledger._location
    # The tables' filesystem does not serve a plain path, nor a URI that names its own store.
    uri = parse_uri(ledger) if isinstance(ledger, str) else None
    return ledger_at(ledger, filesystem if uri and not (uri.credentials or uri.query) else None)
