"""The table of effects equals statsmodels' for every family, with weights, groups and strata."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.discrete.conditional_models import ConditionalLogit

import pcdist
from pcdist import PcdistError
from pcdist.cli.main import cli

ROWS, GROUPS = 400, 80
LOG = sm.families.links.Log()
FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
    "tweedie": sm.families.Tweedie(LOG, 1.5),
}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.normal(size=ROWS), "dose": rng.uniform(0, 2, ROWS)})
    frame["site"] = rng.choice(list("abc"), ROWS, p=[0.3, 0.45, 0.25])
    frame["w"], frame["g"] = rng.uniform(0.5, 2, ROWS), np.arange(ROWS) % GROUPS
    eta = 0.7 * frame.x + 0.3 * frame.dose + 1.2 * (frame.site == "c")
    time = np.ceil(30 * rng.exponential(size=ROWS) / np.exp(eta))
    return frame.assign(
        gaussian=eta + rng.normal(size=ROWS),
        binomial=1 * (1.5 * eta - 1 > rng.logistic(size=ROWS)),
        multinomial=(np.outer(eta, [0, 1.5, -1]) + rng.gumbel(size=(ROWS, 3))).argmax(axis=1),
        poisson=rng.binomial(100, np.exp(eta) / 100),  # By chance its dispersion is above 1.
        gamma=np.exp(eta) * rng.gamma(3, size=ROWS),
        tweedie=rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2)),
        cox=time,
        died=1 * (rng.random(ROWS) < 0.8),
        since=np.floor(time * rng.uniform(0, 0.6, ROWS)),
    )


def design(table):
    columns = [table.dose, table.x, table.site == "b", table.site == "c"]
    return np.column_stack(columns).astype(float)


def effects(table, family, **options):
    """Return the effect and the margin of dose, x, and the sites b and c against a."""
    named = ["x", "dose", "site", family, *(v for v in options.values() if isinstance(v, str))]
    given = {"response": family, "family": family, "adjust": "dose", "reference": {"site": "a"}}
    found = pcdist.select(table[named], refine=True, **given, **options).effects_table()
    assert found.drop_duplicates("name").basis.tolist() == ["prespecified", *["selected"] * 2]
    return found.effect.to_numpy(float), (found.high - found.low).to_numpy(float) / 2


def assert_agree(found, coefficients, errors, freedom=np.inf):
    assert_allclose(found[0], coefficients, rtol=2e-4, atol=1e-5)
    assert_allclose(found[1], stats.t.isf(0.025, freedom) * np.asarray(errors), rtol=2e-4)


def sandwich(x, information, residuals, groups):
    """Return HC3's errors, or those of groups with the factor G / (G - 1)."""
    bread = np.linalg.inv((x.T * information) @ x)
    leverage = information * ((x @ bread) * x).sum(axis=1)
    scores = x * (residuals / (1 - leverage * (groups is None)))[:, None]
    if groups is not None:
        scores = pd.DataFrame(scores).groupby(groups).sum().to_numpy()
        scores = scores * np.sqrt(len(scores) / (len(scores) - 1))
    return np.sqrt(np.square(scores @ bread).sum(axis=0))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "options", [{}, {"robust": True}, {"weights": "w"}, {"weights": "w", "groups": "g"}], ids=str
)
def test_each_family(table, family, options):
    x, weights = sm.add_constant(design(table)), table.w if "weights" in options else None
    fit = sm.GLM(table[family].to_numpy(), x, FAMILIES[family], var_weights=weights).fit(tol=1e-12)
    errors, freedom = fit.bse, np.inf if family == "binomial" else fit.df_resid
    if family == "poisson":
        errors = errors * max(fit.pearson_chi2 / fit.df_resid, 1) ** 0.5
    if family == "tweedie" or (options and (family, [*options]) != ("gaussian", ["weights"])):
        information = fit.family.weights(fit.mu) * fit.model.var_weights
        groups = table.g.to_numpy() if "groups" in options else None
        residuals = information * (fit.model.endog - fit.mu) * fit.family.link.deriv(fit.mu)
        errors = sandwich(x, np.asarray(information), np.asarray(residuals), groups)
        freedom = freedom if groups is None else GROUPS - 1
    assert_agree(effects(table, family, **options), fit.params[1:], errors[1:], freedom)


