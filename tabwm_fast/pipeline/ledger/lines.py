"""One line of a ledger: its fields and hashes, and how it is written and parsed."""

import codecs
import hashlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, BinaryIO, NamedTuple

from tabwm_fast.errors import DamagedError, NewerVersionError, TabwmError
from tabwm_fast.model.csv_options import options_from_json, stated_options
from tabwm_fast.model.json_checks import is_text
from tabwm_fast.model.key import holds_a_key, recipient_name
from tabwm_fast.schemes.plan import (
    MAX_PLAN_BYTES,
    Plan,
    json_text,
    plan_from_json,
    with_csv_options,
)

FORMAT, VERSION = "tabwm-ledger", 1
# A folder's files of lines, and its plans, which are named by their hashes.
COPIES_FOLDER, LINES_SUFFIX, PLANS_FOLDER = "copies", ".jsonl", "plans"
MAX_LINE_BYTES = 2 * MAX_PLAN_BYTES
_OPENING, _BEFORE_PLAN = b'{"format":"%s"' % FORMAT.encode(), b',"plan":'
_OF_FILES = ("source", "source_sha256", "output", "output_sha256")
_REQUIRED = ("time", "fingerprint", "recipient", *_OF_FILES)
# It fills those four for a copy that has no file. Earlier releases take null for damage.
IN_MEMORY = "(in memory)"
_HEX_DIGITS, _LONGEST_NOTE = frozenset("0123456789abcdef"), 10_000


