"""Plain `select` notices rows that break Fisher's z, and the flag that it names cures them."""

import numpy as np
import pandas as pd
import pytest

import pcdist
from scripts.validation import designs
from tests.passes.test_read_plans import PLANS, planned

ADVICE = {
    "scaled": ("differ in scale", "--robust"),
    "grouped": ("Neighbouring rows", "--groups"),
    "rare": ("rare events", "--robust"),
    "serial": ("Neighbouring rows", "--blocks 100"),
    "wild": ("One wild row", "--transform rank"),
}


@pytest.mark.parametrize("fault", ADVICE)
def test_each_fault_is_named_and_its_flag_cures_it(fault):
    X, y, _ = designs.faulty(fault, np.random.default_rng(1), p=600)
    plain = pcdist.select(X, y, alpha=0.001, max_order=1)
    assert all(words in plain.warnings[0] for words in ADVICE[fault])
    if fault != "rare":
        assert plain.inflation == pytest.approx(
            np.mean((np.sinh(plain.marginal / 70.7) / np.cosh(plain.marginal / 70.7)) ** 2) * 5000,
            rel=0.5,
        )
    cured = pcdist.select(X, y, alpha=0.001, **designs.FITTING[fault])
    assert plain.selected and cured.selected == [] and cured.warnings == []


@pytest.mark.parametrize("design", designs.CORRELATIONS[:3])
@pytest.mark.parametrize("n", [40, 300, 6000])
def test_gaussian_rows_raise_no_alarm(design, n):
    rng = np.random.default_rng(n)
    for _ in range(5):
        X = designs.correlated(design, rng, n, 40)
        y = designs.with_signal(X, rng, 3)[1] + 0.2 * rng.standard_normal(n)
        result = pcdist.select(X, y, refine=True)
        assert result.warnings == [] and abs(result.inflation - 1) < 6 / n**0.5


@pytest.mark.parametrize("plan", PLANS)
def test_the_wild_row_is_named_in_the_files_terms_under_every_plan(plan, tmp_path):
    both = np.random.default_rng(0).standard_normal((500, 9))
    both[123] *= 80
    both[40, -1], both[40, 2] = 1e4, np.nan  # Wilder still, but dropped.
    pd.DataFrame(both, columns=list("abcdefghy")).to_csv(tmp_path / "a.csv", index=False)
    with planned(plan):
        assert "One wild row, data row 124" in pcdist.select(tmp_path / "a.csv").warnings[0]


@pytest.mark.parametrize("text", [False, True])
def test_repeated_ids_are_noticed_in_shuffled_rows(text, tmp_path):
    rng = np.random.default_rng(0)
    X, y, _ = designs.faulty("grouped", rng, 3000, 20)
    ids = pd.Series(np.arange(3000) // 10).map("P{}".format if text else int)
    frame = (
        pd.DataFrame(X).add_prefix("x").assign(y=y, patient_id=ids).sample(frac=1, random_state=0)
    )
    frame.to_csv(tmp_path / "a.csv", index=False)
    for data in (frame, tmp_path / "a.csv"):
        assert pcdist.select(data).warnings[0].endswith("--groups patient_id.")
    assert pcdist.select(frame, within="patient_id").inflation == pytest.approx(1, abs=0.15)


def test_moments_have_no_estimate():
    X, y, _ = designs.faulty("scaled", np.random.default_rng(0), 500, 10)
    assert pcdist.select(pcdist.Moments.from_arrays(X, y)).to_dict()["inflation"] is None
