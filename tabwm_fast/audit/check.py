"""Check an evidence bundle against a leak, without the owner's key or ledger."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

from tabwm_fast.audit.bundle import KEY, LINES, REPORT, Bundle, Claim, open_bundle
from tabwm_fast.errors import DamagedError, NewerVersionError, TabwmError, counted
from tabwm_fast.model.key import MAX_KEY_FILE_BYTES, Key, decode_text, key_sha256
from tabwm_fast.pipeline.ledger.lines import (
    LedgerEntry,
    LineParser,
    bare_lines,
    plan_file_name,
    plans_as_used,
    sha256,
)
from tabwm_fast.pipeline.ledger.reading import checked_plan_json
from tabwm_fast.schemes.base import merged_plans
from tabwm_fast.schemes.plan import MAX_PLAN_BYTES, Plan, plan_from_json
from tabwm_fast.search.hashing import HashedFiles
from tabwm_fast.search.results import Mark, ResultCombiner
from tabwm_fast.search.runner import SearchOptions, run_search
from tabwm_fast.search.tables import ReadOptions, read_options
from tabwm_fast.storage.location import Location, explain_errors

_MOST_REPORT_BYTES, _USUAL_ALPHA = 64 << 20, 1e-6


@dataclass
class Verdict:
    """The claim holds if there are no `problems`."""

    recipient: str
    alpha: float
    # None unless the test was repeated, and found the mark.
    log10_p: float | None = None
    problems: list[str] = field(default_factory=list)
    confirmed: list[str] = field(default_factory=list)
    not_confirmed: list[str] = field(default_factory=list)
    releases: list[LedgerEntry] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not self.problems

    def to_dict(self) -> dict[str, Any]:
        return {"ok": self.ok, **asdict(self)}


class _Contents:
    """A bundle's key, plans and lines, each compared with the claim's hash for it."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle, self._claim = bundle, bundle.claim
        self.problems: list[str] = []
        self.key: Key | None = None
        self.plans: list[Plan] = []
        self.releases: list[LedgerEntry] = []
        with self._member(f"the key ({KEY})"):
            self.key = self._read_key()
        self._listed_plans = dict.fromkeys(self._claim.plans)
        for digest in self._listed_plans:
            with self._member(f"the plan {digest[:16]}"):
                content = bundle.read(plan_file_name(digest), MAX_PLAN_BYTES)
                self.plans.append(plan_from_json(checked_plan_json(content, digest)))
        with self._member(f"the file of the ledger's lines ({LINES})"):
            self._read_lines()
        with self._member(f"the report ({REPORT})"):
            if sha256(bundle.read(REPORT, _MOST_REPORT_BYTES)) != self._claim.report_sha256:
                raise DamagedError("it was changed, and no longer has the hash that is listed")

    @contextmanager
    def _member(self, called: str) -> Iterator[None]:
        try:
            yield
        except NewerVersionError:
            raise
        except DamagedError as error:
            self.problems.append(f"{called} cannot be used: {error}")

    def _read_key(self) -> Key:
        try:
            key = Key.parse(decode_text(self._bundle.read(KEY, MAX_KEY_FILE_BYTES)))
        except (TabwmError, UnicodeError):
            raise DamagedError("it was changed, and is no longer a valid key") from None
        if key_sha256(key) != self._claim.key_sha256:
            raise DamagedError("it was changed, and no longer has the hash that is listed")
        return key

    def _read_lines(self) -> None:
        parser, expected, number = LineParser(), iter(self._claim.lines), 0
        with self._bundle.open(LINES) as file:
            for number, line in enumerate(filter(None, bare_lines(file)), 1):
                digest, release, *_ = parser.parse(line, number, LINES)
                if fault := self._fault_of(release, is_listed=digest == next(expected, None)):
                    self.problems.append(f"line {number} of {LINES} {fault}")
                    return
                assert release
                self.releases.append(release)
        if number < len(self._claim.lines):
            self.problems.append(f"line {number + 1} of {LINES} was removed")

    def _fault_of(self, release: LedgerEntry | None, is_listed: bool) -> str | None:
        claim = self._claim
        if release and release.plan_sha256 not in self._listed_plans:
            return "was changed, or its plan was: it has a plan that the bundle does not list"
        if not (release and is_listed):
            return "was changed, and no longer has the hash that is listed"
        if (release.recipient, release.fingerprint) != (claim.recipient, claim.fingerprint):
            return "records a copy for another recipient, or from another owner, than is claimed"
        if release.key_sha256 not in (None, claim.key_sha256):
            return "records another key than the bundle's, so the key was changed"
        return None


def _file_problems(claim: Claim, leak: HashedFiles, original: HashedFiles | None) -> Iterator[str]:
    if leak.sha256 != claim.leak_sha256:
        yield (
            f"{leak.location.shown} is not the file that the bundle is about: its SHA-256 differs."
            " Whoever has the bundle could mark another file, so only that one counts"
        )
    if original and original.sha256 != claim.original_sha256:
        yield f"{original.location.shown} is not the original that was used: its SHA-256 differs"


