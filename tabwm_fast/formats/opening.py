"""Tell a file's format from its first bytes, and open it as a table or say why it is none."""

import io
import json
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from enum import Enum

import pyarrow as pa

from tabwm_fast.errors import DamagedError
from tabwm_fast.formats import ipc
from tabwm_fast.formats.base import TableFile
from tabwm_fast.formats.compression import compression_named, compression_of, reader_of
from tabwm_fast.formats.parquet.file import ParquetFile
from tabwm_fast.formats.parquet.footer import ENCRYPTED_MAGIC
from tabwm_fast.formats.parquet.schema import MAGIC
from tabwm_fast.job import Job
from tabwm_fast.model.csv_options import TEXT_SUFFIXES, CsvOptions
from tabwm_fast.storage.input import first_bytes
from tabwm_fast.storage.location import Location, explain_errors
from tabwm_fast.storage.stream import ByteStream, open_stream, spooled

_BLANKS = r"[ \t\r\n\x1e]*"
_OF_RECORDS = re.compile(rf'{_BLANKS}(?:\[{_BLANKS})*(?:\{{{_BLANKS}["}}]|\[{_BLANKS}\[)')
_OF_A_LIST = re.compile(rf'{_BLANKS}\[{_BLANKS}(?:"|-?\d|null|\])')
_NEXT_CELL = re.compile(r" *[,;\t|] *[^\s\[{]")
# A line of comment, or the fence of a block of code, between the values at the top.
JSON_COMMENT = r"(?://|#|```)[^\r\n]*"
_JSON_COMMENTS = re.compile(rf"(?:{_BLANKS}{JSON_COMMENT})*+")
_JSON_HEAD_BYTES = 1 << 16


class ReadOnlyFormat(Enum):
    ZIP = "a workbook or a zip archive"
    TAR = "a tar archive"
    OLD_WORKBOOK = "a workbook"
    SQLITE = "a SQLite database"
    DUCKDB = "a DuckDB database"
    JSON = "JSON"


# What a database adds to its own name for the files that hold its latest changes.
LOG_SUFFIXES = {
    ReadOnlyFormat.SQLITE: ("-wal", "-journal"),
    ReadOnlyFormat.DUCKDB: (".wal", ".wal.checkpoint", ".wal.recovery"),
}
# The first is SQLite's index of its log, which it can build again.
SIDE_FILE_SUFFIXES = ("-shm", *(end for ends in LOG_SUFFIXES.values() for end in ends))
_MAGICS = {
    rb"PK\x03\x04|PK\x05\x06\0\0": ReadOnlyFormat.ZIP,
    rb"(?s).{257}ustar(?:\0|  \0)": ReadOnlyFormat.TAR,
    rb"\xd0\xcf\x11\xe0": ReadOnlyFormat.OLD_WORKBOOK,
    rb"SQLite format 3": ReadOnlyFormat.SQLITE,
    rb"(?s).{8}DUCK..\0\0": ReadOnlyFormat.DUCKDB,
}


