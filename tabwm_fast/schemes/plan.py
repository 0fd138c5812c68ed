"""A plan: which columns are marked, and within which limits; and its file.

Only a plan of the rows scheme holds a secret: its salt. An export's plan has one for each table.
"""

import json
import math
import os
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import compress
from typing import Any, Literal, NamedTuple, Self, TypeVar, get_args

from tabwm_fast.display import Summarised
from tabwm_fast.errors import (
    DamagedError,
    NewerVersionError,
    TabwmError,
    counted,
    listed,
    naming_table,
)
from tabwm_fast.model.csv_options import CsvOptions, options_from_json, stated_options
from tabwm_fast.model.grid import MAX_PERIOD, Grid
from tabwm_fast.model.json_checks import Check, is_number, list_of, whole_between
from tabwm_fast.model.key import decode_text, fold
from tabwm_fast.model.names import ExportIndex, split_names
from tabwm_fast.model.source import DOUBLE, Column, NumberType
from tabwm_fast.model.step import MAX_DECIMALS, Step
from tabwm_fast.schemes import DEFAULT_SCHEME, SCHEMES, scheme_named, unusual_scheme
from tabwm_fast.storage.input import content_of
from tabwm_fast.storage.location import explain_errors, locate
from tabwm_fast.storage.output import save_document
from tabwm_fast.storage.uri import parse_uri, shown_as
from tabwm_kernels.method.rule import EXACT

FORMAT, VERSION = "tabwm-plan", 3
SIGNATURE = f'"format": "{FORMAT}"'
MAX_PLAN_BYTES = 64 << 20
MAX_SPIKES = 128
SALT_BYTES, MOST_ANCHORS, MOST_PAIRS, MAX_RATE = 16, 3, 1024, 0.5
_SALT = re.compile(f"[0-9a-f]{{{2 * SALT_BYTES}}}")
# Of the surrogates in a label, only U+DC80 to U+DCFF stand for bytes that are not UTF-8.
_NO_BYTE = re.compile("[\ud800-\udc7f\udd00-\udfff]")
_SINCE_VERSION_2 = ("floor", "tick", "phase", "kept_steps", "group", "advice")
# These are written only where they are set.
_RARE_SINCE_VERSION_3 = {
    "bands": (),
    "codes": (),
    "codes_beyond": None,
    "widened": False,
    "printed_decimals": None,
    "series": None,
    "series_within": (),
    "position": None,
    "holds_times": False,
    "pairs": (),
    "table": None,
}
_RARE = {"digits": None, "optional": False, "skimmed": False, **_RARE_SINCE_VERSION_3}
MAX_DIGITS = 15
KEEP_ROWS_MARK = (
    "to keep the same marks in the other columns, put the column back, if only with nulls; or else"
    " fit a new plan"
)
_MOST_KEPT_STEPS, MOST_BANDS = 24, 16
# The last is for groups of which some rise and others fall.
Direction = Literal["rises", "falls", "rises or falls"]


@dataclass(frozen=True)
class Band:
    """Narrower bins, for the values above this floor and up to that of the band before."""

    floor: float
    max_move: float
    origin: float
    width: float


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
    # Version 2. The defaults give version 1's values, and serve its pickles.
    floor: float = 0.0
    tick: int = 1
    phase: int = 0
    kept_steps: tuple[Step, ...] = ()
    group: int | None = None
    # The most significant digits that a value has, where that is what limits them.
    digits: int | None = None
    # Some files of the dataset lack the column, or hold it without fractions.
    optional: bool = False
    # The range comes from a sample, so a value beyond it moves only towards it.
    skimmed: bool = False
    # Version 3. Bands for the values under the floor, from the largest down.
    bands: tuple[Band, ...] = ()
    # The spikes that are codes; and a range beyond which any whole number is taken for one.
    codes: tuple[float, ...] = ()
    codes_beyond: tuple[float, float] | None = None
    # Its doubles passed through float32, and perhaps were printed. So are the new ones.
    widened: bool = False
    printed_decimals: int | None = None
    # It is squeezed because it only goes one way, in the table or in other columns' groups.
    series: Direction | None = None
    series_within: tuple[str, ...] = ()
    # For a carrier of the rows scheme: its place in the table, to know it under another name.
    position: int | None = None
    # It holds dates or times, and its numbers are seconds since 1970; or labels, in these pairs.
    holds_times: bool = False
    pairs: tuple[tuple[str, str], ...] = ()
    # In an export's plan: the table that it is in.
    table: str | None = None
    # Only `split_bands` sets this: no move starts or ends above this size. It is not saved.
    ceiling: float = field(default=math.inf, compare=False, repr=False)

    @property
    def step(self) -> Step | None:
        return None if self.decimals is None else Step(self.decimals, self.tick, self.phase)

    @property
    def grid(self) -> Grid:
        return Grid(self.origin, self.width, self.period)

    def rounded_as(self, stored: NumberType) -> NumberType:
        """Doubles that passed through float32 are rounded as that type is."""
        if self.widened and stored.kind == DOUBLE.kind:
            return stored._replace(is_widened=True)
        return stored


