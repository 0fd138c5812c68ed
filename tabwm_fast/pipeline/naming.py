"""Where each recipient's copy goes."""

import hashlib
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from tabwm_fast.errors import TabwmError
from tabwm_fast.formats.compression import compression_named
from tabwm_fast.formats.opening import OTHER_SUFFIXES, SUFFIXES, suffix_of
from tabwm_fast.model.key import PLACEHOLDER
from tabwm_fast.storage.location import Location, PathOrUri, locate
from tabwm_fast.storage.uri import parse_uri

# Engines pass over a name that starts with . or _, and commands take a - for an option.
_PLAIN = re.compile(r"[^\W_](?:[\w-]|\.(?=\w))*")
_WINDOWS_DEVICE = re.compile(r"(?i)(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|$)")
_MOST_BYTES, _SHORT_HASH = 80, 8


def _storable(text: str) -> str:
    """Without the letters that this system's file names cannot hold."""
    return text.encode(encoding := sys.getfilesystemencoding(), "ignore").decode(encoding)


def _is_plain(name: str) -> bool:
    """One that ends like a file's name could change the copy's format."""
    names_a_format = compression_named(name) or suffix_of(name) in (*SUFFIXES, *OTHER_SUFFIXES)
    is_safe = _PLAIN.fullmatch(name) and not (_WINDOWS_DEVICE.match(name) or names_a_format)
    return bool(is_safe and _storable(name) == name and len(name.encode()) <= _MOST_BYTES)


def _tagged(name: str, digits: int) -> str:
    """No plain name holds a tilde."""
    words = "_".join(re.findall(r"[^\W_]+", _storable(name)))
    words = words.encode()[:_MOST_BYTES].decode(errors="ignore")
    digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()
    return f"{words or 'recipient'}~{digest[:digits]}"


def _as_compared(stem: str) -> str:
    """As the most lenient file systems tell names apart."""
    return unicodedata.normalize("NFKD", stem.upper().casefold())


def stems_of(names: Sequence[str]) -> list[str]:
    """For distinct names. A stem depends on the others only if it would meet one of them."""
    stems = [name if _is_plain(name) else _tagged(name, _SHORT_HASH) for name in names]
    for digits in (_SHORT_HASH, 40):
        uses = Counter(map(_as_compared, stems))
        stems = [
            stem if uses[_as_compared(stem)] == 1 else _tagged(name, digits)
            for name, stem in zip(names, stems, strict=True)
        ]
    return stems


def destinations(template: PathOrUri, names: Sequence[str], filesystem: Any) -> list[Location]:
    stems, uri = stems_of(names), parse_uri(template) if isinstance(template, str) else None
    if uri and PLACEHOLDER in uri.host:  # Each bucket may lie in a region of its own.
        return [locate(str(template).replace(PLACEHOLDER, stem), filesystem) for stem in stems]
    own = locate(template, filesystem)
    if PLACEHOLDER not in own.path and len(names) > 1:
        raise TabwmError(
            f"each recipient needs a destination of their own; put {PLACEHOLDER} in it, as in"
            f" 'out/{PLACEHOLDER}.parquet'"
        )
    shown = own.shown.replace(quote(PLACEHOLDER), PLACEHOLDER)
    return [
        own._replace(
            path=own.path.replace(PLACEHOLDER, stem), shown=shown.replace(PLACEHOLDER, stem)
        )
        for stem in stems
    ]
