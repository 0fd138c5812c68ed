"""Keep a ledger, and trace from it alone."""

import codecs
import hashlib
import json
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.pipeline.ledger.lines import LineParser
from tabwm_fast.schemes.base import PlanOptions
from tests.support import (
    bars,
    changed,
    key_number,
    most_by_chance,
    orders,
    outside,
    read_ledger,
    real_table,
    tabwm,
    under_key,
)

NAMES, KEY = ["acme", "globex", "Zoë GmbH"], ("--key", "owner.key")
# Each release's table and choices. The first two share their widths.
WEEKS = [
    (orders(), PlanOptions()),
    (orders(seed=1), PlanOptions()),
    (orders(seed=2), PlanOptions(m=100)),
    (bars(), PlanOptions()),
    (orders(seed=3), PlanOptions(scheme="paper", columns=["score", "weight"])),
]


@pytest.fixture(scope="module")
def released(tmp_path_factory, key):
    folder = tmp_path_factory.mktemp("released")
    for week, (table, choices) in enumerate(WEEKS):
        pq.write_table(table, source := folder / f"{week}.parquet")
        names = NAMES[: 2 if week == 1 else 3]
        target = folder / f"{week}" / "{recipient}.parquet"
        tw.release(source, target, key, names, choices, ledger=folder / "ledger")
    return folder


@pytest.fixture(autouse=True)
def ledger(here, released):
    return Path(shutil.copy(released / "ledger", "ledger"))


def copy_of(released, week, name="globex"):
    return pq.read_table(next((released / str(week)).glob(f"{name[:3]}*")))


def renamed(table):
    return table.rename_columns([f"c{at}" for at in range(table.num_columns)])


def weeks(accusation):
    return [int(Path(release.source).stem) for release in accusation.releases]


@pytest.mark.parametrize(
    ("week", "name", "fitting"),
    [
        (0, "globex", [0, 1]),
        (0, "Zoë GmbH", [0]),
        (2, "acme", [2]),
        (3, "acme", [3]),
        (4, "acme", [4]),
    ],
)
def test_a_small_renamed_leak(released, key, week, name, fitting):
    pyarrow.csv.write_csv(renamed(copy_of(released, week, name)[500:700]), "leak.csv")
    (accused,) = tw.trace("leak.csv", key, ledger="ledger")
    assert (accused.recipient, weeks(accused)) == (name, fitting)
    assert {column.marked_as for column in accused.columns} <= set(WEEKS[week][0].column_names)


def test_other_changes(released, key):
    leak = copy_of(released, 2).select(["id", "score", "weight"])
    for change, how in [
        (lambda x: x * 1000, {}),
        (lambda x: x * 1.7 + 3, {"original": WEEKS[2][0], "on": "id"}),
        (lambda x: x * 1.7 + 3, {"rescaled": True}),
    ]:
        (accused,) = tw.trace(changed(leak, change), key, ledger="ledger", **how)
        assert accused.recipient == "globex"
        assert 2 in weeks(accused)
        assert 3 not in weeks(accused)


def test_two_tables_joined_and_two_recipients(released, key):
    joined = pa.table(copy_of(released, 2).to_pydict() | copy_of(released, 3).to_pydict())
    assert weeks(*tw.trace(joined, key, ledger="ledger")) == [2, 3]
    both = pa.concat_tables([copy_of(released, 2, "acme")[:300], copy_of(released, 0)[:300]])
    found = {each.recipient: weeks(each) for each in tw.trace(both, key, ledger="ledger")}
    assert found == {"acme": [2], "globex": [0, 1]}


def test_the_command(released, key, ledger):
    pq.write_table(renamed(copy_of(released, 2)), "leak.parquet")
    out = tabwm("trace", "leak.parquet", *KEY, "--ledger", "ledger").out
    assert all(words in out for words in ("Tested 3 recipients", "2/globex.parquet", "was 'price'"))
    result = tabwm("trace", "leak.parquet", *KEY, "--ledger", "ledger", "--json").json
    lines = ledger.read_bytes().splitlines()
    (release,), head = result["accused"][0]["releases"], hashlib.sha256(lines[-1]).hexdigest()
    assert (release["line"], release["line_sha256"]) == (7, hashlib.sha256(lines[6]).hexdigest())
    summary = {"copies": 14, "plans": 5, "intact": True, "broken_lines": [], "head": head}
    assert (result["ledger"], result["warnings"]) == (summary, [])
    assert tabwm("trace", released / "2.parquet", *KEY, "--ledger", "ledger").status == 1
    assert key._secret.hex() not in ledger.read_text()


