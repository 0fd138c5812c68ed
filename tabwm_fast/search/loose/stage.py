"""The last stage of a search: which of a leak's parts it takes, and what "not found" then means."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import NamedTuple

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.csv_options import CsvOptions, as_reading
from tabwm_fast.model.source import Source
from tabwm_fast.schemes.base import scheme_of
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.search.loose.sources import LooseSource, samples_of, whole_text
from tabwm_fast.search.loose.testing import MOST_SOURCES, LooseTester
from tabwm_fast.search.places import FoundPlaces, LooseText, Place
from tabwm_fast.search.results import ResultCombiner
from tabwm_fast.storage.location import explain_errors

# Text with fewer numbers is a note. It could give no proof.
_FEWEST_NUMBERS = 25
_LOAD_IT = "load the data into a table first, and search that"


class LooseRequest(NamedTuple):
    plans: Sequence[Plan]
    # As in `SearchRequest`.
    allow_for_keys: int | None
    share: float
    quick: bool
    # Whether the original or rescaling was asked for.
    is_extended: bool


def _called(texts: Sequence[LooseText]) -> str:
    names = [text.name for text in texts if text.name]
    return f"the text of {listed(names, 3)}" if names else "the text"


class LooseStage:
    def __init__(
        self, results: ResultCombiner, places: FoundPlaces, csv: CsvOptions, request: LooseRequest
    ) -> None:
        self._results, self._places, self._request = results, places, request
        self._csv = as_reading(csv, on_cut_short=places.cut_short.add)
        self._samples: list[LooseSource] = []
        # Whether tables are searched again. A mark by rows would not show in their loose numbers.
        self._takes_tables = results.test == "exact" and not results.seeks_rows

    def _sample(self, name: str, table: Source) -> None:
        is_needed = self._takes_tables and not self._results.has_found
        if is_needed and len(self._samples) < MOST_SOURCES:
            # What cannot be read is for the table's own search to say.
            with suppress(TabwmError), explain_errors("cannot take a sample"):
                self._samples += samples_of(name, table, self._csv)

    @contextmanager
    def sampling(self, place: Place, table: Source) -> Iterator[None]:
        """Around a table's own search: keep what this stage needs of it, should that fail."""
        if table.one_pass and not place.is_among_texts:
            self._sample(place.name, table)
        yield
        if place.is_among_texts:
            return
        partly_read = table.partly_read()
        for file in partly_read:
            name = next((e.name for e in place.files[1:] if e.location == file), place.name)
            self._places.texts.append(LooseText(name, file, is_a_table=True))
        if not table.one_pass and (len(place.files) > 1 or not partly_read):
            self._sample(place.name, table)

    def run(self, has_tables: bool) -> list[str]:
        """Returns the names of what was searched."""
        results, places = self._results, self._places
        if_empty = places.nothing_to_search()
        for name, table in places.text_tables.items():
            self._sample(name, table)
        takes_tables = self._takes_tables and not results.has_found
        texts = [text for text in places.texts if takes_tables or not text.is_a_table]
        if results.test != "exact" or (self._request.quick and results.has_found):
            texts = []
        samples = self._samples if takes_tables else []
        counts, numbers = self._search(texts, samples) if texts or samples else ({}, 0)
        if not results.has_found:
            self._explain(counts)
            if not (has_tables or numbers >= _FEWEST_NUMBERS or results.errors):
                raise if_empty
        places.withdraw({text.problem for text in counts})
        places.passed_over += [
            text.name for text, count in counts.items() if text.problem and count < _FEWEST_NUMBERS
        ]
        return [*(text.name for text in texts), *(sample.name for sample in samples)]

    def _search(
        self, texts: Sequence[LooseText], samples: Sequence[LooseSource]
    ) -> tuple[dict[LooseText, int], int]:
        """Returns the count of numbers in each text that is no table, and that in everything."""
        results, job, request = self._results, self._places.job, self._request
        keys, sources = request.allow_for_keys or len(results.keys), len(texts) + len(samples)
        tester, counts = LooseTester(results, request.plans, keys, sources, request.share), {}
        for text in texts:
            silence = results.silent_unless_found() if text.is_a_table else nullcontext()
            # A table's own reader has said what is wrong with its text.
            errors = (
                suppress(TabwmError)
                if text.is_a_table
                else self._places.recording_errors(text.name)
            )
            with silence, errors:
                count = tester.add(whole_text(text.name, text.location, job, self._csv), job)
                if not text.is_a_table:
                    counts[text] = count
        with results.silent_unless_found():
            for sample in samples:
                with suppress(TabwmError):
                    tester.add(sample, job)
            tester.search_the_pool()
        return counts, tester.numbers

    def _explain(self, counts: dict[LooseText, int]) -> None:
        """Say what the search of text that is no table could not do."""
        results, places, request = self._results, self._places, self._request
        if results.test != "exact":
            if texts := [
                t for t in places.texts if t.problem not in places.passed_over and not t.is_a_table
            ]:
                results.errors.append(
                    f"the chi2 test needs a table; for {_called(texts)}, use the exact test"
                )
            return
        with_numbers = [text for text, count in counts.items() if count >= _FEWEST_NUMBERS]
        notes = {text.problem for text in counts if text.name} & set(places.passed_over)
        with_rows = [text for text in counts if text in with_numbers or text.problem not in notes]
        if with_rows and any(scheme_of(plan).works_on_rows for plan in request.plans):
            results.errors.append(
                "the mark was not found, but a mark by rows needs its rows, and"
                f" {_called(with_rows)} is not laid out as a table; {_LOAD_IT}"
            )
        elif with_numbers and request.is_extended:
            results.errors.append(
                "the mark was not found, but --original and --rescaled need columns, and"
                f" {_called(with_numbers)} is not laid out as a table; {_LOAD_IT}"
            )
        elif with_numbers:
            results.hints.append(
                f"{_called(with_numbers)} is not laid out as a table, so its numbers were tested"
                " together, whatever their places. That can miss a mark in a few hundred rows, or in"
                f" a few rows among many; to be sure, {_LOAD_IT}"
            )
