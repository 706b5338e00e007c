"""Rows that can be read only in their order: Arrow streams, datasets, lazy frames and queries.

They are read once, into a Parquet file in scratch. Every pass then reads that file.
"""

import hashlib
import os
from collections.abc import Iterator
from typing import Any

from pcdist.errors import PcdistError
from pcdist.execution.executor import Executor
from pcdist.sources.base.table import Kind
from pcdist.sources.open.lakes import Files
from pcdist.storage.faults import explaining, reading
from pcdist.storage.location import Location

_GROUP_BYTES = 2**24
_BATCH_ROWS = 2**15
# Those of a dataset, a scanner, a lazy frame and a reader.
_METHODS = ("scanner", "scan_batches", "collect_batches", "read_next_batch")
_READ_IN_PLACE = ("pandas", "polars", "pyarrow", "xarray")  # Their tables can be streams too.


def _is_stream(data: Any) -> bool:
    """Say whether an object gives batches of rows, and does not hold them all in memory."""
    kind = type(data)
    if any(hasattr(kind, name) for name in _METHODS):
        return True
    packages = {cls.__module__.partition(".")[0] for cls in kind.__mro__}
    is_table = hasattr(kind, "__arrow_c_stream__") and getattr(data, "ndim", 2) == 2
    return is_table and packages.isdisjoint(_READ_IN_PLACE)


def _batches(data: Any) -> Iterator[Any]:
    import pyarrow as pa

    if hasattr(type(data), "scanner"):  # Left alone, a dataset reads far ahead of its consumer.
        data = data.scanner(
            batch_size=_BATCH_ROWS, batch_readahead=1, fragment_readahead=1, use_threads=False
        )
    if hasattr(type(data), "scan_batches"):
        return data.to_batches()
    if hasattr(type(data), "collect_batches"):
        return (frame.to_arrow() for frame in data.collect_batches(chunk_size=_BATCH_ROWS))
    return pa.RecordBatchReader.from_stream(data)


def _storable(column: Any) -> Any:
    """Convert a column to a type that comes back from Parquet as the same kind of column."""
    import pyarrow as pa

    from pcdist.sources.text.typed import kind_of

    if (kind := kind_of(column.type)) is Kind.OTHER:
        return pa.nulls(len(column), pa.binary())
    if kind is Kind.LABELS:
        return column.cast(pa.dictionary(pa.int32(), pa.large_string()))
    return column.cast(pa.large_string()) if kind is Kind.TEXT else column


def _row_groups(data: Any, label: str, executor: Executor) -> Iterator[Any]:
    import pyarrow as pa

    held, size = [], 0
    with reading(label), executor.progress.stage(f"Reading {label}", None):
        for batch in _batches(data):
            for start in range(0, batch.num_rows, _BATCH_ROWS):
                executor.check_time()
                executor.progress.advance()
                part = batch.slice(start, _BATCH_ROWS)
                held.append(pa.table([*map(_storable, part.columns)], part.schema.names))
                if (size := size + part.nbytes) >= _GROUP_BYTES:
                    yield pa.concat_tables(held)
                    held, size = [], 0
    if held:
        yield pa.concat_tables(held)


def rereadable(data: Any, label: str, executor: Executor) -> Any:
    """Return the data, or for a stream the `Files` that hold all its rows."""
    if not _is_stream(data):
        return data
    import pyarrow.parquet as pq

    path, groups = executor.scratch() / "rows.parquet", _row_groups(data, label, executor)
    if (group := next(groups, None)) is None:
        raise PcdistError(f"{label} has no rows. If it is a stream, it can be read only once.")
    text = [field.name for field in group.schema if "string" in str(field.type)]
    with (
        explaining(
            f"Cannot write the rows of {label} to {path.parent}",
            "Name a folder with more room with --scratch.",
        ),
        pq.ParquetWriter(path, group.schema, use_dictionary=text, compression="lz4") as writer,
    ):
        while group is not None:
            writer.write_table(group)
            group = next(groups, None)
    # A checkpoint knows a file by its size and time, so the time is made to stand for the content.
    with path.open("rb") as file:
        os.utime(path, ns=(int(hashlib.file_digest(file, "sha256").hexdigest()[:15], 16),) * 2)
    return Files([Location.of(path, None)], label, [{}])
