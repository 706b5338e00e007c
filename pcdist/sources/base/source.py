"""What the moments need of any data: rectangles of numbers, and their names."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pcdist.sources.base.calls import Calls
from pcdist.storage.ahead import Extent, foreseeing
from pcdist.support.arrays import Floats, Index

FIRST_ROWS = 4096


class Source(ABC):
    """A matrix of samples by columns that is read a rectangle at a time, from any thread.

    A portable source is pickled and sent to workers, so it holds paths and no rows.
    """

    # Reads that start and end on these positions decode nothing twice. Both run from 0 to the end.
    row_edges: Index
    column_edges: Index
    # Bytes that a cell takes in what `read` returns; an average where that is sparse.
    cell_bytes: float = 8
    # Bytes that a read takes beyond its result, however small that is: chunks being decoded.
    decode_bytes: int = 0
    # False where the data is in this process's memory.
    portable: bool = True
    # Whether `read` returns SciPy sparse arrays.
    sparse: bool = False
    # Whether `read_calls` gives the same values as `read`, at two bits each.
    packed: bool = False
    # Whether the data is a Dask graph, which a task must not compute from within a cluster.
    deferred: bool = False
    # The local files and folders that it reads. The client reads for a worker that lacks them.
    paths: tuple[str, ...] = ()
    # Whether its own files lie behind URLs. `is_remote` asks the sources beneath it too.
    remote: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.row_edges[-1]), int(self.column_edges[-1])

    @abstractmethod
    def read(self, rows: slice, columns: Index) -> Any:
        """Read some rows of some ascending columns. NaN marks a missing value.

        The result has any real type and either memory order, and the caller does not write to it.
        However far apart the columns lie, a read takes its result plus `decode_bytes`.
        """

    def read_into(self, rows: slice, columns: Index, out: Floats, lines: Index) -> None:
        """Read some ascending columns into some ascending lines of `out`, one for each."""
        out[as_slice(lines)] = dense(self.read(rows, columns)).T

    def read_calls(self, rows: slice, columns: Index) -> Calls:
        raise NotImplementedError

    def is_remote(self) -> bool:
        """Say whether a read waits for requests, so that it pays to fetch its `extents` ahead."""
        return self.remote or any(part.is_remote() for part in self.beneath())

    def extents(self, rows: slice, columns: Index) -> Iterable[Extent]:
        """Give the ranges of remote files that `read` will ask for, in that order.

        This is only a forecast: an error in it costs time, and changes no value.
        """
        return ()

    def fingerprint(self) -> str:
        """Return text that is the same in every run on the same data, and changes with it."""
        raise NotImplementedError("a source that lives within one task stands for no data set")

    def trusts_fingerprint(self) -> bool:
        """False where the data could change unseen by `fingerprint`, as a Dask array's can."""
        return all(part.trusts_fingerprint() for part in self.beneath())

    def beneath(self) -> list["Source"]:
        """Return the sources that this one is made of: its `parts`, or its `inner`."""
        return [self.inner] if hasattr(self, "inner") else list(getattr(self, "parts", ()))

    def lazy(self, rows: slice, columns: Index) -> Any:
        """Return a `Delayed` source that can read this rectangle, if the data is `deferred`."""
        raise NotImplementedError


class Filling(Source):
    """A source whose `read_into` needs no copy of the cells beside its `out`."""

    def read(self, rows: slice, columns: Index) -> Any:
        out = np.empty((len(columns), rows.stop - rows.start))
        self.read_into(rows, columns, out, np.arange(len(columns)))
        return out.T

    @abstractmethod
    def read_into(self, rows: slice, columns: Index, out: Floats, lines: Index) -> None: ...


def edges(length: int, step: int) -> Index:
    """Return the edges of regular chunks."""
    return np.append(np.arange(0, length, max(step, 1), dtype=np.int64), length)


