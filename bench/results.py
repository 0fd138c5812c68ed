"""The medians and other figures that a run of pytest-benchmark saved."""


class Results:
    """Each method gives None for a case that is not run."""

    def __init__(self, saved):
        self.machine = saved["machine_info"]
        self._runs = {
            (run["name"].removeprefix("test_").partition("[")[0], frozenset(self._case(run))): run
            for run in saved["benchmarks"]
        }

    @staticmethod
    def _case(run):
        return map(str, (run["params"] or {}).values())

    def __call__(self, test, *case):
        """The median in seconds."""
        return (run := self._runs.get((test, frozenset(case)))) and run["stats"]["median"]

    def extra(self, figure, test, *case):
        return (run := self._runs.get((test, frozenset(case)))) and run["extra_info"][figure]

    def ratio(self, test, *case):
        """Our median over that of the peer which ran by turns with us."""
        return (ours := self(test, *case)) and ours / self.extra("peer", test, *case)

    def per_value(self, test, *case):
        return self(test, *case) / self.extra("values", test, *case)
