"""`Pool`: candidates whose correlations are at hand. `Factorisation`: a changing set of them."""

import math
from collections.abc import Sequence

import numpy as np

from pcdist.moments.correlations import DETERMINED, Correlations
from pcdist.refining.lines.fit import LineFit, Partials, strongest_first
from pcdist.search.fisher import Fisher
from pcdist.support.arrays import Floats, Index

_LARGEST_START = 200  # Any more columns that matter are added back, one at a time.
_WELL_CONDITIONED = 1e-5  # The least unique variance at which an update loses few digits.
Kept = tuple[int, ...]  # Candidates by their numbers, ascending.


class Pool:
    """Some candidates, ascending. Only the kept ones' rows of the correlations are read."""

    def __init__(
        self, columns: Index, correlations: Correlations, names: Sequence[str], test: Fisher
    ) -> None:
        self.columns, self.correlations, self.test = columns, correlations, test
        self.with_y, self.names = correlations.with_y, names
        self._rows: dict[int, Floats] = {}

    def places(self, kept: Sequence[int] | Index) -> Index:
        return self.columns.searchsorted(np.asarray(kept, np.int64))

    def rows(self, kept: Sequence[int]) -> Floats:
        """Return the correlations of these candidates with all in the pool."""
        self.fetch(kept)
        return np.array([self._rows[j] for j in kept]).reshape(len(kept), len(self.columns))

    def row(self, column: int) -> Floats:
        self.fetch([column])
        return self._rows[column]

    def fetch(self, kept: Sequence[int]) -> None:
        """Read the rows of these candidates in one block, unless they are at hand."""
        if new := [j for j in kept if j not in self._rows]:
            block = self.correlations.block(self.places(new), np.arange(len(self.columns)))
            self._rows.update(zip(new, block, strict=True))

    def fit(self, kept: Sequence[int]) -> LineFit:
        at = self.places(kept)
        self.fetch(kept)
        among = np.array([self._rows[j][at] for j in kept]).reshape(len(at), len(at))
        return LineFit.of(among, self.with_y[at], self.test)

    def independent(self, columns: Index, most: int) -> Kept:
        """Choose up to `most` of `columns`, the strongest first, none determined by the others."""
        at = self.places(columns)
        names = [self.names[j] for j in columns.tolist()]
        order = strongest_first(self.correlations.block(at, at), self.with_y[at], names, most)
        return tuple(columns[order].tolist())

    def start(self, columns: Index) -> Kept:
        """Choose a set to climb from. Half the rows stay free, or any set would fit."""
        half = (self.test.last_order + 2) / 2
        strength = np.abs(self.with_y[self.places(columns)])
        columns = np.sort(columns[np.argsort(-strength, kind="stable")[: 5 * _LARGEST_START]])
        return tuple(sorted(self.independent(columns, int(min(half, _LARGEST_START)))))

    def first_copy(self, column: int) -> int:
        """Return the first candidate in the pool that is an exact copy of this one, or itself."""
        return int(self.columns[are_copies(self.row(column))].min(initial=column))


def are_copies(correlations: Floats) -> np.ndarray:
    return 1 - correlations**2 <= DETERMINED


class Factorisation:
    """The fit of a changing set of a pool's columns, and all its other columns given that set.

    With k columns of m, a change costs k * m operations, where a new fit would cost k² * m.
    An add is a step of Cholesky's method. A drop is a reflection of the basis, which makes its
    last variable the part of the column that the others leave, and then removes that variable.
    """

    def __init__(self, pool: Pool, kept: Sequence[int]) -> None:
        self.pool, self.kept = pool, list(kept)
        self.refresh()

    def refresh(self) -> None:
        """Compute everything from the correlations, free of the rounding that updates gather."""
        self.kept.sort()
        self.fit = self.pool.fit(self.kept)
        self.others = self.fit.partials(self.pool.rows(self.kept), self.pool.with_y)
        self._basis, self._loadings, self.fresh = self.fit.basis, self.others.loadings, True

    def add(self, column: int) -> None:
        k, others, at = len(self.kept), self.others, self.pool.columns.searchsorted(column)
        if k == len(self._basis):
            size = k + k // 2 + 8
            self._basis, self._loadings = (
                np.empty((size, size)),
                np.empty((size, len(others.variance))),
            )
            self._basis[:k, :k], self._loadings[:k] = self.fit.basis, others.loadings
        own, deviation = others.loadings[:, at].copy(), math.sqrt(others.variance[at])
        self._basis[:k, k], self._basis[k, k] = 0, 1 / deviation
        self._basis[k, :k] = own @ self.fit.basis / -deviation
        step = self._loadings[k] = (self.pool.row(column) - own @ others.loadings) / deviation
        of_y = others.covariance[at] / deviation
        self.kept.append(column)
        self._publish(np.append(self.fit.loadings, of_y), -(step**2), -of_y * step)

    def drop(self, place: int) -> None:
        """Drop `kept[place]`. The last kept column takes its place."""
        fit, loadings, last = self.fit, self.others.loadings, len(self.kept) - 1
        self.kept[place] = self.kept[last]
        self.kept.pop()
        if fit.unique_variance.min() < _WELL_CONDITIONED:
            self.refresh()
            return
        normal = fit.basis[:, place] * math.sqrt(fit.unique_variance[place])
        normal[last] += math.copysign(1, normal[last])
        normal *= math.sqrt(2 / (normal @ normal))
        for matrix in (fit.basis, loadings):
            along = normal @ matrix
            for at in range(0, last + 1, 32):  # By stripes, which stay in cache.
                matrix[at : at + 32] -= normal[at : at + 32, None] * along
        of_y = fit.loadings - normal * (normal @ fit.loadings)
        fit.basis[:, place] = fit.basis[:, last]
        self._publish(of_y[:last], loadings[last] ** 2, of_y[last] * loadings[last])

    def _publish(self, of_y: Floats, more_variance: Floats, more_covariance: Floats) -> None:
        k, before = len(self.kept), self.others
        self.fit, self.fresh = LineFit(self._basis[:k, :k], of_y, self.pool.test), False
        variance, covariance = before.variance + more_variance, before.covariance + more_covariance
        self.others = Partials(self.fit, self._loadings[:k], variance, covariance)
