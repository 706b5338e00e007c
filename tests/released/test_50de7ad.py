"""A program written against release 50de7ad: terms, families and error rates.

Do not edit it to suit a change. Later releases may add keys, flags, columns and warnings, reword
text, draw other curves and use other statistics. The expected values are that release's own
answers: see `kit_50de7ad.py`. The expected types are those of its manual.
"""

import inspect
import io
import json
from pathlib import Path
from types import NoneType, UnionType
from typing import NamedTuple

import kit_50de7ad as kit
import numpy as np
import pandas as pd
import pytest
from a0dee2a_kit import CAUSAL, write_genetics
from kit_50de7ad import ACTING, AUTO, CALLS, ESTIMATORS, FAMILIES, LEVELS, SAVED, SURE
from matplotlib.figure import Figure
from pandas.api.types import is_bool_dtype, is_float_dtype, is_integer_dtype, is_numeric_dtype
from test_released_program import record, run

import pcdist

ANSWERS = json.loads((SAVED / "answers.json").read_text())


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Each(NamedTuple):
    """Describes a list, or a dict by name, by what each of its values is."""

    value: object
    container: type = list


class Maybe(NamedTuple):
    """Describes a value that may be null."""

    value: object


def assert_is(found, expected, where="", tolerance=1e-4):
    """Assert that `found` has the values or the types of `expected`. Dicts may have more keys.

    The tolerance is what the release's iterative fits can be trusted to.
    """
    if isinstance(expected, Maybe):
        if found is not None:
            assert_is(found, expected.value, where, tolerance)
    elif isinstance(expected, Each):
        assert isinstance(found, expected.container), where
        for key, value in found.items() if isinstance(found, dict) else enumerate(found):
            assert_is(value, expected.value, f"{where}[{key}]", tolerance)
    elif isinstance(expected, type | UnionType):
        assert isinstance(found, expected), where
        assert isinstance(found, bool) == (expected is bool), where
    elif isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{where}.{key}"
            assert_is(found[key], value, f"{where}.{key}", tolerance)
    elif isinstance(expected, list):
        assert isinstance(found, list), where
        assert len(found) == len(expected), where
        for i, value in enumerate(expected):
            assert_is(found[i], value, f"{where}[{i}]", tolerance)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=tolerance, abs=tolerance / 1000), where
    else:
        assert isinstance(found, type(expected)), where
        assert found == expected, where


def typed(kind, keys):
    return dict.fromkeys(keys.split(), kind)


def attributes(result, keys):
    """Return attributes as JSON would hold them. The manual does not tell tuples from lists."""
    return json.loads(json.dumps({key: getattr(result, key) for key in keys}))


