"""The public functions. Each module loads on first use, so marking does not wait for the search."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tabwm_fast.api.auditing import stress, verify
    from tabwm_fast.api.ledger import Ledger
    from tabwm_fast.api.marking import embed, embed_file, fit, release
    from tabwm_fast.api.searching import detect, tally, trace

__all__ = [
    "Ledger",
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
_NAMES_IN = {
    "auditing": ("stress", "verify"),
    "ledger": ("Ledger",),
    "marking": ("embed", "embed_file", "fit", "release"),
    "searching": ("detect", "tally", "trace"),
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_IN.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
