"""Robust tests, fixed effects, ranks and the logistic fit, against formulas and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings, strategies as st
from scipy import stats

import pcdist
from pcdist import PcdistError
from pcdist.passes.rows import Parts
from pcdist.sources.base.groups import Groups
from tests import reference
from tests.passes.test_read_plans import PLANS, assert_same, planned, write
from tests.refining.certificate import Rows, assert_certified, correlated
from tests.refining.test_refine import in_small_pools


def dummies(labels):
    return pd.get_dummies(labels, drop_first=True, dtype=float).to_numpy()


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.sampled_from([None, "blocks", "scattered"]),
    st.booleans(),
    st.sampled_from(PLANS),
    st.booleans(),
)
def test_the_robust_certificate_holds(seed, grouping, weighted, plan, singular):
    X, y = correlated(seed, 240, 14, singular=singular)
    rng = np.random.default_rng(seed)
    scale, fixed = rng.lognormal(0, 0.6, 240), rng.standard_normal((240, 1))
    X, y, weights = X * scale[:, None], y * scale, rng.lognormal(0, 0.5, 240) if weighted else None
    groups = {None: None, "blocks": np.arange(240) // 7, "scattered": rng.integers(0, 60, 240)}[
        grouping
    ]
    options = {"blocks": 7} if grouping == "blocks" else {"groups": groups, "robust": True}
    with planned(plan), in_small_pools():
        result = pcdist.select(np.hstack([X, fixed]), y, adjust="x14", weights=weights, **options)
    barred = [result.names[j] for j in result.refinement.barred]
    assert all(any(name in w and "in a circle" in w for w in result.warnings) for name in barred)
    assert_certified(result, Rows(X, y, fixed, weights, groups), robust=True)


def test_groups_may_be_scattered_over_files_with_gaps_and_text_labels(tmp_path):
    X, y = correlated(1, 600, 8)
    family = np.array(
        [f"family {k}" for k in np.random.default_rng(0).integers(0, 150, 600)], object
    )
    X[7, 3], y[300], family[400] = np.nan, np.nan, ""
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y, family=family)
    for part in range(3):
        frame[200 * part : 200 * part + 200].to_csv(tmp_path / f"{part}.csv", index=False)
    result = pcdist.select(tmp_path / "*.csv", groups="family")
    used = np.setdiff1d(np.arange(600), [7, 300, 400])
    assert result.n == 597 and result.indices == [0, 1, 2, 3]
    assert_certified(result, Rows(X[used], y[used], groups=family[used]), robust=True)


def test_few_groups_get_a_warning_and_one_is_refused():
    X, y = correlated(1, 600, 8)
    assert "only 12 groups" in pcdist.select(X, y, blocks=50).warnings[0]
    with pytest.raises(PcdistError, match="All rows are in one group"):
        pcdist.select(X, y, blocks=600)


def test_folds_keep_a_group_whole():
    labels = np.random.default_rng(0).integers(0, 40, 500)
    X, y = correlated(2, 500, 8)
    model = pcdist.fit(X, y, groups=labels, folds=4)
    part, errors = Parts(4, 0, Groups.by("g", labels)).of(np.arange(500)), []
    assert (pd.Series(part).groupby(labels).nunique() == 1).all()
    for inside in (part != fold for fold in range(4)):
        design = sm.add_constant(
            X[:, pcdist.select(X[inside], y[inside], groups=labels[inside]).indices]
        )
        errors.append((y - design @ sm.OLS(y[inside], design[inside]).fit().params)[~inside] ** 2)
    assert model.cv_error == pytest.approx(np.concatenate(errors).mean())


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("missing", ["drop", "mean"])
@pytest.mark.parametrize("chunks", [(200, 3), (9, 12)])
def test_within_equals_dummies_and_ranks_equal_normal_scores(plan, missing, chunks, tmp_path):
    X, y = reference.sample(3, 200, 12, 3)
    rng = np.random.default_rng(0)
    level, weights = rng.integers(0, 25, 200), rng.lognormal(0, 0.5, 200)
    X, y = X.round(1) + level[:, None] / 9, y + level / 5
    X[[3, 50], [2, 7]] = y[9] = np.nan
    store, options = write(tmp_path / "data.zarr", X, y, chunks), {"missing": missing, "alpha": 0.2}
    held = np.hstack([X, dummies(level)])
    adjust = [f"x{j}" for j in range(11, held.shape[1])]
    ranks = stats.rankdata(np.column_stack([X, y]), axis=0, nan_policy="omit")
    scores = stats.norm.ppf((ranks - 0.5) / np.isfinite(ranks).sum(axis=0))
    expected = (
        pcdist.select(held, y, adjust=adjust, weights=weights, **options),
        pcdist.select(scores[:, :-1], scores[:, -1], **options),
    )
    with planned(plan):
        assert_same(
            pcdist.select(store, within=level, adjust="x11", weights=weights, **options),
            expected[0],
        )
        assert_same(pcdist.select(store, transform="rank", **options), expected[1])


REAL = {
    "wagepan": ("lwage", ["union", "married", "exper", "hours"], None, "nr", "nr"),
    "nhanes": ("HI_CHOL", ["race", "RIAGENDR", "age"], "WTMEC2YR", "psu", None),
    "apiclus1": ("api00", ["ell", "meals", "mobility", "avg.ed"], "pw", "dnum", None),
}


@pytest.mark.parametrize("name", REAL)
def test_statistics_agree_with_statsmodels(name, shared):
    response, columns, weights, groups, within = REAL[name]
    data = pd.read_csv(shared / "data" / f"{name}.csv.gz")
    if name == "nhanes":
        data = data.assign(
            psu=10 * data.SDMVSTRA + data.SDMVPSU, age=data.agecat.factorize(sort=True)[0]
        )
    data = data[[response, *columns, groups, *filter(None, [weights])]].dropna()
    data = data[data.nr < 4000] if within else data  # Dummies for all take statsmodels long.
    options = {"response": response, "weights": weights, "within": within, "refine_alpha": 0.3}
    fisher = pcdist.select(data, refine=True, ignore=[groups] * (not within), **options)
    robust = pcdist.select(data, groups=groups, **options)
    assert len(fisher.selected) > 1 and len(robust.selected) > 1
    w = data[weights].to_numpy() if weights else np.ones(len(data))
    fixed = np.column_stack([np.ones(len(data)), *([dummies(data[within])] if within else [])])

    def fitted(target, given):
        return sm.WLS(data[target].to_numpy(), np.hstack([data[given], fixed]), w).fit()

    whole = fitted(response, fisher.selected)
    r = np.abs(whole.tvalues) / np.sqrt(whole.tvalues**2 + whole.df_resid)
    z = np.sqrt(whole.df_resid - 1) * np.arctanh(r[: len(fisher.selected)])
    np.testing.assert_allclose(fisher.z_min[fisher.indices], z, rtol=1e-8)
    for entry in robust.to_dict()["kept"]:
        given = [other for other in robust.selected if other != entry["name"]]
        scores = w * fitted(response, given).resid * fitted(entry["name"], given).resid
        by_group = sm.stats.sandwich_covariance.group_sums(
            scores[:, None], data[groups].factorize()[0]
        )
        chance = sm.stats.DescrStatsW(by_group.ravel()).ttest_mean()[1]
        assert entry["z_sandwich"] == pytest.approx(stats.norm.isf(chance / 2), rel=1e-8)


def test_the_logistic_fit_equals_statsmodels_and_predicts_probabilities(tmp_path):
    X, y = correlated(4, 800, 10)
    w = np.random.default_rng(0).lognormal(0, 0.4, 800)
    frame = pd.DataFrame(X).add_prefix("x").assign(y=np.where(y > 0, "yes", "no"), w=w)
    frame.loc[5, "x8"] = np.nan
    model = pcdist.fit(frame, method="logistic", refine=True, weights="w", adjust="x9", folds=3)
    used, design = frame.x8.notna(), sm.add_constant(frame[[*model.selected, "x9"]])
    expected = sm.GLM(
        (y > 0)[used], design[used], sm.families.Binomial(), var_weights=w[used]
    ).fit()
    np.testing.assert_allclose(
        [model.intercept, *model.coefficients.values()], expected.params, rtol=1e-6
    )
    model.dump(tmp_path / "model.json")
    loaded = pcdist.Model.load(tmp_path / "model.json")
    np.testing.assert_allclose(loaded.predict(frame), expected.predict(design), rtol=1e-5)
    assert loaded.event == "yes" and 0.4 < model.cv_r2 < model.r2
    separated = pcdist.fit(X, X[:, 0] > 0, method="logistic", refine=True)
    assert any("separate the two values" in warning for warning in separated.warnings)
    with pytest.raises(PcdistError, match="takes a response of two values"):
        pcdist.fit(X, y, method="logistic")


@pytest.mark.parametrize(
    "option", [{"robust": True}, {"blocks": 5}, {"within": "x0"}, {"transform": "rank"}], ids=str
)
def test_what_needs_rows_is_refused_on_moments(option, tmp_path):
    X, y = correlated(1, 50, 8)
    store = write(tmp_path / "data.zarr", X, y, (50, 8))
    pcdist.stats(store, tmp_path / "a.stats")
    calls = [
        lambda: pcdist.select(pcdist.Moments.from_arrays(X, y), **option),
        lambda: pcdist.select(tmp_path / "a.stats", **option),
        lambda: next(pcdist.watch(store, tmp_path / "b.stats", **option)),
    ]
    if "robust" not in option:
        calls.append(lambda: pcdist.Moments.from_arrays(X, y, **option))
        calls.append(lambda: pcdist.stats(store, tmp_path / "c.stats", **option))
    for call in calls:
        with pytest.raises(PcdistError, match=f"--{next(iter(option))} needs the rows"):
            call()
