"""Write a release's finished copies into its ledger."""

from datetime import UTC, datetime
from functools import cached_property

from tabwm_fast.datasets.dataset import Dataset
from tabwm_fast.datasets.digests import digest_of_file, digest_of_files
from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.table_file import TableFile
from tabwm_fast.job import Job
from tabwm_fast.marking.report import Totals
from tabwm_fast.model import ledger
from tabwm_fast.model.ledger import Ledger, Release, plan_sha256
from tabwm_fast.model.plan import Plan
from tabwm_fast.storage.location import Location


class Recorder:
    """`facts` are the fields that all of the release's lines share."""

    def __init__(
        self, location: Location, table: TableFile | Dataset, plan: Plan, facts: dict[str, str]
    ) -> None:
        self._location, self._table, self._facts = location, table, facts
        self._plan = plan.to_dict()

    @cached_property
    def _rows(self) -> int:
        return self._table.count_rows()

    @cached_property
    def _earlier(self) -> dict[tuple[str, str], list[Release]]:
        by_copy: dict[tuple[str, str], list[Release]] = {}
        plan = plan_sha256(self._plan)
        for line in Ledger.load(self._location.path).releases:
            if (line.fingerprint, line.plan_sha256) == (self._facts["fingerprint"], plan):
                by_copy.setdefault((line.recipient, line.output), []).append(line)
        return by_copy

    def _digest(self, target: Location, totals: Totals) -> str:
        table, job = self._table, Job(self._table.job.threads)
        if not isinstance(table, Dataset):
            return totals.digests.get(target.path) or digest_of_file(target, job)
        files = [
            entry._replace(location=target.child(entry.name)) for entry in table.listing.tables
        ]
        return digest_of_files(files, job, totals.digests)

    def record(self, recipient: str, target: Location, totals: Totals) -> None:
        """A copy that an earlier run finished gets a line if that run did not live to write it."""
        earlier = self._earlier.get((recipient, target.shown), []) if totals.files_kept else []
        is_recorded = any(
            line.source_sha256 == self._facts["source_sha256"] for line in earlier[-1:]
        )
        if is_recorded and not totals.files:
            return
        digest = self._digest(target, totals)
        if earlier and earlier[-1].output_sha256 == digest:
            if is_recorded:
                return
            raise TabwmError(
                f"line {earlier[-1].line} of the ledger says that {target.shown} was made from"
                " another source; resume with that one, or start again with --force"
            )
        rows = self._rows if totals.files_kept else totals.rows
        own = {
            "recipient": recipient,
            "output": target.shown,
            "output_sha256": digest,
            "rows": rows,
        }
        time = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
        ledger.append(self._location, {"time": time, **self._facts, **own}, self._plan)