NUMBER = int | float
NAMES, NUMBERS = Each(str), Each(NUMBER)
CONFIRMED = Each({"name": str, "p_value": NUMBER, **typed(Maybe(NUMBER), "effect low high")})
SELECTION = {
    **typed(NAMES, "selected covariates undecided constants determine_response inconsistent"),
    **typed(str, "response family rule"),
    **typed(int, "n p rows_dropped held_out checked tests nodes"),
    **typed(NUMBER, "alpha level cutoff r2"),
    **typed(Maybe(NUMBER), "fdr min_gain inflation"),
    **typed(bool, "anytime complete"),
    "confirmed": Maybe(CONFIRMED),
    "set_aside": Each(typed(str, "name reason")),
    "sizes": Each(int),
    "m_reach": Maybe(int),
    "stopped": Maybe(str),
    "refined": {**typed(NAMES, "start added removed"), "cutoff": NUMBER},
    "stand_ins": Each(Each({"name": str, "weight": NUMBER}), dict),
    "missed": Each({"name": str, "z": NUMBER}),
    "aliases": Each(NAMES, dict),
    "removed_each_other": Each(NAMES),
    "seconds": typed(NUMBER, "search refine"),
    "warnings": NAMES,
}
OF_TERMS = {**typed(NAMES, "classes separated"), "dispersion": NUMBER, "flags": str}
KEPT = {
    "name": str,
    **typed(int, "index freedom"),
    **typed(NUMBER, "gain z_min p_value"),
    "effect": Maybe(NUMBER),
    "z_min_bracket": NoneType,
}
KEPT_TERM = {**typed(NUMBER, "statistic price"), "ratio": Maybe(NUMBER | dict), "shape": dict}
DROPPED = {"name": str, "order": int, "witness": NAMES, "statistic": NUMBER}
LINE = {"slope": NUMBERS, "centre": NUMBER, "gap": NUMBERS}
SHAPES = {
    "line": LINE,
    "curve": {**LINE, "knots": NUMBERS, "values": Each(NUMBERS)},
    "levels": {"labels": NAMES, "values": Each(NUMBERS), "gap": NUMBERS},
}
MODEL = {
    **typed(NAMES, "selected covariates warnings"),
    **typed(str, "response rule missing"),
    **typed(int, "n p"),
    **typed(NUMBER, "alpha r2"),
    **typed(Maybe(NUMBER), "cv_error cv_r2"),
    "intercept": Maybe(NUMBER | dict),
    "coefficients": Each(NUMBER | dict, dict),
    "event": Maybe(str),
    "codings": Each(NAMES, dict),
    "width": Maybe(int),
}
LINEAR_MODEL = {
    **typed(Each(NUMBER, dict), "means deviations"),
    "method": str,
    "penalty": Maybe(NUMBER),
}
TERM_MODEL = {
    **typed(str, "family flags"),
    **typed(NAMES, "classes na not_na"),
    "exposure": Maybe(str),
    "baseline": NUMBERS,
    "shapes": Each(dict, dict),
    "ratios": Each(NUMBER | dict, dict),
}
HEADINGS = {
    "gaussian": ["prediction"],
    "binomial": ["P(yes)"],
    "multinomial": ["P(bus)", "P(car)", "P(foot)"],
    "poisson": ["expected_count"],
    "cox": ["relative_risk"],
}


def assert_shape(shape, classes):
    assert_is(shape, SHAPES[shape["kind"]], "shape")
    effects = [shape["gap"]] + [shape.get("slope")] * (shape["kind"] != "levels")
    if places := {"levels": "labels", "curve": "knots"}.get(shape["kind"]):
        assert len(shape["values"]) == len(shape[places]) > 2
        effects += shape["values"]
    assert {len(effect) for effect in effects} == {max(len(classes) - 1, 1)}


def assert_selection_json(found, expected):
    """Check the JSON of a refined selection: the type of every key, and the pinned values."""
    assert_is(found, SELECTION | {"kept": Each(KEPT), "dropped": Each(DROPPED)})
    assert_is(found, expected)
    assert list(found["stand_ins"]) == expected["selected"]
    if "classes" in expected:
        assert_is(found, OF_TERMS | {"kept": Each(KEPT_TERM)})
        for column in found["kept"]:
            assert_shape(column["shape"], found["classes"])
            assert column["statistic"] > column["price"] > 0
            assert column["shape"]["kind"] != "curve" or column["ratio"] is column["effect"] is None


def assert_columns(table, *, floats="", integers="", flags="", others=""):
    checks = [(floats, is_float_dtype), (integers, is_integer_dtype), (flags, is_bool_dtype)]
    for names, check in checks:
        for name in names.split():
            assert check(table[name]), name
    for name in others.split():
        assert not is_numeric_dtype(table[name]), name


def assert_selection_table(table, found):
    """Check `to_frame()` or `columns.csv` against the JSON of the same selection."""
    floats = "statistic p_value effect gain stand_in_weight"
    assert_columns(table, floats=floats, flags="kept", others="reason stand_ins stands_in_for")
    assert (table.index.name, len(table)) == ("name", found["p"])
    kept = table[table["kept"]]
    assert list(kept.index) == list(kept["stands_in_for"]) == found["selected"]
    for heading, key in {"statistic": "z_min", "gain": "gain", "effect": "effect"}.items():
        assert_numbers(kept[heading], [column[key] for column in found["kept"]], 1e-5)
    for key in ("effect", "low", "high", "p_value") if found["held_out"] else ():
        assert_numbers(kept[f"confirmed_{key}"], [each[key] for each in found["confirmed"]], 1e-5)


