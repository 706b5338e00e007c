"""The same data gets the same answer, whichever flags lead to it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import pcdist
from pcdist import PcdistError


@pytest.mark.parametrize("auto", [False, True])
def test_held_out_sites_keep_their_effects(auto):
    rng = np.random.default_rng(0)
    site, u = np.arange(1500) // 25, rng.normal(size=60)
    x = u[site] + rng.normal(size=1500)
    frame = pd.DataFrame({"x": x, "site": [f"s{k}" for k in site], "noise": rng.normal(size=1500)})
    frame["y"] = x - 3 * u[site] + rng.normal(size=1500)
    result = pcdist.select(frame, adjust="site", groups="site", holdout=0.3, auto=auto)
    (row,) = result.confirmed
    assert 0.8 < row["low"] < 1 < row["high"] < 1.2


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"robust": True, "curves": True}])
def test_held_out_rows_of_unequal_variance_get_hc3(options):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(1000, 2))
    y = x[:, 0] + np.exp(0.5 * x[:, 0]) * rng.normal(size=1000)
    result = pcdist.select(x, y, refine=True, holdout=0.3, **options)
    aside, (row,) = result.held_out_rows, result.confirmed
    fit = sm.OLS(y[aside], sm.add_constant(x[aside, 0])).fit(cov_type="HC3", use_t=True)
    assert_allclose([row["low"], row["high"]], fit.conf_int()[1])


def matched_pairs(count):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(count, 2))
    first = x[:, 0] - x[:, 1] > rng.logistic(size=count)
    return pd.DataFrame(
        {
            "x": x.ravel(),
            "noise": rng.normal(size=2 * count),
            "pair": np.arange(2 * count) // 2,
            "y": 1 * np.column_stack([first, ~first]).ravel(),
        }
    )


@pytest.mark.parametrize("count", [60, 1200])
def test_matched_pairs_are_strata_and_no_covariates(count):
    frame = matched_pairs(count)
    with pytest.raises(PcdistError, match="Give --within pair") as refused:
        pcdist.select(frame, auto=True, adjust="pair", categorical="pair")
    assert "--categorical" not in str(refused.value)
    for options in ({"auto": True}, {"family": "binomial", "categorical": "pair"}):
        result = pcdist.select(frame, within="pair", **options)
        assert (result.family, result.selected) == ("binomial", ["x"])
        assert not any("--categorical" in warning for warning in result.warnings)


def test_ranks_leave_exposures_and_entry_times_alone():
    rng = np.random.default_rng(3)
    x, span = rng.normal(size=300), rng.uniform(1, 9, 300)
    time = span + rng.exponential(size=300) / np.exp(x)
    counts = pd.DataFrame({"x": x, "span": span, "y": rng.poisson(span * np.exp(x / 2))})
    times = pd.DataFrame({"x": x, "span": span, "y": time, "e": 1})
    for frame, options in (
        (counts, {"exposure": "span"}),
        (times, {"event": "e", "entry": "span"}),
    ):
        scores = frame.assign(x=stats.norm.ppf((stats.rankdata(x) - 0.5) / 300))
        ranked = pcdist.select(frame, transform="rank", **options)
        assert ranked.ratios == pytest.approx(pcdist.select(scores, **options).ratios, rel=0.02)