def _is_json(head: bytes) -> bool:
    """A CSV file's first cell may be `[0, 5)`, `[1]` or even an object."""
    text = head[:_JSON_HEAD_BYTES].decode(json.detect_encoding(head), "replace")
    text = _JSON_COMMENTS.sub("", text, 1)
    if not ((has_records := bool(_OF_RECORDS.match(text))) or _OF_A_LIST.match(text)):
        return False
    text = text.lstrip(" \t\r\n\x1e")
    try:
        end = json.JSONDecoder(strict=False).raw_decode(text)[1]
    except json.JSONDecodeError as error:
        return has_records or error.pos > max(64, len(text) // 2)
    except (RecursionError, ValueError):
        return True
    if has_records:
        return not _NEXT_CELL.match(text, end)
    return text[end:].lstrip()[:1] in ("", "[", "`")


def readonly_format_of(head: bytes) -> ReadOnlyFormat | None:
    """From the decompressed head of a file that is not Parquet or Arrow IPC."""
    kind = next((kind for magic, kind in _MAGICS.items() if re.match(magic, head)), None)
    return kind or (ReadOnlyFormat.JSON if _is_json(head) else None)


_UNPACKED_BYTES = 4096
PDF_MAGIC = rb"%PDF-"
PDF_PROBLEM = "it is a PDF, which is not read; convert it to text, as with pdftotext -layout"
_EXPORT = "export it as Parquet, Arrow IPC or CSV"
_SAS_MAGIC = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")


def _converted(what: str, reader: str) -> str:
    return f"it is {what}, which is not read; convert it to Parquet or CSV, as with {reader}"


_REFUSED = {
    rb"Obj\x01": _converted("Avro", "polars.read_avro(path).write_parquet(new)"),
    rb"ORC[\0-\x08\x0b\x0e-\x1f]|(?s:ORC[\t\n\r -\xff].{0,64}?[\0-\x08])": _converted(
        "ORC", "pandas.read_orc(path).to_parquet(new)"
    ),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0": _converted(
        "a Stata file", "pandas.read_stata(path).to_parquet(new)"
    ),
    rb"\$FL[23]@\(#\)|(?s:.{0,480}SPSSPORT)": _converted(
        "an SPSS file", "pandas.read_spss(path).to_parquet(new)"
    ),
    rb"(?s:.{12})%s|HEADER RECORD\*{7}LIB" % re.escape(_SAS_MAGIC): _converted(
        "a SAS file", "pandas.read_sas(path).to_parquet(new)"
    ),
    rb"RD[AXB][23]\n|X\n\0\0\0[\x02\x03]": _converted("an R data file", "write.csv in R"),
    rb"\x89HDF\r\n": _converted("HDF5", "pandas.read_hdf(path).to_parquet(new)"),
    rb"FEA1": _converted("Feather version 1", "pandas.read_feather(path).to_parquet(new)"),
    PDF_MAGIC: PDF_PROBLEM,
    rb"PGDMP[\0-\x08]": "it is a PostgreSQL archive; convert it to SQL, with pg_restore -f NEW.sql",
    rb"7z\xbc\xaf|Rar!\x1a": "it is a 7z or RAR archive, which is not read; unpack it",
    rb"\x93NUMPY": "it is a NumPy file; load it, and pass the array to the library",
    rb"tabwm-key-": "it is a key, not a table; give the key with --key",
}
_ONLY_SEARCHED = {
    ReadOnlyFormat.ZIP: "save the sheet as CSV, or unpack it",
    ReadOnlyFormat.TAR: "unpack it",
    ReadOnlyFormat.OLD_WORKBOOK: "save the sheet as CSV",
}
_NEEDS_SEEKING = (MAGIC, ENCRYPTED_MAGIC, ipc.FILE_MAGIC)
SUFFIXES = (*ParquetFile.suffixes, *ipc.IpcFile.suffixes, *TEXT_SUFFIXES)
# Formats that are never written here, so such a name would mislead whoever gets the file.
_OTHER_SUFFIXES = (
    "xlsx xlsm xlsb xls ods numbers zip 7z rar tar tgz br lzma lzo z json jsonl ndjson geojson xml"
    " html htm yaml yml avro orc db sqlite sqlite3 duckdb mdb accdb dbf sql h5 hdf5 nc npy npz pkl"
    " pickle mat dta sav sas7bdat xpt rds rdata pdf doc docx"
)
OTHER_SUFFIXES = frozenset(f".{suffix}" for suffix in _OTHER_SUFFIXES.split())


def suffix_of(name: str) -> str:
    """The suffix that names a file's format, under any that names its compression."""
    name = os.path.splitext(name)[0] if compression_named(name) else name
    return os.path.splitext(name.lower())[1]


