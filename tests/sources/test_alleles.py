"""Later genotypes are turned to the alleles that a model or a store counts."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pcdist
from pcdist import PcdistError
from pcdist.execution.executor import Executor
from pcdist.selection.opening import open_supply
from pcdist.sources.base.alleles import Alleles, turn_to
from tests.plink_kit import cohort, write_bed, write_vcz

P = 20
NAMES = [f"1:{1000 * (j + 1)}" for j in range(P)]
SWAPPED = np.isin(np.arange(P), [1, 5, 7, 10])  # The response depends on 5, 10 and 17.


def write(stem, seed, swapped=False, missing=0.02):
    calls, y = cohort(seed, n=200, p=P, missing=missing)
    turn = SWAPPED & swapped
    alleles = {"allele_1": np.where(turn, "G", "A"), "allele_2": np.where(turn, "A", "G")}
    return write_bed(stem, np.where(turn, 2 - calls, calls), y, sid=NAMES, **alleles)


@pytest.fixture
def sets(tmp_path):
    """A first cohort, a second one, and the second with some alleles swapped."""
    return write(tmp_path / "a", 0), write(tmp_path / "b", 1), write(tmp_path / "c", 1, True)


def held(store, **reading):
    with Executor() as executor:
        supply = open_supply(store, None, reading, executor)
        supply.track(np.arange(len(supply.names)))
        return numbers(supply.moments()[0])


def numbers(moments):
    correlations = moments.correlation(np.arange(len(moments.names))).ravel()
    return np.r_[moments.n, moments.means, moments.deviations, moments.sums.low, correlations]


@pytest.mark.parametrize("adjust", [(), NAMES[5]])
def test_predictions_do_not_depend_on_the_counted_allele(sets, tmp_path, adjust):
    first, second, swapped = sets
    pcdist.fit(first, adjust=adjust).dump(tmp_path / "model.json")
    model = pcdist.Model.load(tmp_path / "model.json")
    assert model.alleles[NAMES[5]] == ["A", "G"] and model.to_dict()["format"] == "pcdist-model-2"
    assert_allclose(model.predict(swapped), model.predict(second))
    pcdist.convert(swapped, tmp_path / "c.zarr", adjust=adjust)
    assert_allclose(model.predict(tmp_path / "c.zarr"), model.predict(second))


def test_a_model_of_a_store_of_converted_data_predicts_for_vcf_zarr(sets, tmp_path):
    pcdist.convert(sets[0], tmp_path / "a.zarr")
    pcdist.stats(tmp_path / "a.zarr", tmp_path / "stats")
    model, calls = pcdist.fit(tmp_path / "stats"), cohort(2, n=30, p=P)[0]
    text = np.array(["0/0", "0/1", "1/1"])[(2 - calls).astype(int)]
    expected = model.intercept + calls @ [model.coefficients.get(name, 0) for name in NAMES]
    assert_allclose(model.predict(write_vcz(tmp_path / "v", text, ref="A", alt="G")), expected)
    narrowed = (
        pcdist.select(d, maf=0.2, region="1:1-9000") for d in (sets[0], tmp_path / "a.zarr")
    )
    assert list(next(narrowed).names) == list(next(narrowed).names) != NAMES[:9]


@pytest.mark.parametrize("options", [{}, {"adjust": NAMES[5], "missing": "mean"}, {"track": 0}])
def test_update_merge_and_watch_turn_later_genotypes(sets, tmp_path, options):
    first, second, swapped = sets
    right, updated, part, merged = (tmp_path / name for name in ("r", "u", "p", "m"))
    for data, store in ((first, right), (first, updated), (swapped, part)):
        pcdist.stats(data, store, keep_batches=True, **options)
    assert "other allele of 4 variants" in pcdist.merge([right, part], merged).warnings[0]
    pcdist.merge([right], tmp_path / "w")
    assert list(pcdist.watch(swapped, tmp_path / "w", once=True, interval=0.01))[-1].added == 200
    pcdist.update(right, second)
    assert "other allele of 4 variants" in " ".join(pcdist.update(updated, swapped).warnings)
    for store in (updated, merged, tmp_path / "w"):
        assert_allclose(held(store), held(right), atol=1e-12)
        assert_allclose(held(store, window=1), held(right, window=1), atol=1e-12)
        assert pcdist.update(store, swapped).added == 0 and pcdist.info(store)["format"] == 3


def test_moments_add_by_allele(sets):
    a, b, c = (pcdist.Moments.from_arrays(each, adjust=NAMES[5]) for each in sets)
    assert_allclose(numbers(a + c), numbers(a + b), atol=1e-12)


def test_the_same_people_do_not_count_twice_under_swapped_alleles(sets, tmp_path):
    for data, store in zip(sets[1:], "bc", strict=True):
        pcdist.stats(data, tmp_path / f"{store}.stats")
    with pytest.raises(PcdistError, match="200 rows with the sample IDs"):
        pcdist.update(tmp_path / "b.stats", sets[2])
    with pytest.raises(PcdistError, match="count twice"):
        pcdist.merge([tmp_path / "b.stats", tmp_path / "c.stats"], tmp_path / "both")


def test_other_alleles_are_refused_by_name(sets, tmp_path):
    calls, y = cohort(1, n=50, p=P)
    other = write_bed(tmp_path / "o", calls, y, sid=NAMES, allele_1=[*"AAAAAT", *"A" * 14])
    pcdist.stats(sets[0], tmp_path / "s")
    pcdist.stats(other, tmp_path / "t")
    for use in (
        lambda: pcdist.fit(sets[0]).predict(other),
        lambda: pcdist.update(tmp_path / "s", other),
        lambda: pcdist.merge([tmp_path / "s", tmp_path / "t"], tmp_path / "m"),
    ):
        with pytest.raises(PcdistError, match=r"1 variant: 1:6000 \(T/G, not A/G\)"):
            use()


def test_files_without_alleles_keep_their_format_and_give_a_note(sets, tmp_path):
    calls, y = cohort(3, n=200, p=P)
    frame = pd.DataFrame(calls, columns=NAMES)
    model = pcdist.fit(frame, y)
    assert model.to_dict()["format"] == "pcdist-model-1" and "alleles" not in model.to_dict()
    with pytest.warns(UserWarning, match="No alleles are recorded in the model"):
        model.predict(sets[0])
    with pytest.warns(UserWarning, match="No alleles are recorded in X"):
        pcdist.fit(sets[0]).predict(frame)
    stores = [tmp_path / name for name in ("plain", "first", "second", "swapped")]
    pcdist.stats(frame.assign(PHENO1=y), stores[0], response="PHENO1")
    assert pcdist.info(stores[0])["format"] == 1
    assert "genotypes" not in json.loads(next(stores[0].glob("columns/*/c.0")).read_text())
    for data, store in zip(sets, stores[1:], strict=True):
        pcdist.stats(data, store)
    assert "No alleles" in pcdist.merge(stores[:3], tmp_path / "right").warnings[0]
    pcdist.merge([*stores[:2], stores[3]], tmp_path / "turned")
    assert_allclose(held(tmp_path / "turned"), held(tmp_path / "right"), atol=1e-12)
    assert "No alleles" in " ".join(pcdist.update(stores[0], sets[0]).warnings)


@pytest.mark.parametrize(
    ("ours", "theirs", "swapped"),
    [
        *[("A C", each, False) for each in ("a c", "0 C", "A .", "A,T C", "0 0")],
        *[("A C", each, True) for each in ("C A", "0 A", "C 0")],
        *[("A C", each, None) for each in ("T G", "G C", "C,T A", "AT C", "0 G")],
        ("0 C", "C 0", True),
        ("0 C", "0 A", True),
        ("A T", "T A", True),
    ],
)
def test_which_alleles_match(ours, theirs, swapped):
    both = [Alleles.from_pairs({"v": pair.split()}, 2) for pair in (ours, theirs)]
    if swapped is None:
        with pytest.raises(PcdistError, match="other alleles"):
            turn_to(*both, "one", "another")
    else:
        assert bool(turn_to(*both, "one", "another").names) == swapped


def test_the_cohorts_that_were_misread(shared):
    folder = shared / "inputs/misread/cohorts"
    model = pcdist.fit(folder / "first.bed", refine=True)
    assert model.selected == ["v2", "v5"]
    assert_allclose(*(model.predict(folder / f"{s}.bed") for s in ("second-swapped", "second")))
