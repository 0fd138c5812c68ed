import os
import pty
import subprocess
import termios
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import TABWM, orders, python, tabwm, tabwm_process

KEY = ("--key", "owner.key")


@pytest.fixture(autouse=True)
def export(here):
    pq.write_table(orders(), "export.parquet")


@pytest.mark.slow
def test_the_main_job():
    def status(*arguments):
        return tabwm_process(*arguments).returncode

    assert status("keygen", "new.key") == 0
    assert status("embed", "export.parquet", "marked.parquet", "--key", "new.key") == 0
    assert status("detect", "marked.parquet", "--key", "new.key") == 0
    assert status("detect", "export.parquet", "--key", "new.key") == 1
    assert status("detect", "absent.parquet", "--key", "new.key") == 2


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        ("fit", ["plan", "export.parquet"]),
        ("embed_file", ["embed", "export.parquet", "m", *KEY]),
        ("embed_file", ["embed", "export.parquet", "m", *KEY, "--columns", "price", "-m", 50]),
        ("release", ["embed", "export.parquet", "{recipient}", *KEY, "--recipients", "names"]),
        ("detect", ["detect", "export.parquet", *KEY]),
        ("trace", ["trace", "export.parquet", *KEY, "--recipients", "names"]),
        ("verify", ["verify", "export.parquet", "export.parquet"]),
        ("stress", ["stress", "export.parquet", *KEY]),
    ],
)
def test_each_verb_goes_through_its_public_function(monkeypatch, function, arguments):
    def refuse(*_, **__):
        raise tw.TabwmError(f"refused by {function}")

    Path("names").write_text("acme\n")
    monkeypatch.setattr(f"tabwm_fast.api.{function}", refuse)
    tabwm(*arguments).assert_refused(f"refused by {function}")


def test_embed_does_not_import_the_search():
    code = """
import sys, tabwm_fast.cli as cli
assert cli.run(["embed", "export.parquet", "m", "--key", "owner.key", "--quiet"]) == 0
print(sorted({"tabwm_fast.search", "tabwm_fast.audit", "tabwm_fast.pipeline"} & set(sys.modules)))
"""
    assert python(code) == "['tabwm_fast.pipeline']"


def test_help_does_not_import_numba():
    code = """
import sys, tabwm_fast.cli as cli
for verb in ("", *cli.tabwm.commands):
    assert cli.run([*verb.split(), "--help"]) == 0
print(sorted({"numba", "numpy", "pyarrow"} & set(sys.modules)))
"""
    assert python(code).endswith("\n[]")


@pytest.mark.slow
def test_only_a_report_imports_jinja2_and_cached_kernels_need_no_platformdirs():
    code = """
import sys, tabwm_fast.cli as cli
for words in ("embed export.parquet m --force", "detect m", "detect m --report r.html"):
    assert cli.run([*words.split(), "--key", "owner.key"]) == 0
    print("loaded:", *sorted({"jinja2", "platformdirs"} & set(sys.modules)))
"""
    python(code)  # Fills the cache, should it be empty.
    loaded = [line for line in python(code).splitlines() if line.startswith("loaded:")]
    assert loaded == ["loaded:", "loaded:", "loaded: jinja2"]


@pytest.mark.slow
def test_cached_kernels_are_loaded_without_the_imports_of_the_compiler():
    code = """
import sys, tabwm_fast.cli as cli
assert cli.run("embed export.parquet m --force --key owner.key".split()) == 0
print(sorted({"scipy.linalg", "numba.np.linalg"} & set(sys.modules)))
"""
    python(code)  # Fills the cache, should it be empty.
    assert python(code).endswith("\n[]")


