"""What a search from Python keeps, so that its result can write a report later."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from tabwm_fast.engines import Engine, InMemoryTable
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import FileVersions, Job
from tabwm_fast.model.csv_options import stated_options
from tabwm_fast.model.key import Key
from tabwm_fast.model.source import top_level_names
from tabwm_fast.pipeline.ledger.writing import RecordedPlan
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.search.hashing import HashedFiles
from tabwm_fast.search.results import Detection
from tabwm_fast.search.runner import SearchOptions
from tabwm_fast.search.tables import Extent, ReadOptions, extent_of
from tabwm_fast.search.tracing import Trace
from tabwm_fast.shell import quoted
from tabwm_fast.storage.location import Location, PathOrUri
from tabwm_fast.storage.output import save_document


def _file_or_extent(table: Any) -> Location | Extent:
    """A table in memory is only described, so that a result does not keep it alive."""
    if isinstance(table, Location):
        return table
    if not isinstance(table, Engine):  # A tally, or an original.
        return Extent(tables=0, rows=0, columns=[], texts=0)
    names = top_level_names(table.columns)
    return Extent(1, table.length if isinstance(table, InMemoryTable) else None, names, 0)


class FinishedSearch(NamedTuple):
    """It holds no key and no table."""

    # By their labels on the page.
    inputs: dict[str, Location | Extent]
    plan: Plan | None
    options: SearchOptions
    reading: ReadOptions
    fingerprints: list[str]
    ledgers: Sequence[Location]

    @classmethod
    def of(
        cls,
        source: Any,
        keys: Sequence[Key],
        plan: Plan | None,
        options: SearchOptions,
        reading: ReadOptions,
        ledgers: Sequence[Location] = (),
    ) -> "FinishedSearch":
        inputs = {"File": _file_or_extent(source)}
        if options.original is not None:
            inputs["Original"] = _file_or_extent(options.original)
        # A new job lets go of the search's buffers. With the same versions, a file that has
        # changed since the search is an error, and is not hashed in place of the searched one.
        versions = FileVersions(first_seen=reading.job.versions.first_seen)
        reading = reading._replace(job=Job(reading.job.threads, versions=versions))
        options = options._replace(original=None)
        return cls(inputs, plan, options, reading, [key.fingerprint for key in keys], ledgers)

    def _options_of_command(self, result: Detection | Trace) -> Iterator[str]:
        for _ in self.fingerprints:
            yield from ("--key", "KEYFILE")
        for ledger in self.ledgers:
            yield from ("--ledger", ledger.shown)
        if isinstance(result, Trace) and not self.ledgers:
            yield from ("--recipients", "NAMES")
        if self.plan:
            yield from ("--plan", "PLAN")
        if isinstance(original := self.inputs.get("Original"), Location):
            yield from ("--original", original.shown)
        for name in self.options.on:
            yield from ("--on", name)
        for name, value in stated_options(self.reading.csv).items():
            yield from (f"--{name.replace('_', '-')}", str(value))
        if self.options.rescaled:
            yield "--rescaled"
        if self.options.quick:
            yield "--quick"
        if isinstance(result, Detection):
            yield from ("--test", result.test)
        yield from ("--alpha", str(result.alpha))

    def _require_every_file(
        self, inputs: Iterable[Location], digests: dict[str, dict[str, str]]
    ) -> None:
        """A file that has left a folder since the search may be the one that held the mark."""
        hashed = {shown for by_file in digests.values() for shown in by_file}
        for folder in inputs:
            for shown, path in list(self.reading.job.versions.first_seen):
                if shown not in hashed and path.startswith(f"{folder.path}/"):
                    file = folder._replace(path=path, shown=shown)
                    if not file.info().is_file:
                        raise TabwmError(f"{shown} was removed after the search; search again")

    def save_report(self, result: Detection | Trace, path: PathOrUri) -> None:
        from tabwm_fast.summaries.html_report import SIGNATURE, Examined, can_show, render_report

        table = self.inputs["File"]
        files = {label: each for label, each in self.inputs.items() if isinstance(each, Location)}
        digests = {label: HashedFiles(file, self.reading).by_file for label, file in files.items()}
        self._require_every_file(files.values(), digests)
        if self.plan:
            digests["Plan"] = {"The plan, as it is saved": RecordedPlan(self.plan).sha256}
        examined = Examined(
            digests,
            extent_of(table, self.reading) if isinstance(table, Location) else table,
            result.alpha,
            self.fingerprints,
            in_memory=[label for label in self.inputs if label not in files],
        )
        if isinstance(result, Trace):
            details = result._details
            examined = examined._replace(recipients=details.recipient_count, ledger=details.ledger)
        command = None
        if not examined.in_memory:
            verb = "trace" if isinstance(result, Trace) else "detect"
            words = ["tabwm", verb, *self._options_of_command(result), "--", files["File"].shown]
            command = " ".join(quoted(word, can_show) for word in words)
        results = result if isinstance(result, Trace) else [result]
        page = render_report(results, result.warnings, examined, command)
        save_document(path, page, replaces=SIGNATURE)
