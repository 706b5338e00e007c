"""Updating one factorisation takes the steps that fitting each set anew would."""

import numpy as np
import pandas as pd
import pytest

import pcdist
from pcdist.moments.correlations import Dense
from pcdist.refining.climb import climb
from pcdist.refining.cutoffs import Cutoffs
from pcdist.refining.lines.pool import Factorisation, Pool
from pcdist.refining.lines.state import Criterion, LineState
from pcdist.search.fisher import Fisher
from pcdist.search.options import SearchOptions
from tests.refining.certificate import Rows, correlated


def pool_of(X, y):
    R, (n, p) = np.corrcoef(X.T, y), X.shape
    everything, names = np.arange(p), [f"x{j}" for j in range(p)]
    return Pool(everything, Dense(R[p, :p], R[:p, :p].copy(), everything), names, Fisher(0, n - 3))


def plain_climb(rows, kept, cutoff):
    while True:
        others = [j for j in range(rows.X.shape[1]) if j not in kept]
        own = {i: rows.fisher(i, kept - {i}) for i in kept}
        new = {j: rows.fisher(j, kept) for j in others}
        if min(own.values(), default=np.inf) <= cutoff:
            kept = kept - {min(own, key=own.get)}
        elif max(new.values(), default=0) > cutoff:
            kept = kept | {max(new, key=new.get)}
        else:
            best = min([kept, *(kept - {i} | {j} for i in kept for j in others)], key=rows.left)
            if best == kept:
                return tuple(sorted(kept))
            kept = best


@pytest.mark.parametrize("seed", range(12))
def test_a_climb_ends_where_plain_least_squares_does(seed):
    X, y = correlated(seed, 40, 18, 6)
    criterion = Criterion(Cutoffs(SearchOptions(refine_alpha=0.02), 18, 40))
    start = tuple(range(18 - seed, 18))
    found = tuple(sorted(climb(LineState(pool_of(X, y), criterion, start), set(), lambda: None)))
    assert found == plain_climb(Rows(X, y), set(start), criterion.cutoff(1))


@pytest.mark.parametrize("noise", [1, 1e-2, 1e-4])
def test_many_updates_agree_with_a_new_fit_and_no_better_exchange_is_ruled_out(noise):
    rng, (X, y) = np.random.default_rng(0), correlated(0, 200, 60, 20)
    X[:, 50:] = X[:, :10] + noise * rng.standard_normal((200, 10))
    state = Factorisation(pool := pool_of(X, y), [])
    for column in rng.integers(0, 60, 400).tolist():
        state.drop(state.kept.index(column)) if column in state.kept else state.add(column)
        fit, others = pool.fit(state.kept), np.setdiff1d(np.arange(60), state.kept)
        partials = fit.partials(pool.rows(state.kept), pool.with_y)
        np.testing.assert_allclose(state.fit.z, fit.z, atol=1e-12 / noise**2 * 10)
        np.testing.assert_allclose(
            state.others.z[others], partials.z[others], atol=1e-11 / noise**2
        )
        better = fit.is_beaten_by(partials.exchanges(others).residual_variance).any(axis=0)
        assert partials.might_replace()[others[better]].all()


def test_a_column_that_rests_on_one_row_is_no_robust_stand_in():
    """x3 marks the row with the wildest y, and so does most of x4, which is related to x0."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 5))
    y = 0.3 * X[:, :2].sum(axis=1) + rng.standard_normal(2000)
    X[:, 3], X[:, 4] = 0, X[:, 0] + 0.3 * X[:, 4]
    X[0, 3:], y[0] = (1, 60), 40
    result = pcdist.select(X, y, robust=True)
    names = {name: [each["name"] for each in one] for name, one in result.stand_ins.items()}
    assert names == {"x0": ["x0"], "x1": ["x1"]}


def test_each_robust_column_of_ames_is_its_own_heaviest_stand_in(shared):
    data = pd.read_csv(shared / "data" / "tables" / "ames.csv.gz").drop(columns=["Order", "PID"])
    data = pd.get_dummies(data, dtype=float)
    result = pcdist.select(data.fillna(data.mean()), response="SalePrice", robust=True, max_order=0)
    assert [one[0]["name"] for one in result.stand_ins.values()] == result.selected != []