# A column that was "excluded later" was not there when the plan was fitted.
SkipCode = Literal[
    "unnamed", "nested and unnamed", "over budget", "not numeric", "excluded later", "other"
]


class SkipCause(NamedTuple):
    """A skipped column's reason, without its remedy; and which option would admit the column."""

    problem: str
    code: SkipCode = "other"


@dataclass(frozen=True)
class SkippedColumn:
    name: str
    reason: str
    # The user asked for this column, so embedding without it would be a silent failure.
    named: bool = False
    # It is saved from version 3 on. Read it with `cause_of`.
    cause: SkipCause | None = field(default=None, compare=False, repr=False)
    table: str | None = None


CellKind = Literal["number", "time", "text"]


@dataclass(frozen=True)
class Anchor:
    """The columns whose values choose a row."""

    columns: tuple[str, ...]
    # As shares of the rows: its different values, and its nulls.
    distinct_share: float
    null_share: float
    # To know its first column under another name: its place, kind, and usual size or length.
    position: int
    kind: CellKind
    size: float


@dataclass(frozen=True)
class RowRules:
    """Which rows the rows scheme chooses, and whether it leaves them out or changes a cell."""

    anchors: tuple[Anchor, ...]
    rate: float
    drop_rows: bool
    salt: bytes = field(repr=False)

    @property
    def anchor_columns(self) -> list[str]:
        """The columns of all the anchors, each once."""
        return list(dict.fromkeys(name for anchor in self.anchors for name in anchor.columns))


@dataclass(frozen=True)
class CopiedTable:
    """Why a table of an export is copied as it is."""

    reason: str
    # Its rows when it was planned, if more of them could change that.
    rows: int | None = None


ProofOutlook = Literal["likely", "doubtful", "hopeless"]


