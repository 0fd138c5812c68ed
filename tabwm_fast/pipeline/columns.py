"""The columns of a dataset whose files differ in theirs."""

from collections.abc import Mapping, Sequence
from urllib.parse import unquote

from tabwm_fast.model.source import Column
from tabwm_fast.storage.folders import Entry


def _claim(column: Column) -> tuple[bool, bool, int, str]:
    """The least of these decides: a plan must suit the narrowest type that holds fractions."""
    if (number := column.number) is None:
        return True, True, 0, ""
    digits = 99 if number.is_float else number.scale
    return not number.has_fractions, False, digits, number.float_dtype


def partition_keys(entry: Entry) -> dict[str, str]:
    """The values that a file's folders state, as in region=north/part-0.parquet."""
    folders = (folder.partition("=") for folder in entry.name.split("/")[:-1])
    return {unquote(name): unquote(key) for name, equals, key in folders if equals}


def merged_columns(
    tables: Sequence[Entry], layouts: Mapping[tuple[Column, ...], str]
) -> list[Column]:
    """`layouts` has each set of columns that occurs, with the first file to have it."""
    files = {file: {column.name: column for column in layout} for layout, file in layouts.items()}
    merged = {}
    for name in dict.fromkeys(name for own in files.values() for name in own):
        present = [own[name] for own in files.values() if name in own]
        column, gap = min(present, key=_claim), None
        for file, own in files.items():
            if name not in own:
                gap = gap or f"{file} lacks it"
            elif _claim(own[name])[:2] != _claim(column)[:2]:
                gap = f"in {file} its type is {own[name].type_name}"
        role = next(filter(None, (each.role for each in present)), None)
        merged[name] = column._replace(role=role, gap=gap)
    in_each_folder = {entry.name.rpartition("/")[0]: entry for entry in tables}.values()
    for name in dict.fromkeys(name for entry in in_each_folder for name in partition_keys(entry)):
        column = merged.get(name, Column(name, "partition key", None))
        merged[name] = column._replace(role="partition")
    return list(merged.values())
