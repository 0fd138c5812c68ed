"""Once a mark fills one of many alike tables, the others get a short test for it first."""

import zipfile

import pandas as pd
import pytest

import tabwm_fast as tw
from tabwm_fast.search import runner
from tests.support import key_number, most_by_chance, orders, tied

KEY, NAMES, PARTS, ROWS = key_number(0), ["acme", "globex", "initech"], 12, 100
PLAIN = orders(PARTS * ROWS).select(["id", "price", "score", "weight"]).to_pandas()


def parts_of(frame):
    return [frame[start : start + ROWS] for start in range(0, len(frame), ROWS)]


def copy_for(name):
    return parts_of(tw.embed(PLAIN, KEY.for_recipient(name)))


def save(parts):
    with zipfile.ZipFile("leak.zip", "w") as archive:
        for number, part in enumerate(parts):
            archive.writestr(f"{number:02}.csv", part.to_csv(index=False))


def traced(parts, plan=None):
    """For each who is accused, the numbers of the parts with their mark."""
    save(parts)
    accused = tw.trace("leak.zip", KEY, NAMES, plan)
    return {each.recipient: sorted(int(place[:2]) for place in each.places) for each in accused}


@pytest.fixture(autouse=True)
def searched(here, monkeypatch):
    """The tables that got the full search."""
    names, search = [], runner._search_table

    def noting(results, table, *rest):
        names.append(table.place.name)
        search(results, table, *rest)

    monkeypatch.setattr(runner, "_search_table", noting)
    return names


@pytest.mark.parametrize("has_plan", [False, True])
def test_every_part_is_listed_and_only_the_first_is_searched_in_full(searched, has_plan):
    plan = tw.fit(PLAIN) if has_plan else None
    assert traced(copy_for("acme"), plan) == {"acme": list(range(PARTS))}
    assert searched == ["00.csv"]


def test_parts_with_another_mark_or_none_are_told_apart():
    parts = copy_for("acme")
    parts[4], parts[7] = parts_of(PLAIN)[4], copy_for("globex")[7]
    assert traced(parts) == {"acme": [0, 1, 2, 3, 5, 6, 8, 9, 10, 11], "globex": [7]}


def test_a_second_mark_among_the_rows_of_one_part_is_found():
    parts = copy_for("acme")
    parts[9] = pd.concat([*parts[:3], *copy_for("initech")[9:]])
    assert traced(parts) == {"acme": list(range(PARTS)), "initech": [9]}


def test_a_second_mark_in_a_column_that_was_unmarked_in_the_first_part_is_found():
    plain, other = parts_of(PLAIN), copy_for("globex")
    parts = [part.assign(weight=plain[n].weight) for n, part in enumerate(copy_for("acme"))]
    parts[6] = parts[6].assign(weight=other[6].weight)
    assert traced(parts) == {"acme": list(range(PARTS)), "globex": [6]}


def test_unmarked_tied_parts_are_not_listed_beside_a_marked_one():
    alpha, keys, plain = 0.5, 10, tied(PARTS * ROWS).to_pandas()
    plan, listed = tw.fit(plain), 0
    for key in map(key_number, range(keys)):
        save([tw.embed(plain, key, plan)[:ROWS], *parts_of(plain)[1:]])
        first, *others = sorted(tw.detect("leak.zip", key, plan, alpha=alpha).places)
        assert first == "00.csv"
        listed += len(others)
    assert listed <= most_by_chance(keys * PARTS, alpha / PARTS)
