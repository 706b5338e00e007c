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


def test_value_labels_are_named(frame, tmp_path, read):
    labels = {"party": {1: "red", 2: "blue", 9: "no answer"}}
    table = frame.assign(party=[1, 2, 9] * 20)
    pyreadstat.write_sav(table, tmp_path / "s.sav", variable_value_labels=labels)
    found = read(tmp_path / "s.sav", na=9)
    assert "read as their codes: party" in found.said and found.x.party.isna().sum() == 20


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
