"""The errors, warnings and log messages that users see."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import tabwm_kernels

NEEDS_ITS_PLAN = "A mark by --scheme rows is found only with its plan or ledger"
_KEY_TEXT = re.compile(r"(?i)tabwm-key[-\w:]{12,}|\b[0-9a-f]{64}\b")
_LOGGER = logging.getLogger("tabwm_fast")
# Without a handler, Python would print warnings that the caller gets in another way too.
_LOGGER.addHandler(logging.NullHandler())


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


def in_table(table: str, message: str) -> str:
    """A message about one table of an export. An only table has an empty name."""
    return f"in table {table!r}, {message}" if table else message


def log_info(message: str) -> None:
    if _LOGGER.isEnabledFor(logging.INFO):
        _LOGGER.info("%s", printable(without_keys(message)), stacklevel=2)


def log_warnings(messages: Iterable[object]) -> None:
    for message in messages:
        _LOGGER.warning("%s", printable(without_keys(str(message))), stacklevel=2)


class TabwmError(Exception):
    """The base of every error that input or options can cause.

    Parameters
    ----------
    message : str
        One line, with the cause and the way out. Anything that looks like a key is hidden.
    code : str, optional
        Sets the attribute of that name.

    Attributes
    ----------
    code : str
        The kind of error, for programs, such as ``"exists"``. Unlike a message, it never changes.

    Examples
    --------
    >>> import tabwm_fast as tw
    >>> try:
    ...     tw.fit("absent.parquet")
    ... except tw.TabwmError as error:
    ...     print(error.code)
    no_such_file
    """

    # For programs. Each is listed in docs/reference/cli.md, and never changes.
    code = "invalid"

    def __init__(self, message: str, *, code: str | None = None) -> None:
        super().__init__(printable(without_keys(message)))
        if code:
            self.code = code


class RefusalError(TabwmError):
    """The plan marks nothing, or not what was asked for. The command adds how to run it instead."""

    code = "refused"
    problem: str
    # The options for choosing columns that would work, in place of those that were given.
    options: tuple[str, ...]
    # The words that lead up to those options.
    lead = "This would work"


class PlanMismatchError(TabwmError):
    """The data does not suit its plan."""

    code = "plan_mismatch"


MisfitError = PlanMismatchError  # Its name in pickles from earlier releases.


class StrictError(TabwmError):
    """There was a warning, and the user wants no output in that case."""

    code = "strict"


def refuse_warnings(warnings: Iterable[str], advice: str = "") -> None:
    if found := list(dict.fromkeys(warnings)):
        more = f" (and {len(found) - 5:,} more)" if found[5:] else ""
        raise StrictError(
            f"--strict (strict=True) allows no warning, and there {'are' if found[1:] else 'is'}"
            f" {len(found):,}: {'. Also, '.join(found[:5])}{more}{advice}"
        )


class ExistsError(TabwmError):
    """The destination is there already, and may not be replaced."""

    code = "exists"


class DiffersError(TabwmError):
    """A file that was to be kept is not the one that this run would write."""

    code = "cannot_resume"


@contextmanager
def naming_table(table: str) -> Iterator[None]:
    """Say in any user's error which table of an export it is about."""
    try:
        yield
    except TabwmError as error:
        error.args = (in_table(table, str(error)),)
        raise


class TabwmWarning(UserWarning):
    """The work was done, but the result is weaker than you may expect.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     marked = tw.embed(np.random.default_rng(0).normal(size=15), tw.Key.generate())
    >>> caught[0].category is tw.TabwmWarning, "too small" in str(caught[0].message)
    (True, True)
    """


class DamagedError(Exception):
    """A parser met bytes that break their format. Whoever opened the file adds its name."""


class NewerVersionError(DamagedError):
    """The file is in a format from a later release."""


class NotATableError(DamagedError):
    """The text is not laid out as a table. A search takes its numbers wherever they stand."""


class NoNumbersError(NotATableError):
    """No cell of the text is a number. An export copies it as it is."""


tabwm_kernels.error_class, tabwm_kernels.warning_class = TabwmError, TabwmWarning