def test_every_plan_and_recipient_is_paid_for(released, key):
    leak = renamed(copy_of(released, 0).select(["score"])[:100])
    (alone,) = tw.trace(leak, key, ["globex"], tw.fit(WEEKS[0][0]))
    (among_all,) = tw.trace(leak, key, ledger="ledger")
    assert among_all.log10_p > alone.log10_p + np.log10(3) + 0.1


def test_false_alarms_on_tied_data(ledger, monkeypatch):
    tied = renamed(pa.concat_tables([changed(orders(40), lambda x: np.round(x, 1))] * 10))
    held, alarms, trials = read_ledger(ledger), 0, 120
    for key in map(key_number, range(trials)):
        monkeypatch.setattr(
            "tabwm_fast.api.searching.read_ledgers", lambda _, k=key: under_key(held, k)
        )
        alarms += bool(tw.trace(tied, key, alpha=0.05, ledger=ledger))
    assert alarms <= most_by_chance(trials, 0.05)


def edited(lines, at, old, new):
    assert old in lines[at]
    return [*lines[:at], lines[at].replace(old, new), *lines[at + 1 :]]


@pytest.mark.parametrize(
    ("spoil", "broken"),
    [
        (lambda lines: edited(lines, 0, b'"rows":3000', b'"rows":3001'), [2]),
        (lambda lines: edited(lines, 2, b'"width":', b'"wide":'), [3, 4]),
        (lambda lines: lines[1:], [1]),
        (lambda lines: lines[:3] + lines[4:], [4]),
        (lambda lines: [lines[1], lines[0], *lines[2:]], [1, 2, 3]),
        (lambda lines: [lines[0], lines[1][:90], *lines[2:]], [3]),
        (lambda lines: [*lines[:2], b"[1]", *lines[2:]], [3, 4]),
        (lambda lines: [*lines, b"\xff junk"], [15]),
        (lambda lines: [*lines[:-1], lines[-1][:-1] + b",}"], [14]),
        (lambda lines: [*lines[:-2], b"\r".join(lines[-2:])], [13]),
    ],
)
def test_a_broken_chain_is_reported_and_hides_nobody(released, ledger, spoil, broken):
    ledger.write_bytes(b"\n".join(spoil(ledger.read_bytes().splitlines())) + b"\n")
    leak = released / "2" / "globex.parquet"
    done = tabwm("trace", leak, *KEY, "--ledger", "ledger", "--json", "--report", "r.html")
    assert (done.status, done.json["ledger"]["broken_lines"]) == (0, broken)
    assert "hash chain of ledger is broken" in done.err
    assert "was altered" in Path("r.html").read_text()


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.rstrip().encode(),
        lambda text: (text.replace("\n", "\n\n") + " \n").encode(),
        lambda text: text.encode("utf-16"),
    ],
)
def test_a_ledger_that_an_editor_has_saved(released, key, ledger, save):
    before = read_ledger(ledger).summary()
    ledger.write_bytes(content := save(ledger.read_text()))
    assert read_ledger(ledger).summary() == before
    command = "embed", released / "0.parquet", "out", *KEY, "--recipient", "a", "--ledger", "ledger"
    if content.startswith(codecs.BOM_UTF16):
        tabwm(*command).assert_refused("UTF-8")
    else:
        assert not tabwm(*command).status
        assert (len((after := read_ledger(ledger)).releases), after.warnings()) == (15, [])


@pytest.mark.parametrize("kept", [3, 400])
@pytest.mark.parametrize("is_first", [False, True])
def test_a_line_that_was_cut_short(released, key, ledger, kept, is_first):
    whole = ledger.read_bytes()
    ledger.write_bytes(before := whole * (not is_first) + whole[:kept])
    tw.release(released / "0.parquet", "out", key, ["late"], ledger=ledger)
    assert ledger.read_bytes().startswith(before)
    with pytest.warns(tw.TabwmWarning, match="cut short"):
        assert tw.trace("out", key, ledger=ledger)[0].recipient == "late"
    assert read_ledger(ledger).is_intact


