"""Which variant of the panel a row is, and what is said of the rows that are dropped."""

import itertools

import numpy as np
import pandas as pd
import pytest

import pcdist
from pcdist import PcdistError
from pcdist.sumstats.alleles import align
from tests.plink_kit import write_bed
from tests.sumstats.kit import RIGHT, people, said, signs, study, summary


def slow_sign(study, panel):
    def longer(pair):
        return pair[0] == "I" or pair[1] == "D" or (pair[1] != "I" and len(pair[0]) > len(pair[1]))

    def is_indel(pair):
        return set(pair) == {"I", "D"} or len(pair[0]) != len(pair[1])

    complement = tuple({"A": "T", "T": "A", "C": "G", "G": "C"}.get(each) for each in study)
    for pair in (study, complement):
        if pair in (panel, panel[::-1]):
            return 1 if pair == panel else -1
    if "I" in study + panel and is_indel(study) and is_indel(panel):
        return 1 if longer(study) == longer(panel) else -1
    return 0


def test_every_pair_of_alleles_aligns_as_the_plain_rule_says():
    pairs = [*itertools.permutations(["A", "C", "G", "T", "AT", "ATT"], 2), ("I", "D"), ("D", "I")]
    cases = list(itertools.product(pairs, pairs))
    columns = np.array([ours + theirs for ours, theirs in cases]).T
    assert align(*columns).sign.tolist() == [slow_sign(*case) for case in cases]


def mirrored(tmp_path, swap_some):
    """Make x5 an insertion, and x6 the deletion at the same place. The table has no IDs."""
    counted, other, position = ["A"] * 120, ["G"] * 120, 1000 * (1 + np.arange(120))
    counted[5:7], other[5:7], position[6] = ["AT", "A"], ["A", "AT"], position[5]
    table, bed = study(tmp_path, allele_1=counted, allele_2=other, bp_position=position)
    table = table.assign(A1=counted, A2=other, POS=position).drop(columns=["SNP", "b"])
    turned = table.assign(A1=table.A2, A2=table.A1, z=-table.z, freq=1 - table.freq)
    table.loc[(table.index % 2 == 1) & swap_some] = turned
    return table, bed


def test_mirrored_indels_are_told_apart_by_frequency_or_by_order(tmp_path):
    right = {"x5": "AT+", "x60": "A-", "x117": "A+"}
    table, bed = mirrored(tmp_path, True)
    assert signs(pcdist.select(table, ld=bed, refine=True)) == right
    undecided = pcdist.select(table.drop(columns="freq"), ld=bed, refine=True)
    assert undecided.p == 118 and undecided.lost[0]["name"] == "1:6000"
    assert undecided.lost[0]["reason"] == "like several variants of the panel"
    table, bed = mirrored(tmp_path, False)
    assert signs(pcdist.select(table.drop(columns="freq"), ld=bed, refine=True)) == right


def test_a_row_is_never_taken_for_its_mirror_image(tmp_path):
    counted, other = ["A"] * 120, ["G"] * 120
    counted[5], other[5] = "AT", "A"
    table, bed = study(tmp_path, allele_1=counted, allele_2=other)
    table.loc[5, ["A1", "A2"]] = "A", "AT"
    result = pcdist.select(table.drop(columns=["SNP", "freq"]), ld=bed, refine=True)
    assert "x5" not in result.names and result.lost[0]["name"] == "1:6000"


def test_repeated_rows(tmp_path):
    table, bed = study(tmp_path)
    copy = table[5:6].assign(A1="G", A2="A", z=-table.z, freq=1 - table.freq)
    result = pcdist.select(pd.concat([table, copy]), ld=bed, refine=True)
    assert signs(result) == RIGHT and not result.lost
    result = pcdist.select(pd.concat([table, copy.assign(z=-9.0)]), ld=bed, refine=True)
    assert {(e["name"], e["reason"]) for e in result.lost} == {
        ("x5", "repeated with different results")
    }


def test_minor_frequencies_check_variants_and_not_alleles(tmp_path):
    table, bed = study(tmp_path)
    table["freq"] = np.minimum(table.freq, 1 - table.freq)
    rare = int(table.freq.idxmin())
    table.loc[rare, "freq"] = 0.45
    for heading in ("freq", "MAF"):
        result = pcdist.select(table.rename(columns={"freq": heading}), ld=bed, refine=True)
        assert signs(result) == RIGHT
        assert [each["name"] for each in result.set_aside] == [f"x{rare}"]


