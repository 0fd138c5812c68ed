"""A program that saves each sheet of a workbook as text, in a limited amount of memory.

It runs as a process of its own, because a sheet with one far cell makes the reader abort.
"""

import csv
import json
import sys
from contextlib import suppress
from typing import Any, TextIO

TOO_LARGE, DAMAGED = 3, 4


def _limit_memory(more: int) -> None:
    with suppress(ImportError, OSError, ValueError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (more, more))


def _cell(value: Any) -> Any:
    if type(value) is float:
        return int(value) if value.is_integer() and abs(value) < 2**63 else value
    return " ".join(value.split("\t")) if type(value) is str else value


def _save(sheet: Any, file: TextIO, room: int) -> int:
    """Write from cell A1, so that rows keep their numbers. Returns the cells with a digit."""
    writer, figures = csv.writer(file, delimiter="\t", lineterminator="\n"), 0
    if not sheet.height:
        return 0
    for row in sheet.iter_rows():
        if (room := room - writer.writerow(map(_cell, row))) < 0:
            sys.exit(TOO_LARGE)
        if figures < 1000:
            figures += sum(any(map(str.isdigit, str(cell))) for cell in row)
    return figures


def main(path: str, stem: str, room: int, memory: int) -> None:
    """Prints a line for each sheet. Sheet n goes to the file `stem`n."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    _limit_memory(memory)
    try:
        with open(path, "rb") as content:
            book = CalamineWorkbook.from_filelike(content)
        sheets = [s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        for number, name in enumerate(sheets):
            with open(f"{stem}{number}", "w", encoding="utf-8", newline="") as file:
                figures = _save(book.get_sheet_by_name(name), file, room)
                room -= (size := file.tell())
            print(json.dumps([name, size, figures]), flush=True)
    except (CalamineError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(DAMAGED)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
