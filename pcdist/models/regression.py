"""Least squares and the Lasso from moments, and the error of a fit on other moments."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from pcdist.errors import PcdistError
from pcdist.moments.correlations import DETERMINED
from pcdist.moments.moments import Moments
from pcdist.support.arrays import Floats, Index

_OPTIMAL = 1e-11  # The slack allowed in the Lasso's optimality conditions, on correlations.


@dataclass(frozen=True, eq=False)
class Fitted:
    """A finished fit of any method. Errors are mean squares, to be set against `variance`."""

    coefficients: Floats
    intercept: float
    variance: float
    error: float
    cv_error: float | None
    penalty: float | None = None
    event: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Regression:
    """The response on some columns, the covariates and an intercept, over one set of rows.

    Its arrays cover the columns, then the covariates, then the response. Coefficients are in the
    data's own units, with one row for each fit, and cover all of these but the response.
    """

    n: int
    size: int  # The number of columns, which alone are penalised.
    means: Floats
    deviations: Floats
    correlation: Floats

    @classmethod
    def of(cls, moments: Moments, columns: Index) -> "Regression":
        """Take the regression on `columns` from moments that hold their cross-products."""
        size, p, count = len(columns), len(moments.names), len(moments.covariates)
        side = np.roll(np.arange(count + 1), -1)
        inside = np.concatenate([np.arange(size), size + side])
        outside = np.concatenate([columns, p + side])
        correlation = moments.correlation(columns)[np.ix_(inside, inside)]
        means, deviations = moments.means[outside], moments.deviations[outside]
        return cls(moments.sums.n, size, means, deviations, correlation)

    def least_squares(self) -> Floats:
        """Fit by least squares. A column that covariates and earlier columns determine gets 0."""
        gram, with_y = self._adjusted()
        used = independent(gram)
        standard = np.zeros((1, self.size))
        standard[0, used] = np.linalg.solve(gram[np.ix_(used, used)], with_y[used])
        return self._completed(standard)

    def lasso(self, penalties: Floats, weights: Floats) -> Floats:
        """Find for each penalty the b that minimises RSS / 2n + penalty * sum(s_j |b_j| / w_j).

        s_j is a column's standard deviation, and w_j its weight.
        """
        gram, with_y = self._adjusted()
        if not self.size:
            return self._completed(np.zeros((len(penalties), 0)))
        # Scaling column j by w_j makes this a plain Lasso. With max(w) = 1 tolerances keep a scale.
        scale = weights / weights.max()
        levels = penalties / self.deviations[-1] / weights.max()
        return self._completed(
            scale * _lasso(gram * np.outer(scale, scale), with_y * scale, levels)
        )

    def largest_penalty(self, weights: Floats) -> float:
        """Return the least penalty at which the Lasso uses no column."""
        return float(np.abs(self._adjusted()[1] * weights).max(initial=0) * self.deviations[-1])

    def intercepts(self, coefficients: Floats) -> Floats:
        return self.means[-1] - coefficients @ self.means[:-1]

    def errors(self, coefficients: Floats, on: "Regression | None" = None) -> Floats:
        """Return the mean squared error of each fit, on its own rows or on those of `on`."""
        on = on or self
        residual = np.column_stack([coefficients, np.full(len(coefficients), -1.0)])
        spread, bias = residual * on.deviations, residual @ (on.means - self.means)
        return np.maximum(((spread @ on.correlation) * spread).sum(axis=1), 0) + bias**2

    def ebic(self, coefficients: Floats, p: int) -> Floats:
        """Return n log(RSS / n) + k log n + 2 log C(p, k), for a fit that uses k of p columns.

        It is infinite for a fit that leaves no degree of freedom.
        """
        used = np.count_nonzero(coefficients[:, : self.size], axis=1)
        variance = self.deviations[-1] ** 2
        unexplained = np.maximum(self.errors(coefficients) / variance, DETERMINED)
        choices = np.array([math.log(math.comb(p, k)) for k in used.tolist()])
        score = self.n * np.log(unexplained * variance) + used * math.log(self.n) + 2 * choices
        return np.where(used + len(self._covariates()) + 1 < self.n, score, np.inf)

    def _covariates(self) -> Index:
        """Find the covariates that are not constant and do not follow from earlier ones."""
        return self.size + independent(self.correlation[self.size : -1, self.size : -1])

    def _on_covariates(self) -> tuple[Index, np.ndarray]:
        """Return those covariates' places, and every variable's standardised slopes on them."""
        held = self._covariates()
        return held, np.linalg.solve(self.correlation[np.ix_(held, held)], self.correlation[held])

    def _adjusted(self) -> tuple[Floats, Floats]:
        """Return the columns' Gram matrix and their products with y, given the covariates."""
        held, slopes = self._on_covariates()
        left = self.correlation - self.correlation[:, held] @ slopes
        return left[: self.size, : self.size], left[: self.size, -1]

    def _completed(self, standard: Floats) -> Floats:
        """Add the covariates' coefficients to those of standardised columns, and restore units."""
        held, slopes = self._on_covariates()
        full = np.zeros((len(standard), len(self.means) - 1))
        full[:, : self.size] = standard
        full[:, held] = slopes[:, -1] - standard @ slopes[:, : self.size].T
        deviations = self.deviations[:-1]
        return full * self.deviations[-1] / np.where(deviations > 0, deviations, 1)


