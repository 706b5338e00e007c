"""--fdr, --min-gain and --anytime keep what their cutoffs say, on every kind of input."""

import json
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import integrate, stats

import pcdist
from pcdist import PcdistError
from pcdist.cli.main import cli
from pcdist.refining import cutoffs
from pcdist.refining.lines.refiner import LineRefiner
from tests.passes.test_read_plans import planned
from tests.refining.certificate import Rows, correlated
from tests.refining.test_refine import in_small_pools


def weak(seed, n=400, p=30, true=10):
    X, _ = correlated(seed, n, p)
    rng = np.random.default_rng(seed + 100)
    return X, X[:, :true] @ rng.uniform(2, 6, true) / n**0.5 + rng.standard_normal(n)


@pytest.mark.parametrize("freedom", [1, 3])
def test_at_the_anytime_cutoff_the_mean_likelihood_ratio_is_one_over_the_level(freedom):
    n, level = 700, 0.01
    z = (cutoffs.anytime_cutoff(level, n, freedom) / freedom) ** 0.5
    prior = stats.norm(0, (n / cutoffs.PRIOR_ROWS) ** 0.5)
    ratio = integrate.quad(lambda mean: np.exp(z * mean - mean**2 / 2) * prior.pdf(mean), -30, 30)
    assert ratio[0] ** freedom == pytest.approx(1 / level)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "options",
    [
        {"fdr": 0.2},
        {"fdr": 0.2, "robust": True},
        {"min_gain": 0.02},
        {"min_gain": 0.02, "fdr": 0.3, "robust": True},
        {"anytime": True},
        {"anytime": True, "fdr": 0.2},
    ],
    ids=str,
)
def test_the_certificate_holds_at_each_kind_of_cutoff(seed, options):
    X, y = weak(seed)
    weights = np.random.default_rng(0).uniform(0.7, 1.3, 400)
    with in_small_pools() if seed % 2 else planned("tall"):
        result = pcdist.select(X, y, adjust="x29", weights=weights, **options)
    rows, kept = Rows(X[:, :29], y, X[:, 29:], weights), result.indices
    statistic = rows.robust if "robust" in options else rows.fisher

    def passes(j, given):
        level = 0.9 * options["fdr"] * (len(given) + 1) / 29 if "fdr" in options else 0.05 / 29
        if "fdr" in options and "anytime" not in options:
            level *= np.exp(-(stats.chi2.isf(level, 1) ** 2) / 1600)
        cutoff = stats.norm.isf(level / 2)
        if "anytime" in options:
            cutoff = np.sqrt(1.5 * (np.log(3) - 2 * np.log(level)))
            x_far, y_far = (
                np.abs(v - np.average(v, weights=weights)).max()
                / np.cov(v, aweights=weights, ddof=0) ** 0.5
                for v in (X[:, j], y)
            )
            cutoff += 20 * max(np.arctanh(x_far * y_far / 400) - np.arctanh(np.log(400) / 200), 0)
        gain = (rows.left(given) - rows.left([*given, j])) / rows.left([])
        assert j not in kept or result.gains[f"x{j}"] == pytest.approx(gain)
        return statistic(j, given) > cutoff and gain >= options.get("min_gain", 0)

    assert kept and not result.refinement.barred
    assert kept == [j for j in range(29) if passes(j, [i for i in kept if i != j])]


def test_a_rate_finds_more_weak_columns_and_moments_give_the_same(tmp_path):
    X, y = weak(1, 1000, 100, 30)
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y)
    pcdist.stats(frame, tmp_path / "a.stats")
    result = pcdist.select(frame, fdr=0.1)
    assert len(result.selected) > len(pcdist.select(frame, refine=True).selected) + 3
    assert result.level == pytest.approx(0.09 * len(result.selected) / 100, rel=0.02)
    assert "refined at a false discovery rate of 0.1)" in str(result)
    for data in (tmp_path / "a.stats", pcdist.Moments.from_covariance(frame.cov(), 1000)):
        assert pcdist.select(data, fdr=0.1).selected == result.selected
    assert pcdist.fit(frame, fdr=0.1).selected == result.selected
    assert pcdist.path(frame, fdr=0.1, alphas=[0.05], folds=2).selected == result.selected


def test_under_a_rate_a_tag_of_two_true_columns_lists_them():
    """x0 has no effect. It goes with x1 and x2, which are too weak to be kept beside it."""
    cov = np.eye(4)
    cov[0, 1:3] = cov[1:3, 0] = 0.65
    cov[3, :3] = cov[:3, 3] = 0.11 * cov[:3, 1:3].sum(axis=1)
    moments = pcdist.Moments.from_covariance(cov, 1000)
    plain, wide = pcdist.select(moments, refine=True), pcdist.select(moments, fdr=0.05)
    assert [each["name"] for each in plain.stand_ins["x0"]] == ["x0"]
    assert [each["name"] for each in wide.stand_ins["x0"]] == ["x0", "x1", "x2"]


