"""Workbooks, the files of statistical packages, and AnnData in HDF5."""

import anndata
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import sparse

import pcdist
from pcdist import PcdistError


def test_a_workbook_is_read_as_a_text_table_is(frame, ids, tmp_path, read):
    path, table = tmp_path / "study.xlsx", frame.assign(b=frame.b / 3)
    with pd.ExcelWriter(path) as book:
        pd.DataFrame().to_excel(book, sheet_name="Empty")
        table.set_index(pd.Index(ids, name="id")).to_excel(book, sheet_name="Data", startrow=2)
        book.sheets["Data"]["A1"], book.sheets["Data"]["A64"] = "A title", "Total"
        frame.assign(id=ids)[["id", "y"]][::-1].to_excel(book, sheet_name="Traits", index=False)
    found = read(path)
    np.testing.assert_allclose(found.x, table.drop(columns="y"), rtol=1e-15)
    assert "sheet 'Data'" in found.said and "'Total'" in found.said
    assert found.dataset.locate(0) == "data row 1 (line 4)"
    assert read(path, path, sheet="Data", y_sheet="Traits").side.y.equals(frame.y)
    with pytest.raises(PcdistError, match=r"no sheet 'Date'.*Data"):
        read(path, sheet="Date")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(PcdistError, match=r"study\.xlsx"):
        read(path)


@pytest.mark.parametrize(("ending", "kind"), [("dta", "dta"), ("sav", "sav"), ("xpt", "xport")])
def test_statistical_files_are_read_in_runs(ending, kind, frame, ids, tmp_path, read):
    path, frame = tmp_path / f"study.{ending}", frame.assign(b=frame.b.mask(frame.b > 1))
    getattr(pyreadstat, f"write_{kind}")(frame.assign(id=ids), path)
    for limit in (None, "60kB"):
        found = read(path, memory_limit=limit)
        np.testing.assert_allclose(pd.concat([found.side, found.x], axis=1), frame, rtol=1e-14)
    path.write_bytes(path.read_bytes()[:-1003])
    with pytest.raises(PcdistError, match=f"study.{ending}"):
        read(path)


@pytest.mark.parametrize("ending", ["sav", "dta"])
def test_value_labels_are_the_levels_where_every_value_has_one(frame, tmp_path, read, ending):
    labels = {
        "party": {1: "red", 2: "blue", 9: "no answer"},
        "age": {99: "refused"},
        "fate": {0: "healthy", 1: "dead"},
    }
    table = frame.assign(party=[1, 2, 9] * 20, age=[*range(59), 99], fate=[0, 1] * 30)
    path = tmp_path / f"s.{ending}"
    getattr(pyreadstat, f"write_{ending}")(table, path, variable_value_labels=labels)
    levels = read(path, factors=True)
    assert levels.dataset.codings == {
        "party": ("blue", "no answer", "red"),
        "fate": ("healthy", "dead"),
    }
    assert levels.x.party[:3].tolist() == [2, 0, 1] and levels.x.fate.tolist() == [0, 1] * 30
    assert levels.x.age.max() == 99 and "read as their codes: age" in levels.said
    assert read(path, na=9).x.party.isna().sum() == 20
    # A response, a column of --keep, and one that earlier rows had as numbers all stay codes.
    assert read(path, response="party").side.party.tolist() == table.party.tolist()
    for keywords in ({"keep": "party"}, {"codings": {}}):
        assert read(path, **keywords).x.party.tolist() == table.party.tolist()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("compression", [None, "gzip"])
def test_h5ad_stays_on_disk(form, compression, frame, ids, tmp_path, read):
    path, X = tmp_path / "cells.h5ad", frame.drop(columns="y")
    obs = pd.DataFrame({"y": frame.y.to_numpy(), "batch": pd.Categorical(["u", "v"] * 30)}, ids)
    cells = anndata.AnnData(form(X.to_numpy()), obs, pd.DataFrame(index=X.columns))
    cells.layers["twice"] = 2 * cells.X
    cells.write_h5ad(path, compression=compression)
    found = read(path, adjust="batch")
    found.equals(frame)
    assert found.dataset.x.paths == (str(path),) and found.side.batch.tolist() == [0, 1] * 30
    assert read(path, x="twice").x.equals(2 * X)
    backed = anndata.read_h5ad(path, backed="r")
    assert pcdist.select(backed).selected == pcdist.select(frame).selected
    backed.file.close()
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(PcdistError, match=r"cells\.h5ad"):
        read(path)
