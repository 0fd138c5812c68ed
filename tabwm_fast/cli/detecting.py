"""The verbs that look for a mark: detect and trace. They exit like grep."""

from __future__ import annotations

import warnings
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from tabwm_fast.cli import findings
from tabwm_fast.cli import options as shared
from tabwm_fast.cli.command_line import current_command
from tabwm_fast.cli.recipients import read_recipients
from tabwm_fast.cli.terminal import as_json, progress, show, warn
from tabwm_fast.errors import TabwmError, TabwmWarning
from tabwm_fast.job import Job
from tabwm_fast.search.suggestions import suggestions

if TYPE_CHECKING:
    from tabwm_fast.cli.html_report import HtmlReport
    from tabwm_fast.pipeline.ledger import Ledger

FOUND, NOT_FOUND = 0, 1
_NOT_REPEATED = ("report", "json", "threads")


def _html_report(
    src: str, options: shared.Options, ledger: Ledger | None = None
) -> HtmlReport | None:
    if options["report"] is None:
        return None
    from tabwm_fast.cli.html_report import HtmlReport
    from tabwm_fast.cli.report.markup import can_show
    from tabwm_fast.cli.report.record import Exhibits
    from tabwm_fast.storage.location import locate

    source = locate(src)
    original, plan = (
        None if options[n] is None else locate(options[n]) for n in ("original", "plan")
    )
    how = (
        shared.owners_key(options).fingerprint,
        Job.start(options["threads"]),
        shared.csv_of(options),
    )
    command = current_command(_NOT_REPEATED, can_show=can_show)
    html = HtmlReport(options["report"], Exhibits(source, original, plan, ledger, *how), command)
    html.check()
    return html


def _how(options: shared.Options) -> shared.Options:
    given = {name: options[name] for name in ("original", "on", "rescaled", "threads")}
    return given | {"csv": shared.csv_of(options)}


@click.command()
@click.argument("src")
@shared.key
@shared.recipient
@shared.plan
@shared.changes
@shared.alpha
@click.option(
    "--test",
    type=click.Choice(["exact", "chi2"]),
    default="exact",
    show_default=True,
    help="Where the verdict comes from. chi2 is the paper's test, which ties break.",
)
@shared.report
@shared.csv
@shared.threads
@shared.json
def detect(src: str, **options: Any) -> int:
    """Test SRC for the key's mark.

    Exits with 0 if it is found, 1 if it is not, and 2 on any error.
    """
    key = shared.key_of(options)
    with progress("detecting"):
        from tabwm_fast import api

        html, plan = _html_report(src, options), shared.plan_of(options)
        result = api.detect(src, key, plan, options["alpha"], test=options["test"], **_how(options))
        if html:
            html.save_detection(result, options["recipient"])
    show(as_json(result.to_dict()) if options["json"] else findings.of_detection(result))
    warn(result.warnings)
    return FOUND if result.detected else NOT_FOUND


@click.command()
@click.argument("src")
@shared.key
@shared.recipients
@click.option("--ledger", metavar="FILE", help="Take the recipients and plans from a ledger.")
@shared.plan
@shared.changes
@shared.alpha
@shared.report
@shared.csv
@shared.threads
@shared.json
def trace(src: str, **options: Any) -> int:
    """Name the recipients whose mark SRC carries.

    Exits with 0 if it names any, 1 if it names none, and 2 on any error.
    """
    key, alpha = shared.key_of(options), options["alpha"]
    if (options["recipients"] is None) == (options["ledger"] is None):
        raise TabwmError("give either --ledger FILE, or --recipients FILE with a name on each line")
    names = None if options["recipients"] is None else read_recipients(options["recipients"])
    with progress("tracing"), warnings.catch_warnings(record=True) as caught:
        from tabwm_fast import api
        from tabwm_fast.pipeline.ledger import Ledger

        ledger = None if names is not None else Ledger.load(options["ledger"])
        html, plan = _html_report(src, options, ledger), shared.plan_of(options)
        accused = api.trace(src, key, names, plan, alpha, ledger=ledger, **_how(options))
    doubts = [str(warning.message) for warning in caught if warning.category is TabwmWarning]
    tested = len(ledger.by_recipient(key.fingerprint) if ledger else names or ())
    if html:
        html.save_trace(accused, tested, alpha, doubts)
    given = bool(plan or ledger), options["rescaled"], options["original"] is not None
    untried = () if accused else suggestions(doubts, *given)
    result = {
        "detected": bool(accused),
        "alpha": alpha,
        "recipients": tested,
        "accused": list(map(asdict, accused)),
        "warnings": doubts,
        "suggestions": untried,
        "ledger": ledger and ledger.summary(),
    }
    lines = findings.of_trace(accused, tested, alpha, untried)
    show(as_json(result) if options["json"] else lines)
    warn(doubts)
    return FOUND if accused else NOT_FOUND


VERBS = (detect, trace)
