"""Ordinary tables and genotypes that are easily misread, each with its right value."""

import gzip

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr

import pcdist
from pcdist import PcdistError
from tests.plink_kit import cohort, write_bed, write_vcz


@pytest.fixture
def inputs(shared):
    return shared / "inputs/misread"


@pytest.mark.parametrize(
    ("data", "beside", "options", "n", "selected"),
    [
        ("cohorts/first.bed", {"covariates": "cohorts/only-text.txt"}, {}, 400, ["v2", "v5"]),
        ("cohorts/first.bed", {"covariates": "cohorts/none.txt"}, {}, 265, ["v2", "v5"]),
        ("cohorts/negative-position.bed", {}, {}, 400, ["v5"]),
        ("delta", {}, {}, 300, ["b"]),
        ("anndata-0.7.h5ad", {}, {"adjust": "batch"}, 300, ["g1"]),
        ("ids-last.csv", {"y": "ids-last-response.csv"}, {}, 300, ["a", "b"]),
    ],
)
def test_the_shared_cases(inputs, data, beside, options, n, selected):
    paths = {key: inputs / path for key, path in beside.items()}
    result = pcdist.select(inputs / data, refine=True, **paths, **options)
    assert (result.n, result.selected) == (n, selected)


def test_variants_on_x_do_not_stand_for_sex(inputs, tmp_path):
    from bio2zarr import vcf

    (tmp_path / "x.vcf").write_bytes(gzip.decompress((inputs / "haploid-x/x.vcf.gz").read_bytes()))
    vcf.convert([tmp_path / "x.vcf"], tmp_path / "x.vcz", worker_processes=0)
    result = pcdist.select(tmp_path / "x.vcz", inputs / "haploid-x/pheno.tsv", refine=True)
    assert result.selected == ["X:6014000"]


def test_a_haploid_call_counts_like_a_homozygous_one(tmp_path, read):
    store = write_vcz(tmp_path / "x", [["1"], ["0"], ["0/1"], ["1/1"], ["."]], chromosome="chrX")
    found = read(store, np.arange(5.0))
    np.testing.assert_array_equal(found.x["chrX:1000"], [2, 0, 1, 2, np.nan])
    assert "lower ploidy" in found.said
    zarr.open_group(store).create_array("call_DS", data=np.array([[1.0, 0, 1, 2, 0]]))
    assert "stands for sex" in read(store, np.arange(5.0), x="call_DS").said


@pytest.mark.parametrize("separator", ["\t", " ", ","])
@pytest.mark.parametrize("head", ["#IID site", "IID site", "#FID IID site", "FID IID site", ""])
def test_covariates_that_are_all_text(tmp_path, saved, read, separator, head):
    with_delimiter = {"y_delimiter": "space"} if not head and separator == " " else {}
    sites = ["south", "north", "NONE", "south"] * 5
    rows = [f"f{i // 2} " * ("FID" in head) + f"s{i} {site}" for i, site in enumerate(sites)]
    table = saved("\n".join(filter(None, [head, *rows])).replace(" ", separator), "sites.txt")
    bed = write_bed(tmp_path / "a", *cohort(n=20, p=10))
    found = read(bed, covariates=table, **with_delimiter)
    assert found.dataset.covariates == ("site" if head else "covariate",)
    np.testing.assert_array_equal(found.side.iloc[:, 1], [1, 0, np.nan, 1] * 5)
    assert read(bed, covariates=table, not_na="NONE", **with_delimiter).side.shape == (20, 3)


@pytest.mark.parametrize(
    "head",
    [
        *("#version,2\nIID,site", "Sites of 2024,\n,\n#IID,site", "Who,Where\n#IID,site"),
        *("#person,site", "#version,two\nperson,site", "Sites,\nperson,site"),
    ],
)
@pytest.mark.parametrize("end", ["\n", ",\n"])
def test_the_header_of_a_table_without_numbers_is_found(tmp_path, saved, read, head, end):
    rows = "".join(f"s{i},{('control', 'patient')[i % 2]}\n" for i in range(20))
    table = saved(f"{head}\n{rows}".replace("\n", end))
    found = read(write_bed(tmp_path / "a", *cohort(n=20, p=10)), covariates=table)
    assert found.side.site.tolist() == [0, 1] * 10


@pytest.mark.parametrize("region", [None, "1"])
def test_a_variant_with_a_negative_position_is_left_out_and_named(tmp_path, read, region):
    calls, y = cohort(n=20, p=10)
    found = read(
        write_bed(tmp_path / "a", calls, y, bp_position=[0, -2, *range(3, 11)]), region=region
    )
    np.testing.assert_array_equal(found.x, np.delete(calls, 1, axis=1))
    assert "excluded: x1." in found.said


@pytest.mark.parametrize("place", [4, 5])
def test_numbered_ids_are_found_in_any_column(frame, saved, read, place):
    y, order = frame.pop("y"), np.random.default_rng(0).permutation(60)

    def opened(numbers, **options):
        x = frame.copy()
        x.insert(place, "Specimen", numbers)
        response = pd.DataFrame({"id": numbers, "y": y})[::-1].to_csv(index=False)
        return read(saved(x.to_csv(index=False)), saved(response, "y.csv"), **options)

    opened(500 + order).equals(frame.assign(y=y))
    gapped = opened(np.where(np.arange(60) == 7, np.nan, 500 + order))
    np.testing.assert_array_equal(gapped.side.y, y.mask(y.index == 7))
    opened(1 + np.arange(60)).equals(frame.assign(y=y))
    with pytest.raises(PcdistError, match="may be ranks"):
        opened(1 + order)
    opened(1 + order, sample_id="Specimen").equals(frame.assign(y=y))


def test_text_ids_are_found_after_many_columns_of_labels(frame, ids, saved, read):
    x = frame.drop(columns="y").assign(**{f"t{k}": ["u", "v"] * 30 for k in range(9)}, Tube=ids)
    response = pd.DataFrame({"id": ids, "y": frame.y})[::-1].to_csv(index=False)
    found = read(saved(x.to_csv(index=False)), saved(response, "y.csv"))
    np.testing.assert_array_equal(found.side.y, frame.y)


@pytest.mark.filterwarnings("ignore:Writing zarr v2")
def test_categories_of_anndata_07_in_zarr(frame, tmp_path, read):
    obs = pd.DataFrame({"y": frame.y, "batch": np.int8([0, 1, 2, -1] * 15)}).rename(index=str)
    anndata.AnnData(frame[["a", "b"]].to_numpy(), obs).write_zarr(tmp_path / "old")
    group = zarr.open_group(tmp_path / "old/obs", use_consolidated=False)
    group["batch"].attrs.put({"categories": "__categories/batch"})
    group.create_array("__categories/batch", data=np.array([30, 10, 20]))
    found = read(tmp_path / "old", adjust="batch")
    np.testing.assert_array_equal(found.side["batch=30"], [1, 0, 0, np.nan] * 15)


def test_a_dask_array_with_chunks_of_unknown_size(frame):
    whole = da.from_array(frame.to_numpy(), chunks=(3, 4))
    chosen, expected = whole[whole[:, 2] > 0], frame[frame.b > 0].to_numpy()
    x = chosen[:, 1:]
    found = pcdist.select(x, chosen[:, 0])
    np.testing.assert_allclose(found.z_min, pcdist.select(expected[:, 1:], expected[:, 0]).z_min)
    assert np.isnan(x.shape[0])
