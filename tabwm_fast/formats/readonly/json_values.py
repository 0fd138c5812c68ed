"""Read JSON values from text that is too long to hold."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.readonly.kinds import REMARK
from tabwm_fast.formats.readonly.limits import Budget, LimitError

MOST_DEEP, _MOST_HELD, _AHEAD = 64, 256 << 20, 1 << 20
Path = tuple[str, ...]
_NOT_BLANK = re.compile(r"[^ \t\r\n\x1e\ufeff]")
_BETWEEN_VALUES = re.compile(f",|{REMARK}")
_decode = json.JSONDecoder(strict=False).raw_decode


def too_deep(budget: Budget) -> LimitError:
    return budget.exceeded(f"{MOST_DEEP} levels of JSON", "export its records as a flat table")


class Values:
    """The records of a long list go to `take`, one by one. None stands in for that list."""

    def __init__(
        self, chunks: Iterator[str], take: Callable[[Path, Any], None], budget: Budget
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

    def _value(self, path: Path, depth: int = 0) -> Any:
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

    def _list(self, path: Path, depth: int) -> list[Any] | None:
        items = []
        for _ in self._items("]"):
            if self.peek() == "{":
                held = self._position - self._held_from
                self._take(path, self._value(path, depth))
                self._held_from = self._position - held
            else:
                items.append(self._value(path, depth))
        return items or None

    def _object(self, path: Path, depth: int) -> dict[str, Any]:
        fields = {}
        for _ in self._items("}"):
            if self.peek() != '"' or (name := self._value(path), self.peek())[1] != ":":
                raise self._damaged()
            self._at += 1
            fields[name] = self._value((*path, name), depth)
        return fields