def independent(gram: Floats) -> Index:
    """Find the standardised variables that earlier ones do not determine, by a Cholesky sweep."""
    factor = np.empty_like(gram)
    used: list[int] = []
    for j in range(len(gram)):
        done = factor[: len(used)]
        left = gram[j] - done[:, j] @ done
        if left[j] > DETERMINED:
            factor[len(used)] = left / math.sqrt(left[j])
            used.append(j)
    return np.array(used, np.int64)


def _lasso(gram: Floats, with_y: Floats, levels: Floats) -> Floats:
    """Find for each level the b that minimises b'Gb / 2 - b'c + level * |b|_1.

    Least angle regression gives the whole path exactly, but can go astray on ties and on
    dependent columns. So each solution is checked, and coordinate descent repairs those that fail.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lars_path_gram

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        knots, _, path = lars_path_gram(
            with_y, gram, n_samples=1, method="lasso", max_iter=20 * len(gram)
        )
        # A column that leaves the path reaches zero only up to rounding.
        path[:, 1:][np.abs(path[:, 1:]) <= 1e-12 * np.abs(path[:, :-1])] = 0
        found = np.column_stack([np.interp(-levels, -knots, column) for column in path])
        for i, level in enumerate(levels):
            if _violation(gram, with_y, level, found[i]) > _OPTIMAL:
                found[i] = _descend(gram, with_y, level, found[i])
    return found


def _violation(gram: Floats, with_y: Floats, level: float, b: Floats) -> float:
    slope = with_y - gram @ b
    return float(np.where(b == 0, np.abs(slope) - level, np.abs(slope - level * np.sign(b))).max())


def _descend(gram: Floats, with_y: Floats, level: float, start: Floats) -> Floats:
    """Solve the Lasso by coordinate descent, on made-up rows that have this Gram matrix."""
    from sklearn.linear_model import lasso_path

    values, vectors = np.linalg.eigh(gram)
    real = values > 1e-14 * values[-1]
    roots, vectors = np.sqrt(values[real]), vectors[:, real]
    x, y = (vectors * roots).T, with_y @ vectors / roots
    start = start.copy() if np.abs(start).max() < 1e6 else np.zeros(len(start))
    settings = {"alphas": [level / len(y)], "coef_init": start, "tol": 1e-14, "max_iter": 100_000}
    b = lasso_path(x, y, precompute=False, **settings)[1][:, 0]
    if _violation(gram, with_y, level, b) > 1e-6:
        raise PcdistError(
            "The Lasso did not converge, as the selected columns are nearly dependent. "
            "Give a larger --penalty, or use --method ols."
        )
    return b
