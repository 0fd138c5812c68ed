"""The verbs that look for a mark: detect and trace. They exit like grep."""

from __future__ import annotations

import shlex
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tabwm_fast.cli import options as shared
from tabwm_fast.cli import summaries
from tabwm_fast.cli.terminal import as_json, progress, show, warn
from tabwm_fast.errors import TabwmError, TabwmWarning, without_keys
from tabwm_fast.model.key import decode_text, holds_a_key, recipient_name

if TYPE_CHECKING:
    from tabwm_fast.cli.html_report import HtmlReport

FOUND, NOT_FOUND = 0, 1
_NOT_REPEATED = ("report", "json", "threads")


def _html_report(verb: str, src: str, options: shared.Options) -> HtmlReport | None:
    if options["report"] is None:
        return None
    from tabwm_fast.cli.html_report import HtmlReport
    from tabwm_fast.storage.location import locate

    source = locate(src)
    words = ["tabwm", verb, source.shown]
    for name, value in options.items():
        if value is not None and name not in _NOT_REPEATED:
            words += [f"--{name.replace('_', '-')}", str(value)]
    facts = {"Key's fingerprint": shared.key_of(options | {"recipient": None}).fingerprint}
    if options.get("recipient") is not None:
        facts["Recipient"] = options["recipient"]
    command = without_keys(shlex.join(words))
    html = HtmlReport(options["report"], source, facts, command, shared.csv_of(options))
    html.check()
    return html


def _read_recipients(path: str) -> list[str]:
    try:
        content = Path(path).read_bytes()
        text = decode_text(content)
    except OSError as error:
        raise TabwmError(f"cannot read the recipients in {path}: {error.strerror}") from None
    except UnicodeError:
        text = "\0"
    if holds_a_key(content):
        raise TabwmError(f"{path} is a key; --recipients takes a file with one name on each line")
    if "\0" in text:
        raise TabwmError(f"{path} is not UTF-8 text; save it so, with one name on each line")
    lines = text.replace("\r", "\n").split("\n")
    return list(dict.fromkeys(recipient_name(line) for line in lines if line.strip()))


@click.command()
@click.argument("src")
@shared.key
@shared.recipient
@shared.plan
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

        html, plan, csv = (
            _html_report("detect", src, options),
            shared.plan_of(options),
            shared.csv_of(options),
        )
        how = {"test": options["test"], "threads": options["threads"]}
        result = api.detect(src, key, plan, options["alpha"], csv=csv, **how)
        if html:
            html.save_detection(result)
    lines = summaries.of_detection(result, plan is not None)
    show(as_json(result.to_dict()) if options["json"] else lines)
    warn(result.warnings)
    return FOUND if result.detected else NOT_FOUND


@click.command()
@click.argument("src")
@shared.key
@click.option("--recipients", required=True, metavar="FILE", help="One name on each line.")
@shared.plan
@shared.alpha
@shared.report
@shared.csv
@shared.threads
@shared.json
def trace(src: str, **options: Any) -> int:
    """Name the recipients whose mark SRC carries.

    Exits with 0 if it names any, 1 if it names none, and 2 on any error.
    """
    key, names, alpha = (
        shared.key_of(options),
        _read_recipients(options["recipients"]),
        options["alpha"],
    )
    with progress("tracing"), warnings.catch_warnings(record=True) as caught:
        from tabwm_fast import api

        html, plan, csv = (
            _html_report("trace", src, options),
            shared.plan_of(options),
            shared.csv_of(options),
        )
        accused = api.trace(src, key, names, plan, alpha, threads=options["threads"], csv=csv)
    doubts = [str(warning.message) for warning in caught if warning.category is TabwmWarning]
    if html:
        html.save_trace(accused, len(names), alpha, doubts)
    result = {
        "detected": bool(accused),
        "alpha": alpha,
        "recipients": len(names),
        "accused": list(map(asdict, accused)),
        "warnings": doubts,
    }
    show(as_json(result) if options["json"] else summaries.of_trace(accused, len(names), alpha))
    warn(doubts)
    return FOUND if accused else NOT_FOUND


VERBS = (detect, trace)
