"""Compare a suspect with the original, in one pass over both."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from tabwm_fast.errors import TabwmError
from tabwm_fast.model.key import Key, fold
from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import total
from tabwm_fast.schemes.bins.detection.histogram import Counted
from tabwm_fast.schemes.bins.detection.original.lines import followers, namesakes
from tabwm_fast.schemes.bins.detection.original.sums import MOST_COLUMNS, ColumnSums
from tabwm_fast.schemes.bins.detection.residual import Compared
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.search.matching import Matching, Side, UnmatchedError, key_columns
from tabwm_fast.search.samples import holding_numbers, likely_plans, sampled_shapes
from tabwm_kernels.jit import Floats

# An unmarked original is refused this rarely, whatever alpha is.
_SURELY_MARKED = math.log(1e-6)
_GIVE_ON = "name the columns that identify a row with --on, such as --on id"


class Comparison(NamedTuple):
    way: Compared
    matched_rows: int
    warnings: list[str]


def _empty_sums(
    source: Source, on: list[str], suspects: list[str], plan: Plan | None
) -> tuple[list[ColumnSums], int]:
    """For the original's columns that may be in the suspect; and how many were left out."""
    numbers = holding_numbers(source, on)
    names, planned = list(numbers), {fold(c.name): c for c in plan.columns} if plan else {}
    by_name = namesakes(names, suspects)
    wanted = [n for at, n in enumerate(names) if at in by_name or len(by_name) < len(suspects)]
    first = {names[at] for at in by_name}
    wanted.sort(key=lambda name: (fold(name) not in planned, name not in first))
    chosen = {name: numbers[name] for name in wanted[:MOST_COLUMNS]}
    shapes = sampled_shapes(source, chosen, whole=False).items()
    others = (
        {fold(c.name): c for c in each.columns} for each in likely_plans(source, list(chosen))
    )
    plans = [planned, *others]
    sums = [
        ColumnSums(name, shape, [each.get(fold(name)) for each in plans], len(chosen))
        for name, shape in shapes
    ]
    return [column for column in sums if column.sums], len(wanted) - len(chosen)


def _refuse_marked(columns: Sequence[ColumnSums], plan: Plan | None, keys: Sequence[Key]) -> None:
    counted = total(column.tally for column in columns)
    # The ladder's widths are all tried anyway.
    for given in (None, plan) if plan and plan.scheme != "ladder" else (None,):
        way = Counted(counted, given, len(keys))
        if way.has_tests and way.log_p(keys).min() + math.log(2 * len(keys)) <= _SURELY_MARKED:
            raise TabwmError(
                "the original is itself marked with this key, which would void the test; give"
                " --original the table as it was before `tabwm embed`"
            )


def _add_chunks(matching: Matching, columns: list[ColumnSums], suspect: Side) -> tuple[int, int]:
    """Returns the rows that were put side by side, and those of them whose values agree."""
    by_name = namesakes([column.name for column in columns], suspect.names)
    # Row numbers agree in any order, so fractions have the say.
    judges = [at for at in by_name if not columns[at].shape.is_whole] or list(by_name)
    paired = agreeing = 0

    def add(task: tuple[ColumnSums, Floats, Floats, str]) -> None:
        task[0].add(*task[1:])

    for xs, ys in matching.chunks():
        pairs = followers(xs, ys, by_name)
        paired += xs.shape[1]
        if pairs and (suspect.on or 2 * sum(at in pairs for at in judges) >= len(judges)):
            agreeing += xs.shape[1]
        tasks = [(columns[x], xs[x], ys[y], suspect.names[y]) for x, y in pairs.items()]
        list(suspect.source.job.map(add, tasks))
    return paired, agreeing


def _doubt(matching: Matching, on: Sequence[str], paired: int, agreeing: int) -> str | None:
    rows, keys = matching.suspect_rows, ", ".join(on)
    if not on and (agreeing < rows or matching.differ_in_length):
        fault = "their values do not agree" if agreeing < paired else "their numbers differ"
        return f"the rows cannot all be matched with the original's by order: {fault}; {_GIVE_ON}"
    if on and not paired:
        return f"none of the {rows:,} rows has a {keys} that the original has; {_GIVE_ON}"
    if on and 10 * matching.repeats > paired:
        return (
            f"the rows cannot be matched by {keys}, which repeats in the original; name more"
            " columns with --on"
        )
    if on and not agreeing:
        return f"in the rows with the same {keys}, no column follows the original's; check --on"
    return None


def compare(
    original: Source, suspect: Source, on: Sequence[str], plan: Plan | None, keys: Sequence[Key]
) -> tuple[Comparison, str | None]:
    """Also returns any reason to think that the rows were not matched.

    The original must not carry the mark of any of the `keys`.
    """
    own_keys = key_columns(original, on, "the original")
    their_keys = key_columns(suspect, on, "the suspect")
    names = list(holding_numbers(suspect, their_keys))
    columns, left_out = _empty_sums(original, own_keys, names, plan)
    if not (names and columns):
        raise UnmatchedError("the suspect and the original have no numbers to compare; check --on")
    theirs = Side(suspect, names, their_keys)
    matching = Matching(Side(original, [column.name for column in columns], own_keys), theirs)
    paired, agreeing = _add_chunks(matching, columns, theirs)
    _refuse_marked(columns, plan, keys)
    way = Compared(columns)
    how = (
        f"by {', '.join(own_keys)}" if on else f"by order; if they were sorted or mixed, {_GIVE_ON}"
    )
    way.hints = [f"{agreeing:,} of {matching.suspect_rows:,} rows were matched {how}"]
    warnings = [f"{left_out:,} columns were not compared; a plan picks those that are"] * bool(
        left_out
    )
    return Comparison(way, agreeing, warnings), _doubt(matching, own_keys, paired, agreeing)
