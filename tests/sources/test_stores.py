"""Zarr stores, written by zarr-python, xarray, anndata and bio2zarr."""

import functools
import http.server
import pickle
import shutil
import sys
import threading

import anndata
import numcodecs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from scipy import sparse

from pcdist.errors import PcdistError
from pcdist.sources.arrays import sparse as sparse_sources
from pcdist.sources.base import limits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
formats = pytest.mark.parametrize("version", [2, 3])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.zarr"


def write_plain(path, frame, version=3, **layout):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    x = frame.drop(columns="y")
    group.create_array("X", data=x.to_numpy(), **{"chunks": (10, 3), **layout})
    group["X"].attrs["feature_names"] = list(x.columns)
    group.create_array("y", data=frame.y.to_numpy(), chunks=(20,))
    return group


@formats
def test_the_plain_layout(version, frame, path, read, monkeypatch):
    group = write_plain(path, frame, version)
    read(group).equals(frame)
    read(group["X"], group["y"]).equals(frame)
    read(path / "X", path / "y").equals(frame)
    monkeypatch.chdir(path.parent)
    found = read("study.zarr")
    assert not found.said and found.dataset.x.paths == (str(path / "X"),)
    del group["X"].attrs["feature_names"]
    assert read(path).names == ["x0", "x1", "x2", "x3", "x4"]
    group.create_array("feature_names", shape=(5,), dtype=str)[:] = np.array(list("abcde"))
    read(path).equals(frame)


def test_other_arrays_by_path(frame, path, read):
    group = write_plain(path, frame)
    group.create_array("raw/counts", data=frame[["a", "b"]].to_numpy())
    group.create_array("traits/all", data=frame[["c", "d"]].to_numpy())
    group["traits/all"].attrs["feature_names"] = ["height", "age"]
    found = read(path, "traits/all", x="raw/counts", response="height", adjust="age")
    np.testing.assert_array_equal(np.c_[found.x, found.side], frame[list("abcd")])
    assert read(path, "traits/all").dataset.responses == ("height", "age")


@pytest.mark.parametrize("whole_folder", [False, True])
def test_zipped(whole_folder, frame, path, read):
    write_plain(path, frame)
    inside = (path.parent, path.name) if whole_folder else (path,)
    found = read(shutil.make_archive(str(path), "zip", *inside))
    found.equals(frame)
    copy = pickle.loads(pickle.dumps(found.dataset.x))
    assert copy.portable and not found.said
    np.testing.assert_array_equal(copy.read(slice(0, 60), np.arange(5)), found.x)


def test_bad_stores(frame, path, read):
    with pytest.raises(PcdistError, match="does not exist"):
        read(path)
    assert not path.exists()
    group = write_plain(path, frame)
    with pytest.raises(PcdistError, match=r"no array 'Z'.*It has: X, y"):
        read(path, x="Z")
    with pytest.raises(PcdistError, match=r"no array 'z'.*It has: X, y"):
        read(path, "z")
    group["y"].resize((59,))
    with pytest.raises(PcdistError, match=r"60 rows and .*y has 59"):
        read(path)
    group["X"].attrs["feature_names"] = ["a"]
    with pytest.raises(PcdistError, match="1 names, for 5 columns"):
        read(path)
    group.attrs["pcdist_statistics"] = 1
    with pytest.raises(PcdistError, match="statistics store"):
        read(path)
    (path / "zarr.json").write_text("{")
    with pytest.raises(PcdistError, match="metadata is damaged"):
        read(path)


def test_a_damaged_chunk_is_named(frame, path, read):
    write_plain(path, frame)
    (path / "X/c/2/1").write_bytes(b"junk")
    with pytest.raises(PcdistError, match=r"chunk c/2/1 \(rows 20 to 29\)"):
        read(path)


def test_stale_consolidated_metadata_is_not_used(frame, path, read):
    group = write_plain(path, frame[:40])
    zarr.consolidate_metadata(path)
    group["X"].append(frame.drop(columns="y").to_numpy()[40:])
    group["y"].append(frame.y.to_numpy()[40:])
    read(path).equals(frame)
    read(zarr.open_group(path, mode="r")).equals(frame)