def assert_term_table(table, found):
    kept = table[table["kept"]]
    assert list(kept["freedom"]) == [column["freedom"] for column in found["kept"]]
    assert list(kept["form"]) == [column["shape"]["kind"] for column in found["kept"]]
    assert all(isinstance(words, str) and words for words in kept["account"])
    assert list(table["reason"]) == ["kept" if each else "weak" for each in table["kept"]]


def assert_selection(result, expected):
    """Check a `Selection`: its JSON, its attributes and its table."""
    assert isinstance(result, pcdist.Selection)
    assert_selection_json(found := json.loads(json.dumps(result.to_dict())), expected)
    keys = [*SELECTION.keys() - {"seconds"}, *(OF_TERMS if "classes" in expected else ())]
    assert attributes(result, keys) == {key: found[key] for key in keys}
    assert_is(result.seconds, SELECTION["seconds"])
    kept = {column["name"]: column for column in found["kept"]}
    assert list(result.indices) == [column["index"] for column in kept.values()]
    assert [result.names[j] for j in result.indices] == expected["selected"]
    assert_is(result.active_sets, Each(NAMES))
    assert_numbers(result.z_min[result.indices], [column["z_min"] for column in kept.values()])
    assert result.gains == {name: column["gain"] for name, column in kept.items()}
    assert result.effects == {name: c["effect"] for name, c in kept.items() if c["effect"]}
    assert_selection_table(table := result.to_frame(), found)
    if "classes" in expected:
        assert result.shapes == {name: column["shape"] for name, column in kept.items()}
        assert result.ratios == {name: c["ratio"] for name, c in kept.items() if c["ratio"]}
        assert_columns(table, integers="freedom")
        assert_term_table(table, found)
    assert all(name in result.text() and name in str(result) for name in kept)


def assert_model_json(found, expected):
    terms = "classes" in expected
    assert_is(found, MODEL | (TERM_MODEL if terms else LINEAR_MODEL))
    assert_is(found, expected)
    assert found["format"].startswith("pcdist-model-")
    if "held_out" in expected:
        assert_is(found["confirmed"], CONFIRMED)
        assert [each["name"] for each in found["confirmed"]] == expected["selected"]
    if terms:
        assert set(found["shapes"]) >= set(found["selected"])
        for shape in found["shapes"].values():
            assert_shape(shape, found["classes"])


def assert_model(model, expected):
    """Check a `Model`: its JSON, and that each key is an attribute."""
    assert isinstance(model, pcdist.Model)
    assert_model_json(found := json.loads(json.dumps(model.to_dict())), expected)
    keys = [*MODEL, *(TERM_MODEL if "classes" in expected else LINEAR_MODEL), *expected]
    assert attributes(model, keys) == {key: found[key] for key in keys}


def assert_numbers(found, expected, tolerance=1e-9):
    """Compare arrays, where null stands for NaN."""
    expected = np.array(expected, float)
    assert np.shape(found) == expected.shape
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=tolerance, atol=1e-300)


def predicted_by_command(model, data, family, **flags):
    table = pd.read_csv(io.StringIO(run("predict", model, data, **flags)), index_col="row")
    assert list(table.index) == list(range(len(table)))
    assert list(table)[: len(HEADINGS[family])] == HEADINGS[family]
    return table[HEADINGS[family]].squeeze(axis=1).to_numpy()


