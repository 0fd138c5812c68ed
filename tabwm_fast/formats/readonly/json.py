"""Find the tables in JSON of any size: records, lists of rows, and columns, however nested."""

import codecs
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, zip_longest
from typing import Any

from tabwm_fast.arrow.spool import SpooledTable
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.opening import JSON_COMMENT
from tabwm_fast.formats.readonly.limits import MOST_COLUMNS, LimitError, UnpackBudget

MOST_DEEP, _MOST_HELD, _AHEAD = 64, 256 << 20, 1 << 20
JsonPath = tuple[str, ...]
_NOT_BLANK = re.compile(r"[^ \t\r\n\x1e\ufeff]")
_BETWEEN_VALUES = re.compile(f",|{JSON_COMMENT}")
_decode = json.JSONDecoder(strict=False).raw_decode


def too_deep(budget: UnpackBudget) -> LimitError:
    return budget.exceeded(f"{MOST_DEEP} levels of JSON", "export its records as a flat table")


class JsonStream:
    """Parses JSON in bounded memory. A long list's records go to `take`, and it becomes None."""

    def __init__(
        self, chunks: Iterator[str], take: Callable[[JsonPath, Any], None], budget: UnpackBudget
    ) -> None:
        self._chunks, self._take, self._budget = chunks, take, budget
        self._text, self._at, self._passed, self._has_ended = "", 0, 0, False
        # The position in the file from which on the text is still held, as values.
        self._held_from = 0

    def __iter__(self) -> Iterator[Any]:
        """The values at the top."""
        while self.has_more():
            self._held_from = self._position
            yield self._value(())

    def has_more(self) -> bool:
        while self.peek() and (between := _BETWEEN_VALUES.match(self._text, self._at)):
            self._at, self._held_from = between.end(), self._position
        return bool(self.peek())

    @property
    def _position(self) -> int:
        return self._passed + self._at

    def _read_on(self, ahead: int) -> None:
        parts, size = [self._text[self._at :]], len(self._text) - self._at
        while size < 2 * ahead and not self._has_ended:
            parts.append(chunk := next(self._chunks, ""))
            size, self._has_ended = size + len(chunk), not chunk
        self._text, self._at, self._passed = "".join(parts), 0, self._position
        self._require_room(ahead)

    def _require_room(self, ahead: int = 0) -> None:
        if self._position + ahead - self._held_from > _MOST_HELD:
            raise self._budget.exceeded(
                f"{_MOST_HELD >> 20} MiB of JSON outside a list of records",
                "export it as records, or as JSON Lines",
            )

    def peek(self) -> str:
        """The next character that counts, or nothing at the end."""
        while True:
            if len(self._text) - self._at < _AHEAD and not self._has_ended:
                self._read_on(_AHEAD)
            found = _NOT_BLANK.search(self._text, self._at)
            self._at = found.start() if found else len(self._text)
            if self._has_ended or len(self._text) - self._at >= _AHEAD:
                return found[0] if found else ""

    def _damaged(self) -> DamagedError:
        fault = f"is damaged at character {self._position + 1:,}" if self.peek() else "is cut short"
        return DamagedError(f"its JSON {fault}; mend it, or get the whole file")

    def _value(self, path: JsonPath, depth: int = 0) -> Any:
        mark = self.peek()
        while True:
            try:
                value, self._at = _decode(self._text, self._at)
            except RecursionError:
                raise too_deep(self._budget) from None
            except ValueError:
                if mark in ("[", "{"):
                    break
                if mark != '"' or self._has_ended:
                    raise self._damaged() from None
                self._read_on(len(self._text) - self._at)
            else:
                if mark == '"':
                    self._require_room()
                return value
        # It goes on past the text at hand, or is damaged. Either way, take it part by part.
        if depth >= MOST_DEEP:
            raise too_deep(self._budget)
        return self._list(path, depth + 1) if mark == "[" else self._object(path, depth + 1)

    def _items(self, closing: str) -> Iterator[None]:
        self._at += 1
        while self.peek() != closing:
            yield
            if (mark := self.peek()) not in (",", closing):
                raise self._damaged()
            self._at += mark == ","
        self._at += 1

    def _list(self, path: JsonPath, depth: int) -> list[Any] | None:
        items = []
        for _ in self._items("]"):
            if self.peek() == "{":
                held = self._position - self._held_from
                self._take(path, self._value(path, depth))
                self._held_from = self._position - held
            else:
                items.append(self._value(path, depth))
        return items or None

    def _object(self, path: JsonPath, depth: int) -> dict[str, Any]:
        fields = {}
        for _ in self._items("}"):
            name = self._value(path) if self.peek() == '"' else None
            if name is None or self.peek() != ":":
                raise self._damaged()
            self._at += 1
            fields[name] = self._value((*path, name), depth)
        return fields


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

    def __init__(self, new_spool: Callable[[], SpooledTable], budget: UnpackBudget) -> None:
        self._new_spool, self._budget, self._cells = new_spool, budget, 0
        self._held: dict[JsonPath, tuple[dict[str, Any], list[Record]]] = {}
        self.spools: dict[JsonPath, SpooledTable] = {}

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

    def _flattened(self, path: JsonPath, record: Record, within: JsonPath, flat: Record) -> None:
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

    def record(self, path: JsonPath, record: Record) -> None:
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

    def rows(self, path: JsonPath, items: Iterable[Any], names: Sequence[str] = ()) -> None:
        for at, item in enumerate(items):
            if not (at or names) and _is_header(item):
                names = item
            elif isinstance(item, list):
                self.record(path, _named(item, names))
            else:
                self.record(path, item if isinstance(item, dict) else {"0": item})

    def _lists(self, path: JsonPath, lists: dict[str, list[Any]]) -> None:
        """Lists of plain values are the columns of one table. Each other list is a table."""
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

    def document(self, path: JsonPath, value: Any) -> None:
        """Add a file's only top-level value. Unlike a record's, its objects may be tables."""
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
        keys_label_rows = len(keys) >= _MANY and (all(map(str.isdigit, keys)) or not has_rows)
        if is_full and is_flat and keys_label_rows:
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
    new_spool: Callable[[], SpooledTable],
    budget: UnpackBudget,
) -> tuple[dict[str, SpooledTable], DamagedError | None]:
    """The tables, as far as they can be read; and the error at which reading stopped, if any."""
    tables, fault = _Tables(new_spool, budget), None
    values = JsonStream(_text_of(read, encoding), tables.record, budget)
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
