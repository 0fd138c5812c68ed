"""Print the running command again: as a report repeats it, or with the options that would work."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager

import click

from tabwm_fast.cli.options import SELECTION, owners_key
from tabwm_fast.errors import RefusalError, without_keys
from tabwm_fast.model.key import without_key
from tabwm_fast.shell import quoted, selection_text
from tabwm_fast.storage.uri import parse_uri, shown_as


class RefusalWithCommand(Exception):
    """Its message is free of keys already. It is printed as it is, so that its command runs."""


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
            elif each.startswith("-") and each != "-":  # It would be taken for an option.
                yield f"./{each}"
            else:
                yield each


def current_command(
    left_out: Collection[str],
    selection: Sequence[str] = (),
    can_show: Callable[[str], bool] = str.isprintable,
) -> str:
    """Without keys, and without a URI's credentials and options. `selection` goes at its end."""
    context = click.get_current_context()
    words = [quoted(shown_as(word), can_show) for word in _given_words(context, left_out)]
    command = " ".join([context.command_path, *words, selection_text(selection)]).rstrip()
    if "key" in context.params:
        return without_key(command, owners_key(context.params))
    return without_keys(command)


@contextmanager
def suggesting_a_command() -> Iterator[None]:
    """Inside a verb: turns a refusal into its command line, with the planner's options."""
    try:
        yield
    except RefusalError as refusal:
        left_out = (*SELECTION, "plan")
        uris = filter(None, map(parse_uri, _given_words(click.get_current_context(), left_out)))
        lead = "This would work"
        if any(uri.credentials or uri.query for uri in uris):
            lead += ", with each URI's credentials and options put back"
        command = current_command(left_out, refusal.options)
        raise RefusalWithCommand(f"{without_keys(refusal.problem)}. {lead}: {command}") from None
