"""Lets pickles from earlier releases find the classes that have moved since.

A pickle names each class by its module, and looks for that module in `sys.modules`.
"""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any

# A module as released, then where its classes are now, and which of them a pickle can hold.
_MOVED = {
    "arrow.marker": ("schemes.marker", "Marker"),
    "detection": ("schemes", ""),
    "detection.evidence": ("schemes.detector", "Accusation ColumnEvidence Detection"),
    "formats.foreign": ("formats.readonly", ""),
    "formats.foreign.limits": ("formats.readonly.limits", "LimitError"),
    "formats.text.options": ("formats.csv_options", "CsvOptions"),
    "marking": ("schemes", ""),
    "marking.report": ("schemes.report", "ColumnReport Report"),
    "marking.rules": ("schemes.bins.marking", "Rules"),
    "method": ("model", ""),  # Python imports a module's parent first.
    "method.evidence": ("schemes.detector", "Accusation ColumnEvidence Detection"),
    "method.grid": ("model.grid", "Grid"),
    "method.key": ("model.key", "Key"),
    "method.plan": ("schemes.plan", "Plan PlannedColumn SkippedColumn"),
    "method.report": ("schemes.report", "ColumnReport Report"),
    "method.rules": ("schemes.bins.marking", "Rules"),
    "method.tally": ("model.tally", "Lean Tally"),
    "model.ledger": ("pipeline.ledger", "Release"),
    "model.plan": ("schemes.plan", "Plan PlannedColumn SkippedColumn"),
}


def _moved_class(old: str, name: str) -> Any:
    home, classes = _MOVED[old]
    # Tools that probe every loaded module must not set off an import of Numba.
    if name not in classes.split():
        raise AttributeError(f"module '{__package__}.{old}' has no attribute {name!r}")
    return getattr(import_module(f"{__package__}.{home}"), name)


def forward_moved_modules() -> None:
    for old in _MOVED:
        stand_in = module_from_spec(ModuleSpec(f"{__package__}.{old}", None, is_package=True))
        vars(stand_in)["__getattr__"] = partial(_moved_class, old)
        sys.modules[stand_in.__name__] = stand_in
