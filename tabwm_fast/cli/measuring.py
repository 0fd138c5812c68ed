"""The verbs that concern speed: bench and warm."""

import sys
from typing import Any

import click

from tabwm_fast.cli import options as shared
from tabwm_fast.cli import summaries
from tabwm_fast.cli.command_line import with_a_way_out
from tabwm_fast.cli.terminal import as_json, progress, say, show
from tabwm_fast.job import Job


@click.command()
@click.argument("file", required=False)
@shared.m
@shared.selection
@click.option(
    "--size",
    type=click.FloatRange(0.1, 1e6),
    default=250,
    show_default=True,
    metavar="MB",
    help="How much data to generate, without a FILE.",
)
@click.option(
    "--repeats",
    type=click.IntRange(1),
    default=3,
    show_default=True,
    help="Timed runs of each task.",
)
@click.option("--scratch", metavar="FOLDER", help="Where copies are written. [default: TMPDIR]")
@shared.threads
@shared.json
def bench(file: str | None, size: float, repeats: int, scratch: str | None, **options: Any) -> None:
    """Measure speed and memory on FILE, or on generated data.

    Polars and DuckDB are measured beside it, if they are installed.
    """
    from tabwm_fast.speed.bench import bench

    def announce(step: str) -> None:
        if sys.stderr.isatty():
            say(f"{step} ...")

    threads = Job.start(options["threads"]).threads
    with with_a_way_out():
        result = bench(file, shared.choices_of(options), size, threads, repeats, scratch, announce)
    show(as_json(result.to_dict()) if options["json"] else summaries.of_benchmark(result))


@click.command()
@shared.json
def warm(**options: Any) -> None:
    """Compile every kernel now, so that later runs start at once.

    Run it while building a container image, or on each executor. The cache may then be read-only.
    """
    from tabwm_fast.speed.warming import warm

    with progress("compiling"):
        warmed = warm(Job.start(None))
    done = f"compiled {warmed.compiled} of them now" if warmed.compiled else "all were there"
    line = f"{warmed.kernels} kernels are ready in {warmed.folder}; {done}"
    show(as_json(warmed._asdict()) if options["json"] else [line])


VERBS = (bench, warm)
