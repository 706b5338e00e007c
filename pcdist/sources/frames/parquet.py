"""Parquet: a file, or many with the same columns."""

import contextvars
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from pcdist.errors import PcdistError, listing
from pcdist.sources.base.cells import Cells, arrow_of, copy_floats
from pcdist.sources.base.limits import require_columns
from pcdist.sources.base.source import Filling, Source, as_slice, edges, overlaps, spans
from pcdist.sources.base.table import ROW_NAMES, Kind, Remark, Request, Table, column_order
from pcdist.sources.frames.parquet_file import ParquetFile, schema_of, with_footers
from pcdist.sources.text.identifiers import may_be_codes
from pcdist.sources.text.kept import KeptText
from pcdist.sources.text.meaning import Interpreter
from pcdist.sources.text.spool import SpoolWriter
from pcdist.sources.text.typed import Schema, kind_of
from pcdist.sources.text.vocabulary import Collector, Decoder, Vocabulary, encoded
from pcdist.sources.wrappers.running import running_columns
from pcdist.sources.wrappers.scan import scan
from pcdist.storage.ahead import Extent
from pcdist.storage.location import Location, stamps_of
from pcdist.support.arrays import Floats, Index
from pcdist.support.files import digest

_AT_ONCE = 8 * 2**20  # Bytes of the columns of a row group that are decoded together.
_IN_CACHE = 2**20  # The same where a request costs nothing.
_DECODING = 4  # A column stands in memory as stored, as pages, as an array and as floats.
_FLOATS = pa.float32(), pa.float64()


