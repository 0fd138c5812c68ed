"""From a file's bytes to text that the kernels can split, and back again."""

import codecs
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from threading import Event
from typing import Any

from tabwm_fast.arrow.batches import Peekable, head_of
from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.compression import Compression, compression_of, reader_of
from tabwm_fast.formats.text.records import MAX_RECORD_BYTES
from tabwm_fast.job import Progress
from tabwm_fast.model.csv_options import CsvOptions, as_reading
from tabwm_fast.storage.stream import ByteStream

BLOCK_BYTES = 2 << 20
_SNIFFED_BYTES, _SNIFFED_LINES = 256 << 10, 16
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


def _as_utf8(raw: Iterator[Any], encoding: str, is_cut_short: Event) -> Iterator[Any]:
    try:
        yield from (text.encode() for text in codecs.iterdecode(raw, encoding))
    except UnicodeError as error:
        is_in_the_last_character = isinstance(error, UnicodeDecodeError) and len(error.object) < 4
        if not (is_cut_short.is_set() and is_in_the_last_character):
            raise DamagedError(
                f"it is not {encoding} text throughout; name its encoding with --encoding"
            ) from None


def _without_a_cut_line(chunks: Iterator[Any], is_cut_short: Event) -> Iterator[Any]:
    for chunk in chunks:
        yield chunk[: chunk.rfind(b"\n") + 1 or None] if is_cut_short.is_set() else chunk


def _note_cut_short(is_cut_short: Event, tell: Callable[[str], None], shown: str) -> None:
    is_cut_short.set()
    tell(shown)


class DecodedText:
    """A file's text as UTF-8. Bytes of an unnamed code page pass through as they are."""

    def __init__(self, stream: ByteStream, progress: Progress, options: CsvOptions) -> None:
        self.compression, is_cut_short = compression_of(stream.head), Event()
        chunks: Iterator[Any]
        if self.compression:
            tell = as_reading(options).on_cut_short
            note = tell and partial(_note_cut_short, is_cut_short, tell, stream.shown)
            read = reader_of(stream.open(progress), self.compression, note)
            chunks = iter(partial(read, BLOCK_BYTES), b"")
        else:
            chunks = stream.chunks(BLOCK_BYTES, progress)
        first = next(chunks, b"")
        self.encoding = _encoding_of(bytes(first[:4096]), options.encoding)
        self.is_plain = not self.compression and self.encoding == "utf-8"
        chunks = chain([first], chunks)
        if self.encoding != "utf-8":
            chunks = _as_utf8(chunks, self.encoding, is_cut_short)
        self.chunks = Peekable(_without_a_cut_line(chunks, is_cut_short))

    def head(self) -> tuple[bytes, bool]:
        """Enough text to sniff, and whether it is all that there is. It uses nothing up."""
        head = b""
        for chunk in head_of(self.chunks.peek(), len, MAX_RECORD_BYTES):
            head, size = head + chunk, _SNIFFED_BYTES
            while size < len(head):
                if max(head.count(end, 0, size) for end in (b"\n", b"\r")) >= _SNIFFED_LINES:
                    return head[:size], False
                size *= 2
        return head, len(head) < MAX_RECORD_BYTES


def encoded(content: Any, encoding: str, compression: Compression | None) -> Any:
    """Encode and compress whole records as the file does. Each call gives a complete stream."""
    if encoding != "utf-8":
        content = bytes(content).decode().encode(encoding)
    return compression.compress(content) if compression else content
