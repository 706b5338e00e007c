"""Parquet: a file, or many with the same columns."""

import functools
import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pcdist.errors import PcdistError, listing
from pcdist.sources.base import Source, edges, spans
from pcdist.sources.limits import require_columns, require_memory
from pcdist.sources.location import Location, reading
from pcdist.sources.table import ROW_NAMES, Kind, Remark, Request, Table, column_order
from pcdist.sources.tables import typed
from pcdist.sources.tables.spool import SpoolWriter
from pcdist.support.arrays import Floats, Index

_AT_ONCE = 8 * 2**20  # Bytes of the columns of a row group that are decoded together.
_IN_CACHE = 2**20  # The same where a request costs nothing.
_DECODING = 4  # A column stands in memory as stored, as pages, as an array and as floats.
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@functools.lru_cache(maxsize=8)
def _footer(file: "_File") -> pq.FileMetaData:
    with file.stream() as stream:
        return pq.read_metadata(stream)


class _File:
    """One file. Its footer, which is slow to parse where it is wide, is kept between reads."""

    def __init__(self, location: Location) -> None:
        self.location, self.stamp = location, location.stamp()

    def stream(self) -> Any:
        location = self.location
        return location.open(ahead=False) if location.remote else pa.OSFile(location.address)

    @contextmanager
    def open(self) -> Iterator[pq.ParquetFile]:
        fix = "It is damaged, cut short, or not Parquet."
        with reading(self.location.label, fix), self.stream() as stream:
            yield pq.ParquetFile(stream, metadata=_footer(self), pre_buffer=self.location.remote)


