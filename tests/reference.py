"""PC-simple as plainly as it can be written: on the rows, by least squares, set by set."""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
from scipy.stats import norm


def residuals(values, given, weights=None):
    """Of the columns of `values` on an intercept and `given`, times the roots of the weights."""
    root = np.ones((len(given), 1)) if weights is None else np.sqrt(weights)[:, None]
    design = root * np.column_stack([np.ones(len(given)), given])
    return root * values - design @ np.linalg.lstsq(design, root * values, rcond=1e-9)[0]


def statistic(x, y, given, weights=None):
    """Fisher's z of the correlation between the residuals of x and of y on `given`."""
    n, k = given.shape
    pair = np.column_stack([x, y])
    left, whole = residuals(pair, given, weights), residuals(pair, given[:, :0], weights)
    squares = (left**2).sum(axis=0)
    if np.ptp(x) == 0 or (squares <= 1e-12 * (whole**2).sum(axis=0)).any():
        return 0.0
    r = min(abs(left[:, 0] @ left[:, 1]) / np.sqrt(squares.prod()), 0.9999999)
    return np.sqrt(n - k - 3) * np.arctanh(r)


def pc_simple(X, y, alpha=0.05, rule="stable", covariates=None, weights=None):
    n, p = X.shape
    fixed = np.empty((n, 0)) if covariates is None else covariates
    cutoff = norm.isf(alpha / 2)
    z_min, witnesses = np.full(p, np.inf), {}
    active, active_sets = list(range(p)), []
    for order in range(n - 3 - fixed.shape[1]):
        if order <= 2:
            key = z_min.round(8)
        began = sorted(active, key=lambda j: (key[j], f"x{j}")) if rule == "ranked" else active[:]
        for j in began:
            others = sorted(i for i in (began if rule == "stable" else active) if i != j)
            for members in combinations(others, order):
                z = statistic(X[:, j], y, np.hstack([fixed, X[:, members]]), weights)
                z_min[j] = min(z_min[j], z)
                if z <= cutoff:
                    active.remove(j)
                    witnesses[j] = members
                    break
        if order == 0 and rule != "pcalg":
            active = [j for j in active if not any(is_copy(X, i, j) for i in active if i < j)]
        active_sets.append([f"x{j}" for j in active])
        if len(active) <= order + 1:
            break
    return SimpleNamespace(
        indices=active, active_sets=active_sets, z_min=z_min, witnesses=witnesses
    )


def is_copy(X, i, j):
    return 1 - np.corrcoef(X[:, i], X[:, j])[0, 1] ** 2 <= 1e-12


def sample(seed, n=150, p=12, true=5, mixing=0.5):
    """Correlated columns, some of which y depends on."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X += mixing * rng.standard_normal((n, 2)) @ rng.standard_normal((2, p))
    beta = rng.uniform(0.4, 1, true) * rng.choice([-1, 1], true)
    return X, X[:, rng.choice(p, true, replace=False)] @ beta + rng.standard_normal(n)
