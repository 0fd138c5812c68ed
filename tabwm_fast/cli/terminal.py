"""Writing to the user: results on stdout; warnings, errors and progress on stderr."""

import json
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from tabwm_fast.display import Block, as_lines
from tabwm_fast.errors import printable, without_keys
from tabwm_fast.job import Progress, current_progress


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


def show_result(
    tree: Callable[[], object], summary: Iterable[Block], to_stderr: bool = False
) -> None:
    """Print a verb's result in the form that its options ask for."""
    if _option("json"):
        show(as_json(tree()), to_stderr)
    elif not is_quiet():
        show(as_lines(summary), to_stderr)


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