@dataclass(frozen=True)
class Plan(Summarised):
    """Which columns to mark, and how far their values may move. Make one with `fit`.

    Print it to see what will change. It holds no key. Only a plan of the rows scheme is secret,
    and so are its file, its `to_dict` and its pickle.

    Attributes
    ----------
    scheme : str
        ``"ladder"``, ``"rows"``, ``"paper"`` or ``"paper-raw"``.
    columns : tuple
        The columns to mark. Each has a `name`, a `max_move` in its own units, and in the plan of
        several tables its `table`.
    skipped : tuple
        The columns that stay as they are. Each has a `name` and a `reason`.
    warnings : tuple of str
        What to check before marking.
    advice : tuple of str or None
        If marking would be refused: options of the command that would work instead.
    version : int
        The version of the plan's format.
    row_rules : object or None
        For the rows scheme: its `anchors`, `rate` and `drop_rows`.
    tables : dict of str to Plan, or None
        For a folder of several tables: the plan of each, by its name.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> plan = tw.fit(table)
    >>> plan.save("plan.json")
    >>> tw.Plan.load("plan.json") == tw.Plan.from_dict(plan.to_dict()) == plan
    True
    >>> [column.name for column in plan.without("1").columns]
    ['0', '2']
    """

    scheme: str
    columns: tuple[PlannedColumn, ...]
    skipped: tuple[SkippedColumn, ...] = ()
    warnings: tuple[str, ...] = ()
    # Where embedding would be refused: options of the command that would work instead.
    advice: tuple[str, ...] | None = None
    version: int = 1
    # Whether the table is large enough to give proof. It is saved from version 3 on. Read it with
    # `outlook_of`.
    outlook: ProofOutlook | None = field(default=None, compare=False, repr=False)
    # Only under the rows scheme, where `columns` are the carriers. It makes the plan a secret.
    row_rules: RowRules | None = None
    # Where the outlook is poor: options that would give proof. It is not saved.
    stronger: tuple[str, ...] | None = field(default=None, compare=False, repr=False)
    # Where embedding is refused: a sentence on the scheme that `advice` does not use. Not saved.
    other_scheme: str | None = field(default=None, compare=False, repr=False)
    # For an export: each table's own plan, by its name. `columns` and `skipped` list all of theirs.
    tables: "dict[str, Plan] | None" = field(default=None, hash=False, repr=False)
    # For one of those tables that is not marked. Its `advice` has options for the whole export.
    copied: CopiedTable | None = None
    # The options for CSV that it was fitted with, if any.
    csv: CsvOptions | None = field(default=None, compare=False, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Convert it to plain values, for JSON.

        Returns
        -------
        dict
            What `save` writes and ``tabwm plan --json`` prints.
        """
        version = max([self.version, *map(_version_needed, self.columns)])
        # Salts come near the start, where `holds_a_salt` looks.
        tree: dict[str, Any] = {
            "format": FORMAT,
            "version": version,
            **_optional_parts(self),
            "scheme": self.scheme,
            "columns": tuple(map(asdict, self.columns)),
            "skipped": tuple(map(asdict, self.skipped)),
            "warnings": self.warnings,
            "advice": self.advice,
        }
        for column in tree["columns"]:
            del column["ceiling"]
            for name, default in _RARE.items():
                if column[name] == default or (version < 3 and name in _RARE_SINCE_VERSION_3):
                    del column[name]
        for column in tree["skipped"]:
            del column["cause"]
            if column["table"] is None:
                del column["table"]
        if version == 1:
            for part in (tree, *tree["columns"]):
                for name in _SINCE_VERSION_2:
                    part.pop(name, None)
        elif version >= 3:
            tree["outlook"] = outlook_of(self)
            if self.csv:
                tree["csv"] = stated_options(self.csv)
            for entry, skipped in zip(tree["skipped"], self.skipped, strict=True):
                entry |= cause_of(skipped)._asdict()
        return tree

    @classmethod
    def from_dict(cls, tree: Mapping[str, Any]) -> Self:
        """Make a plan from plain values.

        Parameters
        ----------
        tree : dict
            What `to_dict` returned, or the parsed JSON of a saved plan.

        Returns
        -------
        Plan
            It marks just as the one that it came from.

        Raises
        ------
        TabwmError
            If a field is missing or out of range, or the plan is from a later release.
        """
        if not isinstance(tree, Mapping):
            raise TabwmError(
                f"a plan is made from a dictionary, not a {type(tree).__name__}; for a file use"
                " Plan.load(path), and for JSON text json.loads(text)"
            )
        try:
            # JSON's round trip turns tuples into lists, so one set of checks serves files too.
            return cls(**vars(plan_from_json(json.loads(json.dumps(dict(tree))))))
        except (TypeError, ValueError, RecursionError):
            problem = "it holds a value that JSON cannot; give what Plan.to_dict() returned"
        except DamagedError as error:
            problem = str(error)
        raise TabwmError(f"cannot use the plan: {problem}")

    def __repr__(self) -> str:
        if self.tables:
            return (
                f"<Plan: marks {len(marked_tables(self))} of {counted(len(self.tables), 'table')}>"
            )
        marks = listed((column.name for column in self.columns), 3) or "no column"
        if self.row_rules and self.row_rules.drop_rows:
            marks = "by leaving rows out"
        return f"<Plan: marks {marks}{unusual_scheme(self.scheme)}>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan as JSON. Only you can read the file of a plan that is secret.

        Parameters
        ----------
        path : path
            A file or a URI. An older plan there is replaced.

        Raises
        ------
        TabwmError
            If another kind of file is there, or the file cannot be written.
        """
        save_document(path, json_text(self.to_dict()), SIGNATURE, private=is_secret(self))

    def without(self, *columns: str) -> "Plan":
        """Leave some columns alone, as for a table that has lost or gained one.

        Parameters
        ----------
        *columns : str
            Names or patterns. In the plan of several tables, also ``"TABLE.COLUMN"``.

        Returns
        -------
        Plan
            A new plan, which gives the other columns the very same marks.

        Raises
        ------
        TabwmError
            If the other columns' marks depend on one of these.
        """
        return plan_without(self, columns)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved plan, from this release or any earlier one.

        Parameters
        ----------
        path : path
            A file or a URI.

        Returns
        -------
        Plan
            It marks just as it did when it was saved.

        Raises
        ------
        TabwmError
            If the file cannot be read, is damaged, or is from a later release.
        """
        text = os.fsdecode(path)
        with explain_errors(f"cannot read the plan {shown_as(text)}"):
            if parse_uri(text):
                content = content_of(locate(text), MAX_PLAN_BYTES + 1)
            else:  # pyarrow cannot open a pipe, such as a shell's <(...).
                with open(path, "rb") as file:
                    content = file.read(MAX_PLAN_BYTES + 1)
        try:
            return cls(**vars(plan_from_json(parsed_json(content))))
        except DamagedError as error:
            raise TabwmError(f"cannot use the plan {shown_as(text)}: {error}") from None


def _optional_parts(plan: Plan) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    if rules := plan.row_rules:
        tree["row_rules"] = {"salt": "", **asdict(rules)} | {"salt": rules.salt.hex()}
    if plan.copied:
        tree["copied"] = asdict(plan.copied)
    if plan.tables:
        tree["tables"] = [
            {
                "name": name,
                **_optional_parts(own),
                "scheme": own.scheme,
                "warnings": own.warnings,
                "advice": own.advice,
                "outlook": outlook_of(own),
            }
            for name, own in plan.tables.items()
        ]
    return tree


def every_column(plan: Plan) -> list[PlannedColumn | SkippedColumn]:
    return [*plan.columns, *plan.skipped]


def table_plans(plan: Plan) -> dict[str, Plan]:
    """The plan of each table, by its name. An only table has an empty name."""
    return plan.tables or {"": plan}


def marked_tables(plan: Plan) -> dict[str, Plan]:
    return {name: own for name, own in table_plans(plan).items() if not own.copied}


def with_tables(export: Plan, tables: Mapping[str, Plan]) -> Plan:
    """An export's plan with these plans for its tables, and with all their columns."""
    named = {
        name: replace(
            own,
            columns=tuple(replace(column, table=name) for column in own.columns),
            skipped=tuple(replace(column, table=name) for column in own.skipped),
        )
        for name, own in tables.items()
    }
    columns = tuple(column for own in named.values() for column in own.columns)
    skipped = tuple(column for own in named.values() for column in own.skipped)
    return replace(export, columns=columns, skipped=skipped, tables=named)


def with_csv_options(plan: Plan, options: CsvOptions | None) -> Plan:
    """The plan, with a record of those options that the user stated."""
    if not (options and (stated := stated_options(options))):
        return plan
    tables = plan.tables and {n: with_csv_options(own, options) for n, own in plan.tables.items()}
    return replace(plan, csv=CsvOptions(**stated), tables=tables)


def is_secret(plan: Plan) -> bool:
    return any(own.row_rules for own in table_plans(plan).values())


def without_salt(plan: Plan) -> dict[str, Any]:
    """The plan as it may be shown in a log."""
    tree = plan.to_dict()
    for part in (tree, *tree.get("tables", ())):
        part.get("row_rules", {}).pop("salt", None)
    return tree


def _barriers_of(columns: Iterable[PlannedColumn]) -> set[float]:
    return {value for c in columns for value in (c.minimum, c.maximum, *c.spikes)}


def with_barriers(column: PlannedColumn, others: Iterable[PlannedColumn]) -> PlannedColumn | None:
    """A bound column that gets the same map as if the others were in its group too.

    No move crosses an extreme or a spike of any member, so theirs become spikes of its own. None if
    they are too many.
    """
    added = _barriers_of(others) - {column.minimum, column.maximum}
    spikes = tuple(sorted({*column.spikes, *added}))
    return replace(column, spikes=spikes) if len(spikes) <= MAX_SPIKES else None


def _excluded(name: str, code: SkipCode) -> SkippedColumn:
    return SkippedColumn(name, "excluded", cause=SkipCause("excluded", code))


def _table_without(plan: Plan, name: str) -> Plan:
    if plan.row_rules and name in (*(c.name for c in plan.columns), *plan.row_rules.anchor_columns):
        raise TabwmError(
            f"without {name!r}, other cells would carry the mark by rows; {KEEP_ROWS_MARK}"
        )
    if not (gone := [column for column in plan.columns if column.name == name]):
        is_known = any(column.name == name for column in plan.skipped)
        added = () if is_known else (_excluded(name, "excluded later"),)
        return replace(plan, skipped=plan.skipped + added)
    kept = [column for column in plan.columns if column.name != name]
    if bound := [at for at, c in enumerate(kept) if c.group == gone[0].group is not None]:
        heirs = ((at, with_barriers(kept[at], gone)) for at in bound)
        if not (heir := next(((at, column) for at, column in heirs if column), None)):
            raise TabwmError(f"the columns that move with {name!r} need it; fit a new plan")
        kept[heir[0]] = heir[1]
    skipped = *plan.skipped, _excluded(name, "other")
    copied = None if kept else CopiedTable("its planned columns were excluded")
    return replace(plan, columns=tuple(kept), skipped=skipped, copied=copied)


def plan_without(plan: Plan, names: Iterable[str]) -> Plan:
    tables = dict(table_plans(plan))
    known = {
        table: [Column(column.name, "", None) for column in every_column(own)]
        for table, own in tables.items()
    }
    index = ExportIndex(known)
    for name in split_names(list(names), index):
        for table, column in index.resolve(name) or [index.unknown_column(name)]:
            with naming_table(table):
                tables[table] = _table_without(tables[table], column)
    return with_tables(plan, tables) if plan.tables else replace(tables[""], copied=None)


def holds_a_salt(content: bytes) -> bool:
    """Whether this is a plan of the rows scheme, or a ledger with one."""
    return bool(re.search(rb'"row_rules":\s*\{[^{}]*"salt"', content.replace(b"\0", b"")))


# Versions 1 and 2 of the file hold sentences, but no codes. These two functions work out a loaded
# plan's codes from the sentences as those versions wrote them. Any later plan has its own.
def cause_of(column: SkippedColumn) -> SkipCause:
    if column.cause:
        return column.cause
    problem = column.reason.split("; ")[0]
    if "--columns" not in column.reason:
        return SkipCause(problem, "over budget" if "--" in column.reason else "other")
    is_nested = "its floats lie inside a list or a struct" in column.reason
    return SkipCause(problem, "nested and unnamed" if is_nested else "unnamed")


def outlook_of(plan: Plan) -> ProofOutlook:
    if plan.outlook:
        return plan.outlook
    if any(text.startswith("the table is too small to give proof") for text in plan.warnings):
        return "hopeless"
    if any(text.startswith("the table may be too small to give proof") for text in plan.warnings):
        return "doubtful"
    return "likely"


def parsed_json(content: bytes) -> object:
    if len(content) > MAX_PLAN_BYTES:
        raise _damaged(f"it is over the limit of {MAX_PLAN_BYTES >> 20} MiB")
    try:
        return json.loads(decode_text(content))
    except (ValueError, RecursionError):
        raise _damaged("it is not valid JSON") from None


def plan_from_json(tree: object) -> Plan:
    """Check parsed JSON, and make a plan of it. Raises a DamagedError."""
    if not isinstance(tree, dict) or tree.get("format") != FORMAT:
        raise _damaged("it is not a tabwm plan")
    if (version := _field(tree, "version", whole_between(1, math.inf))) > VERSION:
        raise NewerVersionError("it is from a newer version; upgrade tabwm-fast")
    columns, skipped = (_field(tree, name, list_of(dict)) for name in ("columns", "skipped"))
    plan = replace(
        _without_columns(tree, version),
        columns=tuple(_record(PlannedColumn, item, version) for item in columns),
        skipped=tuple(_skipped_column(item, version) for item in skipped),
    )
    if version >= 3 and "tables" in tree:
        plan = replace(plan, tables=_tables_of(plan, _field(tree, "tables", list_of(dict))))
    for own in table_plans(plan).values():
        if len({column.name for column in own.columns}) < len(own.columns):
            raise _damaged("it lists a column twice")
        if own.copied and (own.columns or own.row_rules):
            raise _damaged("it both marks a table and copies it")
        if fault := scheme_named(own.scheme).plan_fault(own):
            raise _damaged(fault)
    if version >= 3 and "csv" in tree:
        if (options := options_from_json(tree["csv"])) is None:
            raise _damaged("its field 'csv' is out of range")
        plan = with_csv_options(plan, options)
    return plan


def _without_columns(tree: dict[str, Any], version: int) -> Plan:
    """From a plan's file, or from the entry for one of its tables."""
    scheme = _field(tree, "scheme", lambda value: value in list(SCHEMES))
    advice = None if version == 1 else _field(tree, "advice", _CHECKS["advice"])
    warnings = tuple(_field(tree, "warnings", list_of(str)))
    plan = Plan(scheme, (), (), warnings, None if advice is None else tuple(advice), version)
    if version < 3:
        return plan
    plan = replace(plan, outlook=_field(tree, "outlook", _CHECKS["outlook"]))
    if "row_rules" in tree:
        plan = replace(plan, row_rules=_row_rules(tree["row_rules"]))
    if "copied" in tree:
        copied = _field(tree, "copied", lambda value: isinstance(value, dict))
        plan = replace(plan, copied=_record(CopiedTable, copied, version))
    return plan


def _tables_of(export: Plan, entries: list[dict[str, Any]]) -> dict[str, Plan]:
    names = [_field(entry, "name", _CHECKS["table"]) for entry in entries]
    used = {column.table for column in every_column(export)}
    if not names or len(set(names)) < len(names) or used - set(names) or export.row_rules:
        raise _damaged("its tables and its columns contradict each other")
    return {
        name: replace(
            _without_columns(entry, export.version),
            columns=tuple(column for column in export.columns if column.table == name),
            skipped=tuple(column for column in export.skipped if column.table == name),
        )
        for name, entry in zip(names, entries, strict=True)
    }


def json_text(tree: object) -> str:
    """The text of a plan's file."""
    return json.dumps(tree, indent=2) + "\n"


def fits_version_1(column: PlannedColumn) -> bool:
    has_tick = (column.tick, column.phase) != (1, 0)
    has_rules = column.floor or has_tick or column.kept_steps or column.digits or column.skimmed
    return not has_rules and column.group is None


def _version_needed(column: PlannedColumn) -> int:
    if column.bands or column.widened:
        return 3
    return 1 if fits_version_1(column) and not column.optional else 2


def split_bands(column: PlannedColumn) -> list[PlannedColumn]:
    """The column as several without bands: one for its large values, and one for each band."""
    if not column.bands:
        return [column]
    parts = [replace(column, bands=())]
    for band in column.bands:
        parts.append(replace(parts[0], **vars(band), ceiling=parts[-1].floor))
    return parts


def with_bands_split(plan: Plan) -> Plan:
    """A plan to search with, which has each name on the grid of each of its bands."""
    if not any(column.bands for column in plan.columns):
        return plan
    return replace(plan, columns=tuple(part for c in plan.columns for part in split_bands(c)))


def describe_series(direction: Direction, within: Sequence[str]) -> str:
    groups = f" within each {' and '.join(map(repr, within))}" if within else ""
    return f"a series that {direction}{groups}"


def name_of_bits(column: PlannedColumn) -> str | None:
    """The folded name that its green bits derive from; None for those that bound columns share."""
    return fold(column.name) if column.group is None else None


def groups_of(plan: Plan) -> list[list[PlannedColumn]]:
    """The bound columns, group by group."""
    groups: dict[int, list[PlannedColumn]] = {}
    for column in plan.columns:
        if column.group is not None:
            groups.setdefault(column.group, []).append(column)
    return list(groups.values())


def merge_plans(plans: Sequence[Plan]) -> Plan:
    """One plan to search with, which has each name on each grid that any of these gives it."""
    # Plans from a `SearchPlanParser` share most of their columns.
    distinct = {id(column): column for plan in plans for column in plan.columns}
    every = (part for column in distinct.values() for part in split_bands(column))
    columns = {(fold(c.name), c.grid, c.group is None): c for c in every}
    scheme = next((p.scheme for p in plans if p.scheme != DEFAULT_SCHEME), DEFAULT_SCHEME)
    return Plan(scheme, tuple(columns.values()), version=plans[-1].version)


class SearchPlanParser:
    """Parses plans for `merge_plans` alone, the latest first.

    Daily plans of a wide table differ in their ranges, but seldom in their grids, and merging keeps
    one column for each name and grid. So each is checked and held once, and earlier plans share it.
    """

    def __init__(self) -> None:
        self._columns: dict[Hashable, PlannedColumn] = {}

    def parse(self, tree: Any) -> Plan:
        """As `plan_from_json`."""
        try:
            labels = list(map(self._label, tree["columns"]))
            new = [label not in self._columns for label in labels]
        except (KeyError, TypeError):  # The full check says what is damaged.
            return plan_from_json(tree)
        if "row_rules" in tree or "tables" in tree:
            return plan_from_json(tree)
        plan = plan_from_json(
            tree | {"columns": list(compress(tree["columns"], new)), "skipped": []}
        )
        self._columns.update(zip(compress(labels, new), plan.columns, strict=True))
        return replace(plan, columns=tuple(map(self._columns.__getitem__, labels)))

    @staticmethod
    def _label(column: Any) -> Hashable:
        label = column["name"], column["origin"], column["width"], column["period"]
        if column.get("group") is not None:  # Bound columns are checked together.
            return object()
        return label, *[band["width"] for band in column.get("bands", ())]


def largest_relative_move(column: PlannedColumn) -> float:
    """The largest move as a share of its value. Infinite if values near zero may move."""
    step = column.step.size if column.step and not column.phase else 0.0
    smallest = max(column.floor, column.minimum, -column.maximum, step)
    return column.max_move / smallest if smallest else math.inf


def _damaged(problem: str) -> DamagedError:
    return DamagedError(f"{problem}; restore it, or make a new one with `tabwm plan`")


def _numbers(least: int, most: int) -> Check:
    return lambda v: isinstance(v, list) and least <= len(v) <= most and all(map(is_number, v))


_CHECKS: dict[str, Check] = {
    "name": lambda value: isinstance(value, str),
    "reason": lambda value: isinstance(value, str),
    "named": lambda value: isinstance(value, bool),
    "period": whole_between(1, MAX_PERIOD),
    "decimals": lambda value: value is None or whole_between(0, MAX_DECIMALS)(value),
    "tick": whole_between(1, EXACT),
    "phase": whole_between(0, EXACT),
    "kept_steps": lambda value: list_of(dict)(value) and len(value) <= _MOST_KEPT_STEPS,
    "group": lambda value: value is None or whole_between(0, math.inf)(value),
    "digits": whole_between(1, MAX_DIGITS),
    "optional": lambda value: isinstance(value, bool),
    "skimmed": lambda value: isinstance(value, bool),
    "advice": lambda value: value is None or list_of(str)(value),
    "spikes": _numbers(0, MAX_SPIKES),
    "bands": lambda value: list_of(dict)(value) and len(value) <= MOST_BANDS,
    "codes": _numbers(0, MAX_SPIKES),
    "codes_beyond": _numbers(2, 2),
    "widened": lambda value: isinstance(value, bool),
    "printed_decimals": whole_between(0, MAX_DECIMALS),
    "series": lambda value: value in get_args(Direction),
    "series_within": list_of(str),
    "problem": lambda value: isinstance(value, str),
    "code": lambda value: value in get_args(SkipCode),
    "outlook": lambda value: value in get_args(ProofOutlook),
    "position": whole_between(0, math.inf),
    "holds_times": lambda value: isinstance(value, bool),
    "pairs": lambda value: (
        list_of(list)(value)
        and len(value) <= MOST_PAIRS
        and all(len(pair) == 2 and list_of(str)(pair) for pair in value)
        and not any(_NO_BYTE.search(label) for pair in value for label in pair)
    ),
    "columns": lambda value: list_of(str)(value) and len(value) > 0,
    "kind": lambda value: value in get_args(CellKind),
    "table": lambda value: isinstance(value, str) and value != "",
    "rows": lambda value: value is None or whole_between(0, math.inf)(value),
}
_Record = TypeVar("_Record", PlannedColumn, SkippedColumn, Step, Band, Anchor, CopiedTable)


def _field(tree: dict[str, Any], name: str, check: Check) -> Any:
    if name not in tree or not check(tree[name]):
        raise _damaged(f"its field {name!r} is missing or out of range")
    return tree[name]


def _record(kind: type[_Record], tree: dict[str, Any], version: int) -> _Record:
    values: dict[str, Any] = {}
    for name in (each.name for each in fields(kind) if each.compare):
        is_rare = kind in (PlannedColumn, SkippedColumn) and name in _RARE
        is_unset = is_rare and (version == 1 or tree.get(name) is None)
        is_later = (version == 1 and name in _SINCE_VERSION_2) or (
            version < 3 and name in _RARE_SINCE_VERSION_3
        )
        if is_unset or is_later:
            continue
        value = _field(tree, name, _CHECKS.get(name, is_number))
        values[name] = value if name in _CHECKS else float(value)
    for name in values.keys() & {"spikes", "codes", "codes_beyond"}:
        values[name] = tuple(map(float, values[name]))
    for name in values.keys() & {"series_within", "columns"}:
        values[name] = tuple(values[name])
    if "pairs" in values:
        values["pairs"] = tuple(map(tuple, values["pairs"]))
    if "bands" in values:
        values["bands"] = tuple(_record(Band, band, version) for band in values["bands"])
    if "kept_steps" in values:
        values["kept_steps"] = tuple(_record(Step, step, version) for step in values["kept_steps"])
    return kind(**values)


def _row_rules(tree: object) -> RowRules:
    if not isinstance(tree, dict):
        raise _damaged("its field 'row_rules' is missing or out of range")
    if "salt" not in tree:
        raise DamagedError(
            "it lacks its salt, which `embed --json` leaves out; give the file that --save-plan"
            " wrote, or the ledger"
        )
    salt = _field(tree, "salt", lambda v: isinstance(v, str) and bool(_SALT.fullmatch(v)))
    anchors = _field(tree, "anchors", lambda v: list_of(dict)(v) and len(v) <= MOST_ANCHORS)
    return RowRules(
        anchors=tuple(_record(Anchor, anchor, VERSION) for anchor in anchors),
        rate=_field(tree, "rate", lambda value: is_number(value) and 0 < value <= MAX_RATE),
        drop_rows=_field(tree, "drop_rows", lambda value: isinstance(value, bool)),
        salt=bytes.fromhex(salt),
    )


def _skipped_column(tree: dict[str, Any], version: int) -> SkippedColumn:
    column = _record(SkippedColumn, tree, version)
    if version < 3:
        return column
    cause = SkipCause(*(_field(tree, name, _CHECKS[name]) for name in SkipCause._fields))
    return replace(column, cause=cause)
