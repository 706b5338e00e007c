"""Objects in memory, `.npy` files and Parquet."""

import decimal
import gc
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from scipy import sparse

from pcdist.errors import PcdistError
from pcdist.sources.arrays import raw, sparse as sparse_sources
from pcdist.sources.frames import parquet

MATRICES = {
    "numpy": np.array,
    "fortran": np.asfortranarray,
    "big-endian": lambda x: x.astype(">f8"),
    "lists": lambda x: x.tolist(),
    "objects": lambda x: x.astype(object),
    "dask": lambda x: da.from_array(x, chunks=(16, 2)),
    "zarr": lambda x: zarr.array(x, chunks=(16, 2)),
    "csr": sparse.csr_array,
    "csc": sparse.csc_matrix,
    "coo": sparse.coo_array,
    "unnamed frame": pd.DataFrame,
}
FRAMES = {
    "pandas": lambda f: f,
    "nullable": lambda f: f.convert_dtypes(),
    "arrow-backed": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "strings": lambda f: f.astype(str),
    "records": lambda f: f.to_records(index=False),
    "dict": lambda f: f.to_dict("list"),
    "polars": pl.from_pandas,
    "arrow": pa.table,
    "dask": lambda f: dd.from_pandas(f, npartitions=3),
}


@pytest.fixture
def x(frame):
    return frame.drop(columns="y").to_numpy().clip(0).copy()


@pytest.fixture
def mixed(frame, ids):
    """A frame with many types, and what it should read as."""
    frame.loc[2, "b"] = np.nan
    expected = frame.assign(count=range(60), flag=[1, 0] * 30, sex=[1, 0, 0] * 20)
    table = expected.assign(flag=[True, False] * 30, sex=["M", "F", "F"] * 20)
    table.insert(2, "name", ids)
    table.insert(4, "when", pd.date_range("2024", periods=60))
    return table, expected


@pytest.mark.parametrize("make", MATRICES.values(), ids=MATRICES)
def test_matrices(make, x, frame, read, monkeypatch):
    monkeypatch.setattr(sparse_sources, "_BAND", 20)
    found = read(make(x), frame.y.to_numpy(), adjust="x1")
    assert found.names == ["x0", "x2", "x3", "x4"] and not found.said
    np.testing.assert_array_equal(found.x, np.delete(x, 1, axis=1))
    np.testing.assert_array_equal(found.side, np.c_[frame.y, x[:, 1]])


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_frames(make, mixed, read):
    found = read(make(mixed[0]))
    found.equals(mixed[1])
    assert "text: name" in found.said and "dates: when" in found.said


@pytest.mark.parametrize(
    "make", [list, pd.Series, pl.Series, pa.array, da.from_array, zarr.array, lambda y: y[:, None]]
)
def test_forms_of_the_response(make, x, frame, read):
    np.testing.assert_array_equal(read(x, make(frame.y.to_numpy())).side.y, frame.y)


def test_responses_of_labels_and_several(x, read):
    for make in (list, np.array, pd.Categorical):
        assert read(x, make(["well", "ill"] * 30)).side.y[:2].tolist() == [1, 0]
    assert read(x, x[:, :2]).dataset.responses == ("y0", "y1")


def test_unnamed_columns_can_be_given_by_position(x, read):
    found = read(pd.DataFrame(x), response=4, ignore=[0, 1])
    assert found.dataset.responses == ("x4",) and found.names == ["x2", "x3"] and not found.said


def test_categories_that_are_numbers_are_labels(frame, read):
    side = read(frame.assign(batch=pd.Categorical([1, 2, 3] * 20)), adjust="batch").side
    assert list(side.columns) == ["y", "batch=2", "batch=3"]


def test_masked_values_are_missing(x, frame, read):
    np.testing.assert_array_equal(read(np.ma.masked_equal(x, 0), frame.y).x.isna(), x == 0)


def test_arrays_and_frames_are_not_copied(x, frame, read):
    table = pd.DataFrame(x, columns=list("yabcd"), copy=False)
    for data, y in ((x, frame.y), (table, None)):
        block = read(data, y).dataset.x.read(slice(0, 60), np.arange(4))
        assert np.shares_memory(block, x)


def test_sparse_duplicates_are_summed_and_the_input_is_left_alone(read):
    matrix = sparse.csr_array(([1.0, 2, 4, 5], [1, 1, 0, 1], [0, 3, 4]), shape=(2, 2))
    source = read(matrix, [1, 2]).dataset.x
    assert source.sparse and source.read(slice(0, 2), np.arange(2)).data.tolist() == [4, 3, 5]
    assert matrix.data.tolist() == [1, 2, 4, 5]


