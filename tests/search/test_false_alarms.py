"""Each way is valid before any share of alpha is paid, and so is the verdict on all of them."""

import io
import zipfile
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.engines import engine_for
from tabwm_fast.formats.opening import open_file
from tabwm_fast.job import Job
from tabwm_fast.schemes.base import SearchRequest
from tabwm_fast.schemes.bins.detection import detectors
from tabwm_fast.schemes.bins.detection.comparison import compare
from tabwm_fast.search.results import ResultCombiner
from tabwm_fast.search.runner import SearchOptions
from tabwm_fast.storage.location import locate
from tests.support import (
    TIED_TABLES,
    changed,
    key_number,
    most_by_chance,
    noisy,
    slow,
    standardised,
    tied_table,
    to_digits,
)

OWNER = key_number(0)
KEYS = [OWNER.for_recipient(str(number)) for number in range(1000)]
CHANGES = {
    "rounded": to_digits,
    "rescaled and rounded": lambda x: (3 - 1.7 * standardised(x)).round(2),
    "noisy": noisy(0.01),
}


def source(table):
    return engine_for(table, Job.start(None))


def assert_valid(log_p, alphas=(0.001, 0.01, 0.05, 0.3)):
    for alpha in alphas:
        assert np.sum(log_p <= np.log(alpha)) <= most_by_chance(len(log_p), alpha)


def with_ties(name):
    table = tied_table(name)[:2500]
    return pa.concat_tables([table, *[table[:50]] * 10])


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", TIED_TABLES)
def test_with_the_original(name, change):
    plan = tw.fit(table := with_ties(name), m=100)
    for suspect in (table, tw.embed(table, OWNER.for_recipient("guilty"), plan)):
        suspect = source(changed(suspect, CHANGES[change]))
        way = compare(source(table), suspect, [], plan, [OWNER])
        assert (way.has_tests, way.matched_rows, way.matching_problem) == (True, len(table), None)
        assert_valid(way.log_p(KEYS))


@pytest.mark.parametrize("name", ["made up", *slow(["magic"])])
def test_the_originals_test_is_not_merely_timid(name):
    """With one planned sum, p is 3.18 times the normal tail, times the four tests."""
    plan = tw.fit(table := with_ties(name), m=100)
    suspect = source(changed(tw.embed(table, OWNER, plan), CHANGES["rounded"]))
    log_p = compare(source(table), suspect, [], plan, [OWNER]).log_p(KEYS)
    quiet = np.sum(log_p > np.log(0.9))
    assert quiet <= most_by_chance(len(KEYS), 1 - 0.9 / 4 / 3.18)


@pytest.mark.parametrize("name", TIED_TABLES)
def test_rescaled(name):
    plan = tw.fit(table := with_ties(name))
    guilty = tw.embed(table, OWNER.for_recipient("guilty"), plan)
    names = [column.name for column in plan.columns[:3]]
    for suspect in (changed(table, CHANGES["rescaled and rounded"]), changed(guilty, standardised)):
        ways = [
            a.build()
            for a in detectors.rescaled_tests(source(suspect.select(names)), plan, len(KEYS))
        ]
        for way in (way for way in ways if way.has_tests):
            assert_valid(way.log_p(KEYS[:300]))
    assert all(way.has_tests for way in ways)


@pytest.mark.parametrize("name", TIED_TABLES)
def test_the_quick_sample(name, here):
    plan = tw.fit(table := pa.concat_tables([with_ties(name)] * 4))
    for suspect in (table, tw.embed(table, OWNER.for_recipient("guilty"), plan)):
        pq.write_table(suspect, "suspect.parquet", row_group_size=3000)
        with open_file(locate("suspect.parquet"), Job.start(None), tw.CsvOptions()) as file:
            tests = detectors.sample_tests(file, SearchRequest(file, plan, KEYS, quick=True))
            ways = [test.build() for test in tests]
        assert [way.has_tests for way in ways] == [True] * 3
        for way in ways:
            assert_valid(way.log_p(KEYS))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["made up", "abalone", "shoppers"])
def test_the_search_that_uses_the_key(name, monkeypatch):
    """Fewer rates make it quick, and lower what it pays alike."""
    monkeypatch.setattr("tabwm_fast.schemes.bins.detection.rescaling._RATES", np.arange(16, 400))
    table = with_ties(name).select([tw.fit(tied_table(name)).columns[0].name])
    *_, slid = detectors.rescaled_tests(source(changed(table, standardised)), None, 1)
    assert_valid(slid.build().log_p(KEYS[:100]), (0.01, 0.3))


@pytest.mark.parametrize("name", ["made up", *slow(["abalone", "wilt"])])
def test_every_way_in_several_places_names_only_the_guilty(name, here, monkeypatch):
    table = with_ties(name).select([c.name for c in tw.fit(tied_table(name)).columns[:2]])
    copy = tw.embed(table, KEYS[0], plan := tw.fit(table, m=100))
    with zipfile.ZipFile("leak.zip", "w") as archive:
        for member, change in (("a.csv", standardised), ("b.csv", CHANGES["noisy"])):
            pyarrow.csv.write_csv(changed(copy, change), content := io.BytesIO())
            archive.writestr(member, content.getvalue())
    weighed, weigh = [], ResultCombiner._score

    def recording(combiner, place, name, way, log10_cost, named):
        weighed.append((place, name, way, 10**-log10_cost))
        weigh(combiner, place, name, way, log10_cost, named)

    monkeypatch.setattr(ResultCombiner, "_score", recording)
    recipients, alpha, how = 300, 0.001, {"original": table, "rescaled": True}
    accused = tw.trace("leak.zip", OWNER, map(str, range(recipients)), plan, alpha, **how)
    assert accused[0].recipient == "0"
    assert len(accused) - 1 <= most_by_chance(recipients - 1, alpha / recipients) == 1

    places, names, ways, shares = zip(*weighed, strict=True)
    assert {"a.csv", "b.csv"} <= set(places)
    assert {"original", "rescaled", "plan", "key alone"} <= set(names)
    assert 0.5 < recipients * sum(shares) <= 1
    # One trace is one trial. So each innocent is also tried as if no one else had been.
    alone = [
        way.log_p(KEYS[1:recipients]) - np.log(recipients * share)
        for way, share in zip(ways, shares, strict=True)
    ]
    assert_valid(np.min(alone, axis=0))


def test_the_shares_add_up_to_no_more_than_alpha():
    plan = tw.fit(table := with_ties("made up"))
    for rescaled, original, quick in product(*[[False, True]] * 3):
        opener = (lambda: source(table)) if original else None
        request = SearchRequest(source(table), plan, [OWNER], rescaled, opener, quick=quick)
        options = SearchOptions([plan], table if original else None, [], rescaled, quick=quick)
        shares = [test.share for test in detectors.list_tests(request)]
        assert sum(shares) + options.loose_request().share == pytest.approx(1)
    marked = tw.embed(table, OWNER, plan).take(np.arange(len(table))[::-1])
    alone = tw.detect(marked, OWNER, plan).log10_p
    # Its rows do not match the original's, so the same test finds it, at half the share.
    both = tw.detect(marked, OWNER, plan, original=table)
    assert (both.way, both.log10_p) == ("plan", pytest.approx(alone + np.log10(2)))
