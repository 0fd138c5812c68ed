"""The command line: shared options, the objects made from them, and printing a command again."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tabwm_fast.errors import RefusalError, TabwmError, listed, without_keys
from tabwm_fast.model.csv_options import CsvOptions
from tabwm_fast.model.key import PLACEHOLDER, Key, decode_text, recipient_name, without_key
from tabwm_fast.shell import quoted, selection_text
from tabwm_fast.storage.uri import parse_uri, shown_as

if TYPE_CHECKING:
    from tabwm_fast.schemes.base import PlanOptions
    from tabwm_fast.schemes.plan import Plan

Options = dict[str, Any]
_OWNERS_KEYS, USAGE_WARNINGS = "tabwm.keys", "tabwm.warnings"
SELECTION = (
    "columns",
    "exclude",
    "m",
    "max_shift",
    "scheme",
    "one_step",
    "together",
    "anchors",
    "rate",
    "drop_rows",
    "tables",
)


def _all_of(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


key = click.option("--key", metavar="KEYFILE", help="The key's file. Or put its line in TABWM_KEY.")
keys = click.option(
    "--key",
    multiple=True,
    metavar="KEYFILE",
    help="The key's file; repeat it to try several. Or put its line in TABWM_KEY.",
)
recipient = click.option("--recipient", metavar="NAME", help="Use this recipient's key.")
recipients = click.option("--recipients", metavar="FILE", help="A file with one name on each line.")
plan = click.option("--plan", metavar="PLAN", help="A saved plan: a path or a URI.")
alpha = click.option(
    "--alpha", default=1e-6, show_default=True, help="The largest chance of a false alarm."
)
report = click.option(
    "--report", metavar="FILE.html", help="Also write the evidence as a web page."
)
changes = _all_of(
    click.option(
        "--original",
        metavar="PATH",
        help="The unmarked table. With it, the mark is found under noise and rounding.",
    ),
    click.option(
        "--on",
        multiple=True,
        metavar="A,B",
        help="The columns that identify a row in both tables. [default: match rows by order]",
    ),
    click.option(
        "--rescaled", is_flag=True, help="Also seek columns that were multiplied or shifted."
    ),
)
output = _all_of(
    click.option("--json", is_flag=True, help="Print the result, or an error, as JSON."),
    click.option("--quiet", is_flag=True, help="Print only warnings and errors, and any JSON."),
)
tables = click.option(
    "--tables",
    is_flag=True,
    help="Each file or folder at the top of the source is a table. Names may be TABLE.COLUMN.",
)
threads = click.option(
    "--threads", type=int, metavar="N", help="[default: the cores that this process may use]"
)
m = click.option(
    "-m",
    type=int,
    metavar="M",
    help="Move no value by more than its column's spread / M. [default: 1000]",
)
selection = _all_of(
    click.option(
        "--columns",
        multiple=True,
        metavar="A,B",
        help="Mark only these columns, even if they hold integers. Patterns work.",
    ),
    click.option(
        "--exclude",
        multiple=True,
        metavar="C,D",
        help="Leave these alone. Patterns such as '*_id' work.",
    ),
    click.option(
        "--max-shift",
        multiple=True,
        metavar="NAME=AMOUNT",
        help="The largest move in a column, in its own units. Repeat it for each column.",
    ),
    click.option(
        "--one-step",
        is_flag=True,
        help="Also mark coarse columns, such as tenths of a degree, by one step at most.",
    ),
    click.option(
        "--together",
        multiple=True,
        metavar="A,B",
        help="Keep the order and equality of these columns. Repeat it for each group.",
    ),
    click.option(
        "--scheme",
        multiple=True,
        metavar="[TABLE=]NAME",
        help="ladder nudges numbers; rows changes a few rows, and needs no fine numbers; paper and"
        " paper-raw follow the paper. [default: ladder]",
    ),
    click.option(
        "--anchor",
        "anchors",
        multiple=True,
        metavar="A,B",
        help="Rows: columns that together tell rows apart. Give it up to three times.",
    ),
    click.option(
        "--rate", type=float, metavar="R", help="Rows: the share of rows to touch. [default: 0.01]"
    ),
    click.option(
        "--drop-rows", is_flag=True, help="Rows: leave those rows out, and change no value."
    ),
    tables,
)
csv = _all_of(
    click.option("--delimiter", metavar="CHAR", help="CSV: what separates cells; `tab` for a tab."),
    click.option("--decimal", metavar="CHAR", help="CSV: the decimal mark, `.` or `,`."),
    click.option("--encoding", metavar="NAME", help="CSV: the text's encoding, such as cp1252."),
    click.option(
        "--header-row", type=int, metavar="N", help="CSV: the header's row, or 0 for none."
    ),
)
common = _all_of(csv, threads, output)


def _loaded_key(path: str | None) -> Key:
    if path is not None:
        return Key.load(path)
    if not (line := os.environ.get("TABWM_KEY")):
        raise TabwmError(
            "no key was given; pass --key KEYFILE, or put the key's line in TABWM_KEY",
            code="bad_key",
        )
    try:
        return Key.parse(line)
    except TabwmError as error:
        raise TabwmError(f"cannot use TABWM_KEY: {error}", code="bad_key") from None


def owners_keys(options: Options) -> dict[Key, str]:
    """The owner's keys, each with where it came from. They are read once: a file may be a pipe."""
    remembered: dict[str, dict[Key, str]] = click.get_current_context().meta
    if _OWNERS_KEYS not in remembered:
        # A verb that takes several keys gives a tuple. None stands for TABWM_KEY.
        given = options["key"] if isinstance(options["key"], tuple) else (options["key"],)
        paths = dict.fromkeys(given or (None,))
        remembered[_OWNERS_KEYS] = {_loaded_key(path): path or "TABWM_KEY" for path in paths}
    return remembered[_OWNERS_KEYS]


