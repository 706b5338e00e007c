"""Responses that are easily misread get their right answer, or a warning that names the fix."""

import numpy as np
import pandas as pd
import pytest

import pcdist
from pcdist import PcdistError


@pytest.fixture
def select(shared):
    return lambda name, **own: pcdist.select(shared / "inputs/tables" / name, auto=True, **own)


def said(result):
    return " ".join(result.warnings)


def columns(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc")), rng


@pytest.mark.parametrize(
    ("name", "event"),
    [
        ("surv-censored.csv", "censored=0"),
        ("surv-case.csv", "status=Dead"),
        ("surv-timedelta.csv", "dead"),
        ("surv-timedelta.parquet", "dead"),
    ],
)
def test_each_way_to_write_times_and_events(select, name, event):
    result = select(name, response="time", event=event)
    assert (result.ratios, result.events) == ({"a": pytest.approx(2.18, abs=0.005)}, 352)


def test_names_that_leave_the_event_in_doubt():
    frame, rng = columns(100)
    frame["y"], event = rng.exponential(size=100) / np.exp(frame.a), rng.integers(2, size=100)
    for name in ("censored", "is_censored", "CNSR"):
        with pytest.raises(PcdistError, match=f"--event {name}=0"):
            pcdist.select(frame.assign(**{name: event}), event=name)
    assert "--event cens=1" in str(pcdist.select(frame.assign(cens=event), event="cens"))
    assert not pcdist.select(frame.assign(cens=event), event="cens=1").warnings
    assert not pcdist.select(frame.assign(license=event), event="license").warnings
    with pytest.raises(PcdistError, match="--event end=VALUE"):
        pcdist.select(frame.assign(end=np.where(event, "relapse", "withdrew")), event="end")


def test_late_entry(select):
    given = {"response": "stop", "event": "dead"}
    assert "--entry start" in said(select("surv-entry.csv", **given))
    result = select("surv-entry.csv", entry="start", **given)
    assert (result.selected, result.warnings) == (["a"], [])


def test_rows_with_no_exposure_do_not_count(select):
    result = select("pois-zero-exposure.csv", response="claims", exposure="years")
    assert (result.n, result.selected) == (780, ["a"])
    assert "Dropped 20 rows" in said(result) and "an exposure of 0" in said(result)


def test_auto_names_the_flags_for_counts_and_times(select):
    assert "--family poisson" in said(select("pois-zero-exposure.csv", response="claims"))
    assert "--event dead" in said(select("surv-timedelta.csv", response="time"))
    frame, rng = columns(400)
    many = frame.assign(y=rng.poisson(10 * np.exp(frame.a)))
    assert "--family poisson" in said(pcdist.select(many, auto=True, pairs=False))


@pytest.mark.parametrize("auto", [False, True])
def test_a_wild_cell_loses_no_column_without_its_row_being_named(auto):
    frame, rng = columns(2400)
    events, counts = 1 * (frame.a > rng.logistic(size=2400)), rng.poisson(np.exp(0.4 * frame.a))
    events[7], wild = 1, frame.index == 7
    for family, data in (
        ("binomial", frame.assign(y=events, a=frame.a.mask(wild, 1000))),
        ("poisson", frame.assign(y=np.where(wild, 5000, counts))),
    ):
        result = pcdist.select(data, family=family, auto=auto)
        assert "a" in result.selected or "in row 7 " in said(result)


def test_a_running_number_is_set_aside_and_the_order_of_the_rows_is_named():
    frame, rng = columns(600)
    time = rng.exponential(size=600) / np.exp(frame.a + np.linspace(0, 2, 600))
    result = pcdist.select(frame.assign(pid=np.arange(600), y=time, e=1), event="e", auto=True)
    assert result.selected == ["a"] and "which pid numbers, predicts y" in said(result)


def test_a_response_that_the_columns_multiply():
    frame, rng = columns(800)
    frame["y"] = np.exp(0.6 * frame.a + 0.6 * frame.b + 0.05 * rng.normal(size=800))
    assert "of its logarithm" in said(pcdist.select(frame, auto=True))
    assert "never negative, but" in said(pcdist.select(frame, auto=True, pairs=False))
    assert not pcdist.select(frame, auto=True, family="gamma").pairs
    assert "logarithm" not in said(pcdist.select(frame.assign(y=frame.y - 1), auto=True))
    product = frame.assign(y=20 + frame.a * frame.b + rng.normal(size=800))
    assert "logarithm" not in said(pcdist.select(product, auto=True))


def test_a_series_gets_one_warning():
    frame, rng = columns(500)
    frame = frame.rolling(8, min_periods=1).mean()
    noise = np.convolve(rng.normal(size=502), np.ones(3), "valid")
    frame["day"] = pd.date_range("2020-01-01", periods=500)
    frame["y"] = noise + 2 * (frame.day.dt.weekday == 6)
    result = pcdist.select(frame, dates=True)
    assert "day" in result.selected and said(result).count("--blocks") == 1
