"""A program written against release a0dee2a, and the files which that release wrote.

Do not edit it to suit a change. Later releases may add keys, flags, columns and warnings, and
reword text. The expected values are that release's own answers: see `a0dee2a_kit.py`.
"""

import contextlib
import inspect
import io
import json
import pickle
import shutil
from pathlib import Path

import a0dee2a_kit as kit
import numpy as np
import pandas as pd
import pytest
from a0dee2a_kit import CALLS, CAUSAL, MODELS, SAVED, batch, hidden
from released_kit import STRICT, TRUE, draw, split
from sklearn.base import clone
from test_released_program import attributes, has, record, run

import pcdist

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

ANSWERS = json.loads((SAVED / "answers.json").read_text())
X, Y = split(hidden())
NEW = split(draw(1, 3))[0]
REFINED = ANSWERS["refine"]["selected"]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("inputs")):
        kit.write_inputs()
    return folder


@pytest.fixture(autouse=True)
def _among_the_inputs(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))


def assert_holds(found, expected, where="", tolerance=1e-6):
    """Assert that `found` has all that `expected` has. Its dicts may have further keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in found, f"{where}.{key}"
            assert_holds(found[key], value, f"{where}.{key}", tolerance)
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for i, value in enumerate(expected):
            assert_holds(found[i], value, f"{where}[{i}]", tolerance)
    elif isinstance(expected, float):
        # A tiny p-value magnifies the rounding of its statistic.
        assert found == pytest.approx(expected, rel=tolerance, abs=1e-12), where
    else:
        assert found == expected, where


@pytest.mark.parametrize("name", CALLS)
def test_a_call_has_its_released_answer(name):
    data, options = CALLS[name]
    result = pcdist.select(data, alpha=STRICT, **options)
    assert_holds(result.to_dict(), ANSWERS[name])
    assert_holds(record("select", data, alpha=STRICT, **options), ANSWERS[name])
    for key in ANSWERS[name].keys() - {"kept", "dropped"}:
        assert_holds(getattr(result, key), ANSWERS[name][key], key)
    effects = {column["name"]: column["effect"] for column in ANSWERS[name]["kept"]}
    assert result.effects == pytest.approx(effects)


def test_what_refining_adds_to_a_result():
    plain = pcdist.select(X, Y, alpha=STRICT)
    assert plain.to_frame().loc["e", "missed_z"] == pytest.approx(plain.missed[0]["z"])
    assert plain.inflation == plain.to_dict()["inflation"] == pytest.approx(1, abs=0.3)
    result = pcdist.select(X, Y, alpha=STRICT, refine=True)
    assert has("search refine total", result.seconds)
    run("select", "hidden.csv", alpha=STRICT, refine=True, out="out")
    for table in (result.to_frame(), pd.read_csv("out/columns.csv", index_col="name")):
        assert has("effect stand_ins stands_in_for stand_in_weight", table)
        assert table.loc["b", "reason"] == "added"
        assert list(table.index[table["kept"]]) == REFINED
        kept, stand_in = ANSWERS["refine"]["stand_ins"][REFINED[-1]]
        assert table.loc[stand_in["name"], "stands_in_for"] == kept["name"]
        assert table.loc[stand_in["name"], "stand_in_weight"] == pytest.approx(stand_in["weight"])


@pytest.mark.parametrize("options", [{"refine": True, "refine_alpha": 0.001}, {"robust": True}])
def test_the_other_commands_refine(options):
    path = pcdist.path(X, Y, alphas=[STRICT], folds=2, **options)
    stable = pcdist.stability(X, Y, alpha=STRICT, pairs=2, **options)
    assert path.selected == stable.selection.selected == REFINED
    assert record("path", "hidden.csv", alphas=STRICT, folds=2, **options)["selected"] == REFINED
    printed = record("stability", "hidden.csv", alpha=STRICT, pairs=2, **options)
    assert printed["frequency"] == stable.to_dict()["frequency"]
    assert printed["frequency"]["b"] > 0.5


def test_watching_refines():
    options = {"alpha": STRICT, "refine": True, "refine_alpha": 0.001, "once": True}
    *_, step = pcdist.watch("hidden.csv", "a.stats", interval=0.01, **options)
    lines = run("watch", "hidden.csv", "--json", stats="b.stats", interval=0.01, **options)
    assert step.selected == json.loads(lines.splitlines()[-1])["selected"] == REFINED


@pytest.mark.parametrize(
    ("keyword", "column"), [("weights", "w"), ("groups", "person"), ("within", "person")]
)
def test_rows_are_described_by_arrays(keyword, column):
    values = kit.panel(0)[column].to_numpy()
    result = pcdist.select(draw(0, 240), alpha=STRICT, **{keyword: values})
    assert_holds(result.to_dict(), ANSWERS[keyword])


@pytest.mark.parametrize(
    "name", ["groups", "blocks", "within", "transform", "weights", "lines", "y_layout", "maf"]
)
def test_fitting_takes_the_flags_of_select(name):
    data, options = CALLS[name]
    expected = {key: ANSWERS[name][key] for key in ("selected", "n", "p")}
    assert_holds(pcdist.fit(data, alpha=STRICT, **options).to_dict(), expected)
    assert_holds(record("fit", data, alpha=STRICT, **options), expected)


@pytest.mark.parametrize("name", ["na", "keep", "sheet", "covariates", "transpose", "region"])
def test_a_store_takes_the_reading_flags(name):
    data, options = CALLS[name]
    pcdist.stats(data, "a.stats", **options)
    run("stats", data, output="b.stats", **options)
    expected = {key: ANSWERS[name][key] for key in ("selected", "n", "p", "r2")}
    for store in ("a.stats", "b.stats"):
        assert_holds(record("select", store, alpha=STRICT), expected)


def test_no_transpose():
    printed = record("select", "x.csv", "--no-transpose", y="y.csv", alpha=STRICT)
    result = pcdist.select("x.csv", "y.csv", transpose=False, alpha=STRICT)
    assert printed["selected"] == result.selected == TRUE


def test_variants_have_their_places():
    table = pcdist.select("own.bed", alpha=STRICT, refine=True).to_frame()
    assert list(table.loc["rs2", ["chromosome", "position", "allele"]]) == ["1", 3000, "A"]
    run("select", "gaps.bed", missing="error", status=2)
    assert record("select", "own.bed", y="traits.txt", not_na=-9)["n"] == 400


@pytest.mark.parametrize("panel", ["other.bed", "ld.csv"])
def test_summary_statistics_with_an_approximate_panel(panel):
    result = pcdist.select("no-n.txt", ld=panel, n=400, refine=True)
    printed = record("select", "no-n.txt", ld=panel, n=400, refine=True)
    for found in (printed, attributes("selected n inconsistent", result)):
        assert_holds(found, {"selected": CAUSAL, "n": 400, "inconsistent": []})
    assert result.effects["rs2"] > 0 > result.effects["rs9"]


def test_summary_statistics_in_a_frame():
    result = pcdist.select(pd.read_csv("study.txt", sep="\t"), ld="own.bed", refine=True)
    assert result.selected == CAUSAL
    run("select", "no-n.txt", ld="own.bed", status=2)


def test_several_responses():
    results = pcdist.select("several.csv", **kit.SEVERAL)
    printed = record("select", "several.csv", out="out", **kit.SEVERAL | {"response": "y,d"})
    table = pd.read_csv("out/responses.csv")
    assert has("response name effect statistic p_value stand_ins n r2 complete warnings", table)
    for response in ("y", "d"):
        expected = ANSWERS[f"several-{response}"]
        assert_holds(results[response].to_dict(), expected)
        assert_holds(printed["responses"][response], expected)
        rows = table[table["response"] == response]
        assert list(rows["name"]) == expected["selected"]
        assert list(rows["effect"]) == pytest.approx([c["effect"] for c in expected["kept"]])


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_fitted_and_loaded_as_released(name):
    data, options = MODELS[name]
    file = SAVED / f"{name}.json"
    expected = json.loads(file.read_text())
    del expected["warnings"]
    loaded = pcdist.Model.load(file)
    assert_holds(loaded.to_dict(), expected)
    assert loaded.event == expected["event"]
    np.testing.assert_allclose(loaded.predict(NEW), ANSWERS[f"model-{name}"])
    NEW.to_csv("new.csv", index=False)
    predicted = pd.read_csv(io.StringIO(run("predict", file, "new.csv")))["prediction"]
    np.testing.assert_allclose(predicted, ANSWERS[f"model-{name}"], rtol=1e-5)
    del expected["format"]  # A later release may write a later format.
    for found in (
        pcdist.fit(data, alpha=STRICT, **options).to_dict(),
        record("fit", data, alpha=STRICT, **options),
    ):
        assert_holds(found, expected, tolerance=1e-4)  # The logistic fit is iterative.


def unpickled(name):
    return pickle.loads((SAVED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("estimator", [pcdist.PCSimple, pcdist.PCSimpleRegressor])
def test_positions_and_defaults_of_the_estimators(estimator):
    parameters = list(inspect.signature(estimator).parameters.values())
    first = 3 if estimator is pcdist.PCSimple else 7
    found = [(parameter.name, parameter.default) for parameter in parameters[first : first + 3]]
    assert found == [("refine", False), ("refine_alpha", None), ("robust", False)]


def test_pickled_and_new_estimators_have_the_released_answers():
    for name, fitted in kit.estimators().items():
        old = unpickled(name)
        assert old.get_params() == fitted.get_params()
        assert repr(old) == repr(fitted)
        for estimator in (old, fitted, pickle.loads(pickle.dumps(old))):
            if name.endswith("selector"):
                assert_holds(estimator.selection_.to_dict(), ANSWERS[name], name)
                kept = ANSWERS[name]["selected"]
                np.testing.assert_array_equal(estimator.transform(NEW), NEW[kept])
                assert list(estimator.selection_.to_frame()["kept"]) == [c in kept for c in X]
                assert str(estimator.selection_)
            else:
                np.testing.assert_allclose(estimator.predict(NEW), ANSWERS[name])
                assert estimator.model_.to_dict()["selected"] == REFINED
                assert estimator.model_.selection.to_dict()["refined"]["added"]
                assert str(estimator.model_)


def test_pickled_selectors_take_more_rows():
    more_x, more_y = split(draw(2, 50))
    both = pd.concat([X, more_x], ignore_index=True), np.r_[Y, more_y]
    refined = unpickled("refined-selector").partial_fit(more_x, more_y)
    np.testing.assert_allclose(refined.selection_.z_min, clone(refined).fit(*both).selection_.z_min)
    weights = np.r_[np.linspace(0.5, 2, 300), np.full(50, 3)]
    weighted = unpickled("weighted-selector")
    weighted.partial_fit(more_x, more_y, sample_weight=weights[300:])
    whole = clone(weighted).fit(*both, sample_weight=weights)
    np.testing.assert_allclose(weighted.selection_.z_min, whole.selection_.z_min)


@pytest.fixture
def store():
    """A copy of the released store, which holds `batch(0)`."""
    return shutil.copytree(SAVED / "weighted.stats", "old.stats")


def assert_selects_as_the_rows(store, *seeds, **options):
    rows = pd.concat(map(batch, seeds), ignore_index=True)
    expected = pcdist.select(rows, weights="w", alpha=STRICT, refine=True).to_dict()
    expected = {key: expected[key] for key in ("selected", "n", "kept", "r2")}
    assert_holds(pcdist.select(store, alpha=STRICT, refine=True, **options).to_dict(), expected)
    assert_holds(record("select", store, alpha=STRICT, refine=True, **options), expected)


def test_a_store_of_format_2_opens(store):
    expected = {"format": 2, "n": 240, "p": 6, "batches": [{"name": "first", "rows": 240}]}
    assert_holds(pcdist.info(store), expected)
    assert_holds(record("info", store), expected)
    assert_holds(record("select", store, alpha=STRICT), ANSWERS["weights"])
    assert_selects_as_the_rows(store, 0)
    run("select", store, robust=True, status=2)


def test_a_store_of_format_2_takes_new_rows_only(store):
    with pytest.raises(pcdist.PcdistError):
        pcdist.update(store, batch(0)[50:90])  # Only the saved sample keys can show this overlap.
    assert record("update", store, "weighted0.csv")["added"] == 0
    assert record("update", store, "weighted1.csv")["added"] == 240
    assert pcdist.update(store, batch(2)).n == 720
    assert_selects_as_the_rows(store, 0, 1, 2)
    assert_selects_as_the_rows(store, 1, 2, window=2)
    assert pcdist.withdraw(store, "first").n == 480
    assert_selects_as_the_rows(store, 1, 2)


def test_a_store_of_format_2_merges_with_a_new_one(store):
    run("stats", "weighted1.csv", output="new.stats", weights="w", keep_batches=True)
    assert pcdist.merge([store, "new.stats"], "a.stats").n == 480
    assert record("merge", "new.stats", store, output="b.stats")["n"] == 480
    for merged in ("a.stats", "b.stats"):
        assert_selects_as_the_rows(merged, 0, 1)


def test_a_checkpoint_resumes_or_is_refused_and_left_alone():
    def contents():
        files = (file for file in Path("old").rglob("*") if file.is_file())
        return {file: file.read_bytes() for file in files if file.suffix != ".lock"}

    shutil.copytree(SAVED / "checkpoint", "old")
    before = contents()
    try:
        result = pcdist.select(hidden(), alpha=STRICT, checkpoint="old")
    except pcdist.PcdistError as error:
        message = str(error)
        assert "version" in message  # The cause,
        assert "--checkpoint" in message  # and the fix.
        assert contents() == before
    else:
        assert_holds(result.to_dict(), ANSWERS["unrefined"])
