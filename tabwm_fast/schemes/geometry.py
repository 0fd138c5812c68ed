"""Find the columns of coordinates that a geometry column repeats, which no mark would change."""

import re
import struct
from collections.abc import Collection

import numpy as np

from tabwm_fast.arrow.numbers import numbers_in
from tabwm_fast.model import semantic_types
from tabwm_fast.schemes.survey import Survey

_ROWS, _MOST_BYTES, _MOST_COLUMNS = 64, 400, 64
_HEXADECIMAL = re.compile(rb"(?:0[01])(?:[0-9a-fA-F]{2}){20,}")
_NUMBER = re.compile(r"-?\d+\.\d+")
# One of the two may have been rounded, to five decimals or to float32.
_TOLERANCE, _RELATIVE_TOLERANCE = 1e-5, 1e-7


def _numbers_in(cell: object) -> list[float]:
    """The first numbers of a geometry: in well-known binary, in text of any kind, or nested."""
    if not isinstance(cell, bytes):
        return list(map(float, _NUMBER.findall(str(cell)[:_MOST_BYTES])))
    if _HEXADECIMAL.fullmatch(cell := cell[:_MOST_BYTES]):
        cell = bytes.fromhex(cell.decode())
    if len(cell) < 21 or cell[0] > 1:
        return _numbers_in(cell.decode(errors="replace"))
    # After the byte order and the type, PostGIS may put the number of a reference system.
    pair = "<2d" if cell[0] else ">2d"
    starts = (start for start in (5, 9) if start + 16 <= len(cell))
    return [number for start in starts for number in struct.unpack_from(pair, cell, start)]


def find_repeated(survey: Survey, names: Collection[str]) -> dict[str, str]:
    """For each of the named columns whose values stand in a geometry too: that column's name."""
    geometries = [column.name for column in survey.columns if semantic_types.is_geometry(column)]
    if not geometries:
        return {}
    by_meaning = [name for name in names if semantic_types.coordinate_limit(survey.info[name])]
    # Only a column that is sure to be a geometry is worth reading for coordinates of any name.
    is_sure = any(semantic_types.is_geometry(c, for_sure=True) for c in survey.columns)
    tried = list(dict.fromkeys([*by_meaning, *(names if is_sure else ())]))[:_MOST_COLUMNS]
    columns = survey.first_rows.columns([*geometries, *tried]) if tried else {}
    repeated = {}
    for geometry in (name for name in geometries if name in columns):
        filled = np.flatnonzero(np.asarray(columns[geometry].is_valid()))[:_ROWS]
        inside = list(map(_numbers_in, columns[geometry].take(filled).to_pylist()))
        for name in (name for name in tried if len(columns.get(name, ())) > filled.max(initial=0)):
            values = numbers_in(columns[name])[filled].tolist()
            matches = [
                any(abs(value - n) <= _TOLERANCE + abs(value) * _RELATIVE_TOLERANCE for n in own)
                for value, own in zip(values, inside, strict=True)
                if abs(value) > 0
            ]
            if 2 * sum(matches) > len(matches):
                repeated[name] = geometry
    return repeated
