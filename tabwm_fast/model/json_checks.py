"""Checks of the values in parsed JSON, for plans, ledgers and bundles."""

import sys
from collections.abc import Callable
from typing import Any

Check = Callable[[Any], bool]


def is_text(value: Any) -> bool:
    """Text that is not blank."""
    return isinstance(value, str) and bool(value.strip())


def is_number(value: Any) -> bool:
    """A finite number. True and false are none, though Python takes them for integers."""
    return type(value) in (int, float) and abs(value) <= sys.float_info.max


def whole_between(least: int, most: float) -> Check:
    return lambda value: type(value) is int and least <= value <= most


def list_of(kind: type) -> Check:
    return lambda value: isinstance(value, list) and all(isinstance(v, kind) for v in value)
