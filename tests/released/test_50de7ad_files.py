"""The stores, models and pickles that release 50de7ad wrote open whole, and work as they did.

Do not edit it to suit a change, and never write the files again: see `kit_50de7ad.py`.
"""

import json
import pickle
import shutil
from pathlib import Path

import kit_50de7ad as kit
import pandas as pd
import pytest
from kit_50de7ad import ACTING, CALLS, ESTIMATORS, GENETIC_MODELS, LEVELS, SAVED, STORES, SURE
from sklearn.base import clone
from test_50de7ad import (
    ANSWERS,
    NAMES,
    Each,
    Maybe,
    assert_columns,
    assert_estimator,
    assert_follows_the_truth,
    assert_is,
    assert_model,
    assert_model_json,
    assert_numbers,
    assert_selection,
    assert_selection_json,
    attributes,
    predicted_by_command,
)
from test_released_program import record, run

import pcdist

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
EXACT = 1e-9
CHANGE = {"batches": NAMES, "waiting": 0, "warnings": NAMES, "message": str}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def loaded(name, number):
    """Load a model, and check that it has all that its file says, also once it is saved again."""
    written = json.loads((SAVED / f"{name}.json").read_text())
    assert written.pop("format") == f"pcdist-model-{number}"
    model = pcdist.Model.load(SAVED / f"{name}.json")
    assert isinstance(model, pcdist.Model)
    assert model.selection is None
    model.dump("again.json")
    again = pcdist.Model.load("again.json")
    for found in (model.to_dict(), attributes(model, written), again.to_dict()):
        assert_is(found, written, tolerance=EXACT)
    assert all(name in model.text() for name in model.selected)
    assert set(model.to_frame().index) >= set(model.selected)
    return model, again


@pytest.mark.filterwarnings("ignore::UserWarning")  # Of the label that the model has not seen.
@pytest.mark.parametrize("name", kit.MODELS)
def test_a_model_with_terms_predicts(name):
    design, family, _ = CALLS[name]
    (rows := kit.odd_rows(design)).to_csv("new.csv", index=False)
    for model in loaded(name, 3):
        assert_numbers(model.predict(rows), ANSWERS[f"model-{name}"], EXACT)
    found = predicted_by_command(SAVED / f"{name}.json", "new.csv", family)
    assert_numbers(found, ANSWERS[f"model-{name}"], 1e-5)


def test_a_model_keeps_its_code_for_gaps_and_its_pooled_levels():
    for model in loaded("coded", 3):
        with pytest.warns(UserWarning, match="moon"):
            assert_numbers(model.predict(kit.write_coded_rows()), ANSWERS["model-coded"], EXACT)


@pytest.mark.parametrize("name", GENETIC_MODELS)
def test_a_model_of_genotypes_predicts_whichever_allele_is_counted(name):
    same, swapped = kit.write_cohort("same", 5), kit.write_cohort("swapped", 5, swapped=True)
    expected = ANSWERS[f"model-{name}"]
    for model in loaded(name, GENETIC_MODELS[name][1]):
        assert_numbers(model.predict(same)[:24], expected, EXACT)
        assert_numbers(model.predict(swapped)[:24], expected, EXACT)
    run("predict", SAVED / f"{name}.json", swapped, output="predicted.csv")
    assert_numbers(pd.read_csv("predicted.csv").iloc[:24, 1], expected, 1e-5)
    refitted = kit.genetic_model(name)
    assert_numbers(refitted.predict(swapped)[:24], expected, 1e-4)
    assert (refitted.alleles, refitted.ploidy) == (model.alleles, 2)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickled_estimator_works(name):
    old = pickle.loads((SAVED / f"{name}.pickle").read_bytes())
    kind, parameters, design, _ = ESTIMATORS[name]
    assert old.get_params() == getattr(pcdist, kind)(**parameters).get_params()
    assert kind in repr(old)
    assert_estimator(pickle.loads(pickle.dumps(old)), name, EXACT)
    assert_estimator(old, name, EXACT)
    assert kit.selection_of(clone(old).fit(*kit.training(name))).selected == ACTING[design]


def copy_of(store):
    return shutil.copytree(SAVED / f"{store}.stats", f"{store}.stats")


def as_file(store, seed):
    if isinstance(data := kit.batch(store, seed), str):
        return data
    data.to_csv(f"batch{seed}.csv", index=False)
    return f"batch{seed}.csv"


def assert_answers(store, path, expected):
    """Check what `select` and `fit` make of a store, in Python and by command."""
    assert_selection(pcdist.select(path, refine=True, **SURE), expected["selection"])
    assert_selection_json(record("select", path, refine=True, **SURE), expected["selection"])
    assert_model(model := pcdist.fit(path, refine=True, **SURE), expected["model"])
    assert_model_json(record("fit", path, refine=True, **SURE), expected["model"])
    if store == "curves":
        assert_follows_the_truth(model.predict, "gaussian")
    else:
        assert_numbers(model.predict(kit.rows_for(store))[:8], expected["predictions"], 1e-7)


def described(store):
    """Return what `info` gave for a frozen store, without the text that may change."""
    expected = ANSWERS[f"store-{store}"]["info"] | {"warnings": NAMES}
    if expected["terms"]:
        expected["terms"] = expected["terms"] | {"flags": str}
    return expected


