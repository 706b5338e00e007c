"""Sources in which each row of another stands for several, which are made only as they are read."""

import numpy as np

from pcdist.sources.base.source import Source, dense, edges
from pcdist.sources.wrappers.combine import Composite
from pcdist.support.arrays import Floats, Index
from pcdist.support.files import digest

_TALLEST = 2**16  # Rows between two edges, however often one row is repeated.


def origins(starts: Index, rows: Index | int) -> Index:
    """Find the row that each of some repeated rows is a copy of."""
    return np.searchsorted(starts, rows, "right") - 1


class Repeated(Composite):
    """Row i of another source fills the rows from `starts[i]` up to `starts[i + 1]`.

    `hits` has a row for each of those rows. In each of the first columns, so many of the row's
    copies are then 1, and the others 0.
    """

    cell_bytes = 24  # The rows that are read, their copies, and those as floats.

    def __init__(self, inner: Source, starts: Index, hits: Floats | None = None) -> None:
        super().__init__([inner])
        self.starts, self.hits, self.column_edges = starts, hits, inner.column_edges
        self.row_edges = np.union1d(starts[inner.row_edges], edges(int(starts[-1]), _TALLEST))

    def fingerprint(self) -> str:
        return digest(super().fingerprint(), self.starts)

    def read(self, rows: slice, columns: Index) -> Floats:
        at = origins(self.starts, numbers := np.arange(rows.start, rows.stop))
        block = dense(self.parts[0].read(slice(int(at[0]), int(at[-1]) + 1), columns))
        values = block[at - at[0]].astype(np.float64, copy=False)
        if self.hits is not None:
            own = columns[columns < self.hits.shape[1]]
            left = self.hits[np.ix_(at, own)] - (numbers - self.starts[at])[:, None]
            values[:, : len(own)] = left.clip(0, 1)  # A gap stays one.
        return values
