"""Correlations with the covariates held fixed, in the forms that the search reads.

A `Correlations` numbers its own columns from 0, and the search uses those numbers.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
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
        """Return the correlations between two sets of columns, as a new matrix."""

    def serves(self, columns: Index) -> Mask:
        """Mark the columns for which `block` can still be called."""
        return np.ones(len(columns), bool)

    def narrowed(self, active: Index, executor: Executor) -> "Correlations":
        """Return the quickest form that has the active columns and fits the memory limit."""
        count = len(active)
        if 8 * count**2 > executor.budget.for_products:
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
    """Correlations that are held as a matrix, in which column j is at `place[j]`."""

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
    """Correlations that are held as ZZ' - LL', for data with fewer rows than columns.

    Each column of the data has a row in Z, with its standardised values, and a row in L, with its
    loadings on the covariates.
    """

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
    """The response and the candidates with the covariates regressed out.

    A column multiplied by `unit` has unit variance once the covariates' share, `loadings`, is taken
    away. Constant columns, and those that the covariates determine, have unit 0 and so r = 0.

    The first `responses` columns of the side of `sums` are responses, and the rest covariates. A
    new object refers to the first response; `of` gives one for another.
    """

    def __init__(self, sums: Sums, responses: int = 1) -> None:
        self.sums, self.y = sums, sums.p
        self.constant = self.determined = sums.high == sums.low
        norms = np.sqrt(sums.squares)
        norms[self.constant] = np.inf
        self.unit, self.loadings = 1 / norms, np.empty((len(norms), 0))
        self.redundant: list[int] = []  # Covariates that are constant or follow from earlier ones.
        self._fixed = np.arange(sums.p + responses, len(norms))
        self._fixed_unit, self._basis = self.unit[self._fixed], np.empty((0, 0))
        if len(self._fixed):
            self._hold_fixed(sums.cross[:, responses:])
        self.rank = self.loadings.shape[1]

    def _hold_fixed(self, cross: Floats) -> None:
        """Regress out the covariates by Cholesky steps, skipping the redundant ones."""
        variance, steps = np.where(self.constant, 0.0, 1.0), np.empty(cross.shape[::-1])
        used: list[int] = []
        for c, at in enumerate(self._fixed.tolist()):
            if variance[at] <= DETERMINED:
                self.redundant.append(c)
                continue
            done = steps[: len(used)]
            step = cross[:, c] * self.unit * self.unit[at] - done[:, at] @ done
            steps[len(used)] = step = step / np.sqrt(variance[at])
            variance -= step * step
            used.append(at)
        loadings, self.determined = steps[: len(used)].T, variance <= DETERMINED
        spread = np.sqrt(np.where(self.determined, np.inf, variance))
        self._basis = loadings[used]
        self.unit, self.loadings = self.unit / spread, loadings / spread[:, None]

    def of(self, place: int) -> "Adjusted":
        """Return the same adjustment for the response at `place` in the side."""
        other = copy.copy(self)
        other.y = self.sums.p + place
        vars(other).pop("with_y", None)
        return other

    @cached_property
    def with_y(self) -> Floats:
        """Each candidate's partial correlation with the response, given the covariates."""
        p, y = self.sums.p, self.y
        r = self.sums.cross[:p, y - p] * self.unit[:p]
        r *= self.unit[y]
        if self.rank:
            r -= self.loadings[:p] @ self.loadings[y]
        return r.clip(-1, 1, out=r)

    @property
    def side(self) -> tuple[Index, Floats]:
        """The column numbers of y and the covariates, and the scales that go with `on_side`."""
        return np.append(self.y, self._fixed), np.append(self.unit[self.y], self._fixed_unit)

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
        """Return the slopes of the scaled columns on the scaled covariates.

        The rows match `side`, so the first is for y and is 0.
        """
        slopes = np.zeros((1 + len(self._fixed), len(columns)))
        used = np.delete(np.arange(len(self._fixed)), self.redundant)
        slopes[1 + used] = np.linalg.solve(self._basis.T, self.loadings[columns].T)
        return slopes


class Tracked(Correlations):
    """Correlations among tracked columns, computed from `sums` whenever a block is asked for."""

    def __init__(self, adjusted: Adjusted, sums: Sums, columns: Index) -> None:
        self.adjusted, self.sums, self.columns = adjusted, sums, columns
        self.with_y = adjusted.with_y[columns]

    def block(self, rows: Index, columns: Index) -> Floats:
        down, over = self.columns[rows], self.columns[columns]
        return self.adjusted.standardised(self.sums.between(down, over), down, over)

    def whole(self) -> Correlations:
        """Return a form that is quicker to read, and holds nothing of other columns."""
        adjusted, sums, columns = self.adjusted, self.sums, self.columns
        if sums.factored and len(columns) > _SQUARE:
            standard = sums.inner.T[sums.places(columns)]
            standard *= adjusted.unit[columns, None]
            return Factored(self.with_y, np.ascontiguousarray(standard), adjusted.loadings[columns])
        matrix = adjusted.standardised(sums.products(columns), columns, columns)
        return Dense(self.with_y, matrix, np.arange(len(columns)))
