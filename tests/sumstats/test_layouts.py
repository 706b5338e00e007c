"""Each program's layout, `--column`, and tables whose columns cannot be what they seem."""

import gzip

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.special import log_ndtr

import pcdist
from pcdist import PcdistError
from pcdist.cli.main import cli
from tests.sumstats.kit import RIGHT, said, signs, study

# Each is a header as its program writes it, with the source of each column after the `=`. Where
# the effect allele is e and the other o, the statistics b, z and f are for e.
LAYOUTS = {
    "METAL": "MarkerName=id Allele1=e Allele2=o Weight=n Zscore=z P-value=p Direction=plus",
    "METAL with errors": "MarkerName=id Allele1=e Allele2=o Freq1=f Effect=b4 StdErr=se4 "
    "log(P)=log",
    "SAIGE": "CHR=chr POS=pos MarkerID=id Allele1=o Allele2=e AF_Allele2=f BETA=b SE=se "
    "Tstat=score p.value=p N_case=cases N_ctrl=controls",
    "FinnGen": "#chrom=chr pos=pos ref=o alt=e rsids=ids pval=p mlogp=lp beta=b sebeta=se af_alt=f",
    "BOLT-LMM": "SNP=id CHR=chr BP=pos GENPOS=f ALLELE1=e ALLELE0=o A1FREQ=f BETA=b SE=se "
    "P_BOLT_LMM_INF=p",
    "Neale": "variant=variant minor_allele=minor minor_AF=maf n_complete_samples=n beta=b se=se "
    "tstat=z pval=p",
    "daner": "CHR=chr SNP=id BP=pos A1=e A2=o FRQ_A_155332=f FRQ_U_300000=f OR=ratio SE=se P=p",
    "PGC": "CHROM=chr ID=id POS=pos A1=e A2=o FCAS=f FCON=f BETA=b SE=se PVAL=p NCAS=cases "
    "NCON=controls",
    "p alone": "SNP=id A1=e A2=o BETA=b P=p",
    "REF and ALT": "CHR=chr POS=pos REF=o ALT=e BETA=b SE=se N=n",
    "GWAS-VCF": "#CHROM=chr POS=pos ID=id REF=o ALT=e QUAL=dot FILTER=dot INFO=dot FORMAT=keys "
    "height=values",
}


def written(table, layout, path):
    """Write a table with fastGWA's headings in another layout."""
    z, e, o, f = table.BETA / table.SE, table.A1, table.A2, table.AF1
    lp = -(log_ndtr(-z.abs()) + np.log(2)) / np.log(10)
    numbers = table.assign(lp=lp)[["BETA", "SE", "lp", "AF1", "N"]].astype(str)
    sources = {
        "id": table.SNP, "ids": table.SNP + ",rs1", "chr": table.CHR, "pos": table.POS, "e": e,
        "o": o, "f": f, "maf": np.minimum(f, 1 - f), "minor": e.where(f < 0.5, o), "n": table.N,
        "cases": table.N // 3, "controls": table.N - table.N // 3, "b": table.BETA, "se": table.SE,
        "b4": table.BETA.round(4), "se4": table.SE.round(4), "z": z, "ratio": np.exp(table.BETA),
        "score": z / table.SE, "p": 10**-lp, "lp": lp, "log": -lp, "plus": "+-?", "dot": ".",
        "variant": table.CHR.astype(str) + ":" + table.POS.astype(str) + ":" + o + ":" + e,
        "keys": "ES:SE:LP:AF:SS", "values": numbers.BETA.str.cat(numbers.iloc[:, 1:], sep=":"),
    }  # fmt: skip
    if layout.startswith("METAL"):
        sources |= {"e": e.str.lower(), "o": o.str.lower()}
    pairs = [column.split("=") for column in LAYOUTS[layout].split()]
    text = pd.DataFrame({head: sources[key] for head, key in pairs}).to_csv(sep="\t", index=False)
    above = {"GWAS-VCF": "##fileformat=VCFv4.2\n", "PGC": "##fileFormat=PGCsumstatsVCFv1.0\n"}
    if layout in above:
        text = above[layout] + '##INFO=<ID=SE,Number=1,Description="error">\n' * 70 + text
    path.write_bytes(gzip.compress(text.encode(), 1))
    return path