@pytest.mark.parametrize("name", ["X", "y", "feature_names"])
@pytest.mark.parametrize("step", ["filters", "compressors"])
def test_pickled_arrays_are_never_decoded(step, name, frame, path, read, monkeypatch):
    group = write_plain(path, frame, 2)
    del group["X"].attrs["feature_names"]
    values = group[name][:] if name in group else np.arange(5)
    group.create_array(name, data=values, overwrite=True, **{step: [numcodecs.Pickle()]})
    monkeypatch.setattr(numcodecs.Pickle, "decode", lambda *_: pytest.fail("unpickled"))
    with pytest.raises(PcdistError, match="pickle codec"):
        read(path)


def test_chunks_past_the_limit_are_refused_at_once(path, read):
    group = zarr.open_group(path, mode="w")
    group.create_array("X", shape=(10**6, 10**4), chunks=(10**6, 10**4), dtype="f8")
    with pytest.raises(PcdistError, match=r"decodes to 74\.5GiB, and the limit is 4GiB"):
        read(path)
    group.create_array("X", shape=(10, limits.MAX_COLUMNS + 1), dtype="f8", overwrite=True)
    with pytest.raises(PcdistError, match="the limit is 50,000,000"):
        read(path)
    group.create_array("X", shape=(10, 10**7), dtype="f8", overwrite=True)
    with pytest.raises(PcdistError, match="needs --memory-limit"):
        read(path, memory_limit="512MiB")


@formats
def test_absent_chunks_are_counted_with_their_rows(version, frame, path, read):
    write_plain(path, frame, version)
    for key in ("X/1.0", "X/2.1", "X/5.1") if version == 2 else ("X/c/1/0", "X/c/2/1", "X/c/5/1"):
        (path / key).unlink()
    data = read(path).dataset
    assert "3 of the 12 chunks" in data.warnings[0] and "10 to 29, 50 to 59" in data.warnings[0]
    assert data.absent_rows == ((10, 30), (50, 60))
    assert data.rows(20, 55).absent_rows == ((0, 10), (30, 35))


@pytest.mark.parametrize("index_location", ["start", "end"])
def test_absent_chunks_within_shards(index_location, frame, path, read):
    shards = {"shape": (40, 6), "index_location": index_location}
    group = write_plain(path, frame, shards=shards)
    assert not read(path).said
    group["X"][20:30, :3] = 0
    assert read(path).dataset.absent_rows == ((20, 30),)
    (path / "X/c/1/0").unlink()
    assert "5 of the 12 chunks" in read(path).said


def dataset(frame, ids):
    x = frame.drop(columns="y")
    variables = {"level": (("probe", "mouse"), x.to_numpy().T), "y": ("mouse", frame.y)}
    return xr.Dataset(variables, {"probe": list(x.columns), "mouse": ids})


@formats
def test_xarray_in_either_axis_order(version, frame, ids, path, read):
    data = dataset(frame, ids)
    for turned in (data, data.transpose("mouse", "probe")):
        turned.chunk(mouse=25).to_zarr(path, mode="w", zarr_format=version)
        for given in (path, turned, turned.chunk(probe=2), xr.open_zarr(path, chunks=None)):
            found = read(given)
            found.equals(frame)
            assert not found.said
        read(turned.level, turned.y[::-1]).equals(frame)
        read(turned.level, frame.y.to_numpy()).equals(frame)


@formats
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 0.001, "add_offset": 1.0, "_FillValue": -32768},
        {"_FillValue": -9999.0},
        {"dtype": "float32", "_FillValue": 1e20},
        {"missing_value": -9.0, "_FillValue": None},
    ],
)
def test_packed_and_masked_values(encoding, version, frame, ids, path, read):
    frame.loc[4, "b"] = frame.loc[9, "y"] = np.nan
    both = dict.fromkeys(("level", "y"), encoding)
    dataset(frame, ids).to_zarr(path, zarr_format=version, encoding=both)
    found, decoded = read(path), xr.open_zarr(path)
    np.testing.assert_array_equal(found.x, decoded.level.T)
    np.testing.assert_allclose(np.c_[found.side, found.x], frame, atol=6e-4)
    assert pickle.loads(pickle.dumps(found.dataset.x)).shape == (60, 5)


