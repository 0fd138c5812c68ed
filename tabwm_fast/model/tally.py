"""Tallies: all that detection needs from the data. They need no key, and they add up."""

import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from tabwm_fast.errors import TabwmError
from tabwm_fast.model.grid import MAX_PERIOD, MAX_WIDTH, MIN_WIDTH, Grid
from tabwm_kernels.arrays import Array
from tabwm_kernels.method import dispatch
from tabwm_kernels.method.cells import AnyCells

# Version 2 adds each column's median and scale. A tally without any is written as version 1.
_MAGICS = b"tabwm-tally-v1\n", b"tabwm-tally-v2\n"
# A column's median and scale.
LocationScale = tuple[float, float]


class Hint(NamedTuple):
    """What to check before trusting a "not found". One with a `code` makes that an error."""

    text: str
    code: Literal["unsearched", "ambiguous"] | None = None


# A saved tally has one string for each hint. These prefixes stand for the codes in that format, so
# they never change, however the errors are worded.
_SAVED_PREFIXES = {
    "unsearched": "the mark was not found, but not everything was searched: ",
    "ambiguous": "the mark was not found, but the file is ambiguous: ",
    None: "",
}


def _loaded_hint(saved: str) -> Hint:
    code: Any = next(code for code, prefix in _SAVED_PREFIXES.items() if saved.startswith(prefix))
    return Hint(saved.removeprefix(_SAVED_PREFIXES[code]), code)


class PairDifferences(NamedTuple):
    """For each pair of bins, the count in its first bin minus that in its second."""

    differences: Array
    cells: int
    tie_chance: float = 0.0
    # Only under a plan with bound columns: they share their bits, so this tells them apart.
    location_scale: LocationScale | None = None


Lean = PairDifferences  # Its name in pickles from earlier releases.


TallyCounts = dict[tuple[str, Grid], PairDifferences]


def _summed(first: PairDifferences, second: PairDifferences) -> PairDifferences:
    # Twice the wider one's size holds any sum, and small types are quicker to add and to scan.
    size = min(2 * max(first.differences.itemsize, second.differences.itemsize), 8)
    differences = _narrowed(np.add(first.differences, second.differences, dtype=f"i{size}"))
    cells, tie_chance = first.cells + second.cells, max(first.tie_chance, second.tie_chance)
    old, new = first.location_scale, second.location_scale
    if not (old and new and cells):
        return PairDifferences(differences, cells, tie_chance, old or new)
    share = second.cells / cells
    centre, scale = (a * (1 - share) + b * share for a, b in zip(old, new, strict=True))
    return PairDifferences(differences, cells, tie_chance, (centre, scale))


def _narrowed(differences: Array) -> Array:
    # Wide tables hold thousands of these, and most differences are small.
    size = max(int(differences.max()), -int(differences.min()))
    return differences.astype(np.min_scalar_type(-size - 1))


