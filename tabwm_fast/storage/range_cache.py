"""The ranges of a remote file that have been read, so that marking need not fetch its samples."""

import threading
from bisect import bisect_right
from collections.abc import Callable

from tabwm_fast.job import Allowance
from tabwm_kernels.jit import Bytes

_OVERHEAD = 256


class Kept:
    def __init__(self, allowance: Allowance) -> None:
        self._allowance, self._lock = allowance, threading.Lock()
        # In order. Two threads may have kept ranges that overlap.
        self._starts: list[int] = []
        self._contents: list[Bytes] = []

    def _next(self, at: int, stop: int) -> tuple[Bytes | None, int]:
        """What is held from here on, if anything; and its length, or that of the gap."""
        with self._lock:
            after = bisect_right(self._starts, at)
            if after and len(held := self._contents[after - 1][at - self._starts[after - 1] :]):
                return held, min(len(held), stop - at)
            return None, min([stop, *self._starts[after : after + 1]]) - at

    def read_into(self, start: int, out: Bytes, fetch: Callable[[int, Bytes], None]) -> None:
        while len(out):
            held, length = self._next(start, start + len(out))
            # A request costs more than the few bytes, such as a header, that it would spare.
            while held is None and length < len(out):
                beyond, more = self._next(start + length, start + len(out))
                if beyond is not None and more > 4096:
                    break
                length += more
            if held is not None:
                out[:length] = held[:length]
            else:
                fetch(start, out[:length])
                self._keep(start, out[:length])
            start, out = start + length, out[length:]

    def _keep(self, start: int, content: Bytes) -> None:
        if self._allowance.take(len(content) + _OVERHEAD):
            with self._lock:
                first = bisect_right(self._starts, start)
                stop = bisect_right(self._starts, start + len(content) - 1)
                self._starts[first:stop], self._contents[first:stop] = [start], [content.copy()]
