"""Unpack a zip archive. Members get file names of our own, so none can escape the folder."""

import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats.opening import SIDE_FILE_SUFFIXES
from tabwm_fast.formats.readonly.limits import UnpackBudget

_CHUNK_BYTES = 1 << 20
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


def save(read: Callable[[int], bytes], path: str) -> int:
    with open(path, "xb") as copy:
        copy.writelines(iter(partial(read, _CHUNK_BYTES), b""))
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


def _path_for(name: str, earlier: dict[str, str], scratch: Callable[[], str]) -> str:
    """A new path for a member. A database's log goes beside that database, found in `earlier`."""
    for end in SIDE_FILE_SUFFIXES:
        if name.endswith(end) and name not in earlier and name.removesuffix(end) in earlier:
            return earlier[name.removesuffix(end)] + end
    suffixes = _SUFFIXES.search(name)
    return scratch() + (suffixes[0] if suffixes else "")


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


def members_of(path: str, scratch: Callable[[], str], budget: UnpackBudget) -> list[Member]:
    with _opened(path) as archive:
        infos = [info for info in archive.infolist() if not _BOOKKEEPING.search(info.filename)]
        budget.count_tables(len(infos))
        if (stated := sum(info.file_size for info in infos)) > budget.left:
            budget.spend(stated)
        members = []
        paths: dict[str, str] = {}
        # Each database comes before its logs.
        for info in sorted(infos, key=lambda info: info.filename.endswith(SIDE_FILE_SUFFIXES)):
            paths[info.filename] = _path_for(info.filename, paths, scratch)
            members.append(_unpacked(archive, info, paths[info.filename], budget))
        return members
