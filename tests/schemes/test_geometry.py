"""Coordinates stay as they are beside a column that holds the same places whole."""

import struct

import numpy as np
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tests.support import reasons

random = np.random.default_rng(0)
X, Y, SCORE = random.uniform(4, 15, 2000), random.uniform(45, 55, 2000), random.normal(size=2000)
FORMS = {
    "geometry": lambda x, y: struct.pack("<BIdd", 1, 1, x, y),
    "shape": lambda x, y: struct.pack(">BIdd", 0, 1, x, y),
    "geom": lambda x, y: struct.pack("<BIIdd", 1, 0x20000001, 4326, x, y).hex(),
    "WKT": lambda x, y: f"POINT ({x} {y})",
    "location": lambda x, y: f"({y:.6f}, {x:.6f})",
    "geo_point": lambda x, y: {"x": x, "y": y},
}


def places(name, cells, axes=("lon", "lat")):
    return pa.table(dict(zip(axes, (X, Y), strict=True)) | {name: cells, "score": SCORE})


@pytest.mark.parametrize("name", FORMS)
def test_each_form_of_geometry(name):
    cells = [None, *map(FORMS[name], X[1:].tolist(), Y[1:].tolist())]
    for table in (places(name, cells), places(name, cells).to_reader()):
        plan = tw.fit(table)
        assert [column.name for column in plan.columns] == ["score"]
        assert f"the geometry in {name!r} repeats" in reasons(plan)["lat"]


def test_coordinates_of_any_name():
    table = places("geometry", list(map(FORMS["geometry"], X, Y)), axes=("a", "b"))
    assert [column.name for column in tw.fit(table).columns] == ["score"]


@pytest.mark.parametrize(
    "cells", [["Main Street 1.5"] * 2000, list(map(FORMS["WKT"], X[::-1], Y[::-1]))]
)
def test_a_column_that_does_not_repeat_them(cells):
    assert len(tw.fit(places("location", cells)).columns) == 3


def test_they_are_marked_if_nothing_else_can_be(key):
    table = places("geometry", list(map(FORMS["geometry"], X, Y))).drop_columns("score")
    with pytest.warns(tw.TabwmWarning, match="although the geometry"):
        assert tw.detect(tw.embed(table, key), key).detected
