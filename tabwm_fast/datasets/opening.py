"""Open one file or pipe, in the format that its first bytes show."""

import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats import ipc
from tabwm_fast.formats.parquet.file import ParquetFile
from tabwm_fast.formats.parquet.footer import ENCRYPTED_MAGIC, MAGIC
from tabwm_fast.formats.table_file import TableFile
from tabwm_fast.formats.text.options import TEXT_SUFFIXES, CsvOptions
from tabwm_fast.interrupts import unfinished
from tabwm_fast.job import SILENT, Job
from tabwm_fast.storage.location import Input, Location, explained, locate
from tabwm_fast.storage.stream import ByteStream

_EXPORT = "export it as Parquet, Arrow IPC or CSV"
_UNPACK = "unpack it, or pipe it in and give - as the source"
_REFUSED = {
    b"PK\x03\x04": "it is a workbook or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "it is a workbook; save the sheet as CSV",
    b"SQLite format 3": f"it is a SQLite database; {_EXPORT}",
    b"Obj\x01": f"it is Avro; {_EXPORT}",
    b"FEA1": f"it is Feather version 1; {_EXPORT}",
    b"\x93NUMPY": "it is a NumPy file; load it, and pass the array to the library",
    b"\x28\xb5\x2f\xfd": f"it is packed with Zstandard; {_UNPACK}",
    b"\xfd7zXZ\0": f"it is packed with xz; {_UNPACK}",
    b"BZh91AY&SY": f"it is packed with bzip2; {_UNPACK}",
    b"tabwm-key-": "it is a key, not a table; give the key with --key",
}
_NEEDS_SEEKING = (MAGIC, ENCRYPTED_MAGIC, ipc.FILE_MAGIC)
SUFFIXES = (*ParquetFile.suffixes, *ipc.IpcFile.suffixes, *TEXT_SUFFIXES)


def suffix_of(name: str) -> str:
    """The suffix that names a file's format, under any `.gz`."""
    return os.path.splitext(name.lower().removesuffix(".gz"))[1]


def is_binary_table(head: bytes) -> bool:
    # A CSV file's first column may be called PAR1.
    is_text = head[:1].isalpha() and min(head[:64].translate(None, b"\t\r\n")) >= 32
    return head.startswith((*_NEEDS_SEEKING, ipc.STREAM_MAGIC)) and not (is_text and len(head) > 8)


def _spooled(pipe: ByteStream, resources: ExitStack) -> ByteStream:
    """These formats keep their index at the end, so a pipe of one goes to a temporary file."""
    with explained("cannot hold the piped file in the temporary folder (TMPDIR)"):
        copy = resources.enter_context(tempfile.NamedTemporaryFile(prefix="tabwm-"))  # noqa: SIM115
        resources.enter_context(unfinished(copy.name))
        shutil.copyfileobj(pipe.open(SILENT), copy, 1 << 20)
        copy.flush()
    return ByteStream(resources.enter_context(closing(Input(locate(copy.name)))))


def _open_bytes(location: Location, resources: ExitStack) -> ByteStream:
    if location.is_pipe:
        pipe = ByteStream(sys.stdin.buffer)
    elif location.is_local and not stat.S_ISREG(os.stat(location.path).st_mode):
        pipe = ByteStream(resources.enter_context(open(location.path, "rb")))  # noqa: SIM115
    else:
        return ByteStream(resources.enter_context(closing(Input(location))))
    needs_seeking = is_binary_table(pipe.head) and pipe.head.startswith(_NEEDS_SEEKING)
    return _spooled(pipe, resources) if needs_seeking else pipe


def _table_in(stream: ByteStream, name: str, job: Job, csv: CsvOptions) -> TableFile:
    head = stream.head
    if not head:
        raise DamagedError("it is empty; check the export that wrote it")
    if is_binary_table(head):
        if stream.file and head.startswith((MAGIC, ENCRYPTED_MAGIC)):
            return ParquetFile(stream.file, job)
        return ipc.IpcFile(stream, job)
    for magic, problem in _REFUSED.items():
        if head.startswith(magic):
            raise DamagedError(problem)
    if suffix_of(name) in SUFFIXES and suffix_of(name) not in TEXT_SUFFIXES:
        raise DamagedError(
            f"it does not start as a {suffix_of(name)} file does; copy it again, unpack it, or"
            " give it the right name"
        )
    from tabwm_fast.formats.text.file import TextFile

    return TextFile(stream, job, csv)


@contextmanager
def open_file(location: Location, job: Job, csv: CsvOptions) -> Iterator[TableFile]:
    """Any failure to read, at any time while the file is open, is explained with its name."""
    name = "standard input" if location.is_pipe else location.shown
    with explained(f"cannot read {name}"), ExitStack() as resources:
        stream = _open_bytes(location, resources)
        try:
            yield _table_in(stream, location.path, job, csv)
        except (DamagedError, OSError, EOFError):
            stream.check_unchanged()
            raise