def test_the_sandwich_of_these_tests_is_that_of_statsmodels(table):
    x = sm.add_constant(design(table))
    fit = sm.OLS(table.gaussian.to_numpy(), x).fit(cov_type="HC3")
    assert_allclose(sandwich(x, np.ones(ROWS), fit.resid, None), fit.bse)


def test_classes(table):
    fit = sm.MNLogit(table.multinomial.to_numpy(), sm.add_constant(design(table))).fit(disp=0)
    assert_agree(effects(table, "multinomial"), fit.params[1:].ravel(), fit.bse[1:].ravel())


@pytest.mark.filterwarnings("ignore:Dropped")
def test_conditional_logistic_regression(table):
    """The variance is exact for strata with one case, and close for others."""
    fit = ConditionalLogit(table.binomial, design(table), groups=table.g).fit(method="newton")
    effect, margin = effects(table, "binomial", within="g")
    assert_allclose(effect, fit.params, rtol=1e-4)
    assert_allclose(margin, 1.96 * fit.bse, rtol=0.05)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_fixed_effects(table, family):
    x = np.hstack([design(table), np.eye(GROUPS)[table.g]])
    fit = sm.GLM(table[family].to_numpy(), x, FAMILIES[family]).fit(tol=1e-12)
    counts = family == "poisson"
    errors = fit.bse[:4] * max(counts * fit.pearson_chi2 / fit.df_resid, 1) ** 0.5
    found = effects(table, family, within="g")
    assert_agree(found, fit.params[:4], errors, fit.df_resid)


@pytest.mark.parametrize(
    "options", [{}, {"entry": "since"}, {"within": "g"}, {"entry": "since", "within": "g"}], ids=str
)
def test_cox(table, options):
    """statsmodels has a row at risk at its time of entry, and R and pcdist only after it."""
    table = table.assign(g=table.g % 4)
    entry = table.since + 0.5 if "entry" in options else None
    strata = table.g if "within" in options else None
    fit = sm.PHReg(table.cox, design(table), table.died, entry, strata, ties="efron").fit()
    assert_agree(effects(table, "cox", event="died", **options), fit.params, fit.bse)


def test_cox_with_groups_has_the_sandwich_of_lin_and_wei(table):
    table = table.assign(cox=table.cox + np.arange(ROWS) / ROWS)
    fit = sm.PHReg(table.cox, x := design(table), table.died).fit()
    risks = (table.cox.to_numpy()[:, None] >= table.cox.to_numpy()) * np.exp(x @ fit.params)[
        :, None
    ]
    risks /= risks.sum(axis=0)  # A row's share of the risk at each other row's time.
    changes = (np.eye(ROWS) - risks) * table.died.to_numpy()
    scores = changes.sum(axis=1)[:, None] * x - changes @ (risks.T @ x)
    scores = pd.DataFrame(scores @ fit.cov_params()).groupby(table.g).sum()
    errors = np.sqrt((scores**2).sum() * GROUPS / (GROUPS - 1))
    assert_agree(effects(table, "cox", event="died", groups="g"), fit.params, errors, GROUPS - 1)


def test_a_treatment_is_also_adjusted_for_what_predicts_it():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 20))).add_prefix("x")
    frame["dose"] = 2 * frame.x1 + rng.normal(size=300)
    frame["y"] = frame.dose + frame.x0 + 0.2 * frame.x1 + rng.normal(size=300)
    result = pcdist.select(frame, adjust="dose", refine=True)
    row = result.to_dict()["effects"][0]
    assert (result.selected, row["also_adjusted_for"]) == (["x0"], ["x1"])
    fit = sm.OLS(frame.y, sm.add_constant(frame[["dose", "x0", "x1"]])).fit()
    assert_allclose([row["low"], row["high"]], fit.conf_int().loc["dose"])


