"""The prior variance of a shrunk term, by restricted maximum likelihood, and the tests on it.

Given the other terms, let the term's scores u be independent with variances m. The variance v then
saves the deviance G = sum v u² / (1 + v m), and costs D = sum log(1 + v m). The restricted
likelihood ratio is G / dispersion - D at its best v. With no effect it is 0 in half the draws or
more, and otherwise no larger than a chi-square with one degree (Crainiceanu and Ruppert, 2004).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcdist.support.arrays import Floats
from pcdist.terms.products import Gram
from pcdist.terms.term import Term

_GRID = np.linspace(np.log(1e-3), np.log(1e8), 24)  # Of v times the largest m.
_ZOOM = np.linspace(-1, 1, 9)
_MOST_ENTRIES = 1000  # The levels of a larger factor are summed in bins of like information.


class Shrinkage(NamedTuple):
    """For each of some terms: the best variance, what it saves, and what it costs."""

    variance: Floats
    gain: Floats
    cost: Floats


def best_variance(
    squares: Floats,
    sizes: Floats,
    statistic: Callable[[Floats], Floats],
    counts: Floats | float = 1,
) -> Shrinkage:
    """Maximise statistic(G) - D. `squares` and `sizes` have a row of u² and of m for each term.

    `statistic` gets a row of gains for each term. An entry's cost is multiplied by its `counts`.
    """
    top, each = np.maximum(sizes.max(axis=1, keepdims=True), 1e-50), np.arange(len(sizes))
    logs, step = np.tile(_GRID, (len(sizes), 1)), _GRID[1] - _GRID[0]
    for _ in range(5):
        variances = np.exp(logs) / top
        spread = 1 + variances[..., None] * sizes[:, None]
        gains = variances * (squares[:, None] / spread).sum(axis=2)
        costs = (counts * np.log(spread)).sum(axis=2)
        best = each, (statistic(gains) - costs).argmax(axis=1)
        logs, step = (logs[best][:, None] + step * _ZOOM).clip(_GRID[0], _GRID[-1]), step / 4
    return Shrinkage(variances[best], gains[best], costs[best])


def factor_scores(gram: Gram, term: Term) -> Floats:
    """Return the sums of the residuals by level, as they would be without a sparse factor."""
    sums, own = gram.levels[term], gram.slope.at.coefficients.get(term)
    scores = sums.turned(gram.slope.scores[term])
    return scores if own is None else scores + sums.information * sums.turned(own)


def factor_variance(gram: Gram, term: Term, dispersion: float) -> tuple[Shrinkage, float]:
    """Find the best variance of a sparse factor, and the degrees of freedom that it then takes.

    A level whose score is tied to those of others counts only in part towards the cost.
    """
    sums = gram.levels[term]
    there = sums.information > 1e-9 * sums.weights
    sizes: np.ndarray = sums.information[there]
    squares: np.ndarray = factor_scores(gram, term)[there] ** 2
    counts: np.ndarray = sums.variance[there] / sizes
    if len(sizes) > _MOST_ENTRIES:
        bins = (50 * np.log(sizes.max() / sizes)).astype(np.intp)
        squares, sizes, counts = (np.bincount(bins, each) for each in (squares, sizes, counts))
        sizes = sizes / np.maximum(np.bincount(bins), 1)
    squares, sizes, counts = (np.append(each, 0)[None] for each in (squares, sizes, counts))
    best = best_variance(squares, sizes, lambda gains: gains / dispersion, counts)
    return best, float((counts * (1 - 1 / (1 + best.variance * sizes))).sum())


def likeness_z(gram: Gram, term: Term, dispersion: float) -> float:
    """Test whether the residuals of rows in one level are alike, whatever their own variances.

    The statistic is sum c (u² - k s) over the levels, for a level's sum u of the residuals and the
    sum s of their squares. That leaves the products of different rows, so neither unequal variance
    nor rare events move its mean from 0. The factor k allows for the other terms of the fit. The
    weight c = 1 / (w + the mean w) keeps a few large levels from deciding. The result is the z of
    a chi-square with the statistic's variance and skewness.
    """
    sums = gram.levels[term]
    there = sums.variance > 1e-9 * sums.weights
    if not there.any():
        return 0.0
    w, own, squares = sums.weights[there], sums.variance[there], sums.squares[there]
    weight, ratio = 1 / (w + w.mean()), own / sums.of_rows[there]
    total = weight @ (factor_scores(gram, term)[there] ** 2 - ratio * squares)
    products = np.maximum(
        squares**2 - sums.fourths[there], dispersion**2 * w * (w - sums.heaviness[there])
    )
    variances = 2 * (weight * ratio) ** 2 * np.maximum(products, 0) * sums.information[there] / own
    if not (variance := variances.sum()) > 1e-6 * dispersion**2:
        return 0.0
    spread = np.sqrt(2) * ((variances / variance) ** 1.5).sum()  # This is sqrt(2 / degrees).
    return float(3 * (np.cbrt(1 + spread * total / variance**0.5) - 1) / spread + spread / 3)
