"""One run of work: its threads, progress and memory budget, and ordered parallel maps."""

import gc
import math
import os
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import chain, islice
from numbers import Integral
from pathlib import Path
from typing import Any, Generic, TypeVar

from tabwm_fast.errors import TabwmError

Item = TypeVar("Item")
Result = TypeVar("Result")
Shared = TypeVar("Shared")
CACHE_BYTES = 96 << 20
# Items beyond one for each thread, so that a slow one does not leave the other threads idle.
_WAITING = 3


class Progress:
    """Is told how many bytes there are to read, and how many have been read."""

    def expect(self, total: int) -> None:
        pass

    def advance(self, done: int) -> None:
        pass


class ProgressShare(Progress):
    """One part's progress, scaled to its share of a larger whole."""

    def __init__(self, whole: Progress, size: int) -> None:
        self._whole, self._left, self._scale = whole, size, 0.0

    def expect(self, total: int) -> None:
        self._scale = self._left / max(total, 1)

    def advance(self, done: int) -> None:
        step = min(int(done * self._scale), self._left)
        self._left -= step
        self._whole.advance(step)

    def finish(self) -> None:
        self._whole.advance(self._left)


class ProgressOfPart(Progress):
    """One part's progress, in a pass whose whole size has been announced already."""

    def __init__(self, whole: Progress) -> None:
        self._whole = whole

    def advance(self, done: int) -> None:
        self._whole.advance(done)


class PassProgress(Progress):
    """Several passes over the same bytes, shown as one that never starts again."""

    _PLANNING_SHARE = 0.4

    def __init__(self, whole: Progress) -> None:
        self._whole, self._share = whole, 1.0
        self._left: int | None = None
        self._current = whole

    @contextmanager
    def taking_share(self, share: float = _PLANNING_SHARE) -> Iterator[None]:
        """The passes that start in here each take this share of what is left."""
        self._share = share
        yield
        self._share = 1.0

    def expect(self, total: int) -> None:
        if self._left is None:
            self._whole.expect(total)
            self._left = total
        if self._left:  # A pipe has no size, and only one pass.
            size = int(self._left * self._share)
            self._current, self._left = ProgressShare(self._whole, size), self._left - size
            self._current.expect(total)

    def advance(self, done: int) -> None:
        self._current.advance(done)


SILENT = Progress()
current_progress = ContextVar("progress", default=SILENT)


@cache  # Reading the limit takes about as long as marking a small table.
def _cpu_quota(root: Path, membership: Path) -> float:
    """The tightest CPU limit of this process's control group and its parents."""
    try:
        groups = [Path(line.split(":", 2)[2]) for line in membership.read_text().splitlines()]
    except (OSError, IndexError):
        return math.inf
    quota = math.inf
    for group in {str(path).lstrip("/") for own in groups for path in (own, *own.parents)}:
        version_1 = [root / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for files in ([root / group / "cpu.max"], version_1):
            try:
                allowed, period = map(int, " ".join(map(Path.read_text, files)).split())
            except (OSError, ValueError):  # No such controller, or the limit is "max".
                continue
            quota = min(quota, allowed / period) if allowed > 0 else quota
    return quota


def available_threads(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(cores or 1, _cpu_quota(root, membership))))


