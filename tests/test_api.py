"""Every public name is documented and typed, and its example runs."""

import doctest
import inspect
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import tabwm_fast as tw
from tabwm_fast import bounds
from tests.support import ROOT, key_number

PUBLIC = {name: getattr(tw, name) for name in tw.__all__}
PUBLIC |= {f"bounds.{name}": getattr(bounds, name) for name in bounds.__all__}


def methods_of(kind):
    names = (name for name in vars(kind) if not name.startswith("_") or name == "__call__")
    return {name: own for name in names if inspect.isroutine(own := getattr(kind, name))}


CLASSES = {name: each for name, each in PUBLIC.items() if inspect.isclass(each)}
FUNCTIONS = {name: each for name, each in PUBLIC.items() if name not in CLASSES}
METHODS = {f"{c}.{name}": own for c in CLASSES for name, own in methods_of(CLASSES[c]).items()}


def section(documented, title):
    """The entries of one section of a NumPy-style docstring, or None if it has no such section."""
    text = inspect.getdoc(documented)
    found = re.search(rf"^{title}\n-+\n(.*?)(?=\n\n\w+\n-+\n|\Z)", text, re.MULTILINE | re.DOTALL)
    return found and re.findall(r"^\**([^\s:]+)", found[1], re.MULTILINE)


@pytest.mark.parametrize("name", [*FUNCTIONS, *METHODS])
def test_each_parameter_and_result_is_documented(name):
    function = (FUNCTIONS | METHODS)[name]
    parameters = [each for each in inspect.signature(function).parameters if each != "self"]
    assert (section(function, "Parameters") or []) == parameters
    returns_nothing = typing.get_type_hints(function)["return"] is type(None)
    assert bool(section(function, "Returns")) != returns_nothing
    assert section(function, "Raises") or not parameters


@pytest.mark.parametrize("name", CLASSES)
def test_each_class_documents_its_fields_and_uses_its_methods(name):
    kind = CLASSES[name]
    documented = {*(section(kind, "Parameters") or ()), *(section(kind, "Attributes") or ())}
    internal = {"outlook", "stronger", "other_scheme", "copied", "csv"} if name == "Plan" else set()
    assert set(getattr(kind, "__dataclass_fields__", ())) - internal <= documented
    examples = kind.__doc__.partition("Examples")[2]
    assert [own for own in methods_of(kind) if own != "__call__" and own not in examples] == []


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] if n == "stress" else []) for n in PUBLIC]
)
def test_the_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tw.Key, "generate", lambda: key_number(0))
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert (failed, tried > 1) == (0, True)


def classes_in(hint):
    yield from [hint] if inspect.isclass(hint) else []
    for part in typing.get_args(hint):
        yield from classes_in(part)


def test_no_private_class_stands_in_a_signature():
    made_by_users = (tw.CsvOptions, tw.Key, tw.Ledger, tw.Marker, tw.Tally)
    functions = [*FUNCTIONS.values(), *METHODS.values(), tw.Ledger.__iter__]
    functions += [kind.__init__ for kind in made_by_users]
    hints = (hint for function in functions for hint in typing.get_type_hints(function).values())
    ours = {kind for hint in hints for kind in classes_in(hint) if "tabwm" in kind.__module__}
    assert tw.Detection in ours
    assert ours - set(CLASSES.values()) == set()


@pytest.mark.slow
def test_a_type_checker_knows_what_embed_returns(here):
    program = """
from typing import assert_type
import duckdb, numpy as np, numpy.typing as npt, polars as pl
import tabwm_fast as tw

class Stream:
    def __arrow_c_stream__(self) -> object: ...

def use(
    key: tw.Key, frame: pl.DataFrame, array: npt.NDArray[np.float32], rows: duckdb.DuckDBPyRelation
) -> None:
    assert_type(tw.embed(frame, key), pl.DataFrame)
    assert_type(tw.embed(frame.lazy(), key), pl.LazyFrame)
    assert_type(tw.embed(frame["a"], key), pl.Series)
    assert_type(tw.embed(array, key, inplace=True), npt.NDArray[np.float32])
    assert_type(tw.embed(rows, key), duckdb.DuckDBPyRelation)
    assert_type(tw.trace(frame, key, ["a"])[0], tw.Accusation)
    assert_type(tw.embed(Stream(), key), Stream)
"""
    Path("user.py").write_text(program)
    Path("mypy.ini").write_text(
        f"[mypy]\nmypy_path = {ROOT}:{ROOT}/kernels\nfollow_imports = silent"
    )
    done = subprocess.run([sys.executable, "-m", "mypy", "user.py"], capture_output=True, text=True)
    # Only the last line is wrong: a stream does not come back as its own kind.
    failed = re.findall(r"^user\.py:(\d+): error", done.stdout, re.MULTILINE)
    assert failed == [str(program.count("\n"))], done.stdout + done.stderr
