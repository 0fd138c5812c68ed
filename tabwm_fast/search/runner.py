"""Put every table of a source before a jury, in every way that was asked for."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.key import Key
from tabwm_fast.model.source import UNSEARCHED, Source
from tabwm_fast.model.tally import Tally
from tabwm_fast.schemes.bins.detection import detectors
from tabwm_fast.schemes.bins.detection.comparison import UnmatchedError, compare
from tabwm_fast.schemes.detector import Detector
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.search.containers import FoundPlaces
from tabwm_fast.search.results import ResultCombiner, WeightedTest
from tabwm_fast.search.tables import FoundTable, Original, ReadOptions, held, places_in, tables_of

# Where more tables are alike, only their pool is compared or rescaled.
_MOST_ALIKE = 8
_DELTA_PHYSICAL_NAME = re.compile(r"col-[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class Question(NamedTuple):
    plan: Plan | None
    original: Any
    on: list[str]
    rescaled: bool
    # Besides the jury's keys, those whose mark the original must not carry.
    other_keys: Sequence[Key] = ()

    @property
    def further_ways(self) -> int:
        return (self.original is not None) + self.rescaled


def question_of(plan: Plan | None, original: Any, on: Any, rescaled: Any) -> Question:
    names = [on] if isinstance(on, str | int) else on or []
    if not isinstance(names, Iterable) or isinstance(names, bytes):
        raise TabwmError(f"on must be a list of the names of columns, not {on!r:.60}")
    if (columns := list(map(str, names))) and original is None:
        raise TabwmError("--on matches rows with those of the original; give --original too")
    if isinstance(original, Tally):
        raise TabwmError("a tally holds no rows to compare with; give the original table itself")
    return Question(plan, original, columns, bool(rescaled))


def _scaled(some: Iterable[WeightedTest], share: float) -> Iterator[WeightedTest]:
    return (attempt._replace(share=attempt.share * share) for attempt in some)


class _Hearing:
    def __init__(self, jury: ResultCombiner, question: Question, original: Original | None) -> None:
        self._jury, self._question, self._original = jury, question, original
        # For each table that was compared: why its rows may not have been matched.
        self._doubts: list[str | None] = []

    def _compared(
        self, original: Original, source: Source, name: str, tables: int
    ) -> Detector | None:
        jury, (plan, _, on, _, other_keys) = self._jury, self._question
        try:
            unmarked = original.like(source, name, tables > 1)
            comparison, doubt = compare(unmarked, source, on, plan, [*jury.keys, *other_keys])
        except UnmatchedError as error:
            comparison, doubt = None, str(error)
        self._doubts.append(f"in {name}, {doubt}" if name and doubt else doubt)
        jury.matched_rows[name] = comparison.matched_rows if comparison else 0
        jury.warnings += comparison.warnings if comparison else []
        return comparison.way if comparison else None

    def _hear(self, table: FoundTable, tables: int, places: FoundPlaces) -> None:
        (plan, _, on, rescaled, _), ways = self._question, self._question.further_ways
        name, keys, further = table.place.name, len(self._jury.keys), []
        with table.place.open() as opened:
            if not plan and any(_DELTA_PHYSICAL_NAME.match(c.name) for c in opened.columns):
                self._jury.refusals.append(
                    f"the mark was not found, but the columns{f' of {name}' if name else ''} have"
                    " the stand-in names of a Delta table with column mapping; give that table's"
                    " folder, with its log, or --plan"
                )
            source = held(opened, on, places) if opened.one_pass and ways else opened
            if table.is_pool or table.alike <= _MOST_ALIKE:
                if self._original:
                    way = partial(self._compared, self._original, source, name, tables)
                    further.append(WeightedTest("original", 1.0, way))
                further += detectors.rescaled(source, plan, keys) if rescaled else ()
            found = partial(self._jury.columns_found, name, "plan")
            plain = _scaled(detectors.plain(source, plan, keys, found), 0.5 if ways else 1.0)
            self._jury.hear(name, chain(_scaled(further, 0.5 / (ways or 1)), plain), 1 / tables)

    def hear(self, places: FoundPlaces) -> None:
        jury, tables = self._jury, tables_of(places)
        if jury.test == "chi2" and len(tables) > 1:
            raise TabwmError("the chi2 test is for a single table; use the exact test")
        for table in tables:
            if len(tables) == 1:
                self._hear(table, 1, places)
            elif not (table.is_pool and jury.has_found) or self._awaits_pool(table):
                with places.recording_errors(table.place.name):
                    self._hear(table, len(tables), places)
        if places.passed_over:
            jury.hints.append(
                f"not read, because they are not tables: {listed(places.passed_over)}"
            )
        unmatched = list(filter(None, self._doubts[:1])) if all(self._doubts) else []
        jury.refusals += places.faults + [UNSEARCHED + each for each in places.unsearched]
        jury.refusals += unmatched
        jury.warnings += (places.faults + places.unsearched)[:3] + unmatched
        jury.hints += [*places.hints, *filter(None, self._doubts)]

    def _awaits_pool(self, pool: FoundTable) -> bool:
        return pool.alike > _MOST_ALIKE and bool(self._question.further_ways)


def hear(jury: ResultCombiner, source: Any, question: Question, access: ReadOptions) -> None:
    if question.further_ways and jury.test == "chi2":
        raise TabwmError("the chi2 test cannot use --original or --rescaled; use the exact test")
    if isinstance(source, Tally):
        if question.further_ways:
            raise TabwmError("original= and rescaled= need the table itself, not its tally")
        jury.hear("", detectors.on_tally(source, question.plan, len(jury.keys)))
        return
    with ExitStack() as resources:
        original = None
        if question.original is not None:
            original = Original(question.original, access, question.on, resources)
        _Hearing(jury, question, original).hear(resources.enter_context(places_in(source, access)))
