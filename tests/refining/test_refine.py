"""Refining gives a set with the certificate, wherever `select` works."""

import csv
import json
import time
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings, strategies as st

import pcdist
from pcdist.cli.main import cli
from pcdist.errors import TimeLimitError
from pcdist.execution.executor import OutOfTime
from pcdist.passes.rows import Parts
from pcdist.refining.lines import refiner
from pcdist.selection.run import Selector
from tests.passes.test_read_plans import PLANS, planned, write
from tests.refining.certificate import Rows, assert_certified, correlated


def in_small_pools():
    """The way of wide data: a few candidates at a time, and surveys of all."""
    return patch.multiple(refiner, limits=SimpleNamespace(TALL=0), NEWCOMERS=3)


@settings(max_examples=50)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(300, 15), (60, 25), (20, 40), (7, 12)]),
    st.booleans(),
    st.sampled_from([None, 0.05, 0.4]),
    st.sampled_from(["stable", "ranked", "pcalg"]),
    st.booleans(),
)
def test_the_certificate_holds_against_least_squares(seed, shape, singular, level, rule, pools):
    X, y = correlated(seed, *shape, singular=singular)
    with in_small_pools() if pools else planned("tall"):
        result = pcdist.select(X, y, refine=True, refine_alpha=level, rule=rule)
    assert_certified(result, Rows(X, y))
    start = pcdist.select(X, y, rule=rule).selected
    assert result.refined["start"] == start
    assert set(result.selected) == set(start) - set(result.refined["removed"]) | set(
        result.refined["added"]
    )


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_every_plan_refines_alike_with_covariates_and_gaps(plan, missing, tmp_path):
    X, y = correlated(3, 200, 30, 6)
    X[[3, 50], [2, 17]] = y[9] = np.nan
    store = write(tmp_path / "data.zarr", X, y, (45, 7))
    with planned(plan), in_small_pools():
        result = pcdist.select(store, refine=True, adjust="x29", missing=missing)
    used = ~np.isnan(y) & (np.isfinite(X).all(axis=1) | (missing == "mean"))
    X, y = np.where(np.isnan(X[used]), np.nanmean(X[used], axis=0), X[used]), y[used]
    assert result.indices == list(range(6)) and result.refined["added"]
    assert_certified(result, Rows(X[:, :29], y, X[:, 29:]))


@pytest.mark.parametrize("seed", range(8))
def test_column_order_decides_only_which_copy_is_kept(seed):
    X, y = correlated(seed, 40, 60, 5, singular=True)
    frame = pd.DataFrame(X).add_prefix("x")
    shuffled = frame.sample(frac=1, axis=1, random_state=seed)
    a, b = (pcdist.select(each, y, refine=True, refine_alpha=0.01) for each in (frame, shuffled))
    assert set(a.selected) == {"x0" if name == "x59" else name for name in b.selected}


def test_moments_stores_and_several_responses_give_the_rows_answer(tmp_path):
    X, y = correlated(5, 400, 25, 8)
    expected = pcdist.select(X, y, refine=True)
    assert expected.indices == list(range(8)) != pcdist.select(X, y).indices
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y)
    frame.to_csv(tmp_path / "a.csv", index=False)
    pcdist.stats(tmp_path / "a.csv", tmp_path / "a.stats")
    both = pcdist.select(frame.assign(z=X[:, 9] + y[::-1] / 9), response=["z", "y"], refine=True)
    covariance = pcdist.Moments.from_covariance(frame.cov(), 400)
    for result in (
        both["y"],
        *(pcdist.select(d, refine=True) for d in (tmp_path / "a.stats", covariance)),
    ):
        assert result.refined == expected.refined and result.effects == pytest.approx(
            expected.effects
        )
    assert both["z"].selected == ["x9"]
    (step,) = pcdist.watch(tmp_path / "a.csv", tmp_path / "b.stats", once=True, refine=True)
    assert step.selected == expected.selected
    assert pcdist.PCSimple(refine=True).fit(X, y).get_support(True).tolist() == expected.indices
    assert (
        np.flatnonzero(pcdist.PCSimpleRegressor(refine=True).fit(X, y).coef_).tolist()
        == expected.indices
    )


def test_a_store_that_tracks_few_columns_goes_back_to_the_rows(tmp_path):
    X, y = correlated(5, 300, 40, 8)
    store = write(tmp_path / "data.zarr", X, y, (100, 8))
    pcdist.stats(store, tmp_path / "a.stats", track=2)
    with in_small_pools():
        assert_certified(pcdist.select(tmp_path / "a.stats", refine=True, alpha=1e-9), Rows(X, y))


def test_a_checkpoint_and_workers_change_nothing(tmp_path):
    X, y = correlated(6, 60, 3000, 3)
    store, groups = write(tmp_path / "data.zarr", X, y, (30, 700)), np.arange(60) // 2
    options = {"alpha": 1e-4, "refine_alpha": 1e-3, "groups": groups, "max_order": 1}
    expected = pcdist.select(X, y, **options)
    assert expected.selected
    for running in ({"workers": 2}, {}):
        result = pcdist.select(store, checkpoint=tmp_path / "saved", **options, **running)
        assert result.refined == expected.refined
        np.testing.assert_allclose(result.z_min, expected.z_min, atol=1e-9)


def test_a_population_is_refined_to_its_true_columns():
    """PC-simple's unfaithful case: X1 is uncorrelated with y, and yet in its equation."""
    cov = np.array([[1, 1, 0], [1, 2, -1], [0, -1, 2.0]])
    moments = pcdist.Moments.from_covariance(cov)
    assert pcdist.select(moments).selected == ["x1"]
    assert pcdist.select(moments, refine=True).selected == ["x0", "x1"]


