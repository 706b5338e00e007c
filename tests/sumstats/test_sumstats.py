"""Summary statistics with a panel."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pcdist
from pcdist import PcdistError
from pcdist.cli.main import cli
from tests.passes.test_read_plans import planned
from tests.plink_kit import assert_same, cohort, plink2, write_bed
from tests.sumstats.kit import said, summary


@pytest.mark.parametrize("panel", ["tall", "wide", "matrix"])
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_the_studys_own_panel_gives_the_selection_of_the_rows(
    tmp_path, panel, refine, seed, monkeypatch
):
    calls, y = cohort(seed, n=600)
    ld = np.corrcoef(calls.T) if panel == "matrix" else write_bed(tmp_path / "g", calls)
    if panel == "wide":
        monkeypatch.setattr("pcdist.sources.base.limits.TALL", 0)
    with planned("wide" if panel == "wide" else "tall"):
        result = pcdist.select(summary(calls, y), ld=ld, refine=refine)
    expected = pcdist.select(calls, y, refine=refine)
    assert_same(result, expected)
    assert result.selected == expected.selected and result.effects == pytest.approx(
        expected.effects
    )
    assert "approximation" not in said(result)


def test_plink2s_own_output_is_read(tmp_path):
    calls, y = cohort(n=600)
    bed = write_bed(tmp_path / "g", calls, y)
    plink2("--bfile", tmp_path / "g", "--glm", "allow-no-covars", "--out", tmp_path / "o")
    result = pcdist.select(tmp_path / "o.PHENO1.glm.linear", ld=bed, refine=True)
    assert result.effects == pytest.approx(pcdist.select(bed, refine=True).effects, abs=1e-4)


@pytest.mark.parametrize(
    ("header", "mark"),
    [
        ("CHR SNP POS A1 A2 N BETA SE", "\t"),
        ("CHROM ID GENPOS ALLELE1 ALLELE0 N BETA SE", " "),
        ("- SNP - A1 A2 N b se", " "),
        ("chromosome - base_pair_location effect_allele other_allele n beta standard_error", "\t"),
    ],
    ids=["fastGWA", "regenie", "COJO", "GWAS-SSF"],
)
def test_formats_with_swapped_and_turned_alleles(tmp_path, header, mark):
    calls, y = cohort(n=600)
    bed, table = write_bed(tmp_path / "g", calls), summary(calls, y)
    expected = pcdist.select(table, ld=bed, refine=True)
    table.loc[::3, ["A1", "A2"]], table.loc[1::3, ["A1", "A2"]] = ["G", "A"], ["T", "C"]
    table.loc[::3, "z"] *= -1
    table = table.assign(b=table.z / 4, se=0.25)[["CHR", "SNP", "POS", "A1", "A2", "N", "b", "se"]]
    table = table.set_axis(header.split(), axis=1).drop(columns="-", errors="ignore")
    table[::-1].to_csv(tmp_path / "s.gz", sep=mark, index=False)
    result = pcdist.select(tmp_path / "s.gz", ld=bed, refine=True)
    assert result.effects == pytest.approx(expected.effects)
    assert "40 had their alleles swapped, 40 were on the other strand" in said(result)


@pytest.mark.parametrize("kind", ["text", "frame"])
def test_missing_codes_are_those_of_other_tables(tmp_path, kind):
    calls, y = cohort(n=600)
    bed, table = write_bed(tmp_path / "g", calls), summary(calls, y)

    def select(cells):
        changed = table.astype({"z": object})
        changed.loc[10 : 9 + len(cells), "z"] = cells
        changed.to_csv(tmp_path / "s.tsv", sep="\t", index=False)
        return pcdist.select(tmp_path / "s.tsv" if kind == "text" else changed, ld=bed, refine=True)

    result = select(["n/a", "NULL", "#DIV/0!", "-", "None", " ? ", pd.NA])
    expected = pcdist.select(table.drop(range(10, 17)), ld=bed, refine=True)
    assert result.effects == pytest.approx(expected.effects) and expected.effects
    assert "7 without a statistic" in said(result)
    with pytest.raises(PcdistError, match=r"'z' of .*row 1[12].* holds 'about 2'"):
        select(["n/a", "about 2"])


def test_distant_variants_count_as_unlinked(tmp_path):
    calls, y = cohort(n=3500)
    places = {"bp_position": 1000 * np.arange(120) + 10**7 * (np.arange(120) // 40)}
    bed = write_bed(tmp_path / "g", calls[3000:], **places)
    result = pcdist.select(summary(calls[:3000], y[:3000]), ld=bed, refine=True)
    assert result.selected == ["x5", "x60", "x117"] and "approximation" in said(result)
    assert np.sign(list(result.effects.values())).tolist() == [1, -1, 1]
    assert all(
        abs(int(i[1:]) - int(d["name"][1:])) < 40
        for d in result.to_dict()["dropped"]
        for i in d["witness"]
    )
    result.save(tmp_path / "out")
    assert "x117" in (tmp_path / "out" / "report.html").read_text()


def test_what_cannot_be_right_is_refused(tmp_path):
    calls, y = cohort(n=3500)
    table, matrix = summary(calls[:3000], y[:3000]), np.corrcoef(calls[3000:].T)
    (tmp_path / "empty").write_text("SNP z\n")
    for data, options, message in (
        (tmp_path / "empty", {"ld": matrix}, "no rows of data"),
        (table, {"ld": matrix**2}, "r² or"),
        (table, {"ld": np.triu(matrix)}, "mirror image"),
        (table, {"ld": matrix[:50, :50]}, "same ones in the same order"),
        (table, {"ld": matrix, "n": 500}, "about 3,000 people"),
        (table.drop(columns="N"), {"ld": matrix}, "--n"),
        (table.drop(columns="N"), {"ld": matrix, "n": 200}, "not of the panel"),
        (table.drop(columns="z"), {"ld": matrix}, "a column z, or beta and se"),
        (table, {"ld": matrix, "adjust": "x1"}, "leave out: --adjust"),
        (table, {"ld": matrix, "robust": True}, "needs the rows"),
        (table, {"n": 3000}, "--ld"),
        (table, {"column": "z=z"}, "--column is for summary statistics"),
        (table, {"ld": matrix, "fdr": 0.1}, "--fdr would promise"),
        (table, {"ld": matrix, "anytime": True}, "--anytime is for rows"),
        (table, {"ld": matrix, "holdout": 0.2}, "--holdout sets rows aside"),
        (table, {"ld": matrix, "auto": True}, "leave out: --auto"),
        (table, {"ld": matrix, "factors": True, "curves": True}, "out: --curves, --factors"),
        (table, {"ld": matrix, "categorical": "x1"}, "leave out: --categorical"),
        (table, {"ld": matrix, "family": "binomial"}, "leave out: --family"),
        (table, {"ld": matrix, "exposure": "N"}, "leave out: --exposure"),
        (table, {"ld": matrix, "event": "N"}, "leave out: --event"),
        (table.to_numpy(), {"ld": matrix}, "a path or a data frame"),
    ):
        with pytest.raises(PcdistError, match=message):
            pcdist.select(data, **options)


def test_the_flipped_variant_is_named_and_not_selected(shared):
    folder = shared / "data" / "consistency"
    truth = json.loads((folder / "truth.json").read_text())
    flags = ["--ld", str(folder / "ld.csv.gz"), "--n", "10000", "--refine", "--json"]
    result = json.loads(CliRunner().invoke(cli, ["select", str(folder / "z.csv"), *flags]).stdout)
    assert (result["selected"], result["inconsistent"]) == ([truth["signal"]], [truth["flip"]])
