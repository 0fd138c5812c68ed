"""Commands that are printed for a user to paste: for a POSIX shell, or for Windows' shells."""

import codecs
import os
import re
import shlex
from collections.abc import Callable, Iterable

from tabwm_fast.errors import printable

_IS_WINDOWS = os.name == "nt"
_PLAIN_ON_WINDOWS = re.compile(r"[\w./\\:=+-]+", re.ASCII)
# Inside double quotes PowerShell acts on the first two, and ends the text at a curly quote.
_POWERSHELL_ACTS_ON = "$`\u201c\u201d\u201e"
_CMD_ACTS_ON = "%!"
_ESCAPE = re.compile(r"\\(?:[tnr]|x[0-9a-f]{2}|u[0-9a-f]{4}|U00(?:0[0-9a-f]|10)[0-9a-f]{4})")


def _quoted_for_windows(word: str) -> str:
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    if any(character in word for character in _POWERSHELL_ACTS_ON):
        return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"
    # Backslashes count double just before a quote.
    word = re.sub(r'\\+(?="|$)', r"\g<0>\g<0>", word)
    return '"' + word.replace('"', '""') + '"'


def quoted(word: str, can_show: Callable[[str], bool] = str.isprintable) -> str:
    """One argument. A character that cannot be shown is spelled as bash and zsh read it."""
    if _IS_WINDOWS:
        return _quoted_for_windows(word)
    if all(map(can_show, word)):
        return shlex.quote(word)

    def spelled(character: str) -> str:
        if can_show(character) and character not in "\\'":
            return character
        return "".join(f"\\x{byte:02x}" for byte in character.encode(errors="surrogateescape"))

    return "$'" + "".join(map(spelled, word)) + "'"


def quoted_names(word: str) -> str:
    """An argument that names columns. Its escapes are read by `unescaped`, so any shell will do."""
    word = printable(word)
    if _IS_WINDOWS:
        for character in _POWERSHELL_ACTS_ON + _CMD_ACTS_ON:
            word = word.replace(character, f"\\u{ord(character):04x}")
    return quoted(word)


def selection_text(options: Iterable[str]) -> str:
    """Options that choose columns, as they are typed."""
    return " ".join(map(quoted_names, options))


def unescaped(name: str) -> str:
    """A column's name, from its spelling in a message or on a console that lacks its letters."""
    return _ESCAPE.sub(lambda escape: codecs.decode(escape[0], "unicode_escape"), name)
