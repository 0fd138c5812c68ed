"""Run a scheme's detectors on every table of a source."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any, NamedTuple, Self

from tabwm_fast.errors import DamagedError, TabwmError, listed
from tabwm_fast.model.key import Key
from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import Hint, Tally
from tabwm_fast.schemes.base import (
    LOOSE_SHARE,
    SearchRequest,
    WeightedTest,
    merged_plans,
    scheme_of,
)
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.search.loose.stage import LooseRequest, LooseStage
from tabwm_fast.search.places import FoundPlaces
from tabwm_fast.search.planned_tables import PlannedTables
from tabwm_fast.search.results import Detection, ResultCombiner
from tabwm_fast.search.tables import (
    FoundTable,
    Original,
    ReadOptions,
    places_in,
    rereadable_copy,
    tables_of,
)

# If more tables than this have the same columns, --original and --rescaled search only their pool,
# and one that is filled by a mark that is already known is searched no further.
_MOST_ALIKE = 8
_DELTA_PHYSICAL_NAME = re.compile(r"col-[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class SearchOptions(NamedTuple):
    # Each has an equal share of alpha. With none, the key alone is tried.
    plans: Sequence[Plan]
    original: Any
    on: Any
    rescaled: bool
    # Besides the keys that are sought, those whose mark the original must not carry.
    other_keys: Sequence[Key] = ()
    quick: bool = False
    # As in `SearchRequest`.
    allow_for_keys: int | None = None
    # The plans of exports from which any of `plans` come. They name the tables.
    exports: Sequence[Plan] = ()

    @classmethod
    def for_plan(
        cls, plan: Plan | None, original: Any = None, on: Any = None, rescaled: bool = False
    ) -> Self:
        if plan and plan.tables:
            return cls(merged_plans([plan]), original, on, rescaled, exports=[plan])
        return cls([plan] if plan else [], original, on, rescaled)

    @property
    def plans_by_rows(self) -> int:
        return sum(scheme_of(plan).works_on_rows for plan in self.plans)

    def tests(self, request: SearchRequest) -> Iterator[WeightedTest]:
        plans: Sequence[Plan | None] = self.plans
        request = request._replace(allow_for_keys=self.allow_for_keys)
        for plan in plans or [None]:
            for test in scheme_of(plan).detectors(request._replace(plan=plan)):
                yield test._replace(share=test.share / max(len(self.plans), 1))

    @property
    def is_extended(self) -> bool:
        return self.original is not None or self.rescaled

    def loose_request(self) -> LooseRequest:
        """Its share of alpha shrinks as those of a table's plain tests do."""
        share = LOOSE_SHARE / max(len(self.plans), 1)
        share *= (0.5 if self.is_extended else 1) * (0.9 if self.quick else 1)
        return LooseRequest(self.plans, self.allow_for_keys, share, self.quick, self.is_extended)

    def checked(self) -> "SearchOptions":
        """The options, validated, with `on` as a list of names."""
        names = [self.on] if isinstance(self.on, str | int) else self.on or []
        if not isinstance(names, Iterable) or isinstance(names, bytes):
            raise TabwmError(f"on must be a list of the names of columns, not {self.on!r:.60}")
        if (columns := list(map(str, names))) and self.original is None:
            raise TabwmError("--on matches rows with those of the original; give --original too")
        if isinstance(self.original, Tally):
            raise TabwmError(
                "a tally holds no rows to compare with; give the original table itself"
            )
        return self._replace(on=columns, rescaled=bool(self.rescaled))


def run_search(
    results: ResultCombiner, source: Any, options: SearchOptions, reading: ReadOptions
) -> None:
    options = options.checked()
    if (options.is_extended or options.quick) and results.test == "chi2":
        raise TabwmError(
            "the chi2 test cannot use --original, --rescaled or --quick; use the exact test"
        )
    if options.plans_by_rows and results.test == "chi2":
        raise TabwmError("the chi2 test does not apply to a mark by rows; use the exact test")
    planned = PlannedTables(options.exports)
    reading = reading._replace(tables=planned.names)
    results.seeks_rows = 0 < options.plans_by_rows == len(options.plans)
    if options.plans_by_rows and options.is_extended:
        results.warnings.append(
            "--original and --rescaled do not apply to a mark by rows; it was sought without them"
        )
        if results.seeks_rows:
            options = options._replace(original=None, on=[], rescaled=False)
    if isinstance(source, Tally):
        if options.is_extended:
            raise TabwmError("original= and rescaled= need the table itself, not its tally")
        results.run("", options.tests(SearchRequest(source, None, results.keys)))
        return
    with ExitStack() as resources:
        original = None
        if options.original is not None:
            original = Original(options.original, reading, options.on, resources)
        places = resources.enter_context(places_in(source, reading))
        tables = tables_of(places)
        if results.test == "chi2" and len(tables) > 1:
            raise TabwmError("the chi2 test is for a single table; use the exact test")
        loose = LooseStage(results, places, reading.csv, options.loose_request())
        failure = _search_tables(results, tables, options, original, places, planned, loose)
        for name in loose.run(has_tables=bool(tables)):
            if planned.names:
                results.relabel(name, partial(planned.labelled, place=name, leak=None))
        if failure and not results.has_found:
            raise failure
        _add_what_was_missed(results, places)
        if options.quick and places.size is not None:
            read = reading.job.versions.bytes_read.total()
            results.extent = min(read, places.size), places.size


