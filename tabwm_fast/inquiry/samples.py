"""What a table's numbers look like, whether they are stored as numbers or as text."""

from collections.abc import Collection

from tabwm_fast.arrow.numbers import AsNumbers, numbers_as_text
from tabwm_fast.detection.search import shapes_of
from tabwm_fast.model.profile import Profile, sample_size
from tabwm_fast.model.shape import Shape
from tabwm_fast.model.source import Source


def holding_numbers(source: Source, but: Collection[str] = ()) -> dict[str, bool]:
    """Each such column, and whether its numbers are text."""
    numeric = dict.fromkeys((column.name for column in source.columns if column.number), False)
    every = numeric | dict.fromkeys(numbers_as_text(source), True)
    return {name: is_text for name, is_text in every.items() if name not in but}


def sampled_shapes(source: Source, columns: dict[str, bool], whole: bool) -> dict[str, Shape]:
    texts = [name for name, is_text in columns.items() if is_text]
    numeric = [name for name, is_text in columns.items() if not is_text]
    profiles: dict[str, Profile] = {}
    for table, names in ((source, numeric), (AsNumbers(source, texts), texts)):
        if names:
            profiles |= table.profile(names, sample_size(len(columns)), whole)
    return shapes_of(profiles, "f8", source.job)
