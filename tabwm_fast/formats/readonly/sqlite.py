"""The tables of a SQLite file. Views and virtual tables run a stranger's code, and are not read."""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from tabwm_fast.arrow.spool import Spool
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.readonly.limits import Budget

_CELLS_AT_ONCE = 1 << 18
# A damaged row may claim any size, and a complaint may quote bytes that are not text.
_FAULTS = (sqlite3.Error, MemoryError, UnicodeError)
_TABLES = (
    "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0"
    r" AND name NOT LIKE 'sqlite\_%' ESCAPE '\'"
)
# Columns that are worked out as they are read are code, too.
_STORED_COLUMNS = "SELECT name FROM pragma_table_xinfo(?) WHERE hidden IN (0, 3)"


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _connect(path: str, has_logs: bool) -> sqlite3.Connection:
    if has_logs:
        return sqlite3.connect(path)
    return sqlite3.connect(f"{Path(path).absolute().as_uri()}?mode=ro&immutable=1", uri=True)


def _copy(database: sqlite3.Connection, table: str, spool: Spool, budget: Budget) -> None:
    names = [name for (name,) in database.execute(_STORED_COLUMNS, [table])]
    found = database.execute(f"SELECT {', '.join(map(quoted, names))} FROM {quoted(table)}")
    while rows := found.fetchmany(max(1, _CELLS_AT_ONCE // len(names))):
        # Pages that point at each other would give rows without end.
        budget.spend(len(rows) * len(names))
        spool.add_objects(dict(zip(names, zip(*rows, strict=True), strict=True)))


def sqlite_tables(
    path: str, has_logs: bool, new_spool: Callable[[], Spool], budget: Budget
) -> tuple[dict[str, Spool], DamagedError | None]:
    """Also returns the first fault. What could be read is kept.

    A file that `has_logs` must be a copy, since SQLite moves their rows into it.
    """
    tables: dict[str, Spool] = {}
    faults = []
    try:
        with closing(_connect(path, has_logs)) as database:
            database.text_factory = lambda text: text.decode(errors="replace")
            names = [name for (name,) in database.execute(_TABLES)]
            # Only now: loading the schema runs nothing, but would fail on an index that uses JSON.
            database.execute("PRAGMA trusted_schema = OFF")
            budget.count_tables(len(names))
            for name in names:
                try:
                    _copy(database, name, tables.setdefault(name, new_spool()), budget)
                except _FAULTS as error:
                    faults.append(f"{str(error) or 'a row is too large'}, in the table {name!r}")
    except _FAULTS as error:
        faults.append(str(error) or "its schema is too large")
    if not faults:
        return tables, None
    return tables, DamagedError(f"SQLite says: {faults[0]}; copy the whole file again")
