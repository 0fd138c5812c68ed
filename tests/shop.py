"""A made-up export of related tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tests.support import contacts, events


def cents(random, mean, rows, sigma=0.8):
    return random.lognormal(mean, sigma, rows).round(2)


def shop(seed=0, orders=1500):
    """`price` recurs as `unit_price`, and an order's `total` is the sum of its lines."""
    random = np.random.default_rng(seed)
    region = pd.DataFrame({"region_id": [1, 2, 3], "name": ["North", "South", "East"]})
    customers = pd.DataFrame(
        {
            "id": np.arange(orders) + 1,
            "region_id": random.integers(1, 4, orders),
            "balance": cents(random, 7, orders),
        }
    )
    products = pd.DataFrame({"sku": [f"P-{n}" for n in range(600)], "price": cents(random, 5, 600)})
    lines = products.sample(3 * orders, replace=True, random_state=seed).reset_index(drop=True)
    lines = lines.rename(columns={"price": "unit_price"}).assign(
        order_id=np.arange(3 * orders) // 3 + 1, quantity=random.integers(1, 9, 3 * orders)
    )
    totals = (lines.unit_price * lines.quantity).groupby(lines.order_id).sum().round(2)
    heads = pd.DataFrame(
        {
            "order_id": totals.index,
            "customer_id": random.integers(1, orders + 1, orders),
            "total": totals.to_numpy(),
        }
    )
    tables = {"region": region, "customers": customers, "products": products}
    return tables | {"lines": lines, "orders": heads}


def with_plain_tables(tables):
    """With two that only the rows scheme can mark."""
    return tables | {"events": events().to_pandas(), "contacts": contacts().to_pandas()}


def write_tables(folder, tables, suffix=".parquet"):
    for name, frame in tables.items():
        (path := Path(folder, f"{name}{suffix}")).parent.mkdir(parents=True, exist_ok=True)
        if suffix == ".csv":
            frame.to_csv(path, index=False)
        else:
            is_arrow = isinstance(frame, pa.Table)
            pq.write_table(frame if is_arrow else pa.table(frame.reset_index(drop=True)), path)


def read_tables(folder, suffix=".parquet"):
    read = pd.read_csv if suffix == ".csv" else pd.read_parquet
    return {path.stem: read(path) for path in Path(folder).glob(f"*{suffix}")}


def marked(plan):
    return {f"{column.table}.{column.name}" for column in plan.columns}
