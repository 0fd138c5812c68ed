"""Tell these formats from their first bytes."""

import json
import re
from enum import Enum

_BLANKS = r"[ \t\r\n\x1e]*"
_OF_RECORDS = re.compile(rf'{_BLANKS}(?:\[{_BLANKS})*(?:\{{{_BLANKS}["}}]|\[{_BLANKS}\[)')
_OF_A_LIST = re.compile(rf'{_BLANKS}\[{_BLANKS}(?:"|-?\d|null|\])')
_NEXT_CELL = re.compile(r" *[,;\t|] *[^\s\[{]")
# A line of comment, or the fence of a block of code, between the values at the top.
REMARK = r"(?://|#|```)[^\r\n]*"
_REMARKS = re.compile(rf"(?:{_BLANKS}{REMARK})*+")
_GLANCE_BYTES = 1 << 16


class Foreign(Enum):
    ZIP = "a workbook or a zip archive"
    OLD_WORKBOOK = "a workbook"
    SQLITE = "a SQLite database"
    DUCKDB = "a DuckDB database"
    JSON = "JSON"


# What a database adds to its own name for the files that hold its latest changes.
LOG_SUFFIXES = {
    Foreign.SQLITE: ("-wal", "-journal"),
    Foreign.DUCKDB: (".wal", ".wal.checkpoint", ".wal.recovery"),
}
# The first is SQLite's index of its log, which it can build again.
SIDE_FILE_SUFFIXES = ("-shm", *LOG_SUFFIXES[Foreign.SQLITE], *LOG_SUFFIXES[Foreign.DUCKDB])
_MAGICS = {
    rb"PK\x03\x04|PK\x05\x06\0\0": Foreign.ZIP,
    rb"\xd0\xcf\x11\xe0": Foreign.OLD_WORKBOOK,
    rb"SQLite format 3": Foreign.SQLITE,
    rb"(?s).{8}DUCK..\0\0": Foreign.DUCKDB,
}


def _is_json(head: bytes) -> bool:
    """A CSV file's first cell may be `[0, 5)`, `[1]` or even an object."""
    text = head[:_GLANCE_BYTES].decode(json.detect_encoding(head), "replace")
    text = _REMARKS.sub("", text, 1)
    if not ((has_records := bool(_OF_RECORDS.match(text))) or _OF_A_LIST.match(text)):
        return False
    text = text.lstrip(" \t\r\n\x1e")
    try:
        end = json.JSONDecoder(strict=False).raw_decode(text)[1]
    except json.JSONDecodeError as error:
        return has_records or error.pos > max(64, len(text) // 2)
    except (RecursionError, ValueError):
        return True
    if has_records:
        return not _NEXT_CELL.match(text, end)
    return text[end:].lstrip()[:1] in ("", "[", "`")


def foreign_kind(head: bytes) -> Foreign | None:
    """`head` is that of a file that is not Parquet or Arrow IPC, once it is unpacked."""
    kind = next((kind for magic, kind in _MAGICS.items() if re.match(magic, head)), None)
    return kind or (Foreign.JSON if _is_json(head) else None)
