"""An invisible, keyed, statistically provable watermark for tables.

The names here, and `tabwm_fast.bounds`, are the public interface. Each loads on first use, so that
`tabwm --help` does not wait for Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tabwm_fast.old_pickles import forward_moved_modules

if TYPE_CHECKING:
    from tabwm_fast.api import Ledger, detect, embed, embed_file, fit, release, tally, trace
    from tabwm_fast.errors import TabwmError, TabwmWarning
    from tabwm_fast.model.csv_options import CsvOptions
    from tabwm_fast.model.key import Key
    from tabwm_fast.model.tally import Tally
    from tabwm_fast.schemes.marker import Marker
    from tabwm_fast.schemes.plan import Plan

__version__ = "0.1.0"
__all__ = [
    "CsvOptions",
    "Key",
    "Ledger",
    "Marker",
    "Plan",
    "TabwmError",
    "TabwmWarning",
    "Tally",
    "detect",
    "embed",
    "embed_file",
    "fit",
    "release",
    "tally",
    "trace",
]
_HOMES = {
    "CsvOptions": "model.csv_options",
    "Key": "model.key",
    "Marker": "schemes.marker",
    "Plan": "schemes.plan",
    "TabwmError": "errors",
    "TabwmWarning": "errors",
    "Tally": "model.tally",
}
forward_moved_modules()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
