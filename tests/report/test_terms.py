"""How a selection of terms is shown: its words, its table of columns, its figure and its page."""

import csv
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Annotation, Text
from numpy.testing import assert_allclose

import pcdist
from pcdist.report.accounts import account
from pcdist.report.display import Grid
from pcdist.report.figures.overview import plot_manhattan
from pcdist.report.figures.sheet import MOST_PANELS, plot_shapes
from pcdist.report.html import report
from pcdist.terms.predictor import Predictor
from pcdist.terms.shapes import Shape
from tests.report.test_plots_and_files import Parsed

pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


def line(slope, ends=(0.0, 10.0), name="x", **more):
    slope = np.atleast_1d(slope)
    about = {"gap": 0 * slope, "slope": slope, "centre": np.mean(ends), "ends": ends} | more
    return Shape(name, "line", np.empty((0, len(slope))), **about)


def curve(values):
    knots, zero = np.arange(len(values), dtype=float), np.zeros(1)
    heights = np.array(values, float)[:, None]
    return Shape("x", "curve", heights, zero, zero, knots.mean(), (0, knots[-1]), knots)


def levels(labels, values, rows, pooled=None):
    values = np.array(values, float).reshape(len(rows), -1)
    about = {"labels": tuple(labels), "rows": tuple(rows), "other": values[0]}
    pooled = tuple(pooled or [False] * len(rows))
    return Shape("x", "levels", values[:-1], values[-1], pooled=pooled, **about)


def predictor_of(family, *shapes, classes=()):
    return Predictor(family, classes, np.zeros(len(shapes[0].gap)), shapes)


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title("left") == title)


@pytest.mark.parametrize(
    ("family", "shape", "words"),
    [
        ("gaussian", line(-1234.5), "-1,230 per unit"),
        ("cox", line(np.log(1.5)), "hazard ratio 1.50 per unit"),
        ("cox", line(np.log(1.0042)), "hazard ratio 1.0042 per unit"),
        ("poisson", line(np.log(2) / 1000, (0, 5000)), "rate ratio 2.00 per 1,000"),
        ("binomial", line(np.log(3), (0, 1), labels=("f", "m")), "m vs f: odds ratio 3.00"),
        ("binomial", line(900.0), "odds ratio over 1e6 per unit"),
        (
            "gaussian",
            line(2.0, gap=np.array([-7.0]), indicated=True),
            "+2 per unit; gaps vs mean: -7",
        ),
        ("gaussian", curve([0, 5, 4.5, 8, 10]), "curve: rises (+10 from 0 to 4)"),
        ("cox", curve(np.log([8, 3, 2])), "curve: falls (hazard x0.25 from 0 to 2)"),
        ("gaussian", curve([4, 1, 0, 1, 4]), "curve: falls until about 2 (-4), then rises (+4)"),
        ("gaussian", curve([1, 9, 0, 5]), "curve: highest near 1, lowest near 2 (+9)"),
        ("gaussian", curve([0, 6, 10, 9]), "curve: rises until about 2 (+10), then falls (-1)"),
        (
            "poisson",
            levels("abcd", np.log([1, 3, 0.5, 99, 1]), [50, 20, 20, 0, 0]),
            "3 levels: from c up to b (rate x6.00)",
        ),
        (
            "gaussian",
            levels("abc", [0, 4, 4, -1], [50, 6, 6, 20], [False, True, True, False]),
            "3 levels and gaps: from (missing) up to (2 rare) (+5)",
        ),
        (
            "gaussian",
            levels("abc", [0, 0, 4, 0], [3, 50, 20, 0], [True, False, False, True]),
            "3 levels: from b up to c (+4)",
        ),
        (
            "gaussian",
            levels("abc", [0, -4, 0, 0], [3, 20, 50, 0], [True, False, False, True]),
            "3 levels: from b up to c (+4)",
        ),
        ("multinomial", line(np.log([2, 0.5])), "odds ratios B 2.00, C 0.50 per unit"),
        (
            "multinomial",
            levels("ab", np.log([[1, 1], [2, 0.2], [1, 1]]), [50, 20, 0]),
            "2 levels for C: from b up to a (odds x5.00)",
        ),
    ],
)
def test_the_account_of_a_shape(family, shape, words):
    assert account(shape, predictor_of(family, shape, classes=("A", "B", "C"))) == words


def test_the_text_has_the_kept_columns_by_gain_and_fits_the_terminal(terms):
    text = terms.text()
    lines = text.splitlines()
    assert max(map(len, lines)) <= 100
    assert (
        lines[0] == "4 of 6 columns stay associated with y (1,500 rows, gaussian, level 0.05 / 6)."
    )
    assert lines[1] == f"--auto chose {terms.flags}."
    by_gain = sorted(terms.gains, key=terms.gains.get, reverse=True)
    assert by_gain != terms.selected
    places = [text.index(f"\n  {name[:7]}") for name in by_gain]
    assert places == sorted(places)
    untested = "id (a column with IDs); flat (a constant column)."
    assert f"Not tested: {untested}" in " ".join(text.split())


