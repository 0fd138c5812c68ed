"""The user's choice of columns and distortion, checked against a table's columns."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from numbers import Integral, Real
from typing import NamedTuple

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.grid import MAX_PERIOD
from tabwm_fast.model.names import NameIndex, split_groups, split_shifts, without_patterns
from tabwm_fast.model.source import Column
from tabwm_fast.schemes import DEFAULT_RATE
from tabwm_fast.schemes.base import PlanOptions

LADDER = "ladder"
_GROUPS_ADVICE = (
    "each group needs two or more columns: give --together low,high, or together=[['low', 'high']]"
)


class Selection(NamedTuple):
    """The choices, checked, and with the table's own spelling of each name."""

    only: set[str] | None
    excluded: set[str]
    max_shift: dict[str, float]
    m: int
    scheme: str
    one_step: bool
    together: list[list[str]]

    @property
    def is_ladder(self) -> bool:
        return self.scheme == LADDER

    def is_chosen(self, name: str) -> bool:
        return name in self.max_shift or name in (self.only or ())

    def leaves_out(self, name: str) -> bool:
        return name in self.excluded or (self.only is not None and name not in self.only)

    def is_named(self, name: str) -> bool:
        return self.is_chosen(name) or name in chain(*self.together)


def select(table: Sequence[Column], choices: PlanOptions) -> Selection:
    columns, exclude, m, max_shift, scheme, one_step, together, *_ = choices
    if choices.anchors is not None or choices.drop_rows or choices.rate != DEFAULT_RATE:
        raise TabwmError(
            "--anchor, --rate and --drop-rows are for the rows scheme; add --scheme rows"
        )
    if not isinstance(m, Integral) or isinstance(m, bool) or not 1 <= m <= MAX_PERIOD:
        raise TabwmError(f"m must be a whole number from 1 to {MAX_PERIOD}, not {m!r}")
    if one_step not in (True, False):
        raise TabwmError(f"one_step must be True or False, not {one_step!r}")
    index = NameIndex(table)

    def exact(names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(each for name in names for each in index.meant(name)))

    shifts: dict[str, float] = {}
    for name, amount in split_shifts(max_shift, index):
        if not isinstance(amount, Real) or not 0 < float(amount) < math.inf:
            raise TabwmError(f"max_shift for {name!r} must be a positive number, not {amount!r}")
        shifts |= dict.fromkeys(exact([name]), float(amount))
    columns, exclude = without_patterns(columns, exclude, index, numbers_first=True)
    only = None if columns is None else set(exact(columns))
    excluded: set[str] = set()
    for name in exclude:
        excluded.update(namesakes := [table[position].name for position in index.matches(name)])
        excluded.update(exact([name]) if len(namesakes) < 2 else ())
    groups = list(map(exact, split_groups(together, index)))
    if any(len(group) < 2 for group in groups):
        raise TabwmError(_GROUPS_ADVICE)
    if scheme != LADDER and (one_step or groups):
        raise TabwmError("--one-step and --together are for the ladder scheme; leave out --scheme")
    bound = {name for group in groups for name in group}
    if clash := excluded & {*shifts, *bound, *(only or ())}:
        raise TabwmError(f"{listed(sorted(clash))} is both chosen and excluded; pick one")
    if only is not None and (stray := set(shifts) - only):
        raise TabwmError(f"{listed(sorted(stray))} has a max_shift, so add it to --columns too")
    if only is not None and (stray := bound - only):
        raise TabwmError(f"{listed(sorted(stray))} is in --together, so add it to --columns too")
    return Selection(only, excluded, shifts, int(m), scheme, bool(one_step), groups)
