"""PLINK's files give what an array of their calls gives, and what plink2 finds in them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

import pcdist
from pcdist import PcdistError
from pcdist.execution.executor import Executor
from pcdist.sources.open.dataset import open_dataset
from pcdist.sources.options import ReadOptions
from tests.passes.test_read_plans import planned
from tests.plink_kit import assert_same, cohort, filled, plink2, write_bed, write_pgen


def opened(path, y=None, **options):
    with Executor() as executor:
        return open_dataset(path, y, ReadOptions.from_keywords(**options), executor)


def values(source):
    return source.read(slice(0, source.shape[0]), np.arange(source.shape[1]))


@pytest.mark.parametrize("missing", [0, 0.03])
def test_bed_pgen_and_an_array_select_alike(tmp_path, missing):
    calls, y = cohort(missing=missing)
    expected = pcdist.select(calls, y, missing="mean")
    assert len(expected.selected) >= 3
    write_bed(tmp_path / "a", calls, y)
    write_pgen(tmp_path / "b", calls, y)
    write_pgen(tmp_path / "c", calls, y, "vzs")
    for name in ("a.bed", "a.bim", "a.fam", "a", "b.pgen", "b.pvar", "b.psam", "c.pvar.zst"):
        result = pcdist.select(tmp_path / name)
        assert_same(result, expected)
        note = f"{np.isnan(calls).sum():,} missing calls. Each takes its variant's mean"
        assert any(note in warning for warning in result.warnings) == bool(missing)
        assert (result.variants.allele[7], result.variants.position[7]) == ("A", 8000)


@pytest.mark.parametrize("write", [write_bed, write_pgen])
def test_any_rectangle_has_the_values_of_the_whole(tmp_path, write):
    calls, y = cohort(1, n=203, p=40, missing=0.05)
    x, rng = opened(write(tmp_path / "a", calls, y)).x, np.random.default_rng(0)
    for start, stop in ((0, 203), (1, 2), (3, 77), (64, 203), (202, 203), (5, 5)):
        columns = np.flatnonzero(rng.random(40) < 0.6)
        expected = filled(calls)[start:stop, columns]
        np.testing.assert_allclose(x.read(slice(start, stop), columns), expected, rtol=1e-15)


def test_dosages_and_several_alleles(tmp_path):
    rng = np.random.default_rng(2)
    dosages = rng.integers(0, 33, (9, 3)) / 16
    head = '##fileformat=VCFv4.2\n##FORMAT=<ID=DS,Number=A,Type=Float,Description="">\n'
    head += "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t" + "\t".join("abcdefghi")

    def imported(name, lines, *how):
        (tmp_path / "in.vcf").write_text("\n".join([head, *map("\t".join, lines), ""]))
        plink2("--vcf", tmp_path / "in.vcf", *how, "--make-pgen", "--out", tmp_path / name)
        return opened(tmp_path / f"{name}.pgen", np.arange(9.0))

    cells = [[*map(str, column[:-1]), "."] for column in dosages.T]
    fixed = [".", ".", "."]
    lines = [["2", f"{j + 1}", ".", "A", "C", *fixed, "DS", *own] for j, own in enumerate(cells)]
    data = imported("dosed", lines, "dosage=DS")
    dosages[-1] = np.nan
    np.testing.assert_allclose(values(data.x), filled(dosages), rtol=1e-15)
    assert data.names == ["2:1", "2:2", "2:3"]

    genotypes = ["0|0", "0|1", "2|0", "1|2", "2|2", "1|1", "0|0", "0|0", "./."]
    data = imported("several", [["2", "5", "rs1", "A", "C,T", *fixed, "GT", *genotypes]])
    assert values(data.x).ravel().tolist() == [0, 1, 1, 2, 2, 2, 0, 0, 1]
    assert data.x.packed
    assert (data.variants.allele[0], data.variants.other[0]) == ("C,T", "A")


@pytest.mark.parametrize("covariates", [0, 3])
def test_order_0_agrees_with_plink2_on_real_genotypes(tmp_path, shared, covariates):
    stem, rng = shared / "data/kg_chr22/chr22", np.random.default_rng(3)
    table = pd.read_csv(f"{stem}.fam", sep=" ", names=["FID", "IID"], usecols=[0, 1])
    names = [f"c{k}" for k in range(covariates)]
    table[["y", *names]] = rng.standard_normal((len(table), 1 + covariates)).round(4)
    table["y"] += table[names].sum(axis=1)
    table.sample(350, random_state=0).to_csv(pheno := tmp_path / "pheno.txt", sep=" ", index=False)
    model = (
        ["hide-covar", "--covar", pheno, "--covar-name", *names] if names else ["allow-no-covars"]
    )
    chosen = "--pheno", pheno, "--pheno-name", "y", "--out", tmp_path / "out"
    plink2("--bfile", stem, *chosen, "--glm", "omit-ref", *model)
    theirs = pd.read_csv(tmp_path / "out.y.glm.linear", sep="\t")
    r = theirs.T_STAT / np.sqrt(theirs.T_STAT**2 + 350 - 2 - covariates)
    result = pcdist.select(f"{stem}.bed", pheno, response="y", adjust=names, max_order=0)
    expected = np.sqrt(350 - 3 - covariates) * np.arctanh(r.abs())
    np.testing.assert_allclose(result.z_min, expected, rtol=1e-5, atol=1e-7)
    assert result.variants.allele.tolist() == theirs.A1.tolist()
    assert result.variants.position.tolist() == theirs.POS.tolist()


def test_a_glob_of_chromosomes_with_region_and_maf(tmp_path):
    calls, y = cohort(4, missing=0.02)
    for name, first in (("1", 0), ("2", 40), ("10", 80)):
        write_bed(tmp_path / f"chr{name}", calls[:, first : first + 40], y, first, name)
    for pattern in ("chr*.bed", "chr*"):
        assert_same(pcdist.select(tmp_path / pattern), pcdist.select(filled(calls), y))
    frequency = np.nanmean(calls, axis=0) / 2
    common = [j for j in range(42, 70) if min(frequency[j], 1 - frequency[j]) >= 0.2]
    data = opened(tmp_path / "chr*.bed", region="chr2:3,000-30000", maf=0.2)
    assert data.names == [f"x{j}" for j in common]
    assert set(data.variants.chromosome) == {"2"}
    np.testing.assert_allclose(values(data.x), filled(calls)[:, common])
    for options, words in (
        ({"region": "3"}, "are 1, 2, 10"),
        ({"region": "2:9-1"}, "low to high"),
        ({"region": "2:1-9"}, "from 1,000 to 40,000"),
        ({"maf": 5}, "0 to 0.5"),
    ):
        with pytest.raises(PcdistError, match=words):
            opened(tmp_path / "chr*.bed", **options)
    write_bed(tmp_path / "chr3", calls[:, :9], y, iid=[f"s{300 - i}" for i in range(301)])
    with pytest.raises(PcdistError, match=r"chr3\.fam does not list the samples of .*chr1\.fam"):
        opened(tmp_path / "chr*.bed")


def test_the_phenotype_follows_plinks_conventions(tmp_path):
    calls, y = cohort(5, n=8)
    for given, expected in (
        ([1, 2, 0, -9, 2, 1, 1, 2], [0, 1, np.nan, np.nan, 1, 0, 0, 1]),
        ([1, 2, 0, -9, 2.5, 1, 1, 2], [1, 2, 0, np.nan, 2.5, 1, 1, 2]),
    ):
        data = opened(write_bed(tmp_path / "a", calls, given, sex=[1, 2, 0, 1] * 2), adjust="SEX")
        np.testing.assert_array_equal(values(data.side).T, [expected, [1, 2, np.nan, 1] * 2])
    with pytest.raises(PcdistError, match=r"a\.fam holds no single phenotype.*--y"):
        opened(write_bed(tmp_path / "a", calls))
    write_pgen(tmp_path / "b", calls)
    lines = [f"s{i}\t{y[i]}\t{'uv'[i % 2]}" for i in range(8)]
    (tmp_path / "b.psam").write_text("\n".join(["#IID\theight\tsite", *lines]))
    data = opened(tmp_path / "b.pgen", response="height", adjust="site")
    np.testing.assert_array_equal(values(data.side).T, [y, [0, 1] * 4])
    data = opened(tmp_path / "a.bed", tmp_path / "b.psam", response="height")
    np.testing.assert_array_equal(values(data.side).T, [y])


def test_missing_error_names_the_call(tmp_path):
    calls, y = cohort(6)
    calls[17, 4] = np.nan
    with pytest.raises(PcdistError, match=r"'x4'.* no value in sample s17"):
        pcdist.select(write_bed(tmp_path / "a", calls, y), missing="error")


def drop_line(content):
    return content[: content.rindex(b"\n", 0, -1) + 1]


@pytest.mark.parametrize(
    ("ending", "damage", "words"),
    [
        ("bed", lambda content: content[:-1], "cut short"),
        ("bed", lambda content: b"", "does not begin"),
        ("bed", lambda content: b"chr1\t100\t200\n", "does not begin"),
        ("bed", lambda content: content[:2] + b"\0" + content[3:], "old order"),
        ("bim", drop_line, "119 variants"),
        ("bim", lambda content: content[:-5], "Line 120 .* has 4 fields"),
        ("bim", lambda content: content.replace(b"\t7000\t", b"\t7e3\t"), "Variant 7 .*'7e3'"),
        ("bim", lambda content: b"", "no variants"),
        ("bim", None, "does not exist"),
        ("fam", drop_line, "300 samples"),
        ("fam", lambda content: drop_line(content[: content.index(b"f3 ")]), "5 samples"),
        ("pgen", lambda content: content[:-9], "cut short"),
        ("pgen", lambda content: content[:40], "cut short"),
        ("pgen", lambda content: content[:7], "cut short"),
        ("pvar", drop_line, "120 variants, .* lists 119"),
        ("psam", drop_line, "301 samples, .* lists 300"),
        ("psam", None, "does not exist"),
    ],
)
def test_a_damaged_set_is_refused_by_name(tmp_path, ending, damage, words):
    path = (write_pgen if ending[0] == "p" else write_bed)(tmp_path / "a", *cohort(7))
    file = Path(path).with_suffix(f".{ending}")
    file.write_bytes(damage(file.read_bytes())) if damage else file.unlink()
    with pytest.raises(PcdistError, match=words) as refusal:
        pcdist.select(path)
    assert file.name in str(refusal.value)


def test_the_other_commands_read_plink(tmp_path):
    calls, y = cohort(8, missing=0.02)
    path, X = write_bed(tmp_path / "a", calls, y), filled(calls)
    expected = pcdist.select(X, y)
    pcdist.stats(path, tmp_path / "a.stats")
    assert_same(pcdist.select(tmp_path / "a.stats"), expected)
    pcdist.convert(path, tmp_path / "a.zarr")
    assert_same(pcdist.select(tmp_path / "a.zarr"), expected)
    model = pcdist.fit(path)
    unknown = write_bed(tmp_path / "b", calls)
    np.testing.assert_allclose(model.predict(unknown), pcdist.fit(X, y).predict(X))


def test_vcf_zarr_has_variants_and_missing_integers(tmp_path):
    genotypes = np.zeros((3, 6, 2), np.int8)
    genotypes[0, 0, 0] = genotypes[1, :3] = 1
    genotypes[2, :2] = [2, -2]
    group = zarr.create_group(tmp_path / "a.vcz", attributes={"vcf_zarr_version": "0.4"})
    for name, data, dimension in (
        ("call_genotype", genotypes, ["variants", "samples", "ploidy"]),
        ("contig_id", np.array(["chr1", "chrX"], "T"), ["contigs"]),
        ("variant_contig", np.array([0, 1, 1]), ["variants"]),
        ("variant_position", np.array([5, 7, 7]), ["variants"]),
        ("variant_allele", np.array([["A", "C", ""], ["G", "T", ""], [*"GAC"]], "T"), None),
        ("sample_id", np.array([*"abcdef"], "T"), ["samples"]),
        ("status", np.array([0, 1, -1, 1, 0, 0], np.int8), ["samples"]),
    ):
        group.create_array(name, data=data, dimension_names=dimension)
    data = opened(tmp_path / "a.vcz", response="status")
    assert data.names == ["chr1:5", "chrX:7:G:T", "chrX:7:G:A/C"]
    assert data.variants.allele.tolist() == ["C", "T", "A,C"]
    np.testing.assert_array_equal(values(data.side).ravel(), [0, 1, np.nan, 1, 0, 0])
    assert opened(tmp_path / "a.vcz", response="status", maf=0.2).names == data.names[1:]
    assert opened(tmp_path / "a.vcz", response="status", maf=0.21, region="23").names == [
        "chrX:7:G:T"
    ]


@pytest.mark.parametrize("plan", ["tall", "wide"])
@pytest.mark.parametrize("responses", [1, 3, 25])
@pytest.mark.parametrize("extra", ["", "weights", "adjust", "gaps"])
def test_packed_sums_equal_those_of_an_array(tmp_path, plan, responses, extra):
    calls, y = cohort(missing=0.02)
    rng = np.random.default_rng(responses)
    side = pd.DataFrame(y[:, None] + rng.standard_normal((len(y), responses))).add_prefix("y")
    options = {"response": list(side), "alpha": 0.001}
    if extra == "gaps":
        side = side.mask(rng.random(side.shape) < 0.05)
    elif extra:
        side["other"], options[extra] = rng.random(len(y)) + 0.1, "other"
    with planned(plan):
        found = pcdist.select(write_bed(tmp_path / "g", calls), side, **options)
    expected = pcdist.select(filled(calls), side, **options)
    for name in options["response"]:
        assert_same(*(each[name] if responses > 1 else each for each in (found, expected)))


def test_separate_phenotypes_and_covariates_follow_plinks_conventions(tmp_path):
    calls, y = cohort()
    status, age = 1 + (y > np.median(y)), np.arange(len(y)) % 50 + 20
    status[:4], age[10] = [0, 0, -9, -9], -9
    for name, values in (("status", status), ("age", age)):
        lines = [f"f{i // 2} s{i} {value}\n" for i, value in enumerate(values)]
        (tmp_path / name).write_text("".join(lines[::-1]))
    bed = write_bed(tmp_path / "g", calls)
    result = pcdist.select(bed, tmp_path / "status", covariates=tmp_path / "age")
    known = (status > 0) & (age > 0)
    side = pd.DataFrame({"y": status, "age": age})[known]
    assert_same(result, pcdist.select(calls[known], side, adjust="age"))
    assert "1 is a control" in " ".join(result.warnings)
