"""The last stage of a search: which of a leak's parts it takes, and what "not found" then means."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from tabwm_fast.errors import TabwmError, listed
from tabwm_fast.model.csv_options import CsvOptions, as_reading
from tabwm_fast.model.source import Source
from tabwm_fast.pipeline.listing import encoded_part_in
from tabwm_fast.schemes.base import scheme_of
from tabwm_fast.schemes.plan import Plan
from tabwm_fast.search.loose.sources import (
    FEW_TABLES,
    MOST_SOURCES,
    LooseSource,
    sampleable,
    samples_of,
    whole_text,
)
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


def _is_no_table(texts: Sequence[LooseText]) -> str:
    names = [text.name for text in texts if text.name]
    return f"the text {f'of {listed(names, 3)} ' if names else ''}is not laid out as a table"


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
                self._samples += samples_of(name, table, self._csv, len(self._samples) < FEW_TABLES)

    @contextmanager
    def sampling(self, place: Place, table: Source) -> Iterator[None]:
        """Around a table's own search: keep what this stage needs of it, should that fail."""
        kept = sampleable(table) if table.one_pass and self._takes_tables else table
        yield
        if not place.is_among_texts:
            self._places.add_texts_of(place, partly_read := table.partly_read())
            if place.files[1:] or not partly_read:
                self._sample(place.name, kept)

    def run(self, has_tables: bool) -> list[str]:
        """Returns the names of what was searched."""
        results, places = self._results, self._places
        if results.test != "exact":
            self._refuse_for_chi2(has_tables)
            return []
        if self._request.quick and results.has_found:
            return []
        if_empty = places.nothing_to_search()
        for name, table in places.text_tables.items():
            self._sample(name, table)
        takes_tables = self._takes_tables and not results.has_found
        texts = [text for text in places.texts if takes_tables or not text.is_a_table]
        samples = self._samples if takes_tables else []
        counts, numbers = self._search(texts, samples) if texts or samples else ({}, 0)
        if not results.has_found:
            self._say_what_needs_a_table(counts)
            if not (has_tables or numbers >= _FEWEST_NUMBERS or results.errors):
                raise if_empty
        places.withdraw({text.problem for text in counts})
        places.passed_over += [t.name for t in counts if t.problem and counts[t] < _FEWEST_NUMBERS]
        return [each.name for each in texts] + [each.name for each in samples]

    def _refuse_for_chi2(self, has_tables: bool) -> None:
        places = self._places
        if not has_tables:
            raise places.nothing_to_search()
        if any(place.is_doubtful for place in places.found):
            self._results.errors.append(
                "the chi2 test needs a table, and this text is not laid out as one; use the exact"
                " test"
            )

    def _search(
        self, texts: Sequence[LooseText], samples: Sequence[LooseSource]
    ) -> tuple[dict[LooseText, int], int]:
        """Returns the count of numbers in each text that is no table, and that in all the text."""
        from tabwm_fast.search.loose.testing import LooseTester  # Most runs never get here.

        results, places, request = self._results, self._places, self._request
        keys, sources = request.allow_for_keys or len(results.keys), len(texts) + len(samples)
        tester, counts = LooseTester(results, request.plans, keys, sources, request.share), {}
        of_tables = list(samples)
        for text in texts:
            source = whole_text(text.name, text.location, places.job, self._csv)
            if text.is_a_table:
                of_tables.append(source)
                continue
            with places.recording_errors(text.name):
                counts[text] = (scanned := tester.add(source, places.job)).numbers
                if reason := encoded_part_in(b"\n".join(each.after for each in scanned.glimpses)):
                    places.unsearched.append(f"{text.location.shown} may hold a table: {reason}")
        with results.silent_unless_found():
            for source in of_tables:
                with suppress(TabwmError):  # The table's own reader has said what is wrong.
                    tester.add(source, places.job)
            tester.search_the_pool()
        return counts, tester.numbers

    def _say_what_needs_a_table(self, counts: dict[LooseText, int]) -> None:
        results, request = self._results, self._request
        with_numbers = [text for text in counts if counts[text] >= _FEWEST_NUMBERS]
        # Rows of text alone may be marked too, but a note beside a table has none.
        notes = set(self._places.passed_over) - {""}
        with_rows = [t for t in counts if counts[t] >= _FEWEST_NUMBERS or t.problem not in notes]
        if with_rows and any(scheme_of(plan).works_on_rows for plan in request.plans):
            results.errors.append(
                "the mark was not found, but a mark by rows needs its rows, and"
                f" {_is_no_table(with_rows)}; {_LOAD_IT}"
            )
        elif with_numbers and request.is_extended:
            results.errors.append(
                "the mark was not found, but --original and --rescaled need columns, and"
                f" {_is_no_table(with_numbers)}; {_LOAD_IT}"
            )
        elif with_numbers:
            results.has_loose_text = True
            results.hints.append(
                f"{_is_no_table(with_numbers)}, so all its numbers were tested together. That can"
                " miss a mark in a few hundred rows, or in a few rows among many. To be sure,"
                f" {_LOAD_IT}; or if it is CSV, give --delimiter and --header-row"
            )
