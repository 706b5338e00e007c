"""`LineState`: the drops, adds and exchanges of plain columns within a pool."""

import math
from collections.abc import Callable, Collection
from functools import cache

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.refining.climb import Move
from pcdist.refining.cutoffs import Cutoffs
from pcdist.refining.lines.fit import best
from pcdist.refining.lines.pool import Factorisation, Kept, Pool, are_copies
from pcdist.support.arrays import Floats, Index, Mask


class Criterion:
    """What a column needs in order to be kept. `allowance` raises each column's own cutoff."""

    def __init__(self, cutoffs: Cutoffs, allowance: Floats | None = None) -> None:
        self.cutoffs, self.allowance = cutoffs, allowance
        self.cutoff: Callable[[int], float] = cache(cutoffs.z)

    def admits(self, size: int, columns: Index, z: Floats, gains: Floats) -> Mask:
        """Say which columns pass, each as a member of a set of `size`."""
        passing = z > self.cutoff(size) + (0 if self.allowance is None else self.allowance[columns])
        return passing & (gains >= self.cutoffs.min_gain) if self.cutoffs.min_gain else passing

    def cost(self, pool: Pool, kept: Kept) -> float:
        """Return the log of the variance of y from which adds that barely pass end at this fit.

        Adding a column to k others and dropping it again are the same test, with the same cutoff
        and degrees of freedom. So an add and an exchange lower the cost, and a drop does not
        raise it. Only unequal allowances can break this.
        """
        cost = math.log(max(pool.fit(kept).residual_variance, DETERMINED))
        for size in range(len(kept), 0, -1):
            asked = self.cutoff(size) / pool.test.weight(size - 1)
            least = math.log1p(self.cutoffs.min_gain * math.exp(-cost))
            cost += max(2 * math.log(math.cosh(asked)), least)  # -log(1 - r²), at atanh r = asked.
        return cost


class LineState:
    """A changing set of a pool's columns. Of exact copies, it keeps the first."""

    def __init__(self, pool: Pool, criterion: Criterion, kept: Collection[int]) -> None:
        pool.fetch(sorted(kept))
        self.pool, self.criterion = pool, criterion
        self.factored = Factorisation(pool, list({pool.first_copy(j) for j in kept}))

    @property
    def kept(self) -> frozenset[int]:
        return frozenset(self.factored.kept)

    def weakest(self) -> Move | None:
        fit, kept = self.factored.fit, self.factored.kept
        failing = ~self.criterion.admits(len(kept), np.array(kept, np.int64), fit.z, fit.gains)
        return (
            Move((self._best_kept(np.where(failing, -fit.z, -np.inf)),)) if failing.any() else None
        )

    def strongest(self, barred: Collection[int]) -> Move | None:
        columns, others, size = self.pool.columns, self.factored.others, len(self.factored.kept)
        passing = self.criterion.admits(size + 1, columns, others.z, others.gains)
        passing &= self._outside(barred)
        return Move((), self._best_other(columns, others.z * passing)) if passing.any() else None

    def best_exchange(self, barred: Collection[int]) -> Move | None:
        pool, state, kept = self.pool, self.factored, self.factored.kept
        at = (state.others.might_replace() & self._outside(barred)).nonzero()[0]
        if not len(at) or not kept:
            return None
        trials, columns = state.others.exchanges(at), pool.columns[at]
        better = state.fit.is_beaten_by(trials.residual_variance)
        if self.criterion.allowance is not None:
            better &= self.criterion.admits(len(kept), columns, trials.z, trials.gains)
        some = np.flatnonzero(better.any(axis=0))
        copies = are_copies(np.array([pool.row(j)[at[some]] for j in kept])).any(axis=0)
        if not len(some := some[~copies]):
            return None
        residual = np.where(better[:, some], trials.residual_variance[:, some], np.inf)
        leaving = self._best_kept(-residual.min(axis=1))
        return Move((leaving,), self._best_other(columns[some], -residual[kept.index(leaving)]))

    def after(self, move: Move) -> frozenset[int]:
        return moved(self.kept, move)

    def take(self, move: Move) -> None:
        for column in move.leaves:
            self.factored.drop(self.factored.kept.index(column))
        if move.enters is not None:
            self.factored.add(move.enters)

    def refresh(self) -> bool:
        if stale := not self.factored.fresh:
            self.factored.refresh()
        return stale

    def _outside(self, barred: Collection[int]) -> Mask:
        outside = ~np.isin(self.pool.columns, list(barred)) if barred else self.pool.columns >= 0
        outside[self.pool.places(self.factored.kept)] = False
        return outside

    def _best_kept(self, scores: Floats) -> int:
        kept = self.factored.kept
        return kept[best(scores, lambda place: self.pool.names[kept[place]])]

    def _best_other(self, columns: Index, scores: Floats) -> int:
        at = best(scores, lambda place: self.pool.names[columns[place]])
        return self.pool.first_copy(int(columns[at]))


def moved(kept: frozenset[int], move: Move) -> frozenset[int]:
    return kept.difference(move.leaves) | {move.enters} - {None}
