"""Simulated files that were once misread. The right answer of each is three known variants."""

import json

import pandas as pd
import pytest
from click.testing import CliRunner

import pcdist
from pcdist import PcdistError
from pcdist.cli.main import cli
from tests.sumstats.kit import RIGHT, said, signs, study

THREE = {"rs1007": "T+", "rs1025": "C-", "rs1048": "G+"}
OTHER_TWO = {"rs1025": "C-", "rs1048": "G+"}


@pytest.fixture
def select(shared):
    def run(name, **options):
        path = shared / "inputs" / "misread" / name
        return pcdist.select(path, ld=path.with_name("panel.bed"), refine=True, **options)

    return run


@pytest.mark.parametrize(
    ("name", "n", "right"),
    [
        ("layouts/metal.tsv", None, THREE),
        ("layouts/saige.tsv", None, THREE),
        ("layouts/neale.tsv", None, THREE),
        ("layouts/metal_se.tsv", 20_000, THREE),
        ("layouts/finngen.tsv", 20_000, THREE),
        ("layouts/logp.tsv", 20_000, THREE),
        ("layouts/gwas.vcf", 20_000, THREE),
        ("layouts/catalog.tsv", 20_000, THREE),
        ("layouts/no_n.tsv", 20_000, THREE),
        ("panel-counts-ref/refalt.tsv", None, {"rs1007": "G-", "rs1025": "A+", "rs1048": "A-"}),
        ("repeated-id/cojo.ma", None, {"rs1006.1": "C+", **OTHER_TWO}),
        ("indel-letters/indel.tsv", None, {"rs1007": "ATT+", **OTHER_TWO}),
        ("mirrored-indels/mirror.tsv", None, {"rs1007": "AT+", **OTHER_TWO}),
    ],
)
def test_the_three_true_variants_are_found_with_their_signs(select, name, n, right):
    result = select(name, n=n)
    assert signs(result) == right
    assert result.p == 60 and "Warning" not in repr(result)


def test_reversed_frequencies_are_refused_and_both_remedies_work(select):
    with pytest.raises(PcdistError, match=r"reverse of.*--column allele=A2.*other_frequency=FRQ"):
        select("layouts/munged.tsv")
    assert signs(select("layouts/munged.tsv", column="allele=A2")) == THREE
    opposite = select("layouts/munged.tsv", column={"other_frequency": "FRQ"})
    assert signs(opposite) == {"rs1007": "T-", "rs1025": "C+", "rs1048": "G-"}


def test_the_headings_of_mungesumstats_need_a_sign_of_which_allele_is_meant(shared):
    folder = shared / "inputs" / "misread" / "layouts"
    table = pd.read_table(folder / "munged.tsv").drop(columns="FRQ")
    options = {"ld": folder / "panel.bed", "refine": True}
    with pytest.raises(PcdistError, match=r"MungeSumstats.*--column allele=A2"):
        pcdist.select(table, **options)
    assert signs(pcdist.select(table, column="allele=A2", **options)) == THREE
    # Here A1 is the rarer allele, and so no reference allele.
    assert signs(pcdist.select(table.assign(A1=table.A2, A2=table.A1), **options)) == THREE


@pytest.mark.parametrize("test", ["DOM", "REC", "ADDxAGE", "dominant"])
def test_a_table_without_additive_tests_is_refused(tmp_path, test):
    table, panel = study(tmp_path)
    with pytest.raises(PcdistError, match=f"no additive test, only {test}"):
        pcdist.select(table.assign(TEST=test), ld=panel)
    assert (
        signs(pcdist.select(table.assign(TEST=test), ld=panel, refine=True, column="test="))
        == RIGHT
    )


def test_the_panels_size_as_n_is_refused_or_warned_of(select):
    with pytest.raises(PcdistError, match=r"--n is 500, the size of the panel.*about 20,000"):
        select("layouts/no_n.tsv", n=500)
    assert "--n 500 may be too small" in repr(select("layouts/logp.tsv", n=500))
    assert "--n 700 may be too small" in said(select("layouts/no_n.tsv", n=700))


def test_a_cause_measured_in_few_people_is_named_and_its_neighbours_marked(shared, tmp_path):
    folder = shared / "inputs" / "misread" / "layouts"
    command = ["select", str(folder / "meta.tsv"), "--ld", str(folder / "panel.bed"), "--refine"]
    run = CliRunner().invoke(cli, [*command, "--out", str(tmp_path)])
    assert "could not be used: rs1007 (measured in too few people)" in run.stderr
    row = next(line for line in run.stdout.splitlines() if line.startswith("  rs1006 "))
    assert "--holdout" not in run.stdout
    assert "near lost" in run.stdout and "rs1007" in row
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["lost"][0]["name"] == "rs1007" and "rs1006" in result["lost"][0]["near"]
    assert result["lost"][0]["z"] == pytest.approx(0.119355 / 0.0134397)
    assert result["kept"][0]["near_lost"][0] == "rs1007"
    assert {"name": "rs1007", "reason": "measured in too few people"} in result["set_aside"]
    assert len(result["set_aside"]) + result["p"] == 60
    assert "near lost" in (tmp_path / "report.html").read_text()
    assert "near_lost" in (tmp_path / "columns.csv").read_text()
