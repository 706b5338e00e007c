"""Zarr arrays of three or more dimensions, read as samples by everything else."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import zarr

from pcdist.sources.base.source import as_slice, by_chunk, covering_spans, edges
from pcdist.sources.zarr.array import ChunkedSource
from pcdist.storage.ahead import Extent, reading_ahead
from pcdist.support.arrays import Index


class CubeSource(ChunkedSource):
    """Columns run over the other axes in order. A read takes all but the first of those whole."""

    def __init__(self, array: zarr.Array, sample_axis: int, spread: int | None = None) -> None:
        """`spread` is how many columns each place on that first axis gives, if not one a value."""
        super().__init__(array, sample_axis)
        self.column_axis, *rest = (axis for axis in range(array.ndim) if axis != sample_axis)
        depth = math.prod(array.shape[axis] for axis in rest)
        self.spread = spread or depth
        height, across = array.chunks[sample_axis], array.chunks[self.column_axis]
        self.row_edges = edges(array.shape[sample_axis], height)
        self.column_edges = edges(array.shape[self.column_axis], across) * self.spread
        self.dtype = array.dtype
        self.decode_bytes = 4 * height * across * depth * array.dtype.itemsize

    def flatten(self, block: np.ndarray) -> np.ndarray:
        """Reshape a block that has the samples first into samples by columns."""
        return block.reshape(len(block), -1)

    def read(self, rows: slice, columns: Index) -> Any:
        order: Any = "F" if self.sample_axis > self.column_axis else "C"
        out = np.empty((rows.stop - rows.start, len(columns)), self.dtype, order)
        with reading_ahead(self.extents(rows, columns)):
            for key, down, which in self._boxes(rows, columns):
                block = self.flatten(np.moveaxis(self.values(key), self.sample_axis, 0))
                first = key[self.column_axis].start * self.spread
                out[down, which] = block[:, as_slice(columns[which] - first)]
        return out

    def extents(self, rows: slice, columns: Index) -> Iterator[Extent]:
        for key, _, _ in self._boxes(rows, columns) if self.fetched else ():
            yield from self.extents_of(key)

    def _boxes(
        self, rows: slice, columns: Index
    ) -> Iterator[tuple[tuple[slice, ...], slice, slice]]:
        """Yield each box that a read takes, with its rows and its columns in the result."""
        key = [slice(0, length) for length in self.array.shape]
        for span, which in covering_spans(columns // self.spread, self.column_edges // self.spread):
            key[self.column_axis] = span
            for _, down in by_chunk(np.arange(rows.start, rows.stop), self.row_edges):
                key[self.sample_axis] = slice(rows.start + down.start, rows.start + down.stop)
                yield tuple(key), down, which