def assert_follows_the_truth(predict, family):
    """Check predictions for the curved design, which no release need make exactly."""
    rows, truth = kit.population("curved", 12, 300)
    found = predict(rows.assign(span=1.0) if family == "poisson" else rows)
    if family == "multinomial":
        found = np.log(found[:, 1] / found[:, 0])
    elif family == "binomial":
        found = np.log(found / (1 - found))
    elif family != "gaussian":
        found = 2 * np.log(found)
    # The truth has a deviation of 1.9, and a fit without the curve misses it by 1.1.
    assert np.std(found - truth) < 0.6


def as_file(name):
    """Write the table of one of CALLS, and return the file's name and the flags."""
    rows, options = kit.call(name)
    rows.to_csv("table.csv", index=False)
    return "table.csv", options


PUBLIC = """select Moments Selection simulate convert stats update merge withdraw info watch path
    stability fit Model PCSimple PCSimpleRegressor PCSimpleClassifier PcdistError"""


@pytest.mark.parametrize("name", PUBLIC.split())
def test_a_public_name_is_there(name):
    assert name in pcdist.__all__
    assert callable(getattr(pcdist, name))
    assert inspect.isclass(getattr(pcdist, name)) == name[0].isupper()


@pytest.mark.parametrize("name", CALLS)
def test_select_has_its_released_answer(name):
    design, _, _ = CALLS[name]
    rows, options = kit.call(name)
    result = pcdist.select(rows, **options)
    assert result.selected == [c for c in ACTING[design] if c != options.get("adjust")]
    assert_selection(result, ANSWERS[name]["selection"])
    assert result.seconds["total"] > 0
    if options.keys() & {"robust", "groups"}:
        assert_is(result.to_dict()["kept"], Each({"z_sandwich": NUMBER}))


@pytest.mark.parametrize("name", CALLS)
def test_fit_has_its_released_answer(name):
    design, family, _ = CALLS[name]
    rows, options = kit.call(name)
    model = pcdist.fit(rows, **options)
    assert_model(model, ANSWERS[name]["model"])
    assert_selection_json(model.selection.to_dict(), ANSWERS[name]["selection"])
    new = kit.new_rows(design)[:8]
    if design == "curved":
        assert_follows_the_truth(model.predict, family)
    else:
        assert_numbers(model.predict(new), ANSWERS[name]["predictions"], 1e-4)
    model.dump("model.json")
    assert_model(loaded := pcdist.Model.load("model.json"), ANSWERS[name]["model"])
    assert_numbers(loaded.predict(new), model.predict(new))


@pytest.mark.parametrize("name", CALLS)
def test_the_commands_have_the_released_answers(name):
    design, family, _ = CALLS[name]
    data, flags = as_file(name)
    assert_selection_json(record("select", data, **flags), ANSWERS[name]["selection"])
    assert_model_json(record("fit", data, output="model.json", **flags), ANSWERS[name]["model"])
    (new := kit.new_rows(design)[:8]).to_csv("new.csv", index=False)
    expected = pcdist.Model.load("model.json").predict(new)
    assert_numbers(predicted_by_command("model.json", "new.csv", family), expected, 1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_auto_says_what_it_chose(family):
    rows, options = kit.call("auto" if family == "gaussian" else f"auto-{family}")
    chosen = ["--refine", "--factors", "--curves", "--missing indicate"]
    chosen += [f"--family {family}"] * (family != "gaussian")
    model = pcdist.fit(rows, **options)
    for flags in (model.flags, model.selection.flags):
        assert [flag for flag in chosen if flag not in flags] == []


def test_a_flag_overrules_auto():
    rows = kit.table("curved", "binomial")
    result = pcdist.select(rows, family="gaussian", curves=False, missing="drop", **AUTO)
    assert (result.family, result.n) == ("gaussian", len(rows.dropna()))
    assert "curve" not in [shape["kind"] for shape in result.shapes.values()]


def test_a_curve_is_its_slope_and_its_values_at_the_knots():
    rows, options = kit.call("curves-gaussian")
    model = pcdist.fit(rows, **options)
    shape = model.shapes["heat"]
    knots = np.array(shape["knots"])
    effects = shape["slope"][0] * (knots - shape["centre"]) + np.ravel(shape["values"])
    predicted = model.predict(rows.iloc[[0] * len(knots)].assign(heat=knots))
    np.testing.assert_allclose(np.diff(predicted), np.diff(effects), atol=1e-9)
    assert "heat" not in model.coefficients


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("poisson", {"family": "poisson", "exposure": "span"}),
        ("cox", {"family": "cox", "event": "died"}),
        ("binomial", {"method": "logistic"}),
    ],
)
def test_other_ways_to_name_a_family(family, options):
    rows = kit.table("levels", family)
    if family == "cox":
        rows["died"] = rows.pop("status") // 2
    expected = ANSWERS[f"levels-{family}"]["model"]
    assert_model(pcdist.fit(rows, **LEVELS, **options), expected)


