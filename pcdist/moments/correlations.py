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

    A column scaled by `unit` has unit variance once the covariates' share, `loadings`, is taken
    away. Constant columns, and those that the covariates determine, have unit 0 and so r = 0.
    """

    def __init__(self, sums: Sums) -> None:
        self.sums = sums
        p = sums.p
        self.constant = sums.high == sums.low
        norms = np.sqrt(sums.squares)
        norms[self.constant] = np.inf
        with_side = sums.cross / norms[:, None]
        with_side /= norms[p:]
        self.redundant: list[int] = []  # Covariates that are constant or follow from earlier ones.
        loadings, self.determined, with_y = (
            np.empty((len(norms), 0)),
            self.constant,
            with_side[:p, 0],
        )
        if sums.cross.shape[1] > 1:
            loadings, variance = self._explained(with_side)
            self.determined = variance <= DETERMINED
        self.rank = loadings.shape[1]
        self._used = np.delete(np.arange(len(norms) - p - 1), self.redundant) + 1
        self._basis, self.loadings, self.unit = loadings[p + self._used], loadings, 1 / norms
        if sums.cross.shape[1] > 1:
            spread = np.sqrt(np.where(self.determined, np.inf, variance))
            self.unit, self.loadings = 1 / (norms * spread), loadings / spread[:, None]
            with_y = with_y / (spread[:p] * spread[p]) - self.loadings[:p] @ self.loadings[p]
        # The scale of y, and of each covariate for `on_side`.
        self.side_unit = np.concatenate([self.unit[p : p + 1], 1 / norms[p + 1 :]])
        self.with_y: Floats = np.clip(with_y, -1, 1)

    def _explained(self, with_side: Floats) -> tuple[Floats, Floats]:
        """Each column's loadings on the covariates, and the share of its variance that is left."""
        p, variance = self.sums.p, np.where(self.constant, 0.0, 1.0)
        loadings = np.empty((len(variance), 0))
        for c in range(1, with_side.shape[1]):
            if variance[p + c] <= DETERMINED:
                self.redundant.append(c - 1)
                continue
            step = (with_side[:, c] - loadings @ loadings[p + c]) / np.sqrt(variance[p + c])
            loadings = np.column_stack([loadings, step])
            variance = variance - step * step
        return loadings, variance

    def standardised(self, products: Floats, rows: Index, columns: Index) -> Floats:
        """Turn the co-moments between two sets of columns into correlations, in place."""
        unit, loadings = self.unit[columns], self.loadings[columns]
        for at in range(0, len(rows), 256):  # By stripes, so that no second matrix is made.
            some = slice(at, at + 256)
            products[some] *= np.outer(self.unit[rows[some]], unit)
            if self.rank:
                products[some] -= self.loadings[rows[some]] @ loadings.T
        return products

    def on_side(self, columns: Index) -> Floats:
        """The slopes of scaled columns on the covariates, with a row for each of the side."""
        slopes = np.zeros((len(self.side_unit), len(columns)))
        slopes[self._used] = np.linalg.solve(self._basis.T, self.loadings[columns].T)
        return slopes


class Tracked(Correlations):
    """Of some columns that `sums` tracks. Each block is worked out when it is asked for."""

    def __init__(self, adjusted: Adjusted, sums: Sums, columns: Index) -> None:
        self.adjusted, self.sums, self.columns = adjusted, sums, columns
        self.with_y = adjusted.with_y[columns]

    def block(self, rows: Index, columns: Index) -> Floats:
        down, over = self.columns[rows], self.columns[columns]
        return self.adjusted.standardised(self.sums.between(down, over), down, over)

    def whole(self) -> Correlations:
        """A form that is quicker to read, and holds nothing of other columns."""
        adjusted, sums, columns = self.adjusted, self.sums, self.columns
        if sums.factored:
            standard = sums.inner.T[sums.places(columns)]
            standard *= adjusted.unit[columns, None]
            return Factored(self.with_y, np.ascontiguousarray(standard), adjusted.loadings[columns])
        matrix = adjusted.standardised(sums.products(columns), columns, columns)
        return Dense(self.with_y, matrix, np.arange(len(columns)))
