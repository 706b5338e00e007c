"""What a set explains, and what the certificate's tests find against one that was not refined."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.refining.fit import Fit, strongest_first
from pcdist.refining.pool import Kept, Pool
from pcdist.support.arrays import Floats, Index

_MOST_ADDED = 40
_PLAINLY_FREE = 1e-4  # The share of a column that the others leave.


@dataclass(frozen=True, eq=False)
class Effects:
    """Least squares on the selected columns, with the covariates held fixed."""

    slopes: Floats  # In deviations of y for one of the column; 0 if the others determine it.
    r2: float | None  # None for too many columns to fit: the slopes are then each one's own.


@dataclass(frozen=True, eq=False)
class Check:
    """The dropped columns that are significant given the selected ones, strongest first."""

    checked: int  # How many columns were looked at.
    missed: Index
    z: Floats
    r2: float  # With those added that stay significant, one after the other.


def check(pool: Pool, selected: Index) -> tuple[Effects, Check]:
    kept, fit = _fitted(pool, selected)
    z = np.zeros(len(pool.columns))
    if len(selected) < len(z):
        z = fit.beside(pool.rows(kept), pool.with_y).z
        z[pool.places(selected)] = 0
    (at,), left = (z > pool.test.cutoff).nonzero(), fit.left
    if len(at):
        at = at[np.argsort(-z[at].round(9), kind="stable")]
        left = _left_after(pool, kept, pool.columns[at[: 5 * _MOST_ADDED]])
    slopes = np.zeros(len(selected))
    slopes[selected.searchsorted(kept)] = fit.slopes
    return Effects(slopes, 1 - fit.left), Check(len(z), pool.columns[at], z[at], 1 - left)


def _fitted(pool: Pool, selected: Index) -> tuple[Kept, Fit]:
    """Of those that do not determine each other. Mostly that is plainly all of them."""
    kept = tuple(selected.tolist())
    with suppress(np.linalg.LinAlgError):
        if (fit := pool.fit(kept)).own.min(initial=1) > _PLAINLY_FREE:
            return kept, fit
    kept = pool.independent(selected)
    return kept, pool.fit(kept)


def _left_after(pool: Pool, kept: Kept, missed: Index) -> float:
    """Forward selection among `missed`, on their covariances given `kept`."""
    at, fit = pool.places(missed), pool.fit(kept)
    beside = fit.beside(pool.rows(kept)[:, at], pool.with_y[at])
    among = pool.correlations.block(at, at) - beside.along.T @ beside.along
    names = [""] * len(at)
    order = strongest_first(among, beside.covariance, names, _MOST_ADDED)
    along = np.linalg.solve(
        np.linalg.cholesky(among[np.ix_(order, order)]), beside.covariance[order]
    )
    left = fit.left
    for added, step in enumerate(along.tolist()):
        if (
            left <= DETERMINED
            or pool.test.given(len(kept) + added, step / left**0.5) <= pool.test.cutoff
        ):
            break
        left -= step**2
    return max(left, 0.0)
