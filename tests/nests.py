"""Tables with floats inside lists and structs, and a plain way to take them apart."""

import numpy as np
import pyarrow as pa

NAMED = ["vector", "ragged", "place", "lines", "grid"]
LEAVES = ["vector", "ragged", "grid", "place.depth", "place.inner.mass", "lines.price"]


def unit_vectors(rows, width=384, seed=0):
    vectors = np.random.default_rng(seed).standard_normal((rows, width)).astype(np.float32)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def embeddings(rows=300, width=384):
    vectors = pa.FixedSizeListArray.from_arrays(unit_vectors(rows, width).ravel(), width)
    return pa.table({"id": np.arange(rows), "embedding": vectors})


def nests(rows=1500, seed=0):
    """With nulls and empty lists at every level."""
    random = np.random.default_rng(seed)

    def maybe(value):
        return None if random.random() < 0.1 else value

    def number():
        return maybe(float(random.normal(50, 10)))

    def some(make, most=5):
        return maybe([make() for _ in range(random.integers(most))])

    def line():
        return maybe({"sku": "abc", "price": maybe(round(float(random.lognormal(5, 1)), 2))})

    def place(row):
        return maybe({"floor": row, "depth": number(), "inner": maybe({"mass": number()})})

    vectors = [list(vector) for vector in unit_vectors(rows, 16, seed)]
    tags = pa.map_(pa.string(), pa.float64())
    return pa.table(
        {
            "id": np.arange(rows),
            "vector": pa.array(vectors, pa.list_(pa.float32(), 16)),
            "tags": pa.array([[("a", row / 7)] for row in range(rows)], tags),
            "ragged": pa.array([some(number) for _ in range(rows)], pa.large_list(pa.float64())),
            "place": [place(row) for row in range(rows)],
            "lines": [some(line) for _ in range(rows)],
            "grid": [some(lambda: some(number), 3) for _ in range(rows)],
            "score": random.standard_normal(rows),
        }
    )


def taken_apart(value, name="", floats=None):
    """The value with a blank for each float, and the floats under each name."""
    floats = {} if floats is None else floats
    if isinstance(value, pa.Table):
        value = value.to_pydict()
    if isinstance(value, float):
        floats.setdefault(name, []).append(value)
        value = "a float"
    elif isinstance(value, dict):
        inner = {k: f"{name}.{k}" if name else k for k in value}
        value = {k: taken_apart(each, inner[k], floats)[0] for k, each in value.items()}
    elif isinstance(value, list | tuple):
        value = [taken_apart(each, name, floats)[0] for each in value]
    return value, floats
