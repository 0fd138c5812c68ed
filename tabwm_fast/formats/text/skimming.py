"""Sample a large text file by windows from all over it, so that embedding reads it only once."""

from collections.abc import Collection

import numpy as np

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.text.parsing import Parser
from tabwm_fast.formats.text.records import byte_order_mark, split
from tabwm_fast.formats.text.sniffing import Dialect
from tabwm_fast.job import Job
from tabwm_fast.model.rows import RowSampler
from tabwm_fast.model.sampling import Profile, is_thin, profile_cells, scaled_to, spread
from tabwm_fast.storage.input import Ranges
from tabwm_kernels.jit import Floats
from tabwm_kernels.method.cells import Cells

WINDOW_BYTES, _WINDOWS = 128 << 10, 64
# A smaller file is read whole for little more.
_LEAST_SAVING = 8


def _values_in(
    file: Ranges, dialect: Dialect, positions: list[int], start: int, size: int
) -> Floats:
    """A window starts after a line break, which might lie in a quote. Then its rows are ragged."""
    text, is_last = file.read(start, size).tobytes(), start + size == file.size
    skip = text.find(b"\n") + 1 if start else byte_order_mark(text)
    block = split(text, dialect.delimiter, dialect.escape, is_last, skip)
    block.before = dialect.preamble + 1 if start else 0
    rows = (parser := Parser(dialect)).rows(block)
    if not (len(rows) and (skip or not start)) or np.ptp(
        block.sizes[rows[:-8]] if len(rows) > 8 else [0]
    ):
        raise DamagedError("its rows cannot be told from here")
    return parser.numbers(block, positions, rows)[1].values.reshape(len(positions), -1)


def skimmed_profiles(
    file: Ranges, dialect: Dialect, names: Collection[str], size: int, sampler: RowSampler, job: Job
) -> dict[str, Profile] | None:
    """None if the file is small, or if some column shows too little of itself."""
    window = max(WINDOW_BYTES, 256 * len(dialect.fields))
    if not names or file.size < _LEAST_SAVING * _WINDOWS * window:
        return None
    where = {field.name: position for position, field in enumerate(dialect.fields)}
    positions = [where[name] for name in sampler.names]
    # With both ends, where a sorted column has its extremes.
    inner = (1 + spread(file.size // window - 2, _WINDOWS - 2)) * window
    starts = [0, *inner.tolist(), file.size - window]
    windows = job.map(lambda start: _values_in(file, dialect, positions, start, window), starts)
    columns = dict(zip(sampler.names, values := np.hstack(list(windows)), strict=True))
    total, profiles = values.shape[1] * file.size // (_WINDOWS * window), {}
    for name in names:
        seen = profile_cells(Cells(columns[name].view(np.uint8)), size, whole=True)
        if is_thin(seen) or seen.minimum == seen.maximum:
            return None
        profiles[name] = scaled_to(seen, total)._replace(is_skimmed=True)
    own = RowSampler(sampler.names, sampler.size)
    own.add(own.names, values.shape[1], lambda name, rows: columns[name][rows])
    sampler.add_part(own.rows()._replace(total=total))
    return profiles