def coarsen(edges: Index, step: int) -> Index:
    """Thin out the edges to about `step` apart, where they are closer than that."""
    # A whole number of typical chunks, so that chunks near `step` in size are each read alone.
    typical = int(edges[1] - edges[0]) if len(edges) > 1 else 1
    step = max(step // typical * typical or step, 1)
    _, first = np.unique(edges // step, return_index=True)
    return np.union1d(edges[first], edges[-1:])


def as_slice(columns: Index) -> slice | Index:
    """Turn adjacent ascending `columns` into a slice, so that indexing makes no copy."""
    if len(columns) and columns[-1] - columns[0] + 1 == len(columns):
        return slice(int(columns[0]), int(columns[-1]) + 1)
    return columns


def by_chunk(columns: Index, chunk_edges: Index) -> Iterator[tuple[int, slice]]:
    """Yield the number of each chunk that holds some ascending `columns`, and which those are."""
    cuts = np.searchsorted(columns, chunk_edges)
    for chunk in np.flatnonzero(np.diff(cuts)):
        yield int(chunk), slice(int(cuts[chunk]), int(cuts[chunk + 1]))


def covering_spans(columns: Index, chunk_edges: Index) -> Iterator[tuple[slice, slice]]:
    """Yield the span that ascending `columns` cover in each chunk, and which of them it holds."""
    for _, which in by_chunk(columns, chunk_edges):
        yield slice(int(columns[which.start]), int(columns[which.stop - 1]) + 1), which


def overlaps(cuts: Index, rows: slice) -> Iterator[tuple[int, slice, slice]]:
    """Yield each chunk that some rows touch: its number, and their part in it and in `rows`."""
    first = int(np.searchsorted(cuts, rows.start, side="right")) - 1
    for chunk in range(first, int(np.searchsorted(cuts, rows.stop)) * (rows.stop > rows.start)):
        top = int(cuts[chunk])
        start, stop = max(rows.start, top), min(rows.stop, int(cuts[chunk + 1]))
        yield chunk, slice(start - top, stop - top), slice(start - rows.start, stop - rows.start)


def spans(cuts: Sequence[int] | Index) -> list[slice]:
    """Return the slices between edges."""
    return [slice(int(start), int(stop)) for start, stop in pairwise(cuts)]


def read_in_turn(
    source: Source, reads: Sequence[slice], columns: Index
) -> Iterator[tuple[slice, Any]]:
    """Yield each run of rows with its values. Remote ones are fetched ahead."""
    steps = (source.extents(rows, columns) for rows in reads) if source.is_remote() else ()
    with foreseeing(steps) as serving:
        for rows in reads:
            with serving():
                values = source.read(rows, columns)
            yield rows, values


def dense(block: Any) -> np.ndarray:
    """Convert what any source's `read` returned to a NumPy array."""
    return block.toarray() if hasattr(block, "toarray") else np.asarray(block)


def floats(source: Source, rows: slice, columns: Sequence[int] | Index | None = None) -> Floats:
    """Read some ascending columns, or else all, as dense floats that the caller must not change."""
    columns = np.arange(source.shape[1]) if columns is None else np.asarray(columns)
    return np.asarray(dense(source.read(rows, columns)), np.float64)


class Window(Source):
    """A range of the rows and some of the columns of another source. Columns ascend."""

    def __init__(self, inner: Source, rows: slice = slice(None), columns: Index | None = None):
        self.inner = inner
        self.start, stop, _ = rows.indices(inner.shape[0])
        self.columns = np.arange(inner.shape[1]) if columns is None else columns
        self.row_edges = np.unique(np.clip(inner.row_edges, self.start, stop)) - self.start
        self.column_edges = np.unique(np.searchsorted(self.columns, inner.column_edges))
        self.cell_bytes, self.decode_bytes = inner.cell_bytes, inner.decode_bytes
        self.portable, self.sparse, self.paths = inner.portable, inner.sparse, inner.paths
        self.deferred = inner.deferred
        # A subclass that changes the values in `read` does not change the packed ones.
        self.packed = inner.packed and type(self) is Window

    def _inside(self, rows: slice, columns: Index) -> tuple[slice, Index]:
        return slice(self.start + rows.start, self.start + rows.stop), self.columns[columns]

    def read(self, rows: slice, columns: Index) -> Any:
        return self.inner.read(*self._inside(rows, columns))

    def read_calls(self, rows: slice, columns: Index) -> Calls:
        return self.inner.read_calls(*self._inside(rows, columns))

    def extents(self, rows: slice, columns: Index) -> Iterable[Extent]:
        return self.inner.extents(*self._inside(rows, columns))

    def fingerprint(self) -> str:
        chosen = zlib.crc32(self.columns.astype(np.int64).tobytes())
        return f"{self.inner.fingerprint()} {self.start} {self.shape} {chosen}"

    def lazy(self, rows: slice, columns: Index) -> Any:
        from dask import delayed

        inner = self.inner.lazy(*self._inside(rows, columns))

        return delayed(Window)(inner, slice(self.start, self.start + self.shape[0]), self.columns)
