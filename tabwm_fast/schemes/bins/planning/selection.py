"""The user's choice of columns and distortion, checked against a table's columns."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import NamedTuple

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.grid import DEFAULT_M, MAX_PERIOD
from tabwm_fast.model.key import fold
from tabwm_fast.model.source import Column
from tabwm_fast.schemes.plan import SCHEMES
from tabwm_fast.shell import unescaped

Names = str | Iterable[str | int] | None
Groups = Iterable[Names] | None
_FIRST_SHIFT = re.compile(r"(.*?)=((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?),")
_GROUPS_ADVICE = (
    "each group needs two or more columns: give --together low,high, or together=[['low', 'high']]"
)


class NameIndex:
    """Finds columns by their exact name, or else regardless of case and padding."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._columns = columns
        self._exact: dict[str, list[int]] = {}
        self._folded: dict[str, list[int]] = {}
        for position, column in enumerate(columns):
            self._exact.setdefault(column.name, []).append(position)
            self._folded.setdefault(fold(column.name), []).append(position)

    def matches(self, name: str) -> list[int]:
        found = self._exact.get(name) or self._folded.get(fold(name), [])
        if found or "\\" not in name:
            return found
        # It may have been copied from a message, with escapes for what could not be shown.
        meant = unescaped(name)
        return [at for at, column in enumerate(self._columns) if unescaped(column.name) == meant]

    def meant(self, name: str) -> list[str]:
        """As the table spells it. A struct's name means the floats inside it."""
        found = [self._columns[position] for position in self.matches(name)]
        if all(column.parent and not column.number for column in found):
            within = f"{fold(name)}."
            inner = (column.name for column in self._columns if column.is_inner and column.number)
            if leaves := [leaf for leaf in inner if fold(leaf).startswith(within)]:
                return leaves
        return [self._columns[self.position(name)].name]

    def position(self, name: str, advice: str = "") -> int:
        matches = self.matches(name)
        if not matches:
            present = listed(column.name for column in self._columns) or "none"
            raise TabwmError(f"there is no column {name!r}{advice}. The columns are: {present}")
        if len(matches) > 1:
            raise TabwmError(
                f"{len(matches)} columns are called {name!r}; rename one, or leave them out"
                " with --exclude"
            )
        return matches[0]


class PlanOptions(NamedTuple):
    """As the user gave them."""

    columns: Names = None
    exclude: Names = None
    m: int = DEFAULT_M
    max_shift: Mapping[str, float] | None = None
    scheme: str = "ladder"
    one_step: bool = False
    together: Groups = None


class Selection(NamedTuple):
    """The choices, checked, and with the table's own spelling of each name."""

    only: set[str] | None
    excluded: set[str]
    max_shift: dict[str, float]
    m: int
    scheme: str
    one_step: bool
    together: list[list[str]]

    def is_chosen(self, name: str) -> bool:
        return name in self.max_shift or name in (self.only or ())

    def leaves_out(self, name: str) -> bool:
        return name in self.excluded or (self.only is not None and name not in self.only)

    def is_named(self, name: str) -> bool:
        return self.is_chosen(name) or any(name in group for group in self.together)


def split_names(names: Names, index: NameIndex) -> list[str]:
    """A name with commas that is no column's name is a list of names, quoted as in CSV."""
    if names is not None and not isinstance(names, Iterable):
        raise TabwmError(f"give columns as a list of names, not {names!r}")
    result = []
    for name in map(str, [names] if isinstance(names, str) else () if names is None else names):
        is_list = "," in name and "\n" not in name and "\r" not in name and not index.matches(name)
        result += next(csv.reader([name])) if is_list else [name]
    return result


def as_option(names: Iterable[str]) -> str:
    """Names as one value of an option, which `split_names` reads back."""
    names = list(names)
    if len(names) == 1:
        return names[0]
    quoted = ('"{}"'.format(n.replace('"', '""')) if "," in n or '"' in n else n for n in names)
    return ",".join(quoted)


def _split_shifts(shifts: Mapping[str, float], index: NameIndex) -> Iterator[tuple[str, object]]:
    """Likewise, the command line's `a=1,b=2` arrives as the name "a=1,b"."""
    for name, amount in ((str(name), amount) for name, amount in shifts.items()):
        while not index.matches(name) and (first := _FIRST_SHIFT.match(name)):
            yield first[1], float(first[2])
            name = name[first.end() :]
        yield name, amount


def _split_groups(groups: Groups, index: NameIndex) -> list[list[str]]:
    if groups is not None and not isinstance(groups, Iterable):
        raise TabwmError(_GROUPS_ADVICE)
    given = [groups] if isinstance(groups, str) else () if groups is None else groups
    return [split_names(names, index) for names in given]


def select(table: Sequence[Column], choices: PlanOptions) -> Selection:
    columns, exclude, m, max_shift, scheme, one_step, together = choices
    if scheme not in SCHEMES:
        raise TabwmError(f"the scheme must be one of {listed(SCHEMES)}, not {scheme!r}")
    if not isinstance(m, Integral) or isinstance(m, bool) or not 1 <= m <= MAX_PERIOD:
        raise TabwmError(f"m must be a whole number from 1 to {MAX_PERIOD}, not {m!r}")
    if not isinstance(max_shift or {}, Mapping):
        raise TabwmError("max_shift maps column names to amounts, such as {'price': 0.01}")
    if one_step not in (True, False):
        raise TabwmError(f"one_step must be True or False, not {one_step!r}")
    index = NameIndex(table)

    def exact(names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(each for name in names for each in index.meant(name)))

    shifts: dict[str, float] = {}
    for name, amount in _split_shifts(max_shift or {}, index):
        if not isinstance(amount, Real) or not 0 < float(amount) < math.inf:
            raise TabwmError(f"max_shift for {name!r} must be a positive number, not {amount!r}")
        shifts |= dict.fromkeys(exact([name]), float(amount))
    only = None if columns is None else set(exact(split_names(columns, index)))
    excluded: set[str] = set()
    for name in split_names(exclude, index):
        excluded.update(namesakes := [table[position].name for position in index.matches(name)])
        excluded.update(exact([name]) if len(namesakes) < 2 else ())
    groups = list(map(exact, _split_groups(together, index)))
    if any(len(group) < 2 for group in groups):
        raise TabwmError(_GROUPS_ADVICE)
    if scheme != "ladder" and (one_step or groups):
        raise TabwmError("--one-step and --together are for the ladder scheme; leave out --scheme")
    bound = {name for group in groups for name in group}
    if clash := excluded & {*shifts, *bound, *(only or ())}:
        raise TabwmError(f"{listed(sorted(clash))} is both chosen and excluded; pick one")
    if only is not None and (stray := set(shifts) - only):
        raise TabwmError(f"{listed(sorted(stray))} has a max_shift, so add it to --columns too")
    if only is not None and (stray := bound - only):
        raise TabwmError(f"{listed(sorted(stray))} is in --together, so add it to --columns too")
    return Selection(only, excluded, shifts, int(m), scheme, bool(one_step), groups)