def test_a_gain_needs_no_sampling_error_and_the_rest_is_refused_with_the_reason(tmp_path):
    cov = np.array([[1, 0, 0.5], [0, 1, 0.05], [0.5, 0.05, 1]])
    population = pcdist.Moments.from_covariance(cov)
    assert pcdist.select(population, min_gain=0.002).selected == ["x0", "x1"]
    assert pcdist.select(population, min_gain=0.003).gains == pytest.approx({"x0": 0.25})
    for options, reason in (
        ({"fdr": 0.1}, "no sampling error"),
        ({"anytime": True}, "no sampling error"),
        ({"fdr": 10}, "strictly between"),
        ({"min_gain": 0}, "strictly between"),
        ({"fdr": 0.1, "refine_alpha": 0.01}, "Give one"),
        ({"anytime": True, "window": 2}, "forgets"),
    ):
        with pytest.raises(PcdistError, match=reason):
            pcdist.select(population, **options)


def test_two_outliers_that_meet_do_not_pass_the_anytime_cutoff():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((2000, 5)), rng.standard_normal(2000)
    y += 0.3 * X[:, 1]
    X[7, 0] = y[7] = 25
    assert pcdist.select(X, y, refine_alpha=1e-12, refine=True).selected == ["x0", "x1"]
    assert pcdist.select(X, y, anytime=True).selected == ["x1"]


def test_rare_events_that_meet_a_few_times_do_not_pass_the_anytime_cutoff():
    """Of 20 events in 2,000 rows, three fall on y's 20 by a chance of 1 in 1,000."""
    X, y = np.zeros((2000, 50)), np.zeros(2000)
    for j, shared in enumerate([3, 12, *[0] * 48]):
        X[8 * j : 8 * j + shared, j] = X[100 + 20 * j + shared : 120 + 20 * j, j] = 1
    y[:20] = 1
    assert pcdist.select(X, y, refine_alpha=1e-9, refine=True).selected == ["x0", "x1"]
    assert pcdist.select(X[:, [0, *range(2, 50)]], y, anytime=True).selected == []
    assert "x1" in pcdist.select(X, y, anytime=True).selected


@pytest.mark.parametrize("seed", range(15))
def test_unequal_cutoffs_end_at_a_set_whose_columns_all_pass(seed):
    X, y = correlated(seed, 150, 12, 6)
    allowance = np.random.default_rng(seed).uniform(0, 8, 12)
    with patch.object(LineRefiner, "_allowance", return_value=allowance.copy()):
        result = pcdist.select(X, y, anytime=True, max_order=1)
    rows, kept = Rows(X, y), result.indices
    z = np.array([rows.fisher(j, [i for i in kept if i != j]) for j in range(12)])
    passing = np.flatnonzero(z > result.refined["cutoff"] + allowance)
    assert kept == np.setdiff1d(passing, result.refinement.barred).tolist()


def test_watch_says_once_that_it_is_not_anytime_and_keeps_its_evidence(tmp_path):
    rng, (data, out) = np.random.default_rng(0), (tmp_path / "in", tmp_path / "out")
    frame = pd.DataFrame(rng.standard_normal((900, 3)), columns=["=a", "$b$", "y"])
    frame["y"] += 0.2 * frame["=a"]
    data.mkdir()

    def watch(batches, *flags):
        for i in batches:
            frame[150 * i : 150 * i + 150].to_csv(data / f"{i}.csv", index=False)
        where = [str(data), "--stats", str(tmp_path / "s"), "--out", str(out)]
        done = CliRunner().invoke(cli, ["watch", *where, "--once", "--interval", "0.01", *flags])
        assert done.exit_code == 0, done.output
        return done.stderr, json.loads((out / "evidence.json").read_text())["looks"]

    assert watch([0, 1], "--refine")[0].count("--anytime gives a cutoff") == 1
    assert len(watch([2], "--anytime")[1]) == 2
    said, looks = watch([3, 4, 5], "--anytime")
    assert "--anytime" not in said and [look["rows"] for look in looks] == [300, 450, 600, 750, 900]
    assert (looks[0]["selected"], looks[-1]["selected"]) == ([], ["=a"])
    for look in looks:
        so_far = frame[: look["rows"]].to_numpy()
        assert look["z"]["=a"] == round(Rows(so_far[:, :2], so_far[:, 2]).fisher(0, []), 3)
        assert look["cutoff"] ** 2 == pytest.approx(cutoffs.anytime_cutoff(0.025, look["rows"]))
    assert "The evidence so far" in (out / "report.html").read_text()
    assert json.loads((out / "result.json").read_text())["n"] == 900
