"""The `tabwm` command: options in; lines, an HTML report and an exit status out.

Each verb imports what it needs when it runs, so `--help` is quick.
"""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile

import click

from tabwm_fast.cli import commands
from tabwm_fast.cli.options import USAGE_WARNINGS, RefusalWithCommand, overruled_options
from tabwm_fast.cli.terminal import as_json, show, warn
from tabwm_fast.errors import RefusalError, TabwmError, TabwmWarning, printable, without_keys
from tabwm_fast.interrupts import exit_cleanly_on_signals
from tabwm_fast.version import __version__

ERROR = 2


class _InOrderOfUse(click.Group):
    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, verb, rest = super().resolve_command(ctx, args)
        ctx.meta[USAGE_WARNINGS] = overruled_options(verb, rest) if verb else []
        return name, verb, rest

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=_InOrderOfUse, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="tabwm-fast", message="%(prog)s %(version)s")
def tabwm() -> None:
    """Put an invisible, keyed, statistically provable watermark into a table.

    \b
      tabwm keygen owner.key
      tabwm embed export.parquet marked.parquet --key owner.key
      tabwm detect marked.parquet --key owner.key
    """


for _verb in commands.VERBS:
    tabwm.add_command(_verb)


def _dispatch(arguments: Sequence[str]) -> int:
    # Not click's own `main`, which exits with 1 on some errors: here 1 means "not found".
    try:
        with tabwm.make_context("tabwm", list(arguments)) as context:
            status = int(tabwm.invoke(context) or 0)
            warn(context.meta[USAGE_WARNINGS])
            return status
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return ERROR
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "tabwm"
        raise TabwmError(
            f"{error.format_message()} See `{command} --help`.", code="usage"
        ) from None


def _wants_json(arguments: Sequence[str]) -> bool:
    """It must be known even of a command line that cannot be parsed."""
    if "--json" not in takewhile(lambda word: word != "--", arguments):
        return False
    if arguments[0] != "embed":
        return True
    with suppress(click.ClickException):
        parsed = commands.embed.make_context(None, list(arguments[1:]), resilient_parsing=True)
        # There, standard output is for the table.
        return bool(parsed.params["dst"] != "-")
    return True


def run(arguments: Sequence[str]) -> int:
    """Returns the exit status. Whatever goes wrong is one line on stderr, and status 2."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", TabwmWarning)
            warnings.showwarning = lambda message, *_, **__: warn([str(message)])
            status = _dispatch(arguments)
        sys.stdout.flush()
        return status
    except RefusalWithCommand as refusal:
        problem, code = str(refusal), RefusalError.code
    except TabwmError as error:
        problem, code = without_keys(str(error)), error.code
    except OSError as error:
        problem, code = without_keys(str(error)), "io"
    except MemoryError:
        problem, code = "out of memory; try fewer --threads", "out_of_memory"
    except Exception as error:
        problem = f"unexpected {type(error).__name__}: {error}; please report this as a bug"
        problem, code = without_keys(problem), "bug"
    with suppress(OSError):
        show([f"tabwm: {problem}"], to_stderr=True)
    if _wants_json(arguments):
        with suppress(OSError):
            show(as_json({"error": printable(problem), "code": code}))
    return ERROR


def main() -> None:
    exit_cleanly_on_signals()
    # For a quick start: loading Numba makes many objects and little garbage, and starts two BLAS
    # libraries that we never call.
    gc.set_threshold(200_000)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    status = run(sys.argv[1:])
    with suppress(OSError):
        sys.stdout.flush()
    # All is written. Taking LLVM and Arrow apart would only cost time, and could change the status.
    os._exit(status)
