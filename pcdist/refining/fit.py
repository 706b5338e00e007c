"""Least squares of y on a set of columns, and every test one step away, from correlations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcdist.moments.correlations import DETERMINED
from pcdist.search.fisher import Fisher
from pcdist.support.arrays import Floats


class Fit:
    """Of standardised columns that do not determine each other. Variances are shares of 1."""

    def __init__(self, among: Floats, with_y: Floats, test: Fisher) -> None:
        self.test, self.size = test, len(with_y)
        self.whiten = np.linalg.inv(np.linalg.cholesky(among))
        self.along = self.whiten @ with_y  # y's coordinates in the columns' span.
        self.left = max(1 - float(self.along @ self.along), 0.0)  # Of y, given all the columns.
        self.slopes = self.along @ self.whiten
        self.own = 1 / (self.whiten**2).sum(axis=0)  # Of each column, given the others.
        self.without = self.left + self.slopes**2 * self.own  # Of y, given the others.

    @cached_property
    def z(self) -> Floats:
        """Each column's statistic given the others."""
        return statistic(self.test, self.size - 1, self.slopes * self.own, self.own, self.without)

    def beside(self, rows: Floats, with_y: Floats) -> "Beside":
        """Other columns, from their correlations with this fit's (`rows`) and with y."""
        along = self.whiten @ rows
        variance = 1 - np.einsum("ij,ij->j", along, along)
        return Beside(self, along, variance, with_y - self.along @ along)


@dataclass(frozen=True, eq=False)
class Beside:
    """Columns with those of a fit held fixed: their variances, and covariances with y."""

    fit: Fit
    along: Floats
    variance: Floats
    covariance: Floats

    @cached_property
    def z(self) -> Floats:
        """Each column's statistic given all of the fit's."""
        fit = self.fit
        return statistic(fit.test, fit.size, self.covariance, self.variance, fit.left)

    def exchanged(self) -> tuple[Floats, Floats, Floats]:
        """For each column i of the fit and each column j here, given the fit's columns but i:

        j's statistic, the variance of y that j leaves, and the squared correlation of j with i.
        """
        fit, slopes = self.fit, self.fit.whiten.T @ self.along
        shared = slopes**2 * fit.own[:, None]
        variance, without = self.variance + shared, fit.without[:, None]
        covariance = self.covariance + slopes * (fit.slopes * fit.own)[:, None]
        usable = np.where(variance > DETERMINED, variance, np.inf)
        z = statistic(fit.test, fit.size - 1, covariance, variance, without)
        return z, without - covariance**2 / usable, shared / usable


def statistic(
    test: Fisher, given: int, covariance: Floats, of_x: Floats, of_y: Floats | float
) -> Floats:
    """Fisher's z from what is left of x and y. Where nothing is left of either, r counts as 0."""
    product = np.where((of_x > DETERMINED) & (of_y > DETERMINED), of_x * of_y, np.inf)
    return test.given(given, covariance / np.sqrt(product))


def strongest_first(among: Floats, with_y: Floats, names: list[str], most: int) -> list[int]:
    """Up to `most` of the columns, by forward selection. None is determined by those before it."""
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
    """The highest. Scores that differ by rounding alone are tied, and names break ties."""
    top = scores.max()
    return min(np.flatnonzero(scores >= top - 1e-9 * abs(top)).tolist(), key=name_of)
