"""Sources made of other sources."""

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pcdist.sources.base.source import (
    Filling,
    Source,
    Window,
    as_slice,
    dense,
    overlaps,
    read_in_turn,
    spans,
)
from pcdist.storage.ahead import Extent
from pcdist.support.arrays import Floats, Index, Mask
from pcdist.support.files import digest


def column_of(source: Source, position: int) -> Floats:
    at = np.array([position])
    parts = [dense(part)[:, 0] for _, part in read_in_turn(source, spans(source.row_edges), at)]
    return np.concatenate(parts, dtype=np.float64)


class Composite(Source):
    """What follows from the parts alone."""

    def __init__(self, parts: Sequence[Source]) -> None:
        self.parts = list(parts)
        self.portable = all(part.portable and not part.deferred for part in parts)
        self.paths = tuple(dict.fromkeys(path for part in parts for path in part.paths))
        self.decode_bytes = max((part.decode_bytes for part in parts), default=0)

    def fingerprint(self) -> str:
        return digest(self.shape, *dict.fromkeys(part.fingerprint() for part in self.parts))


class Gathered(Composite):
    """Dense columns taken in any order from sources that have the same rows.

    Column j is column `within[j]` of `parts[owner[j]]`. Where `lookups` has an entry for j, the
    cells of that column are positions in the entry.
    """

    def __init__(
        self,
        parts: Sequence[Source],
        owner: Index,
        within: Index,
        lookups: Mapping[int, Floats] | None = None,
    ) -> None:
        super().__init__(parts)
        self.owner, self.within, self.lookups = owner, within, dict(lookups or {})
        # Beside the result stands one part's share of it, unless the parts fill it themselves.
        ascending = ((np.diff(within[owner == k]) > 0).all() for k in range(len(parts)))
        filling = all(isinstance(part, Filling) for part in parts)
        self.cell_bytes = 8 if filling and all(ascending) else 16
        largest = int(np.bincount(owner, minlength=1).argmax())
        self.row_edges = parts[largest].row_edges
        chunks = np.concatenate([[0], np.cumsum([len(part.column_edges) for part in parts])])[owner]
        for number, part in enumerate(parts):
            own = owner == number
            chunks[own] += np.searchsorted(part.column_edges, within[own], side="right")
        # Interleaved parts would otherwise give an edge at every column.
        starts = np.unique(chunks, return_index=True)[1]
        self.column_edges = np.unique(np.concatenate([[0, len(owner)], starts])).astype(np.int64)

    @classmethod
    def side_by_side(cls, parts: Sequence[Source]) -> Source:
        if len(parts) == 1:
            return parts[0]
        widths = [part.shape[1] for part in parts]
        within = np.concatenate([np.arange(width) for width in widths])
        return cls(parts, np.repeat(np.arange(len(parts)), widths), within)

    def fingerprint(self) -> str:
        return digest(super().fingerprint(), self.owner, self.within, *self.lookups.values())

    def part_with(self, columns: Index) -> Source | None:
        """The one part that has all these columns, as they are and in this order."""
        if not len(columns) or self.lookups or np.ptp(self.owner[columns]):
            return None
        ascend = (np.diff(self.within[columns]) > 0).all()
        return self.parts[self.owner[columns[0]]] if ascend else None

    def read(self, rows: slice, columns: Index) -> Any:
        owners, within = self.owner[columns], self.within[columns]
        if (part := self.part_with(columns)) is not None:
            return np.asarray(dense(part.read(rows, within)), np.float64)
        out = np.empty((rows.stop - rows.start, len(columns)), order="F")
        for number in np.unique(owners):
            places = np.flatnonzero(owners == number)
            wanted, order = np.unique(within[places], return_inverse=True)
            if np.array_equal(order, np.arange(len(order))):
                self.parts[number].read_into(rows, wanted, out.T, places)
            else:
                out[:, as_slice(places)] = dense(self.parts[number].read(rows, wanted))[:, order]
        for place in np.flatnonzero(np.isin(columns, list(self.lookups))) if self.lookups else ():
            cells = out[:, place]
            known = ~np.isnan(cells)
            cells[known] = self.lookups[int(columns[place])][cells[known].astype(np.intp)]
        return out

    def extents(self, rows: slice, columns: Index) -> Iterator[Extent]:
        owners, within = self.owner[columns], self.within[columns]
        for number in np.unique(owners):
            yield from self.parts[number].extents(rows, np.unique(within[owners == number]))


def looked_up(source: Source, lookups: Mapping[int, Floats]) -> Source:
    """Return a source in which the cells of some columns have been looked up in their entries."""
    everything = np.arange(source.shape[1])
    return Gathered([source], 0 * everything, everything, lookups) if lookups else source


class Mapped(Window):
    """Another source, in which a function changes the `marked` columns, or else all of them.

    The function can be pickled, and gives new floats. If it `keeps_zero`, sparse rows stay sparse.
    """

    def __init__(
        self,
        inner: Source,
        marked: Mask | int | None,
        function: Callable[[np.ndarray], np.ndarray],
        keeps_zero: bool = False,
    ) -> None:
        super().__init__(inner)
        self.marked = self.columns == marked if isinstance(marked, int) else marked
        self.function, self.sparse = function, inner.sparse and keeps_zero
        if not self.sparse:
            self.cell_bytes = max(inner.cell_bytes, 8 * inner.sparse) + (
                10 if marked is None else 24
            )

    def read(self, rows: slice, columns: Index) -> Any:
        block = self.inner.read(rows, columns)
        if self.sparse:
            parts = self.function(block.data), block.indices, block.indptr
            return type(block)(parts, block.shape)
        if self.marked is None:
            return self.function(dense(block))
        values, own = np.array(block := dense(block), np.float64), self.marked[columns]
        values[:, own] = self.function(block[:, own])
        return values

    def fingerprint(self) -> str:
        return digest(super().fingerprint(), self.marked, pickle.dumps(self.function))

    def lazy(self, rows: slice, columns: Index) -> Any:
        from dask import delayed

        function = delayed(self.function, traverse=False)
        return delayed(Mapped)(self.inner.lazy(rows, columns), self.marked, function, self.sparse)


def narrowed(source: Source, columns: Index) -> Source:
    """Keep some ascending columns. If one part has them all, read straight from that part."""
    if isinstance(source, Gathered) and (part := source.part_with(columns)) is not None:
        return Window(part, columns=source.within[columns])
    return Window(source, columns=columns)


class Stacked(Composite):
    """Dense sources with the same columns, one below the other."""

    cell_bytes = 16  # The pieces, and the result that they are joined into.

    def __init__(self, parts: Sequence[Source]) -> None:
        super().__init__(parts)
        self.starts = np.cumsum([0, *(part.shape[0] for part in parts)])
        shifted = [part.row_edges + self.starts[i] for i, part in enumerate(parts)]
        self.row_edges = np.unique(np.concatenate(shifted))
        self.column_edges = parts[0].column_edges

    def extents(self, rows: slice, columns: Index) -> Iterator[Extent]:
        for k, inside, _ in overlaps(self.starts, rows):
            yield from self.parts[k].extents(inside, columns)

    def read(self, rows: slice, columns: Index) -> Any:
        pieces = [
            self.parts[k].read(inside, columns) for k, inside, _ in overlaps(self.starts, rows)
        ]
        # Always floats, so that the type does not depend on which parts a read touches.
        return np.concatenate([np.empty((0, len(columns))), *pieces], dtype=np.float64)
