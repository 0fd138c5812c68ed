"""Add lines to a ledger: to a file under a lock, or to a folder as new files, with no lock."""

import os
import secrets
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property, partial
from typing import Any, NamedTuple

from pyarrow import fs as pafs

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.formats.opening import SUFFIXES, suffix_of
from tabwm_fast.model.key import Key, key_sha256
from tabwm_fast.pipeline.ledger.lines import (
    COPIES_FOLDER,
    IN_MEMORY,
    LINES_SUFFIX,
    PLANS_FOLDER,
    encode_line,
    plan_file_name,
    sha256,
)
from tabwm_fast.pipeline.ledger.reading import UTF16_MARKS, checked_head, is_folder
from tabwm_fast.schemes.plan import MAX_PLAN_BYTES, Plan, is_secret, json_text
from tabwm_fast.storage.folders import list_folder
from tabwm_fast.storage.input import content_of
from tabwm_fast.storage.location import Location, explain_errors
from tabwm_fast.storage.locks import append_line, opened_to_append
from tabwm_fast.storage.output import OWNER_ONLY, make_folder_for, open_output

# Each file in a store costs every later reader two requests, so quick copies share one.
_SECONDS_BETWEEN_UPLOADS = 5.0


class CopyFiles(NamedTuple):
    """What a line says of a copy's files. A copy that was made in memory has none."""

    source: str = IN_MEMORY
    source_sha256: str = IN_MEMORY
    output: str = IN_MEMORY
    output_sha256: str = IN_MEMORY
    output_bytes: int | None = None


