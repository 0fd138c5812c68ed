"""Convert between the arguments of `fit` and the command's options, in which advice is given."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

from tabwm_fast.model.grid import DEFAULT_M
from tabwm_fast.model.names import as_option
from tabwm_fast.schemes import DEFAULT_RATE, DEFAULT_SCHEME

# In a mapping from tables to schemes, it stands for every table that is not listed.
OTHER_TABLES = "*"
_FLAGS = ("tables", "one_step", "drop_rows")


def scheme_argument(values: Sequence[str]) -> str | dict[str, str]:
    """From the values of --scheme, each NAME or TABLE=NAME. The last one for a table counts."""
    pairs = (value.rpartition("=") for value in values)
    schemes = {table if equals else OTHER_TABLES: name for table, equals, name in pairs}
    if schemes.keys() - {OTHER_TABLES}:
        return schemes
    return schemes.get(OTHER_TABLES, DEFAULT_SCHEME)


def schemes_in(options: Sequence[str]) -> str | dict[str, str]:
    return scheme_argument([value for flag, value in pairwise(options) if flag == "--scheme"])


def _number(text: str) -> float:
    return int(text) if text.isdecimal() else float(text)


def arguments_of(options: Sequence[str]) -> dict[str, Any]:
    """A list of names stays one string, which `fit` splits."""
    values: dict[str, list[str]] = {}
    words = iter(options)
    for flag in words:
        name = flag.lstrip("-").replace("-", "_").replace("anchor", "anchors")
        values.setdefault(name, []).append("" if name in _FLAGS else next(words, ""))
    arguments: dict[str, Any] = {}
    for name, given in values.items():
        if name in _FLAGS:
            arguments[name] = True
        elif name == "scheme":
            arguments[name] = scheme_argument(given)
        elif name == "max_shift":
            pairs = (each.rpartition("=") for each in given)
            arguments[name] = {column: _number(amount) for column, _, amount in pairs}
        elif name in ("m", "rate"):
            arguments[name] = _number(given[-1])
        else:
            arguments[name] = given if name in ("together", "anchors") or given[1:] else given[0]
    return arguments


def as_call(options: Sequence[str]) -> str:
    """The options as a call of `fit`, for a message."""
    try:
        arguments = [f"{name}={value!r}" for name, value in arguments_of(options).items()]
    except ValueError:  # The advice in a plan's file was edited.
        arguments = []
    return f"fit({', '.join(['...', *arguments])})"


def _as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def words_of(arguments: Mapping[str, Any]) -> Iterator[str]:
    """The options for those of `fit`'s arguments that differ from their defaults."""
    if arguments["tables"]:
        yield "--tables"
    given = arguments["scheme"]
    for table, name in (given if isinstance(given, Mapping) else {OTHER_TABLES: given}).items():
        if (table, name) != (OTHER_TABLES, DEFAULT_SCHEME):
            yield from ("--scheme", name if table == OTHER_TABLES else f"{table}={name}")
    if arguments["m"] != DEFAULT_M:
        yield from ("-m", str(arguments["m"]))
    for option in ("columns", "exclude"):
        for name in _as_list(arguments[option]):
            yield from (f"--{option}", str(name))
    for name, amount in (arguments["max_shift"] or {}).items():
        yield from ("--max-shift", f"{name}={amount:.15g}")
    for option, flag in (("together", "--together"), ("anchors", "--anchor")):
        for group in _as_list(arguments[option]):
            yield from (flag, as_option(map(str, _as_list(group))))
    if arguments["rate"] != DEFAULT_RATE:
        yield from ("--rate", f"{arguments['rate']:g}")
    for option in ("one_step", "drop_rows"):
        if arguments[option]:
            yield f"--{option.replace('_', '-')}"
