"""What a user can say about a CSV file when sniffing cannot tell, and what a run adds to that."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from tabwm_fast.errors import TabwmError

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".psv")


@dataclass(frozen=True, kw_only=True)
class CsvOptions:
    """How to read a CSV file. Whatever is left out is worked out from the file.

    Parameters
    ----------
    delimiter : str, optional
        The character that separates cells.
    decimal : str, optional
        The decimal mark: ``"."`` or ``","``.
    encoding : str, optional
        Such as ``"cp1252"``. A byte-order mark in the file overrides it.
    header_row : int, optional
        The row that names the columns, counted from 1; or 0 if there is none.

    Raises
    ------
    TabwmError
        If an option is out of range.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> np.savetxt("table.csv", table, fmt="%.5f", delimiter="~", header="a~b~c", comments="")
    >>> tw.fit("table.csv", csv=tw.CsvOptions(delimiter="~"))
    <Plan: marks 'a', 'b', 'c'>
    >>> tw.CsvOptions.given(None) == tw.CsvOptions()
    True
    """

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None

    def __post_init__(self) -> None:
        delimiter, row = self.delimiter, self.header_row
        if delimiter is not None and delimiter not in [chr(code) for code in range(1, 128)]:
            raise TabwmError(f"the delimiter must be one ASCII character, not {delimiter!r}")
        if delimiter is not None and (delimiter.isalnum() or delimiter in '"\r\n.+-'):
            raise TabwmError(f"{delimiter!r} cannot be the delimiter: cells need it")
        if self.decimal not in (None, ".", ","):
            raise TabwmError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        if row is not None and (not isinstance(row, int) or row < 0):
            raise TabwmError(f"the header row must be a row's number, or 0 for none, not {row!r}")
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError, ValueError):
            raise TabwmError(
                f"{self.encoding!r} is not an encoding; try utf-8, utf-16 or cp1252"
            ) from None

    @classmethod
    def given(cls, options: object) -> "CsvOptions":
        """Check an argument that should hold options for CSV.

        Parameters
        ----------
        options : CsvOptions or None
            What was given.

        Returns
        -------
        CsvOptions
            The same options, or the defaults for None.

        Raises
        ------
        TabwmError
            If it is anything else.
        """
        if options is not None and not isinstance(options, cls):
            raise TabwmError("csv must be a CsvOptions, such as CsvOptions(delimiter=';')")
        return options or cls()


def stated_options(options: CsvOptions) -> dict[str, Any]:
    """Those that the user gave, by name."""
    every = {each.name: getattr(options, each.name) for each in fields(CsvOptions)}
    return {name: value for name, value in every.items() if value is not None}


def options_in(tree: dict[str, Any]) -> CsvOptions:
    """It ignores other fields, and raises for an option that is out of range."""
    return CsvOptions(**{each.name: tree.get(each.name) for each in fields(CsvOptions)})


def options_from_json(tree: object) -> CsvOptions | None:
    """None if it is no set of options."""
    if not isinstance(tree, dict):
        return None
    try:
        return options_in(tree)
    except TabwmError:
        return None


class RememberedOptions(NamedTuple):
    """The options with which a table was marked, and the folded names of its planned columns."""

    options: CsvOptions
    names: frozenset[str]


@dataclass(frozen=True, kw_only=True)
class CsvReading(CsvOptions):
    """The user's options, with those that a run chooses for itself."""

    # Text without numbers may be a table too, for a scheme that can mark text alone.
    text_tables: bool = False
    # They are used for a file that they suit better than sniffing does.
    remembered: tuple[RememberedOptions, ...] = ()
    # If set, compressed text that is cut short is read as far as it goes, and this gets its name.
    on_cut_short: Callable[[str], None] | None = field(default=None, compare=False)


def as_reading(options: CsvOptions, **changes: Any) -> CsvReading:
    return CsvReading(**vars(options) | changes)


def ignoring_cuts(options: CsvOptions) -> CsvReading:
    """For a look at a file's head alone, or at a file whose cut has been noted already."""
    return as_reading(options, on_cut_short=lambda _: None)


def with_text_tables(options: CsvOptions) -> CsvReading:
    return as_reading(options, text_tables=True)


def reads_text_tables(options: CsvOptions) -> bool:
    return as_reading(options).text_tables
