"""Data frames in memory: pandas, and through Arrow also Polars and PyArrow tables."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from pcdist.errors import PcdistError
from pcdist.sources.arrays.memory import ArraySource
from pcdist.sources.base.cells import columns_by_rows
from pcdist.sources.base.source import Source, as_slice, edges, spans
from pcdist.sources.base.table import ROW_NAMES, Kind, Request, Table, as_text, numbered
from pcdist.sources.text import typed
from pcdist.sources.text.columns import run_height
from pcdist.sources.text.spool import SpoolWriter
from pcdist.support.arrays import Index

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
        digest, everything = hashlib.sha256(), np.arange(self.shape[1])
        for rows in spans(self.row_edges):
            for columns in spans(self.column_edges):
                digest.update(self.take(rows, everything[columns]).tobytes())
        return f"{self.shape} {digest.hexdigest()}"


def _pandas_kind(dtype: Any) -> Kind | None:
    import pandas as pd

    if isinstance(dtype, pd.ArrowDtype):
        return typed.kind_of(dtype.pyarrow_dtype)
    if isinstance(dtype, pd.CategoricalDtype):
        return Kind.LABELS
    if dtype.kind in "biuf":
        return None
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return Kind.DATES
    return Kind.TEXT if pd.api.types.is_string_dtype(dtype) else Kind.OTHER


def _pandas_kinds(frame: "pd.DataFrame") -> dict[int, Kind]:
    dtypes = frame.dtypes.tolist()
    kinds = {dtype: _pandas_kind(dtype) for dtype in set(dtypes)}
    if not any(kinds.values()):
        return {}
    return {j: kind for j, dtype in enumerate(dtypes) if (kind := kinds[dtype])}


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
    return frame.to_numpy(np.float64, na_value=np.nan)


def _pandas_text(frame: "pd.DataFrame", kinds: dict[int, Kind]) -> list[Any]:
    return [_arrow_text(frame.iloc[:, j]) for j in typed.text_positions(kinds)]


def _arrow_text(column: "pd.Series") -> Any:
    """Convert a column to Arrow's text, without making a Python string of each label."""
    import pandas as pd

    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and len(dtype.categories) <= len(column):
        codes, labels = column.cat.codes.to_numpy(), dtype.categories.to_numpy(object)
        return pa.DictionaryArray.from_arrays(codes, typed.text_array(labels), mask=codes < 0)
    if isinstance(dtype, pd.StringDtype) or (
        isinstance(dtype, pd.ArrowDtype) and dtype.kind == "U"
    ):
        return pa.array(column.array)
    return typed.text_array(column.to_numpy(object))


def _pandas_runs(frame: "pd.DataFrame", kinds: dict[int, Kind]) -> Iterator[list[Any]]:
    for rows in spans(edges(len(frame), run_height(len(typed.text_positions(kinds))))):
        yield _pandas_text(frame.iloc[rows], kinds)


def _pandas_names(frame: Any) -> tuple[list[str], bool]:
    """Give the names, and whether the frame has any. The default 0, 1, 2 counts as none."""
    columns = frame.columns
    if columns.dtype.kind in "iu" and np.array_equal(columns, np.arange(len(columns))):
        return numbered(len(columns)), False
    names = as_text(columns)
    if "" in names:
        names = [name or f"x{j}" for j, name in enumerate(names)]
    if names and names[0] == "Unnamed: 0":
        names[0] = ROW_NAMES
    return names, True


def open_pandas(frame: "pd.DataFrame", label: str, request: Request) -> Table:
    names, named = _pandas_names(frame)
    kinds = typed.with_ids_as_text(_pandas_kinds(frame), names, request)
    numbers = _pandas_numbers(frame, typed.number_positions(len(names), kinds))
    table = typed.typed_table(names, label, kinds, numbers, _pandas_runs(frame, kinds), request)
    in_columns, index = table.identifiers, frame.index

    def identifiers() -> dict[str, Any]:
        name = ROW_NAMES if index.name is None else str(index.name)
        return {name: as_text(index), **in_columns()}

    table.identifiers, table.named = identifiers, named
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
    names, named = _pandas_names(like)
    kinds = typed.with_ids_as_text(_pandas_kinds(like), names, request)
    positions = typed.number_positions(len(names), kinds)
    spool, text = SpoolWriter(len(positions), request.executor), []
    for piece in pieces:
        request.executor.check_time()
        spool.add_rows(_floats(piece.iloc[:, positions]))
        text.append(_pandas_text(piece, kinds))
    table = typed.typed_table(names, label, kinds, spool.finish({}, fingerprint), text, request)
    table.named = named
    return table


def open_arrow(frame: Any, label: str, request: Request) -> Table:
    """Open a PyArrow table."""
    kinds = {j: kind for j, field in enumerate(frame.schema) if (kind := typed.kind_of(field.type))}
    kinds = typed.with_ids_as_text(kinds, frame.column_names, request)
    positions, columns = typed.number_positions(frame.num_columns, kinds), frame.columns

    def take(rows: slice, chosen: Index) -> np.ndarray:
        pieces = [columns[j][rows] for j in positions[chosen].tolist()]
        return columns_by_rows(pieces, rows.stop - rows.start).T

    def text() -> Iterator[list[Any]]:
        yield [columns[j] for j in typed.text_positions(kinds)]

    numbers = _FrameSource(take, frame.num_rows, len(positions))
    return typed.typed_table(frame.column_names, label, kinds, numbers, text(), request)


def open_polars(frame: Any, label: str, request: Request) -> Table:
    if not hasattr(frame, "to_arrow"):
        raise PcdistError(
            f"{label} is a Polars {type(frame).__name__}. Call .collect() on it, or write it with "
            ".sink_parquet() and give the path."
        )
    return open_arrow(frame.to_arrow(), label, request)
