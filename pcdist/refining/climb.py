"""Drops, adds and exchanges within a pool, until its set has the certificate."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.refining.cutoffs import Cutoffs
from pcdist.refining.fit import best
from pcdist.refining.pool import Factorisation, Kept, Pool, are_copies
from pcdist.support.arrays import Floats, Index, Mask

Move = tuple[int | None, int | None]  # The place in the set to give up, and the column to add.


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

    def bar(self, column: int) -> None:
        assert self.allowance is not None
        self.allowance[column] = np.inf

    @property
    def barred(self) -> Kept:
        """The columns that unequal allowances would add and drop without end."""
        return (
            () if self.allowance is None else tuple(np.isinf(self.allowance).nonzero()[0].tolist())
        )


def climb(
    pool: Pool,
    criterion: Criterion,
    kept: Kept,
    check_time: Callable[[], None],
    known: dict[Kept, Kept] | None = None,
) -> Kept:
    """Step from `kept` until the certificate holds in the pool, by a fit that is made afresh.

    `known` maps the sets of earlier climbs in this pool to their ends, and gains this climb's.
    """
    known = {} if known is None else known
    pool.fetch(kept)
    state, seen = Factorisation(pool, list({pool.first_copy(j) for j in kept})), set[Kept]()
    while (kept := tuple(sorted(state.kept))) not in known and kept not in seen:
        check_time()
        seen.add(kept)
        move = _choose(state, criterion)
        if move is None and not state.fresh:
            state.refresh()
            move = _choose(state, criterion)
        if move is None:
            break
        place, column = move
        if place is not None:
            state.drop(place)
        if column is not None:
            state.add(column)
        if criterion.allowance is not None and tuple(sorted(state.kept)) in seen:
            # Without allowances only rounding leads back, and the climb ends there.
            criterion.bar(
                set(kept).symmetric_difference(state.kept).pop() if column is None else column
            )
            seen.clear()
            known.clear()
    end = known.get(kept, kept)
    known.update(dict.fromkeys(seen, end))
    return end


def _choose(state: Factorisation, criterion: Criterion) -> Move | None:
    """Drop the weakest column that fails, or else add the strongest that passes, or exchange."""
    pool, fit, others, kept = state.pool, state.fit, state.others, np.array(state.kept, np.int64)
    failing = ~criterion.admits(len(kept), kept, fit.z, fit.gains)
    if failing.any():
        return best(np.where(failing, -fit.z, -np.inf), lambda i: pool.names[kept[i]]), None
    passing = criterion.admits(len(kept) + 1, pool.columns, others.z, others.gains)
    passing[pool.places(kept)] = False
    if passing.any():
        return None, _best_column(pool, pool.columns, others.z * passing)
    return _best_exchange(state, criterion) if len(kept) else None


def _best_exchange(state: Factorisation, criterion: Criterion) -> Move | None:
    pool, fit, kept = state.pool, state.fit, state.kept
    possible = state.others.might_replace()
    possible[pool.places(kept)] = False
    if not len(at := possible.nonzero()[0]):
        return None
    trials, columns = state.others.exchanges(at), pool.columns[at]
    better = fit.is_beaten_by(trials.residual_variance)
    if criterion.allowance is not None:
        better &= criterion.admits(len(kept), columns, trials.z, trials.gains)
    some = np.flatnonzero(better.any(axis=0))
    copies = are_copies(np.array([pool.row(j)[at[some]] for j in kept])).any(axis=0)
    if not len(some := some[~copies]):
        return None
    residual = np.where(better[:, some], trials.residual_variance[:, some], np.inf)
    place = best(-residual.min(axis=1), lambda i: pool.names[kept[i]])
    return place, _best_column(pool, columns[some], -residual[place])


def _best_column(pool: Pool, columns: Index, scores: Floats) -> int:
    return pool.first_copy(int(columns[best(scores, lambda at: pool.names[columns[at]])]))