def test_several_variables(frame, ids, path, read):
    grid = np.arange(360.0).reshape(2, 60, 3)
    data = dataset(frame, ids).assign(
        age=("mouse", np.arange(60)),
        sex=("mouse", ["F", "M"] * 30),
        born=("mouse", pd.date_range("2024", periods=60)),
        scan=(("row", "mouse", "col"), grid),
        cost=("probe", np.ones(5)),
    )
    data.to_zarr(path, encoding={"scan": {"chunks": (1, 25, 2)}})
    for given in (path, data):
        found = read(given)
        scans = [f"scan:{i}:{j}" for i in range(2) for j in range(3)]
        assert set(found.names) == {"age", "sex", *(f"level:{n}" for n in "abcde"), *scans}
        np.testing.assert_array_equal(found.x["scan:1:2"], grid[1, :, 2])
        assert found.x.sex[:2].tolist() == [0, 1]
        assert "dates: born" in found.said and "cost" in found.said
        chosen = read(given, x="level", adjust="sex,age")
        chosen.equals(frame)
        assert chosen.dataset.covariates == ("sex", "age")


def test_times_identify_samples(frame, path, read):
    times = pd.date_range("2024", periods=60, freq="6h")
    data = dataset(frame, times)
    data.drop_vars("y").to_zarr(path)
    read(path, frame.y.set_axis(times)[::-1]).equals(frame)
    read(data.level, data[["y"]].isel(mouse=slice(None, None, -1))).equals(frame)


def test_an_unclear_sample_dimension_needs_the_flag(frame, ids, path, read):
    dataset(frame, ids).drop_vars("y").to_zarr(path)
    with pytest.raises(PcdistError, match=r"mouse, probe.*--sample-id"):
        read(path, response="a")
    read(path, response="a", sample_id="mouse").equals(frame.drop(columns="y"), "a")


def cells(frame, ids, form):
    x = frame.drop(columns="y")
    obs = pd.DataFrame({"y": frame.y.to_numpy(), "batch": pd.Categorical(list("012") * 20)}, ids)
    obs["age"] = pd.array([None, *range(59)], "Int64")
    data = anndata.AnnData(form(x.to_numpy()), obs, pd.DataFrame(index=x.columns))
    data.layers["doubled"] = data.X * 2
    data.raw = data
    return data


@formats
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_anndata(form, version, frame, ids, path, read, monkeypatch):
    monkeypatch.setattr(sparse_sources, "_BAND", 40)
    frame.iloc[:, 1:] = frame.iloc[:, 1:].clip(0)
    data = cells(frame, ids, form)
    if hasattr(anndata.settings, "zarr_write_format"):
        with anndata.settings.override(zarr_write_format=version):
            data.write_zarr(path)
    else:  # From 0.14 the format is that of the group.
        anndata.io.write_elem(zarr.create_group(path, zarr_format=version), "/", data)
    for given in (path, data, data[:, :]):
        found = read(given, adjust="batch,age")
        found.equals(frame)
        assert found.dataset.x.sparse == (form is not np.array)
        assert list(found.side.columns) == ["y", "batch=1", "batch=2", "age"]
        assert np.isnan(found.side.age[0]) and found.side.age[5] == 4
        read(given, response="b", x="raw").equals(frame.drop(columns="y"), "b")
        np.testing.assert_array_equal(read(given, x="doubled").x, 2 * found.x)
    read(path, "obs/y").equals(frame)
    read(path, frame.y.set_axis(ids)[::-1]).equals(frame)
    assert len(pickle.dumps(read(path).dataset.x)) < 20_000


def test_bad_anndata(frame, ids, path, read, monkeypatch):
    cells(frame, ids, sparse.csr_matrix).write_zarr(path)
    with pytest.raises(PcdistError, match="Did you mean 'layers/doubled'"):
        read(path, x="layers/double")
    with pytest.raises(PcdistError, match=r"no obs column or gene 'ages'.*'age'"):
        read(path, response="ages")
    zarr.open_array(path / "X/indices")[7] = 99
    with pytest.raises(PcdistError, match="indices outside its shape"):
        read(path)
    monkeypatch.setitem(sys.modules, "anndata.io", None)
    with pytest.raises(PcdistError, match=r"pip install '\.\[anndata\]'"):
        read(path)


def test_an_absent_chunk_of_sparse_values_is_placed_in_its_rows(frame, ids, path, read):
    data = cells(frame, ids, sparse.csr_matrix)
    data.write_zarr(path)
    group = zarr.open_group(path, use_consolidated=False)
    group["X"].create_array("data", data=data.X.data, chunks=(50,), overwrite=True)
    group["X/data"][50:100] = 0
    assert read(path).dataset.absent_rows == ((10, 20),)


