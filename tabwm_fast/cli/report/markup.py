"""Users' text, made safe for the page."""

from html import escape

from tabwm_fast.errors import printable


def text(content: str) -> str:
    return escape(printable(content))


def name(content: str) -> str:
    """Its direction of writing stays its own."""
    return f"<bdi>{text(content)}</bdi>"


def hashed(label: str, digest: str) -> str:
    """`label` is markup already."""
    return f"<div class=item>{label}<code>{text(digest)}</code></div>"
