"""The secret key, and everything that is derived from it."""

import hashlib
import hmac
import os
import re
import secrets
import unicodedata
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Self

from tabwm_fast.errors import ExistsError, TabwmError

KEY_BYTES = 32
SEED_BYTES = 8
# Stands for the recipient in the destination of a release.
PLACEHOLDER = "{recipient}"
_LINE = re.compile(r"tabwm-key-v1:([0-9a-f]{64}):([0-9a-f]{16})")
MAX_KEY_FILE_BYTES = 4096


def _normal(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())


def fold(name: str) -> str:
    """The form of a column's name that its green bits depend on."""
    if name.isascii():  # The same result, in a third of the time.
        return name.strip().lower()
    return _normal(_normal(name).casefold())


def decode_text(content: bytes) -> str:
    """A small text file, also as Windows saves one: with a byte-order mark, or in UTF-16."""
    is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    return content.decode("utf-16" if is_utf16 else "utf-8-sig")


def holds_a_key(content: bytes) -> bool:
    return b"tabwm-key-v" in content.replace(b"\0", b"")  # In UTF-16 too.


class Key:
    """The secret that makes and finds a mark. Make one with `Key.generate`, and keep it safe.

    Its repr shows only its fingerprint.

    Parameters
    ----------
    secret : bytes
        32 random bytes.

    Raises
    ------
    TabwmError
        If `secret` is anything else.

    Examples
    --------
    >>> from pathlib import Path
    >>> import tabwm_fast as tw
    >>> key = tw.Key.generate()
    >>> key.save("new.key")
    >>> tw.Key.load("new.key") == tw.Key.parse(Path("new.key").read_text()) == key
    True
    >>> key.for_recipient("acme").fingerprint == key.fingerprint
    False
    """

    __slots__ = ("_secret",)

    def __init__(self, secret: bytes) -> None:
        if not isinstance(secret, bytes) or len(secret) != KEY_BYTES:
            raise TabwmError("a key is 32 random bytes; use Key.generate() or Key.load(path)")
        self._secret = secret

    @classmethod
    def generate(cls) -> Self:
        """Make a new key.

        Returns
        -------
        Key
            256 bits from the system's secure source of randomness.
        """
        return cls(secrets.token_bytes(KEY_BYTES))

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a key from text, as a secret store would hand it over.

        Parameters
        ----------
        text : str
            The line in a key's file.

        Returns
        -------
        Key
            The key in that line.

        Raises
        ------
        TabwmError
            If the line is damaged, or holds no key.
        """
        text = text.strip()
        if line := _LINE.fullmatch(text):
            key = cls(bytes.fromhex(line[1]))
            if key.fingerprint == line[2]:
                return key
        elif re.match(r"tabwm-key-v(?!1:)\d+:", text):
            raise TabwmError("the key is from a newer version; upgrade tabwm-fast")
        raise TabwmError(
            "the key is damaged or is not a tabwm key; use the whole line that `tabwm keygen` wrote"
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a key from its file.

        Parameters
        ----------
        path : path
            A local file, from `Key.save` or ``tabwm keygen``.

        Returns
        -------
        Key
            The key in that file.

        Raises
        ------
        TabwmError
            If the file cannot be read, is damaged, or holds no key.
        """
        try:
            with open(path, "rb") as file:
                return cls.parse(decode_text(file.read(MAX_KEY_FILE_BYTES)))
        except OSError as error:
            problem = f"{error.strerror}; give the path of a file made by `tabwm keygen`"
        except UnicodeError:
            problem = "it is not a tabwm key; give the path of a file made by `tabwm keygen`"
        except TabwmError as error:
            problem = str(error)
        # Raised out here so that no chained exception carries the file's content.
        raise TabwmError(f"cannot use the key file {os.fspath(path)}: {problem}", code="bad_key")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the key to a file that only its owner can read.

        Parameters
        ----------
        path : path
            A new local file.

        Raises
        ------
        TabwmError
            If the file exists, or cannot be written. No file is ever replaced.
        """
        created = False
        try:
            with open(path, "xb", opener=partial(os.open, mode=0o600)) as file:
                created = True
                file.write(key_file_content(self))
                file.flush()
                os.fsync(file.fileno())
        except FileExistsError:
            raise ExistsError(
                f"{os.fspath(path)} exists, and a key is never overwritten; choose another path"
            ) from None
        except OSError as error:
            if created:
                Path(path).unlink()
            raise TabwmError(
                f"cannot write {os.fspath(path)}: {error.strerror}", code="io"
            ) from None

    @property
    def fingerprint(self) -> str:
        """A public identifier of the key. The key cannot be worked out from it."""
        return _derive(self, b"fingerprint", "")[:8].hex()

    def for_recipient(self, name: str) -> Self:
        """Derive the key that marks one recipient's copy.

        Parameters
        ----------
        name : str
            The recipient's name. Its case matters, and spaces around it do not.

        Returns
        -------
        Key
            Always the same for this name. It reveals neither this key nor another recipient's.

        Raises
        ------
        TabwmError
            If the name is blank.
        """
        return type(self)(_derive(self, b"recipient", recipient_name(name)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and hmac.compare_digest(self._secret, other._secret)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<Key {self.fingerprint}>"


def key_file_content(key: Key) -> bytes:
    return f"tabwm-key-v1:{key._secret.hex()}:{key.fingerprint}\n".encode()


def key_sha256(key: Key) -> str:
    """What a ledger records of a recipient's key, to check one that is disclosed later."""
    return hashlib.sha256(key._secret).hexdigest()


def without_key(text: str, key: Key) -> str:
    """Remove this key from the text. Unlike `without_keys`, it keeps other 64-digit hashes."""
    return re.sub(rf"(?i)tabwm-key-v\d+:[\w:]*|{key._secret.hex()}", "<a key>", text)


def recipient_name(name: str) -> str:
    if not isinstance(name, str) or not name.strip():
        raise TabwmError(f"a recipient's name must be text that is not blank, not {name!r}")
    return _normal(name)


def recipient_names(recipients: object) -> list[str]:
    if isinstance(recipients, str | bytes) or not isinstance(recipients, Iterable):
        raise TabwmError("give the recipients as a list of names")
    if not (names := list(dict.fromkeys(map(recipient_name, recipients)))):
        raise TabwmError("there are no recipients; give at least one name")
    return names


def _derive(key: Key, purpose: bytes, name: str) -> bytes:
    message = b"tabwm-v1 " + purpose + b"\0" + name.encode("utf-8", "surrogatepass")
    return hmac.digest(key._secret, message, "sha256")


def column_stream(key: Key, folded_name: str | None, size: int) -> bytes:
    """A column's redraw seed, then `size` bytes of green bits. None is for bound columns."""
    purpose = b"together" if folded_name is None else b"column"
    secret = _derive(key, purpose, folded_name or "")
    return hashlib.shake_256(secret).digest(SEED_BYTES + size)


def salt_of(key: Key, size: int) -> bytes:
    """The salt of a rows plan that `embed` makes for itself. It reveals nothing of the key."""
    return _derive(key, b"salt", "")[:size]


def slot_bits(key: Key, anchor_label: str, size: int) -> bytes:
    """`size` bytes of green bits for the slots of one anchor of the rows scheme."""
    return hashlib.shake_256(_derive(key, b"rows", anchor_label)).digest(size)


def green_bytes(keys: Iterable[Key], folded_names: Sequence[str | None], size: int) -> bytes:
    """`size` bytes of green bits for each name under the first key, then under the next."""
    return b"".join(
        column_stream(k, name, size)[SEED_BYTES:] for k in keys for name in folded_names
    )
