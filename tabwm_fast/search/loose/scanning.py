"""Count all the numbers of a text in one pass, and keep a few parts of it for a closer look.

A small marked table would be lost among the numbers of a large one. So a text is also divided into
sections, at each unusually long gap between two fractions, which is mostly a heading.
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
from tabwm_fast.model.tally import Tally
from tabwm_fast.schemes.base import LooseNumbers, LooseSearch
from tabwm_fast.search.loose.names import Passage
from tabwm_fast.storage.input import allocate
from tabwm_kernels.arrays import Floats, Ints
from tabwm_kernels.text.loose import GROUPED, PIECE, PLAIN, find_numbers

MOST_SECTIONS = 64
_SECTION_BYTES, _FEWEST_FRACTIONS = 256 << 10, 24
_BEFORE_BYTES, _AFTER_BYTES, _MOST_GLIMPSES = 8 << 10, 1 << 10, 256
_LAST_BREAK = re.compile(rb'(?s).*[\n<>;|()"\t]|.*[ ,]')
_TAIL_BYTES = 4096


class Section(NamedTuple):
    # How far the gap before it stands out from the others.
    prominence: float
    passage: Passage
    # Its first bytes.
    text: bytes


@dataclass
class ScannedText:
    tally: Tally = field(default_factory=Tally)
    numbers: int = 0
    # The text around its first fraction; and other stretches from all over it.
    opening: Passage | None = None
    glimpses: list[Passage] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)


def scan_numbers(text: bytes) -> tuple[LooseNumbers, Ints]:
    """Its numbers, and the places of the fractions under the decimal mark that gives most."""
    data, room = np.frombuffer(text, np.uint8), len(text) + 2
    values, starts = allocate(8 * room).view(np.float64), allocate(8 * room).view(np.int64)
    kinds, fractions = allocate(room), []
    numbers: dict[tuple[str, int], Floats] = {}
    for mark in ".,":
        count = find_numbers(data, ord(mark), values, kinds, starts)
        found, own = values[:count], kinds[:count]
        for kind in (PLAIN, PIECE, GROUPED):
            if len(some := found[own == kind]):
                numbers[mark, kind] = some
        fractions.append(starts[:count][(found != np.rint(found)) & (own != PIECE)])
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


def _prominence(text: bytes, fractions: Ints) -> Floats:
    """For the gap before each fraction: above 1 if it has unusually many bytes or lines."""
    breaks = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
    sizes, lines = np.diff(fractions, prepend=0), np.diff(breaks.searchsorted(fractions), prepend=0)
    rank = max(len(fractions) - MOST_SECTIONS - 1, len(fractions) // 2)
    usual_size, usual_lines = (np.partition(each, rank)[rank] for each in (sizes, lines))
    prominence: Floats = np.maximum(sizes / (1.5 * usual_size + 1), lines / (usual_lines + 0.5))
    return prominence


def _passage_at(text: bytes, start: int) -> Passage:
    return Passage(text[max(0, start - _BEFORE_BYTES) : start], text[start : start + _AFTER_BYTES])


def _sections(text: bytes, following: bytes, fractions: Ints, is_first: bool) -> Iterator[Section]:
    prominence = _prominence(text, fractions)
    if is_first:
        prominence[0] = math.inf
    for first, after in pairwise([*np.flatnonzero(prominence > 1).tolist(), len(fractions)]):
        # A minus sign may stand before the first digit.
        start, is_last = max(0, int(fractions[first]) - 1), after == len(fractions)
        end = min(start + _SECTION_BYTES, len(text) if is_last else int(fractions[after]))
        own = text[start:end] + following[: _SECTION_BYTES - end + start if is_last else 0]
        if after - first >= _FEWEST_FRACTIONS or (is_last and following):
            yield Section(float(prominence[first]), _passage_at(text, start + 1), own)


def _scan_block(search: LooseSearch, numbered: tuple[int, tuple[bytes, bytes]]) -> ScannedText:
    number, (text, following) = numbered
    numbers, fractions = scan_numbers(text)
    count = sum(len(values) for (_, kind), values in numbers.items() if kind != PIECE)
    scanned = ScannedText(search.count(numbers), count)
    if len(fractions):
        scanned.opening = _passage_at(text, int(fractions[0]))
        scanned.sections = list(_sections(text, following, fractions, not number))
    # The names may also stand in the rows, or after them.
    scanned.glimpses = [Passage(b"", text[: _AFTER_BYTES if number else _SECTION_BYTES])]
    if not following:
        scanned.glimpses.insert(0, Passage(text[-_BEFORE_BYTES:], b""))
    return scanned


def scan_text(chunks: Iterable[bytes | memoryview], search: LooseSearch, job: Job) -> ScannedText:
    whole, with_the_next = ScannedText(), pairwise(chain(_blocks(chunks), [b""]))
    for part in job.map(partial(_scan_block, search), enumerate(with_the_next)):
        whole.tally += part.tally
        whole.numbers += part.numbers
        whole.opening = whole.opening or part.opening
        whole.glimpses[_MOST_GLIMPSES:] = part.glimpses
        candidates = whole.sections + part.sections
        whole.sections = heapq.nlargest(MOST_SECTIONS, candidates, attrgetter("prominence"))
    return whole
