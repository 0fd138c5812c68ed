"""Write a release's finished copies into its ledger, and look up what it holds already."""

import os
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cached_property

from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.base import TableFile
from tabwm_fast.job import Job
from tabwm_fast.pipeline import ledger
from tabwm_fast.pipeline.dataset import Dataset
from tabwm_fast.pipeline.digests import digest_of_file, digest_of_files
from tabwm_fast.pipeline.ledger import Ledger, Release, plan_sha256
from tabwm_fast.pipeline.output_directory import SUCCESS
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.schemes.report import Totals
from tabwm_fast.storage.location import Location


def _is_path_of(recorded: str, target: Location) -> bool:
    if target.is_local and os.path.realpath(recorded) == os.path.realpath(target.path):
        return True
    return recorded == target.shown


class Recorder:
    """`facts` are the fields that all of the release's lines share."""

    def __init__(
        self, location: Location, table: TableFile | Dataset, plan: Plan, facts: dict[str, str]
    ) -> None:
        self._location, self._table, self._facts = location, table, facts
        self._plan = plan.to_dict()

    @cached_property
    def ledger(self) -> Ledger:
        """As it was before this run added to it."""
        return Ledger.load(self._location.path)

    @cached_property
    def _rows(self) -> int:
        return self._table.count_rows()

    @cached_property
    def _lines_of_this_release(self) -> dict[str, list[Release]]:
        """Those with this key, source and plan, by recipient."""
        own = self._facts["source_sha256"], plan_sha256(self._plan)
        return {
            recipient: [line for line in lines if (line.source_sha256, line.plan_sha256) == own]
            for recipient, lines in self.ledger.by_recipient(self._facts["fingerprint"]).items()
        }

    def _recorded_digests(self, recipient: str, target: Location) -> set[str]:
        lines = self._lines_of_this_release.get(recipient, [])
        return {line.output_sha256 for line in lines if _is_path_of(line.output, target)}

    def _digest(self, target: Location, known: Mapping[str, str]) -> str:
        table, job = self._table, Job(self._table.job.threads)
        if not isinstance(table, Dataset):
            return known.get(target.path) or digest_of_file(target, job)
        files = [
            entry._replace(location=target.child(entry.name)) for entry in table.listing.tables
        ]
        return digest_of_files(files, job, known)

    def vouches_for(self, recipient: str, target: Location) -> bool:
        """Whether a line says that the bytes now at `target` are this release's copy.

        That also holds for a copy whose bytes this version, or this pyarrow, would not repeat.
        """
        if not (recorded := self._recorded_digests(recipient, target)):
            return False
        if isinstance(self._table, Dataset) and not target.child(SUCCESS).info().is_file:
            return False
        try:
            return self._digest(target, {}) in recorded
        except TabwmError:  # It is gone, or some of its files are.
            return False

    def record(self, recipient: str, target: Location, totals: Totals, read_back: bool) -> None:
        """A copy that an earlier run finished gets a line if that run did not live to write it."""
        digest = self._digest(target, totals.digests)
        if read_back and self._digest(target, {}) != digest:
            raise TabwmError(
                f"{target.shown} was changed while it was written, as by another run, and is not"
                " recorded; write it again with --force once no other run does"
            )
        if totals.files_kept and digest in self._recorded_digests(recipient, target):
            return
        rows = self._rows if totals.files_kept else totals.rows
        own = {
            "recipient": recipient,
            "output": target.shown,
            "output_sha256": digest,
            "rows": rows,
        }
        time = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
        ledger.append(self._location, {"time": time, **self._facts, **own}, self._plan)
