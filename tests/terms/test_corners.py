"""Pairs, dates and codes where a table has few rows, or where two terms can show one effect."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcdist


def test_a_rare_level_predicts_sanely_in_the_cells_that_it_never_met():
    rng, n = np.random.default_rng(0), 4000
    grade, colour = rng.integers(7, size=(2, n))
    y = rng.normal(size=(7, 7))[grade, colour] + rng.normal(0, 0.1, n)
    grade[:4], colour[:4], y[:4] = 7, 0, 3.0
    frame = pd.DataFrame({"grade": grade, "colour": colour}).map("level {}".format)
    model = pcdist.fit(frame.assign(y=y), auto=True)
    unmet = pd.DataFrame({"grade": "level 7", "colour": sorted({*frame.colour})})
    assert model.selection.pairs and np.abs(model.predict(unmet)).max() < np.abs(y).max()


def test_a_pair_with_the_hour_joins_at_midnight():
    rng, n = np.random.default_rng(0), 3000
    hours = rng.uniform(0, 24 * 10, n)
    x = rng.normal(size=n) + hours % 24 / 8
    start = pd.Timestamp("2024-03-01")
    frame = pd.DataFrame({"when": start + pd.to_timedelta(hours, "h").round("s"), "x": x})
    model = pcdist.fit(
        frame.assign(y=x * np.sin(hours * np.pi / 12) + rng.normal(size=n)), auto=True
    )
    midnight = start + pd.to_timedelta([5 * 86400 - 1, 5 * 86400], "s")
    before, after = model.predict(pd.DataFrame({"when": midnight, "x": 1.0}))
    assert model.selection.pairs
    assert_allclose(before, after, atol=1e-3)


def test_the_only_column_gains_all_that_is_explained():
    rng, days = np.random.default_rng(0), np.arange(1200)
    holidays = rng.normal(0, 3, 366) * (rng.random(366) < 0.05)
    when = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    y = 3 * np.sin(days * 2 * np.pi / 365.25) + holidays[when.dayofyear - 1] + rng.normal(size=1200)
    result = pcdist.select(pd.DataFrame({"when": when, "y": y}), dates=True)
    assert result.gains["when"] == pytest.approx(result.r2, abs=0.05)


def test_a_sum_of_money_is_no_code(shared):
    flags = {"response": "Status", "auto": True, "adjust": "Records", "holdout": 0.4}
    result = pcdist.select(shared / "data/tables/credit.csv.gz", **flags)
    assert {shape.kind for shape in result.predictor.shapes} == {"line", "curve", "levels"}


def test_wide_data_screens_the_pairs_of_its_kept_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 2600))
    result = pcdist.select(X, X[:, 3] * (1 + X[:, 2000]) + rng.normal(size=500), pairs=True)
    assert [pair["columns"] for pair in result.pairs] == [["x3", "x2000"]]
    assert "with a kept column" in result.to_dict()["screened"]


@pytest.mark.parametrize("effect", [0, 1])
def test_a_code_needs_more_than_the_likeness_of_a_groups_rows(effect):
    rng, person = np.random.default_rng(0), np.arange(4000) // 4
    shop = person % 200
    y = effect * rng.normal(size=200)[shop] + rng.normal(size=1000)[person] + rng.normal(size=4000)
    frame = pd.DataFrame({"person": person, "shop": shop, "x": rng.normal(size=4000), "y": y})
    result = pcdist.select(frame, categorical="shop", groups="person")
    assert result.selected == ["shop"] * effect


def test_pairs_that_must_gain_much_are_screened_in_a_sample_and_tested_on_all_rows():
    rng, n = np.random.default_rng(0), 24_000
    X = rng.standard_normal((n, 6))
    y = X[:, 0] + X[:, 1] * X[:, 2] + rng.standard_normal(n)
    expected = pcdist.select(X, y, pairs=True, min_gain=0.05).to_dict()
    with patch("pcdist.refining.terms.search.SAMPLE_ROWS", 3000):
        sampled = pcdist.select(X, y, pairs=True, min_gain=0.05).to_dict()
    assert [pair["columns"] for pair in sampled["pairs"]] == [["x1", "x2"]]
    assert sampled["pairs"][0]["z"] == pytest.approx(expected["pairs"][0]["z"], rel=1e-3)
    assert "in a sample" in sampled["screened"] and "in a sample" not in expected["screened"]
