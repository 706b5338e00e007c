"""The compiled sums over pieces equal plain NumPy on dense columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pcdist.terms import kernels


def located(values, knots):
    slots, fractions = np.empty(len(values), np.uint32), np.empty(len(values))
    kernels.locate(values, knots, kernels.guesses(knots), slots, fractions)
    return slots, fractions


@pytest.mark.parametrize("spread", [0.01, 1, 12])
def test_values_are_placed_between_knots_as_a_search_places_them(spread):
    rng = np.random.default_rng(0)
    for count in (2, 3, 9, 40):
        knots = np.sort(rng.lognormal(0, spread, count)) - 1
        near = [np.nextafter(knots, side) for side in (-np.inf, np.inf)]
        values = np.r_[rng.lognormal(0, 2 * spread, 500) - 1, knots, *near, -1e300, 1e300]
        inside = values.clip(knots[0], knots[-1])
        expected = np.searchsorted(knots[1:-1], inside, side="right")
        slots, fractions = located(np.r_[values, np.nan], knots)
        assert_array_equal(slots, [*expected, count])
        assert_array_equal(fractions, [*(inside - knots[expected]) / np.diff(knots)[expected], 0])


@pytest.mark.parametrize("width", [1, 4, 7])
def test_products_of_pieces_with_lines_equal_those_of_dense_columns(width):
    rng, n = np.random.default_rng(width), 2500
    slots, fractions = rng.integers(4, size=(2, n)).astype(np.uint32), rng.random((2, n))
    lines, out, dense = rng.standard_normal((n, width)), np.zeros((9, width)), np.zeros((9, n))
    dense[slots[0], np.arange(n)] = 1
    dense[4 + slots[1], np.arange(n)] = 1 - fractions[1]
    dense[5 + slots[1], np.arange(n)] = fractions[1]
    pieces = slots, fractions, np.array([0, 4, 9]), np.array([False, True])
    kernels.pieces_by_lines(pieces, lines, out)
    assert_allclose(out, dense @ lines, atol=1e-10)
