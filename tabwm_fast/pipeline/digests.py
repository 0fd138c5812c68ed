"""The SHA-256 of a file, and of many files as one."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import closing

from tabwm_fast.job import Job
from tabwm_fast.storage.folders import FileEntry
from tabwm_fast.storage.input import InputFile
from tabwm_fast.storage.location import Location, explain_errors

_CHUNK_BYTES = 4 << 20


def digest_of_input(file: InputFile) -> str:
    digest = hashlib.sha256()
    for start in range(0, file.size, _CHUNK_BYTES):
        digest.update(file.read(start, min(_CHUNK_BYTES, file.size - start)).data)
    file.check_unchanged()
    return digest.hexdigest()


def digest_of_file(location: Location, job: Job) -> str:
    with (
        explain_errors(f"cannot read {location.shown}"),
        closing(InputFile(location, job.versions, job.memory)) as file,
    ):
        return digest_of_input(file)


def digest_of_files(entries: Sequence[FileEntry], job: Job, known: Mapping[str, str] = {}) -> str:
    """That of the lines which `sha256sum` prints for them. Some may be `known`, by their paths."""

    def line(entry: FileEntry) -> bytes:
        digest = known.get(entry.location.path) or digest_of_file(entry.location, job)
        return f"{digest}  {entry.name}\n".encode(errors="surrogateescape")

    in_order = sorted(entries, key=lambda entry: entry.name)
    return hashlib.sha256(b"".join(job.map(line, in_order))).hexdigest()
