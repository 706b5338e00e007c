"""The certificate holds by plain refits, and coefficients are those of statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import pcdist
from pcdist.passes.holdout import is_held_out
from pcdist.terms.basis import Basis
from pcdist.terms.design import Design
from pcdist.terms.gram import Gram
from tests.terms import plain_terms as plain

TERMS = {"factors": True, "missing": "indicate", "adjust": "site,age"}


def respond(family, eta, rng):
    """Return the columns of a response, and the keywords that name them."""
    n = len(eta)
    if family == "binomial":
        return {"y": (rng.logistic(size=n) < 1.5 * eta) * 1}, {}
    if family == "multinomial":
        return {"y": (np.outer(eta, [0, 1.5, -1]) + rng.gumbel(size=(n, 3))).argmax(axis=1)}, {}
    if family == "cox":
        time, end = np.ceil(rng.exponential(20 * np.exp(-eta))), np.ceil(rng.exponential(40, n))
        return {"y": np.minimum(time, end), "t": (time <= end) * 1}, {"event": "t"}
    exposure = rng.uniform(0.5, 2, n)
    frailty = rng.gamma(2, 0.5, n) if family == "overdispersed" else 1
    return {"y": rng.poisson(exposure * np.exp(eta) * frailty), "t": exposure}, {"exposure": "t"}


def expanded(frame, curves, weights=None):
    names = [name for name in frame if name not in ("site", "age")]
    fixed = np.column_stack([*plain.forms(frame.site), frame.age])
    return {name: plain.forms(frame[name], curves, weights) for name in names}, fixed


@pytest.mark.parametrize("seed", range(8))
def test_least_squares_on_the_expanded_rows_confirms_the_certificate(seed, monkeypatch):
    frame, eta, rng = plain.table(seed)
    y, weights = eta + rng.standard_normal(len(eta)), rng.uniform(0.2, 3, len(eta))
    weights = weights if seed % 2 else None
    if seed % 4 > 1:  # The other candidates are then surveyed from a pool.
        monkeypatch.setattr("pcdist.terms.refine.POOL", 5)
    result = pcdist.select(frame, y, curves=True, weights=weights, **TERMS)
    tests, (columns, fixed) = plain.LeastSquares(y, weights), expanded(frame, True, weights)
    plain.assert_certified(result, columns, fixed, tests)
    assert {"a", "b", "c", "kind"} <= set(result.selected)
    assert result.shapes["b"]["kind"] == "curve"
    forms = {result.names[j]: columns[result.names[j]][f] for j, f in result.certified.kept}
    null, full = (tests.deviance(plain.basis(fixed, *each)) for each in ([], forms.values()))
    assert_allclose(result.r2, 1 - full / null)
    for name, gain in result.gains.items():
        rest = plain.basis(fixed, *(form for other, form in forms.items() if other != name))
        assert_allclose(gain, (tests.deviance(rest) - full) / null, rtol=1e-6)


@pytest.mark.parametrize("grouped", [False, True])
def test_the_sandwich_of_a_term_is_hotellings_test_of_its_scores(grouped):
    frame, eta, rng = plain.table(20 + grouped, 1200)
    groups = rng.integers(150, size=len(eta)) if grouped else None
    y = eta + rng.standard_normal(len(eta)) * np.exp(frame.a.to_numpy() / 3)
    weights = rng.uniform(0.5, 2, len(y))
    result = pcdist.select(
        frame, y, curves=True, robust=True, groups=groups, weights=weights, **TERMS
    )
    tests = plain.LeastSquares(y, weights, groups, robust=True)
    plain.assert_certified(result, *expanded(frame, True, weights), tests)
    assert {"a", "b"} <= set(result.selected)


@pytest.mark.parametrize("seed", range(3))
def test_a_line_that_is_nearly_one_of_its_own_smooth_curves_disturbs_no_test(seed):
    """The logarithm of a count is within a millionth of a polynomial in the number of its knot."""
    frame, eta, rng = plain.table(seed, 3000)
    size = np.maximum(
        rng.binomial(13, 0.25, 3000) + 1, (np.arange(3000) < 280) * (np.arange(3000) % 14 + 1)
    )
    frame["d"] = np.log(size).round(6)
    y = eta + rng.standard_normal(15)[size] + rng.standard_normal(3000)
    result = pcdist.select(frame, y, curves=True, **TERMS)
    plain.assert_certified(result, *expanded(frame, True), plain.LeastSquares(y))
    assert "d" in result.selected and not result.refinement.barred


@pytest.mark.parametrize("seed", range(3))
def test_the_strong_predictor_of_a_rare_event_is_kept_as_its_line(seed):
    """Its curve has no event in the first knots, which makes it a ruinous start for other fits."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"young": (rng.random(10_000) < 0.3) * 1.0})
    frame["debt"] = np.maximum(rng.normal(770 + 220 * frame.young, 480), 0)
    y = (rng.logistic(size=10_000) < 0.0057 * frame.debt - 0.7 * frame.young - 10.7) * 1
    result = pcdist.select(frame, y.to_numpy(), auto=True)
    expected = sm.Logit(y, sm.add_constant(frame)).fit(disp=0)
    assert result.selected == ["young", "debt"]
    assert_allclose(
        [result.r2, result.ratios["debt"]], [expected.prsquared, np.exp(expected.params.debt)], 1e-6
    )


