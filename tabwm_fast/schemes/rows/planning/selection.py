"""The user's choice of anchors, carriers and rate, checked against a table's columns."""

from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import NamedTuple

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.grid import DEFAULT_M
from tabwm_fast.model.names import NameIndex, as_option, split_groups, without_patterns
from tabwm_fast.model.source import Column
from tabwm_fast.schemes import DEFAULT_RATE, ROWS_SCHEME
from tabwm_fast.schemes.base import PlanOptions
from tabwm_fast.schemes.plan import MAX_RATE, MOST_ANCHORS

_LEAST_RATE = 1e-6


class RowSelection(NamedTuple):
    """With the table's own spelling of each name. Where none is given, the planner chooses."""

    carriers: tuple[str, ...] = ()
    excluded: tuple[str, ...] = ()
    anchors: tuple[tuple[str, ...], ...] = ()
    rate: float = DEFAULT_RATE
    drop_rows: bool = False

    def as_options(self) -> tuple[str, ...]:
        options = ["--scheme", ROWS_SCHEME]
        if self.carriers:
            options += ["--columns", as_option(self.carriers)]
        elif self.excluded and not self.drop_rows:
            options += ["--exclude", as_option(self.excluded)]
        for anchor in self.anchors:
            options += ["--anchor", as_option(anchor)]
        if self.rate != DEFAULT_RATE:
            options += ["--rate", f"{self.rate:g}"]
        return (*options, "--drop-rows") if self.drop_rows else tuple(options)


def unusable(table: Sequence[Column]) -> dict[str, str]:
    """For each column that can be neither an anchor nor a carrier: why."""
    reasons, uses = {}, Counter(column.name for column in table)
    for column in table:
        if column.parent:
            reasons[column.name] = "the rows scheme does not read lists, structs or such types"
        elif column.role == "partition":
            reasons[column.name] = "it is a partition column"
        elif uses[column.name] > 1:
            reasons[column.name] = "another column has the same name"
        elif column.gap and not column.gap.type_name:
            reasons[column.name] = str(column.gap)
    return reasons


def _check_options(options: PlanOptions) -> None:
    for_bins = {
        "-m": options.m != DEFAULT_M,
        "--max-shift": options.max_shift,
        "--one-step": options.one_step,
        "--together": options.together,
    }
    if given := [flag for flag, value in for_bins.items() if value]:
        raise TabwmError(
            f"{given[0]} does not apply to --scheme rows, which moves a cell by one step; leave it"
            " out, and use --rate for a stronger mark"
        )
    rate = options.rate
    if not isinstance(rate, Real) or not _LEAST_RATE <= float(rate) <= MAX_RATE:
        raise TabwmError(
            f"the rate is the share of rows to change, from {_LEAST_RATE:g} to {MAX_RATE}, such as"
            f" {DEFAULT_RATE}; not {rate!r}"
        )
    if options.drop_rows not in (True, False):
        raise TabwmError(f"drop_rows must be True or False, not {options.drop_rows!r}")
    if options.drop_rows and options.columns is not None:
        raise TabwmError(
            "--columns names the columns to change, and --drop-rows changes none; leave one out,"
            " or name the columns that tell rows apart with --anchor"
        )


def select(table: Sequence[Column], options: PlanOptions) -> RowSelection:
    _check_options(options)
    index = NameIndex(table)

    def exact(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(table[index.position(name)].name for name in names))

    given = map(exact, split_groups(options.anchors, index))
    anchors = tuple({frozenset(each): each for each in given}.values())
    if len(anchors) > MOST_ANCHORS or not all(anchors):
        raise TabwmError(f"give up to {MOST_ANCHORS} anchors, each of one column or more")
    reasons = unusable(table)
    for name in (name for anchor in anchors for name in anchor if name in reasons):
        raise TabwmError(f"column {name!r} cannot be an anchor: {reasons[name]}; name another")
    chosen, exclude = without_patterns(options.columns, options.exclude, index, numbers_first=False)
    if chosen == [] and options.columns:
        raise TabwmError("every column that --columns matches is excluded; change one of the two")
    carriers, excluded = exact(chosen or ()), exact(exclude)
    if clash := [name for name in carriers if name in excluded]:
        raise TabwmError(f"{listed(clash)} is both chosen and excluded; pick one")
    return RowSelection(carriers, excluded, anchors, float(options.rate), bool(options.drop_rows))
