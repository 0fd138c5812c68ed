import pickle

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
