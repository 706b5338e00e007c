"""Selections on a grid and on half-samples equal single runs on the same rows."""

import numpy as np
import pytest
import zarr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal

import pcdist
from pcdist import PcdistError
from pcdist.models.alpha_path import default_alphas
from pcdist.models.half_samples import PARTS, halves
from pcdist.passes import plan, summing
from pcdist.passes.rows import Parts


@pytest.mark.parametrize("rule", ["stable", "pcalg", "ranked"])
@pytest.mark.parametrize("shape", [(150, 30), (50, 2600)], ids=["tall", "wide"])
def test_each_selection_of_a_path_equals_a_single_run(draw, shape, rule):
    X, y = draw(*shape)
    result = pcdist.path(X, y, alphas=[0.1, 1e-4, 0.01], rule=rule, folds=3, adjust="x7")
    assert result.alphas == [1e-4, 0.01, 0.1]
    for ours in result.selections:
        single = pcdist.select(X, y, alpha=ours.alpha, rule=rule, adjust="x7")
        assert ours.active_sets == single.active_sets
        assert ours.found.witnesses == single.found.witnesses
        assert ours.warnings == single.warnings
        assert_allclose(ours.z_min, single.z_min, atol=1e-9)


def test_moments_give_the_path_of_their_rows(draw):
    X, y = draw(n=400)
    moments = pcdist.Moments.from_arrays(X[:90], y[:90]) + pcdist.Moments.from_arrays(
        X[90:], y[90:]
    )
    result = pcdist.path(moments, criterion="ebic")
    assert_allclose(result.ebic, pcdist.path(X, y, criterion="ebic").ebic, rtol=1e-10)
    assert result.alpha == result.alphas[result.ebic.argmin()]
    assert result.cv_error is None


def test_the_default_grid_moves_down_for_wide_data():
    assert default_alphas(4088) == [0.1, 0.05, 0.02, 0.01, 5e-3, 2e-3, 1e-3, 5e-4, 2e-4, 1e-4]
    assert default_alphas(10**6)[::9] == [0.002, 2e-6]


def test_noise_is_not_made_to_look_predictable():
    generator = np.random.default_rng(0)
    X, y = generator.standard_normal((60, 1000)), generator.standard_normal(60)
    result = pcdist.path(X, y, alphas=[0.01, 0.05], folds=5)
    assert pcdist.fit(X, y).r2 > 0.3
    assert result.cv_r2.max() < 0
    assert any("better than the mean" in warning for warning in result.warnings)


@pytest.mark.parametrize("shape", [(123, 30), (70, 2600)], ids=["tall", "wide"])
def test_frequencies_equal_those_of_runs_on_the_halves(draw, shape):
    X, y = draw(*shape)
    X[5, 2] = y[8] = np.nan
    result = pcdist.stability(X, y, pairs=3, seed=4)
    part, counts = Parts(PARTS, 4).of(np.arange(len(y))), np.zeros(shape[1])
    for half in halves(np.bincount(np.delete(part, [5, 8])), 3, 4):
        rows = np.isin(part, half)
        counts[pcdist.select(X[rows], y[rows]).indices] += 1
    assert counts.any()
    assert_array_equal(result.frequency, counts / 6)
    assert result.selection.rows_dropped == 2


def test_halves_are_complementary_and_even():
    sizes = np.bincount(Parts(PARTS, 0).of(np.arange(71)))
    drawn = list(halves(sizes, 50, 0))
    assert len({tuple(half) for half in drawn}) > 95
    for one, other in zip(drawn[::2], drawn[1::2], strict=True):
        assert sorted(one + other) == list(range(PARTS))
        assert {sizes[one].sum(), sizes[other].sum()} == {35, 36}


def test_the_threshold_is_the_least_that_gives_the_bound(draw):
    X, y = draw(n=600, p=40)
    X[:, 30:] = 1.0  # Constant columns do not count towards p.
    result = pcdist.stability(X, y, pairs=10, expected_false=1.0)
    q = result.frequency.sum()
    assert result.bound == pytest.approx(q**2 / ((2 * result.threshold - 1) * 30))
    assert result.bound <= 1 < q**2 / ((2 * (result.threshold - 1 / 20) - 1) * 30)
    assert result.selected == ["x0", "x3", "x4", "x9"]


