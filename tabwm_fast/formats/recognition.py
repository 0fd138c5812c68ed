"""Tell a file's format from its first bytes, and refuse by name those that cannot be read."""

import os

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats import ipc
from tabwm_fast.formats.csv_options import TEXT_SUFFIXES, CsvOptions
from tabwm_fast.formats.parquet.file import ParquetFile
from tabwm_fast.formats.parquet.footer import ENCRYPTED_MAGIC, MAGIC
from tabwm_fast.formats.table_file import TableFile
from tabwm_fast.job import Job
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


def needs_seeking(head: bytes) -> bool:
    """These formats keep their index at the end."""
    return is_binary_table(head) and head.startswith(_NEEDS_SEEKING)


def table_in(stream: ByteStream, suffix: str, job: Job, csv: CsvOptions) -> TableFile:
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
    if suffix in SUFFIXES and suffix not in TEXT_SUFFIXES:
        raise DamagedError(
            f"it does not start as a {suffix} file does; copy it again, unpack it, or"
            " give it the right name"
        )
    from tabwm_fast.formats.text.file import TextFile

    return TextFile(stream, job, csv)
