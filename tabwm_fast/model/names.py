"""Find columns by name: exactly, regardless of case, by a pattern, or under another spelling."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import chain, islice, product, zip_longest

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.key import fold
from tabwm_fast.model.source import Column
from tabwm_fast.shell import unescaped

_SEPARATORS = ("_", " ", "", ".", "-")
_MOST_PER_NAME, _MOST_SPELLINGS, _MOST_FOR_ALL_KEYS, _LONGEST_NAME = 48, 4096, 1 << 19, 200
# Merging and repeating add these to a name, and R adds an X before a digit.
_ADDED_AFFIX = re.compile(r"^X(?=\d)|^_+|(?:_[xy]|_right|[._]\d|_+)$")
_FIRST_SHIFT = re.compile(r"(.*?)=((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?),")


Names = str | Iterable[str | int] | None


class NameIndex:
    """Finds columns by their exact name, or else regardless of case and padding."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = columns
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
        return [at for at, column in enumerate(self.columns) if unescaped(column.name) == meant]

    def pattern_matches(self, pattern: str) -> list[int]:
        """As `matches`, for a shell pattern. It has none if some column has that very name."""
        if self.matches(pattern) or not re.search(r"[*?[]", pattern):
            return []
        names = list(enumerate(column.name for column in self.columns))
        exact = [at for at, name in names if fnmatchcase(name, pattern)]
        return exact or [at for at, name in names if fnmatchcase(fold(name), fold(pattern))]

    def meant(self, name: str) -> list[str]:
        """The columns that a user's name stands for. A struct's name means the floats inside it."""
        found = [self.columns[position] for position in self.matches(name)]
        if all(column.parent and not column.number for column in found):
            within = f"{fold(name)}."
            inner = (column.name for column in self.columns if column.is_inner and column.number)
            if leaves := [leaf for leaf in inner if fold(leaf).startswith(within)]:
                return leaves
        return [self.columns[self.position(name)].name]

    def spelled_here(self, names: Names) -> tuple[list[str], list[str]]:
        """Split another table's names into those found here, in this spelling, and the missing."""
        wanted, present = split_names(names, self), [column.name for column in self.columns]
        pairs = pair_names(wanted, present)
        found = [present[pairs[at]] for at in sorted(pairs)]
        return found, [name for at, name in enumerate(wanted) if at not in pairs]

    def position(self, name: str, advice: str = "", error: type[TabwmError] = TabwmError) -> int:
        matches = self.matches(name)
        if not matches:
            present = listed(column.name for column in self.columns) or "none"
            raise error(f"there is no column {name!r}{advice}. The columns are: {present}")
        if len(matches) > 1:
            raise TabwmError(
                f"{len(matches)} columns are called {name!r}; rename one, or leave them out"
                " with --exclude"
            )
        return matches[0]


class ExportIndex(NameIndex):
    """Finds the columns of several tables: as TABLE.COLUMN, or by a name that any of them has."""

    def __init__(self, tables: Mapping[str, Sequence[Column]]) -> None:
        self._tables = list(tables)
        self._places = [(table, c.name) for table, columns in tables.items() for c in columns]
        bare = [column for columns in tables.values() for column in columns]
        self._bare, pairs = NameIndex(bare), zip(bare, self._places, strict=True)
        super().__init__([column._replace(name=qualified(*place)) for column, place in pairs])

    def matches(self, name: str) -> list[int]:
        return super().matches(name) or self._bare.matches(name)

    def table_named(self, name: str) -> str | None:
        alike = [table for table in self._tables if fold(table) == fold(name)]
        return name if name in alike else next(iter(alike), None)

    def resolve(self, name: str) -> list[tuple[str, str]]:
        """The table and the column for each match of a name, or else of a pattern."""
        return [self._places[at] for at in self.matches(name) or self.pattern_matches(name)]

    def pattern_matches(self, pattern: str) -> list[int]:
        """Only a pattern with a dot can match a table's name too."""
        if self.matches(pattern):
            return []
        found = super().pattern_matches(pattern) if "." in pattern else []
        return found or self._bare.pattern_matches(pattern)

    def unknown_column(self, name: str) -> tuple[str, str]:
        """The table and the column for a name that no table has yet."""
        if self._tables == [""]:
            return "", name
        for dot in re.finditer(r"\.", name):
            if table := self.table_named(name[: dot.start()]):
                return table, name[dot.end() :]
        raise TabwmError(
            f"no table has a column {name!r}; give it as TABLE.COLUMN. The tables are:"
            f" {listed(self._tables)}"
        )


def qualified(table: str | None, column: str) -> str:
    return f"{table}.{column}" if table else column


def split_names(names: Names, index: NameIndex) -> list[str]:
    """A name with commas that is no column's name is a list of names, quoted as in CSV."""
    if names is not None and not isinstance(names, Iterable):
        raise TabwmError(f"give columns as a list of names, not {names!r}")
    if names is None:
        return []
    result = []
    for name in map(str, [names] if isinstance(names, str) else names):
        is_list = "," in name and "\n" not in name and "\r" not in name and not index.matches(name)
        result += next(csv.reader([name])) if is_list else [name]
    return result


def split_groups(groups: Iterable[Names] | None, index: NameIndex) -> list[list[str]]:
    """Lists of names, such as the anchors."""
    if groups is None:
        return []
    if not isinstance(groups, Iterable):
        raise TabwmError(
            "give a list of lists of names, such as anchors=[['id']]; each group in together needs"
            " two or more"
        )
    return [
        split_names(names, index) for names in ([groups] if isinstance(groups, str) else groups)
    ]