def owners_key(options: Options) -> Key:
    (key,) = owners_keys(options)
    return key


def key_of(options: Options, owner: Key | None = None) -> Key:
    """The key that marks: the owner's, or with --recipient the one derived from it."""
    owner, name = owner or owners_key(options), options.get("recipient")
    return owner if name is None else owner.for_recipient(name)


def key_names(options: Options) -> dict[str, str]:
    """Where several keys were given: how to call each, by its fingerprint."""
    keys = owners_keys(options)
    named = {key.fingerprint: f"{path} ({key.fingerprint})" for key, path in keys.items()}
    return named if len(keys) > 1 else {}


def plan_of(options: Options) -> Plan | None:
    from tabwm_fast.schemes.plan import Plan

    return None if options["plan"] is None else Plan.load(options["plan"])


def csv_of(options: Options) -> CsvOptions:
    delimiter = {"tab": "\t", "\\t": "\t"}.get(options["delimiter"], options["delimiter"])
    rest = {name: options[name] for name in ("decimal", "encoding", "header_row")}
    return CsvOptions(delimiter=delimiter, **rest)


def _shift(text: str) -> tuple[str, float]:
    name, equals, amount = text.rpartition("=")
    try:
        return name, float(amount if equals else "")
    except ValueError:
        raise TabwmError(
            f"--max-shift takes NAME=AMOUNT, such as price=0.01, not {text!r}"
        ) from None


def selected(options: Options) -> Options:
    """The options for choosing columns that were given."""
    given = {name: options.get(name) for name in SELECTION}
    return {name: v for name, v in given.items() if v is not False and v not in (None, ())}


def choices_of(options: Options) -> PlanOptions:
    from tabwm_fast.schemes.base import PlanOptions
    from tabwm_fast.schemes.option_words import scheme_argument

    shifts, scheme = dict(map(_shift, options["max_shift"])), scheme_argument(options["scheme"])
    return PlanOptions(**selected(options))._replace(max_shift=shifts, scheme=scheme)


def choices_for_one_table(options: Options) -> PlanOptions:
    choices = choices_of(options)
    if choices.tables or not isinstance(choices.scheme, str):
        verb = click.get_current_context().command_path
        raise TabwmError(f"`{verb}` works on one table; give one, without --tables or TABLE=")
    return choices


def usage_warnings() -> list[str]:
    """What this command's options have given cause to warn of. Add to the list."""
    warnings: list[str] = click.get_current_context().meta.setdefault(USAGE_WARNINGS, [])
    return warnings


def read_recipients(path: str) -> list[str]:
    from tabwm_fast.pipeline.ledger.lines import protected_kind

    try:
        content = Path(path).read_bytes()
        text = decode_text(content)
    except OSError as error:
        raise TabwmError(f"cannot read the recipients in {path}: {error.strerror}") from None
    except UnicodeError:
        text = "\0"
    if kind := protected_kind(content):
        raise TabwmError(
            f"{path} is a {kind}; --recipients takes a file with one name on each line"
        )
    if "\0" in text:
        raise TabwmError(f"{path} is not UTF-8 text; save it so, with one name on each line")
    lines = text.replace("\r", "\n").split("\n")
    names = list(dict.fromkeys(recipient_name(line) for line in lines if line.strip()))
    if commented := [name for name in names if name.startswith("#")]:
        usage_warnings().append(
            f"a # starts no comment in {path}, so these count as recipients: {listed(commented)}."
            " To leave one out, delete its line"
        )
    return names


# Repeating one of these is an error. For the others, a script may be overriding its own default.
_ONLY_ONCE = {
    "--recipient": "use --recipients, or run the command once for each recipient",
    "--ledger": "run the command once for each ledger",
    "--recipients": "put all the names in one file",
    "--original": "run the command once for each original",
    "--plan": "run the command once for each plan",
}


