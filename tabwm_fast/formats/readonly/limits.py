"""Limits on what a file may unpack to. A leak comes from a stranger, and may be a zip bomb."""

from collections.abc import Callable

from tabwm_fast.errors import TabwmError

MOST_TABLES, MOST_COLUMNS, MOST_ARCHIVES_DEEP = 10_000, 50_000, 3
_MOST_EXPANSION, _ALWAYS_ALLOWED = 100, 256 << 20


class LimitError(TabwmError):
    """A limit was exceeded. Unlike other errors in a member, this ends the whole search."""


class UnpackBudget:
    """The bytes and tables that one file, with all that is inside it, may still unpack to."""

    def __init__(self, shown: str, size: int, way_out: str | None = None) -> None:
        """`way_out` replaces the advice that suits a leak."""
        self._shown, self._tables, self._way_out = shown, 0, way_out
        self._most = self.left = max(_ALWAYS_ALLOWED, _MOST_EXPANSION * size)

    def exceeded(self, limit: str, way_out: str) -> LimitError:
        way_out = self._way_out or way_out
        return LimitError(f"{self._shown} is over the limit of {limit}; {way_out}")

    def spend(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            raise self.exceeded(
                f"{self._most >> 20:,} MiB when unpacked",
                "if you trust it, unpack or export it, and search that",
            )

    def counting(self, read: Callable[[int], bytes]) -> Callable[[int], bytes]:
        """The sizes that an archive states may be false, so the bytes are counted as they come."""

        def counted(size: int) -> bytes:
            self.spend(len(content := read(size)))
            return content

        return counted

    def count_tables(self, count: int = 1) -> None:
        self._tables += count
        if self._tables > MOST_TABLES:
            raise self.exceeded(
                f"{MOST_TABLES:,} members, sheets and tables", "search some of them at a time"
            )
