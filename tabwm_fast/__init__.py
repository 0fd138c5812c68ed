"""An invisible, keyed, statistically provable watermark for tables.

The names here, and `tabwm_fast.bounds`, are the public interface. Each loads on first use, so that
`tabwm --help` does not wait for Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tabwm_fast.old_pickles import forward_moved_modules
from tabwm_fast.version import __version__ as __version__

if TYPE_CHECKING:
    from tabwm_fast.api import (
        Ledger,
        detect,
        embed,
        embed_file,
        fit,
        release,
        stress,
        tally,
        trace,
        verify,
    )
    from tabwm_fast.audit.stress import StressResult
    from tabwm_fast.audit.verify import Verification
    from tabwm_fast.errors import TabwmError, TabwmWarning
    from tabwm_fast.model.csv_options import CsvOptions
    from tabwm_fast.model.key import Key
    from tabwm_fast.model.tally import Tally
    from tabwm_fast.pipeline.ledger.lines import LedgerEntry
    from tabwm_fast.schemes.marker import Marker
    from tabwm_fast.schemes.plan import Plan
    from tabwm_fast.schemes.report import Report
    from tabwm_fast.search.results import Accusation, Detection
    from tabwm_fast.search.tracing import Trace

__all__ = [
    "Accusation",
    "CsvOptions",
    "Detection",
    "Key",
    "Ledger",
    "LedgerEntry",
    "Marker",
    "Plan",
    "Report",
    "StressResult",
    "TabwmError",
    "TabwmWarning",
    "Tally",
    "Trace",
    "Verification",
    "detect",
    "embed",
    "embed_file",
    "fit",
    "release",
    "stress",
    "tally",
    "trace",
    "verify",
]
# Any other name is in `api`.
_HOMES = {
    "Accusation": "search.results",
    "CsvOptions": "model.csv_options",
    "Detection": "search.results",
    "Key": "model.key",
    "LedgerEntry": "pipeline.ledger.lines",
    "Marker": "schemes.marker",
    "Plan": "schemes.plan",
    "Report": "schemes.report",
    "StressResult": "audit.stress",
    "TabwmError": "errors",
    "TabwmWarning": "errors",
    "Tally": "model.tally",
    "Trace": "search.tracing",
    "Verification": "audit.verify",
}
forward_moved_modules()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
