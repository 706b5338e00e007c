"""--holdout selects on some rows and confirms on the others, as two separate analyses would."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from scipy import stats

import pcdist
from pcdist import PcdistError
from pcdist.cli.main import cli
from pcdist.passes.holdout import is_held_out
from tests.passes.test_read_plans import PLANS, planned, write
from tests.refining.certificate import correlated
from tests.refining.test_refine import in_small_pools

KEYS = ("effect", "low", "high", "p_value")


def numbers(result):
    return np.array([[each[key] for key in KEYS] for each in result.confirmed], float)


def least_squares(X, y, weights=None):
    return sm.WLS(
        y, np.column_stack([X, np.ones(len(y))]), 1.0 if weights is None else weights
    ).fit()


def reference(fit, count):
    return np.column_stack([fit.params, fit.conf_int(), fit.pvalues])[:count]


def table(seed=0, n=400, p=10):
    X, y = correlated(seed, n, p, 3)
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


@pytest.mark.parametrize("share", [0.01, 0.2, 1 / 3, 0.5, 0.7, 0.95])
def test_the_share_is_met_in_every_stretch_and_in_every_period(share):
    held = is_held_out(np.arange(60_000), share)
    assert np.abs(held.cumsum() - share * np.arange(1, 60_001)).max() <= 1 + 1e-6
    for period in (2, 3, 7) if share <= 0.5 else ():
        assert held.reshape(-1)[::period].mean() == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("refine", [False, True])
def test_it_equals_selecting_on_one_part_and_least_squares_on_the_other(plan, refine, tmp_path):
    X, y = correlated(3, 300, 12, 3)
    X, weights = X * np.geomspace(1e-3, 1e3, 12), np.random.default_rng(0).uniform(0.5, 2, 300)
    X[[3, 50, 51, 52, 53], 2] = y[9] = np.nan
    options = {"adjust": "x11", "refine": refine}
    with planned(plan), in_small_pools():
        store = write(tmp_path / "data.zarr", X, y, (45, 5))
        result = pcdist.select(store, holdout=0.25, weights=weights, **options)
    held, whole = is_held_out(np.arange(300), 0.25), np.isfinite(X[:, 2] + y)
    alone = pcdist.select(X[~held], y[~held], weights=weights[~held], **options)
    assert result.selected == alone.selected != [] and result.gains == pytest.approx(alone.gains)
    held &= whole
    assert (result.n, result.held_out, result.rows_dropped) == (alone.n, held.sum(), 6)
    fit = least_squares(X[held][:, [*result.indices, 11]], y[held], weights[held])
    np.testing.assert_allclose(numbers(result), reference(fit, len(result.indices)), rtol=1e-7)


@pytest.mark.parametrize("grouped", [False, True])
def test_robust_intervals_are_the_wider_of_students_and_the_sandwichs(grouped):
    rng = np.random.default_rng(1)
    X, labels, weights = rng.standard_normal((900, 6)), rng.integers(0, 150, 900), rng.random(900)
    y = X[:, :3].sum(axis=1) + rng.standard_normal(900) * np.abs(X[:, 0])
    given = {"groups": labels} if grouped else {"robust": True}
    result = pcdist.select(X, y, holdout=0.4, adjust="x5", weights=weights, **given)
    units = pd.factorize(labels)[0] if grouped else np.arange(900)
    held = is_held_out(units, 0.4)
    assert result.indices == [0, 1, 2] and result.held_out == held.sum()
    fit = least_squares(X[held][:, [0, 1, 2, 5]], y[held], weights[held])
    errors, freedom = fit.HC3_se, fit.df_resid
    if grouped:
        design = fit.model.wexog
        influence = np.linalg.pinv(design).T
        influence *= (fit.wresid / (1 - (influence * design).sum(axis=1)))[:, None]
        sums = pd.DataFrame(influence).groupby(units[held]).sum().to_numpy()
        freedom = len(sums) - 1
        errors = np.sqrt((sums**2).sum(axis=0) * len(sums) / freedom)
    margins = stats.t.isf(0.025, freedom) * errors, stats.t.isf(0.025, fit.df_resid) * fit.bse
    assert margins[0][0] > margins[1][0]
    np.testing.assert_allclose(numbers(result)[:, 2], (fit.params + np.maximum(*margins))[:3])


def test_fixed_effects_stay_whole_or_are_refused():
    X, y = correlated(2, 600, 6, 2)
    level = np.arange(600) // 3
    result = pcdist.select(X, y + level, within=level, holdout=0.3, refine=True)
    held = is_held_out(level, 0.3)
    fixed = pd.get_dummies(level[held], drop_first=True, dtype=float)
    fit = least_squares(np.hstack([X[held][:, result.indices], fixed]), (y + level)[held])
    np.testing.assert_allclose(numbers(result), reference(fit, 2), rtol=1e-7)
    with pytest.raises(PcdistError, match="rows on both sides"):
        pcdist.select(X, y, within=level, groups=np.arange(600) % 100, holdout=0.3)


def test_what_the_rows_set_aside_cannot_estimate_is_said_and_left_empty():
    X = np.random.default_rng(0).standard_normal((400, 4))
    held = is_held_out(np.arange(400), 0.2)
    X[held, 0], X[held, 1] = 1.0, X[held, 2]
    y = X.sum(axis=1) + np.random.default_rng(1).standard_normal(400)
    result = pcdist.select(X, y, holdout=0.2, refine=True)
    assert np.isnan(numbers(result)[:, 0]).tolist() == [True, True, True, False]
    assert any("cannot estimate x0, x1, x2" in warning for warning in result.warnings)
    with pytest.raises(PcdistError, match="2 rows that --holdout set aside"):
        pcdist.select(X, y, holdout=0.005)


def test_each_of_several_responses_is_confirmed_on_its_own_rows():
    data = table().assign(z=lambda f: (f.x7 + f.y / 5).mask(f.index % 9 == 0))
    both = pcdist.select(data, response=["z", "y"], holdout=0.3, refine=True)
    for name, other in ("zy", "yz"):
        alone = pcdist.select(data, response=name, ignore=other, holdout=0.3, refine=True)
        np.testing.assert_allclose(numbers(both[name]), numbers(alone))


def test_fit_confirms_its_columns_and_its_folds_never_see_those_rows(tmp_path):
    data = table()
    model = pcdist.fit(data, holdout=0.25, folds=4, refine=True)
    np.testing.assert_allclose(
        numbers(model), numbers(pcdist.select(data, holdout=0.25, refine=True))
    )
    spoilt = data.assign(y=data.y.mask(is_held_out(np.arange(400), 0.25), data.x9))
    other = pcdist.fit(spoilt, holdout=0.25, folds=4, refine=True)
    assert (other.cv_error, other.coefficients) == (model.cv_error, model.coefficients)
    model.dump(tmp_path / "model.json")
    loaded = pcdist.Model.load(tmp_path / "model.json")
    assert (loaded.confirmed, loaded.held_out, loaded.n) == (model.confirmed, 100, 300)


def test_it_is_refused_with_the_reason(tmp_path):
    data = table()
    pcdist.stats(data, tmp_path / "all.stats")
    for call, reason in (
        (lambda: pcdist.select(data, holdout=1), "strictly between"),
        (lambda: pcdist.path(data, holdout=0.2), "compares many"),
        (lambda: pcdist.stability(data, holdout=0.2), "compares many"),
        (lambda: pcdist.select(pcdist.Moments.from_arrays(data), holdout=0.2), "already hold"),
        (lambda: pcdist.select(tmp_path / "all.stats", holdout=0.2), "stats --holdout"),
    ):
        with pytest.raises(PcdistError, match=reason):
            call()


def test_the_command_shows_which_p_values_are_valid(tmp_path):
    table().to_csv(tmp_path / "a.csv", index=False)
    arguments = ["select", str(tmp_path / "a.csv"), "--refine", "--holdout", "0.25"]
    text = CliRunner().invoke(cli, [*arguments, "--out", str(tmp_path)]).stdout
    assert "(300 rows and 100 set aside, refined at level 0.05 / 10)" in text
    assert "held out" in text and "not corrected for the selection" in text
    confirmed = json.loads((tmp_path / "result.json").read_text())["confirmed"]
    written = pd.read_csv(tmp_path / "columns.csv").confirmed_low.dropna()
    assert written.tolist() == pytest.approx([each["low"] for each in confirmed])
