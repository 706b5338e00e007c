"""Fits and cross-validated errors from moments, against scikit-learn on the rows."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LinearRegression

import pcdist
from pcdist.models.regression import Regression
from pcdist.passes.rows import Parts

CLOSE = {"rtol": 1e-8, "atol": 1e-10}


def on_rows(X, y, method="ols", penalty=0.0, adjust=(), alpha=0.05):
    """The coefficients of all columns, and the intercept."""
    selection = pcdist.select(X, y, alpha=alpha, adjust=[f"x{j}" for j in adjust])
    kept, held = [int(name[1:]) for name in selection.selected], list(adjust)
    b = np.zeros(X.shape[1])
    if method == "ols" and kept + held:
        b[kept + held] = LinearRegression().fit(X[:, kept + held], y).coef_
    elif method != "ols":
        weights = selection.z_min[selection.indices] if method == "adaptive" else 1
        scale, fixed = weights / X[:, kept].std(axis=0), np.c_[np.ones(len(y)), X[:, held]]
        both = np.c_[X[:, kept] * scale, y]
        left = both - fixed @ np.linalg.lstsq(fixed, both)[0]
        lasso = Lasso(penalty, tol=1e-15, max_iter=100_000).fit(left[:, :-1], left[:, -1])
        b[kept] = lasso.coef_ * scale
        b[held] = np.linalg.lstsq(fixed, y - X @ b)[0][1:]
    return b, np.mean(y - X @ b)


def fold_errors(X, y, folds, seed, **settings):
    part = Parts(folds, seed).of(np.arange(len(y)))
    squares = np.empty(len(y))
    for out in (part == k for k in range(folds)):
        b, intercept = on_rows(X[~out], y[~out], **settings)
        squares[out] = (y[out] - X[out] @ b - intercept) ** 2
    return squares.mean(), [squares[part == k].mean() for k in range(folds)]


def spread_out(model, p):
    return [model.coefficients.get(f"x{j}", 0) for j in range(p)]


@pytest.mark.parametrize("adjust", [(), (1, 12)])
@pytest.mark.parametrize(
    ("method", "penalty"), [("ols", None), ("lasso", 0.2), ("lasso", 2.5), ("adaptive", 6.0)]
)
def test_coefficients_and_cv_error(draw, method, penalty, adjust):
    X, y = draw(n=153)
    names = [f"x{j}" for j in adjust]
    model = pcdist.fit(X, y, method=method, penalty=penalty, adjust=names, folds=4, seed=3)
    settings = {"method": method, "penalty": penalty, "adjust": adjust}
    b, intercept = on_rows(X, y, **settings)
    assert np.count_nonzero(b) > len(adjust)
    assert_allclose(spread_out(model, 20), b, **CLOSE)
    assert_allclose(model.intercept, intercept, **CLOSE)
    assert_allclose(model.r2, 1 - np.var(y - X @ b) / np.var(y), **CLOSE)
    assert_allclose(model.cv_error, fold_errors(X, y, 4, 3, **settings)[0], **CLOSE)
    assert_allclose(model.predict(X), X @ b + intercept, **CLOSE)


@pytest.mark.parametrize("shape", [(153, 20), (60, 2600)], ids=["tall", "wide"])
def test_errors_of_the_path(draw, shape):
    X, y = draw(*shape)
    result = pcdist.path(X, y, alphas=[1e-30, 0.001, 0.05], folds=5, seed=1)
    for i, alpha in enumerate(result.alphas):
        error, each = fold_errors(X, y, 5, 1, alpha=alpha)
        assert_allclose(result.cv_error[i], error, **CLOSE)
        assert_allclose(result.cv_standard_error[i], np.std(each, ddof=1) / 5**0.5, **CLOSE)
        b, _ = on_rows(X, y, alpha=alpha)
        (n, p), k = shape, np.count_nonzero(b)
        ebic = n * np.log(np.var(y - X @ b)) + k * np.log(n) + 2 * np.log(float(math.comb(p, k)))
        assert_allclose(result.ebic[i], ebic, **CLOSE)
    assert result.alpha == result.alphas[result.cv_error.argmin()]


@pytest.mark.parametrize("method", ["lasso", "adaptive"])
def test_the_chosen_penalty_beats_its_neighbours(draw, method):
    X, y = draw(n=60, p=40, seed=2)
    model = pcdist.fit(X, y, method=method, alpha=0.2, folds=5)
    errors = [
        fold_errors(X, y, 5, 0, method=method, penalty=model.penalty * step, alpha=0.2)[0]
        for step in (1, 10**0.05, 4)
    ]
    assert_allclose(model.cv_error, errors[0], **CLOSE)
    assert errors[0] == min(errors)


def test_the_extended_bic_drops_columns_that_a_large_alpha_lets_in(draw):
    moments = pcdist.Moments.from_arrays(*draw(n=2000, p=60))
    model = pcdist.fit(moments, method="adaptive", penalty="ebic", alpha=0.3)
    assert len(model.selected) > 4
    assert [name for name, b in model.coefficients.items() if b] == ["x0", "x3", "x4", "x9"]


@pytest.mark.parametrize("factor", [1e150, 1e-150])
def test_units_do_not_matter(draw, factor):
    X, y = draw()
    plain = pcdist.fit(X, y, method="adaptive")
    scaled = pcdist.fit(X * factor, y / factor, method="adaptive")
    assert_allclose(scaled.predict(X * factor) * factor, plain.predict(X), rtol=1e-8)
    assert_allclose(scaled.cv_r2, plain.cv_r2, rtol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_the_lasso_is_optimal_on_dependent_and_tied_columns(seed):
    generator = np.random.default_rng(seed)
    X = generator.integers(0, 2, (12, 16)).astype(float)
    X[:, 1], X[:, 2] = X[:, 0], 1 - X[:, 3]
    y = X[:, 0] + X[:, 3] + generator.integers(0, 2, 12)
    regression = Regression.of(pcdist.Moments.from_arrays(X, y), np.arange(16))
    penalties = regression.largest_penalty(np.ones(16)) * np.geomspace(1, 1e-3, 12)
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    for penalty, b in zip(penalties, regression.lasso(penalties, np.ones(16)), strict=True):
        slopes = Z.T @ (y - X @ b) / 12
        assert np.abs(slopes).max() <= penalty + 1e-6
        assert_allclose(slopes[b != 0], penalty * np.sign(b[b != 0]), atol=1e-6)


def test_least_squares_names_the_columns_that_others_determine(draw):
    X, y = draw()
    X[:, 19] = X[:, 0] / X[:, 0].std() - X[:, 3] / X[:, 3].std()
    model = pcdist.fit(X, y, max_order=0)
    kept = model.selection.indices
    assert model.coefficients["x19"] == 0
    assert any("determine: x19" in warning for warning in model.warnings)
    assert_allclose(model.predict(X), LinearRegression().fit(X[:, kept], y).predict(X[:, kept]))


def test_a_covariance_gives_the_model_of_its_rows(draw):
    X, y = draw()
    both, expected = np.c_[X, y], pcdist.fit(X, y, method="lasso", penalty=0.3)
    for means in (both.mean(axis=0), None):
        moments = pcdist.Moments.from_covariance(np.cov(both.T), len(y), means=means)
        model = pcdist.fit(moments, method="lasso", penalty=0.3)
        assert_allclose(spread_out(model, 20), spread_out(expected, 20), **CLOSE)
        assert model.intercept == (None if means is None else pytest.approx(expected.intercept))
    with pytest.raises(pcdist.PcdistError, match="without means"):
        model.predict(X)


def test_columns_leave_the_lasso_path_of_nearly_singular_data(shared):
    frame = pd.read_csv(shared / "data" / "kegg.csv.gz")
    model = pcdist.fit(frame, method="lasso", max_order=0, alpha=0.001)
    X = frame[model.selected].to_numpy()
    slopes = (X / X.std(axis=0)).T @ (frame.y - model.predict(frame)).to_numpy() / len(X)
    assert_allclose(np.abs(slopes).max(), model.penalty, rtol=1e-6)
