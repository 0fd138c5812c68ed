"""Make an evidence bundle from a trace: one recipient's key, lines and plans, and nobody else's."""

import json
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from tabwm_fast.audit.bundle import CLAIM, KEY, LINES, REPORT, Claim, write_bundle
from tabwm_fast.audit.check import check
from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.interrupts import temporary_folder
from tabwm_fast.model.csv_options import CsvOptions, stated_options
from tabwm_fast.model.key import key_file_content, key_sha256
from tabwm_fast.pipeline.ledger.lines import LedgerEntry, plan_file_name, sha256
from tabwm_fast.pipeline.ledger.reading import LedgerContents
from tabwm_fast.pipeline.ledger.writing import RecordedPlan
from tabwm_fast.schemes.base import mark_ids
from tabwm_fast.schemes.plan import holds_a_salt, json_text
from tabwm_fast.search.hashing import HashedFiles
from tabwm_fast.search.results import Accusation
from tabwm_fast.search.tracing import TraceDetails
from tabwm_fast.storage.input import content_of
from tabwm_fast.storage.location import Location, explain_errors, locate
from tabwm_fast.storage.output import check_document, make_folder_for, open_output
from tabwm_fast.version import MADE_BY


def check_bundle_path(target: Location) -> None:
    """Refuse before the search, not after it."""
    if target.is_pipe:
        raise TabwmError("a bundle holds a key, and is never printed; give --evidence a path")
    check_document(target, replaces=CLAIM)


class Disclosure:
    """What the bundle for one accusation holds. Plans without the mark that was found stay out."""

    def __init__(
        self, trace: TraceDetails, accusation: Accusation, original: HashedFiles | None
    ) -> None:
        self._trace, self._accusation = trace, accusation
        # A mark by rows is sought without the original.
        self.original = None if accusation.mark_id else original
        self._releases: list[LedgerEntry] = []
        self._lines: list[bytes] = []
        self._plans: dict[str, bytes] = {}
        if trace.index:
            copies = trace.index.copies_with_the_mark(accusation)
            for release, line in trace.index.ledger.lines_of(copies):
                self._add_line(trace.index.ledger, release, line)
        plan = trace.given_plan
        if plan and accusation.mark_id in mark_ids(plan):
            given = RecordedPlan(plan)
            self._plans[given.sha256] = given.content

    def _add_line(self, ledger: LedgerContents, release: LedgerEntry, line: bytes) -> None:
        self._releases.append(release)
        self._lines.append(line)
        if release.plan_sha256 in self._plans:
            return
        if "plan" in (tree := json.loads(line)):
            self._plans[release.plan_sha256] = json_text(tree["plan"]).encode()
        elif file := ledger.plan_files.get(release.plan_sha256):
            with explain_errors(f"cannot read a plan of the ledger {ledger.shown}"):
                self._plans[release.plan_sha256] = content_of(file)

    def _claim(self, key_hash: str, report: bytes) -> Claim:
        trace, accusation = self._trace, self._accusation
        assert trace.leak
        assert accusation.fingerprint
        return Claim(
            made_by=MADE_BY,
            time=f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
            recipient=accusation.recipient,
            fingerprint=accusation.fingerprint,
            log10_p=accusation.log10_p,
            leak_sha256=trace.leak.sha256,
            original_sha256=self.original.sha256 if self.original else None,
            alpha=trace.alpha,
            on=list(trace.options.on) if self.original else [],
            rescaled=trace.options.rescaled and not accusation.mark_id,
            csv=CsvOptions(**stated_options(trace.reading.csv)),
            recipients_tried=len(trace.marks),
            plans_tried=trace.index.plan_count if trace.index else len(trace.options.plans),
            searches=max(len(trace.options.plans), 1),
            key_sha256=key_hash,
            lines=[release.line_sha256 for release in self._releases],
            plans=list(self._plans),
            report_sha256=sha256(report),
        )

    def save(self, target: Location, report: bytes) -> None:
        """Write the bundle, but only once `check` has accepted it."""
        trace, name = self._trace, self._accusation.recipient
        assert trace.leak
        key = trace.owners[self._accusation.fingerprint or ""].for_recipient(name)
        members = {
            REPORT: report,
            KEY: key_file_content(key),
            LINES: b"\n".join([*self._lines, b""]),
            **{plan_file_name(digest): content for digest, content in self._plans.items()},
        }
        with explain_errors(f"cannot write {target.shown}"), temporary_folder() as folder:
            with (draft := Path(folder, "bundle.zip")).open("wb") as file:
                write_bundle(file, self._claim(key_sha256(key), report), members)
            original = self.original.location if self.original else None
            draft_at = locate(draft)._replace(shown=target.shown)
            verdict = check(draft_at, trace.leak.location, original, trace.reading.job.threads)
            if not verdict.ok:
                raise TabwmError(
                    f"the mark of {name!r} was found, but no bundle was written, since one with"
                    f" only their own plans would fail its check: {verdict.problems[0]}. Give the"
                    " plan of their copy with --plan, or more of the leak's rows"
                )
            check_document(target, replaces=CLAIM)
            make_folder_for(target)
            with open_output(target, force=True, private=True) as sink:
                sink.write([draft.read_bytes()])

    def warnings(self, shown: str) -> Iterator[str]:
        """What the owner gives away with the bundle."""
        name = self._accusation.recipient
        yield (
            f"{shown} discloses the key of {name!r}. Whoever gets it can find, remove or imitate"
            " the mark in any copy for that name, so that mark proves nothing in later leaks. For"
            f" later releases, give them a new name, such as {name + ' 2'!r}, or use a new key"
        )
        if any(map(holds_a_salt, self._plans.values())):
            yield (
                f"{shown} discloses the salt of the rows plan, which shows the chosen rows in every"
                " recipient's copy. `embed` derives one salt from your key for all tables. For"
                " later releases, use a new key, or draw a new salt with `tabwm plan SRC --scheme"
                " rows -o PLAN`"
            )
        if others := self._others_mentioned():
            yield (
                f"the notes or paths in the lines of {shown} mention {listed(others, 3)}; read"
                f" {LINES} in it before you hand it over"
            )

    def _others_mentioned(self) -> list[str]:
        """A line cannot be edited without changing its hash, so the owner can only be told."""
        own = self._accusation.recipient
        texts = {text for r in self._releases for text in (r.note, r.source, r.output) if text}
        text = "\n".join(texts)
        names = dict.fromkeys(mark.recipient for mark in self._trace.marks)
        present = (name for name in names if name in text and name not in own)
        return [name for name in present if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]
