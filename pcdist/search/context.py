"""The data and settings that all jobs of a search share."""

import math
from dataclasses import dataclass

import numpy as np

from pcdist.moments.correlations import Correlations
from pcdist.search.kernels.partial import evaluate
from pcdist.search.options import SearchOptions
from pcdist.support.arrays import Floats, Index, Mask

Columns = tuple[int, ...]  # A set of columns, ascending.

FEW = 64  # Up to this many columns, gathering their matrix costs less than a step in Python.
_MOST_COLUMNS = 3000  # The limit for one frame, so that no single step of a walk takes long.


@dataclass(frozen=True, eq=False)
class Context:
    """What stays the same throughout a search. It is sent to each worker once."""

    correlations: Correlations
    weights: Floats  # For each order, the square root of its degrees of freedom.
    cutoff: float
    options: SearchOptions
    room: int  # The memory that one job may use, in bytes.

    def capacity(self, largest: int) -> int:
        """Return how many columns a walk over sets of up to `largest` columns can hold."""
        fitting = math.isqrt(self.room // (8 * (largest + 4)))
        return max(min(fitting, _MOST_COLUMNS), largest + FEW)

    def frame(self, column: int, members: Index, rows: int | None = None) -> tuple[Floats, Index]:
        """Return the correlations among the column, y and `members`, and their column numbers.

        With `rows`, only that many leading rows of the matrix are made.
        """
        ids = np.concatenate([[column, column], members])
        frame = self.correlations.block(ids if rows is None else ids[:rows], ids)
        frame[1] = self.correlations.with_y[ids]
        frame[:, 1] = frame[1, : len(frame)].copy()
        frame[1, 1] = 1.0
        return frame, ids

    def statistic(self, column: int, members: Columns) -> float:
        """Return Fisher's statistic for the column and y, given `members`."""
        k = len(members)
        frame, _ = self.frame(column, np.array(members, np.int64))
        return float(evaluate(frame, np.arange(2, k + 2), self.weights[k], frame.copy())[0])


@dataclass(frozen=True, eq=False)
class OrderPool:
    """The columns from which one order draws its conditioning sets.

    `crowding` is set only for a large pool. Its row j has two upper bounds on the absolute
    correlations of column j with the other members of any set: on their sum, and on the largest.
    """

    order: int
    columns: Index
    crowding: Floats | None = None

    def where(self, present: Mask) -> "OrderPool":
        """Keep the columns that `present` marks. The bounds in `crowding` hold for fewer too."""
        return OrderPool(self.order, self.columns[present[self.columns]], self.crowding)

    def besides(self, column: int) -> Index:
        return self.columns[self.columns != column]
