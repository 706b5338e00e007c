"""A program written against release a7b91c9, from docs/reference.md and the pages it links to.

Do not edit it to suit a change. Later releases may add keys, flags and columns, and reword text.
"""

import inspect
import io
import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from click.testing import CliRunner
from distributed import Client, LocalCluster
from matplotlib.figure import Figure
from released_kit import STRICT, TRUE, draw, split
from sklearn.linear_model import LinearRegression

import pcdist
from pcdist.cli.main import cli

TABLE = draw(0)
X, Y = split(TABLE)

SELECTION = """selected response covariates alpha rule n rows_dropped p cutoff sizes m_reach stopped
    complete undecided constants aliases removed_each_other determine_response tests nodes seconds
    warnings"""
MODEL = """response selected covariates intercept coefficients means deviations method penalty n p
    alpha rule r2 cv_error cv_r2 missing codings width warnings"""
CHANGE = "added n batches waiting warnings message"
STEP = "source response added n selected entered left warnings error"
INFO = "format n p rows responses covariates missing tracked keep_batches warnings batches"
PATH = "selected alpha response covariates n p rule criterion folds seed path warnings"
STABILITY = """selected frequency threshold bound mean_size response covariates n p alpha rule pairs
    seed expected_false warnings"""

# Two awkward inputs that between them need every reading flag. Both have the answer TRUE.
TEXT = {
    "response": "größe",
    "adjust": "b",
    "ignore": "f",
    "missing": "mean",
    "encoding": "cp850",
    "delimiter": ";",
    "decimal": ",",
    "header_line": 2,
}
JOINED = {"x": "counts", "y": "pheno.csv", "sample_id": "tag"}
INPUTS = {"text": ("odd.txt", TEXT), "joined": ("odd.zarr", JOINED)}
LIMITS = {"memory_limit": "1GiB", "scratch": "scratch"}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    (folder / "scratch").mkdir()
    for seed, name in enumerate(["one", "two", "three"]):
        draw(seed).to_csv(folder / f"{name}.csv", index=False)
    odd = TABLE.rename(columns={"y": "größe"})
    odd.loc[3, "d"] = np.nan
    text = "A title\n" + odd.to_csv(index=False, sep=";", decimal=",")
    (folder / "odd.txt").write_bytes(text.encode("cp850"))
    tags = np.arange(1000, 1200)
    group = zarr.open_group(folder / "odd.zarr", mode="w")
    group.create_array("counts", data=X.to_numpy()).attrs["feature_names"] = list(X)
    group.create_array("tag", data=tags)
    pd.DataFrame({"tag": tags, "y": Y})[::-1].to_csv(folder / "pheno.csv", index=False)
    return folder


@pytest.fixture(autouse=True)
def _among_the_inputs(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))


