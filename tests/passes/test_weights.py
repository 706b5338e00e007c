"""Weighted rows give weighted least squares, under every read plan."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr

import pcdist
from pcdist import PcdistError
from tests import reference
from tests.passes.test_read_plans import PLANS, planned, write


def weighted(seed, n=120, p=10):
    X, y = reference.sample(seed, n, p, 3)
    return X, y, np.random.default_rng(seed).lognormal(0, 0.7, n)


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_every_plan_equals_weighted_least_squares(plan, missing, tmp_path):
    X, y, w = weighted(1)
    X[[3, 50], [2, 7]], w[[5, 6]], y[9] = np.nan, (0, np.nan), np.nan
    store = write(tmp_path / "data.zarr", X, y, (25, 4))
    zarr.open_group(store).create_array("w", data=w)
    with planned(plan):
        result = pcdist.select(store, weights="w", missing=missing, adjust="x9")
    used = (w > 0) & ~np.isnan(y) & (np.isfinite(X).all(axis=1) | (missing == "mean"))
    X, y, w = X[used], y[used], w[used]
    X = np.where(np.isnan(X), np.ma.average(np.ma.masked_invalid(X), 0, w), X)
    expected = reference.pc_simple(X[:, :9], y, covariates=X[:, 9:], weights=w)
    assert result.n == used.sum() and result.active_sets == expected.active_sets
    kept = expected.indices
    np.testing.assert_allclose(result.z_min[kept], expected.z_min[kept], rtol=1e-9)
    assert "Dropped 3 rows with no value of y, or no positive weight." in result.warnings


def test_weights_may_be_an_array_on_any_scale_beside_sparse_data():
    X, y, w = weighted(2)
    X[X < 0] = 0
    expected = reference.pc_simple(X, y, weights=w)
    for data, scale in ((X, 1e-30), (scipy.sparse.csr_array(X), 1e30)):
        result = pcdist.select(data, y, weights=w * scale)
        kept = expected.indices
        assert result.indices == kept
        np.testing.assert_allclose(result.z_min[kept], expected.z_min[kept], rtol=1e-9)


def test_weighted_moments_add_up_and_fit():
    X, y, w = weighted(3)
    halves = [pcdist.Moments.from_arrays(X[s], y[s], weights=w[s]) for s in np.s_[:40, 40:]]
    model = pcdist.fit(sum(halves))
    design = np.column_stack([np.ones(len(y)), X[:, model.selection.indices]]) * w[:, None] ** 0.5
    expected = np.linalg.lstsq(design, y * w**0.5)[0]
    np.testing.assert_allclose([model.intercept, *model.coefficients.values()], expected)
    with pytest.raises(PcdistError, match="Only one of these moments is weighted"):
        halves[0] + pcdist.Moments.from_arrays(X, y)


@pytest.mark.parametrize(("value", "fault"), [(-1, "negative"), (np.inf, "infinite")])
def test_a_bad_weight_is_refused_by_row(value, fault, tmp_path):
    X, y, w = weighted(4)
    w[17] = value
    pd.DataFrame(X).add_prefix("x").assign(y=y, w=w).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(PcdistError, match=f"'w' .* is {fault} in data row 18"):
        pcdist.select(tmp_path / "a.csv", weights="w")
