"""What the jobs of a search share."""

import math
from dataclasses import dataclass

import numpy as np

from pcdist.moments.correlations import Correlations
from pcdist.search.kernels.partial import evaluate
from pcdist.search.options import SearchOptions
from pcdist.support.arrays import Floats, Index, Mask

Columns = tuple[int, ...]  # A set of columns, ascending.

FEW = 64  # So few columns that gathering their matrix costs less than a step in Python.
_MOST_COLUMNS = 3000  # In one frame, so that no single step of a walk takes long.


@dataclass(frozen=True, eq=False)
class Context:
    """The part that lasts for the whole search. It goes to each worker once."""

    correlations: Correlations
    weights: Floats
    cutoff: float
    options: SearchOptions
    room: int  # Bytes for one job.

    def capacity(self, largest: int) -> int:
        """The most columns of a frame whose walk, up to sets of this size, fits."""
        fitting = math.isqrt(self.room // (8 * (largest + 4)))
        return max(min(fitting, _MOST_COLUMNS), largest + FEW)

    def frame(self, column: int, members: Index, rows: int | None = None) -> tuple[Floats, Index]:
        """The correlations among the column, y and `members`, and their column numbers.

        With `rows`, only so many leading rows.
        """
        ids = np.concatenate([[column, column], members])
        frame = self.correlations.block(ids if rows is None else ids[:rows], ids)
        frame[1] = self.correlations.with_y[ids]
        frame[:, 1] = frame[1, : len(frame)].copy()
        frame[1, 1] = 1.0
        return frame, ids

    def statistic(self, column: int, members: Columns) -> float:
        k = len(members)
        frame, _ = self.frame(column, np.array(members, np.int64))
        return float(evaluate(frame, np.arange(2, k + 2), self.weights[k], frame.copy())[0])


@dataclass(frozen=True, eq=False)
class OrderPool:
    """The columns that an order conditions on.

    If they are many, `crowding` bounds, by column number, each one's |correlations| with the
    others of a set: their sum, and the largest.
    """

    order: int
    columns: Index
    crowding: Floats | None = None

    def where(self, present: Mask) -> "OrderPool":
        """Those that `present` marks. Crowding among more columns still bounds theirs."""
        return OrderPool(self.order, self.columns[present[self.columns]], self.crowding)

    def besides(self, column: int) -> Index:
        return self.columns[self.columns != column]
