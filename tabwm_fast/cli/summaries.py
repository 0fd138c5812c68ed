"""The summaries of the verbs that have no public function."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import TYPE_CHECKING

from tabwm_fast.display import Block, TextTable, size
from tabwm_fast.errors import counted
from tabwm_fast.pipeline.ledger.lines import LedgerEntry
from tabwm_fast.pipeline.ledger.reading import LedgerContents
from tabwm_fast.summaries.searching import chance_of_luck, table_of_copies

if TYPE_CHECKING:
    from tabwm_fast.audit.check import Verdict
    from tabwm_fast.speed.bench import Benchmark


def of_ledger(
    ledger: LedgerContents, copies: Sequence[LedgerEntry], name: str | None
) -> Iterator[Block]:
    """`copies` are those to list: all, or those for the recipient with this `name`."""
    extra = {"recipient": attrgetter("recipient")}
    if len({copy.fingerprint for copy in ledger.releases}) > 1:
        extra["key"] = attrgetter("fingerprint")
    if copies:
        yield table_of_copies(copies, extra)._replace(most_rows=None)
    recipients = counted(len({copy.recipient for copy in ledger.releases}), "recipient")
    of_one = "" if name is None else f" Of those, {len(copies):,} went to {name!r}."
    yield (
        f"Recorded: {counted(len(ledger.releases), 'copy', 'copies')} for {recipients}, under"
        f" {counted(len(ledger.plans), 'plan')}.{of_one}"
    )
    if ledger.is_intact:
        yield "The ledger is intact: its lines and plans match their hashes."
    else:
        yield "The ledger is damaged or altered."
    yield "To prove later that these records existed today, have a third party date this SHA-256:"
    yield ledger.sha256


def of_verdict(verdict: Verdict, leak: str) -> Iterator[Block]:
    claim = f"{leak} carries the mark of {verdict.recipient}"
    if not verdict.ok or verdict.log10_p is None:
        yield f"The claim does not hold. The bundle says that {claim}, but:"
        yield from (f"  - {problem}." for problem in verdict.problems)
        return
    yield f"The claim holds: {claim}. {chance_of_luck(verdict.log10_p)}"
    yield "Confirmed:"
    yield from (f"  - {sentence}" for sentence in verdict.confirmed)
    yield "This check cannot confirm:"
    yield from (f"  - {sentence}" for sentence in verdict.not_confirmed)
    if verdict.releases:
        yield f"The copies for {verdict.recipient} that the bundle records, the latest first:"
        yield table_of_copies(verdict.releases[::-1], {})


def of_benchmark(result: Benchmark) -> Iterator[Block]:
    yield (
        f"{result.file or 'Generated orders'}: {size(result.bytes)}, {counted(result.rows, 'row')},"
        f" {counted(result.threads, 'thread')}."
    )
    rows = []
    for task in result.results:
        rates = f"{task.seconds:.3f}", f"{task.rows_per_second:,.0f}", f"{task.gb_per_second:.2f}"
        peak = size(task.peak_bytes) if task.peak_bytes else "-"
        rows.append([task.name, *rates, peak, "" if task.ratio is None else f"{task.ratio:.2f}"])
    yield TextTable(["task", "seconds", "rows/s", "GB/s", "peak memory", "tabwm / this"], rows)
    yield "Times are medians after a warm-up run, and include flushing each copy to the disk."
    yield "The last column is tabwm's time divided by that task's: under 1, tabwm is faster."
    yield from result.notes
