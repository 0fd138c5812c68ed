"""Unpack a zip or tar archive. Members get new file names, so none can escape the folder."""

import lzma
import os
import posixpath
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.opening import SIDE_FILE_SUFFIXES
from tabwm_fast.formats.readonly.limits import UnpackBudget

_CHUNK_BYTES = 1 << 20
# A read that meets the end of a cut archive loses all that it had.
_TAR_CHUNK_BYTES = 16 << 10
_FAULTS = (zipfile.BadZipFile, RuntimeError, ValueError, EOFError, zlib.error, lzma.LZMAError)
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin"}
# The main part may have any name. The package's list of content types says that there is one.
_WORKBOOK_TYPE = re.compile(rb"(?:spreadsheetml|ms-excel)\.(?:sheet|template|addin)[\w.]*\.main")
_BOOKKEEPING = re.compile(r"(?:^|/)(?:__MACOSX/|_delta_log/|\._|\.DS_Store$)|\.crc$|/$")
_SUFFIXES = re.compile(r"(?:\.[A-Za-z0-9]{1,8}){1,2}$")


class Member(NamedTuple):
    name: str
    path: str
    size: int
    fault: str | None = None


def save(read: Callable[[int], bytes], path: str, chunk_bytes: int = _CHUNK_BYTES) -> int:
    with open(path, "xb") as copy:
        copy.writelines(iter(partial(read, chunk_bytes), b""))
        return copy.tell()


@contextmanager
def _opened(path: str) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except _FAULTS as error:
        raise DamagedError(
            f"the workbook or zip archive is damaged ({error}); copy it again"
        ) from None


def is_workbook(path: str) -> bool:
    with _opened(path) as archive:
        names = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        if names.keys() & _WORKBOOK_PARTS or {"mimetype", "content.xml"} <= names.keys():
            return True
        if "[content_types].xml" not in names:
            return False
        with archive.open(names["[content_types].xml"]) as types:
            return bool(_WORKBOOK_TYPE.search(types.read(_CHUNK_BYTES)))


def _new_path(name: str, scratch: Callable[[], str]) -> str:
    suffixes = _SUFFIXES.search(name)
    return scratch() + (suffixes[0] if suffixes else "")


def _with_logs_moved(members: list[Member]) -> list[Member]:
    """A database's log goes beside that database."""
    paths = {member.name: member.path for member in members}
    for at, member in enumerate(members):
        for end in filter(member.name.endswith, SIDE_FILE_SUFFIXES):
            if member.size and (database := paths.get(member.name.removesuffix(end))):
                os.replace(member.path, database + end)
                members[at] = member._replace(path=database + end)
                break
    return sorted(members, key=lambda member: member.name.endswith(SIDE_FILE_SUFFIXES))


def _unpacked(
    archive: zipfile.ZipFile, info: zipfile.ZipInfo, path: str, budget: UnpackBudget
) -> Member:
    name = info.filename
    if info.flag_bits & 1:
        return Member(name, path, 0, "it is encrypted; unpack it with its password")
    try:
        with archive.open(info) as member:
            return Member(name, path, save(budget.counting(member.read), path))
    except (*_FAULTS, OSError) as error:
        return Member(name, path, 0, f"{error}; unpack it with another tool, or copy it again")


def zip_members(path: str, scratch: Callable[[], str], budget: UnpackBudget) -> list[Member]:
    with _opened(path) as archive:
        infos = [info for info in archive.infolist() if not _BOOKKEEPING.search(info.filename)]
        budget.count_tables(len(infos))
        if (stated := sum(info.file_size for info in infos)) > budget.left:
            budget.spend(stated)
        paths = (_new_path(info.filename, scratch) for info in infos)
        members = map(partial(_unpacked, archive, budget=budget), infos, paths)
        return _with_logs_moved(list(members))


class _StrictHeader(tarfile.TarInfo):
    """On its own, `tarfile` takes a damaged or missing header for the end of the archive."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":  # It is not exported.
                raise
            raise tarfile.ReadError(str(error)) from None


def _save_tar_members(
    archive: tarfile.TarFile, scratch: Callable[[], str], budget: UnpackBudget, into: list[Member]
) -> None:
    """No link is followed. One to another member needs no search of its own."""
    for info in archive:
        budget.count_tables()
        name = info.name.removeprefix("./")
        if info.isreg() and not _BOOKKEEPING.search(name) and (file := archive.extractfile(info)):
            if info.issparse():  # Its holes take no room in the archive.
                budget.spend(info.size)
            into.append(member := Member(name, _new_path(name, scratch), info.size))
            save(file.read, member.path, _TAR_CHUNK_BYTES)
    names = {posixpath.normpath(name) for name in archive.getnames()}
    for link in (info for info in archive.getmembers() if info.issym()):
        target = posixpath.join(posixpath.dirname(link.name), link.linkname)
        if posixpath.normpath(target) not in names:
            fault = "it is a link to a file that the archive lacks; fetch that file too"
            into.append(Member(link.name.removeprefix("./"), scratch(), 0, fault))


def tar_members(
    read: Callable[[int], bytes], scratch: Callable[[], str], budget: UnpackBudget
) -> list[Member]:
    """In one pass over the archive's bytes. If it is damaged, a last member has the fault."""
    members: list[Member] = []
    content: Any = SimpleNamespace(read=read)
    try:
        with tarfile.open(fileobj=content, mode="r|", tarinfo=_StrictHeader) as archive:
            _save_tar_members(archive, scratch, budget, members)
    except (tarfile.TarError, DamagedError, OSError, *_FAULTS) as error:
        members = [each._replace(size=os.path.getsize(each.path)) for each in members]
        rest = f"what follows {members[-1].name}" if members else "its members"
        fault = f"the tar archive is damaged or cut short ({error}); copy it again"
        members.append(Member(rest, scratch(), 0, fault))
    return _with_logs_moved(members)
