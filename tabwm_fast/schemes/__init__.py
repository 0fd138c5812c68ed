"""The ways of marking a table. Nothing outside this package compares a scheme's name.

`base.py` says what a scheme must offer. Each family of schemes is a package, and is listed here.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING

from tabwm_fast.errors import TabwmError, listed

if TYPE_CHECKING:
    from tabwm_fast.schemes.base import Scheme

DEFAULT_SCHEME, ROWS_SCHEME = "ladder", "rows"
DEFAULT_RATE = 0.01
# Each name, and the module whose `SCHEME` implements it. The module loads on first use.
SCHEMES = dict.fromkeys(("ladder", "paper", "paper-raw"), f"{__name__}.bins")
SCHEMES[ROWS_SCHEME] = f"{__name__}.rows"


def scheme_named(name: object) -> "Scheme":
    if not isinstance(name, str) or name not in SCHEMES:
        raise TabwmError(f"the scheme must be one of {listed(SCHEMES)}, not {name!r}")
    scheme: Scheme = import_module(SCHEMES[name]).SCHEME
    return scheme


def unusual_scheme(name: str) -> str:
    """The end of a sentence that names a scheme. A user of the default need not know its name."""
    return "" if name == DEFAULT_SCHEME else f", under the {name} scheme"


def any_works_on_rows(schemes: str | Mapping[str, str]) -> bool:
    """For `fit`'s argument: one name, or one for each of several tables."""
    names = [schemes] if isinstance(schemes, str) else schemes.values()
    return any(scheme_named(name).works_on_rows for name in names)
