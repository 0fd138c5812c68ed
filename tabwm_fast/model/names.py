"""Find columns by name: exactly, regardless of case, or under another spelling."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, product, zip_longest

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.key import fold
from tabwm_fast.model.source import Column
from tabwm_fast.shell import unescaped

_SEPARATORS = ("_", " ", "", ".", "-")
_MOST_PER_NAME, _MOST_SPELLINGS, _MOST_FOR_ALL_KEYS, _LONGEST_NAME = 48, 4096, 1 << 19, 200
# Merging and repeating add these to a name, and R adds an X before a digit.
_ADDED_AFFIX = re.compile(r"^X(?=\d)|^_+|(?:_[xy]|_right|[._]\d|_+)$")


Names = str | Iterable[str | int] | None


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
        """The columns that a user's name stands for. A struct's name means the floats inside it."""
        found = [self._columns[position] for position in self.matches(name)]
        if all(column.parent and not column.number for column in found):
            within = f"{fold(name)}."
            inner = (column.name for column in self._columns if column.is_inner and column.number)
            if leaves := [leaf for leaf in inner if fold(leaf).startswith(within)]:
                return leaves
        return [self._columns[self.position(name)].name]

    def spelled_here(self, names: Names) -> tuple[list[str], list[str]]:
        """Split another table's names into those found here, in this spelling, and the missing."""
        wanted, present = split_names(names, self), [column.name for column in self._columns]
        pairs = pair_names(wanted, present)
        found = [present[pairs[at]] for at in sorted(pairs)]
        return found, [name for at, name in enumerate(wanted) if at not in pairs]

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


def as_option(names: Iterable[str]) -> str:
    """Names as one value of an option, which `split_names` reads back."""
    names = list(names)
    if len(names) == 1:
        return names[0]
    quoted = ('"{}"'.format(n.replace('"', '""')) if "," in n or '"' in n else n for n in names)
    return ",".join(quoted)


def _words(name: str, split_digits: bool = True) -> list[str]:
    """Split a name such as snake_case, camelCase, HTTPStatus or pm25 into its words."""
    spaced = ""
    for before, here, after in zip(f" {name}", name, f"{name[1:]} ", strict=False):
        is_hump = here.isupper() and not (before.isupper() and not after.islower())
        is_edge = is_hump or (split_digits and before.isdigit() != here.isdigit())
        spaced += f" {here}" if is_edge else here
    return re.findall(r"[^\W_]+", spaced)


def _normalised(name: str) -> str:
    """The name without case or separators, which all its spellings have in common."""
    return "".join(_words(fold(name))) or name


def _rejoined(name: str) -> Iterator[str]:
    splits = re.findall(r"[^\W_]+", name), _words(name, split_digits=False), _words(name)
    return (separator.join(words) for words in splits for separator in _SEPARATORS)


def _rare_spellings(name: str) -> Iterator[str]:
    *first, last = words = _words(name, split_digits=False) or [name]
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