def overruled_options(verb: click.Command, words: Sequence[str]) -> list[str]:
    """Warn of each option whose earlier value a later one replaced; for some, raise instead."""
    options = [p for p in verb.params if isinstance(p, click.Option)]
    # The same options, each collecting all its values, so that click does the parsing.
    collecting = [
        click.Option(o.opts, is_flag=o.is_flag or None, multiple=not o.is_flag) for o in options
    ]
    lenient = {"ignore_unknown_options": True, "allow_extra_args": True, "resilient_parsing": True}
    twin = click.Command(None, params=list(collecting), add_help_option=False)
    given = twin.make_context(None, list(words), None, **lenient).params
    warnings = []
    for option, twin_option in zip(options, collecting, strict=True):
        flag, values = option.opts[-1], given[twin_option.name or ""]
        # These two take one value for each column, or for each table.
        subjects = (
            [value.rpartition("=")[0] for value in set(values or ())] if option.multiple else []
        )
        if option.name == "max_shift" and len(set(subjects)) < len(subjects):
            warnings.append(f"{flag} was given twice for one column; the last was used")
        elif option.name == "scheme" and len(set(subjects)) < len(subjects):
            warnings.append(f"{flag} was given more than once; only the last was used")
        elif not (option.is_flag or option.multiple) and len(set(values or ())) > 1:
            if flag in _ONLY_ONCE:
                raise TabwmError(f"{flag} was given more than once; {_ONLY_ONCE[flag]}")
            warnings.append(f"{flag} was given more than once; only the last was used")
    return warnings


class RefusalWithCommand(Exception):
    """A refusal with a command to paste. It holds no key, so it is printed unchanged."""


def as_argument(path: str) -> str:
    """The path in a form that is not taken for an option."""
    return f"./{path}" if path.startswith("-") and path != "-" else path


def _given_words(context: click.Context, left_out: Collection[str]) -> Iterator[str]:
    """Defaults are spelled out, since a later version's may differ."""
    for parameter in context.command.params:
        name = parameter.name or ""
        value, flag = context.params[name], parameter.opts[-1]
        if name in left_out or value is None or value is False:
            continue
        for each in value if isinstance(value, tuple) else [value]:
            if not isinstance(parameter, click.Argument):
                yield from [flag] if each is True else [flag, str(each)]
            else:
                yield as_argument(each)


def current_command(
    left_out: Collection[str],
    selection: Sequence[str] = (),
    can_show: Callable[[str], bool] = str.isprintable,
) -> str:
    """The running command, without keys or a URI's credentials. `selection` is appended."""
    context = click.get_current_context()
    words = [quoted(shown_as(word), can_show) for word in _given_words(context, left_out)]
    command = " ".join([context.command_path, *words, selection_text(selection)]).rstrip()
    if "key" not in context.params:
        return without_keys(command)
    for key in owners_keys(context.params):
        command = without_key(command, key)
    return command


def _free_plan_path(destination: str) -> str:
    """In the working folder, since beside the copy it might be shipped too."""
    stem = re.sub(r"\W+", "-", Path(shown_as(destination).replace(PLACEHOLDER, "")).stem).strip("-")
    paths = (f"{stem or 'tabwm'}{f'-{n}' if n > 1 else ''}.plan.json" for n in count(1))
    return next(path for path in paths if not os.path.lexists(path))


def keeps_no_plan(options: Options) -> bool:
    """Whether this is an `embed` whose own plan would be lost."""
    return "save_plan" in options and options["save_plan"] is None and options["ledger"] is None


def proposed_command(selection: Sequence[str], lead: str, also: Sequence[str] = ()) -> str:
    """A sentence that gives the running command with other options for choosing columns."""
    from tabwm_fast.schemes import any_works_on_rows
    from tabwm_fast.schemes.option_words import schemes_in

    context, left_out = click.get_current_context(), [*SELECTION, "plan"]
    if "--force" in also:
        left_out.append("resume")
    uris = filter(None, map(parse_uri, _given_words(context, left_out)))
    if any(uri.credentials or uri.query for uri in uris):
        lead += ", with each URI's credentials and options put back"
    if keeps_no_plan(context.params) and any_works_on_rows(schemes_in(selection)):
        also = [*also, "--save-plan", _free_plan_path(context.params["dst"])]
    return f"{lead}: {current_command(left_out, [*also, *selection])}"


@contextmanager
def suggesting_a_command() -> Iterator[None]:
    """Inside a verb: turns a refusal into its command line, with the planner's options."""
    try:
        yield
    except RefusalError as refusal:
        proposal = proposed_command(refusal.options, refusal.lead)
        raise RefusalWithCommand(f"{without_keys(refusal.problem)}. {proposal}") from None
