"""Fuzz one of our parsers with atheris: python scripts/fuzz.py TARGET [SECONDS]

The kernels run compiled, with bounds checks. An input that fails is saved under
tests/fuzz_findings, where the tests replay it.
"""

import argparse
import hashlib
import os
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WORK = ROOT / "build" / "fuzz"
# Numba's cache does not tell checked kernels from unchecked ones.
os.environ |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(WORK / "kernels")}
sys.path.insert(0, str(ROOT))

import atheris  # noqa: E402


def mutator_of_parquet(part):
    """Mutate the footer alone, or the pages alone, so that the rest stays readable."""

    def mutate(content, max_size, seed):
        split = max(4, len(content) - 8 - int.from_bytes(content[-8:-4], "little"))
        pages, footer = content[4:split], content[split:-8]
        if part == "footer":
            footer = atheris.Mutate(footer, len(footer) + 64)
        else:
            start = seed % max(len(pages), 1)
            old = pages[start : start + 24]
            new = atheris.Mutate(old, max(len(old), 1)).ljust(len(old), b"\0")
            pages = pages[:start] + new + pages[start + len(old) :]
        return (b"PAR1" + pages + footer + len(footer).to_bytes(4, "little") + b"PAR1")[:max_size]

    return mutate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "target",
        choices=["footer", "pages", "csv", "leak", "loose", "plan", "ledger", "bundle", "key"],
    )
    parser.add_argument("seconds", type=int, nargs="?", default=600)
    name, seconds = vars(parser.parse_args()).values()
    with atheris.instrument_imports(include=["tabwm_fast"]):
        import tabwm_fast.search.runner  # noqa: F401
        from tests.fuzzing import TARGETS
    warnings.simplefilter("ignore")
    attempt, seeds = TARGETS[name]
    corpus, findings = WORK / name, ROOT / "tests" / "fuzz_findings"
    for place in (corpus, findings):
        place.mkdir(parents=True, exist_ok=True)
    folder, places = Path(tempfile.mkdtemp(prefix="tabwm-fuzz-")), set()
    for number, seed in enumerate(seeds(folder)):
        (corpus / f"seed-{number}").write_bytes(seed)
        attempt(seed, folder)

    def run(content):
        """Goes on after a failure, and keeps one input for each place that fails."""
        try:
            attempt(content, folder)
        except Exception as error:
            place = type(error), traceback.extract_tb(error.__traceback__)[-1][:2]
            if place not in places:
                places.add(place)
                path = findings / f"{name}-{hashlib.sha256(content).hexdigest()[:12]}"
                path.write_bytes(content)
                print(f"FINDING {path.name}: {traceback.format_exc()}", flush=True)

    # Under atheris the process grows by about 75 kB an input; replayed without it, it does not.
    flags = [f"-max_total_time={seconds}", "-max_len=16384", "-timeout=20", "-rss_limit_mb=10000"]
    flags += [f"-artifact_prefix={findings}/{name}-", str(corpus)]
    mutator = {"custom_mutator": mutator_of_parquet(name)} if name in ("footer", "pages") else {}
    atheris.Setup([sys.argv[0], *flags], run, **mutator)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
