"""Estimators pickled and models saved by release a7b91c9 still load, and work as they did."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from released_kit import SAVED, STRICT, TRUE, draw, split
from sklearn.base import clone

import pcdist

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

ANSWERS = json.loads((SAVED / "answers.json").read_text())
X, Y = split(draw(0))
NEW = split(draw(1, 3))[0]


def unpickled(name):
    return pickle.loads((SAVED / f"{name}.pickle").read_bytes())


def test_a_pickled_selector_transforms():
    selector = unpickled("selector")
    assert isinstance(selector, pcdist.PCSimple)
    settings = {"alpha": STRICT, "rule": "ranked", "max_order": 4}
    assert selector.get_params().items() >= settings.items()
    assert "ranked" in repr(selector)
    assert selector.n_samples_seen_ == 200
    assert list(selector.get_feature_names_out()) == TRUE
    np.testing.assert_array_equal(selector.transform(NEW), NEW[TRUE])
    assert list(clone(selector).fit(X, Y).get_feature_names_out()) == TRUE
    assert "b" in selector.fit(X, X["b"] + Y / 10).get_feature_names_out()


def test_a_pickled_selector_has_its_selection():
    selection = unpickled("selector").selection_
    assert isinstance(selection, pcdist.Selection)
    record = selection.to_dict()
    for key in ("selected", "n", "p", "sizes", "m_reach", "complete", "tests", "warnings"):
        assert record[key] == getattr(selection, key) == ANSWERS["selection"][key]
    for key in ("kept", "dropped"):
        for now, then in zip(record[key], ANSWERS["selection"][key], strict=True):
            for field, value in then.items():
                assert now[field] == (pytest.approx(value) if type(value) is float else value)
    assert list(selection.to_frame()["kept"]) == [name in TRUE for name in X]
    assert str(selection)


def test_a_pickled_selector_takes_more_rows():
    both = pd.concat([draw(0), draw(2)], ignore_index=True)
    selector = unpickled("selector").partial_fit(*split(draw(2)))
    whole = clone(selector).fit(*split(both))
    assert selector.n_samples_seen_ == 400
    np.testing.assert_allclose(selector.selection_.z_min, whole.selection_.z_min)


def test_a_pickled_selector_of_few_rows_takes_more():
    selector = unpickled("wide-selector")
    assert selector.get_support().tolist() == ANSWERS["wide-selector"]
    selector.partial_fit(X[6:].to_numpy(), Y[6:].to_numpy())
    whole = clone(selector).fit(X.to_numpy(), Y.to_numpy())
    np.testing.assert_allclose(selector.selection_.z_min, whole.selection_.z_min)


@pytest.mark.parametrize(("name", "method"), [("regressor", "ols"), ("lasso", "lasso")])
def test_a_pickled_regressor_predicts(name, method):
    regressor = unpickled(name)
    assert isinstance(regressor, pcdist.PCSimpleRegressor)
    assert regressor.get_params().items() >= {"alpha": STRICT, "method": method}.items()
    assert "PCSimpleRegressor" in repr(regressor)
    np.testing.assert_allclose(regressor.predict(NEW), ANSWERS[name])
    np.testing.assert_allclose(NEW @ regressor.coef_ + regressor.intercept_, ANSWERS[name])
    assert regressor.model_.to_dict()["selected"] == regressor.model_.selection.selected == TRUE
    assert str(regressor.model_)
    again = pickle.loads(pickle.dumps(regressor))
    np.testing.assert_allclose(again.predict(NEW), ANSWERS[name])
    np.testing.assert_allclose(regressor.fit(X, Y).predict(NEW), ANSWERS[name], rtol=1e-6)


def test_a_saved_model_predicts():
    model = pcdist.Model.load(SAVED / "model.json")
    assert model.selection is None
    assert model.to_dict().items() >= json.loads((SAVED / "model.json").read_text()).items()
    predicted = model.predict(NEW.assign(site=["west", "north", "south"]))
    np.testing.assert_allclose(predicted, ANSWERS["model"])
