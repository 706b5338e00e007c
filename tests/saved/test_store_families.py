"""A store of events, classes or amounts comes close to one read, and says how close."""

import json

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.special import expit
from store_kit import run

import pcdist
from pcdist.errors import PcdistError
from pcdist.saved.ingest import waiting

LEVELS = {"factors": True, "missing": "indicate"}


def table(n, family="binomial", seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=[*"abcd"])
    frame["town"], frame["years"] = rng.choice([*"pqr"], n), rng.uniform(0.5, 9, n)
    eta = 0.8 * frame.a - 0.5 * frame.b + 0.9 * (frame.town == "q") - 1.5
    draws = {
        "binomial": np.where(rng.random(n) < expit(eta), "yes", "no"),
        "multinomial": np.array([*"xyz"])[np.digitize(eta + rng.logistic(size=n), [-2, -0.5])],
        "poisson": rng.poisson(frame.years * np.exp(eta)),
        "gamma": rng.gamma(2, 900 * np.exp(eta)),
        "tweedie": rng.poisson(np.exp(eta + 1)) * rng.gamma(9, 50, n),
    }
    return frame.assign(y=draws[family], b=frame.b.mask(rng.random(n) < 0.05))


def stored(frame, path, edges, **flags):
    pcdist.stats(frame[: edges[0]], path, **flags)
    for start, stop in zip(edges, [*edges[1:], len(frame)], strict=True):
        pcdist.update(path, frame[start:stop])
    return path


def assert_close(found, expected, within=0.5):
    """The same columns, with effects that lie within so many standard errors."""
    assert (found.family, found.n, found.events) == (expected.family, expected.n, expected.events)
    assert (found.selected, found.classes) == (expected.selected, expected.classes)
    for ours, theirs in zip(*(r.to_dict()["effects"] for r in (found, expected)), strict=True):
        error = (theirs["high"] - theirs["low"]) / 3.92
        assert ours["effect"] == pytest.approx(theirs["effect"], abs=within * error)
    np.testing.assert_allclose(found.predictor.intercept, expected.predictor.intercept, atol=0.03)


def said(result, text):
    return any(text in warning for warning in result.warnings)


def arrays_of(store):
    root = zarr.open_group(store, mode="r")
    views = root.attrs["pcdist_statistics"]["moments"]
    return {name for view in views for name in view["arrays"]}


@pytest.fixture(autouse=True)
def fewer_events(monkeypatch):
    monkeypatch.setattr(waiting, "EVENTS", 300)


@pytest.mark.parametrize("family", ["binomial", "multinomial", "poisson", "gamma", "tweedie"])
def test_a_store_comes_close_to_one_read(tmp_path, family):
    frame, flags = table(3000, family), {**LEVELS, "family": family}
    flags |= {"exposure": "years"} if family == "poisson" else {}
    store = stored(frame, tmp_path / "s", [150, 1500], **flags)
    model, expected = pcdist.fit(store), pcdist.fit(frame, **flags)
    assert_close(model.selection, expected.selection)
    np.testing.assert_allclose(model.predict(frame[:50]), expected.predict(frame[:50]), rtol=0.05)
    assert said(model, "standard errors from those of the rows") and not said(model, "holds")
    assert model.selection.r2 == pytest.approx(
        expected.selection.r2, abs=0.005 if model.classes else 0.1
    )
    assert said(model, "use a sandwich") == (family == "tweedie")
    assert "rows" not in arrays_of(store)


def test_a_few_rows_that_end_the_wait_do_not_decide_the_fit(tmp_path):
    frame = table(305, "gamma").drop(columns="b")
    frame[[*"efghij"]] = np.random.default_rng(1).normal(size=(305, 6))
    store = stored(frame, tmp_path / "s", [297], family="gamma", **LEVELS)
    assert "rows" not in arrays_of(store)
    assert_close(pcdist.select(store), pcdist.select(frame, family="gamma", **LEVELS), 0.2)


