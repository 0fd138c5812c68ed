"""The paper's real tables, split as it splits them."""

from typing import NamedTuple

import pandas as pd


class Source(NamedTuple):
    file: str
    target: str
    has_classes: bool
    train_rows: int
    test_rows: int


# The sizes are the paper's, except that 15,688 rows of Higgs are all that its test set leaves here.
SOURCES = {
    "California": Source("california.csv", "median_house_value", False, 13_209, 4128),
    "Gesture": Source("gesture.parquet", "phase", True, 6318, 1975),
    "House": Source("house.parquet", "target", False, 14_581, 4557),
    "Wilt": Source("wilt.csv", "class", True, 3096, 968),
    "Higgs": Source("higgs.parquet", "target", True, 15_688, 19_610),
}


class Split(NamedTuple):
    train: pd.DataFrame
    test: pd.DataFrame
    target: str
    has_classes: bool

    @property
    def features(self):
        return [name for name in self.train.columns if name != self.target]


def read(path):
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    return pd.read_csv(path, sep=None, engine="python").dropna()


def for_each_household(table):
    """The paper's edition of California has averages where Géron's has totals."""
    totals = ("total_rooms", "total_bedrooms", "population")
    table = table.assign(**{f"{name}_each": table[name] / table["households"] for name in totals})
    return table.drop(columns=["total_rooms", "total_bedrooms", "households", "ocean_proximity"])


def split(folder, name):
    source = SOURCES[name]
    table = read(folder / source.file)
    if name == "California":
        table = for_each_household(table)
    if len(table) < (needed := source.train_rows + source.test_rows):
        raise SystemExit(f"{source.file} has {len(table)} rows; give an edition with {needed}")
    if source.has_classes:
        table[source.target] = pd.factorize(table[source.target], sort=True)[0]
    table = table.sample(frac=1, random_state=0).reset_index(drop=True)
    train, test = table[: source.train_rows], table[-source.test_rows :]
    return Split(train, test, source.target, source.has_classes)