def test_the_table_of_columns_says_what_was_tested(terms, awkward_names, tmp_path):
    frame = terms.to_frame()
    assert frame.reason.tolist() == [*["kept"] * 4, "weak", "constant"]
    assert frame.form.tolist() == [*(each["kind"] for each in terms.shapes.values()), "", ""]
    assert {*frame.form} == {"line", "curve", "levels", ""}
    assert frame.freedom.tolist()[:4] == [each["freedom"] for each in terms.to_dict()["kept"]]
    assert frame.gain.dropna().to_dict() == terms.gains
    assert np.isnan(frame.p_value["flat"])
    assert not {"order", "witness"} & {*frame}
    terms.save(tmp_path)
    with (tmp_path / "columns.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows[3]["name"] == r"'=1+1 基因\x1b[31m"
    assert rows[0]["account"].startswith("'+")


def test_names_and_labels_stay_text(terms, awkward_names):
    for page in (Parsed(terms._repr_html_()), Parsed(report(terms))):
        assert "b" not in page.tags
        assert all(each in page.text for each in (*awkward_names[:3], "<b>high</b>"))
        assert "\x1b" not in page.text
    assert "\x1b" not in str(terms)


def test_the_figure_draws_the_fit_and_the_observed_means(terms):
    shape = replace(terms.predictor.shapes[1], name="x")
    axes = panel(plot_shapes(predictor_of("gaussian", shape), "y"), "x")
    _, fitted, seen = axes.lines
    assert_allclose(fitted.get_ydata(), fitted.get_xdata() ** 2, atol=0.3, rtol=0.15)
    x, y = np.array(seen.get_data(), float)
    assert_allclose(y, x**2, atol=0.7)
    assert len(seen.get_xdata()) >= 15
    figure = terms.plot()
    corners = [axes.get_title("right") for axes in figure.axes[1:]]
    assert corners == [f"{gain:.1%}" for gain in sorted(terms.gains.values(), reverse=True)]
    assert [side.get_xlabel() for axes in figure.axes for side in axes.child_axes] == ["gaps"]


@pytest.mark.parametrize("slope", [0.001, 0.05, 0.3, 2, 500])
def test_the_ticks_of_a_family_are_ratios(slope):
    axes = panel(plot_shapes(predictor_of("cox", line(slope)), "time"), "x")
    written = [each.get_text().partition("e") for each in axes.get_yticklabels()]
    logs = [np.log(float(digits)) + int(power or 0) * np.log(10) for digits, _, power in written]
    assert len(logs) >= 2
    assert_allclose(logs, axes.get_yticks(), atol=1e-9)


def test_every_class_and_the_extreme_levels_are_drawn(awkward_names):
    values = np.random.default_rng(0).normal(size=(301, 3)) * [1, 5, 1]
    labels = [f"${i}^{{$" for i in range(300)]
    shape = levels(labels, values, [20] * 300 + [0])
    classes = ("a", "_b", awkward_names[2], "d")
    figure = plot_shapes(predictor_of("multinomial", shape, classes=classes), awkward_names[2])
    ticks = [each.get_text() for each in figure.axes[0].get_xticklabels()]
    assert (ticks[0], ticks[-1]) == (
        labels[values[:300, 1].argmin()],
        labels[values[:300, 1].argmax()],
    )
    assert [each.get_text()[:2] for each in figure.legends[0].get_texts()] == ["_b", "$\\", "d"]
    assert figure._repr_png_().startswith(b"\x89PNG")  # As mathtext, those names would not parse.


def test_a_figure_says_how_many_columns_it_leaves_out():
    shapes = [line(1.0, name=f"x{j}") for j in range(70)]
    figure = plot_shapes(predictor_of("gaussian", *shapes), "y")
    assert [a.get_title("left") for a in figure.axes] == [s.name for s in shapes[:MOST_PANELS]]
    assert f"{MOST_PANELS} of 70 panels" in figure.texts[0].get_text()


def test_a_family_that_keeps_nothing_tells_of_no_search():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(200, 3)), columns=list("abc"))
    both = pd.concat([frame.assign(y="no"), frame.assign(y="yes")], ignore_index=True)
    result = pcdist.select(both, family="binomial")
    page = Parsed(report(result))
    assert "No column passes its test." in page.text
    assert "Active set" not in page.text
    assert "img" not in page.tags
    assert "There is no effect on y to draw." in result.plot().texts[0].get_text()


def test_no_name_covers_a_point_of_the_manhattan_plot(shared):
    folder = shared / "data" / "kg_chr22"
    result = pcdist.select(folder / "height.fastGWA.gz", ld=folder / "chr22.bed", max_order=1)
    figure = plot_manhattan(result)
    (axes,) = figure.axes
    points = axes.transData.transform(np.vstack([each.get_xydata() for each in axes.lines]))
    names = [each for each in axes.texts if isinstance(each, Annotation)]
    assert len(names) >= 6
    for name in names:
        assert Text.get_window_extent(name).count_contains(points) == 0


def test_a_long_name_is_cut_to_fit_the_terminal():
    rows = [[f"{'very ' * 30}long {i}", "12", "word " * 20] for i in range(2)]
    lines = Grid(["column", "df", "effect"], rows, "<><").lines(100)
    assert max(map(len, lines)) <= 100
    assert "".join(lines).count("word") == 40
    assert all(f"long {i}" in "".join(lines) for i in range(2))


def test_the_rows_set_aside_confirm_a_ratio():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(1000, 2))
    y = generator.random(1000) < 1 / (1 + np.exp(-X @ [0.7, -1.5]))
    result = pcdist.select(X, y, family="binomial", holdout=0.3)
    first = result.text().partition("95% interval")[2].splitlines()[1].split()
    strongest = result.confirmed[1]
    assert (first[0], first[-2:]) == (strongest["name"], ["held", "out"])
    expected = np.exp([strongest[key] for key in ("effect", "low", "high")])
    assert_allclose([float(first[i]) for i in (3, 4, 6)], expected, atol=0.005)
