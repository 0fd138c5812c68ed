"""Guess the names that columns were marked under, from the words of a text. No key is used."""

import html
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, zip_longest
from typing import NamedTuple

from tabwm_fast.model.key import fold
from tabwm_fast.model.names import likely_spellings

_LONGEST_NAME, _MOST_WORDS, _RESPELLED = 80, 8, 64
_LIKELY_POSITIONS, _MOST_POSITIONS = 4, 256
# Numbers that are no part of a name: fractions, and long ones.
_NUMBER = re.compile(r"\d(?<![\w.]\d)(?:\d*[.,]\d+(?:[eE][-+]?\d+)?|\d{4,}(?!\w))")
# How JSON, XML, and LaTeX or Markdown escape a character of a name.
_ESCAPE = re.compile(r"\\u([0-9a-fA-F]{4})|_x([0-9A-F]{4})_|\\(?=[_%#$/])")
# Each list of delimiters adds to the one before, and so cuts the text into smaller pieces.
_OF_CELLS = r'\s\s+|\\[nt"]|["`<>|;\t\r\n\ufeff'
_OF_LISTS = rf"{_OF_CELLS}',:=&*\\"
_OF_WORDS = rf"{_OF_LISTS}\s()\[\]{{}}/"
_OF_PATHS = rf"{_OF_WORDS}.$@#-"
_SPLITTERS = [re.compile(f"{own}]") for own in (_OF_CELLS, _OF_LISTS, _OF_WORDS, _OF_PATHS)]
_LETTER, _WORD = re.compile(r"[^\W\d_]"), re.compile(r"[^\W_]+")
# It has a letter, or is a year.
_MAY_BE_A_NAME = re.compile(r"[^\W\d_]|^(?:1[89]|20)\d\d$")
_WHOLE_NUMBER = re.compile(r"(?<![\w.^])\d{1,4}(?![\w.])")
_OF_A_ROW = re.compile(r"(?<![\w.^])(?!(?:1[89]|20)\d\d\b)\d+(?![\w.])|^[,:=)\]}/]|[,=(\[{]$")
# A name may be shown in a result, so none may be a part of a key or of a salt.
_SECRET = re.compile(r"(?i)[0-9a-f]{32}")


class Passage(NamedTuple):
    """The text on either side of a place where numbers start. Nearer words are likelier names."""

    before: bytes
    after: bytes


def _unescaped(match: re.Match[str]) -> str:
    return chr(int(code, 16)) if (code := match[1] or match[2]) else ""


def _readable(content: bytes) -> str:
    """A passage may be cut inside a character. More faults than that mean a code page."""
    text = content.decode(errors="replace")
    if "\ufffd" in text.strip("\ufffd"):
        text += "\n" + content.decode("cp1252", "replace")
    return _NUMBER.sub("\n", _ESCAPE.sub(_unescaped, html.unescape(text)))


def _interleaved(lists: Iterable[Iterable[str]]) -> Iterator[str]:
    return filter(None, chain.from_iterable(zip_longest(*lists)))


def _pieces(passage: Passage) -> Iterator[str]:
    """Its cells, items and words, with the nearest first."""
    before, after = map(_readable, passage)
    lists = []
    for splitter in _SPLITTERS:
        for pieces in (reversed(splitter.split(before)), splitter.split(after)):
            lists.append(filter(_MAY_BE_A_NAME.search, map(str.strip, dict.fromkeys(pieces))))
    return _interleaved(lists)


def _runs_of_words(piece: str) -> Iterator[str]:
    """Such as `unit_price` in `unit_price_2024`, or `Whole weight` in a line of several names."""
    words = list(_WORD.finditer(piece, 0, 4096))
    for count in range(1, _MOST_WORDS // 2 + 1):
        for first, last in zip(words, words[count - 1 :], strict=False):
            if _LETTER.match(first[0]):
                yield piece[first.start() : last.end()]


def _candidates(
    known: Sequence[str], passages: Sequence[Passage], most: int, unlikely_too: bool
) -> Iterator[str]:
    pieces = dict.fromkeys(known)
    yield from known[: most // 2]  # A wide pivot's columns must leave room for their parts.
    for piece in chain.from_iterable(map(_pieces, passages)):
        if piece not in pieces:
            pieces[piece] = None
            if piece.count(" ") < _MOST_WORDS and not _OF_A_ROW.search(piece):
                yield piece
    # Without a header, a column's name is its position.
    yield from map(str, range(_LIKELY_POSITIONS))
    yield from _interleaved(map(_runs_of_words, islice(pieces, 2 * most)))
    if unlikely_too:
        yield from _WHOLE_NUMBER.findall(_readable(passages[0].before)) if passages else ()
        yield from map(str, range(_MOST_POSITIONS))
        yield from likely_spellings(islice(pieces, _RESPELLED))
        yield from pieces


def names_to_try(
    known: Sequence[str], passages: Sequence[Passage], most: int, unlikely_too: bool = False
) -> list[str]:
    """The `known` names and then guesses, likeliest first. No two have the same green bits."""
    names: dict[str, str] = {}
    for name in _candidates(known, passages, most, unlikely_too):
        if len(name) <= _LONGEST_NAME and not _SECRET.search(name):
            names.setdefault(fold(name), name)
        if len(names) >= most:
            break
    return list(names.values())


def words_of_path(name: str) -> list[str]:
    """A file's or a sheet's own name, without its folders and suffixes."""
    stem = re.split(r": |[/\\]", name)[-1].partition(".")[0]
    return [stem] if stem else []