@pytest.fixture(scope="module")
def height(shared):
    """The real data's first 4,000 variants, with effect alleles drawn anew, and their answer."""
    folder = shared / "data" / "kg_chr22"
    table = pd.read_csv(folder / "height.fastGWA.gz", sep="\t", nrows=4000)
    options = {"ld": folder / "chr22.bed", "refine": True, "n": 455_332}
    expected = pcdist.select(table, **options)
    turned = table.assign(A1=table.A2, A2=table.A1, AF1=1 - table.AF1, BETA=-table.BETA)
    table.loc[np.random.default_rng(0).random(len(table)) < 0.5] = turned
    return table, options, expected


@pytest.mark.parametrize("layout", LAYOUTS)
def test_height_has_the_same_variants_and_signs_in_every_layout(height, layout, tmp_path):
    table, options, expected = height
    result = pcdist.select(written(table, layout, tmp_path / "s.gz"), **options)
    assert signs(result) == signs(expected) and len(expected.selected) > 5
    assert result.effects == pytest.approx(expected.effects, rel=0.05)
    assert result.p == expected.p


@pytest.mark.parametrize("layout", ["METAL", "SAIGE", "Neale", "daner", "PGC", "GWAS-VCF"])
def test_the_sample_size_comes_from_the_layout(layout, tmp_path):
    table, bed = study(tmp_path)
    table = table.rename(columns={"b": "BETA", "se": "SE", "freq": "AF1"})
    result = pcdist.select(written(table, layout, tmp_path / "s.gz"), ld=bed, refine=True)
    assert result.n == (455_332 if layout == "daner" else 3000)


def test_unknown_headings_are_refused_until_they_are_named(tmp_path):
    table, bed = study(tmp_path)
    table = table.assign(A1="G", A2="A", b=-table.b)[["SNP", "A1", "A2", "b", "se", "N"]]
    table.set_axis(["SNP", "up", "down", "size", "err", "N"], axis=1).to_csv(tmp_path / "s.csv")

    def run(*columns):
        flags = [word for column in columns for word in ("--column", column)]
        return CliRunner().invoke(cli, ["select", str(tmp_path / "s.csv"), "--ld", bed, *flags])

    assert "--column beta=HEADING" in run().stderr
    assert "has alleles in up, down" in run("beta=size", "se=err").stderr
    assert "Did you mean 'allele'" in run("alele=up").stderr
    assert "has no column 'upp'" in run("allele=upp").stderr
    assert "Write ROLE=HEADING" in run("up").stderr
    assert "two roles" in run("allele=up", "other=up").stderr
    assert "needs numbers" in run("beta=up", "se=err").stderr
    assert "for the allele in up" in run("beta=size", "se=err", "allele=up", "other=down").stderr
    named = {"beta": "size", "se": "err", "allele": "UP", "other": "down"}
    assert signs(pcdist.select(tmp_path / "s.csv", ld=bed, refine=True, column=named)) == RIGHT


@pytest.mark.parametrize(
    "alleles",
    [
        {"Allele1": "G", "Allele2": "A"},
        {"A2": "A"},
        {"REF": "A", "ALT": "G", "risk": "A"},
        {"Allele1": "G", "Allele2": "A", "AF_Allele2": np.nan, "Freq1": np.nan},
    ],
)
def test_alleles_of_unknown_meaning_are_never_passed_over(tmp_path, alleles):
    table, bed = study(tmp_path)
    table = table[["SNP", "z", "N"]].assign(**alleles)
    with pytest.raises(PcdistError, match="do not show which one the effects are for"):
        pcdist.select(table, ld=bed)
    effect = next(heading for heading in reversed(alleles) if alleles[heading] == "A")
    assert signs(pcdist.select(table, ld=bed, refine=True, column={"allele": effect})) == RIGHT


def test_alleles_within_names_need_to_be_named(tmp_path):
    table, bed = study(tmp_path)
    table = pd.DataFrame({"ID": [f"chr1_{at}_A_G_b38" for at in table.POS], "z": -table.z})
    with pytest.raises(PcdistError, match="--column variant=ID"):
        pcdist.select(table, ld=bed, n=3000)
    assert signs(pcdist.select(table, ld=bed, n=3000, refine=True, column="variant=ID")) == RIGHT


def test_a_table_without_alleles_is_warned_of_and_no_allele_is_printed(tmp_path):
    table, bed = study(tmp_path)
    result = pcdist.select(table[["SNP", "z", "N"]], ld=bed, refine=True)
    assert signs(result) == {"x5": "?+", "x60": "?-", "x117": "?+"}
    assert "Warning: The study names no alleles" in repr(result)
    with pytest.raises(PcdistError, match="reverse of the panel's"):
        pcdist.select(table[["SNP", "z", "N"]].assign(freq=1 - table.freq), ld=bed)


