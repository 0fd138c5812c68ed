"""What a user can say about a CSV file when sniffing cannot tell."""

from dataclasses import asdict, dataclass

from tabwm_fast.errors import TabwmError

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".psv")


@dataclass(frozen=True, kw_only=True)
class CsvOptions:
    """How to read CSV. None means sniff. `header_row` counts from 1, and 0 means no header."""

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
        if options is not None and not isinstance(options, cls):
            raise TabwmError("csv must be a CsvOptions, such as CsvOptions(delimiter=';')")
        return options or cls()


class _ForAnyTable(CsvOptions):
    """Under these, text without numbers may be a table too. The user does not choose that."""


def with_text_tables(options: CsvOptions, wanted: bool = True) -> CsvOptions:
    """The same options, for a scheme that can mark a table of text alone."""
    return _ForAnyTable(**asdict(options)) if wanted else options


def reads_text_tables(options: CsvOptions) -> bool:
    return isinstance(options, _ForAnyTable)