@pytest.mark.parametrize(
    ("data", "y", "message"),
    [
        (np.ones((5, 3)), np.ones(4), "5 rows and y has 4"),
        (np.ones((5, 3)), np.ones(3), "transpose X"),
        (np.ones((5, 3)), None, "no column 'y'"),
        (np.ones((0, 3)), np.ones(0), "no rows"),
        (np.ones((5, 0)), np.ones(5), "no columns"),
        (np.ones((5, 3, 2)), np.ones(5), r"shape \(5, 3, 2\)"),
        (np.ones((5, 3), complex), np.ones(5), "real numbers"),
        ([[1, 2], [3]], [1, 2], "not a table"),
        (["a.csv", "b.csv"], None, "a.csv does not exist"),
        (np.ones((5, 3)), np.ones((5, 0)), "y has no columns"),
        (None, None, "NoneType"),
        (np.ones((3, 2)), [1, 2, "three"], "row 2 .*'three'"),
    ],
)
def test_bad_objects(data, y, message, read):
    with pytest.raises(PcdistError, match=message):
        read(data, y)


@pytest.mark.parametrize("buffer", [16, 256, 2**20])
@pytest.mark.parametrize("form", ["numpy", "fortran", "big-endian"])
def test_npy(form, buffer, x, frame, read, tmp_path, monkeypatch):
    monkeypatch.setattr(raw, "BUFFER", buffer)
    np.save(tmp_path / "x.npy", MATRICES[form](x))
    np.save(tmp_path / "y.npy", frame.y)
    found = read(tmp_path / "x.npy", tmp_path / "y.npy")
    np.testing.assert_array_equal(found.x, x)
    assert found.side.y.equals(frame.y) and not found.said
    assert len(pickle.dumps(found.dataset.x)) < 2000


def test_a_glob_of_npy_files(x, frame, read, tmp_path):
    np.save(tmp_path / "1.npy", x[:25])
    np.save(tmp_path / "2.npy", x[25:])
    np.testing.assert_array_equal(read(tmp_path / "*.npy", frame.y).x, x)


def test_bad_npy_files(x, read, tmp_path):
    np.save(path := tmp_path / "x.npy", x.astype(object))
    with pytest.raises(PcdistError, match="never loads"):
        read(path, response="x0")
    np.save(path, x)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(PcdistError, match="cut short"):
        read(path, response="x0")


def test_parquet_from_each_writer(mixed, read, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_AT_ONCE", 400)
    (table, expected), path = mixed, tmp_path / "data.parquet"
    for write in (
        lambda: table.set_index("name").to_parquet(path),
        lambda: table.set_axis(np.arange(60) ** 2).to_parquet(path),
        lambda: pl.from_pandas(table).write_parquet(path),
        lambda: pq.write_table(pa.table(table), path, row_group_size=25),
    ):
        write()
        read(path).equals(expected)
    source = read(path, ignore="sex").dataset.x
    assert source.portable and source.paths == (str(path),)
    copy = pickle.loads(pickle.dumps(source))
    np.testing.assert_array_equal(copy.read(slice(20, 30), np.arange(1))[:, 0], table.a[20:30])


def test_row_groups_too_large_for_the_memory_are_unpacked(read, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_AT_ONCE", 2**15)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(4000, 12))).add_prefix("c")
    table.to_parquet(tmp_path / "data.parquet")
    found = read(tmp_path / "data.parquet", response="c3", memory_limit="2MB")
    found.equals(table, "c3")
    assert found.dataset.x.paths[0].endswith("spool")


def test_footers_go_without_the_garbage_collector(frame, read, tmp_path):
    """The command collects seldom, so a cycle for each file would fill the memory."""
    for number in range(30):
        frame[2 * number : 2 * number + 2].to_parquet(tmp_path / f"{number}.parquet")
    gc.collect()
    gc.disable()
    try:
        read(tmp_path).equals(frame)
        assert sum(type(each) is pq.FileMetaData for each in gc.get_objects()) < 15
    finally:
        gc.enable()


def test_a_partitioned_folder(frame, read, tmp_path):
    table = frame.assign(year=[2023] * 30 + [2024] * 30, arm=["drug"] * 40 + ["placebo"] * 20)
    table.to_parquet(tmp_path / "data", partition_cols=["year", "arm"])
    (tmp_path / "data" / "_SUCCESS").touch()
    read(tmp_path / "data").equals(table.assign(arm=table.arm == "placebo"))


def test_files_may_differ_in_the_type_of_a_column(read, tmp_path):
    columns = [[1, 2], [None, None], [decimal.Decimal("0.1"), decimal.Decimal("1.7")]]
    for number, column in enumerate(columns):
        pq.write_table(pa.table({"a": column, "y": [1.0, 2.0]}), tmp_path / f"{number}.parquet")
    np.testing.assert_array_equal(
        read(tmp_path / "*.parquet").x.a, [1, 2, np.nan, np.nan, 0.1, 1.7]
    )
    (tmp_path / "1.parquet").write_bytes(b"PAR1 and no more")
    with pytest.raises(PcdistError, match=r"1\.parquet.*cut short"):
        read(tmp_path)
