"""A ledger: a line of JSON for each released copy, with the hash of the one before."""

import codecs
import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from io import BufferedReader, FileIO, TextIOWrapper
from typing import Any

from tabwm_fast.errors import DamagedError, NewerVersionError, TabwmError
from tabwm_fast.model.key import holds_a_key, recipient_name
from tabwm_fast.schemes.plan import MAX_PLAN_BYTES, Plan, json_text, plan_from_json
from tabwm_fast.storage.location import Location, PathOrUri, explain_errors, locate
from tabwm_fast.storage.locks import append_line, opened_to_append, opened_to_read
from tabwm_fast.storage.output import OWNER_ONLY
from tabwm_fast.storage.uri import LOCAL_SCHEMES, parse_uri

FORMAT, VERSION = "tabwm-ledger", 1
_OPENING, _BEFORE_PLAN = b'{"format":"%s"' % FORMAT.encode(), b',"plan":'
_HEAD_BYTES, _MOST_SHOWN = 1 << 20, 3
_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_TEXTS = ("time", "fingerprint", "recipient", "source", "source_sha256", "output", "output_sha256")


@dataclass(frozen=True)
class Release:
    """One recipient's copy, as a line of the ledger records it."""

    time: str
    fingerprint: str
    recipient: str
    source: str
    source_sha256: str
    output: str
    output_sha256: str
    rows: int
    plan_sha256: str
    line: int
    line_sha256: str


def protected_kind(head: bytes) -> str | None:
    """Tells a key or a ledger from a file's first bytes. Neither is ever overwritten or listed."""
    if holds_a_key(head):
        return "key"
    return "ledger" if _holds_a_ledger(head) else None


def _holds_a_ledger(head: bytes) -> bool:
    return b'"%s"' % FORMAT.encode() in head.replace(b"\0", b"")


def _bare(line: bytes) -> bytes:
    """A line without its ending or a byte-order mark, which an editor may have changed."""
    return line.removeprefix(codecs.BOM_UTF8).strip()


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def plan_sha256(tree: object) -> str:
    """The hash of the file that `--save-plan` would write."""
    return _sha256(json_text(tree).encode())


def ledger_at(path: PathOrUri) -> Location:
    uri = parse_uri(path) if isinstance(path, str) else None
    if (uri and uri.scheme not in LOCAL_SCHEMES) or (location := locate(path)).is_pipe:
        raise TabwmError("a ledger is a local file, since it is locked and added to; give its path")
    return location


def _checked_head(file: FileIO, location: Location) -> bytes:
    file.seek(0)
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    if not (_holds_a_ledger(head) or _OPENING.startswith(_bare(head))):
        raise TabwmError(
            f"{location.shown} is not a ledger; give one that `tabwm embed --ledger` wrote, or for"
            " a new one a path that is free"
        )
    return head


def check_appendable(location: Location, is_secret: bool = False) -> None:
    """Create the ledger if need be, so that a run does not fail only after all its work.

    One that is to hold a secret plan becomes its owner's alone.
    """
    with explain_errors(f"cannot write the ledger {location.shown}"):
        os.makedirs(os.path.dirname(location.path), exist_ok=True)
        with opened_to_append(location.path) as file:
            if _checked_head(file, location).startswith(_WIDE_MARKS):
                raise TabwmError(f"{location.shown} was saved as UTF-16; save it as UTF-8 again")
            if is_secret and os.fstat(file.fileno()).st_mode & 0o077:
                try:
                    os.chmod(location.path, OWNER_ONLY)
                except PermissionError:
                    raise TabwmError(
                        f"{location.shown} would hold a secret plan, but others can read it, and"
                        " only its owner can change that; give a ledger of your own"
                    ) from None


def append_release(location: Location, fields: dict[str, Any], plan: dict[str, Any]) -> None:
    def line_after(last: bytes) -> bytes:
        previous = _sha256(_bare(last)) if _bare(last) else None
        tree = {"format": FORMAT, "version": VERSION, **fields, "previous": previous, "plan": plan}
        return json.dumps(tree, separators=(",", ":")).encode()

    with explain_errors(f"cannot write the ledger {location.shown}"):
        append_line(location.path, line_after)


def _lines(file: FileIO, head: bytes) -> Iterator[bytes]:
    limit, content = 2 * MAX_PLAN_BYTES, BufferedReader(file, _HEAD_BYTES)
    if not head.startswith(_WIDE_MARKS):
        return iter(partial(content.readline, limit), b"")
    return map(str.encode, iter(partial(TextIOWrapper(content, "utf-16").readline, limit), ""))


