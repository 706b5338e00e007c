"""The certificate's tests by plain least squares on the rows: slow, and obviously right."""

import numpy as np
from scipy import stats


def residual(target, X, columns, fixed, weights):
    design = (
        np.column_stack([np.ones(len(X)), fixed, X[:, list(columns)]]) * weights[:, None] ** 0.5
    )
    target = (target - target.mean()) * weights**0.5
    return target - design @ np.linalg.lstsq(design, target, rcond=1e-11)[0]


class Rows:
    def __init__(self, X, y, fixed=None, weights=None, groups=None):
        self.X, self.y, self.groups = X, y, groups
        self.fixed = np.empty((len(y), 0)) if fixed is None else fixed
        self.weights = np.ones(len(y)) if weights is None else weights

    def pair(self, j, given):
        return (
            residual(v, self.X, given, self.fixed, self.weights) for v in (self.X[:, j], self.y)
        )

    def left(self, given):
        return (residual(self.y, self.X, given, self.fixed, self.weights) ** 2).sum()

    def fisher(self, j, given):
        x, y = self.pair(j, given)
        whole_x, whole_y = self.pair(j, [])
        if x @ x <= 1e-12 * (whole_x @ whole_x) or y @ y <= 1e-12 * (whole_y @ whole_y):
            return 0.0
        r = min(abs(x @ y) / np.sqrt((x @ x) * (y @ y)), 0.9999999)
        return np.sqrt(max(len(x) - 3 - len(given) - self.fixed.shape[1], 0)) * np.arctanh(r)

    def sandwich(self, j, given):
        x, y = self.pair(j, given)
        if self.groups is None:
            return abs(x @ y) / np.sqrt(((x * y) ** 2).sum())
        sums = np.bincount(np.unique(self.groups, return_inverse=True)[1], x * y)
        return stats.norm.isf(stats.ttest_1samp(sums, 0).pvalue / 2)

    def robust(self, j, given):
        return min(self.fisher(j, given), self.sandwich(j, given))


def assert_certified(result, rows, robust=False):
    kept, cutoff = result.indices, result.refined["cutoff"]
    z = rows.robust if robust else rows.fisher
    others = [j for j in range(rows.X.shape[1]) if j not in (*kept, *result.refinement.barred)]
    for j in others:
        assert z(j, kept) <= cutoff + 1e-7, f"{j} could be added"
    left, whole = rows.left(kept), rows.left([])
    for i in kept:
        rest = [j for j in kept if j != i]
        np.testing.assert_allclose(result.z_min[i], z(i, rest), rtol=1e-6)
        assert result.z_min[i] > cutoff
        for j in others:
            if rows.left([*rest, j]) < left * (1 - 1e-7) - 1e-12 * whole:
                assert robust and z(j, rest) <= cutoff + 1e-7, f"{j} fits better than {i}"
    np.testing.assert_allclose(result.r2, 1 - left / whole, atol=1e-9)


def correlated(seed, n, p, true=4, singular=False):
    """Three factors. A singular design has a copy, a sum of two columns and a constant."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 3)) @ rng.standard_normal((3, p)) + rng.standard_normal((n, p))
    if singular:
        X[:, -1], X[:, -2], X[:, -3] = -2 * X[:, 0], X[:, 1] + X[:, 2], 4.0
    effects = rng.uniform(0.5, 1.5, true) * rng.choice([-1, 1], true)
    return X, X[:, :true] @ effects + rng.standard_normal(n)