class ParquetSource(Filling):
    """Columns of numbers. A read decodes whole columns of the row groups that it touches."""

    def __init__(
        self, files: list[ParquetFile], heights: list[list[int]], names: list[str], threads: int
    ) -> None:
        """Where the row groups are too few for the threads, a read shares out its columns."""
        self.files, self.names = files, names
        self.groups = [
            (i, g) for i, of_file in enumerate(heights) for g, rows in enumerate(of_file) if rows
        ]
        sizes = [rows for of_file in heights for rows in of_file if rows]
        self.row_edges = np.cumsum([0, *sizes], dtype=np.int64)
        self.tallest = max(sizes, default=1)
        self.column_edges = edges(len(names), _AT_ONCE // (8 * self.tallest))
        self.threads = min(threads, -(-4 * threads // max(len(sizes), 1)))
        self.decode_bytes = _DECODING * max(_AT_ONCE, 8 * self.tallest * self.threads)
        self.paths = tuple(path for file in files for path in file.location.paths)
        self.remote = files[0].location.remote

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"threads": 1}  # A worker has only its task's core.

    def extents(self, rows: slice, columns: Index) -> Iterator[Extent]:
        names = [self.names[j] for j in columns.tolist()]
        for number, in_file in (
            self.groups[group] for group, _, _ in overlaps(self.row_edges, rows)
        ):
            yield from self.files[number].extents(in_file, names)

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
        names = [self.names[j] for j in columns.tolist()]
        at_once = _AT_ONCE if self.remote else _IN_CACHE
        for group, inside, into in overlaps(self.row_edges, rows):
            (number, in_file), height = (
                self.groups[group],
                np.ptp(self.row_edges[group : group + 2]),
            )
            steps = spans(edges(len(columns), at_once // (8 * int(height))))
            tables = self.files[number].tables(in_file, [names[few] for few in steps])
            for (_, table), few in zip(tables, steps, strict=True):
                _copy(table[inside], out[:, into], lines[few])

    def fingerprint(self) -> str:
        return digest(self.shape, self.names, stamps_of([file.location for file in self.files]))


class ParquetText(ParquetSource):
    """Columns of text, and the partitions. They have values once there is a `decoder`."""

    partitions: list[dict[str, str | None]]
    decoder: Decoder

    def arrays(self, rows: slice, columns: Index) -> Iterator[tuple[int, int, Any]]:
        """Yield the cells of some rows in parts: a column's position, a first row and an array."""
        places = {self.names[j]: j for j in columns.tolist()}
        for group, inside, _ in overlaps(self.row_edges, rows):
            (number, in_file), top = self.groups[group], int(self.row_edges[group])
            partition = self.partitions[number]
            for name in (name for name in places if name in partition):
                zeros = arrow_of(np.zeros(inside.stop - inside.start, np.int8))
                label = Cells.from_strings([partition[name] or ""]).arrow()
                yield places[name], top + inside.start, pa.DictionaryArray.from_arrays(zeros, label)
            steps = [[name] for name in places if name not in partition]
            for first, table in self.files[number].tables(in_file, steps, True) if steps else ():
                start = max(first, inside.start)
                if len(array := table.column(0)[start - first : max(inside.stop - first, 0)]):
                    yield places[table.column_names[0]], top + start, array

    def vocabulary(self, rows: slice, columns: Index, collector: Collector) -> Vocabulary:
        collector = collector.anew()
        for j, start, array in self.arrays(rows, columns):
            collector.add(collector.of_column(j, *encoded(array), start))
        return collector.total()

    def cells(self, rows: slice, column: int) -> Cells:
        parts = self.arrays(rows, np.array([column]))
        return Cells.joined([Cells.of_column(array) for _, _, array in parts]).trimmed()

    def _fill(self, rows: slice, columns: Index, out: Floats, lines: Index) -> None:
        line_of = dict(zip(columns.tolist(), lines.tolist(), strict=True))
        for j, start, array in self.arrays(rows, columns):
            texts, which = encoded(array)
            into = out[line_of[j], start - rows.start :][: len(which)]
            self.decoder(texts, np.full(len(texts), j)).take(which, out=into, mode="clip")

    def fingerprint(self) -> str:
        return digest(super().fingerprint(), self.partitions, self.decoder.fingerprint)


def _surveyed(
    text: ParquetText, request: Request, unpack: bool, interpreter: Interpreter, kept: KeptText
) -> Source:
    """Find what the columns of text hold. Tasks read them, and this process only decides."""
    collector, (height, width) = interpreter.collector, text.shape
    if height and len(columns := np.delete(np.arange(width), interpreter.skipped)):
        survey = partial(ParquetText.vocabulary, collector=collector.anew())
        what, merge = f"Finding the labels of {interpreter.label}", collector.anew().merge
        collector.add(scan(what, text, columns, survey, merge, request.executor))
        pa.default_memory_pool().release_unused()
    for rows in spans(text.row_edges):
        kept.add(rows.stop - rows.start, partial(text.cells, rows), collector)
    interpreter.finish(height)
    text.decoder = interpreter.decoder
    pa.default_memory_pool().release_unused()
    return _spooled(text, interpreter.label, request) if unpack else text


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
    needed = _DECODING * max(_AT_ONCE, 8 * source.tallest)
    executor.budget.require(f"One column of a row group of {label}", needed, fix)
    spool = SpoolWriter(width, executor)

    def pieces(rows: slice) -> Iterator[np.ndarray]:
        for few in spans(source.column_edges):
            executor.check_time()
            executor.progress.advance((few.stop - few.start) * (rows.stop - rows.start))
            yield source.read(rows, np.arange(few.start, few.stop)).T

    with executor.progress.stage(f"Unpacking {label}", source.shape[0] * width):
        for rows in spans(source.row_edges):
            spool.add_stripe(rows.stop - rows.start, pieces(rows))
    return spool.finish(source.fingerprint())


def _merged_type(name: str, types: Collection[pa.DataType], label: str, dated: bool) -> pa.DataType:
    """Files may differ in a column's type. Numbers in one and text in another are read as text."""
    known = sorted((each for each in types if not pa.types.is_null(each)), key=str) or [pa.null()]
    kinds = set(map(kind_of, known))
    # Such times would be read on different clocks or scales.
    clocks = {(getattr(t, "tz", None) is None, pa.types.is_time(t)) for t in known if dated}
    if len(clocks) < 2 > len({*map(pa.types.is_duration, known)}):
        if len(kinds) == 1:
            return known[-1]
        if kinds <= {None, Kind.TEXT, Kind.LABELS}:
            return pa.string()
    raise PcdistError(
        f"Column '{name}' has different types in the files of {label}: "
        f"{listing(known)}. Write them with one schema."
    )


def open_parquet(
    locations: Sequence[Location],
    label: str,
    request: Request,
    partitions: list[dict[str, str | None]],
    logged: bool,
) -> Table:
    """Open files as one table. If a log vouches for them, any may lack any of its columns."""
    partitions, late = [dict(partition) for partition in partitions], set[str]()
    names: list[str] = []
    types: dict[str, set[pa.DataType]] = {}
    heights, index_names, known = [], set(), None
    files, coming = [], with_footers(locations, request.executor.budget.for_rows // 2)
    for file, partition in zip(coming, partitions, strict=True):
        request.executor.check_time()
        files.append(file)
        footer = file.footer
        heights.append([footer.row_group(g).num_rows for g in range(footer.num_row_groups)])
        # One reading serves the footers that describe their columns alike.
        if known is None or not (
            schema_of(footer).equals(schema_of(known)) and footer.metadata == known.metadata
        ):
            schema, known = file.arrow_schema(), footer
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
        # A file may add columns. In a lake, an older file can also come after a newer one.
        present = {*stored, *partition}
        differing = present.symmetric_difference(names or present) - late
        if not (logged or differing <= present or (partition and differing.isdisjoint(present))):
            column_order(names, [*stored, *partition], file.location.label, late)
        names, late = list(types), late | differing
    require_columns(len(names), label, request.executor.budget)
    options, executor = request.options, request.executor
    merged = {
        j: _merged_type(n, types[n], label, options.reads_as_dates(n)) for j, n in enumerate(names)
    }
    shown = [ROW_NAMES if name == "__index_level_0__" else name for name in names]
    # Numbers that rise are no codes, so there is no need to count each of them.
    ids = [j for j in may_be_codes(shown, options) if kind_of(merged[j]) is None]
    rising = ParquetSource(files, heights, [names[j] for j in ids], executor.threads)
    settled = [ids[k] for k in running_columns(rising, np.arange(len(ids)), label, executor)]
    schema = Schema(shown, merged, request, settled)

    source = ParquetSource(files, heights, [names[j] for j in schema.numbers], executor.threads)
    text = ParquetText(files, heights, [names[j] for j in schema.text], executor.threads)
    text.partitions = partitions
    too_tall = 8 * source.tallest * source.shape[1] > executor.largest_task // 2
    numbers = _spooled(source, label, request) if too_tall else source
    table = schema.table(label, numbers, partial(_surveyed, text, request, too_tall))
    table.may_run = lambda: (
        j for j, name in enumerate(names) if j in schema.text or files[0].may_run(name)
    )
    for position in (j for j, name in enumerate(names) if name in index_names):
        table.remarks.setdefault(position, Remark(Kind.IDS, numbers=True))
    return table.note_late(name for name in names if name in late - index_names)
