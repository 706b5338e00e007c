"""Least squares of y on a set of columns, and every test one step away, from correlations.

All columns and y are standardised, so each variance here is a share of 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.search.fisher import Fisher
from pcdist.support.arrays import Floats, Index, Mask


class LineFit:
    """The regression of y on columns that do not determine each other.

    The rows of `basis` combine the columns into uncorrelated variables of unit variance, and
    `loadings` holds the correlations of y with those.
    """

    def __init__(self, basis: Floats, loadings: Floats, test: Fisher) -> None:
        self.basis, self.loadings, self.test, self.size = basis, loadings, test, len(loadings)
        self.residual_variance = max(1 - float(loadings @ loadings), 0.0)
        self.slopes = loadings @ basis
        # The variance of each column given the others, which is 1 over its inflation factor.
        self.unique_variance = 1 / np.einsum("ij,ij->j", basis, basis)
        self.gains = self.slopes**2 * self.unique_variance  # What R² loses without each column.

    @classmethod
    def of(cls, among: Floats, with_y: Floats, test: Fisher) -> Self:
        """Fit from the correlations among the columns, and of each with y."""
        basis = np.linalg.inv(np.linalg.cholesky(among))
        return cls(basis, basis @ with_y, test)

    @cached_property
    def z(self) -> Floats:
        """Each column's statistic given the others."""
        return statistic(self.test, self.size - 1, self.gains, self.residual_variance + self.gains)

    def partials(self, rows: Floats, with_y: Floats) -> "Partials":
        """Adjust other columns, given their correlations with this fit's (`rows`) and with y."""
        loadings = self.basis @ rows
        variance = 1 - np.einsum("ij,ij->j", loadings, loadings)
        return Partials(self, loadings, variance, with_y - self.loadings @ loadings)

    def is_beaten_by(self, residual_variance: Floats) -> Mask:
        """Say where a residual variance is below this fit's by more than rounding."""
        return residual_variance < self.residual_variance * (1 - 1e-9) - 0.1 * DETERMINED


@dataclass(frozen=True, eq=False)
class Partials:
    """Other columns with those of a fit held fixed: their variances, and covariances with y."""

    fit: LineFit
    loadings: Floats  # Their correlations with the fit's basis, with a column for each.
    variance: Floats
    covariance: Floats

    @cached_property
    def gains(self) -> Floats:
        """What each column would add to R²."""
        return _gains(self.covariance, self.variance)

    @cached_property
    def z(self) -> Floats:
        """Each column's statistic given all of the fit's."""
        return statistic(self.fit.test, self.fit.size, self.gains, self.fit.residual_variance)

    def might_replace(self) -> Mask:
        """Rule out most of the columns that no exchange can bring in, without trying any.

        Leaving out a column of gain h² raises the gain g² of another, whose partial variance is v,
        above h² only if h < g (1 + sqrt(1 - v)) / sqrt(v). The bound is reached if the column that
        leaves explains all of the 1 - v.
        """
        variance = self.variance.clip(DETERMINED, 1)
        reach = self.gains * (1 + np.sqrt(1 - variance)) ** 2 / variance
        return (1.001 * reach >= self.fit.gains.min(initial=np.inf)) | (variance < 1e-6)

    def exchanges(self, some: Index) -> "Exchanges":
        """Try each of `some` columns in the place of each column of the fit."""
        fit, slopes = self.fit, self.fit.basis.T @ self.loadings[:, some]
        shared = slopes**2 * fit.unique_variance[:, None]
        covariance = self.covariance[some] + slopes * (fit.slopes * fit.unique_variance)[:, None]
        variance = self.variance[some] + shared
        return Exchanges(fit, _gains(covariance, variance), shared, variance)


@dataclass(frozen=True, eq=False)
class Exchanges:
    """Entry [i, j] describes another column j, given all of a fit's columns but the i-th."""

    fit: LineFit
    gains: Floats
    shared: Floats  # The part of `variance` that the i-th column explains.
    variance: Floats

    @cached_property
    def residual_variance(self) -> Floats:
        """The residual variance of y after each exchange."""
        return (self.fit.residual_variance + self.fit.gains)[:, None] - self.gains

    @cached_property
    def z(self) -> Floats:
        reduced = (self.fit.residual_variance + self.fit.gains)[:, None]
        return statistic(self.fit.test, self.fit.size - 1, self.gains, reduced)

    @property
    def relatedness(self) -> Floats:
        """The squared partial correlation of the column that enters with the one that leaves."""
        return self.shared / np.where(self.variance > DETERMINED, self.variance, np.inf)


def _gains(covariance: Floats, variance: Floats) -> Floats:
    """A column that the others determine gains nothing."""
    return covariance**2 / np.where(variance > DETERMINED, variance, np.inf)


def statistic(test: Fisher, given: int, gains: Floats, residual: Floats | float) -> Floats:
    """Return Fisher's z of columns that explain `gains` of the `residual` variance of y.

    Where nothing is left of y, the partial correlation counts as 0.
    """
    return test.given(given, np.sqrt(gains / np.where(residual > DETERMINED, residual, np.inf)))


def strongest_first(among: Floats, with_y: Floats, names: list[str], most: int) -> list[int]:
    """Choose up to `most` columns by forward selection, none determined by those before it."""
    steps = np.empty((min(most, len(with_y)), len(with_y)))
    variance, covariance, chosen = among.diagonal().copy(), with_y.copy(), list[int]()
    while len(chosen) < len(steps) and (free := variance > DETERMINED).any():
        gain = np.where(free, covariance**2 / np.where(free, variance, 1), -1)
        j, done = best(gain, names.__getitem__), steps[: len(chosen)]
        step = steps[len(chosen)] = (among[j] - done[:, j] @ done) / np.sqrt(variance[j])
        covariance -= step * covariance[j] / np.sqrt(variance[j])
        variance -= step**2
        variance[j] = 0
        chosen.append(j)
    return chosen


def best(scores: Floats, name_of: Callable[[int], str]) -> int:
    """Find the highest score. Scores that differ by rounding alone are tied; names break ties."""
    top = scores.max()
    return min((scores >= top - 1e-9 * abs(top)).nonzero()[0].tolist(), key=name_of)
