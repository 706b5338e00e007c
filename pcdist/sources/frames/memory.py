"""Data frames in memory: pandas, and through Arrow also Polars and PyArrow tables."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from pcdist.sources.arrays.memory import ArraySource
from pcdist.sources.base.cells import columns_by_rows
from pcdist.sources.base.source import Source, as_slice, edges, spans
from pcdist.sources.base.table import ROW_NAMES, Request, Table, as_text, numbered
from pcdist.sources.text.columns import run_height
from pcdist.sources.text.spool import Shelf, SpoolWriter
from pcdist.sources.text.typed import Schema, text_array
from pcdist.support.arrays import Index
from pcdist.support.files import digest

if TYPE_CHECKING:
    import pandas as pd


class _FrameSource(Source):
    """Columns that lie apart in memory. `take(rows, columns)` copies a rectangle of them."""

    portable = False

    def __init__(self, take: Callable[[slice, Index], np.ndarray], height: int, width: int) -> None:
        self.take = take
        self.row_edges, self.column_edges = edges(height, 2**14), edges(width, 256)

    def read(self, rows: slice, columns: Index) -> Any:
        return self.take(rows, columns)

    def fingerprint(self) -> str:
        strips = [np.r_[columns] for columns in spans(self.column_edges)]
        blocks = (self.take(rows, strip) for rows in spans(self.row_edges) for strip in strips)
        return digest(self.shape, *map(digest, blocks))


def _arrow_type(dtype: Any) -> pa.DataType | None:
    """Give the Arrow type that a column of pandas is read as, or None for plain numbers."""
    import pandas as pd

    if isinstance(dtype, pd.ArrowDtype):
        return dtype.pyarrow_dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return pa.dictionary(pa.int32(), pa.string())
    if dtype.kind in "biuf":
        return None
    if isinstance(dtype, pd.PeriodDtype):
        return pa.timestamp("ns")
    if dtype.kind in "mM":
        return pa.array(pd.Series([], dtype=dtype)).type
    return pa.string() if pd.api.types.is_string_dtype(dtype) else pa.binary()


def _pandas_schema(frame: "pd.DataFrame", request: Request) -> tuple[Schema, bool]:
    """Give the frame's schema, and whether its columns have names."""
    dtypes, (names, named) = frame.dtypes.tolist(), _pandas_names(frame)
    types = {dtype: arrow for dtype in set(dtypes) if (arrow := _arrow_type(dtype)) is not None}
    special = {j: types[dtype] for j, dtype in enumerate(dtypes if types else ()) if dtype in types}
    return Schema(names, special, request), named


def _pandas_numbers(frame: "pd.DataFrame", positions: Index) -> Source:
    """Read the numbers as a view if they are one array, and otherwise copy what is asked for."""
    chosen = as_slice(positions)
    if isinstance(chosen, slice):
        top = frame.iloc[:1, chosen]
        first = top.to_numpy()
        if first.dtype.kind in "biuf" and np.may_share_memory(first, top.to_numpy()):
            return ArraySource(frame.iloc[:, chosen].to_numpy())

    def take(rows: slice, columns: Index) -> np.ndarray:
        return _floats(frame.iloc[rows].iloc[:, as_slice(positions[columns])])

    return _FrameSource(take, len(frame), len(positions))


def _floats(frame: "pd.DataFrame") -> np.ndarray:
    if all(dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        return frame.to_numpy(np.float64, na_value=np.nan)
    return columns_by_rows([_arrow_numbers(column) for _, column in frame.items()], len(frame)).T


def _arrow_numbers(column: "pd.Series") -> pa.ChunkedArray:
    """Convert numbers, dates or durations. A period stands for its start."""
    column = column.dt.start_time if str(column.dtype).startswith("period") else column
    plain = column.to_numpy(np.float64, na_value=np.nan) if column.dtype.kind in "biuf" else column
    return pa.chunked_array(pa.array(plain))


def _arrow_text(column: "pd.Series") -> Any:
    """Convert a column to Arrow's text, without making a Python string of each label."""
    import pandas as pd

    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and len(dtype.categories) <= len(column):
        codes, labels = column.cat.codes.to_numpy(), dtype.categories.to_numpy(object)
        return pa.DictionaryArray.from_arrays(codes, text_array(labels), mask=codes < 0)
    plain = dtype.kind in "iufM" and not isinstance(dtype, pd.SparseDtype)
    if plain or isinstance(dtype, pd.StringDtype | pd.ArrowDtype):
        return pa.array(column)
    return text_array(column.to_numpy(object))


def _pandas_names(frame: Any) -> tuple[list[str], bool]:
    """Give the names, and whether the frame has any. The default 0, 1, 2 counts as none."""
    columns = frame.columns
    if columns.dtype.kind in "iu" and np.array_equal(columns, np.arange(len(columns))):
        return numbered(len(columns)), False
    names = [name or f"x{j}" for j, name in enumerate(as_text(columns))]
    if names and names[0] == "Unnamed: 0":
        names[0] = ROW_NAMES
    return names, True


def open_pandas(frame: "pd.DataFrame", label: str, request: Request) -> Table:
    schema, named = _pandas_schema(frame, request)
    runs = spans(edges(len(frame), run_height(len(schema.text))))
    text = schema.from_runs(
        [_arrow_text(frame.iloc[rows, j]) for j in schema.text] for rows in runs
    )
    table = schema.table(label, _pandas_numbers(frame, schema.numbers), text, named=named)
    in_columns, index = table.identifiers, frame.index

    def identifiers() -> dict[str, Any]:
        name = ROW_NAMES if index.name is None else str(index.name)
        return {name: as_text(index), **in_columns()}

    table.identifiers = identifiers
    return table


def open_dask_frame(frame: Any, label: str, request: Request) -> Table:
    """Open a Dask data frame, and compute each of its partitions once."""
    executor = request.executor

    def pieces() -> Iterator["pd.DataFrame"]:
        for partition in frame.to_delayed():
            yield partition.compute(scheduler=executor.options.client or None)
            executor.progress.advance()

    with executor.progress.stage(f"Computing {label}", frame.npartitions):
        return open_pieces(frame, pieces(), str(frame.__dask_tokenize__()), label, request)


def open_pieces(
    like: Any, pieces: Iterable["pd.DataFrame"], fingerprint: str, label: str, request: Request
) -> Table:
    """Spool runs of rows that have the columns of the frame `like`."""
    schema, named = _pandas_schema(like, request)
    spool, text = SpoolWriter(len(schema.numbers), request.executor), Shelf(request.executor)
    for piece in pieces:
        request.executor.check_time()
        spool.add_rows(_floats(piece.iloc[:, schema.numbers]))
        text.add([_arrow_text(piece.iloc[:, j]) for j in schema.text])
    return schema.table(label, spool.finish(fingerprint), schema.from_runs(text), named=named)


def open_arrow(frame: Any, label: str, request: Request) -> Table:
    """Open a PyArrow table."""
    schema = Schema(frame.column_names, dict(enumerate(frame.schema.types)), request)
    positions, columns = schema.numbers, frame.columns

    def take(rows: slice, chosen: Index) -> np.ndarray:
        pieces = [columns[j][rows] for j in positions[chosen].tolist()]
        return columns_by_rows(pieces, rows.stop - rows.start).T

    numbers = _FrameSource(take, frame.num_rows, len(positions))
    return schema.table(label, numbers, schema.from_runs([[columns[j] for j in schema.text]]))
