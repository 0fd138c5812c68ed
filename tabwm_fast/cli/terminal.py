"""Writing to the user: results on stdout; warnings, errors and progress on stderr; and figures."""

import json
import math
import sys
import threading
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from tabwm_fast.errors import printable, without_keys
from tabwm_fast.job import Progress, current_progress

MOST_ROWS = 40


def say(line: str) -> None:
    print(printable(without_keys(line)), file=sys.stderr, flush=True)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        say(f"warning: {message}")


def show(lines: Iterable[str], to_stderr: bool = False) -> None:
    """Print lines. `to_stderr` is for errors, and for when stdout carries the table itself."""
    stream = sys.stderr if to_stderr else sys.stdout
    # In one write, so that `| head` does not break the pipe halfway.
    stream.write("".join(f"{printable(line)}\n" for line in lines))
    stream.flush()


def as_json(tree: object) -> list[str]:
    return json.dumps(tree, indent=2, allow_nan=False).split("\n")


def _option(name: str) -> bool:
    context = click.get_current_context(silent=True)
    return bool(context and context.params.get(name))


def is_quiet() -> bool:
    return _option("quiet")


def show_result(tree: Callable[[], object], lines: Iterable[str], to_stderr: bool = False) -> None:
    """Print a verb's result in the form that its options ask for."""
    if _option("json"):
        show(as_json(tree()), to_stderr)
    elif not is_quiet():
        show(lines, to_stderr)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def table(rows: Iterable[Sequence[str]], left: int = 1) -> list[str]:
    """Aligned lines. The first `left` columns hold text, and the rest figures."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(position: int, cell: str) -> str:
        padding = " " * (widths[position] - _width(cell))
        return cell + padding if position < left else padding + cell

    return ["  " + "  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in cells]


def capped(rows: list[list[str]], left: int = 1) -> list[str]:
    """A table with a heading, and no more rows than a person would read."""
    lines, rest = table(rows[: 1 + MOST_ROWS], left), len(rows) - 1 - MOST_ROWS
    return [*lines, f"  and {rest:,} more; --json lists them all"] if rest > 0 else lines


class _Bar(Progress):
    def __init__(self, label: str) -> None:
        self._label, self._lock = label, threading.Lock()
        self._bar: Any = None

    def expect(self, total: int) -> None:
        from tqdm import tqdm

        self.close()
        with self._lock:
            style = {"unit": "B", "unit_scale": True, "leave": False, "dynamic_ncols": True}
            self._bar = tqdm(total=total or None, desc=self._label, smoothing=0.1, **style)

    def advance(self, done: int) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.update(done)

    def close(self) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
            self._bar = None


@contextmanager
def _compiling_notice() -> Iterator[None]:
    from numba.core import event

    class Notice(event.Listener):  # type: ignore[misc]
        given = False

        def on_start(self, _: object) -> None:
            if not self.given:
                say("compiling kernels for this machine; later runs start at once")
            self.given = True

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield


@contextmanager
def progress(label: str) -> Iterator[None]:
    """A bar with the rate and the time left, if stderr is a terminal."""
    if is_quiet() or not sys.stderr.isatty():
        yield
        return
    token = current_progress.set(bar := _Bar(label))
    try:
        with _compiling_notice():
            yield
    finally:
        bar.close()
        current_progress.reset(token)


def p_value(log10_p: float) -> str:
    """Rounded up, so that the evidence is never overstated."""
    if log10_p > -3:
        return f"{math.ceil(10**log10_p * 1000 - 1e-9) / 1000:g}"
    if log10_p < -99:
        return f"1e{math.ceil(log10_p)}"
    power = math.floor(log10_p)
    lead = math.ceil(10 ** (log10_p - power) - 1e-9)
    return f"1e{power + 1}" if lead == 10 else f"{lead}e{power}"


def one_in(log10_p: float) -> str:
    """A chance in words. It is rounded up, and past a trillion more digits would tell nothing."""
    odds = math.floor(10 ** min(-log10_p, 12) * (1 + 1e-9))
    for unit, word in ((10**12, "trillion"), (10**9, "billion"), (10**6, "million")):
        if odds >= unit:
            return f"1 in {odds // unit if odds >= 2 * unit else 'a'} {word}"
    return f"1 in {odds:,}"


def size(count: float) -> str:
    for unit, name in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if count >= unit:
            return f"{count / unit:,.1f} {name}"
    return f"{count:.0f} bytes"
