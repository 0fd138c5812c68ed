"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import os
import re

import numpy as np
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.cli import tabwm
from tabwm_fast.speed.workloads import mixed
from tests.manual import PAGES, examples, run_examples
from tests.support import ROOT


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_the_examples(page, here, request):
    names = {}
    if page == "docs/etl.md":
        names["s3"] = request.getfixturevalue("store").filesystem
        names["s3"].create_dir("exports")
        pq.write_table(
            mixed(np.random.default_rng(0), 0, 500),
            "exports/export.parquet",
            filesystem=names["s3"],
        )
    if page == "README.md":
        os.remove("owner.key")
    # The Spark tests run their own section.
    run_examples([example for example in examples(page) if example.section != "Spark"], names)


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", (ROOT / page).read_text()):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), anchor
    assert page == "README.md" or f"({page})" in (ROOT / "README.md").read_text()


def test_the_reference_names_every_option_and_public_name():
    cli, api = ((ROOT / "docs" / page).read_text() for page in ("cli.md", "api.md"))
    for verb, command in tabwm.commands.items():
        assert f"tabwm {verb}" in cli
        flags = [flag for option in command.params for flag in option.opts if flag.startswith("-")]
        assert [flag for flag in flags if f"`{flag}" not in cli] == []
    assert [name for name in tw.__all__ if f"`{name}" not in api] == []
