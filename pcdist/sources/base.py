"""What the moments need of any data: rectangles of numbers, and their names."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from pcdist.sources.calls import Calls
from pcdist.sources.groups import Groups
from pcdist.sources.variants import Variants
from pcdist.support.arrays import Index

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
    # The local files and folders that a worker must see.
    paths: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.row_edges[-1]), int(self.column_edges[-1])

    @abstractmethod
    def read(self, rows: slice, columns: Index) -> Any:
        """The given rows of the given columns, which ascend. NaN marks a missing value.

        The result has any real type and either memory order, and the caller does not write to it.
        However far apart the columns lie, a read takes its result plus `decode_bytes`.
        """

    def read_calls(self, rows: slice, columns: Index) -> Calls:
        raise NotImplementedError

    @abstractmethod
    def fingerprint(self) -> str:
        """Text that is the same in every run on the same data, and changes when the data does."""

    def trusts_fingerprint(self) -> bool:
        """False where the data could change unseen by `fingerprint`, as a Dask array's can."""
        return all(part.trusts_fingerprint() for part in self.beneath())

    def beneath(self) -> list["Source"]:
        """The sources that this one is made of: its `parts`, or its `inner`."""
        return [self.inner] if hasattr(self, "inner") else list(getattr(self, "parts", ()))

    def lazy(self, rows: slice, columns: Index) -> Any:
        """For data that is a Dask graph, a `Delayed` source that can read this rectangle."""
        return None


def edges(length: int, step: int) -> Index:
    """The edges of regular chunks."""
    return np.append(np.arange(0, length, max(step, 1), dtype=np.int64), length)


def as_slice(columns: Index) -> slice | Index:
    """A slice where ascending `columns` are adjacent, so that indexing makes no copy."""
    if len(columns) and columns[-1] - columns[0] + 1 == len(columns):
        return slice(int(columns[0]), int(columns[-1]) + 1)
    return columns


def by_chunk(columns: Index, chunk_edges: Index) -> Iterator[tuple[int, slice]]:
    """For each chunk that holds some of the ascending `columns`: its number, and which of them."""
    cuts = np.searchsorted(columns, chunk_edges)
    for chunk in np.flatnonzero(np.diff(cuts)):
        yield int(chunk), slice(int(cuts[chunk]), int(cuts[chunk + 1]))


def spans(cuts: Sequence[int] | Index) -> list[slice]:
    """The slices between edges."""
    return [slice(int(start), int(stop)) for start, stop in pairwise(cuts)]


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

    def fingerprint(self) -> str:
        chosen = zlib.crc32(self.columns.astype(np.int64).tobytes())
        return f"{self.inner.fingerprint()} {self.start} {self.shape} {chosen}"

    def lazy(self, rows: slice, columns: Index) -> Any:
        inner = self.inner.lazy(*self._inside(rows, columns))
        if inner is None:
            return None
        from dask import delayed

        return delayed(Window)(inner, slice(self.start, self.start + self.shape[0]), self.columns)


def row_number(row: int) -> str:
    return f"row {row} (counting from 0)"


@dataclass(frozen=True)
class Dataset:
    """The candidate columns, and beside them the responses and the covariates."""

    x: Source
    names: Sequence[str]
    side: Source  # Dense, with the same rows as `x`: the responses, then the covariates.
    responses: tuple[str, ...] = ("y",)
    covariates: tuple[str, ...] = ()
    label: str = "the data"  # How messages name it: usually its path.
    warnings: tuple[str, ...] = ()
    locate: Callable[[int], str] = row_number  # How messages name a row.
    # By name, the label and the `locate` of the columns that come from another table.
    elsewhere: Mapping[str, tuple[str, Callable[[int], str]]] = field(default_factory=dict)
    # For each column that was not read as plain numbers, its labels in the order of their codes:
    # two for 0 and 1, more for a covariate that became indicators, none if it was set aside.
    # Pass it as `ReadOptions.codings` to read further batches alike.
    codings: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # The (start, stop) ranges of rows in which a Zarr chunk is absent and reads as its fill value.
    absent_rows: tuple[tuple[int, int], ...] = ()
    variants: Variants | None = None  # Of the candidates, where they are genotypes.
    weights: str | None = None  # Their name. They are the last column of `side`.
    groups: Groups | None = None  # Rows that may depend on each other.
    within: Groups | None = None  # Levels that each have a fixed effect.
    transform: str | None = None  # "rank": to be read as normal scores.
    # By name, the `FIRST_ROWS` of the columns that may say which rows belong together.
    labels: Callable[[], Mapping[str, Any]] = dict
    ids: Callable[[], Any] = tuple  # Each row's ID, as Arrow's text, if the request wanted them.

    def rows(self, start: int, stop: int) -> "Dataset":
        """A range of the rows."""
        rows = slice(start, stop)

        def shifted(locate: Callable[[int], str]) -> Callable[[int], str]:
            return lambda row: locate(start + row)

        return replace(
            self,
            x=Window(self.x, rows),
            side=Window(self.side, rows),
            labels=dict,
            ids=lambda: self.ids()[rows],
            locate=shifted(self.locate),
            elsewhere={name: (label, shifted(f)) for name, (label, f) in self.elsewhere.items()},
            absent_rows=tuple(
                (max(first, start) - start, min(end, stop) - start)
                for first, end in self.absent_rows
                if first < stop and end > start
            ),
        )
