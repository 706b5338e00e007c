"""A saved model predicts new rows by name, with the codings and means of the fitted data."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from numpy.testing import assert_allclose

import pcdist
from pcdist import Model, PcdistError
from pcdist.models import prediction


@pytest.fixture
def model(patients):
    return pcdist.fit(patients, response="outcome", adjust="site", alpha=0.001)


def by_hand(model, frame):
    b = model.coefficients
    return (
        model.intercept
        + b["a"] * frame.a
        + b["c"] * frame.c
        + b["smoker"] * (frame.smoker == "yes")
        + b["site=south"] * (frame.site == "south")
        + b["site=west"] * (frame.site == "west")
    )


def test_columns_match_by_name_and_labels_keep_their_codes(model, patients, tmp_path):
    new = patients[(patients.smoker == "yes") & (patients.site != "north")]
    new = new[["site", "c", "smoker", "a"]].assign(y="unknown")
    new.to_csv(tmp_path / "new.csv", index=False)
    model.dump(tmp_path / "model.json")
    loaded = Model.load(tmp_path / "model.json")
    assert loaded.to_dict() == model.to_dict()
    for data in (new, tmp_path / "new.csv"):
        assert_allclose(loaded.predict(data), by_hand(model, new))
    assert_allclose(loaded.predict(new[:1]), by_hand(model, new[:1]))


def test_covariates_can_come_from_a_separate_table(model, patients, tmp_path):
    patients["id"] = [f"p{i}" for i in range(len(patients))]
    patients.drop(columns=["site", "outcome"]).to_csv(tmp_path / "x.csv", index=False)
    patients[["id", "site"]][::-1].to_csv(tmp_path / "sites.csv", index=False)
    found = model.predict(tmp_path / "x.csv", tmp_path / "sites.csv")
    assert_allclose(found, by_hand(model, patients))
    with pytest.raises(PcdistError, match=r"no column 'site'.*--y"):
        model.predict(tmp_path / "x.csv")


def test_a_row_of_empty_cells_shifts_no_prediction(model, patients, tmp_path):
    rows = patients[:6].mask(np.broadcast_to(np.arange(6)[:, None] == 2, (6, patients.shape[1])))
    rows.to_csv(tmp_path / "new.csv", index=False)
    expected = np.where(np.arange(6) == 2, np.nan, model.predict(patients[:6]))
    assert_allclose(model.predict(tmp_path / "new.csv"), expected)


def test_missing_values_follow_the_fit(model, patients):
    holed = patients.copy()
    holed.loc[3, "a"], holed.loc[4, "site"], holed.loc[5, "b"] = np.nan, None, np.nan
    assert np.flatnonzero(np.isnan(model.predict(holed))).tolist() == [3, 4]
    with pytest.raises(PcdistError, match=r"'a' .* no value in row 3"):
        model.predict(holed, missing="error")
    imputing = pcdist.fit(holed, response="outcome", adjust="site", alpha=0.001, missing="mean")
    filled = by_hand(imputing, holed.fillna({"a": holed.a.mean()}))
    found = imputing.predict(holed[3:5])
    assert found[0] == pytest.approx(filled[3])
    shares = holed.site.value_counts(normalize=True)
    sites = sum(imputing.coefficients[f"site={name}"] * shares[name] for name in ("south", "west"))
    assert found[1] == pytest.approx(filled[4] + sites)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.rename(columns={"a": "A"}), "no column 'a'. Did you mean 'A'"),
        (lambda f: f.replace({"site": {"west": "east"}}), "east, and the model knows only"),
        (lambda f: f.assign(smoker=(f.smoker == "yes") * 1), "holds numbers"),
        (lambda f: f.assign(a=f.site), "needs numbers"),
        (lambda f: f.assign(c=np.inf), "'c' .* is infinite in row 0"),
        (lambda f: f[list("abcdef")].to_numpy(), "have no names"),
    ],
)
def test_rows_that_do_not_suit_the_model_are_refused(model, patients, change, message):
    with pytest.raises(PcdistError, match=message):
        model.predict(change(patients))


def test_unnamed_columns_must_stand_as_they_did(draw):
    X, y = draw()
    model = pcdist.fit(X, y, ignore=[19, "x7"])
    assert_allclose(model.predict(scipy.sparse.csr_array(X)), model.predict(X))
    with pytest.raises(PcdistError, match="19 unnamed columns, and the model was fitted to 20"):
        model.predict(X[:, 1:])


def test_a_store_without_a_response_is_read_in_chunks(draw, tmp_path, monkeypatch):
    X, y = draw(n=300)
    for name, arrays in (("old", {"y": y}), ("new", {})):
        group = zarr.open_group(tmp_path / f"{name}.zarr", mode="w")
        group.create_array("X", data=X[:, :18], chunks=(100, 7))
        for key, values in {"pcs": X[:, 18:], **arrays}.items():
            group.create_array(key, data=values)
    model = pcdist.fit(tmp_path / "old.zarr", adjust="pcs")
    monkeypatch.setattr(prediction, "_CHUNK_CELLS", 50)
    with prediction.open_prediction(model, tmp_path / "new.zarr", None, {}) as opened:
        chunks = [values for _, values in opened.chunks()]
    assert [len(values) for values in chunks] == [100, 100, 100]
    assert_allclose(np.concatenate(chunks), pcdist.fit(X, y, adjust="x18,x19").predict(X))


@pytest.mark.parametrize("method", ["ols", "lasso", "adaptive"])
def test_an_empty_selection_predicts_the_mean(draw, method):
    X, y = draw(n=40)
    model = pcdist.fit(X, y, alpha=1e-30, method=method)
    assert model.coefficients == {}
    assert_allclose(model.predict(pd.DataFrame({"other": [1, 2]})), y.mean())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: "a,b\n1,2\n", "not a model"),
        (lambda m: json.dumps(m)[:-5], "not a model"),
        (lambda m: json.dumps({**m, "format": "pcdist-model-9"}), "Upgrade"),
        (lambda m: json.dumps({**m, "intercept": float("nan")}), "'intercept'"),
        (lambda m: json.dumps({**m, "coefficients": {"a": 1}}), "'coefficients'"),
        (lambda m: json.dumps({k: v for k, v in m.items() if k != "codings"}), "'codings'"),
    ],
)
def test_a_file_that_is_no_model_is_refused(model, tmp_path, change, message):
    (tmp_path / "model.json").write_text(change(model.to_dict()))
    with pytest.raises(PcdistError, match=message):
        Model.load(tmp_path)


def test_a_statistics_store_gives_the_model_and_the_path_of_its_rows(patients, tmp_path):
    patients.loc[3, "a"] = np.nan
    patients.to_csv(table := tmp_path / "patients.csv", index=False)
    reading = {"response": "outcome", "adjust": "site", "missing": "mean"}
    pcdist.stats(table, output=(store := tmp_path / "patients.stats"), **reading)
    settings = {"method": "adaptive", "penalty": "ebic"}
    stored, direct = pcdist.fit(store, **settings), pcdist.fit(table, **settings, **reading)
    assert_allclose(stored.predict(table), direct.predict(table), equal_nan=False)
    expected = pcdist.path(table, criterion="ebic", **reading)
    assert_allclose(pcdist.path(store, criterion="ebic").ebic, expected.ebic)
    with pytest.raises(PcdistError, match="needs the rows"):
        pcdist.path(store)
