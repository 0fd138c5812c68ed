"""Time one task in a process of its own, so that its peak memory is its own too."""

import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from tabwm_fast.errors import TabwmError

EMBED, DETECT, DETECT_ALONE = "embed", "detect with a plan", "detect with the key alone"
EMBED_PLANNED, DETECT_QUICK = "embed with a plan", "quick detect with a plan"
DETECT_UNMARKED = "detect with a plan, on the unmarked file"


class Task(NamedTuple):
    """`choices` are the arguments of `fit`. The scratch folder holds the marked file and plan."""

    name: str
    source: str
    scratch: str
    choices: dict[str, object]
    threads: int
    repeats: int


class Timing(NamedTuple):
    seconds: float
    peak_bytes: int | None


def _peak_bytes() -> int | None:
    # On Linux, getrusage would include the memory of the process that started this one.
    with suppress(OSError):
        if peak := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return 1024 * int(peak[1])
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return None


def remove(output: Path | None) -> None:
    if output and output.is_dir():
        shutil.rmtree(output)
    elif output:
        output.unlink(missing_ok=True)


def prepare(task: Task) -> tuple[Callable[[], object], Path | None]:
    """The work to time, and what to remove before each run. All but copies come after `embed`."""
    import tabwm_fast as tw
    from tabwm_fast.schemes.base import PlanOptions
    from tabwm_fast.speed import peers

    marked, plan_path, copy = (Path(task.scratch, name) for name in ("marked", "plan", "copy"))
    if task.name in peers.COPIES:
        codec = "" if task.name == "plain copy" else peers.codec_of(task.source)
        arguments = task.source, str(copy), codec, task.threads
        return lambda: peers.COPIES[task.name](*arguments), copy
    if task.name in (peers.SCAN, peers.SCAN_ALL, peers.READ):
        saved = tw.Plan.load(plan_path)
        names = [column.name for column in saved.columns]
        if saved.row_rules and task.name == peers.READ:
            names += saved.row_rules.anchor_columns
            return lambda: peers.polars_read(str(marked), list(dict.fromkeys(names))), None
        summed = names if task.name == peers.SCAN else None
        return lambda: peers.polars_sum(str(marked), summed), None
    key = tw.Key(bytes(32))  # The output is thrown away.
    if task.name != EMBED:
        plan = None if task.name == DETECT_ALONE else tw.Plan.load(plan_path)
        if task.name == EMBED_PLANNED:
            return lambda: tw.embed_file(task.source, copy, key, plan, threads=task.threads), copy
        suspect = task.source if task.name == DETECT_UNMARKED else marked
        is_quick = task.name == DETECT_QUICK
        return lambda: tw.detect(suspect, key, plan, quick=is_quick, threads=task.threads), None
    choices: Any = PlanOptions(**task.choices)  # type: ignore[arg-type]
    plan_path.unlink(missing_ok=True)

    def embed() -> None:
        report = tw.embed_file(task.source, marked, key, choices, threads=task.threads)
        if not plan_path.exists():
            plan_path.write_text(json.dumps({**report.plan.to_dict(), "rows": report.rows}))

    return embed, marked


def _run(task: Task) -> Timing:
    work, output = prepare(task)
    times = []
    for _ in range(1 + task.repeats):
        remove(output)
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    if task.name != EMBED:
        remove(output)
    return Timing(statistics.median(times[1:] or times), _peak_bytes())


def measure(task: Task) -> Timing:
    """The median of the runs after a first, which warms the caches."""
    command = [sys.executable, "-P", "-m", __name__, json.dumps(task)]
    environment = os.environ | {"POLARS_MAX_THREADS": str(task.threads)}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode:
        last_words = done.stderr.strip().splitlines()[-1:] or [f"exit status {done.returncode}"]
        raise TabwmError(f"{task.name} failed: {last_words[0].split('TabwmError: ')[-1]}")
    return Timing(*json.loads(done.stdout.splitlines()[-1]))


if __name__ == "__main__":
    print(json.dumps(_run(Task(*json.loads(sys.argv[1])))))
