"""Cox's model: its concordance, its survival curves, and the warning on its assumption."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from numpy.testing import assert_allclose

import pcdist
from pcdist import PcdistError
from pcdist.cli.main import cli


def patients(seed, n=300):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n).round(1), "z": rng.integers(2, size=n)})
    frame["y"] = 20 * rng.exponential(size=n) / np.exp(0.8 * frame.x + frame.z)
    return frame.assign(died=1 * (rng.random(n) < 0.7)), rng


@pytest.mark.parametrize("roles", ["", "entry", "within", "weights", "entry within weights"])
def test_the_concordance_is_that_of_all_pairs(roles):
    frame, rng = patients(0)
    frame["y"] = time = np.ceil(frame.y.to_numpy())
    plain = {"entry": 0 * time, "within": 0 * time, "weights": 0 * time + 1}
    given = {
        "entry": np.floor(time * rng.uniform(0, 0.7, 300)),
        "within": rng.integers(5, size=300),
        "weights": rng.uniform(0.5, 2, 300),
    }
    given = {role: given[role] for role in roles.split()}
    result = pcdist.select(frame.assign(**given), event="died", **{role: role for role in given})
    entry, stratum, weight = (plain | given).values()
    risk = sum(np.log(ratio) * frame[name].to_numpy() for name, ratio in result.ratios.items())
    died, at = frame.died.to_numpy() == 1, time[:, None]
    pairs = died[:, None] & (entry < at) & ((time > at) | ((time == at) & ~died))
    pairs = pairs * (stratum[:, None] == stratum) * np.outer(weight, weight)
    expected = (pairs * (np.sign(risk[:, None] - risk) + 1) / 2).sum() / pairs.sum()
    assert (result.concordance, result.events) == (pytest.approx(expected), died.sum())


@pytest.mark.parametrize("late", [False, True])
def test_survival_curves_are_breslows_and_survive_a_file(late, tmp_path):
    frame, rng = patients(1)
    since = frame.y * rng.uniform(0, 0.5, 300) * late
    model = pcdist.fit(frame.assign(since=since), event="died", entry="since" if late else None)
    fit = sm.PHReg(frame.y, frame[["x", "z"]], frame.died, since).fit()
    risk, times = np.exp(frame[["x", "z"]].to_numpy() @ fit.params), [0, 2.5, 10, 40]
    events = frame.y[frame.died == 1].to_numpy()[:, None]
    steps = 1 / (((since.to_numpy() < events) & (frame.y.to_numpy() >= events)) @ risk)
    expected = np.exp(-np.outer(risk, steps @ (events <= times)))
    assert_allclose(model.predict(frame, times=times), expected, rtol=1e-3, atol=1e-9)
    model.dump(file := tmp_path / "model.json")
    frame.to_csv(rows := tmp_path / "rows.csv", index=False)
    done = CliRunner().invoke(cli, ["predict", str(file), str(rows), "--times", "0,2.5,10,40"])
    printed = pd.read_csv(io.StringIO(done.stdout), index_col="row")
    assert list(printed) == ["S(0)", "S(2.5)", "S(10)", "S(40)"]
    assert_allclose(printed, model.predict(frame, times=times), rtol=1e-5)


def test_times_that_the_model_cannot_know_are_refused():
    frame, _ = patients(1)
    for times in ([-1], [1e6], [np.nan], []):
        with pytest.raises(PcdistError, match="followed from 0 to"):
            pcdist.fit(frame, event="died").predict(frame, times=times)
    with pytest.raises(PcdistError, match="no baseline hazard"):
        pcdist.fit(frame).predict(frame, times=[1])


def test_hazards_that_are_not_proportional_are_named():
    frame, rng = patients(2, 800)
    early = 20 * rng.exponential(size=800) / np.exp(0.8 * frame.x + 2 * frame.z)
    later = 4 + 20 * rng.exponential(size=800) / np.exp(0.8 * frame.x)
    text = str(pcdist.select(frame.assign(y=np.where(early < 4, early, later)), event="died"))
    assert "not proportional in z (its effect fades with time)." in " ".join(text.split())
    sound = (pcdist.select(patients(seed)[0], event="died").warnings for seed in range(30))
    assert sum(map(bool, sound)) <= 1


def test_a_perfectly_ordered_response_gets_a_warning_and_no_interval():
    frame, rng = patients(3)
    x = rng.normal(size=300)
    result = pcdist.select(frame.assign(x=x, y=np.exp(x)), event="died")
    assert (result.separated, result.concordance) == (["x"], 1)
    assert "infinite" in str(result) and result.to_dict()["effects"][0]["low"] is None


def test_the_gain_of_one_effect_does_not_fall_with_the_rows():
    few, many = (pcdist.select(patients(4, n)[0], event="died").gains["x"] for n in (500, 10_000))
    assert many == pytest.approx(few, rel=0.25)
