"""Dates in their own words and on their own axes, and a sentence and a picture for each pair."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcdist
from pcdist.report.figures.sheet import plot_shapes
from pcdist.report.pairs import sentences
from pcdist.terms.axes import Knots, Levels
from pcdist.terms.shapes import Part
from tests.report.test_effects import words
from tests.report.test_terms import line, panel, predictor_of


@pytest.fixture(scope="module")
def dated():
    """A trend of 1 a year, a peak in July, quiet Sundays, and a quiet Christmas. No Saturdays."""
    days = pd.date_range("2015-01-01", "2020-12-31")
    days = days[days.weekday != 5]
    y = (days - days[0]).days / 365.25 - np.cos(2 * np.pi * (days.dayofyear - 15) / 365.25)
    y -= 2 * (days.weekday == 6) + 5 * ((days.month == 12) & (days.day == 25))
    noise = np.random.default_rng(0).normal(0, 0.1, len(days))
    return pcdist.fit(pd.DataFrame({"day": days, "y": y + noise}), dates=True)


def test_a_date_is_described_in_dates_and_words(dated):
    for text in (words(dated), words(dated.selection)):
        assert re.search(r"trend: \+(1|0\.99\d) per year", text)
        assert re.search(r"season: highest near \d+ Jul, lowest near \d+ Jan", text)
        assert "weekday: from Sunday up to" in text
        assert re.search(r"fixed days that stand out: 25 Dec \(-[45]", text)
    sunday = re.search(r"Sunday vs Monday (\S+)", words(dated.selection))[1]
    assert float(sunday) == pytest.approx(-2, abs=0.05)
    table = dated.to_frame()
    assert "25 Dec" in table[table.part == "fixed days"]["at"].tolist()


def test_a_dates_parts_have_their_own_axes(dated):
    figure = dated.selection.plot()

    def ticks(title):
        return [each.get_text() for each in panel(figure, title).get_xticklabels()]

    assert {*ticks("day")} <= {*map(str, range(2015, 2021))} and len(ticks("day")) > 1
    assert ticks("day (season)") == ["1 Jan", "1 Apr", "1 Jul", "1 Oct"]
    assert ticks("day (weekday)") == ["Mon", "Tue", "Wed", "Thu", "Fri", "Sun"]
    assert ticks("day (fixed days)")[0] == "25 Dec"


@pytest.fixture(scope="module")
def trial():
    generator = np.random.default_rng(0)
    drug, woman = generator.random((2, 800)) < 0.5
    columns = {"arm": np.where(drug, "new", "control"), "sex": np.where(woman, "f", "m")}
    y = drug * np.where(woman, 3, -1) + generator.normal(size=800)
    return pd.DataFrame(columns).assign(other=generator.normal(size=800), y=y)


def test_a_pair_quotes_the_differences_of_its_cells_means(trial):
    result = pcdist.select(trial, adjust="arm", pairs_with="arm")
    means = trial.groupby(["arm", "sex"]).y.mean()
    f, m = means["new"] - means["control"]
    text = words(result)
    assert (
        f"The effect of arm, new against control, is {f:+.3g} where sex is f, and {m:+.3g} where "
        "it is m."
    ) in text
    assert "on average, m vs f" in text and result.screened in text
    assert f"new vs control, where sex = f {f:+.4g}" in text
    table = result.effects_table().set_index("subgroup")
    assert_allclose(table.effect[["sex = f", "sex = m"]], [f, m], rtol=1e-4)
    _, _, control, _, new = panel(result.plot(), "sex by arm").lines
    assert_allclose(new.get_ydata() - control.get_ydata(), [f, m], rtol=1e-4)


def test_a_model_read_from_a_file_describes_its_pairs(trial, tmp_path):
    pcdist.fit(trial, pairs=True).dump(tmp_path / "model.json")
    model = pcdist.Model.load(tmp_path / "model.json")
    assert "arm and sex The effect of" in words(model)
    assert len(model.plot().axes) == 3


def surface(rows):
    """Make a predictor of x + y + xy on a grid of 11 by 11 knots, with these rows in its cells."""
    marks = np.arange(11.0)
    values, counts = (np.pad(table, (0, 1)) for table in (np.outer(marks - 5, marks - 5), rows))
    axes = Knots(0, marks), Knots(1, marks)
    pair = Part("surface", axes, values.reshape(-1, 1), counts.ravel())
    shapes = (line(1.0, name=name) for name in ("longitude", "latitude"))
    return replace(predictor_of("gaussian", *shapes), pairs=(pair,))


def test_where_there_are_no_rows_nothing_is_quoted_and_the_map_is_faint():
    rows = np.zeros((11, 11))
    rows[2:5, 3:9] = 50
    predictor = surface(rows)
    assert sentences(predictor)["latitude", "longitude"] == (
        "The effect of latitude, 8 against 3, is -10 where longitude is 2, and +0 where it is 4."
    )
    (mesh,) = panel(plot_shapes(predictor, "y"), "longitude by latitude").collections
    darkest = mesh.get_array().min(axis=2)
    assert darkest[40, 24] < 0.5 < 0.85 < darkest[40, 70]


def test_a_number_that_is_in_a_pair_as_levels_too_is_quoted_with_both_tables():
    predictor = surface(np.full((11, 11), 50.0))
    (smooth,), codes = predictor.pairs, Levels(0, np.array([0, 1, 2, 2]), np.array([2.0, 4.0]))
    own = Part("levels", (codes,), np.zeros((3, 1)))
    table = np.outer([0, 1, 0], np.arange(12.0)).reshape(-1, 1)
    predictor = replace(
        predictor,
        shapes=(replace(predictor.shapes[0], kind="codes", parts=(own,)), predictor.shapes[1]),
        pairs=(smooth, Part("surface", (codes, smooth.axes[1]), table)),
    )
    low, high = (
        np.diff(predictor.linear(np.array([[2, y], [4, y]])), axis=0).item() for y in (1.0, 9.0)
    )
    (sentence,) = sentences(predictor).values()
    assert sentence.endswith(f"is {low:+g} where latitude is 1, and {high:+g} where it is 9.")