def test_an_infinite_error_is_no_statistic(tmp_path):
    table, bed = study(tmp_path)
    table.loc[4, "se"] = np.inf
    result = pcdist.select(table.drop(columns="z"), ld=bed, refine=True)
    assert signs(result) == RIGHT and "x4" not in result.names


def test_columns_on_another_scale_are_refused(tmp_path):
    table, bed = study(tmp_path)
    p, bare = 2 * np.exp(log_ndtr(-table.z.abs())), table.drop(columns=["z", "b"])
    for wrong, message, remedy in (
        (bare.assign(beta=np.exp(table.b)), "centred on 1", "odds_ratio=beta"),
        (bare.assign(OR=table.b), "negative values", "beta=OR"),
        (bare.assign(b=table.b, se=table.se**2, P=p), "another scale", "se="),
        (table.assign(z=table.z.abs()), "differ in sign", "z="),
        (table.assign(freq=100 * table.freq), "from 0 to 1", "frequency="),
    ):
        with pytest.raises(PcdistError, match=message):
            pcdist.select(wrong, ld=bed)
        assert signs(pcdist.select(wrong, ld=bed, refine=True, column=remedy)) == RIGHT


def test_p_values_too_small_for_a_float_keep_their_z(tmp_path):
    table, bed = study(tmp_path)
    table = table.assign(z=table.z * 5, N=75_000)
    log = (log_ndtr(-table.z.abs()) + np.log(2)) / np.log(10)
    assert log.min() < -330
    expected = pcdist.select(table, ld=bed, refine=True)
    table = table.drop(columns=["z", "se"]).assign(
        P=[f"{10 ** (v % 1):.6f}e{v // 1:.0f}" for v in log]
    )
    table.to_csv(tmp_path / "s.csv", index=False)
    result = pcdist.select(tmp_path / "s.csv", ld=bed, refine=True)
    assert result.effects == pytest.approx(expected.effects, rel=1e-5)
    table.loc[5, "P"] = "0"
    lost = pcdist.select(table, ld=bed, refine=True).lost
    assert [(each["name"], each["z"]) for each in lost] == [("x5", None)]


def test_gwas_vcf_with_several_studies_and_alleles(tmp_path):
    table, bed = study(tmp_path)
    lines = ["##fileformat=VCFv4.3", "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT down up"]
    for each in table.itertuples():
        alt, b, se = (
            ("C,A", f"0.001,{each.b}", f"1,{each.se}")
            if each.SNP == "x5"
            else ("A", each.b, each.se)
        )
        lines.append(
            f"1 {each.POS} . G {alt} . PASS . NS:SE:ES:LP 3000:{each.se}:{-each.b} 3000:{se}:{b}"
        )
    path = tmp_path / "s.vcf"
    path.write_text("\n".join(lines).replace(" ", "\t") + "\n")
    with pytest.raises(PcdistError, match="several studies: down, up"):
        pcdist.select(path, ld=bed)
    assert signs(pcdist.select(path, ld=bed, refine=True, column="study=up")) == RIGHT
    path.write_text(path.read_text()[:-60])
    with pytest.raises(PcdistError, match=r"Line 122 of .* cut short"):
        pcdist.select(path, ld=bed, column="study=up")


def test_the_table_readers_guesses_and_flags_apply(tmp_path):
    table, bed = study(tmp_path)
    table.loc[20, "z"], path = -99, tmp_path / "s.csv"
    text = table.drop(columns="b").to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n")
    path.write_text(f"Table S2: all variants\r\n\r\n{text}", encoding="utf-16", newline="")
    result = pcdist.select(path, ld=bed, refine=True, na="-99")
    assert signs(result) == RIGHT and "taken to be line 3" in said(result)
    assert result.set_aside == [{"name": "x20", "reason": "without a statistic"}]


def test_genotypes_in_the_place_of_the_table_are_refused(tmp_path):
    _, bed = study(tmp_path)
    with pytest.raises(PcdistError, match="give the summary statistics first"):
        pcdist.select(bed, ld=bed)


def test_parquet_and_an_index_of_ids(tmp_path):
    table, bed = study(tmp_path)
    table = table.assign(A1="G", A2="A", z=-table.z, b=np.nan, freq=1 - table.freq)
    table.drop(columns="SNP").astype({"A1": "category"}).to_parquet(tmp_path / "s.parquet")
    for data in (tmp_path / "s.parquet", table.drop(columns=["CHR", "POS"]).set_index("SNP")):
        assert signs(pcdist.select(data, ld=bed, refine=True)) == RIGHT