class RecordedPlan:
    """A plan in the forms that a ledger needs. A wide one is slow to convert."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.tree, self.is_secret = plan, plan.to_dict(), is_secret(plan)

    @cached_property
    def content(self) -> bytes:
        return json_text(self.tree).encode()

    @cached_property
    def sha256(self) -> str:
        return sha256(self.content)


def line_fields(
    owner: Key, recipient: str, files: CopyFiles, rows: int | None, note: str | None, made_by: str
) -> dict[str, Any]:
    return {
        "time": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
        "made_by": made_by,
        "fingerprint": owner.fingerprint,
        "source": files.source,
        "source_sha256": files.source_sha256,
        "recipient": recipient,
        "output": files.output,
        "output_sha256": files.output_sha256,
        "rows": rows,
        "output_bytes": files.output_bytes,
        "key_sha256": key_sha256(owner.for_recipient(recipient)),
        "note": note,
    }


class LedgerWriter(ABC):
    """Adds the lines of one run, which all have one plan. Making one creates the ledger."""

    @abstractmethod
    def add(self, fields: dict[str, Any]) -> None:
        """The line is sure to be stored only after `flush`."""

    def flush(self, *, may_wait: bool = False) -> None:  # noqa: B027
        """Store the lines that are waiting. `may_wait` says that another flush will follow."""

    def check_writable(self) -> None:  # noqa: B027
        """Fail now, not after a run has done all its work."""


class _FileAppender(LedgerWriter):
    def __init__(self, file: Location, plan: RecordedPlan) -> None:
        self._file, self._plan = file, plan
        self._failure = f"cannot write the ledger {file.shown}"
        with explain_errors(self._failure):
            os.makedirs(os.path.dirname(file.path), exist_ok=True)
            with opened_to_append(file.path) as opened:
                if checked_head(opened, file).startswith(UTF16_MARKS):
                    raise TabwmError(f"{file.shown} was saved as UTF-16; save it as UTF-8 again")
                if plan.is_secret and os.fstat(opened.fileno()).st_mode & 0o077:
                    self._make_private()

    def _make_private(self) -> None:
        try:
            os.chmod(self._file.path, OWNER_ONLY)
        except PermissionError:
            raise TabwmError(
                f"{self._file.shown} would hold a secret plan, but others can read it, and only its"
                " owner can change that; give a ledger of your own"
            ) from None

    def add(self, fields: dict[str, Any]) -> None:
        with explain_errors(self._failure):
            append_line(self._file.path, partial(encode_line, fields, plan=self._plan.tree))


class _FolderWriter(LedgerWriter):
    """Each file appears whole, under a name that no other run takes, and never changes."""

    def __init__(self, folder: Location, plan: RecordedPlan) -> None:
        self._folder, self._plan = folder, plan
        # It tells this run's lines from those of another that says the same in the same second.
        self._run = secrets.token_hex(8)
        self._waiting: list[bytes] = []
        self._last_flush = time.monotonic()
        self._store_plan()

    def _write(self, name: str, content: bytes) -> None:
        make_folder_for(file := self._folder.child(name))
        with open_output(file, force=True, private=self._plan.is_secret) as sink:
            sink.write([content])

    def _store_plan(self) -> None:
        """It comes before its lines, so that no reader finds a line without its plan."""
        if self._holds_the_plan():
            return
        self._refuse_another_use()
        try:
            self._write(plan_file_name(self._plan.sha256), self._plan.content)
        except TabwmError:
            # Another run may have got there first, and some systems let nobody replace its file.
            if not self._holds_the_plan():
                raise

    def _holds_the_plan(self) -> bool:
        file = self._folder.child(plan_file_name(self._plan.sha256))
        with explain_errors(f"cannot read the ledger {self._folder.shown}"):
            try:
                return content_of(file, MAX_PLAN_BYTES) == self._plan.content
            except (FileNotFoundError, NotADirectoryError):
                return False

    def _refuse_another_use(self) -> None:
        if self._folder.kind() == pafs.FileType.File and not self._folder.is_object_store:
            raise TabwmError(f"{self._folder.shown} is a file; for a ledger file, leave out the /")
        if self._folder.child(PLANS_FOLDER).kind() == pafs.FileType.Directory:
            return
        names = (entry.name for entry in list_folder(self._folder).files)
        if tables := [name for name in names if suffix_of(name) in SUFFIXES]:
            raise TabwmError(
                f"cannot write the ledger {self._folder.shown}: it holds tables, such as"
                f" {listed(tables[:1])}; give the ledger a folder of its own"
            )

    def check_writable(self) -> None:
        name = f"{COPIES_FOLDER}/.{self._run}.write-test"
        self._write(name, b"")
        with suppress(OSError):  # A store may forbid deleting. Readers skip hidden names.
            self._folder.filesystem.delete_file(self._folder.child(name).path)

    def add(self, fields: dict[str, Any]) -> None:
        line_before = self._waiting[-1] if self._waiting else b""
        fields = fields | {"run": self._run}
        self._waiting.append(encode_line(fields, line_before, self._plan.sha256))

    def flush(self, *, may_wait: bool = False) -> None:
        is_soon = time.monotonic() - self._last_flush < _SECONDS_BETWEEN_UPLOADS
        if not self._waiting or (may_wait and is_soon and not self._folder.is_local):
            return
        # They wait until they are stored. If a retry stores them twice, readers count them once.
        lines = self._waiting
        stem = f"{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}-{sha256(lines[-1])[:16]}"
        self._write(f"{COPIES_FOLDER}/{stem}{LINES_SUFFIX}", b"\n".join([*lines, b""]))
        self._waiting, self._last_flush = [], time.monotonic()


def require_writable_kind(location: Location) -> None:
    """Refuse a single file in a store, which could be neither locked nor added to."""
    if location.is_local:
        return
    reason = "is not a folder"
    try:
        if is_folder(location):
            return
    except TabwmError as error:
        reason = f"may not be a folder ({error})"
    raise TabwmError(
        f"{location.shown} {reason}, and a ledger that is one file must be a local file; end it"
        " with / for a ledger folder"
    )


def ledger_writer(location: Location, plan: RecordedPlan) -> LedgerWriter:
    require_writable_kind(location)
    is_file = location.is_local and not is_folder(location)
    return _FileAppender(location, plan) if is_file else _FolderWriter(location, plan)