def test_palindromes_take_their_strand_from_their_frequency(tmp_path):
    other = ["T" if j % 5 == 0 else "G" for j in range(120)]
    table, bed = study(tmp_path, allele_2=other)
    expected = pcdist.select(table.assign(A2=other), ld=bed)
    result = pcdist.select(
        table.assign(A1="T", A2=["A" if o == "T" else "C" for o in other]), ld=bed
    )
    unknown = [each["name"] for each in result.set_aside]
    assert 0 < len(unknown) < 12 and all(abs(table.freq[int(n[1:])] - 0.5) < 0.15 for n in unknown)
    assert result.with_y == pytest.approx(expected.with_y[~np.isin(expected.names, unknown)])


def test_positions_of_another_build_are_not_believed(tmp_path):
    table, bed = study(tmp_path)
    moved = table.assign(POS=table.POS + 1000 + 3_000_000 * (table.index < 30))
    moved.loc[[5, 58, 59], "SNP"] = "new5", "new58", "new59"
    result = pcdist.select(moved.drop(index=60), ld=bed, refine=True)
    assert "x60" not in result.names
    near = {each["name"]: each["near"] for each in result.lost}
    assert near["new59"] == near["new5"] == result.selected

    shifted = table.assign(POS=table.POS + 1000, A2=["G", "C"] * 60).drop(columns=["SNP", "freq"])
    with pytest.raises(PcdistError, match="different genome builds"):
        pcdist.select(shifted, ld=bed)


def test_only_what_is_near_a_lost_variant_is_marked(tmp_path):
    position = 1000 * (1 + np.arange(120)) + 10**7 * (np.arange(120) // 40)
    table, bed = study(tmp_path, bp_position=position)
    table = table.assign(POS=position)
    table.loc[5, ["A1", "A2"]] = "A", "C"
    result = pcdist.select(table, ld=bed, refine=True)
    assert result.selected == ["x4", "x6", "x60", "x117"]
    assert result.near_lost == {"x4": ["x5"], "x6": ["x5"]}
    assert "Warning: 1 significant variant could not be used: x5 (with other" in repr(result)
    assert not pcdist.select(table, ld=bed, refine=True, ignore="x5").lost
    assert not pcdist.select(table, ld=bed, refine=True, region="1:9000000-11000000").lost


def test_without_positions_near_means_correlated():
    calls, y, panel = people()
    table = summary(calls, y)[["SNP", "z", "N"]]
    table.loc[5, "N"] = 1000
    result = pcdist.select(table, ld=np.corrcoef(panel.T), refine=True)
    assert result.lost[0]["name"] == "x5" and set(result.near_lost) <= {"x4", "x6"}
    assert result.near_lost and "x60" in result.selected


def two_populations(seed):
    """Draw people from a few haplotypes. The second population has others."""
    rng = np.random.default_rng(seed)
    own, other = rng.random((2, 10, 12, 30)) < 0.5

    def drawn(haplotypes, n):
        blocks = [block[rng.integers(12, size=(2, n))].sum(axis=0) for block in haplotypes]
        return np.hstack(blocks).astype(float)

    calls = drawn(own, 4000)
    y = calls[:, [40, 160, 250]] @ [0.4, -0.4, 0.4] + rng.standard_normal(4000)
    return calls, y, drawn(own, 400), drawn(other, 400)


@pytest.mark.parametrize("frequencies", [False, True])
def test_a_panel_of_another_population_is_refused(tmp_path, frequencies):
    calls, y, right, other = two_populations(1)
    table = summary(calls, y).assign(freq=calls.mean(axis=0) / 2 if frequencies else np.nan)
    result = pcdist.select(table, ld=write_bed(tmp_path / "right", right), refine=True)
    assert len(result.selected) == 3 and "does not fit" not in said(result)
    bed = write_bed(tmp_path / "other", other)
    with pytest.raises(PcdistError, match=r"does not fit the study.*--trust-panel"):
        pcdist.select(table, ld=bed, refine=True)
    overruled = pcdist.select(table, ld=bed, refine=True, trust_panel=True)
    assert f"Warning: {bed} does not fit the study" in repr(overruled)


def test_the_real_height_data_is_neither_refused_nor_doubted(shared):
    folder = shared / "data" / "kg_chr22"
    result = pcdist.select(folder / "height.fastGWA.gz", ld=folder / "chr22.bed", refine=True)
    assert len(result.selected) == 41 and signs(result)["rs1477178"] == "A+"
    assert not result.inconsistent and "Warning" not in repr(result)


def test_a_few_contradictions_are_warned_of_and_not_refused(shared):
    folder = shared / "data" / "kg_chr22"
    table = pd.read_csv(folder / "height.fastGWA.gz", sep="\t", nrows=4000)
    clear = table.index[(table.BETA / table.SE).abs() > 4.5]
    table.loc[clear[:: len(clear) // 25], "BETA"] *= -1
    result = pcdist.select(table, ld=folder / "chr22.bed", refine=True)
    assert 10 < len(result.inconsistent) < 40
    assert "of the variants contradict" in repr(result)