@dataclass(frozen=True)
class LedgerEntry:
    """One recipient's copy, as a line of a `Ledger` records it.

    What a line lacks is None, such as the paths and hashes of a copy that was made in memory.

    Attributes
    ----------
    time : str
        When the copy was made, in ISO form and UTC.
    recipient : str
        Who got it.
    note : str or None
        The owner's note.
    rows : int or None
        The number of its rows.
    source : str or None
        The path that it was made from.
    source_sha256 : str or None
        The source's hash.
    output : str or None
        The path that it was written to.
    output_sha256 : str or None
        The copy's hash.
    output_bytes : int or None
        The copy's size.
    fingerprint : str
        That of the owner's key.
    key_sha256 : str or None
        The hash of the recipient's key.
    plan_sha256 : str
        The hash of the plan that marked it.
    csv : dict or None
        The options for CSV that it was made with.
    ledger_file : str or None
        The file that holds the line.
    line : int
        The line's number in that file, from 1.
    line_sha256 : str
        The line's hash.

    Examples
    --------
    >>> import numpy as np
    >>> import tabwm_fast as tw
    >>> table = np.random.default_rng(0).normal(size=(1000, 3))
    >>> ledger = tw.Ledger("records/")
    >>> ledger.record(tw.Key.generate(), "acme", tw.fit(table), rows=1000)
    >>> [(entry.recipient, entry.to_dict()["rows"]) for entry in ledger]
    [('acme', 1000)]
    """

    time: str
    fingerprint: str
    recipient: str
    # These four are None for a copy that was made in memory.
    source: str | None
    source_sha256: str | None
    output: str | None
    output_sha256: str | None
    rows: int | None
    plan_sha256: str
    line: int
    line_sha256: str
    # Older lines lack these three.
    note: str | None = None
    key_sha256: str | None = None
    output_bytes: int | None = None
    # The file in which `line` counts.
    ledger_file: str | None = field(default=None, compare=False)
    # The options for CSV that the copy was made with, by name.
    csv: dict[str, Any] | None = field(default=None, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Convert it to plain values, for JSON.

        Returns
        -------
        dict
            One item of ``copies`` in what ``tabwm ledger --json`` prints.
        """
        return asdict(self)

    def __repr__(self) -> str:
        return f"<LedgerEntry: a copy for {self.recipient!r}, made at {self.time}>"


Release = LedgerEntry  # Its name in pickles from earlier releases.


def plans_as_used(releases: Iterable[LedgerEntry], plans: Mapping[str, Plan]) -> Iterator[Plan]:
    """Each plan of these copies, once for each set of options for CSV that it was used with."""
    used = ((copy.plan_sha256, options_from_json(copy.csv)) for copy in releases)
    for digest, options in dict.fromkeys(used):
        if digest in plans:
            yield with_csv_options(plans[digest], options)


def protected_kind(head: bytes) -> str | None:
    """Tells a key or a ledger from a file's first bytes. Neither is ever overwritten or listed."""
    if holds_a_key(head):
        return "key"
    return "ledger" if _holds_a_ledger(head) else None


def _holds_a_ledger(head: bytes) -> bool:
    return b'"%s"' % FORMAT.encode() in head.replace(b"\0", b"")


def may_be_a_ledger(head: bytes) -> bool:
    """It may also be empty, or cut short in its first words."""
    # The first test spares a sound file the search through its whole head.
    return head.startswith(_OPENING) or _holds_a_ledger(head) or _OPENING.startswith(bare(head))


def bare(line: bytes) -> bytes:
    """A line without its ending or a byte-order mark, which an editor may have changed."""
    return line.removeprefix(codecs.BOM_UTF8).strip()


def bare_lines(file: BinaryIO) -> Iterator[bytes]:
    """A file's lines, blank ones too. One that is too long for a ledger comes in pieces."""
    return map(bare, iter(partial(file.readline, MAX_LINE_BYTES), b""))


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def is_sha256(value: object) -> bool:
    return isinstance(value, str) and len(value) == 64 and _HEX_DIGITS.issuperset(value)


def plan_sha256(tree: object) -> str:
    """The hash of the file that `--save-plan` would write."""
    return sha256(json_text(tree).encode())


def plan_file_name(digest: str) -> str:
    return f"{PLANS_FOLDER}/{digest}.json"


def check_recordable(recipient: str | None, note: object) -> None:
    """Refuse text that a line must not hold."""
    if note is not None and not (isinstance(note, str) and len(note) <= _LONGEST_NOTE):
        raise TabwmError(f"a note must be text of at most {_LONGEST_NOTE:,} characters")
    if holds_a_key((recipient or "").encode(errors="replace")):
        raise TabwmError("a recipient's name is a key, which must not be written; give names")
    if holds_a_key(str(note).encode(errors="replace")):
        raise TabwmError("the note holds a key, which must not be written; leave that out")


def encode_line(fields: dict[str, Any], line_before: bytes, plan: dict[str, Any] | str) -> bytes:
    """`plan` is the plan itself, or in a folder its hash."""
    tree = {"format": FORMAT, "version": VERSION, **fields}
    tree["previous"] = sha256(bare(line_before)) if bare(line_before) else None
    tree["plan" if isinstance(plan, dict) else "plan_sha256"] = plan
    return json.dumps(tree, separators=(",", ":")).encode()


class ParsedLine(NamedTuple):
    sha256: str
    # None if the line lacks what names a copy. Its `plan_sha256` is empty if its plan is damaged.
    release: LedgerEntry | None = None
    previous: object = None
    holds_its_plan: bool = False
    # It is the start of a line, as a killed run may leave.
    is_torn: bool = False


def _is_torn(line: bytes, error: Exception) -> bool:
    """Whether a line that is not JSON only stops early. One that goes on was edited."""
    rest = error.doc[error.pos :] if isinstance(error, json.JSONDecodeError) else ""
    is_in_a_string = re.fullmatch(r'"(?:[^"\\]++|\\.?+)*+', rest)
    starts_well = line.startswith(_OPENING) or _OPENING.startswith(line)
    return starts_well and bool(is_in_a_string or "}" not in rest)


def _optional(tree: dict[str, Any], name: str, kind: type) -> Any:
    return tree[name] if type(tree.get(name)) is kind else None


class LineParser:
    """Parses lines, and collects the plans that they hold, by their hashes."""

    def __init__(self) -> None:
        self.plans: dict[str, Plan] = {}
        self._hash_by_spelling: dict[bytes, str] = {}

    def parse(self, line: bytes, number: int, shown: str) -> ParsedLine:
        """`line` is bare. Raises only if it is from a later version."""
        digest = sha256(line)
        # Most lines of a file repeat a plan, which is nearly all of their length.
        before, _, spelling = line.partition(_BEFORE_PLAN)
        known_plan = self._hash_by_spelling.get(spelling)
        try:
            tree = json.loads(before + b"}" if known_plan else line)
        except (ValueError, RecursionError) as error:
            return ParsedLine(digest, is_torn=_is_torn(line, error))
        if not isinstance(tree, dict) or tree.get("format") != FORMAT:
            return ParsedLine(digest)
        if (_optional(tree, "version", int) or 0) > VERSION:
            raise NewerVersionError(f"line {number} is from a newer version; upgrade tabwm-fast")
        if not all(is_text(tree.get(name)) for name in _REQUIRED):
            return ParsedLine(digest)
        if tree["output_sha256"] == IN_MEMORY:
            tree |= dict.fromkeys(_OF_FILES)
        csv = options_from_json(tree.get("csv"))
        release = LedgerEntry(
            time=tree["time"],
            fingerprint=tree["fingerprint"],
            recipient=recipient_name(tree["recipient"]),
            source=tree["source"],
            source_sha256=tree["source_sha256"],
            output=tree["output"],
            output_sha256=tree["output_sha256"],
            rows=_optional(tree, "rows", int),
            plan_sha256=known_plan or self._plan_of(tree, spelling),
            line=number,
            line_sha256=digest,
            note=_optional(tree, "note", str),
            key_sha256=_optional(tree, "key_sha256", str),
            output_bytes=_optional(tree, "output_bytes", int),
            ledger_file=shown,
            csv=stated_options(csv) if csv else None,
        )
        return ParsedLine(digest, release, tree.get("previous"), bool(known_plan) or "plan" in tree)

    def _plan_of(self, tree: dict[str, Any], spelling: bytes) -> str:
        """Returns the plan's hash, or an empty string if the plan is damaged."""
        if "plan" not in tree:
            # It becomes part of a path, so it must be nothing but a hash.
            return str(tree["plan_sha256"]) if is_sha256(tree.get("plan_sha256")) else ""
        try:
            plan = plan_from_json(tree["plan"])
        except NewerVersionError:
            raise
        except DamagedError:
            return ""
        self.plans[digest := plan_sha256(tree["plan"])] = plan
        if spelling and next(reversed(tree)) == "plan":
            self._hash_by_spelling[spelling] = digest
        return digest
