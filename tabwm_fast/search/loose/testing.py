"""The tests of loose numbers, in their order, each with its share of alpha."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import chain

from tabwm_fast.job import Job
from tabwm_fast.schemes.base import LOOSE_WAY, Detector, LooseCounts, WeightedTest, scheme_of
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.search.loose.names import Passage, names_to_try, words_of_path
from tabwm_fast.search.loose.scanning import (
    SECTION_BYTES,
    ScannedText,
    Section,
    scan_numbers,
    scan_text,
)
from tabwm_fast.search.loose.sources import MOST_SOURCES, LooseSource
from tabwm_fast.search.results import ResultCombiner
from tabwm_kernels.text.loose import PLAIN

# Shares of one source's alpha: for all its numbers, and then for its sections together.
_WITH_PLAN, _WITH_LIKELY_NAMES, _WITH_ALL_NAMES = 0.3, 0.3, 0.1
_SECTIONS_WITH_PLAN, _SECTIONS_WITH_NAMES = 0.1, 0.2
_FEWEST_NAMES, _LIKELY_NAMES, _MOST_NAMES, _FEWEST_SECTIONS = 32, 128, 4096, 4
# These bound the time: to guess names, and to derive and test their bits under each key.
_MOST_GUESSES, _MOST_KEYED_NAMES = 1 << 14, 1 << 19


def _passages(text: ScannedText) -> list[Passage]:
    first = [text.opening] if text.opening else []
    return [*first, *(section.passage for section in text.sections), *text.glimpses]


class LooseTester:
    """Tests each source as it is added, and at the end their pool. All have equal shares."""

    def __init__(
        self, results: ResultCombiner, plans: Sequence[Plan], keys: int, sources: int, share: float
    ) -> None:
        searches = ((plan, scheme_of(plan).loose_search(plan)) for plan in (*plans, None))
        plan, search = next((plan, search) for plan, search in searches if search)
        self._results, self._search = results, search
        self._planned = [column.name for column in plan.columns] if plan else []
        parts = min(sources, MOST_SOURCES) + (sources > 1)
        self._share = share / parts
        self._affordable = min(_MOST_KEYED_NAMES // keys, _MOST_GUESSES) // parts
        self._likely = min(max(self._affordable, _FEWEST_NAMES), _LIKELY_NAMES)
        self._pool, self._pooled_names, self._added = ScannedText(), list[str](), list[str]()

    def add(self, source: LooseSource, job: Job) -> ScannedText:
        text = scan_text(source.chunks(), self._search, job)
        self._added.append(source.name)
        if len(source.values):
            text.counts.add(self._search.count({(".", PLAIN): source.values}))
        if source.is_of_large_table:  # Guessing from all its words would take too long.
            few = [Passage(b"", glimpse) for glimpse in source.glimpses]
            text.glimpses, text.sections = few or ([] if text.opening else text.glimpses[:1]), []
        self._pool.counts.add(text.counts)
        self._pool.numbers += text.numbers
        if len(self._added) <= MOST_SOURCES:
            self._pool.glimpses += _passages(text)[:1]
            self._pooled_names += source.column_names[:_LIKELY_NAMES]
            # A file or a sheet may be named after the one column that it holds.
            known = [*source.column_names[:_MOST_NAMES], *words_of_path(source.name)]
            slow = () if source.is_of_large_table else self._slow_tests(text, known)
            self._results.run(source.name, chain(self._tests(text, known), slow), self._share)
        return text

    @property
    def numbers(self) -> int:
        """How many the texts have had so far."""
        return self._pool.numbers

    def search_the_pool(self) -> None:
        """It finds a leak that was cut into small parts, such as the pages of a web site."""
        if len(self._added) > 1 and not self._results.has_found:
            name = f"{self._added[0] or 'the dataset'} and {len(self._added) - 1:,} more"
            self._results.run(name, self._tests(self._pool, self._pooled_names), self._share)

    def _with_names(
        self, counts: LooseCounts, known: Sequence[str], passages: Sequence[Passage], most: int
    ) -> Detector:
        # The plan's names come first, but leave room for those of a table that it is not for.
        names = names_to_try(
            [*self._planned[: most // 4], *known], passages, most, most > self._likely
        )
        return self._search.with_names(counts, names)

    def _tests(self, text: ScannedText, known: Sequence[str]) -> Iterator[WeightedTest]:
        if self._planned:
            yield WeightedTest(LOOSE_WAY, _WITH_PLAN, partial(self._search.with_plan, text.counts))
        likely = partial(self._with_names, text.counts, known, _passages(text), self._likely)
        yield WeightedTest(LOOSE_WAY, _WITH_LIKELY_NAMES, likely)

    def _slow_tests(self, text: ScannedText, known: Sequence[str]) -> Iterator[WeightedTest]:
        if (most := min(self._affordable, _MOST_NAMES)) > self._likely:
            every = partial(self._with_names, text.counts, known, _passages(text), most)
            yield WeightedTest(LOOSE_WAY, _WITH_ALL_NAMES, every, is_last_resort=True)
        sections = text.sections[: max(self._affordable // self._likely, _FEWEST_SECTIONS)]
        # The only section of a short text is all of it.
        for section in sections if text.size > SECTION_BYTES or sections[1:] else ():
            yield from self._section_tests(section, len(sections))

    def _section_tests(self, section: Section, among: int) -> Iterator[WeightedTest]:
        @cache
        def counts() -> LooseCounts:
            return self._search.count(scan_numbers(section.text)[0])

        def with_plan() -> Detector:
            return self._search.with_plan(counts())

        def with_names() -> Detector:
            return self._with_names(counts(), (), [section.passage], self._likely)

        if self._planned:
            yield WeightedTest(LOOSE_WAY, _SECTIONS_WITH_PLAN / among, with_plan, True)
        yield WeightedTest(LOOSE_WAY, _SECTIONS_WITH_NAMES / among, with_names, True)