def run(*words, status=0, **keywords):
    """The output of a command, with each keyword given as the flag of the same name."""
    for name, value in keywords.items():
        flag = "--" + name.replace("_", "-")
        words += (flag,) if value is True else (flag, value)
    result = CliRunner().invoke(cli, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stdout


def record(*words, **keywords):
    return json.loads(run(*words, "--json", **keywords))


def has(keys, mapping):
    return set(keys.split()) <= set(mapping)


def attributes(keys, result):
    return {key: getattr(result, key) for key in keys.split()}


def shows_itself(result, name, columns):
    assert isinstance(result.plot(), Figure)
    assert has(columns, result.to_frame().reset_index())
    assert str(result)
    assert "<table" in result._repr_html_()
    result.save("saved")
    for folder in map(Path, ["saved", "out"]):
        assert "<html" in (folder / "report.html").read_text()
        assert has(SELECTION, json.loads((folder / "result.json").read_text()))
        assert json.loads((folder / f"{name}.json").read_text())["selected"] == result.selected
        table = "columns" if name == "result" else name
        assert has(columns, pd.read_csv(folder / f"{table}.csv"))


SEARCH = {"alpha": 0.05, "rule": "stable", "max_order": None}
FIT = SEARCH | {"method": "ols", "penalty": None, "folds": None, "seed": 0}
SIGNATURES = {
    "select": ("data y", SEARCH | {"time_limit": None, "search": "auto", "tolerance": 1e-9}),
    "fit": ("data y", FIT),
    "path": ("data y", {"alphas": None, "criterion": "cv", "folds": 10, "seed": 0}),
    "stability": ("data y", SEARCH | {"expected_false": 1.0, "pairs": 50, "seed": 0}),
    "stats": ("data output y", {"keep_batches": False, "track": None, "overwrite": False}),
    "update": ("stats data y", {"name": None, "new": False, "finished": False}),
    "merge": ("stats output", {"overwrite": False}),
    "withdraw": ("stats batch", {}),
    "info": ("stats", {}),
    "watch": ("source stats y", SEARCH | {"interval": 5.0, "once": False, "window": None}),
    "convert": ("data output y", {"overwrite": False}),
    "simulate": ("path", {}),
    "PCSimple": (" ".join(SEARCH), SEARCH),
    "PCSimpleRegressor": (" ".join(FIT), FIT),
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_positions_and_defaults(name):
    positional, defaults = SIGNATURES[name]
    parameters = inspect.signature(getattr(pcdist, name)).parameters
    assert list(parameters)[: len(positional.split())] == positional.split()
    for keyword in defaults.keys() & parameters.keys():  # The others may travel in **options.
        assert parameters[keyword].default == defaults[keyword]


def test_the_command_starts():
    command = [sys.executable, "-m", "pcdist", "--version"]
    here = Path(pcdist.__file__).parent.parent
    assert pcdist.__version__ in subprocess.check_output(command, text=True, cwd=here)
    assert "select" in run("--help")
    assert run("example")


def test_a_selection():
    table = TABLE.assign(twin=2 * X["a"], flat=1.0)
    table.loc[0, "b"] = np.nan
    table.to_csv("table.csv", index=False)
    result = pcdist.select(table, alpha=STRICT, progress=False, client=False)
    printed = record("select", "table.csv", alpha=STRICT, out="out")
    assert isinstance(result, pcdist.Selection)
    expected = {
        "selected": TRUE,
        "response": "y",
        "alpha": STRICT,
        "rule": "stable",
        "n": 199,
        "rows_dropped": 1,
        "p": 8,
        "sizes": [4, 3, 3],
        "m_reach": 3,
        "stopped": None,
        "complete": True,
        "undecided": [],
        "constants": ["flat"],
        "aliases": {"a": ["twin"]},
        "removed_each_other": [],
        "determine_response": [],
    }
    for found in (printed, result.to_dict(), attributes(SELECTION, result)):
        assert has(SELECTION, found)
        assert {key: found[key] for key in expected} == expected
        assert found["cutoff"] == pytest.approx(3.2905267)
        assert found["tests"] > 0
        assert has("search total", found["seconds"])
        assert list(found["covariates"]) == []
    assert has("name index z_min p_value z_min_bracket", printed["kept"][0])
    assert printed["kept"][1]["z_min"] == pytest.approx(result.z_min[2])
    (dropped,) = printed["dropped"]
    assert (dropped["name"], dropped["order"], dropped["witness"]) == ("d", 1, ["c"])
    r = np.linalg.inv(table.dropna()[["d", "y", "c"]].corr())
    partial = r[0, 1] / math.sqrt(r[0, 0] * r[1, 1])
    assert dropped["statistic"] == pytest.approx(math.sqrt(199 - 4) * abs(math.atanh(partial)))
    assert list(result.indices) == [0, 2, 4]
    assert list(result.names) == [*X, "twin", "flat"]
    assert result.active_sets == [["a", "c", "d", "e"], TRUE, TRUE]
    reasons = result.to_frame().loc[["a", "b", "d", "twin", "flat"], "reason"]
    assert list(reasons) == ["kept", "uncorrelated", "witness", "alias", "constant"]
    columns = "name kept statistic p_value order witness reason statistic_low statistic_high"
    shows_itself(result, "result", columns)


@pytest.mark.parametrize("rule", ["stable", "pcalg", "ranked"])
@pytest.mark.parametrize("search", ["auto", "enumerate"])
def test_rules_and_searches(rule, search):
    options = {"alpha": STRICT, "rule": rule, "search": search, "time_limit": 200}
    assert pcdist.select(X, Y, checkpoint="first", **options).selected == TRUE
    printed = record("select", "one.csv", checkpoint="second", **options)
    assert (printed["selected"], printed["rule"]) == (TRUE, rule)
    assert any(Path("first").iterdir())
    assert any(Path("second").iterdir())


def test_early_ends_and_errors():
    early = record("select", "one.csv", alpha=STRICT, max_order=0)
    assert (early["stopped"], early["complete"]) == ("max_order", False)
    assert "d" in early["undecided"]
    assert not pcdist.select(TABLE, max_order=0).complete
    run("select", "one.csv", time_limit=1e-9, status=3)
    late = pcdist.select(pcdist.Moments.from_arrays(TABLE), time_limit=1e-9)
    assert (late.stopped, late.complete) == ("time_limit", False)
    run("select", "absent.csv", status=2)
    run("select", "odd.txt", status=2, **TEXT | {"missing": "error"})
    assert issubclass(pcdist.PcdistError, ValueError)
    with pytest.raises(pcdist.PcdistError):
        pcdist.select(TABLE, response="absent")


def test_several_responses():
    results = pcdist.select(TABLE, response=["y", "d"], alpha=STRICT)
    assert {name: result.selected for name, result in results.items()} == {"y": TRUE, "d": ["c"]}
    printed = record("select", "one.csv", response="y,d", alpha=STRICT, out="out")
    assert printed["responses"]["d"]["selected"] == ["c"]
    assert len(list(Path("out").glob("*/result.json"))) == 2


def test_moments():
    first, second = (pcdist.Moments.from_arrays(X[s], Y[s]) for s in (slice(90), slice(90, None)))
    whole = pcdist.Moments.from_arrays(X=TABLE, y=None, missing="drop", **LIMITS)
    published = pcdist.Moments.from_covariance(
        cov=TABLE.cov().to_numpy(), n=200, names=list(X), means=TABLE.mean().to_numpy()
    )
    for moments in (first + second, sum([first, second]), whole, published):
        assert (moments.n, list(moments.names)) == (200, list(X))
        result = pcdist.select(moments, alpha=STRICT, adjust=["a"], ignore=["e"])
        assert result.selected == ["c"]
    assert (published + first).n == 290
    assert pcdist.fit(published, alpha=STRICT).intercept == pytest.approx(3, abs=0.3)
    exact = pcdist.Moments.from_covariance([[1, 0, 0.5], [0, 1, 0.01], [0.5, 0.01, 1]])
    assert list(pcdist.select(exact).indices) == [0, 1]
    assert list(pcdist.select(exact, tolerance=0.1).indices) == [0]
    assert pcdist.select(exact).n is None


@pytest.mark.parametrize("kind", INPUTS)
def test_every_function_takes_the_reading_keywords(kind):
    data, reading = INPUTS[kind]
    options = reading | LIMITS | {"storage_options": {"auto_mkdir": False}}
    assert pcdist.select(data, alpha=STRICT, **options).selected == TRUE
    assert pcdist.path(data, alphas=[STRICT], folds=2, **options).selected == TRUE
    assert pcdist.stability(data, alpha=STRICT, pairs=2, **options).selection.selected == TRUE
    model = pcdist.fit(data, alpha=STRICT, **options)
    of_new_rows = {k: v for k, v in options.items() if k not in ("response", "adjust", "ignore")}
    assert np.corrcoef(model.predict(data, **of_new_rows), Y)[0, 1] > 0.8
    assert pcdist.Moments.from_arrays(data, **options).n == 200
    assert pcdist.stats(data, "s.stats", **options).n == 200
    assert pcdist.update("s.stats", data, **options).added == 0
    *_, step = pcdist.watch(data, "w.stats", once=True, interval=0.01, alpha=STRICT, **options)
    assert step.selected == TRUE
    options.pop("missing", None)  # Converting keeps the gaps.
    pcdist.convert(data, "c.zarr", **options)
    assert zarr.open_group("c.zarr")["X"].shape[0] == 200


@pytest.mark.parametrize("kind", INPUTS)
def test_every_command_takes_the_reading_flags(kind):
    data, reading = INPUTS[kind]
    flags = reading | LIMITS | {"storage_option": "auto_mkdir=false"}
    assert record("select", data, alpha=STRICT, **flags)["selected"] == TRUE
    assert record("path", data, alphas=STRICT, folds=2, **flags)["selected"] == TRUE
    assert record("stability", data, alpha=STRICT, pairs=2, **flags)["n"] == 200
    assert record("fit", data, "-o", "model.json", alpha=STRICT, **flags)["selected"] == TRUE
    of_new_rows = {k: v for k, v in flags.items() if k not in ("response", "adjust", "ignore")}
    predicted = pd.read_csv(io.StringIO(run("predict", "model.json", data, **of_new_rows)))
    assert list(predicted)[:2] == [reading.get("sample_id", "row"), "prediction"]
    assert np.corrcoef(predicted["prediction"], Y)[0, 1] > 0.8
    assert record("stats", data, "-o", "s.stats", **flags)["n"] == 200
    assert record("update", "s.stats", data, **flags)["added"] == 0
    watched = run("watch", data, "--json", "--once", stats="w.stats", interval=0.01, **flags)
    assert json.loads(watched.splitlines()[-1])["n"] == 200
    flags.pop("missing", None)
    run("convert", data, "-o", "c.zarr", **flags)
    assert zarr.open_group("c.zarr")["X"].shape[0] == 200


def test_convert():
    pcdist.convert(X, "c.zarr", Y)
    run("convert", "two.csv", "-o", "c.zarr", status=2)
    run("convert", "two.csv", output="c.zarr", overwrite=True)
    pcdist.convert("one.csv", "c.zarr", adjust="b", overwrite=True)
    assert list(pcdist.select("c.zarr", adjust="covariates").covariates) == ["b"]
    assert list(pcdist.select("c.zarr").names) == list("acdef")


@pytest.mark.parametrize("design", ["independent", "toeplitz", "equicorrelated", "genotypes"])
def test_simulate(design):
    settings = {"design": design, "n": 300, "p": 6, "true": 2, "rho": 0.3, "r2": 0.8, "seed": 4}
    settings |= {"adjacent": True, "positive": True}
    assert pcdist.simulate("a.zarr", **settings) == ["x0", "x1"]
    run("simulate", "b.zarr", **settings)
    a, b = zarr.open_group("a.zarr"), zarr.open_group("b.zarr")
    assert has("selected coefficients noise", a.attrs["truth"])
    np.testing.assert_array_equal(a["y"][:], b["y"][:])
    assert a["X"].shape == (300, 6)


def test_simulate_a_benchmark_case():
    assert len(pcdist.simulate("a.zarr", case="A", n=50, p=20)) == 10
    run("simulate", "b.zarr", "-n", 50, "-p", 20, case="A")
    run("simulate", "b.zarr", status=2)


def test_saved_statistics_in_python():
    made = pcdist.stats(X, "s.stats", Y, keep_batches=True, track=6, name="first", finished=True)
    assert attributes(CHANGE, made).keys() <= made.to_dict().keys()
    assert (made.added, made.n, list(made.batches), made.waiting) == (200, 200, ["first"], 0)
    more = pcdist.update("s.stats", *split(draw(1)), name="second", new=True, finished=True)
    assert more.n == 400
    assert pcdist.select("s.stats", window=1).n == 200
    assert pcdist.fit("s.stats", window=1).n == 200
    assert pcdist.path("s.stats", criterion="ebic", window=1).selection.n == 200
    assert pcdist.withdraw("s.stats", "second", **LIMITS).added == -200
    described = pcdist.info("s.stats", storage_options={})
    assert has(INFO, described)
    assert has("number name rows added withdrawn source start", described["batches"][0])
    pcdist.stats("two.csv", "1.stats", part=(1, 2))
    pcdist.stats("two.csv", "2.stats")
    pcdist.stats("two.csv", "2.stats", part="2/2", overwrite=True)
    assert pcdist.merge(["1.stats", "2.stats"], "s.stats", overwrite=True, **LIMITS).n == 200
    settings = {"window": 1, "keep_batches": True, "finished": True, "once": True}
    settings |= {"interval": 0.01, "alpha": STRICT, "rule": "ranked", "max_order": 3}
    steps = list(pcdist.watch("t*.csv", "w.stats", **settings))
    assert attributes(STEP, steps[-1])["n"] == 200
    assert steps[0].entered == TRUE


def test_saved_statistics_by_command():
    settings = {"keep_batches": True, "track": 6, "name": "first", "finished": True}
    assert has(CHANGE, record("stats", "one.csv", output="s.stats", **settings))
    assert record("update", "s.stats", "two.csv", name="next", new=True, finished=True)["n"] == 400
    assert record("select", "s.stats", window=1)["n"] == 200
    assert record("fit", "s.stats", window=1)["n"] == 200
    assert record("path", "s.stats", criterion="ebic", window=1)["n"] == 200
    remote = {"storage_option": "auto_mkdir=false"}
    assert record("withdraw", "s.stats", 2, **remote, **LIMITS)["added"] == -200
    assert has(INFO, record("info", "s.stats", **remote))
    assert "first" in run("info", "s.stats")
    run("stats", "two.csv", "-o", "1.stats", part="1/2")
    run("stats", "two.csv", "-o", "s.stats", part="2/2", overwrite=True)
    run("merge", "1.stats", "s.stats", "-o", "m.stats")
    merged = record("merge", "1.stats", "s.stats", output="m.stats", overwrite=True, **remote)
    assert merged["n"] == 200
    settings = {"window": 1, "keep_batches": True, "finished": True, "once": True}
    settings |= {"interval": 0.01, "alpha": STRICT, "rule": "ranked", "max_order": 3}
    lines = run("watch", "t*.csv", "--json", stats="w.stats", **settings).splitlines()
    assert [has(STEP, json.loads(line)) for line in lines] == [True, True]


def test_path():
    settings = {"criterion": "cv", "folds": 3, "seed": 2, "rule": "ranked", "max_order": 3}
    result = pcdist.path(X, Y, alphas=[STRICT, 1e-60], **settings)
    printed = record("path", "one.csv", alphas=f"{STRICT},1e-60", out="out", **settings)
    assert has(PATH, printed)
    assert has(PATH, result.to_dict())
    assert has("alpha selected complete cv_error cv_standard_error cv_r2 ebic", printed["path"][0])
    assert (result.alpha, result.selected, result.selection.selected) == (STRICT, TRUE, TRUE)
    assert (result.criterion, result.folds, result.seed) == ("cv", 3, 2)
    assert list(result.alphas) == [1e-60, STRICT]
    for values in attributes("selections cv_error cv_standard_error cv_r2 ebic", result).values():
        assert len(values) == 2
    assert printed["path"][1]["cv_error"] == pytest.approx(result.cv_error[1])
    assert isinstance(result.warnings, list)
    shows_itself(result, "path", "alpha size cv_error cv_standard_error cv_r2 ebic chosen selected")


def test_stability():
    settings = {"expected_false": 2, "pairs": 4, "seed": 2, "rule": "ranked", "max_order": 3}
    result = pcdist.stability(X, Y, alpha=STRICT, **settings)
    printed = record("stability", "one.csv", alpha=STRICT, out="out", **settings)
    assert has(STABILITY, printed)
    shared = "selected threshold bound mean_size expected_false pairs seed"
    assert attributes(shared, result).items() <= printed.items()
    assert result.selected == result.selection.selected == TRUE
    assert list(result.indices) == [0, 2, 4]
    assert result.frequency[0] == printed["frequency"]["a"] == 1
    assert isinstance(result.warnings, list)
    shows_itself(result, "stability", "name frequency stable kept_on_all_rows")


def test_fit_and_predict():
    settings = {"alpha": STRICT, "rule": "ranked", "max_order": 3, "folds": 3, "seed": 1}
    model = pcdist.fit(X, Y, **settings)
    printed = record("fit", "one.csv", output="model.json", out="out", **settings)
    assert isinstance(model, pcdist.Model)
    assert printed["format"] == "pcdist-model-1"
    reference = LinearRegression().fit(X[TRUE], Y)
    model.dump("dumped.json")
    for found in (printed, model.to_dict(), attributes(MODEL, pcdist.Model.load("dumped.json"))):
        assert has(MODEL, found)
        assert [found["coefficients"][name] for name in TRUE] == pytest.approx(reference.coef_)
        assert found["cv_r2"] < found["r2"]
    expected = reference.predict(X[TRUE])
    np.testing.assert_allclose(model.predict(X), expected)
    run("predict", "model.json", "one.csv", "-o", "a.csv")
    run("predict", "out", "one.csv", output="b.csv")
    for file in ("a.csv", "b.csv"):
        np.testing.assert_allclose(pd.read_csv(file)["prediction"], expected, rtol=1e-6)
    shows_itself(model, "model", "name role coefficient per_deviation")


@pytest.mark.parametrize("method", ["lasso", "adaptive"])
@pytest.mark.parametrize("penalty", [0.1, "cv", "ebic"])
def test_penalties(method, penalty):
    model = pcdist.fit(TABLE, method=method, penalty=penalty)
    printed = record("fit", "one.csv", method=method, penalty=penalty)
    assert (printed["method"], printed["penalty"]) == (method, pytest.approx(model.penalty))


def test_estimators():
    selector = pcdist.PCSimple(alpha=STRICT, rule="pcalg", max_order=3)
    selector.set_output(transform="pandas").fit(X[:100], Y[:100]).partial_fit(X[100:], Y[100:])
    assert list(selector.transform(X)) == list(selector.get_feature_names_out()) == TRUE
    assert list(selector.get_support(indices=True)) == [0, 2, 4]
    assert selector.n_samples_seen_ == selector.selection_.n == 200
    regressor = pcdist.PCSimpleRegressor(
        alpha=STRICT, rule="ranked", max_order=3, method="lasso", penalty=0.01, folds=3, seed=1
    ).fit(X, Y)
    assert list(np.flatnonzero(regressor.coef_)) == [0, 2, 4]
    np.testing.assert_allclose(regressor.predict(X), X @ regressor.coef_ + regressor.intercept_)
    assert regressor.score(X, Y) == pytest.approx(regressor.model_.r2)


def test_clusters():
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.write_scheduler_file("scheduler.json")
        by_address = {"scheduler": cluster.scheduler_address, "worker_timeout": 30}
        by_file = {"scheduler_file": "scheduler.json"}
        for where in ({"client": client}, by_address, by_file):
            assert pcdist.select(TABLE, alpha=STRICT, **where).selected == TRUE
        for where in (by_address, by_file):
            assert record("select", "one.csv", alpha=STRICT, **where)["selected"] == TRUE
    assert record("select", "one.csv", alpha=STRICT, workers=1)["selected"] == TRUE


@pytest.mark.parametrize(
    "command",
    [
        "select",
        "convert",
        "stats",
        "update",
        "merge",
        "withdraw",
        "watch",
        "path",
        "stability",
        "fit",
    ],
)
def test_every_command_has_the_flags_of_clusters(command):
    for flag in ("--workers", "--scheduler", "--scheduler-file", "--worker-timeout"):
        run(command, flag, 1, "--help")