def _repeat_the_test(
    verdict: Verdict,
    claim: Claim,
    contents: _Contents,
    leak: Location,
    original: Location | None,
    reading: ReadOptions,
) -> None:
    assert contents.key
    plans = merged_plans(contents.plans)
    options = SearchOptions(plans, original, claim.on, claim.rescaled)
    exports = [plan for plan in contents.plans if plan.tables]
    options = options._replace(allow_for_keys=claim.recipients_tried, exports=exports)
    # The search itself pays for the bundle's own plans.
    tried = claim.recipients_tried * math.ceil(claim.searches / max(len(plans), 1))
    results = ResultCombiner([contents.key], claim.alpha, tried=tried)
    by_hash = dict(zip(dict.fromkeys(claim.plans), contents.plans, strict=True))
    used = [*plans_as_used(contents.releases, by_hash), *contents.plans]
    run_search(results, leak, options, reading.for_plans(used))
    verdict.warnings += map(str, results.notes(results.has_found))
    found = results.accusations([Mark(claim.fingerprint, claim.recipient)])
    # The owner also paid for other recipients' plans, which the bundle does not hold.
    if found and (log10_p := max(found[0].log10_p, claim.log10_p)) <= math.log10(claim.alpha):
        verdict.log10_p = log10_p
    else:
        verdict.problems.append(
            f"the test does not find the mark of the bundle's key at alpha = {claim.alpha:g}"
        )


def _add_what_the_lines_show(verdict: Verdict, claim: Claim) -> None:
    name, lines = repr(claim.recipient), verdict.releases
    if any(line.key_sha256 for line in lines):
        verdict.confirmed.append(f"The key is the one that the ledger recorded for {name}.")
    elif lines:
        verdict.not_confirmed.append(
            f"That the key is that of {name}: the ledger's lines are from an earlier version, and"
            " have no hash of the recipient's key."
        )
    else:
        verdict.not_confirmed.append(
            f"That the key is that of {name}: the bundle has no line of a ledger."
        )
    if 0 < (older := sum(not line.key_sha256 for line in lines)) < len(lines):
        verdict.not_confirmed.append(
            f"That the key made every copy: there is no hash of the recipient's key in"
            f" {counted(older, 'line')} from an earlier version."
        )
    if any(line.output_sha256 == claim.leak_sha256 for line in lines):
        verdict.confirmed.append(f"The file is, byte for byte, a copy that was made for {name}.")
    if claim.original_sha256:
        if any(line.source_sha256 == claim.original_sha256 for line in lines):
            verdict.confirmed.append("The original is the source that the ledger recorded.")
        else:
            verdict.not_confirmed.append(
                "That the original was fixed before the leak was seen: no line has its hash. An"
                " original that was made to suit the key would void the test."
            )
    if unrecorded := set(claim.plans) - {line.plan_sha256 for line in lines}:
        verdict.not_confirmed.append(
            "That every plan was fixed before the leak was seen: no line records"
            f" {len(unrecorded):,} of them."
        )


def _add_findings(verdict: Verdict, claim: Claim) -> None:
    tried = counted(claim.recipients_tried, "recipient's key", "recipients' keys")
    if claim.plans_tried:
        tried += f" and {counted(claim.plans_tried, 'plan')}"
    verdict.confirmed += [
        "The file has the SHA-256 that the bundle states, and so has each part of the bundle.",
        f"The file carries the mark of the bundle's key. The p-value allows for {tried}.",
    ]
    verdict.not_confirmed += [
        "That the key, and each line of the ledger, is as old as it says. The owner can write a"
        " line at any time, so ask for a hash of the ledger that someone else has dated.",
        "That nobody planted the mark. The owner can make any recipient's copy.",
        "That the owner tried no more keys and plans than that. The whole ledger would show it.",
    ]
    _add_what_the_lines_show(verdict, claim)


def check(
    bundle_at: Location, leak: Location, original: Location | None, threads: int | None
) -> Verdict:
    with (
        open_bundle(bundle_at) as bundle,
        explain_errors(f"cannot read the bundle {bundle_at.shown}"),
    ):
        claim, contents = bundle.claim, _Contents(bundle)
    verdict = Verdict(claim.recipient, claim.alpha, problems=contents.problems)
    if not verdict.ok:
        return verdict
    if claim.original_sha256 and not original:
        raise TabwmError(
            "the mark was found by comparing with the unmarked table; get that from the bundle's"
            " sender, and give it with --original"
        )
    if original and not claim.original_sha256:
        verdict.warnings.append("the bundle's test needs no original, so --original was not used")
        original = None
    if claim.alpha > _USUAL_ALPHA:
        verdict.warnings.append(
            f"the bundle accepts a chance of {claim.alpha:g} of a false alarm; {_USUAL_ALPHA:g} is"
            " usual"
        )
    verdict.releases, reading = contents.releases, read_options(threads, None, claim.csv)
    hashed = HashedFiles(leak, reading), original and HashedFiles(original, reading)
    verdict.problems += _file_problems(claim, *hashed)
    if verdict.ok:
        _repeat_the_test(verdict, claim, contents, leak, original, reading)
    if verdict.ok:
        _add_findings(verdict, claim)
    return verdict
