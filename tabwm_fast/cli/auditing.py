"""The verbs that check: verify, stress and bench."""

import sys
from typing import Any

import click

from tabwm_fast.cli import options as shared
from tabwm_fast.cli import summaries
from tabwm_fast.cli.terminal import as_json, progress, say, show
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job


@click.command()
@click.argument("original")
@click.argument("marked")
@shared.plan
@shared.csv
@shared.json
def verify(original: str, marked: str, **options: Any) -> int:
    """Show how MARKED differs from ORIGINAL. It needs no key.

    Exits with 0 if only what may move has moved, within the plan's bounds; with 1 if not; and with
    2 on any error.
    """
    with progress("verifying"):
        from tabwm_fast.audit.verify import verify
        from tabwm_fast.storage.location import locate

        plan = shared.plan_of(options)
        result = verify(
            locate(original), locate(marked), plan, Job.start(None), shared.csv_of(options)
        )
    lines = summaries.of_verification(result, plan is not None)
    show(as_json(result.to_dict()) if options["json"] else lines)
    return 0 if result.ok else 1


@click.command()
@click.argument("src")
@shared.key
@click.option(
    "-m",
    "levels",
    multiple=True,
    metavar="M,M",
    help="The values of m to try. [default: 1000,100,20,4]",
)
@shared.selection
@click.option(
    "--rows",
    type=click.IntRange(1, 10**6),
    default=20_000,
    show_default=True,
    help="Rows to sample.",
)
@shared.alpha
@shared.csv
@shared.threads
@shared.json
def stress(src: str, levels: tuple[str, ...], rows: int, **options: Any) -> None:
    """Show what a mark on SRC would survive, before it ships."""
    key = shared.key_of(options)
    try:
        ms = [int(m) for m in (",".join(levels) or "1000,100,20,4").split(",")]
    except ValueError:
        raise TabwmError(
            f"-m takes whole numbers, such as 1000,100, not {','.join(levels)!r}"
        ) from None
    with progress("sampling"):
        from tabwm_fast.audit.stress import stress
        from tabwm_fast.datasets.paths import open_path
        from tabwm_fast.storage.location import locate

        with open_path(
            locate(src), Job.start(options["threads"]), shared.csv_of(options)
        ) as source:
            result = stress(source, key, shared.choices_of(options), ms, rows, options["alpha"])
    show(as_json(result.to_dict()) if options["json"] else summaries.of_stress(result))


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
    result = bench(file, shared.choices_of(options), size, threads, repeats, scratch, announce)
    show(as_json(result.to_dict()) if options["json"] else summaries.of_benchmark(result))


VERBS = (verify, stress, bench)
