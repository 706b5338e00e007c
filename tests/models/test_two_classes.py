"""Responses of two classes: as labels in the estimators, and under separation in a logistic fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcdist
from pcdist import PcdistError

X = np.random.default_rng(0).normal(size=(200, 5))
LABELS = np.where(X[:, 1] + np.random.default_rng(1).normal(size=200) > 0, "ill", "well")


@pytest.mark.parametrize("form", [np.array, list, pd.Series, pd.Categorical])
def test_the_selector_takes_two_labels_as_select_does(form):
    found = pcdist.PCSimple().fit(X, form(LABELS)).selection_
    expected = pcdist.select(X, form(LABELS))
    assert found.selected == expected.selected and "x1" in found.selected
    assert_allclose(found.z_min, expected.z_min)


def test_a_later_batch_is_coded_as_the_first():
    later = np.flatnonzero(LABELS == "well")[:20]
    rest = np.delete(np.arange(200), later)
    selector = pcdist.PCSimple().partial_fit(X[rest], LABELS[rest])
    selector.partial_fit(X[later], pd.Series(LABELS[later], name="state"))
    assert_allclose(selector.selection_.z_min, pcdist.select(X, LABELS).z_min)
    with pytest.raises(PcdistError, match="holds 'gone'"):
        selector.partial_fit(X[:1], ["gone"])


@pytest.mark.parametrize("classes", [[0, 1, 2, 1], list("abcb")])
def test_more_classes_are_refused_as_select_does(classes):
    y = pd.Series(classes * 50, dtype="category")
    for run in (pcdist.select, pcdist.PCSimple().fit, pcdist.PCSimpleRegressor().fit):
        with pytest.raises(PcdistError, match="holds 3 labels"):
            run(X, y)


@pytest.mark.parametrize("n", [300, 20_000])
@pytest.mark.parametrize("controls", [0, 1])
def test_carriers_who_are_all_cases_give_a_finite_estimate_and_a_warning(n, controls):
    """For a two-by-two table, ours is near Firth's, which adds a half to each cell."""
    carrier, y = np.arange(n) < 25, np.arange(n) % 5 == 0
    y[:25], y[:controls] = True, False
    model = pcdist.fit(carrier[:, None] * 1.0, y * 1.0, method="logistic")
    cells = np.bincount(2 * carrier + y, minlength=4) + 0.5 * (controls == 0)
    assert_allclose(
        model.coefficients["x0"], np.log(cells) @ [1, -1, -1, 1], rtol=1e-5 if controls else 0.2
    )
    assert any("separate" in text for text in model.warnings) == (controls == 0)
