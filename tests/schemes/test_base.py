"""A new scheme needs only a line in the table of schemes, and no change to any engine."""

import ast
import pickle
import re

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import tabwm_fast as tw
from tabwm_fast.schemes import SCHEMES
from tests.schemes import toy_scheme
from tests.support import ROOT, key_number, orders

ROWS = 300
TABLE = (
    orders(ROWS)
    .select(["price"])
    .append_column("quantity", pa.array(np.random.default_rng(0).integers(1000, size=ROWS)))
    .append_column("email", pa.array([f"{row}@example.com" for row in range(ROWS)]))
)
# Its columns are chunked at different rows.
UNEVEN = TABLE.set_column(2, "email", pa.Table.from_batches(TABLE.to_batches(70))["email"])
ENGINES = {
    "pandas": (TABLE.to_pandas, pa.Table.from_pandas),
    "Polars": (lambda: pl.from_arrow(TABLE), pl.DataFrame.to_arrow),
    "lazy Polars": (lambda: pl.from_arrow(TABLE).lazy(), lambda query: query.collect().to_arrow()),
    "Arrow stream": (lambda: TABLE.to_reader(64), pa.RecordBatchReader.read_all),
    "Arrow table": (lambda: UNEVEN, pa.table),
    "Arrow batch": (lambda: TABLE.to_batches()[0], pa.table),
    "Arrow dataset": (lambda: pyarrow.dataset.dataset(TABLE), pa.RecordBatchReader.read_all),
    "DuckDB": (lambda: duckdb.from_arrow(TABLE), lambda relation: relation.to_arrow_table()),
}


@pytest.fixture
def plan(monkeypatch):
    monkeypatch.setitem(SCHEMES, "toy", toy_scheme.__name__)
    return tw.fit(TABLE, scheme="toy")


@pytest.fixture
def expected(key):
    old = TABLE["quantity"].to_numpy()
    new = old // 2 * 2 + toy_scheme.bits_of(toy_scheme.secret_of(key), TABLE["email"].to_pylist())
    assert 100 < np.sum(new != old) < 200
    return TABLE.to_pydict() | {"quantity": new.tolist()}


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_reads_one_column_and_writes_another(key, plan, expected, engine):
    make, to_arrow = ENGINES[engine]
    assert to_arrow(tw.embed(make(), key, plan)).to_pydict() == expected


def test_a_pickled_marker_and_a_saved_plan(key, plan, expected, tmp_path):
    plan.save(tmp_path / "plan")
    marker = pickle.loads(pickle.dumps(tw.Marker(key, tw.Plan.load(tmp_path / "plan"))))
    assert marker(TABLE).to_pydict() == expected
    (tmp_path / "plan").write_text((tmp_path / "plan").read_text().replace("quantity", "price"))
    with pytest.raises(tw.TabwmError, match="it has no carrier"):
        tw.Plan.load(tmp_path / "plan")


def test_a_release_is_traced_by_the_schemes_own_detector(key, plan, here):
    pyarrow.feather.write_feather(TABLE, "in.arrow")
    reports = tw.release("in.arrow", "{recipient}.arrow", key, ["a", "b"], plan)
    assert [report.columns[0].marked for report in reports] == [ROWS, ROWS]
    pyarrow.csv.write_csv(pyarrow.feather.read_table("b.arrow"), "leak.csv")
    (accused,) = tw.trace("leak.csv", key, ["a", "b"], plan)
    assert (accused.recipient, accused.way) == ("b", "parity")
    assert not tw.detect("leak.csv", key_number(1), plan)


def test_parquet_needs_no_rules_for_single_cells(key, plan, expected, here):
    pq.write_table(TABLE, "in.parquet")
    tw.embed_file("in.parquet", "out.parquet", key, plan)
    assert pq.read_table("out.parquet").to_pydict() == expected
    with pytest.raises(tw.TabwmError, match="in place"):
        tw.embed(TABLE, key, plan, inplace=True)


def test_nothing_outside_the_schemes_compares_a_schemes_name():
    def is_a_name(node):
        is_literal = isinstance(node, ast.Constant) and node.value in [*SCHEMES]
        return is_literal or bool(re.fullmatch(r"(?!uri\.)(\w+\.)*scheme", ast.unparse(node)))

    comparing = {
        path.relative_to(ROOT).parts[1]
        for path in (ROOT / "tabwm_fast").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Compare) and any(map(is_a_name, [node.left, *node.comparators]))
    }
    assert comparing == {"schemes", "storage"}  # A URI has a scheme too.