@contextmanager
def gc_paused() -> Iterator[None]:
    """Pause the garbage collector while many objects are made, or it would rescan them all."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


class MemoryBudget:
    """Bytes that a run may keep from one pass for the next, so as not to read them twice."""

    def __init__(self, size: int) -> None:
        self._left, self._lock = size, threading.Lock()
        self.cache: dict[object, Any] = {}
        # Buffers that tasks have finished with, for later tasks. The budget does not count them.
        self.idle_buffers: list[Any] = []

    def take(self, size: int) -> bool:
        with self._lock:
            if is_granted := size <= self._left:
                self._left -= size
        return is_granted


@dataclass(frozen=True)
class FileVersions:
    """How each file was when a run first opened it. Any later opening must find it the same."""

    # Also heed a local file's change time, which no tool can set back, but which `chmod` moves too.
    is_strict: bool = False
    # By each file's name as it is shown, and its path.
    first_seen: dict[tuple[str, str], object] = field(default_factory=dict)
    # The bytes that each thread has read from them, so that none needs a lock.
    bytes_read: Counter[int] = field(default_factory=Counter)

    def count_read(self, size: int) -> None:
        self.bytes_read[threading.get_ident()] += size


class _Gate:
    """Cancels waiting tasks once it is closed, but none that comes before a running one.

    A task may wait for an earlier one, as the pieces of a CSV file do.
    """

    def __init__(self) -> None:
        self._lock, self._latest_started, self.is_closed = threading.Lock(), -1, False

    def run(self, number: int, work: Callable[[Item], Result], item: Item) -> Result:
        with self._lock:
            if self.is_closed and number > self._latest_started:
                raise CancelledError
            self._latest_started = max(self._latest_started, number)
        return work(item)


class _Once(Generic[Shared]):
    """The first thread to ask makes the value, and the others wait for it."""

    def __init__(self, make: Callable[[], Shared]) -> None:
        self._make, self._lock = make, threading.Lock()
        self._outcome: Future[Shared] = Future()

    def __call__(self) -> Shared:
        with self._lock:
            if not self._outcome.done():
                try:
                    self._outcome.set_result(self._make())
                except Exception as error:
                    self._outcome.set_exception(error)
        return self._outcome.result()


@dataclass(frozen=True)
class Job:
    threads: int = 1
    progress: Progress = SILENT
    parent: "Job | None" = None
    memory: MemoryBudget = field(default_factory=lambda: MemoryBudget(CACHE_BYTES))
    versions: FileVersions = field(default_factory=FileVersions)
    _stopped: threading.Event = field(default_factory=threading.Event)

    @classmethod
    def start(cls, threads: int | None) -> "Job":
        if threads is not None and not (isinstance(threads, Integral) and 1 <= threads <= 1024):
            raise TabwmError(f"threads must be a whole number from 1 to 1024, not {threads!r}")
        return cls(int(threads or available_threads()), current_progress.get())

    def part(self, parts: int, progress: Progress = SILENT) -> "Job":
        """The job of one of several parts that run side by side. It stops when this one does."""
        threads = max(1, self.threads // max(parts, 1))
        return Job(threads, progress, self, self.memory, self.versions)

    def check(self) -> None:
        if self._stopped.is_set():
            raise CancelledError
        if self.parent:
            self.parent.check()

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in order, with only a few items in flight, so that memory stays flat."""
        items = iter(items)
        first = list(islice(items, 2 if self.threads > 1 else 0))
        items, alone = chain(iter(first), items), len(first) < 2
        del first
        if alone:
            for item in items:
                self.check()
                yield work(item)
            return
        pool, gate = ThreadPoolExecutor(self.threads, "tabwm"), _Gate()
        running: deque[Future[Result]] = deque()
        try:
            for number, item in enumerate(items):
                self.check()
                running.append(pool.submit(gate.run, number, work, item))
                if len(running) > self.threads + _WAITING:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        except CancelledError:
            raise
        except (Exception, KeyboardInterrupt):
            gate.is_closed = True
            self._stopped.set()
            pool.shutdown()
            self._stopped.clear()  # The caller may try another way.
            raise
        finally:
            gate.is_closed = True
            pool.shutdown()

    def fan_out(
        self,
        share: Callable[[Item], Shared],
        work: Callable[[Shared, int], Result],
        items: Iterable[Item],
        copies: int,
    ) -> Iterator[tuple[int, Result]]:
        """Apply `share` once to each item, and `work` to that for each copy, by its number.

        An item's copies are worked on side by side, so no more is in flight than for one copy.
        """
        if copies == 1:
            return self.map(lambda item: (0, work(share(item), 0)), items)
        shared = (_Once(partial(share, item)) for item in items)
        turns = ((once, copy) for once in shared for copy in range(copies))
        return self.map(lambda turn: (turn[1], work(turn[0](), turn[1])), turns)
