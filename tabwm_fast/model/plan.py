"""A plan: which columns are marked, on which grids, within which limits. It holds no secret."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from typing import Any, Self, TypeVar

from tabwm_fast.errors import DamagedError, TabwmError, listed
from tabwm_fast.model.grid import MAX_PERIOD, MAX_WIDTH, MIN_WIDTH, Grid, rung_of
from tabwm_fast.model.key import decode_text
from tabwm_fast.model.shape import MAX_DECIMALS
from tabwm_fast.storage.output import save_document

FORMAT, VERSION = "tabwm-plan", 1
SCHEMES = ("ladder", "paper", "paper-raw")
MAX_PLAN_BYTES = 64 << 20
MAX_SPIKES = 128
# Saved plans hold this warning, and embedding knows it by these words.
TOO_SMALL = "the table is too small to give proof"


@dataclass(frozen=True)
class PlannedColumn:
    name: str
    max_move: float
    origin: float
    width: float
    period: int
    decimals: int | None
    minimum: float
    maximum: float
    spikes: tuple[float, ...]
    # What the column looked like: to know it under another name, and to notice drift.
    centre: float
    scale: float
    markable_share: float

    @property
    def grid(self) -> Grid:
        return Grid(self.origin, self.width, self.period)


@dataclass(frozen=True)
class SkippedColumn:
    name: str
    reason: str
    # The user asked for this column, so embedding without it would be a silent failure.
    named: bool = False


@dataclass(frozen=True)
class Plan:
    """Make one with `fit`."""

    scheme: str
    columns: tuple[PlannedColumn, ...]
    skipped: tuple[SkippedColumn, ...] = ()
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, "version": VERSION, **asdict(self)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan as JSON. It replaces an older plan, but no other kind of file."""
        text = json.dumps(self.to_dict(), indent=2) + "\n"
        save_document(path, text, replaces=f'"format": "{FORMAT}"')

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        try:
            with open(path, "rb") as file:
                return cls._parse(file.read(MAX_PLAN_BYTES + 1))
        except OSError as error:
            raise TabwmError(f"cannot read the plan {os.fspath(path)}: {error.strerror}") from None
        except DamagedError as error:
            raise TabwmError(f"cannot use the plan {os.fspath(path)}: {error}") from None

    @classmethod
    def _parse(cls, content: bytes) -> Self:
        if len(content) > MAX_PLAN_BYTES:
            raise _damaged(f"it is over the limit of {MAX_PLAN_BYTES >> 20} MiB")
        try:
            tree = json.loads(decode_text(content))
        except (ValueError, RecursionError):
            raise _damaged("it is not valid JSON") from None
        if not isinstance(tree, dict) or tree.get("format") != FORMAT:
            raise _damaged("it is not a tabwm plan")
        if _field(tree, "version", lambda v: type(v) is int and v > 0) > VERSION:
            raise DamagedError("it is from a newer version; upgrade tabwm-fast")
        scheme = _field(tree, "scheme", lambda value: value in SCHEMES)
        plan = cls(
            scheme,
            tuple(_record(PlannedColumn, item) for item in _field(tree, "columns", _list_of(dict))),
            tuple(_record(SkippedColumn, item) for item in _field(tree, "skipped", _list_of(dict))),
            tuple(_field(tree, "warnings", _list_of(str))),
        )
        if len({column.name for column in plan.columns}) < len(plan.columns):
            raise _damaged("it lists a column twice")
        for column in plan.columns:
            if not _is_consistent(column, scheme):
                raise _damaged(f"the numbers of column {column.name!r} contradict each other")
        return plan


def require_markable(plan: Plan) -> None:
    """Refuse a plan that would mark nothing, or would pass over a column that was asked for."""
    for column in plan.skipped:
        if column.named:
            raise TabwmError(f"column {column.name!r} cannot be marked: {column.reason}")
    if plan.columns:
        return
    helpable = [column for column in plan.skipped if "--" in column.reason]
    reasons = [f"{column.name!r}: {column.reason}" for column in (helpable or plan.skipped)[:3]]
    others = [column.name for column in helpable[3:]]
    advice = "" if helpable else "; --columns needs a numeric column whose values vary"
    raise TabwmError(
        f"nothing can be marked. {'. '.join(reasons) or 'The table has no columns'}{advice}"
        + (f". Run `tabwm plan` to see why for {listed(others, 3)}" if others else "")
    )


def _damaged(problem: str) -> DamagedError:
    return DamagedError(f"{problem}; restore it, or make a new one with `tabwm plan`")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= 1.7976931348623157e308


def _list_of(kind: type) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, list) and all(isinstance(v, kind) for v in value)


_CHECKS: dict[str, Callable[[Any], bool]] = {
    "name": lambda value: isinstance(value, str),
    "reason": lambda value: isinstance(value, str),
    "named": lambda value: isinstance(value, bool),
    "period": lambda value: type(value) is int and 1 <= value <= MAX_PERIOD,
    "decimals": lambda value: value is None or (type(value) is int and 0 <= value <= MAX_DECIMALS),
    "spikes": lambda v: isinstance(v, list) and len(v) <= MAX_SPIKES and all(map(_is_number, v)),
}
_Record = TypeVar("_Record", PlannedColumn, SkippedColumn)


def _field(tree: dict[str, Any], name: str, check: Callable[[Any], bool]) -> Any:
    if name not in tree or not check(tree[name]):
        raise _damaged(f"its field {name!r} is missing or out of range")
    return tree[name]


def _record(kind: type[_Record], tree: dict[str, Any]) -> _Record:
    values: dict[str, Any] = {}
    for name in (field.name for field in fields(kind)):
        value = _field(tree, name, _CHECKS.get(name, _is_number))
        values[name] = value if name in _CHECKS else float(value)
    if "spikes" in values:
        values["spikes"] = tuple(map(float, values["spikes"]))
    return kind(**values)


def _is_consistent(column: PlannedColumn, scheme: str) -> bool:
    points = 1.0 if column.decimals is None else column.width * 10**column.decimals
    first_point = 0.0 if column.decimals is None else column.origin * 10**column.decimals
    return (
        MIN_WIDTH <= column.width <= MAX_WIDTH
        and (scheme != "ladder" or rung_of(column.grid) is not None)
        and math.isfinite(points + first_point)
        and math.isclose(points, round(points))
        and column.width * 0.999 <= column.max_move
        and column.minimum <= column.maximum
        and column.scale >= 0
        and 0 <= column.markable_share <= 1
    )