def test_a_line_is_known_as_cut_short_wherever_it_stops(key):
    tw.Ledger("new").record(key, "Zoë", tw.fit(orders(), ["price"]), note='a "{b}" \\ c')
    line = Path("new").read_bytes().strip()
    assert all(LineParser().parse(line[:end], 1, "").is_torn for end in range(1, len(line)))


APPENDER = """
import sys
from tabwm_fast.storage.locks import append_line
import hashlib
print(flush=True)
while True:
    append_line(sys.argv[1], lambda last: hashlib.sha256(last.strip()).hexdigest().encode() * 99)
"""


@pytest.mark.slow
def test_processes_that_append_at_once_and_are_killed():
    command = [sys.executable, "-c", APPENDER, "lines"]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        size = Path("lines").stat().st_size if Path("lines").exists() else 0
        while not Path("lines").exists() or Path("lines").stat().st_size < size + 300_000:
            assert process.poll() is None
        process.send_signal(signal.SIGKILL)
        process.communicate()
    lines = Path("lines").read_bytes().splitlines()
    for before, line in zip([b"", *lines], lines, strict=False):
        assert (hashlib.sha256(before).hexdigest().encode() * 99).startswith(line)


def test_releases_at_once(released, key):
    def release(run):
        names = [f"{run}-{number}" for number in range(10)]
        tw.release(released / "0.parquet", "out/{recipient}", key, names, ledger="new")

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(release, range(3)))
    assert (len((held := read_ledger("new")).releases), held.warnings()) == (30, [])


def test_several_keys(released, key, ledger):
    other, leak = key_number(1), released / "2" / "acme.parquet"
    with pytest.raises(tw.TabwmError, match=f"{other.fingerprint}.*{key.fingerprint}"):
        tw.trace(leak, other, ledger=ledger)
    tw.release(released / "0.parquet", "out", other, ["a"], ledger=ledger)
    with pytest.warns(tw.TabwmWarning, match=f"{other.fingerprint}.*not sought"):
        assert tw.trace(leak, key, ledger=ledger)[0].recipient == "acme"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "--ledger"),
        ("--ledger ledger --recipients ledger", "either"),
        ("--recipients ledger", "is a ledger"),
        ("--ledger absent", "No such file"),
        ("--ledger empty", "no whole line"),
        ("--ledger owner.key", "not a ledger"),
        ("--ledger newer", "upgrade"),
        ("--ledger ledger --report ledger", "another kind of file"),
    ],
)
def test_refusals(released, ledger, arguments, cause):
    Path("empty").touch()
    Path("newer").write_text(json.dumps({"format": "tabwm-ledger", "version": 2}))
    tabwm("trace", released / "0.parquet", *KEY, *arguments.split()).assert_refused(cause)


@pytest.mark.slow
def test_real_tables_with_bound_columns_are_told_apart(key):
    """Their bound columns all share one set of bits, and several share a width."""
    tables = {
        name: pq.read_table(outside(f"tables/{name}.parquet")) for name in ("gesture", "house")
    }
    tables |= {name: real_table(name) for name in ("abalone", "magic", "shoppers")}
    copies = []
    for (name, table), m in product(tables.items(), (1000, 200)):
        pq.write_table(table[:5000], name)
        copies += tw.release(name, f"{name}-{m}", key, ["acme"], PlanOptions(m=m), ledger="real")
    for copy in copies:
        (accused,) = tw.trace(renamed(pq.read_table(copy.path)[::25]), key, ledger="real")
        assert copy.path in [release.output for release in accused.releases]
        assert {release.source for release in accused.releases} == {copy.path.split("-")[0]}


@pytest.mark.parametrize("leaked", ["stocks", "bonds"])
def test_renamed_bound_columns_list_their_own_copy_among_those_that_fit(key, leaked):
    """Bound columns share their bits, so the name that is found may be the other table's."""
    for seed, name in enumerate(("stocks", "bonds")):
        table = bars(seed=seed).select(["low", "high"])
        pq.write_table(table.rename_columns([f"{name}_low", f"{name}_high"]), name)
        tw.release(name, f"{name}.copy", key, ["acme"], ledger="both")
    for start in range(0, 3000, 500):
        leak = renamed(pq.read_table(f"{leaked}.copy")[start : start + 300])
        (accused,) = tw.trace(leak, key, ledger="both")
        assert leaked in [release.source for release in accused.releases]
