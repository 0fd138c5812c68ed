"""Measure embedding and detection on one file, beside whichever peers are installed."""

import json
import tempfile
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from tabwm_fast import api
from tabwm_fast.errors import TabwmError
from tabwm_fast.interrupts import temporary_folder
from tabwm_fast.schemes import scheme_named
from tabwm_fast.schemes.base import PlanOptions
from tabwm_fast.schemes.refusals import require_markable
from tabwm_fast.speed import peers, workloads
from tabwm_fast.speed.timing import DETECT, DETECT_ALONE, EMBED, Task, measure
from tabwm_fast.storage.location import explain_errors


@dataclass(frozen=True)
class Measurement:
    """`ratio` is our time over this peer's: `embed` against a copy, `detect` against a scan."""

    name: str
    seconds: float
    rows_per_second: float
    gb_per_second: float
    peak_bytes: int | None
    ratio: float | None


@dataclass(frozen=True)
class Benchmark:
    file: str | None
    bytes: int
    rows: int
    threads: int
    results: tuple[Measurement, ...]
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def _measure_all(task: Task, shown: str | None, announce: Callable[[str], None]) -> Benchmark:
    by_rows = scheme_named(str(task.choices["scheme"])).works_on_rows
    own = [EMBED, DETECT] if by_rows else [EMBED, DETECT, DETECT_ALONE]
    scan = peers.READ if by_rows else peers.SCAN
    rivals = [*peers.COPIES, scan] if peers.is_parquet(task.source) else ["plain copy"]
    timings, notes = {}, []
    for name in (*own, *rivals):
        if name in rivals and not peers.is_installed(name):
            notes.append(f"{name} was left out: pip install {name.split()[0].lower()}")
            continue
        announce(name)
        try:
            timings[name] = measure(task._replace(name=name))
        except TabwmError as error:
            if name not in rivals:
                raise
            notes.append(str(error))
    rows = json.loads(Path(task.scratch, "plan").read_text())["rows"]
    size, results = Path(task.source).stat().st_size, []
    for name, (seconds, peak) in timings.items():
        ours = timings[DETECT if name == scan else EMBED].seconds
        ratio = ours / seconds if name in rivals else None
        rates = rows / seconds, size / seconds / 1e9
        results.append(Measurement(name, seconds, *rates, peak, ratio))
    return Benchmark(shown, size, rows, task.threads, tuple(results), tuple(notes))


def bench(
    file: str | None,
    choices: PlanOptions,
    megabytes: float,
    threads: int,
    repeats: int,
    folder: str | None,
    announce: Callable[[str], None],
) -> Benchmark:
    """Without a file, on about `megabytes` of generated orders. Copies are written in `folder`."""
    if file is not None and not Path(file).is_file():
        raise TabwmError(f"{file} is not a local file; give one, or none for generated data")
    with (
        explain_errors(f"cannot work in {folder or tempfile.gettempdir()} (see --scratch)"),
        temporary_folder(folder) as scratch,
    ):
        source = Path(file or Path(scratch, "generated.parquet"))
        if file is None:
            announce("generating data")
            workloads.write(source, workloads.mixed, megabytes * 1e6)
        require_markable(api.fit(source, **choices._asdict()))
        task = Task("", str(source), scratch, choices._asdict(), threads, repeats)
        return _measure_all(task, file, announce)