class Tally:
    """The counts that a search needs from a table. Make one with `tally`.

    It holds no key. Tallies of a table's parts add up with ``+`` or `sum`, and `detect` and
    `trace` take the sum as their source. A tally does not serve their `original` or `rescaled`.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> key = tw.Key.generate()
    >>> parts = np.split(tw.embed(table, key), 4)
    >>> sent = [tw.tally(part).to_bytes() for part in parts]
    >>> tw.detect(sum(map(tw.Tally.from_bytes, sent)), key).detected
    True
    """

    def __init__(self) -> None:
        self._counts: TallyCounts = {}
        self._hints: list[Hint] = []

    def __iadd__(self, other: "Tally") -> Self:
        for probe, diffs in list(other._counts.items()):
            held = self._counts.get(probe)
            self._counts[probe] = _summed(held, diffs) if held else diffs
        self._hints = list(dict.fromkeys(self._hints + other._hints))
        return self

    def __add__(self, other: "Tally") -> "Tally":
        return sum_tallies([self, other]) if isinstance(other, Tally) else NotImplemented

    def __radd__(self, other: int) -> "Tally":
        return sum_tallies([self]) if other == 0 else NotImplemented  # What `sum` starts with.

    def __repr__(self) -> str:
        return f"<Tally of {len({name for name, _ in self._counts})} columns>"

    def __getstate__(self) -> dict[str, Any]:
        """In the form that earlier releases pickled."""
        hints = [_SAVED_PREFIXES[code] + text for text, code in self._hints]
        return {"_leans": self._counts, "_hints": hints}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._counts, self._hints = state["_leans"], list(map(_loaded_hint, state["_hints"]))

    def to_bytes(self) -> bytes:
        """Convert the tally to bytes, to store it or send it.

        Returns
        -------
        bytes
            What `Tally.from_bytes` reads, in this release and every later one.
        """
        index, arrays = [], []
        for (name, grid), (differences, cells, tie_chance, location_scale) in self._counts.items():
            size = differences.itemsize
            index.append([name, *grid, cells, tie_chance, size, *(location_scale or ())])
            arrays.append(differences.astype(f"<i{size}").tobytes())
        header = json.dumps([index, self.__getstate__()["_hints"]]).encode() + b"\n"
        is_version_2 = any(diffs.location_scale for diffs in self._counts.values())
        return _MAGICS[1 if is_version_2 else 0] + zlib.compress(b"".join([header, *arrays]), 1)

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        """Read a tally from bytes.

        Parameters
        ----------
        content : bytes
            What `Tally.to_bytes` returned.

        Returns
        -------
        Tally
            The same counts.

        Raises
        ------
        TabwmError
            If the bytes are damaged, or are no tally.
        """
        tally = cls()
        try:
            if content[: len(_MAGICS[0])] not in _MAGICS:
                raise ValueError
            header, _, body = zlib.decompress(content[len(_MAGICS[0]) :]).partition(b"\n")
            index, hints = json.loads(header)
            offset, tally._hints = 0, [_loaded_hint(str(hint)) for hint in hints]
            for name, origin, width, period, cells, tie_chance, size, *location_scale in index:
                if not (1 <= period <= MAX_PERIOD and MIN_WIDTH <= width <= MAX_WIDTH):
                    raise ValueError
                differences = np.frombuffer(body, f"<i{size:d}", period, offset)
                offset += differences.nbytes
                centre, scale = map(float, location_scale or (0, 0))
                known = (centre, scale) if location_scale else None
                diffs = PairDifferences(differences, int(cells), float(tie_chance), known)
                tally._counts[str(name), Grid(float(origin), float(width), period)] = diffs
        except (ValueError, TypeError, zlib.error):
            raise TabwmError(
                "these bytes are not a tally, are damaged, or come from a newer tabwm-fast"
            ) from None
        return tally


def sum_tallies(tallies: Iterable[Tally], hints: Iterable[Hint] = ()) -> Tally:
    result = Tally()
    for tally in tallies:
        result += tally
    result._hints += hints
    return result


def tally_of(counts: TallyCounts, hints: Iterable[Hint] = ()) -> Tally:
    tally = sum_tallies([], hints)
    for probe, diffs in counts.items():
        tally._counts[probe] = diffs._replace(differences=_narrowed(diffs.differences))
    return tally


def tally_contents(tally: Tally) -> tuple[TallyCounts, list[Hint]]:
    """The counts in which some pair of bins is uneven, and the hints of the tally's sources."""
    counted = {probe: diffs for probe, diffs in tally._counts.items() if diffs.differences.any()}
    return counted, tally._hints


class Counting(NamedTuple):
    """The grids on which to count a column, and what its tally is to say of its values."""

    grids: Sequence[Grid]
    tie_chance: float
    location_scale: LocationScale | None


def part_of(tally: Tally, columns: Mapping[str, Counting]) -> Tally:
    """The counts of these columns on their grids, as far as the tally has them."""
    part = Tally()
    for name, (grids, tie_chance, location_scale) in columns.items():
        for grid in grids:
            if held := tally._counts.get((name, grid)):
                part._counts[name, grid] = PairDifferences(*held[:2], tie_chance, location_scale)
    return part


def tally_cells(
    name: str,
    cells: AnyCells,
    grids: Sequence[Grid],
    tie_chance: float,
    location_scale: LocationScale | None = None,
    threads: int = 1,
) -> Tally:
    tally = Tally()
    for period in dict.fromkeys(grid.period for grid in grids):
        alike = [grid for grid in grids if grid.period == period]
        origins, widths = np.array([g.origin for g in alike]), np.array([g.width for g in alike])
        histograms = dispatch.tally(cells, origins, widths, period, threads)
        for grid, counts in zip(alike, histograms, strict=True):
            diffs, total = _narrowed(counts[0::2] - counts[1::2]), int(counts.sum())
            tally._counts[name, grid] = PairDifferences(diffs, total, tie_chance, location_scale)
    return tally
