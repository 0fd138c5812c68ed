"""A dataset for executors to mark, and a filesystem that kills a worker in the middle of a file."""

import os
import signal
from pathlib import Path

import pyarrow.parquet as pq
from fsspec.implementations.local import LocalFileSystem
from pyarrow import fs

from tests.support import orders

PARTS = [f"day={day}/part-{i}.parquet" for day in (1, 2, 3) for i in (0, 1)]


def write_parts(folder):
    for seed, name in enumerate(PARTS):
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(orders(500, seed), Path(folder, name))


def files_in(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


class _Dying(fs.FSSpecHandler):
    def __init__(self, token):
        super().__init__(LocalFileSystem())
        self.token, self.driver = token, os.getpid()

    def open_output_stream(self, path, metadata):
        stream = super().open_output_stream(path, metadata)
        if "day=2/.part-0" in path and os.getpid() != self.driver and not self.token.exists():
            self.token.touch()
            stream.write(b"PAR1")
            stream.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        return stream


def dying_once(folder):
    """The first worker to start on the third file dies, and leaves the file `died` in `folder`."""
    return fs.SubTreeFileSystem(str(folder), fs.PyFileSystem(_Dying(Path(folder, "died"))))
