"""Drops, adds and exchanges among columns whose correlations are at hand."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pcdist.moments.correlations import DETERMINED, Correlations
from pcdist.refining.fit import Fit, best, strongest_first
from pcdist.search.fisher import Fisher
from pcdist.support.arrays import Floats, Index

_LARGEST_START = 200  # Any more columns that matter are added back, one at a time.
Kept = tuple[int, ...]  # Candidates by their numbers, ascending.


def fits_better(left: Floats, fit: Fit) -> np.ndarray:
    """Whether less of y is left than by the fit, beyond rounding."""
    return left < fit.left * (1 - 1e-9) - 0.1 * DETERMINED


class Pool:
    """Some candidates, ascending. Only the kept ones' rows of the correlations are read."""

    def __init__(
        self, columns: Index, correlations: Correlations, names: Sequence[str], test: Fisher
    ) -> None:
        self.columns, self.correlations, self.test = columns, correlations, test
        self.with_y, self._names = correlations.with_y, names
        self._rows: dict[int, Floats] = {}

    def places(self, kept: Sequence[int] | Index) -> Index:
        return self.columns.searchsorted(np.asarray(kept, np.int64))

    def rows(self, kept: Sequence[int]) -> Floats:
        """The correlations of these candidates with all in the pool."""
        self._fetch(kept)
        return np.array([self._rows[j] for j in kept]).reshape(len(kept), len(self.columns))

    def _fetch(self, kept: Sequence[int]) -> None:
        if new := [j for j in kept if j not in self._rows]:
            block = self.correlations.block(self.places(new), np.arange(len(self.columns)))
            self._rows.update(zip(new, block, strict=True))

    def fit(self, kept: Sequence[int]) -> Fit:
        at = self.places(kept)
        self._fetch(kept)
        among = np.array([self._rows[j][at] for j in kept]).reshape(len(at), len(at))
        return Fit(among, self.with_y[at], self.test)

    def independent(self, columns: Index, most: float = math.inf) -> Kept:
        """As many of `columns`, the strongest first, as do not determine each other."""
        at = self.places(columns)
        names = [self._names[j] for j in columns.tolist()]
        most = int(min(most, len(at)))
        order = strongest_first(self.correlations.block(at, at), self.with_y[at], names, most)
        return tuple(columns[order].tolist())

    def start(self, columns: Index) -> Kept:
        """A set to climb from. Half the rows stay free, or any set would fit."""
        half = (self.test.last_order + 2) / 2
        columns = self.strongest(columns, 5 * _LARGEST_START)
        return tuple(sorted(self.independent(columns, min(half, _LARGEST_START))))

    def strongest(self, columns: Index, count: int) -> Index:
        strength = np.abs(self.with_y[self.places(columns)])
        return np.sort(columns[np.argsort(-strength, kind="stable")[:count]])

    def climb(self, kept: Kept, check_time: Callable[[], None]) -> Kept:
        """Step until the certificate holds in the pool. No step raises `cost`, so it ends."""
        kept, seen = tuple(sorted({self._first_copy(j) for j in kept})), set()
        while kept not in seen:  # Rounding alone could lead back.
            check_time()
            seen.add(kept)
            kept = tuple(sorted(self._step(kept)))
        return kept

    def cost(self, kept: Kept) -> float:
        """log of what is left of y, plus for each size the fall in it that a test asks of an add.

        Adding a column to k others and dropping it again are the same test, with the same degrees
        of freedom. So an add lowers the cost, a drop does not raise it, and an exchange lowers it.
        """
        asked = self.test.cutoff / self.test.weights(len(kept))[: len(kept)]
        fall = 2 * np.log(np.cosh(asked)).sum()  # -log(1 - r²), where atanh r is `asked`.
        return math.log(max(self.fit(kept).left, DETERMINED)) + float(fall)

    def addition(self, kept: Sequence[int]) -> int | None:
        """The strongest other column, if it is significant given `kept`."""
        z = self.fit(kept).beside(self.rows(kept), self.with_y).z
        z[self.places(kept)] = 0
        return self._best(z) if z.max(initial=0) > self.test.cutoff else None

    def _step(self, kept: Kept) -> Sequence[int]:
        fit = self.fit(kept)
        if kept and fit.z.min() <= self.test.cutoff:
            weakest = best(-fit.z, lambda i: self._names[kept[i]])
            return kept[:weakest] + kept[weakest + 1 :]
        if (added := self.addition(kept)) is not None:
            return *kept, added
        if not kept:
            return kept
        rows = self.rows(kept)
        left = fit.beside(rows, self.with_y).exchanged()[1]
        left[:, (1 - rows**2 <= DETERMINED).any(axis=0)] = np.inf
        if not fits_better(left, fit).any():
            return kept
        out = best(-left.min(axis=1), lambda i: self._names[kept[i]])
        return *kept[:out], *kept[out + 1 :], self._best(-left[out])

    def _best(self, scores: Floats) -> int:
        place = best(scores, lambda at: self._names[self.columns[at]])
        return self._first_copy(int(self.columns[place]))

    def _first_copy(self, column: int) -> int:
        copies = self.columns[1 - self._row(column) ** 2 <= DETERMINED]
        return int(copies.min(initial=column))

    def _row(self, column: int) -> Floats:
        return self._rows[column] if column in self._rows else self.rows([column])[0]
