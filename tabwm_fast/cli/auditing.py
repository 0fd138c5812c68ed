"""The verbs that audit a mark: verify and stress."""

from typing import Any

import click

from tabwm_fast.cli import options as shared
from tabwm_fast.cli import summaries
from tabwm_fast.cli.command_line import with_a_way_out
from tabwm_fast.cli.terminal import as_json, progress, show, warn
from tabwm_fast.errors import TabwmError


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

        plan = shared.plan_of(options)
        result = verify(original, marked, plan, shared.csv_of(options))
    lines = summaries.of_verification(result, plan is not None)
    show(as_json(result.to_dict()) if options["json"] else lines)
    warn(result.warnings)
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
    with progress("sampling"), with_a_way_out():
        from tabwm_fast.audit.stress import stress

        choices, csv = shared.choices_of(options), shared.csv_of(options)
        result = stress(src, key, choices, ms, rows, options["alpha"], options["threads"], csv)
    show(as_json(result.to_dict()) if options["json"] else summaries.of_stress(result))


VERBS = (verify, stress)
