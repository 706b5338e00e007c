"""Models with dates, codes, pairs and costs: in memory, from a file, and in scikit-learn."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import pcdist
from pcdist.cli.main import cli

ROWS = 900


@pytest.fixture(scope="module")
def table():
    """Return the features, and their true linear predictor."""
    rng = np.random.default_rng(0)
    days, code = rng.integers(200, size=ROWS), rng.integers(40, size=ROWS)
    frame = pd.DataFrame(rng.uniform(-1, 1, (ROWS, 3)), columns=["a", "b", "noise"])
    frame["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    frame["shop"], frame["size"] = [f"s{k}" for k in code], rng.choice(list("SML"), ROWS)
    eta = 2 * frame.a * frame.b + days / 100 + (days % 7 == 5) + rng.normal(size=40)[code] / 2
    return frame, (eta + 0.7 * (frame["size"] == "L")).to_numpy()


def respond(family, eta):
    rng = np.random.default_rng(1)
    if family == "cox":
        return {"y": rng.exponential(size=ROWS) / np.exp(eta), "e": 1}, {"event": "e"}
    y = {
        "gaussian": eta + 0.5 * rng.normal(size=ROWS),
        "gamma": np.exp(eta) * rng.gamma(4, 1 / 4, ROWS),
        "tweedie": rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2),
    }
    return {"y": y[family]}, {"family": family}


@pytest.mark.parametrize("family", ["gaussian", "gamma", "tweedie", "cox"])
def test_a_saved_model_predicts_as_the_one_in_memory(table, family, tmp_path):
    (frame, eta), (columns, options) = table, respond(family, table[1])
    model = pcdist.fit(frame.assign(**columns), auto=True, **options)
    assert model.selected == ["a", "b", "day", "shop", "size"] and model.pairs
    predicted = model.predict(frame)
    linear = predicted if family == "gaussian" else np.log(predicted)
    assert np.std(linear - eta) < 0.35 and (family == "cox" or abs(np.mean(linear - eta)) < 0.1)
    model.dump(file := tmp_path / "model.json")
    assert_allclose(pcdist.Model.load(file).predict(frame), predicted, rtol=1e-12)
    frame.to_csv(rows := tmp_path / "rows.csv", index=False)
    done = CliRunner().invoke(cli, ["predict", str(file), str(rows)])
    assert_allclose(pd.read_csv(io.StringIO(done.stdout)).iloc[:, 1], predicted, 1e-5, 1e-5)
    assert model.text() and len(model.to_frame())


def test_later_dates_hold_the_trend_and_new_levels_get_the_mean(table):
    frame, eta = table
    frame = frame.assign(y=eta, side=np.where(frame.noise > 0.5, "left", "right"))
    frame["y"] += frame.side == "left"
    model = pcdist.fit(frame, dates=True, factors=True)
    last = frame.iloc[[frame.day.argmax()]]
    with pytest.warns(UserWarning, match="In 1 row, day lies outside.* held level"):
        later = model.predict(last.assign(day=last.day + pd.Timedelta(days=700)))
    assert_allclose(later, model.predict(last))
    for name in ("shop", "size", "side"):
        with pytest.warns(UserWarning, match="count as the mean of the levels"):
            unseen = model.predict(frame.assign(**{name: "new"}))
        assert unseen.mean() == pytest.approx(frame.y.mean(), abs=0.05 if name == "shop" else 1e-6)


def test_a_last_bend_of_the_trend_does_not_set_the_level_of_later_dates():
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=480)
    waves = np.cos(np.arange(-479, 1) * np.pi / 36)  # The last 15% of the days hold one whole wave.
    frame = pd.DataFrame({"day": days, "y": waves + 0.1 * rng.standard_normal(480)})
    model = pcdist.fit(frame, dates=True)
    with pytest.warns(UserWarning, match="held level"):
        last, *later = model.predict(
            pd.DataFrame({"day": days[-1] + pd.to_timedelta([0, 7, 700], "D")})
        )
    assert last > 0.6 and abs(later[0]) < 0.2 and later[0] == later[1]


def test_folds_path_and_stability(table):
    frame, eta = table
    frame = frame.assign(**respond("gamma", eta)[0])[:500]
    options = {"family": "gamma", "dates": True, "factors": True, "pairs_with": "a"}
    model = pcdist.fit(frame, folds=2, **options)
    assert 0.4 < model.cv_r2 < model.r2
    path = pcdist.path(frame, alphas=[1e-4, 1e-3], folds=2, **options)
    assert path.selected == model.selected == ["a", "b", "day", "shop", "size"]
    stable = pcdist.stability(frame, pairs=1, expected_false=6, **options)
    assert {"a", "b", "day"} <= set(stable.selected)


def test_the_estimators_take_dates_pairs_and_costs(table):
    frame, eta = table
    y, numbers = respond("gamma", eta)[0]["y"], frame[["a", "b", "noise"]].to_numpy()
    regressor = pcdist.PCSimpleRegressor(dates=True, factors=True, pairs=True, family="gamma")
    assert np.std(np.log(regressor.fit(frame, y).predict(frame)) - eta) < 0.25
    assert regressor.model_.shapes["day"]["kind"] == "date"
    assert not hasattr(pcdist.PCSimpleRegressor(pairs=True).fit(numbers, eta), "coef_")
    selector = pcdist.PCSimple(pairs_with=0).fit(numbers, eta)
    assert selector.get_support().tolist() == [True, True, False]
    classifier = pcdist.PCSimpleClassifier(auto=True, pairs=False).fit(frame, y > np.median(y))
    assert not classifier.model_.pairs and classifier.score(frame, y > np.median(y)) > 0.7