@pytest.mark.parametrize(("keyword", "column"), [("weights", "w"), ("groups", "person")])
def test_terms_take_arrays(keyword, column):
    rows, _ = kit.call(f"levels-{keyword}")
    y, values = rows.pop("y").to_numpy(), rows.pop(column).to_numpy()
    result = pcdist.select(rows, y, **LEVELS, **{keyword: values})
    assert_selection(result, ANSWERS[f"levels-{keyword}"]["selection"])


@pytest.mark.parametrize(("design", "options"), [("lines", {}), ("levels", LEVELS)])
def test_a_least_gain_leaves_out_a_significant_column(design, options):
    rows = kit.table(design)
    rows["y"] += 0.3 * rows["noise"]
    assert "noise" in pcdist.select(rows, refine=True, **options).selected
    assert pcdist.select(rows, min_gain=0.06, **options).selected == ACTING[design]


def test_anytime_asks_for_more_than_one_look():
    rows = kit.table("lines")
    once, always = pcdist.select(rows, refine=True), pcdist.select(rows, anytime=True)
    boundary = np.sqrt((1 + 200 / 1000) * (np.log(1 + 1000 / 200) + 2 * np.log(3 / 0.05)))
    assert once.refined["cutoff"] < boundary == pytest.approx(always.refined["cutoff"], rel=0.02)


def test_columns_that_are_not_tested_are_listed():
    rows = kit.table("levels")
    rows = rows.assign(flat=1.0, remark=[f"seen on visit number {i}" for i in range(len(rows))])
    result = pcdist.select(rows, **LEVELS)
    assert (result.selected, result.constants) == (ACTING["levels"], ["flat"])
    assert_is(result.set_aside, SELECTION["set_aside"])
    assert {each["name"] for each in result.set_aside} == {"flat", "remark"}
    assert result.to_frame().loc["flat", "reason"] == "constant"


def test_a_column_that_separates_is_kept_and_named():
    rows = kit.table("lines", "binomial")
    rows["marker"] = ((rows["y"] == "yes") & (rows.index % 5 == 0)).astype(float)
    result = pcdist.select(rows, family="binomial", **SURE)
    assert (result.selected, result.separated) == (["age", "load", "marker"], ["marker"])
    assert 1 < result.ratios["marker"] < np.inf


def test_counts_that_vary_more_have_a_dispersion():
    rows = kit.table("lines", "poisson")
    result = pcdist.select(rows.assign(y=4 * rows["y"]), exposure="span", **SURE)
    assert result.selected == ACTING["lines"]
    assert result.dispersion == pytest.approx(4, rel=0.25)


def test_several_responses_with_terms():
    rows = kit.table("levels")
    rows["z"] = rows["age"] / 10 + np.random.RandomState(3).standard_normal(len(rows))
    rows.to_csv("table.csv", index=False)
    results = pcdist.select(rows, response=["y", "z"], **LEVELS)
    printed = record("select", "table.csv", response="y,z", **LEVELS)["responses"]
    assert_selection(results["y"], ANSWERS["levels-gaussian"]["selection"])
    assert_selection_json(printed["y"], ANSWERS["levels-gaussian"]["selection"])
    assert results["z"].selected == printed["z"]["selected"] == ["age"]


