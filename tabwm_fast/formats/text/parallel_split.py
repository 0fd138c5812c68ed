"""Split text on many threads, although where a record starts depends on all that came before.

Each piece is cut at a line's end, and split as if that were a record's end too. It nearly always
is. If the piece before turns out to have left a record open, the piece is split again.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from typing import Self

import numpy as np

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.text.records import MAX_RECORD_BYTES, RecordBlock, byte_order_mark, split
from tabwm_fast.storage.input import allocate
from tabwm_kernels.arrays import Bytes

Chunk = bytes | memoryview
_SHORT_CHUNK, _USUAL_LINE = 16 << 10, 4 << 10


def _joined(chunks: list[Chunk]) -> Bytes:
    out = allocate(sum(map(len, chunks)))
    return np.concatenate([np.frombuffer(chunk, np.uint8) for chunk in chunks], out=out)


def _too_long(row: int) -> DamagedError:
    return DamagedError(
        f"row {row} is over the limit of {MAX_RECORD_BYTES >> 20} MiB; look there for a quote that"
        " is never closed"
    )


class TextPiece:
    """A piece of text to split. Each waits for the one before, so they must start in order."""

    def __init__(
        self, chunks: list[Chunk], dialect: tuple[str, int], is_last: bool, before: Self | None
    ) -> None:
        self._chunks, self._dialect, self._is_last = chunks, dialect, is_last
        self.size = sum(map(len, chunks))
        # The text that is left open, and the number of records so far.
        self._handover: Future[tuple[bytes, int]] = Future()
        self._awaited: Future[tuple[bytes, int]] | None = before._handover if before else None

    def _split(self, data: Bytes, is_first: bool) -> RecordBlock:
        skip = byte_order_mark(data[:3].tobytes()) if is_first else 0
        return split(data, *self._dialect, self._is_last, skip)

    def _block(self) -> tuple[RecordBlock, bytes]:
        data, self._chunks = _joined(self._chunks), []
        block = self._split(data, not self._awaited)
        rest, before = self._awaited.result() if self._awaited else (b"", 0)
        if rest:
            block = self._split(data := _joined([rest, data.data]), not before)
            # Only a record that began in an earlier piece can be so long.
            if len(block.filled) and block.cells.ends[block.firsts[1] - 1] > MAX_RECORD_BYTES:
                raise _too_long(before + 1)
        block.before, row = before, before + len(block.filled) + 1
        rest = data[len(block.cells.data) if len(block.filled) else 0 :].tobytes()
        if len(rest) > MAX_RECORD_BYTES:
            raise _too_long(row)
        if rest and self._is_last:
            raise DamagedError(
                f"row {row} opens a quote that is never closed; if the file is cut short, copy it"
                " again"
            )
        return block, rest

    def block(self) -> RecordBlock | None:
        """None if no record ends in this piece."""
        try:
            block, rest = self._block()
        except BaseException as error:
            self._handover.set_exception(error)
            raise
        self._handover.set_result((rest, block.before + len(block.filled)))
        return block if len(block.filled) else None


def _with_last(chunks: Iterable[Chunk]) -> Iterator[tuple[list[Chunk], bool]]:
    """A short last chunk joins the one before, so that the closing rows come in one block."""
    held: list[Chunk] = []
    size = 0
    for chunk in chunks:
        if (held and len(chunk) >= _SHORT_CHUNK) or size > MAX_RECORD_BYTES // 4:
            yield held, False
            held, size = [], 0
        held.append(chunk)
        size += len(chunk)
    yield held or [b""], True


def _end_of_last_line(chunk: Chunk) -> int:
    for start in (max(0, len(chunk) - _USUAL_LINE), 0):
        if (found := bytes(chunk[start:]).rfind(b"\n")) >= 0:
            return start + found + 1
    return len(chunk)


def pieces_of(chunks: Iterable[Chunk], delimiter: str, escape: int) -> Iterator[TextPiece]:
    piece, rest = None, b""
    for (*whole, last), is_last in _with_last(chunks):
        cut = len(last) if is_last else _end_of_last_line(last)
        lines = [rest, *whole, memoryview(last)[:cut]]
        piece = TextPiece(lines, (delimiter, escape), is_last, piece)
        rest = bytes(last[cut:])
        yield piece


def blocks_of(pieces: Iterable[TextPiece]) -> Iterator[RecordBlock]:
    return filter(None, map(TextPiece.block, pieces))
