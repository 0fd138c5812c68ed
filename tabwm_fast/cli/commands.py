"""The command's verbs. Each imports what it needs when it runs, so that `--help` is quick."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import click

from tabwm_fast.cli import options as shared
from tabwm_fast.cli.options import read_recipients, suggesting_a_command
from tabwm_fast.cli.terminal import progress, say, show, show_result, warn
from tabwm_fast.errors import TabwmError, TabwmWarning, refuse_warnings
from tabwm_fast.job import Job
from tabwm_fast.model.key import PLACEHOLDER, Key, recipient_name
from tabwm_fast.storage.uri import parse_uri, shown_as

if TYPE_CHECKING:
    from tabwm_fast.cli.documents import Documents
    from tabwm_fast.schemes.report import Report

FOUND, NOT_FOUND = 0, 1


@click.command()
@click.argument("keyfile")
@shared.output
def keygen(keyfile: str, **options: Any) -> None:
    """Make a secret key. An existing file is never replaced."""
    if keyfile == "-":
        raise TabwmError("a key is never printed; give the path of a new file")
    (key := Key.generate()).save(keyfile)
    done = f"Wrote {keyfile} (fingerprint {key.fingerprint}). Keep it secret, and keep a copy."
    show_result(lambda: {"path": keyfile, "fingerprint": key.fingerprint}, [done])


@click.command()
@click.argument("src")
@click.option("-o", "--output", metavar="PLAN", help="Save the plan, for embed, detect and verify.")
@shared.m
@shared.selection
@shared.common
def plan(src: str, output: str | None, **options: Any) -> None:
    """Show what embed would change in SRC, and by how much."""
    with progress("planning"), suggesting_a_command():
        from tabwm_fast import api
        from tabwm_fast.schemes.plan import is_secret
        from tabwm_fast.summaries.marking import of_plan, of_records

        choices, csv = shared.choices_of(options), shared.csv_of(options)
        fitted = api.fit(src, **choices._asdict(), threads=options["threads"], csv=csv)
    if output is not None:
        fitted.save(output)
    if output != "-":
        show_result(fitted.to_dict, chain(of_plan(fitted), of_records(None, output, fitted)))
    warn(fitted.warnings)
    if is_secret(fitted) and (output == "-" or options["json"]):
        warn(["the printed plan shows which rows carry the mark, so keep it as secret as the key"])


def _plans_for_rows(options: shared.Options) -> bool:
    from tabwm_fast.schemes import any_works_on_rows
    from tabwm_fast.schemes.option_words import scheme_argument

    return bool(options["scheme"]) and any_works_on_rows(scheme_argument(options["scheme"]))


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
        # All recipients share a plan that is made for rows, so it needs the owner's key.
        is_release = ledger is not None or PLACEHOLDER in dst or _plans_for_rows(options)
        return [one] if is_release else None
    if ledger is not None:
        raise TabwmError("a ledger records who got each copy; give --recipient or --recipients")
    if PLACEHOLDER in dst:
        shared.usage_warnings().append(
            f"no recipient was given, so {PLACEHOLDER} stays as it is; add --recipients FILE"
        )
    return None


def _one_spelling(path: str) -> str:
    """For comparing paths or URIs, without reaching a store."""
    uri = parse_uri(path)
    return os.path.realpath(uri.key(uri.path) if uri else path)


def _check_plan_path(path: str, dst: str, ledger: str | None, is_secret: bool) -> None:
    """Refuse before the work, not after it."""
    from tabwm_fast.schemes.plan import SIGNATURE
    from tabwm_fast.storage.location import locate
    from tabwm_fast.storage.output import check_document, make_folder_for

    taken = {_one_spelling(other) for other in (dst, ledger) if other}
    if (target := locate(path)).is_pipe or _one_spelling(path) in taken:
        raise TabwmError("--save-plan needs a file of its own; give another path")
    if is_secret and _one_spelling(path).startswith(_one_spelling(dst) + os.sep):
        raise TabwmError("the plan is secret, and would be part of the copy; save it elsewhere")
    check_document(target, SIGNATURE)
    make_folder_for(target)


@click.command()
@click.argument("src")
@click.argument("dst")
@shared.key
@shared.recipient
@shared.recipients
@click.option(
    "--ledger",
    metavar="LEDGER",
    help="Add a line for each copy, for `tabwm trace`: a local file, or a folder ending in /.",
)
@click.option("--note", metavar="TEXT", help="Record this with each copy, such as its contract.")
@shared.plan
@click.option(
    "--save-plan", metavar="PLAN", help="Save the plan that was used, to a path or a URI."
)
@shared.m
@shared.selection
@click.option("--force", is_flag=True, help="Replace DST if it exists.")
@click.option("--resume", is_flag=True, help="Continue an interrupted release, or dataset.")
@click.option(
    "--strict", is_flag=True, help="Fail, and leave no copy, on any warning that --plan lacks."
)
@shared.common
def embed(src: str, dst: str, ledger: str | None, save_plan: str | None, **options: Any) -> None:
    """Write a marked copy of SRC to DST, in the same format.

    SRC is a Parquet, Arrow IPC or CSV file, a folder, a quoted glob, a URI such as s3://bucket/key,
    or - for a pipe. With --recipients, each gets a copy: give a DST like 'out/{recipient}.parquet'.
    """
    if options["note"] is not None and ledger is None:
        raise TabwmError("a note is kept in the ledger; give --ledger too")
    names = _released_to(dst, ledger, options)
    key = shared.key_of(options) if names is None else shared.owners_key(options)
    chosen = [name for name in shared.selected(options) if name not in ("tables", "exclude")]
    if chosen and options["plan"] is not None:
        flag = next(
            p.opts[0] for p in click.get_current_context().command.params if p.name == chosen[0]
        )
        raise TabwmError(f"a plan has settled {flag} already; give it to `tabwm plan` instead")
    if _plans_for_rows(options) and save_plan is None and ledger is None:
        raise TabwmError(
            "a mark by rows can be found only with its plan; keep that with --save-plan PLAN, or"
            " with --ledger FILE"
        )
    if options["strict"]:
        refuse_warnings(shared.usage_warnings())
    with progress("embedding"), suggesting_a_command():
        from tabwm_fast.speed.warming import compiling_for_embed

        with compiling_for_embed(Job.start(options["threads"]), src, options["plan"] is None):
            from tabwm_fast import api
            from tabwm_fast.schemes.plan import Plan, is_secret

            # Options stand in for a plan, since a separate `fit` would use up a pipe.
            planned: Any = shared.plan_of(options) or shared.choices_of(options)
            if save_plan is not None:
                has_salt = (
                    is_secret(planned) if isinstance(planned, Plan) else _plans_for_rows(options)
                )
                _check_plan_path(save_plan, dst, ledger, has_salt)
            if isinstance(planned, Plan) and options["exclude"]:
                planned = planned.without(*options["exclude"])
            how = {
                name: options[name] for name in ("tables", "force", "resume", "strict", "threads")
            }
            how["csv"] = shared.csv_of(options)
            if names is None:
                reports = [api.embed_file(src, dst, key, planned, **how)]
            else:
                how |= {"ledger": ledger, "note": options["note"]}
                reports = api.release(src, dst, key, names, planned, **how)
    if save_plan is not None:
        reports[0].plan.save(save_plan)
    _show_copies(reports, dst, ledger, save_plan, options)


def _with_usage_warnings(warnings: Iterable[str]) -> list[str]:
    """For a result that lists its warnings. Those of the options are then not printed again."""
    every = list(dict.fromkeys([*warnings, *shared.usage_warnings()]))
    shared.usage_warnings().clear()
    return every


def _show_copies(
    reports: list[Report],
    dst: str,
    ledger: str | None,
    save_plan: str | None,
    options: shared.Options,
) -> None:
    from tabwm_fast.schemes.plan import is_secret, table_plans, without_salt
    from tabwm_fast.schemes.report import figures_of
    from tabwm_fast.storage.location import PIPE
    from tabwm_fast.summaries.marking import of_records, of_release, of_report

    first, is_release = reports[0], options["recipients"] is not None
    warnings = _with_usage_warnings(each for report in reports for each in report.warnings)

    def as_dict() -> dict[str, Any]:
        if not is_release:
            return replace(first, warnings=tuple(warnings)).to_dict()
        copies = list(map(figures_of, reports))
        return {"copies": copies, "warnings": warnings, "plan": without_salt(first.plan)}

    summary = of_release(reports) if is_release else of_report(first)
    where = [] if first.path or dst == PIPE else [f"The marked copy is {shown_as(dst)}."]
    kept = list(of_records(ledger, save_plan, first.plan))
    show_result(as_dict, chain(summary, where, kept), to_stderr=dst == PIPE)
    if options["json"] and is_secret(first.plan) and not options["quiet"]:
        show(kept, to_stderr=True)
    warn(warnings)
    again = [] if options["force"] else ["--force"]
    for table, plan in table_plans(first.plan).items():
        better, lead = plan.stronger, f"This would give proof{f' in {table!r}' if table else ''}"
        if plan.copied:
            better, lead = plan.advice, f"This would mark {table!r} too"
        if better is not None:
            show([shared.proposed_command(better, lead, again)], to_stderr=True)


def _documents(src: str, options: shared.Options) -> Documents | None:
    if options["report"] is None and options.get("evidence") is None:
        return None
    from tabwm_fast.cli.documents import Documents

    return Documents(src, options)


def _how(options: shared.Options) -> shared.Options:
    given = {name: options[name] for name in ("original", "on", "rescaled", "threads")}
    return given | {"csv": shared.csv_of(options)}


@click.command()
@click.argument("src")
@shared.keys
@shared.recipient
@shared.plan
@shared.changes
@click.option("--quick", is_flag=True, help="Test a sample first, and stop if it gives proof.")
@shared.alpha
@click.option(
    "--test",
    type=click.Choice(["exact", "chi2"]),
    default="exact",
    show_default=True,
    help="The statistical test. chi2 is the paper's, which repeated values can fool.",
)
@shared.report
@shared.common
def detect(src: str, **options: Any) -> int:
    """Test SRC for the key's mark.

    Exits with 0 if it is found, 1 if it is not, and 2 on any error.
    """
    owners = {shared.key_of(options, owner): owner for owner in shared.owners_keys(options)}
    with progress("detecting"):
        from tabwm_fast import api
        from tabwm_fast.summaries.searching import of_detection

        documents, plan = _documents(src, options), shared.plan_of(options)
        how = _how(options) | {"test": options["test"], "quick": options["quick"]}
        result = api.detect(src, list(owners), plan, options["alpha"], **how)
        # The user knows a key by the fingerprint that `keygen` printed, not by a recipient's.
        fingerprints = {key.fingerprint: owner.fingerprint for key, owner in owners.items()}
        result = replace(result, fingerprint=fingerprints.get(result.fingerprint or ""))
        if documents:
            documents.save_for_detection(result, plan)
    lines = of_detection(result, options["quick"], shared.key_names(options))
    show_result(result.to_dict, lines)
    warn(result.warnings)
    return FOUND if result.detected else NOT_FOUND


@click.command()
@click.argument("src")
@shared.keys
@shared.recipients
@click.option(
    "--ledger",
    multiple=True,
    metavar="LEDGER",
    help="Take the recipients and plans from a ledger, a file or a folder. Repeat it for several.",
)
@shared.plan
@shared.changes
@shared.alpha
@shared.report
@click.option(
    "--evidence",
    metavar="BUNDLE.zip",
    help="Also write a bundle for `tabwm check`. It discloses the named recipient's key.",
)
@shared.common
def trace(src: str, **options: Any) -> int:
    """Name the recipients whose mark SRC carries.

    Exits with 0 if it names any, 1 if it names none, and 2 on any error.
    """
    keys, alpha, ledgers = list(shared.owners_keys(options)), options["alpha"], options["ledger"]
    if (options["recipients"] is None) != bool(ledgers):
        raise TabwmError("give either --ledger FILE, or --recipients FILE with a name on each line")
    names = None if ledgers else read_recipients(options["recipients"])
    with progress("tracing"):
        from tabwm_fast import api
        from tabwm_fast.summaries.searching import of_trace

        documents, plan = _documents(src, options), shared.plan_of(options)
        with warnings.catch_warnings(record=True) as caught:
            how = _how(options)
            accused = api.trace(src, keys, names, plan, alpha, ledger=ledgers or None, **how)
        traced = accused._details
        messages = [str(each.message) for each in caught if each.category is TabwmWarning]
        bundles, disclosed = documents.save_for_trace(traced, messages) if documents else ([], [])
    messages = _with_usage_warnings(messages + disclosed)
    written = (
        f"Wrote {bundle}. Whoever has it and the leak can run `tabwm check` on them."
        for bundle in bundles
    )
    show_result(
        lambda: accused.to_dict() | {"warnings": messages, "evidence": bundles},
        chain(of_trace(accused, shared.key_names(options)), written),
    )
    warn(messages)
    return FOUND if accused else NOT_FOUND


@click.command()
@click.argument("bundle")
@click.argument("leak")
@click.option(
    "--original", metavar="PATH", help="The unmarked table, if the bundle's test used it."
)
@shared.threads
@shared.output
def check(bundle: str, leak: str, original: str | None, **options: Any) -> int:
    """Test the claim of an evidence BUNDLE about LEAK. It needs no key and no ledger.

    Exits with 0 if the claim holds, 1 if it does not, and 2 on any error.
    """
    with progress("checking"):
        from tabwm_fast.audit.check import check
        from tabwm_fast.cli.summaries import of_verdict
        from tabwm_fast.storage.location import locate

        unmarked = None if original is None else locate(original)
        verdict = check(locate(bundle), leak_at := locate(leak), unmarked, options["threads"])
    lines = of_verdict(verdict, leak_at.shown)
    show_result(verdict.to_dict, lines)
    warn(verdict.warnings)
    return 0 if verdict.ok else 1


@click.command()
@click.argument("ledgers", metavar="LEDGER...", nargs=-1, required=True)
@click.option("--recipient", metavar="NAME", help="List only this recipient's copies.")
@shared.output
def ledger(ledgers: tuple[str, ...], recipient: str | None, **options: Any) -> int:
    """List the copies in ledgers, check their hash chains, and print one hash of them all.

    Exits with 0 if all is intact, 1 if a chain is broken or a plan is lost, and 2 on any error.
    """
    from tabwm_fast.cli.summaries import of_ledger
    from tabwm_fast.pipeline.ledger.reading import ledger_at, read_ledgers

    name = None if recipient is None else recipient_name(recipient)
    contents = read_ledgers(list(map(ledger_at, ledgers)))
    copies = [copy for copy in contents.releases if name in (None, copy.recipient)]
    result = {
        "copies": list(map(vars, copies)),
        "plans": len(contents.plans),
        "intact": contents.is_intact,
        "sha256": contents.sha256,
        "warnings": contents.warnings(),
    }
    show_result(lambda: result, of_ledger(contents, copies, name))
    warn(contents.warnings())
    return 0 if contents.is_intact else 1


@click.command()
@click.argument("original")
@click.argument("marked")
@shared.plan
@shared.tables
@shared.csv
@shared.output
def verify(original: str, marked: str, **options: Any) -> int:
    """Show how MARKED differs from ORIGINAL. It needs no key.

    Exits with 0 if only what may move has moved, within the plan's bounds; with 1 if not; and with
    2 on any error.
    """
    with progress("verifying"):
        from tabwm_fast import api
        from tabwm_fast.summaries.auditing import of_verification

        plan, csv = shared.plan_of(options), shared.csv_of(options)
        result = api.verify(original, marked, plan, tables=options["tables"], csv=csv)
    show_result(result.to_dict, of_verification(result))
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
@shared.common
def stress(src: str, levels: tuple[str, ...], rows: int, **options: Any) -> None:
    """Show what a mark on SRC would survive, before it ships."""
    key = shared.key_of(options)
    try:
        ms = [int(m) for m in ",".join(levels).split(",")] if levels else None
    except ValueError:
        raise TabwmError(
            f"-m takes whole numbers, such as 1000,100, not {','.join(levels)!r}"
        ) from None
    with progress("sampling"), suggesting_a_command():
        from tabwm_fast import api
        from tabwm_fast.summaries.auditing import of_stress

        how = shared.choices_for_one_table(options)._asdict()
        del how["tables"]
        how |= {"m": ms, "rows": rows, "alpha": options["alpha"], "threads": options["threads"]}
        result = api.stress(src, key, **how, csv=shared.csv_of(options))
    show_result(result.to_dict, of_stress(result))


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
@shared.output
def bench(file: str | None, size: float, repeats: int, scratch: str | None, **options: Any) -> None:
    """Measure speed and memory on FILE, or on generated data.

    Polars and DuckDB are measured beside it, if they are installed.
    """
    from tabwm_fast.cli.summaries import of_benchmark
    from tabwm_fast.speed.bench import bench

    def announce(step: str) -> None:
        if sys.stderr.isatty() and not options["quiet"]:
            say(f"{step} ...")

    threads = Job.start(options["threads"]).threads
    with suggesting_a_command():
        choices = shared.choices_for_one_table(options)
        result = bench(file, choices, size, threads, repeats, scratch, announce)
    show_result(result.to_dict, of_benchmark(result))


@click.command()
@shared.output
def warm(**options: Any) -> None:
    """Compile every kernel now, so that later runs start at once.

    Run it while building a container image, or on each executor. The cache may then be read-only.
    """
    from tabwm_fast.speed.warming import warm

    with progress("compiling"):
        warmed = warm(Job.start(None))
    done = f"compiled {warmed.compiled} of them now" if warmed.compiled else "all were there"
    line = f"{warmed.kernels} kernels are ready in {warmed.folder}; {done}"
    show_result(warmed._asdict, [line])


VERBS = (keygen, plan, embed, detect, trace, check, ledger, verify, stress, bench, warm)
