"""Dask arrays. Their blocks become inputs of the reading tasks, in one graph."""

from contextlib import nullcontext
from typing import Any

import numpy as np

from pcdist.sources.base.source import Source, as_slice, by_chunk, dense
from pcdist.support.arrays import Index


class _Blocks(Source):
    """The computed blocks of a Dask array that one task was given."""

    def __init__(self, cuts: tuple[Index, Index], places: list[tuple[int, int]], blocks: list[Any]):
        self.row_edges, self.column_edges = cuts
        self.blocks = dict(zip(places, blocks, strict=True))

    def read(self, rows: slice, columns: Index) -> Any:
        wanted = np.arange(rows.start, rows.stop)
        return np.block(
            [
                [
                    self._cut(i, j, wanted[down], columns[across])
                    for j, across in by_chunk(columns, self.column_edges)
                ]
                for i, down in by_chunk(wanted, self.row_edges)
            ]
        )

    def _cut(self, i: int, j: int, rows: Index, columns: Index) -> np.ndarray:
        block = self.blocks[i, j][as_slice(rows - self.row_edges[i])]
        block = block[:, as_slice(columns - self.column_edges[j])]
        if np.ma.isMaskedArray(block):
            return np.ma.filled(block.astype(np.float64), np.nan)
        return dense(block)


def with_known_sizes(array: Any, client: Any = None) -> Any:
    """Find any unknown sizes of chunks, as after a filter. That computes the array once."""
    if not np.isnan(array.shape).any():
        return array
    import dask

    with dask.config.set(scheduler=client) if client else nullcontext():
        return array.copy().compute_chunk_sizes()  # The method changes its array in place.


class DaskSource(Source):
    """A two-dimensional Dask array."""

    deferred = True

    def __init__(self, array: Any) -> None:
        array = with_known_sizes(array)
        self._all_edges = tuple(np.cumsum((0, *sizes), dtype=np.int64) for sizes in array.chunks)
        self.row_edges, self.column_edges = (np.unique(cuts) for cuts in self._all_edges)
        self.cell_bytes = array.dtype.itemsize
        self.decode_bytes = 2 * int(np.prod(array.chunksize)) * array.dtype.itemsize
        self._blocks = array.to_delayed()

    def read(self, rows: slice, columns: Index) -> Any:
        return self.lazy(rows, columns).compute().read(rows, columns)

    def lazy(self, rows: slice, columns: Index) -> Any:
        from dask import delayed

        down = by_chunk(np.arange(rows.start, rows.stop), self._all_edges[0])
        places = [(i, j) for i, _ in down for j, _ in by_chunk(columns, self._all_edges[1])]
        return delayed(_Blocks)(self._all_edges, places, [self._blocks[at] for at in places])

    def fingerprint(self) -> str:
        return f"Dask {self.shape}"

    def trusts_fingerprint(self) -> bool:
        return False  # Not even the array's name changes when the files behind it do.
