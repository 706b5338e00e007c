"""The table of effects, the files for a paper, and what the text says of the columns."""

import csv
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcdist
from pcdist.report.figures.forest import forest_rows
from pcdist.report.figures.sheet import plot_effects
from pcdist.report.html import report
from pcdist.results.estimates import Estimates
from pcdist.support.notices import grave
from tests.report.test_terms import levels, panel, predictor_of

pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


def words(result):
    """Return a result's text on one line, after checking that it fits the terminal."""
    assert max(map(len, result.text().splitlines())) <= 100
    return " ".join(result.text().split())


@pytest.fixture(scope="module")
def study():
    generator = np.random.default_rng(0)
    age, dose = generator.normal(60, 10, 1200), generator.uniform(-2, 2, 1200)
    arm, site = generator.choice(["a", "b", "=c"], 1200), generator.choice([*"PPQR"], 1200)
    smokes = generator.integers(2, size=1200)
    eta = (age - 60) / 10 + dose**2 - 2 + (arm == "b") + 1.5 * (site == "Q") + smokes
    y = generator.random(1200) < 1 / (1 + np.exp(-eta))
    return pd.DataFrame(
        {"age": age, "dose": dose, "arm": arm, "site": site, "smokes": smokes, "y": y}
    )


@pytest.fixture(scope="module")
def held(study):
    return pcdist.select(study, auto=True, pairs=False, adjust="arm", holdout=0.4)


def test_each_row_has_its_baseline_its_ratio_and_its_basis(held):
    table = held.effects_table().fillna({"level": "", "against": ""})
    assert {*map(tuple, table[["name", "role", "level", "against", "basis"]].values)} == {
        ("arm", "covariate", "a", "=c", "prespecified"),
        ("arm", "covariate", "b", "=c", "prespecified"),
        ("age", "selected", "", "", "held out"),
        ("site", "selected", "Q", "P", "held out"),
        ("site", "selected", "R", "P", "held out"),
        ("smokes", "selected", "1", "0", "held out"),
    }
    ratios = table[["ratio", "ratio_low", "ratio_high"]].to_numpy()
    assert_allclose(ratios, np.exp(table[["effect", "low", "high"]].to_numpy()))
    ratio, low, high = ratios[table.level == "Q"][0]
    text = words(held)
    assert f"site Q vs P {ratio:.2f} {low:.2f} to {high:.3g}" in text
    assert "1 vs 0: odds ratio" in text and "dose as a whole" in text
    assert f"The rows hold {held.events} events" in text
    assert "No pairs were tested" in text


def test_the_concordance_is_given_if_it_is_known(held):
    known = replace(held, estimates=replace(held.described, concordance=0.8123))
    assert "events, and the concordance is 0.812." in words(known)


def test_a_later_run_leaves_no_curves_or_rows_of_an_earlier_one(held, tmp_path):
    held.save(tmp_path)
    x = np.random.default_rng(0).normal(size=(50, 3))
    pcdist.select(x[:, 1:], x[:, 0] + x[:, 1]).save(tmp_path)
    assert [len(pd.read_csv(tmp_path / f"{name}.csv")) for name in ("curves", "held_out_rows")] == [
        0,
        0,
    ]


def test_the_files_hold_the_table_the_drawn_curve_and_the_rows_set_aside(held, tmp_path):
    held.save(tmp_path)
    with (tmp_path / "effects.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["low"]) for row in rows] == held.effects_table().low.tolist()
    assert rows[0]["against"] == "'=c"
    assert pd.read_csv(tmp_path / "held_out_rows.csv").row.tolist() == held.held_out_rows.tolist()
    curve = pd.read_csv(tmp_path / "curves.csv")
    assert ({*curve.name}, {*curve.basis}) == ({"dose"}, {"held out"})
    assert_allclose(curve.ratio_low, held.curves_table().ratio_low)
    assert np.interp(curve.against[0], curve["at"], curve.effect) == pytest.approx(0, abs=1e-6)
    figure = plot_effects(held, for_paper=True)
    assert [axes.get_title("left") for axes in figure.axes] == ["", "dose"]
    x, y = figure.axes[1].lines[1].get_data()
    assert_allclose(y, np.interp(x, curve["at"], curve.effect), atol=1e-9)
    band = figure.axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [curve.low.min(), curve.high.max()])
    assert "site: Q vs P" in (tmp_path / "effects.svg").read_text()


def test_the_forest_plot_gives_a_line_for_a_round_step(held):
    (drawn,) = (row for row in forest_rows(held) if row["name"] == "age")
    (row,) = (row for row in held.described.effects if row["name"] == "age")
    assert (drawn["label"], drawn["high"]) == ("age: per 10", 10 * row["high"])


