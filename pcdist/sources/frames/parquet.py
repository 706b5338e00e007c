"""Parquet: a file, or many with the same columns."""

import contextvars
import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from pcdist.errors import PcdistError, listing
from pcdist.sources.base.cells import columns_by_rows, copy_floats
from pcdist.sources.base.limits import require_columns
from pcdist.sources.base.source import Filling, Source, as_slice, edges, spans
from pcdist.sources.base.table import ROW_NAMES, Kind, Remark, Request, Table, column_order
from pcdist.sources.frames.parquet_file import ParquetFile, schema_of, with_footers
from pcdist.sources.text import typed
from pcdist.sources.text.spool import SpoolWriter
from pcdist.storage.ahead import Extent, foreseeing
from pcdist.storage.location import Location, stamps_of
from pcdist.support.arrays import Floats, Index

_AT_ONCE = 8 * 2**20  # Bytes of the columns of a row group that are decoded together.
_IN_CACHE = 2**20  # The same where a request costs nothing.
_DECODING = 4  # A column stands in memory as stored, as pages, as an array and as floats.
_FLOATS = pa.float32(), pa.float64()
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class ParquetSource(Filling):
    """The columns of numbers. A read decodes whole columns of the row groups that it touches."""

    def __init__(
        self, files: list[ParquetFile], heights: list[list[int]], names: list[str], threads: int
    ) -> None:
        """Where the row groups are too few for the threads, a read shares out its columns."""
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

    def pieces(self, group: int, columns: Index) -> Iterator[pa.Table]:
        """Yield the given columns of a row group, a few at a time."""
        number, own = self.groups[group]
        file, height = self.files[number], int(self.row_edges[group + 1] - self.row_edges[group])
        names = [self.names[j] for j in columns.tolist()]
        at_once = _AT_ONCE if file.location.remote else _IN_CACHE
        steps = [names[few] for few in spans(edges(len(columns), at_once // (8 * height)))]
        return file.tables(own, steps)

    def is_remote(self) -> bool:
        return self.files[0].location.remote

    def extents(self, rows: slice, columns: Index) -> Iterator[Extent]:
        names = [self.names[j] for j in columns.tolist()]
        first = int(np.searchsorted(self.row_edges, rows.start, side="right")) - 1
        for number, own in self.groups[first : np.searchsorted(self.row_edges, rows.stop)]:
            yield from self.files[number].extents(own, names)

    def read_into(self, rows: slice, columns: Index, out: Floats, lines: Index) -> None:
        shares = max(min(self.threads, 8 * len(lines) * out.shape[1] // _AT_ONCE), 1)
        first, *others = spans(edges(len(columns), -(-len(columns) // shares))) or [slice(0)]
        with ThreadPoolExecutor(shares, "pcdist-read") as pool:
            helping = [
                pool.submit(
                    contextvars.copy_context().run, self._fill, rows, columns[s], out, lines[s]
                )
                for s in others
            ]
            self._fill(rows, columns[first], out, lines[first])
            for future in helping:
                future.result()

    def _fill(self, rows: slice, columns: Index, out: Floats, lines: Index) -> None:
        first = int(np.searchsorted(self.row_edges, rows.start, side="right")) - 1
        for group in range(first, int(np.searchsorted(self.row_edges, rows.stop))):
            top = int(self.row_edges[group])
            start, stop = max(rows.start, top), min(rows.stop, int(self.row_edges[group + 1]))
            into, left = out[:, start - rows.start : stop - rows.start], lines
            for piece in self.pieces(group, columns):
                _copy(piece.slice(start - top, stop - start), into, left[: piece.num_columns])
                left = left[piece.num_columns :]

    def fingerprint(self) -> str:
        stamps = stamps_of([file.location for file in self.files])
        return hashlib.sha256(f"{self.shape} {stamps}".encode()).hexdigest()


def _copy(table: pa.Table, out: Floats, lines: Index) -> None:
    """Copy columns of numbers to some lines of `out`, with NaN for null."""
    types, batches = table.schema.types, table.to_batches()
    # For short columns, a call for each costs more than a second copy.
    if len(types) > 4 and len(batches) == 1 and types[0] in _FLOATS and types[1:] == types[:-1]:
        out[as_slice(lines)] = batches[0].to_tensor(null_to_nan=True, row_major=False).to_numpy().T
        return
    for column, line in zip(table.columns, lines.tolist(), strict=True):
        copy_floats(column, out[line])


def _spooled(source: ParquetSource, label: str, request: Request) -> Source:
    """Make a copy from which rows can be read in runs shorter than a row group."""
    executor, (_, width) = request.executor, source.shape
    fix = "Or write the file with smaller row groups."
    needed = source.decode_bytes_on(1)
    executor.budget.require(f"One column of a row group of {label}", needed, fix)
    spool = SpoolWriter(width, executor)

    def pieces(group: int) -> Iterator[np.ndarray]:
        for piece in source.pieces(group, np.arange(width)):
            executor.check_time()
            executor.progress.advance(piece.num_columns * piece.num_rows)
            yield columns_by_rows(piece.columns, piece.num_rows)

    with executor.progress.stage(f"Unpacking {label}", source.shape[0] * width):
        for group, height in enumerate(np.diff(source.row_edges).tolist()):
            spool.add_stripe(height, pieces(group))
    return spool.finish({}, source.fingerprint())


def _partition_values(relative: str) -> dict[str, str | None]:
    """Read the columns that folders named `key=value` stand for."""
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


def _same_schema(a: Any, b: Any) -> bool:
    """Say whether two footers describe their columns alike, so that one reading serves both."""
    return schema_of(a).equals(schema_of(b)) and a.metadata == b.metadata


def open_parquet(
    locations: Sequence[Location],
    label: str,
    request: Request,
    partitions: list[dict[str, str | None]] | None = None,
) -> Table:
    """Open files as one table. `partitions` has their partition values, if a log records them."""
    if partitions is None:
        partitions = [_partition_values(each.label.removeprefix(label)) for each in locations]
    names: list[str] = []
    types: dict[str, set[pa.DataType]] = {}
    heights, index_names, known = [], set(), None
    files, coming = [], with_footers(locations, request.executor.budget.for_rows // 2)
    for file, partition in zip(coming, partitions, strict=True):
        request.executor.check_time()
        files.append(file)
        footer = file.footer
        heights.append([footer.row_group(g).num_rows for g in range(footer.num_row_groups)])
        if known is None or not _same_schema(footer, known):
            with file.open() as opened:
                schema, known = opened.schema_arrow, footer
                indexes = (schema.pandas_metadata or {}).get("index_columns", [])
            index_names |= {name for name in indexes if isinstance(name, str)}
            stored = dict(zip(schema.names, schema.types, strict=True))
            if len(stored) < len(schema):
                raise PcdistError(
                    f"{file.location.label} repeats a column name. Rename the columns."
                )
            for name, own_type in stored.items():
                types.setdefault(name, set()).add(own_type)
        for name in list(partition):
            if name in stored:
                del partition[name]
            else:
                types.setdefault(name, set()).add(pa.string())
        names = names or [*stored, *partition]
        column_order(names, [*stored, *partition], file.location.label)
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
    files: list[ParquetFile], partitions: list[dict[str, str | None]], names: list[str]
) -> Iterator[list[Any]]:
    """Yield the columns that are not numbers, a run of rows at a time."""
    stored = [[name for name in names if name not in partition] for partition in partitions]
    steps = (
        file.extents(group, own)
        for file, own in zip(files, stored, strict=True)
        for group in range(file.remote_groups)
    )
    with foreseeing(steps) as serving:
        for file, partition, own in zip(files, partitions, stored, strict=True):
            with ExitStack() as stack:
                with serving():
                    opened = stack.enter_context(file.open(own))
                    batches = opened.iter_batches(2**16, columns=own, use_threads=False)
                    batch = next(batches, None)
                while batch is not None:
                    yield [
                        pa.repeat(pa.scalar(partition[name], pa.string()), batch.num_rows)
                        if name in partition
                        else batch[name]
                        for name in names
                    ]
                    with serving():
                        batch = next(batches, None)