@pytest.mark.parametrize(
    "options", [{"family": "unknown"}, {"fdr": 2}, {"holdout": 1.5}, {"family": "poisson"}]
)
def test_bad_input_is_an_error(options):
    data, _ = as_file("fdr")  # Its response has fractions, and some are negative.
    with pytest.raises(pcdist.PcdistError):
        pcdist.select(data, **options)
    run("select", data, status=2, **options)


def test_the_files_of_select():
    data, flags = as_file("levels-holdout")
    run("select", data, out="out", **flags)
    found = json.loads(Path("out/result.json").read_text())
    assert_selection_json(found, ANSWERS["levels-holdout"]["selection"])
    assert_selection_table(table := pd.read_csv("out/columns.csv", index_col="name"), found)
    assert_term_table(table, found)
    assert "<html" in Path("out/report.html").read_text()


def test_the_files_of_fit():
    rows, options = kit.call("curves-multinomial")
    model = pcdist.fit(rows, **options)
    model.save("out")
    assert pcdist.Model.load("out").to_dict() == model.to_dict()
    selection = json.loads(Path("out/result.json").read_text())
    assert_selection_json(selection, ANSWERS["curves-multinomial"]["selection"])
    assert "<html" in Path("out/report.html").read_text()
    for table in (model.to_frame(), pd.read_csv("out/model.csv", index_col="name")):
        assert_columns(table, floats="coefficient ratio", others="role part at class")
        assert set(table["part"]) >= {"slope", "level", "curve", "gap"}
        assert (set(table["role"]), set(table["class"])) == ({"selected"}, {"car", "foot"})
        levels = table[table["part"] == "level"].set_index(["at", "class"])
        for label in kit.SITES:
            for column, by_name in {
                "coefficient": model.coefficients,
                "ratio": model.ratios,
            }.items():
                expected = by_name[f"site={label}"]["car"]
                assert levels.loc[(label, "car"), column] == pytest.approx(expected)


def test_results_with_terms_show_themselves():
    rows, options = kit.call("auto-cox")
    model = pcdist.fit(rows, **options)
    for result in (model, model.selection):
        assert isinstance(result.plot(), Figure)
        assert "heat" in result.text()
        assert "<table" in result._repr_html_()


def test_the_plan_of_a_run():
    data, flags = as_file("auto")
    sizes = "columns tasks task_bytes value_bytes fetched_bytes requests"
    expected = {
        **typed(str, "data"),
        **typed(int, "n p slots memory_limit held_bytes scratch_bytes"),
        "warnings": NAMES,
        "passes": Each({"name": str, "certain": bool, **typed(Maybe(NUMBER), sizes)}),
    }
    plan = record("select", data, dry_run=True, **flags)
    assert_is(plan, expected)
    assert (plan["n"], plan["p"]) == (1000, 6)
    assert plan["plan"]
    assert plan["passes"]


def test_the_example_table_is_written():
    run("example", "example.csv")
    assert "area" in record("select", "example.csv", response="rent", auto=True)["selected"]


def test_rates_and_exposures():
    rows, options = kit.call("levels-poisson")
    (model := pcdist.fit(rows, **options)).dump("model.json")
    new, counts = kit.new_rows("levels")[:8], ANSWERS["levels-poisson"]["predictions"]
    new.rename(columns={"span": "years"}).to_csv("new.csv", index=False)
    with pytest.warns(UserWarning, match="span"):
        assert_numbers(model.predict(new.drop(columns="span")), counts / new["span"], 1e-4)
    rates = pd.read_csv(io.StringIO(run("predict", "model.json", "new.csv")))["rate"]
    assert_numbers(rates, counts / new["span"], 1e-4)
    found = predicted_by_command("model.json", "new.csv", "poisson", exposure="years")
    assert_numbers(found, counts, 1e-4)