def test_vcf_dosages(saved, path, read):
    from bio2zarr import vcf

    header = (
        "##fileformat=VCFv4.2\n##contig=<ID=1>\n##contig=<ID=X>\n"
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
        '##FORMAT=<ID=DS,Number=1,Type=Float,Description="">\n'
    )
    records = [
        "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT p q r s",
        "1 10 rs1 A C . . . GT:DS 0/0:0.25 0/1:1 1|1:2 ./.:.",
        "1 20 . A C,G . . . GT:DS 0/2:1 1/2:2 2/2:2 ./1:1",
        "1 20 . A T . . . GT:DS 0/0:0 0/0:0 0/1:1 0/0:0",
        "X 5 . G T . . . GT:DS 1:1 0:0 0/1:1 .:.",
    ]
    calls = [
        saved(header + "\n".join([records[0], *own, ""]).replace(" ", "\t"), f"{own[0][0]}.vcf")
        for own in (records[1:4], records[4:])
    ]
    vcf.convert(calls, path, variants_chunk_size=3, samples_chunk_size=3, worker_processes=0)
    heights = saved("IID height\ns 4\nr 3\nq 2\np 1\n", "pheno.txt")
    found = read(path, heights)
    assert found.names == ["1:10", "1:20:A:C/G", "1:20:A:T", "X:5"]
    expected = [[0, 1, 2, np.nan], [1, 2, 2, np.nan], [0, 0, 1, 0], [2, 0, 1, np.nan]]
    np.testing.assert_array_equal(found.x.T, expected)
    assert found.side.height.tolist() == [1, 2, 3, 4] and "lower ploidy" in found.said
    np.testing.assert_array_equal(read(path, heights, x="call_DS").x["1:10"], [0.25, 1, 2, np.nan])


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    """Uploads the test's folder to an S3 mock on loopback, and gives the storage options."""
    import s3fs
    from moto.server import ThreadedMotoServer

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"key": "dummy", "secret": "dummy", "endpoint_url": url}
    options["client_kwargs"] = {"region_name": "eu-west-1"}

    def upload():
        system = s3fs.S3FileSystem(**options)
        system.mkdir("lab")
        for file in filter(lambda file: file.is_file(), tmp_path.rglob("*")):
            system.pipe(f"lab/{file.relative_to(tmp_path).as_posix()}", file.read_bytes())
        return options

    yield upload
    server.stop()


def write_each_kind(frame, path):
    write_plain(path, frame, chunks=(30, 5), shards=(60, 5))
    shutil.make_archive(str(path), "zip", path)
    frame.to_csv(path.parent / "table.csv.gz", index=False)
    frame.to_parquet(path.parent / "table.parquet")
    return ["study.zarr", "study.zarr.zip", "table.csv.gz", "table.parquet"]


def test_s3(frame, path, bucket, read, tmp_path):
    names = write_each_kind(frame, path)
    (tmp_path / "parts").mkdir()
    frame[:30].to_parquet(tmp_path / "parts/1.parquet")
    frame[30:].to_parquet(tmp_path / "parts/2.parquet")
    np.save(tmp_path / "y.npy", frame.y)
    options = bucket()
    for name in (*names, "parts", "parts/*.parquet"):
        found = read(f"s3://lab/{name}", storage_options=options)
        found.equals(frame)
        copy = pickle.loads(pickle.dumps(found.dataset.x))
        assert not found.said and copy.fingerprint() == found.dataset.x.fingerprint()
        np.testing.assert_array_equal(copy.read(slice(0, 60), np.arange(5)), found.x)
    read("s3://lab/study.zarr/X", "s3://lab/y.npy", storage_options=options).equals(frame)
    with pytest.raises(PcdistError, match=r"s3://lab/typo\.zarr does not exist"):
        read("s3://lab/typo.zarr", storage_options=options)


def test_a_plain_web_server(frame, path, read, tmp_path):
    write_plain(path, frame)
    frame.to_csv(tmp_path / "table.csv", index=False)

    class Handler(http.server.SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(404)

        def log_message(self, *args):
            pass

    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            found = read(f"{url}/table.csv?signature=secret")
            found.equals(frame)
            assert "secret" not in found.dataset.label
            found = read(f"{url}/study.zarr")
            found.equals(frame)
            assert "cannot be listed" in found.said and found.dataset.x.fingerprint()
        finally:
            server.shutdown()
