"""NumPy's `.npy` files, in either memory order."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from pcdist.errors import PcdistError
from pcdist.sources.arrays.raw import BUFFER, RawMatrix
from pcdist.sources.base.limits import require_columns
from pcdist.sources.base.source import Source, edges
from pcdist.sources.base.table import Request, Table, numbered
from pcdist.sources.wrappers.combine import Stacked
from pcdist.storage.ahead import Extent, reading_ahead
from pcdist.storage.location import Location
from pcdist.support.arrays import Index

_RUN = 2**14  # Adjacent values that make a read worth its seek.


class NpySource(Source):
    """A file with one or two dimensions of real numbers."""

    decode_bytes = 2 * BUFFER

    def __init__(self, location: Location) -> None:
        self.location = location
        self.paths, self.remote = location.paths, location.remote
        with location.reading(), location.open(ahead=False) as file:
            old = npy_format.read_magic(file) == (1, 0)
            header = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
            shape, self.by_column, dtype = header(file)
            offset, size, self.file = file.tell(), location.size(), location.pinned()
        if dtype.hasobject:
            raise PcdistError(
                f"{location.label} holds pickled Python objects, which pcdist never loads. "
                "Save it as numbers: numpy.save(path, array.astype(float))."
            )
        if len(shape) not in (1, 2) or dtype.kind not in "biuf":
            raise PcdistError(
                f"{location.label} has shape {shape} and type {dtype}. "
                "pcdist needs real numbers in one or two dimensions."
            )
        if size < (expected := offset + math.prod(shape) * dtype.itemsize):
            raise PcdistError(
                f"{location.label} is cut short: it has {size:,} of its {expected:,} bytes. "
                "Copy it or write it again."
            )
        n, p = (*shape, 1)[:2]
        self.matrix = RawMatrix(offset, dtype, n if self.by_column else p)
        self.cell_bytes = dtype.itemsize
        self.row_edges = edges(n, _RUN if self.by_column else max(64, _RUN // max(p, 1)))
        self.column_edges = edges(p, 64 if self.by_column else _RUN)

    def _lines_and_cells(self, rows: slice, columns: Index) -> tuple[Index, Index]:
        down = np.arange(rows.start, rows.stop)
        return (columns, down) if self.by_column else (down, columns)

    def read(self, rows: slice, columns: Index) -> Any:
        coming = reading_ahead(self.extents(rows, columns))
        with self.location.reading(), coming, self.file.open() as file:
            values = self.matrix.read(file, *self._lines_and_cells(rows, columns))
        return values.T if self.by_column else values

    def extents(self, rows: slice, columns: Index) -> Iterator[Extent]:
        return self.file.extents(self.matrix.ranges(*self._lines_and_cells(rows, columns)))

    def fingerprint(self) -> str:
        return f"{self.matrix.dtype} {self.shape} {self.location.stamp()}"


def open_npy(files: Sequence[Location], label: str, request: Request) -> Table:
    """Open one file, or several with the same number of columns, one below the other."""
    parts = [NpySource(file) for file in files]
    width = parts[0].shape[1]
    for part in parts:
        if part.shape[1] != width:
            raise PcdistError(
                f"{part.location.label} has {part.shape[1]:,} columns, and the first file has "
                f"{width:,}. Files that are read together need the same columns."
            )
    require_columns(width, label, request.executor.budget)
    source = parts[0] if len(parts) == 1 else Stacked(parts)
    return Table(source, numbered(width), label, named=False)