def test_a_plain_run_gives_the_effect_of_its_covariate_and_says_what_auto_chose(study):
    frame = study[["age", "smokes"]].assign(y=study.age / 10 + 2 * study.smokes + study.dose)
    result = pcdist.select(frame, adjust="smokes")
    row = result.effects_table().iloc[0]
    assert f"smokes per unit {row.effect:+.4g} {row.low:.4g} to {row.high:.4g}" in words(result)
    assert "prespecified" in result.text() and "selected:" not in result.text()
    chosen = pcdist.select(frame, auto=True, curves=False, pairs=False)
    assert not chosen.has_terms and "--auto chose --refine." in chosen.text()


def test_columns_that_share_what_they_explain_or_only_fill_gaps():
    generator = np.random.default_rng(0)
    x, noise = generator.normal(size=1500), generator.normal(size=(3, 1500))
    gappy = np.where(generator.random(1500) < 0.1, np.nan, x)
    frame = pd.DataFrame({"x": gappy, "proxy": x + noise[0] / 2, "y": 2 * x + noise[1]})
    result = pcdist.select(frame, missing="indicate")
    x, proxy = result.to_dict()["kept"]
    assert proxy["fills_gaps_of"] == ["x"] and "only fills the gaps of x" in words(result)
    assert (
        "x, proxy share what they explain with other kept columns: each explains at least "
        f"{proxy['alone']:.1%} alone, and gains at most {x['gain']:.1%}."
    ) in words(result)


def test_no_conclusion_is_drawn_from_columns_that_determine_each_other():
    generator = np.random.default_rng(0)
    person, year = np.divmod(np.arange(600), 6)
    frame = pd.DataFrame({"person": person, "year": year, "x": generator.normal(size=600)})
    frame["experience"] = year + person % 17
    frame["y"] = frame.x + year + generator.normal(size=600)
    result = pcdist.select(frame, within="person", adjust="year,experience", curves=True)
    assert result.entangled == result.to_dict()["entangled"] == ["year", "experience"]
    assert "so their effects cannot be told apart. Draw no conclusion" in words(result)
    assert [axes.get_title("left") for axes in result.plot().axes] == ["", "x"]
    assert result.curves_table().empty


def test_a_million_levels_show_their_spread_and_their_extremes(terms):
    values = np.append(np.linspace(-1, 1, 10**6), 0)
    shape = levels(map(str, range(10**6)), values, [2] * 10**6 + [0])
    name, shapes = terms.selected[2], list(terms.predictor.shapes)
    shapes[2] = replace(shape, name=name, shrunk=True)
    result = replace(terms, estimates=Estimates(predictor_of("gaussian", *shapes)))
    expected = (
        "1,000,000 shrunk levels: from 0 up to 999999 (+2), 90% of them between -0.9 and +0.9"
    )
    assert expected in words(result)
    axes = next(axes for axes in result.plot().axes if len(axes.get_xticks()) == 16)
    assert [each.get_text() for each in axes.get_xticklabels()][7:9] == ["7", "999992"]
    assert len(report(result)) < 200_000


def test_no_file_holds_a_raw_escape_character(terms, tmp_path):
    replace(terms, warnings=[grave("About \x1b[31m.", "answer")]).save(tmp_path)
    assert [file.name for file in tmp_path.iterdir() if b"\x1b" in file.read_bytes()] == []


def test_whole_numbers_say_that_they_entered_as_levels():
    generator = np.random.default_rng(0)
    code, effects = generator.integers(40, size=2000), generator.uniform(-1, 1, 40)
    effects[[3, 20]] = -3, 3
    frame = pd.DataFrame({"shop": 100 + code, "y": effects[code] + generator.normal(size=2000)})
    result = pcdist.select(frame, auto=True, pairs=False)
    assert "its whole numbers as 40 shrunk levels: from 103 up to 120" in words(result)
    assert panel(result.plot(), "shop (as levels)").get_xticklabels()[-1].get_text() == "120"


def test_a_covariate_names_the_further_columns_that_it_is_adjusted_for():
    cause, x, *noise = np.random.default_rng(0).normal(size=(4, 300))
    frame = pd.DataFrame({"cause": cause, "x": x, "dose": cause + noise[0], "y": x + noise[1]})
    result = pcdist.select(frame, adjust="dose", refine=True)
    assert result.effects_table().also_adjusted_for.tolist() == [("cause",), ()]
    assert "Prespecified rows are also adjusted for cause." in words(result)