def is_binary_table(head: bytes) -> bool:
    # A CSV file's first column may be called PAR1.
    is_text = head[:1].isalpha() and min(head[:64].translate(None, b"\t\r\n")) >= 32
    return head.startswith((*_NEEDS_SEEKING, ipc.STREAM_MAGIC)) and not (is_text and len(head) > 8)


def starts_as_binary_table(location: Location) -> bool:
    """Whether a file is Parquet or Arrow IPC. A suffix that says so is trusted."""
    if (suffix := suffix_of(location.path)) in SUFFIXES and suffix not in TEXT_SUFFIXES:
        return True
    return is_binary_table(first_bytes(location))


def refuse_unmarkable(head: bytes) -> None:
    """Raise if the decompressed head is that of a known format other than CSV."""
    if is_binary_table(head) or compression_of(head):
        raise DamagedError("it is packed, and only CSV can be read so; unpack it")
    if kind := readonly_format_of(head):
        raise DamagedError(
            f"it is {kind.value}, which can be searched but not marked;"
            f" {_ONLY_SEARCHED.get(kind, _EXPORT)}"
        )
    for magic, problem in _REFUSED.items():
        if re.match(magic, head):
            raise DamagedError(problem)


def decompressed_head(stream: ByteStream) -> bytes:
    if not (compression := compression_of(stream.head)):
        return stream.head
    # The reader of the whole file will say what is wrong, if anything.
    with suppress(OSError, EOFError, zlib.error, DamagedError, pa.ArrowException):
        return reader_of(io.BytesIO(stream.head), compression, lambda: None)(_UNPACKED_BYTES)
    return b""


def readonly_format_in(stream: ByteStream) -> ReadOnlyFormat | None:
    return None if is_binary_table(stream.head) else readonly_format_of(decompressed_head(stream))


def table_in(stream: ByteStream, suffix: str, job: Job, csv: CsvOptions) -> TableFile:
    head = stream.head
    if not head:
        raise DamagedError("it is empty; check the export that wrote it")
    if is_binary_table(head):
        if stream.file and head.startswith((MAGIC, ENCRYPTED_MAGIC)):
            table = ParquetFile(stream.file, job)
            table.stream = stream
            return table
        return ipc.IpcFile(stream, job)
    refuse_unmarkable(decompressed_head(stream))
    if suffix in SUFFIXES and suffix not in TEXT_SUFFIXES:
        raise DamagedError(
            f"it does not start as a {suffix} file does; copy it again, unpack it, or"
            " give it the right name"
        )
    from tabwm_fast.formats.text.file import CsvFile

    return CsvFile(stream, job, csv)


def source_name(location: Location) -> str:
    return "standard input" if location.is_pipe else location.shown


@contextmanager
def explain_read_errors(location: Location, stream: ByteStream) -> Iterator[None]:
    """Name the file in any error from reading it; or say that it changed, if it did."""
    with explain_errors(f"cannot read {source_name(location)}"):
        try:
            yield
        except (DamagedError, OSError, EOFError):
            stream.check_unchanged()
            raise


def open_bytes(
    location: Location, job: Job, resources: ExitStack, rereadable: bool = False
) -> ByteStream:
    """A pipe is saved to a temporary file if it must be `rereadable`, or its format needs that."""
    with explain_errors(f"cannot read {source_name(location)}"):
        stream = open_stream(location, resources, job)
        # Parquet and Arrow's file format keep their index at the end.
        needs_seeking = is_binary_table(stream.head) and stream.head.startswith(_NEEDS_SEEKING)
        must_save = stream.file is None and (rereadable or needs_seeking)
        return spooled(stream, resources) if must_save else stream


@contextmanager
def open_file(
    location: Location, job: Job, csv: CsvOptions, stream: ByteStream | None = None
) -> Iterator[TableFile]:
    """`stream` is the file's, if it is open already."""
    with ExitStack() as resources:
        stream = stream or open_bytes(location, job, resources)
        with explain_read_errors(location, stream):
            yield table_in(stream, suffix_of(location.path), job, csv)
