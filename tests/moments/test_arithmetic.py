"""Moments equal those of the rows, however the rows were split, scaled or shifted."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings, strategies as st

import pcdist
from pcdist import Moments, PcdistError
from pcdist.moments.block import Keep, summarise
from pcdist.passes.rows import Parts
from tests import reference


def correlation(moments):
    return moments.correlation(np.arange(len(moments.names)))


@settings(max_examples=40)
@given(st.lists(st.integers(1, 59), unique=True, max_size=12), st.randoms(), st.sampled_from("CF"))
def test_any_split_in_any_order_adds_up_to_the_whole(cuts, random, order):
    X, y = reference.sample(0, n=60)
    X = np.asarray(X, order=order)
    parts = [Moments.from_arrays(X[at], y[at]) for at in np.split(np.arange(60), sorted(cuts))]
    random.shuffle(parts)
    total = sum(parts)
    assert total.n == 60
    np.testing.assert_allclose(correlation(total), np.corrcoef(X.T, y), atol=1e-13)
    np.testing.assert_allclose(total.means, [*X.mean(axis=0), y.mean()], atol=1e-13)
    np.testing.assert_allclose(total.deviations, [*X.std(axis=0), y.std()], rtol=1e-13)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("scale", [1.0, 2.0**600, 2.0**-600])
def test_a_huge_shift_or_scale_costs_no_digits(scale, order):
    X, y = reference.sample(1, n=90, p=5)
    X = X + 1e12
    exact = np.array([[float(Fraction(v) - 10**12) for v in row] for row in X])
    X = X * scale
    batches = [(np.asarray(X[i::9], order=order), y[i::9]) for i in range(9)]
    total = sum(Moments.from_arrays(*batch) for batch in batches)
    np.testing.assert_allclose(correlation(total), np.corrcoef(exact.T, y), atol=1e-13)


def test_a_column_that_is_constant_in_one_batch_and_tiny_in_the_next():
    X, y = reference.sample(2, n=40, p=5)
    X[:20, 0] = 0
    tiny = X * 1e-250
    total = Moments.from_arrays(tiny[:20], y[:20]) + Moments.from_arrays(tiny[20:], y[20:])
    np.testing.assert_allclose(correlation(total), np.corrcoef(X.T, y), atol=1e-13)


@pytest.mark.parametrize("responses", [1, 3])
@pytest.mark.parametrize("height", [1, 2, 7, 50])
def test_every_kind_of_block_gives_the_same_sums(height, responses):
    rng = np.random.default_rng(height)
    x = rng.integers(-100, 100, (height, 9)) * (rng.random((height, 9)) < 0.4)
    x[:, 0], x[:, 1] = 0, 100 + rng.integers(2, size=height)
    side = rng.standard_normal((height, responses))
    centred = np.hstack([x - x.mean(axis=0), side - side.mean(axis=0)])
    blocks = [np.asarray(x, t, order) for t in ("i1", ">i4", "f2", "f8") for order in "CF"]
    for block in [*blocks, scipy.sparse.csr_array(x)]:
        sums = summarise(block, side, Keep.NOTHING, None)
        np.testing.assert_allclose(sums.squares, (centred**2).sum(axis=0), atol=1e-9)
        np.testing.assert_allclose(sums.cross, centred.T @ centred[:, 9:], atol=1e-9)
        assert (sums.low[:9] == x.min(axis=0)).all()
        assert (sums.high[:9] == x.max(axis=0)).all()


def test_columns_are_matched_by_name():
    X, y = reference.sample(3, p=5)
    frame = pd.DataFrame(X, columns=list("abcde"))
    first = Moments.from_arrays(frame[:70], y[:70])
    total = first + Moments.from_arrays(frame[70:][list("edbca")], y[70:])
    np.testing.assert_allclose(correlation(total), np.corrcoef(X.T, y), atol=1e-13)
    with pytest.raises(PcdistError, match="lacks e and adds z"):
        first + Moments.from_arrays(frame.rename(columns={"e": "z"}), y)


def test_a_published_covariance_gives_the_result_of_the_rows():
    X, y = reference.sample(4)
    frame = pd.DataFrame(X).add_prefix("x").assign(height=y)
    expected = pcdist.select(X, y)
    for matrix in (frame.cov(), frame.corr(), frame.cov().to_numpy() * 1e-280):
        result = pcdist.select(Moments.from_covariance(matrix, n=len(y)))
        assert result.selected == expected.selected
        np.testing.assert_allclose(result.z_min, expected.z_min, atol=1e-9)


def test_covariances_add_only_with_their_means():
    X, y = reference.sample(5)
    rows = np.column_stack([X, y])
    halves = [
        Moments.from_covariance(np.cov(half.T), len(half), means=half.mean(axis=0))
        for half in (rows[:50], rows[50:])
    ]
    np.testing.assert_allclose(correlation(sum(halves)), np.corrcoef(rows.T), atol=1e-13)
    with pytest.raises(PcdistError, match="means="):
        halves[0] + Moments.from_covariance(np.cov(rows.T), 150)


@pytest.mark.parametrize(
    ("cov", "words"),
    [
        ([[1, 0.5], [0.2, 1]], "not symmetric"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "not positive semidefinite"),
        ([[1e-20, 2e-10], [2e-10, 1]], "not positive semidefinite"),
        ([[0, 0.1], [0.1, 1]], "not positive semidefinite"),
        ([[-1, 0], [0, 1]], "not positive semidefinite"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
        ([[1, 0, 0], [0, 1, 0]], "square"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(cov, words):
    with pytest.raises(PcdistError, match=words):
        Moments.from_covariance(cov, n=100)


def test_parts_are_balanced_seeded_and_a_matter_of_position_alone():
    dealt = Parts(7, seed=1).of(np.arange(1000))
    assert np.ptp(np.bincount(dealt)) == 1
    assert (Parts(7, seed=1).of(np.arange(333, 500)) == dealt[333:500]).all()
    assert (Parts(7, seed=2).of(np.arange(1000)) != dealt).mean() > 0.7