def test_a_line_that_separates_is_no_curve_and_only_its_twin_stands_in():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 5)), columns=list("abcde"))
    result = pcdist.select(frame.assign(twin=2 * frame.a, y=(frame.a > 0) * 1), auto=True)
    assert result.selected == result.separated == ["a"] and result.shapes["a"]["kind"] == "line"
    assert {each["name"] for each in result.stand_ins["a"]} == {"a", "twin"}


@pytest.mark.parametrize("seed", range(1, 3))
def test_curves_of_columns_that_agree_in_their_lowest_rows_lose_no_precision(seed):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=12_000)
    frame = pd.DataFrame(
        {name: shared + (shared > -1.5) * np.abs(rng.normal(size=12_000)) / 2 for name in "abc"}
    )
    y = np.sin(5 * frame.a) + np.sin(6 * frame.b) + np.cos(7 * frame.c) + rng.normal(size=12_000)
    result = pcdist.select(frame, y.to_numpy(), curves=True)
    whole = plain.basis(*(plain.forms(frame[name])[-1] for name in "abc"))
    left = plain.LeastSquares(y.to_numpy()).deviance(whole) / np.var(y) / len(y)
    assert result.selected == ["a", "b", "c"] and result.r2 == pytest.approx(1 - left, abs=1e-7)


@pytest.mark.parametrize("slope", [0.0, 0.01])
def test_a_slope_along_a_coordinate_that_seems_aliased_gets_a_damped_step(slope):
    one, zero = np.ones(1), np.zeros(1)
    design = Design(Basis(1, zero, one, zero, one, zero, False), np.zeros(1, np.int64))
    matrix, score = np.array([[1, 1], [1, 1 + 1e-12]]), np.array([[0], [slope]])
    solved = Gram.of(design, 0, matrix, score, np.zeros((2, 1)), 300.0).solved(((0, 0),))
    assert solved.step()[1] == 0
    damped = solved.damped_step()
    if slope:
        assert damped[1, 0] > 0 and damped[0, 0] == pytest.approx(-damped[1, 0])
    else:
        assert damped is None


