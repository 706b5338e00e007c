"""Plots, the notebook view and the files of `--out`."""

import csv
import io
from html.parser import HTMLParser

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcdist
from pcdist.report.files import write_csv
from pcdist.report.html import report
from pcdist.search.options import SearchOptions
from pcdist.selection.run import unread

KINDS = ["select", "path", "stability", "fit"]


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("kind", KINDS)
def test_names_stay_text_in_a_notebook_and_a_terminal(results, awkward_names, kind):
    view = Parsed(results[kind]._repr_html_())
    assert not view.tags & {"script", "img"}
    for shown in (view.text, " ".join(str(results[kind]).split())):
        assert all(name in shown for name in awkward_names[:3])
        assert "\x1b" not in shown


@pytest.mark.filterwarnings("ignore:Glyph")
def test_the_plot_shows_the_statistics_the_cutoff_and_the_sizes(results, awkward_names):
    result = results["select"]
    figure = result.plot()
    columns, sizes = figure.axes
    kept, _, cutoff = columns.lines
    assert_allclose(kept.get_xdata(), np.sort(result.z_min[result.indices])[::-1])
    assert cutoff.get_xdata()[0] == result.cutoff
    assert sizes.lines[0].get_ydata().tolist() == [result.p, *result.sizes]
    assert awkward_names[2] in [label.get_text() for label in columns.get_yticklabels()]
    assert figure._repr_png_().startswith(b"\x89PNG")  # As mathtext, that name would not parse.


@pytest.mark.filterwarnings("error")
def test_unusual_results_have_a_report():
    generator = np.random.default_rng(0)
    X, noise = generator.standard_normal((3000, 70)), generator.standard_normal(3000)
    population = pcdist.Moments.from_covariance([[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]])
    for result, sentence in [
        (pcdist.select(X, noise, alpha=1e-9), "0 of 70 columns stay"),
        (pcdist.select(X, X.sum(axis=1), max_order=0), "Incomplete: at most 70 of 70"),
        (pcdist.select(population), "1 of 2 columns stays"),
        (unread(["a", "b"], "y", SearchOptions()), "every column is undecided"),
        (pcdist.fit(X, noise, alpha=1e-9), "from 0 of 70 columns"),
        (pcdist.stability(X, noise, alpha=1e-9, pairs=1), "0 of 70 columns are stably"),
    ]:
        assert sentence in Parsed(report(result)).text


def test_a_loaded_model_saves_without_its_selection(results, tmp_path):
    results["fit"].dump(tmp_path / "model.json")
    pcdist.Model.load(tmp_path / "model.json").save(tmp_path / "out")
    names = {file.name for file in (tmp_path / "out").iterdir()}
    assert names == {"model.json", "model.csv", "report.html"}
    assert "\n'=1+1 基因" in (tmp_path / "out" / "model.csv").read_text(encoding="utf-8")


def test_csv_cells(tmp_path):
    columns = {
        "=name": ["-x", "a,b", "c"],
        "number": np.array([np.nan, -2.0, 1e300]),
        "flag": np.array([True, False, True]),
        "set": [None, (), ("a", "@b")],
    }
    write_csv(tmp_path / "table.csv", columns)
    assert list(csv.reader(io.StringIO((tmp_path / "table.csv").read_text()))) == [
        ["'=name", "number", "flag", "set"],
        ["'-x", "", "True", ""],
        ["a,b", "-2", "False", ""],
        ["c", "1e+300", "True", "a; '@b"],
    ]
