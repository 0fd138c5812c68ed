import numpy as np
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tests.support import key_number, most_by_chance, orders, real_table, tied

NAMES = [f"buyer-{number}" for number in range(10_000)]


@pytest.fixture(scope="module")
def magic():
    return real_table("magic").drop_columns("class")


@pytest.fixture(params=["plan", "key alone"])
def plan(request, magic):
    return tw.fit(magic) if request.param == "plan" else None


def named(table, key, plan):
    return [accusation.recipient for accusation in tw.trace(table, key, NAMES, plan)]


@pytest.mark.sweep(quick=1)
def test_one_of_ten_thousand_from_200_rows(magic, key, plan):
    leak = tw.embed(magic, key.for_recipient("buyer-4242")).slice(5000, 200)
    (accused,) = tw.trace(leak, key, NAMES, plan)
    assert accused.recipient == "buyer-4242"
    alone = tw.detect(leak, key.for_recipient("buyer-4242"), plan)
    assert accused.log10_p == pytest.approx(alone.log10_p + 4)
    assert not tw.detect(leak, key, plan).detected


@pytest.mark.slow
def test_two_copies_concatenated_name_both_strongest_first(magic, key, plan):
    first, second = (tw.embed(magic, key.for_recipient(name)) for name in ("buyer-7", "buyer-99"))
    assert named(pa.concat_tables([first[:200], second[200:900]]), key, plan) == [
        "buyer-99",
        "buyer-7",
    ]


@pytest.mark.slow
def test_two_copies_averaged_name_both(magic, key, plan):
    first, second = (tw.embed(magic, key.for_recipient(name)) for name in ("buyer-7", "buyer-99"))
    means = {n: (first[n].to_numpy() + second[n].to_numpy()) / 2 for n in magic.column_names}
    assert sorted(named(pa.table(means), key, plan)) == ["buyer-7", "buyer-99"]


@pytest.mark.slow
def test_unmarked_data_names_no_one(magic, key, plan):
    assert named(magic, key, plan) == []


def test_nor_does_tied_data(key):
    for plan in (tw.fit(table := tied()), None):
        assert tw.trace(table, key, NAMES[:1000], plan, alpha=0.001) == []


def test_alpha_covers_all_the_recipients_together():
    plan = tw.fit(table := orders(500), ["score"])
    counted = tw.tally(table, plan)
    alarms = sum(bool(tw.trace(counted, key_number(n), NAMES[:50], plan, 0.05)) for n in range(400))
    assert 0 < alarms <= most_by_chance(400, 0.05)


def test_one_scan_serves_everyone(key):
    stream = tw.embed(orders(), key.for_recipient("b")).to_reader()
    assert [a.recipient for a in tw.trace(stream, key, iter(["a", "b", " b", "c"]))] == ["b"]


@pytest.mark.parametrize("recipients", [[], "acme", [""], [7], None])
def test_bad_recipients(key, recipients):
    with pytest.raises(tw.TabwmError, match="recipient"):
        tw.trace(np.ones(3), key, recipients)