def test_predict_follows_another_rule_for_gaps():
    model, new = pcdist.fit(kit.table("levels"), **LEVELS), kit.new_rows("levels")
    assert list(np.isnan(model.predict(new, missing="drop"))) == list(new.isna().any(axis=1))
    with pytest.raises(pcdist.PcdistError):
        model.predict(new, missing="error")


@pytest.mark.parametrize("family", FAMILIES)
def test_fit_cross_validates(family):
    rows, options = kit.call(f"levels-{family}")
    model = pcdist.fit(rows, folds=3, seed=1, **options)
    assert_model(model, ANSWERS[f"levels-{family}"]["model"])
    assert model.cv_error > 0
    assert 0 < model.cv_r2 < 1


@pytest.mark.parametrize("criterion", ["cv", "ebic"])
@pytest.mark.parametrize("name", ["auto", "levels-binomial", "lines-cox"])
def test_path_varies_the_level_of_refining(name, criterion):
    data, options = as_file(name)
    options |= {"criterion": criterion} | ({"folds": 2, "seed": 1} if criterion == "cv" else {})
    result = pcdist.path(data, alphas=[1e-5, 1e-250], **options)
    scores = typed(NUMBER if criterion == "cv" else NoneType, "cv_error cv_standard_error cv_r2")
    chosen = ANSWERS[name]["selection"]
    expected = kit.only("selected response covariates n p family", chosen) | {
        "alpha": 1e-5,
        "over": "refine_alpha",
        "rule": "stable",
        "criterion": criterion,
        "folds": options.get("folds"),
        "seed": options.get("seed"),
        "warnings": NAMES,
        "path": [
            {"alpha": float, "selected": selected, "complete": True, "ebic": NUMBER, **scores}
            for selected in ([], chosen["selected"])
        ],
    }
    assert_is(result.to_dict(), expected)
    assert_is(record("path", data, alphas="1e-5,1e-250", **options), expected)
    assert (result.alpha, list(result.alphas)) == (1e-5, [1e-250, 1e-5])
    assert [each.selected for each in result.selections] == [[], result.selected]
    assert_selection(result.selection, {k: v for k, v in chosen.items() if k != "level"})
    floats = " ".join(["alpha ebic", *(scores if criterion == "cv" else ())])
    table = result.to_frame().reset_index()
    assert_columns(table, floats=floats, integers="size", flags="chosen", others="selected")
    assert list(table["chosen"]) == [False, True]
    for heading in floats.split()[1:]:
        assert_numbers(getattr(result, heading), table[heading])


@pytest.mark.parametrize("name", ["auto-binomial", "levels-groups", "lines-poisson", "fdr"])
def test_stability_with_terms(name):
    data, options = as_file(name)
    options |= {"pairs": 2, "seed": 1, "expected_false": 10}
    result, whole = pcdist.stability(data, **options), ANSWERS[name]["selection"]
    expected = kit.only("selected response covariates n p", whole) | {
        **typed(NUMBER, "threshold bound mean_size alpha"),
        "pairs": 2,
        "seed": 1,
        "expected_false": 10.0,
        "rule": "stable",
        "warnings": NAMES,
        "frequency": dict.fromkeys(whole["selected"], 1.0),
    }
    assert_is(result.to_dict(), expected)
    assert_is(record("stability", data, **options), expected)
    assert result.selected == whole["selected"]
    assert list(result.frequency[result.indices]) == [1] * len(result.selected)
    assert_selection(result.selection, whole)
    assert_columns(result.to_frame(), floats="frequency", flags="stable kept_on_all_rows")


OF_ALL = typed(None, "refine_alpha fdr min_gain categorical curves missing")
OF_ALL |= typed(False, "robust auto factors")
DEFAULTS = {
    "PCSimple": OF_ALL | {"family": None},
    "PCSimpleRegressor": OF_ALL | {"family": None},
    "PCSimpleClassifier": OF_ALL | {"folds": None, "seed": 0},
}


@pytest.mark.parametrize("name", DEFAULTS)
def test_defaults_of_the_estimators(name):
    assert getattr(pcdist, name)().get_params().items() >= DEFAULTS[name].items()


