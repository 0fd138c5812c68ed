"""Write a file's marked copy, whether it came alone or in a dataset."""

from tabwm_fast.arrow.marker import Marker, rules_of
from tabwm_fast.formats.table_file import TableFile
from tabwm_fast.marking.report import Totals
from tabwm_fast.storage.location import Location
from tabwm_fast.storage.output import open_output


def mark_file(
    table: TableFile, target: Location, marker: Marker, *, force: bool, alone: bool
) -> Totals:
    """A file that came `alone` appears only if it took the mark. A dataset is judged as a whole."""
    with open_output(target, force, alone) as sink:
        totals = table.write_marked(marker, sink)
        if alone:
            totals.require_a_mark(rules_of(marker).plan)
    totals.files, totals.bytes_written = 1, sink.written
    return totals
