"""The detectors to run on one table, in their order, each with its share of alpha."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

from tabwm_fast.model.source import Source
from tabwm_fast.model.tally import Tally
from tabwm_fast.schemes.base import LOOSE_SHARE, ColumnEvidence, SearchRequest, WeightedTest
from tabwm_fast.schemes.bins.detection.comparison import compare
from tabwm_fast.schemes.bins.detection.histogram import HistogramDetector
from tabwm_fast.schemes.bins.detection.quick import quick_sample
from tabwm_fast.schemes.bins.detection.tallying import (
    holding_numbers,
    sampled_stats,
    tally_all,
    tally_numbers,
    tally_planned,
    tally_text,
)
from tabwm_fast.schemes.plan import Plan

# Shares of alpha for the plan, the key alone, and other spellings of the names. The plan's share is
# set aside even without a plan, so that giving one never costs evidence.
_OF_NUMBERS, _OF_TEXT = (0.45, 0.45, 0.04), (0.02, 0.02, 0.02)
# Loose numbers need a share too. With a plan, renamed text is found without other spellings.
_OF_TEXT_WITH_PLAN = (0.02, 0.02, 0.02 - LOOSE_SHARE)
# Shares for the columns' own names, for other names, and for the sliding search.
_OF_RESCALED = (0.5, 0.25, 0.25)
# A quick sample's shares, as for numbers. The tests of the whole table keep the rest.
_OF_SAMPLE = (0.045, 0.045, 0.01)
_FULL = 0.975


def _full_columns(found: Iterable[ColumnEvidence], plan: Plan | None) -> set[str]:
    """The columns that a known mark fills, so that they have no room for another.

    This depends only on keys that are already named, so the tests of the others stay exact.
    """
    markable = {column.name: column.markable_share for column in plan.columns} if plan else {}
    return {
        column.name
        for column in found
        if column.green_share >= max(_FULL, 0.5 + 0.495 * markable.get(column.marked_as, 1))
    }


def _histogram_tests(
    planned: Callable[[], Tally],
    unplanned: Callable[[], Tally],
    request: SearchRequest,
    shares: tuple[float, ...],
) -> Iterator[WeightedTest]:
    plan, keys = request.plan, request.key_count
    if plan:
        yield WeightedTest("plan", shares[0], lambda: HistogramDetector(planned(), plan, keys))
    yield WeightedTest("key alone", shares[1], lambda: HistogramDetector(unplanned(), None, keys))
    respelled = partial(HistogramDetector, plan=None, keys=keys, other_spellings=True)
    yield WeightedTest("respelled", shares[2], lambda: respelled(unplanned()), is_last_resort=True)


def plain_tests(request: SearchRequest) -> Iterator[WeightedTest]:
    table, plan = request.table, request.plan
    if isinstance(table, Tally) or table.one_pass:
        tally = cache(lambda: table if isinstance(table, Tally) else tally_all(table, plan, "all"))
        yield from _histogram_tests(tally, tally, request, _OF_NUMBERS)
        return

    counted_ahead: list[Tally] = []

    def planned() -> Tally:
        tally, *for_key_alone = tally_planned(table, plan)
        counted_ahead.extend(for_key_alone)
        return tally

    @cache
    def unplanned() -> Tally:
        full = _full_columns(request.columns_found("plan"), plan)
        if counted_ahead and not full:
            return counted_ahead.pop()
        return tally_numbers(table, None, "all", full)

    yield from _histogram_tests(planned, unplanned, request, _OF_NUMBERS)
    text = cache(partial(tally_text, table, plan))
    for test in _histogram_tests(text, text, request, _OF_TEXT_WITH_PLAN if plan else _OF_TEXT):
        yield test._replace(name=f"{test.name}, numbers as text")


def rescaled_tests(table: Source, plan: Plan | None, keys: int) -> Iterator[WeightedTest]:
    from tabwm_fast.schemes.bins.detection import rescaling

    @cache
    def columns() -> list[rescaling.ScaledColumn]:
        described = sampled_stats(table, holding_numbers(table), whole=True)
        return rescaling.scaled_columns(described, table.job)

    own_names, other_names, sliding = _OF_RESCALED
    spectral = partial(rescaling.SpectralDetector, plan=plan, keys=keys)
    yield WeightedTest("rescaled", own_names, lambda: spectral(columns()))
    yield WeightedTest("rescaled", other_names, lambda: spectral(columns(), other_names=True), True)
    if keys == 1:
        slide = partial(rescaling.SlidingDetector, plan=plan, job=table.job)
        yield WeightedTest("rescaled", sliding, lambda: slide(columns()), is_last_resort=True)


def _full_tests(request: SearchRequest) -> Iterator[WeightedTest]:
    """`original` and `rescaled`, if either is given, share half of alpha. They run first."""
    table, plan, original = request.table, request.plan, request.original
    extra: list[WeightedTest] = []
    if original and isinstance(table, Source):
        keys = [*request.keys, *request.other_keys]
        with_original = partial(compare, suspect=table, on=request.on, plan=plan, keys=keys)
        extra.append(WeightedTest("original", 1.0, lambda: with_original(original())))
    if request.rescaled and isinstance(table, Source):
        extra += rescaled_tests(table, plan, request.key_count)
    for test in extra:
        yield test._replace(share=test.share / 2 / (bool(original) + request.rescaled))
    for test in plain_tests(request):
        yield test._replace(share=test.share / 2) if extra else test


def sample_tests(table: Source, request: SearchRequest) -> Iterator[WeightedTest]:
    sample, plan = cache(partial(quick_sample, table, request.plan)), request.plan

    def tally(plan: Plan | None) -> Tally:
        return tally_numbers(sample(), plan, "planned") if sample().columns else Tally()

    unplanned = cache(partial(tally, None))
    for test in _histogram_tests(partial(tally, plan), unplanned, request, _OF_SAMPLE):
        yield test._replace(is_of_sample=True)


def list_tests(request: SearchRequest) -> Iterator[WeightedTest]:
    left = 1.0
    if request.quick and isinstance(request.table, Source):
        left -= sum(_OF_SAMPLE)
        yield from sample_tests(request.table, request)
    for test in _full_tests(request):
        yield test._replace(share=test.share * left)
