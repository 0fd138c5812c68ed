"""The errors and warnings that users see."""

import re
from collections.abc import Iterable

import tabwm_kernels

NEEDS_ITS_PLAN = "A mark by --scheme rows is found only with its plan or ledger"
_KEY_TEXT = re.compile(r"(?i)tabwm-key[-\w:]{12,}|\b[0-9a-f]{64}\b")


def without_keys(text: str) -> str:
    """Hide anything that looks like a key, such as one that was given in place of a path."""
    return _KEY_TEXT.sub("<a key>", text)


def printable(text: str) -> str:
    """Text with line breaks, terminal escapes and direction marks spelled out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def listed(names: Iterable[str], most: int = 8) -> str:
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"


class TabwmError(Exception):
    """The base of every error that a user can cause. Its message is one line."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(without_keys(message)))


class RefusalError(TabwmError):
    """The plan marks nothing, or not what was asked for. The command adds how to run it instead."""

    problem: str
    # The options for choosing columns that would work, in place of those that were given.
    options: tuple[str, ...]


class PlanMismatchError(TabwmError):
    """The data does not suit its plan, which shows only once it is read."""


MisfitError = PlanMismatchError  # Its name in pickles from earlier releases.


class ExistsError(TabwmError):
    """The destination is there already, and may not be replaced."""


class DiffersError(TabwmError):
    """A file that was to be kept is not the one that this run would write."""


class TabwmWarning(UserWarning):
    """The work was done, but the result is weaker than the caller may expect."""

    def __init__(self, *args: object, code: str | None = None) -> None:
        super().__init__(*args)
        self.code = code


class DamagedError(Exception):
    """A parser met bytes that break their format. Whoever opened the file adds its name."""


class NewerVersionError(DamagedError):
    """The file is in a format from a later release."""


class NoNumbersError(DamagedError):
    """The text holds no numbers. Among several sheets or members, it is skipped."""


tabwm_kernels.error_class, tabwm_kernels.warning_class = TabwmError, TabwmWarning