def test_a_small_table_of_rates_keeps_columns_whose_signal_looks_like_dispersion():
    rng = np.random.default_rng(5)
    frame = pd.MultiIndex.from_product([[*"ABCDE"], [*"wxyz"], [0, 1]]).to_frame(index=False)
    frame = frame.set_axis(["type", "year", "period"], axis=1)
    frame["months"] = rng.uniform(20, 60, 40)
    x = sm.add_constant(pd.get_dummies(frame.iloc[:, :3], drop_first=True, dtype=float))
    frame["y"] = rng.poisson(frame.months * np.exp(x @ [0, 0.5, 0, 0, 0.5, 0.5, 0, 0.5, 0.4]))
    result = pcdist.select(frame, factors=True, exposure="months")
    fit = sm.GLM(frame.y, x, FAMILIES["poisson"], exposure=frame.months).fit()
    assert result.selected == ["type", "year", "period"]
    assert result.dispersion == pytest.approx(max(fit.pearson_chi2 / fit.df_resid, 1), rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"factors": True, "curves": True}], ids=str)
@pytest.mark.filterwarnings("error")
def test_year_and_experience_cannot_be_told_apart_within_a_person(shared, options):
    panel = pd.read_csv(shared / "data/wagepan.csv.gz")[["nr", "year", "exper", "union", "lwage"]]
    result = pcdist.select(panel, response="lwage", within="nr", adjust="year,exper", **options)
    assert set(result.described.entangled) == {"year", "exper"}
    rows = result.to_dict()["effects"]
    assert {row["name"] for row in rows if row["effect"] is not None} == {"union"}


def levels(result, name):
    return {
        row["level"]: row["effect"] for row in result.to_dict()["effects"] if row["name"] == name
    }


@pytest.mark.parametrize("options", [{}, {"adjust": "site"}, {"adjust": "site", "auto": True}])
def test_a_reference_moves_the_baseline_alone(table, options):
    data, given = table[["x", "site", "gaussian"]], {"response": "gaussian", **options}
    first, last = (
        levels(pcdist.select(data, reference={"site": k}, **given), "site") for k in "aC"
    )
    assert last == pytest.approx({"a": -first["c"], "b": first["b"] - first["c"]})


def test_a_reference_for_the_response_for_numbers_and_for_shrunk_levels(table):
    data = table[["x", "binomial"]]
    turned, usual = (
        pcdist.fit(data, response="binomial", auto=True, reference={"binomial": level})
        for level in (1, 0.0)
    )
    assert turned.classes == ["1", "0"]
    assert_allclose(turned.predict(data), 1 - usual.predict(data), atol=1e-6)
    coded = pd.DataFrame({"code": table.g % 40, "y": table.x + table.g % 40})
    found = levels(pcdist.select(coded, reference={"code": 39}), "code")
    assert "39" not in found and found["0"] == pytest.approx(-39, abs=1.5)


def test_a_reference_on_the_command_line_and_wrong_ones(table, tmp_path):
    data = table[["x", "site"]].assign(y=table.gaussian)
    data.to_csv(file := tmp_path / "rows.csv", index=False)
    done = CliRunner().invoke(cli, ["select", str(file), "--reference", "site=c", "--json"])
    assert '"level": "b"' in done.output and '"level": "c"' not in done.output
    for options, message in (
        ({"reference": "site"}, "NAME=LEVEL"),
        ({"reference": {"site": "d"}}, "site has no level 'd'.* a, b, c"),
        ({"reference": {"place": "a"}}, "no column 'place'"),
        ({"reference": {"site": "a"}, "ignore": "site"}, "no tested column of labels 'site'"),
        ({"reference": {"site": "a"}, "weights": 1.0 * (data.site != "a")}, "No row .* site=a"),
    ):
        with pytest.raises(PcdistError, match=message):
            pcdist.select(data, **options)