def test_an_exponential_search_is_cut_at_the_budget():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20_000, 2)) @ rng.uniform(0.3, 1, (2, 300)) + rng.standard_normal(
        (20_000, 300)
    )
    y = X[:, :30] @ rng.uniform(0.5, 1.5, 30) + rng.standard_normal(20_000)
    result = pcdist.select(X, y, refine=True)
    assert result.indices == list(range(30)) and result.complete and result.stopped == "budget"
    assert "past the budget of work" in str(result)


def test_stand_ins_are_weighed_by_their_statistics_and_shown_everywhere(tmp_path):
    rng = np.random.default_rng(2)
    X = rng.standard_normal((500, 12))
    X[:, 1:4] = X[:, :1] + 0.07 * X[:, 1:4]
    X[:, 11] = X[:, 5]
    y = 0.6 * X[:, 0] + X[:, 5] + rng.standard_normal(500)
    result = pcdist.select(X, y, refine=True)
    first, _ = result.selected
    weights = np.exp(np.array([Rows(X, y).fisher(j, [5]) for j in range(4)]) ** 2 / 2)
    order = np.argsort(-weights)
    order = order[: np.searchsorted(np.cumsum(weights[order]) / weights.sum(), 0.95) + 1]
    assert len(order) > 1 and [each["name"] for each in result.stand_ins[first]] == [
        f"x{j}" for j in order
    ]
    assert [each["weight"] for each in result.stand_ins[first]] == pytest.approx(
        (weights / weights.sum())[order]
    )
    assert result.stand_ins["x5"] == [{"name": "x5", "weight": 0.5}, {"name": "x11", "weight": 0.5}]
    result.save(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["stand_ins"] == result.stand_ins
    with (tmp_path / "columns.csv").open() as file:
        table = {row["name"]: row for row in csv.DictReader(file)}
    assert table["x5"]["stand_ins"] == "x5; x11" and table["x11"]["stands_in_for"] == "x5"
    assert "x11 (0.50)" in str(result) and "x11 (0.50)" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("plan", PLANS)
def test_plain_select_names_what_it_missed_and_advises_one_step(plan):
    X, y = correlated(5, 400, 25, 8)
    with planned(plan):
        result = pcdist.select(X, y)
    rows, kept = Rows(X, y), result.indices
    looked = range(25) if plan == "tall" else [int(name[1:]) for name in result.active_sets[0]]
    z = {f"x{j}": rows.fisher(j, kept) for j in looked if j not in kept}
    expected = sorted((name for name in z if z[name] > 3.0902), key=lambda name: -z[name])
    assert expected and [each["name"] for each in result.missed] == expected
    assert [each["z"] for each in result.missed] == pytest.approx([z[name] for name in expected])
    assert result.checked == len(looked) and f" {len(looked)} columns" in str(result)
    assert len(result.warnings) == 1 and result.warnings[0].endswith("Run again with --refine.")
    standard = (X[:, kept] - X[:, kept].mean(axis=0)) / X[:, kept].std(axis=0)
    slopes = np.linalg.lstsq(standard, (y - y.mean()) / y.std())[0]
    assert list(result.effects.values()) == pytest.approx(slopes)
    assert result.r2 == pytest.approx(1 - rows.left(kept) / rows.left([]))


@pytest.mark.parametrize("plan", ["tall", "wide"])
def test_folds_refine_on_their_own_rows(plan):
    X, y = correlated(5, 300, 20, 6)
    with planned(plan), in_small_pools():
        model = pcdist.fit(X, y, refine=True, folds=3)
    part, errors = Parts(3).of(np.arange(300)), []
    for fold in range(3):
        kept = pcdist.select(X[part != fold], y[part != fold], refine=True).indices
        design = np.column_stack([np.ones(300), X[:, kept]])
        b = np.linalg.lstsq(design[part != fold], y[part != fold])[0]
        errors.append((y - design @ b)[part == fold] ** 2)
    assert model.cv_error == pytest.approx(np.concatenate(errors).mean())
    assert pcdist.path(X, y, refine=True, alphas=[0.01, 0.05]).selected == model.selected
    assert pcdist.stability(X, y, refine=True, pairs=5, expected_false=2).selected == model.selected


def out_of_time_after(selections):
    """The limit passes at a fixed point, whatever the machine's speed."""
    select, left = Selector.select, iter(range(selections, -1000, -1))

    def limited(self, options):
        if next(left) <= 0:
            self.executor.deadline = time.monotonic() - 1e6
        return select(self, options)

    return patch.object(Selector, "select", limited)


def test_the_time_limit_gives_what_is_known_and_says_so(tmp_path):
    X, y = correlated(5, 300, 20, 6)
    with out_of_time_after(2):
        path = pcdist.path(X, y, alphas=[0.001, 0.01, 0.05], time_limit=1e6)
    assert path.alphas == [0.001, 0.01] and path.criterion == "ebic" and not path.complete
    with out_of_time_after(6):
        stability = pcdist.stability(X, y, time_limit=1e6)
    assert stability.pairs == 2 and "after 2 of 50 pairs" in stability.warnings[0]
    with out_of_time_after(0), pytest.raises(TimeLimitError):
        pcdist.stability(X, y, time_limit=1e6)
    with patch.object(refiner.LineRefiner, "refine", side_effect=OutOfTime):
        result = pcdist.select(X, y, refine=True)
    assert not result.complete and result.refined is None and "no certificate" in result.warnings[0]
    store = write(tmp_path / "data.zarr", X, y, (300, 20))
    with out_of_time_after(2):
        done = CliRunner().invoke(cli, ["fit", store, "--folds", "5", "--time-limit", "1e6"])
    assert done.exit_code == 3 and "nothing was cross-validated" in done.stderr