class ParquetSource(Source):
    """The columns of numbers. A read decodes whole columns of the row groups that it touches."""

    def __init__(
        self, files: list[_File], heights: list[list[int]], names: list[str], threads: int
    ) -> None:
        """Row groups are often too few to share out. Then so are their columns."""
        self.files, self.names = files, names
        self.groups = [
            (i, g) for i, own in enumerate(heights) for g, rows in enumerate(own) if rows
        ]
        sizes = [rows for own in heights for rows in own if rows]
        self.row_edges = np.cumsum([0, *sizes], dtype=np.int64)
        self.tallest = max(sizes, default=1)
        self.column_edges = edges(len(names), _AT_ONCE // (8 * self.tallest))
        self.threads = min(threads, -(-4 * threads // max(len(sizes), 1)))
        self.decode_bytes = self.decode_bytes_on(self.threads)
        self.paths = tuple(path for file in files for path in file.location.paths)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"threads": 1}  # A worker has only its task's core.

    def decode_bytes_on(self, threads: int) -> int:
        return _DECODING * max(_AT_ONCE, 8 * self.tallest * threads)

    def pieces(self, group: int, columns: Index) -> Iterator[list[pa.ChunkedArray]]:
        """The given columns of a row group, a few at a time."""
        number, own = self.groups[group]
        height = int(self.row_edges[group + 1] - self.row_edges[group])
        at_once = _AT_ONCE if self.files[number].location.remote else _IN_CACHE
        with self.files[number].open() as file:
            for few in spans(edges(len(columns), at_once // (8 * height))):
                names = [self.names[j] for j in columns[few].tolist()]
                found = file.read_row_group(own, names, use_threads=False)
                yield [found[name] for name in names]

    def read(self, rows: slice, columns: Index) -> Any:
        out = np.empty((len(columns), rows.stop - rows.start))
        shares = max(min(self.threads, out.nbytes // _AT_ONCE), 1)
        first, *others = spans(edges(len(columns), -(-len(columns) // shares))) or [slice(0)]
        with ThreadPoolExecutor(shares, "pcdist-read") as pool:
            helping = [pool.submit(self._fill, out[some], rows, columns[some]) for some in others]
            self._fill(out[first], rows, columns[first])
            for future in helping:
                future.result()
        return out.T

    def _fill(self, out: Floats, rows: slice, columns: Index) -> None:
        first = int(np.searchsorted(self.row_edges, rows.start, side="right")) - 1
        for group in range(first, int(np.searchsorted(self.row_edges, rows.stop))):
            top = int(self.row_edges[group])
            start, stop = max(rows.start, top), min(rows.stop, int(self.row_edges[group + 1]))
            into = out[:, start - rows.start : stop - rows.start]
            for j, column in enumerate(chain.from_iterable(self.pieces(group, columns))):
                typed.copy_floats(column[start - top : stop - top], into[j])

    def fingerprint(self) -> str:
        stamps = [file.location.stamp() for file in self.files]
        return hashlib.sha256(f"{self.shape} {stamps}".encode()).hexdigest()


def _spooled(source: ParquetSource, label: str, request: Request) -> Source:
    """A copy from which rows can be read in runs shorter than a row group."""
    executor, (_, width) = request.executor, source.shape
    fix = "Or write the file with smaller row groups."
    needed = source.decode_bytes_on(1)
    require_memory(f"One column of a row group of {label}", needed, executor.budget, fix)
    spool = SpoolWriter(width, executor)

    def pieces(group: int) -> Iterator[np.ndarray]:
        for piece in source.pieces(group, np.arange(width)):
            executor.check_time()
            executor.progress.advance(len(piece) * len(piece[0]))
            yield typed.columns_by_rows(piece, len(piece[0]))

    with executor.progress.stage(f"Unpacking {label}", source.shape[0] * width):
        for group, height in enumerate(np.diff(source.row_edges).tolist()):
            spool.add_stripe(height, pieces(group))
    return spool.finish({}, source.fingerprint())


def _partition_values(relative: str) -> dict[str, str | None]:
    """The columns that folders named `key=value` stand for."""
    pairs = (part.split("=", 1) for part in relative.split("/")[:-1] if "=" in part)
    return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def _merged_kind(name: str, types: Sequence[pa.DataType], label: str) -> Kind | None:
    """Files may differ in a column's type. Numbers in one and text in another are read as text."""
    kinds = {typed.kind_of(each) for each in types if not pa.types.is_null(each)} or {Kind.TEXT}
    if len(kinds) == 1:
        return kinds.pop()
    if kinds <= {None, Kind.TEXT, Kind.LABELS}:
        return Kind.TEXT
    raise PcdistError(
        f"Column '{name}' has different types in the files of {label}: "
        f"{listing(sorted(set(map(str, types))))}. Write them with one schema."
    )


def open_parquet(locations: Sequence[Location], label: str, request: Request) -> Table:
    files = [_File(location) for location in locations]
    partitions = [_partition_values(each.label.removeprefix(label)) for each in locations]
    names: list[str] = []
    types: dict[str, set[pa.DataType]] = {}
    heights, index_names = [], set()
    for file, partition in zip(files, partitions, strict=True):
        request.executor.check_time()
        with file.open() as opened:
            schema, footer = opened.schema_arrow, opened.metadata
            heights.append([footer.row_group(g).num_rows for g in range(footer.num_row_groups)])
            indexes = (schema.pandas_metadata or {}).get("index_columns", [])
        index_names |= {name for name in indexes if isinstance(name, str)}
        if len(set(schema.names)) < len(schema.names):
            raise PcdistError(f"{file.location.label} repeats a column name. Rename the columns.")
        for name in schema.names:
            partition.pop(name, None)
        own = dict(zip(schema.names, schema.types, strict=True)) | dict.fromkeys(
            partition, pa.string()
        )
        names = names or list(own)
        column_order(names, list(own), file.location.label)
        for name, own_type in own.items():
            types.setdefault(name, set()).add(own_type)
    require_columns(len(names), label, request.executor.budget)
    merged = (_merged_kind(name, list(types[name]), label) for name in names)
    kinds = {j: kind for j, kind in enumerate(merged) if kind}
    shown = [ROW_NAMES if name == "__index_level_0__" else name for name in names]
    kinds = typed.with_ids_as_text(kinds, shown, request)

    numeric = [name for j, name in enumerate(names) if j not in kinds]
    source = ParquetSource(files, heights, numeric, request.executor.threads)
    numbers: Source = source
    if 8 * source.tallest * source.shape[1] > request.executor.task_bytes // 2:
        numbers = _spooled(source, label, request)
    worded = [names[j] for j in typed.text_positions(kinds)]
    table = typed.typed_table(
        shown, label, kinds, numbers, _text(files, partitions, worded), request
    )
    for position in (j for j, name in enumerate(names) if name in index_names):
        table.remarks.setdefault(position, Remark(Kind.IDS, numbers=True))
    return table


def _text(
    files: list[_File], partitions: list[dict[str, str | None]], names: list[str]
) -> Iterator[list[Any]]:
    for file, partition in zip(files, partitions, strict=True):
        stored = [name for name in names if name not in partition]
        with file.open() as opened:
            for batch in opened.iter_batches(2**16, columns=stored, use_threads=False):
                yield [
                    pa.repeat(pa.scalar(partition[name], pa.string()), batch.num_rows)
                    if name in partition
                    else batch[name]
                    for name in names
                ]
