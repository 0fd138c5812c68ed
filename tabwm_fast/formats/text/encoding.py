"""From a file's bytes to text that the kernels can split, and back again."""

import codecs
import gzip
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any, BinaryIO

from tabwm_fast.errors import DamagedError

GZIP_MAGIC = b"\x1f\x8b"
BLOCK_BYTES = 2 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_WITHOUT_MARK = {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}


def _encoding_of(head: bytes, given: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    given = given and codecs.lookup(given).name
    if given in (None, "utf-16"):
        # In UTF-16, every other byte of digits and delimiters is zero.
        even, odd = (head[start:4096:2].count(0) for start in (0, 1))
        if max(even, odd) > min(len(head), 4096) / 5 and min(even, odd) < max(even, odd) / 8:
            return "utf-16-le" if odd > even else "utf-16-be"
    return _WITHOUT_MARK.get(given or "utf-8-sig", given or "")


class Text:
    """A file's text as UTF-8. Bytes of an unnamed code page pass through as they are."""

    def __init__(self, file: BinaryIO, is_packed: bool, encoding: str | None) -> None:
        read = (gzip.GzipFile(fileobj=file) if is_packed else file).read
        first = read(BLOCK_BYTES)
        self.encoding = _encoding_of(first, encoding)
        self._raw = chain([first], iter(partial(read, BLOCK_BYTES), b""))

    def chunks(self) -> Iterator[bytes]:
        if self.encoding == "utf-8":
            yield from self._raw
            return
        try:
            yield from (text.encode() for text in codecs.iterdecode(self._raw, self.encoding))
        except UnicodeError:
            raise DamagedError(
                f"it is not {self.encoding} text throughout; name its encoding with --encoding"
            ) from None


def encoded(content: Any, encoding: str, pack: bool) -> Any:
    """Whole records, as the file holds them. Each call packs a gzip member of its own."""
    if encoding != "utf-8":
        content = bytes(content).decode().encode(encoding)
    return gzip.compress(content, 6, mtime=0) if pack else content
