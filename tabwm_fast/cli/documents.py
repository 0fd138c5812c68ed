"""The files that `detect` and `trace` write besides their verdict: the report, and bundles."""

import posixpath
from collections.abc import Sequence

from tabwm_fast.audit.evidence import Disclosure, check_bundle_path
from tabwm_fast.cli.options import Options, as_argument, csv_of, current_command, owners_keys
from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.key import PLACEHOLDER
from tabwm_fast.pipeline.release import destinations
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.search.hashing import HashedFiles, can_be_hashed
from tabwm_fast.search.results import Accusation, Detection
from tabwm_fast.search.tables import ReadOptions, extent_of, read_options
from tabwm_fast.search.tracing import TraceDetails
from tabwm_fast.shell import quoted
from tabwm_fast.storage.location import locate, path_below, resolved_path
from tabwm_fast.storage.output import check_document, save_document
from tabwm_fast.summaries.html_report import SIGNATURE, Examined, can_show, render_report

_NOT_REPEATED = ("report", "evidence", "json", "quiet", "threads")
_PROPOSED_BUNDLE = "evidence.zip"


class Documents:
    """Making one checks that its files can be saved, before the search has taken any time."""

    def __init__(self, src: str, options: Options) -> None:
        self._options, self._report = options, options["report"]
        self._evidence: str | None = options.get("evidence")
        self._reading = read_options(options["threads"], None, csv_of(options))
        paths = {"File": src, "Plan": options["plan"], "Original": options["original"]}
        inputs = {label: locate(path) for label, path in paths.items() if path is not None}
        self._files = {
            label: HashedFiles(location, self._reading)
            for label, location in inputs.items()
            if label != "Plan" or can_be_hashed(location)
        }
        if self._report is not None:
            check_document(locate(self._report), SIGNATURE)
        if self._evidence is not None:
            (target,) = destinations(self._evidence, ["recipient"], None)
            check_bundle_path(target)
            report = None if self._report is None else locate(self._report)
            if report and resolved_path(report) == resolved_path(target):
                raise TabwmError("--report and --evidence each need a file of their own")
            for written in filter(None, (target, report)):
                if path_below(written, inputs["File"]) is not None:
                    raise TabwmError(
                        f"{written.shown} would change the leak's hash; write it elsewhere"
                    )

    def _examined(self, reading: ReadOptions) -> Examined:
        return Examined(
            digests={label: files.by_file for label, files in self._files.items()},
            extent=extent_of(self._files["File"].location, reading),
            alpha=self._options["alpha"],
            fingerprints=[key.fingerprint for key in owners_keys(self._options)],
            recipient=self._options.get("recipient"),
        )

    def save_for_detection(self, result: Detection, plan: Plan | None) -> None:
        command = current_command(_NOT_REPEATED, can_show=can_show)
        examined = self._examined(self._reading.for_plans([plan] if plan else []))
        page = render_report([result], result.warnings, examined, command)
        save_document(self._report, page, replaces=SIGNATURE)

    def _check_command(self, bundle: str, accusation: Accusation) -> str:
        words = [
            "tabwm",
            "check",
            as_argument(bundle),
            as_argument(self._files["File"].location.shown),
        ]
        if "Original" in self._files and not accusation.mark_id:
            words += ["--original", self._files["Original"].location.shown]
        return " ".join(quoted(word, can_show) for word in words)

    def save_for_trace(
        self, trace: TraceDetails, notes: Sequence[str]
    ) -> tuple[list[str], list[str]]:
        """Returns the paths of the bundles that were written, and the warnings about them."""
        if trace.leak:  # It may have been hashed already.
            self._files["File"] = trace.leak
        examined = self._examined(trace.reading)
        examined = examined._replace(recipients=trace.recipient_count, ledger=trace.ledger)
        bundles, warnings = self._save_bundles(trace, examined)
        if self._report is not None:
            page = render_report(trace.accused, notes, examined, *self._commands(trace, bundles))
            save_document(self._report, page, replaces=SIGNATURE)
        return list(bundles), warnings

    def _commands(
        self, trace: TraceDetails, bundles: dict[str, Accusation]
    ) -> tuple[str | None, list[str]]:
        """What the owner must still run to repeat a trace, and what anyone can run after that."""
        if bundles:
            return None, [self._check_command(path, each) for path, each in bundles.items()]
        own = current_command(_NOT_REPEATED, can_show=can_show)
        if not trace.accused:
            return own, []
        check = self._check_command(_PROPOSED_BUNDLE, trace.accused[0])
        return f"{own} --evidence {_PROPOSED_BUNDLE}", [check]

    def _save_bundles(
        self, trace: TraceDetails, examined: Examined
    ) -> tuple[dict[str, Accusation], list[str]]:
        if self._evidence is None:
            return {}, []
        if not trace.accused:
            return {}, ["no bundle was written, since no recipient is named"]
        # One name may be found under two keys. Its bundle is for the stronger.
        by_name: dict[str, Accusation] = {}
        for accusation in trace.accused:
            by_name.setdefault(accusation.recipient, accusation)
        names, warnings = list(by_name), []
        if names[1:] and PLACEHOLDER not in self._evidence:
            warnings.append(
                f"a bundle is for one recipient, and this one is for {names[0]!r}; to get one for"
                f" {listed(names[1:], 3)} too, put {PLACEHOLDER} in its path"
            )
            names = names[:1]
        bundles = {}
        for name, target in zip(names, destinations(self._evidence, names, None), strict=True):
            accusation, notes = by_name[name], list(map(str, trace.general_notes))
            command = self._check_command(posixpath.basename(target.path), accusation)
            page = render_report([accusation], notes, examined, None, [command])
            disclosure = Disclosure(trace, accusation, self._files.get("Original"))
            disclosure.save(target, page.encode())
            bundles[target.shown] = accusation
            warnings += disclosure.warnings(target.shown)
        return bundles, warnings
