"""The parts of a URI, as people write it: escaped, or with a key pasted in as it is listed."""

import re
from typing import NamedTuple
from urllib.parse import quote, unquote

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://|(file):(?=/)")
# A secret may hold a slash. A bucket's name holds no colon, and a port is only digits.
_CREDENTIALS = re.compile(r"(?:[^/?]*|[^/?@:]*:(?!\d+(?:[/?]|$))[^@]*)@")
_DRIVE = re.compile(r"[A-Za-z]:[/\\]")
_QUERY = re.compile(r"\?[A-Za-z][\w.-]*=[^?]*$")
_ESCAPED_PART = re.compile(r".*%[0-9A-Fa-f]{2}[^/]*", re.DOTALL)
_STORE_OPTION = re.compile(
    r"(?:^|&)(?:region|scheme|location|user|replication|kerb_ticket|sig|enable_tls|project_id"
    r"|(?:allow|tls|client|tenant|credential|retry|smart|background|endpoint|use)_\w+"
    r"|\w+_(?:authority|size))="
)
LOCAL_SCHEMES = ("file", "local")
AZURE_SCHEMES = ("abfs", "abfss", "az", "wasb", "wasbs")
_SERVER_SCHEMES = ("hdfs", "viewfs")
_BUCKET_SCHEMES = ("s3", "s3a", "gs", "gcs")


class Uri(NamedTuple):
    """`path` is as it was written, from its first slash."""

    scheme: str
    credentials: str
    host: str
    path: str
    query: str

    @property
    def shown(self) -> str:
        """The URI for messages, without secrets and options."""
        user = self._container or (self.credentials if ":" not in self.credentials else "")
        return self._joined(user, self.path)

    @property
    def azure_account(self) -> str | None:
        named = re.match(r"(\w+)\.(?:\w+\.)?(?:dfs|blob)\.", self.host)
        return named[1] if named and self.scheme in AZURE_SCHEMES else None

    @property
    def _container(self) -> str:
        """Hadoop's spelling puts Azure's container where a user's name would be."""
        user, account = self.credentials.partition(":")[0], self.azure_account
        return user if account and (user != account or ".dfs." in self.host) else ""

    @property
    def root(self) -> str:
        """The part of the authority that belongs to the key: a bucket, but not a server's name."""
        if self.scheme in AZURE_SCHEMES and re.search("[.:]", self.host):
            return self._container
        return "" if self.scheme in (*_SERVER_SCHEMES, *LOCAL_SCHEMES) else self.host

    def key(self, path: str) -> str:
        """The filesystem's own name for a path under this authority."""
        whole = self.root + path
        return whole.lstrip("/") if self.scheme in AZURE_SCHEMES else whole

    def for_fsspec(self) -> str:
        """The URI for fsspec, without the credentials and options that only pyarrow reads."""
        if self.scheme in _BUCKET_SCHEMES:
            return self._joined("", self.path)
        user = self.credentials.partition(":")[0] if self._container else self.credentials
        return self._joined(user, self.path, self.query if self.scheme.startswith("http") else "")

    @property
    def has_store_options(self) -> bool:
        return bool(_STORE_OPTION.search(self.query))

    def for_pyarrow(self) -> str:
        """The URI of the store alone, so that pyarrow cannot misread a character in the key."""
        credentials = ":".join(quote(unquote(p), "") for p in self.credentials.split(":", 1))
        path = "/container" if self.scheme in AZURE_SCHEMES else "/"
        return self._joined(credentials, path, self.query)

    def _joined(self, user: str, path: str, query: str = "") -> str:
        authority = f"{user}@{self.host}" if user else self.host
        return f"{self.scheme}://{authority}{path}" + (f"?{query}" if query else "")


def parse_uri(text: str) -> Uri | None:
    """The parts of a URI; None for a plain path."""
    if not (start := _SCHEME.match(text)):
        return None
    scheme, rest, query = (start[1] or start[2]).lower(), text[start.end() :], ""
    if scheme in LOCAL_SCHEMES and _DRIVE.match(rest):  # As in file://C:\data, which is no host.
        rest = f"/{rest}"
    if scheme not in LOCAL_SCHEMES and (options := _QUERY.search(rest)):
        rest, query = rest[: options.start()], options[0][1:]
    credentials = found[0] if (found := _CREDENTIALS.match(rest)) else ""
    host, slash, path = rest[len(credentials) :].partition("/")
    return Uri(scheme, credentials[:-1], host, slash + path, query)


def escaped_part(path: str) -> str:
    """The path as far as its last name that holds an escape such as %20; empty if none does."""
    return found[0] if (found := _ESCAPED_PART.match(path)) else ""


def unescaped(path: str) -> str:
    """Decode percent escapes. A percent sign that starts no valid UTF-8 escape is kept."""

    def decode(run: re.Match[str]) -> str:
        try:
            return run[0] if "%00" in run[0] else unquote(run[0], errors="strict")
        except UnicodeError:
            return run[0]

    return re.sub(r"(?:%[0-9A-Fa-f]{2})+", decode, path)


def shown_as(text: str) -> str:
    return uri.shown if (uri := parse_uri(text)) else text
