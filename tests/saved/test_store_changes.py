"""Batches that are unlike the earlier ones: new columns, broken columns and changed effects."""

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake
from store_kit import assert_moments, assert_same_fit, csv, table

import pcdist
from pcdist import PcdistError


def batch(seed, n=200):
    rng, frame = np.random.default_rng([seed, 1]), table(n, 4, seed)
    town = rng.choice(["east", "north", "west"], n)
    return frame.assign(town=town, y=frame.y + (town == "east"))


def said(change):
    return " ".join(change.warnings)


def test_a_later_column_of_numbers_has_gaps_in_the_earlier_rows(tmp_path):
    frames, store = [table(40, 4, seed) for seed in range(4)], tmp_path / "s"
    frames[0].loc[:5, "x2"] = frames[2].loc[:5, "x3"] = np.nan
    frames[0], frames[3] = (frames[i].drop(columns="x0") for i in (0, 3))
    paths = [csv(frame, tmp_path / f"{i}.csv") for i, frame in enumerate(frames)]
    options = {"missing": "mean", "adjust": "x3"}
    pcdist.stats(paths[0], store, keep_batches=True, **options)
    assert "adds x0. The rows that came earlier have gaps" in said(pcdist.update(store, paths[1]))
    assert pcdist.update(store, paths).added == 80
    paths[0].touch()
    assert pcdist.update(store, paths[0]).added == 0
    assert_same_fit(pcdist.select(store, refine=True), pcdist.select(paths, refine=True, **options))
    pcdist.withdraw(store, "2.csv")
    left = pd.concat([frames[i] for i in (0, 1, 3)])
    assert_moments(store, left.fillna(left.mean()))


def test_later_labels_and_numbers_give_the_terms_of_one_read(tmp_path):
    root, store = tmp_path / "lake", tmp_path / "s"
    options = {"factors": True, "missing": "indicate"}
    write_deltalake(root, batch(0).drop(columns=["town", "x1"]))
    pcdist.stats(root, store, keep_batches=True, **options)
    empty = batch(1).drop(columns="x1").assign(town=pd.array([None] * 200, "string"))
    for rows in (empty, batch(2).assign(note=[f"text {i}" for i in range(200)]), batch(3)):
        write_deltalake(root, rows, mode="append", schema_mode="merge")
        pcdist.update(store, root)
    expected = pcdist.select(root, **options)
    assert {"town", "x1"} <= set(expected.selected)
    pcdist.stats(root, tmp_path / "whole", **options)
    for path, window in ((store, None), (store, 4), (tmp_path / "whole", None)):
        assert_same_fit(pcdist.select(path, window=window), expected)


def test_a_later_column_gets_knots_of_its_own(tmp_path):
    pcdist.stats(batch(0).drop(columns="x2"), store := tmp_path / "s", auto=True)
    later = batch(1, 600)
    pcdist.update(store, later.assign(y=later.y + later.x2**2))
    assert "x2" in pcdist.info(store)["terms"]["knots"] and "x2" in pcdist.select(store).selected


def test_a_store_that_drops_rows_with_gaps_takes_no_new_column(tmp_path):
    pcdist.stats(table(40), store := tmp_path / "s")
    with pytest.raises(PcdistError, match=r"adds new.*--missing mean"):
        pcdist.update(store, table(40, seed=1).assign(new=np.arange(40) % 7))


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, {"x0": np.nan}, "no row has a value of x0"),
        ({"missing": "mean"}, {"x0": None}, "no row has a value of x0"),
        ({"auto": True}, {"x0": np.nan, "town": None}, "no row has a value of x0, town"),
        ({}, {"y": np.nan}, "no row has a value of y"),
        ({}, {"x1": lambda rows: rows.x1.astype(int)}, "x1 has whole numbers"),
        ({"auto": True}, {"town": lambda rows: rows.town.str[0]}, "town has only new labels"),
        ({"auto": True}, {"town": lambda rows: rows.town.str.len()}, "town has numbers"),
    ],
)
def test_an_update_says_when_a_batch_is_unlike_the_others(tmp_path, options, change, message):
    pcdist.stats(batch(0), store := tmp_path / "s", **options)
    assert "unlike" not in said(pcdist.update(store, batch(1)))
    changed = pcdist.update(store, batch(2).assign(**change), name="may")
    assert f"In may, unlike in earlier batches, {message}" in said(changed)


@pytest.mark.parametrize("options", [{}, {"auto": True}])
@pytest.mark.parametrize(
    "values", [pd.date_range("2026", periods=200), ["low", "mid", "high", "top"] * 50]
)
def test_numbers_that_have_become_something_else_are_refused(tmp_path, options, values):
    pcdist.stats(batch(0), store := tmp_path / "s", **options)
    with pytest.raises(
        PcdistError, match=r"'x0'.*(earlier rows had numbers|numbers in some batches)"
    ):
        pcdist.update(store, batch(1).assign(x0=values))


@pytest.mark.parametrize("options", [{"adjust": "x3"}, {"auto": True}])
def test_a_changed_effect_is_named_with_its_first_batch(tmp_path, options):
    def rows(day):
        frame = batch(day, 400).assign(day=day)
        # x2 goes with x0 and keeps its effect. The level of y and the range of x1 drift.
        frame = frame.assign(x2=frame.x2 + frame.x0, x1=frame.x1 + day / 4)
        changed = (day > 5) * (frame.x0 + 1.5 * (frame.town == "west") * ("auto" in options))
        return frame.assign(y=frame.y + frame.x2 + day % 2 + changed)

    store, options = tmp_path / "s", {**options, "ignore": "day", "batch_by": "day"}
    assert "has changed" not in said(
        pcdist.stats(pd.concat(map(rows, range(1, 6))), store, **options)
    )
    warnings = pcdist.update(store, pd.concat(map(rows, (6, 7, 8)))).warnings
    assert sorted(warning for warning in warnings if "has changed" in warning) == [
        f"The effect of {name} on y has changed since batch 6 (6). --window 3 selects from the "
        "batches since then."
        for name in ["town"] * ("auto" in options) + ["x0"]
    ]
    path = csv(rows(9), tmp_path / "9.csv")
    *_, step = pcdist.watch(path, store, once=True, interval=0.01)
    assert "x0 on y has changed since batch 6" in said(step)
