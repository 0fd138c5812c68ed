"""Turn a refusal into the command that would work."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager

import click

from tabwm_fast.cli.options import SELECTION
from tabwm_fast.errors import RefusalError, TabwmError


def _command_without_selection(context: click.Context) -> list[str]:
    from tabwm_fast.storage.uri import shown_as

    words = context.command_path.split()
    for parameter in context.command.params:
        name = parameter.name or ""
        source = context.get_parameter_source(name)
        if source != click.core.ParameterSource.COMMANDLINE or name in (*SELECTION, "plan"):
            continue
        value, flag = context.params[name], parameter.opts[-1]
        for each in value if isinstance(value, tuple) else [value]:
            if isinstance(parameter, click.Argument):
                words.append(shown_as(each))
            else:
                words += [flag] if each is True else [flag, str(each)]
    return words


@contextmanager
def with_a_way_out() -> Iterator[None]:
    """Inside a verb: its own command line, with the options that the planner proposes."""
    try:
        yield
    except RefusalError as refusal:
        words = _command_without_selection(click.get_current_context())
        command = shlex.join([*words, *refusal.options])
        raise TabwmError(f"{refusal.problem}. This would work: {command}") from None