def test_the_json_fields():
    """Programs rely on these. Fields may be added, and none may go."""
    Path("names").write_text("acme\n")
    embed = tabwm("embed", "export.parquet", "m", *KEY, "--recipient", "acme", "--json").json
    detect = tabwm("detect", "m", *KEY, "--recipient", "acme", "--json").json
    trace = tabwm("trace", "m", *KEY, "--recipients", "names", "--json").json
    verify = tabwm("verify", "export.parquet", "m", "--json").json
    evidence = "name marked_as width cells green_share pairs green_pairs log10_p binomial_log10_p"
    for tree, fields in [
        (tabwm("keygen", "k", "--json").json, "path fingerprint"),
        (tabwm("plan", "m", "--json").json, "format version scheme columns skipped warnings"),
        (embed, "rows files files_kept bytes_read bytes_written seconds columns warnings plan"),
        (embed["columns"][0], "name max_move marked moved"),
        (detect, "detected log10_p alpha test exact_log10_p chi2 chi2_log10_p columns warnings"),
        (detect["columns"][0], evidence),
        (trace, "detected alpha recipients accused warnings"),
        (trace["accused"][0], "recipient log10_p columns"),
        (verify, "ok rows columns problems"),
        (verify["columns"][0], "name changed changed_share largest_move rms_move mean_change"),
        (verify["columns"][0], "sigma_change allowed_move"),
    ]:
        assert set(fields.split()) <= set(tree)


def test_a_plan_says_what_will_happen_and_embed_follows_it(key):
    shown = tabwm(
        "plan", "export.parquet", "-o", "plan.json", "--max-shift", "price=0.01,id=2", "-m", 50
    )
    plan = tw.Plan.load("plan.json")
    assert plan == tw.fit(orders(), m=50, max_shift={"price": 0.01, "id": 2})
    lines = {line.split()[0]: line.split()[1:] for line in shown.out.splitlines()}
    for column in plan.columns:  # To three digits, and rounded up.
        assert column.max_move <= float(lines[column.name][0]) < 1.01 * column.max_move
    assert "text," in lines["region"]
    assert tabwm("embed", "export.parquet", "m", *KEY, "--plan", "plan.json").status == 0
    assert pq.read_table("m").equals(tw.embed(orders(), key, plan))
    assert tabwm("detect", "m", *KEY, "--plan", "plan.json").out.startswith("Watermark found")


def test_the_paper_scheme_and_its_test():
    tabwm(
        "plan", "export.parquet", "-o", "plan.json", "--scheme", "paper", "--columns", "price,score"
    )
    tabwm("embed", "export.parquet", "m", *KEY, "--plan", "plan.json")
    result = tabwm("detect", "m", *KEY, "--plan", "plan.json", "--test", "chi2", "--json")
    assert result.status == 0
    assert result.json["log10_p"] == result.json["chi2_log10_p"] != result.json["exact_log10_p"]
    assert "ties in 'price' break" in result.err


@pytest.mark.parametrize("source", ["m", "export.parquet"])
def test_chi2_is_shown_to_a_person_only_when_asked_for(source):
    tabwm("embed", "export.parquet", "m", *KEY)
    assert "chi2" not in tabwm("detect", source, *KEY).out
    assert tabwm("detect", source, *KEY, "--json").json["chi2"] > 0
    asked = tabwm("detect", source, *KEY, "--test", "chi2").out.splitlines()
    assert "chi2 test" in asked[1]
    assert "The exact test gives p = " in asked[1]


def test_an_existing_destination_needs_force(key):
    Path("m").write_text("old")
    tabwm("embed", "export.parquet", "m", *KEY).assert_refused("--force")
    assert Path("m").read_text() == "old"
    assert tabwm("embed", "export.parquet", "m", *KEY, "--force").status == 0
    tabwm("embed", "export.parquet", "owner.key", *KEY, "--force").assert_refused("is a key")
    assert tw.detect("m", tw.Key.load("owner.key")).detected


