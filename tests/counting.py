"""A filesystem that counts what is read through it. The benchmarks use it too."""

import io

import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem
from pyarrow import fs


class _File(io.FileIO):
    def __init__(self, path, reads):
        super().__init__(path)
        self._reads = reads

    def read(self, size=-1):
        self._reads.append(len(content := super().read(size)))
        return content

    def readinto(self, buffer):
        self._reads.append(size := super().readinto(buffer))
        return size


class Counting(fs.FSSpecHandler):
    def __init__(self, folder):
        super().__init__(LocalFileSystem())
        self._files = []
        self.filesystem = fs.SubTreeFileSystem(str(folder), fs.PyFileSystem(self))

    def open_input_file(self, path):
        self._files.append(reads := [])
        return pa.PythonFile(_File(path, reads), "r")

    open_input_stream = open_input_file

    @property
    def opened(self):
        return len(self._files)

    @property
    def bytes_read(self):
        return sum(map(sum, self._files))