def split_shifts(
    shifts: Mapping[str, float] | None, index: NameIndex
) -> Iterator[tuple[str, float]]:
    """Split the command line's `a=1,b=2`, which arrives as the name "a=1,b" and the amount 2."""
    if not isinstance(shifts := shifts or {}, Mapping):
        raise TabwmError("max_shift maps column names to amounts, such as {'price': 0.01}")
    for name, amount in ((str(name), amount) for name, amount in shifts.items()):
        while not index.matches(name) and (first := _FIRST_SHIFT.match(name)):
            yield first[1], float(first[2])
            name = name[first.end() :]
        yield name, amount


def without_patterns(
    columns: Names, exclude: Names, index: NameIndex, *, numbers_first: bool
) -> tuple[list[str] | None, list[str]]:
    """The names to choose and to exclude, with each pattern replaced by the names that it matches.

    A name overrules a pattern, and of two patterns the excluding one wins. With `numbers_first`, a
    choosing pattern that matches any numeric column matches only those.
    """

    def split(names: Names, numbers_first: bool) -> tuple[list[str], list[str]]:
        plain, matched = [], []
        for name in split_names(names, index):
            found = [index.columns[at] for at in index.pattern_matches(name)]
            numeric = [column for column in found if column.number and numbers_first]
            matched += [column.name for column in numeric or found]
            plain += [] if found else [name]
        return plain, matched

    chosen, chosen_by_pattern = split(columns, numbers_first)
    excluded, excluded_by_pattern = split(exclude, False)
    named = set(map(fold, chosen))
    excluded += [name for name in excluded_by_pattern if fold(name) not in named]
    left_out = set(map(fold, excluded))
    chosen += [name for name in chosen_by_pattern if fold(name) not in left_out]
    return None if columns is None else chosen, excluded


def as_option(names: Iterable[str]) -> str:
    """Names as one value of an option, which `split_names` reads back."""
    names = list(names)
    if len(names) == 1:
        return names[0]
    quoted = ('"{}"'.format(n.replace('"', '""')) if "," in n or '"' in n else n for n in names)
    return ",".join(quoted)


def words_in(name: str, split_digits: bool = True) -> list[str]:
    """Split a name such as snake_case, camelCase, HTTPStatus or pm25 into its words."""
    spaced = ""
    for before, here, after in zip(f" {name}", name, f"{name[1:]} ", strict=False):
        is_hump = here.isupper() and not (before.isupper() and not after.islower())
        is_edge = is_hump or (split_digits and before.isdigit() != here.isdigit())
        spaced += f" {here}" if is_edge else here
    return re.findall(r"[^\W_]+", spaced)


def _normalised(name: str) -> str:
    """The name without case or separators, which all its spellings have in common."""
    return "".join(words_in(fold(name))) or name


def _rejoined(name: str) -> Iterator[str]:
    splits = re.findall(r"[^\W_]+", name), words_in(name, split_digits=False), words_in(name)
    return (separator.join(words) for words in splits for separator in _SEPARATORS)


def _rare_spellings(name: str) -> Iterator[str]:
    *first, last = words = words_in(name, split_digits=False) or [name]
    if first:
        for separator, form in product(_SEPARATORS[:2], ("{} ({})", "{}({})", "{} [{}]", "{}/{}")):
            yield form.format(separator.join(first), last)
    elif name.isalpha() and len(name) > 5:  # Its words may have been run together.
        yield from (f"{name[:at]}_{name[at:]}" for at in range(2, len(name) - 1))
    for separators in islice(product(("_", ""), repeat=len(first)), _MOST_PER_NAME):
        yield "".join(chain.from_iterable(zip(words, (*separators, ""), strict=True)))


def _spellings(name: str) -> Iterable[str]:
    """Other spellings of a name, likeliest first. The mark does not depend on case."""
    if len(name := name.strip()) > _LONGEST_NAME:
        return ()
    stems = [stem for stem in (name.rpartition(".")[2], _ADDED_AFFIX.sub("", name)) if stem != name]
    every = chain(stems, _rejoined(name), *map(_rejoined, stems), _rare_spellings(name))
    distinct = {fold(name): "", "": ""}
    for spelling in every:
        distinct.setdefault(fold(spelling), spelling)
    return islice(filter(None, distinct.values()), _MOST_PER_NAME)


def likely_spellings(names: Iterable[str], keys: int = 1) -> dict[str, list[str]]:
    """Each spelling to try, and the names that it may have become. No two share green bits."""
    by_rank = zip_longest(*([(s, name) for s in _spellings(name)] for name in names))
    most = min(_MOST_SPELLINGS, max(_MOST_PER_NAME, _MOST_FOR_ALL_KEYS // keys))
    found: dict[str, list[str]] = {}
    shown: dict[str, str] = {}
    for spelling, name in islice(filter(None, chain.from_iterable(by_rank)), most):
        found.setdefault(shown.setdefault(fold(spelling), spelling), []).append(name)
    return found


def pair_names(originals: Sequence[str], suspects: Sequence[str]) -> dict[int, int]:
    """Match columns by name, ever more loosely. Maps positions in `originals` to `suspects`."""
    pairs: dict[int, int] = {}
    for form in (str, fold, _normalised, lambda name: _normalised(name.rpartition(".")[2])):
        taken = set(pairs.values())
        free = {form(name): at for at, name in enumerate(suspects) if at not in taken}
        for at, name in enumerate(originals):
            if at not in pairs and form(name) in free:
                pairs[at] = free.pop(form(name))
    return pairs
