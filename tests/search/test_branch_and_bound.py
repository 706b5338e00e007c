"""The bounds change the work and never the answer."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest

import pcdist
from pcdist.errors import Interrupted
from pcdist.execution.executor import Executor, OutOfTime
from pcdist.search import context, jobs, minimum
from pcdist.search.kernels.bounds import crowding
from pcdist.simulation.design import CASES, LinearModel
from scripts.benchmarks.wishart import draw_moments
from scripts.validation.compare_searches import RULES, case, differences
from tests import reference


@pytest.mark.parametrize("first", range(0, 180, 30))
def test_a_sample_of_hard_cases_equals_enumeration(first):
    assert [fault for seed in range(first, first + 30) for fault in differences(seed)] == []


@pytest.mark.parametrize("seed", range(30))
def test_testing_sets_one_by_one_equals_the_walk_to_the_last_bit(monkeypatch, seed):
    _, moments, rule = case(seed)
    monkeypatch.setattr(jobs, "_PLAIN", 1e7)
    plain = pcdist.select(moments, rule=rule).to_dict()
    monkeypatch.setattr(jobs, "_PLAIN", -1)
    walked = pcdist.select(moments, rule=rule, search="enumerate").to_dict()
    for varying in ("nodes", "seconds"):
        del plain[varying], walked[varying]
    assert plain == walked


def test_crowding_is_an_upper_bound_and_a_close_one():
    rng = np.random.default_rng(0)
    for _ in range(300):
        row, k = rng.standard_t(rng.choice([1, 30]), rng.integers(2, 200)), int(rng.integers(1, 40))
        others, found = np.sort(np.abs(row[1:]))[::-1], np.empty((1, 2))
        crowding(row[None], np.array([0]), k, found)
        assert others[:k].sum() - 1e-9 <= found[0, 0] <= 1.5 * others[:k].sum()
        assert found[0, 1] == pytest.approx(others[0])


@pytest.mark.parametrize("name", ["E", "G"])
def test_families_beyond_enumeration_are_proved_in_few_nodes(name):
    design = CASES[name]
    result = pcdist.select(draw_moments(design), alpha=1e-4)
    assert result.indices == design.truth()[0].tolist()
    assert result.tests > 10**13
    assert result.nodes < 10**5


def test_a_common_factor_does_not_stop_the_proof():
    design = replace(CASES["I"], p=50, true=14)
    result = pcdist.select(draw_moments(design), alpha=1e-4)
    assert result.indices == design.truth()[0].tolist()
    assert result.tests > 10**13


def test_dummy_columns_that_sum_to_one_do_not_stop_the_proof():
    rng = np.random.default_rng(0)
    levels = rng.integers(4, size=(40_000, 1)) == np.arange(4)
    X = np.hstack([levels, rng.standard_normal((40_000, 34))])
    y = X @ np.r_[6, 2, -2, -6, np.ones(34)] + rng.standard_normal(40_000)
    result = pcdist.select(X, y, rule="pcalg", time_limit=100)
    assert result.complete
    assert result.indices[-34:] == list(range(4, 38))


@pytest.mark.parametrize("rule", RULES)
def test_large_pools_equal_enumeration(rule):
    """Hundreds of columns reach orders 2 and 3, where the bound works from single rows."""
    moments = draw_moments(LinearModel(n=6000, p=700, true=6, r2=0.05))
    options = {"alpha": 0.4, "rule": rule, "max_order": 2}
    fast, slow = (pcdist.select(moments, search=s, **options) for s in ("auto", "enumerate"))
    assert fast.sizes[1] > 200
    assert fast.found.witnesses == slow.found.witnesses
    np.testing.assert_allclose(fast.z_min, slow.z_min, rtol=1e-9)


@pytest.mark.parametrize("search", ["auto", "enumerate"])
def test_frames_too_large_for_memory_are_split(monkeypatch, search):
    X, y = reference.sample(5, n=3000, p=24, true=4, mixing=1)
    whole = pcdist.select(X, y, rule="pcalg")
    monkeypatch.setattr(context.Context, "capacity", lambda self, largest: largest + 8)
    monkeypatch.setattr(jobs, "_PLAIN", -1)
    split = pcdist.select(X, y, rule="pcalg", search=search)
    assert whole.sizes[1] > 12
    assert split.found.witnesses == whole.found.witnesses


def test_a_statistic_that_is_too_dear_is_shown_as_a_bracket_that_holds_it(monkeypatch):
    moments = draw_moments(LinearModel("equicorrelated", 3000, 18, 18, rho=0.3))
    exact = pcdist.select(moments, search="enumerate").z_min
    monkeypatch.setattr(minimum, "budget_for", lambda columns: 3e4)
    monkeypatch.setattr(jobs, "_TIGHT", 0)
    monkeypatch.setattr(jobs, "_PLAIN", -1)
    result = pcdist.select(moments)
    bracketed = [kept for kept in result.to_dict()["kept"] if kept["z_min_bracket"]]
    assert bracketed
    for kept in bracketed:
        low, high = kept["z_min_bracket"]
        assert result.cutoff <= low <= exact[kept["index"]] <= high * (1 + 1e-9)
        assert kept["z_min"] is kept["p_value"] is None
        assert np.isnan(result.to_frame().statistic[kept["name"]])
        assert f"{low:.3f} to {high:.3f}" in str(result)


@pytest.mark.parametrize("stop", [OutOfTime, KeyboardInterrupt])
@pytest.mark.parametrize("seed", [3, 4, 12, 14, 17, 24, 27])
def test_a_stop_at_any_moment_leaves_a_superset(monkeypatch, seed, stop):
    _, moments, rule = case(seed)
    whole = pcdist.select(moments, rule=rule)
    monkeypatch.setattr(Executor, "in_place_seconds", 1e9)
    monkeypatch.setattr(jobs, "SLICE", 2e5)
    for allowed in count(0, 7):
        checks = count()

        def check_time(self, checks=checks, allowed=allowed):
            if next(checks) >= allowed:
                raise stop

        monkeypatch.setattr(Executor, "check_time", check_time)
        try:
            result = pcdist.select(moments, rule=rule)
        except Interrupted as interrupt:
            result = interrupt.result
        assert set(result.selected) - set(result.undecided) <= set(whole.selected)
        assert set(whole.selected) <= set(result.selected)
        assert result.active_sets[1:] == whole.active_sets[1 : len(result.sizes)]
        if result.complete:
            break
        assert result.m_reach is None
        assert "superset" in " ".join(result.warnings)
    assert allowed > 0
    assert result.selected == whole.selected
