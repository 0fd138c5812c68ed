"""Notice that a release's source is itself a recipient's copy, whose mark would pass to others."""

from collections.abc import Iterable

from tabwm_fast.engines import engine_for
from tabwm_fast.errors import listed
from tabwm_fast.job import Job
from tabwm_fast.model.key import Key, fold
from tabwm_fast.model.source import Source
from tabwm_fast.pipeline.ledger import Ledger
from tabwm_fast.schemes.plan import Plan

# Ample for proof, and little beside the release itself.
_ROWS, _COLUMNS, _ALPHA = 2048, 8, 1e-6


def _found_in_first_rows(table: Source, plan: Plan, key: Key, ledger: Ledger) -> list[str]:
    """This finds a copy that was saved again, which gives it another hash."""
    if not (names := list(ledger.by_recipient(key.fingerprint))):
        return []
    ever_marked = {fold(c.name) for each in (*ledger.plans.values(), plan) for c in each.columns}
    columns = [name for name in table.testable() if fold(name) in ever_marked][:_COLUMNS]
    if not (head := next(filter(len, table.rows(columns, head_only=True)), None)):
        return []
    # Imported here, since a ledger's first release should not wait for SciPy.
    from tabwm_fast.schemes.bins.detection.histogram import HistogramDetector
    from tabwm_fast.schemes.bins.detection.tallying import tally_source
    from tabwm_fast.search.results import ResultCombiner, WeightedTest

    tally = engine_for(head[:_ROWS], Job()).tally(lambda part: tally_source(part, None, True))
    jury = ResultCombiner(list(map(key.for_recipient, names)), _ALPHA)
    jury.hear(
        "", [WeightedTest("key alone", 1.0, lambda: HistogramDetector(tally, None, len(names)))]
    )
    return [accusation.recipient for accusation in jury.accusations(names)]


def earlier_recipients(
    table: Source, source_sha256: str, plan: Plan, key: Key, ledger: Ledger
) -> list[str]:
    """The recipients in the ledger whose mark the table carries."""
    by_hash = [line.recipient for line in ledger.releases if line.output_sha256 == source_sha256]
    return list(dict.fromkeys(by_hash + _found_in_first_rows(table, plan, key, ledger)))


def warnings_for(recipient: str, earlier: Iterable[str]) -> tuple[str, ...]:
    if not (others := [name for name in earlier if name != recipient]):
        return ()
    return (
        f"the source carries the mark of {listed(others)} already, so a leak of a copy made from it"
        " may name them too; release the unmarked table instead",
    )
