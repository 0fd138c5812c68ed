import pickle
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest

import tabwm_fast as tw
from tests.support import orders

TABLE = orders()


@pytest.fixture(scope="module")
def plan():
    return tw.fit(TABLE)


def test_through_a_pickled_marker(key, plan):
    marker = pickle.loads(content := pickle.dumps(tw.Marker(key, plan)))
    assert pa.Table.from_batches(map(marker, TABLE.to_batches(100))).equals(
        tw.embed(TABLE, key, plan)
    )
    assert key._secret not in content


def test_a_batch_that_is_mostly_unmarkable_warns(key, plan):
    with pytest.warns(tw.TabwmWarning, match="much of column 'price'"):
        tw.Marker(key, plan)(TABLE.set_column(2, "price", pa.array(np.zeros(len(TABLE)))))


@pytest.mark.parametrize("cuts", [[], [100], [100, 100, 250]])
def test_each_column_keeps_its_own_chunks(key, plan, cuts):
    whole = TABLE.combine_chunks()
    columns = []
    for shift, column in enumerate(whole.columns):
        edges = [0, *(cut + shift for cut in cuts), len(whole)]
        columns.append(pa.chunked_array([column.chunk(0)[a:b] for a, b in pairwise(edges)]))
    marked = tw.Marker(key, plan)(pa.table(columns, schema=TABLE.schema))
    assert marked.equals(tw.embed(whole, key, plan))
    assert not marked.equals(whole)
    for before, after in zip(columns, marked.columns, strict=True):
        assert list(map(len, after.chunks)) == list(map(len, before.chunks))
