"""Tables that each pass scans afresh: pyarrow's datasets, and Delta tables."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow import fs

from tabwm_fast.arrow.batches import BatchSource, batch_bytes, head_of
from tabwm_fast.arrow.columns import columns_of, is_list, stored_type
from tabwm_fast.engines import Engine
from tabwm_fast.engines.arrow import ArrowStream
from tabwm_fast.errors import TabwmError
from tabwm_fast.job import Job
from tabwm_fast.schemes.base import KeyedPlan
from tabwm_fast.schemes.marker import marked_reader

_BATCH_BYTES, _MOST_ROWS, _LEAST_ROWS = 4 << 20, 1 << 16, 64


class ScannedTable(BatchSource, Engine):
    cheap_to_sample = False

    def __init__(self, schema: pa.Schema, job: Job, partitions: list[str]) -> None:
        self._schema, self.job = schema, job
        self.columns = [
            column._replace(role="partition") if column.name in partitions else column
            for column in columns_of(schema)
        ]

    @abstractmethod
    def scan(self, positions: list[int] | None) -> Iterator[pa.RecordBatch]:
        """Batches of the columns at these positions, or of all columns."""

    @cached_property
    def _head(self) -> list[pa.RecordBatch]:
        return list(head_of(self.scan(None), batch_bytes, _BATCH_BYTES))

    def read(self, positions: list[int], head_only: bool) -> Iterator[pa.RecordBatch]:
        # This comes first: a scan that is cut short runs on, and can crash an exit that follows.
        head = self._head
        return (batch.select(positions) for batch in head) if head_only else self.scan(positions)

    def marked(self, keyed: KeyedPlan, inplace: bool) -> pa.RecordBatchReader:
        return marked_reader(keyed, self._schema, self.scan(None))


def _leaves(dataset: ds.Dataset) -> list[ds.Dataset]:
    children = getattr(dataset, "children", None)
    return [dataset] if children is None else [leaf for c in children for leaf in _leaves(c)]


def _without_prefetching(dataset: ds.Dataset) -> ds.ParquetFragmentScanOptions | None:
    """By default, a scan holds all that it has read of a Parquet file."""
    formats = [getattr(leaf, "format", None) for leaf in _leaves(dataset)]
    if not (formats and all(isinstance(each, ds.ParquetFileFormat) for each in formats)):
        return None
    own = formats[0].default_fragment_scan_options  # type: ignore[union-attr]
    if any(getattr(own, x, None) for x in ("parquet_decryption_config", "decryption_properties")):
        return None  # A copy would lose these.
    options = copy(own)
    options.pre_buffer, options.use_buffered_stream, options.buffer_size = False, True, 1 << 20
    return options


def _guessed_bytes(kind: pa.DataType) -> int:
    """The likely size of one cell. A list of unknown length is taken to be a vector."""
    kind = stored_type(kind)
    inner = sum(_guessed_bytes(kind.field(at).type) for at in range(kind.num_fields))
    if is_list(kind):
        return inner * int(getattr(kind, "list_size", 512))
    return inner or (max(1, kind.bit_width // 8) if pa.types.is_primitive(kind) else 32)


class ArrowDataset(ScannedTable):
    def __init__(self, dataset: ds.Dataset, job: Job, partitions: list[str] | None = None) -> None:
        # For a folder without partitions, pyarrow gives all the columns as their schema.
        partitioning = getattr(dataset, "partitioning", None)
        names = partitioning.schema.names if partitioning else []
        names = [] if names == dataset.schema.names else names
        super().__init__(dataset.schema, job, partitions or names)
        self._dataset = dataset
        self._options: dict[str, Any] = {"batch_readahead": 1, "fragment_readahead": 1}
        self._options["use_threads"] = job.threads > 1
        self._options["fragment_scan_options"] = _without_prefetching(dataset)

    def scan(self, positions: list[int] | None) -> Iterator[pa.RecordBatch]:
        fields = [self._schema.field(at) for at in positions or range(len(self._schema))]
        rows = _BATCH_BYTES // max(1, sum(_guessed_bytes(field.type) for field in fields))
        # As expressions, since a name with a dot would be read as a path.
        columns = {field.name: ds.field(field.name) for field in fields} if positions else None
        size = max(_LEAST_ROWS, min(_MOST_ROWS, rows))
        yield from self._dataset.to_batches(columns, batch_size=size, **self._options)


def of_scanner(scanner: ds.Scanner, job: Job) -> Engine:
    """A scanner is read as a stream: it may allow only one scan, and it reads far ahead."""
    return ArrowStream(scanner.to_reader(), job)


class _DeltaScan(ScannedTable):
    def __init__(self, table: Any, job: Job, partitions: list[str]) -> None:
        super().__init__(pa.schema(table.schema().to_arrow()), job, partitions)
        self._table = table

    def scan(self, positions: list[int] | None) -> Iterator[pa.RecordBatch]:
        fields = [self._schema.field(at) for at in positions or range(len(self._schema))]
        batches = pa.RecordBatchReader.from_stream(self._table.scan([f.name for f in fields]))
        # It reads text as views, which are not the table's own type.
        yield from batches.cast(pa.schema(fields))


def _has_absolute_paths(table: Any) -> bool:
    """A shallow clone has such paths. In a relative path, a colon would be escaped."""
    paths = pa.table(table.get_add_actions()).column("path").to_pylist()
    return any(path.startswith("/") or ":/" in path for path in paths)


def of_delta_table(table: Any, job: Job) -> Engine:
    """pyarrow keeps the rows in one order, but only Delta's own engine knows deletion vectors.

    In a store, pyarrow's threads would read through Python, and that can abort at exit.
    """
    from deltalake.exceptions import DeltaProtocolError

    partitions = table.metadata().partition_columns
    if table.table_uri.startswith(("/", "file:")) and not _has_absolute_paths(table):
        with suppress(DeltaProtocolError):
            disk, folder = fs.FileSystem.from_uri(table.table_uri)
            dataset = table.to_pyarrow_dataset(filesystem=fs.SubTreeFileSystem(folder, disk))
            return ArrowDataset(dataset, job, partitions)
    if not hasattr(table, "scan"):
        raise TabwmError("this deltalake cannot stream the table; upgrade it")
    return _DeltaScan(table, job, partitions)
