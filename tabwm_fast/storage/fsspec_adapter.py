"""fsspec's filesystems as pyarrow's, with each path taken as a name and never as a glob."""

import glob
from typing import Any

from pyarrow import fs as pafs

_VERSION_FIELDS = ("etag", "versionid", "version_id", "generation", "lastmodified", "last_modified")


class _Handler(pafs.FSSpecHandler):  # type: ignore[misc]
    def delete_file(self, path: str) -> None:
        if glob.has_magic(path):
            self.fs.rm_file(path)
        else:
            super().delete_file(path)

    def move(self, src: str, dest: str) -> None:
        from fsspec import AbstractFileSystem

        *_, innermost = _layers(self.fs)
        # fsspec's own `mv` is a copy and a delete, both of which expand globs.
        has_own_move = type(innermost).mv is not AbstractFileSystem.mv and not innermost.async_impl
        if has_own_move or not glob.has_magic(src + dest):
            self.fs.mv(src, dest)
        else:
            self.fs.cp_file(src, dest)
            self.fs.rm_file(src)


def _layers(filesystem: Any) -> list[Any]:
    """A cache or a subfolder wraps another filesystem."""
    inner = vars(filesystem).get("fs")
    return [filesystem, *(_layers(inner) if hasattr(inner, "protocol") else ())]


def fsspec_of(filesystem: Any) -> Any:
    """The fsspec filesystem that this is or wraps, if any."""
    if isinstance(filesystem, pafs.FileSystem):
        handler = getattr(filesystem, "handler", None)
        return handler.fs if isinstance(handler, pafs.FSSpecHandler) else None
    return filesystem


def bridged(filesystem: Any) -> pafs.FileSystem:
    """The filesystem as pyarrow's, with our handler, unless the caller has subclassed it."""
    handler = getattr(filesystem, "handler", None)
    if isinstance(filesystem, pafs.FileSystem) and type(handler) is not pafs.FSSpecHandler:
        return filesystem
    return pafs.PyFileSystem(_Handler(fsspec_of(filesystem)))


def own_spelling(filesystem: Any, path: str) -> str:
    """A path or a URI as an fsspec filesystem lists it."""
    return str(filesystem._strip_protocol(path))


def path_on_disk(filesystem: Any, path: str) -> str | None:
    """Where an fsspec filesystem's file lies, if that is on this machine."""
    from fsspec.implementations.dirfs import DirFileSystem
    from fsspec.implementations.local import LocalFileSystem

    for layer in _layers(filesystem):
        if isinstance(layer, LocalFileSystem):
            return own_spelling(layer, path)
        if isinstance(layer, DirFileSystem):
            path = layer._join(path)
    return None


def version_of(filesystem: Any, path: str) -> object:
    filesystem.invalidate_cache(path)
    info = {name.lower(): value for name, value in filesystem.info(path).items()}
    changed = info.get("mtime") or info.get("created")
    return info["size"], changed, [info.get(name) for name in _VERSION_FIELDS]
