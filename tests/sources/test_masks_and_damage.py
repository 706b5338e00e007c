"""Declared missing values in arrays, and Blosc chunks that are cut short."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from pcdist import PcdistError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
X = np.arange(120.0).reshape(30, 4) % 17
HOLED = np.where(X == 3, np.nan, X)
Y = np.arange(30.0)


@pytest.mark.parametrize("form", ["zarr", "xarray", "xarray store"])
@pytest.mark.parametrize(
    "attrs", [{"_FillValue": -5}, {"missing_value": -5}, {"valid_range": [0, 20]}]
)
def test_attributes_declare_missing_values(form, attrs, tmp_path, read):
    stored = np.where(X == 3, -5, X).astype("i2")
    data = xr.Dataset({"X": (("sample", "column"), stored, attrs), "y": ("sample", Y)})
    if form == "zarr":
        data = zarr.open_group(tmp_path / "s", mode="w")
        data.create_array("X", data=stored, attributes=attrs)
        data.create_array("y", data=Y)
    elif form == "xarray store":
        data.to_zarr(tmp_path / "s")
        data = tmp_path / "s"
    found = read(data)
    np.testing.assert_array_equal(found.x, HOLED)
    assert "--not-na" in found.said or form == "xarray store"  # There it is no guess.
    np.testing.assert_array_equal(read(data, not_na="-5,valid_range").x, stored)


def test_not_a_time_is_missing(tmp_path, read):
    waits = pd.to_timedelta(np.where(Y == 4, np.nan, Y), unit="D")
    xr.Dataset({"X": (("sample", "column"), X), "y": ("sample", waits)}).to_zarr(tmp_path / "s")
    assert read(tmp_path / "s").side.y.isna().tolist() == (Y == 4).tolist()


@pytest.mark.parametrize("route", ["local", "zip", "http", "cube", "response"])
def test_a_blosc_chunk_that_is_cut_short_is_refused(route, tmp_path, served, read):
    path, values = tmp_path / "s.zarr", np.random.default_rng(0).random((300, 4, 2))
    dims = ("sample", "column", "depth")
    arrays = {"X": (dims, values) if route == "cube" else (dims[:2], values[..., 0])}
    data = xr.Dataset({**arrays, "y": ("sample", values[:, 0, 1])})
    data.to_zarr(path, encoding={name: {"compressors": [BloscCodec()]} for name in "Xy"})
    assert len(read(path).x) == 300
    (chunk,) = filter(lambda file: file.is_file(), (path / "Xy"[route == "response"]).rglob("0"))
    chunk.write_bytes(chunk.read_bytes()[:-40])
    given = {"zip": shutil.make_archive(str(path), "zip", path), "http": f"{served}/s.zarr"}
    with pytest.raises(PcdistError, match="Cannot read"):
        read(given.get(route, path))