def lines_named(numbers: list[int]) -> str:
    shown, rest = ", ".join(map(str, numbers[:_MOST_SHOWN])), len(numbers) - _MOST_SHOWN
    more = f" and {rest:,} more" if rest > 0 else ""
    return f"{'lines' if len(numbers) > 1 else 'line'} {shown}{more}"


@dataclass
class Ledger:
    """The contents of a ledger file. A damaged line does not hide the lines that are whole."""

    shown: str
    releases: list[Release] = field(default_factory=list)
    # The plans, by their hashes.
    plans: dict[str, Plan] = field(default_factory=dict)
    # The hash of the last line, which vouches for all before it.
    head: str | None = None
    # The lines that break the hash chain or lack fields; and those that a killed run cut short.
    broken: list[int] = field(default_factory=list)
    torn: list[int] = field(default_factory=list)
    _known_plans: dict[bytes, str] = field(default_factory=dict)

    @classmethod
    def load(cls, path: PathOrUri) -> "Ledger":
        ledger = cls((location := ledger_at(path)).shown)
        with (
            explain_errors(f"cannot read the ledger {ledger.shown}"),
            opened_to_read(location.path) as f,
        ):
            for number, line in enumerate(map(_bare, _lines(f, _checked_head(f, location))), 1):
                if line:
                    ledger._add(number, line)
        return ledger

    def _add(self, number: int, line: bytes) -> None:
        previous, self.head = self.head, _sha256(line)
        # Most lines repeat a plan, which is nearly all of their length.
        before, _, spelling = line.partition(_BEFORE_PLAN)
        known = self._known_plans.get(spelling)
        try:
            tree = json.loads(before + b"}" if known else line)
        except (ValueError, RecursionError):
            is_torn = line.startswith(_OPENING) or _OPENING.startswith(line)
            (self.torn if is_torn else self.broken).append(number)
            return
        if not isinstance(tree, dict) or tree.get("format") != FORMAT:
            self.broken.append(number)
            return
        if type(tree.get("version")) is int and tree["version"] > VERSION:
            raise NewerVersionError(f"line {number} is from a newer version; upgrade tabwm-fast")
        texts: list[Any] = [tree.get(name) for name in _TEXTS]
        is_whole = all(isinstance(text, str) and text.strip() for text in texts)
        plan = known or self._add_plan(tree, spelling)
        if is_whole:
            rows = tree["rows"] if type(tree.get("rows")) is int else 0
            named = dict(zip(_TEXTS, texts, strict=True))
            named["recipient"] = recipient_name(named["recipient"])
            named |= {"rows": rows, "plan_sha256": plan, "line": number, "line_sha256": self.head}
            self.releases.append(Release(**named))
        if not (is_whole and plan) or tree.get("previous") != previous:
            self.broken.append(number)

    def _add_plan(self, tree: dict[str, Any], spelling: bytes) -> str:
        """Returns the plan's hash, or an empty string if the plan is damaged."""
        try:
            plan = plan_from_json(tree.get("plan"))
        except NewerVersionError:
            raise
        except DamagedError:
            return ""
        self.plans[digest := plan_sha256(tree["plan"])] = plan
        if spelling and next(reversed(tree)) == "plan":
            self._known_plans[spelling] = digest
        return digest

    def by_recipient(self, fingerprint: str) -> dict[str, list[Release]]:
        """The copies that one key has made."""
        copies: dict[str, list[Release]] = {}
        for release in (each for each in self.releases if each.fingerprint == fingerprint):
            copies.setdefault(release.recipient, []).append(release)
        return copies

    def summary(self) -> dict[str, object]:
        counts = {"copies": len(self.releases), "plans": len(self.plans)}
        return counts | {"intact": not self.broken, "broken_lines": self.broken, "head": self.head}

    def warnings(self) -> list[str]:
        broken = (
            f"the hash chain of {self.shown} is broken at {lines_named(self.broken)}: there or just"
            " before, a line was changed, removed or inserted. Compare it with a backup"
        )
        torn = (
            f"{self.shown} is cut short in {lines_named(self.torn)}, as by a run that was killed;"
            " --resume records such a run's copies"
        )
        return [text for text, lines in ((broken, self.broken), (torn, self.torn)) if lines]
