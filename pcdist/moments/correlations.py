"""Correlations with the covariates held fixed, in the forms that the search reads.

The search numbers its columns from 0 in the order that they were given here.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from pcdist.execution.executor import Executor
from pcdist.moments import kernels
from pcdist.moments.sums import Sums
from pcdist.support.arrays import Floats, Index, Mask

# A variable is an exact function of others when they leave less than this share of its variance.
DETERMINED = 1e-12

_SQUARE = 1024  # A larger matrix is made in squares of this side, on all threads.


class Correlations(ABC):
    """The correlations among the columns that passed order 0, and of each with the response."""

    with_y: Floats

    @abstractmethod
    def block(self, rows: Index, columns: Index) -> Floats:
        """A new matrix of the correlations between two sets of columns."""

    def serves(self, columns: Index) -> Mask:
        """Which of the columns `block` can still be asked for."""
        return np.ones(len(columns), bool)

    def narrowed(self, active: Index, executor: Executor) -> "Correlations":
        """The quickest form that serves the active columns and fits the memory limit."""
        count = len(active)
        if 8 * count**2 > executor.budget.held // 2:
            return self
        place = np.full(len(self.with_y), -1)
        place[active] = np.arange(count)
        if count <= _SQUARE:
            return Dense(self.with_y, self.block(active, active), place)
        matrix = np.empty((count, count))

        def fill(square: tuple[slice, slice]) -> None:
            down, over = square
            rows = active[down]
            matrix[down, over] = self.block(rows, rows if down == over else active[over])
            matrix[over, down] = matrix[down, over].T

        strips = [slice(at, at + _SQUARE) for at in range(0, count, _SQUARE)]
        executor.each_here(fill, list(combinations_with_replacement(strips, 2)))
        return Dense(self.with_y, matrix, place)


@dataclass(frozen=True, eq=False)
class Dense(Correlations):
    """The matrix itself. Column j is at `place[j]`."""

    with_y: Floats
    matrix: Floats
    place: Index

    def block(self, rows: Index, columns: Index) -> Floats:
        out = np.empty((len(rows), len(columns)))
        matrix = self.matrix.view()
        matrix.flags.writeable = False  # As it is on a worker; Numba would compile for both.
        kernels.gather(matrix, self.place[rows], self.place[columns], out)
        return out

    def serves(self, columns: Index) -> Mask:
        return self.place[columns] >= 0

    def narrowed(self, active: Index, executor: Executor) -> Correlations:
        return self


@dataclass(frozen=True, eq=False)
class Factored(Correlations):
    """Standardised columns Z and covariate loadings L, one row each; the matrix is ZZ' - LL'."""

    with_y: Floats
    columns: Floats
    loadings: Floats

    def block(self, rows: Index, columns: Index) -> Floats:
        left = self.columns[rows]
        if rows is columns:
            out = left @ left.T
        else:
            out = np.empty((len(rows), len(columns)))
            step = max(2**19 // self.columns.shape[1], 1)  # Gather a little of Z at a time.
            for at in range(0, len(columns), step):
                out[:, at : at + step] = left @ self.columns[columns[at : at + step]].T
        if self.loadings.size:
            out -= self.loadings[rows] @ self.loadings[columns].T
        return out


class Adjusted:
    """The response and the candidates after one Schur complement on the covariates.

    A column scaled by `weight` has unit variance once the covariates' share, `loadings`, is taken
    away. Constant columns, and those that the covariates determine, have weight 0 and so r = 0.
    """

    def __init__(self, sums: Sums) -> None:
        self.sums = sums
        p = sums.p
        self.constant = sums.high == sums.low
        norms = np.where(self.constant, np.inf, np.sqrt(sums.squares))
        with_side = sums.cross / norms[:, None] / norms[p:]
        variance = np.where(self.constant, 0.0, 1.0)
        loadings = np.empty((len(norms), 0))
        self.redundant: list[int] = []  # Covariates that are constant or follow from earlier ones.
        for c in range(1, sums.cross.shape[1]):
            if variance[p + c] <= DETERMINED:
                self.redundant.append(c - 1)
                continue
            step = (with_side[:, c] - loadings @ loadings[p + c]) / np.sqrt(variance[p + c])
            loadings = np.column_stack([loadings, step])
            variance = variance - step * step
        self.rank = loadings.shape[1]
        self.determined = variance <= DETERMINED
        spread = np.sqrt(np.where(self.determined, np.inf, variance))
        self.weight = 1 / (norms * spread)
        self.loadings = loadings / spread[:, None]
        with_y = with_side[:p, 0] / (spread[:p] * spread[p]) - self.loadings[:p] @ self.loadings[p]
        self.with_y: Floats = np.clip(with_y, -1, 1)

    def correlations(self, columns: Index) -> Correlations:
        """Of tracked columns."""
        sums, weight, loadings = self.sums, self.weight[columns], self.loadings[columns]
        if sums.factored:
            standard = sums.inner.T[sums.places(columns)]
            standard *= weight[:, None]
            return Factored(self.with_y[columns], np.ascontiguousarray(standard), loadings)
        matrix = sums.products(columns)
        for at in range(0, len(columns), 256):  # By stripes, so that no second matrix is made.
            rows = slice(at, at + 256)
            matrix[rows] *= np.outer(weight[rows], weight)
            if self.rank:
                matrix[rows] -= loadings[rows] @ loadings.T
        return Dense(self.with_y[columns], matrix, np.arange(len(columns)))
