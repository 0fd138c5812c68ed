"""An option that takes one value, given twice. click would keep the last in silence."""

from collections.abc import Sequence

import click

from tabwm_fast.errors import TabwmError

# Whoever gives two of these means both. For the others, a script may mean to override a default.
_ONLY_ONCE = {
    "--recipient": "use --recipients, or run the command once for each recipient",
    "--ledger": "run the command once for each ledger",
    "--recipients": "put all the names in one file",
    "--original": "run the command once for each original",
    "--plan": "run the command once for each plan",
}


def overruled_options(verb: click.Command, words: Sequence[str]) -> list[str]:
    """A warning for each value that is dropped, unless it is refused."""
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
        if option.name == "max_shift":
            columns = [value.rpartition("=")[0] for value in set(values or ())]
            if len(set(columns)) < len(columns):
                warnings.append(f"{flag} was given twice for one column; the last was used")
        elif not (option.is_flag or option.multiple) and len(set(values or ())) > 1:
            if flag in _ONLY_ONCE:
                raise TabwmError(f"{flag} was given more than once; {_ONLY_ONCE[flag]}")
            warnings.append(f"{flag} was given more than once; only the last was used")
    return warnings