def run_detection(
    source: Any,
    keys: Sequence[Key],
    alpha: float,
    options: SearchOptions,
    reading: ReadOptions,
    test: str = "exact",
) -> Detection:
    """Search for the mark of any one of an owner's keys."""
    results = ResultCombiner(keys, alpha, test, needs_only_one=True)
    # An owner has few keys, so each is sought as widely as one alone would be.
    run_search(results, source, options._replace(allow_for_keys=1), reading)
    return results.detection(options.plans, bool(options.rescaled), options.original is not None)


def _search_tables(
    results: ResultCombiner,
    tables: Sequence[FoundTable],
    options: SearchOptions,
    original: Original | None,
    places: FoundPlaces,
    planned: PlannedTables,
    loose: LooseStage,
) -> TabwmError | None:
    """Returns the error of an only table that is damaged, since its text may yet show the mark."""
    # By their columns: for the many parts of one table, which mostly carry the same mark.
    rechecks: dict[tuple[str, ...], Callable[[str, Source], bool] | None] = {}
    for table in tables:
        if options.quick and results.has_found:
            break
        place, is_one_of_many = table.place, table.alike > _MOST_ALIKE
        if table.is_pool and results.has_found and not (is_one_of_many and options.is_extended):
            continue
        silence = results.silent_unless_found() if place.is_doubtful else nullcontext()
        try:
            with silence, place.open() as source:
                recheck = None if table.is_pool else rechecks.get(table.names)
                if recheck and recheck(place.name, source):
                    continue
                # Of a few tables that are alike, each is sampled; of many, only their pool.
                is_sampled = is_one_of_many if table.is_pool else not is_one_of_many
                with loose.sampling(place, source) if is_sampled else nullcontext():
                    _search_table(results, table, source, len(tables), options, original, places)
                if planned.names:
                    label = partial(planned.labelled, place=place.name, leak=source)
                    results.relabel(place.name, label)
                # A part that bins fill may still hold another mark by rows.
                may_skip = is_one_of_many and not options.plans_by_rows
                rechecks[table.names] = (may_skip and results.recheck_in(place.name)) or recheck
        except TabwmError as error:
            if len(tables) == 1 and not isinstance(error.__cause__, DamagedError):
                raise
            places.record_failure(place, error)
            if len(tables) == 1 and not place.is_doubtful:
                return error
    return None


def _search_table(
    results: ResultCombiner,
    table: FoundTable,
    source: Source,
    table_count: int,
    options: SearchOptions,
    original: Original | None,
    places: FoundPlaces,
) -> None:
    name, share, errors_before = table.place.name, 1 / table_count, len(results.errors)
    if source.one_pass and options.plans_by_rows and options.plans[1:]:
        source = rereadable_copy(source, [column.name for column in source.columns], places)
    elif source.one_pass and options.is_extended:
        source = rereadable_copy(source, options.on, places)
    found = partial(results.columns_found, name)
    request = SearchRequest(source, None, results.keys, columns_found=found)
    request = request._replace(other_keys=options.other_keys, quick=options.quick)
    if table.is_pool or table.alike <= _MOST_ALIKE:
        request = request._replace(rescaled=options.rescaled)
        if original:
            opener = partial(original.like, source, name, table_count > 1)
            request = request._replace(original=opener, on=options.on)
    elif options.is_extended:  # The half that is set aside for those searches goes unused.
        share /= 2
    results.run(name, options.tests(request), share)
    # Only now, since a dataset must open every file to list its columns.
    columns = [] if options.plans or results.has_found else source.columns
    if any(_DELTA_PHYSICAL_NAME.match(column.name) for column in columns):
        results.errors.insert(
            errors_before,
            f"the mark was not found, but the columns{f' of {name}' if name else ''} have the"
            " stand-in names of a Delta table with column mapping; give that table's folder,"
            " with its log, or --plan",
        )


def _add_what_was_missed(results: ResultCombiner, places: FoundPlaces) -> None:
    if places.passed_over:
        results.hints.append(f"not read, because they are not tables: {listed(places.passed_over)}")
    results.warnings += places.cut_short_warnings()
    results.errors += places.faults
    for text in places.unsearched:
        results.add_hint(Hint(text, "unsearched"))
    results.warnings += (places.faults + places.unsearched)[:3]
    problems = [problem for problem in results.matching_problems if problem]
    if len(problems) == len(results.matching_problems):  # No table's rows were matched well.
        results.errors += problems[:1]
        results.warnings += problems[:1]
    results.hints += places.hints + problems
