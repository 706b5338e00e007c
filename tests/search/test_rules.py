"""Each rule against the slow reference, and what must not change a selection."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import pcdist
from pcdist.search import jobs
from tests import reference

seeds = st.integers(0, 2**32 - 1)
rules = st.sampled_from(["stable", "pcalg", "ranked"])


def spoiled(seed):
    """A sample with a constant, a rescaled copy, a near copy and an exact sum."""
    X, y = reference.sample(seed, p=11, true=4)
    a, b = np.argsort(-np.abs(np.corrcoef(y, X.T)[0, 1:]))[:2]
    noise = np.random.default_rng(seed).permutation(X[:, 0])
    extra = [np.full(len(y), 0.1), 3 - 2 * X[:, a], X[:, b] + 0.01 * noise, X[:, a] + X[:, b]]
    return np.column_stack([X, *extra]), y


@settings(max_examples=120)
@given(seeds, rules, st.sampled_from([0.01, 0.05, 0.4]), st.sampled_from([6, 9, 40, 150, 0]))
def test_each_rule_equals_the_reference(seed, rule, alpha, n):
    X, y = reference.sample(seed, n=n, p=10) if n else spoiled(seed)
    expected = reference.pc_simple(X, y, alpha, rule)
    for search, plain in (("auto", jobs._PLAIN), ("auto", -1), ("enumerate", -1)):
        with patch.object(jobs, "_PLAIN", plain):
            result = pcdist.select(X, y, alpha=alpha, rule=rule, search=search)
        assert result.active_sets == expected.active_sets
        same = slice(None) if rule == "pcalg" else expected.indices
        np.testing.assert_allclose(result.z_min[same], expected.z_min[same], atol=1e-6)
        for j, witness in result.found.witnesses.items():
            z = reference.statistic(X[:, j], y, X[:, witness])
            assert z == pytest.approx(result.z_min[j], abs=1e-6)
            assert z <= result.cutoff
            assert rule != "pcalg" or witness == expected.witnesses[j]


@settings(max_examples=40)
@given(seeds, rules)
def test_row_order_scale_and_shift_change_nothing(seed, rule):
    X, y = reference.sample(seed)
    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(y))
    scale = 10.0 ** rng.choice([-150, -9, 0, 9, 150], X.shape[1] + 1) * rng.choice([-1, 1])
    shift = rng.choice([0, 1e4, 1e8, -1e8], X.shape[1] + 1)
    moved = ((np.column_stack([X, y]) + shift) * scale)[rows]
    before = pcdist.select(X, y, rule=rule)
    after = pcdist.select(moved[:, :-1], moved[:, -1], rule=rule)
    assert after.active_sets == before.active_sets
    np.testing.assert_allclose(after.z_min, before.z_min, atol=1e-5)


@settings(max_examples=40)
@given(seeds, st.sampled_from(["stable", "ranked"]))
def test_column_order_changes_nothing_but_which_alias_stands_first(seed, rule):
    X, y = spoiled(seed)
    frame = pd.DataFrame(np.delete(X, -1, axis=1)).add_prefix("c")
    before = pcdist.select(frame, y, rule=rule)
    after = pcdist.select(frame.sample(frac=1, axis=1, random_state=seed), y, rule=rule)

    def groups(result):
        return {frozenset([name, *result.aliases.get(name, [])]) for name in result.selected}

    assert groups(after) == groups(before)


@settings(max_examples=25)
@given(seeds, rules)
def test_adjusting_equals_conditioning_on_the_covariates_in_every_test(seed, rule):
    X, y = reference.sample(seed, n=60)
    expected = reference.pc_simple(X[:, :10], y, 0.2, rule, covariates=X[:, 10:])
    for data in ((X, y), (pcdist.Moments.from_arrays(X, y),)):
        result = pcdist.select(*data, alpha=0.2, rule=rule, adjust=["x10", "x11"])
        assert result.active_sets == expected.active_sets
        np.testing.assert_allclose(result.z_min[result.indices], expected.z_min[result.indices])


def test_max_order_gives_that_orders_active_set_and_says_that_it_is_a_superset():
    X, y = reference.sample(3, n=400, true=6)
    whole = pcdist.select(X, y)
    assert whole.m_reach == len(whole.sizes) > 3
    for order in range(3):
        cut = pcdist.select(X, y, max_order=order)
        assert cut.selected == whole.active_sets[order]
        assert (cut.m_reach, cut.complete, cut.stopped) == (None, False, "max_order")
    assert pcdist.select(X, y, max_order=whole.m_reach - 1).complete


def test_the_search_stops_where_the_rows_allow_no_further_test():
    cov = np.eye(4)
    cov[3, :3] = cov[:3, 3] = 0.57
    result = pcdist.select(pcdist.Moments.from_covariance(cov, n=5), alpha=0.5)
    assert (result.sizes, result.m_reach, result.stopped) == ([3, 3], None, "sample_size")
    assert "no test exists past order 1" in result.warnings[0]


def test_a_response_that_is_a_sum_of_columns_is_called_a_leak():
    X, _ = reference.sample(0, mixing=0)
    result = pcdist.select(X, X[:, 2] - X[:, 5] + X[:, 7])
    assert result.determine_response == result.selected == ["x2", "x5", "x7"]


def test_the_frame_explains_every_column():
    X, y = spoiled(1)
    result = pcdist.select(X, y)
    frame = result.to_frame()
    assert list(frame.index[frame.kept]) == result.selected
    assert list(frame.reason[["x11", "x12"]]) == ["constant", "alias"]
    left = frame[frame.reason == "witness"]
    assert len(left)
    assert (left.witness.map(len) == left.order).all()
    assert ((frame.p_value < 0.05) == frame.reason.isin(["kept", "alias"])).all()
