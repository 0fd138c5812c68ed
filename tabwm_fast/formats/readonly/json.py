"""Find the tables in JSON: records, lists of rows, and columns, wherever they are nested."""

import codecs
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, zip_longest
from typing import Any

from tabwm_fast.arrow.spool import Spool
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.readonly.json_values import MOST_DEEP, Path, Values, too_deep
from tabwm_fast.formats.readonly.limits import MOST_COLUMNS, Budget

_CELLS_AT_ONCE, _CHUNK_BYTES = 1 << 18, 1 << 20
# An object with this many objects in it lists them by their keys, as pandas does.
_MANY = 8
_NESTED = frozenset((dict, list))
Record = dict[str, Any]


def _names_of(candidate: Any) -> list[str] | None:
    """A list of names, or of objects that describe columns."""
    if not (isinstance(candidate, list) and candidate):
        return None
    names = [each.get("name") if isinstance(each, dict) else each for each in candidate]
    return list(map(str, names)) if all(isinstance(n, str | int) for n in names) else None


def _is_header(row: Any) -> bool:
    return isinstance(row, list) and all(
        isinstance(cell, str) and not cell.lstrip("-").replace(".", "").isdigit() for cell in row
    )


def _named(row: Sequence[Any], names: Sequence[str]) -> Record:
    return dict(zip(chain(names, map(str, range(len(names), len(row)))), row, strict=False))


class _Tables:
    """A table's name is the path to its list. Objects within a record give dotted names."""

    def __init__(self, new_spool: Callable[[], Spool], budget: Budget) -> None:
        self._new_spool, self._budget, self._cells = new_spool, budget, 0
        self._held: dict[Path, tuple[dict[str, Any], list[Record]]] = {}
        self.spools: dict[Path, Spool] = {}

    def flush(self) -> None:
        for path, (names, rows) in self._held.items():
            if path not in self.spools:
                self._budget.count_tables()
                self.spools[path] = self._new_spool()
            self.spools[path].add_objects({n: [row.get(n) for row in rows] for n in names})
            if len(self.spools[path].columns) > MOST_COLUMNS:
                raise self._budget.exceeded(
                    f"{MOST_COLUMNS:,} columns in one table", "export its records as a flat table"
                )
        self._held, self._cells = {}, 0

    def _flattened(self, path: Path, record: Record, within: Path, flat: Record) -> None:
        if len(path) + len(within) > MOST_DEEP:
            raise too_deep(self._budget)
        lists = {}
        for name, value in record.items():
            if type(value) is dict:
                self._flattened(path, value, (*within, name), flat)
            elif type(value) is list:
                lists[name] = value
            else:
                flat[".".join((*within, name))] = value
        if lists:
            self._lists((*path, *within), lists)

    def record(self, path: Path, record: Record) -> None:
        if not _NESTED.isdisjoint(map(type, record.values())):
            flat: Record = {}
            self._flattened(path, record, (), flat)
            record = flat
        if record:
            names, rows = self._held.setdefault(path, ({}, []))
            self._cells -= len(names) * len(rows)
            names.update(record)
            rows.append(record)
            self._cells += len(names) * len(rows)
            if self._cells >= _CELLS_AT_ONCE:
                self.flush()

    def rows(self, path: Path, items: Iterable[Any], names: Sequence[str] = ()) -> None:
        for at, item in enumerate(items):
            if not (at or names) and _is_header(item):
                names = item
            elif isinstance(item, list):
                self.record(path, _named(item, names))
            else:
                self.record(path, item if isinstance(item, dict) else {"0": item})

    def _lists(self, path: Path, lists: dict[str, list[Any]]) -> None:
        """Those with plain values are the columns of one table. Each other is a table."""
        columns = {}
        for name, items in lists.items():
            if _NESTED.isdisjoint(map(type, items)):
                columns[name] = items
                continue
            width = len(items[0]) if isinstance(items[0], list) else 0
            rivals = chain([lists.get("columns")], lists.values()) if width else ()
            fitting = (_names_of(each) for each in rivals if each and len(each) == width)
            self.rows((*path, name), items, next(filter(None, fitting), ()))
        for row in zip_longest(*columns.values()):
            self.record((*path, "[]"), dict(zip(columns, row, strict=True)))

    def document(self, path: Path, value: Any) -> None:
        """A file's only value. Its objects may be tables, which those of a record are not."""
        if not isinstance(value, dict):
            self.rows(path, value if isinstance(value, list) else [])
            return
        if len(path) > MOST_DEEP:
            raise too_deep(self._budget)
        inner = {name: each for name, each in value.items() if isinstance(each, dict)}
        keys = dict.fromkeys(chain.from_iterable(inner.values()))
        is_full = 2 * sum(map(len, inner.values())) > len(keys) * len(inner)
        is_flat = all(_NESTED.isdisjoint(map(type, each.values())) for each in inner.values())
        has_rows = len(inner) > len(keys) or all(map(str.isdigit, inner))
        if (
            is_full
            and is_flat
            and len(keys) >= _MANY
            and (all(map(str.isdigit, keys)) or not has_rows)
        ):
            labelled = ({"index": k} | {n: c.get(k) for n, c in inner.items()} for k in keys)
            self.rows(path, labelled)
        elif len(inner) >= _MANY and (is_flat or len(inner) > len(keys)):
            self.rows(path, ({"index": name} | each for name, each in inner.items()))
        else:
            for name, each in inner.items():
                self.document((*path, name), each)
        self.record(path, {name: each for name, each in value.items() if name not in inner})


def _text_of(read: Callable[[int], bytes], encoding: str | None) -> Iterator[str]:
    """Stray bytes can only be in text, where they do no harm."""
    first = read(_CHUNK_BYTES)
    own = json.detect_encoding(first)
    chunks = chain([first], iter(partial(read, _CHUNK_BYTES), b""))
    return codecs.iterdecode(chunks, encoding if encoding and own == "utf-8" else own, "replace")


def json_tables(
    read: Callable[[int], bytes],
    encoding: str | None,
    new_spool: Callable[[], Spool],
    budget: Budget,
) -> tuple[dict[str, Spool], DamagedError | None]:
    """Also returns the fault at which reading stopped. What comes before it is kept."""
    tables, fault = _Tables(new_spool, budget), None
    values = Values(_text_of(read, encoding), tables.record, budget)
    try:
        first = next(each := iter(values), None)
        if values.has_more():
            tables.rows((), _spread(chain([first], each)))
        else:
            tables.document((), first)
    except DamagedError as error:
        fault = error
    tables.flush()
    return {".".join(path): spool for path, spool in tables.spools.items()}, fault


def _spread(lines: Iterable[Any]) -> Iterator[Any]:
    """A line may be a row, or a whole page of records."""
    for line in lines:
        is_page = isinstance(line, list) and line and isinstance(line[0], dict)
        yield from line if is_page else [line]
