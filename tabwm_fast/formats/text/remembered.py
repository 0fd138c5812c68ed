"""Choose between sniffing a file and the options with which its table was marked.

A copy that comes back untouched needs those options again. One that was saved anew may not.
"""

from contextlib import suppress

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.text.encoding import DecodedText
from tabwm_fast.formats.text.sniffing import sniff
from tabwm_fast.job import SILENT, Job
from tabwm_fast.model.csv_options import CsvOptions, as_reading, ignoring_cuts, stated_options
from tabwm_fast.model.key import fold
from tabwm_fast.storage.stream import ByteStream


def _fit(stream: ByteStream, options: CsvOptions, names: frozenset[str]) -> tuple[int, int, bool]:
    """The planned names that this reading gives, those with numbers, and whether it is sure."""
    with suppress(DamagedError, OSError, EOFError):
        of_head = ignoring_cuts(options)
        dialect = sniff(*DecodedText(stream.head_alone(), SILENT, of_head).head(), options)
        found = [field for field in dialect.fields if fold(field.name) in names]
        numeric = [field for field in found if field.is_numeric]
        is_sure = not dialect.ambiguity and all(field.mark_is_sure for field in numeric)
        return len(found), len(numeric), is_sure
    return 0, 0, False


def options_for(stream: ByteStream, options: CsvOptions, job: Job) -> CsvOptions:
    """What the user states always counts. A tie goes to sniffing."""
    if not (remembered := as_reading(options).remembered):
        return options
    key = "remembered options", stream.file and stream.file.identity, options
    if stream.file is None or key not in job.memory.cache:
        names = frozenset().union(*(each.names for each in remembered))
        best, chosen = _fit(stream, options, names), {}
        for each in remembered:
            added = stated_options(each.options) | stated_options(options)
            if (fit := _fit(stream, as_reading(options, **added), names)) > best and fit[0]:
                best, chosen = fit, added
        job.memory.cache[key] = chosen
    return as_reading(options, remembered=(), **job.memory.cache[key])
