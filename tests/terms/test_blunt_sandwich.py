"""A sandwich must not lose strong columns to other columns' signal, or to a few wild rows."""

import numpy as np
import pandas as pd
import pytest

import pcdist


@pytest.mark.parametrize("seed", range(3))
def test_counts_keep_strong_skewed_columns_that_first_look_like_overdispersion(seed):
    rng = np.random.default_rng(seed)
    X = np.exp(0.6 * rng.standard_normal((1500, 20)))
    result = pcdist.select(X, rng.poisson(np.exp(0.6 * X[:, :6].sum(axis=1) - 4)), family="poisson")
    assert result.indices == list(range(6))


def test_one_wild_row_carries_no_column_into_overdispersed_counts():
    rng = np.random.default_rng(0)
    X, y = rng.uniform(0.5, 1.5, (300, 2)), rng.negative_binomial(0.2, 0.5, 300)
    X[0, 0], y[0] = 60, 55
    assert pcdist.select(X, y, family="poisson").selected == []


@pytest.mark.parametrize("seed", range(3))
def test_two_wild_rows_at_the_end_of_a_column_do_not_hide_it(seed):
    rng, n = np.random.default_rng(seed), 2000
    area, quality, idle = rng.standard_normal((3, n))
    y = 0.5 * area + quality + 0.3 * rng.standard_normal(n)
    area[:2], y[:2] = (11, 13), (-25, -30)
    frame = pd.DataFrame({"area": area, "quality": quality, "idle": idle, "y": y})
    model = pcdist.fit(frame, curves=True, robust=True)
    assert model.selected == ["area", "quality"]
    assert min(kept["z_sandwich"] for kept in model.selection.to_dict()["kept"]) > 10
    low, high = model.predict(pd.DataFrame({"area": [-1.0, 1.0], "quality": 0.0}))
    assert high - low == pytest.approx(1, abs=0.1)
