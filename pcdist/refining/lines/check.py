"""The certificate's tests of a set that was not refined."""

from contextlib import suppress

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.refining.check import Check, Effects
from pcdist.refining.lines.fit import LineFit, strongest_first
from pcdist.refining.lines.pool import Kept, Pool
from pcdist.support.arrays import Index

_MOST_ADDED = 40
_PLAINLY_FREE = 1e-4  # Columns with more unique variance than this do not determine each other.


def check(pool: Pool, selected: Index) -> tuple[Effects, Check]:
    """Fit the selected columns, and test every other column of the pool given them."""
    kept, fit = _fitted(pool, selected)
    z = np.zeros(len(pool.columns))
    if len(selected) < len(z):
        z = fit.partials(pool.rows(kept), pool.with_y).z
        z[pool.places(selected)] = 0
    (at,), residual = (z > pool.test.cutoff).nonzero(), fit.residual_variance
    if len(at):
        at = at[np.argsort(-z[at].round(9), kind="stable")]
        residual = _residual_after(pool, kept, pool.columns[at[: 5 * _MOST_ADDED]])
    slopes, gains = np.zeros((2, len(selected)))
    slopes[selected.searchsorted(kept)] = fit.slopes
    gains[selected.searchsorted(kept)] = fit.gains
    effects = Effects(slopes, 1 - fit.residual_variance, gains)
    return effects, Check(len(z), pool.columns[at], z[at], 1 - residual)


def _fitted(pool: Pool, selected: Index) -> tuple[Kept, LineFit]:
    """Fit as many of the selected columns as do not determine each other, which is mostly all."""
    kept = tuple(selected.tolist())
    with suppress(np.linalg.LinAlgError):
        if (fit := pool.fit(kept)).unique_variance.min(initial=1) > _PLAINLY_FREE:
            return kept, fit
    kept = pool.independent(selected, len(selected))
    return kept, pool.fit(kept)


def _residual_after(pool: Pool, kept: Kept, missed: Index) -> float:
    """Return the residual variance of y after forward selection among `missed`, given `kept`."""
    at, fit = pool.places(missed), pool.fit(kept)
    partials = fit.partials(pool.rows(kept)[:, at], pool.with_y[at])
    among = pool.correlations.block(at, at) - partials.loadings.T @ partials.loadings
    order = strongest_first(among, partials.covariance, [""] * len(at), _MOST_ADDED)
    root = np.linalg.cholesky(among[np.ix_(order, order)])
    residual, test = fit.residual_variance, pool.test
    for given, step in enumerate(np.linalg.solve(root, partials.covariance[order]), len(kept)):
        if residual <= DETERMINED or test.given(given, step / residual**0.5) <= test.cutoff:
            break
        residual -= float(step) ** 2
    return max(residual, 0.0)