def test_rows_wait_for_events_and_then_leave_no_copy(tmp_path):
    frame, store = table(2400), tmp_path / "s"
    frame["y"] = 1 * (frame.y == "yes") * (frame.index >= 5)
    first = pcdist.stats(frame[:5], store, family="binomial", keep_batches=True, **LEVELS)
    assert said(first, "holds 5 rows of the data")
    pcdist.update(store, frame[5:900][frame.columns[::-1]])
    assert (
        pcdist.info(store)["terms"]["held_rows"] == 900
        and "holds 900 rows" in run("info", store).output
    )
    found = pcdist.select(store, ignore="town")
    assert said(found, "holds 900 rows")
    assert_close(found, pcdist.select(frame[:900], family="binomial", ignore="town", **LEVELS), 0.1)
    frame["late"] = frame.d.mask(frame.index < 900) ** 3
    assert not said(pcdist.update(store, frame[900:]), "holds")
    secret = frame.c[7].tobytes()
    assert not any(secret in path.read_bytes() for path in store.rglob("c.*"))
    flags = {"family": "binomial", **LEVELS}
    assert_close(pcdist.select(store, window=2), pcdist.select(frame[5:], **flags))
    pcdist.withdraw(store, 2)
    assert_close(pcdist.select(store), pcdist.select(frame.drop(range(5, 900)), **flags))


def test_too_many_rows_do_not_wait_and_few_events_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(waiting, "MOST_CELLS", 100)
    pcdist.stats(table(60), store := tmp_path / "s", family="binomial", ignore="town")
    assert "rows" not in arrays_of(store)
    refused = run("select", store)
    assert refused.exit_code == 2 and "--approximate" in refused.output
    answer = json.loads(run("select", store, "--approximate", "--json").stdout)
    assert any("standard errors" in warning for warning in answer["warnings"])


def test_sites_merge_and_a_fit_far_from_the_batches_is_refused(tmp_path):
    frame, flags = (
        table(2000).assign(w=lambda f: f.years),
        {**LEVELS, "family": "binomial", "weights": "w"},
    )
    both = tmp_path / "both"
    for name, rows in (("n", frame[:1000]), ("s", frame[1000:])):
        pcdist.stats(rows, tmp_path / name, **flags)
    assert not said(pcdist.merge([tmp_path / "n", tmp_path / "s"], both), "holds")
    found = pcdist.select(both)
    assert_close(found, pcdist.select(frame, **flags))
    assert said(found, "use a sandwich")
    with pytest.raises(PcdistError, match="not close enough"):
        pcdist.select(both, ignore=["a", "b", "town"])


def test_rows_set_aside_confirm_events(tmp_path):
    frame, flags = table(3000), {**LEVELS, "family": "binomial", "holdout": 0.3}
    store = stored(frame[:1000], tmp_path / "s", [500], **flags)
    assert_close(pcdist.select(store), pcdist.select(frame[:1000], **flags))
    pcdist.update(store, frame[1000:])
    found, expected = pcdist.select(store), pcdist.select(frame, **flags)
    assert_close(found, expected)
    assert found.held_out == expected.held_out and "rows" not in arrays_of(store)


def test_a_column_that_decides_the_response_is_not_lost_in_silence(tmp_path):
    frame = table(1500).assign(leak=lambda f: 1.0 * (f.y == "yes"))
    pcdist.stats(frame, tmp_path / "s", family="binomial", **LEVELS)
    assert "leak" in pcdist.select(tmp_path / "s", approximate=True).selected


def test_watch_chooses_the_family_and_refuses_a_new_class(tmp_path):
    (folder := tmp_path / "in").mkdir()
    frame = table(1200)[["a", "c", "y"]].assign(y=lambda f: 1 * (f.y == "yes"))
    for k, rows in enumerate((frame[:600], frame[600:], table(50)[["a", "c"]].assign(y=2))):
        rows.to_csv(folder / f"{k}.csv", index=False)
    steps = list(pcdist.watch(folder, tmp_path / "s", once=True, auto=True, interval=0.01))
    assert steps[1].selected == ["a"] and "the store's classes (0, 1)" in steps[2].error
    assert pcdist.info(tmp_path / "s")["terms"]["families"] == {"y": "binomial"}


def test_a_changed_effect_on_events_is_named(tmp_path):
    frame = table(3000)
    frame.loc[2000:, "b"] *= -1
    store = stored(
        frame, tmp_path / "s", [1400, 2000], family="binomial", keep_batches=True, **LEVELS
    )
    changed = [w for w in pcdist.select(store, approximate=True).warnings if "has changed" in w]
    assert len(changed) == 1 and "of b on y has changed since batch 3" in changed[0]
    assert not said(pcdist.select(store, window=1, approximate=True), "has changed")
