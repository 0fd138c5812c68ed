"""Count all the numbers of a text in one pass, and keep a few parts of it for a closer look.

A small marked table would be lost among the numbers of a large one. So a text is also divided into
sections, at each heading: an unusually long gap between two fractions, with a new word in it.
"""

import heapq
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from tabwm_fast.job import Job
from tabwm_fast.schemes.base import LooseCounts, LooseNumbers, LooseSearch
from tabwm_fast.search.loose.names import Passage
from tabwm_kernels.arrays import Array, Floats
from tabwm_kernels.text.loose import GROUPED, PIECE, PLAIN, find_numbers

MOST_SECTIONS = 64
SECTION_BYTES, _FEWEST_FRACTIONS = 256 << 10, 24
_BEFORE_BYTES, _AFTER_BYTES, _MOST_GLIMPSES = 8 << 10, 1 << 10, 256
_LAST_BREAK = re.compile(rb'(?s).*[\n<>;|()"\t]|.*[ ,]')
_TAIL_BYTES = 4096
_WORD = re.compile(rb"[A-Za-z_\x80-\xff][\w\x80-\xff]*")


class Section(NamedTuple):
    # How far the gap before it stands out from the others.
    prominence: float
    new_words: frozenset[bytes]
    passage: Passage
    # Its first bytes.
    text: bytes


@dataclass
class ScannedText:
    counts: LooseCounts = field(default_factory=LooseCounts)
    numbers: int = 0
    size: int = 0
    # The text around its first fraction; and other stretches from all over it.
    opening: Passage | None = None
    glimpses: list[Passage] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)


def numbers_with_mark(text: bytes, mark: str) -> tuple[Floats, Array, Array]:
    """The values, kinds and places of the numbers that one decimal mark gives."""
    room = len(text) // 6 + 2
    while True:
        values, kinds, starts = np.empty(room), np.empty(room, np.uint8), np.empty(room, np.int32)
        count = find_numbers(np.frombuffer(text, np.uint8), ord(mark), values, kinds, starts)
        if count >= 0:
            return values[:count], kinds[:count], starts[:count]
        room *= 4


def scan_numbers(text: bytes) -> tuple[LooseNumbers, Array]:
    """Its numbers, and the places of the fractions under the decimal mark that gives most."""
    numbers: dict[tuple[str, int], Floats] = {}
    fractions = []
    for mark in ".,":
        values, kinds, starts = numbers_with_mark(text, mark)
        for kind in (PLAIN, PIECE, GROUPED):
            if len(some := values[kinds == kind]):
                numbers[mark, kind] = some
        fractions.append(starts[(values != np.rint(values)) & (kinds != PIECE)])
    return numbers, max(fractions, key=len)


def _blocks(chunks: Iterable[bytes | memoryview]) -> Iterator[bytes]:
    """The same text, cut between numbers and words."""
    rest = b""
    for chunk, following in pairwise(chain(filter(None, chunks), [b""])):
        text = rest + chunk
        found = _LAST_BREAK.match(text, max(0, len(text) - _TAIL_BYTES))
        end = found.end() if found and following else len(text)
        yield text[:end]
        rest = text[end:]


def _longest_usual(gaps: Array) -> int:
    """The longest but for as many as there may be sections; or the median of a few."""
    rank = max(len(gaps) - MOST_SECTIONS - 1, len(gaps) // 2)
    return int(np.bincount(np.minimum(gaps, _BEFORE_BYTES)).cumsum().searchsorted(rank, "right"))


def _prominence(text: bytes, fractions: Array) -> Floats:
    """For the gap before each fraction: above 1 if it has unusually many bytes or lines."""
    breaks = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
    sizes, lines = np.diff(fractions, prepend=0), np.diff(breaks.searchsorted(fractions), prepend=0)
    usual_size, usual_lines = map(_longest_usual, (sizes, lines))
    prominence: Floats = np.maximum(sizes / (1.5 * usual_size + 1), lines / (usual_lines + 0.5))
    return prominence


def _passage_at(text: bytes, start: int) -> Passage:
    return Passage(text[max(0, start - _BEFORE_BYTES) : start], text[start : start + _AFTER_BYTES])


def _new_words(text: bytes, fractions: Array, at: int) -> frozenset[bytes]:
    """In the gap before a fraction. One that is long because of a few null cells has none."""
    start, end = int(fractions[at - 1]) if at else 0, int(fractions[at])
    earlier = text[max(0, start - _BEFORE_BYTES) : start]
    words = set(_WORD.findall(text, max(start, end - _BEFORE_BYTES), end))
    return frozenset(word for word in words if word not in earlier)


def _sections(text: bytes, following: bytes, fractions: Array, is_first: bool) -> Iterator[Section]:
    prominence = _prominence(text, fractions)
    if is_first:
        prominence[0] = math.inf
    words = {at: _new_words(text, fractions, at) for at in np.flatnonzero(prominence > 1).tolist()}
    headings = [at for at in words if words[at] or not at]
    for first, after in pairwise([*headings, len(fractions)]):
        # A minus sign may stand before the first digit.
        start, is_last = max(0, int(fractions[first]) - 1), after == len(fractions)
        end = min(start + SECTION_BYTES, len(text) if is_last else int(fractions[after]))
        if after - first >= _FEWEST_FRACTIONS or (is_last and following):
            own = text[start:end] + following[: SECTION_BYTES - end + start if is_last else 0]
            passage = _passage_at(text, int(fractions[first]))
            yield Section(float(prominence[first]), words[first], passage, own)


def _scan_block(search: LooseSearch, numbered: tuple[int, tuple[bytes, bytes]]) -> ScannedText:
    number, (text, following) = numbered
    numbers, fractions = scan_numbers(text)
    count = sum(len(values) for (_, kind), values in numbers.items() if kind != PIECE)
    scanned = ScannedText(search.count(numbers), count, len(text))
    if len(fractions):
        scanned.opening = _passage_at(text, int(fractions[0]))
        scanned.sections = list(_sections(text, following, fractions, not number))
    # The names may also stand in the rows, or after them.
    scanned.glimpses = [Passage(b"", text[: _AFTER_BYTES if number else SECTION_BYTES])]
    if not following:
        scanned.glimpses.insert(0, Passage(text[-_BEFORE_BYTES:], b""))
    return scanned


def scan_text(chunks: Iterable[bytes | memoryview], search: LooseSearch, job: Job) -> ScannedText:
    whole, with_the_next = ScannedText(), pairwise(chain(_blocks(chunks), [b""]))
    for part in job.map(partial(_scan_block, search), enumerate(with_the_next)):
        whole.counts.add(part.counts)
        whole.numbers += part.numbers
        whole.size += part.size
        whole.opening = whole.opening or part.opening
        whole.glimpses[_MOST_GLIMPSES:] = part.glimpses
        # A heading that recurs, such as INSERT INTO, starts only one section.
        distinct = {each.new_words: each for each in reversed(whole.sections + part.sections)}
        whole.sections = heapq.nlargest(MOST_SECTIONS, distinct.values(), attrgetter("prominence"))
    return whole
