"""The verbs that mark: keygen, plan and embed."""

from typing import Any

import click

from tabwm_fast.cli import options as shared
from tabwm_fast.cli import plan_summaries
from tabwm_fast.cli.refusals import with_a_way_out
from tabwm_fast.cli.terminal import as_json, progress, show, warn
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job
from tabwm_fast.model.key import Key


@click.command()
@click.argument("keyfile")
@shared.json
def keygen(keyfile: str, json: bool) -> None:
    """Make a secret key. An existing file is never replaced."""
    if keyfile == "-":
        raise TabwmError("a key is never printed; give the path of a new file")
    (key := Key.generate()).save(keyfile)
    done = f"Wrote {keyfile} (fingerprint {key.fingerprint}). Keep it secret, and keep a copy."
    show(as_json({"path": keyfile, "fingerprint": key.fingerprint}) if json else [done])


@click.command()
@click.argument("src")
@click.option("-o", "--output", metavar="PLAN", help="Save the plan, for embed, detect and verify.")
@shared.m
@shared.selection
@shared.csv
@shared.threads
@shared.json
def plan(src: str, output: str | None, **options: Any) -> None:
    """Show what embed would change in SRC, and by how much."""
    with progress("planning"):
        from tabwm_fast import api

        choices, csv = shared.choices_of(options), shared.csv_of(options)
        fitted = api.fit(src, **choices._asdict(), threads=options["threads"], csv=csv)
    if output is not None:
        fitted.save(output)
    if output != "-":
        show(
            as_json(fitted.to_dict()) if options["json"] else plan_summaries.of_plan(fitted, output)
        )
    warn(fitted.warnings)


@click.command()
@click.argument("src")
@click.argument("dst")
@shared.key
@shared.recipient
@shared.plan
@shared.m
@shared.selection
@click.option("--force", is_flag=True, help="Replace DST if it exists.")
@click.option("--resume", is_flag=True, help="Continue an interrupted run on a dataset.")
@shared.csv
@shared.threads
@shared.json
def embed(src: str, dst: str, force: bool, resume: bool, **options: Any) -> None:
    """Write a marked copy of SRC to DST, in the same format.

    SRC is a Parquet, Arrow IPC or CSV file, a folder, a quoted glob, a URI such as s3://bucket/key,
    or - for a pipe.
    """
    key = shared.key_of(options)
    chosen = list(shared.selected(options))
    if chosen and options["plan"] is not None:
        flag = "-m" if chosen[0] == "m" else f"--{chosen[0].replace('_', '-')}"
        raise TabwmError(f"a plan has settled {flag} already; give it to `tabwm plan` instead")
    with progress("embedding"), with_a_way_out():
        from tabwm_fast.speed.warming import compiling_for_embed
        from tabwm_fast.storage.location import PIPE
        from tabwm_fast.storage.uri import shown_as

        with compiling_for_embed(Job.start(options["threads"]), src, options["plan"] is None):
            from tabwm_fast import api

            planned = shared.plan_of(options) or shared.choices_of(options)
            how = {"threads": options["threads"], "csv": shared.csv_of(options)}
            report = api.embed_file(src, dst, key, planned, force=force, resume=resume, **how)
    lines = plan_summaries.of_report(report, shown_as(dst))
    show(as_json(report.to_dict()) if options["json"] else lines, aside=dst == PIPE)
    warn(report.warnings)


VERBS = (keygen, plan, embed)
