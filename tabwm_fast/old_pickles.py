"""Lets pickles from earlier releases find the classes that have moved or been renamed since.

A pickle names each class by its module, and looks for that module in `sys.modules`.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any

# The modules that pickles may name, with their parent packages, which Python imports first.
_REMOVED_MODULES = """
    arrow.marker detection detection.evidence formats.csv_options formats.foreign
    formats.foreign.limits formats.text.options marking marking.report marking.rules method
    method.evidence method.grid method.key method.plan method.report method.rules method.tally
    model.ledger model.plan
"""
# Each module of today, with the classes that came to it from those.
_HOMES = {
    "model.csv_options": ["CsvOptions"],
    "formats.readonly.limits": ["LimitError"],
    "model.grid": ["Grid"],
    "model.key": ["Key"],
    "model.tally": ["Lean", "Tally"],
    "pipeline.ledger.lines": ["Release"],
    "schemes.bins.marking": ["Rules"],
    "schemes.base": ["ColumnEvidence"],
    "schemes.marker": ["Marker"],
    "schemes.plan": ["Plan", "PlannedColumn", "SkippedColumn"],
    "schemes.report": ["ColumnReport", "Report"],
    "search.results": ["Accusation", "Detection"],
}


def _moved_class(name: str) -> Any:
    # Only these names, since tools that probe every loaded module must not make it import Numba.
    for home, classes in _HOMES.items():
        if name in classes:
            return getattr(import_module(f"{__package__}.{home}"), name)
    raise AttributeError(f"this module has moved, and has no attribute {name!r}")


def forward_moved_modules() -> None:
    for removed in _REMOVED_MODULES.split():
        stand_in = module_from_spec(ModuleSpec(f"{__package__}.{removed}", None, is_package=True))
        vars(stand_in)["__getattr__"] = _moved_class
        sys.modules[stand_in.__name__] = stand_in