def test_levels_whose_responses_are_all_zero_do_not_pass_the_sandwich():
    """One large value passes the F test, and the zeros' lack of variance would pass Hotelling's."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.repeat([f"g{k}" for k in range(61)], [1400] + [10] * 60)})
    y = (rng.random(2000) < 0.15) * rng.exponential(size=2000)
    y[-1] = 20
    assert pcdist.select(frame, y, factors=True).selected == ["g"]
    assert pcdist.select(frame, y, factors=True, robust=True).selected == []


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("family", ["binomial", "multinomial", "poisson", "overdispersed", "cox"])
def test_plain_refits_confirm_the_certificate_of_each_family(family, seed, monkeypatch):
    frame, eta, rng = plain.table(30 + seed, 400 if family == "cox" else 1000)
    frame["kind"] = frame.kind.replace(dict.fromkeys("uvw", "t"))
    frame = frame.drop(columns=["d", "e", "door"]) if family == "cox" else frame
    response, keywords = respond(family, eta, rng)
    family = "poisson" if family == "overdispersed" else family
    if seed:
        monkeypatch.setattr("pcdist.terms.exact._SMALL", 0)
    result = pcdist.select(frame.assign(**response), family=family, **keywords, **TERMS)
    tests = plain.Likelihood(family, response["y"], response.get("t"))
    predictors = 2 if family == "multinomial" else 1
    plain.assert_certified(result, *expanded(frame, False), tests, predictors)
    assert result.family == family and "a" in result.selected and result.covariates[-1] == "age"


@pytest.mark.parametrize("family", ["binomial", "multinomial", "poisson", "cox"])
def test_coefficients_and_ratios_are_those_of_statsmodels(family):
    rng = np.random.default_rng(5)
    frame = pd.DataFrame(rng.normal(50, 10, (1500, 4)), columns=list("abcd"))
    frame["kind"] = rng.choice(["p", "q", "r"], 1500, p=[0.2, 0.5, 0.3])
    eta = 0.05 * (frame.a - frame.b) + (frame.kind == "r") - 0.5 * (frame.kind == "p")
    response, keywords = respond(family, eta.to_numpy(), rng)
    result = pcdist.select(frame.assign(**response), family=family, factors=True, **keywords)
    assert result.selected == ["a", "b", "kind"]
    design = np.column_stack([frame.a, frame.b, frame.kind == "p", frame.kind == "r"])
    design = design if family == "cox" else np.column_stack([design, np.ones(1500)])
    expected = plain.Likelihood(family, response["y"], response.get("t")).fit(design)[0]
    ratios = result.ratios
    found = [ratios["a"], ratios["b"], ratios["kind"]["p"], ratios["kind"]["r"]]
    found = np.log([[*each.values()] if family == "multinomial" else [each] for each in found])
    assert_allclose(found.T, expected.reshape(-1, design.shape[1])[:, :4], atol=1e-7)


def test_weights_that_are_whole_numbers_fit_as_repeated_rows():
    frame, eta, rng = plain.table(3, 1500)
    frame, times = frame[["a"]].assign(**respond("binomial", eta, rng)[0]), rng.integers(1, 4, 1500)
    weighted = pcdist.select(frame, family="binomial", weights=times)
    repeated = pcdist.select(frame.loc[frame.index.repeat(times)], family="binomial")
    assert_allclose(weighted.ratios["a"], repeated.ratios["a"], rtol=1e-8)


def test_a_column_that_separates_is_kept_and_named_and_a_rare_coincidence_is_not():
    rng = np.random.default_rng(1)
    X, y = np.zeros((20_000, 30)), np.zeros(20_000)
    X[:, 2:], y[:100] = rng.standard_normal((20_000, 28)), 1
    X[:25, 0] = 1  # All 25 carriers are cases.
    X[[99, 200, 201], 1] = 1  # One of three is, for which the score test alone gives z = 9.
    result = pcdist.select(X, y, family="binomial")
    assert result.selected == result.separated == ["x0"]
    assert 100 < result.ratios["x0"] < 1e7 and "infinite" in str(result)
    share = 75 / 19_975
    full = 75 * np.log(share) + 19_900 * np.log1p(-share)
    null = 100 * np.log(0.005) + 19_900 * np.log1p(-0.005)
    assert_allclose(result.to_dict()["kept"][0]["statistic"], 2 * (full - null), rtol=1e-6)


def test_a_fit_that_does_not_converge_is_no_answer(monkeypatch):
    frame, eta, rng = plain.table(1)
    monkeypatch.setattr("pcdist.terms.newton._MOST_STEPS", 1)
    with pytest.raises(pcdist.PcdistError, match="did not converge"):
        pcdist.select(frame.assign(**respond("binomial", eta, rng)[0]), auto=True)


def test_a_near_copy_of_a_factor_stands_in_for_it_and_an_unrelated_column_does_not():
    frame, _, rng = plain.table(2)
    frame["again"] = frame.roof.str.upper()
    y = (frame.roof == "red") + rng.standard_normal(len(frame))
    result = pcdist.select(frame, y.to_numpy(), auto=True)
    assert result.selected == ["roof"]
    weights = {each["name"]: each["weight"] for each in result.stand_ins["roof"]}
    assert weights == pytest.approx({"roof": 0.5, "again": 0.5})


@pytest.mark.parametrize("family", ["gaussian", "binomial", "cox"])
def test_the_rows_set_aside_confirm_as_statsmodels_does(family):
    frame, eta, rng = plain.table(7, 2000)
    frame = frame[["a", "roof"]]
    response, keywords = {"y": eta + rng.standard_normal(2000)}, {}
    if family != "gaussian":
        response, keywords = respond(family, eta, rng)
    given = {"family": family, "factors": True, **keywords}
    result, aside = (
        pcdist.select(frame.assign(**response), holdout=0.3, **given),
        is_held_out(np.arange(2000), 0.3),
    )
    training = pcdist.select(frame.assign(**response)[~aside], **given)
    assert result.selected == training.selected == ["a", "roof"]
    assert_allclose(result.z_min, training.z_min)
    y, events = (response.get(key, eta)[aside] for key in ("y", "t"))
    a, roof = frame.a[aside].to_numpy(), pd.get_dummies(frame.roof[aside]).to_numpy(float)
    if family == "gaussian":
        tests, fitted = plain.LeastSquares(y), sm.OLS(y, np.column_stack([a, roof])).fit()
    else:
        tests = plain.Likelihood(family, y, events)
        fitted = tests.model(np.column_stack([a, roof[:, family == "cox" :]])).fit(disp=0)
    line, factor = result.confirmed
    assert_allclose([line["low"], line["high"]], fitted.conf_int()[0], rtol=2e-3)
    assert_allclose(line["effect"], fitted.params[0], rtol=1e-6)
    statistic = tests.statistic(plain.basis(a), plain.basis(a, roof))
    assert_allclose(factor["p_value"], stats.chi2.sf(statistic, 3), rtol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_other_cutoffs_apply_to_terms(family):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.choice(list("pqr"), (3000, 30))).add_prefix("f")
    eta = (frame == "p").to_numpy() @ np.r_[0.6, np.full(14, 0.12), np.zeros(15)] - 0.8
    y = eta + rng.standard_normal(3000) if family == "gaussian" else rng.poisson(np.exp(eta))
    usual, loose, anytime, large = (
        pcdist.select(frame, y, factors=True, family=family, **more)
        for more in ({}, {"fdr": 0.2}, {"anytime": True}, {"min_gain": 0.02})
    )
    assert len(loose.kept) > len(usual.kept) > len(anytime.kept) and large.selected == ["f0"]
    assert loose.level == pytest.approx(0.2 * len(loose.kept) / 30, rel=0.15)
    assert_allclose(loose.to_dict()["kept"][0]["price"], stats.chi2.isf(loose.level, 2))


def test_a_line_is_kept_where_its_curve_fits_better_and_fails_the_sandwich():
    rng = np.random.default_rng(0)
    x, groups = rng.standard_normal(2000), np.arange(2000) // 250
    result = pcdist.select(x[:, None], x + np.cos(4 * x), curves=True, groups=groups)
    # Eight groups cannot test the eleven degrees of freedom that the waves need.
    assert result.selected == ["x0"] and result.to_dict()["kept"][0]["freedom"] < 8
    assert not result.refinement.barred
