import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import pcdist
from pcdist import PcdistError, PCSimple, PCSimpleClassifier, PCSimpleRegressor
from pcdist.models import estimators


@pytest.mark.filterwarnings("ignore:No features were selected")
@pytest.mark.parametrize(
    "estimator",
    [
        PCSimple(),
        PCSimpleRegressor(),
        PCSimpleRegressor(method="adaptive", folds=3),
        PCSimple(auto=True),
        PCSimpleRegressor(auto=True),
        PCSimpleClassifier(auto=True),
    ],
    ids=repr,
)
def test_check_estimator(estimator):
    why = "the weights are precisions, and a test counts each row once"
    counts = {
        f"check_sample_weight_equivalence_on_{kind}_data": why for kind in ("dense", "sparse")
    }
    results = check_estimator(estimator, expected_failed_checks=counts, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_names_reach_the_selection_and_the_output(draw):
    X, y = draw()
    names = ["sample_id", "y", *(f"g{j}" for j in range(2, 20))]
    selector = PCSimple().set_output(transform="pandas").fit(pd.DataFrame(X, columns=names), y)
    expected = [names[j] for j in pcdist.select(X, y).indices]
    assert expected[0] == "sample_id"
    assert selector.selection_.selected == expected
    assert list(selector.transform(pd.DataFrame(X, columns=names))) == expected


def test_batches_give_the_selection_of_all_rows(draw):
    X, y = draw()
    selector = PCSimple().partial_fit(X[:1], y[:1])
    with pytest.raises(NotFittedError):
        selector.transform(X)
    selector.partial_fit(X[1:40], y[1:40]).partial_fit(scipy.sparse.csr_array(X[40:]), y[40:])
    resumed = PCSimple().fit(X[:70], y[:70]).partial_fit(X[70:], y[70:])
    for found in (selector, resumed):
        assert found.n_samples_seen_ == 150
        assert_allclose(found.selection_.z_min, pcdist.select(X, y).z_min, atol=1e-9)


def test_fit_keeps_no_moments_of_wide_data(draw, monkeypatch):
    monkeypatch.setattr(estimators.limits, "TALL", 10)
    X, y = draw()
    selector = PCSimple().fit(X, y)
    assert selector.get_support(indices=True).tolist() == pcdist.select(X, y).indices
    with pytest.raises(PcdistError, match="from the first batch"):
        selector.partial_fit(X, y)


def test_a_pipeline_and_the_regressor_agree_in_a_grid_search(draw):
    X, y = draw()
    alphas = [1e-12, 0.001, 0.3]
    pipeline = make_pipeline(PCSimple(), LinearRegression())
    first = GridSearchCV(pipeline, {"pcsimple__alpha": alphas[1:]}, cv=3).fit(X, y)
    second = GridSearchCV(PCSimpleRegressor(), {"alpha": alphas}, cv=3).fit(X, y)
    assert_allclose(first.cv_results_["mean_test_score"], second.cv_results_["mean_test_score"][1:])
    assert_allclose(first.predict(X), second.predict(X))
    assert np.count_nonzero(second.best_estimator_.coef_) >= 4