def test_a_bound_out_of_reach_selects_nothing_and_says_so(draw):
    result = pcdist.stability(*draw(), pairs=2, expected_false=0.01)
    assert (result.selected, result.threshold, result.bound) == ([], None, None)
    assert "--expected-false" in result.warnings[-1]


@pytest.mark.parametrize("share", [1.0, 0.7, 0.0], ids=["in one pass", "in several", "in tiles"])
def test_survivors_that_do_not_fit_give_the_same_answer(draw, monkeypatch, share):
    X, y = draw(60, 2600)
    X[3, 0] = np.nan
    settings = {"alphas": [0.01, 0.05], "folds": 4, "missing": "mean", "adjust": "x7"}
    asked, passes, summed = [], [], summing._run
    monkeypatch.setattr(plan, "can_track", lambda _, count, budget: asked.append(count) is None)
    expected = pcdist.path(X, y, **settings)
    most = max(share * max(asked), 40)
    monkeypatch.setattr(plan, "can_track", lambda _, count, budget: count <= most)
    monkeypatch.setattr(summing, "_run", lambda *args: passes.append(args[2]) or summed(*args))
    result = pcdist.path(X, y, **settings)
    assert_allclose(result.cv_error, expected.cv_error, rtol=1e-9)
    assert result.selected == expected.selected
    assert (passes.count("Reading the survivors") > 1) == (share < 1)


@pytest.mark.parametrize(
    ("function", "settings", "message"),
    [
        ("path", {"alphas": []}, "alphas must list"),
        ("path", {"alphas": "0.1"}, "alphas must list"),
        ("path", {"alphas": [0.1, 2]}, "between 0 and 1"),
        ("path", {"criterion": "aic"}, "cv or ebic"),
        ("path", {"folds": 1}, "2 or more"),
        ("path", {"folds": 200}, "folds are empty"),
        ("path", {"folds": 10**9}, "200 or fewer"),
        ("stability", {"expected_false": float("nan")}, "positive number"),
        ("stability", {"pairs": 0}, "1 or more"),
        ("stability", {"seed": -1}, "0 or more"),
        ("fit", {"method": "ridge"}, "method must be"),
        ("fit", {"penalty": 0.1}, "no penalty"),
        ("fit", {"method": "lasso", "penalty": -1}, "penalty must be"),
    ],
)
def test_bad_settings_are_refused(draw, function, settings, message):
    with pytest.raises(PcdistError, match=message):
        getattr(pcdist, function)(*draw(), **settings)


def test_data_that_cannot_serve_is_refused(draw):
    X, y = draw()
    moments = pcdist.Moments.from_arrays(X, y)
    for call, message in [
        (lambda: pcdist.path(moments), "--criterion ebic"),
        (lambda: pcdist.stability(moments), "need the rows"),
        (lambda: pcdist.fit(moments, method="lasso"), "--penalty ebic"),
        (lambda: pcdist.fit(pcdist.Moments.from_covariance(np.eye(3))), "population"),
        (lambda: pcdist.fit(X, np.c_[y, -y]), "one response"),
        (lambda: pcdist.stability(np.tile(X, 100), y, memory_limit="8MB"), "for 20 parts"),
        (lambda: pcdist.stability(X[:7], y[:7]), "each half-sample"),
        (lambda: pcdist.path(X, np.arange(len(y)) == 0), "each fold.*constant"),
    ]:
        with pytest.raises(PcdistError, match=message):
            call()


def test_a_cluster_gives_the_answers_of_threads(draw, tmp_path):
    X, y = draw(60, 2600)
    group = zarr.open_group(store := tmp_path / "wide.zarr", mode="w")
    group.create_array("X", data=X, chunks=(20, 1000))
    group.create_array("y", data=y)
    local = {"processes": False, "n_workers": 2, "threads_per_worker": 1}
    with Client(**local, dashboard_address="127.0.0.1:0", set_as_default=False) as client:
        path = pcdist.path(store, alphas=[0.01, 0.05], folds=3, client=client)
        stable = pcdist.stability(store, pairs=2, client=client)
    assert_allclose(path.cv_error, pcdist.path(X, y, alphas=[0.01, 0.05], folds=3).cv_error)
    assert_array_equal(stable.frequency, pcdist.stability(X, y, pairs=2).frequency)
