"""What import-linter cannot check of the layout: folders that say what they do, and clear names."""

import ast
from collections import Counter

import pytest

from tests.support import ROOT

PACKAGES = [ROOT / "tabwm_fast", ROOT / "kernels" / "tabwm_kernels"]
SOURCES = [path for package in PACKAGES for path in package.rglob("*.py")]


def test_each_package_says_what_belongs_in_it():
    openings = {path.with_name("__init__.py") for path in SOURCES}
    assert [path for path in openings if not ast.get_docstring(ast.parse(path.read_bytes()))] == []


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.name)
def test_the_architecture_page_lists_each_folder_and_module(package):
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    names = [f"{path.parent.name}/" for path in package.glob("*/__init__.py")]
    names += [path.name for path in package.glob("[!_]*.py")]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_no_two_classes_share_a_name():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_bytes())))
    uses = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert "Plan" in uses
    assert [name for name, count in uses.items() if count > 1] == []
