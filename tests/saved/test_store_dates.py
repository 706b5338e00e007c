"""Dates, codes and the ends of curves in a store, and what it says of the terms that it lacks."""

import numpy as np
import pandas as pd
import pytest

import pcdist
from pcdist.errors import PcdistError


def said(result, text):
    return any(text in warning for warning in result.warnings)


def test_later_batches_run_past_the_first_ones_dates(tmp_path):
    rng, n = np.random.default_rng(0), 2400
    days = np.sort(rng.uniform(0, 800, n))
    when = pd.Timestamp("2023-01-02") + pd.to_timedelta(days, "D").round("s")
    truth = 2 * np.abs(days / 400 - 1) + np.sin(2 * np.pi * days) + (when.dayofweek > 4)
    frame = pd.DataFrame(
        {"when": when, "a": rng.normal(size=n), "y": truth + rng.normal(0, 0.5, n)}
    )
    frame[:100].to_csv(tmp_path / "first.csv", index=False)
    pcdist.stats(tmp_path / "first.csv", store := tmp_path / "s", dates=True, keep_batches=True)
    for rows in (frame[100:101], frame[101:1500], frame[1500:]):
        pcdist.update(store, rows)
    pcdist.stats(frame, tmp_path / "once", dates=True)
    model = pcdist.fit(store)
    assert model.selected == ["when"] and said(model, "does not test single days")
    assert {part["part"] for part in model.shapes["when"]["parts"]} == {"hour", "weekday"}
    assert np.std(model.predict(frame) - truth) < 0.1
    np.testing.assert_allclose(
        model.predict(frame), pcdist.fit(tmp_path / "once").predict(frame), atol=1e-4
    )
    assert np.std(pcdist.fit(store, window=1).predict(frame[1500:]) - truth[1500:]) < 0.12
    with pytest.raises(PcdistError, match="when"):
        pcdist.update(store, frame[:50].assign(when=1.5))


def test_a_curve_follows_the_data_beyond_the_first_batch(tmp_path):
    rng = np.random.default_rng(0)
    age = np.append(rng.uniform(-1, 1, 600), rng.uniform(-4, 4, 2000))
    frame = pd.DataFrame({"age": age, "lab": age**2 + rng.normal(size=2600)})
    frame["y"] = age**2 + rng.normal(size=2600)
    pcdist.stats(frame[:600], tmp_path / "s", curves=True)
    pcdist.update(tmp_path / "s", frame[600:])
    model = pcdist.fit(tmp_path / "s")
    assert model.selected == ["age"]
    np.testing.assert_allclose(model.predict(pd.DataFrame({"age": [-3.9, 3.9]})), 3.9**2, atol=0.7)


def test_whole_numbers_are_codes_while_they_are_few(tmp_path):
    rng, store = np.random.default_rng(0), tmp_path / "s"
    shop = np.append(rng.integers(20, size=600), rng.integers(60, size=900))
    frame = pd.DataFrame({"shop": shop, "y": rng.normal(size=60)[shop] + rng.normal(size=1500)})
    pcdist.stats(frame[:600], store, auto=True)
    pcdist.update(store, frame[600:])
    model = pcdist.fit(store)
    assert model.shapes["shop"]["kind"] == "codes" and not said(model, "as quantities")
    np.testing.assert_allclose(
        model.predict(frame), pcdist.fit(frame, auto=True).predict(frame), atol=1e-3
    )
    pcdist.update(store, frame[:300].assign(shop=rng.integers(500, size=300)))
    assert said(pcdist.select(store), "as quantities only: shop")


def test_very_many_labels_are_never_taken_for_a_number(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(6000, 2)), columns=["a", "y"])
    frame["shop"] = [f"s{k % 1200}" for k in range(6000)]
    assert said(pcdist.stats(frame, tmp_path / "s", factors=True), "over 1,000 labels")
    assert pcdist.select(tmp_path / "s").set_aside[0]["name"] == "shop"
    for flags in ({}, {"factors": True}):
        with pytest.raises(PcdistError, match="shop"):
            pcdist.stats(frame, tmp_path / "t", adjust="shop", **flags)
    with pytest.raises(PcdistError, match="shop"):
        pcdist.Moments.from_arrays(frame, adjust="shop")


def test_a_store_says_that_the_rows_need_a_sandwich(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(800, 3)), columns=[*"aby"])
    pcdist.stats(frame.assign(y=frame.a + frame.y * np.exp(frame.b)), tmp_path / "s", auto=True)
    assert said(pcdist.select(tmp_path / "s"), "variance changes with b")
