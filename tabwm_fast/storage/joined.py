"""Small files, end to end, so that one call reads from many."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import NamedTuple

import numpy as np

from tabwm_fast.job import FileVersions
from tabwm_fast.storage.input import Input, Ranges
from tabwm_fast.storage.location import Location, explained
from tabwm_kernels.jit import Bytes, Ints


class Excerpt(NamedTuple):
    """A file as it was when its `tail` was read. That may be the whole of it."""

    location: Location
    versions: FileVersions
    size: int
    tail: Bytes

    def read_into(self, start: int, out: Bytes) -> None:
        missing = min(max(self.size - len(self.tail) - start, 0), len(out))
        if missing:
            with (
                explained(f"cannot read {self.location.shown}"),
                closing(Input(self.location, self.versions)) as file,
            ):
                file.read_into(start, out[:missing])
                file.check_unchanged()
        if missing < len(out):
            out[missing:] = self.tail[start + missing - self.size :][: len(out) - missing]


class Joined(Ranges):
    def __init__(self, files: Sequence[Excerpt]) -> None:
        self._files = files
        self.bounds = np.cumsum([0, *(file.size for file in files)])
        self.size = int(self.bounds[-1])
        self._whole: Bytes | None = None

    @contextmanager
    def loaded(self, whole: bool) -> Iterator[None]:
        """With `whole`, each file is read now, with one opening."""
        is_at_hand = all(len(file.tail) == file.size for file in self._files)
        self._whole = self.read(0, self.size) if whole or is_at_hand else None
        try:
            yield
        finally:
            self._whole = None

    def read_ranges(self, starts: Ints, lengths: Ints) -> tuple[Bytes, Ints]:
        if self._whole is None:
            return super().read_ranges(starts, lengths)
        return self._whole, np.ascontiguousarray(starts)

    def read_into(self, start: int, out: Bytes) -> None:
        if self._whole is not None:
            out[:] = self._whole[start : start + len(out)]
            return
        number = int(self.bounds.searchsorted(start, "right")) - 1
        start -= int(self.bounds[number])
        while len(out):
            length = self._files[number].size - start
            self._files[number].read_into(start, out[:length])
            number, start, out = number + 1, 0, out[length:]

    def check_unchanged(self) -> None:
        """Each file is checked as it is read."""
