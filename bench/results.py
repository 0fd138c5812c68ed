"""The medians and other figures that a run of pytest-benchmark saved."""

from bench import data
from tabwm_fast.speed.timing import EMBED


class Results:
    def __init__(self, saved):
        self.machine = saved["machine_info"]
        self._runs = {run["name"].removeprefix("test_"): run for run in saved["benchmarks"]}

    def _run(self, test, case):
        return self._runs.get(f"{test}[{'-'.join(case)}]" if case else test)

    def __call__(self, test, *case):
        """The median in seconds, or None for a case that is not run."""
        return (run := self._run(test, case)) and run["stats"]["median"]

    def extra(self, test, *case):
        (value,) = self._run(test, case)["extra_info"].values()
        return value

    def per_value(self, test, *case):
        return self(test, *case) / self.extra(test, *case)

    def growth(self, workload):
        """The marked file's size over its source's."""
        return self.extra("file", workload, EMBED) / data.workload(workload).stat().st_size
