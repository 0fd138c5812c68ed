"""The ways to look for the mark in one table, in their order, each with its share of alpha."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cache, partial

from tabwm_fast.arrow.numbers import NumericView, numbers_as_text, vectors_as_text
from tabwm_fast.errors import TabwmError
from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import Tally, sum_tallies
from tabwm_fast.schemes.bins.detection.histogram import HistogramDetector
from tabwm_fast.schemes.bins.detection.tallying import holding_numbers, sampled_stats, tally_source
from tabwm_fast.schemes.detector import ColumnEvidence
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.search.results import WeightedTest
from tabwm_fast.storage.location import explain_errors

# The plan's share is set aside even without a plan, so that giving one never costs evidence.
_OF_NUMBERS, _OF_TEXT = (0.45, 0.45, 0.04), (0.02, 0.02, 0.02)
_OF_RESCALED = (0.5, 0.25, 0.25)
_FULL = 0.975
Counting = Callable[[], Tally]


def tally_numbers(
    source: Source, plan: Plan | None, widely: bool | None, but: Collection[str] = ()
) -> Tally:
    return source.tally(partial(tally_source, plan=plan, widely=widely, but=but))


def tally_text(source: Source, plan: Plan | None) -> Tally:
    """Text that cannot be read does not spoil the verdict on the numbers."""
    try:
        with explain_errors("its text was not searched for numbers"):
            texts = NumericView(source, numbers_as_text(source), vectors_as_text(source))
            return tally_numbers(texts, plan, True) if texts.columns else Tally()
    except TabwmError as error:
        return sum_tallies([], [str(error)])


def tally_all(source: Source, plan: Plan | None, widely: bool | None) -> Tally:
    if not source.one_pass:
        return tally_numbers(source, plan, widely) + tally_text(source, plan)
    texts, vectors = numbers_as_text(source), vectors_as_text(source)
    if texts or vectors:
        source = NumericView(source, source.testable() + texts, vectors)
    return tally_numbers(source, plan, widely)


def _counted(
    planned: Counting, wide: Counting, plan: Plan | None, keys: int, shares: tuple[float, ...]
) -> Iterator[WeightedTest]:
    if plan:
        yield WeightedTest("plan", shares[0], lambda: HistogramDetector(planned(), plan, keys))
    yield WeightedTest("key alone", shares[1], lambda: HistogramDetector(wide(), None, keys))
    yield WeightedTest(
        "respelled", shares[2], lambda: HistogramDetector(wide(), None, keys, True), True
    )


def on_tally(tally: Tally, plan: Plan | None, keys: int) -> Iterator[WeightedTest]:
    return _counted(lambda: tally, lambda: tally, plan, keys, _OF_NUMBERS)


def _taken_up(found: Iterable[ColumnEvidence], plan: Plan | None) -> set[str]:
    """The columns that a known mark fills, so that they have no room for another.

    This depends only on keys that are already named, so the tests of the others stay exact.
    """
    markable = {column.name: column.markable_share for column in plan.columns} if plan else {}
    return {
        column.name
        for column in found
        if column.green_share >= max(_FULL, 0.5 + 0.495 * markable.get(column.marked_as, 1))
    }


def plain(
    source: Source,
    plan: Plan | None,
    keys: int,
    found_by_plan: Callable[[], Iterable[ColumnEvidence]] = tuple,
) -> Iterator[WeightedTest]:
    if source.one_pass:
        yield from on_tally(tally_all(source, plan, True), plan, keys)
        return

    @cache
    def wide() -> Tally:
        """A trace goes on after its first name."""
        return tally_numbers(source, None, True, _taken_up(found_by_plan(), plan))

    planned = partial(tally_numbers, source, plan, False)
    yield from _counted(planned, wide, plan, keys, _OF_NUMBERS)
    text = cache(partial(tally_text, source, plan))
    for attempt in _counted(text, text, plan, keys, _OF_TEXT):
        yield attempt._replace(name=f"{attempt.name}, numbers as text")


def rescaled(source: Source, plan: Plan | None, keys: int) -> Iterator[WeightedTest]:
    from tabwm_fast.schemes.bins.detection.rescaling import (
        ScaledColumn,
        SlidingDetector,
        SpectralDetector,
        scaled_columns,
    )

    @cache
    def columns() -> list[ScaledColumn]:
        shapes = sampled_stats(source, holding_numbers(source), whole=True)
        return scaled_columns(shapes, source.job)

    own, others, slid = _OF_RESCALED
    yield WeightedTest("rescaled", own, lambda: SpectralDetector(columns(), plan, keys))
    yield WeightedTest(
        "rescaled", others, lambda: SpectralDetector(columns(), plan, keys, True), True
    )
    if keys == 1:
        yield WeightedTest(
            "rescaled", slid, lambda: SlidingDetector(columns(), plan, source.job), True
        )
