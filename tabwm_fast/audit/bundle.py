"""The file of an evidence bundle: a zip archive with a claim, and all that is needed to test it."""

import json
import math
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from itertools import count
from typing import Any, BinaryIO

from tabwm_fast.errors import DamagedError, NewerVersionError, listed
from tabwm_fast.formats.readonly import archives
from tabwm_fast.formats.readonly.limits import UnpackBudget
from tabwm_fast.interrupts import temporary_folder
from tabwm_fast.job import SILENT
from tabwm_fast.model.csv_options import CsvOptions, options_in
from tabwm_fast.model.json_checks import Check, is_number, is_text, list_of, whole_between
from tabwm_fast.pipeline.ledger.lines import is_sha256
from tabwm_fast.storage.location import Location, explain_errors
from tabwm_fast.storage.stream import open_stream

FORMAT, VERSION = "tabwm-evidence", 1
# The claim is the first member, so its name in a file's first bytes tells an earlier bundle.
CLAIM, KEY, LINES, REPORT = f"{FORMAT}.json", "recipient.key", "lines.jsonl", "report.html"
_MOST_CLAIM_BYTES, _MOST_TRIED = 16 << 20, 10**15


@dataclass(frozen=True)
class Claim:
    """What the owner says that the leak shows, how it was found, and each member's hash."""

    made_by: str
    time: str
    recipient: str
    # That of the owner's key.
    fingerprint: str
    log10_p: float
    leak_sha256: str
    original_sha256: str | None
    alpha: float
    on: list[str]
    rescaled: bool
    csv: CsvOptions
    # A name counts once for each of the owner's keys. Plans that can be merged share one search.
    recipients_tried: int
    plans_tried: int
    searches: int
    key_sha256: str
    lines: list[str]
    plans: list[str]
    report_sha256: str


def _are_hashes(value: Any) -> bool:
    return isinstance(value, list) and all(map(is_sha256, value))


_CHECKS: dict[str, Check] = {
    "made_by": is_text,
    "time": is_text,
    "recipient": is_text,
    "fingerprint": is_text,
    "log10_p": lambda value: is_number(value) and -1e300 < value <= 0,
    "leak_sha256": is_sha256,
    "original_sha256": lambda value: value is None or is_sha256(value),
    "alpha": lambda value: is_number(value) and 0 < value < 1,
    "on": list_of(str),
    "rescaled": lambda value: isinstance(value, bool),
    "csv": lambda value: isinstance(value, dict),
    "recipients_tried": whole_between(1, _MOST_TRIED),
    "plans_tried": whole_between(0, _MOST_TRIED),
    "searches": whole_between(1, _MOST_TRIED),
    "key_sha256": is_sha256,
    "lines": _are_hashes,
    "plans": _are_hashes,
    "report_sha256": is_sha256,
}


def _parsed_claim(content: bytes) -> Claim:
    try:
        tree = json.loads(content)
    except (ValueError, RecursionError):
        tree = None
    if not isinstance(tree, dict) or tree.get("format") != FORMAT:
        raise DamagedError(f"its {CLAIM} is damaged; ask its sender for it again")
    if tree.get("version") != VERSION:
        raise NewerVersionError("it is from a newer version; upgrade tabwm-fast")
    for name, check in _CHECKS.items():
        if not check(tree.get(name, math.nan)):
            raise DamagedError(
                f"the field {name!r} of its {CLAIM} is missing or out of range; ask its sender for"
                " it again"
            )
    csv = options_in(tree["csv"])
    return Claim(csv=csv, **{name: tree[name] for name in _CHECKS if name != "csv"})


def write_bundle(file: BinaryIO, claim: Claim, members: Mapping[str, bytes]) -> None:
    tree = {"format": FORMAT, "version": VERSION, **asdict(claim)}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(CLAIM, json.dumps(tree, indent=2) + "\n")
        for name, content in members.items():
            archive.writestr(name, content)


class Bundle:
    """A bundle that has been unpacked. Nothing in it has been checked but the claim's form."""

    def __init__(self, members: list[archives.Member]) -> None:
        names = Counter(member.name for member in members)
        if repeated := [name for name, uses in names.items() if uses > 1]:
            # A person and this program might each read another one.
            raise DamagedError(f"it holds {listed(repeated, 1)} twice; ask its sender for it again")
        # A bundle that was unpacked and zipped again may have gained a folder.
        claims = [name for name in names if name == CLAIM or name.endswith(f"/{CLAIM}")]
        if len(claims) != 1:
            raise DamagedError(
                "it is not an evidence bundle; give the file that `tabwm trace --evidence` wrote"
            )
        self._folder = claims[0].removesuffix(CLAIM)
        self._members = {member.name: member for member in members}
        try:
            content = self.read(CLAIM, _MOST_CLAIM_BYTES)
        except DamagedError as error:
            raise DamagedError(f"its {CLAIM} cannot be read: {error}") from None
        self.claim = _parsed_claim(content)

    def open(self, name: str) -> BinaryIO:
        """Raises a DamagedError that says why not."""
        if (member := self._members.get(self._folder + name)) is None:
            raise DamagedError("it is missing")
        if member.fault:
            raise DamagedError(member.fault)
        return open(member.path, "rb")

    def read(self, name: str, most_bytes: int) -> bytes:
        with self.open(name) as file:
            return file.read(most_bytes + 1)


@contextmanager
def open_bundle(location: Location) -> Iterator[Bundle]:
    """It comes from the other side of a dispute, so it is unpacked under the limits on archives."""
    numbers = count()
    with ExitStack() as resources:
        with explain_errors(f"cannot read the bundle {location.shown}"):
            folder = resources.enter_context(temporary_folder())
            stream = open_stream(location, resources)
            if not stream.head.startswith(b"PK"):
                raise DamagedError(
                    "it is not a zip archive; give the bundle first, and then the leak"
                )
            size = archives.save(stream.open(SILENT).read, path := f"{folder}/bundle")
            budget = UnpackBudget(location.shown, size, way_out="ask its sender for a smaller one")
            bundle = Bundle(
                archives.zip_members(path, lambda: f"{folder}/{next(numbers)}_", budget)
            )
        yield bundle