@pytest.mark.parametrize("store", STORES)
def test_a_store_opens_and_is_left_as_it_was(store):
    def contents():
        return {file: file.read_bytes() for file in Path(path).rglob("*") if file.is_file()}

    path = copy_of(store)
    before = contents()
    for found in (pcdist.info(path), record("info", path)):
        assert_is(found, described(store), tolerance=EXACT)
        assert found["format"] == STORES[store][0]
    assert "second" in run("info", path)
    assert_answers(store, path, ANSWERS[f"store-{store}"])
    if store != "holdout":
        chosen = pcdist.path(path, criterion="ebic", alphas=[1e-5])
        assert chosen.selected == ANSWERS[f"store-{store}"]["selection"]["selected"]
    assert contents() == before


@pytest.mark.parametrize("store", STORES)
def test_a_store_takes_new_rows_only(store):
    path, n = copy_of(store), described(store)["n"]
    assert_is(record("update", path, as_file(store, 1)), CHANGE | {"added": 0, "n": n})
    change = pcdist.update(path, kit.batch(store, 2), name="third")
    expected = CHANGE | {"added": n // 2, "n": n + n // 2, "batches": ["third"]}
    assert_is(change.to_dict(), expected)
    assert_is(attributes(change, expected), expected)
    assert_answers(store, path, ANSWERS[f"store-{store}-updated"])
    after = pcdist.info(path)
    assert [batch["name"] for batch in after["batches"]] == ["first", "second", "third"]
    assert_is(after["terms"], described(store)["terms"], tolerance=EXACT)


@pytest.mark.parametrize("store", ["genotypes", "levels", "curves"])
def test_a_store_merges_with_a_new_one(store):
    path = copy_of(store)
    flags = STORES[store][1] | ({"knots": path} if store == "curves" else {})
    run("stats", as_file(store, 2), output="new.stats", **flags)
    assert pcdist.merge([path, "new.stats"], "both.stats").n == 900
    assert_answers(store, "both.stats", ANSWERS[f"store-{store}-updated"])


@pytest.mark.parametrize("store", ["genotypes", "levels"])
def test_a_store_has_each_of_its_batches(store):
    path, options = copy_of(store), LEVELS if store == "levels" else {}
    first, second = (
        kit.pinned(pcdist.select(kit.batch(store, seed), refine=True, **SURE, **options).to_dict())
        for seed in range(2)
    )
    if store == "genotypes":  # Released selections of plain columns had no key for classes.
        del first["classes"], second["classes"]
    assert_selection(pcdist.select(path, window=1, refine=True, **SURE), second)
    assert pcdist.withdraw(path, "second").added == -300
    assert_selection(pcdist.select(path, refine=True, **SURE), first)


def test_a_store_has_both_sides_of_each_batch():
    path = copy_of("holdout")
    assert record("withdraw", path, "second")["added"] == -205
    rows = pcdist.select(kit.batch("holdout", 0), holdout=0.3, refine=True, **SURE)
    expected = kit.pinned(rows.to_dict())
    del expected["classes"]
    assert_selection(pcdist.select(path, refine=True, **SURE), expected)


def test_a_store_of_terms_takes_a_new_label_and_the_flags_of_select():
    path, batches = copy_of("levels"), [kit.batch("levels", seed) for seed in range(3)]
    batches[2]["site"] = batches[2]["site"].replace("west", "coast")
    pcdist.update(path, batches[2], **LEVELS)
    rows = pd.concat(batches, ignore_index=True)
    for options in ({"fdr": 0.01}, {"anytime": True}, {"min_gain": 0.01, "adjust": "age"}):
        expected = kit.pinned(pcdist.select(rows, **LEVELS, **options).to_dict())
        assert_selection(result := pcdist.select(path, **options), expected)
        assert "coast" in result.shapes["site"]["labels"]


@pytest.mark.parametrize("store", STORES)
def test_a_new_store_has_the_released_answers(store):
    options, expected = STORES[store][1], ANSWERS[f"store-{store}"]
    pcdist.stats(kit.batch(store, 0), "a.stats", **options)
    pcdist.update("a.stats", kit.batch(store, 1))
    assert_answers(store, "a.stats", expected)
    terms = {"flags": str, "labels": Each(NAMES, dict), "knots": Each(Each(float), dict)}
    keys = kit.only("n p rows responses covariates missing holdout keep_batches", expected["info"])
    assert_is(pcdist.info("a.stats"), keys | {"terms": Maybe(terms | {"set_aside": dict})})


def test_watching_continues_a_store_of_terms():
    path, data = copy_of("levels"), as_file("levels", 2)
    *_, step = pcdist.watch(data, path, once=True, interval=0.01, anytime=True)
    expected = {"response": "y", "added": 300, "n": 900, "selected": ACTING["levels"]}
    expected |= {"source": str, "entered": [], "left": [], "warnings": NAMES, "error": None}
    assert_is(attributes(step, expected), expected)
    flags = {"once": True, "interval": 0.01, "fdr": 0.01, "out": "out", **LEVELS}
    last = json.loads(run("watch", data, "--json", stats="new.stats", **flags).splitlines()[-1])
    assert_is(last, expected | {"n": 300, "entered": ACTING["levels"]})
    assert json.loads(Path("out/result.json").read_text())["selected"] == ACTING["levels"]
    evidence = pd.read_csv("out/evidence.csv")
    assert_columns(evidence, floats="z cutoff", integers="rows", flags="kept", others="name")
    assert set(evidence["name"][evidence["kept"]]) == set(ACTING["levels"])
