"""Other spellings that a column's name may have had when it was marked."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, product, zip_longest

from tabwm_fast.model.key import fold

_SEPARATORS = ("_", " ", "", ".", "-")
_MOST_FOR_A_NAME, _MOST, _MOST_FOR_ALL_KEYS, _LONGEST_NAME = 48, 4096, 1 << 19, 200
# Merging and repeating add these to a name, and R adds an X before a digit.
_ADDED = re.compile(r"^X(?=\d)|^_+|(?:_[xy]|_right|[._]\d|_+)$")


def _words(name: str, parts_digits: bool = True) -> list[str]:
    """Of snake_case, camelCase, HTTPStatus, pm25 and the like."""
    spaced = ""
    for before, here, after in zip(f" {name}", name, f"{name[1:]} ", strict=False):
        is_hump = here.isupper() and not (before.isupper() and not after.islower())
        is_edge = is_hump or (parts_digits and before.isdigit() != here.isdigit())
        spaced += " " * is_edge + here
    return re.findall(r"[^\W_]+", spaced)


def _normalised(name: str) -> str:
    """What its spellings have in common."""
    return "".join(_words(fold(name))) or name


def _rejoined(name: str) -> Iterator[str]:
    splits = re.findall(r"[^\W_]+", name), _words(name, parts_digits=False), _words(name)
    return (separator.join(words) for words in splits for separator in _SEPARATORS)


def _rarer(name: str) -> Iterator[str]:
    *first, last = words = _words(name, parts_digits=False) or [name]
    if first:
        for separator, form in product(_SEPARATORS[:2], ("{} ({})", "{}({})", "{} [{}]", "{}/{}")):
            yield form.format(separator.join(first), last)
    elif name.isalpha() and len(name) > 5:  # Its words may have been run together.
        yield from (f"{name[:at]}_{name[at:]}" for at in range(2, len(name) - 1))
    for separators in islice(product(("_", ""), repeat=len(first)), _MOST_FOR_A_NAME):
        yield "".join(chain.from_iterable(zip(words, (*separators, ""), strict=True)))


def _spellings(name: str) -> Iterable[str]:
    """The likeliest first. Case does not count, because the mark does not depend on it."""
    if len(name := name.strip()) > _LONGEST_NAME:
        return ()
    stems = [stem for stem in (name.rpartition(".")[2], _ADDED.sub("", name)) if stem != name]
    every = chain(stems, _rejoined(name), *map(_rejoined, stems), _rarer(name))
    distinct = {fold(name): "", "": ""}
    for spelling in every:
        distinct.setdefault(fold(spelling), spelling)
    return islice(filter(None, distinct.values()), _MOST_FOR_A_NAME)


def likely_spellings(names: Iterable[str], keys: int = 1) -> dict[str, list[str]]:
    """Each spelling to try, and the names that it may have become. No two share green bits."""
    by_rank = zip_longest(*([(s, name) for s in _spellings(name)] for name in names))
    most = min(_MOST, max(_MOST_FOR_A_NAME, _MOST_FOR_ALL_KEYS // keys))
    found: dict[str, list[str]] = {}
    shown: dict[str, str] = {}
    for spelling, name in islice(filter(None, chain.from_iterable(by_rank)), most):
        found.setdefault(shown.setdefault(fold(spelling), spelling), []).append(name)
    return found


def pair_names(originals: Sequence[str], suspects: Sequence[str]) -> dict[int, int]:
    """From positions in the original to positions in the suspect."""
    pairs: dict[int, int] = {}
    for form in (str, fold, _normalised, lambda name: _normalised(name.rpartition(".")[2])):
        taken = set(pairs.values())
        free = {form(name): at for at, name in enumerate(suspects) if at not in taken}
        for at, name in enumerate(originals):
            if at not in pairs and form(name) in free:
                pairs[at] = free.pop(form(name))
    return pairs
