"""From files to a selection, through `select` and `convert`."""

import csv
import json
from itertools import combinations
from statistics import NormalDist

import anndata
import click
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from scipy import sparse

import pcdist
from pcdist.api import convert as converting
from pcdist.api.convert import convert
from pcdist.cli.flags import flags
from pcdist.cli.main import cli
from pcdist.cli.reading import READING
from pcdist.errors import PcdistError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def run(*arguments, status=0):
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def selection(*arguments):
    return json.loads(run("select", *arguments, "--json").stdout)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Genotypes in every format, each written by its own library, and a table of phenotypes."""
    from bio2zarr import vcf

    folder, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(3)
    ids = pd.Index([f"s{i}" for i in range(150)], name="sample_id")
    x = pd.DataFrame(rng.binomial(2, 0.3, (150, 12)), ids, [f"1:{j + 1}" for j in range(12)])
    age = x["1:5"] + rng.normal(size=150)
    height = x["1:2"] - x["1:9"] + age + 0.5 * rng.normal(size=150)
    phenotypes = pd.DataFrame({"height": height, "age": age})
    phenotypes[::-1].to_csv(folder / "pheno.tsv", sep="\t")

    x.to_csv(folder / "x.csv.gz")
    x.astype(float).to_csv(folder / "semicolons.csv", sep=";", decimal=",")
    x.to_parquet(folder / "x.parquet")
    xr.DataArray(x, dims=["sample_id", "snp"]).T.to_dataset(name="g").to_zarr(folder / "xarray")
    for form in ("csr", "csc"):
        data = anndata.AnnData(x.astype("f4"))
        data.X = sparse.coo_matrix(data.X).asformat(form)
        data.write_zarr(folder / form)
    lines = [
        "##fileformat=VCFv4.2\n##contig=<ID=1>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *ids]),
    ]
    for position, name in enumerate(x, 1):
        calls = x[name].map({0: "0/0", 1: "0/1", 2: "1/1"})
        lines.append("\t".join([f"1\t{position}\t.\tA\tC\t.\t.\t.\tGT", *calls]))
    (folder / "x.vcf").write_text("\n".join(lines) + "\n")
    vcf.convert([folder / "x.vcf"], folder / "vcz", worker_processes=0)
    return folder, x, phenotypes


def reference(x, y, covariates, alpha=0.05):
    """PC-simple by least squares, where each covariate costs a degree of freedom."""

    def rejects(name, given):
        basis = np.c_[np.ones(len(y)), covariates, x[list(given)]]
        pair = np.c_[x[name], y]
        r = np.corrcoef((pair - basis @ np.linalg.lstsq(basis, pair)[0]).T)[0, 1]
        z = np.sqrt(len(y) - (basis.shape[1] - 1) - 3) * abs(np.arctanh(r))
        smallest[name] = min(smallest.get(name, np.inf), z)
        return z > NormalDist().inv_cdf(1 - alpha / 2)

    active, order, smallest = list(x), 0, {}
    while len(active) > order:
        others = {name: [other for other in active if other != name] for name in active}
        active = [j for j in active if all(rejects(j, s) for s in combinations(others[j], order))]
        order += 1
    return {name: smallest[name] for name in active}


FILES = ["x.csv.gz", "semicolons.csv", "x.parquet", "xarray", "csr", "csc", "vcz"]


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_one_selection(name, study, tmp_path):
    folder, x, phenotypes = study
    flags = ["--y", folder / "pheno.tsv", "--response", "height"]
    plain = list(reference(x, phenotypes.height, phenotypes[[]]))
    adjusted = list(reference(x, phenotypes.height, phenotypes.age))
    assert "1:5" in plain and "1:5" not in adjusted
    assert selection(folder / name, *flags)["selected"] == plain
    assert selection(folder / name, *flags, "--adjust", "age")["selected"] == adjusted
    run("convert", folder / name, "-o", tmp_path / "bare")
    assert selection(tmp_path / "bare", *flags)["selected"] == plain


def test_adjusting_equals_regressing_out(frame):
    site = pd.Series(list("pqr") * 20)
    frame["y"] += 3 * (site == "q") + frame.e
    covariates = np.c_[frame.e, site == "q", site == "r"]
    expected = reference(frame[list("abcd")], frame.y, covariates)
    result = pcdist.select(frame.assign(site=site), adjust=["e", "site"], search="enumerate")
    assert list(result.selected) == list(expected)
    statistics = result.to_frame().statistic[list(expected)]
    np.testing.assert_allclose(statistics, list(expected.values()), rtol=1e-9)


def test_missing_values(frame, saved):
    frame.loc[:1, "y"] = frame.loc[5:7, "a"] = np.nan
    path = saved(frame.to_csv(index=False, na_rep="NA"))
    assert selection(path)["n"] == 55 and selection(path, "--missing", "mean")["n"] == 58
    assert "line 7" in run("select", path, "--missing", "error", status=2).stderr


def test_odd_names_stay_text(frame, saved, tmp_path):
    path = saved(frame.rename(columns={"a": "=1+1", "c": "[bold]\x1b[2J"}).to_csv(index=False))
    shown = run("select", path, "--out", tmp_path / "out").output
    assert "[bold]" in shown and "=1+1" in shown and "\x1b" not in shown
    files = list((tmp_path / "out").glob("*.csv"))
    cells = [c for file in files for row in csv.reader(file.read_text().splitlines()) for c in row]
    assert "'=1+1" in cells and not any(cell.startswith("=") for cell in cells)


def test_a_command_gets_only_the_flags_that_were_given():
    @click.command()
    @flags(READING)
    def command(**reading):
        click.echo(json.dumps(reading))

    given = "--response a,b --response c --header-line 0 --y p.tsv --storage-option anon=true"
    more = ["--storage-option", "key=12", "--storage-option", 'client_kwargs={"a": 1}']
    assert json.loads(CliRunner().invoke(command, [*given.split(), *more]).output) == {
        "response": ["a,b", "c"],
        "y": "p.tsv",
        "header_line": 0,
        "storage_options": {"anon": True, "key": "12", "client_kwargs": {"a": 1}},
    }
    assert CliRunner().invoke(command, ["--storage-option", "anon"]).exit_code == 2


def test_convert_keeps_values_names_and_roles(frame, ids, read, tmp_path, monkeypatch):
    monkeypatch.setattr(converting, "_CHUNK_BYTES", 1000)
    monkeypatch.setattr(converting, "_WHOLE_ROWS", 2)
    frame.loc[3, "b"], frame["d"] = np.nan, np.nan
    frame.loc[0, "d"] = 1
    table = frame.rename(columns={"y": "height"}).assign(id=ids, site=list("pqr") * 20)
    done = convert(table, tmp_path / "out", response="height", adjust="site")
    assert done.shape == (60, 5) and done.chunks == (60, 2)
    found = read(done.path, adjust="site")
    found.equals(table.drop(columns=["id", "site"]), "height")
    assert found.dataset.covariates == ("site=q", "site=r") and not found.said
    assert "not held fixed" in read(done.path).said
    assert zarr.open_group(done.path, mode="r")["sample_id"][:].tolist() == ids


def test_convert_keeps_small_types_and_stores_every_chunk(read, tmp_path):
    convert(np.zeros((9, 4), np.int8), tmp_path / "out", np.ones((9, 2)))
    assert zarr.open_group(tmp_path / "out", mode="r")["X"].dtype == np.int8
    found = read(tmp_path / "out")
    assert found.dataset.responses == ("y0", "y1") and not found.said


def test_convert_replaces_only_a_store_and_only_when_asked(frame, saved, read, tmp_path):
    path, out = saved(frame.to_csv(index=False)), tmp_path / "out"
    assert "60 rows and 5 columns" in run("convert", path, "-o", out).stdout
    assert "--overwrite" in run("convert", path, "-o", out, status=2).stderr
    assert "not replaced" in run("convert", out, "-o", path, "--overwrite", status=2).stderr
    run("convert", out, "-o", out, "--overwrite", "--ignore", "e")
    read(out).equals(frame.drop(columns="e"))
    assert {file.name for file in tmp_path.iterdir()} == {"out", "table.csv"}


def test_a_failed_conversion_leaves_what_was_there(frame, read, tmp_path, monkeypatch):
    convert(frame, tmp_path / "out")

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(converting, "_write_text", full)
    with pytest.raises(PcdistError, match="No space left"):
        convert(frame[:9], tmp_path / "out", overwrite=True)
    assert [file.name for file in tmp_path.iterdir()] == ["out"]
    read(tmp_path / "out").equals(frame)
