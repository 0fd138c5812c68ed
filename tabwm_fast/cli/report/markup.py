"""Users' text, made safe for the page."""

import unicodedata
from html import escape

from tabwm_fast.errors import printable

_DIRECTION_CONTROLS = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")


def text(content: str) -> str:
    return escape(printable(content))


def can_show(character: str) -> bool:
    """Whether a command on the page may hold it as it is. Some would reorder the text."""
    is_control = unicodedata.category(character) in ("Cc", "Cs") and character not in "\t\n"
    return not is_control and unicodedata.bidirectional(character) not in _DIRECTION_CONTROLS


def command(content: str) -> str:
    return escape("".join(c if can_show(c) else printable(c) for c in content))


def name(content: str) -> str:
    """Its direction of writing stays its own."""
    return f"<bdi>{text(content)}</bdi>"


def hashed(label: str, digest: str) -> str:
    """`label` is markup already."""
    return f"<div class=item>{label}<code>{text(digest)}</code></div>"
