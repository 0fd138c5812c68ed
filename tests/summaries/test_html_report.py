import hashlib
import os
import re
import shlex
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tests.support import orders, tabwm

COLUMN, FILE, RECIPIENT = "<script>alert(1)</script>", "<img src=x> '$&.parquet", "<i>Ann & $co"


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = [], set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(autouse=True)
def leak(here, key):
    table = pa.table({COLUMN: orders()["score"], "price": orders()["price"]})
    pq.write_table(tw.embed(table, key.for_recipient(RECIPIENT)), FILE)
    Path("names").write_text(f"other\n{RECIPIENT}\n")


def report(*arguments):
    status = tabwm(
        arguments[0], FILE, "--key", "owner.key", *arguments[1:], "--report", "r.html"
    ).status
    return status, Parsed(Path("r.html").read_text())


@pytest.mark.parametrize(
    ("arguments", "status", "verdict"),
    [
        (["detect", "--recipient", RECIPIENT], 0, "The watermark was found"),
        (["detect"], 1, "No watermark was found"),
        (["trace", "--recipients", "names"], 0, "The table carries the mark of "),
    ],
)
def test_the_page_holds_the_evidence_and_names_stay_text(key, arguments, status, verdict):
    found, page = report(*arguments)
    assert found == status
    digest = hashlib.sha256(Path(FILE).read_bytes()).hexdigest()
    assert {verdict, COLUMN, FILE, digest, key.fingerprint} <= set(page.texts)
    assert (RECIPIENT in page.texts) == (status == 0)
    assert any(tw.__version__ in text for text in page.texts)
    assert page.tags.count("circle") == 2
    assert not {"script", "img", "i", "link"} & set(page.tags)
    assert not {"src", "href"} & page.attributes
    assert key._secret.hex() not in Path("r.html").read_text()
    command = next(text for text in page.texts if text.startswith("tabwm "))
    assert tabwm(*shlex.split(command)[1:]).status == status


def sha256(content):
    return hashlib.sha256(content).hexdigest()


@pytest.mark.parametrize("is_found", [True, False])
@pytest.mark.parametrize("verb", ["detect", "trace"])
def test_one_chance_in_plain_words_first_and_the_statistics_last(verb, is_found):
    Path("names").write_text(name := RECIPIENT if is_found else "other")
    report(verb, *(["--recipient", name] if verb == "detect" else ["--recipients", "names"]))
    text = " ".join(Parsed(Path("r.html").read_text().split("<body>")[1]).texts)
    assert re.findall(r"1 in \w+ ?\w*", text) == [f"1 in a {'trillion' if is_found else 'million'}"]
    order = [
        "1 in a",
        "What was examined",
        "3,000 rows",
        "2 columns",
        "does not prove",
        "repeat it",
    ]
    places = [text.index(words) for words in (*order, "The statistics")]
    assert places == sorted(places)
    assert not re.search(r"pairs|log10|p-value|alpha\b(?! )|\bbins?\b", text[: places[-1]])


def test_the_hashes_of_the_plan_the_original_and_the_ledgers_lines(key):
    pq.write_table(orders(), "original.parquet")
    (plan := tw.fit(orders())).save("plan.json")
    for _ in range(4):
        tw.release("original.parquet", FILE, key, [RECIPIENT], plan, ledger="l", force=True)
    given = "--plan", "plan.json", "--original", "original.parquet"
    lines = Path("l").read_bytes().splitlines()
    files = [Path(name).read_bytes() for name in (FILE, "plan.json", "original.parquet")]
    assert set(map(sha256, files)) <= set(
        report("detect", "--recipient", RECIPIENT, *given)[1].texts
    )
    status, page = report("trace", "--ledger", "l")
    assert status == 0
    assert set(map(sha256, files + lines)) <= set(page.texts)
    assert {"Annex", "The examined file is this copy, byte for byte."} <= set(page.texts)
    assert not {"script", "img", "i"} & set(page.tags)


@pytest.mark.slow
def test_in_a_browser(tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    report("trace", "--recipients", "names")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update --dump-dom"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={tmp_path}/profile",
        (tmp_path / "r.html").as_uri(),
    ]
    page = Parsed(subprocess.run(command, capture_output=True, text=True, timeout=120).stdout)
    assert {COLUMN, FILE, RECIPIENT} <= set(page.texts)
    assert (page.tags.count("svg"), "script" in page.tags) == (1, False)
