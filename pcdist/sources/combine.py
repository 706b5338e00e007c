"""Sources made of other sources."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pcdist.sources.base import Source, Window, as_slice
from pcdist.support.arrays import Floats, Index


def dense(block: Any) -> np.ndarray:
    """What any source's `read` returned, as a NumPy array."""
    return block.toarray() if hasattr(block, "toarray") else np.asarray(block)


class _Composite(Source):
    """What follows from the parts alone."""

    def __init__(self, parts: Sequence[Source]) -> None:
        self.parts = list(parts)
        self.portable = all(part.portable and not part.deferred for part in parts)
        self.paths = tuple(dict.fromkeys(path for part in parts for path in part.paths))
        self.decode_bytes = max((part.decode_bytes for part in parts), default=0)

    def fingerprint(self) -> str:
        prints = dict.fromkeys(part.fingerprint() for part in self.parts)
        return hashlib.sha256(f"{self.shape} {list(prints)}".encode()).hexdigest()


class Gathered(_Composite):
    """Dense columns taken in any order from sources that have the same rows.

    Column j is column `within[j]` of `parts[owner[j]]`. Where `lookups` has an entry for j, the
    cells of that column are positions in the entry.
    """

    cell_bytes = 16  # The result, and a part's share of it while that is copied in.

    def __init__(
        self,
        parts: Sequence[Source],
        owner: Index,
        within: Index,
        lookups: Mapping[int, Floats] | None = None,
    ) -> None:
        super().__init__(parts)
        self.owner, self.within, self.lookups = owner, within, dict(lookups or {})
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
        digest = hashlib.sha256(super().fingerprint().encode())
        for array in (self.owner, self.within, *self.lookups.values()):
            digest.update(array.tobytes())
        return digest.hexdigest()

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
            block = dense(self.parts[number].read(rows, wanted))
            in_order = np.array_equal(order, np.arange(len(order)))
            out[:, as_slice(places)] = block if in_order else block[:, order]
        for place in np.flatnonzero(np.isin(columns, list(self.lookups))) if self.lookups else ():
            cells = out[:, place]
            known = ~np.isnan(cells)
            cells[known] = self.lookups[int(columns[place])][cells[known].astype(np.intp)]
        return out


def narrowed(source: Source, columns: Index) -> Source:
    """Some ascending columns of a source, read straight from the part that has them all, if any."""
    if isinstance(source, Gathered) and (part := source.part_with(columns)) is not None:
        return Window(part, columns=source.within[columns])
    return Window(source, columns=columns)


class Stacked(_Composite):
    """Dense sources with the same columns, one below the other."""

    cell_bytes = 16  # The pieces, and the result that they are joined into.

    def __init__(self, parts: Sequence[Source]) -> None:
        super().__init__(parts)
        self.starts = np.cumsum([0, *(part.shape[0] for part in parts)])
        shifted = [part.row_edges + self.starts[i] for i, part in enumerate(parts)]
        self.row_edges = np.unique(np.concatenate(shifted))
        self.column_edges = parts[0].column_edges

    def read(self, rows: slice, columns: Index) -> Any:
        pieces = []
        first = int(np.searchsorted(self.starts, rows.start, side="right")) - 1
        for i in range(first, int(np.searchsorted(self.starts, rows.stop))):
            start, stop = int(self.starts[i]), int(self.starts[i + 1])
            inside = slice(max(rows.start, start) - start, min(rows.stop, stop) - start)
            pieces.append(self.parts[i].read(inside, columns))
        # Always floats, so that the type does not depend on which parts a read touches.
        return np.concatenate([np.empty((0, len(columns))), *pieces], dtype=np.float64)
