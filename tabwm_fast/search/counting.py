"""Tally a table's numbers, whether they are stored as numbers or as text."""

from collections.abc import Collection
from contextlib import nullcontext
from functools import partial
from typing import Any

from tabwm_fast.arrow.numbers import AsNumbers, numbers_as_text, vectors_as_text
from tabwm_fast.errors import TabwmError
from tabwm_fast.model.source import UNSEARCHED, Source
from tabwm_fast.model.tally import Tally, total
from tabwm_fast.pipeline.places import Places
from tabwm_fast.schemes.bins.detection.original.lines import namesakes
from tabwm_fast.schemes.bins.detection.tallying import tally_source
from tabwm_fast.schemes.bins.planning.selection import NameIndex, split_names
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.search.tables import Access, places_in
from tabwm_fast.storage.location import Location, explained


def tally_numbers(
    source: Source, plan: Plan | None, widely: bool | None, but: Collection[str] = ()
) -> Tally:
    return source.tally(partial(tally_source, plan=plan, widely=widely, but=but))


def tally_text(source: Source, plan: Plan | None) -> Tally:
    """Text that cannot be read does not spoil the verdict on the numbers."""
    try:
        with explained("its text was not searched for numbers"):
            texts = AsNumbers(source, numbers_as_text(source), vectors_as_text(source))
            return tally_numbers(texts, plan, True) if texts.columns else Tally()
    except TabwmError as error:
        return total([], [str(error)])


def tally_all(source: Source, plan: Plan | None, widely: bool | None) -> Tally:
    if not source.one_pass:
        return tally_numbers(source, plan, widely) + tally_text(source, plan)
    texts, vectors = numbers_as_text(source), vectors_as_text(source)
    if texts or vectors:
        source = AsNumbers(source, source.testable() + texts, vectors)
    return tally_numbers(source, plan, widely)


def tally_every_table(source: Any, plan: Plan | None, access: Access) -> Tally:
    """A tally has no places: the columns of one name add up."""
    counted = Tally()
    with places_in(source, access) as places:
        for place in places.found:
            with (
                places.tolerating(place.name) if place.name else nullcontext(),
                place.open() as table,
            ):
                counted += tally_all(table, plan, None)
        if places.faults:
            raise TabwmError(places.faults[0])
    return total([counted], places.hints + [UNSEARCHED + each for each in places.unsearched[:1]])


def extent_of(source: Location, access: Access) -> tuple[int, int, list[str]]:
    """The number of tables that can be read there, of their rows, and their columns' names."""
    rows = []
    names: dict[str, None] = {}
    with places_in(source, access) as places:
        for place in places.found:
            with places.tolerating(place.name), place.open() as table:
                rows.append(table.count_rows())
                names |= dict.fromkeys(c.holder or c.name for c in table.columns)
    return len(rows), sum(rows), list(names)


def held(source: Source, on: list[str], places: Places) -> Source:
    """A copy, which can be read again, of all that detection needs."""
    present = [column.name for column in source.columns]
    wanted = split_names(on, NameIndex(source.columns))
    keys = [present[at] for at in namesakes(wanted, present).values()]
    return places.new_spool().add_all(
        source, {*source.testable(), *numbers_as_text(source), *keys}, keys
    )
