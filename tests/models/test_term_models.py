"""`fit`, `predict`, `path` and `stability` with factors, gaps, curves and families."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from numpy.testing import assert_allclose

import pcdist
from pcdist import Model, PcdistError
from pcdist.cli.main import cli
from pcdist.passes.rows import Parts

FAMILIES = {
    "gaussian": {"response": "size"},
    "binomial": {"response": "ill", "family": "binomial"},
    "multinomial": {"response": "kind", "family": "multinomial"},
    "poisson": {"response": "claims", "exposure": "years"},
    "cox": {"response": "time", "event": "died"},
}


@pytest.fixture(scope="module")
def people():
    """A frame in which age and site decide a response of each family."""
    rng, n = np.random.default_rng(3), 600
    frame = pd.DataFrame({"age": rng.normal(size=n), "noise": rng.normal(size=n)})
    frame["site"] = rng.choice(["a", "b", "c"], n, p=[0.5, 0.25, 0.25])
    eta = frame.age.to_numpy() + 1.5 * (frame.site == "c").to_numpy()
    years = rng.uniform(0.5, 2, n)
    return frame.assign(
        size=eta + rng.normal(size=n),
        ill=np.where(eta + rng.logistic(size=n) > 0, "yes", "no"),
        kind=np.array(list("uvw"))[(np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(n, 3))).argmax(1)],
        years=years,
        claims=rng.poisson(years * np.exp(eta / 2)),
        time=np.ceil(10 * rng.exponential(np.exp(-eta))),
        died=rng.random(n) < 0.8,
    )


def table_of(people, family):
    roles = [name for key, name in FAMILIES[family].items() if key != "family"]
    return people[["age", "noise", "site", *roles]]


def fitted(frame, family, **more):
    return pcdist.fit(frame, factors=True, **FAMILIES[family], **more)


def design(frame):
    return np.column_stack([np.ones(len(frame)), frame.age, frame.site == "b", frame.site == "c"])


def cox_of(frame):
    return sm.PHReg(frame.time, design(frame)[:, 1:], frame.died * 1.0, ties="efron")


def expected(frame, family):
    """Return the predictions of statsmodels on age and site."""
    x = design(frame)
    if family == "gaussian":
        return sm.OLS(frame["size"], x).fit().predict()
    if family == "poisson":
        return sm.Poisson(frame.claims, x, exposure=frame.years).fit(disp=0).predict()
    if family == "cox":
        eta = x[:, 1:] @ cox_of(frame).fit().params
        return np.exp(eta - eta.mean())
    chances = sm.MNLogit(frame[FAMILIES[family]["response"]], x).fit(disp=0).predict()
    return chances[:, 1] if family == "binomial" else chances


@pytest.mark.parametrize("family", FAMILIES)
def test_predictions_equal_statsmodels_and_survive_the_file(people, family, tmp_path):
    frame = table_of(people, family)
    model = fitted(frame, family)
    assert (model.selected, model.family) == (["age", "site"], family)
    assert_allclose(model.predict(frame), expected(frame, family), rtol=1e-5, atol=1e-7)
    model.dump(tmp_path / "model.json")
    assert Model.load(tmp_path / "model.json").to_dict() == model.to_dict()
    frame.to_csv(tmp_path / "new.csv", index=False)
    done = CliRunner().invoke(
        cli, ["predict", *(f"{tmp_path}/{n}" for n in ("model.json", "new.csv"))]
    )
    printed = pd.read_csv(io.StringIO(done.stdout), index_col="row")
    assert_allclose(printed.squeeze(), model.predict(frame))
    assert (family == "multinomial") == (list(printed) == ["P(u)", "P(v)", "P(w)"])
    assert "age" in model.text()


@pytest.mark.parametrize("family", FAMILIES)
def test_cross_validation_equals_fitting_without_each_fold(people, family):
    frame, total = table_of(people, family), 0.0
    folds = Parts(2, 0).of(np.arange(len(frame)))
    model, null = fitted(frame, family, folds=2), 0.0
    for fold in range(2):
        train, test = frame[folds != fold], frame[folds == fold]
        own = fitted(train, family)
        found = own.predict(test)
        if family == "gaussian":
            total += ((test["size"] - found) ** 2).sum()
        elif family == "poisson":
            total += sm.families.Poisson().deviance(test.claims, found)
        elif family == "cox":
            b = np.array([own.coefficients[key] for key in ("age", "site=b", "site=c")])
            total -= 2 * (cox_of(frame).loglike(b) - cox_of(train).loglike(b))
            null -= 2 * (cox_of(frame).loglike(0 * b) - cox_of(train).loglike(0 * b))
        else:
            found = np.column_stack([1 - found, found]) if family == "binomial" else found
            classes = np.searchsorted(own.classes, test[own.response].to_numpy(str))
            total -= 2 * np.log(found[np.arange(len(test)), classes]).sum()
    error = model.cv_error
    if family == "cox":  # Its deviance has a constant, which the difference from no model cancels.
        error, total = error - error / (1 - model.cv_r2), total - null
    assert_allclose(error, total / len(frame), rtol=1e-6)


def test_counts_become_rates_where_the_data_has_no_exposure(people):
    model = fitted(table_of(people, "poisson"), "poisson")
    with pytest.warns(UserWarning, match="rates for an exposure of 1"):
        rates = model.predict(people.drop(columns="years"))
    assert_allclose(rates * people.years, model.predict(people))
    assert_allclose(model.ratios["age"], np.exp(model.coefficients["age"]))
    with pytest.raises(PcdistError, match="negative exposure"):
        model.predict(people.assign(years=-1.0))


def test_labels_that_are_numbers_match_by_name_and_a_new_one_gets_the_mean(people):
    frame = table_of(people, "gaussian").assign(site=people.site.map({"a": 30, "b": 10, "c": 20}))
    frame.loc[:17, "site"], frame.loc[:17, "size"] = np.arange(18) % 6 + 40, 9.0
    model = pcdist.fit(frame, response="size", categorical="site")
    some = frame[frame.site == 20]
    assert_allclose(model.predict(some), model.predict(frame)[frame.site == 20])
    with pytest.warns(UserWarning, match="99, which the model has not seen.*mean of the levels"):
        new, rare, usual = model.predict(pd.DataFrame({"age": 0.0, "site": [99, 41, 30]}))
    assert rare > new > usual and new == pytest.approx(model.intercept)


def test_labels_that_differ_by_case_stay_apart_in_rows_that_lack_one(people, tmp_path):
    calls = people.site.map({"a": "AA", "b": "Aa", "c": "aa"}).astype(str)
    calls[:60], calls[60:120] = "failed", "unsure"
    frame = table_of(people, "gaussian").assign(site=calls)
    model = pcdist.fit(frame, response="size", factors=True)
    some = (frame.site != "unsure").to_numpy()
    frame[some].to_csv(tmp_path / "new.csv", index=False)
    assert_allclose(model.predict(tmp_path / "new.csv"), model.predict(frame)[some])


def test_gaps_and_curves_follow_the_fit(people, tmp_path):
    frame = table_of(people, "gaussian").assign(size=people["size"] + 2 * people.noise**2)
    frame.loc[:59, "age"], frame.loc[:59, "size"] = np.nan, frame["size"][:60] + 5
    model = pcdist.fit(frame, response="size", auto=True)
    model.dump(tmp_path / "model.json")
    errors = frame["size"] - Model.load(tmp_path / "model.json").predict(frame)
    assert (model.missing, model.shapes["noise"]["kind"]) == ("indicate", "curve")
    assert abs(errors[:60].mean()) < 0.05
    assert_allclose(model.r2, 1 - (errors**2).mean() / frame["size"].var(ddof=0))
    assert np.isnan(model.predict(frame, missing="drop")).sum() == 60


@pytest.mark.parametrize(
    ("change", "key"),
    [
        (lambda m: m["shapes"]["site"]["values"].pop(), "shapes"),
        (lambda m: m["shapes"]["age"].update(slope=[float("nan")]), "shapes"),
        (lambda m: m["codings"].update(site=["c", "b", "a"]), "shapes"),
        (lambda m: m["coefficients"].update(age=0.0), "coefficients"),
        (lambda m: m.update(family="multinomial"), "classes"),
    ],
)
def test_a_damaged_file_is_refused(people, tmp_path, change, key):
    change(content := fitted(table_of(people, "gaussian"), "gaussian").to_dict())
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(PcdistError, match=f"its '{key}'"):
        Model.load(tmp_path / "model.json")


def test_methods_and_holdout(people):
    frame = table_of(people, "binomial")
    model = pcdist.fit(frame, response="ill", factors=True, method="logistic", holdout=0.3)
    assert (model.family, model.event, model.n, model.held_out) == ("binomial", "yes", 420, 180)
    assert [each["name"] for each in model.confirmed] == model.selected
    assert "set aside" in model.text()
    with pytest.raises(PcdistError, match="enter as a whole"):
        fitted(frame, "binomial", method="lasso")


def test_a_run_that_needs_no_terms_gives_a_plain_model(draw):
    X, y = draw()
    model = pcdist.fit(X, y, auto=True, curves=False, pairs=False).to_dict()
    assert model == pcdist.fit(X, y, refine=True, missing="mean").to_dict()
    found = pcdist.path(
        X, y, auto=True, curves=False, pairs=False, alphas=[1e-30, 0.001, 0.5], folds=2
    )
    each = [pcdist.select(X, y, refine=True, refine_alpha=a).selected for a in found.alphas]
    assert [selection.selected for selection in found.selections] == each != each[:1] * 3


def test_path_and_stability_use_the_level_of_refining(people):
    frame, options = table_of(people, "binomial"), {"response": "ill", "auto": True}
    found = pcdist.path(frame, alphas=[1e-200, 0.001], folds=2, **options)
    assert (found.over, found.alpha, found.selected) == ("refine_alpha", 0.001, ["age", "site"])
    model = pcdist.fit(frame, refine_alpha=0.001, folds=2, **options)
    assert_allclose(found.cv_error[1], model.cv_error)
    assert found.ebic[1] < found.ebic[0]
    stable = pcdist.stability(frame, pairs=2, expected_false=2.5, **options)
    assert stable.selected == ["age", "site"]


def test_the_estimators_take_frames_with_labels_and_gaps(people):
    X = people[["age", "noise", "site"]].astype({"site": "category"}).copy()
    X.loc[:19, "age"] = np.nan
    classifier = pcdist.PCSimpleClassifier(auto=True).fit(X, people.kind)
    model = pcdist.fit(X, people.kind, auto=True)
    assert_allclose(classifier.predict_proba(X), model.predict(X))
    assert list(classifier.classes_) == model.classes
    selector = pcdist.PCSimple(auto=True).fit(X, people.kind)
    assert list(selector.get_feature_names_out()) == ["age", "site"]
    regressor = pcdist.PCSimpleRegressor(auto=True).fit(X, people["size"])
    assert_allclose(regressor.predict(X), pcdist.fit(X, people["size"], auto=True).predict(X))
