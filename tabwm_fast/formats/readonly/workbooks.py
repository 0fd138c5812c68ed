"""A workbook's sheets become CSV files, so that one reader finds titles, headers and totals."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import NamedTuple

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.readonly import sheet_exporter
from tabwm_fast.formats.readonly.limits import UnpackBudget
from tabwm_fast.formats.text.file import CsvFile
from tabwm_fast.job import Job
from tabwm_fast.model.csv_options import CsvOptions
from tabwm_fast.storage.location import Location, explain_errors
from tabwm_fast.storage.stream import open_stream

_MOST_MEMORY = 4 << 30
# The last is the reader's own refusal of a sheet that spans 100 million cells, at 32 bytes each.
_SIGNS_OF_SIZE = ("MemoryError", "memory alloc", "Cell limit")


class Sheet(NamedTuple):
    name: str
    path: str
    # The cells that have a digit, counted as far as a thousand.
    figures: int


def sheets_of(path: str, stem: str, budget: UnpackBudget) -> list[Sheet]:
    if not find_spec("python_calamine"):
        raise DamagedError(
            'it is a workbook, which needs an extra: pip install "tabwm-fast[excel]"; or save the'
            " sheet as CSV"
        )
    limits = str(budget.left), str(_MOST_MEMORY)
    command = [sys.executable, "-P", "-m", sheet_exporter.__name__, path, stem, *limits]
    # The package may lie in a zip file that only this process has on its path.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, env=environment, check=False
    )
    complaint = done.stderr.decode(errors="replace").strip()
    if done.returncode == sheet_exporter.TOO_LARGE:
        budget.spend(budget.left + 1)
    if done.returncode and any(sign in complaint for sign in _SIGNS_OF_SIZE):
        raise budget.exceeded(
            f"{_MOST_MEMORY >> 30} GiB of memory for a workbook", "save the sheet as CSV"
        )
    if done.returncode:
        cause = complaint.rpartition("\n")[2][:200] or f"status {done.returncode}"
        raise DamagedError(f"the workbook cannot be opened ({cause}); save the sheet as CSV")
    found = list(map(json.loads, done.stdout.splitlines()))
    budget.count_tables(len(found))
    budget.spend(sum(size for _, size, _ in found))
    return [Sheet(name, f"{stem}{n}", figures) for n, (name, _, figures) in enumerate(found)]


class _SheetFile(CsvFile):
    def how_it_was_read(self, header: str, marks: str, texts: str) -> str:
        return f"the sheet was read with {header}, and {texts}; if that is wrong, give --header-row"


@contextmanager
def open_sheet(saved: Location, job: Job, csv: CsvOptions) -> Iterator[CsvFile]:
    with explain_errors(f"cannot read {saved.shown}"), ExitStack() as resources:
        yield _SheetFile(open_stream(saved, resources), job, csv)
