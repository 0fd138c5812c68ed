"""The verbs that mark: keygen, plan and embed."""

import os
from typing import Any

import click

from tabwm_fast.cli import options as shared
from tabwm_fast.cli import plan_summaries
from tabwm_fast.cli.command_line import with_a_way_out
from tabwm_fast.cli.recipients import read_recipients
from tabwm_fast.cli.terminal import as_json, progress, show, warn
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job
from tabwm_fast.model.key import PLACEHOLDER, Key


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


def _released_to(dst: str, ledger: str | None, options: shared.Options) -> list[str] | None:
    """The recipients, if this run is a release."""
    one, listed = options["recipient"], options["recipients"]
    if one is not None and listed is not None:
        raise TabwmError(
            "give --recipient for one name or --recipients for a file of them, not both"
        )
    if listed is not None:
        return read_recipients(listed)
    if one is not None:
        return [one] if ledger is not None or PLACEHOLDER in dst else None
    if ledger is not None:
        raise TabwmError("a ledger records who got each copy; give --recipient or --recipients")
    if PLACEHOLDER in dst:
        warn([f"no recipient was given, so {PLACEHOLDER} stays as it is; add --recipients FILE"])
    return None


def _check_plan_path(path: str, others: list[str | None]) -> None:
    """Refuse before the work, not after it."""
    from tabwm_fast.schemes.plan import SIGNATURE
    from tabwm_fast.storage.location import locate
    from tabwm_fast.storage.output import check_document, make_folder_for

    taken = {os.path.realpath(other) for other in others if other}
    if (target := locate(path)).is_pipe or os.path.realpath(path) in taken:
        raise TabwmError("--save-plan needs a file of its own; give another path")
    check_document(target, SIGNATURE)
    make_folder_for(target)


@click.command()
@click.argument("src")
@click.argument("dst")
@shared.key
@shared.recipient
@shared.recipients
@click.option("--ledger", metavar="FILE", help="Add a line for each copy, for `tabwm trace`.")
@shared.plan
@click.option("--save-plan", metavar="PLAN", help="Save the plan that was used.")
@shared.m
@shared.selection
@click.option("--force", is_flag=True, help="Replace DST if it exists.")
@click.option("--resume", is_flag=True, help="Continue an interrupted release, or dataset.")
@shared.csv
@shared.threads
@shared.json
def embed(src: str, dst: str, ledger: str | None, save_plan: str | None, **options: Any) -> None:
    """Write a marked copy of SRC to DST, in the same format.

    SRC is a Parquet, Arrow IPC or CSV file, a folder, a quoted glob, a URI such as s3://bucket/key,
    or - for a pipe. With --recipients, each gets a copy: give a DST like 'out/{recipient}.parquet'.
    """
    names = _released_to(dst, ledger, options)
    key = shared.key_of(options) if names is None else shared.owners_key(options)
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

            if save_plan is not None:
                _check_plan_path(save_plan, [dst, ledger])
            planned = shared.plan_of(options) or shared.choices_of(options)
            how = {name: options[name] for name in ("force", "resume", "threads")}
            how["csv"] = shared.csv_of(options)
            if names is None:
                reports = [api.embed_file(src, dst, key, planned, **how)]
            else:
                reports = api.release(src, dst, key, names, planned, ledger=ledger, **how)
    if save_plan is not None:
        reports[0].plan.save(save_plan)
    warnings = list(dict.fromkeys(each for report in reports for each in report.warnings))
    if options["recipients"] is None:
        result, lines = reports[0].to_dict(), plan_summaries.of_report(reports[0], shown_as(dst))
    else:
        result, lines = (
            plan_summaries.release_as_dict(reports, warnings),
            plan_summaries.of_release(reports),
        )
    kept = plan_summaries.of_records(ledger, save_plan)
    show(as_json(result) if options["json"] else [*lines, *kept], aside=dst == PIPE)
    warn(warnings)


VERBS = (keygen, plan, embed)