def test_the_key_may_come_from_the_environment_and_is_never_shown(monkeypatch):
    line = Path("owner.key").read_text()
    tabwm("embed", "export.parquet", "m").assert_refused("--key", "TABWM_KEY")
    slips = [
        tabwm("detect", "export.parquet", "--key", line.strip()),
        tabwm("detect", line.strip(), *KEY),
        tabwm("detect", "export.parquet", line.strip()),
        tabwm("detect", "owner.key", *KEY),
        tabwm("detect", "export.parquet", *KEY, "--plan", "owner.key"),
        tabwm("trace", "export.parquet", *KEY, "--recipients", "owner.key"),
    ]
    monkeypatch.setenv("TABWM_KEY", line[:-5])
    for slip in [*slips, tabwm("detect", "export.parquet")]:
        slip.assert_refused()
        assert line[20:40] not in slip.err + slip.out
    monkeypatch.setenv("TABWM_KEY", line)
    assert tabwm("embed", "export.parquet", "m").status == tabwm("detect", "m", *KEY).status == 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_trace(encoding):
    Path("names").write_text("Zoë\r\n\r\n acme, inc. \r\nacme, inc.", encoding)
    tabwm("embed", "export.parquet", "m", *KEY, "--recipient", "acme, inc.")
    found = tabwm("trace", "m", *KEY, "--recipients", "names")
    assert (found.status, "Tested 2 recipients" in found.out, "acme, inc." in found.out) == (
        0,
        True,
        True,
    )
    assert tabwm("trace", "export.parquet", *KEY, "--recipients", "names").status == 1


@pytest.mark.parametrize(
    "name",
    ["a.b", "a,b", "a=1,b", " two words", "価格", "<b>&", "\x1b[2J\x07", "a\nb", "-x", "\u202eabc"],
)
def test_any_name_can_be_selected_and_is_printed_as_text(name):
    pq.write_table(pa.table({name: orders()["score"], "a": orders()["price"]}), "odd.parquet")
    plan = tabwm(
        "plan", "odd.parquet", f"--columns={name}", f"--max-shift={name}=0.01", "--json"
    ).json
    assert [(column["name"], column["max_move"]) for column in plan["columns"]] == [(name, 0.01)]
    results = [
        tabwm("plan", "odd.parquet", f"--exclude={name}"),
        tabwm("embed", "odd.parquet", "m", *KEY, f"--columns={name}"),
        tabwm("detect", "m", *KEY),
        tabwm("verify", "odd.parquet", "m"),
        tabwm("plan", "odd.parquet", "--columns", "absent"),
    ]
    assert [result.status for result in results] == [0, 0, 0, 0, 2]
    for text in (result.out + result.err for result in results):
        assert text.replace("\n", "").isprintable()
        assert (name if name.isprintable() else ascii(name)[1:-1]) in text


@pytest.mark.slow
def test_a_terminal_gets_a_bar_with_the_rate_and_the_time_left():
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    command = [*TABWM, "embed", "export.parquet", "m", *KEY]
    subprocess.run(
        command,
        stderr=theirs,
        stdout=subprocess.DEVNULL,
        check=True,
        env=os.environ | {"TQDM_MININTERVAL": "0"},
    )
    shown = os.read(ours, 1 << 16).decode()
    assert all(part in shown for part in ("embedding: 100%", "<00:00", "B/s"))
    assert tabwm_process(*command[3:], "--force").stderr == b""


def test_an_unexpected_failure_exits_2(monkeypatch):
    monkeypatch.setattr("tabwm_fast.search.results.ResultCombiner.detection", lambda *_: 1 / 0)
    result = tabwm("detect", "export.parquet", *KEY)
    assert (result.status, result.err.count("\n"), "ZeroDivisionError" in result.err) == (
        2,
        1,
        True,
    )


@pytest.mark.slow
def test_a_closed_or_full_stdout_exits_2():
    reader, writer = os.pipe()
    os.close(reader)
    with open("/dev/full", "wb") as full:
        for stdout in (writer, full):
            done = subprocess.run(
                [*TABWM, "detect", "export.parquet", *KEY], stdout=stdout, stderr=subprocess.PIPE
            )
            assert (done.returncode, done.stderr.count(b"\n")) == (2, 1)
