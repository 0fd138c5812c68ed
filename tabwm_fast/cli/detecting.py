"""The verbs that look for a mark: detect and trace. They exit like grep."""

from __future__ import annotations

import shlex
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tabwm_fast.cli import findings
from tabwm_fast.cli import options as shared
from tabwm_fast.cli.terminal import as_json, progress, show, warn
from tabwm_fast.errors import TabwmError, TabwmWarning, without_keys
from tabwm_fast.model.key import decode_text, holds_a_key, recipient_name
from tabwm_fast.model.suggestions import suggestions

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
    original = None if options["original"] is None else locate(options["original"])
    words = ["tabwm", verb, source.shown]
    for name, given in (options | {"original": original and original.shown}).items():
        for value in given if isinstance(given, tuple) else [given]:
            if value is not None and value is not False and name not in _NOT_REPEATED:
                words += [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
    facts = {"Key's fingerprint": shared.key_of(options | {"recipient": None}).fingerprint}
    if options.get("recipient") is not None:
        facts["Recipient"] = options["recipient"]
    command = without_keys(shlex.join(words))
    html = HtmlReport(options["report"], source, facts, command, shared.csv_of(options), original)
    html.check()
    return html


def _how(options: shared.Options) -> shared.Options:
    given = {name: options[name] for name in ("original", "on", "rescaled", "threads")}
    return given | {"csv": shared.csv_of(options)}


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

        html, plan = _html_report("detect", src, options), shared.plan_of(options)
        result = api.detect(src, key, plan, options["alpha"], test=options["test"], **_how(options))
        if html:
            html.save_detection(result)
    show(as_json(result.to_dict()) if options["json"] else findings.of_detection(result))
    warn(result.warnings)
    return FOUND if result.detected else NOT_FOUND


@click.command()
@click.argument("src")
@shared.key
@click.option("--recipients", required=True, metavar="FILE", help="One name on each line.")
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
    key, names, alpha = (
        shared.key_of(options),
        _read_recipients(options["recipients"]),
        options["alpha"],
    )
    with progress("tracing"), warnings.catch_warnings(record=True) as caught:
        from tabwm_fast import api

        html, plan = _html_report("trace", src, options), shared.plan_of(options)
        accused = api.trace(src, key, names, plan, alpha, **_how(options))
    doubts = [str(warning.message) for warning in caught if warning.category is TabwmWarning]
    if html:
        html.save_trace(accused, len(names), alpha, doubts)
    given = plan is not None, options["rescaled"], options["original"] is not None
    untried = () if accused else suggestions(doubts, *given)
    result = {
        "detected": bool(accused),
        "alpha": alpha,
        "recipients": len(names),
        "accused": list(map(asdict, accused)),
        "warnings": doubts,
        "suggestions": untried,
    }
    lines = findings.of_trace(accused, len(names), alpha, untried)
    show(as_json(result) if options["json"] else lines)
    warn(doubts)
    return FOUND if accused else NOT_FOUND


VERBS = (detect, trace)