def assert_estimator(fitted, name, tolerance):
    """Check a fitted one of ESTIMATORS. Predictions are compared only if `tolerance` is given."""
    kind, _, design, family = ESTIMATORS[name]
    new, expected = kit.features(name), ANSWERS[name]
    assert isinstance(fitted, getattr(pcdist, kind))
    assert (fitted.n_features_in_, list(fitted.feature_names_in_)) == (new.shape[1], list(new))
    assert_selection(kit.selection_of(fitted), expected["selection"])
    if kind == "PCSimple":
        assert fitted.n_samples_seen_ == 1000
        assert list(fitted.get_feature_names_out()) == ACTING[design]
        assert list(fitted.get_support()) == [column in ACTING[design] for column in new]
        found = fitted.set_output(transform="pandas").transform(new)
        pd.testing.assert_frame_equal(found, new[ACTING[design]])
        return
    assert_model(fitted.model_, kit.only("selected n p family classes", expected["selection"]))
    if kind == "PCSimpleClassifier":
        assert list(fitted.classes_) == sorted(set(kit.training(name)[1]))
        if tolerance:
            assert_numbers(fitted.predict_proba(new), expected["predict_proba"], tolerance)
            assert list(fitted.predict(new)) == expected["predict"]
        else:
            assert_follows_the_truth(lambda rows: fitted.predict_proba(rows)[:, 1], family)
    elif tolerance:
        assert_numbers(fitted.predict(new), expected["predict"], tolerance)
    else:
        assert_follows_the_truth(fitted.predict, family)
    if name == "regressor-poisson":
        assert_numbers(np.exp(new @ fitted.coef_ + fitted.intercept_), fitted.predict(new))
    assert 0.3 < fitted.score(*kit.training(name)) < 1


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_has_its_released_answer(name):
    assert_estimator(kit.estimator(name), name, None if name.endswith("auto") else 1e-4)


def test_estimators_take_weights_and_positions():
    rows, _ = kit.call("binomial-weights")
    y, weights = rows.pop("y"), rows.pop("w")
    classifier = pcdist.PCSimpleClassifier(**LEVELS).fit(rows, y, sample_weight=weights)
    chances = classifier.predict_proba(kit.features("selector-binomial")[:8])[:, 1]
    assert_numbers(chances, ANSWERS["binomial-weights"]["predictions"], 1e-4)
    X, y = kit.training("regressor-codes")
    regressor = pcdist.PCSimpleRegressor(categorical=[1]).fit(X.to_numpy(), y)
    found = regressor.predict(kit.features("regressor-codes").to_numpy())
    assert_numbers(found, ANSWERS["regressor-codes"]["predict"], 1e-4)


def test_summary_statistics_name_what_was_lost():
    write_genetics()
    study = pd.read_csv("study.txt", sep="\t")
    study.loc[study["SNP"] == "rs9", "A2"] = "C"  # The panel has other alleles for it.
    headings = {"allele": "tested", "other": "untested"}
    study.rename(columns={"A1": "tested", "A2": "untested"}).to_csv("odd.csv", index=False)
    options = {"ld": "own.bed", "refine": True, "trust_panel": True}
    result = pcdist.select("odd.csv", column=headings, **options)
    columns = ["--column", "allele=tested", "--column", "other=untested"]
    assert isinstance(result, pcdist.Selection)
    for found in (result.to_dict(), record("select", "odd.csv", *columns, **options)):
        assert_is(found["lost"], [{"name": CAUSAL[1], "reason": str, "z": NUMBER, "near": NAMES}])
        place = {"chromosome": "1", "position": 3000, "allele": "A"}
        assert_is(found["kept"][0], {"name": CAUSAL[0], "near_lost": [CAUSAL[1]], **place})
        assert found["lost"] == result.lost
    assert result.near_lost[CAUSAL[0]] == [CAUSAL[1]]
    assert [each["name"] for each in result.set_aside] == [CAUSAL[1]]
